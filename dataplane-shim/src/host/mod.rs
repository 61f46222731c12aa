//! A live mirror of the kernel's links, neighbours and routes, for each VRF in use.

mod doubts;
mod feed;
mod foreign;
mod links;
mod mirror;
mod namespace;
mod neighbors;
mod queries;
mod routes;
mod table;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::future::poll_fn;
use std::net::IpAddr;
use std::task::Poll;
use std::time::{Duration, Instant};

use ipnet::IpNet;

#[cfg(feature = "fuzzing")]
pub use feed::fuzz;
pub use feed::{FpmNews, FpmState};
pub use foreign::Foreign;
pub(crate) use links::{Ipv6Settings, Link, Neighbor};
use mirror::Delta;
pub(crate) use namespace::{Namespace, NamespaceId};
pub(crate) use routes::{Forwarding, NextHop, RouteKind};
pub use routes::{HostRoute, RouteSource};
pub(crate) use table::Prefixes;

use crate::error::Context;
use crate::netlink::route::MAIN_TABLE;
use crate::{Error, InterfaceName, RouteKey, VrfName};

/// How often namespaces are looked for, and back ends get a turn to retry.
const TICK: Duration = Duration::from_secs(1);

/// Says what has changed; the [`Host`] says how it is now.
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
    /// An address of the host came or went in this VRF.
    Addresses(VrfName),
    Neighbor(NeighborKey),
    /// Someone else, or a link's going down, may have changed what srv6d installed in this VRF.
    Disturbed(VrfName),
    /// Comes once a second, as a turn to try again what has failed.
    Tick,
}

impl HostEvent {
    fn route(vrf: VrfName, (to, from): Prefixes) -> Self {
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

/// Where a VRF is in the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Place {
    pub namespace: NamespaceId,
    pub table: u32,
    /// The ifindex of its VRF device.
    pub device: Option<u32>,
}

impl Place {
    const fn main(namespace: NamespaceId) -> Self {
        Self {
            namespace,
            table: MAIN_TABLE,
            device: None,
        }
    }

    const fn device(namespace: NamespaceId, ifindex: u32, table: u32) -> Self {
        Self {
            namespace,
            table,
            device: Some(ifindex),
        }
    }
}

#[derive(Debug)]
pub struct Host {
    own: Namespace,
    /// The namespaces that are VRFs.
    others: BTreeMap<VrfName, Namespace>,
    wanted: BTreeSet<VrfName>,
    /// The fast path's interfaces, if it is in use.
    ports: Option<Vec<InterfaceName>>,
    places: BTreeMap<VrfName, Place>,
    feed: feed::Feed,
    /// Why a wanted VRF that exists is not in use.
    failures: BTreeMap<VrfName, String>,
    next_tick: Instant,
}

impl Host {
    /// Mirrors the default VRF and `vrfs`. A VRF is the VRF device of that name, or else the
    /// namespace `/run/netns/NAME`; one that is absent is attached when it appears.
    ///
    /// Must run inside a tokio runtime.
    pub fn open(vrfs: impl IntoIterator<Item = VrfName>) -> Result<Self, Error> {
        Ok(Self {
            own: Namespace::own().cannot("read the kernel's tables by netlink")?,
            others: BTreeMap::new(),
            wanted: vrfs.into_iter().collect(),
            ports: None,
            places: BTreeMap::new(),
            feed: feed::Feed::default(),
            failures: BTreeMap::new(),
            next_tick: Instant::now(),
        })
    }

    /// Takes effect in the next [`Self::changes`].
    pub fn set_vrfs(&mut self, vrfs: impl IntoIterator<Item = VrfName>) {
        self.wanted = vrfs.into_iter().collect();
        self.next_tick = Instant::now();
    }

    /// Also mirrors the VRF devices of the fast path's interfaces, and those that others' SIDs lead
    /// into. The result is like that of [`Self::changes`].
    pub fn serve_fast_path(&mut self, interfaces: Vec<InterfaceName>) -> Vec<HostEvent> {
        self.ports = Some(interfaces);
        let mut events = Vec::new();
        self.locate_vrfs(&mut events);
        events
    }

    /// Waits for the kernel to change. The first call returns at once, with all that there is. The
    /// result may be empty. It is safe to cancel.
    pub async fn changes(&mut self) -> Vec<HostEvent> {
        let resyncs = self.namespaces().filter_map(Namespace::resync_at);
        let deadline = resyncs.fold(self.next_tick, Instant::min);
        let notified = poll_fn(|cx| {
            let all = std::iter::once(&mut self.own).chain(self.others.values_mut());
            let ready = all
                .filter_map(|each| each.poll(cx).is_ready().then_some(()))
                .count();
            if ready > 0 {
                Poll::Ready(())
            } else {
                Poll::Pending
            }
        });
        let _ = tokio::time::timeout_at(deadline.into(), notified).await;

        let mut events = Vec::new();
        for namespace in std::iter::once(&mut self.own).chain(self.others.values_mut()) {
            let id = namespace.id();
            let deltas = namespace.take_deltas().into_iter();
            deltas.for_each(|delta| translate(id, delta, &self.places, &mut events));
        }
        let now = Instant::now();
        let is_tick = now >= self.next_tick;
        if is_tick {
            self.next_tick = now + TICK;
            events.push(HostEvent::Tick);
        }
        if is_tick || events.contains(&HostEvent::Links) || self.has_new_sid(&events) {
            self.locate_vrfs(&mut events);
        }
        events.dedup();
        events
    }

    pub(crate) fn namespaces(&self) -> impl Iterator<Item = &Namespace> {
        std::iter::once(&self.own).chain(self.others.values())
    }

    /// Whether one of the events is about someone else's SID, which may need a VRF.
    fn has_new_sid(&self, events: &[HostEvent]) -> bool {
        let in_kernel = self.own.mirror().tables.get(&MAIN_TABLE);
        events.iter().any(|event| {
            matches!(event, HostEvent::Route { prefix: IpNet::V6(sid), .. }
                if self.feed.sids().contains(sid) || in_kernel.is_some_and(|it| it.sids.contains(sid)))
        })
    }

    fn locate_vrfs(&mut self, events: &mut Vec<HostEvent>) {
        let mut wanted = self.implied_vrfs();
        wanted.extend(self.wanted.iter().cloned());
        let mut names = wanted.clone();
        names.extend(self.places.keys().cloned());
        names.insert(VrfName::default());
        for name in names {
            let old = self.places.get(&name).copied();
            let device = self.own.mirror().vrf_device(name.as_str());
            let new = match (name.is_default(), wanted.contains(&name), device) {
                (true, _, _) => Some(Place::main(self.own.id())),
                (_, false, _) => None,
                (_, _, Some((ifindex, table))) => {
                    Some(Place::device(self.own.id(), ifindex, table))
                }
                _ if self
                    .others
                    .get(&name)
                    .is_some_and(Namespace::is_still_named) =>
                {
                    old
                }
                _ => {
                    self.move_vrf(&name, None, events);
                    self.attach_namespace(&name)
                }
            };
            self.move_vrf(&name, new, events);
        }
    }

    fn attach_namespace(&mut self, name: &VrfName) -> Option<Place> {
        match Namespace::named(name, &self.own, self.others.values()) {
            Ok(namespace) => {
                self.failures.remove(name);
                let place = Place::main(namespace.as_ref()?.id());
                self.others.extend(namespace.map(|it| (name.clone(), it)));
                Some(place)
            }
            Err(cause) => {
                let failure = Error::new(format!("enter the namespace {name}"), cause).to_string();
                if self.failures.insert(name.clone(), failure.clone()).as_ref() != Some(&failure) {
                    tracing::warn!("{failure}");
                }
                None
            }
        }
    }

    fn move_vrf(&mut self, name: &VrfName, new: Option<Place>, events: &mut Vec<HostEvent>) {
        let old = self.places.get(name).copied();
        if old == new {
            return;
        }
        events.push(HostEvent::Vrf(name.clone()));
        let places = [old, new].into_iter().flatten();
        let tables = places.clone().filter_map(|place| self.table(place));
        let keys = tables.flat_map(|table| table.keys());
        let keys = keys.chain(places.flat_map(|place| self.fed_keys(place)));
        events.extend(keys.map(|key| HostEvent::route(name.clone(), key)));
        // A socket keeps its namespace alive, so one that was deleted has to be let go.
        let kept = new.map(|place| place.namespace);
        self.others
            .retain(|other, namespace| other != name || kept == Some(namespace.id()));
        match new {
            Some(place) => self.places.insert(name.clone(), place),
            None => self.places.remove(name),
        };
        tracing::info!(vrf = %name, present = new.is_some(), "VRF changed");
    }
}

fn translate(
    namespace: NamespaceId,
    delta: Delta,
    places: &BTreeMap<VrfName, Place>,
    events: &mut Vec<HostEvent>,
) {
    let vrfs = |table: Option<u32>| {
        let places = places.iter().filter(move |(_, place)| {
            place.namespace == namespace && table.is_none_or(|table| table == place.table)
        });
        places.map(|(name, _)| name.clone())
    };
    match delta {
        Delta::Links => events.push(HostEvent::Links),
        Delta::Neighbor(ifindex, address) => events.push(HostEvent::Neighbor(NeighborKey {
            namespace,
            ifindex,
            address,
        })),
        Delta::Route(table, prefix) => {
            events.extend(vrfs(Some(table)).map(|vrf| HostEvent::route(vrf, prefix)));
        }
        Delta::Addresses(table) => events.extend(vrfs(Some(table)).map(HostEvent::Addresses)),
        Delta::Disturbed(table) => events.extend(vrfs(table).map(HostEvent::Disturbed)),
    }
}
