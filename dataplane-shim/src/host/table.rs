//! One kernel routing table.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::{IpNet, Ipv6Net};
use prefix_trie::joint::JointPrefixMap;

use super::{HostRoute, RouteKind};

/// A destination, and for a source-specific route the source.
pub(crate) type Prefixes = (IpNet, Option<Ipv6Net>);

/// What a notification did to the table.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    Unchanged,
    /// With the route that went.
    Changed(Option<HostRoute>),
    /// Several routes share the name, or part of a multipath route changed. Only a dump can tell.
    Unclear,
}

/// For the main table, this includes the local one.
#[derive(Clone, Debug, Default)]
pub(crate) struct Table {
    /// Each prefix's plain routes, by rank.
    plain: JointPrefixMap<IpNet, Vec<HostRoute>>,
    source_specific: BTreeMap<Prefixes, Vec<HostRoute>>,
    /// The prefixes that the host takes for itself. A unicast address has its ifindex.
    pub local: BTreeMap<IpNet, Option<u32>>,
    /// Where the best route is a SID or has a segment list.
    pub(super) srv6: BTreeSet<Prefixes>,
    /// Where the best plain route is a SID.
    pub(super) sids: BTreeSet<Ipv6Net>,
}

impl Table {
    pub fn best(&self, key: Prefixes) -> Option<&HostRoute> {
        best(self.at(key))
    }

    /// Whether a route here is only for one type of service.
    pub fn has_tos_route(&self, key: Prefixes) -> bool {
        self.at(key).iter().any(|route| route.tos != 0)
    }

    /// The routes to this destination from any source.
    pub fn all_to(&self, to: IpNet) -> impl Iterator<Item = &HostRoute> {
        let specific = self
            .source_specific
            .range((to, None)..)
            .take_while(move |(key, _)| key.0 == to);
        let all = self
            .at((to, None))
            .iter()
            .chain(specific.flat_map(|(_, routes)| routes));
        all.filter(|route| route.is_eligible())
    }

    pub(super) fn at(&self, key: Prefixes) -> &[HostRoute] {
        let routes = match key {
            (to, None) => self.plain.get(&to),
            _ => self.source_specific.get(&key),
        };
        routes.map_or(&[], Vec::as_slice)
    }

    fn at_mut(&mut self, key: Prefixes) -> &mut Vec<HostRoute> {
        let one = || Vec::with_capacity(1);
        match key {
            (to, None) => self.plain.entry(to).or_insert_with(one),
            _ => self.source_specific.entry(key).or_insert_with(one),
        }
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = Prefixes> {
        let plain = self.plain.keys().map(|to| (to, None));
        plain.chain(self.source_specific.keys().copied())
    }

    /// The best plain route to each prefix.
    pub(super) fn all_best(&self) -> impl Iterator<Item = (IpNet, &HostRoute)> {
        let all = self.plain.iter();
        all.filter_map(|(prefix, routes)| Some((prefix, best(routes)?)))
    }

    /// The best plain route of each prefix that holds `address`, shortest first.
    pub(super) fn covering(&self, address: IpAddr) -> impl Iterator<Item = (IpNet, &HostRoute)> {
        let covering = self.plain.cover(&address.into());
        covering.filter_map(|(prefix, routes)| Some((prefix, best(routes)?)))
    }

    /// The best route of each prefix that lies within `outer`, from each source.
    pub fn within(&self, outer: IpNet) -> impl Iterator<Item = (IpNet, &HostRoute)> {
        let specific = self.source_specific.iter().map(|(key, all)| (key.0, all));
        let specific = specific.filter(move |(to, _)| outer.contains(to));
        let all = self.plain.children(&outer).chain(specific);
        all.filter_map(|(prefix, routes)| Some((prefix, best(routes)?)))
    }

    /// Takes a route from a dump, which lists those of equal rank in the order of their use.
    pub(super) fn append(&mut self, to: IpNet, route: HostRoute) {
        let key = (to, route.from);
        let routes = self.at_mut(key);
        if !routes.contains(&route) {
            let at = routes.partition_point(|other| other.rank() <= route.rank());
            routes.insert(at, route);
            self.index(key);
        }
    }

    pub(super) fn add(&mut self, to: IpNet, route: HostRoute, replace: bool) -> Outcome {
        let rivals = self
            .at((to, route.from))
            .iter()
            .filter(|other| other.rank() == route.rank());
        let old = match rivals.collect::<Vec<_>>()[..] {
            ref rivals if rivals.contains(&&route) => return Outcome::Unchanged,
            [] => None,
            [old] if replace => Some(old.clone()),
            _ => return Outcome::Unclear,
        };
        if let Some(old) = &old {
            self.remove(to, old);
        }
        self.append(to, route);
        Outcome::Changed(old)
    }

    pub(super) fn remove(&mut self, to: IpNet, route: &HostRoute) -> Outcome {
        let key = (to, route.from);
        let (routes, rival) = (self.at(key), |other: &HostRoute| {
            other.rank() == route.rank()
        });
        let Some(at) = routes
            .iter()
            .position(|other| rival(other) && other.kind == route.kind)
        else {
            let unclear = routes.iter().any(rival);
            return if unclear {
                Outcome::Unclear
            } else {
                Outcome::Unchanged
            };
        };
        let old = self.at_mut(key).remove(at);
        if self.at(key).is_empty() {
            match route.from {
                None => self.plain.remove(&to),
                Some(_) => self.source_specific.remove(&key),
            };
        }
        self.index(key);
        Outcome::Changed(Some(old))
    }

    fn index(&mut self, key @ (prefix, _): Prefixes) {
        match self.best(key).is_some_and(HostRoute::has_srv6) {
            true => self.srv6.insert(key),
            false => self.srv6.remove(&key),
        };
        if let (IpNet::V6(sid), None) = key {
            match self.best(key).and_then(HostRoute::endpoint) {
                Some(_) => self.sids.insert(sid),
                None => self.sids.remove(&sid),
            };
        }
        match self.best((prefix, None)).map(|route| &route.kind) {
            Some(&RouteKind::Address(ifindex)) => self.local.insert(prefix, Some(ifindex)),
            Some(RouteKind::Shared) => self.local.insert(prefix, None),
            _ => self.local.remove(&prefix),
        };
    }
}

fn best(routes: &[HostRoute]) -> Option<&HostRoute> {
    routes.iter().find(|route| route.is_eligible())
}
