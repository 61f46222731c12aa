//! The RIB that all families share: the prefixes that each neighbour sent, what each VRF makes of
//! them, and which SIDs are reachable.
//!
//! A prefix costs a four-byte id in its neighbour's table, two in each importing VRF's, and a key
//! in its path set. Everything else is interned:
//!
//! ```text
//! neighbour, RD, prefix -> Route -> Advertisement (attributes)
//!                            '----> CandidateRoute <- PathSet <- VRF, prefix
//! ```
//!
//! Routes that no VRF imports are kept too, so a change of route targets needs no route refresh.

mod adj_rib_in;
mod decision;
mod importers;
mod path_sets;
mod pool;
mod query;
mod reachability;
mod tables;

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use ipnet::IpNet;
use rustc_hash::FxHashMap;

use adj_rib_in::AdjRibIn;
pub(crate) use decision::{CandidateRoute, DEFAULT_LOCAL_PREF, Reachable, keep_best};
use importers::{Importers, Selector};
use path_sets::Standing;
use pool::{Id, Pool};
use tables::Tables;

use crate::codec::{Attributes, ServiceTlv};
use crate::prefix_map::PrefixMap;
use crate::sid::Label;
use crate::vpn::VrfPrefix;
use crate::{Config, ConnectionId, Event, Family, RouteDistinguisher, RouteStatus, VrfConfig};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct VrfId(u32);

/// The session on which a route came.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Source {
    pub address: IpAddr,
    /// A route of an earlier session than the present one is stale.
    pub session: ConnectionId,
    pub router_id: Ipv4Addr,
    /// Our end of the session.
    pub local_address: IpAddr,
    pub external: bool,
}

/// What the routes of one UPDATE share.
#[derive(PartialEq, Eq, Hash)]
pub(crate) struct Advertisement {
    pub source: Source,
    pub family: Family,
    pub next_hop: IpAddr,
    pub attributes: Attributes,
}

/// Names an [`Advertisement`] within [`Rib::with_advertisement`].
#[derive(Clone, Copy)]
pub(crate) struct AdvertisementId(Id<Advertisement>);

/// All of a route but its prefix.
#[derive(PartialEq, Eq, Hash)]
struct Route {
    advertisement: Id<Advertisement>,
    rd: Option<RouteDistinguisher>,
    label: Option<Label>,
}

/// What becomes of a [`Route`].
struct Import {
    candidate: Result<Id<CandidateRoute>, RouteStatus>,
    /// Sorted.
    vrfs: Vec<VrfId>,
}

#[derive(Default)]
pub(crate) struct Rib {
    received: BTreeMap<IpAddr, AdjRibIn>,
    /// What is left of ended sessions' routes. They count in no choice, and are taken out of the
    /// VRFs when nothing else is to be done.
    lost: Vec<PrefixMap<Id<Route>>>,
    advertisements: Pool<Advertisement>,
    routes: Pool<Route, Import>,
    importers: Importers,
    tables: Tables,
}

impl Rib {
    /// Keeps one copy of what an UPDATE's routes share, for `import` to import them with.
    pub fn with_advertisement(
        &mut self,
        advertisement: Advertisement,
        import: impl FnOnce(&mut Self, AdvertisementId),
    ) {
        let id = self.advertisements.intern(advertisement, |_, _| ());
        import(self, AdvertisementId(id));
        self.advertisements.release(id);
    }

    pub fn advertisement(&self, id: AdvertisementId) -> &Arc<Advertisement> {
        &self.advertisements[id.0].key
    }

    /// Takes a route to a prefix, in place of the neighbour's earlier one of that family.
    pub fn insert(
        &mut self,
        local: &Config,
        AdvertisementId(advertisement): AdvertisementId,
        key: VrfPrefix,
        label: Option<Label>,
    ) {
        let rd = key.rd;
        let route = Route {
            advertisement,
            rd,
            label,
        };
        let new = self.routes.intern(route, |_, _| {
            self.advertisements.hold(advertisement);
            let shared = &self.advertisements[advertisement].key;
            let candidates = &mut self.tables.paths.candidates;
            Import {
                candidate: shared
                    .candidate(ServiceTlv::L3, rd, label, local)
                    .map(|c| candidates.intern(c, |_, _| Standing::Live)),
                vrfs: self.importers.of(shared, rd),
            }
        });
        let shared = &self.advertisements[advertisement].key;
        let received = self.received.entry(shared.source.address).or_default();
        let old = received.set(shared.family, key, Some(new));
        self.replace(key.prefix, old, Some(new));
        // So a session that flaps cannot pile its routes up, however late events are pulled.
        self.forget_one();
    }

    pub fn remove(&mut self, neighbor: IpAddr, family: Family, key: VrfPrefix) {
        if let Some(received) = self.received.get_mut(&neighbor) {
            let old = received.set(family, key, None);
            self.replace(key.prefix, old, None);
        }
    }

    /// Withdraws the neighbour's routes, but for those whose family and session `keep` accepts.
    pub fn retain(&mut self, neighbor: IpAddr, keep: impl Fn(Family, ConnectionId) -> bool) {
        let (mut doomed, mut keeps_any) = (Vec::new(), false);
        for (_, route) in self.routes.iter() {
            let shared = &self.advertisements[route.key.advertisement].key;
            match shared.source.address == neighbor {
                true if keep(shared.family, shared.source.session) => keeps_any = true,
                true => doomed.push(route.value.candidate),
                false => {}
            }
        }
        if doomed.is_empty() {
            return;
        }
        let received = self.received.remove(&neighbor).unwrap_or_default();
        if !keeps_any {
            self.tables.paths.lose(doomed.into_iter().flatten());
            return self.lost.extend(received.tables.into_values());
        }
        let mut kept = AdjRibIn::default();
        for (prefix, id) in received.iter() {
            let route = &self.routes[id].key;
            let shared = &self.advertisements[route.advertisement].key;
            if keep(shared.family, shared.source.session) {
                let rd = route.rd;
                kept.set(shared.family, VrfPrefix { rd, prefix }, Some(id));
            } else {
                self.replace(prefix, Some(id), None);
            }
        }
        if !kept.tables.is_empty() {
            self.received.insert(neighbor, kept);
        }
    }

    /// Takes one lost route out of the VRFs. Returns whether there was one.
    pub fn forget_one(&mut self) -> bool {
        while let Some(table) = self.lost.last_mut() {
            if let Some((prefix, route)) = table.pop_first() {
                self.replace(prefix, Some(route), None);
                return true;
            }
            self.lost.pop();
        }
        false
    }

    /// Carries a change of one route into the VRFs, and releases the old route.
    fn replace(&mut self, prefix: IpNet, old: Option<Id<Route>>, new: Option<Id<Route>>) {
        let import = |route: Option<Id<Route>>| match route.map(|id| &self.routes[id].value) {
            Some(import) => (import.candidate.ok(), &import.vrfs[..]),
            None => (None, &[][..]),
        };
        let ((before, old_vrfs), (after, new_vrfs)) = (import(old), import(new));
        for vrf in new_vrfs {
            let before = before.filter(|_| old_vrfs.binary_search(vrf).is_ok());
            self.tables.replace(*vrf, prefix, before, after);
        }
        for vrf in old_vrfs
            .iter()
            .filter(|vrf| new_vrfs.binary_search(vrf).is_err())
        {
            self.tables.replace(*vrf, prefix, before, None);
        }
        if let Some(route) = old.and_then(|old| self.routes.release(old)) {
            self.advertisements.release(route.key.advertisement);
            if let Ok(candidate) = route.value.candidate {
                self.tables.paths.candidates.release(candidate);
            }
        }
    }

    pub fn set_vrf(&mut self, name: &str, config: &VrfConfig) {
        let vrf = self.tables.open(name);
        let selectors = match config.rd {
            Some(_) => config
                .import
                .iter()
                .copied()
                .map(Selector::Target)
                .collect(),
            None => vec![Selector::Global],
        };
        self.select(vrf, selectors);
    }

    pub fn remove_vrf(&mut self, name: &str) {
        let vrf = self.tables.open(name);
        self.select(vrf, Vec::new());
        self.tables.retire(vrf);
    }

    fn select(&mut self, vrf: VrfId, selectors: Vec<Selector>) {
        if !self.importers.set(vrf, selectors) {
            return;
        }
        while self.forget_one() {}
        let (mut joining, mut leaving) = (FxHashMap::default(), FxHashMap::default());
        for (id, route) in self.routes.iter_mut() {
            let vrfs = self.importers.of(
                &self.advertisements[route.key.advertisement].key,
                route.key.rd,
            );
            match (
                route.value.candidate,
                route.value.vrfs.contains(&vrf),
                vrfs.contains(&vrf),
            ) {
                (Ok(candidate), false, true) => _ = joining.insert(id, candidate),
                (Ok(candidate), true, false) => _ = leaving.insert(id, candidate),
                _ => {}
            }
            route.value.vrfs = vrfs;
        }
        if joining.is_empty() && leaving.is_empty() {
            return;
        }
        for (prefix, route) in self.received.values().flat_map(AdjRibIn::iter) {
            let (old, new) = (leaving.get(&route), joining.get(&route));
            self.tables.replace(vrf, prefix, old.copied(), new.copied());
        }
    }

    pub fn max_paths(&self) -> usize {
        self.tables.paths.max_paths
    }

    pub fn set_max_paths(&mut self, max_paths: usize) {
        self.tables.paths.set_max_paths(max_paths);
    }

    /// An event that is already worked out.
    pub fn poll_queued(&mut self) -> Option<Event> {
        self.tables.poll_queued()
    }

    /// An event that takes no look at a prefix.
    pub fn poll_path_sets(&mut self) -> Option<Event> {
        self.tables.poll_paths()
    }

    pub fn poll_prefixes(&mut self) -> Option<Event> {
        self.tables.poll()
    }
}
