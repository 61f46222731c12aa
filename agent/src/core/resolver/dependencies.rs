//! What each policy, SID, line and group was worked out from, so that a change finds just those
//! that it concerns.
//!
//! Nobody lists a dependency by hand: each lookup in a shared table notes itself in [`Reads`].

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv6Addr};

use dataplane_shim::GroupId;
use ipnet::Ipv6Net;
use rustc_hash::FxHashMap;

use super::{PolicyId, SidKey};
use crate::model::collections::MultiMap;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Input {
    /// How this address is compressed, and whether it could be read as a function.
    Structure(Ipv6Addr),
    /// The route to this address, and the local SID that covers it.
    FirstSid(Ipv6Addr),
    Policy(String),
    /// Which policy has this colour and this endpoint, or with `None` any endpoint.
    Color(u32, Option<IpAddr>),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Dependent {
    Policy(PolicyId),
    Sid(SidKey),
    Line(String),
    Group(GroupId),
}

#[derive(Default)]
pub struct Reads(RefCell<Vec<Input>>);

impl Reads {
    pub fn note(&self, input: Input) {
        self.0.borrow_mut().push(input);
    }
}

/// What is to be worked out again.
#[derive(Default)]
pub struct Stale {
    pub policies: BTreeSet<PolicyId>,
    pub sids: BTreeSet<SidKey>,
    pub lines: BTreeSet<String>,
    pub groups: BTreeSet<GroupId>,
}

impl Stale {
    fn insert(&mut self, dependent: &Dependent) {
        match dependent.clone() {
            Dependent::Policy(id) => self.policies.insert(id),
            Dependent::Sid(key) => self.sids.insert(key),
            Dependent::Line(name) => self.lines.insert(name),
            Dependent::Group(id) => self.groups.insert(id),
        };
    }
}

#[derive(Default)]
pub struct Dependencies {
    dependents: MultiMap<Input, Dependent>,
    /// Sorted. A dependent that read nothing has no entry.
    inputs: FxHashMap<Dependent, Vec<Input>>,
    pub stale: Stale,
    /// How often anything has been worked out.
    #[cfg(test)]
    pub evaluations: usize,
}

impl Dependencies {
    /// Runs `work`, and has `dependent` go stale when anything changes that it read.
    pub fn track<T>(&mut self, dependent: Dependent, work: impl FnOnce(&Reads) -> T) -> T {
        #[cfg(test)]
        {
            self.evaluations += 1;
        }
        let reads = Reads::default();
        let outcome = work(&reads);
        let mut inputs = reads.0.into_inner();
        inputs.sort_unstable();
        inputs.dedup();
        if self.inputs.get(&dependent).map_or(&[][..], |old| old) != inputs {
            self.forget(&dependent);
            for input in &inputs {
                self.dependents.insert(input.clone(), dependent.clone());
            }
            if !inputs.is_empty() {
                inputs.shrink_to_fit();
                self.inputs.insert(dependent, inputs);
            }
        }
        outcome
    }

    pub fn forget(&mut self, dependent: &Dependent) {
        for input in self.inputs.remove(dependent).into_iter().flatten() {
            self.dependents.remove(input, dependent.clone());
        }
    }

    pub fn invalidate(&mut self, input: Input) {
        (self.dependents.get(input)).for_each(|it| self.stale.insert(it));
    }

    /// Invalidates one kind of input for every address of `prefix`.
    pub fn invalidate_within(&mut self, kind: fn(Ipv6Addr) -> Input, prefix: Ipv6Net) {
        let inputs = kind(prefix.network())..=kind(prefix.broadcast());
        (self.dependents.range(inputs)).for_each(|it| self.stale.insert(it));
    }
}
