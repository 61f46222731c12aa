//! One kernel routing table.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::{IpNet, Ipv6Net};
use prefix_trie::joint::JointPrefixMap;

use super::{HostRoute, RouteKind, Routes};

/// A destination, and for a source-specific route the source.
pub(crate) type Prefixes = (IpNet, Option<Ipv6Net>);

/// For the main table, this includes the local one.
#[derive(Clone, Debug, Default)]
pub(crate) struct Table {
    /// Each prefix's plain routes, by rank.
    plain: JointPrefixMap<IpNet, Routes>,
    source_specific: BTreeMap<Prefixes, Routes>,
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
            .chain(specific.flat_map(|(_, routes)| routes.iter()));
        all.filter(|route| route.is_eligible())
    }

    pub(super) fn at(&self, key: Prefixes) -> &[HostRoute] {
        let routes = match key {
            (to, None) => self.plain.get(&to),
            _ => self.source_specific.get(&key),
        };
        routes.map_or(&[], |it| it)
    }

    /// The number of prefixes.
    pub(super) fn len(&self) -> usize {
        self.plain.len() + self.source_specific.len()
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

    /// Returns what they were.
    pub(super) fn set(&mut self, key: Prefixes, routes: Routes) -> Routes {
        let old = match (key, routes.is_empty()) {
            ((to, None), false) => self.plain.insert(to, routes),
            ((to, None), true) => self.plain.remove(&to),
            (_, false) => self.source_specific.insert(key, routes),
            (_, true) => self.source_specific.remove(&key),
        };
        self.index(key);
        old.unwrap_or_default()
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
