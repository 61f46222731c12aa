//! Keeps srv6d's source-specific routes from hiding a plain one in the kernel.
//!
//! Where a destination other than the default has source-specific routes, Linux no longer sees its
//! plain route: other sources fall back to a shorter destination. So there srv6d repeats the plain
//! route for each half of the source addresses.

use std::net::Ipv6Addr;
use std::sync::Arc;

use ipnet::{IpNet, Ipv6Net};
use netlink_packet_route::route::RouteType;

use crate::RouteKey;
use crate::host::{HostState, RouteKind};
use crate::installer::{Installer, Target};
use crate::netlink::route::{Nexthop, RouteId};
use crate::wanted::Wanted;

/// Worse than any real route from the same half.
const METRIC: u32 = u32::MAX - 86;
const HALVES: [Ipv6Net; 2] = [
    Ipv6Net::new_assert(Ipv6Addr::UNSPECIFIED, 1),
    Ipv6Net::new_assert(Ipv6Addr::from_bits(1 << 127), 1),
];

/// Whether srv6d has a source-specific route that would hide the plain route `key`.
pub(crate) fn is_needed(wanted: &Wanted, key: &RouteKey) -> bool {
    key.to.addr().is_ipv6()
        && key.to.prefix_len() > 0
        && wanted.routes_to(key).any(|(key, _)| key.from.is_some())
}

/// Someone else's plain route, if it is one that can be repeated.
pub(crate) fn copy_of_foreign(host: &HostState, key: &RouteKey) -> Option<Target> {
    let forwarding = match &host.route(&key.vrf, &key.to)?.kind {
        RouteKind::Forward(forwarding) => forwarding,
        RouteKind::Blackhole => return Some(Target::Reject(RouteType::BlackHole)),
        RouteKind::Unreachable => return Some(Target::Reject(RouteType::Unreachable)),
        RouteKind::Prohibit => return Some(Target::Reject(RouteType::Prohibit)),
        RouteKind::Address(_) | RouteKind::Shared | RouteKind::Opaque => return None,
    };
    let hops = forwarding.hops.iter().map(|hop| {
        (!hop.encapsulates).then(|| Nexthop {
            gateway: hop.gateway,
            weight: hop.weight,
            ..Nexthop::device(hop.ifindex)
        })
    });
    hops.collect::<Option<Arc<[Nexthop]>>>()
        .map(Target::Nexthops)
}

/// The routes that repeat the plain one to `to`.
pub(crate) fn routes(to: IpNet) -> [RouteId; 2] {
    HALVES.map(|half| RouteId {
        to,
        from: Some(half),
        metric: METRIC,
    })
}

pub(crate) fn set(installer: &mut Installer, key: &RouteKey, target: Option<&Target>) {
    for id in routes(key.to) {
        installer.set(id, target.cloned());
    }
}
