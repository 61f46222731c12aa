//! What the workers look packets up in. Only [`Update`]s and [`Setting`]s change it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::num::NonZeroU16;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use dataplane_model::{Flavors, InterfacePolicy, Vlans};
use ipnet::{IpNet, Ipv6Net};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::fib::{Fib, Found};
use crate::neighbors::Neighbors;
use crate::wire::{Address, Family};
use crate::{
    ByVlans, CircuitIn, DropReason, Encapsulation, Endpoint, Insertion, Key, Meter, Neighbor,
    PathMtu, PrefixSet, ProxyIn, SharedAddress,
};

/// Destinations that are the kernel's on every interface: multicast, broadcast and link-local.
pub const KERNEL_PREFIXES: [IpNet; 4] = [
    IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(224, 0, 0, 0)), 4),
    IpNet::new_assert(IpAddr::V4(Ipv4Addr::BROADCAST), 32),
    IpNet::new_assert(IpAddr::V6(Ipv6Addr::new(0xff00, 0, 0, 0, 0, 0, 0, 0)), 8),
    IpNet::new_assert(IpAddr::V6(Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0)), 10),
];

pub type Mac = [u8; 6];

macro_rules! indexes {
    ($($name:ident),*) => {$(
        /// An index into the tables, which grow to the largest one in use.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u32);
    )*};
}
indexes!(VrfId, PortId, GroupSlot, SidSlot, FilterId);

impl VrfId {
    /// Where SIDs live and outer packets are looked up.
    pub const DEFAULT: Self = Self(0);
}

/// What a prefix leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Forward(GroupSlot),
    Sid(SidSlot),
    /// An address of the host. The kernel takes such packets straight from the interface.
    Local,
    /// A route that only the kernel can follow.
    Kernel,
    Blackhole,
    Unreachable,
    Prohibit,
}

#[derive(Clone, Debug)]
pub enum Hop {
    /// Out of a port, to the gateway or else to the destination itself.
    Neighbor {
        port: PortId,
        gateway: Option<IpAddr>,
    },
    Encapsulate(Encapsulation),
    Insert(Insertion),
    /// Through the kernel, which has an interface or an encapsulation that the engine has not.
    Kernel,
}

impl Hop {
    /// Has a hop that steers into segments count its packets here too.
    pub fn counted(mut self, account: Meter) -> Self {
        match &mut self {
            Self::Encapsulate(it) => it.account = Some(account),
            Self::Insert(it) => it.account = Some(account),
            Self::Neighbor { .. } | Self::Kernel => {}
        }
        self
    }
}

/// Hops that share traffic by flow, in proportion to their weights.
#[derive(Clone, Debug, Default)]
pub struct Hops {
    pub hops: Arc<[(Hop, NonZeroU16)]>,
    /// The route's own MTU.
    pub mtu: Option<u32>,
}

#[derive(Clone, Debug)]
pub struct LocalSid {
    pub endpoint: Endpoint,
    pub flavors: Flavors,
    pub processed: Meter,
}

/// The addresses that ICMP errors come from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Addresses {
    pub v4: Option<Ipv4Addr>,
    pub v6: Option<Ipv6Addr>,
}

#[derive(Clone, Debug)]
pub struct Vrf {
    pub addresses: Addresses,
    /// Local routes that are wider than one address. They win over longer prefixes.
    pub local_prefixes: Vec<IpNet>,
    pub encapsulated: Meter,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Port {
    pub vrf: VrfId,
    pub mac: Mac,
    pub mtu: u32,
    pub up: bool,
    pub policy: InterfacePolicy,
    /// The VLANs that have devices of their own, whose frames are not this port's.
    pub vlan_devices: Arc<[u16]>,
    pub addresses: Addresses,
}

/// What takes a port's frames before its routes do.
#[derive(Clone, Debug)]
pub struct Attachments {
    pub circuits: ByVlans<CircuitIn>,
    /// For IPv4 and for IPv6, if an appliance returns its packets here.
    pub proxies: [Option<ProxyIn>; 2],
}

#[derive(Clone, Debug, Default)]
pub struct Domain {
    /// No packet from an external port may be for these.
    pub blocks: Arc<[Ipv6Net]>,
    pub keys: Arc<[Key]>,
}

/// One change to the tables. `None` removes.
#[derive(Clone, Debug)]
pub enum Update {
    Source(Option<Ipv6Addr>),
    Domain(Domain),
    /// Removing a VRF removes its routes.
    Vrf(VrfId, Option<Vrf>),
    /// Removing a port removes its neighbours.
    Port(PortId, Option<Port>),
    Attachments(PortId, Option<Box<Attachments>>),
    Neighbor(PortId, IpAddr, Option<Neighbor>),
    Group(GroupSlot, Option<Hops>),
    Sid(SidSlot, Option<LocalSid>),
    Route(VrfId, IpNet, Option<Action>),
    SourceRoute {
        vrf: VrfId,
        to: Ipv6Net,
        from: Ipv6Net,
        action: Option<Action>,
    },
    /// Where to note an ICMP packet too big about the tunnels that end at this SID.
    PathMtu(Ipv6Addr, Option<PathMtu>),
}

/// A change of a kind that [`Update`] lacks. New kinds go here, since programs may match on every
/// `Update`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Setting {
    /// A port's MTU for IPv6, where that is below the link's. It goes with the port.
    PortMtu6(PortId, Option<u32>),
    /// Whether a port takes no IPv6, other than in its circuits. It goes with the port.
    Ipv6Disabled(PortId, bool),
    /// The only sources that may send to a SID. With `None`, any may.
    SidSources(Option<PrefixSet>),
    /// The service SIDs of the default VRF that also end the domain's own tunnels.
    TunnelEnds(PrefixSet),
    /// Whether a group lacks its hops because its policy is down.
    PolicyDown(GroupSlot, bool),
    SharedAddress(Ipv6Addr, Option<SharedAddress>),
    /// One of a port's [`Attachments::circuits`].
    Circuit(PortId, Vlans, Option<CircuitIn>),
    /// A port's first [`Attachments::proxies`].
    Ipv4Proxy(PortId, Option<ProxyIn>),
    Ipv6Proxy(PortId, Option<ProxyIn>),
}

impl Update {
    /// Sets or removes a route, which is source-specific if it is IPv6 and has a `from`.
    pub fn route(vrf: VrfId, to: IpNet, from: Option<Ipv6Net>, action: Option<Action>) -> Self {
        match (to, from) {
            (IpNet::V6(to), Some(from)) => Self::SourceRoute {
                vrf,
                to,
                from,
                action,
            },
            _ => Self::Route(vrf, to, action),
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct VrfTable {
    pub settings: Vrf,
    pub fib: Fib,
}

impl VrfTable {
    #[inline]
    pub fn lookup(&self, source: Address, destination: Address) -> Option<Found> {
        self.best(source, destination, self.fib.plain(destination))
    }

    /// The route that counts, given the best of the plain ones.
    #[inline(always)]
    pub fn best(
        &self,
        source: Address,
        destination: Address,
        plain: Option<Found>,
    ) -> Option<Found> {
        if !self.settings.local_prefixes.is_empty()
            && let Some(len) = self.local_prefix(destination)
        {
            return Some(Found::new(len, Action::Local));
        }
        self.fib.best(source, destination, plain)
    }

    fn local_prefix(&self, address: Address) -> Option<u8> {
        let (mut all, address) = (self.settings.local_prefixes.iter(), IpAddr::from(address));
        Some(all.find(|local| local.contains(&address))?.prefix_len())
    }
}

#[derive(Clone, Debug)]
pub(crate) struct PortTable {
    pub settings: Port,
    pub neighbors: Neighbors,
    mtu6: Option<u32>,
    pub ipv6_disabled: bool,
}

impl PortTable {
    /// For a route that may have an MTU of its own.
    #[inline(always)]
    pub fn mtu(&self, family: Family, route: Option<u32>) -> usize {
        let of_family = self.mtu6.filter(|_| family == Family::V6);
        let link = self.settings.mtu.min(of_family.unwrap_or(u32::MAX));
        link.min(route.unwrap_or(u32::MAX)) as usize
    }
}

#[derive(Clone, Debug)]
struct Slots<T>(Vec<Option<T>>);

impl<T> Default for Slots<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Slots<T> {
    #[inline]
    fn get(&self, index: u32) -> Option<&T> {
        self.0.get(index as usize)?.as_ref()
    }

    fn slot(&mut self, index: u32) -> &mut Option<T> {
        let index = index as usize;
        if index >= self.0.len() {
            self.0.resize_with(index + 1, || None);
        }
        &mut self.0[index]
    }
}

#[derive(Clone, Debug, Default)]
pub struct Tables {
    version: u64,
    pub(crate) source: Option<Ipv6Addr>,
    pub(crate) domain: Domain,
    pub(crate) path_mtus: FxHashMap<Ipv6Addr, PathMtu>,
    pub(crate) sid_sources: Option<PrefixSet>,
    pub(crate) tunnel_ends: PrefixSet,
    pub(crate) shared_addresses: FxHashMap<Ipv6Addr, SharedAddress>,
    pub(crate) policies_down: FxHashSet<GroupSlot>,
    vrfs: Slots<VrfTable>,
    /// How many of those are [large](Fib::is_large).
    large_vrfs: usize,
    ports: Slots<PortTable>,
    attachments: Slots<Box<Attachments>>,
    groups: Slots<Hops>,
    sids: Slots<LocalSid>,
}

impl Tables {
    fn renew_version(&mut self) {
        static VERSIONS: AtomicU64 = AtomicU64::new(1);
        self.version = VERSIONS.fetch_add(1, Relaxed);
    }

    pub fn set(&mut self, setting: Setting) {
        self.renew_version();
        match setting {
            Setting::PortMtu6(id, mtu) => {
                if let Some(port) = self.ports.slot(id.0) {
                    port.mtu6 = mtu;
                }
            }
            Setting::Ipv6Disabled(id, disabled) => {
                if let Some(port) = self.ports.slot(id.0) {
                    port.ipv6_disabled = disabled;
                }
            }
            Setting::SidSources(sources) => self.sid_sources = sources,
            Setting::TunnelEnds(sids) => self.tunnel_ends = sids,
            Setting::PolicyDown(slot, true) => drop(self.policies_down.insert(slot)),
            Setting::PolicyDown(slot, false) => drop(self.policies_down.remove(&slot)),
            Setting::SharedAddress(address, Some(it)) => {
                self.shared_addresses.insert(address, it);
            }
            Setting::SharedAddress(address, None) => drop(self.shared_addresses.remove(&address)),
            Setting::Circuit(port, vlans, it) => self.attach(port, |to| to.circuits.set(vlans, it)),
            Setting::Ipv4Proxy(port, it) => self.attach(port, |to| to.proxies[0] = it),
            Setting::Ipv6Proxy(port, it) => self.attach(port, |to| to.proxies[1] = it),
        }
    }

    fn attach(&mut self, port: PortId, change: impl FnOnce(&mut Attachments)) {
        let slot = self.attachments.slot(port.0);
        let all = slot.get_or_insert_with(|| {
            let (circuits, proxies) = (ByVlans::from_iter([]), [None, None]);
            Box::new(Attachments { circuits, proxies })
        });
        change(all);
        if all.circuits.is_empty() && all.proxies.iter().all(Option::is_none) {
            *slot = None;
        }
    }

    /// A route needs its VRF first, and a neighbour its port; without, the update does nothing.
    pub fn apply(&mut self, update: Update) {
        self.renew_version();
        match update {
            Update::Source(source) => self.source = source,
            Update::Domain(domain) => self.domain = domain,
            Update::Vrf(id, settings) => {
                let slot = self.vrfs.slot(id.0);
                let fib = slot.take().map(|old| old.fib).unwrap_or_default();
                self.large_vrfs -= usize::from(settings.is_none() && fib.is_large());
                *slot = settings.map(|settings| VrfTable { settings, fib });
            }
            Update::Port(id, settings) => {
                let slot = self.ports.slot(id.0);
                let old = slot
                    .take()
                    .map(|old| (old.neighbors, old.mtu6, old.ipv6_disabled));
                let (neighbors, mtu6, ipv6_disabled) = old.unwrap_or_default();
                *slot = settings.map(|settings| PortTable {
                    settings,
                    neighbors,
                    mtu6,
                    ipv6_disabled,
                });
            }
            Update::Neighbor(port, address, neighbor) => {
                if let Some(port) = self.ports.slot(port.0) {
                    port.neighbors.set(address.into(), neighbor);
                }
            }
            Update::Attachments(port, all) => *self.attachments.slot(port.0) = all,
            Update::Group(slot, hops) => *self.groups.slot(slot.0) = hops,
            Update::Sid(slot, sid) => *self.sids.slot(slot.0) = sid,
            Update::Route(vrf, prefix, action) => {
                if let Some(vrf) = self.vrfs.slot(vrf.0) {
                    self.large_vrfs -= usize::from(vrf.fib.is_large());
                    vrf.fib.set(prefix, action);
                    self.large_vrfs += usize::from(vrf.fib.is_large());
                }
            }
            Update::SourceRoute {
                vrf,
                to,
                from,
                action,
            } => {
                if let Some(vrf) = self.vrfs.slot(vrf.0) {
                    vrf.fib.set_by_source(to, from, action);
                }
            }
            Update::PathMtu(sid, Some(mtu)) => drop(self.path_mtus.insert(sid, mtu)),
            Update::PathMtu(sid, None) => drop(self.path_mtus.remove(&sid)),
        }
    }

    /// What the engine would do next with a packet between these addresses.
    #[inline]
    pub fn lookup(&self, vrf: VrfId, source: IpAddr, destination: IpAddr) -> Option<Action> {
        Some(
            self.vrf(vrf)?
                .lookup(source.into(), destination.into())?
                .action(),
        )
    }

    /// Tables that have the same version have the same contents, whichever copy they are.
    #[inline]
    pub(crate) fn version(&self) -> u64 {
        self.version
    }

    #[inline]
    pub(crate) fn has_large_vrf(&self) -> bool {
        self.large_vrfs > 0
    }

    #[inline]
    pub(crate) fn vrf(&self, id: VrfId) -> Option<&VrfTable> {
        self.vrfs.get(id.0)
    }

    #[inline]
    pub(crate) fn port(&self, id: PortId) -> Option<&PortTable> {
        self.ports.get(id.0)
    }

    /// The port that a SID sends out of.
    #[inline]
    pub(crate) fn named_port(&self, id: PortId) -> Result<&PortTable, DropReason> {
        self.port(id)
            .filter(|port| port.settings.up)
            .ok_or(DropReason::PortDown)
    }

    #[inline]
    pub(crate) fn attachments(&self, port: PortId) -> Option<&Attachments> {
        self.attachments.get(port.0).map(Box::as_ref)
    }

    #[inline]
    pub(crate) fn group(&self, slot: GroupSlot) -> Option<&Hops> {
        self.groups.get(slot.0)
    }

    #[inline]
    pub(crate) fn sid(&self, slot: SidSlot) -> Option<&LocalSid> {
        self.sids.get(slot.0)
    }
}
