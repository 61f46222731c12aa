//! Keeps an imported route from the back end while it would carry the packets for its own SID,
//! directly or by way of other routes. Such a route is not feasible (RFC 4271, 9.1.2.1).
//!
//! Outer packets are looked up in the default VRF, so only its IPv6 routes can be concerned. The
//! outcome depends on the wanted state and on others' routes, and never on what srv6d has installed,
//! so it cannot flap. The shorter route that reaches the SID covers the withheld prefix too.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;

use dataplane_shim::{
    Behavior, Change, Edit, GroupId, HostEvent, Preference, Route, RouteKey, SegmentList, Sid, Via,
    VrfName,
};
use ipnet::Ipv6Net;
use prefix_trie::PrefixMap;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::model::collections::Counts;
use crate::model::locator::underlay_prefix;

/// A route whose packets would be encapsulated more often than this counts as a loop.
const MAX_NESTING: usize = 8;

/// The prefix length and the metric of the kernel's route to an address.
pub trait KernelLookup: Fn(Ipv6Addr) -> Option<(u8, u32)> {}
impl<T: Fn(Ipv6Addr) -> Option<(u8, u32)>> KernelLookup for T {}

/// The default VRF's part of the wanted state.
#[derive(Default)]
pub struct Recursion {
    routes: PrefixMap<Ipv6Net, Route>,
    groups: FxHashMap<GroupId, Vec<SegmentList>>,
    sids: PrefixMap<Ipv6Net, Sid>,
    /// How often each segment occurs in the groups and the binding SIDs.
    segments: Counts<Ipv6Addr>,
    /// Those whose packets take an imported route, if none is withheld. Every loop has one.
    suspects: BTreeSet<Ipv6Addr>,
    /// Where segments may have become suspects, or ceased to be.
    unchecked: BTreeSet<Ipv6Net>,
    /// How many of `routes` are imported. Without any, there is nothing to check.
    imported: usize,
    /// Each with the segment that leads back to it.
    withheld: BTreeMap<Ipv6Net, Ipv6Addr>,
    is_stale: bool,
}

fn changed_prefix(edit: &Edit) -> Option<Ipv6Net> {
    match edit {
        Edit::Change(Change::SetRoute(key, _) | Change::RemoveRoute(key)) => underlay_prefix(key),
        _ => None,
    }
}

fn is_imported(route: &Route) -> bool {
    route.preference == Preference::Learned
}

fn bound_lists(sid: &Sid) -> impl Iterator<Item = &SegmentList> {
    let lists = sid.behavior.binding().into_iter().flat_map(|to| &to.lists);
    lists.map(|(list, _)| list)
}

impl Recursion {
    pub fn observe(&mut self, events: &[HostEvent]) {
        for event in events {
            if let Some(prefix) = super::global_route(event) {
                self.touch(prefix);
            }
        }
    }

    /// Why the back end does not have this route, if it is withheld.
    pub fn problem(&self, key: &RouteKey) -> Option<String> {
        let sid = self.withheld.get(&underlay_prefix(key)?)?;
        Some(format!(
            "it is recursive: packets for its SID {sid} would take this route again"
        ))
    }

    /// Makes the resolver's changes into those for the back end.
    pub fn filter(&mut self, mut changes: Vec<Edit>, kernel: impl KernelLookup) -> Vec<Edit> {
        // Whether each route that changes was wanted before.
        let mut was_wanted = FxHashMap::default();
        for change in &changes {
            if let Some(prefix) = changed_prefix(change) {
                (was_wanted.entry(prefix)).or_insert_with(|| self.routes.contains_key(&prefix));
            }
            self.follow(change);
        }
        if !std::mem::take(&mut self.is_stale) {
            return changes;
        }
        self.check_segments(&kernel);
        let new = self.find_recursive(&kernel);
        let old = std::mem::replace(&mut self.withheld, new);
        let is_held = |to: Ipv6Net| old.contains_key(&to) || self.withheld.contains_key(&to);
        changes.retain(|change| !changed_prefix(change).is_some_and(is_held));

        let key = |to: &Ipv6Net| RouteKey::new(VrfName::default(), (*to).into());
        let mut removals = Vec::new();
        for (to, sid) in self.withheld.iter().filter(|it| !old.contains_key(it.0)) {
            tracing::warn!(%to, %sid, "not using an imported route that would carry its own SID");
            if was_wanted.get(to) != Some(&false) {
                removals.push(Change::RemoveRoute(key(to)).into());
            }
        }
        // Ahead of their groups, which may go or change in this batch.
        changes.splice(..0, removals);
        let released = old.keys().filter(|to| !self.withheld.contains_key(to));
        changes.extend(
            released.filter_map(|to| Some(Change::SetRoute(key(to), *self.routes.get(to)?).into())),
        );
        changes
    }

    fn touch(&mut self, prefix: Ipv6Net) {
        let within = prefix.network()..=prefix.broadcast();
        if self.segments.range(within).next().is_some() {
            self.recheck(prefix);
        }
    }

    fn recheck(&mut self, prefix: Ipv6Net) {
        self.is_stale = true;
        if self.imported > 0 {
            self.unchecked.insert(prefix);
        }
    }

    fn check_segments(&mut self, kernel: &impl KernelLookup) {
        let (unchecked, none) = (std::mem::take(&mut self.unchecked), BTreeMap::new());
        if self.imported == 0 {
            return self.suspects.clear();
        }
        for prefix in unchecked {
            for segment in self.segments.range(prefix.network()..=prefix.broadcast()) {
                match self.route_to(*segment, &none, kernel) {
                    Some((_, route)) if is_imported(&route) => self.suspects.insert(*segment),
                    _ => self.suspects.remove(segment),
                };
            }
        }
    }

    fn set_route(&mut self, prefix: Ipv6Net, route: Option<Route>) {
        let old = match route {
            Some(route) => self.routes.insert(prefix, route),
            None => self.routes.remove(&prefix),
        };
        self.imported += usize::from(route.as_ref().is_some_and(is_imported));
        self.touch(prefix);
        self.imported -= usize::from(old.as_ref().is_some_and(is_imported));
    }

    fn follow(&mut self, edit: &Edit) {
        let Edit::Change(change) = edit else {
            return;
        };
        match (change, changed_prefix(edit)) {
            (Change::SetRoute(_, route), Some(prefix)) => self.set_route(prefix, Some(*route)),
            (Change::RemoveRoute(_), Some(prefix)) => self.set_route(prefix, None),
            (Change::SetGroup(id, group), _) => {
                self.remove_group(id);
                if group.vrf.is_default() {
                    let lists = group.paths.iter().filter_map(|path| match &path.via {
                        Via::Segments { segments, .. } => Some(segments.clone()),
                        Via::Gateway { .. } => None,
                    });
                    let lists = Vec::from_iter(lists);
                    self.add_segments(lists.iter());
                    self.groups.insert(*id, lists);
                }
            }
            (Change::RemoveGroup(id), _) => self.remove_group(id),
            (Change::SetSid(prefix, sid), _) => {
                self.remove_sid(*prefix);
                self.add_segments(bound_lists(sid));
                self.sids.insert(*prefix, sid.clone());
            }
            (Change::RemoveSid(prefix), _) => self.remove_sid(*prefix),
            _ => {}
        }
    }

    fn remove_group(&mut self, id: &GroupId) {
        let old = self.groups.remove(id);
        self.remove_segments(old.iter().flatten());
    }

    fn remove_sid(&mut self, prefix: Ipv6Net) {
        self.touch(prefix);
        let old = self.sids.remove(&prefix);
        self.remove_segments(old.iter().flat_map(bound_lists));
    }

    fn add_segments<'a>(&mut self, lists: impl Iterator<Item = &'a SegmentList>) {
        for &segment in lists.flat_map(SegmentList::as_slice) {
            self.segments.add(segment);
            self.recheck(segment.into());
        }
    }

    fn remove_segments<'a>(&mut self, lists: impl Iterator<Item = &'a SegmentList>) {
        for segment in lists.flat_map(SegmentList::as_slice) {
            if self.segments.remove(*segment) {
                self.suspects.remove(segment);
            }
            self.is_stale = true;
        }
    }

    /// The shortest loops go first, since that may open longer ones. A withheld route uncovers
    /// shorter prefixes, so the search is repeated until it finds nothing.
    fn find_recursive(&self, kernel: &impl KernelLookup) -> BTreeMap<Ipv6Net, Ipv6Addr> {
        let mut withheld = BTreeMap::new();
        loop {
            let route_to = |address| self.route_to(address, &withheld, kernel);
            let used = self.suspects.iter().filter_map(|it| route_to(*it));
            let imported = used.filter(|(_, route)| is_imported(route));
            let imported = BTreeMap::from_iter(imported.map(|(to, route)| (to, route.group)));
            let loops = imported.into_iter().filter_map(|(to, group)| {
                let loop_from = |sid| Some((self.loop_length(to, sid, &route_to)?, sid));
                let (length, sid) = self.exits(group).into_iter().filter_map(loop_from).min()?;
                Some((length, to, sid))
            });
            let loops = Vec::from_iter(loops);
            let Some(shortest) = loops.iter().map(|(length, ..)| *length).min() else {
                return withheld;
            };
            let found = loops.into_iter().filter(|(length, ..)| *length == shortest);
            withheld.extend(found.map(|(_, to, sid)| (to, sid)));
        }
    }

    /// After how many further tunnels a packet for `sid` comes to the route `to`, if it does.
    fn loop_length(
        &self,
        to: Ipv6Net,
        sid: Ipv6Addr,
        route_to: &impl Fn(Ipv6Addr) -> Option<(Ipv6Net, Route)>,
    ) -> Option<usize> {
        let mut addresses = BTreeSet::from([sid]);
        for length in 0..MAX_NESTING {
            let routes = Vec::from_iter(addresses.into_iter().filter_map(route_to));
            if routes.iter().any(|(prefix, _)| *prefix == to) {
                return Some(length);
            } else if routes.is_empty() {
                return None;
            }
            let groups = FxHashSet::from_iter(routes.iter().map(|(_, route)| route.group));
            addresses = groups.into_iter().flat_map(|it| self.exits(it)).collect();
        }
        Some(MAX_NESTING)
    }

    /// srv6d's route to `address`, unless one of the kernel's wins.
    fn route_to(
        &self,
        address: Ipv6Addr,
        withheld: &BTreeMap<Ipv6Net, Ipv6Addr>,
        kernel: &impl KernelLookup,
    ) -> Option<(Ipv6Net, Route)> {
        let covering = self.routes.cover(&address.into());
        let (to, route) = covering.filter(|it| !withheld.contains_key(&it.0)).last()?;
        let is_beaten = kernel(address).is_some_and(|(length, metric)| {
            length > to.prefix_len()
                || length == to.prefix_len() && metric <= route.preference.metric()
        });
        (!is_beaten).then_some((to, *route))
    }

    /// The destinations by which a group's packets are routed, once local SIDs have had their turn.
    fn exits(&self, group: GroupId) -> Vec<Ipv6Addr> {
        let (mut exits, mut seen) = (Vec::new(), BTreeSet::new());
        let mut lists = Vec::from_iter(self.groups.get(&group).into_iter().flatten());
        while let Some(list) = lists.pop() {
            for &segment in list.as_slice() {
                match self.sids.get_lpm(&segment.into()) {
                    Some((_, sid)) if *sid == Behavior::End.into() => continue,
                    Some((prefix, sid)) if seen.insert(prefix) => lists.extend(bound_lists(sid)),
                    Some(_) => {}
                    None => exits.push(segment),
                }
                break;
            }
        }
        exits
    }
}

#[cfg(test)]
mod tests;
