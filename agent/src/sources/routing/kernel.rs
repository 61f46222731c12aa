//! The routes to advertise, from the kernel's tables in FRR's place. srv6d's own routes are never in
//! the [`Host`]'s mirror.

use bgp_srv6::Origination;
use dataplane_shim::{Host, HostEvent, HostRoute, RouteSource, VrfName};
use ipnet::IpNet;

use crate::core::resolver::Resolver;
use crate::model::config::{Config, L3vpn, Protocol};

pub fn observe(host: &Host, events: &[HostEvent], resolver: &mut Resolver) {
    for event in events {
        if let HostEvent::Route { vrf, prefix } = event {
            offer(vrf, *prefix, host, resolver);
        }
    }
}

pub fn reconfigure(old: &Config, host: &Host, resolver: &mut Resolver) {
    let new = resolver.config();
    let changed = new
        .l3vpns
        .changes_since(&old.l3vpns)
        .filter(|it| it.old.map(|vpn| &vpn.redistribute) != it.new.map(|vpn| &vpn.redistribute));
    for vrf in &Vec::from_iter(changed.map(|it| it.key.clone())) {
        let in_kernel = host.routes(vrf).map(|(prefix, _)| prefix);
        for prefix in resolver.offered(vrf).into_iter().chain(in_kernel) {
            offer(vrf, prefix, host, resolver);
        }
    }
}

fn offer(vrf: &VrfName, prefix: IpNet, host: &Host, resolver: &mut Resolver) {
    let vpn = resolver.config().l3vpns.get(vrf);
    let candidate = vpn.zip(host.route(vrf, &prefix));
    let wanted = candidate.is_some_and(|(vpn, route)| redistributes(vpn, route));
    resolver.offer(vrf, prefix, wanted.then(Origination::default));
}

fn redistributes(vpn: &L3vpn, route: &HostRoute) -> bool {
    // As zebra would read it, the unreachable default of a VRF device has an infinite distance.
    if route.metric >> 24 == 0xff || route.has_lost_carrier() {
        return false;
    }
    let protocols: &[Protocol] = match route.source() {
        RouteSource::Local => &[],
        RouteSource::Connected => &[Protocol::Connected],
        // Without staticd, the static routes are those that `ip route add` made.
        RouteSource::Static => &[Protocol::Static, Protocol::Kernel],
        RouteSource::Bgp => &[Protocol::Bgp],
        RouteSource::Ospf => &[Protocol::Ospf],
        RouteSource::Isis => &[Protocol::Isis],
        RouteSource::Rip => &[Protocol::Rip],
        _ => &[Protocol::Kernel],
    };
    protocols.iter().any(|one| vpn.redistribute.contains(one))
}
