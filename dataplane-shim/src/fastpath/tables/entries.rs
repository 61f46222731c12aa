//! Builds the engine's entries from the compiler's plain ones, with the cells that those share.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;

use packet_engine::{
    CircuitIn, CircuitOut, Encapsulation, Endpoint, Hop, Hops, Insertion, Key, LearnedHeaders,
    Meter, Onward, PathMtu, PortId, ProxyIn, ProxyOut, TableFreePorts, Towards, Update, Writer,
};

use super::accounts::Accounts;
use super::shared::Shared;
use crate::fastpath::filters::Filters;
use crate::fastpath::pool::Pool;
use crate::fib::{Headend, Ingress, Nexthop, Nexthops, ProxyAction, Segments, SidAction};
use crate::{
    Appliance, Circuit, InnerType, InterfaceName, LineCounters, Proxy, Tpid, Vlans, VrfName,
};

/// What tells one appliance's way back from another's.
type WayBack = (InterfaceName, InnerType);

/// One use of something shared, which ends with the entry that made it.
pub(super) enum Hold {
    Account(crate::Account),
    PathMtu(Ipv6Addr),
    Circuit(Circuit),
    Learned(WayBack),
    Filter(Option<VrfName>),
}

#[derive(Clone)]
struct CircuitMeters {
    encapsulated: Meter,
    delivered: Meter,
}

#[derive(Default)]
pub(super) struct Cells {
    pub accounts: Accounts,
    /// By last segment.
    pub path_mtus: Shared<Ipv6Addr, PathMtu>,
    circuits: Shared<Circuit, CircuitMeters>,
    learned: Shared<WayBack, LearnedHeaders>,
    pub filters: Filters,
}

impl Cells {
    pub fn release(&mut self, holds: Vec<Hold>) {
        for hold in holds {
            match hold {
                Hold::Account(account) => self.accounts.release(&account),
                Hold::PathMtu(sid) => self.path_mtus.release(&sid),
                Hold::Circuit(circuit) => self.circuits.release(&circuit),
                Hold::Learned(way) => self.learned.release(&way),
                Hold::Filter(netns) => self.filters.release(&netns),
            }
        }
    }

    pub fn end_batch(&mut self, writer: &mut Writer) {
        for sid in self.path_mtus.end_batch() {
            writer.append(Update::PathMtu(sid, None));
        }
        self.circuits.end_batch();
        self.learned.end_batch();
    }

    pub fn line_traffic(&self) -> BTreeMap<Circuit, LineCounters> {
        let counters = |meters: &CircuitMeters| LineCounters {
            encapsulated: meters.encapsulated.total().into(),
            delivered: meters.delivered.total().into(),
        };
        let all = self.circuits.iter();
        (all.map(|(circuit, it)| (circuit.clone(), counters(it)))).collect()
    }
}

/// For one entry.
pub(super) struct Builder<'a> {
    pub cells: &'a mut Cells,
    pub writer: &'a mut Writer,
    pub pool: &'a Pool,
    pub holds: Vec<Hold>,
}

impl Builder<'_> {
    pub fn hops(&mut self, nexthops: &Nexthops) -> Hops {
        let hops = nexthops.iter().map(|(nexthop, weight)| {
            let hop = match *nexthop {
                Nexthop::Neighbor(port, gateway) => Hop::Neighbor { port, gateway },
                Nexthop::Segments(ref segments) => self.segments(segments),
                Nexthop::Kernel => Hop::Kernel,
            };
            (hop, *weight)
        });
        Hops {
            hops: hops.collect(),
            mtu: None,
        }
    }

    fn segments(&mut self, it: &Segments) -> Hop {
        let key = it.key.as_ref().map(|(id, key)| Key::new(*id, key));
        let hop = match it.headend {
            Headend::Insert => Hop::Insert(Insertion::new(&it.list, key)),
            Headend::Encapsulate { source, reduced } => {
                let end = it.list.last();
                self.holds.push(Hold::PathMtu(end));
                let path_mtu = self.cells.path_mtus.acquire(&end, || {
                    let new = PathMtu::default();
                    self.writer.append(Update::PathMtu(end, Some(new.clone())));
                    new
                });
                let signer = key.as_ref().map(|key| (key, source));
                Hop::Encapsulate(Encapsulation::new(&it.list, reduced, path_mtu, signer))
            }
        };
        let Some(account) = &it.account else {
            return hop;
        };
        self.holds.push(Hold::Account(account.clone()));
        hop.counted(self.cells.accounts.acquire(account, self.pool.len()))
    }

    fn meters(&mut self, circuit: &Circuit) -> CircuitMeters {
        self.holds.push(Hold::Circuit(circuit.clone()));
        self.cells.circuits.acquire(circuit, || CircuitMeters {
            encapsulated: Meter::new(self.pool.len()),
            delivered: Meter::new(self.pool.len()),
        })
    }

    fn learned(&mut self, appliance: &Appliance) -> LearnedHeaders {
        let way = (appliance.back.clone(), appliance.inner);
        let learned = self.cells.learned.acquire(&way, LearnedHeaders::default);
        self.holds.push(Hold::Learned(way));
        learned
    }

    pub fn endpoint(&mut self, action: &SidAction) -> Endpoint {
        match action {
            SidAction::End => Endpoint::End,
            SidAction::X(to) => Endpoint::X(self.hops(to)),
            SidAction::T(vrf) => Endpoint::T(*vrf),
            SidAction::Dx2(circuits) => {
                let all = circuits.iter().map(|(carried, port, circuit)| {
                    let out = CircuitOut {
                        port: *port,
                        vlans: circuit.vlans,
                        tpid: circuit.tpid,
                        delivered: self.meters(circuit).delivered,
                    };
                    (*carried, out)
                });
                Endpoint::Dx2(all.collect())
            }
            SidAction::Dx4(vrf, to) => Endpoint::Dx4(*vrf, self.hops(to)),
            SidAction::Dx6(vrf, to) => Endpoint::Dx6(*vrf, self.hops(to)),
            SidAction::Dt4(vrf) => Endpoint::Dt4(*vrf),
            SidAction::Dt6(vrf) => Endpoint::Dt6(*vrf),
            SidAction::Dt46(vrf) => Endpoint::Dt46(*vrf),
            SidAction::B6(to) => Endpoint::B6(self.hops(to)),
            SidAction::TableFree(layout, ports) => {
                Endpoint::TableFree(TableFreePorts::new(*layout, ports.iter().copied()))
            }
            SidAction::Netfilter { netns, argument } => {
                self.holds.push(Hold::Filter(netns.clone()));
                Endpoint::Netfilter {
                    filter: self.cells.filters.acquire(netns, self.pool),
                    argument: *argument,
                }
            }
            SidAction::Proxy(proxy) => Endpoint::Proxy(self.proxy(proxy)),
        }
    }

    fn proxy(&mut self, it: &ProxyAction) -> ProxyOut {
        let whole_port = |port: PortId| CircuitOut {
            port,
            vlans: Vlans::NONE,
            tpid: Tpid::default(),
            delivered: Meter::new(0),
        };
        ProxyOut {
            inner: (!matches!(it.proxy, Proxy::Masquerading { .. })).then_some(it.appliance.inner),
            learned: (it.proxy == Proxy::Dynamic).then(|| self.learned(&it.appliance)),
            towards: match it.appliance.address {
                Some(address) => Towards::Ip(it.out, address),
                None => {
                    Towards::Ethernet([(Vlans::NONE, whole_port(it.out))].into_iter().collect())
                }
            },
            back: it.back,
            onward: self.hops(&it.onward),
        }
    }

    pub fn way_in(&mut self, ingress: &Ingress) -> ProxyIn {
        ProxyIn::Encapsulate(match ingress {
            Ingress::Line { nexthops, .. } => Onward::Tunnels(self.hops(nexthops), None),
            Ingress::Tunnel(nexthops, source) => Onward::Tunnels(self.hops(nexthops), *source),
            Ingress::Learned(appliance) => Onward::Learned(self.learned(appliance)),
            Ingress::Unmask { nat } => return ProxyIn::Unmask { nat: *nat },
        })
    }

    pub fn circuit_in(&mut self, ingress: &Ingress) -> Option<CircuitIn> {
        let ProxyIn::Encapsulate(onward) = self.way_in(ingress) else {
            return None;
        };
        let (carried, encapsulated) = match ingress {
            Ingress::Line {
                circuit, carried, ..
            } => (*carried, self.meters(circuit).encapsulated),
            // An appliance's frames are counted by its SID.
            _ => (Vlans::NONE, Meter::new(0)),
        };
        Some(CircuitIn {
            onward,
            carried,
            encapsulated,
        })
    }
}
