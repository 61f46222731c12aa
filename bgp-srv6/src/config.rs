//! What the caller tells the speaker about itself, its neighbours and its VRFs.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use serde::Serialize;

use crate::sid::SidInformation;
use crate::{Family, MAX_LINE_ID, RouteDistinguisher, RouteTarget, ServiceSid, SidError};

/// Stands for a 4-byte AS number where only two bytes fit (RFC 6793).
pub(crate) const AS_TRANS: u32 = 23456;
/// So many leave room for routes in a 4096-byte UPDATE.
pub(crate) const MAX_EXPORT_TARGETS: usize = 256;
/// The graceful restart capability has 12 bits for it.
pub const MAX_RESTART_TIME: u16 = 4095;
const MAX_RETRY: Duration = Duration::from_secs(65535);

/// A configuration that the speaker refuses. Nothing has changed when one is returned.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ConfigError {
    #[error("AS number {0} is reserved: use another")]
    ReservedAsn(u32),
    #[error("the router id must not be 0.0.0.0")]
    ZeroRouterId,
    #[error("max-paths must be at least 1")]
    ZeroMaxPaths,
    #[error("{0} cannot be a neighbor or a next hop: use a unicast address")]
    NotUnicast(IpAddr),
    #[error("neighbor {0}: the hold time must be 0, or at least 3 seconds")]
    HoldTime(IpAddr),
    #[error("neighbor {0}: the time between attempts must be 1 to 65535 seconds")]
    RetryTime(IpAddr),
    #[error("neighbor {0}: the restart time must be 1 to {MAX_RESTART_TIME} seconds")]
    RestartTime(IpAddr),
    #[error("neighbor {0} has no address family: give it at least one")]
    NoFamily(IpAddr),
    #[error("VRFs {0} and {1} have the same route distinguisher, or both have none: change one")]
    SameDistinguisher(String, String),
    #[error("VRF {0} has route targets and no route distinguisher: give it one")]
    TargetsWithoutDistinguisher(String),
    #[error("VRF {0} has more than {MAX_EXPORT_TARGETS} export targets: remove some")]
    TooManyTargets(String),
    #[error("VRF {vrf}: SID {sid} cannot be advertised: {why}")]
    InvalidSid {
        vrf: String,
        sid: Ipv6Addr,
        why: SidError,
    },
    #[error("BGP has no VRF {0}: configure it first")]
    UnknownVrf(String),
    #[error("line {line}: an id is from 1 to {MAX_LINE_ID}, and {id} is not")]
    LineId { line: String, id: u32 },
    #[error("lines {0} and {1} have the same route distinguisher and local id: change one")]
    SameLineId(String, String),
    #[error("line {0} has more than {MAX_EXPORT_TARGETS} export targets: remove some")]
    TooManyLineTargets(String),
    #[error("line {line}: SID {sid} cannot be advertised: {why}")]
    InvalidLineSid {
        line: String,
        sid: Ipv6Addr,
        why: SidError,
    },
}

fn check_asn(asn: u32) -> Result<(), ConfigError> {
    match asn {
        0 | AS_TRANS | u32::MAX => Err(ConfigError::ReservedAsn(asn)),
        _ => Ok(()),
    }
}

fn check_unicast(address: IpAddr) -> Result<(), ConfigError> {
    if address.is_unspecified() || address.is_multicast() {
        return Err(ConfigError::NotUnicast(address));
    }
    Ok(())
}

/// The speaker's own settings.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    pub asn: u32,
    pub router_id: Ipv4Addr,
    /// The next hop of the routes that we advertise. Default: each session's local address.
    pub next_hop: Option<Ipv6Addr>,
    /// The most paths of equal cost that a prefix uses. Default: 16.
    pub max_paths: usize,
}

impl Config {
    pub fn new(asn: u32, router_id: Ipv4Addr) -> Self {
        Self {
            asn,
            router_id,
            next_hop: None,
            max_paths: 16,
        }
    }

    /// Checks it as the speaker will.
    pub fn validate(&self) -> Result<(), ConfigError> {
        check_asn(self.asn)?;
        if self.router_id.is_unspecified() {
            return Err(ConfigError::ZeroRouterId);
        }
        if self.max_paths == 0 {
            return Err(ConfigError::ZeroMaxPaths);
        }
        self.next_hop.map(IpAddr::V6).map_or(Ok(()), check_unicast)
    }
}

/// Our part in graceful restart (RFC 4724).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum GracefulRestart {
    /// No route outlives its session.
    Off,
    /// We keep the neighbour's routes while it restarts, if it asks.
    #[default]
    Helper,
    /// We do that, and ask the same of the neighbour.
    On,
}

/// What becomes of the forwarder when the speaker's process ends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Restart {
    /// It goes on, so even an orderly end is a graceful restart.
    pub outlives_us: bool,
    /// It has the routes and SIDs of the last run, as it does not after a reboot.
    pub kept_forwarding: bool,
}

/// One neighbour. Its port, source address and password belong to the caller's sockets.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NeighborConfig {
    pub address: IpAddr,
    pub asn: u32,
    /// Never connect; wait for the neighbour to.
    pub passive: bool,
    /// The families to offer. Default: all but EVPN.
    pub families: Vec<Family>,
    /// The hold time to offer, in seconds; 0 turns keepalives off. Default: 90.
    pub hold_time: u16,
    /// The longest time between attempts to connect. The first attempts come every second.
    /// Default: 30 seconds.
    pub connect_retry: Duration,
    /// The session ends when the neighbour sends more routes than this, over all families.
    pub max_prefixes: Option<u32>,
    /// How long the neighbour is then refused. Default: 60 seconds.
    pub max_prefixes_restart: Duration,
    /// Whether an eBGP route's AS path must start with the neighbour's AS. Default: true.
    pub enforce_first_as: bool,
    pub graceful_restart: GracefulRestart,
    /// For how many seconds the neighbour is asked to keep our routes. Default: 120.
    pub restart_time: u16,
    /// Whether the neighbour's routes outlive its restart in every family, and not only in those
    /// that its graceful restart capability names. Default: false.
    pub assume_graceful_restart: bool,
    /// How long our OPEN waits for the neighbour's (RFC 4271, 8.1.1), up to a second. A neighbour
    /// that has made the connection is about to speak, and is given a tenth of it. Default: zero.
    pub delay_open: Duration,
}

impl NeighborConfig {
    pub fn new(address: IpAddr, asn: u32) -> Self {
        Self {
            address,
            asn,
            passive: false,
            families: vec![Family::Vpnv4, Family::Vpnv6, Family::Ipv6Unicast],
            hold_time: 90,
            connect_retry: Duration::from_secs(30),
            max_prefixes: None,
            max_prefixes_restart: Duration::from_secs(60),
            enforce_first_as: true,
            graceful_restart: GracefulRestart::default(),
            restart_time: 120,
            assume_graceful_restart: false,
            delay_open: Duration::ZERO,
        }
    }

    /// Checks it as the speaker will.
    pub fn validate(&self) -> Result<(), ConfigError> {
        check_asn(self.asn)?;
        check_unicast(self.address)?;
        if matches!(self.hold_time, 1 | 2) {
            return Err(ConfigError::HoldTime(self.address));
        }
        let allowed = Duration::from_secs(1)..=MAX_RETRY;
        if !allowed.contains(&self.connect_retry) || !allowed.contains(&self.max_prefixes_restart) {
            return Err(ConfigError::RetryTime(self.address));
        }
        if !(1..=MAX_RESTART_TIME).contains(&self.restart_time) {
            return Err(ConfigError::RestartTime(self.address));
        }
        if self.families.is_empty() {
            return Err(ConfigError::NoFamily(self.address));
        }
        Ok(())
    }
}

/// One VRF. Start from `default()` and set the fields.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct VrfConfig {
    /// Without one, this is the global table: its IPv6 prefixes are exchanged as IPv6 unicast
    /// routes with a SID (RFC 9252, 5.4), and its IPv4 prefixes are not advertised.
    pub rd: Option<RouteDistinguisher>,
    pub import: Vec<RouteTarget>,
    pub export: Vec<RouteTarget>,
    /// The colour community on its routes.
    pub color: Option<u32>,
    /// IPv4 prefixes are advertised only while there is one.
    pub ipv4_sid: Option<ServiceSid>,
    /// IPv6 prefixes are advertised only while there is one.
    pub ipv6_sid: Option<ServiceSid>,
}

impl VrfConfig {
    /// Checks it as the speaker will, but for clashes with other VRFs.
    pub fn validate(&self, name: &str) -> Result<(), ConfigError> {
        if self.rd.is_none() && !(self.import.is_empty() && self.export.is_empty()) {
            return Err(ConfigError::TargetsWithoutDistinguisher(name.to_owned()));
        }
        if self.export.len() > MAX_EXPORT_TARGETS {
            return Err(ConfigError::TooManyTargets(name.to_owned()));
        }
        for sid in self.ipv4_sid.into_iter().chain(self.ipv6_sid) {
            if let Err(why) = SidInformation::from(sid).validate() {
                let (vrf, sid) = (name.to_owned(), sid.address);
                return Err(ConfigError::InvalidSid { vrf, sid, why });
            }
        }
        Ok(())
    }
}

/// The ORIGIN attribute. The lowest is preferred.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Origin {
    Igp = 0,
    Egp = 1,
    /// What routers give a redistributed route.
    #[default]
    Incomplete = 2,
}

/// The attributes of a prefix that we originate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct Origination {
    pub origin: Origin,
    pub med: Option<u32>,
}

impl Origination {
    pub fn new(origin: Origin, med: Option<u32>) -> Self {
        Self { origin, med }
    }
}
