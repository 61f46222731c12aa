//! Finds an unfinished checksum from a frame's bytes alone.
//!
//! XDP is told nothing of offloads, though a veth or a TAP passes it frames whose checksum is only
//! begun. Such a field holds the sum of the pseudo-header. A finished one does so once in 65,536
//! times, and finishing that again gives the same value.
//!
//! A frame has at most one unfinished checksum. If that is inside a tunnel, the tunnel has either no
//! checksum or the one that will be right afterwards (Linux's local checksum offload).

use super::layers::{read_ip, spans};
use super::{Offload, PartialChecksum, SCTP_CHECKSUM_AT, TCP_CHECKSUM_AT, UDP_CHECKSUM_AT};
use crate::wire::{
    Family, Ipv4Header, Sum, ethernet, extension, protocol, pseudo_header, tail, view,
};

const MAX_LAYERS: usize = 4;
/// Room for UDP, a tunnel's own header with some options, and Ethernet with tags.
const LONGEST_TUNNEL_HEADER: usize = 96;
/// A MAC address can look like an IPv6 header. Trying all would let a sender multiply the work.
const MAX_CANDIDATES: usize = 2;
const GRE_CHECKSUM_AT: usize = 4;
const GRE_CHECKSUM_PRESENT: u8 = 0x80;

impl Offload {
    /// For an Ethernet frame that came without the kernel's word on it.
    #[inline]
    pub fn guess(frame: &[u8]) -> Self {
        let ip = ethernet::ip_payload(frame);
        Self {
            checksum: ip.and_then(|(family, at)| unfinished(frame, family, at, MAX_LAYERS)),
            segment_size: None,
        }
    }
}

/// In the IP packet at `at`, or in so many `layers` of tunnels.
fn unfinished(frame: &[u8], family: Family, at: usize, layers: usize) -> Option<PartialChecksum> {
    let (layers, rest) = (layers.checked_sub(1)?, tail(frame, at));
    let (packet, trailer) = rest.split_at_checked(family.stated_len(rest)?)?;
    let is_fragment = match family {
        Family::V4 => view::<Ipv4Header>(packet).ok()?.is_fragment(),
        Family::V6 => extension::whole_payload(packet).is_err(),
    };
    // A checksum is finished over all of the frame's rest, so no sender leaves one before a trailer.
    if is_fragment || trailer.iter().any(|byte| *byte != 0) {
        return None;
    }
    let (protocol, len, ends) = read_ip(packet, family).ok()?;
    let (payload, at) = (packet.get(len..)?, at + len);
    let holds = |offset: usize, value: &[u8]| {
        let start = u16::try_from(at).ok()?;
        (payload.get(offset..offset + value.len())? == value).then_some(PartialChecksum {
            start,
            offset: offset as u16,
        })
    };
    let pseudo_header = || pseudo_header(ends, protocol, payload.len());
    let begun = || pseudo_header().checksum().map(|byte| !byte);
    let inside = || {
        let mut candidates = tunnelled(payload).take(MAX_CANDIDATES);
        candidates.find_map(|(family, offset)| unfinished(frame, family, at + offset, layers))
    };
    match protocol {
        protocol::TCP => holds(TCP_CHECKSUM_AT, &begun()),
        protocol::SCTP => holds(SCTP_CHECKSUM_AT, &[0; 4]),
        protocol::UDP if holds(UDP_CHECKSUM_AT, &[0; 2]).is_some() => inside(),
        protocol::UDP => inside()
            .filter(|inner| is_awaited(*inner, frame, at, pseudo_header()))
            .or_else(|| holds(UDP_CHECKSUM_AT, &begun())),
        protocol::GRE if payload.first()? & GRE_CHECKSUM_PRESENT != 0 => inside()
            .filter(|inner| is_awaited(*inner, frame, at, Sum::default()))
            .or_else(|| holds(GRE_CHECKSUM_AT, &[0; 2])),
        protocol::GRE | protocol::ETHERNET => inside(),
        _ => unfinished(frame, Family::of_protocol(protocol)?, at, layers),
    }
}

/// Whether the checksum of the tunnel whose header is at `at` is right once `inner` is finished.
/// If not, the tunnel carries those bytes as mere data.
fn is_awaited(inner: PartialChecksum, frame: &[u8], at: usize, pseudo_header: Sum) -> bool {
    let start = usize::from(inner.start);
    let field = view::<[u8; 2]>(tail(frame, start + usize::from(inner.offset)));
    (frame.get(at..start).zip(field.ok())).is_some_and(|(headers, begun)| {
        // All from `start` on will then sum to the complement of what the field holds now.
        let finished = begun.map(|byte| !byte);
        pseudo_header.and(headers).and(&finished).checksum() == [0; 2]
    })
}

/// Each place in a tunnel's payload where an IP packet seems to begin.
fn tunnelled(payload: &[u8]) -> impl Iterator<Item = (Family, usize)> {
    const SHORTEST_PACKET: usize = 28;
    let last = payload.len().saturating_sub(SHORTEST_PACKET);
    let offsets = (4..=last.min(LONGEST_TUNNEL_HEADER)).step_by(2);
    offsets.filter_map(|at| Some((spans(tail(payload, at))?, at)))
}
