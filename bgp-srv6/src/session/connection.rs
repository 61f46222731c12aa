//! One TCP connection: its stage in the state machine, its buffers and its timers.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};

use super::established::Session;
use super::negotiation::NegotiatedCapabilities;
use super::{Ending, Shared};
use crate::codec::{self, Code, Open};
use crate::{ConnectionId, MessageCounts, State};

/// The hold time until the neighbour's OPEN comes (RFC 4271, 8.2.2).
const OPEN_HOLD_TIME: Duration = Duration::from_secs(240);
/// The least time for which a neighbour may refuse to read (RFC 9687, 6).
const SEND_HOLD_TIME: Duration = Duration::from_secs(480);
/// A live neighbour answers our OPEN within this time.
pub(super) const PROMPT_OPEN: Duration = Duration::from_secs(5);
/// Well within [`PROMPT_OPEN`].
const MAX_DELAY_OPEN: Duration = Duration::from_secs(1);

pub(super) enum Stage {
    Connect,
    OpenSent { local_address: IpAddr },
    OpenConfirm(NegotiatedCapabilities),
    Established(Box<Session>),
}

pub(super) struct Connection {
    pub id: ConnectionId,
    pub outbound: bool,
    pub stage: Stage,
    /// The start of a message whose end has not come.
    pub inbox: Vec<u8>,
    /// Messages other than UPDATE, which go ahead of any that are queued.
    pub outbox: BytesMut,
    /// Whether the caller has been told to transmit, and has not yet run dry.
    pub transmitting: bool,
    /// When the attempt to connect is given up or, later, when the hold timer expires.
    expires: Option<Instant>,
    last_sent: Instant,
    /// Our OPEN stays in the outbox until then, or until the neighbour speaks.
    pub delay_open_until: Option<Instant>,
}

impl Connection {
    pub fn new(id: ConnectionId, outbound: bool, now: Instant, patience: Duration) -> Self {
        Self {
            id,
            outbound,
            stage: Stage::Connect,
            inbox: Vec::new(),
            outbox: BytesMut::new(),
            transmitting: false,
            expires: Some(now + patience),
            last_sent: now,
            delay_open_until: None,
        }
    }

    pub fn state(&self) -> State {
        match self.stage {
            Stage::Connect => State::Connect,
            Stage::OpenSent { .. } => State::OpenSent,
            Stage::OpenConfirm(_) => State::OpenConfirm,
            Stage::Established(_) => State::Established,
        }
    }

    /// Whether it counts in a collision. If one in OpenSent did not, each side could confirm the
    /// connection that the other then closes. One that stays silent must not block a live one.
    pub fn is_contender(&self, now: Instant) -> bool {
        match self.stage {
            Stage::Connect => false,
            Stage::OpenSent { .. } => now < self.last_sent + PROMPT_OPEN,
            Stage::OpenConfirm(_) | Stage::Established(_) => true,
        }
    }

    fn negotiated(&self) -> Option<&NegotiatedCapabilities> {
        match &self.stage {
            Stage::Connect | Stage::OpenSent { .. } => None,
            Stage::OpenConfirm(negotiated) => Some(negotiated),
            Stage::Established(session) => Some(&session.negotiated),
        }
    }

    pub fn session(&self) -> Option<&Session> {
        match &self.stage {
            Stage::Established(session) => Some(session),
            _ => None,
        }
    }

    /// `None` before it is agreed, and when it is agreed to be zero.
    fn hold_time(&self) -> Option<Duration> {
        let seconds = self.negotiated()?.hold_time;
        (seconds != 0).then(|| Duration::from_secs(seconds.into()))
    }

    pub fn send_open(
        &mut self,
        open: &Open,
        local: IpAddr,
        sent: &mut MessageCounts,
        now: Instant,
    ) {
        open.emit(&mut self.outbox);
        sent.open += 1;
        self.last_sent = now;
        self.stage = Stage::OpenSent {
            local_address: local.to_canonical(),
        };
        self.expires = Some(now + OPEN_HOLD_TIME);
    }

    pub fn delay_open(&mut self, delay: Duration, now: Instant) {
        let delay = delay.min(MAX_DELAY_OPEN) / if self.outbound { 1 } else { 10 };
        self.delay_open_until = Some(now + delay).filter(|until| *until > now);
    }

    pub fn confirm(
        &mut self,
        negotiated: NegotiatedCapabilities,
        sent: &mut MessageCounts,
        now: Instant,
    ) {
        self.stage = Stage::OpenConfirm(negotiated);
        self.send_keepalive(sent);
        self.restart_hold_timer(now);
    }

    fn send_keepalive(&mut self, sent: &mut MessageCounts) {
        codec::emit_keepalive(&mut self.outbox);
        sent.keepalive += 1;
    }

    pub fn restart_hold_timer(&mut self, now: Instant) {
        self.expires = self.hold_time().map(|hold_time| now + hold_time);
    }

    /// When a KEEPALIVE is due or, if a message is still waiting, when we give up on the reader.
    fn send_deadline(&self) -> Option<Instant> {
        let hold_time = self.hold_time()?;
        Some(if self.outbox.is_empty() {
            self.last_sent + hold_time / 3
        } else {
            self.last_sent + SEND_HOLD_TIME.max(2 * hold_time)
        })
    }

    pub fn deadline(&self) -> Option<Instant> {
        let timers = [self.expires, self.send_deadline(), self.delay_open_until];
        timers.into_iter().flatten().min()
    }

    pub fn handle_timeout(&mut self, sent: &mut MessageCounts, now: Instant) -> Result<(), Ending> {
        self.delay_open_until.take_if(|until| *until <= now);
        if self.expires.is_some_and(|expires| expires <= now) {
            return Err(match self.stage {
                Stage::Connect => Ending::ConnectTimeout,
                _ => Ending::Sent(Code::HOLD_TIMER_EXPIRED.into()),
            });
        }
        if self.send_deadline().is_some_and(|deadline| deadline <= now) {
            if !self.outbox.is_empty() {
                return Err(Ending::Sent(Code::SEND_HOLD_TIMER_EXPIRED.into()));
            }
            self.send_keepalive(sent);
        }
        Ok(())
    }

    pub fn has_output(&self) -> bool {
        !self.outbox.is_empty() && self.delay_open_until.is_none()
            || self.session().is_some_and(|s| s.adj_rib_out.has_queued())
    }

    pub fn transmit(
        &mut self,
        shared: &Shared,
        sent: &mut MessageCounts,
        now: Instant,
    ) -> Option<Bytes> {
        let mut out = std::mem::take(&mut self.outbox);
        if let Stage::Established(session) = &mut self.stage {
            let Session {
                adj_rib_out,
                negotiated,
                ..
            } = &mut **session;
            while out.is_empty() && adj_rib_out.has_queued() {
                sent.update +=
                    adj_rib_out.emit(&mut out, &shared.tables, &shared.config, negotiated);
            }
        }
        if out.is_empty() {
            self.transmitting = false;
            return None;
        }
        self.last_sent = now;
        Some(out.freeze())
    }
}
