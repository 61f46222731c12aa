//! Lays srv6d's routes and SIDs over the kernel's and zebra's, one prefix at a time.

mod foreign;
mod kernel;

use ipnet::IpNet;
use packet_engine::{Action, GroupSlot, SidSlot, Update};

pub(super) use self::kernel::Backlog;
use super::FastPath;
use crate::guard::Policy;
use crate::host::{Place, RouteKind};
use crate::{Host, HostRoute, Preference, Route, RouteKey};

/// The metric of the route to the host link that stands in for one that only FPM has brought. To
/// zebra that is distance 255, so it never displaces the route that it stands for.
pub(super) const STAND_IN_METRIC: u32 = (255 << 24) | 20;

/// What has a prefix.
enum Winner<'a> {
    Sid(SidSlot),
    Own(GroupSlot),
    Kernel(&'a HostRoute),
    /// A route of zebra's that the kernel lacks.
    Fed(&'a HostRoute),
    /// The kernel has a route here that only it can apply.
    Conditional,
    /// A SID of FRR's that nothing forwards by. Its packets must not take a shorter prefix's route.
    DeadSid,
}

impl FastPath {
    /// The group of a wanted route, or why it is not installed.
    pub(super) fn usable_route(
        &self,
        host: &Host,
        key: &RouteKey,
        route: &Route,
    ) -> Result<GroupSlot, String> {
        let place = host.place(&key.vrf)?;
        let slot = self.groups.usable(route.group)?;
        // One from FPM that the fast path cannot use forwards nothing, so it displaces nothing.
        if let Some(fed) = host.fed_route(place, (key.to, key.from))
            && fed.metric <= route.preference.metric()
            && self.check_foreign(host, key, fed, false).is_ok()
        {
            return Err(format!(
                "FRR has a better route to it, with metric {}",
                fed.metric
            ));
        }
        host.check_preference(key, route.preference)?;
        if self.sids.at(&key.vrf, key.to).is_some() {
            return Err("a SID has the same prefix".to_owned());
        }
        Ok(slot)
    }

    pub(super) fn refresh_own_routes(
        &mut self,
        host: &Host,
        pick: impl Fn(&RouteKey, &Route) -> bool,
    ) {
        for key in self.wanted.routes_where(pick) {
            self.refresh_route(host, &key);
        }
    }

    pub(super) fn refresh_route(&mut self, host: &Host, key: &RouteKey) {
        self.follow_own_route(host, key, None);
    }

    /// Decides what a destination and source lead to, and tells the engine and the kernel. `old`
    /// is the wanted route that has just been replaced or removed.
    pub(super) fn follow_own_route(&mut self, host: &Host, key: &RouteKey, old: Option<Route>) {
        let RouteKey { ref vrf, to, from } = *key;
        let wanted = self.wanted.routes.get(key).copied();
        let Ok(place) = host.place(vrf) else {
            return self.note_refusal(host, key, wanted, false);
        };
        self.edge.due |= Policy::depends_on(&self.edge.watched, &self.wanted, key);
        let own = wanted.and_then(|route| self.usable_route(host, key, &route).ok());
        if let (IpNet::V6(prefix), None, true) = (to, from, vrf.is_default())
            && !self.wanted.sids.contains_key(&prefix)
        {
            self.update_sid(host, prefix);
        }
        self.note_refusal(host, key, wanted, own.is_some());
        let winner = self.winner(host, place, key, own);
        let mut acquired = None;
        let action = winner.map(|winner| match winner {
            Winner::Sid(slot) => Action::Sid(slot),
            Winner::Own(slot) => Action::Forward(slot),
            Winner::Conditional => Action::Kernel,
            Winner::DeadSid => Action::Unreachable,
            Winner::Kernel(route) | Winner::Fed(route) => match &route.kind {
                RouteKind::Forward(forwarding) => {
                    let slot = self.acquire_kernel_group(host, place.namespace, forwarding);
                    Action::Forward(*acquired.insert(slot))
                }
                RouteKind::Address(_) | RouteKind::Shared => Action::Local,
                RouteKind::Blackhole => Action::Blackhole,
                RouteKind::Unreachable => Action::Unreachable,
                RouteKind::Prohibit => Action::Prohibit,
                RouteKind::Opaque => Action::Kernel,
            },
        });

        let entry = self.vrf_entry(vrf);
        let id = entry.id;
        let mut released = acquired;
        if let Some(present) = &mut entry.present {
            released = match acquired {
                Some(slot) => present.mirrored.insert((to, from), slot),
                None => present.mirrored.remove(&(to, from)),
            };
        }
        self.tables.append(Update::route(id, to, from, action));
        if let Some(slot) = released {
            self.release_kernel_group(slot);
        }
        let routes = wanted.iter().chain(&old);
        match routes.map(|route| route.preference).min() {
            Some(Preference::Learned) if from.is_none() => self.backlog.add(vrf, to),
            _ => self.copy_to_kernel(host, key),
        }
    }

    fn note_refusal(&mut self, host: &Host, key: &RouteKey, wanted: Option<Route>, holds: bool) {
        let problem = match wanted {
            // The resolver tells why it has given no path.
            Some(route) if !self.wanted.has_paths(&route) => return,
            Some(route) if holds => self.groups.dropping(route.group).map(str::to_owned),
            // An imported route yields to the site's own as a matter of course.
            Some(route) if route.preference == Preference::Learned => {
                let problem = self.groups.usable(route.group).err().map(str::to_owned);
                host.place(&key.vrf).err().or(problem)
            }
            Some(route) => self.usable_route(host, key, &route).err(),
            None => match host.foreign_route(key) {
                Some((_, false)) => self.explain_foreign(host, key),
                _ => return self.refusals.forget_route(key),
            },
        };
        self.refusals.note(key, wanted.as_ref(), problem);
    }

    /// `own` is the group of srv6d's route, if that can be used.
    fn winner<'a>(
        &self,
        host: &'a Host,
        place: Place,
        key: &RouteKey,
        own: Option<GroupSlot>,
    ) -> Option<Winner<'a>> {
        let own = self.own_sid(key).map(Winner::Sid).or(own.map(Winner::Own));
        own.or_else(|| self.foreign_winner(host, place, key))
    }

    /// The best that others have for a prefix.
    fn foreign_winner<'a>(
        &self,
        host: &'a Host,
        place: Place,
        key: &RouteKey,
    ) -> Option<Winner<'a>> {
        let prefixes = (key.to, key.from);
        let taken = |route: &'a HostRoute, in_kernel| {
            self.check_foreign(host, key, route, in_kernel).ok()?;
            Some(match key.to {
                IpNet::V6(sid) if route.endpoint().is_some() => {
                    Winner::Sid(self.sids.foreign(&sid, in_kernel).ok()?)
                }
                _ if in_kernel => Winner::Kernel(route),
                _ => Winner::Fed(route),
            })
        };
        if let Some(fed) = (host.fed_route(place, prefixes)).and_then(|it| taken(it, false)) {
            return Some(fed);
        }
        let table = host.vrf_table(&key.vrf)?;
        match table.best(prefixes) {
            // The ingress filter knows the host's packets by their destination alone.
            Some(route) if route.is_local() && key.from.is_some() => Some(Winner::Conditional),
            Some(route) if route.is_local() => Some(Winner::Kernel(route)),
            _ if table.has_tos_route(prefixes) => Some(Winner::Conditional),
            Some(route) if route.has_srv6() => taken(route, true).or(Some(Winner::Conditional)),
            None if host.has_fed_sid(place, prefixes) => Some(Winner::DeadSid),
            route => route.map(Winner::Kernel),
        }
    }

    fn own_sid(&self, key: &RouteKey) -> Option<SidSlot> {
        (self.sids.at(&key.vrf, key.to)).filter(|_| key.from.is_none())
    }

    pub(super) fn own_route(&self, host: &Host, key: &RouteKey) -> Option<(GroupSlot, Preference)> {
        let route = self.wanted.routes.get(key)?;
        Some((self.usable_route(host, key, route).ok()?, route.preference))
    }
}
