//! The state machine of RFC 4271, 8: one [`Neighbor`], with a [`Connection`] for each socket.
//!
//! A neighbour starts by itself, and after an error goes straight back to Active. It rests in Idle
//! only after it has passed its limit of prefixes.

mod adj_rib_out;
mod connection;
mod established;
mod negotiation;
mod neighbor;
mod receive;
mod restart;
mod retry;

use std::collections::VecDeque;
use std::fmt;
use std::net::IpAddr;

use rustc_hash::FxHashMap;
use tracing::{debug, warn};

pub(crate) use neighbor::Neighbor;

use crate::codec::Notification;
use crate::route_tables::RouteTables;
use crate::{Action, Config, ConnectionId, Counters};

/// The parts of the speaker that all neighbours use.
pub(crate) struct Shared {
    pub config: Config,
    pub tables: RouteTables,
    pub actions: VecDeque<Action>,
    /// The neighbour of each live connection.
    pub owners: FxHashMap<ConnectionId, IpAddr>,
    pub restart: crate::Restart,
    /// Whether some routes of ours may be yet to be originated.
    pub is_restarting: bool,
    /// The same, for every neighbour and for any start.
    pub is_filling: bool,
    connections_made: u64,
}

impl Shared {
    pub fn new(config: Config) -> Self {
        let mut tables = RouteTables::default();
        tables.set_max_paths(config.max_paths);
        Self {
            config,
            tables,
            actions: VecDeque::new(),
            owners: FxHashMap::default(),
            restart: Default::default(),
            is_restarting: false,
            is_filling: false,
            connections_made: 0,
        }
    }

    fn register(&mut self, neighbor: IpAddr) -> ConnectionId {
        self.connections_made += 1;
        let id = ConnectionId(self.connections_made);
        self.owners.insert(id, neighbor);
        id
    }
}

/// Why a connection ends.
pub(crate) enum Ending {
    Sent(Notification),
    Received(Notification),
    ConnectTimeout,
    /// We close it with no NOTIFICATION, for this reason.
    Silent(&'static str),
    /// The caller has lost the socket, for this reason.
    Lost(String),
}

impl Ending {
    fn notification(&self) -> Option<&Notification> {
        match self {
            Self::Sent(notification) | Self::Received(notification) => Some(notification),
            Self::ConnectTimeout | Self::Silent(_) | Self::Lost(_) => None,
        }
    }
}

impl From<Notification> for Ending {
    fn from(notification: Notification) -> Self {
        Self::Sent(notification)
    }
}

impl fmt::Display for Ending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sent(notification) => write!(f, "sent {notification}"),
            Self::Received(notification) => write!(f, "received {notification}"),
            Self::ConnectTimeout => {
                f.write_str("no answer: check the route to the neighbor, and the password")
            }
            Self::Silent(reason) => f.write_str(reason),
            Self::Lost(reason) => f.write_str(reason),
        }
    }
}

/// What is remembered of a neighbour from one session to the next.
#[derive(Default)]
struct Record {
    counters: Counters,
    /// What ended the last session, or the last attempt that got as far as a NOTIFICATION.
    last_reset: Option<String>,
    /// What the socket said about the latest attempt since then.
    last_failure: Option<String>,
    last_update_error: Option<String>,
    update_errors: u64,
}

impl Record {
    /// Failed attempts to connect must not hide why the session ended in the first place.
    fn last_error(&self) -> Option<String> {
        match (&self.last_failure, &self.last_reset) {
            (Some(failure), Some(reset)) => Some(format!("{failure}; before that: {reset}")),
            (failure, reset) => failure.clone().or_else(|| reset.clone()),
        }
    }

    /// Warns of the first errors, and then ever more rarely: a bad feed must not fill the log.
    fn update_error(&mut self, neighbor: IpAddr, error: String) {
        self.update_errors += 1;
        let count = self.update_errors;
        if count <= 16 || count.is_power_of_two() {
            warn!(%neighbor, count, "malformed BGP UPDATE: {error}");
        } else {
            debug!(%neighbor, count, "malformed BGP UPDATE: {error}");
        }
        self.last_update_error = Some(error);
    }
}
