//! What is known of the host, as plain data.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use ipnet::IpNet;

use super::feed::Feed;
use super::mirror::{Delta, Mirror};
use super::places::Places;
use super::{HostEvent, LinkKey, NamespaceId, NeighborKey, Place};
use crate::netlink::route::MAIN_TABLE;
use crate::{InterfaceName, VrfName};

/// The kernel's links, neighbours and routes, and zebra's routes from FPM. It holds no socket.
#[derive(Debug)]
#[non_exhaustive]
pub struct HostState {
    pub(super) own_id: NamespaceId,
    /// srv6d's own namespace, and those that are VRFs.
    pub(super) mirrors: BTreeMap<NamespaceId, Arc<Mirror>>,
    pub(super) wanted: BTreeSet<VrfName>,
    /// The fast path's interfaces, if it is in use.
    pub(super) ports: Option<Vec<InterfaceName>>,
    pub(super) places: Places,
    pub(super) feed: Feed,
    /// Why a wanted VRF that exists is not in use.
    pub(super) failures: BTreeMap<VrfName, String>,
}

impl HostState {
    pub(super) fn new(own_id: NamespaceId, own: Arc<Mirror>) -> Self {
        Self {
            own_id,
            mirrors: BTreeMap::from([(own_id, own)]),
            wanted: BTreeSet::new(),
            ports: None,
            places: Places::default(),
            feed: Feed::default(),
            failures: BTreeMap::new(),
        }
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

    /// Whether one of the events is about someone else's SID, which may need a VRF.
    pub(super) fn has_new_sid(&self, events: &[HostEvent]) -> bool {
        let in_kernel = self.own_mirror().tables.get(&MAIN_TABLE);
        events.iter().any(|event| {
            matches!(event, HostEvent::Route { prefix: IpNet::V6(sid), .. }
                if self.feed.sids().contains(sid) || in_kernel.is_some_and(|it| it.sids.contains(sid)))
        })
    }

    /// Gives a VRF another place or none, and forgets a namespace that it leaves.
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
        for place in [old, new].into_iter().flatten() {
            let namespace = place.namespace;
            let whole = self.mirror(namespace).filter(|_| place.device.is_none());
            let links = whole.into_iter().flat_map(|it| it.links.keys());
            events.extend(links.map(|&ifindex| HostEvent::Link(LinkKey { namespace, ifindex })));
            let keys = self.table(place).into_iter().flat_map(|table| table.keys());
            let keys = keys.chain(self.fed_keys(place));
            events.extend(keys.map(|key| HostEvent::route(name.clone(), key)));
        }
        if let Some(old) = old.filter(|it| it.namespace != self.own_id) {
            self.mirrors.remove(&old.namespace);
        }
        self.places.set(name, new);
        tracing::info!(vrf = %name, present = new.is_some(), "VRF changed");
    }

    pub(super) fn translate(
        &self,
        namespace: NamespaceId,
        delta: Delta,
        events: &mut Vec<HostEvent>,
    ) {
        let vrfs = |table| self.places.at(namespace, table).cloned();
        match delta {
            Delta::Link(ifindex) => {
                events.push(HostEvent::Link(LinkKey { namespace, ifindex }));
                events.push(HostEvent::Links);
            }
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
}
