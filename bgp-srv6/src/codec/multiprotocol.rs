//! MP_REACH_NLRI and MP_UNREACH_NLRI (RFC 4760): next hops and prefixes.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use bytes::{BufMut, BytesMut};
use ipnet::IpNet;
use nom::Parser;
use nom::bytes::complete::take;
use nom::combinator::{cond, rest};
use nom::multi::{length_data, many0, many0_count};
use nom::number::complete::{be_u8, be_u16, be_u32, be_u64, be_u128};

use super::{AutoDiscovery, Dialect, Parsed, evpn, whole};
use crate::{Family, RouteDistinguisher};

/// A label field and a route distinguisher.
const VPN_BITS: u8 = 24 + 64;
/// The label field of a SID that is not transposed (RFC 9252, 5.1 and 6.1.2).
const IMPLICIT_NULL: u32 = 3 << 4;
const BOTTOM_OF_STACK: u32 = 1;
/// The label field of a VPN route's withdrawal (RFC 8277, 2.4).
const WITHDRAWN: u32 = 0x80_0000;

/// What a route leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Destination {
    Prefix(Option<RouteDistinguisher>, IpNet),
    Ethernet(AutoDiscovery),
}

/// A destination, and the 24-bit label field with which it is sent.
pub(crate) type Labelled = (Destination, u32);

impl Destination {
    /// `None` for IPv4 unicast, which we do not exchange.
    pub fn family(&self) -> Option<Family> {
        match self {
            Self::Prefix(Some(_), IpNet::V4(_)) => Some(Family::Vpnv4),
            Self::Prefix(Some(_), IpNet::V6(_)) => Some(Family::Vpnv6),
            Self::Prefix(None, IpNet::V6(_)) => Some(Family::Ipv6Unicast),
            Self::Prefix(None, IpNet::V4(_)) => None,
            Self::Ethernet(_) => Some(Family::Evpn),
        }
    }

    /// With the bits that are transposed out of its SID, if any are.
    pub fn advertised(self, transposed: Option<u32>) -> Labelled {
        let whole_sid = match self {
            Self::Prefix(..) => IMPLICIT_NULL | BOTTOM_OF_STACK,
            Self::Ethernet(_) => IMPLICIT_NULL,
        };
        (self, transposed.unwrap_or(whole_sid))
    }

    pub fn withdrawn(self) -> Labelled {
        match self {
            Self::Prefix(..) => (self, WITHDRAWN),
            Self::Ethernet(_) => (self, 0),
        }
    }

    pub(super) fn encoded_length(&self) -> usize {
        match *self {
            Self::Prefix(rd, prefix) => 1 + usize::from(bits(rd, prefix).div_ceil(8)),
            Self::Ethernet(_) => AutoDiscovery::ENCODED_LENGTH,
        }
    }

    pub(super) fn emit(&self, out: &mut BytesMut, label_field: u32) {
        let (rd, prefix) = match *self {
            Self::Prefix(rd, prefix) => (rd, prefix),
            Self::Ethernet(route) => return route.emit(out, label_field),
        };
        out.put_u8(bits(rd, prefix));
        if let Some(rd) = rd {
            out.put_uint(label_field.into(), 3);
            out.put_u64(rd.0);
        }
        let length = usize::from(prefix.prefix_len().div_ceil(8));
        match prefix.addr() {
            IpAddr::V4(address) => out.put_slice(&address.octets()[..length]),
            IpAddr::V6(address) => out.put_slice(&address.octets()[..length]),
        }
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Prefix(_, prefix) => prefix.fmt(f),
            Self::Ethernet(route) => route.fmt(f),
        }
    }
}

fn bits(rd: Option<RouteDistinguisher>, prefix: IpNet) -> u8 {
    prefix.prefix_len() + rd.map_or(0, |_| VPN_BITS)
}

/// A destination and its label: 20 bits in a VPN, 24 in EVPN.
type Nlri = (Destination, Option<u32>);

/// One entry of a list of routes, whose end is known whatever is in it.
pub(super) enum Entry {
    Route(Nlri),
    /// A route that has a name, and this fault. It counts as withdrawn.
    Unusable(Destination, &'static str),
    /// Not even its name can be read, for this reason.
    Unreadable(&'static str),
    /// Of a type that we do not keep (RFC 7606, 5.4).
    Ignored,
}

/// A length in bits, and the bytes that hold them (RFC 4760, 5).
fn bit_string(input: &[u8]) -> Parsed<'_, (u8, &[u8])> {
    let (input, bits) = be_u8(input)?;
    let (input, bytes) = take(bits.div_ceil(8)).parse(input)?;
    Ok((input, (bits, bytes)))
}

fn prefix(length: u8, bytes: &[u8], ipv4: bool) -> Option<IpNet> {
    let mut octets = [0; 16];
    octets.get_mut(..bytes.len())?.copy_from_slice(bytes);
    let address = match octets {
        [a, b, c, d, ..] if ipv4 => IpAddr::from([a, b, c, d]),
        _ => IpAddr::from(octets),
    };
    // The bits after the prefix mean nothing (RFC 4271, 4.3).
    Some(IpNet::new(address, length).ok()?.trunc())
}

/// Without the multiple labels capability there is one label, whatever its last bit (RFC 8277,
/// 2.2). A speaker of RFC 3107 sends a stack unasked, so that is read where one label makes no sense.
fn vpn_route(bits: u8, bytes: &[u8], ipv4: bool) -> Option<Entry> {
    let behind = |labels: usize| {
        let (rd, rest) = bytes.get(3 * labels..)?.split_first_chunk()?;
        let length = usize::from(bits).checked_sub(24 * labels + 64)?;
        let rd = RouteDistinguisher(u64::from_be_bytes(*rd));
        Some((rd, prefix(length as u8, rest, ipv4)?))
    };
    let (labels, _) = bytes.as_chunks();
    let mut labels = (labels.iter()).map(|&[a, b, c]| u32::from_be_bytes([0, a, b, c]));
    let (first, single) = (labels.clone().next()?, behind(1));
    if !single.is_some_and(|(rd, _)| rd.has_known_type())
        && let Some(bottom @ 1..) = labels.position(|field| field & BOTTOM_OF_STACK != 0)
        && let Some((rd, prefix)) = behind(bottom + 1).filter(|(rd, _)| rd.has_known_type())
    {
        let route = Destination::Prefix(Some(rd), prefix);
        return Some(Entry::Unusable(route, "has a label stack"));
    }
    let (rd, prefix) = single?;
    let route = Destination::Prefix(Some(rd), prefix);
    Some(Entry::Route((route, Some(first >> 4))))
}

fn entry(input: &[u8], family: Family) -> Parsed<'_, Entry> {
    if family == Family::Evpn {
        return evpn::entry(input);
    }
    let (input, (bits, bytes)) = bit_string(input)?;
    let entry = match family.is_vpn() {
        true => vpn_route(bits, bytes, family == Family::Vpnv4),
        false => prefix(bits, bytes, false)
            .map(|prefix| Entry::Route((Destination::Prefix(None, prefix), None))),
    };
    let unreadable = Entry::Unreadable("has an impossible length");
    Ok((input, entry.unwrap_or(unreadable)))
}

/// Whether an UPDATE's own withdrawn routes field or NLRI field ends where its last prefix does.
pub(super) fn is_prefix_list(input: &[u8]) -> bool {
    whole(many0_count(bit_string), input).is_some()
}

/// RFC 2545, 3; RFC 4364, 4.3.2; RFC 4659, 3.2.1; RFC 7432, 7; RFC 8950, 3. RFC 5549 left a VPN
/// route's distinguisher out.
fn next_hop(input: &[u8], family: Family) -> Option<IpAddr> {
    let has_rd = family.is_vpn() && matches!(input.len(), 12 | 24 | 48);
    if has_rd || family == Family::Evpn {
        let ipv4 = whole((cond(has_rd, be_u64), be_u32), input);
        if let Some((_rd, address)) = ipv4 {
            return Some(Ipv4Addr::from_bits(address).into());
        }
    }
    let one = (cond(has_rd, be_u64), be_u128).map(|(_rd, bits)| Ipv6Addr::from_bits(bits));
    match whole(many0(one), input)?[..] {
        [global, link_local] if global.is_unspecified() => Some(link_local.into()),
        [global] | [global, _] => Some(global.to_canonical()),
        _ => None,
    }
}

/// The routes of an MP_REACH_NLRI.
#[derive(Debug)]
pub(crate) struct Reach {
    pub family: Family,
    pub next_hop: IpAddr,
    pub routes: Vec<Nlri>,
}

/// An MP_REACH_NLRI or an MP_UNREACH_NLRI of a family that is negotiated.
pub(super) struct Multiprotocol {
    pub family: Family,
    /// `None` in a withdrawal, and if it has a length that the family does not know.
    pub next_hop: Option<IpAddr>,
    pub entries: Vec<Entry>,
}

impl Multiprotocol {
    /// `Ok(None)` is another family, of which nothing is read.
    pub fn parse(
        value: &[u8],
        is_reach: bool,
        dialect: Dialect,
    ) -> Result<Option<Self>, &'static str> {
        let (afi, safi, value) = whole((be_u16, be_u8, rest), value).ok_or("is too short")?;
        let Some(family) = dialect.family(afi, safi) else {
            return Ok(None);
        };
        let fields = (cond(is_reach, (length_data(be_u8), be_u8)), rest);
        let (head, list) = whole(fields, value).ok_or("is too short")?;
        let entries = whole(many0(|input| entry(input, family)), list);
        Ok(Some(Self {
            family,
            next_hop: head.and_then(|(hop, _reserved)| next_hop(hop, family)),
            entries: entries.ok_or("has a route that runs past its end")?,
        }))
    }

    /// Whether any entry shows that the list was found where it begins.
    pub fn has_routes(&self) -> bool {
        (self.entries.iter()).any(|entry| !matches!(entry, Entry::Unreadable(_)))
    }
}

/// All of an MP_UNREACH_NLRI's value that comes before the prefixes.
pub(super) fn unreach_head(family: Family) -> Vec<u8> {
    let (afi, safi) = family.code();
    [&afi.to_be_bytes()[..], &[safi]].concat()
}

/// All of an MP_REACH_NLRI's value that comes before the prefixes.
pub(super) fn reach_head(family: Family, next_hop: IpAddr) -> Vec<u8> {
    let mut hop = vec![0; if family.is_vpn() { 8 } else { 0 }];
    match next_hop {
        IpAddr::V4(address) if matches!(family, Family::Vpnv4 | Family::Evpn) => {
            hop.extend(address.octets())
        }
        IpAddr::V4(address) => hop.extend(address.to_ipv6_mapped().octets()),
        IpAddr::V6(address) => hop.extend(address.octets()),
    }
    [unreach_head(family), vec![hop.len() as u8], hop, vec![0]].concat()
}
