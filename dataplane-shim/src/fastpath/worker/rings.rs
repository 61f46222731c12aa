//! The two kinds of receive ring, and a socket's queue, as a turn sees them.

use std::num::NonZeroU16;

use packet_engine::{Arrival, Offload, PartialChecksum, Tag};
use packet_io::{Frame, LargeFrameBuffer, Queue, QueueBuffer, Receiver, XdpReceiver};

/// A buffer, where the frame starts in that, and what the kernel says of it. `None` stands for a
/// frame that was lost.
type Entry<'a> = Option<(&'a mut [u8], usize, Arrival)>;

pub(super) trait Ring {
    /// Up to `most` of the next frames.
    fn peek(&self, most: usize) -> impl Iterator<Item = &[u8]>;
    /// Whether more than so many frames wait, or the ring is half full.
    fn holds(&self, frames: usize) -> bool;
    /// Gives `each` up to `most` frames, until it returns false, and a queue a few more. Returns
    /// how many it gave.
    fn receive(&mut self, most: usize, each: impl FnMut(Entry<'_>) -> bool) -> usize;
}

pub(super) struct PacketRing<'a> {
    pub receiver: &'a mut Receiver,
    pub large: &'a mut LargeFrameBuffer,
    /// The frames that this turn may take.
    pub most: usize,
}

impl Ring for PacketRing<'_> {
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
        let most = most.min(self.most);
        (self.receiver).receive_while(self.large, most, |frame| each(frame.map(entry)))
    }
}

pub(super) struct PacketQueue<'a> {
    pub queue: &'a mut Queue,
    pub buffer: &'a mut QueueBuffer,
    /// Is cleared when it is found empty.
    pub is_ready: &'a mut bool,
    /// The frames that this turn may take.
    pub most: usize,
}

impl Ring for PacketQueue<'_> {
    fn peek(&self, _: usize) -> impl Iterator<Item = &[u8]> {
        std::iter::empty()
    }

    fn holds(&self, frames: usize) -> bool {
        const SMALL_FRAME: usize = 1024;
        self.queue.waiting_bytes() > frames * SMALL_FRAME
    }

    fn receive(&mut self, most: usize, mut each: impl FnMut(Entry<'_>) -> bool) -> usize {
        let (most, mut goes_on) = (most.min(self.most), true);
        let count = self.queue.receive_while(self.buffer, most, |frame| {
            goes_on &= each(frame.map(entry));
            goes_on
        });
        *self.is_ready &= count == most || !goes_on;
        count
    }
}

#[inline]
fn entry(frame: Frame<'_>) -> (&mut [u8], usize, Arrival) {
    let arrival = arrival(&frame);
    (frame.buffer, frame.start, arrival)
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
