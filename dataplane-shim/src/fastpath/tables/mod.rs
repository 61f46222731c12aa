//! The workers' tables, as a consumer of the FIB compiler's updates. Their counters are here too.

mod accounts;
mod entries;
mod shared;
mod uplinks;

use std::collections::BTreeMap;

use packet_engine::{
    Domain, GroupSlot, Hops, Key, LocalSid, Meter, Neighbor, Setting, SharedAddress, SidSlot,
    TablesReader, Update, Vrf, VrfId, Writer,
};
use rustc_hash::FxHashMap;

use self::entries::{Builder, Cells, Hold};
use super::pool::Pool;
use crate::fib::{Compiler, FibUpdate, Frames, Inlet};
use crate::{Behavior, Counters, Traffic};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Entry {
    Group(GroupSlot),
    Sid(SidSlot),
    Inlet(Inlet),
}

pub(super) struct WorkerTables {
    writer: Writer,
    cells: Cells,
    holds: BTreeMap<Entry, Vec<Hold>>,
    /// A VRF's goes on while the VRF is away.
    encapsulated: FxHashMap<VrfId, Meter>,
    processed: FxHashMap<SidSlot, Meter>,
    uplinks: uplinks::Uplinks,
}

impl WorkerTables {
    pub fn new() -> Self {
        Self {
            writer: Writer::new(Default::default()).0,
            cells: Cells::default(),
            holds: BTreeMap::new(),
            encapsulated: FxHashMap::default(),
            processed: FxHashMap::default(),
            uplinks: uplinks::Uplinks::default(),
        }
    }

    pub fn reader(&self) -> &TablesReader {
        &self.writer
    }

    /// Shows the workers all of the updates at once.
    pub fn apply(&mut self, updates: Vec<FibUpdate>, pool: &Pool) {
        let has_neighbor = (updates.iter()).any(|it| matches!(it, FibUpdate::Neighbor(..)));
        updates.into_iter().for_each(|it| self.write(it, pool));
        self.cells.end_batch(&mut self.writer);
        self.writer.flush();
        self.cells.filters.close_unused(pool);
        if has_neighbor {
            pool.wake();
        }
    }

    /// For each tick, before its updates. Returns whether a [`Self::filter_problem`] has changed.
    pub fn tend(&mut self, pool: &Pool) -> bool {
        if std::mem::take(&mut self.uplinks.has_widened) {
            // This waits for any worker that still has the old MTU, and could learn it again.
            self.writer.publish();
            self.cells.path_mtus.iter().for_each(|(_, it)| it.forget());
        }
        self.cells.filters.mend(pool)
    }

    pub fn filter_problem(&self, behavior: &Behavior) -> Option<&str> {
        self.cells.filters.problem(behavior)
    }

    /// Those of SIDs, VRFs, policies and lines.
    pub fn counters(&self, fib: &Compiler) -> Counters {
        let total =
            |meter: Option<&Meter>| meter.map_or_else(Traffic::default, |it| it.total().into());
        let sids = (fib.sids()).map(|(sid, slot)| (sid, total(self.processed.get(&slot))));
        let vrfs = (fib.vrfs()).map(|(name, id)| (name.clone(), total(self.encapsulated.get(&id))));
        Counters {
            sids: sids.collect(),
            encapsulated: vrfs.collect(),
            accounts: self.cells.accounts.traffic(),
            lines: self.cells.line_traffic(),
            ..Counters::default()
        }
    }

    /// Builds what takes the place of an entry, and then lets go of what that held.
    fn build<T>(&mut self, at: Entry, pool: &Pool, build: impl FnOnce(&mut Builder<'_>) -> T) -> T {
        let mut builder = Builder {
            cells: &mut self.cells,
            writer: &mut self.writer,
            pool,
            holds: Vec::new(),
        };
        let built = build(&mut builder);
        let mut holds = builder.holds;
        holds.shrink_to_fit();
        let old = match holds.is_empty() {
            true => self.holds.remove(&at),
            false => self.holds.insert(at, holds),
        };
        self.cells.release(old.unwrap_or_default());
        built
    }

    fn write(&mut self, update: FibUpdate, pool: &Pool) {
        let meter = || Meter::new(pool.len());
        let update = match update {
            FibUpdate::Route(vrf, (to, from), action) => Update::route(vrf, to, from, action),
            FibUpdate::Source(source) => Update::Source(source),
            FibUpdate::Domain(domain) => Update::Domain(Domain {
                blocks: domain.blocks.iter().copied().collect(),
                keys: (domain.keys.iter().map(|(id, key)| Key::new(*id, key))).collect(),
            }),
            FibUpdate::SidSources(sources) => {
                let sources = sources.map(FromIterator::from_iter);
                return self.writer.set(Setting::SidSources(sources));
            }
            FibUpdate::TunnelEnds(sids) => {
                return (self.writer).set(Setting::TunnelEnds(sids.into_iter().collect()));
            }
            FibUpdate::SharedAddress(address, sid) => {
                let sid = sid.map(|(slot, decapsulates)| SharedAddress::new(slot, decapsulates));
                return self.writer.set(Setting::SharedAddress(address, sid));
            }
            FibUpdate::Vrf(id, addresses) => {
                let encapsulated = self.encapsulated.entry(id).or_insert_with(meter);
                let vrf = addresses.map(|it| Vrf {
                    addresses: it.lowest,
                    local_prefixes: it.wide,
                    encapsulated: encapsulated.clone(),
                });
                Update::Vrf(id, vrf)
            }
            FibUpdate::Port(id, port) => {
                self.uplinks.note_port(id, port.as_deref());
                Update::Port(id, port.map(|port| *port))
            }
            FibUpdate::PortIpv6(id, settings) => {
                self.uplinks.note_ipv6_mtu(id, settings.mtu);
                self.writer.set(Setting::PortMtu6(id, settings.mtu));
                return (self.writer).set(Setting::Ipv6Disabled(id, settings.is_disabled));
            }
            FibUpdate::Neighbor(port, address, it) => {
                Update::Neighbor(port, address, it.map(|it| Neighbor::new(it.mac, it.stale)))
            }
            FibUpdate::Group(slot, group) => {
                let is_policy = group.as_ref().is_some_and(|it| it.is_policy);
                self.writer.set(Setting::PolicyDown(slot, is_policy));
                let hops = self.build(Entry::Group(slot), pool, |builder| {
                    let group = group.filter(|it| !it.in_use().is_empty())?;
                    let (mtu, Hops { hops, .. }) = (group.mtu, builder.hops(group.in_use()));
                    Some(Hops { hops, mtu })
                });
                Update::Group(slot, hops)
            }
            FibUpdate::Sid(slot, sid) => {
                let processed = self.processed.entry(slot).or_insert_with(meter).clone();
                let sid = self.build(Entry::Sid(slot), pool, |builder| {
                    sid.map(|sid| LocalSid {
                        endpoint: builder.endpoint(&sid.action),
                        flavors: sid.flavors,
                        processed,
                    })
                });
                Update::Sid(slot, sid)
            }
            FibUpdate::SidRemoved(slot) => {
                self.processed.remove(&slot);
                Update::Sid(slot, self.build(Entry::Sid(slot), pool, |_| None))
            }
            FibUpdate::Inlet(inlet @ Inlet { port, frames }, ingress) => {
                let setting = self.build(Entry::Inlet(inlet), pool, |builder| match frames {
                    Frames::Circuit(vlans) => Setting::Circuit(
                        port,
                        vlans,
                        ingress.and_then(|it| builder.circuit_in(&it)),
                    ),
                    Frames::Ipv4 => Setting::Ipv4Proxy(port, ingress.map(|it| builder.way_in(&it))),
                    Frames::Ipv6 => Setting::Ipv6Proxy(port, ingress.map(|it| builder.way_in(&it))),
                });
                return self.writer.set(setting);
            }
        };
        self.writer.append(update);
    }
}
