//! What the main thread has yet to be told about a namespace, and in which order.
//!
//! It holds keys, and their values are read when they are sent, so something that keeps changing
//! takes no more room. Routes wait in lanes that take turns: the one route that an IGP has moved
//! does not queue behind a full table from BGP, or behind another VRF's.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Unbounded};

use ipnet::IpNet;

use super::model::Model;
use super::rib::{ClassId, Key};
use crate::host::{HostRoute, NeighborId, Update};

/// The most updates of each kind that are sent together.
pub(super) const SLICE: usize = 128;
/// How many a lane sends in its turn.
const TURN: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Change {
    Link(u32),
    Neighbor(NeighborId),
    Route(Lane, Key),
    /// The routes of each prefix in the class.
    Class(ClassId),
    /// srv6d's own routes, in one table or in any.
    Disturbed(Option<u32>),
    /// The kernel may be about to remove srv6d's routes on a link of this table.
    Shaken {
        ifindex: u32,
        table: u32,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Lane {
    table: u32,
    is_ipv6: bool,
    protocol: Option<u8>,
    is_removal: bool,
}

impl Lane {
    pub fn of((table, (to, _)): Key, old: &[HostRoute], new: &[HostRoute]) -> Self {
        Self {
            table,
            is_ipv6: to.addr().is_ipv6(),
            protocol: new.first().or(old.first()).map(|it| it.protocol),
            is_removal: new.is_empty(),
        }
    }
}

/// Entries that take turns.
#[derive(Debug)]
struct RoundRobin<K, V> {
    entries: BTreeMap<K, V>,
    last: Option<K>,
}

impl<K, V> Default for RoundRobin<K, V> {
    fn default() -> Self {
        let (entries, last) = (BTreeMap::new(), None);
        Self { entries, last }
    }
}

impl<K: Ord + Copy, V: Default> RoundRobin<K, V> {
    fn entry(&mut self, key: K) -> &mut V {
        self.entries.entry(key).or_default()
    }

    /// Removes the entry whose turn it is.
    fn next(&mut self) -> Option<(K, V)> {
        let later = self
            .entries
            .range((self.last.map_or(Unbounded, Excluded), Unbounded));
        self.last = later.chain(&self.entries).next().map(|it| *it.0);
        self.entries.remove_entry(&self.last?)
    }

    fn take(&mut self, count: usize) -> impl Iterator<Item = K> {
        std::iter::from_fn(|| self.next().map(|it| it.0)).take(count)
    }

    fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }
}

#[derive(Debug, Default)]
pub(super) struct Backlog {
    links: RoundRobin<u32, ()>,
    neighbors: RoundRobin<NeighborId, ()>,
    lanes: RoundRobin<Lane, RoundRobin<Key, ()>>,
    /// With the last destination that was sent.
    classes: RoundRobin<ClassId, Option<IpNet>>,
    disturbed: BTreeSet<Option<u32>>,
    /// The links and tables of [`Change::Shaken`], which wait for the kernel to finish.
    pub shaken: BTreeSet<(u32, u32)>,
}

impl Backlog {
    pub fn note(&mut self, change: Change) {
        match change {
            Change::Link(ifindex) => _ = self.links.entry(ifindex),
            Change::Neighbor(key) => _ = self.neighbors.entry(key),
            Change::Route(lane, key) => _ = self.lanes.entry(lane).entry(key),
            Change::Class(id) => *self.classes.entry(id) = None,
            Change::Disturbed(table) => _ = self.disturbed.insert(table),
            Change::Shaken { ifindex, table } => _ = self.shaken.insert((ifindex, table)),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.links.is_empty()
            && self.neighbors.is_empty()
            && self.lanes.is_empty()
            && self.classes.is_empty()
            && self.disturbed.is_empty()
    }

    /// Links come first, since routes and neighbours name them.
    pub fn take_slice(&mut self, model: &mut Model) -> Vec<Update> {
        let links = self.links.take(SLICE);
        let mut slice =
            Vec::from_iter(links.map(|it| Update::Link(it, model.links.get(&it).cloned())));
        let neighbors = self.neighbors.take(SLICE);
        slice.extend(neighbors.map(|it| Update::Neighbor(it, model.neighbors.get(&it).copied())));
        let mut keys = Vec::new();
        while keys.len() < SLICE && !(self.lanes.is_empty() && self.classes.is_empty()) {
            if let Some((lane, mut waiting)) = self.lanes.next() {
                keys.extend(waiting.take(TURN));
                if !waiting.is_empty() {
                    *self.lanes.entry(lane) = waiting;
                }
            }
            if let Some((id, after)) = self.classes.next() {
                let before = keys.len();
                keys.extend(model.rib.members(id, after).take(TURN));
                if keys.len() == before + TURN {
                    *self.classes.entry(id) = keys.last().map(|key| key.1.0);
                }
            }
        }
        let routes = keys.into_iter().map(|key| (key, model.rib.settle(key)));
        slice.extend(routes.map(|((table, key), routes)| Update::Routes(table, key, routes)));
        slice.extend(
            std::mem::take(&mut self.disturbed)
                .into_iter()
                .map(Update::Disturbed),
        );
        slice
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::super::inference::{Event, LinkEvent};
    use super::*;
    use crate::host::Routes;

    fn key(table: u32, number: u32) -> Key {
        let address = std::net::IpAddr::from(Ipv4Addr::from_bits(number));
        (table, (address.into(), None))
    }

    fn via(link: u32, metric: u32) -> HostRoute {
        HostRoute::via([10, 0, 0, 2].into(), link).with_metric(metric)
    }

    fn routes_in(slice: Vec<Update>) -> impl Iterator<Item = (Key, Routes)> {
        slice.into_iter().filter_map(|update| match update {
            Update::Routes(table, key, routes) => Some(((table, key), routes)),
            _ => None,
        })
    }

    #[test]
    fn a_backup_route_is_told_of_before_the_many_that_went_with_the_link() {
        let (mut model, mut backlog, mut changes) = (Model::default(), Backlog::default(), vec![]);
        (0..5000).for_each(|number| model.rib.store(key(254, number), [via(2, 1)].into()));
        model
            .rib
            .store(key(254, 9000), [via(2, 1), via(3, 2)].into());
        model
            .rib
            .infer(Event::Link(2, LinkEvent::Down), &mut changes)
            .unwrap();
        changes.into_iter().for_each(|it| backlog.note(it));

        let mut told = BTreeMap::from_iter(routes_in(backlog.take_slice(&mut model)));
        assert_eq!(told.remove(&key(254, 9000)), Some([via(3, 2)].into()));
        while !backlog.is_empty() {
            let slice = backlog.take_slice(&mut model);
            assert!(slice.len() < 2 * SLICE);
            told.extend(routes_in(slice));
        }
        assert_eq!(told.len(), 5000);
        assert!(told.values().all(|routes| routes.is_empty()));
        assert_eq!(model.rib.after(None).count(), 1);
    }

    #[test]
    fn a_flood_in_one_table_holds_no_other_table_back() {
        let (mut model, mut backlog, mut changes) = (Model::default(), Backlog::default(), vec![]);
        for key in (0..5000).map(|number| key(7, number)).chain([key(254, 1)]) {
            model.rib.set(key, [via(2, 1)].into(), &mut changes);
        }
        changes.into_iter().for_each(|it| backlog.note(it));
        assert!(routes_in(backlog.take_slice(&mut model)).any(|it| it.0 == key(254, 1)));
    }

    #[test]
    fn a_route_that_returns_while_its_class_is_being_told_of_stays() {
        let (mut model, mut backlog, mut changes) = (Model::default(), Backlog::default(), vec![]);
        (0..1000).for_each(|number| model.rib.store(key(254, number), [via(2, 1)].into()));
        model
            .rib
            .infer(Event::Link(2, LinkEvent::Down), &mut changes)
            .unwrap();
        changes.drain(..).for_each(|it| backlog.note(it));
        let mut told = BTreeMap::from_iter(routes_in(backlog.take_slice(&mut model)));
        for number in [0, 999] {
            model
                .rib
                .set(key(254, number), [via(2, 1)].into(), &mut changes);
        }
        changes.into_iter().for_each(|it| backlog.note(it));
        while !backlog.is_empty() {
            told.extend(routes_in(backlog.take_slice(&mut model)));
        }
        assert_eq!(told.len(), 1000);
        told.retain(|_, routes| !routes.is_empty());
        assert_eq!(
            Vec::from_iter(told.into_keys()),
            [key(254, 0), key(254, 999)]
        );
    }
}
