//! ICMP errors (RFC 792, RFC 1812, RFC 4443), built in front of the packet that they quote.

use std::net::{Ipv4Addr, Ipv6Addr};

use zerocopy::IntoBytes;

use crate::meta::{Origin, PacketMeta};
use crate::wire::{
    Family, Ipv4Header, Ipv6Header, checksum, extension, protocol, tail, transport_checksum, view,
    view_mut,
};
use crate::{Addresses, Batch, DropReason, Packet, Sink, Step};

const ICMP_LEN: usize = 8;
/// RFC 1812, section 4.3.2.3.
const LONGEST_V4_ERROR: usize = 576;
/// RFC 7600: the source of errors from a router that has no IPv4 address.
const DUMMY_V4_SOURCE: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 8);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum IcmpError {
    NoRoute,
    /// By an unreachable route.
    Rejected,
    Prohibited,
    NoNeighbor,
    /// From a SID, as the packet's destination.
    PortUnreachable,
    TimeExceeded,
    TooBig {
        mtu: usize,
    },
    /// Only ever about an IPv6 packet.
    ParameterProblem {
        problem: Problem,
        pointer: usize,
    },
}

/// The codes of ICMPv6 parameter problem.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Problem {
    Field = 0,
    NextHeader = 1,
    Option = 2,
    /// RFC 8754, section 11.2.
    UpperLayer = 4,
}

impl IcmpError {
    /// What an error about the outer packet means to the sender of the inner (RFC 2473, section 8).
    /// With an `inserted` SRH the two share one IPv6 header.
    pub fn seen_from_inside(self, overhead: usize, inserted: bool) -> Self {
        match self {
            Self::TooBig { mtu } => Self::TooBig {
                mtu: mtu.saturating_sub(overhead),
            },
            Self::TimeExceeded | Self::NoRoute if inserted => self,
            _ => Self::NoNeighbor,
        }
    }

    /// Type, code and the word after the checksum. Routes give the codes that they do in Linux.
    fn fields(self, family: Family) -> (u8, u8, usize) {
        match (family, self) {
            (Family::V4, Self::NoRoute) => (3, 0, 0),
            (Family::V4, Self::Rejected | Self::NoNeighbor) => (3, 1, 0),
            (Family::V4, Self::TooBig { mtu }) => (3, 4, mtu),
            (Family::V4, Self::Prohibited) => (3, 13, 0),
            (Family::V4, Self::TimeExceeded) => (11, 0, 0),
            (Family::V6, Self::NoRoute | Self::Rejected) => (1, 0, 0),
            (Family::V6, Self::Prohibited) => (1, 1, 0),
            (Family::V6, Self::NoNeighbor) => (1, 3, 0),
            (Family::V4, Self::PortUnreachable) => (3, 3, 0),
            (Family::V6, Self::PortUnreachable) => (1, 4, 0),
            (Family::V6, Self::TooBig { mtu }) => (2, 0, mtu.max(Ipv6Header::MIN_MTU)),
            (Family::V6, Self::TimeExceeded) => (3, 0, 0),
            (_, Self::ParameterProblem { problem, pointer }) => (4, problem as u8, pointer),
        }
    }
}

/// No error answers an error, a redirect or a later IPv4 fragment.
fn deserves(error: IcmpError, family: Family, packet: &[u8]) -> Result<bool, DropReason> {
    match family {
        Family::V4 => {
            let header = view::<Ipv4Header>(packet)?;
            let is_error = header.protocol == protocol::ICMP
                && matches!(view::<u8>(tail(packet, header.len()))?, 3..=5 | 11 | 12);
            Ok(!is_error && header.fragment.get() & Ipv4Header::OFFSET == 0)
        }
        Family::V6 => {
            // A broken chain hides no ICMP message that anyone could read.
            let is_error = extension::payload(packet).is_ok_and(|payload| {
                payload.protocol == protocol::ICMPV6
                    && matches!(packet.get(payload.offset), Some(0..128 | 137))
            });
            // No sender can be asked to go below the minimum.
            let futile =
                matches!(error, IcmpError::TooBig { .. }) && packet.len() <= Ipv6Header::MIN_MTU;
            Ok(!is_error && !futile)
        }
    }
}

fn wrap_v4(packet: &mut Packet<'_>, icmp: &[u8], source: Ipv4Addr) -> Result<(), DropReason> {
    const INTERNETWORK_CONTROL: u8 = 0xc0;
    // RFC 1812, section 4.3.2.5: an error has the type of service of the packet that caused it.
    const TYPE_OF_SERVICE: u8 = 0x1e;
    let cause = view::<Ipv4Header>(packet.bytes())?;
    let (destination, service) = (cause.source, cause.traffic_class & TYPE_OF_SERVICE);
    packet.truncate(LONGEST_V4_ERROR - Ipv4Header::LEN - ICMP_LEN);
    packet.push(icmp)?;
    view_mut::<[[u8; 2]; 2]>(packet.bytes_mut())?[1] = checksum(packet.bytes());
    let header = Ipv4Header {
        version_and_length: 0x45,
        traffic_class: INTERNETWORK_CONTROL | service,
        total_length: ((Ipv4Header::LEN + packet.len()) as u16).into(),
        // RFC 6864: a packet that is never fragmented needs no identification.
        identification: 0.into(),
        fragment: Ipv4Header::DONT_FRAGMENT.into(),
        ttl: 64,
        protocol: protocol::ICMP,
        checksum: [0, 0],
        source: source.octets(),
        destination,
    };
    packet.push(header.as_bytes())?;
    Ipv4Header::seal(packet.bytes_mut())
}

fn wrap_v6(packet: &mut Packet<'_>, icmp: &[u8], source: Ipv6Addr) -> Result<(), DropReason> {
    let destination = Ipv6Addr::from(view::<Ipv6Header>(packet.bytes())?.source);
    packet.truncate(Ipv6Header::MIN_MTU - Ipv6Header::LEN - ICMP_LEN);
    packet.push(icmp)?;
    let ends = (source.into(), destination.into());
    view_mut::<[[u8; 2]; 2]>(packet.bytes_mut())?[1] =
        transport_checksum(ends, protocol::ICMPV6, packet.bytes());
    let header = Ipv6Header::new(source, destination, protocol::ICMPV6, packet.len() as u16);
    packet.push(header.as_bytes())
}

impl<S: Sink> Batch<'_, S> {
    /// Turns a dropped packet into an error for its sender, if one is due, and routes that.
    pub(crate) fn report(&mut self, mut packet: Packet<'_>, meta: PacketMeta, error: IcmpError) {
        let (family, vrf) = (meta.family, meta.home);
        let too_big = matches!(error, IcmpError::TooBig { .. });
        let customer = self.customer_of(&meta);
        if self.silent
            || meta.mute
            || deserves(error, family, packet.bytes()) != Ok(true)
            || !self.engine.limiter.allow(customer, too_big, self.now)
        {
            return;
        }
        self.silent = true;
        let (kind, code, word) = error.fields(family);
        self.note(|| Step::Icmp { kind, code });
        let [a, b, c, d] = (word as u32).to_be_bytes();
        let icmp = [kind, code, 0, 0, a, b, c, d];
        let mut sources = self.sources(meta);
        if let (IcmpError::PortUnreachable, Ok(header)) =
            (error, view::<Ipv6Header>(packet.bytes()))
        {
            // RFC 4443, section 2.2.
            sources.v6 = Some(header.destination.into());
        }
        let wrapped = match (family, sources.v6.or(self.tables.source)) {
            (Family::V4, _) => wrap_v4(&mut packet, &icmp, sources.v4.unwrap_or(DUMMY_V4_SOURCE)),
            (Family::V6, Some(source)) => wrap_v6(&mut packet, &icmp, source),
            (Family::V6, None) => Err(DropReason::NoSource),
        };
        if wrapped.is_ok() {
            // The packet was counted once; an error that cannot be routed is not a second drop.
            let _ = self.route(
                &mut packet,
                &mut PacketMeta::new(family, vrf, Origin::Engine),
            );
        }
    }

    /// The addresses of the port that the packet came in on, else any in its VRF.
    fn sources(&self, meta: PacketMeta) -> Addresses {
        let port = match meta.origin {
            Origin::Port(port) => self.tables.port(port).map(|port| &port.settings),
            Origin::Host | Origin::Engine => None,
        };
        let port = port.filter(|port| port.vrf == meta.home);
        let port = port.map(|port| port.addresses).unwrap_or_default();
        let vrf = self.tables.vrf(meta.home);
        let vrf = vrf.map(|vrf| vrf.settings.addresses).unwrap_or_default();
        Addresses {
            v4: port.v4.or(vrf.v4),
            v6: port.v6.or(vrf.v6),
        }
    }
}
