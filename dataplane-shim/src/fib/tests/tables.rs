//! A consumer of the compiler's output that keeps it as it is.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use packet_engine::{Action, GroupSlot, Port, PortId, SidSlot, VrfId};

use crate::fib::{
    Compiler, FibUpdate, Ingress, Inlet, LocalSid, NexthopGroup, Output, VrfAddresses,
};
use crate::host::{HostState, NamespaceId, Neighbor, Prefixes};
use crate::netlink::route::RouteId;
use crate::{RouteKey, VrfName};

#[derive(Debug, Default)]
pub struct Tables {
    pub vrfs: BTreeMap<VrfId, Box<VrfAddresses>>,
    pub ports: BTreeMap<PortId, Box<Port>>,
    pub neighbors: BTreeMap<(PortId, IpAddr), Neighbor>,
    pub groups: BTreeMap<GroupSlot, NexthopGroup>,
    pub sids: BTreeMap<SidSlot, Option<Arc<LocalSid>>>,
    pub routes: BTreeMap<(VrfId, Prefixes), Action>,
    pub inlets: BTreeMap<Inlet, Arc<Ingress>>,
    pub shared: BTreeMap<Ipv6Addr, (SidSlot, bool)>,
    /// Each goes with its namespace.
    pub copies: BTreeMap<(VrfName, RouteId), NamespaceId>,
}

fn set<K: Ord, V>(map: &mut BTreeMap<K, V>, key: K, value: Option<V>) {
    match value {
        Some(value) => map.insert(key, value),
        None => map.remove(&key),
    };
}

impl Tables {
    pub fn take(&mut self, output: Output, host: &HostState) {
        output.updates.into_iter().for_each(|it| self.apply(it));
        let namespace = |vrf: &VrfName| host.place(vrf).ok().map(|it| it.namespace);
        (self.copies).retain(|(vrf, _), old| namespace(vrf) == Some(*old));
        for (vrf, id, target) in output.copies {
            let place = target.and(namespace(&vrf));
            set(&mut self.copies, (vrf, id), place);
        }
    }

    fn apply(&mut self, update: FibUpdate) {
        match update {
            FibUpdate::Vrf(id, vrf) => {
                self.routes.retain(|key, _| vrf.is_some() || key.0 != id);
                set(&mut self.vrfs, id, vrf);
            }
            FibUpdate::Port(id, port) => {
                (self.neighbors).retain(|key, _| port.is_some() || key.0 != id);
                set(&mut self.ports, id, port);
            }
            FibUpdate::Neighbor(port, address, it) => {
                assert!(
                    self.ports.contains_key(&port),
                    "a neighbour before its port"
                );
                set(&mut self.neighbors, (port, address), it);
            }
            FibUpdate::Group(slot, group) => set(&mut self.groups, slot, group),
            FibUpdate::Sid(slot, sid) => set(&mut self.sids, slot, Some(sid)),
            FibUpdate::SidRemoved(slot) => set(&mut self.sids, slot, None),
            FibUpdate::Route(vrf, prefixes, action) => {
                assert!(self.vrfs.contains_key(&vrf), "a route before its VRF");
                set(&mut self.routes, (vrf, prefixes), action);
            }
            FibUpdate::Inlet(inlet, ingress) => set(&mut self.inlets, inlet, ingress),
            FibUpdate::SharedAddress(address, sid) => set(&mut self.shared, address, sid),
            FibUpdate::Source(_)
            | FibUpdate::Domain(_)
            | FibUpdate::SidSources(_)
            | FibUpdate::TunnelEnds(_)
            | FibUpdate::PortIpv6(..) => {}
        }
    }

    pub fn action(&self, fib: &Compiler, key: &RouteKey) -> Option<Action> {
        let id = fib.vrf_id(&key.vrf)?;
        self.routes.get(&(id, (key.to, key.from))).copied()
    }

    pub fn group_of(&self, fib: &Compiler, key: &RouteKey) -> Option<&NexthopGroup> {
        match self.action(fib, key)? {
            Action::Forward(slot) => Some(&self.groups[&slot]),
            _ => None,
        }
    }

    /// All that a packet could meet, with no slot's number in it. A slot that is named must be there.
    pub fn describe(&self) -> Vec<String> {
        let sid = |slot| self.sids[slot].as_ref().unwrap();
        let routes = self.routes.iter().map(|(key, action)| match action {
            Action::Forward(slot) => format!("{key:?} {:?}", self.groups[slot]),
            Action::Sid(slot) => format!("{key:?} {:?}", sid(slot)),
            _ => format!("{key:?} {action:?}"),
        });
        let shared = (self.shared.iter()).map(|(to, it)| format!("{to} {:?} {}", sid(&it.0), it.1));
        let rest = [
            format!("{:?}", self.vrfs),
            format!("{:?}", self.ports),
            format!("{:?}", self.neighbors),
            format!("{:?}", self.inlets),
            format!("{:?}", self.copies),
            format!("{} groups, {} SIDs", self.groups.len(), self.sids.len()),
        ];
        routes.chain(shared).chain(rest).collect()
    }
}
