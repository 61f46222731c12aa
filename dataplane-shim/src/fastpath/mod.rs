//! The fast path: worker threads that forward between packet sockets or XDP sockets.
//!
//! This module is its control side. It joins the [FIB compiler](crate::fib) to the owners of the
//! workers' tables, the ports, the host links and the nftables tables, and holds no state of theirs.

mod claim;
mod fence;
mod filters;
mod guards;
mod host_link;
mod host_links;
mod jams;
mod outputs;
mod pool;
mod ports;
mod shutdown;
mod solicitor;
mod tables;
mod trace;
mod watch;
mod worker;

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, Ipv6Addr};
use std::num::NonZeroUsize;
use std::sync::Arc;

use ipnet::Ipv6Net;
use packet_engine::{DropCause, DropReason};

use self::fence::{Fence, Fenced};
use self::guards::Guards;
use self::host_links::HostLinks;
use self::pool::Pool;
use self::ports::Ports;
use self::tables::WorkerTables;
use crate::fib::Compiler;
use crate::{
    Abilities, Candidate, Change, Circuit, Counters, Dataplane, DropCounter, Edit, Error, Host,
    HostEvent, InterfaceName, News, RouteKey, Trace, TraceFilter, TracedPacket, VrfName,
};

pub const MAX_WORKERS: usize = 64;

#[derive(Clone, Debug)]
pub struct FastPathConfig {
    /// Only these are touched.
    pub interfaces: Vec<InterfaceName>,
    /// At most [`MAX_WORKERS`].
    pub workers: NonZeroUsize,
    /// The workers are pinned to these in turn. If it is empty, they are not pinned.
    pub cpus: Vec<usize>,
    /// Send straight to the driver, past the interface's queueing discipline and its captures.
    pub qdisc_bypass: bool,
}

/// How frames reach the workers, and leave them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PacketIo {
    pub driver: Driver,
    /// Hand TCP's GSO frames back to the kernel uncut, where it allows that.
    pub keep_gso: bool,
}

impl Default for PacketIo {
    fn default() -> Self {
        Self {
            driver: Driver::AfPacket,
            keep_gso: true,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Driver {
    AfPacket,
    /// On each interface that can have it.
    AfXdp,
}

/// Dropping it stops the workers and gives the interfaces back to the kernel.
pub struct FastPath {
    // The workers stop before the kernel takes over, and before their tables go.
    pool: Pool,
    fib: Compiler,
    tables: WorkerTables,
    ports: Ports,
    host_links: HostLinks,
    guards: Guards,
    fence: Fence,
    /// See [`Dataplane::hold`].
    is_held: bool,
    trace: Option<Arc<trace::Session>>,
}

/// What the owners of ports and of host links work with.
struct Surroundings<'a> {
    host: &'a Host,
    pool: &'a Pool,
    fib: &'a mut Compiler,
}

impl FastPath {
    /// Starts the workers. Interfaces are attached by [`Dataplane::observe`].
    pub fn start(config: FastPathConfig) -> Result<Self, Error> {
        Self::start_with(config, PacketIo::default())
    }

    pub fn start_with(config: FastPathConfig, io: PacketIo) -> Result<Self, Error> {
        let workers = config.workers.get();
        if workers > MAX_WORKERS {
            let cause = io::Error::other(format!("the limit is {MAX_WORKERS}"));
            return Err(Error::new(format!("start {workers} workers"), cause));
        }
        let (tables, mut fib) = (WorkerTables::new(), Compiler::default());
        Ok(Self {
            pool: Pool::start(&config, tables.reader())?,
            ports: Ports::new(&config, io, &mut fib)?,
            fib,
            tables,
            host_links: HostLinks::default(),
            guards: Guards::default(),
            fence: Fence::default(),
            is_held: false,
            trace: None,
        })
    }

    /// Follows all that the events say of VRFs and links.
    fn follow_devices(&mut self, host: &Host, events: &[HostEvent]) {
        let (pool, fib) = (&self.pool, &mut self.fib);
        let around = &mut Surroundings { host, pool, fib };
        let (mut is_due, mut namespaces) = (false, BTreeSet::new());
        for event in events {
            match event {
                HostEvent::Vrf(name) => {
                    self.ports.follow_vrf(name, around);
                    self.host_links.follow_vrf(name, around);
                    around.fib.follow_vrf(host, name);
                }
                HostEvent::Link(link) => drop(namespaces.insert(link.namespace)),
                HostEvent::Addresses(vrf) => self.ports.note_addresses(vrf),
                HostEvent::Disturbed(vrf) => self.host_links.distrust(vrf),
                HostEvent::Route { vrf, prefix: to }
                | HostEvent::SourceRoute(RouteKey { vrf, to, .. }) => {
                    self.host_links.follow_route(vrf, *to);
                }
                _ => {}
            }
            is_due |= matches!(
                event,
                HostEvent::Vrf(_) | HostEvent::Links | HostEvent::Addresses(_) | HostEvent::Tick
            );
        }
        if is_due {
            (self.host_links).reconcile(around, |place| namespaces.contains(&place.namespace));
            self.ports.reconcile(around);
        }
    }

    /// Shows the workers all that has changed, at once, and then tells the kernel. With `tends`, it
    /// also tries again what has failed, and mends what others have undone.
    fn commit(&mut self, host: &Host, tends: bool) {
        self.fib.settle(host);
        let updates = std::mem::take(&mut self.fib.output.updates);
        self.tables.apply(updates, &self.pool);
        let is_replanned = self.guards.follow(host, &mut self.fib, tends);
        if !self.is_held {
            self.fib.copy_short_backlog(host);
        }
        (self.host_links).take(std::mem::take(&mut self.fib.output.copies));
        if self.is_held {
            return;
        }
        self.fib.refusals.log();
        let inlets = self.fib.take_changed_inlets();
        let is_fence_due = tends || is_replanned || !inlets.is_empty();
        self.ports.note_circuits(inlets);
        let (pool, fib) = (&self.pool, &mut self.fib);
        self.ports.start(&mut Surroundings { host, pool, fib });
        if is_fence_due {
            self.reconcile_fence(host);
        }
        self.host_links.sync(host);
    }

    fn reconcile_fence(&mut self, host: &Host) {
        let fenced = Fenced {
            fib: &self.fib,
            ports: &self.ports,
            host_links: &mut self.host_links,
            edge: &self.guards.lasting,
        };
        self.fence.reconcile(host, fenced);
    }
}

impl Dataplane for FastPath {
    fn name(&self) -> &'static str {
        "fastpath"
    }

    fn abilities(&self) -> Abilities {
        Abilities {
            outlives_the_process: false,
            has_ports: true,
            forwards_foreign_srv6: true,
        }
    }

    fn observe(&mut self, host: &Host, events: &[HostEvent]) {
        let is_tick = events.contains(&HostEvent::Tick);
        if is_tick {
            if self.tables.tend(&self.pool) {
                self.fib.news.note_all();
            }
            self.ports.collect_overruns();
            self.ports.replace_jammed_rings(host, &self.pool);
            self.host_links.tick();
            self.prepare_for_a_crash();
        }
        // The VRFs and ports come first, since all else names them.
        self.follow_devices(host, events);
        self.fib.observe(host, events);
        // A program that never works the backlog off still gets there.
        if is_tick && self.fib.is_unsettled() {
            self.fib.work_off(host);
        }
        self.commit(host, is_tick);
    }

    fn apply(&mut self, host: &Host, changes: Vec<Change>) {
        self.edit(host, changes.into_iter().map(Edit::from).collect());
    }

    fn edit(&mut self, host: &Host, edits: Vec<Edit>) {
        self.fib.edit(host, edits);
        self.commit(host, false);
    }

    fn hold(&mut self) {
        self.is_held = true;
    }

    fn release(&mut self, host: &Host) {
        self.is_held = false;
        let (pool, fib) = (&self.pool, &mut self.fib);
        self.ports.start(&mut Surroundings { host, pool, fib });
        self.reconcile_fence(host);
        self.fence.clear_old(host, &mut self.host_links);
        self.commit(host, false);
        self.prepare_for_a_crash();
    }

    fn has_backlog(&self) -> bool {
        !self.is_held && self.fib.has_backlog()
    }

    fn work_off(&mut self, host: &Host) {
        self.fib.work_off(host);
        self.commit(host, false);
    }

    fn take_news(&mut self) -> News {
        self.fib.take_news()
    }

    fn set_interfaces(&mut self, host: &Host, names: &[InterfaceName]) {
        self.ports.relist(names, self.pool.len(), &mut self.fib);
        self.observe(host, &[HostEvent::Links]);
    }

    fn route_problem(&self, host: &Host, key: &RouteKey) -> Option<String> {
        self.fib.view(host).route_problem(key)
    }

    fn route_drops(&self, host: &Host, key: &RouteKey) -> bool {
        self.fib.view(host).route_drops(key)
    }

    fn lookup(
        &self,
        host: &Host,
        vrf: &VrfName,
        source: Option<Ipv6Addr>,
        destination: IpAddr,
    ) -> Vec<Candidate> {
        let all = crate::lookup::gather(self, self.fib.wanted(), host, vrf, destination);
        crate::lookup::judge(all, source)
    }

    fn foreign_problem(&self, host: &Host, key: &RouteKey) -> Option<String> {
        self.fib.view(host).foreign_problem(key)
    }

    fn sid_problem(&self, _: &Host, sid: &Ipv6Net) -> Option<String> {
        let filter = || (self.tables).filter_problem(&self.fib.wanted().sids.get(sid)?.behavior);
        self.fib.sid_problem(sid).or_else(filter).map(str::to_owned)
    }

    fn line_problem(&self, host: &Host, circuit: &Circuit) -> Option<String> {
        let checked = self.fib.check_line(host, circuit);
        checked.map_or_else(Some, |(port, why)| {
            self.ports.fault(port, &self.fib).or(why)
        })
    }

    fn trace(&mut self, filter: TraceFilter, count: usize) -> Result<Trace, String> {
        self.start_trace(filter, count)
    }

    fn trace_frame(
        &self,
        interface: &InterfaceName,
        frame: Vec<u8>,
    ) -> Result<TracedPacket, String> {
        self.rehearse(interface, frame)
    }

    fn problem(&self) -> Option<String> {
        (self.pool.problem().or_else(|| self.guards.problem()))
            .or_else(|| self.fence.problem())
            .or_else(|| self.ports.problem())
    }

    fn counters(&mut self) -> Counters {
        let overruns = self.ports.collect_overruns();
        let (interfaces, workers) = self.ports.counters(&self.fib, self.pool.len());
        let drops = DropReason::ALL.iter().map(|&reason| DropCounter {
            reason: reason.name(),
            meaning: reason.meaning(),
            packets: self.pool.drops(reason)
                + match reason {
                    DropReason::RingOverrun => overruns,
                    _ => self.guards.dropped(reason.name()),
                },
        });
        let mut drops = Vec::from_iter(drops);
        drops.extend(DropCause::ALL.iter().map(|&cause| DropCounter {
            reason: cause.name(),
            meaning: cause.meaning(),
            packets: self.pool.drops_of(cause) + self.guards.dropped(cause.name()),
        }));
        Counters {
            interfaces,
            workers,
            drops,
            ..self.tables.counters(&self.fib)
        }
    }
}
