//! Kernel routes, to and from netlink.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv6Net};
use netlink_packet_core::{DefaultNla, NLA_F_NESTED, NLM_F_DUMP};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteHeader, RouteMessage, RouteNextHop,
    RouteNextHopFlags, RouteScope, RouteType, RouteVia,
};

use super::{Connection, Refusal, Request, address, attribute, attribute_u32};
use crate::ROUTE_PROTOCOL;

pub(crate) const RTM_NEWNEXTHOP: u16 = 104;
pub(crate) const RTM_DELNEXTHOP: u16 = 105;
pub(crate) const MAIN_TABLE: u32 = libc::RT_TABLE_MAIN as u32;
/// The metric of a route that goes just in front of one of FRR's. zebra would withdraw its own for
/// a better route that it saw, and the one protocol that it never reads is that of ICMP redirects.
pub(crate) const OVERRIDE_METRIC: u32 = 19;
pub(crate) const OVERRIDE_PROTOCOL: u8 = libc::RTPROT_REDIRECT;
const HEADER_LEN: usize = 12;
const RTA_VIA: u16 = 18;
const RTA_ENCAP_TYPE: u16 = 21;
const RTA_ENCAP: u16 = 22;
const RTA_NH_ID: u16 = 30;
const RTAX_MTU: u16 = 2;

/// What tells the routes of one table apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RouteId {
    pub to: IpNet,
    pub from: Option<Ipv6Net>,
    pub metric: u32,
}

/// A lightweight tunnel: its `LWTUNNEL_ENCAP_*` number and its encoded attributes. The library's
/// types for these lack flavours and counters, and lose an SRH's TLVs.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Encap {
    pub kind: u16,
    pub attributes: Vec<u8>,
}

impl Encap {
    /// Routes and next-hop objects give the two attributes different numbers.
    pub fn parse(attributes: &[u8], kind_attribute: u16, value_attribute: u16) -> Option<Self> {
        let kind = attribute(attributes, 0, kind_attribute)?.first_chunk()?;
        Some(Self {
            kind: u16::from_ne_bytes(*kind),
            attributes: attribute(attributes, 0, value_attribute)?.to_vec(),
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Nexthop {
    pub ifindex: u32,
    pub gateway: Option<IpAddr>,
    /// From 1 to 256.
    pub weight: u16,
    pub encap: Option<Encap>,
}

impl Nexthop {
    pub fn device(ifindex: u32) -> Self {
        Self {
            ifindex,
            gateway: None,
            weight: 1,
            encap: None,
        }
    }

    fn parse(ifindex: u32, weight: u16, attributes: &[u8]) -> Self {
        // RTA_VIA is a gateway of the other family, behind two bytes that say which.
        let via = || attribute(attributes, 0, RTA_VIA)?.get(2..);
        Self {
            ifindex,
            gateway: attribute(attributes, 0, libc::RTA_GATEWAY)
                .or_else(via)
                .and_then(address),
            weight,
            encap: Encap::parse(attributes, RTA_ENCAP_TYPE, RTA_ENCAP),
        }
    }

    /// The next hops in RTA_MULTIPATH, each a `struct rtnexthop` with its attributes.
    fn parse_all(mut bytes: &[u8]) -> impl Iterator<Item = (RouteNextHopFlags, Self)> {
        std::iter::from_fn(move || {
            let &[len0, len1, flags, hops, ref ifindex @ ..] = bytes.first_chunk::<8>()?;
            let len = usize::from(u16::from_ne_bytes([len0, len1]));
            let hop = Self::parse(
                u32::from_ne_bytes(*ifindex),
                u16::from(hops) + 1,
                bytes.get(8..len)?,
            );
            bytes = bytes.get(len.next_multiple_of(4)..).unwrap_or_default();
            Some((RouteNextHopFlags::from_bits_retain(flags), hop))
        })
    }

    /// All but the interface and the weight, which a multipath route keeps elsewhere.
    fn attributes(&self, to: IpNet) -> Vec<RouteAttribute> {
        let gateway = self.gateway.map(|gateway| match (to, gateway) {
            (IpNet::V4(_), IpAddr::V6(gateway)) => RouteAttribute::Via(RouteVia::Inet6(gateway)),
            _ => RouteAttribute::Gateway(gateway.into()),
        });
        let encap = self.encap.iter().flat_map(|encap| {
            let attributes = DefaultNla::new(RTA_ENCAP | NLA_F_NESTED, encap.attributes.clone());
            [
                RouteAttribute::EncapType(encap.kind.into()),
                RouteAttribute::Other(attributes),
            ]
        });
        gateway.into_iter().chain(encap).collect()
    }
}

/// A route as the kernel reports it.
#[derive(Clone, Debug)]
pub(crate) struct KernelRoute {
    pub table: u32,
    pub id: RouteId,
    pub tos: u8,
    pub kind: RouteType,
    pub protocol: u8,
    pub nexthop_object: Option<u32>,
    /// Without the dead ones.
    pub nexthops: Vec<Nexthop>,
    /// It came with a list of next hops, of which one or none may be alive.
    pub multipath: bool,
    /// Of such a list, the links of the dead next hops, and those of the others that lack a carrier.
    pub dead_links: Vec<u32>,
    pub links_without_carrier: Vec<u32>,
    /// Only for IPv4.
    pub preferred_source: Option<Ipv4Addr>,
    pub is_host_scoped: bool,
    /// No next hop has a carrier.
    pub link_down: bool,
    /// Lookups pass over it: it has no carrier, and `ignore_routes_with_linkdown` is set.
    pub dead: bool,
    pub mtu: Option<u32>,
}

/// Reads the protocol without parsing the rest.
pub(crate) fn is_own(payload: &[u8]) -> bool {
    match payload.get(5) {
        Some(&ROUTE_PROTOCOL) => true,
        Some(&OVERRIDE_PROTOCOL) => {
            attribute_u32(payload, HEADER_LEN, libc::RTA_PRIORITY) == Some(OVERRIDE_METRIC)
        }
        _ => false,
    }
}

fn protocol_of(id: &RouteId) -> u8 {
    match id.metric {
        OVERRIDE_METRIC => OVERRIDE_PROTOCOL,
        _ => ROUTE_PROTOCOL,
    }
}

fn prefix(attributes: &[u8], family: AddressFamily, kind: u16, len: u8) -> Option<IpNet> {
    let any = match family {
        AddressFamily::Inet => Ipv4Addr::UNSPECIFIED.into(),
        AddressFamily::Inet6 => Ipv6Addr::UNSPECIFIED.into(),
        _ => return None,
    };
    let found: IpAddr = attribute(attributes, 0, kind).map_or(Some(any), address)?;
    let prefix = IpNet::new(found, len).ok();
    prefix.filter(|_| found.is_ipv4() == any.is_ipv4())
}

impl KernelRoute {
    /// `None` for what is not an IPv4 or IPv6 route, and for cached entries.
    pub fn parse(payload: &[u8]) -> Option<Self> {
        let header = RouteHeader::parse(payload).ok()?;
        if header.flags.contains(RouteFlags::Cloned) {
            return None;
        }
        let (family, attributes) = (header.address_family, payload.get(HEADER_LEN..)?);
        let number = |kind| attribute_u32(attributes, 0, kind);
        let to = prefix(
            attributes,
            family,
            libc::RTA_DST,
            header.destination_prefix_length,
        )?;
        let from = match prefix(
            attributes,
            family,
            libc::RTA_SRC,
            header.source_prefix_length,
        )? {
            IpNet::V6(from) if from.prefix_len() > 0 => Some(from),
            _ => None,
        };
        let list = attribute(attributes, 0, libc::RTA_MULTIPATH);
        let (mut nexthops, mut dead_links, mut links_without_carrier) = (vec![], vec![], vec![]);
        for (flags, hop) in list.into_iter().flat_map(Nexthop::parse_all) {
            if flags.contains(RouteNextHopFlags::Dead) {
                dead_links.push(hop.ifindex);
                continue;
            }
            if flags.contains(RouteNextHopFlags::Linkdown) {
                links_without_carrier.push(hop.ifindex);
            }
            nexthops.push(hop);
        }
        let link_down = match list {
            Some(_) => links_without_carrier.len() == nexthops.len(),
            None => {
                nexthops
                    .extend(number(libc::RTA_OIF).map(|oif| Nexthop::parse(oif, 1, attributes)));
                header.flags.contains(RouteFlags::Linkdown)
            }
        };
        let source = attribute(attributes, 0, libc::RTA_PREFSRC);
        let metrics = attribute(attributes, 0, libc::RTA_METRICS).unwrap_or_default();
        let multipath = list.is_some();
        let dead = match multipath {
            true => nexthops.is_empty(),
            false => header.flags.contains(RouteFlags::Dead),
        };
        Some(Self {
            table: number(libc::RTA_TABLE).unwrap_or(header.table.into()),
            id: RouteId {
                to,
                from,
                metric: number(libc::RTA_PRIORITY).unwrap_or(0),
            },
            tos: header.tos,
            kind: header.kind,
            protocol: header.protocol.into(),
            nexthop_object: number(RTA_NH_ID),
            nexthops,
            multipath,
            dead_links,
            links_without_carrier,
            preferred_source: source
                .and_then(|it| <[u8; 4]>::try_from(it).ok())
                .map(Ipv4Addr::from),
            is_host_scoped: header.scope == RouteScope::Host && family == AddressFamily::Inet,
            link_down,
            dead,
            mtu: attribute_u32(metrics, 0, RTAX_MTU).filter(|mtu| *mtu > 0),
        })
    }
}

pub(crate) fn family_of(address: IpAddr) -> AddressFamily {
    match address {
        IpAddr::V4(_) => AddressFamily::Inet,
        IpAddr::V6(_) => AddressFamily::Inet6,
    }
}

/// Asks for all routes of both families, a request for each.
pub(crate) fn dump_requests() -> [Request; 2] {
    [AddressFamily::Inet, AddressFamily::Inet6].map(|family| {
        let mut message = RouteMessage::default();
        message.header.address_family = family;
        Request::new(libc::RTM_GETROUTE, NLM_F_DUMP, &message)
    })
}

/// Gives `each` srv6d's routes of one family in one table. Returns whether the dump was consistent.
pub(crate) fn dump_own(
    connection: &mut Connection,
    family: AddressFamily,
    table: u32,
    each: impl FnMut(KernelRoute),
) -> Result<bool, Refusal> {
    dump_own_with(connection, family, table, ROUTE_PROTOCOL, each)
}

/// The same for those that have one of its protocol numbers.
pub(crate) fn dump_own_with(
    connection: &mut Connection,
    family: AddressFamily,
    table: u32,
    protocol: u8,
    mut each: impl FnMut(KernelRoute),
) -> Result<bool, Refusal> {
    let mut message = RouteMessage::default();
    message.header.address_family = family;
    message.header.protocol = protocol.into();
    message.attributes = vec![RouteAttribute::Table(table)];
    let request = Request::new(libc::RTM_GETROUTE, NLM_F_DUMP, &message);
    let dumped = connection.query(request, |message| {
        let route = KernelRoute::parse(message.payload);
        route
            .filter(|it| {
                (it.protocol, protocol_of(&it.id), it.table) == (protocol, protocol, table)
            })
            .map(&mut each);
    });
    match dumped {
        // A table exists only from its first route on.
        Err(refusal) if refusal.errno == libc::ENOENT => Ok(true),
        dumped => dumped,
    }
}

/// Names one of srv6d's routes. To delete it this is enough, and matches no one else's.
pub(crate) fn own_route(table: u32, id: RouteId) -> RouteMessage {
    let mut message = RouteMessage::default();
    message.header.address_family = family_of(id.to.addr());
    message.header.destination_prefix_length = id.to.prefix_len();
    message.header.protocol = protocol_of(&id).into();
    message.header.scope = RouteScope::Universe;
    message.header.kind = RouteType::Unicast;
    message.attributes = vec![
        RouteAttribute::Table(table),
        RouteAttribute::Destination(id.to.addr().into()),
        RouteAttribute::Priority(id.metric),
    ];
    if let Some(from) = id.from {
        message.header.source_prefix_length = from.prefix_len();
        let source = RouteAddress::Inet6(from.addr());
        message.attributes.push(RouteAttribute::Source(source));
    }
    message
}

/// The message that tells zebra, over FPM, whether one of its routes is offloaded.
pub(crate) fn offload_note(route: &KernelRoute, offloaded: bool) -> Vec<u8> {
    // The library's `Offload` is the flag of a next hop, which zebra does not look at.
    const RTM_F_OFFLOAD: u32 = 0x4000;
    const RTM_F_OFFLOAD_FAILED: u32 = 0x2000_0000;
    let mut message = own_route(route.table, route.id);
    message.header.protocol = route.protocol.into();
    message.header.flags = RouteFlags::from_bits_retain(match offloaded {
        true => RTM_F_OFFLOAD,
        false => RTM_F_OFFLOAD_FAILED,
    });
    let mut bytes = Vec::new();
    Request::new(libc::RTM_NEWROUTE, 0, &message).append_to(&mut bytes, 0);
    bytes
}

pub(crate) fn nexthop_attributes(to: IpNet, nexthops: &[Nexthop]) -> Vec<RouteAttribute> {
    if let [hop] = nexthops {
        return [hop.attributes(to), vec![RouteAttribute::Oif(hop.ifindex)]].concat();
    }
    let hops = nexthops.iter().map(|hop| {
        let mut entry = RouteNextHop::default();
        entry.interface_index = hop.ifindex;
        entry.hops = hop.weight.saturating_sub(1).min(255) as u8;
        entry.attributes = hop.attributes(to);
        entry
    });
    vec![RouteAttribute::MultiPath(hops.collect())]
}
