//! What Linux does to routes, mostly without a notification, when a link, an address or a next-hop
//! object changes.
//!
//! Each event states how things now are, so it does no harm to apply one twice.

use std::net::Ipv4Addr;

use crate::host::{HostRoute, RouteKind};

const LOOPBACK: u32 = 1;

/// What can take a route with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Dependency {
    Link(u32),
    /// With `nexthop_compat_mode` off, the kernel does not say which links a route uses.
    UnknownLink,
    Source(Ipv4Addr),
    NexthopObject(u32),
}

impl Dependency {
    pub fn all_of(route: &HostRoute) -> impl Iterator<Item = Self> {
        let unlisted = route
            .nexthop_object
            .filter(|_| links(route).next().is_none());
        (links(route).map(Self::Link))
            .chain(unlisted.map(|_| Self::UnknownLink))
            .chain(route.ties.source.map(Self::Source))
            .chain(route.nexthop_object.map(Self::NexthopObject))
    }
}

fn links(route: &HostRoute) -> impl Iterator<Item = u32> {
    let dead = route.ties.multipath.iter().flat_map(|it| &it.dead).copied();
    let is_blackhole_object = route.nexthop_object.is_some() && route.kind == RouteKind::Blackhole;
    (route.hops().iter().map(|hop| hop.ifindex))
        .chain(dead)
        .chain(route.ties.device)
        .chain(is_blackhole_object.then_some(LOOPBACK))
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Event {
    Link(u32, LinkEvent),
    /// `table` is that of the address's link, if no other link has the address.
    SourceGone {
        address: Ipv4Addr,
        table: Option<u32>,
    },
    NexthopObjectGone(u32),
}

#[derive(Clone, Copy, Debug)]
pub(super) enum LinkEvent {
    Up(Carrier),
    Down,
    Gone,
    /// Joining or leaving a VRF flushes a link's routes, and a bridge does not.
    NewMaster,
    Ipv4AddressAdded,
    LastIpv4AddressGone,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Carrier {
    pub is_present: bool,
    /// IPv6 goes by the operational state, which differs while the link is dormant.
    pub is_running: bool,
    /// `ignore_routes_with_linkdown`, for IPv4 and for IPv6.
    pub kills_routes: [bool; 2],
}

pub(super) struct Fate {
    pub route: Option<HostRoute>,
    pub is_certain: bool,
}

impl Fate {
    const GONE: Self = Self {
        route: None,
        is_certain: true,
    };

    fn becomes(route: HostRoute) -> Self {
        Self {
            route: Some(route),
            is_certain: true,
        }
    }

    fn stays(route: &HostRoute) -> Self {
        Self::becomes(route.clone())
    }

    fn doubtful_if(self, doubt: bool) -> Self {
        let is_certain = self.is_certain && !doubt;
        Self { is_certain, ..self }
    }
}

impl Event {
    pub fn cause(self) -> Dependency {
        match self {
            Self::Link(ifindex, _) => Dependency::Link(ifindex),
            Self::SourceGone { address, .. } => Dependency::Source(address),
            Self::NexthopObjectGone(id) => Dependency::NexthopObject(id),
        }
    }

    pub fn fate(self, table: u32, is_ipv6: bool, route: &HostRoute) -> Fate {
        if !Dependency::all_of(route).any(|it| it == self.cause()) {
            return Fate::stays(route);
        }
        let fate = match self {
            Self::Link(ifindex, event) => on_link(event, ifindex, is_ipv6, route),
            // Those that the address itself made get a notification.
            Self::SourceGone { .. } if route.is_local() => Fate::stays(route),
            // It stays if a wider local route holds the address.
            Self::SourceGone { table: own, .. } if own == Some(table) => {
                Fate::GONE.doubtful_if(route.protocol != libc::RTPROT_KERNEL)
            }
            Self::SourceGone { .. } => Fate::stays(route).doubtful_if(true),
            Self::NexthopObjectGone(_) => Fate::GONE,
        };
        let may_reveal = fate.route.is_none() && route.may_hide_others;
        fate.doubtful_if(may_reveal)
    }
}

fn on_link(event: LinkEvent, link: u32, is_ipv6: bool, route: &HostRoute) -> Fate {
    use LinkEvent::{Down, Gone, Ipv4AddressAdded, LastIpv4AddressGone, NewMaster, Up};
    let (is_object, multipath) = (route.nexthop_object.is_some(), &route.ties.multipath);
    // The mirror keeps no dead next hop, so only a dump can bring one back.
    let may_revive = multipath.as_ref().is_some_and(|it| it.dead.contains(&link));
    match event {
        NewMaster => Fate::stays(route).doubtful_if(true),
        Ipv4AddressAdded | LastIpv4AddressGone if is_ipv6 || is_object => Fate::stays(route),
        Ipv4AddressAdded => Fate::stays(route).doubtful_if(may_revive),
        // The kernel removes next-hop objects by the carrier as it was a moment before the report.
        Up(carrier) if is_object && carrier.is_present => Fate::stays(route).doubtful_if(true),
        Up(_) if is_object => without_object(link, is_ipv6, route).doubtful_if(true),
        Down | Gone if is_object => without_object(link, is_ipv6, route),
        Up(carrier) => {
            // An IPv6 route's own MTU follows that of its link.
            let has_mtu = matches!(&route.kind, RouteKind::Forward(it) if it.mtu.is_some());
            let is_dormant = carrier.is_present && !carrier.is_running && !route.is_local();
            Fate::becomes(with_carrier(carrier, link, is_ipv6, route))
                .doubtful_if(carrier.is_present && may_revive || is_ipv6 && (has_mtu || is_dormant))
        }
        Down if route.ties.is_host_scoped => Fate::stays(route),
        _ if multipath.is_none() => Fate::GONE,
        Gone if !is_ipv6 => Fate::GONE,
        Down | Gone | LastIpv4AddressGone => {
            let left = with_dead_link(link, route);
            // A next hop that only lacks a carrier can look dead too, and keeps the route.
            let are_others_dead = links(&left).any(|other| other != link);
            match left.dead {
                true => Fate::GONE.doubtful_if(are_others_dead),
                false => Fate::becomes(left).doubtful_if(matches!(event, Gone)),
            }
        }
    }
}

fn without_hops_on(link: u32, route: &HostRoute) -> HostRoute {
    let mut route = route.clone();
    if let RouteKind::Forward(forwarding) = &mut route.kind {
        let others = forwarding.hops.iter().filter(|hop| hop.ifindex != link);
        forwarding.hops = others.cloned().collect();
    }
    route
}

/// A next-hop object goes with its link and leaves its groups. A route goes with its last one.
fn without_object(link: u32, is_ipv6: bool, route: &HostRoute) -> Fate {
    let mut route = without_hops_on(link, route);
    let RouteKind::Forward(forwarding) = &mut route.kind else {
        return Fate::GONE;
    };
    match &mut forwarding.hops[..] {
        [] => return Fate::GONE,
        // IPv4 reports a group of one as a plain next hop.
        [only] if !is_ipv6 => {
            only.weight = 1;
            (route.ties.device, route.ties.multipath) = (Some(only.ifindex), None);
        }
        _ => {}
    }
    Fate::becomes(route)
}

fn with_dead_link(link: u32, route: &HostRoute) -> HostRoute {
    let mut route = without_hops_on(link, route);
    if let Some(multipath) = &mut route.ties.multipath {
        multipath.dead.insert(link);
        multipath.without_carrier.remove(&link);
    }
    if route.hops().is_empty() {
        (route.kind, route.dead) = (RouteKind::Opaque, true);
    }
    summed_up(route)
}

/// A multipath route has a carrier while any of its next hops has.
fn summed_up(mut route: HostRoute) -> HostRoute {
    if let Some(multipath) = &route.ties.multipath {
        let mut links = route.hops().iter().map(|hop| hop.ifindex);
        route.link_down = links.all(|link| multipath.without_carrier.contains(&link));
    }
    route
}

fn with_carrier(carrier: Carrier, link: u32, is_ipv6: bool, route: &HostRoute) -> HostRoute {
    let is_dead = !carrier.is_present && carrier.kills_routes[usize::from(is_ipv6)];
    let mut new = route.clone();
    if route.ties.is_host_scoped || !route.hops().iter().any(|hop| hop.ifindex == link) {
        return new;
    }
    match &mut new.ties.multipath {
        None => (new.link_down, new.dead) = (!carrier.is_present, is_dead),
        Some(_) if is_dead => return with_dead_link(link, route),
        Some(multipath) if carrier.is_present => _ = multipath.without_carrier.remove(&link),
        Some(multipath) => _ = multipath.without_carrier.insert(link),
    }
    summed_up(new)
}
