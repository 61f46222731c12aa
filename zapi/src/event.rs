//! What the client reports.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use ipnet::{IpNet, Ipv6Net};
use serde::Serialize;

use crate::{Locator, Route, Version};

/// A change in what zebra holds.
///
/// An event carries an object's whole present state and replaces the last one about that object.
/// A reader that falls behind gets only the latest state of each. A VRF is reported before
/// what it contains, and removed after it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "event", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Event {
    /// zebra has accepted the session.
    Connected(Zebra),
    /// The session ended or could not be made; the client keeps trying. Everything reported so
    /// far stands. What the next zebra lacks is removed after [`Config::settle_time`].
    /// The same reason is not reported twice in a row.
    ///
    /// [`Config::settle_time`]: crate::Config::settle_time
    Disconnected {
        /// A sentence for the operator.
        reason: String,
    },
    /// A VRF appeared or changed.
    Vrf(Vrf),
    /// A VRF is gone.
    VrfRemoved { name: Arc<str> },
    /// An interface appeared or changed.
    Interface(Interface),
    /// An interface is gone, or has left this VRF.
    InterfaceRemoved { vrf: Arc<str>, index: u32 },
    /// An interface gained an address.
    Address(Address),
    /// An interface lost an address.
    AddressRemoved(Address),
    /// A VRF's IPv4 router id; `None` when it no longer has one.
    RouterId { vrf: Arc<str>, id: Option<Ipv4Addr> },
    /// A wanted locator exists or has changed.
    Locator(Locator),
    /// A locator is gone, or no longer wanted.
    LocatorRemoved { name: String },
    /// FRR's `encapsulation` / `source-address`; `None` when it no longer has one.
    EncapSource { address: Option<Ipv6Addr> },
    /// A VRF's best route to a prefix. It replaces the last one with the same VRF, prefix and
    /// source, even if that was of another type.
    Route(Route),
    /// A route is gone, has lost to a type that is not wanted, or is no longer wanted.
    RouteRemoved {
        vrf: Arc<str>,
        prefix: IpNet,
        source: Option<Ipv6Net>,
    },
    /// A tracked address has a usable route.
    Reachable {
        address: Ipv6Addr,
        /// The route's prefix.
        via: Ipv6Net,
        /// The route's metric: the IGP cost, for BGP's best path.
        metric: u32,
    },
    /// A tracked address has no usable route.
    Unreachable {
        address: Ipv6Addr,
        reason: UnreachableReason,
    },
    /// What became of a [`Want::Announce`](crate::Want::Announce).
    Announcement {
        prefix: Ipv6Net,
        state: AnnouncementState,
    },
    /// What became of a [`Want::Sid`](crate::Want::Sid).
    Sid { address: Ipv6Addr, state: SidState },
    /// Whether FRR's configuration says `ipv6 nht resolve-via-default`, rather than leaving it to
    /// the profile. It is false until this says otherwise, which it can from FRR 10.0.
    ResolveViaDefault { stated: bool },
}

/// The zebra at the other end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Zebra {
    /// Its version, or the one that the configuration forces.
    pub version: Version,
    /// What its VRFs are.
    pub vrf_backend: VrfBackend,
    /// Whether it has a SID manager (FRR 10.2 and later).
    pub sid_manager: bool,
}

/// What a VRF is to this zebra.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum VrfBackend {
    /// A VRF device with a routing table of its own.
    Device,
    /// A network namespace of the VRF's name (`zebra -n`).
    Netns,
}

/// An active VRF.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Vrf {
    pub name: Arc<str>,
    /// zebra's number for it, which may differ after zebra restarts.
    pub id: u32,
    /// Its kernel routing table: 254 for every namespace.
    pub table: u32,
}

/// An interface that exists in the kernel.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Interface {
    pub vrf: Arc<str>,
    /// The kernel's ifindex, which is unique only within a namespace.
    pub index: u32,
    pub name: String,
    /// Administratively up, with a carrier.
    pub up: bool,
    pub mtu: u32,
    /// Its Ethernet address, if it has one.
    pub mac: Option<[u8; 6]>,
}

/// An address on an interface.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Address {
    pub vrf: Arc<str>,
    /// The interface's [`index`](Interface::index).
    pub index: u32,
    /// The address, with its subnet's length.
    pub address: IpNet,
}

/// Why a tracked address does not count as reachable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum UnreachableReason {
    /// zebra resolves it over no route.
    NoRoute,
    /// zebra resolves it by the default route, which says nothing about whether it is alive.
    DefaultRoute,
    /// Its route discards packets.
    Blackhole,
}

/// The fate of an announced prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum AnnouncementState {
    /// It is zebra's best route, and can be redistributed.
    Installed,
    /// A route of a lower distance (connected, kernel or static) has the same prefix.
    /// If that route was there first, FRR 8.4 says nothing, and there is no event.
    Superseded,
    /// The kernel refused it.
    Failed,
}

/// The fate of a SID reservation. Only [`Refused`](Self::Refused) speaks against using the SID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum SidState {
    /// zebra's SID manager holds it for us.
    Granted,
    /// Another daemon holds this function in the locator's block, or the locator's format does
    /// not allow it. The client asks again from time to time while the want stands.
    Refused,
    /// This zebra has no SID manager (before FRR 10.2), so nothing can be reserved.
    NoManager,
    /// It lies in none of FRR's locators, so FRR will not hand it out either.
    NoLocator,
    /// zebra cannot hold it for anyone: it is outside a uSID format's explicit range, or its
    /// function is too long for the SID manager.
    Unrecorded,
}
