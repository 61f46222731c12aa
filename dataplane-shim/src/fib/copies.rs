//! The kernel's copies of the routes that the fast path forwards by. They lead into the host link.
//!
//! Linux takes several times as long for a route as the engine does, and only the router's own
//! packets and zebra need the copy. So a flood of routes from BGP forwards first, and is copied after.

use super::view::{View, Winner};
use crate::installer::Target;
use crate::netlink::route::RouteId;
use crate::{Preference, RouteKey, VrfName, sadr_fallback};

/// The metric of the route to the host link that stands in for one that only FPM has brought. To
/// zebra that is distance 255, so it never displaces the route that it stands for.
pub(super) const STAND_IN_METRIC: u32 = (255 << 24) | 20;

/// What a VRF's table in the kernel is to have, of srv6d's routes. `None` removes.
pub(crate) type KernelCopy = (VrfName, RouteId, Option<Target>);

/// States all of srv6d's routes in the kernel that depend on `key`.
pub(super) fn copy(view: View<'_>, key: &RouteKey, out: &mut Vec<KernelCopy>) {
    let RouteKey { ref vrf, to, from } = *key;
    let Some(present) = view.vrfs.present(vrf) else {
        return;
    };
    let in_use = match view.own_route(key) {
        Some(preference) => [Some(preference.metric()), None],
        None => {
            let winner = view.winner(present.place, key, None);
            let stand_in = matches!(winner, Some(Winner::Fpm(_))).then_some(STAND_IN_METRIC);
            // FRR gives all of its routes one metric in the kernel. Only zebra knows their
            // distances, and it must see an imported route to prefer that to a floating one.
            let is_frrs = matches!(winner, Some(Winner::Kernel(it) | Winner::Fpm(it)) if it.frr_protocol().is_some());
            let rival = (view.wanted.routes.get(key))
                .filter(|route| is_frrs && view.groups.usable(route.group).is_ok());
            [rival.map(|route| route.preference.metric()), stand_in]
        }
    };
    let host_link = present.host_link.as_ref().map(|link| &link.target);
    let own_metrics = [Preference::Configured, Preference::Learned].map(Preference::metric);
    for metric in own_metrics.into_iter().chain([STAND_IN_METRIC]) {
        let target = host_link.filter(|_| in_use.contains(&Some(metric)));
        out.push((vrf.clone(), RouteId { to, from, metric }, target.cloned()));
    }
    if to.addr().is_ipv6() {
        let plain = &key.plain();
        let needed = sadr_fallback::is_needed(view.wanted, plain) || has_fpm_sources(view, plain);
        let target = match needed {
            false => None,
            true if view.own_route(plain).is_some() || is_taken(view, plain) => host_link.cloned(),
            true => sadr_fallback::copy_of_foreign(view.host, plain),
        };
        out.extend(sadr_fallback::routes(to).map(|id| (vrf.clone(), id, target.clone())));
    }
}

/// Whether the fast path forwards by someone else's SID or segment route with this key.
fn is_taken(view: View<'_>, key: &RouteKey) -> bool {
    view.host.foreign_route(key).is_some() && view.foreign_problem(key).is_none()
}

/// Whether source-specific stand-ins would hide the plain route `key` in the kernel.
fn has_fpm_sources(view: View<'_>, key: &RouteKey) -> bool {
    let routes = view.host.fpm_routes_to(&key.vrf, key.to).into_iter();
    let mut keys = routes.filter(|it| it.from.is_some()).map(|it| RouteKey {
        from: it.from,
        ..key.clone()
    });
    key.to.prefix_len() > 0 && keys.any(|key| is_taken(view, &key))
}
