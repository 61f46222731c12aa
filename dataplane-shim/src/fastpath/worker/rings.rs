//! The two kinds of receive ring, as a turn sees them.

use std::num::NonZeroU16;

use packet_engine::{Arrival, Offload, PartialChecksum, Tag};
use packet_io::{Frame, LargeFrameBuffer, Receiver, XdpReceiver};

/// A buffer, where the frame starts in that, and what the kernel says of it. `None` stands for a
/// frame that was lost.
type Entry<'a> = Option<(&'a mut [u8], usize, Arrival)>;

pub(super) trait Ring {
    /// Up to `most` of the next frames.
    fn peek(&self, most: usize) -> impl Iterator<Item = &[u8]>;
    /// Whether more than so many frames wait, or the ring is half full.
    fn holds(&self, frames: usize) -> bool;
    /// Gives `each` up to `most` frames, until it returns false. Returns how many it gave.
    fn receive(&mut self, most: usize, each: impl FnMut(Entry<'_>) -> bool) -> usize;
}

pub(super) struct PacketRing<'a>(pub &'a mut Receiver, pub &'a mut LargeFrameBuffer);

impl Ring for PacketRing<'_> {
    #[inline]
    fn peek(&self, most: usize) -> impl Iterator<Item = &[u8]> {
        self.0.peek(most)
    }

    #[inline]
    fn holds(&self, frames: usize) -> bool {
        self.0.holds(frames)
    }

    #[inline]
    fn receive(&mut self, most: usize, mut each: impl FnMut(Entry<'_>) -> bool) -> usize {
        self.0.receive_while(self.1, most, |frame| {
            each(frame.map(|frame| {
                let arrival = arrival(&frame);
                (frame.buffer, frame.start, arrival)
            }))
        })
    }
}

pub(super) struct XdpRing<'a> {
    pub receiver: &'a mut XdpReceiver,
    pub may_be_unfinished: bool,
}

impl Ring for XdpRing<'_> {
    #[inline]
    fn peek(&self, most: usize) -> impl Iterator<Item = &[u8]> {
        self.receiver.peek(most)
    }

    #[inline]
    fn holds(&self, frames: usize) -> bool {
        self.receiver.holds(frames)
    }

    #[inline]
    fn receive(&mut self, most: usize, mut each: impl FnMut(Entry<'_>) -> bool) -> usize {
        self.receiver.receive_while(most, |frame| {
            let mut arrival = arrival(&frame);
            if self.may_be_unfinished {
                arrival.offload = Offload::guess(&frame.buffer[frame.start..]);
            }
            each(Some((frame.buffer, frame.start, arrival)))
        })
    }
}

#[inline]
fn arrival(frame: &Frame<'_>) -> Arrival {
    let checksum = frame.partial_checksum;
    Arrival {
        tag: frame
            .tag
            .map(|(ethertype, control)| Tag { ethertype, control }),
        for_us: frame.for_us,
        offload: Offload {
            checksum: checksum.map(|(start, offset)| PartialChecksum { start, offset }),
            segment_size: NonZeroU16::new(frame.segment_size),
        },
    }
}
