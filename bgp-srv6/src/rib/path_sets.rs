//! Path sets: the candidates that some prefixes of a VRF share, and the SIDs that they depend on.
//!
//! The decision runs once for a set, however many prefixes have it.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::net::Ipv6Addr;
use std::ops::Bound;

use ipnet::IpNet;
use rustc_hash::{FxHashMap, FxHashSet};

use super::VrfId;
use super::decision::{CandidateRoute, Reachable, keep_best};
use super::pool::{Id, Pool};
use crate::prefix_map::PrefixMap;
use crate::{Event, Path, RouteStatus};

#[derive(PartialEq, Eq, Hash)]
pub(super) struct PathSet {
    pub vrf: VrfId,
    /// In the order of their ids.
    candidates: Vec<Id<CandidateRoute>>,
}

#[derive(Default)]
pub(super) struct Choice {
    /// Empty when no candidate is usable.
    best: Vec<Id<CandidateRoute>>,
    /// The prefixes that have the set now.
    pub members: PrefixMap<()>,
    /// Where the members start that have yet to hear that the set became usable or unusable.
    unvisited: Option<Bound<IpNet>>,
    /// How many prefixes the caller believes to use it, and the paths that the caller was given.
    pub told_users: usize,
    pub told_paths: Vec<Path>,
}

impl Choice {
    pub fn is_usable(&self) -> bool {
        !self.best.is_empty()
    }
}

#[derive(Default)]
struct TrackedSid {
    metric: Option<u32>,
    is_answered: bool,
    sets: FxHashSet<Id<PathSet>>,
    /// How many others depend on it.
    watchers: usize,
}

fn track<'a>(
    sids: &'a mut FxHashMap<Ipv6Addr, TrackedSid>,
    events: &mut VecDeque<Event>,
    sid: Ipv6Addr,
) -> &'a mut TrackedSid {
    sids.entry(sid).or_insert_with(|| {
        events.push_back(Event::Track(sid));
        TrackedSid::default()
    })
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    Live,
    /// Its session has ended, and its routes are on their way out.
    Lost,
}

#[derive(Default)]
pub(super) struct PathSets {
    pub candidates: Pool<CandidateRoute, Standing>,
    pub sets: Pool<PathSet, Choice>,
    sids: FxHashMap<Ipv6Addr, TrackedSid>,
    pub max_paths: usize,
    /// `Track` and `Untrack`.
    pub tracking: VecDeque<Event>,
    /// Sets whose best paths changed. Some may be gone since.
    pub changed_sets: VecDeque<Id<PathSet>>,
    /// Sets with unvisited members. Some may be gone since.
    flipped_sets: VecDeque<Id<PathSet>>,
}

impl PathSets {
    /// Takes a count on the set that is `from` without `remove` and with `add`, unless that is empty.
    pub fn derive(
        &mut self,
        vrf: VrfId,
        from: Option<Id<PathSet>>,
        remove: Option<Id<CandidateRoute>>,
        add: Option<Id<CandidateRoute>>,
    ) -> Option<Id<PathSet>> {
        let old = from.iter().flat_map(|id| &self.sets[*id].key.candidates);
        let kept = old.copied().filter(|id| Some(*id) != remove);
        let mut candidates: Vec<_> = kept.chain(add).collect();
        if candidates.is_empty() {
            return None;
        }
        candidates.sort_by_key(|id| id.number());

        let mut is_new = false;
        let id = self.sets.intern(PathSet { vrf, candidates }, |id, set| {
            is_new = true;
            for &candidate in &set.candidates {
                self.candidates.hold(candidate);
                let sid = self.candidates[candidate].key.path.sid;
                track(&mut self.sids, &mut self.tracking, sid)
                    .sets
                    .insert(id);
            }
            Choice::default()
        });
        if is_new {
            self.sets[id].value.best = self.decide(id);
        }
        Some(id)
    }

    pub fn release(&mut self, id: Id<PathSet>) {
        let Some(set) = self.sets.release(id) else {
            return;
        };
        for &candidate in &set.key.candidates {
            let sid = self.candidates[candidate].key.path.sid;
            self.candidates.release(candidate);
            self.loosen(sid, |tracked| _ = tracked.sets.remove(&id));
        }
    }

    pub fn watch(&mut self, sid: Ipv6Addr) {
        track(&mut self.sids, &mut self.tracking, sid).watchers += 1;
    }

    pub fn unwatch(&mut self, sid: Ipv6Addr) {
        self.loosen(sid, |tracked| tracked.watchers -= 1);
    }

    /// Takes a user from a SID, and stops tracking it if that was the last.
    fn loosen(&mut self, sid: Ipv6Addr, take: impl FnOnce(&mut TrackedSid)) {
        if let Entry::Occupied(mut tracked) = self.sids.entry(sid) {
            take(tracked.get_mut());
            if tracked.get().sets.is_empty() && tracked.get().watchers == 0 {
                tracked.remove();
                self.tracking.push_back(Event::Untrack(sid));
            }
        }
    }

    pub fn set_reachability(&mut self, sid: Ipv6Addr, metric: Option<u32>) {
        let is_news = |it: &&mut TrackedSid| it.metric != metric || !it.is_answered;
        let Some(tracked) = self.sids.get_mut(&sid).filter(is_news) else {
            return;
        };
        let was_awaited = !std::mem::replace(&mut tracked.is_answered, true);
        tracked.metric = metric;
        for id in Vec::from_iter(tracked.sets.iter().copied()) {
            self.reconsider(id);
            if was_awaited && !self.sets[id].value.is_usable() {
                self.visit_members(id);
            }
        }
    }

    pub fn is_awaited(&self, sid: Ipv6Addr) -> bool {
        self.sids.get(&sid).is_some_and(|it| !it.is_answered)
    }

    /// Whether the set has a SID of which the caller has said nothing yet.
    pub fn awaits_answer(&self, id: Id<PathSet>) -> bool {
        let mut candidates = self.sets[id].key.candidates.iter();
        candidates.any(|it| self.is_awaited(self.candidates[*it].key.path.sid))
    }

    /// Takes these candidates out of every choice at once, and for good.
    pub fn lose(&mut self, candidates: impl Iterator<Item = Id<CandidateRoute>>) {
        let mut sids = FxHashSet::default();
        for id in candidates {
            self.candidates.retire(id);
            self.candidates[id].value = Standing::Lost;
            sids.insert(self.candidates[id].key.path.sid);
        }
        let tracked = sids.iter().filter_map(|sid| self.sids.get(sid));
        for id in FxHashSet::from_iter(tracked.flat_map(|it| &it.sets).copied()) {
            self.reconsider(id);
        }
    }

    pub fn set_max_paths(&mut self, max_paths: usize) {
        if std::mem::replace(&mut self.max_paths, max_paths) != max_paths {
            let sets: Vec<_> = self.sets.iter().map(|(id, _)| id).collect();
            sets.into_iter().for_each(|id| self.reconsider(id));
        }
    }

    fn reconsider(&mut self, id: Id<PathSet>) {
        let best = self.decide(id);
        let set = &mut self.sets[id];
        if best == set.value.best {
            return;
        }
        let was_usable = set.value.is_usable();
        set.value.best = best;
        self.changed_sets.push_back(id);
        // Only when the first path comes or the last goes do the prefixes themselves change.
        if was_usable != set.value.is_usable() {
            self.visit_members(id);
        }
    }

    fn visit_members(&mut self, id: Id<PathSet>) {
        let unvisited = &mut self.sets[id].value.unvisited;
        if unvisited.replace(Bound::Unbounded).is_none() {
            self.flipped_sets.push_back(id);
        }
    }

    /// The next prefix whose set has become usable or unusable.
    pub fn next_unvisited(&mut self) -> Option<(VrfId, IpNet)> {
        loop {
            if let Some(set) = self.sets.get_mut(*self.flipped_sets.front()?)
                && let Some(start) = set.value.unvisited.take()
                && let Some((prefix, ())) = { set.value.members.iter_from(start).next() }
            {
                set.value.unvisited = Some(Bound::Excluded(prefix));
                return Some((set.key.vrf, prefix));
            }
            self.flipped_sets.pop_front();
        }
    }

    pub fn metric(&self, candidate: Id<CandidateRoute>) -> Option<u32> {
        let candidate = &self.candidates[candidate];
        (self.metric_to(candidate.key.path.sid)).filter(|_| candidate.value == Standing::Live)
    }

    pub fn metric_to(&self, sid: Ipv6Addr) -> Option<u32> {
        self.sids.get(&sid)?.metric
    }

    fn decide(&self, id: Id<PathSet>) -> Vec<Id<CandidateRoute>> {
        let reachable = self.sets[id].key.candidates.iter().filter_map(|&tag| {
            Some(Reachable {
                tag,
                candidate: &self.candidates[tag].key,
                metric: self.metric(tag)?,
            })
        });
        let mut best = reachable.collect();
        keep_best(&mut best, self.max_paths);
        best.iter().map(|one| one.tag).collect()
    }

    pub fn best_paths(&self, id: Id<PathSet>) -> Vec<Path> {
        let best = self.sets[id].value.best.iter();
        best.map(|id| self.candidates[*id].key.path).collect()
    }

    pub fn status(&self, set: Id<PathSet>, candidate: Id<CandidateRoute>) -> RouteStatus {
        if self.sets[set].value.best.contains(&candidate) {
            RouteStatus::Used
        } else if self.metric(candidate).is_some() {
            RouteStatus::NotBest
        } else {
            RouteStatus::SidUnreachable
        }
    }
}
