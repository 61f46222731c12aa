//! What comes out of the speaker: work for the sockets, and changes for the forwarder.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use bytes::Bytes;
use ipnet::IpNet;
use serde::Serialize;

use crate::{Behavior, Color, LineProblem, MAX_COLORS, RemoteEnd, SidStructure};

/// One TCP connection. Ids are never used twice, and calls that name a dead one are ignored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(pub(crate) u64);

/// Work for the owner of the sockets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// Connect to the neighbour, then call [`connected`](crate::Speaker::connected) or
    /// [`disconnected`](crate::Speaker::disconnected).
    Connect {
        connection: ConnectionId,
        neighbor: IpAddr,
    },
    /// There are bytes to send. Call [`poll_transmit`](crate::Speaker::poll_transmit) whenever the
    /// socket has room, until it gives `None`; only after that does this action come again.
    Transmit(ConnectionId),
    /// Send what was already pulled and then `farewell` (a NOTIFICATION, or nothing), for a few
    /// seconds at most, and close; or give up connecting. The speaker has forgotten the connection.
    Close {
        connection: ConnectionId,
        farewell: Bytes,
    },
}

/// Names the paths that some prefixes of one VRF share. It may be used again once it is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct PathSetId(pub u32);

impl fmt::Display for PathSetId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// One way to a prefix: encapsulate to `sid`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[non_exhaustive]
pub struct Path {
    /// The whole SID, with any transposed bits put back.
    pub sid: Ipv6Addr,
    pub behavior: Behavior,
    pub structure: SidStructure,
    /// The BGP next hop: the PE, and the endpoint of an SR policy.
    pub next_hop: IpAddr,
    /// The highest of the route's colour communities (RFC 9012, 4.3).
    pub color: Option<u32>,
    /// Its colours with their colour-only bits, the highest first.
    pub colors: [Option<Color>; MAX_COLORS],
}

/// A change for the forwarder. Events are worked out as they are pulled, so changes that cancel
/// each other give none.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// Report this SID's reachability with [`set_reachability`](crate::Speaker::set_reachability),
    /// now and whenever it changes. Until then it is not used, and a prefix that has moved to it
    /// keeps its former paths.
    Track(Ipv6Addr),
    /// No imported route has this SID any more.
    Untrack(Ipv6Addr),
    /// The best usable paths of a set: at least one, all of equal cost, each with its own SID.
    /// It comes before the first route that names `id`, and again when reachability changes them.
    PathSet {
        id: PathSetId,
        vrf: Arc<str>,
        paths: Vec<Path>,
    },
    /// The prefix now uses this set; `None` when it is withdrawn or none of its paths is usable.
    Route {
        vrf: Arc<str>,
        prefix: IpNet,
        path_set: Option<PathSetId>,
    },
    /// No route names the set any more.
    PathSetRemoved(PathSetId),
    /// A line's remote end, or why it has none. A new line gets one at once, and a removed one
    /// gets none.
    Line {
        name: Arc<str>,
        remote: Result<RemoteEnd, LineProblem>,
    },
}

impl Event {
    /// Whether it may be a failover, which must wait for nothing.
    pub(crate) fn moves_traffic(&self) -> bool {
        matches!(self, Self::PathSet { .. } | Self::Line { .. })
    }
}
