//! What the sources tell the resolver. Each input marks what depends on it.

use std::net::{Ipv4Addr, Ipv6Addr};

use bgp_srv6::{LineProblem, Origination, PathSetId};
use dataplane_shim::{RouteKey, VrfName};
use ipnet::{IpNet, Ipv6Net};

use super::dependencies::Input;
use super::difference::Difference;
use super::{Numbering, PolicyId, Remote, Resolver, VpnNexthop, context};
use crate::model::advertising::{Command, Settings};
use crate::model::config::{Changed, Config, Steering};
use crate::model::locator::{self, Locator};

impl Resolver {
    /// Returns the configuration that it replaces.
    pub fn configure(&mut self, config: Config) -> Config {
        let old = std::mem::replace(&mut self.config, config.clone());
        let difference = Difference::between(&old, &config);
        let dependencies = &mut self.dependencies;
        self.sids.forget_old_refusals();
        self.sids.retry_saving();
        self.sids.configure(&difference, &config, dependencies);
        (self.policies).configure(&difference, &config, &mut self.headend, dependencies);
        for change in &difference.lines {
            self.lines.configure(change, dependencies);
        }
        for change in &difference.vpns {
            let [old, new] = [change.old, change.new].map(|it| it.map(|it| (it.mode, it.hmac_key)));
            if old != new {
                (dependencies.stale.groups).extend(self.routes.imported_groups(change.key));
            }
            self.changed.vpns.insert(change.key.clone());
        }
        (difference.routes.iter()).for_each(|change| self.configure_route(change));

        if old.locators != config.locators {
            self.locators.configured = config.locators.clone();
            self.follow_locators();
        }
        if old.csids != config.csids {
            self.read_structures();
        }
        self.are_settings_stale |= old.security != config.security
            || old.source_address != config.source_address
            || old.bgp != config.bgp;
        old
    }

    fn configure_route(&mut self, change: &Changed<RouteKey, Steering>) {
        self.routes.configure(change.key.clone());
        let Some(prefix) = locator::underlay_prefix(change.key) else {
            return;
        };
        match (change.old, change.new) {
            (None, _) => _ = self.route_lengths.add(prefix.prefix_len()),
            (_, None) => _ = self.route_lengths.remove(prefix.prefix_len()),
            _ => {}
        }
        let mut both = change.old.into_iter().chain(change.new);
        if both.any(|steering| matches!(steering, Steering::Policy(_))) {
            self.dependencies.invalidate_within(Input::FirstSid, prefix);
        }
    }

    /// The configuration's routes that packets to a SID could take, the longest first.
    pub fn configured_routes_to(
        &self,
        sid: Ipv6Addr,
    ) -> impl Iterator<Item = (Ipv6Net, &Steering)> {
        let vrf = VrfName::default();
        self.route_lengths.keys().rev().filter_map(move |length| {
            let to = Ipv6Net::new_assert(sid, *length).trunc();
            Some((
                to,
                (self.config.routes).get(&RouteKey::new(vrf.clone(), to.into()))?,
            ))
        })
    }

    fn follow_locators(&mut self) {
        self.are_settings_stale = true;
        if self.locators.refresh() {
            self.sids.misplace_all();
            self.read_structures();
        }
    }

    fn read_structures(&mut self) {
        (self.headend.structures).configure(self.locators.usable(), &self.config.csids);
        self.follow_structures(Ipv6Net::default());
    }

    /// Holds every change back, if what the back end would be told might be overturned by zebra.
    /// It comes before the first [`Self::resolve`].
    pub fn await_zebra(&mut self) {
        let config = &self.config;
        let in_frr = config.locators.iter().any(|entry| entry.own.is_none());
        self.awaits_zebra =
            config.startup.frr.is_some() && (in_frr || config.source_address.is_none());
    }

    pub fn stop_awaiting_zebra(&mut self) {
        if std::mem::take(&mut self.awaits_zebra) {
            self.sids.misplace_all();
            let policies = self.config.policies.iter().map(PolicyId::of);
            self.dependencies.stale.policies.extend(policies);
        }
    }

    pub fn set_zebra_connected(&mut self, connected: bool) {
        self.locators.zebra_connected = connected;
        self.follow_locators();
    }

    pub fn set_frr_locator(&mut self, name: String, locator: Option<Locator>) {
        match locator {
            Some(locator) => self.locators.from_frr.insert(name, locator),
            None => self.locators.from_frr.remove(&name),
        };
        self.sids.forget_old_refusals();
        self.follow_locators();
    }

    pub fn set_frr_source(&mut self, address: Option<Ipv6Addr>) {
        self.frr_source = address;
        self.are_settings_stale = true;
    }

    pub fn set_frr_router_id(&mut self, id: Option<Ipv4Addr>) {
        self.frr_router_id = id.filter(|id| !id.is_unspecified());
        self.are_settings_stale = true;
    }

    /// zebra's answer about a SID that the resolver [reserves](Self::reserves).
    pub fn set_reservation(&mut self, address: Ipv6Addr, granted: bool) {
        self.sids.set_reservation(address, granted);
    }

    /// The addresses of `lo`.
    pub fn set_loopback(&mut self, addresses: impl IntoIterator<Item = Ipv6Addr>) {
        let addresses = addresses.into_iter().filter(|a| locator::is_routable(*a));
        let addresses = addresses.collect();
        self.are_settings_stale |= addresses != self.loopback;
        self.loopback = addresses;
    }

    /// A SID that someone else has made on this router, or with `None` has not.
    pub fn set_foreign_sid(&mut self, prefix: Ipv6Net, numbering: Option<Numbering>) {
        let old = match numbering {
            Some(numbering) => self.foreign_sids.insert(prefix, numbering),
            None => self.foreign_sids.remove(&prefix),
        };
        let (structures, dependencies) = (&mut self.headend.structures, &mut self.dependencies);
        if let Some(numbering) = numbering {
            (self.known_sids).add((prefix.addr(), numbering), structures, dependencies);
        }
        if let Some(numbering) = old {
            (self.known_sids).remove((prefix.addr(), numbering), structures, dependencies);
        }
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

    /// The prefix of the route to a SID, if there is one. Only [first SIDs](Self::is_first_sid) matter.
    pub fn set_route_to(&mut self, sid: Ipv6Addr, route: Option<Ipv6Net>) {
        if self.policies.set_route(sid, route) {
            self.dependencies.invalidate(Input::FirstSid(sid));
        }
    }

    pub fn set_path_set(
        &mut self,
        id: PathSetId,
        vrf: VrfName,
        paths: impl Iterator<Item = impl Into<VpnNexthop>>,
    ) {
        let services: Vec<VpnNexthop> = paths.map(Into::into).collect();
        for service in &services {
            let sid = (service.sid, Numbering::Unknown);
            (self.known_sids).add(sid, &mut self.headend.structures, &mut self.dependencies);
        }
        self.replace_path_set(id, Some((vrf, services)));
    }

    pub fn remove_path_set(&mut self, id: PathSetId) {
        self.replace_path_set(id, None);
    }

    fn replace_path_set(&mut self, id: PathSetId, set: Option<(VrfName, Vec<VpnNexthop>)>) {
        for service in self.routes.set_path_set(id, set, context!(self)) {
            let sid = (service.sid, Numbering::Unknown);
            (self.known_sids).remove(sid, &mut self.headend.structures, &mut self.dependencies);
        }
    }

    pub fn import(&mut self, vrf: VrfName, prefix: IpNet, path_set: Option<PathSetId>) {
        self.routes.import(vrf, prefix, path_set, &mut self.edits);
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
        if self.lines.set_remote(line, remote.map(Into::into)) {
            self.dependencies.stale.lines.insert(line.to_owned());
        }
    }

    /// The outcome of the `save` that [`Self::resolve`] has left pending.
    pub fn note_saved(&mut self, outcome: Result<(), String>) {
        self.sids.note_saved(outcome);
    }

    /// Has the next [`Self::resolve`] try again, if the last attempt to save failed.
    pub fn retry(&mut self) {
        self.sids.retry_saving();
    }
}
