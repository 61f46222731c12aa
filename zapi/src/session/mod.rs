//! The conversation with zebra, without sockets or clocks.
//!
//! Wants, bytes, surveys and time go in; bytes and events come out. Nothing here queues per
//! change: requests are made from the wants when there is room to send them (`transmit`), and
//! events from our copy of zebra's state when they are read (`mirror`).

mod mirror;
mod receive;
mod restart;
mod srv6;
#[cfg(test)]
mod tests;
mod transmit;

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use ipnet::Ipv6Net;
use tracing::{info, warn};

use crate::codec::{BadHeader, Malformed, VrfId};
use crate::dialect::Dialect;
use crate::{Config, Counters, Event, State, Status, Version, Want, Zebra};
use mirror::{Item, Key, Mirror};
use restart::Told;
use srv6::Srv6;

/// zebra answers in order, and always answers a question about a next hop. So its answer about this
/// address, from the discard prefix (RFC 6666), marks the end of all that was asked for before.
const MARKER: Ipv6Addr = Ipv6Addr::new(0x100, 0, 0, 0, 0, 0, 0, 0x86);

/// How many tracked addresses are registered afresh at a time, with a zebra that loses updates.
const REFRESHED_AT_ONCE: usize = 1024;

/// A reason to make the connection afresh.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Broken {
    #[error(transparent)]
    Framing(#[from] BadHeader),
    #[error("zebra does not speak the dialect of FRR {0} ({1}); check any forced version")]
    WrongDialect(Version, Malformed),
    #[error("zebra did not answer the greeting of FRR {0} within {1:?}; check any forced version")]
    NoGreeting(Version, Duration),
}

pub(crate) struct Session {
    config: Config,
    wants: BTreeSet<Want>,
    mirror: Mirror,
    counters: Counters,
    last_error: Option<String>,
    /// Once the caller has stated every announcement: the others that an earlier process made.
    earlier: Option<Vec<Want>>,
    is_leaving: bool,
    connection: Option<Connection>,
}

/// All that ends with the socket.
struct Connection {
    version: Version,
    dialect: Dialect,
    phase: Phase,
    input: BytesMut,
    hello_sent: bool,
    vrf_names: BTreeMap<VrfId, Arc<str>>,
    vrf_ids: BTreeMap<Arc<str>, VrfId>,
    /// VRFs whose interfaces and router id we have yet to ask for.
    new_vrfs: BTreeSet<VrfId>,
    /// The wants that zebra has been told.
    sent: BTreeSet<Want>,
    /// The wants that it must be told, told again, or told to forget.
    unsent: BTreeSet<Want>,
    /// Announcements that zebra has not answered, and whether a survey has passed since.
    unanswered: BTreeMap<Ipv6Net, bool>,
    /// Something has been sent since the last [`MARKER`] whose end must be known.
    marker_due: bool,
    awaits_marker: bool,
    /// Where [`Self::refresh_tracked`] goes on.
    next_to_refresh: Ipv6Addr,
    restart: Told,
    srv6: Srv6,
}

#[derive(Clone, Copy)]
enum Phase {
    Greeting { until: Instant },
    Settling { until: Instant, zebra: Zebra },
    Settled { zebra: Zebra },
}

impl Connection {
    fn is_accepted(&self) -> bool {
        !matches!(self.phase, Phase::Greeting { .. })
    }

    /// Whether zebra has been told everything, and has sent all the routes that were asked for.
    fn is_in_step(&self) -> bool {
        self.unsent.is_empty() && !self.marker_due && !self.awaits_marker
    }

    /// Asks about the tracked addresses in turn. A lost change of metric shows nowhere else.
    fn refresh_tracked(&mut self) {
        let rest = Want::Track(self.next_to_refresh)..=Want::Track(u128::MAX.into());
        let mut rest = self.sent.range(rest);
        (self.unsent).extend(rest.by_ref().take(REFRESHED_AT_ONCE).cloned());
        self.next_to_refresh = match rest.next() {
            Some(Want::Track(address)) => *address,
            _ => Ipv6Addr::UNSPECIFIED,
        };
    }

    /// Repeats the announcements that have had no answer for a whole interval between surveys.
    /// zebra can leave one unanswered when it arrives as the process that we replace leaves.
    fn repeat_unanswered(&mut self) {
        for (prefix, overdue) in &mut self.unanswered {
            if std::mem::replace(overdue, true) {
                self.unsent.insert(Want::Announce(*prefix));
            }
        }
    }
}

impl Session {
    pub fn new(config: Config) -> Self {
        Self {
            config,
            wants: BTreeSet::new(),
            mirror: Mirror::default(),
            counters: Counters::default(),
            last_error: None,
            earlier: None,
            is_leaving: false,
            connection: None,
        }
    }

    pub fn want(&mut self, want: Want) {
        let want = normalized(want);
        if !self.wants.insert(want.clone()) {
            return;
        }
        let Some(connection) = &mut self.connection else {
            return;
        };
        if let Want::Locator(name) = &want {
            connection.srv6.report(name, &mut self.mirror);
        }
        connection.unsent.insert(want);
    }

    pub fn unwant(&mut self, want: Want) {
        let want = normalized(want);
        if !self.wants.remove(&want) {
            return;
        }
        match &want {
            Want::Locator(name) => self.mirror.remove(&Key::Locator(name.clone())),
            Want::Track(address) => self.mirror.remove(&Key::Tracked(*address)),
            Want::Announce(prefix) => self.mirror.remove(&Key::Announcement(*prefix)),
            Want::Sid(address) => self.mirror.remove(&Key::Sid(*address)),
            Want::Redistribute { vrf, route_type } => self.mirror.remove_items(
                &vrf.as_str().into(),
                Item::Vrf,
                |_| true,
                |state| matches!(state, Event::Route(route) if route.route_type == *route_type),
            ),
        }
        if let Some(connection) = &mut self.connection {
            if connection.sent.contains(&want) {
                connection.unsent.insert(want);
            } else {
                connection.unsent.remove(&want);
            }
        }
    }

    pub fn track_again(&mut self, address: Ipv6Addr) {
        let want = Want::Track(address);
        if let Some(connection) = (self.connection.as_mut()).filter(|it| it.sent.contains(&want)) {
            connection.unsent.insert(want);
        }
    }

    /// The socket is open.
    pub fn connected(&mut self, version: Version, dialect: Dialect, now: Instant) {
        let earlier = self.earlier.iter().flatten();
        self.connection = Some(Connection {
            version,
            dialect,
            phase: Phase::Greeting {
                until: now + self.config.timeout,
            },
            input: BytesMut::new(),
            hello_sent: false,
            vrf_names: BTreeMap::new(),
            vrf_ids: BTreeMap::new(),
            new_vrfs: BTreeSet::new(),
            sent: BTreeSet::new(),
            unsent: self.wants.iter().chain(earlier).cloned().collect(),
            unanswered: BTreeMap::new(),
            marker_due: false,
            awaits_marker: false,
            next_to_refresh: Ipv6Addr::UNSPECIFIED,
            restart: Told::Nothing,
            srv6: Srv6::new(now),
        });
    }

    /// The socket is closed, or could not be opened.
    pub fn disconnected(&mut self, reason: String) {
        if !self.connection.take().is_some_and(|c| c.is_accepted()) {
            self.counters.connect_failures += 1;
        }
        if self.last_error.as_ref() != Some(&reason) {
            warn!(%reason, "no session with zebra; retrying");
        }
        self.last_error = Some(reason.clone());
        self.mirror
            .set(Key::Connection, Event::Disconnected { reason });
    }

    /// When [`tick`](Self::tick) and [`start_survey`](Self::start_survey) next have work.
    pub fn deadline(&self) -> Option<Instant> {
        let connection = self.connection.as_ref()?;
        let survey = connection.srv6.next_survey();
        match connection.phase {
            Phase::Greeting { until } => Some(until),
            Phase::Settling { until, .. } => Some(survey.map_or(until, |at| at.min(until))),
            Phase::Settled { .. } => survey,
        }
    }

    pub fn tick(&mut self, now: Instant) -> Result<(), Broken> {
        let Some(connection) = &mut self.connection else {
            return Ok(());
        };
        match connection.phase {
            Phase::Greeting { until } if now >= until => {
                return Err(Broken::NoGreeting(connection.version, self.config.timeout));
            }
            Phase::Settling { until, zebra } if now >= until => {
                info!("zebra has settled; removing what it no longer has");
                connection.phase = Phase::Settled { zebra };
                self.mirror.sweep();
            }
            _ => {}
        }
        Ok(())
    }

    pub fn has_events(&self) -> bool {
        self.mirror.has_events()
    }

    pub fn next_event(&mut self) -> Option<Event> {
        self.mirror.next_event()
    }

    pub fn status(&self) -> Status {
        let (state, zebra) = match self.connection.as_ref().map(|c| c.phase) {
            None | Some(Phase::Greeting { .. }) => (State::Connecting, None),
            Some(Phase::Settling { zebra, .. }) => (State::Settling, Some(zebra)),
            Some(Phase::Settled { zebra }) => (State::Connected, Some(zebra)),
        };
        let is_known = |it: &Connection| it.srv6.is_known() && it.is_in_step();
        Status {
            caught_up: self.connection.as_ref().is_some_and(is_known) && !self.has_events(),
            state,
            zebra,
            last_error: self.last_error.clone(),
            counters: self.counters,
        }
    }
}

/// zebra ignores a prefix's host bits, so they must not make two wants of one.
fn normalized(want: Want) -> Want {
    match want {
        Want::Announce(prefix) => Want::Announce(prefix.trunc()),
        other => other,
    }
}

/// Counts a fault, and says whether to log it: the first few, then ever more rarely.
fn count(counter: &mut u64) -> bool {
    *counter += 1;
    *counter <= 16 || counter.is_power_of_two()
}
