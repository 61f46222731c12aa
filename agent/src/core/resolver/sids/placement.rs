//! Gives SIDs their addresses, and withholds those that zebra or the disk does not have yet.

use std::net::Ipv6Addr;
use std::task::Poll;

use super::reservations::Reservations;
use super::{LocalSid, SidKey, Sids};
use crate::core::resolver::locators::Locators;
use crate::model::state::Functions;

/// What addresses are made from, besides the SIDs themselves.
pub struct Conditions<'a> {
    pub locators: &'a Locators,
    /// Whether zebra has a route to each locator.
    pub is_announced: bool,
    /// Why no SID may be placed yet.
    pub hold: Option<&'a str>,
}

impl Sids {
    /// For when the [`Conditions`] has changed.
    pub fn misplace_all(&mut self) {
        self.allocator.search_afresh();
        self.misplaced.extend(self.all.keys().cloned());
    }

    pub(super) fn misplace_at(&mut self, address: Ipv6Addr) {
        let covering = self.by_prefix.cover(&address.into());
        let here = covering.filter(|(prefix, _)| prefix.addr() == address);
        (self.misplaced).extend(here.flat_map(|(_, keys)| keys).cloned());
    }

    pub fn set_reservation(&mut self, address: Ipv6Addr, is_granted: bool) {
        let old = self.reservations.answer(address);
        if old == Some(is_granted) {
            return;
        }
        self.reservations.set_answer(address, is_granted);
        self.misplace_at(address);
        if old == Some(false) {
            self.allocator.search_afresh();
        }
    }

    /// Lets the allocator try again what zebra once refused.
    pub fn forget_old_refusals(&mut self) {
        if self.reservations.forget_old_refusals() {
            self.allocator.search_afresh();
        }
    }

    pub fn retry_saving(&mut self) {
        self.allocator.retry();
    }

    pub fn is_saving(&self) -> bool {
        self.allocator.is_saving()
    }

    pub fn note_saved(&mut self, outcome: Result<(), String>) {
        if self.allocator.note_saved(outcome) {
            self.misplaced.append(&mut self.unsaved);
        }
    }

    /// Gives each SID its address, and saves the new ones. One that is not saved is withheld.
    pub fn place(
        &mut self,
        conditions: &Conditions,
        save: impl FnOnce(&Functions) -> Poll<Result<(), String>>,
    ) {
        self.place_misplaced(conditions);
        if self.allocator.save(save) {
            self.misplaced.append(&mut self.unsaved);
            self.place_misplaced(conditions);
        }
    }

    fn place_misplaced(&mut self, conditions: &Conditions) {
        loop {
            if self.allocator.take_new_room() {
                self.misplaced.extend(std::mem::take(&mut self.starved));
            }
            let Some(key) = self.misplaced.pop_first() else {
                return;
            };
            self.unplace(&key);
            self.place_one(key, conditions);
        }
    }

    /// Takes the SID out of every index that goes by its address.
    pub(super) fn unplace(&mut self, key: &SidKey) {
        let Some(sid) = self.all.get_mut(key) else {
            return;
        };
        for prefix in sid.prefixes() {
            if let Some(keys) = self.by_prefix.get_mut(&prefix) {
                keys.retain(|other| other != key);
                if keys.is_empty() {
                    self.by_prefix.remove(&prefix);
                }
            }
        }
        self.moved.extend(sid.prefixes());
        self.touched.extend(sid.footprint());
        if let Some(address) = sid.reservation {
            self.reservations.release(address);
        }
        sid.unplace();
        self.starved.remove(key);
        self.unsaved.remove(key);
        self.changed.insert(key.clone());
    }

    fn place_one(&mut self, key: SidKey, conditions: &Conditions) {
        let Some(sid) = self.all.get_mut(&key).filter(|sid| !sid.is_shadowed) else {
            return;
        };
        if let Some(why) = conditions.hold {
            (sid.address, sid.unplaced) = (sid.config.address, Some(why.to_owned()));
            return;
        }
        let locators = conditions.locators;
        let mut outcome = sid.place(locators, &mut self.allocator, &self.reservations);
        let address = sid.address.map(|address| address.addr());
        sid.reservation = address.filter(|address| locators.is_function(*address));
        let is_locator = |prefix| locators.usable().iter().any(|it| it.prefix == prefix);
        sid.is_halved = conditions.is_announced && sid.address.is_some_and(is_locator);
        outcome = outcome.and_then(|()| clearance(sid, locators, &self.reservations));
        if let Some(purpose) = sid.allocation() {
            let has_locator = || locators.get(&purpose.locator).is_ok();
            if address.is_none() && has_locator() {
                self.starved.insert(key.clone());
            } else if let (Ok(()), Err(why)) = (&outcome, self.allocator.check_saved(purpose)) {
                self.unsaved.insert(key.clone());
                outcome = Err(why);
            }
        }
        sid.unplaced = outcome.err();

        for prefix in sid.prefixes() {
            let keys = self.by_prefix.entry(prefix).or_default();
            if let Err(place) = keys.binary_search(&key) {
                keys.insert(place, key.clone());
            }
        }
        self.moved.extend(sid.prefixes());
        self.touched.extend(sid.footprint());
        if let Some(address) = sid.reservation {
            self.reservations.ask(address);
        }
    }
}

/// Whether zebra lets the SID be used. Only one in FRR's own locator waits for the answer, so
/// that what the file alone defines works while zebra is away.
fn clearance(sid: &LocalSid, locators: &Locators, zebra: &Reservations) -> Result<(), String> {
    let in_frr = |name: &String| locators.is_frrs(name);
    match sid.reservation.map(|address| zebra.answer(address)) {
        Some(Some(false)) => Err(
            "zebra refuses it: another daemon holds its function, or the \
             locator's format does not allow it"
                .to_owned(),
        ),
        Some(None) if sid.config.locator.as_ref().is_some_and(in_frr) => {
            Err("waiting for zebra to reserve it".to_owned())
        }
        _ => Ok(()),
    }
}
