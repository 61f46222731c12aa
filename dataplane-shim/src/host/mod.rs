//! A live mirror of the kernel's links, neighbours and routes, for each VRF in use.

mod compat;
mod doubts;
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
mod tests;

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::ops::Deref;
use std::task::Poll;
use std::time::{Duration, Instant};

pub use event::{HostEvent, LinkKey, NeighborKey};
#[cfg(feature = "fuzzing")]
pub use feed::fuzz;
pub use feed::{FpmNews, FpmState};
pub use foreign::Foreign;
pub(crate) use links::{Ipv6Settings, Link, Neighbor};
pub(crate) use namespace::Namespace;
pub(crate) use places::{NamespaceId, Place};
pub(crate) use routes::{Forwarding, NextHop, RouteKind};
pub use routes::{HostRoute, RouteSource};
pub use state::HostState;
pub(crate) use table::Prefixes;

use crate::error::Context;
use crate::{Error, InterfaceName, VrfName};

/// How often namespaces are looked for, and back ends get a turn to retry.
const TICK: Duration = Duration::from_secs(1);

/// The sockets that keep a [`HostState`] true.
#[derive(Debug)]
pub struct Host {
    state: HostState,
    own: Namespace,
    /// The namespaces that are VRFs.
    others: BTreeMap<NamespaceId, Namespace>,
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
        let own = Namespace::own().cannot("read the kernel's tables by netlink")?;
        let mut state = HostState::new(own.id(), own.shared_mirror());
        state.wanted = vrfs.into_iter().collect();
        Ok(Self {
            state,
            own,
            others: BTreeMap::new(),
            next_tick: Instant::now(),
        })
    }

    /// Takes effect in the next [`Self::changes`].
    pub fn set_vrfs(&mut self, vrfs: impl IntoIterator<Item = VrfName>) {
        self.state.wanted = vrfs.into_iter().collect();
        self.next_tick = Instant::now();
    }

    /// Also mirrors the VRF devices of the fast path's interfaces, and those that others' SIDs lead
    /// into. The result is like that of [`Self::changes`].
    pub fn serve_fast_path(&mut self, interfaces: Vec<InterfaceName>) -> Vec<HostEvent> {
        self.state.ports = Some(interfaces);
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
            let mut is_ready = false;
            for each in std::iter::once(&mut self.own).chain(self.others.values_mut()) {
                is_ready |= each.change(&mut self.state, |it| it.poll(cx)).is_ready();
            }
            if is_ready {
                Poll::Ready(())
            } else {
                Poll::Pending
            }
        });
        let _ = tokio::time::timeout_at(deadline.into(), notified).await;

        let mut events = Vec::new();
        for namespace in std::iter::once(&mut self.own).chain(self.others.values_mut()) {
            for delta in namespace.change(&mut self.state, Namespace::take_deltas) {
                self.state.translate(namespace.id(), delta, &mut events);
            }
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

    fn locate_vrfs(&mut self, events: &mut Vec<HostEvent>) {
        let mut wanted = self.implied_vrfs();
        wanted.extend(self.wanted.iter().cloned());
        let mut names = wanted.clone();
        names.extend(self.places().map(|(name, _)| name.clone()));
        names.insert(VrfName::default());
        for name in names {
            let old = self.places.get(&name);
            let device = self.own_mirror().vrf_device(name.as_str());
            let namespace = old.and_then(|it| self.others.get(&it.namespace));
            let new = match (name.is_default(), wanted.contains(&name), device) {
                (true, _, _) => Some(Place::main(self.own_id)),
                (_, false, _) => None,
                (_, _, Some((ifindex, table))) => Some(Place::device(self.own_id, ifindex, table)),
                _ if namespace.is_some_and(Namespace::is_still_named) => old,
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
                self.state.failures.remove(name);
                let namespace = namespace?;
                let id = namespace.id();
                self.state.mirrors.insert(id, namespace.shared_mirror());
                self.others.insert(id, namespace);
                Some(Place::main(id))
            }
            Err(cause) => {
                let failure = Error::new(format!("enter the namespace {name}"), cause).to_string();
                if self
                    .state
                    .failures
                    .insert(name.clone(), failure.clone())
                    .as_ref()
                    != Some(&failure)
                {
                    tracing::warn!("{failure}");
                }
                None
            }
        }
    }

    fn move_vrf(&mut self, name: &VrfName, new: Option<Place>, events: &mut Vec<HostEvent>) {
        // A socket keeps its namespace alive, so one that was deleted has to be let go.
        if let Some(old) = self.places.get(name).filter(|old| Some(*old) != new) {
            self.others.remove(&old.namespace);
        }
        self.state.move_vrf(name, new, events);
    }
}
