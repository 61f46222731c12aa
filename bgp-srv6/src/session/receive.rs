//! What each message does in each state (RFC 4271, 8.2.2), and collisions (6.8).

use std::time::Instant;

use tracing::info;

use super::connection::{Connection, PROMPT_OPEN, Stage};
use super::established::Session;
use super::negotiation::NegotiatedCapabilities;
use super::{Ending, Neighbor, Shared};
use crate::codec::{self, Code, Frame, MessageType, Notification, Open};
use crate::{ConnectionId, MessageCounts, State};

impl MessageCounts {
    fn count(&mut self, kind: MessageType) {
        *match kind {
            MessageType::Open => &mut self.open,
            MessageType::Update => &mut self.update,
            MessageType::Notification => &mut self.notification,
            MessageType::Keepalive => &mut self.keepalive,
            MessageType::RouteRefresh => &mut self.route_refresh,
        } += 1;
    }
}

impl Neighbor {
    fn connection(&mut self, id: ConnectionId) -> Option<&mut Connection> {
        self.connections.iter_mut().find(|c| c.id == id)
    }

    pub fn receive(&mut self, id: ConnectionId, bytes: &[u8], shared: &mut Shared, now: Instant) {
        let Some(connection) = self.connection(id) else {
            return;
        };
        connection.delay_open_until = None;
        let mut buffer = std::mem::take(&mut connection.inbox);
        buffer.extend_from_slice(bytes);
        let mut input = &buffer[..];
        while let Some(connection) = self.connection(id) {
            let outcome = match Frame::take(&mut input) {
                Ok(Some(frame)) => self.handle(id, &frame, shared, now),
                Ok(None) => {
                    buffer.drain(..buffer.len() - input.len());
                    connection.inbox = buffer;
                    return;
                }
                Err(notification) => Err(notification.into()),
            };
            if let Err(ending) = outcome {
                self.close(id, ending, shared, now);
            }
        }
    }

    fn handle(
        &mut self,
        id: ConnectionId,
        frame: &Frame<'_>,
        shared: &mut Shared,
        now: Instant,
    ) -> Result<(), Ending> {
        let Some(connection) = self.connections.iter_mut().find(|c| c.id == id) else {
            return Ok(());
        };
        self.record.counters.received.count(frame.kind);
        connection.restart_hold_timer(now);
        match (&mut connection.stage, frame.kind) {
            (_, MessageType::Notification) => {
                return Err(Ending::Received(Notification::parse(frame.body)));
            }
            (Stage::OpenSent { local_address }, MessageType::Open) => {
                let open = Open::parse(frame.body)?;
                let negotiated = NegotiatedCapabilities::agree(
                    &shared.config,
                    &self.config,
                    *local_address,
                    &open,
                )?;
                let outbound = connection.outbound;
                self.resolve_collision(id, outbound, &open, shared, now)?;
                if let Some(connection) = self.connections.iter_mut().find(|c| c.id == id) {
                    connection.confirm(negotiated, &mut self.record.counters.sent, now);
                }
            }
            (Stage::OpenConfirm(negotiated), MessageType::Keepalive) => {
                let neighbor = self.config.address;
                info!(%neighbor, "BGP session established");
                let session = Session::new(id, &self.config, negotiated.clone(), shared, now);
                connection.stage = Stage::Established(Box::new(session));
                self.record.counters.established += 1;
                self.close_where(|other| other.id != id, &Code::COLLISION.into(), shared, now);
                self.resume(shared, now);
            }
            (Stage::Established(_), MessageType::Keepalive) => {}
            (Stage::Established(session), MessageType::Update) => {
                let (config, record) = (&self.config, &mut self.record);
                if let Some(ended) = session.receive_update(frame.body, config, record, shared)? {
                    self.drop_stale(|family| family == ended, shared);
                }
            }
            (Stage::Established(session), MessageType::RouteRefresh) => {
                if let Some(family) = codec::parse_route_refresh(frame.body)
                    && session.negotiated.families.contains(&family)
                {
                    session
                        .adj_rib_out
                        .enqueue_updates(shared.tables.originated(), &[family]);
                }
            }
            (stage, kind) => {
                // RFC 6608.
                let code = match stage {
                    Stage::Connect | Stage::OpenSent { .. } => Code::UNEXPECTED_IN_OPEN_SENT,
                    Stage::OpenConfirm(_) => Code::UNEXPECTED_IN_OPEN_CONFIRM,
                    Stage::Established(_) => Code::UNEXPECTED_IN_ESTABLISHED,
                };
                return Err(code.with(&[kind as u8]).into());
            }
        }
        Ok(())
    }

    /// Closes the rival of a connection that has just had its OPEN, or fails if the rival wins.
    fn resolve_collision(
        &mut self,
        id: ConnectionId,
        outbound: bool,
        theirs: &Open,
        shared: &mut Shared,
        now: Instant,
    ) -> Result<(), Notification> {
        let collision = Notification::from(Code::COLLISION);
        let mut all = self.connections.iter();
        let Some(rival) = all.find(|c| c.id != id && c.is_contender(now)) else {
            return Ok(());
        };
        // The neighbour has lost the old connection without our noticing (RFC 4724, 4.2). But the
        // OPEN of an ordinary collision may come just after the session does.
        if let Some(session) = rival.session()
            && let Some(old) = session.negotiated.kept_on_restart()
            && let Some(new) = &theirs.restart
            && (new.restarting && !old.restarting || now >= session.since + PROMPT_OPEN)
        {
            self.close(
                rival.id,
                Ending::Silent("the neighbor has restarted"),
                shared,
                now,
            );
            return Ok(());
        }
        // The connection made by the higher identifier stays; then by the higher AS (RFC 6286, 2.3).
        let local = &shared.config;
        let ours_stays = (local.router_id, local.asn) > (theirs.router_id, theirs.asn);
        if rival.state() == State::Established || outbound != ours_stays {
            return Err(collision);
        }
        self.close(rival.id, collision.into(), shared, now);
        Ok(())
    }
}
