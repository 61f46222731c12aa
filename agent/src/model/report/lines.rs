//! Ethernet lines, and the rows of `show vpn`.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};

use dataplane_shim::{InterfaceName, Tpid, Vlans};
use serde::{Deserialize, Serialize};

use super::{Origin, Path, Traffic, Vpn};

/// One element of `show vpn --json`. Its `type` tells which.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum AnyVpn {
    Line(Box<Line>),
    L3(Box<Vpn>),
}

impl AnyVpn {
    pub fn list(vpns: Vec<Vpn>, lines: Vec<Line>) -> Vec<Self> {
        let vpns = vpns.into_iter().map(Box::new).map(Self::L3);
        let lines = lines.into_iter().map(Box::new).map(Self::Line);
        vpns.chain(lines).collect()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LineKind {
    L2vpn,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Signalling {
    Static,
    Evpn,
}

impl fmt::Display for Signalling {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// A service interface of RFC 8214, section 2. A line without one takes its circuit's tags off.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum LineService {
    VlanBased,
}

impl fmt::Display for LineService {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Circuit {
    pub interface: InterfaceName,
    pub vlan: Vlans,
    /// Of the outermost tag, if there is one.
    pub tpid: Option<Tpid>,
}

impl From<&dataplane_shim::Circuit> for Circuit {
    fn from(circuit: &dataplane_shim::Circuit) -> Self {
        Self {
            interface: circuit.interface.clone(),
            vlan: circuit.vlans,
            tpid: (!circuit.vlans.is_empty()).then_some(circuit.tpid),
        }
    }
}

impl fmt::Display for Circuit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        dataplane_shim::Circuit::new(self.interface.clone(), self.vlan).fmt(f)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Line {
    #[serde(rename = "type")]
    pub kind: LineKind,
    pub name: String,
    pub origin: Origin,
    pub signalling: Signalling,
    pub up: bool,
    /// Why it is down.
    pub problem: Option<String>,
    /// Why some of its frames will not get through.
    pub warning: Option<String>,
    #[serde(flatten)]
    pub circuit: Circuit,
    pub service: Option<LineService>,
    pub carried_vlan: Vlans,
    pub mtu: Option<u16>,
    pub local_sid: Option<Ipv6Addr>,
    pub remote_sid: Option<Ipv6Addr>,
    /// What EVPN has told of the far end.
    pub remote: Option<RemoteEnd>,
    pub policy: Option<String>,
    pub locator: Option<String>,
    pub rd: Option<String>,
    pub import: Vec<String>,
    pub export: Vec<String>,
    pub local_id: Option<u32>,
    pub remote_id: Option<u32>,
    pub color: Option<u32>,
    /// Whether BGP has this end's route to send.
    pub advertised: bool,
    pub paths: Vec<Path>,
    /// From the circuit, into the core.
    pub encapsulated: Traffic,
    /// From the core, out of the circuit.
    pub delivered: Traffic,
}

impl Line {
    /// `up`, or `down` and why.
    pub fn state(&self) -> String {
        match &self.problem {
            Some(why) => format!("down: {why}"),
            None => "up".to_owned(),
        }
    }

    /// Which line this is, and its state.
    pub fn sentence(&self) -> String {
        format!("line {} on {} is {}", self.name, self.circuit, self.state())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RemoteEnd {
    pub next_hop: IpAddr,
    pub mtu: Option<u16>,
    /// No primary PE is usable, and this is the backup.
    pub backup: bool,
}
