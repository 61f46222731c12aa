//! The SIDs that zebra is asked to reserve, and its answers.

use std::collections::BTreeSet;
use std::net::Ipv6Addr;

use ipnet::Ipv6Net;

use crate::model::collections::Counts;

#[derive(Default)]
pub struct Reservations {
    asked: Counts<Ipv6Addr>,
    unanswered: BTreeSet<Ipv6Addr>,
    granted: BTreeSet<Ipv6Addr>,
    refused: BTreeSet<Ipv6Addr>,
    /// Refused, and perhaps asked for no longer.
    abandoned: BTreeSet<Ipv6Addr>,
    /// The addresses that have come to be asked for, or are so no longer.
    pub changed: BTreeSet<Ipv6Addr>,
}

impl Reservations {
    pub fn ask(&mut self, address: Ipv6Addr) {
        if self.asked.add(address) {
            self.changed.insert(address);
            if self.answer(address).is_none() {
                self.unanswered.insert(address);
            }
        }
    }

    pub fn release(&mut self, address: Ipv6Addr) {
        if self.asked.remove(address) {
            self.changed.insert(address);
            self.unanswered.remove(&address);
            self.abandoned.extend(self.refused.get(&address));
        }
    }

    pub fn is_asked(&self, address: Ipv6Addr) -> bool {
        self.asked.contains(&address)
    }

    #[cfg(any(test, feature = "fuzzing"))]
    pub fn asked(&self) -> impl Iterator<Item = Ipv6Addr> {
        self.asked.keys().copied()
    }

    pub fn are_answered(&self) -> bool {
        self.unanswered.is_empty()
    }

    /// Whether the SID may be used, if zebra has said.
    pub fn answer(&self, address: Ipv6Addr) -> Option<bool> {
        let is_granted = self.granted.contains(&address);
        (is_granted || self.refused.contains(&address)).then_some(is_granted)
    }

    pub fn set_answer(&mut self, address: Ipv6Addr, is_granted: bool) {
        self.unanswered.remove(&address);
        if is_granted {
            self.refused.remove(&address);
            self.granted.insert(address);
        } else {
            self.granted.remove(&address);
            self.refused.insert(address);
            self.abandoned.insert(address);
        }
    }

    pub fn refused_within(&self, prefix: Ipv6Net) -> impl Iterator<Item = &Ipv6Addr> {
        self.refused.range(prefix.network()..=prefix.broadcast())
    }

    /// Forgets the refusals of what is no longer asked for. Returns whether there were any.
    pub fn forget_old_refusals(&mut self) -> bool {
        let before = self.refused.len();
        for address in std::mem::take(&mut self.abandoned) {
            if !self.is_asked(address) {
                self.refused.remove(&address);
            }
        }
        self.refused.len() < before
    }
}
