//! What takes a port's frames ahead of its routes: lines, and the way back from appliances.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use ipnet::Ipv6Net;
use packet_engine::PortId;

use super::{FibUpdate, Frames, Ingress, Inlet, Nexthops, ProxyAction};
use crate::{Circuit, InnerType, Line, Proxy, Vlans};

/// Of several that want the same frames, the last gets them.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Taker {
    /// The port towards an Ethernet appliance is part of the wire too, and none of the kernel's.
    Bridge(Ipv6Net),
    Line(Circuit),
    Proxy(Ipv6Net),
}

#[derive(Default)]
pub(super) struct Inlets {
    takers: BTreeMap<Inlet, BTreeMap<Taker, Arc<Ingress>>>,
    taken: BTreeMap<Taker, Inlet>,
    /// The ports that have got or lost an inlet.
    pub changed: BTreeSet<PortId>,
}

impl Inlets {
    pub fn has(&self, port: PortId, frames: Frames) -> bool {
        self.takers.contains_key(&Inlet { port, frames })
    }

    pub fn circuits(&self, port: PortId) -> impl Iterator<Item = Vlans> {
        let frames = Frames::Circuit(Vlans::NONE);
        let later = self.takers.range(Inlet { port, frames }..);
        later.map_while(move |(inlet, _)| match inlet.frames {
            Frames::Circuit(vlans) if inlet.port == port => Some(vlans),
            _ => None,
        })
    }

    /// A circuit that leads nowhere is still kept from the kernel and from the routes.
    pub fn set_line(
        &mut self,
        circuit: &Circuit,
        line: Option<(PortId, &Line, Nexthops)>,
        out: &mut Vec<FibUpdate>,
    ) {
        let new = line.map(|(port, line, nexthops)| {
            let frames = Frames::Circuit(circuit.vlans.ids());
            let ingress = Ingress::Line {
                circuit: circuit.clone(),
                nexthops,
                carried: match circuit.vlans.is_vlan_based() {
                    true => circuit.vlans,
                    false => line.carried,
                },
            };
            (Inlet { port, frames }, ingress)
        });
        self.set(Taker::Line(circuit.clone()), new, out);
    }

    pub fn set_proxy(&mut self, sid: Ipv6Net, it: Option<&ProxyAction>, out: &mut Vec<FibUpdate>) {
        let frames = match it.map(|it| it.appliance.inner) {
            Some(InnerType::Ipv4) => Frames::Ipv4,
            Some(InnerType::Ipv6) => Frames::Ipv6,
            Some(InnerType::Ethernet) | None => Frames::Circuit(Vlans::NONE),
        };
        let inlet = |port| Inlet { port, frames };
        let back = it.map(|it| {
            let ingress = match it.proxy {
                Proxy::Static { source, .. } => Ingress::Tunnel(it.onward.clone(), source),
                Proxy::Dynamic => Ingress::Learned(it.appliance.clone()),
                Proxy::Masquerading { nat } => Ingress::Unmask { nat },
            };
            (inlet(it.back), ingress)
        });
        self.set(Taker::Proxy(sid), back, out);
        let bridge = it.filter(|it| it.appliance.inner == InnerType::Ethernet);
        let bridge = bridge.map(|it| (inlet(it.out), Ingress::Tunnel(Nexthops::default(), None)));
        self.set(Taker::Bridge(sid), bridge, out);
    }

    fn set(&mut self, taker: Taker, new: Option<(Inlet, Ingress)>, out: &mut Vec<FibUpdate>) {
        let old = match &new {
            Some((inlet, _)) => self.taken.insert(taker.clone(), *inlet),
            None => self.taken.remove(&taker),
        };
        if let Some(old) = old.filter(|old| new.as_ref().is_none_or(|new| new.0 != *old)) {
            self.change(old, out, |all| all.remove(&taker));
        }
        if let Some((inlet, ingress)) = new {
            self.change(inlet, out, |all| all.insert(taker, ingress.into()));
        }
    }

    fn change<T>(
        &mut self,
        inlet: Inlet,
        out: &mut Vec<FibUpdate>,
        change: impl FnOnce(&mut BTreeMap<Taker, Arc<Ingress>>) -> T,
    ) {
        let all = self.takers.entry(inlet).or_default();
        let old = all.values().next_back().cloned();
        change(all);
        let new = all.values().next_back().cloned();
        if new.is_none() {
            self.takers.remove(&inlet);
        }
        if old.is_some() != new.is_some() {
            self.changed.insert(inlet.port);
        }
        if old != new {
            out.push(FibUpdate::Inlet(inlet, new));
        }
    }
}
