//! A neighbour's connections: making them, timing them and ending them.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use tracing::{debug, info, warn};

use super::connection::{Connection, Stage};
use super::established::{Session, check_limit};
use super::negotiation::our_open;
use super::restart::Stale;
use super::retry::Retry;
use super::{Ending, Record, Shared};
use crate::codec::{self, Code, Notification};
use crate::family::Nlri;
use crate::{Action, ConnectionId, Family, NeighborConfig, NeighborStatus, State};

/// A session that lasted so long gets quick retries again.
const STABLE_AFTER: Duration = Duration::from_secs(60);

pub(crate) struct Neighbor {
    pub(super) config: NeighborConfig,
    /// At most one outbound, one inbound that is opening, and one that is established.
    pub(super) connections: Vec<Connection>,
    pub(super) record: Record,
    pub(super) stale: Option<Stale>,
    retry: Retry,
    idle_until: Option<Instant>,
}

impl Neighbor {
    pub fn new(config: NeighborConfig, shared: &Shared, now: Instant) -> Self {
        Self {
            config,
            connections: Vec::new(),
            record: Record::default(),
            stale: None,
            retry: Retry::new(now, shared.config.router_id.to_bits()),
            idle_until: None,
        }
    }

    pub fn reconfigure(&mut self, config: NeighborConfig, shared: &mut Shared, now: Instant) {
        let old = std::mem::replace(&mut self.config, config);
        if old == self.config {
            return;
        }
        // What the OPEN said, and what decided which routes were kept.
        let settings = |c: &NeighborConfig| {
            let families = Family::ALL.map(|family| c.families.contains(&family));
            let restart = (
                c.graceful_restart,
                c.restart_time,
                c.assume_graceful_restart,
            );
            (c.asn, c.hold_time, families, c.enforce_first_as, restart)
        };
        if settings(&old) != settings(&self.config) {
            return self.restart(&Code::CONFIGURATION_CHANGE.into(), shared, now);
        }
        self.retry_soon(now);
        let address = self.config.address;
        let mut families = Family::ALL;
        families.sort_by_key(|family| shared.tables.received_count(address, *family));
        let [.., largest] = families;
        if let Err(notification) = check_limit(&self.config, largest, &shared.tables) {
            self.close_all(&notification, shared, now);
        }
    }

    /// Ends every connection, and starts afresh.
    pub fn restart(&mut self, notification: &Notification, shared: &mut Shared, now: Instant) {
        self.close_all(notification, shared, now);
        self.retry_soon(now);
    }

    /// The operator has changed something, so earlier failures say nothing about the next attempt.
    fn retry_soon(&mut self, now: Instant) {
        self.idle_until = None;
        self.retry.forget_failures();
        self.retry.failed(false, self.config.connect_retry, now);
    }

    /// Drops the stale routes too.
    pub fn close_all(&mut self, notification: &Notification, shared: &mut Shared, now: Instant) {
        self.close_where(|_| true, notification, shared, now);
        self.drop_stale(|_| true, shared);
    }

    pub(super) fn close_where(
        &mut self,
        doomed: impl Fn(&Connection) -> bool,
        notification: &Notification,
        shared: &mut Shared,
        now: Instant,
    ) {
        while let Some(connection) = self.connections.iter().find(|c| doomed(c)) {
            self.close(connection.id, notification.clone().into(), shared, now);
        }
    }

    pub fn close(&mut self, id: ConnectionId, ending: Ending, shared: &mut Shared, now: Instant) {
        let Some(index) = self.connections.iter().position(|c| c.id == id) else {
            return;
        };
        let mut connection = self.connections.remove(index);
        shared.owners.remove(&id);
        let mut farewell = BytesMut::new();
        if let Ending::Sent(notification) = &ending
            && connection.state() != State::Connect
        {
            farewell = std::mem::take(&mut connection.outbox);
            notification.emit(&mut farewell);
            self.record.counters.sent.notification += 1;
        }
        if !matches!(ending, Ending::Lost(_)) {
            shared.actions.push_back(Action::Close {
                connection: id,
                farewell: farewell.freeze(),
            });
        }
        self.report(&connection, &ending);

        if let Some(session) = connection.session() {
            self.retire_routes(session, &ending, shared, now);
            if now.duration_since(session.since) >= STABLE_AFTER {
                self.retry.forget_failures();
            }
        }
        let code = ending.notification().map(|notification| notification.code);
        let is_error = code.is_some_and(|code| !code.is_cease() || code == Code::MAX_PREFIXES);
        self.retry.failed(is_error, self.config.connect_retry, now);
        if matches!(&ending, Ending::Sent(sent) if sent.code == Code::MAX_PREFIXES) {
            self.idle_until = Some(now + self.config.max_prefixes_restart);
            self.close_all(&Code::MAX_PREFIXES.into(), shared, now);
        }
    }

    fn report(&mut self, connection: &Connection, ending: &Ending) {
        let neighbor = self.config.address;
        let error = ending.to_string();
        let code = ending.notification().map(|notification| notification.code);
        let was_up = connection.session().is_some();
        let is_spare = code == Some(Code::COLLISION) || self.state() >= State::OpenConfirm;
        let was_never_opened = code.is_some() && connection.state() == State::Connect;
        if !was_up && (is_spare || was_never_opened) {
            return debug!(%neighbor, "BGP connection ended: {error}");
        }
        let previous = if was_up || code.is_some() {
            self.record.last_failure = None;
            self.record.last_reset.replace(error.clone())
        } else {
            self.record.last_failure.replace(error.clone())
        };
        if was_up {
            warn!(%neighbor, "BGP session down: {error}");
            self.record.last_update_error = None;
        } else if previous.as_ref() != Some(&error) {
            info!(%neighbor, "BGP session not established: {error}");
        }
    }

    pub fn accept(
        &mut self,
        local: IpAddr,
        shared: &mut Shared,
        now: Instant,
    ) -> Option<ConnectionId> {
        if self.idle_until.is_some() {
            return None;
        }
        // The neighbour has given up on its earlier attempt, or it would not make another.
        let abandoned = |c: &Connection| !c.outbound && c.session().is_none();
        self.close_where(abandoned, &Code::COLLISION.into(), shared, now);
        let id = shared.register(self.config.address);
        self.connections
            .push(Connection::new(id, false, now, Duration::ZERO));
        self.connected(id, local, shared, now);
        Some(id)
    }

    pub fn connected(&mut self, id: ConnectionId, local: IpAddr, shared: &Shared, now: Instant) {
        let open = our_open(
            &shared.config,
            &self.config,
            self.restart_capability(shared),
        );
        let mut all = self.connections.iter_mut();
        if let Some(connection) = all.find(|c| c.id == id && c.state() == State::Connect) {
            connection.send_open(&open, local, &mut self.record.counters.sent, now);
            connection.delay_open(self.config.delay_open, now);
        }
    }

    pub(super) fn session(&self) -> Option<&Session> {
        self.connections.iter().find_map(Connection::session)
    }

    fn state(&self) -> State {
        let resting = self.idle_until.map_or(State::Active, |_| State::Idle);
        self.connections
            .iter()
            .map(Connection::state)
            .max()
            .unwrap_or(resting)
    }

    fn next_attempt(&self) -> Option<Instant> {
        let is_busy = |c: &Connection| c.outbound || c.state() >= State::OpenConfirm;
        let waits = self.config.passive || self.idle_until.is_some();
        (!waits && !self.connections.iter().any(is_busy)).then_some(self.retry.at)
    }

    pub fn deadline(&self) -> Option<Instant> {
        let timers = self.connections.iter().filter_map(Connection::deadline);
        timers
            .chain(self.idle_until)
            .chain(self.stale.as_ref().map(|stale| stale.until))
            .chain(self.next_attempt())
            .min()
    }

    pub fn handle_timeout(&mut self, shared: &mut Shared, now: Instant) {
        self.idle_until.take_if(|until| *until <= now);
        self.expire_stale(shared, now);
        let sent = &mut self.record.counters.sent;
        let expired: Vec<_> = (self.connections.iter_mut())
            .filter_map(|c| Some((c.id, c.handle_timeout(sent, now).err()?)))
            .collect();
        for (id, ending) in expired {
            self.close(id, ending, shared, now);
        }
        if self.next_attempt().is_some_and(|at| at <= now) {
            let neighbor = self.config.address;
            let connection = shared.register(neighbor);
            let patience = self.retry.patience(self.config.connect_retry);
            self.connections
                .push(Connection::new(connection, true, now, patience));
            shared.actions.push_back(Action::Connect {
                connection,
                neighbor,
            });
        }
    }

    /// A connection with bytes to send, of which the caller has not been told.
    pub fn poll_ready(&mut self) -> Option<ConnectionId> {
        let mut all = self.connections.iter_mut();
        let connection = all.find(|c| !c.transmitting && c.has_output())?;
        connection.transmitting = true;
        Some(connection.id)
    }

    pub fn transmit(&mut self, id: ConnectionId, shared: &Shared, now: Instant) -> Option<Bytes> {
        let connection = self.connections.iter_mut().find(|c| c.id == id)?;
        connection.transmit(shared, &mut self.record.counters.sent, now)
    }

    /// Queues routes of ours that have changed.
    pub fn enqueue_updates(&mut self, routes: impl Iterator<Item = Nlri> + Clone) {
        for connection in &mut self.connections {
            if let Stage::Established(session) = &mut connection.stage {
                let Session {
                    adj_rib_out,
                    negotiated,
                    ..
                } = &mut **session;
                adj_rib_out.enqueue_updates(routes.clone(), &negotiated.families);
            }
        }
    }

    pub fn request_refresh(&mut self) -> bool {
        for Connection { stage, outbox, .. } in &mut self.connections {
            if let Stage::Established(session) = stage
                && session.negotiated.capabilities.route_refresh
            {
                for &family in &session.negotiated.families {
                    codec::emit_route_refresh(outbox, family);
                    self.record.counters.sent.route_refresh += 1;
                }
                return true;
            }
        }
        false
    }

    pub fn status(&self, shared: &Shared, now: Instant) -> NeighborStatus {
        let address = self.config.address;
        let session = self.session();
        let negotiated = session.map(|session| &session.negotiated);
        NeighborStatus {
            address,
            asn: self.config.asn,
            state: self.state(),
            uptime_seconds: session.map(|session| now.duration_since(session.since).as_secs()),
            router_id: negotiated.map(|negotiated| negotiated.router_id),
            local_address: negotiated.map(|negotiated| negotiated.local_address),
            hold_time: negotiated.map(|negotiated| negotiated.hold_time),
            capabilities: negotiated
                .map(|negotiated| negotiated.capabilities)
                .unwrap_or_default(),
            families: session.map_or(Vec::new(), |session| session.families(address, shared)),
            stale_seconds: (self.stale.as_ref()).map(|it| it.until.duration_since(now).as_secs()),
            last_error: self.record.last_error(),
            last_update_error: self.record.last_update_error.clone(),
            counters: self.record.counters,
        }
    }
}
