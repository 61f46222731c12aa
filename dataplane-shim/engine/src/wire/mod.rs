//! Headers as checked views over borrowed bytes.
//!
//! Making a view checks the length, once. After that no accessor can panic.

mod address;
mod checksum;
pub(crate) mod ecn;
pub(crate) mod ethernet;
pub(crate) mod extension;
mod ipv4;
mod ipv6;

use std::net::IpAddr;

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

pub(crate) use address::Address;
pub(crate) use checksum::{Sum, checksum};
pub(crate) use ipv4::Ipv4Header;
pub(crate) use ipv6::{Ipv6Header, SrhHeader};

use crate::{DropReason, Packet};

pub(crate) const ETHERNET_LEN: usize = 14;

/// IP protocol numbers.
pub(crate) mod protocol {
    pub const HOP_BY_HOP: u8 = 0;
    pub const ICMP: u8 = 1;
    pub const IPV4: u8 = 4;
    pub const TCP: u8 = 6;
    pub const UDP: u8 = 17;
    pub const IPV6: u8 = 41;
    pub const ROUTING: u8 = 43;
    pub const FRAGMENT: u8 = 44;
    pub const GRE: u8 = 47;
    pub const ICMPV6: u8 = 58;
    pub const DESTINATION_OPTIONS: u8 = 60;
    pub const SCTP: u8 = 132;
    pub const ETHERNET: u8 = 143;
}

/// The header at the front of `bytes`.
#[inline]
pub(crate) fn view<H: FromBytes + KnownLayout + Immutable>(bytes: &[u8]) -> Result<&H, DropReason> {
    let (header, _) = H::ref_from_prefix(bytes).map_err(|_| DropReason::Truncated)?;
    Ok(header)
}

#[inline]
pub(crate) fn view_mut<H: FromBytes + IntoBytes + KnownLayout>(
    bytes: &mut [u8],
) -> Result<&mut H, DropReason> {
    let (header, _) = H::mut_from_prefix(bytes).map_err(|_| DropReason::Truncated)?;
    Ok(header)
}

/// `bytes` from `offset` on; empty if that is past the end.
#[inline]
pub(crate) fn tail(bytes: &[u8], offset: usize) -> &[u8] {
    bytes.get(offset..).unwrap_or_default()
}

#[inline]
pub(crate) fn tail_mut(bytes: &mut [u8], offset: usize) -> &mut [u8] {
    bytes.get_mut(offset..).unwrap_or_default()
}

/// The checksum of `payload` under its pseudo-header.
pub(crate) fn transport_checksum(ends: (IpAddr, IpAddr), protocol: u8, payload: &[u8]) -> [u8; 2] {
    pseudo_header(ends, protocol, payload.len())
        .and(payload)
        .checksum()
}

/// That of RFC 9293, or of RFC 8200, section 8.1.
#[inline]
pub(crate) fn pseudo_header(ends: (IpAddr, IpAddr), protocol: u8, len: usize) -> Sum {
    let add = |sum: Sum, address| match address {
        IpAddr::V4(address) => sum.and(&address.octets()),
        IpAddr::V6(address) => sum.and(&address.octets()),
    };
    let rest = Sum::default().and(&(len as u32).to_be_bytes());
    add(add(rest.and(&[0, protocol]), ends.0), ends.1)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Family {
    V4,
    V6,
}

impl Family {
    #[inline(always)]
    pub fn of_frame(frame: &[u8]) -> Option<Self> {
        match frame.get(12..ETHERNET_LEN)? {
            [0x08, 0x00] => Some(Self::V4),
            [0x86, 0xdd] => Some(Self::V6),
            _ => None,
        }
    }

    pub fn of_packet(packet: &[u8]) -> Option<Self> {
        match packet.first()? >> 4 {
            4 => Some(Self::V4),
            6 => Some(Self::V6),
            _ => None,
        }
    }

    pub fn of_protocol(protocol: u8) -> Option<Self> {
        match protocol {
            protocol::IPV4 => Some(Self::V4),
            protocol::IPV6 => Some(Self::V6),
            _ => None,
        }
    }

    pub const fn ethertype(self) -> [u8; 2] {
        match self {
            Self::V4 => [0x08, 0x00],
            Self::V6 => [0x86, 0xdd],
        }
    }

    pub const fn protocol(self) -> u8 {
        match self {
            Self::V4 => protocol::IPV4,
            Self::V6 => protocol::IPV6,
        }
    }

    /// Checks the IP header, and cuts off what follows the packet, such as Ethernet's padding.
    #[inline(always)]
    pub fn check(self, packet: &mut Packet<'_>) -> Result<(), DropReason> {
        let len = match self {
            Self::V4 => Ipv4Header::check(packet.bytes())?,
            Self::V6 => Ipv6Header::check(packet.bytes())?,
        };
        packet.truncate(len);
        Ok(())
    }

    /// The packet's length, as its IP header gives it.
    #[inline(always)]
    pub fn stated_len(self, packet: &[u8]) -> Option<usize> {
        Some(match self {
            Self::V4 => view::<Ipv4Header>(packet).ok()?.total_length.get().into(),
            Self::V6 => {
                let header = view::<Ipv6Header>(packet).ok()?;
                Ipv6Header::LEN + usize::from(header.payload_length.get())
            }
        })
    }

    /// Source and destination.
    #[inline(always)]
    pub fn ends(self, packet: &[u8]) -> Result<(IpAddr, IpAddr), DropReason> {
        Ok(match self {
            Self::V4 => {
                let header = view::<Ipv4Header>(packet)?;
                (header.source.into(), header.destination.into())
            }
            Self::V6 => {
                let header = view::<Ipv6Header>(packet)?;
                (header.source.into(), header.destination.into())
            }
        })
    }

    /// The same as numbers.
    #[inline(always)]
    pub fn addresses(self, packet: &[u8]) -> Result<(Address, Address), DropReason> {
        Ok(match self {
            Self::V4 => {
                let header = view::<Ipv4Header>(packet)?;
                let number = |octets| Address::V4(u32::from_be_bytes(octets));
                (number(header.source), number(header.destination))
            }
            Self::V6 => {
                let header = view::<Ipv6Header>(packet)?;
                let number = |octets| Address::V6(u128::from_be_bytes(octets));
                (number(header.source), number(header.destination))
            }
        })
    }

    /// Whether it has an address that no forwarded packet may have.
    #[inline]
    pub fn has_martian(self, packet: &[u8]) -> Result<bool, DropReason> {
        let (source, destination) = self.addresses(packet)?;
        Ok(source.is_martian() || destination.is_martian())
    }

    #[inline(always)]
    pub fn traffic_class(self, packet: &[u8]) -> Result<u8, DropReason> {
        Ok(match self {
            Self::V4 => view::<Ipv4Header>(packet)?.traffic_class,
            Self::V6 => view::<Ipv6Header>(packet)?.traffic_class(),
        })
    }

    #[inline(always)]
    pub fn hop_limit(self, packet: &[u8]) -> Result<u8, DropReason> {
        Ok(match self {
            Self::V4 => view::<Ipv4Header>(packet)?.ttl,
            Self::V6 => view::<Ipv6Header>(packet)?.hop_limit,
        })
    }

    #[inline(always)]
    pub fn set_hop_limit(self, packet: &mut [u8], limit: u8) -> Result<(), DropReason> {
        match self {
            Self::V4 => view_mut::<Ipv4Header>(packet)?.set_ttl(limit),
            Self::V6 => view_mut::<Ipv6Header>(packet)?.hop_limit = limit,
        }
        Ok(())
    }

    pub fn set_traffic_class(self, packet: &mut [u8], class: u8) -> Result<(), DropReason> {
        match self {
            Self::V4 => view_mut::<Ipv4Header>(packet)?.set_traffic_class(class),
            Self::V6 => {
                let header = view_mut::<Ipv6Header>(packet)?;
                header.set_flow(class, header.flow_label());
            }
        }
        Ok(())
    }
}
