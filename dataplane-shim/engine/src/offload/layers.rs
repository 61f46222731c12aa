//! Finds the headers of a GSO frame that differ from one segment to the next.

use std::net::IpAddr;

use crate::DropReason;
use crate::wire::{Family, Ipv4Header, Ipv6Header, extension, protocol, tail, view};

const MAX_LAYERS: usize = 8;

/// The source and destination that a pseudo-header names.
pub(super) type Ends = (IpAddr, IpAddr);

#[derive(Clone, Copy, Debug)]
pub(super) enum Layer {
    Ip(Family),
    Gre,
    /// The datagram itself, or a tunnel such as VXLAN.
    Udp(Ends),
    Tcp(Ends),
}

/// The layers with their offsets in the IP packet, outermost first. The last is TCP or UDP.
#[derive(Debug, Default)]
pub(super) struct Layers([Option<(usize, Layer)>; MAX_LAYERS]);

impl Layers {
    /// `transport` is where the header to be segmented lies, if the kernel said.
    pub fn find(
        packet: &[u8],
        family: Family,
        transport: Option<usize>,
    ) -> Result<Self, DropReason> {
        let mut layers = Self::default();
        let (mut at, mut family) = (0, family);
        loop {
            layers.add(at, Layer::Ip(family))?;
            let (protocol, len, ends) = read_ip(tail(packet, at), family)?;
            at += len;
            match protocol {
                protocol::TCP => layers.add(at, Layer::Tcp(ends))?,
                protocol::UDP => layers.add(at, Layer::Udp(ends))?,
                protocol::GRE => layers.add(at, Layer::Gre)?,
                _ => {}
            }
            let inner = match (protocol, transport.filter(|transport| *transport != at)) {
                (protocol::TCP | protocol::UDP, None) => return Ok(layers),
                (protocol::UDP | protocol::GRE | protocol::ETHERNET, Some(transport)) => {
                    ip_header_before(packet, transport).filter(|(inner, _)| *inner > at)
                }
                _ => Family::of_protocol(protocol).map(|family| (at, family)),
            };
            (at, family) = inner.ok_or(DropReason::BadOffload)?;
        }
    }

    fn add(&mut self, at: usize, layer: Layer) -> Result<(), DropReason> {
        let free = self.0.iter_mut().find(|slot| slot.is_none());
        *free.ok_or(DropReason::BadOffload)? = Some((at, layer));
        Ok(())
    }

    pub fn innermost_first(&self) -> impl Iterator<Item = (usize, Layer)> {
        self.0.iter().rev().flatten().copied()
    }
}

/// The payload's protocol, the length of the headers before it, and its pseudo-header's addresses.
pub(super) fn read_ip(packet: &[u8], family: Family) -> Result<(u8, usize, Ends), DropReason> {
    let ends = family.ends(packet)?;
    match family {
        Family::V4 => {
            let header = view::<Ipv4Header>(packet)?;
            if header.len() < Ipv4Header::LEN {
                return Err(DropReason::BadIpHeader);
            }
            Ok((header.protocol, header.len(), ends))
        }
        Family::V6 => {
            let payload = extension::payload(packet)?;
            let ends = (ends.0, payload.destination.into());
            Ok((payload.protocol, payload.offset, ends))
        }
    }
}

/// Tunnels come in many kinds, but each has an IP header that ends where the transport header
/// starts, and whose length reaches to the end of the frame.
fn ip_header_before(packet: &[u8], transport: usize) -> Option<(usize, Family)> {
    (Ipv4Header::LEN..=60).step_by(4).find_map(|len| {
        let at = transport.checked_sub(len)?;
        let rest = tail(packet, at);
        let family = spans(rest)?;
        let own_len = match family {
            Family::V4 => view::<Ipv4Header>(rest).ok()?.len(),
            Family::V6 => Ipv6Header::LEN,
        };
        (own_len == len).then_some((at, family))
    })
}

/// The family of the IP header at the front of `bytes`, if its length is theirs. An address can
/// pass that test by chance, so an IPv4 header must have its checksum too.
#[inline]
pub(super) fn spans(bytes: &[u8]) -> Option<Family> {
    Family::of_packet(bytes)
        .filter(|family| family.stated_len(bytes) == Some(bytes.len()))
        .filter(|family| *family == Family::V6 || Ipv4Header::check(bytes).is_ok())
}
