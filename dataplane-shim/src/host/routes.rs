//! A route of the kernel's, or one that zebra has sent over FPM.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use ipnet::Ipv6Net;
use netlink_packet_route::route::RouteType;

use crate::netlink::route::KernelRoute;
use crate::netlink::srv6::{Endpoint, Srv6};

/// Who made a route, by its protocol number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RouteSource {
    Connected,
    /// An address of the host.
    Local,
    /// `ip route add`, a network manager or FRR's staticd.
    Static,
    Bgp,
    Ospf,
    Isis,
    Rip,
    Other,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct NextHop {
    pub ifindex: u32,
    pub gateway: Option<IpAddr>,
    pub weight: u16,
    /// It has an encapsulation of the kernel's own.
    pub encapsulates: bool,
    /// That encapsulation, if it is seg6 or seg6local.
    pub srv6: Option<Arc<Srv6>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Forwarding {
    pub hops: Box<[NextHop]>,
    pub mtu: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum RouteKind {
    Forward(Forwarding),
    /// An address of this link.
    Address(u32),
    /// A broadcast or anycast address.
    Shared,
    Blackhole,
    Unreachable,
    Prohibit,
    /// Only the kernel knows where it leads: a throw route, or one whose next hops it does not list.
    Opaque,
}

/// What decides whether a route outlasts a link or an address.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Ties {
    /// The link of a route that is not multipath, whatever its kind.
    pub device: Option<u32>,
    /// An IPv4 route's preferred source.
    pub source: Option<Ipv4Addr>,
    /// Such an IPv4 route stays while its link is down.
    pub is_host_scoped: bool,
    pub multipath: Option<Box<Multipath>>,
}

/// Links of a multipath route.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Multipath {
    /// Those of the next hops that are left out.
    pub dead: BTreeSet<u32>,
    pub without_carrier: BTreeSet<u32>,
}

/// The routes to one prefix, by rank. Prefixes whose routes are alike share them.
pub(super) type Routes = Arc<[HostRoute]>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct HostRoute {
    pub metric: u32,
    pub(crate) kind: RouteKind,
    pub(super) nexthop_object: Option<u32>,
    /// A dump leaves out the IPv6 routes of the same metric that were added between two next hops of a
    /// multipath route. They show when it goes.
    pub(super) may_hide_others: bool,
    pub(super) protocol: u8,
    pub(super) link_down: bool,
    pub(super) dead: bool,
    pub(crate) from: Option<Ipv6Net>,
    pub(super) tos: u8,
    pub(super) ties: Ties,
}

impl HostRoute {
    /// `None` for multicast routes.
    pub(super) fn new(route: KernelRoute) -> Option<Self> {
        let hops = route.nexthops.iter().map(|hop| NextHop {
            ifindex: hop.ifindex,
            gateway: hop.gateway,
            weight: hop.weight,
            encapsulates: hop.encap.is_some(),
            srv6: hop.encap.as_ref().and_then(Srv6::decode).map(Arc::new),
        });
        let kind = match (route.kind, route.nexthops.first()) {
            (RouteType::Multicast, _) => return None,
            (RouteType::Unicast, Some(_)) => RouteKind::Forward(Forwarding {
                hops: hops.collect(),
                mtu: route.mtu,
            }),
            (RouteType::Local, hop) => RouteKind::Address(hop.map_or(0, |hop| hop.ifindex)),
            (RouteType::Broadcast | RouteType::Anycast, _) => RouteKind::Shared,
            (RouteType::BlackHole, _) => RouteKind::Blackhole,
            (RouteType::Unreachable, _) => RouteKind::Unreachable,
            (RouteType::Prohibit, _) => RouteKind::Prohibit,
            _ => RouteKind::Opaque,
        };
        let multipath = route.multipath.then(|| Multipath {
            dead: route.dead_links.into_iter().collect(),
            without_carrier: route.links_without_carrier.into_iter().collect(),
        });
        let ties = Ties {
            device: route
                .nexthops
                .first()
                .map(|it| it.ifindex)
                .filter(|_| !route.multipath),
            source: route.preferred_source,
            is_host_scoped: route.is_host_scoped,
            multipath: multipath.map(Box::new),
        };
        let is_unicast = route.kind == RouteType::Unicast;
        Some(Self {
            metric: route.id.metric,
            kind,
            ties,
            nexthop_object: route.nexthop_object,
            may_hide_others: route.multipath
                && route.id.to.addr().is_ipv6()
                && route.nexthop_object.is_none(),
            protocol: route.protocol,
            link_down: route.link_down && is_unicast,
            dead: route.dead && is_unicast,
            from: route.id.from,
            tos: route.tos,
        })
    }

    pub fn source(&self) -> RouteSource {
        // The numbers from 186 up are those of /etc/iproute2/rt_protos and FRR.
        match self.protocol {
            _ if self.is_local() => RouteSource::Local,
            libc::RTPROT_KERNEL => RouteSource::Connected,
            libc::RTPROT_BOOT | libc::RTPROT_STATIC | 196 => RouteSource::Static,
            186 => RouteSource::Bgp,
            187 => RouteSource::Isis,
            188 => RouteSource::Ospf,
            189 | 190 => RouteSource::Rip,
            _ => RouteSource::Other,
        }
    }

    /// FRR's word for the protocol, if FRR made the route.
    pub(crate) fn frr_protocol(&self) -> Option<&'static str> {
        Some(match self.protocol {
            186 => "bgp",
            187 => "isis",
            188 => "ospf",
            194 => "sharp",
            196 => "static",
            11 | 42 | 189..=198 => "other",
            _ => return None,
        })
    }

    pub(crate) fn hops(&self) -> &[NextHop] {
        match &self.kind {
            RouteKind::Forward(forwarding) => &forwarding.hops,
            _ => &[],
        }
    }

    /// Whether it is a SID or has a segment list.
    pub(crate) fn has_srv6(&self) -> bool {
        self.hops().iter().any(|hop| hop.srv6.is_some())
    }

    /// For a SID: its next hop, the name of its behaviour, and its settings.
    pub(crate) fn endpoint(&self) -> Option<(&NextHop, &'static str, &Result<Endpoint, String>)> {
        self.hops()
            .iter()
            .find_map(|hop| match hop.srv6.as_deref()? {
                Srv6::Endpoint(name, endpoint) => Some((hop, *name, endpoint)),
                Srv6::Segments(_) => None,
            })
    }

    /// Whether this route of the kernel's is what zebra sent over FPM as `fpm`. It is not if the
    /// kernel has refused that one and kept an older one, or has dropped its encapsulation.
    pub(super) fn is_copy_of(&self, fpm: &Self) -> bool {
        let within = |one: &Self, other: &Self| {
            let has = |hop: &NextHop| other.hops().iter().any(|it| it.srv6 == hop.srv6);
            one.hops().iter().all(has)
        };
        self.metric == fpm.metric && within(self, fpm) && within(fpm, self)
    }

    /// False for blackhole, unreachable and prohibit routes, and while no link of it has a carrier.
    pub fn forwards(&self) -> bool {
        match self.kind {
            RouteKind::Forward(_) | RouteKind::Opaque => !self.link_down,
            RouteKind::Address(_) | RouteKind::Shared => true,
            RouteKind::Blackhole | RouteKind::Unreachable | RouteKind::Prohibit => false,
        }
    }

    /// Whether it leads to links of which none has a carrier. The kernel keeps such a route.
    pub fn has_lost_carrier(&self) -> bool {
        matches!(self.kind, RouteKind::Forward(_) | RouteKind::Opaque) && self.link_down
    }

    /// Whether a lookup can find it, whatever the packet's type of service.
    pub(super) fn is_eligible(&self) -> bool {
        self.tos == 0 && !self.dead
    }

    pub(crate) fn is_local(&self) -> bool {
        matches!(self.kind, RouteKind::Address(_) | RouteKind::Shared)
    }

    /// The link on which the route's destinations are neighbours, while it has a carrier.
    pub(super) fn connected_link(&self) -> Option<u32> {
        let direct = |hop: &&NextHop| hop.gateway.is_none() && !hop.encapsulates && !self.link_down;
        self.hops().iter().find(direct).map(|hop| hop.ifindex)
    }

    /// The kernel's order of preference. Routes that rank alike have the same name to it.
    pub(super) fn rank(&self) -> impl Ord + use<> {
        (self.tos, !self.is_local(), self.metric)
    }
}
