//! The speaker: the neighbours, the RIB and the exports behind one interface.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::net::{IpAddr, Ipv6Addr};
use std::ops::RangeInclusive;
use std::time::Instant;

use bytes::Bytes;
use ipnet::{IpNet, Ipv6Net};

use crate::codec::Code;
use crate::family::Nlri;
use crate::session::{Ending, Neighbor, Shared};
use crate::vpn::VrfPrefix;
use crate::{
    Action, Config, ConfigError, ConnectionId, Event, LineConfig, NeighborConfig, NeighborStatus,
    Origination, ReceivedRoute, Restart, VrfConfig, VrfStatus,
};

/// A BGP speaker. The crate's documentation says how to drive it.
pub struct Speaker {
    shared: Shared,
    neighbors: BTreeMap<IpAddr, Neighbor>,
}

impl Speaker {
    pub fn new(config: Config) -> Result<Self, ConfigError> {
        config.validate()?;
        Ok(Self {
            shared: Shared::new(config),
            neighbors: BTreeMap::new(),
        })
    }

    pub fn config(&self) -> &Config {
        &self.shared.config
    }

    /// Changes the speaker's own settings. A new AS number or router id resets every session.
    pub fn set_config(&mut self, config: Config, now: Instant) -> Result<(), ConfigError> {
        config.validate()?;
        let old = std::mem::replace(&mut self.shared.config, config.clone());
        self.shared.tables.set_max_paths(config.max_paths);
        if (old.asn, old.router_id) != (config.asn, config.router_id) {
            for neighbor in self.neighbors.values_mut() {
                neighbor.restart(&Code::CONFIGURATION_CHANGE.into(), &mut self.shared, now);
            }
        } else if old.next_hop != config.next_hop {
            let all: Vec<_> = self.shared.tables.originated().collect();
            self.enqueue_updates(all.iter().copied());
        }
        Ok(())
    }

    /// Adds or changes a neighbour. Its session is reset only when the change needs a new OPEN.
    pub fn set_neighbor(
        &mut self,
        config: NeighborConfig,
        now: Instant,
    ) -> Result<(), ConfigError> {
        let config = NeighborConfig {
            address: config.address.to_canonical(),
            ..config
        };
        config.validate()?;
        match self.neighbors.entry(config.address) {
            Entry::Occupied(known) => known.into_mut().reconfigure(config, &mut self.shared, now),
            Entry::Vacant(new) => {
                let neighbor = new.insert(Neighbor::new(config, &self.shared, now));
                neighbor.handle_timeout(&mut self.shared, now);
            }
        }
        Ok(())
    }

    /// Ends the neighbour's session, drops its routes and forgets it.
    pub fn remove_neighbor(&mut self, address: IpAddr, now: Instant) {
        if let Some(mut neighbor) = self.neighbors.remove(&address.to_canonical()) {
            neighbor.close_all(&Code::DECONFIGURED.into(), &mut self.shared, now);
        }
    }

    /// Ends the session and starts again: for a new port, source or password, say. The neighbour
    /// is told `message` (RFC 9003).
    pub fn reset_neighbor(&mut self, address: IpAddr, message: &str, now: Instant) {
        if let Some(neighbor) = self.neighbors.get_mut(&address.to_canonical()) {
            neighbor.restart(&Code::RESET.saying(message), &mut self.shared, now);
        }
    }

    /// Asks the neighbour to send its routes again. False if it is down or lacks route refresh.
    pub fn refresh_neighbor(&mut self, address: IpAddr) -> bool {
        let neighbor = self.neighbors.get_mut(&address.to_canonical());
        neighbor.is_some_and(Neighbor::request_refresh)
    }

    /// Says that the speaker has just started, and takes over from an earlier run. Neighbours with
    /// [`GracefulRestart::On`](crate::GracefulRestart::On) get no End-of-RIB until
    /// [`finish_restart`](Self::finish_restart).
    pub fn begin_restart(&mut self, restart: Restart) {
        (self.shared.restart, self.shared.is_restarting) = (restart, true);
    }

    /// Says that all of our routes are originated.
    pub fn finish_restart(&mut self) {
        self.shared.is_restarting = false;
        self.end_our_ribs();
    }

    /// Says whether the first routes are still being originated. End-of-RIB waits meanwhile.
    pub fn set_filling(&mut self, is_filling: bool) {
        self.shared.is_filling = is_filling;
        self.end_our_ribs();
    }

    fn end_our_ribs(&mut self) {
        for neighbor in self.neighbors.values_mut() {
            neighbor.end_our_rib(&self.shared);
        }
    }

    /// Ends every session, telling the neighbours `message` (RFC 9003), and forgets them all. Those
    /// that are to keep our routes through a restart are told nothing.
    pub fn shutdown(&mut self, message: &str, now: Instant) {
        for mut neighbor in std::mem::take(&mut self.neighbors).into_values() {
            neighbor.leave(&Code::SHUTDOWN.saying(message), &mut self.shared, now);
        }
    }

    /// Adds or changes a VRF. What it originates stays, and is advertised again where needed.
    pub fn set_vrf(&mut self, name: &str, config: VrfConfig) -> Result<(), ConfigError> {
        let changed = self.shared.tables.exports.set_vrf(name, &config)?;
        self.enqueue_prefixes(&changed);
        self.shared.tables.rib.set_vrf(name, &config);
        Ok(())
    }

    /// Withdraws what the VRF originates and imports, and forgets it.
    pub fn remove_vrf(&mut self, name: &str) {
        let changed = self.shared.tables.exports.remove_vrf(name);
        self.enqueue_prefixes(&changed);
        self.shared.tables.rib.remove_vrf(name);
    }

    /// Replaces all lines; only the difference takes effect. They are exchanged with the
    /// neighbours that have [`Family::Evpn`](crate::Family::Evpn).
    pub fn set_lines(&mut self, lines: &BTreeMap<String, LineConfig>) -> Result<(), ConfigError> {
        let known = Vec::from_iter(self.shared.tables.families.evpn.line_names().cloned());
        let mut changes = BTreeMap::from_iter(known.iter().map(|name| (&**name, None)));
        changes.extend(lines.iter().map(|(name, line)| (name.as_str(), Some(line))));
        self.update_lines(&changes)
    }

    /// Adds or changes these lines, or with `None` removes them: all of them, or on an error none.
    /// Its cost does not grow with the number of other lines.
    pub fn update_lines(
        &mut self,
        changes: &BTreeMap<&str, Option<&LineConfig>>,
    ) -> Result<(), ConfigError> {
        let tables = &mut self.shared.tables;
        let changed = tables
            .families
            .evpn
            .update_lines(&mut tables.rib, changes)?;
        self.enqueue_updates(changed.iter().copied());
        Ok(())
    }

    /// Advertises a prefix of a VRF, behind the VRF's SID, or changes its attributes.
    pub fn originate(
        &mut self,
        vrf: &str,
        prefix: IpNet,
        origination: Origination,
    ) -> Result<(), ConfigError> {
        self.export(Some(vrf), prefix, Some(origination))
    }

    /// Undoes [`originate`](Self::originate).
    pub fn withdraw(&mut self, vrf: &str, prefix: IpNet) {
        // A VRF that is unknown has nothing to withdraw.
        _ = self.export(Some(vrf), prefix, None);
    }

    /// Advertises an IPv6 unicast route without a SID, such as a locator.
    pub fn originate_plain(&mut self, prefix: Ipv6Net, origination: Origination) {
        _ = self.export(None, prefix.into(), Some(origination));
    }

    /// Undoes [`originate_plain`](Self::originate_plain).
    pub fn withdraw_plain(&mut self, prefix: Ipv6Net) {
        _ = self.export(None, prefix.into(), None);
    }

    /// Answers [`Event::Track`]: the IGP's metric to the SID, or `None` if there is no route.
    pub fn set_reachability(&mut self, sid: Ipv6Addr, metric: Option<u32>) {
        self.shared.tables.set_reachability(sid, metric);
    }

    /// Takes a SID as unreachable if its [`Event::Track`] has had no answer.
    pub fn stop_waiting_for(&mut self, sid: Ipv6Addr) {
        if self.shared.tables.rib.is_awaited(sid) {
            self.set_reachability(sid, None);
        }
    }

    /// Offers a connection that a listener accepted. On `None`, close it.
    pub fn accept(&mut self, remote: IpAddr, local: IpAddr, now: Instant) -> Option<ConnectionId> {
        let neighbor = self.neighbors.get_mut(&remote.to_canonical())?;
        neighbor.accept(local, &mut self.shared, now)
    }

    /// Reports that an [`Action::Connect`] succeeded, from this local address.
    pub fn connected(&mut self, connection: ConnectionId, local: IpAddr, now: Instant) {
        if let Some((neighbor, shared)) = self.owner(connection) {
            neighbor.connected(connection, local, shared, now);
        }
    }

    /// Reports that a connection failed or was closed by the neighbour. No [`Action::Close`] follows.
    pub fn disconnected(&mut self, connection: ConnectionId, reason: &str, now: Instant) {
        if let Some((neighbor, shared)) = self.owner(connection) {
            neighbor.close(connection, Ending::Lost(reason.to_owned()), shared, now);
        }
    }

    /// Takes bytes from a connection, cut anywhere.
    pub fn received(&mut self, connection: ConnectionId, bytes: &[u8], now: Instant) {
        if let Some((neighbor, shared)) = self.owner(connection) {
            neighbor.receive(connection, bytes, shared, now);
        }
    }

    /// The next bytes to send: some whole messages. All of them must be sent, in order.
    pub fn poll_transmit(&mut self, connection: ConnectionId, now: Instant) -> Option<Bytes> {
        let (neighbor, shared) = self.owner(connection)?;
        neighbor.transmit(connection, shared, now)
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        self.shared.actions.pop_front().or_else(|| {
            let ready = self.neighbors.values_mut().find_map(Neighbor::poll_ready);
            ready.map(Action::Transmit)
        })
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.shared.tables.poll_event()
    }

    /// Up to `limit` events, and none only if there are no more. Those that move a whole set or a
    /// line come in a batch of their own, so that they wait for no work on prefixes.
    pub fn poll_events(&mut self, limit: usize) -> Vec<Event> {
        self.shared.tables.poll_events(limit)
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due.
    pub fn next_deadline(&self) -> Option<Instant> {
        self.neighbors.values().filter_map(Neighbor::deadline).min()
    }

    /// Runs the timers that are due. Calling it early does no harm.
    pub fn handle_timeout(&mut self, now: Instant) {
        for neighbor in self.neighbors.values_mut() {
            neighbor.handle_timeout(&mut self.shared, now);
        }
    }

    /// Every neighbour, by address.
    pub fn neighbors(&self, now: Instant) -> Vec<NeighborStatus> {
        let all = self.neighbors.values();
        all.map(|neighbor| neighbor.status(&self.shared, now))
            .collect()
    }

    /// Every VRF, by name. It does not walk the routes.
    pub fn vrfs(&self) -> Vec<VrfStatus> {
        let all = self.shared.tables.exports.vrfs();
        all.map(|(name, originated)| {
            let (imported, usable) = self.shared.tables.rib.vrf_counts(name);
            VrfStatus {
                name: name.clone(),
                originated,
                imported,
                usable,
            }
        })
        .collect()
    }

    /// Every received route, in no order: once for each VRF that imports it, or once if none does.
    pub fn routes(&self) -> impl Iterator<Item = ReceivedRoute> + '_ {
        self.shared.tables.rib.routes()
    }

    /// By VRF and prefix, the first `limit` imported routes of others that have a fault or an
    /// unreachable SID: one for each prefix in what `span` gives for its VRF.
    pub fn unusable_routes(
        &self,
        span: impl Fn(&str) -> Option<RangeInclusive<IpNet>>,
        limit: usize,
    ) -> Vec<ReceivedRoute> {
        self.shared.tables.rib.unusable_routes(span, limit)
    }

    #[cfg(test)]
    pub(crate) fn interned(&self) -> usize {
        self.shared.tables.rib.interned() + self.shared.tables.families.held()
    }

    fn owner(&mut self, connection: ConnectionId) -> Option<(&mut Neighbor, &mut Shared)> {
        let neighbor = self
            .neighbors
            .get_mut(self.shared.owners.get(&connection)?)?;
        Some((neighbor, &mut self.shared))
    }

    fn export(
        &mut self,
        vrf: Option<&str>,
        prefix: IpNet,
        origination: Option<Origination>,
    ) -> Result<(), ConfigError> {
        let changed = self.shared.tables.exports.set(vrf, prefix, origination)?;
        self.enqueue_prefixes(changed.as_slice());
        Ok(())
    }

    fn enqueue_prefixes(&mut self, prefixes: &[VrfPrefix]) {
        self.enqueue_updates(prefixes.iter().copied().filter_map(Nlri::of));
    }

    fn enqueue_updates(&mut self, routes: impl Iterator<Item = Nlri> + Clone) {
        for neighbor in self.neighbors.values_mut() {
            neighbor.enqueue_updates(routes.clone());
        }
    }
}
