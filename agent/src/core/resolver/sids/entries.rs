//! Which SID the back end gets at each prefix, and what it says of them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;

use dataplane_shim::{Change, Edit, Sid};
use ipnet::Ipv6Net;

use super::{LocalSid, SidKey, Sids};

impl Sids {
    /// Gives the back end the SIDs that have changed. Returns the prefixes that it has looked at.
    pub fn hand_over(&mut self, out: &mut Vec<Edit>) -> BTreeSet<Ipv6Net> {
        let (prefixes, keys) = self.take_contenders();
        let mut wanted = self.list_entries(&keys);
        let mut gone = Vec::new();
        for prefix in &prefixes {
            match wanted.remove(prefix) {
                Some(sid) if self.handed_over.get(prefix) == Some(&sid) => {}
                Some(sid) => {
                    out.push(Change::SetSid(*prefix, sid.clone()).into());
                    self.handed_over.insert(*prefix, sid);
                }
                None => gone.extend(self.handed_over.remove(prefix).map(|_| *prefix)),
            }
        }
        for prefix in gone {
            out.push(Change::RemoveSid(prefix).into());
            self.set_rejection(prefix, None);
        }
        keys.iter().for_each(|key| self.follow_rejections(key));
        self.changed.extend(keys);
        prefixes
    }

    /// The SIDs that have `prefix` in their footprint.
    fn contenders_for(&self, prefix: Ipv6Net) -> impl Iterator<Item = &SidKey> {
        let wholes = prefix
            .supernet()
            .into_iter()
            .flat_map(|it| self.keys_at(it));
        let halved = wholes.filter(|key| self.get(key).is_some_and(|sid| sid.is_halved));
        self.keys_at(prefix).iter().chain(halved)
    }

    /// The touched prefixes, the SIDs that want one of them, the other prefixes of those, and so on.
    /// No SID outside them has a say in the outcome.
    fn take_contenders(&mut self) -> (BTreeSet<Ipv6Net>, BTreeSet<SidKey>) {
        let (mut prefixes, mut keys) = (std::mem::take(&mut self.touched), BTreeSet::new());
        let mut unexplored = Vec::from_iter(prefixes.iter().copied());
        while let Some(prefix) = unexplored.pop() {
            for key in self.contenders_for(prefix) {
                if let Some(sid) = self.get(key).filter(|_| keys.insert(key.clone())) {
                    unexplored.extend(sid.footprint().filter(|it| prefixes.insert(*it)));
                }
            }
        }
        (prefixes, keys)
    }

    fn list_entries(&mut self, keys: &BTreeSet<SidKey>) -> BTreeMap<Ipv6Net, Sid> {
        let mut wanted = BTreeMap::new();
        let mut short_forms = BTreeMap::<_, Vec<_>>::new();
        for key in keys {
            let Some(local) = self.all.get_mut(key) else {
                continue;
            };
            (local.entries, local.is_duplicate) = (Vec::new(), false);
            let (None, Ok(behavior)) = (&local.unplaced, &local.sent) else {
                continue;
            };
            let prefixes = local.needed_entries();
            if prefixes.iter().any(|prefix| wanted.contains_key(prefix)) {
                local.is_duplicate = true;
                continue;
            }
            let with = |flavors| Sid {
                behavior: behavior.clone(),
                flavors,
            };
            if let Some((prefix, flavors)) = local.short_form {
                (short_forms.entry(prefix).or_default()).push((key, with(flavors)));
            }
            wanted.extend(prefixes.iter().map(|prefix| (*prefix, with(local.flavors))));
            local.entries = prefixes;
        }
        // A short form that could mean either of two SIDs is given to neither.
        for (prefix, rivals) in short_forms {
            if let ([(key, sid)], false) = (&rivals[..], wanted.contains_key(&prefix))
                && let Some(local) = self.all.get_mut(*key)
            {
                wanted.insert(prefix, sid.clone());
                local.entries.push(prefix);
            }
        }
        wanted
    }

    /// Asks the back end about these prefixes, or with `None` about each that it was given.
    pub fn confirm(
        &mut self,
        only: Option<BTreeSet<Ipv6Net>>,
        problem: impl Fn(&Ipv6Net) -> Option<String>,
    ) {
        let news = |prefix: &Ipv6Net| {
            let problem = problem(prefix);
            (problem.as_ref() != self.rejections.get(prefix)).then_some((*prefix, problem))
        };
        let is_given = |prefix: &&Ipv6Net| self.handed_over.contains_key(prefix);
        let news = match only {
            Some(prefixes) => Vec::from_iter(prefixes.iter().filter(is_given).filter_map(news)),
            None => Vec::from_iter(self.handed_over.keys().filter_map(news)),
        };
        for (prefix, problem) in news {
            self.set_rejection(prefix, problem);
        }
    }

    fn set_rejection(&mut self, prefix: Ipv6Net, problem: Option<String>) {
        if problem.as_ref() == self.rejections.get(&prefix) {
            return;
        }
        match problem {
            Some(why) => self.rejections.insert(prefix, why),
            None => self.rejections.remove(&prefix),
        };
        for key in Vec::from_iter(self.contenders_for(prefix).cloned()) {
            self.follow_rejections(&key);
            let prefixes = self.get(&key).map(LocalSid::prefixes);
            self.moved.extend(prefixes.into_iter().flatten());
        }
    }

    fn follow_rejections(&mut self, key: &SidKey) {
        let Some(sid) = self.all.get_mut(key) else {
            return;
        };
        let rejected = sid.entries.iter().find_map(|it| self.rejections.get(it));
        if rejected != sid.rejected.as_ref() {
            sid.rejected = rejected.cloned();
            self.moved.extend(sid.prefixes());
            self.changed.insert(key.clone());
        }
    }

    /// Why a segment list cannot begin with this SID, whatever its own lists are.
    pub fn obstacle<'a>(&'a self, sid: &'a LocalSid) -> Option<&'a String> {
        // One that has just been placed has no entries yet. Were it taken to be sound, a reload
        // would for a moment make a list valid that begins with a broken SID.
        let earlier = || (sid.needed_entries().iter()).find_map(|it| self.rejections.get(it));
        (sid.unplaced.as_ref().or(sid.rejected.as_ref())).or_else(earlier)
    }

    /// Whether the back end has been given a SID that matches `address`.
    pub fn has_entry_for(&self, address: Ipv6Addr) -> bool {
        let mut covering = (self.by_prefix.cover(&address.into())).flat_map(|(_, keys)| keys);
        covering.any(|key| {
            let mut entries = self.get(key).into_iter().flat_map(|sid| &sid.entries);
            entries.any(|prefix| prefix.contains(&address))
        })
    }
}
