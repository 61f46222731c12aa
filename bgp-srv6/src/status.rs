//! Answers to queries, for `show` commands and metrics.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use ipnet::IpNet;
use serde::Serialize;

use crate::{Behavior, Family, Origin, RouteDistinguisher, RouteTarget, SidError, SidStructure};

/// The states of RFC 4271, 8.2.2. `as u8` gives the number that the BGP MIB uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub enum State {
    Idle = 1,
    Connect,
    Active,
    OpenSent,
    OpenConfirm,
    Established,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}"))
    }
}

/// The capabilities that both sides of a session have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Capabilities {
    pub four_byte_as: bool,
    pub route_refresh: bool,
    /// IPv6 next hops for VPN-IPv4 routes (RFC 8950).
    pub extended_next_hop: bool,
    pub extended_message: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct MessageCounts {
    pub open: u64,
    pub update: u64,
    pub notification: u64,
    pub keepalive: u64,
    pub route_refresh: u64,
}

/// Totals since the neighbour was configured.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Counters {
    pub sent: MessageCounts,
    pub received: MessageCounts,
    /// Times that the session came up.
    pub established: u64,
    /// Malformed UPDATEs of which some or all routes were treated as withdrawn (RFC 7606).
    pub treated_as_withdraw: u64,
    /// Malformed or repeated attributes that were dropped from an UPDATE (RFC 7606).
    pub attributes_discarded: u64,
}

/// One negotiated family of a session.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct FamilyStatus {
    pub family: Family,
    pub received: usize,
    pub advertised: usize,
    /// Whether the neighbour has sent End-of-RIB (RFC 4724, 2).
    pub end_of_rib: bool,
    /// Why none of our routes can be sent, and what to do about it.
    pub withheld: Option<&'static str>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct NeighborStatus {
    pub address: IpAddr,
    pub asn: u32,
    pub state: State,
    /// This and the fields down to `families` are set only while the session is established.
    pub uptime_seconds: Option<u64>,
    pub router_id: Option<Ipv4Addr>,
    pub local_address: Option<IpAddr>,
    pub hold_time: Option<u16>,
    pub capabilities: Capabilities,
    pub families: Vec<FamilyStatus>,
    /// While routes of an earlier session are kept for a graceful restart: for how long at most.
    pub stale_seconds: Option<u64>,
    /// Why the last attempt at a session failed, and why the last session ended.
    pub last_error: Option<String>,
    /// What was wrong with the last malformed UPDATE that the present session survived.
    pub last_update_error: Option<String>,
    pub counters: Counters,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct VrfStatus {
    pub name: Arc<str>,
    /// Prefixes that it originates.
    pub originated: usize,
    /// Prefixes for which it imports a route with a valid SID.
    pub imported: usize,
    /// Those of them that have a usable path.
    pub usable: usize,
}

/// Whether a received route is used, and why not. `Display` gives the reason in words.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RouteStatus {
    /// It is the best path, or one of several of equal cost.
    Used,
    NotBest,
    SidUnreachable,
    NotImported,
    NoSid,
    InvalidSid(SidError),
    /// Our AS is in its AS path.
    AsLoop,
    /// Its ORIGINATOR_ID is our router id.
    OwnRoute,
    InvalidNextHop,
}

impl fmt::Display for RouteStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Used => "used",
            Self::NotBest => "not best",
            Self::SidUnreachable => "SID unreachable",
            Self::NotImported => "no VRF imports it",
            Self::NoSid => "no SID",
            Self::InvalidSid(why) => return f.pad(&format!("invalid SID: {why}")),
            Self::AsLoop => "AS loop",
            Self::OwnRoute => "our own route",
            Self::InvalidNextHop => "invalid next hop",
        })
    }
}

crate::serialize_as_text!(RouteStatus);

/// A received route as one VRF sees it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ReceivedRoute {
    /// `None` when no VRF imports it.
    pub vrf: Option<Arc<str>>,
    pub prefix: IpNet,
    pub status: RouteStatus,
    pub neighbor: IpAddr,
    pub family: Family,
    pub rd: Option<RouteDistinguisher>,
    pub label: Option<u32>,
    pub next_hop: IpAddr,
    /// The whole SID; as it was received when it is invalid.
    pub sid: Option<Ipv6Addr>,
    pub behavior: Option<Behavior>,
    pub structure: Option<SidStructure>,
    pub origin: Origin,
    /// As routers print it: `65001 {65002,65003}`.
    pub as_path: String,
    pub med: Option<u32>,
    pub local_pref: Option<u32>,
    pub originator_id: Option<Ipv4Addr>,
    pub route_targets: Vec<RouteTarget>,
    pub color: Option<u32>,
    /// Standard and large communities: `65000:1`, `no-export`, `65000:1:2`.
    pub communities: Vec<String>,
}
