//! Path attributes, and what RFC 7606 makes of each when it is malformed.

use std::net::Ipv4Addr;

use bytes::{BufMut, BytesMut};
use nom::Parser;
use nom::combinator::map_opt;
use nom::multi::many1;
use nom::number::complete::{be_u8, be_u32, be_u64};

use super::{AsPath, Dialect, ServiceTlv, as_path, prefix_sid, whole};
use crate::config::AS_TRANS;
use crate::sid::SidInformation;
use crate::{Color, MAX_COLORS, Origin, RouteTarget};

pub(super) const OPTIONAL: u8 = 0x80;
pub(super) const TRANSITIVE: u8 = 0x40;
pub(super) const EXTENDED_LENGTH: u8 = 0x10;

pub(super) const ORIGIN: u8 = 1;
pub(super) const AS_PATH: u8 = 2;
pub(super) const NEXT_HOP: u8 = 3;
const MULTI_EXIT_DISC: u8 = 4;
const LOCAL_PREF: u8 = 5;
const ATOMIC_AGGREGATE: u8 = 6;
const AGGREGATOR: u8 = 7;
const COMMUNITIES: u8 = 8;
const ORIGINATOR_ID: u8 = 9;
const CLUSTER_LIST: u8 = 10;
pub(super) const MP_REACH_NLRI: u8 = 14;
pub(super) const MP_UNREACH_NLRI: u8 = 15;
const EXTENDED_COMMUNITIES: u8 = 16;
const AS4_PATH: u8 = 17;
const AS4_AGGREGATOR: u8 = 18;
const IPV6_EXTENDED_COMMUNITIES: u8 = 25;
const LARGE_COMMUNITIES: u8 = 32;
const PREFIX_SID: u8 = 40;

/// RFC 8326.
pub(crate) const GRACEFUL_SHUTDOWN: u32 = 0xffff_0000;

/// A known attribute's name, and the optional and transitive flags that it must have.
pub(super) fn definition(code: u8) -> Option<(&'static str, u8)> {
    const BOTH: u8 = OPTIONAL | TRANSITIVE;
    Some(match code {
        ORIGIN => ("ORIGIN", TRANSITIVE),
        AS_PATH => ("AS_PATH", TRANSITIVE),
        NEXT_HOP => ("NEXT_HOP", TRANSITIVE),
        MULTI_EXIT_DISC => ("MULTI_EXIT_DISC", OPTIONAL),
        LOCAL_PREF => ("LOCAL_PREF", TRANSITIVE),
        ATOMIC_AGGREGATE => ("ATOMIC_AGGREGATE", TRANSITIVE),
        AGGREGATOR => ("AGGREGATOR", BOTH),
        COMMUNITIES => ("COMMUNITIES", BOTH),
        ORIGINATOR_ID => ("ORIGINATOR_ID", OPTIONAL),
        CLUSTER_LIST => ("CLUSTER_LIST", OPTIONAL),
        MP_REACH_NLRI => ("MP_REACH_NLRI", OPTIONAL),
        MP_UNREACH_NLRI => ("MP_UNREACH_NLRI", OPTIONAL),
        EXTENDED_COMMUNITIES => ("EXTENDED_COMMUNITIES", BOTH),
        AS4_PATH => ("AS4_PATH", BOTH),
        AS4_AGGREGATOR => ("AS4_AGGREGATOR", BOTH),
        IPV6_EXTENDED_COMMUNITIES => ("IPV6_EXTENDED_COMMUNITIES", BOTH),
        LARGE_COMMUNITIES => ("LARGE_COMMUNITIES", BOTH),
        PREFIX_SID => ("PREFIX_SID", BOTH),
        _ => return None,
    })
}

/// The attributes that a PE acts on or shows. It passes no route on, so it keeps no others.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Attributes {
    pub origin: Origin,
    pub as_path: AsPath,
    pub med: Option<u32>,
    pub local_pref: Option<u32>,
    pub originator_id: Option<Ipv4Addr>,
    pub cluster_list_length: usize,
    pub communities: Vec<u32>,
    pub extended_communities: Vec<u64>,
    pub large_communities: Vec<(u32, u32, u32)>,
    pub l3_sids: Vec<SidInformation>,
    pub l2_sids: Vec<SidInformation>,
}

impl Attributes {
    pub fn sids(&self, service: ServiceTlv) -> &[SidInformation] {
        match service {
            ServiceTlv::L3 => &self.l3_sids,
            ServiceTlv::L2 => &self.l2_sids,
        }
    }

    pub fn route_targets(&self) -> impl Iterator<Item = RouteTarget> {
        let all = self.extended_communities.iter().copied();
        all.filter_map(RouteTarget::from_community)
    }

    /// The highest colours, in the order in which they steer (RFC 9256, 8.4.1).
    pub fn colors(&self) -> [Option<Color>; MAX_COLORS] {
        let all = self.extended_communities.iter().copied();
        let mut colors: Vec<_> = all.filter_map(Color::from_community).collect();
        colors.sort_unstable();
        std::array::from_fn(|_| colors.pop())
    }

    pub fn color(&self) -> Option<u32> {
        self.colors()[0].map(|color| color.value)
    }

    /// Writes those that a PE originates, in the order of their codes.
    pub(super) fn emit(&self, out: &mut BytesMut, dialect: Dialect) {
        emit_attribute(out, ORIGIN, |out| out.put_u8(self.origin as u8));
        emit_attribute(out, AS_PATH, |out| {
            self.as_path.emit(out, dialect.four_byte_as)
        });
        for (code, value) in [(MULTI_EXIT_DISC, self.med), (LOCAL_PREF, self.local_pref)] {
            if let Some(value) = value {
                emit_attribute(out, code, |out| out.put_u32(value));
            }
        }
        if !self.extended_communities.is_empty() {
            emit_attribute(out, EXTENDED_COMMUNITIES, |out| {
                self.extended_communities
                    .iter()
                    .for_each(|c| out.put_u64(*c));
            });
        }
        if !dialect.four_byte_as && self.as_path.asns().any(|asn| asn > u16::MAX.into()) {
            emit_attribute(out, AS4_PATH, |out| self.as_path.emit(out, true));
        }
        let l3 = self.l3_sids.first().map(|sid| (ServiceTlv::L3, sid));
        if let Some((service, sid)) = l3.or(self.l2_sids.first().map(|sid| (ServiceTlv::L2, sid))) {
            emit_attribute(out, PREFIX_SID, |out| prefix_sid::emit(out, service, sid));
        }
    }
}

fn emit_attribute(out: &mut BytesMut, code: u8, write: impl FnOnce(&mut BytesMut)) {
    let flags = definition(code).map_or(OPTIONAL, |(_, flags)| flags);
    let mut value = BytesMut::new();
    write(&mut value);
    if let Ok(length) = u8::try_from(value.len()) {
        out.put_slice(&[flags, code, length]);
    } else {
        out.put_slice(&[flags | EXTENDED_LENGTH, code]);
        out.put_u16(value.len() as u16);
    }
    out.put_slice(&value);
}

/// The two ways to survive a malformed attribute (RFC 7606, 2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Remedy {
    Discard,
    Withdraw,
}

/// Gathers an UPDATE's attributes one by one.
#[derive(Default)]
pub(super) struct Collector {
    attributes: Attributes,
    as4_path: Option<AsPath>,
    aggregator_as: Option<u32>,
    has_as4_aggregator: bool,
}

impl Collector {
    /// Takes a known attribute other than the two of RFC 4760. The error says what is wrong with it.
    pub fn add(
        &mut self,
        code: u8,
        flags_are_right: bool,
        value: &[u8],
        dialect: Dialect,
    ) -> Result<(), (Remedy, &'static str)> {
        let is_as4 = matches!(code, AS4_PATH | AS4_AGGREGATOR);
        // Whatever these hold, this neighbour has no say in it (RFC 7606, 7.5, 7.9, 7.10; RFC 6793, 6).
        if dialect.external && matches!(code, LOCAL_PREF | ORIGINATOR_ID | CLUSTER_LIST) {
            return Err((Remedy::Discard, "came from an external neighbor"));
        }
        if is_as4 && dialect.four_byte_as {
            return Err((
                Remedy::Discard,
                "came from a neighbor with 4-byte AS numbers",
            ));
        }
        if !flags_are_right {
            let remedy = if is_as4 {
                Remedy::Discard
            } else {
                Remedy::Withdraw
            };
            return Err((remedy, "has wrong flags"));
        }
        if code == PREFIX_SID {
            let into = &mut self.attributes;
            [into.l3_sids, into.l2_sids] = prefix_sid::parse(value).map_err(|part| match part {
                prefix_sid::Malformed::ServiceTlv => {
                    (Remedy::Withdraw, "has a malformed SRv6 Service TLV")
                }
                prefix_sid::Malformed::OtherTlv => (Remedy::Discard, "has a malformed TLV"),
            })?;
            return Ok(());
        }
        let remedy = if is_as4 || matches!(code, ATOMIC_AGGREGATE | AGGREGATOR) {
            Remedy::Discard
        } else {
            Remedy::Withdraw
        };
        self.parse(code, value, dialect)
            .ok_or((remedy, "is malformed"))
    }

    fn parse(&mut self, code: u8, value: &[u8], dialect: Dialect) -> Option<()> {
        let into = &mut self.attributes;
        let aggregator = |four_bytes| {
            let (asn, _address) = whole((|input| as_path::asn(input, four_bytes), be_u32), value)?;
            (asn != 0).then_some(asn)
        };
        match code {
            ORIGIN => {
                let all = [Origin::Igp, Origin::Egp, Origin::Incomplete];
                let origin = map_opt(be_u8, |code| all.get(usize::from(code)).copied());
                into.origin = whole(origin, value)?;
            }
            AS_PATH => {
                // Confederation segments do not leave their confederation (RFC 5065, 5).
                into.as_path = AsPath::parse(value, dialect.four_byte_as)
                    .filter(|path| !(dialect.external && path.has_confederation()))?;
            }
            NEXT_HOP => _ = whole(be_u32, value)?,
            MULTI_EXIT_DISC => into.med = Some(whole(be_u32, value)?),
            LOCAL_PREF => into.local_pref = Some(whole(be_u32, value)?),
            ATOMIC_AGGREGATE => value.is_empty().then_some(())?,
            AGGREGATOR => self.aggregator_as = Some(aggregator(dialect.four_byte_as)?),
            COMMUNITIES => into.communities = whole(many1(be_u32), value)?,
            ORIGINATOR_ID => into.originator_id = Some(whole(be_u32.map(Ipv4Addr::from), value)?),
            CLUSTER_LIST => into.cluster_list_length = whole(many1(be_u32), value)?.len(),
            EXTENDED_COMMUNITIES => into.extended_communities = whole(many1(be_u64), value)?,
            AS4_PATH => self.as4_path = Some(AsPath::parse(value, true)?),
            AS4_AGGREGATOR => self.has_as4_aggregator = aggregator(true).map(|_| true)?,
            IPV6_EXTENDED_COMMUNITIES => _ = whole(many1((be_u64, be_u64, be_u32)), value)?,
            LARGE_COMMUNITIES => {
                into.large_communities = whole(many1((be_u32, be_u32, be_u32)), value)?;
            }
            _ => {}
        }
        Some(())
    }

    pub fn finish(mut self) -> Attributes {
        // An old speaker that aggregated the route left its AS4_PATH stale (RFC 6793, 4.2.3).
        let stale = self.has_as4_aggregator && self.aggregator_as.is_some_and(|a| a != AS_TRANS);
        if let Some(as4_path) = self.as4_path.filter(|_| !stale) {
            self.attributes.as_path.merge(as4_path);
        }
        self.attributes
    }
}
