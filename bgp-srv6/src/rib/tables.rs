//! Each VRF's table from prefix to path set, and the events that keep the caller in step with it.

use std::collections::{BTreeMap, HashMap, VecDeque, hash_map};
use std::hash::Hash;
use std::sync::Arc;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use slab::Slab;

use super::VrfId;
use super::decision::CandidateRoute;
use super::path_sets::{PathSet, PathSets};
use super::pool::Id;
use crate::{Event, PathSetId, RouteStatus};

/// Each of the two holds a count on its set.
#[derive(Clone, Copy, Default)]
struct Entry {
    current: Option<Id<PathSet>>,
    /// What the last event for the prefix said.
    told: Option<Id<PathSet>>,
    is_queued: bool,
}

#[derive(Default)]
pub(super) struct Table {
    pub name: Arc<str>,
    /// Every PE's prefixes meet here in no order, so a tree would miss the cache at each level.
    /// Peers choose them, so the hash has a secret key.
    ipv4: HashMap<Ipv4Net, Entry>,
    ipv6: HashMap<Ipv6Net, Entry>,
    /// The entries with a current set, and those with a told one.
    pub imported: usize,
    pub usable: usize,
}

impl Table {
    fn get(&self, prefix: IpNet) -> Option<&Entry> {
        match prefix {
            IpNet::V4(prefix) => self.ipv4.get(&prefix),
            IpNet::V6(prefix) => self.ipv6.get(&prefix),
        }
    }

    fn update(&mut self, prefix: IpNet, change: impl FnOnce(&mut Entry)) {
        let (old, new) = match prefix {
            IpNet::V4(prefix) => update(&mut self.ipv4, prefix, change),
            IpNet::V6(prefix) => update(&mut self.ipv6, prefix, change),
        };
        self.imported += usize::from(new.current.is_some());
        self.imported -= usize::from(old.current.is_some());
        self.usable += usize::from(new.told.is_some());
        self.usable -= usize::from(old.told.is_some());
    }
}

/// Returns the entry as it was and as it is. One that says nothing is not stored.
fn update<K: Hash + Eq>(
    entries: &mut HashMap<K, Entry>,
    key: K,
    change: impl FnOnce(&mut Entry),
) -> (Entry, Entry) {
    let mut slot = match entries.entry(key) {
        hash_map::Entry::Occupied(slot) => slot,
        vacant => vacant.insert_entry(Entry::default()),
    };
    let old = *slot.get();
    change(slot.get_mut());
    let new = *slot.get();
    if new.current.or(new.told).is_none() && !new.is_queued {
        slot.remove();
        if entries.len() < entries.capacity() / 16 {
            entries.shrink_to(entries.len() * 2);
        }
    }
    (old, new)
}

/// What the caller is to be told of a prefix. One that moves to a SID of which nothing is known yet
/// stays where it is meanwhile.
fn to_tell(paths: &PathSets, entry: &Entry) -> Option<Id<PathSet>> {
    match entry.current? {
        set if paths.sets[set].value.is_usable() => Some(set),
        set => entry.told.filter(|_| paths.awaits_answer(set)),
    }
}

#[derive(Default)]
pub(super) struct Tables {
    pub paths: PathSets,
    tables: Slab<Table>,
    ids: BTreeMap<Arc<str>, VrfId>,
    /// Removed VRFs, whose tables stay until the caller has heard of their last route.
    retired: Vec<VrfId>,
    /// Prefixes whose set changed, each once.
    changed: VecDeque<(VrfId, IpNet)>,
    ready: VecDeque<Event>,
}

impl Tables {
    pub fn id(&self, name: &str) -> Option<VrfId> {
        self.ids.get(name).copied()
    }

    pub fn table(&self, vrf: VrfId) -> &Table {
        &self.tables[vrf.0 as usize]
    }

    pub fn open(&mut self, name: &str) -> VrfId {
        if let Some(vrf) = self.id(name) {
            self.retired.retain(|retired| *retired != vrf);
            return vrf;
        }
        let name = Arc::<str>::from(name);
        let vrf = VrfId(self.tables.insert(Table {
            name: name.clone(),
            ..Table::default()
        }) as u32);
        self.ids.insert(name, vrf);
        vrf
    }

    /// Follows `open`, once the VRF imports nothing.
    pub fn retire(&mut self, vrf: VrfId) {
        self.retired.push(vrf);
    }

    /// Takes one candidate from a prefix and gives it another.
    pub fn replace(
        &mut self,
        vrf: VrfId,
        prefix: IpNet,
        old: Option<Id<CandidateRoute>>,
        new: Option<Id<CandidateRoute>>,
    ) {
        if old == new {
            return;
        }
        let paths = &mut self.paths;
        self.tables[vrf.0 as usize].update(prefix, |entry| {
            // The new set comes first, so that a SID of both stays tracked.
            let from = entry.current;
            entry.current = paths.derive(vrf, from, old, new);
            if let Some(set) = entry.current {
                paths.sets[set].value.members.set(prefix, Some(()));
            }
            if let Some(set) = from {
                paths.sets[set].value.members.set(prefix, None);
                paths.release(set);
            }
            if !entry.is_queued && to_tell(paths, entry) != entry.told {
                entry.is_queued = true;
                self.changed.push_back((vrf, prefix));
            }
        });
    }

    pub fn status(&self, vrf: VrfId, prefix: IpNet, candidate: Id<CandidateRoute>) -> RouteStatus {
        match self.table(vrf).get(prefix).and_then(|entry| entry.current) {
            Some(set) => self.paths.status(set, candidate),
            None => RouteStatus::NotImported,
        }
    }

    pub fn poll(&mut self) -> Option<Event> {
        loop {
            if let Some(event) = self.poll_paths() {
                return Some(event);
            }
            if let Some((vrf, prefix)) = self.paths.next_unvisited() {
                self.tell_route(vrf, prefix, false);
            } else if let Some((vrf, prefix)) = self.changed.pop_front() {
                self.tell_route(vrf, prefix, true);
            } else {
                self.changed.shrink_to(1024);
                for vrf in self.retired.drain(..) {
                    self.ids.remove(&self.tables.remove(vrf.0 as usize).name);
                }
                return None;
            }
        }
    }

    /// An event that takes no look at a prefix.
    pub fn poll_paths(&mut self) -> Option<Event> {
        loop {
            if let Some(event) = self.poll_queued() {
                return Some(event);
            }
            let id = self.paths.changed_sets.pop_front()?;
            let set = self.paths.sets.get_mut(id);
            if set.is_some_and(|set| set.value.told_users > 0 && set.value.is_usable()) {
                self.tell_paths(id);
            }
        }
    }

    /// An event that is already worked out.
    pub fn poll_queued(&mut self) -> Option<Event> {
        let ready = self.ready.pop_front();
        ready.or_else(|| self.paths.tracking.pop_front())
    }

    fn tell_paths(&mut self, id: Id<PathSet>) {
        let paths = self.paths.best_paths(id);
        let set = &mut self.paths.sets[id];
        if paths != set.value.told_paths {
            set.value.told_paths.clone_from(&paths);
            self.ready.push_back(Event::PathSet {
                id: PathSetId(id.number()),
                vrf: self.tables[set.key.vrf.0 as usize].name.clone(),
                paths,
            });
        }
    }

    fn tell_route(&mut self, vrf: VrfId, prefix: IpNet, leaves_queue: bool) {
        let (mut old, mut told) = (None, None);
        self.tables[vrf.0 as usize].update(prefix, |entry| {
            (old, told) = (entry.told, to_tell(&self.paths, entry));
            entry.told = told;
            entry.is_queued &= !leaves_queue;
        });
        if told == old {
            return;
        }
        if let Some(id) = told {
            self.paths.sets.hold(id);
            self.paths.sets[id].value.told_users += 1;
            if self.paths.sets[id].value.told_users == 1 {
                self.tell_paths(id);
            }
        }
        self.ready.push_back(Event::Route {
            vrf: self.table(vrf).name.clone(),
            prefix,
            path_set: told.map(|id| PathSetId(id.number())),
        });
        if let Some(id) = old {
            let choice = &mut self.paths.sets[id].value;
            choice.told_users -= 1;
            if choice.told_users == 0 {
                choice.told_paths.clear();
                self.ready
                    .push_back(Event::PathSetRemoved(PathSetId(id.number())));
            }
            self.paths.release(id);
        }
    }
}
