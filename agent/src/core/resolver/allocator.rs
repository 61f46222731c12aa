//! Chooses the functions of allocated SIDs.
//!
//! A function stays with its purpose after that has left the configuration. Other routers go on
//! sending to a withdrawn SID for a while, and their packets must not land in another VRF.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;

use crate::model::locator::Locator;
use crate::model::state::{Functions, Purpose};

/// After zebra has refused this many SIDs of a locator, its format has no more to give.
const MAX_REFUSALS: usize = 64;

/// zebra's answer for each SID that it was asked to reserve: whether it may be used.
pub type Reservations = BTreeMap<Ipv6Addr, bool>;

/// What narrows the choice.
pub struct Constraints<'a> {
    /// The purposes that are in the configuration.
    pub active: BTreeSet<Purpose>,
    /// The addresses of SIDs that the configuration spells out.
    pub explicit: BTreeSet<Ipv6Addr>,
    pub reservations: &'a Reservations,
}

pub struct Allocator {
    functions: Functions,
    saved: Functions,
}

impl Allocator {
    pub fn new(saved: Functions) -> Self {
        let functions = saved.clone();
        Self { functions, saved }
    }

    /// The SID for `purpose`: the one that it had, if that can still be used.
    pub fn assign(
        &mut self,
        purpose: &Purpose,
        locator: &Locator,
        constraints: &Constraints,
    ) -> Result<Ipv6Addr, String> {
        let usable = |function: &u64| {
            locator.sid(*function).filter(|sid| {
                !constraints.explicit.contains(sid)
                    && constraints.reservations.get(sid) != Some(&false)
            })
        };
        if let Some(sid) = self.functions.get(purpose).and_then(usable) {
            return Ok(sid);
        }

        let range = locator.prefix.network()..=locator.prefix.broadcast();
        let answers = constraints.reservations.range(range);
        let refusals = answers.filter(|(_, granted)| !**granted).count();
        // zebra keeps one set of functions for all the locators of a block.
        let taken: BTreeSet<u64> = self.functions.values().copied().collect();
        let fresh = locator.spare_functions();
        let fresh = fresh.take_while(|_| refusals < MAX_REFUSALS);
        let holds = |holder: &Purpose| holder.locator == purpose.locator;
        let given_up = std::iter::once_with(|| {
            let in_use: BTreeSet<u64> = (self.functions.iter())
                .filter(|(holder, _)| holds(holder) && constraints.active.contains(holder))
                .map(|(_, function)| *function)
                .collect();
            &taken - &in_use
        });
        let (function, sid) = fresh
            .filter(|function| !taken.contains(function))
            .chain(given_up.flatten())
            .find_map(|function| Some((function, usable(&function)?)))
            .ok_or_else(|| match refusals {
                0 => format!("locator {} has no free function", locator.name),
                _ => format!(
                    "zebra refuses the free functions of locator {}",
                    locator.name
                ),
            })?;
        self.functions
            .retain(|holder, held| !(*held == function && holds(holder)));
        self.functions.insert(purpose.clone(), function);
        Ok(sid)
    }

    /// Calls `save` if there is anything new to save.
    pub fn save(
        &mut self,
        save: impl FnOnce(&Functions) -> Result<(), String>,
    ) -> Result<(), String> {
        if self.has_unsaved() {
            save(&self.functions)?;
            self.saved = self.functions.clone();
        }
        Ok(())
    }

    pub fn has_unsaved(&self) -> bool {
        self.functions != self.saved
    }

    pub fn is_saved(&self, purpose: &Purpose) -> bool {
        self.functions.get(purpose) == self.saved.get(purpose)
    }
}
