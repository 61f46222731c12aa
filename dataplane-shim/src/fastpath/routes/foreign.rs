//! Decides which of others' SIDs and segment routes the fast path forwards by.
//!
//! One that it does not stays the kernel's, or if only zebra's FPM stream has it, is not used.

use ipnet::IpNet;

use crate::fastpath::FastPath;
use crate::fastpath::ports::port_of;
use crate::host::{NextHop, Place, RouteKind};
use crate::netlink::srv6::Srv6;
use crate::{EncapMode, Host, HostRoute, RouteKey, SegmentList};

impl FastPath {
    /// See [`crate::Dataplane::foreign_problem`].
    pub(in crate::fastpath) fn explain_foreign(
        &self,
        host: &Host,
        key: &RouteKey,
    ) -> Option<String> {
        let (route, in_kernel) = host.foreign_route(key)?;
        if self.own_sid(key).is_some() || self.own_route(host, key).is_some() {
            return Some("srv6d has a SID or a better route with the same prefix".to_owned());
        }
        if let Some(why) = host.distrusts_fed(route).filter(|_| !in_kernel) {
            return Some(why.to_owned());
        }
        let why = self.check_foreign(host, key, route, in_kernel).err()?;
        Some(match in_kernel {
            true => format!("it is left to the kernel: {why}"),
            false => why,
        })
    }

    /// Says why the fast path cannot forward by a route. Its SID must have been refreshed.
    pub(super) fn check_foreign(
        &self,
        host: &Host,
        key: &RouteKey,
        route: &HostRoute,
        in_kernel: bool,
    ) -> Result<(), String> {
        let place = host.place(&key.vrf).map_err(|_| {
            let vrf = &key.vrf;
            format!("no interface of the VRF {vrf} is in [fastpath] interfaces")
        })?;
        if route.endpoint().is_some() {
            return match (key.to, key.from) {
                (IpNet::V6(prefix), None) if key.vrf.is_default() => {
                    self.sids.foreign(&prefix, in_kernel).map(drop)
                }
                _ => Err("the fast path has SIDs only in the default VRF, for any source".into()),
            };
        }
        if in_kernel && matches!(&route.kind, RouteKind::Forward(it) if it.mtu.is_some()) {
            return Err("it has an MTU of its own".to_owned());
        }
        let mut hops = route.hops().iter();
        hops.try_for_each(|hop| match hop.srv6.as_deref() {
            Some(Srv6::Segments(list)) => self.check_segments(host, place, hop, list.as_ref()?),
            // The kernel can be given the packets for a next hop that it has too.
            _ if in_kernel => Ok(()),
            _ if hop.encapsulates => Err("it has an encapsulation that is not SRv6".to_owned()),
            _ => match port_of(&self.interfaces, place.namespace, hop.ifindex) {
                Some(_) => Ok(()),
                None => Err("it leads out of an interface that the fast path is not on".to_owned()),
            },
        })
    }

    fn check_segments(
        &self,
        host: &Host,
        place: Place,
        hop: &NextHop,
        (segments, mode): &(SegmentList, EncapMode),
    ) -> Result<(), String> {
        if matches!(mode, EncapMode::EncapL2 | EncapMode::EncapL2Reduced) {
            return Err(format!("the fast path does not take over the mode {mode}"));
        }
        let link = host.own().mirror().links.get(&hop.ifindex);
        if place.namespace != host.own().id()
            || link.is_some_and(|link| !host.vrf_of_link(link).is_default())
        {
            return Err(
                "its next hop is in a VRF, and the fast path looks for the first \
                segment in the default VRF"
                    .to_owned(),
            );
        }
        self.segments(segments, *mode, None).map(drop)
    }

    /// Whether the fast path forwards by someone else's SID or segment route with this key.
    pub(super) fn takes_foreign(&self, host: &Host, key: &RouteKey) -> bool {
        host.foreign_route(key).is_some() && self.explain_foreign(host, key).is_none()
    }

    /// Whether source-specific stand-ins would hide the plain route `key` in the kernel.
    pub(super) fn has_fed_sources(&self, host: &Host, key: &RouteKey) -> bool {
        let routes = host.fed_routes_to(&key.vrf, key.to).into_iter();
        let mut keys = routes.filter(|it| it.from.is_some()).map(|it| RouteKey {
            from: it.from,
            ..key.clone()
        });
        key.to.prefix_len() > 0 && keys.any(|key| self.takes_foreign(host, &key))
    }

    /// Looks again at others' routes, once something that all of them depend on has changed.
    pub(in crate::fastpath) fn refresh_foreign_routes(&mut self, host: &Host) {
        for key in Vec::from_iter(host.foreign_keys()) {
            self.refresh_route(host, &key);
        }
    }
}
