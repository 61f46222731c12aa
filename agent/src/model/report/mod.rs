//! What the daemon tells of itself. Serialized, these types are the JSON of `srv6d show`.

mod lines;
mod policies;
mod sids;
pub mod text;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use dataplane_shim::{
    DropCounter, EncapMode, InterfaceCounters, InterfaceName, KeyId, RouteKey, SegmentList, Via,
    VrfName,
};
use ipnet::{IpNet, Ipv6Net};
use serde::{Deserialize, Serialize};

pub use self::lines::{AnyVpn, Circuit, Line, LineKind, LineService, RemoteEnd, Signalling};
pub use self::policies::{CandidatePath, Policy, PolicyList};
pub use self::sids::Sid;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traffic {
    pub packets: u64,
    pub bytes: u64,
}

impl From<dataplane_shim::Traffic> for Traffic {
    fn from(traffic: dataplane_shim::Traffic) -> Self {
        Self {
            packets: traffic.packets,
            bytes: traffic.bytes,
        }
    }
}

impl std::iter::Sum for Traffic {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), |sum, one| Self {
            packets: sum.packets + one.packets,
            bytes: sum.bytes + one.bytes,
        })
    }
}

/// Who stated something, or where it was found.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(rename_all = "lowercase")]
pub enum Origin {
    #[default]
    Config,
    Api,
    Vtysh,
    Frr,
    Bgp,
    L3vpn,
    Policy,
    Loopback,
    Locator,
    L2vpn,
    /// A route in the kernel that FRR did not make.
    Kernel,
}

impl std::fmt::Display for Origin {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.serialize(f)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    pub config: String,
    pub uptime_seconds: u64,
    pub ready: bool,
    pub problem: Option<String>,
    pub dataplane: String,
    pub source_address: Option<Ipv6Addr>,
    pub source_origin: Option<Origin>,
    pub router_id: Option<Ipv4Addr>,
    pub frr: Frr,
    pub interfaces: Vec<Interface>,
    pub workers: Vec<Traffic>,
    /// Empty if any source may send to a SID.
    #[serde(default)]
    pub sid_sources: Vec<Ipv6Net>,
}

impl Status {
    /// Whether Linux forwards the packets, as it does when srv6d has no thread for them.
    pub fn forwards_in_kernel(&self) -> bool {
        self.workers.is_empty()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Frr {
    pub enabled: bool,
    pub connected: bool,
    pub version: Option<String>,
    pub problem: Option<String>,
    #[serde(default)]
    pub fpm: Option<Fpm>,
}

/// zebra's stream of routes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fpm {
    pub listen: String,
    pub connected: bool,
    pub routes: usize,
    pub stale: usize,
    pub messages: u64,
    pub malformed: u64,
    pub refused_connections: u64,
    pub problem: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Interface {
    pub name: InterfaceName,
    pub vrf: Option<VrfName>,
    pub problem: Option<String>,
    pub io: Option<String>,
    pub received: Traffic,
    pub sent: Traffic,
}

impl From<InterfaceCounters> for Interface {
    fn from(counters: InterfaceCounters) -> Self {
        Self {
            name: counters.name,
            vrf: counters.vrf,
            problem: counters.problem,
            io: counters.io,
            received: counters.received.into(),
            sent: counters.sent.into(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Locator {
    pub name: String,
    pub origin: Origin,
    pub prefix: Option<Ipv6Net>,
    pub structure: Option<Structure>,
    pub usid: bool,
    pub problem: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Structure {
    pub block_bits: u8,
    pub node_bits: u8,
    pub function_bits: u8,
    pub argument_bits: u8,
}

pub fn mac_text(mac: [u8; 6]) -> String {
    mac.map(|byte| format!("{byte:02x}")).join(":")
}

/// The state of a route or a SID, in words.
pub fn installed(problem: &Option<String>) -> String {
    match problem {
        Some(why) => format!("not installed: {why}"),
        None => "installed".to_owned(),
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Route {
    pub vrf: VrfName,
    pub to: IpNet,
    pub from: Option<Ipv6Net>,
    pub origin: Origin,
    /// The daemon's protocol, for a route of FRR's: isis, bgp, static.
    #[serde(default)]
    pub protocol: Option<String>,
    pub paths: Vec<Path>,
    pub installed: bool,
    pub problem: Option<String>,
    /// It is not installed, and yet keeps its packets from any shorter prefix.
    #[serde(default)]
    pub dropping: bool,
}

impl Route {
    pub fn state(&self) -> String {
        match &self.problem {
            Some(why) if self.dropping => format!("dropping: {why}"),
            problem => installed(problem),
        }
    }

    pub fn new(key: &RouteKey, origin: Origin, paths: Vec<Path>, problem: Option<String>) -> Self {
        Self {
            vrf: key.vrf.clone(),
            to: key.to,
            from: key.from,
            origin,
            protocol: None,
            paths,
            installed: problem.is_none(),
            problem,
            dropping: false,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Path {
    /// As written, with any service SID. It may be longer than a list that is sent can be.
    pub segments: Option<Vec<Ipv6Addr>>,
    /// After packing.
    pub sent: Option<SegmentList>,
    pub policy: Option<String>,
    pub mode: Option<EncapMode>,
    pub hmac_key: Option<KeyId>,
    pub via: Option<IpAddr>,
    pub interface: Option<InterfaceName>,
    pub weight: u16,
}

impl From<&dataplane_shim::Path> for Path {
    fn from(path: &dataplane_shim::Path) -> Self {
        let (segments, mode, hmac_key, via, interface) = match path.via.clone() {
            Via::Segments {
                segments,
                mode,
                hmac_key,
            } => (Some(segments), Some(mode), hmac_key, None, None),
            Via::Gateway { address, interface } => (None, None, None, Some(address), interface),
        };
        Self {
            segments: segments.map(|list| list.as_slice().to_vec()),
            sent: None,
            policy: None,
            mode,
            hmac_key,
            via,
            interface,
            weight: path.weight.get(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Neighbor {
    pub address: IpAddr,
    pub port: u16,
    pub asn: u32,
    pub state: String,
    pub router_id: Option<Ipv4Addr>,
    pub uptime_seconds: Option<u64>,
    pub families: Vec<String>,
    pub prefixes_received: usize,
    pub prefixes_sent: usize,
    pub last_error: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vpn {
    #[serde(rename = "type")]
    pub kind: String,
    #[serde(default)]
    pub origin: Origin,
    pub vrf: VrfName,
    pub rd: Option<String>,
    pub import: Vec<String>,
    pub export: Vec<String>,
    pub color: Option<u32>,
    pub locator: String,
    pub sid_ipv4: Option<Ipv6Addr>,
    pub sid_ipv6: Option<Ipv6Addr>,
    pub imported: usize,
    pub exported: usize,
    pub encapsulated: Traffic,
    pub problem: Option<String>,
}

/// A VRF's prefixes from BGP, and those that its routing table offers to BGP.
#[derive(Clone, Copy, Debug, Default)]
pub struct PrefixCounts {
    pub imported: usize,
    pub offered_ipv4: usize,
    pub offered_ipv6: usize,
}

impl Vpn {
    /// A family's prefixes are exported only while it has a SID.
    pub fn counted(self, prefixes: PrefixCounts) -> Self {
        Self {
            imported: prefixes.imported,
            exported: self.sid_ipv4.map_or(0, |_| prefixes.offered_ipv4)
                + self.sid_ipv6.map_or(0, |_| prefixes.offered_ipv6),
            ..self
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Drop {
    pub reason: String,
    pub packets: u64,
    pub meaning: String,
}

impl From<DropCounter> for Drop {
    fn from(counter: DropCounter) -> Self {
        Self {
            reason: counter.reason.to_owned(),
            packets: counter.packets,
            meaning: counter.meaning.to_owned(),
        }
    }
}

/// All but the lists that grow with the number of routes, taken at one moment.
#[derive(Clone, Debug)]
pub struct Summary {
    pub status: Status,
    pub locators: Vec<Locator>,
    pub sids: Vec<Sid>,
    pub policies: Vec<Policy>,
    pub vpns: Vec<Vpn>,
    pub lines: Vec<Line>,
    pub drops: Vec<Drop>,
    pub encapsulated: Vec<(VrfName, Traffic)>,
    pub route_counts: Vec<(VrfName, Origin, usize)>,
    pub last_reload_ok: bool,
}
