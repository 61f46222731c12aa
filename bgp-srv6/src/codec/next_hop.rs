//! The next hop of an MP_REACH_NLRI (RFC 2545, 3; RFC 4364, 4.3.2; RFC 4659, 3.2.1; RFC 8950, 3).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use nom::Parser;
use nom::combinator::cond;
use nom::multi::many0;
use nom::number::complete::{be_u32, be_u64, be_u128};

use super::whole;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum NextHopVersion {
    /// IPv6 too, with the extended next hop capability (RFC 8950).
    Ipv4OrExtended,
    /// An IPv4 address is sent mapped.
    Ipv6,
    Either,
}

/// How a family writes its next hops.
#[derive(Clone, Copy)]
pub(crate) struct NextHopFormat {
    /// Whether a route distinguisher of zero comes before each address.
    pub has_rd: bool,
    pub version: NextHopVersion,
}

impl NextHopFormat {
    /// `None` for a length that it does not know. RFC 5549 left the distinguisher out.
    pub(super) fn parse(self, input: &[u8]) -> Option<IpAddr> {
        let has_rd = self.has_rd && matches!(input.len(), 12 | 24 | 48);
        if (has_rd || !self.has_rd && self.version != NextHopVersion::Ipv6)
            && let Some((_rd, address)) = whole((cond(has_rd, be_u64), be_u32), input)
        {
            return Some(Ipv4Addr::from_bits(address).into());
        }
        let one = (cond(has_rd, be_u64), be_u128).map(|(_rd, bits)| Ipv6Addr::from_bits(bits));
        match whole(many0(one), input)?[..] {
            [global, link_local] if global.is_unspecified() => Some(link_local.into()),
            [global] | [global, _] => Some(global.to_canonical()),
            _ => None,
        }
    }

    pub(super) fn encode(self, next_hop: IpAddr) -> Vec<u8> {
        let mut bytes = vec![0; if self.has_rd { 8 } else { 0 }];
        match next_hop {
            IpAddr::V4(address) if self.version == NextHopVersion::Ipv6 => {
                bytes.extend(address.to_ipv6_mapped().octets())
            }
            IpAddr::V4(address) => bytes.extend(address.octets()),
            IpAddr::V6(address) => bytes.extend(address.octets()),
        }
        bytes
    }
}
