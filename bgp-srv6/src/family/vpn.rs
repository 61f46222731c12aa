//! VPN-IPv4 (RFC 4364) and VPN-IPv6 (RFC 4659), which differ only in their addresses.

use std::fmt;
use std::net::IpAddr;

use bytes::BytesMut;
use ipnet::IpNet;

use super::{AddressFamily, Descriptor, Entry, Family, prefix};
use crate::codec::{NextHopFormat, NextHopVersion, Parsed, bit_string};
use crate::export::{ExportAttributes, Exports};
use crate::rib::{AdvertisementId, Rib};
use crate::sid::{IMPLICIT_NULL, Label};
use crate::vpn::VrfPrefix;
use crate::{Config, RouteDistinguisher};

const BOTTOM_OF_STACK: u32 = 1;
/// The label field of a withdrawal (RFC 8277, 2.4).
const WITHDRAWN: u32 = 0x80_0000;

#[derive(Default)]
pub(crate) struct Vpn<const IPV4: bool>;

pub(crate) type Vpnv4 = Vpn<true>;
pub(crate) type Vpnv6 = Vpn<false>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct VpnPrefix {
    rd: RouteDistinguisher,
    prefix: IpNet,
}

impl From<VpnPrefix> for VrfPrefix {
    fn from(VpnPrefix { rd, prefix }: VpnPrefix) -> Self {
        let rd = Some(rd);
        Self { rd, prefix }
    }
}

impl fmt::Display for VpnPrefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.prefix.fmt(f)
    }
}

impl<const IPV4: bool> AddressFamily for Vpn<IPV4> {
    type Nlri = VpnPrefix;

    const DESCRIPTOR: Descriptor = {
        let (afi, name, version) = match IPV4 {
            true => (1, "ipv4-vpn", NextHopVersion::Ipv4OrExtended),
            false => (2, "ipv6-vpn", NextHopVersion::Ipv6),
        };
        Descriptor {
            afi,
            safi: 128,
            name,
            next_hop: NextHopFormat {
                has_rd: true,
                version,
            },
        }
    };

    fn parse(input: &[u8]) -> Parsed<'_, Entry<VpnPrefix>> {
        let (input, (bits, bytes)) = bit_string(input)?;
        let unreadable = Entry::Unreadable(prefix::IMPOSSIBLE_LENGTH);
        Ok((input, parse_route(bits, bytes, IPV4).unwrap_or(unreadable)))
    }

    fn emit(nlri: VpnPrefix, label_field: Option<u32>, out: &mut BytesMut) {
        let head = u128::from(label_field.unwrap_or(WITHDRAWN)) << 64 | u128::from(nlri.rd.0);
        prefix::emit(&head.to_be_bytes()[5..], nlri.prefix, out);
    }

    fn import(
        &mut self,
        rib: &mut Rib,
        local: &Config,
        advertisement: AdvertisementId,
        nlri: Self::Nlri,
        label: Option<Label>,
    ) {
        rib.insert(local, advertisement, nlri.into(), label);
    }

    fn withdraw(&mut self, rib: &mut Rib, neighbor: IpAddr, nlri: VpnPrefix) {
        let family = if IPV4 { Family::Vpnv4 } else { Family::Vpnv6 };
        rib.remove(neighbor, family, nlri.into());
    }

    fn nlri_of(VrfPrefix { rd, prefix }: VrfPrefix) -> Option<VpnPrefix> {
        (prefix.addr().is_ipv4() == IPV4).then_some(VpnPrefix { rd: rd?, prefix })
    }

    fn export<'a>(
        &'a self,
        exports: &'a Exports,
        nlri: VpnPrefix,
    ) -> Option<(ExportAttributes<'a>, u32)> {
        Some((
            exports.attributes(nlri.into())?,
            IMPLICIT_NULL | BOTTOM_OF_STACK,
        ))
    }
}

/// Without the multiple labels capability there is one label, whatever its last bit (RFC 8277,
/// 2.2). A speaker of RFC 3107 sends a stack unasked, so that is read where one label makes no sense.
fn parse_route(bits: u8, bytes: &[u8], ipv4: bool) -> Option<Entry<VpnPrefix>> {
    let behind = |labels: usize| {
        let (rd, rest) = bytes.get(3 * labels..)?.split_first_chunk()?;
        let length = usize::from(bits).checked_sub(24 * labels + 64)?;
        let rd = RouteDistinguisher(u64::from_be_bytes(*rd));
        Some((rd, prefix::parse(length as u8, rest, ipv4)?))
    };
    let (labels, _) = bytes.as_chunks();
    let mut labels = (labels.iter()).map(|&[a, b, c]| u32::from_be_bytes([0, a, b, c]));
    let (first, single) = (labels.clone().next()?, behind(1));
    if !single.is_some_and(|(rd, _)| rd.has_known_type())
        && let Some(bottom @ 1..) = labels.position(|field| field & BOTTOM_OF_STACK != 0)
        && let Some((rd, prefix)) = behind(bottom + 1).filter(|(rd, _)| rd.has_known_type())
    {
        let route = VpnPrefix { rd, prefix };
        return Some(Entry::Unusable(route, "has a label stack"));
    }
    let (rd, prefix) = single?;
    let route = VpnPrefix { rd, prefix };
    Some(Entry::Route(route, Some(Label::Mpls(first >> 4))))
}
