//! What the BGP speaker is told to be and to advertise.

use std::net::{Ipv4Addr, Ipv6Addr};

use bgp_srv6::{LineConfig, Origination, VrfConfig};
use dataplane_shim::VrfName;
use ipnet::IpNet;

use crate::model::config::{self, SharedMap};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub bgp: config::Bgp,
    pub frr_router_id: Option<Ipv4Addr>,
    pub vrfs: SharedMap<VrfName, VrfConfig>,
    /// Every EVPN line by name, whether or not it is up. EVPN is offered once there is one.
    pub lines: SharedMap<String, LineConfig>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Command {
    /// Replaces all settings; only the difference takes effect. `None` turns BGP off.
    Configure(Option<Box<Settings>>),
    /// Advertises a prefix of a configured VRF, or with `None` withdraws it.
    Originate(VrfName, IpNet, Option<Origination>),
    /// The metric to a tracked SID, or `None` if there is no route to it.
    Reachability(Ipv6Addr, Option<u32>),
    /// This run takes over from an earlier one.
    BeginRestart(bgp_srv6::Restart),
    /// Every route of ours has been originated, so End-of-RIB may follow.
    FinishRestart,
    /// Whether zebra has yet to send some of the routes that it had at our start.
    Filling(bool),
}
