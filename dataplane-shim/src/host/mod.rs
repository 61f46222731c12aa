//! A live mirror of the kernel's links, neighbours and routes, for each VRF in use.

mod compat;
mod demand;
mod event;
#[cfg(test)]
mod fake;
mod feed;
mod foreign;
mod links;
mod mirror;
mod namespace;
mod neighbors;
mod places;
mod queries;
mod routes;
mod state;
mod table;
#[cfg(test)]
pub(crate) mod tests;
mod tracker;
mod vrfs;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Deref;
use std::time::{Duration, Instant};

pub use event::{HostEvent, LinkKey, NeighborKey};
#[cfg(feature = "fuzzing")]
pub use feed::fuzz;
pub use feed::{FpmNews, FpmState};
pub use foreign::Foreign;
pub(crate) use links::{Ipv6Settings, Link, Neighbor};
pub(crate) use mirror::Mirror;
use mirror::{NeighborId, Update};
pub(crate) use namespace::Namespace;
pub(crate) use places::{NamespaceId, Place};
use routes::Routes;
pub(crate) use routes::{Forwarding, NextHop, RouteKind};
pub use routes::{HostRoute, RouteSource};
pub use state::HostState;
pub(crate) use table::Prefixes;
use tracker::{News, Tracker};

use crate::error::Context;
use crate::{Error, InterfaceName, VrfName};

/// How often namespaces are looked for, and back ends get a turn to retry.
const TICK: Duration = Duration::from_secs(1);
/// About how many routes, links and neighbours one result of [`Host::changes`] is about. A back end
/// takes a few microseconds for each.
const BATCH: usize = 512;
/// How many of those a namespace that comes or goes counts for.
const NAMESPACE_WEIGHT: usize = 16;

/// Keeps a [`HostState`] true, and has the sockets for changing the kernel.
#[derive(Debug)]
pub struct Host {
    state: HostState,
    tracker: Tracker,
    own: Namespace,
    /// The namespaces that are VRFs.
    others: BTreeMap<NamespaceId, Namespace>,
    /// The wanted VRFs that have no device, and are looked for in `/run/netns`.
    watched: BTreeSet<VrfName>,
    /// The next result of [`Self::changes`] must have all the wanted VRFs, whole.
    owes_all: bool,
    next_tick: Instant,
}

impl Deref for Host {
    type Target = HostState;

    fn deref(&self) -> &HostState {
        &self.state
    }
}

impl Host {
    /// Mirrors the default VRF and `vrfs`. A VRF is the VRF device of that name, or else the
    /// namespace `/run/netns/NAME`; one that is absent is attached when it appears.
    ///
    /// Must run inside a tokio runtime.
    pub fn open(vrfs: impl IntoIterator<Item = VrfName>) -> Result<Self, Error> {
        let (tracker, own) = Tracker::start().cannot("read the kernel's tables by netlink")?;
        let mut host = Self {
            state: HostState::new(own.id(), own.shared_mirror()),
            tracker,
            own,
            others: BTreeMap::new(),
            watched: BTreeSet::new(),
            owes_all: true,
            next_tick: Instant::now(),
        };
        host.state.demand.unsettled.insert(VrfName::default());
        host.request_vrfs(vrfs);
        Ok(host)
    }

    /// Takes effect in the next [`Self::changes`], which waits until the new VRFs have been read and
    /// has all their routes. A caller that has other work uses [`Self::request_vrfs`].
    pub fn set_vrfs(&mut self, vrfs: impl IntoIterator<Item = VrfName>) {
        self.request_vrfs(vrfs);
        self.owes_all = true;
    }

    /// The same without the wait: the VRFs come and go in the results of [`Self::changes`], beside
    /// all other news, until [`Self::is_settled`].
    pub fn request_vrfs(&mut self, vrfs: impl IntoIterator<Item = VrfName>) {
        self.state.want(vrfs.into_iter().collect());
        self.order_namespaces(true);
        self.next_tick = Instant::now();
    }

    /// Whether each wanted VRF that exists has been read, and [`Self::changes`] has told of it and of
    /// all its routes. That call returns when this becomes true.
    pub fn is_settled(&self) -> bool {
        !self.tracker.is_busy()
            && !self.tracker.has_news_of_names()
            && self.demand.unsettled.is_empty()
            && !self.has_unannounced()
    }

    /// Also mirrors the VRF devices of the fast path's interfaces, and those that others' SIDs lead
    /// into. The result is like that of [`Self::changes`].
    pub fn serve_fast_path(&mut self, interfaces: Vec<InterfaceName>) -> Vec<HostEvent> {
        self.state.set_ports(&interfaces);
        let mut events = Vec::new();
        self.finish(usize::MAX, &mut events);
        events
    }

    /// Waits for the kernel to change. The first call returns with all that there is; later, a large
    /// change comes a few hundred events at a time. The result may be empty. It is safe to cancel.
    pub async fn changes(&mut self) -> Vec<HostEvent> {
        if self.owes_all {
            while self.tracker.is_busy() {
                self.tracker.receive().await;
            }
        } else if self.tracker.has_news() || self.has_unannounced() {
            tokio::task::consume_budget().await;
        } else {
            let _ = tokio::time::timeout_at(self.next_tick.into(), self.tracker.receive()).await;
        }
        self.tracker.collect();
        let limit = match std::mem::take(&mut self.owes_all) {
            true => usize::MAX,
            false => BATCH,
        };
        let (mut events, mut taken) = (Vec::new(), 0);
        while taken < limit
            && let Some(news) = self.tracker.next_news()
        {
            taken += self.take_news(news, &mut events);
        }
        let now = Instant::now();
        if now >= self.next_tick {
            self.next_tick = now + TICK;
            events.push(HostEvent::Tick);
        }
        self.finish(limit, &mut events);
        events.dedup();
        events
    }

    /// Returns how much of a batch it was.
    fn take_news(&mut self, news: News, events: &mut Vec<HostEvent>) -> usize {
        match news {
            News::Name(name, found) => {
                self.take_namespace(&name, found, events);
                NAMESPACE_WEIGHT
            }
            News::Slice(id, updates, _credit) => {
                let (len, own) = (
                    updates.len(),
                    Some(&mut self.own).filter(|it| it.id() == id),
                );
                if let Some(namespace) = own.or(self.others.get_mut(&id)) {
                    namespace.apply(&mut self.state, updates, events);
                }
                len
            }
        }
    }

    /// Adds to `events` what they mean for the VRFs, and up to `limit` of those VRFs' routes.
    fn finish(&mut self, limit: usize, events: &mut Vec<HostEvent>) {
        self.state.note_sids(events);
        self.locate_vrfs(events);
        self.state.announce(limit, events);
    }

    /// The namespace that srv6d runs in, where SIDs live.
    pub(crate) fn own(&self) -> &Namespace {
        &self.own
    }

    pub(crate) fn namespace(&self, id: NamespaceId) -> Option<&Namespace> {
        self.others
            .get(&id)
            .or(Some(&self.own).filter(|it| it.id() == id))
    }

    pub(crate) fn namespaces(&self) -> impl Iterator<Item = &Namespace> {
        std::iter::once(&self.own).chain(self.others.values())
    }

    pub(crate) fn locate(&self, vrf: &VrfName) -> Result<(Place, &Namespace), String> {
        let place = self.place(vrf)?;
        let namespace = self.namespace(place.namespace);
        Ok((
            place,
            namespace.ok_or_else(|| format!("the VRF {vrf} is going away"))?,
        ))
    }
}
