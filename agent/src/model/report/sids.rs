//! Local SIDs, and what each behaviour has to tell.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};

use dataplane_shim::{
    Appliance, ApplianceAddress, Behavior, Csid, InterfaceName, KeyId, SegmentList, Tpid, Vlans,
    VrfName,
};
use ipnet::Ipv6Net;
use serde::{Deserialize, Serialize};

use super::{Circuit, Origin, Traffic, installed};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sid {
    pub sid: Option<Ipv6Addr>,
    pub length: Option<u8>,
    pub behavior: String,
    pub flavors: Vec<String>,
    pub block_bits: Option<u8>,
    pub csid_bits: Option<u8>,
    pub vrf: Option<VrfName>,
    pub nexthop: Option<IpAddr>,
    pub interface: Option<InterfaceName>,
    /// End.DX2's tags, and the kind of the outermost.
    #[serde(default)]
    pub vlan: Vlans,
    pub tpid: Option<Tpid>,
    pub segments: Option<SegmentList>,
    pub sent: Option<SegmentList>,
    pub policy: Option<String>,
    pub hmac_key: Option<KeyId>,
    pub table_free: Option<TableFree>,
    /// End.DX2V's table.
    #[serde(default)]
    pub circuits: Vec<MappedCircuit>,
    pub netfilter: Option<Netfilter>,
    pub proxy: Option<Proxy>,
    /// It ends the domain's own tunnels.
    #[serde(default)]
    pub nested: bool,
    pub locator: Option<String>,
    pub owner: Origin,
    /// The daemon's protocol, for a SID of FRR's: isis, bgp, static.
    #[serde(default)]
    pub protocol: Option<String>,
    pub installed: bool,
    pub problem: Option<String>,
    #[serde(flatten)]
    pub traffic: Traffic,
}

/// What the behaviour alone tells.
impl From<&Behavior> for Sid {
    fn from(behavior: &Behavior) -> Self {
        let adjacency = behavior.adjacency();
        let mut sid = Self {
            behavior: behavior.name().to_owned(),
            vrf: behavior.vrf().cloned(),
            nexthop: adjacency.map(|to| to.nexthop),
            interface: adjacency.and_then(|to| to.interface.clone()),
            segments: Self::segments_of(behavior),
            ..Self::default()
        };
        match behavior {
            Behavior::EndDx2(circuit) => {
                let circuit = Circuit::from(circuit);
                sid.interface = Some(circuit.interface);
                (sid.vlan, sid.tpid) = (circuit.vlan, circuit.tpid);
            }
            Behavior::EndDx2v(table) => {
                sid.circuits = Vec::from_iter(table.iter().map(|(tags, circuit)| MappedCircuit {
                    carried_vlan: *tags,
                    circuit: circuit.into(),
                }));
            }
            Behavior::EndTf(it) => sid.table_free = Some(it.into()),
            Behavior::EndAnNf(it) => {
                let (arg_bits, netns) = (it.arg_bits, it.netns.clone());
                sid.netfilter = Some(Netfilter { arg_bits, netns });
            }
            Behavior::Proxy(proxy, appliance) => {
                if let Some(ApplianceAddress::Ip(address)) = appliance.address {
                    sid.nexthop = Some(address);
                }
                sid.interface = Some(appliance.out.clone());
                sid.proxy = Some(Proxy::new(proxy, appliance));
            }
            _ => {}
        }
        sid
    }
}

impl Sid {
    /// A SID as a back end has it.
    pub fn new(
        prefix: Ipv6Net,
        sid: &dataplane_shim::Sid,
        owner: Origin,
        problem: Option<String>,
    ) -> Self {
        Self {
            sid: Some(prefix.addr()),
            length: Some(prefix.prefix_len()),
            flavors: sid.flavors.names().map(str::to_owned).collect(),
            block_bits: sid.flavors.csid.map(Csid::block_bits),
            csid_bits: sid.flavors.csid.map(Csid::csid_bits),
            owner,
            installed: problem.is_none(),
            problem,
            ..Self::from(&sid.behavior)
        }
    }

    /// The first list that the behaviour puts on packets.
    pub fn segments_of(behavior: &Behavior) -> Option<SegmentList> {
        match behavior {
            Behavior::Proxy(dataplane_shim::Proxy::Static { segments, .. }, _) => {
                Some(segments.clone())
            }
            _ => Some(behavior.binding()?.lists.first()?.0.clone()),
        }
    }

    /// The address, with its length unless that is 128.
    pub fn label(&self) -> Option<String> {
        Some(match (self.sid?, self.length?) {
            (sid, 128) => sid.to_string(),
            (sid, length) => format!("{sid}/{length}"),
        })
    }

    /// The arguments of End.DX2, End.DX2V, End.AN.NF and the proxies, as the file's keys name them.
    pub fn details(&self) -> Option<String> {
        let mut words = Vec::new();
        words.extend((!self.vlan.is_empty()).then(|| format!("vlan {}", self.vlan)));
        if !self.circuits.is_empty() {
            let circuits = Vec::from_iter(self.circuits.iter().map(ToString::to_string));
            words.push(format!("circuits {}", circuits.join(",")));
        }
        if let Some(Netfilter { arg_bits, netns }) = &self.netfilter {
            words.push(format!("arg-bits {arg_bits}"));
            words.extend(netns.as_ref().map(|name| format!("netns {name}")));
        }
        if let Some(proxy) = &self.proxy {
            let back =
                Some(&proxy.return_interface).filter(|it| Some(*it) != self.interface.as_ref());
            words.push(format!("inner {}", proxy.inner));
            words.extend(proxy.nexthop_mac.as_ref().map(|mac| format!("mac {mac}")));
            words.extend(back.map(|name| format!("return {name}")));
            words.extend(proxy.source.map(|address| format!("source {address}")));
            words.extend(proxy.nat.then(|| "nat".to_owned()));
        }
        (!words.is_empty()).then(|| words.join(" "))
    }

    /// Which SID this is, and its state.
    pub fn sentence(&self) -> String {
        let address = self
            .label()
            .map(|sid| format!(" {sid}"))
            .unwrap_or_default();
        let vrf = self.vrf.as_ref().map(|vrf| format!(" of VRF {vrf}"));
        let (vrf, state) = (vrf.unwrap_or_default(), installed(&self.problem));
        format!("{} SID{address}{vrf} is {state}", self.behavior)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TableFree {
    pub vlan_bits: u8,
    pub port_bits: u8,
    pub ports: Vec<MappedPort>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MappedPort {
    pub port: u16,
    pub interface: InterfaceName,
}

impl From<&dataplane_shim::TableFree> for TableFree {
    fn from(sid: &dataplane_shim::TableFree) -> Self {
        let ports = sid.ports.clone().into_iter();
        Self {
            vlan_bits: sid.layout.vlan_bits(),
            port_bits: sid.layout.port_bits(),
            ports: Vec::from_iter(ports.map(|(port, interface)| MappedPort { port, interface })),
        }
    }
}

impl fmt::Display for TableFree {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ports = self.ports.iter();
        let ports = Vec::from_iter(ports.map(|it| format!("{:#x}={}", it.port, it.interface)));
        write!(f, "ports {}", ports.join(","))
    }
}

/// An entry of an End.DX2V SID's table.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MappedCircuit {
    pub carried_vlan: Vlans,
    #[serde(flatten)]
    pub circuit: Circuit,
}

impl fmt::Display for MappedCircuit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}={}", self.carried_vlan, self.circuit)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Netfilter {
    pub arg_bits: u8,
    pub netns: Option<VrfName>,
}

/// The SID's own `interface`, `nexthop` and `segments` tell the rest.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proxy {
    pub inner: String,
    pub return_interface: InterfaceName,
    pub nexthop_mac: Option<String>,
    pub source: Option<Ipv6Addr>,
    pub nat: bool,
}

impl Proxy {
    fn new(proxy: &dataplane_shim::Proxy, appliance: &Appliance) -> Self {
        Self {
            inner: appliance.inner.name().to_owned(),
            return_interface: appliance.back.clone(),
            nexthop_mac: match appliance.address {
                Some(ApplianceAddress::Mac(mac)) => Some(super::mac_text(mac)),
                _ => None,
            },
            source: match proxy {
                dataplane_shim::Proxy::Static { source, .. } => *source,
                _ => None,
            },
            nat: *proxy == dataplane_shim::Proxy::Masquerading { nat: true },
        }
    }
}
