//! What the mirror tells its readers.

use std::net::IpAddr;

use ipnet::IpNet;

use super::{NamespaceId, Prefixes};
use crate::{RouteKey, VrfName};

/// Says what has changed; the [`Host`](super::Host) says how it is now.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum HostEvent {
    /// A VRF appeared, vanished or was made again. Its routes get events of their own.
    Vrf(VrfName),
    Route {
        vrf: VrfName,
        prefix: IpNet,
    },
    /// The source-specific routes with this key have changed.
    SourceRoute(RouteKey),
    /// A link came, went or changed.
    Links,
    /// This link came, went or changed. It comes with [`Self::Links`], or with [`Self::Vrf`] if its
    /// whole namespace came or went.
    Link(LinkKey),
    /// An address of the host came or went in this VRF.
    Addresses(VrfName),
    Neighbor(NeighborKey),
    /// Someone else, or a link's going down, may have changed what srv6d installed in this VRF.
    Disturbed(VrfName),
    /// Comes once a second, as a turn to try again what has failed.
    Tick,
}

impl HostEvent {
    pub(super) fn route(vrf: VrfName, (to, from): Prefixes) -> Self {
        match from {
            None => Self::Route { vrf, prefix: to },
            Some(_) => Self::SourceRoute(RouteKey { vrf, to, from }),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NeighborKey {
    pub(crate) namespace: NamespaceId,
    pub(crate) ifindex: u32,
    pub(crate) address: IpAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct LinkKey {
    pub(crate) namespace: NamespaceId,
    pub(crate) ifindex: u32,
}
