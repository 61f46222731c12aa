//! The work that a sender leaves to the hardware.
//!
//! A packet socket sees frames as the kernel holds them. From a virtual device, or after GRO, that
//! means a checksum that is only begun, and one frame that stands for dozens of segments. No device
//! can be relied on to finish either behind an SRH, so the engine does, before it forwards, unless
//! the sink can hand the frame back to the kernel whole.

mod guess;
mod layers;
mod segments;
mod whole;

use std::num::NonZeroU16;
use std::ops::Range;

use self::segments::Segments;
pub(crate) use self::whole::Scout;
pub use self::whole::WholeFrame;
use crate::wire::{
    Family, Ipv6Header, checksum, ethernet, protocol, tail, tail_mut, view, view_mut,
};
use crate::{Batch, DropReason, Packet, Sink, Step};

/// Where the checksum field lies in each transport header.
const TCP_CHECKSUM_AT: usize = 16;
const UDP_CHECKSUM_AT: usize = 6;
const SCTP_CHECKSUM_AT: usize = 8;
/// The kernel may have to cut up a frame that leaves whole, in the worker's time. So many segments
/// then count as one packet's work.
const WHOLE_SEGMENTS_PER_PACKET: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Offload {
    pub checksum: Option<PartialChecksum>,
    /// The frame stands for TCP segments or UDP datagrams that each carry this much.
    pub segment_size: Option<NonZeroU16>,
}

impl Offload {
    pub const NONE: Self = Self {
        checksum: None,
        segment_size: None,
    };

    /// As it is once the frame's headers are longer by this much.
    pub(crate) fn moved(mut self, by: i16) -> Self {
        if let Some(partial) = &mut self.checksum {
            partial.start = partial.start.saturating_add_signed(by);
        }
        self
    }
}

/// The field at `start + offset` in the frame holds the pseudo-header's sum. What is left is to add
/// all from `start` on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PartialChecksum {
    pub start: u16,
    pub offset: u16,
}

/// In UDP, zero would mean that there is no checksum (RFC 768).
fn never_zero(sum: [u8; 2]) -> [u8; 2] {
    if sum == [0, 0] { [0xff, 0xff] } else { sum }
}

fn finish_checksum(frame: &mut [u8], partial: PartialChecksum) -> Result<(), DropReason> {
    let (start, offset) = (usize::from(partial.start), usize::from(partial.offset));
    let covered = tail(frame, start);
    let written = if offset == SCTP_CHECKSUM_AT {
        // The kernel marks SCTP's CRC just as it does a sum; only the field's place tells.
        let crc = crc32c::crc32c(covered).to_le_bytes();
        view_mut(tail_mut(frame, start + offset)).map(|field| *field = crc)
    } else {
        let mut sum = checksum(covered);
        if offset == UDP_CHECKSUM_AT {
            sum = never_zero(sum);
        }
        view_mut(tail_mut(frame, start + offset)).map(|field| *field = sum)
    };
    written.map_err(|_| DropReason::BadOffload)
}

/// Linux gives an IPv6 GSO frame above 64 KB a jumbo payload option (RFC 2675), which its segments
/// must not have. Returns `offload` as it is for the frame without that header.
fn remove_jumbo_option(frame: &mut Packet<'_>, link_len: usize, offload: Offload) -> Offload {
    const LEN: usize = 8;
    const JUMBO_PAYLOAD: u8 = 0xc2;
    let (bytes, at) = (frame.bytes_mut(), link_len + Ipv6Header::LEN);
    let Ok(&[next_header, 0, JUMBO_PAYLOAD, 4, ..]) = view::<[u8; LEN]>(tail(bytes, at)) else {
        return offload;
    };
    match view_mut::<Ipv6Header>(tail_mut(bytes, link_len)) {
        Ok(header) if header.next_header == protocol::HOP_BY_HOP => {
            header.next_header = next_header
        }
        _ => return offload,
    }
    bytes.copy_within(..at, LEN);
    frame.pull(LEN);
    offload.moved(-(LEN as i16))
}

impl<S: Sink> Batch<'_, S> {
    /// Does what the sender left to the hardware, and gives `each` the frames that this makes.
    #[inline]
    pub(crate) fn finish_offloads(
        &mut self,
        mut frame: Packet<'_>,
        offload: Offload,
        mut each: impl FnMut(&mut Self, Packet<'_>),
    ) {
        let finished = match (offload.segment_size, offload.checksum) {
            (Some(size), _) => self.segment(frame, size, offload, &mut each),
            (None, partial) => partial
                .map_or(Ok(()), |partial| {
                    finish_checksum(frame.bytes_mut(), partial)
                })
                .map(|()| each(self, frame)),
        };
        if let Err(reason) = finished {
            self.count_drop(reason);
        }
    }

    fn segment(
        &mut self,
        mut frame: Packet<'_>,
        size: NonZeroU16,
        mut offload: Offload,
        each: &mut dyn FnMut(&mut Self, Packet<'_>),
    ) -> Result<(), DropReason> {
        let ip = ethernet::ip_payload(frame.bytes()).ok_or(DropReason::BadOffload)?;
        if let (Family::V6, link_len) = ip {
            offload = remove_jumbo_option(&mut frame, link_len, offload);
        }
        let segments = Segments::plan(frame.bytes(), ip, size, offload.checksum)?;
        self.note(|| Step::Segment(segments.count()));
        let mut scratch = std::mem::take(&mut self.engine.segment_scratch);
        let mut cut = |batch: &mut Self, index| match segments.build(index, &mut scratch) {
            Ok(segment) => each(batch, segment),
            Err(reason) => batch.count_drop(reason),
        };
        let Range { start, end } = self.window.segments;
        // An error about the frame goes with its first segments.
        self.silent |= start > 0;
        if start == 0 && self.send_whole(&segments, |batch| cut(batch, 0)) {
            self.extra_work += segments.count() / WHOLE_SEGMENTS_PER_PACKET;
        } else {
            let others = start.max(1)..end.min(segments.count());
            self.extra_work += others.len();
            self.window.has_rest = end < segments.count();
            others.for_each(|index| cut(self, index));
        }
        self.engine.segment_scratch = scratch;
        Ok(())
    }
}
