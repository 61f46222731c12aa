//! Chooses the functions of allocated SIDs.
//!
//! A function stays with its purpose after that has left the configuration. Other routers go on
//! sending to a withdrawn SID for a while, and their packets must not land in another VRF.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;
use std::ops::Bound;
use std::task::Poll;

use rustc_hash::{FxHashMap, FxHashSet};

use super::reservations::Reservations;
use crate::model::collections::Counts;
use crate::model::locator::Locator;
use crate::model::state::{Functions, Purpose};

/// After zebra has refused this many SIDs of a locator, its format has no more to give.
const MAX_REFUSALS: usize = 64;

/// How far the search for a locator's free functions has come, so that none is looked at twice.
struct Search {
    fresh: Box<dyn Iterator<Item = u64> + Send>,
    /// Among those that were given out once.
    given_up: Bound<u64>,
}

#[derive(Default)]
pub struct Allocator {
    functions: Functions,
    /// zebra keeps one set of functions for all the locators of a block.
    holders: BTreeMap<u64, Vec<Purpose>>,
    /// The purposes that are in the configuration.
    active: FxHashSet<Purpose>,
    /// The addresses of SIDs that the configuration spells out.
    explicit: Counts<Ipv6Addr>,
    searches: FxHashMap<String, Search>,
    /// Whether a search that has failed may now succeed.
    has_new_room: bool,
    saved: Functions,
    /// What is on its way to the disk.
    saving: Option<Functions>,
    is_save_due: bool,
    /// Why the last attempt to save failed.
    failure: Option<String>,
}

impl Allocator {
    pub fn new(saved: Functions) -> Self {
        let mut holders = BTreeMap::<_, Vec<_>>::new();
        for (purpose, function) in &saved {
            holders.entry(*function).or_default().push(purpose.clone());
        }
        Self {
            functions: saved.clone(),
            holders,
            saved,
            ..Self::default()
        }
    }

    pub fn set_active(&mut self, purpose: &Purpose, is_active: bool) {
        if is_active {
            self.active.insert(purpose.clone());
        } else if self.active.remove(purpose) {
            // Only the functions that were given out once have gained by that.
            (self.searches.values_mut()).for_each(|search| search.given_up = Bound::Unbounded);
            self.has_new_room = true;
        }
    }

    pub fn add_explicit(&mut self, address: Ipv6Addr) {
        self.explicit.add(address);
    }

    pub fn remove_explicit(&mut self, address: Ipv6Addr) {
        if self.explicit.remove(address) {
            self.search_afresh();
        }
    }

    /// For when a function that was passed over may have become usable.
    pub fn search_afresh(&mut self) {
        self.searches.clear();
        self.has_new_room = true;
    }

    pub fn take_new_room(&mut self) -> bool {
        std::mem::take(&mut self.has_new_room)
    }

    /// The SID for `purpose`: the one that it had, if that can still be used.
    pub fn assign(
        &mut self,
        purpose: &Purpose,
        locator: &Locator,
        reservations: &Reservations,
    ) -> Result<Ipv6Addr, String> {
        let usable = |function: u64| {
            let sid = locator.sid(function)?;
            let is_free = !self.explicit.contains(&sid) && reservations.answer(sid) != Some(false);
            is_free.then_some((function, sid))
        };
        if let Some((_, sid)) = self.functions.get(purpose).copied().and_then(usable) {
            return Ok(sid);
        }

        let refused = reservations.refused_within(locator.prefix);
        let refusals = refused.take(MAX_REFUSALS).count();
        let search = self.searches.entry(locator.name.clone());
        let search = search.or_insert_with(|| Search {
            fresh: Box::new(locator.spare_functions().fuse()),
            given_up: Bound::Unbounded,
        });
        let mut fresh = (search.fresh.by_ref()).filter(|it| !self.holders.contains_key(it));
        let fresh = (refusals < MAX_REFUSALS).then(|| fresh.find_map(usable));
        let holds = |holder: &Purpose| holder.locator == purpose.locator;
        let found = fresh.flatten().or_else(|| {
            let mut taken = self.holders.range((search.given_up, Bound::Unbounded));
            taken.find_map(|(function, holders)| {
                search.given_up = Bound::Excluded(*function);
                let is_in_use = holders
                    .iter()
                    .any(|it| holds(it) && self.active.contains(it));
                usable(*function).filter(|_| !is_in_use)
            })
        });
        let (function, sid) = found.ok_or_else(|| match refusals {
            0 => format!("locator {} has no free function", locator.name),
            _ => format!(
                "zebra refuses the free functions of locator {}",
                locator.name
            ),
        })?;
        self.give(function, purpose);
        Ok(sid)
    }

    fn give(&mut self, function: u64, purpose: &Purpose) {
        let holders = self.holders.entry(function).or_default();
        for former in holders.extract_if(.., |it| it.locator == purpose.locator) {
            self.functions.remove(&former);
        }
        holders.push(purpose.clone());
        if let Some(old) = self.functions.insert(purpose.clone(), function)
            && let Some(holders) = self.holders.get_mut(&old)
        {
            holders.retain(|holder| holder != purpose);
            if holders.is_empty() {
                self.holders.remove(&old);
            }
            // Its own locator cannot use it, or it would have kept it.
            self.searches.retain(|name, _| *name == purpose.locator);
            self.has_new_room = true;
        }
        self.is_save_due = true;
    }

    /// Calls `save` if there is anything new to save. Returns as [`Self::note_saved`] does.
    pub fn save(&mut self, save: impl FnOnce(&Functions) -> Poll<Result<(), String>>) -> bool {
        if self.is_saving() || !std::mem::take(&mut self.is_save_due) {
            return false;
        }
        match save(self.saving.insert(self.functions.clone())) {
            Poll::Ready(outcome) => self.note_saved(outcome),
            Poll::Pending => false,
        }
    }

    /// Returns whether an answer of [`Self::check_saved`] may have changed.
    pub fn note_saved(&mut self, outcome: Result<(), String>) -> bool {
        let failure = outcome.err();
        if let Some(written) = self.saving.take().filter(|_| failure.is_none()) {
            self.saved = written;
        }
        let is_news = failure.is_none() || failure != self.failure;
        self.failure = failure;
        is_news
    }

    pub fn is_saving(&self) -> bool {
        self.saving.is_some()
    }

    /// Has the next [`Self::save`] try again, if the last one failed.
    pub fn retry(&mut self) {
        self.is_save_due |= self.failure.is_some() && !self.is_saving();
    }

    pub fn check_saved(&self, purpose: &Purpose) -> Result<(), String> {
        let function = self.functions.get(purpose);
        // The write that is under way may take the function from the disk.
        let stays = self.saving.iter().all(|next| next.get(purpose) == function);
        match &self.failure {
            _ if self.saved.get(purpose) == function && stays => Ok(()),
            Some(why) => Err(why.clone()),
            None => Err("its function is being written to state-dir".to_owned()),
        }
    }
}
