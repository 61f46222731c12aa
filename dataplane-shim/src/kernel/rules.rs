//! The policy rules that take outer packets out of a VRF, and keep all others in.
//!
//! Linux looks the outer packet up where it found the inner one, in the VRF's table, and reaches the
//! default table only by falling through. A VPN's default route would catch the outer packet, and
//! without one, a customer's own packets would fall through to the core.

use std::collections::BTreeSet;
use std::net::Ipv6Addr;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_DUMP, NLM_F_EXCL};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleMessage};

use crate::netlink::route::MAIN_TABLE;
use crate::netlink::{Connection, Refusal, Request, attribute, attribute_text, attribute_u32};
use crate::{Host, ROUTE_PROTOCOL, VrfName};

// Around 1000, where the kernel's own rule looks in the VRF's table.
const OUTER_TO_MAIN: u32 = 998;
const OUTER_NOWHERE_ELSE: u32 = 999;
const NO_FALLING_THROUGH: u32 = 1001;
/// Just before the main table's.
const DX4_NEIGHBORS: u32 = 32765;

/// Its priority says what it does.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rule {
    priority: u32,
    ipv6: bool,
    /// The link that packets come in by.
    link: Option<String>,
    source: Option<Ipv6Addr>,
}

impl Rule {
    /// `source` must be one that no packet can have when it comes in through a VRF.
    fn for_vrf(vrf: &VrfName, source: Option<Ipv6Addr>) -> impl Iterator<Item = Self> {
        let rule = move |priority, ipv6, source| Self {
            priority,
            ipv6,
            link: Some(vrf.to_string()),
            source,
        };
        let outer =
            [OUTER_TO_MAIN, OUTER_NOWHERE_ELSE].map(|it| source.map(|_| rule(it, true, source)));
        let closed = [false, true].map(|ipv6| rule(NO_FALLING_THROUGH, ipv6, None));
        outer.into_iter().flatten().chain(closed)
    }

    /// To the rules, an IPv4 packet from a VRF's port comes in by that port, and not by the VRF.
    fn for_port(name: &str) -> Self {
        Self {
            priority: NO_FALLING_THROUGH,
            ipv6: false,
            link: Some(name.to_owned()),
            source: None,
        }
    }

    pub fn for_dx4() -> Self {
        Self {
            priority: DX4_NEIGHBORS,
            ipv6: false,
            link: None,
            source: None,
        }
    }

    fn parse(payload: &[u8]) -> Option<Self> {
        const HEADER_LEN: usize = 12;
        const FRA_SRC: u16 = 2;
        const FRA_IIFNAME: u16 = 3;
        const FRA_PRIORITY: u16 = 6;
        const FRA_PROTOCOL: u16 = 21;
        attribute(payload, HEADER_LEN, FRA_PROTOCOL).filter(|it| *it == [ROUTE_PROTOCOL])?;
        let source = attribute(payload, HEADER_LEN, FRA_SRC).and_then(<[u8]>::first_chunk::<16>);
        // Those of End.AN.NF have the same protocol, and come first.
        let priority = attribute_u32(payload, HEADER_LEN, FRA_PRIORITY);
        Some(Self {
            priority: priority.filter(|it| *it >= OUTER_TO_MAIN)?,
            ipv6: payload.first() == Some(&(libc::AF_INET6 as u8)),
            link: attribute_text(payload, HEADER_LEN, FRA_IIFNAME),
            source: source.map(|source| (*source).into()),
        })
    }

    fn request(&self, kind: u16, flags: u16) -> Request {
        let mut message = RuleMessage::default();
        message.header.family = if self.ipv6 {
            AddressFamily::Inet6
        } else {
            AddressFamily::Inet
        };
        message.header.action = RuleAction::Unreachable;
        message.attributes = vec![
            RuleAttribute::Priority(self.priority),
            RuleAttribute::Protocol(ROUTE_PROTOCOL.into()),
        ];
        message
            .attributes
            .extend(self.link.clone().map(RuleAttribute::Iifname));
        if let Some(source) = self.source {
            message.header.src_len = 128;
            message
                .attributes
                .push(RuleAttribute::Source(source.into()));
        }
        let table = match self.priority {
            OUTER_TO_MAIN => Some(MAIN_TABLE),
            DX4_NEIGHBORS => Some(super::dx4_neighbors::TABLE),
            _ => None,
        };
        if let Some(table) = table {
            message.header.action = RuleAction::ToTable;
            message.attributes.push(RuleAttribute::Table(table));
        }
        Request::new(kind, flags, &message)
    }
}

/// The rules for these VRF devices and their ports.
pub(crate) fn closing<'a>(
    host: &Host,
    vrfs: impl Iterator<Item = &'a VrfName> + Clone,
    source: Option<Ipv6Addr>,
) -> BTreeSet<Rule> {
    let devices = vrfs.clone().filter_map(|vrf| host.place(vrf).ok()?.device);
    let ports = devices.flat_map(|device| host.own_mirror().ports_of(device));
    vrfs.flat_map(|vrf| Rule::for_vrf(vrf, source))
        .chain(ports.map(|port| Rule::for_port(&port.name)))
        .collect()
}

/// Adds the missing rules and removes srv6d's others. With `keep_leftovers`, only those for a
/// source that is not `source` go, since nothing guards that address any longer.
pub(crate) fn sync(
    connection: &mut Connection,
    wanted: &BTreeSet<Rule>,
    source: Option<Ipv6Addr>,
    keep_leftovers: bool,
) -> Result<(), Refusal> {
    let mut found = BTreeSet::new();
    let dump = Request::new(libc::RTM_GETRULE, NLM_F_DUMP, &RuleMessage::default());
    match connection.query(dump, |message| found.extend(Rule::parse(message.payload))) {
        Err(_) if wanted.is_empty() => return Ok(()),
        dumped => dumped?,
    };
    let unguarded =
        |rule: &Rule| source.is_some() && rule.source.is_some() && rule.source != source;
    let surplus = found
        .difference(wanted)
        .filter(|rule| !keep_leftovers || unguarded(rule));
    let additions = wanted
        .difference(&found)
        .map(|it| it.request(libc::RTM_NEWRULE, NLM_F_CREATE | NLM_F_EXCL));
    let removals = surplus.map(|rule| rule.request(libc::RTM_DELRULE, 0));
    connection.transact(&additions.chain(removals).collect::<Vec<_>>())
}
