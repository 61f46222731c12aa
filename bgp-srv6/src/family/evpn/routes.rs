//! The Ethernet A-D routes that neighbours have sent.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use super::communities::{Layer2, is_all_active};
use super::nlri::{AutoDiscovery, Esi};
use crate::rib::{Advertisement, CandidateRoute};
use crate::{ConnectionId, RouteDistinguisher, RouteStatus, RouteTarget};

/// A route's name, and its neighbour.
pub(super) type Key = (AutoDiscovery, IpAddr);

pub(super) struct EthernetRoute {
    pub shared: Arc<Advertisement>,
    pub candidate: Result<CandidateRoute, RouteStatus>,
    /// Higher for a route that came, or changed, later.
    pub serial: u64,
}

impl EthernetRoute {
    pub fn layer2(&self) -> Layer2 {
        Layer2::among(&self.shared.attributes.extended_communities)
    }

    pub fn has_target(&self, wanted: &[RouteTarget]) -> bool {
        let mut targets = self.shared.attributes.route_targets();
        targets.any(|target| wanted.contains(&target))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Redundancy {
    SingleHomed,
    SingleActive,
    AllActive,
}

#[derive(Default)]
pub(super) struct EthernetRoutes {
    routes: BTreeMap<Key, EthernetRoute>,
    counts: BTreeMap<IpAddr, usize>,
}

impl EthernetRoutes {
    pub fn get(&self, key: &Key) -> Option<&EthernetRoute> {
        self.routes.get(key)
    }

    /// Inserts the route, or removes the key if it is `None`. Returns the old route.
    pub fn set(&mut self, key: Key, route: Option<EthernetRoute>) -> Option<EthernetRoute> {
        let count = self.count(key.1) + usize::from(route.is_some());
        let old = match route {
            Some(route) => self.routes.insert(key, route),
            None => self.routes.remove(&key),
        };
        match count - usize::from(old.is_some()) {
            0 => self.counts.remove(&key.1),
            count => self.counts.insert(key.1, count),
        };
        old
    }

    pub fn count(&self, neighbor: IpAddr) -> usize {
        self.counts.get(&neighbor).copied().unwrap_or(0)
    }

    /// The neighbour's routes from those of its sessions that `is_wanted` accepts.
    pub fn keys_of(&self, neighbor: IpAddr, is_wanted: impl Fn(ConnectionId) -> bool) -> Vec<Key> {
        let theirs = self.routes.iter().filter(|(key, _)| key.1 == neighbor);
        let theirs = theirs.take(self.count(neighbor));
        let wanted = theirs.filter(|(_, route)| is_wanted(route.shared.source.session));
        wanted.map(|(key, _)| *key).collect()
    }

    fn starting_at(&self, tag: u32, esi: Esi) -> impl Iterator<Item = (&Key, &EthernetRoute)> {
        let rd = RouteDistinguisher(0);
        let first = (AutoDiscovery { tag, esi, rd }, Ipv4Addr::UNSPECIFIED.into());
        let rest = self.routes.range(first..);
        rest.take_while(move |(key, _)| key.0.tag == tag)
    }

    pub fn with_tag(&self, tag: u32) -> impl Iterator<Item = (&Key, &EthernetRoute)> {
        self.starting_at(tag, Esi::SINGLE_HOMED)
    }

    /// How a PE shares a segment, or `None` while it has no per-segment route with one of these
    /// targets: withdrawing that takes down all of its lines at once (RFC 8214, 6.2).
    pub fn redundancy(&self, esi: Esi, pe: IpAddr, import: &[RouteTarget]) -> Option<Redundancy> {
        if esi == Esi::SINGLE_HOMED {
            return Some(Redundancy::SingleHomed);
        }
        let segment = || {
            let routes = self.starting_at(AutoDiscovery::PER_SEGMENT, esi);
            let routes = routes.take_while(move |(key, _)| key.0.esi == esi);
            routes
                .map(|(_, route)| route)
                .filter(|route| route.has_target(import))
        };
        segment().find(|route| route.shared.next_hop == pe)?;
        // One PE that says single-active decides for all (RFC 7432, 14.1.1).
        let shares =
            |route: &EthernetRoute| is_all_active(&route.shared.attributes.extended_communities);
        Some(match segment().all(shares) {
            true => Redundancy::AllActive,
            false => Redundancy::SingleActive,
        })
    }

    #[cfg(test)]
    pub fn len(&self) -> usize {
        self.routes.len() + self.counts.len()
    }
}
