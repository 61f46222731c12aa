//! The fast path: worker threads that forward between packet sockets or XDP sockets.
//!
//! This module is its control side. It joins the [FIB compiler](crate::fib) to the owners of the
//! workers' tables, the ports, the host links and the nftables tables, and holds no state of theirs.

mod crew;
mod fail_closed;
mod filters;
mod guards;
mod host_links;
mod inbox;
mod outputs;
mod pool;
mod ports;
mod shutdown;
mod solicitor;
mod tables;
mod trace;
mod watch;
mod worker;

use std::io;
use std::net::{IpAddr, Ipv6Addr};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::task::{Context, Poll};

use ipnet::Ipv6Net;
use packet_engine::{DropCause, DropReason};

use self::crew::Crew;
use self::fail_closed::{FailClosedRules, Protected};
use self::guards::Guards;
use self::host_links::{HostLinks, Leftovers};
use self::inbox::Inbox;
use self::pool::Pool;
use self::ports::Ports;
use self::tables::WorkerTables;
use self::worker::Needs;
use crate::fib::Compiler;
use crate::{
    Abilities, Candidate, Change, Circuit, Counters, Dataplane, DropCounter, Edit, Error, Host,
    HostEvent, InterfaceName, News, RouteKey, Trace, TraceFilter, TracedPacket, VrfName,
};

pub const MAX_WORKERS: usize = 64;
/// Closing a socket mostly waits for the kernel's RCU, which any number can do together.
const CLOSERS: usize = 64;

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
    fail_closed: FailClosedRules,
    leftovers: Leftovers,
    closers: Crew,
    /// See [`Dataplane::hold`].
    is_held: bool,
    /// Whether the owner calls [`Dataplane::poll_work`]. Else each call waits for the jobs it starts.
    is_polled: bool,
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
        let (needs, closers) = (Inbox::default(), Crew::new(CLOSERS));
        let pool = Pool::start(&config, tables.reader(), Needs(needs.sender.clone()))?;
        let workers = (pool.workers.clone(), needs);
        Ok(Self {
            ports: Ports::new(&config, io, workers, closers.clone(), &mut fib)?,
            pool,
            fib,
            tables,
            host_links: HostLinks::default(),
            guards: Guards::default(),
            fail_closed: FailClosedRules::default(),
            leftovers: Leftovers::default(),
            closers,
            is_held: false,
            is_polled: false,
            trace: None,
        })
    }

    /// Follows all that the events say of VRFs and links.
    fn follow_devices(&mut self, host: &Host, events: &[HostEvent]) {
        let (pool, fib) = (&self.pool, &mut self.fib);
        let around = &mut Surroundings { host, pool, fib };
        for event in events {
            match event {
                HostEvent::Vrf(name) => {
                    self.ports.follow_vrf(name, around);
                    self.host_links.follow_vrf(name, around);
                    around.fib.follow_vrf(host, name);
                }
                HostEvent::Link(link) => {
                    self.ports.note_link(*link);
                    self.host_links.note_link(*link);
                }
                HostEvent::Addresses(vrf) => self.ports.note_addresses(vrf),
                HostEvent::Disturbed(vrf) => self.host_links.distrust(vrf),
                HostEvent::Route { vrf, prefix: to }
                | HostEvent::SourceRoute(RouteKey { vrf, to, .. }) => {
                    self.host_links.follow_route(vrf, *to);
                }
                _ => {}
            }
        }
        if (events.iter()).any(|it| matches!(it, HostEvent::Vrf(_) | HostEvent::Links)) {
            self.ports.note_links();
            self.leftovers.remove(host, &self.closers);
        }
        self.host_links.take_reports(around);
        self.ports.reconcile(around);
    }

    /// Commits, and with `waits` does so again until no job is left on another thread.
    fn finish(&mut self, host: &Host, tends: bool, waits: bool) {
        self.commit(host, tends);
        while waits && (self.ports.wait() | self.host_links.wait()) {
            self.follow_devices(host, &[]);
            self.commit(host, false);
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
            return self.host_links.reconcile(host);
        }
        self.fib.refusals.log();
        let inlets = self.fib.take_changed_inlets();
        if tends || is_replanned || !inlets.is_empty() {
            self.reconcile_fail_closed(host);
        }
        self.ports.note_circuits(inlets);
        let (pool, fib) = (&self.pool, &mut self.fib);
        self.ports.start(&Surroundings { host, pool, fib });
        self.host_links.reconcile(host);
        self.host_links.sync(host);
    }

    fn reconcile_fail_closed(&mut self, host: &Host) {
        let protected = Protected {
            fib: &self.fib,
            ports: &self.ports,
            host_links: &mut self.host_links,
            edge: &self.guards.lasting,
        };
        self.fail_closed.reconcile(host, protected);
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
            self.ports.tick();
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
        self.finish(host, is_tick, !self.is_polled);
    }

    fn apply(&mut self, host: &Host, changes: Vec<Change>) {
        self.edit(host, changes.into_iter().map(Edit::from).collect());
    }

    fn edit(&mut self, host: &Host, edits: Vec<Edit>) {
        self.fib.edit(host, edits);
        self.finish(host, false, !self.is_polled);
    }

    fn hold(&mut self) {
        self.is_held = true;
    }

    fn release(&mut self, host: &Host) {
        self.finish(host, false, true);
        self.is_held = false;
        self.finish(host, true, true);
        self.fail_closed.clear_old(host);
        self.leftovers = Leftovers::find(host, &self.host_links.devices());
        self.leftovers.remove(host, &self.closers);
        self.prepare_for_a_crash();
    }

    fn has_backlog(&self) -> bool {
        !self.is_held && self.fib.has_backlog()
    }

    fn work_off(&mut self, host: &Host) {
        self.follow_devices(host, &[]);
        self.fib.work_off(host);
        self.finish(host, false, !self.is_polled);
    }

    fn poll_work(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.is_polled = true;
        match self.ports.poll(cx) {
            Poll::Pending => self.host_links.poll(cx),
            ready => ready,
        }
    }

    fn is_settled(&self) -> bool {
        self.ports.is_settled() && self.host_links.is_settled()
    }

    fn take_news(&mut self) -> News {
        self.fib.take_news()
    }

    fn set_interfaces(&mut self, host: &Host, names: &[InterfaceName]) {
        self.ports.relist(names, &mut self.fib);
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
            self.ports
                .circuit_fault(port, &circuit.vlans, &self.fib)
                .or(why)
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
            .or_else(|| self.fail_closed.problem())
            .or_else(|| self.ports.problem())
    }

    fn port_counters(&mut self) -> Counters {
        let (interfaces, workers) = self.ports.counters(&self.fib);
        Counters {
            interfaces,
            workers,
            ..Counters::default()
        }
    }

    fn counters(&mut self) -> Counters {
        let overruns = self.ports.collect_overruns();
        let (interfaces, workers) = self.ports.counters(&self.fib);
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
