//! Turns what the sources intend into the wanted state, and gives out the difference.
//!
//! It has no sockets and no clock. After any number of inputs, its owner
//!
//! 1. gives the back end the changes from [`Resolver::resolve`],
//! 2. lets [`Resolver::confirm_circuits`] and [`Resolver::confirm`] ask the back end which circuits
//!    are up and which SIDs it has installed,
//! 3. passes on what [`Resolver::take_changed`] names, to BGP by [`Resolver::advertise`], and
//! 4. starts again while [`Resolver::is_unsettled`].
//!
//! An input only marks what depends on it, and `resolve` works just that out again: the SIDs'
//! addresses, then the policies, and then the binding SIDs, lines and groups that follow those.
//! Only a change to a locator, to the table of C-SIDs or to the domain's edge visits everything.

mod colors;
mod dependencies;
mod describe;
mod describe_lines;
mod difference;
mod edge;
mod exports;
mod headend;
mod inputs;
mod lines;
mod locators;
mod low_functions;
mod packing;
mod planner;
mod policies;
mod routes;
mod services;
mod sids;
mod structures;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, Ipv6Addr};
use std::task::Poll;

use dataplane_shim::{Change, Circuit, Domain, Edit, VrfName};
use ipnet::Ipv6Net;

use self::dependencies::{Dependencies, Input};
use self::headend::Headend;
pub use self::headend::VpnNexthop;
pub use self::lines::{CircuitState, Remote};
pub use self::low_functions::Numbering;
pub use self::policies::PolicyId;
pub use self::sids::SidKey;
use crate::model::advertising::{Command, Settings};
use crate::model::collections::Counts;
use crate::model::config::Config;
use crate::model::locator;
use crate::model::report::Origin;
use crate::model::state::Functions;

pub struct Resolver {
    config: Config,
    /// The lengths of the prefixes of the configuration's IPv6 routes in the default VRF.
    route_lengths: Counts<u8>,
    locators: locators::Locators,
    sids: sids::Sids,
    routes: routes::Routes,
    policies: policies::Policies,
    lines: lines::Lines,
    headend: Headend,
    dependencies: Dependencies,
    exports: exports::Exports,
    frr_source: Option<Ipv6Addr>,
    frr_router_id: Option<Ipv4Addr>,
    loopback: BTreeSet<Ipv6Addr>,
    /// The SIDs that others have made on this router.
    foreign_sids: BTreeMap<Ipv6Net, Numbering>,
    known_sids: low_functions::KnownSids,
    source: Option<(Ipv6Addr, Origin)>,
    domain: Domain,
    edge: edge::DomainEdge,
    /// Nothing is given out until zebra has told its locators and its source address.
    awaits_zebra: bool,
    /// Whether the domain, its edge and the source address are to be worked out again.
    are_settings_stale: bool,
    edits: Vec<Edit>,
    changed: Changed,
    /// What BGP has been told.
    told: Option<Settings>,
    /// For the VRFs in `told`.
    originations: Vec<Command>,
}

/// What may have come, changed or gone.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Changed {
    /// The locators, the source address, or any other part that there is only one of.
    pub settings: bool,
    pub sids: BTreeSet<SidKey>,
    pub policies: BTreeSet<PolicyId>,
    pub vpns: BTreeSet<VrfName>,
    pub lines: BTreeSet<String>,
    /// See [`Resolver::reserves`].
    pub reservations: BTreeSet<Ipv6Addr>,
}

/// Borrows only the fields that groups are planned from.
macro_rules! context {
    ($resolver:ident) => {
        &mut $crate::core::resolver::routes::Context {
            config: &$resolver.config,
            headend: &$resolver.headend,
            dependencies: &mut $resolver.dependencies,
            out: &mut $resolver.edits,
        }
    };
}
use context;

impl Resolver {
    /// `saved` is what an earlier run gave to the `save` of [`Self::resolve`].
    pub fn new(config: Config, saved: Functions) -> Self {
        let mut bare = config.clone();
        (bare.sids, bare.routes, bare.policies) = Default::default();
        (bare.l3vpns, bare.l2vpns, bare.locators, bare.csids) = Default::default();
        let mut resolver = Self {
            config: bare,
            route_lengths: Counts::default(),
            locators: Default::default(),
            sids: sids::Sids::new(saved),
            routes: Default::default(),
            policies: Default::default(),
            lines: Default::default(),
            headend: Headend::default(),
            dependencies: Dependencies::default(),
            exports: Default::default(),
            frr_source: None,
            frr_router_id: None,
            loopback: BTreeSet::new(),
            foreign_sids: BTreeMap::new(),
            known_sids: Default::default(),
            source: None,
            domain: Domain::default(),
            edge: Default::default(),
            awaits_zebra: false,
            are_settings_stale: true,
            edits: Vec::new(),
            changed: Changed::default(),
            told: None,
            originations: Vec::new(),
        };
        resolver.configure(config);
        resolver
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Why the back end has been told nothing yet.
    pub fn hold(&self) -> Option<&'static str> {
        self.awaits_zebra
            .then_some("waiting for zebra to tell its locators and source address")
    }

    /// Whether every locator is known, and zebra and the disk have answered for every SID.
    pub fn has_all_sids(&self) -> bool {
        self.locators.usable().len() == self.config.locators.len() && self.has_all_answers()
    }

    /// Whether nothing is held back for an answer of zebra's, or for the disk.
    pub fn is_zebra_synced(&self) -> bool {
        !self.awaits_zebra && self.has_all_answers()
    }

    fn has_all_answers(&self) -> bool {
        self.sids.reservations.are_answered() && !self.sids.is_saving()
    }

    /// The changes since the last call. A new SID is among them only once `save` has succeeded. If
    /// that is pending, [`Self::note_saved`] takes its outcome, and it is not called meanwhile.
    pub fn resolve(
        &mut self,
        save: impl FnOnce(&Functions) -> Poll<Result<(), String>>,
    ) -> Vec<Edit> {
        let hold = self.hold();
        if self.are_settings_stale {
            self.changed.settings = true;
            if hold.is_none() {
                self.resolve_settings();
            }
        }
        let conditions = sids::Conditions {
            locators: &self.locators,
            is_announced: self.config.startup.frr.is_some(),
            hold,
        };
        self.sids.place(&conditions, save);
        self.follow_moved_sids();
        let (headend, dependencies) = (&mut self.headend, &mut self.dependencies);
        (self.policies).evaluate(&self.config, &self.sids, hold, headend, dependencies);
        self.sids.plan(headend, dependencies);
        if hold.is_some() {
            return Vec::new();
        }

        let prefixes = self.sids.hand_over(&mut self.edits);
        if let Some(edge) = self.edge.follow(&prefixes, &self.config, &mut self.sids) {
            self.edits.insert(0, edge);
        }
        (self.lines).hand_over(&self.config, headend, dependencies, &mut self.edits);
        let drops = |prefix| (prefix, self.sids.at(prefix).any(|sid| sid.drops));
        (self.routes).drop_at(prefixes.into_iter().map(drops), context!(self));
        self.routes.follow_config(context!(self));
        self.routes.replan(context!(self));
        std::mem::take(&mut self.edits)
    }

    fn resolve_settings(&mut self) {
        self.are_settings_stale = false;
        let mut domain = self.config.security.domain.clone();
        (domain.blocks).extend(self.locators.usable().iter().map(locator::block));
        if domain != self.domain {
            // Ahead of the SIDs that it guards, and of the routes that its keys sign.
            (self.edits).insert(0, Change::SetDomain(domain.clone()).into());
            self.domain = domain;
        }
        let old = self.source.map(|(address, _)| address);
        self.source = self.choose_source();
        let new = self.source.map(|(address, _)| address);
        if new != old {
            // First, so that no route is ever installed without it.
            self.edits.insert(0, Change::SetSource(new).into());
        }
        if new.is_some() != old.is_some() {
            (self.changed.lines).extend(self.config.l2vpns.keys().cloned());
        }
        if self.edge.configure(&self.config) {
            self.sids.misplace_all();
        }
    }

    fn choose_source(&self) -> Option<(Ipv6Addr, Origin)> {
        let locators = self.locators.usable();
        let in_locator = |a: &&Ipv6Addr| locators.iter().any(|l| l.prefix.contains(*a));
        let loopback = self
            .loopback
            .iter()
            .find(in_locator)
            .or(self.loopback.first());
        let address_1 = (locators.first()).map(|it| (it.prefix.network().to_bits() | 1).into());
        let candidates = [
            (self.config.source_address, Origin::Config),
            (self.frr_source, Origin::Frr),
            (loopback.copied(), Origin::Loopback),
            (address_1, Origin::Locator),
        ];
        let mut candidates = candidates.into_iter();
        candidates.find_map(|(address, origin)| Some((address?, origin)))
    }

    fn follow_moved_sids(&mut self) {
        for prefix in std::mem::take(&mut self.sids.moved) {
            self.dependencies.invalidate_within(Input::FirstSid, prefix);
            if (self.headend.structures).set_local(prefix, self.sids.structure_at(prefix)) {
                self.follow_structures(prefix);
            }
        }
    }

    fn follow_structures(&mut self, prefix: Ipv6Net) {
        let dependencies = &mut self.dependencies;
        dependencies.invalidate_within(Input::Structure, prefix);
        (self.known_sids).reconsider(prefix, &mut self.headend.structures, dependencies);
    }

    /// Takes the back end's word on these circuits, or with `None` on every line's.
    pub fn confirm_circuits(
        &mut self,
        only: Option<BTreeSet<Circuit>>,
        state: impl Fn(&Circuit) -> CircuitState,
    ) {
        self.lines.confirm(only, state);
    }

    /// Takes the back end's word on these SIDs, or with `None` on all.
    pub fn confirm(
        &mut self,
        only: Option<BTreeSet<Ipv6Net>>,
        sid_problem: impl Fn(&Ipv6Net) -> Option<String>,
    ) {
        self.sids.confirm(only, sid_problem);
        self.follow_moved_sids();
    }

    /// Whether [`Self::confirm`] has news for a policy, so that [`Self::resolve`] is due again.
    pub fn is_unsettled(&self) -> bool {
        !self.dependencies.stale.policies.is_empty()
    }

    pub fn take_changed(&mut self) -> Changed {
        let mut changed = std::mem::take(&mut self.changed);
        changed.sids = self.sids.take_changed();
        changed.policies = std::mem::take(&mut self.policies.changed);
        changed.reservations = std::mem::take(&mut self.sids.reservations.changed);
        changed.lines.append(&mut self.lines.changed);
        for key in &changed.sids {
            match key {
                SidKey::Stated(_) => {}
                SidKey::Vpn(vrf, _) => _ = changed.vpns.insert(vrf.clone()),
                SidKey::Line(name) => _ = changed.lines.insert(name.clone()),
                SidKey::SharedByLines(address) => {
                    (changed.lines).extend(self.sids.lines_sharing(*address).cloned());
                }
                SidKey::Binding(id) => _ = changed.policies.insert(id.clone()),
            }
        }
        changed
    }

    /// The prefixes to announce to zebra.
    pub fn locator_prefixes(&self) -> impl Iterator<Item = Ipv6Net> {
        self.locators.usable().iter().map(|locator| locator.prefix)
    }

    /// Whether zebra is to reserve this SID.
    pub fn reserves(&self, address: Ipv6Addr) -> bool {
        self.sids.reservations.is_asked(address)
    }

    /// Every SID that zebra is to reserve.
    #[cfg(any(test, feature = "fuzzing"))]
    pub fn sid_addresses(&self) -> impl Iterator<Item = Ipv6Addr> {
        self.sids.reservations.asked()
    }

    /// Whether the reachability of this SID decides if some segment list is valid.
    pub fn is_first_sid(&self, sid: Ipv6Addr) -> bool {
        self.policies.is_first_sid(sid)
    }

    /// The addresses for which [`Self::is_first_sid`] may have changed since the last call.
    pub fn take_first_sid_changes(&mut self) -> BTreeSet<Ipv6Addr> {
        std::mem::take(&mut self.policies.first_sid_changes)
    }
}
