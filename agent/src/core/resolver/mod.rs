//! Turns what the sources intend into the wanted state, and gives out the difference.
//!
//! It has no sockets and no clock. After any number of inputs, its owner
//!
//! 1. gives the back end the changes from [`Resolver::resolve`],
//! 2. lets [`Resolver::confirm_circuits`] and [`Resolver::confirm`] ask the back end which circuits
//!    are up and which SIDs it has installed (and starts again while [`Resolver::is_unsettled`]), and
//! 3. gives BGP the commands from [`Resolver::advertise`].
//!
//! Routes may number millions, so each is handled alone as it comes. Locators, SIDs and VPNs are
//! few, so they are worked out afresh, and compared, when an input touches any of them.

mod allocator;
mod colors;
mod describe;
mod describe_lines;
mod edge;
mod exports;
mod headend;
mod lines;
mod local_sid;
mod locators;
mod low_functions;
mod packing;
mod policies;
mod routes;
mod services;
mod sids;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, Ipv6Addr};

use bgp_srv6::{LineProblem, Origination, PathSetId};
use dataplane_shim::{Change, Circuit, Domain, Edge, Edit, VrfName};
use ipnet::{IpNet, Ipv6Net};

use self::headend::Headend;
pub use self::headend::VpnNexthop;
pub use self::lines::{CircuitState, Remote};
pub use self::low_functions::Numbering;
use self::packing::Structures;
use crate::model::advertising::{Command, Settings};
use crate::model::config::Config;
use crate::model::locator::{self, Locator};
use crate::model::report::Origin;
use crate::model::state::Functions;

pub struct Resolver {
    config: Config,
    locators: locators::Locators,
    sids: sids::Sids,
    routes: routes::Routes,
    policies: policies::Policies,
    lines: lines::Lines,
    headend: Headend,
    exports: exports::Exports,
    frr_source: Option<Ipv6Addr>,
    frr_router_id: Option<Ipv4Addr>,
    loopback: BTreeSet<Ipv6Addr>,
    /// The SIDs that others have made on this router.
    foreign_sids: BTreeMap<Ipv6Net, Numbering>,
    source: Option<(Ipv6Addr, Origin)>,
    domain: Domain,
    edge: Edge,
    /// Nothing is given out until zebra has told its locators and its source address.
    awaits_zebra: bool,
    /// Whether an input has touched locators, SIDs or VPNs since they were advertised.
    stale: bool,
    /// Whether the configured routes have yet to follow the configuration.
    reconfigured: bool,
    /// Whether a local SID came or went since the policies were looked at.
    unsettled: bool,
    changes: Vec<Edit>,
    /// What BGP has been told.
    told: Option<Settings>,
    /// For the VRFs in `told`.
    originations: Vec<Command>,
}

impl Resolver {
    /// `saved` is what an earlier run gave to the `save` of [`Self::resolve`].
    pub fn new(config: Config, saved: Functions) -> Self {
        let mut resolver = Self {
            config,
            locators: Default::default(),
            sids: sids::Sids::new(saved),
            routes: Default::default(),
            policies: Default::default(),
            lines: Default::default(),
            headend: Headend::default(),
            exports: Default::default(),
            frr_source: None,
            frr_router_id: None,
            loopback: BTreeSet::new(),
            foreign_sids: BTreeMap::new(),
            source: None,
            domain: Domain::default(),
            edge: Edge::default(),
            awaits_zebra: false,
            stale: true,
            reconfigured: true,
            unsettled: false,
            changes: Vec::new(),
            told: None,
            originations: Vec::new(),
        };
        resolver.read_config();
        resolver
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Returns the configuration that it replaces.
    pub fn configure(&mut self, config: Config) -> Config {
        let old = std::mem::replace(&mut self.config, config);
        self.read_config();
        old
    }

    fn read_config(&mut self) {
        self.locators.configured = self.config.locators.to_vec();
        self.sids.forget_old_refusals();
        self.sids.configure(&self.config);
        self.policies.configure(&self.config);
        self.lines.configure(&self.config);
        (self.stale, self.reconfigured) = (true, true);
    }

    /// Holds every change back, if what the back end would be told might be overturned by zebra.
    pub fn await_zebra(&mut self) {
        let config = &self.config;
        let in_frr = config.locators.iter().any(|entry| entry.own.is_none());
        self.awaits_zebra =
            config.startup.frr.is_some() && (in_frr || config.source_address.is_none());
    }

    pub fn stop_awaiting_zebra(&mut self) {
        self.stale |= std::mem::take(&mut self.awaits_zebra);
    }

    /// Why the back end has been told nothing yet.
    pub fn hold(&self) -> Option<&'static str> {
        self.awaits_zebra
            .then_some("waiting for zebra to tell its locators and source address")
    }

    /// Whether every locator is known, and zebra has answered for every SID.
    pub fn has_all_sids(&self) -> bool {
        self.locators.usable().count() == self.config.locators.len() && self.sids.are_reserved()
    }

    /// Whether nothing is held back for an answer of zebra's.
    pub fn is_zebra_synced(&self) -> bool {
        !self.awaits_zebra && self.sids.are_reserved()
    }

    pub fn set_zebra_connected(&mut self, connected: bool) {
        self.locators.zebra_connected = connected;
        self.stale = true;
    }

    pub fn set_frr_locator(&mut self, name: String, locator: Option<Locator>) {
        match locator {
            Some(locator) => self.locators.from_frr.insert(name, locator),
            None => self.locators.from_frr.remove(&name),
        };
        self.sids.forget_old_refusals();
        self.stale = true;
    }

    pub fn set_frr_source(&mut self, address: Option<Ipv6Addr>) {
        self.frr_source = address;
        self.stale = true;
    }

    pub fn set_frr_router_id(&mut self, id: Option<Ipv4Addr>) {
        self.frr_router_id = id.filter(|id| !id.is_unspecified());
        self.stale = true;
    }

    /// zebra's answer about one of [`Self::sid_addresses`].
    pub fn set_reservation(&mut self, address: Ipv6Addr, granted: bool) {
        self.sids.set_reservation(address, granted);
        self.stale = true;
    }

    /// The addresses of `lo`.
    pub fn set_loopback(&mut self, addresses: impl IntoIterator<Item = Ipv6Addr>) {
        let addresses = addresses.into_iter().filter(|a| locator::is_routable(*a));
        let addresses = addresses.collect();
        self.stale |= addresses != self.loopback;
        self.loopback = addresses;
    }

    /// A route of a VRF that is to be advertised, or with `None` no longer.
    pub fn offer(&mut self, vrf: &VrfName, prefix: IpNet, route: Option<Origination>) {
        let known = |told: &Settings| told.vrfs.contains_key(vrf);
        if self.exports.set(vrf, prefix, route) && self.told.as_ref().is_some_and(known) {
            let command = Command::Originate(vrf.clone(), prefix, route);
            self.originations.push(command);
        }
    }

    pub fn offered(&self, vrf: &VrfName) -> Vec<IpNet> {
        self.exports.routes(vrf).map(|(prefix, _)| prefix).collect()
    }

    /// The SIDs whose reachability decides which segment lists are valid.
    pub fn first_sids(&self) -> BTreeSet<Ipv6Addr> {
        self.policies.first_sids()
    }

    /// The prefix of the route to a SID, if there is one. Only [`Self::first_sids`] matter.
    pub fn set_route_to(&mut self, sid: Ipv6Addr, route: Option<Ipv6Net>) {
        self.stale |= self.policies.set_route(sid, route);
    }

    pub fn set_path_set(
        &mut self,
        id: PathSetId,
        vrf: VrfName,
        paths: impl Iterator<Item = impl Into<VpnNexthop>>,
    ) {
        let set = (vrf, Vec::from_iter(paths.map(Into::into)));
        self.stale |= self.has_new_low_function(&set.1);
        self.routes
            .set_path_set(id, set, &self.config, &self.headend, &mut self.changes);
    }

    pub fn remove_path_set(&mut self, id: PathSetId) {
        self.routes.remove_path_set(id, &mut self.changes);
    }

    pub fn import(&mut self, vrf: VrfName, prefix: IpNet, path_set: Option<PathSetId>) {
        self.routes.import(vrf, prefix, path_set, &mut self.changes);
    }

    pub fn path_sets(&self) -> impl Iterator<Item = (PathSetId, &VrfName, &[VpnNexthop])> {
        self.routes.path_sets()
    }

    /// Every imported route, in no order.
    pub fn imports(&self) -> impl Iterator<Item = (&VrfName, IpNet, PathSetId)> {
        self.routes.imports()
    }

    pub fn has_remote_end(&self, line: &str) -> bool {
        self.lines.remote(line).is_some()
    }

    /// What BGP has found at the far end of an EVPN line.
    pub fn set_remote_end(&mut self, line: &str, remote: Result<impl Into<Remote>, LineProblem>) {
        self.stale |= self.lines.set_remote(line, remote.map(Into::into));
    }

    /// Has the next [`Self::resolve`] try again, if the last one could not save.
    pub fn retry(&mut self) {
        self.stale |= self.sids.has_unsaved();
    }

    /// The changes since the last call. A new SID is among them only once `save` has succeeded.
    pub fn resolve(&mut self, save: impl FnOnce(&Functions) -> Result<(), String>) -> Vec<Edit> {
        if let Some(why) = self.hold() {
            self.sids.withhold(why);
            self.policies
                .evaluate(&self.config, &self.sids, Some(why), &mut Headend::default());
            return Vec::new();
        }
        if self.stale {
            let mut domain = self.config.security.domain.clone();
            domain
                .blocks
                .extend(self.locators.usable().map(locator::block));
            if domain != self.domain {
                // Ahead of the SIDs that it guards, and of the routes that its keys sign.
                self.changes
                    .insert(0, Change::SetDomain(domain.clone()).into());
                self.domain = domain;
            }
            let old = self.source.map(|(address, _)| address);
            self.source = self.choose_source();
            let new = self.source.map(|(address, _)| address);
            if new != old {
                // First, so that no route is ever installed without it.
                self.changes.insert(0, Change::SetSource(new).into());
            }
            self.sids.place(&self.locators, save);
            let edge = self.edge();
            if edge != self.edge {
                self.changes.insert(0, Edit::SetEdge(edge.clone()));
                self.edge = edge;
            }
            self.steer();
        }
        std::mem::take(&mut self.changes)
    }

    /// Chooses each policy's path, and has the binding SIDs, the lines and the groups follow.
    fn steer(&mut self) {
        let mut headend = Headend::new(self.structures());
        self.policies
            .evaluate(&self.config, &self.sids, None, &mut headend);
        let (dropping, mut changes) = (self.dropping_sids(&headend), Vec::new());
        self.sids.hand_over(&self.locators, &headend, &mut changes);
        self.lines.hand_over(&self.config, &headend, &mut changes);
        let out = &mut self.changes;
        out.extend(changes.into_iter().map(Edit::from));
        self.routes.drop_at(dropping, out);
        let reconfigured = std::mem::take(&mut self.reconfigured);
        if reconfigured {
            self.routes.configure(&self.config, &headend, out);
        }
        if reconfigured || headend != self.headend {
            self.routes.replan(&self.config, &headend, out);
        }
        (self.headend, self.unsettled) = (headend, false);
    }

    /// For one prefix, the file's table overrules a locator, and a local SID overrules both.
    fn structures(&self) -> Structures {
        let mut structures = Structures::default();
        for locator in self.locators.usable() {
            structures.insert_block_of(locator);
        }
        let local = self.sids.all().iter().filter_map(|sid| {
            let goes_on = !crate::model::csid::decapsulates(&sid.config.behavior);
            Some((sid.address?, sid.flavors.csid.filter(|_| goes_on)))
        });
        for (prefix, csid) in self.config.csids.iter().copied().chain(local) {
            structures.insert(prefix, csid);
        }
        structures.avoid(self.low_functions(&structures));
        structures
    }

    fn choose_source(&self) -> Option<(Ipv6Addr, Origin)> {
        let in_locator = |a: &&Ipv6Addr| self.locators.usable().any(|l| l.prefix.contains(*a));
        let loopback = self
            .loopback
            .iter()
            .find(in_locator)
            .or(self.loopback.first());
        let first_locator = self.locators.usable().next();
        let address_1 = first_locator.map(|first| (first.prefix.network().to_bits() | 1).into());
        let candidates = [
            (self.config.source_address, Origin::Config),
            (self.frr_source, Origin::Frr),
            (loopback.copied(), Origin::Loopback),
            (address_1, Origin::Locator),
        ];
        let mut candidates = candidates.into_iter();
        candidates.find_map(|(address, origin)| Some((address?, origin)))
    }

    /// Takes the back end's word on each line's circuit. It comes just before [`Self::confirm`].
    pub fn confirm_circuits(&mut self, state: impl Fn(&Circuit) -> CircuitState) {
        self.stale |= self.lines.confirm(state);
    }

    /// Takes the back end's word on each SID. Returns whether any SID's state may have changed.
    pub fn confirm(&mut self, sid_problem: impl Fn(&Ipv6Net) -> Option<String>) -> bool {
        let changed = self.sids.confirm(sid_problem);
        self.unsettled |= changed && !self.config.policies.is_empty();
        self.stale |= changed;
        self.stale
    }

    /// Whether [`Self::confirm`] has news for the policies, so that [`Self::resolve`] is due again.
    pub fn is_unsettled(&self) -> bool {
        self.unsettled
    }

    /// What BGP has yet to be told, given the SIDs that [`Self::confirm`] found installed.
    pub fn advertise(&mut self) -> Vec<Command> {
        let mut commands = std::mem::take(&mut self.originations);
        if !std::mem::replace(&mut self.stale, self.unsettled) {
            return commands;
        }
        let settings = self.bgp_settings();
        if settings != self.told {
            let old = std::mem::replace(&mut self.told, settings.clone());
            let old = old.map(|settings| settings.vrfs).unwrap_or_default();
            commands.push(Command::Configure(settings.map(Box::new)));
            for vrf in self
                .config
                .l3vpns
                .keys()
                .filter(|vrf| !old.contains_key(vrf))
            {
                let originate = |(to, route)| Command::Originate(vrf.clone(), to, Some(route));
                commands.extend(self.exports.routes(vrf).map(originate));
            }
        }
        commands
    }

    /// The prefixes to announce to zebra.
    pub fn locator_prefixes(&self) -> impl Iterator<Item = Ipv6Net> {
        self.locators.usable().map(|locator| locator.prefix)
    }

    /// The SIDs to reserve with zebra.
    pub fn sid_addresses(&self) -> impl Iterator<Item = Ipv6Addr> {
        self.sids.addresses()
    }
}
