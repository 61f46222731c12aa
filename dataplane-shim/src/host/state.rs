//! What is known of the host, as plain data.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use super::demand::Demand;
use super::feed::Feed;
use super::places::Places;
use super::{
    HostEvent, HostRoute, Link, LinkKey, Mirror, NamespaceId, NeighborKey, Place, Prefixes, Update,
};
use crate::VrfName;

/// The kernel's links, neighbours and routes, and zebra's routes from FPM. It holds no socket.
#[derive(Debug)]
#[non_exhaustive]
pub struct HostState {
    pub(super) own_id: NamespaceId,
    /// srv6d's own namespace, and those that are VRFs.
    pub(super) mirrors: BTreeMap<NamespaceId, Arc<Mirror>>,
    /// The VLAN devices of all of them, by their parent's ifindex.
    pub(super) vlans: BTreeMap<u32, BTreeSet<(LinkKey, u16)>>,
    pub(super) demand: Demand,
    pub(super) places: Places,
    /// The routes of the VRFs that came or went, whose events are yet to be given out.
    unannounced: VecDeque<(VrfName, std::vec::IntoIter<Prefixes>)>,
    pub(super) feed: Feed,
    /// Why a wanted VRF that exists is not in use.
    pub(super) failures: BTreeMap<VrfName, String>,
}

impl HostState {
    pub(super) fn new(own_id: NamespaceId, own: Arc<Mirror>) -> Self {
        let mut state = Self {
            own_id,
            mirrors: BTreeMap::new(),
            vlans: BTreeMap::new(),
            demand: Demand::default(),
            places: Places::default(),
            unannounced: VecDeque::new(),
            feed: Feed::default(),
            failures: BTreeMap::new(),
        };
        state.add_mirror(own_id, own);
        state
    }

    /// The namespace that srv6d runs in, where SIDs live.
    pub(crate) fn own_id(&self) -> NamespaceId {
        self.own_id
    }

    pub(crate) fn mirror(&self, namespace: NamespaceId) -> Option<&Mirror> {
        self.mirrors.get(&namespace).map(Arc::as_ref)
    }

    pub(crate) fn own_mirror(&self) -> &Mirror {
        self.mirror(self.own_id).unwrap_or(Mirror::empty())
    }

    pub(super) fn add_mirror(&mut self, namespace: NamespaceId, mirror: Arc<Mirror>) {
        mirror
            .links
            .values()
            .for_each(|link| self.index_vlan(namespace, link, true));
        self.mirrors.insert(namespace, mirror);
    }

    fn index_vlan(&mut self, namespace: NamespaceId, link: &Link, exists: bool) {
        if let Some((parent, id)) = link.vlan {
            let (all, ifindex) = (self.vlans.entry(parent).or_default(), link.ifindex);
            let entry = (LinkKey { namespace, ifindex }, id);
            match exists {
                true => all.insert(entry),
                false => all.remove(&entry),
            };
            if all.is_empty() {
                self.vlans.remove(&parent);
            }
        }
    }

    /// Gives a VRF another place or none, and forgets a namespace that it leaves. The events of its
    /// routes come from [`Self::announce`].
    pub(super) fn move_vrf(
        &mut self,
        name: &VrfName,
        new: Option<Place>,
        events: &mut Vec<HostEvent>,
    ) {
        let old = self.places.get(name);
        if old == new {
            return;
        }
        events.push(HostEvent::Vrf(name.clone()));
        let mut keys = Vec::new();
        for place in [old, new].into_iter().flatten() {
            let namespace = place.namespace;
            let whole = self.mirror(namespace).filter(|_| place.device.is_none());
            let links = whole.into_iter().flat_map(|it| it.links.keys());
            events.extend(links.map(|&ifindex| HostEvent::Link(LinkKey { namespace, ifindex })));
            keys.extend(self.table(place).into_iter().flat_map(|table| table.keys()));
            keys.extend(self.fpm_keys(place));
        }
        if !keys.is_empty() {
            self.unannounced.push_back((name.clone(), keys.into_iter()));
        }
        if let Some(old) = old.filter(|it| it.namespace != self.own_id)
            && let Some(mirror) = self.mirrors.remove(&old.namespace)
        {
            mirror
                .links
                .values()
                .for_each(|link| self.index_vlan(old.namespace, link, false));
        }
        self.places.set(name, new);
        tracing::info!(vrf = %name, present = new.is_some(), "VRF changed");
    }

    pub(super) fn has_unannounced(&self) -> bool {
        !self.unannounced.is_empty()
    }

    /// Gives out up to `limit` events about the routes of the VRFs that came or went, which take turns.
    pub(super) fn announce(&mut self, mut limit: usize, events: &mut Vec<HostEvent>) {
        const TURN: usize = 256;
        while limit > 0
            && let Some((vrf, mut keys)) = self.unannounced.pop_front()
        {
            let count = keys.len().min(limit).min(TURN);
            events.extend(
                keys.by_ref()
                    .take(count)
                    .map(|key| HostEvent::route(vrf.clone(), key)),
            );
            limit -= count;
            if keys.len() > 0 {
                self.unannounced.push_back((vrf, keys));
            }
        }
    }

    pub(super) fn apply(
        &mut self,
        namespace: NamespaceId,
        update: Update,
        events: &mut Vec<HostEvent>,
    ) {
        let Some(mirror) = self.mirrors.get_mut(&namespace).map(Arc::make_mut) else {
            return;
        };
        let vrfs = |table| self.places.at(namespace, table).cloned();
        match update {
            Update::Link(ifindex, new) => {
                let old = mirror.set_link(ifindex, new.clone());
                for (link, exists) in [(old, false), (new, true)] {
                    let Some(link) = link else { continue };
                    self.index_vlan(namespace, &link, exists);
                    if namespace == self.own_id {
                        self.note_link(&link);
                    }
                }
                events.extend([
                    HostEvent::Link(LinkKey { namespace, ifindex }),
                    HostEvent::Links,
                ]);
            }
            Update::Neighbor(key @ (ifindex, address), new) => {
                let old = match new {
                    Some(new) => mirror.neighbors.insert(key, new),
                    None => mirror.neighbors.remove(&key),
                };
                let key = NeighborKey {
                    namespace,
                    ifindex,
                    address,
                };
                events.extend((old != new).then_some(HostEvent::Neighbor(key)));
            }
            Update::Routes(table, key, new) => {
                let old = mirror.set_routes(table, key, new.clone());
                if old != new {
                    events.extend(vrfs(Some(table)).map(|vrf| HostEvent::route(vrf, key)));
                    if old.iter().chain(&*new).any(HostRoute::is_local) {
                        events.extend(vrfs(Some(table)).map(HostEvent::Addresses));
                    }
                }
            }
            Update::Disturbed(table) => events.extend(vrfs(table).map(HostEvent::Disturbed)),
        }
    }
}
