//! What the compiler says, as plain data: no counter, socket or shared cell is in here.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv6Addr};
use std::num::NonZeroU16;
use std::sync::Arc;

use ipnet::{IpNet, Ipv6Net};
use packet_engine::{Action, Addresses, GroupSlot, Port, PortId, SidSlot, VrfId};

use crate::host::{Ipv6Settings, Neighbor, Prefixes};
use crate::{
    Account, Appliance, Circuit, Domain, Flavors, HmacKey, KeyId, Proxy, SegmentList,
    TableFreeLayout, Vlans, VrfName,
};

/// One change to the forwarding tables. `None` removes.
///
/// The tables are whole only after the last update of a batch, so packets must see all or none.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum FibUpdate {
    Source(Option<Ipv6Addr>),
    Domain(Box<Domain>),
    /// The only sources that may send to a SID. With `None`, any may.
    SidSources(Option<BTreeSet<Ipv6Net>>),
    /// The service SIDs of the default VRF that also end the domain's own tunnels.
    TunnelEnds(BTreeSet<Ipv6Net>),
    /// An address of the host that is a SID's too, and whether that takes the tunnels that end there.
    SharedAddress(Ipv6Addr, Option<(SidSlot, bool)>),
    /// Removing a VRF removes its routes. Its id never comes to mean another.
    Vrf(VrfId, Option<Box<VrfAddresses>>),
    /// Removing a port removes its neighbours and its IPv6 settings.
    Port(PortId, Option<Box<Port>>),
    PortIpv6(PortId, Ipv6Settings),
    Neighbor(PortId, IpAddr, Option<Neighbor>),
    Group(GroupSlot, Option<NexthopGroup>),
    /// A SID keeps its slot, and so its counters, while it cannot be installed.
    Sid(SidSlot, Option<Arc<LocalSid>>),
    SidRemoved(SidSlot),
    Route(VrfId, Prefixes, Option<Action>),
    Inlet(Inlet, Option<Arc<Ingress>>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct VrfAddresses {
    pub lowest: Addresses,
    /// Local routes that are wider than one address.
    pub wide: Vec<IpNet>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Nexthop {
    /// Out of a port, to the gateway or else to the destination itself.
    Neighbor(PortId, Option<IpAddr>),
    Segments(Segments),
    /// Through the kernel, which has an interface or an encapsulation that the fast path has not.
    Kernel,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Segments {
    pub list: SegmentList,
    pub headend: Headend,
    pub key: Option<(KeyId, HmacKey)>,
    /// Where its traffic is counted, if it is built from a policy's list.
    pub account: Option<Account>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Headend {
    /// With the outer source, which an HMAC covers.
    Encapsulate {
        source: Ipv6Addr,
        reduced: bool,
    },
    Insert,
}

/// They share traffic by flow, in proportion to their weights.
pub(crate) type Nexthops = Arc<[(Nexthop, NonZeroU16)]>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct NexthopGroup {
    pub primary: Nexthops,
    /// These take the traffic while there is no primary one. No source states a backup yet.
    pub backup: Nexthops,
    /// The route's own MTU.
    pub mtu: Option<u32>,
    /// If it has no next hop, that is because its policy is down.
    pub is_policy: bool,
}

impl NexthopGroup {
    pub fn in_use(&self) -> &Nexthops {
        match self.primary.is_empty() {
            true => &self.backup,
            false => &self.primary,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct LocalSid {
    pub action: SidAction,
    pub flavors: Flavors,
}

/// A behaviour with its names resolved.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum SidAction {
    End,
    X(Nexthops),
    T(VrfId),
    /// By the tags that the frame carries.
    Dx2(Vec<(Vlans, PortId, Circuit)>),
    /// With the neighbour's VRF, from which errors about the inner packet are sent.
    Dx4(VrfId, Nexthops),
    Dx6(VrfId, Nexthops),
    Dt4(VrfId),
    Dt6(VrfId),
    Dt46(VrfId),
    B6(Nexthops),
    TableFree(TableFreeLayout, Vec<(u16, PortId)>),
    Netfilter {
        netns: Option<VrfName>,
        /// Picks the SID's bits that are the mark.
        argument: u32,
    },
    Proxy(Box<ProxyAction>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ProxyAction {
    pub proxy: Proxy,
    pub appliance: Appliance,
    pub out: PortId,
    pub back: PortId,
    /// End.AS's tunnel.
    pub onward: Nexthops,
}

/// Frames of a port that are taken ahead of its routes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Inlet {
    pub port: PortId,
    pub frames: Frames,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Frames {
    /// Those that begin with these VLAN ids.
    Circuit(Vlans),
    Ipv4,
    Ipv6,
}

/// What becomes of an inlet's frames.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Ingress {
    Line {
        circuit: Circuit,
        nexthops: Nexthops,
        /// Takes the place of the circuit's tags.
        carried: Vlans,
    },
    /// With the outer source, if that is not the usual one. With no next hop, they are dropped.
    Tunnel(Nexthops, Option<Ipv6Addr>),
    /// They get the headers that End.AD took off the last packet for this appliance.
    Learned(Appliance),
    /// End.AM's way back.
    Unmask { nat: bool },
}
