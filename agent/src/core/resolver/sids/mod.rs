//! Local SIDs: which are wanted, what their addresses are, and why one is not installed.
//!
//! A SID that has changed goes through three steps: [`Sids::place`] gives it an address,
//! [`Sids::plan`] its segment lists, and [`Sids::hand_over`] its entries in the back end.

mod allocator;
mod entries;
mod local_sid;
mod placement;
mod reservations;
mod wanted;

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;

use dataplane_shim::{Behavior, Csid, Sid, VrfName};
use ipnet::Ipv6Net;
use prefix_trie::PrefixMap;

use self::allocator::Allocator;
pub use self::local_sid::LocalSid;
pub use self::placement::Conditions;
use self::reservations::Reservations;
use super::PolicyId;
use super::dependencies::{Dependencies, Dependent};
use super::headend::Headend;
use crate::model::collections::MultiMap;
use crate::model::config::{L2vpn, Rank};
use crate::model::state::{Functions, Purpose};

/// Who wants a SID. In this order they are allocated, shown, and given a prefix that two want.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum SidKey {
    Stated(Rank),
    /// With its place among the VPN's behaviours.
    Vpn(VrfName, usize),
    Line(String),
    /// The End.DX2V of the lines that have this address.
    SharedByLines(Option<Ipv6Addr>),
    Binding(PolicyId),
}

#[derive(Default)]
pub struct Sids {
    all: BTreeMap<SidKey, Box<LocalSid>>,
    by_purpose: MultiMap<Purpose, SidKey>,
    /// By each of [`LocalSid::prefixes`]. The keys are sorted.
    by_prefix: PrefixMap<Ipv6Net, Vec<SidKey>>,
    /// The lines of each End.DX2V.
    sharers: MultiMap<Option<Ipv6Addr>, String>,
    allocator: Allocator,
    pub reservations: Reservations,
    /// Those that are to be placed again.
    misplaced: BTreeSet<SidKey>,
    /// Those that are to be allocated and have no address.
    starved: BTreeSet<SidKey>,
    /// Those whose function is not on disk.
    unsaved: BTreeSet<SidKey>,
    /// The prefixes whose entries are to be worked out again.
    touched: BTreeSet<Ipv6Net>,
    /// What the back end has been given, and why it has not installed some of that.
    handed_over: BTreeMap<Ipv6Net, Sid>,
    rejections: BTreeMap<Ipv6Net, String>,
    /// Those that keep the daemon from being ready.
    faulty: BTreeSet<SidKey>,
    /// The prefixes at which [`Self::covering`], [`Self::obstacle`] or [`Self::structure_at`] may
    /// have a new answer.
    pub moved: BTreeSet<Ipv6Net>,
    changed: BTreeSet<SidKey>,
}

impl Sids {
    pub fn new(saved: Functions) -> Self {
        Self {
            allocator: Allocator::new(saved),
            ..Self::default()
        }
    }

    pub fn get(&self, key: &SidKey) -> Option<&LocalSid> {
        let sid = self.all.get(key).map(Box::as_ref);
        sid.filter(|sid| !sid.is_shadowed)
    }

    #[cfg(any(test, feature = "fuzzing"))]
    pub fn keys(&self) -> impl Iterator<Item = &SidKey> {
        self.all.keys()
    }

    pub fn find(&self, locator: &str, behavior: &Behavior) -> Option<&LocalSid> {
        self.get(
            self.by_purpose
                .get(Purpose::new(locator, behavior))
                .next()?,
        )
    }

    /// The SID by which a line's frames come back.
    pub fn of_line(&self, name: &str, line: &L2vpn) -> Option<&LocalSid> {
        if !line.carried.is_empty() {
            return self.get(&SidKey::SharedByLines(line.local_sid));
        }
        let own = self.get(&SidKey::Line(name.to_owned()));
        own.or_else(|| {
            self.find(
                line.locator.as_ref()?,
                &Behavior::EndDx2(line.circuit.clone()),
            )
        })
    }

    fn keys_at(&self, prefix: Ipv6Net) -> &[SidKey] {
        self.by_prefix.get(&prefix).map_or(&[], Vec::as_slice)
    }

    /// Those that match exactly this prefix, whether or not they are installed.
    pub fn at(&self, prefix: Ipv6Net) -> impl DoubleEndedIterator<Item = &LocalSid> {
        self.keys_at(prefix).iter().filter_map(|key| self.get(key))
    }

    /// The SID that packets to `address` are meant for, whether or not it is installed.
    pub fn covering(&self, address: Ipv6Addr) -> Option<&LocalSid> {
        self.get(self.by_prefix.get_lpm(&address.into())?.1.last()?)
    }

    /// If a SID has this prefix, how other SIDs can be packed behind it.
    pub fn structure_at(&self, prefix: Ipv6Net) -> Option<Option<Csid>> {
        let sid = self.at(prefix).rfind(|sid| sid.address == Some(prefix))?;
        let goes_on = !crate::model::csid::decapsulates(&sid.config.behavior);
        Some(sid.flavors.csid.filter(|_| goes_on))
    }

    /// The first that is not installed, though not because its policy is down.
    pub fn first_faulty(&self) -> Option<&SidKey> {
        self.faulty.first()
    }

    /// Works out the segment lists of the stale SIDs.
    pub fn plan(&mut self, headend: &Headend, dependencies: &mut Dependencies) {
        for key in std::mem::take(&mut dependencies.stale.sids) {
            let Some(sid) = self.all.get_mut(&key) else {
                dependencies.forget(&Dependent::Sid(key));
                continue;
            };
            dependencies.track(Dependent::Sid(key.clone()), |reads| {
                let (planner, policy) = (headend.planner(reads), sid.config.policy.as_ref());
                sid.sent = planner.behavior(&sid.config);
                let down = policy.filter(|name| planner.policy(name).is_err());
                sid.is_policy_down = down.is_some();
                sid.drops = down.is_some_and(|name| planner.is_strict(name));
            });
            self.touched.extend(sid.footprint());
            self.changed.insert(key);
        }
    }

    pub fn note_change_at(&mut self, prefix: Ipv6Net) {
        self.changed.extend(self.keys_at(prefix).to_vec());
    }

    /// Those that have come, changed or gone, and those that are shadowed by one of them.
    pub fn take_changed(&mut self) -> BTreeSet<SidKey> {
        let mut changed = std::mem::take(&mut self.changed);
        let mut shadowed = Vec::new();
        for key in &changed {
            let sid = self.get(key);
            if let (SidKey::Stated(_), Some(purpose)) = (key, sid.and_then(|it| it.purpose.clone()))
            {
                shadowed.extend(self.by_purpose.get(purpose).cloned());
            }
            // A policy that is down is the network's doing, and no fault of the daemon's.
            match sid.is_some_and(|sid| sid.installed().is_none() && !sid.is_policy_down) {
                true => self.faulty.insert(key.clone()),
                false => self.faulty.remove(key),
            };
        }
        changed.extend(shadowed);
        changed
    }

    pub fn lines_sharing(&self, address: Option<Ipv6Addr>) -> impl Iterator<Item = &String> {
        self.sharers.get(address)
    }
}
