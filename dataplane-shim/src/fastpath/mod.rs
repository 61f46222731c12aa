//! The fast path: worker threads that forward between packet sockets or XDP sockets.
//!
//! This module is its control side. It turns the kernel's state and srv6d's into updates for the
//! engine's tables, and attaches the workers to interfaces.

mod accounts;
mod attachments;
mod claim;
mod domain;
mod endpoints;
mod fence;
mod filters;
mod groups;
mod host_link;
mod jams;
mod outputs;
mod paths;
mod pool;
mod ports;
mod routes;
mod shared;
mod sids;
mod solicitor;
mod trace;
mod uplinks;
mod vrfs;
mod watch;
mod worker;
mod xdp;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::{IpAddr, Ipv6Addr};
use std::num::NonZeroUsize;
use std::sync::Arc;

use ipnet::Ipv6Net;
use packet_engine::{DropCause, DropReason, Update};

use crate::refusals::Refusals;
use crate::wanted::{Touched, Wanted};
use crate::{
    Abilities, Candidate, Change, Circuit, Counters, Dataplane, DropCounter, Edit, Error, GroupId,
    Host, HostEvent, InterfaceCounters, InterfaceName, RouteKey, Trace, TraceFilter, TracedPacket,
    Traffic, VrfName,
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
    pool: pool::Pool,
    tables: shared::Writer,
    qdisc_bypass: bool,
    io: PacketIo,
    wanted: Wanted,
    interfaces: Vec<ports::Interface>,
    vrfs: BTreeMap<VrfName, vrfs::VrfEntry>,
    groups: groups::Groups,
    /// The groups that became usable or unusable since the last commit.
    flipped: BTreeSet<GroupId>,
    refusals: Refusals,
    backlog: routes::Backlog,
    path_mtus: paths::PathMtus,
    solicitors: solicitor::Solicitors,
    uplinks: uplinks::Uplinks,
    sids: sids::Sids,
    edge: domain::Edge,
    accounts: accounts::Accounts,
    attachments: attachments::Attachments,
    filters: filters::Filters,
    fence: fence::Fence,
    /// See [`Dataplane::hold`].
    is_held: bool,
    trace: Option<Arc<trace::Session>>,
    /// What the rings have dropped, as far as it has been collected from them.
    overruns: u64,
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
        let (tables, reader) = shared::Writer::new(Default::default());
        let pool = pool::Pool::start(&config, &reader)?;
        let interfaces = config.interfaces.into_iter();
        let mut fast_path = Self {
            pool,
            tables,
            qdisc_bypass: config.qdisc_bypass,
            io,
            wanted: Wanted::default(),
            interfaces: interfaces
                .map(|name| ports::Interface::new(name, workers))
                .collect(),
            vrfs: BTreeMap::new(),
            groups: groups::Groups::default(),
            flipped: BTreeSet::new(),
            refusals: Refusals::default(),
            backlog: Default::default(),
            path_mtus: paths::PathMtus::new(),
            solicitors: solicitor::Solicitors::start()
                .map_err(|cause| Error::new("start a thread".to_owned(), cause))?,
            uplinks: Default::default(),
            sids: sids::Sids::default(),
            edge: domain::Edge::default(),
            accounts: Default::default(),
            attachments: Default::default(),
            filters: Default::default(),
            fence: Default::default(),
            is_held: false,
            trace: None,
            overruns: 0,
        };
        // The first entry gets `VrfId::DEFAULT`.
        fast_path.vrf_entry(&VrfName::default());
        Ok(fast_path)
    }

    /// Shows the workers all that has changed, at once, and then tells the kernel.
    fn commit(&mut self, host: &Host) {
        self.refresh_gateways(host);
        let flipped = std::mem::take(&mut self.flipped);
        if !flipped.is_empty() {
            self.refresh_own_routes(host, |_, route| flipped.contains(&route.group));
        }
        let fence_due = self.attachments.due || self.edge.due;
        if std::mem::take(&mut self.attachments.due) {
            self.reconcile_attachments(host);
        }
        let shared = std::mem::take(&mut self.edge.due).then(|| {
            self.describe_tunnel_ends(host);
            self.share_addresses(host)
        });
        self.tables.flush();
        self.filters.close_unused(&self.pool);
        if let Some(shared) = shared {
            self.reconcile_guard(host, shared);
        }
        if self.is_held {
            return;
        }
        self.refusals.log();
        self.start_ports();
        self.reconcile_xdp(host);
        if fence_due {
            self.reconcile_fence(host);
        }
        self.copy_short_backlog(host);
        self.sync_kernel_routes(host);
    }

    fn follow_route(&mut self, host: &Host, key: &RouteKey) {
        self.refresh_route(host, key);
        if let Some(present) = &mut self.vrf_entry(&key.vrf).present {
            present.installer.retry_refused();
            present.installer.revive(key.to);
        }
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
        let is_neighbor = |event: &HostEvent| matches!(event, HostEvent::Neighbor(_));
        let is_route = |event: &HostEvent| {
            matches!(event, HostEvent::Route { .. } | HostEvent::SourceRoute(_))
        };
        self.follow_uplinks(host, events);
        // The VRFs come first, since all else is inside one.
        for event in events {
            if let HostEvent::Vrf(name) = event {
                self.follow_vrf(host, name);
            }
        }
        let due = !events.iter().all(|it| is_neighbor(it) || is_route(it));
        if due
            || self
                .interfaces
                .iter()
                .any(|it| it.listed && it.attached.is_none())
        {
            self.reconcile_host_links(host, events.contains(&HostEvent::Links));
            self.reconcile_claims(host);
            if self.reconcile_ports(host) {
                self.refresh_kernel_groups(host);
            }
            (self.edge.due, self.attachments.due) = (true, true);
            self.refresh_sids(host);
        }
        for event in events {
            match event {
                HostEvent::Route { vrf, prefix } => self.follow_route(
                    host,
                    &RouteKey {
                        vrf: vrf.clone(),
                        to: *prefix,
                        from: None,
                    },
                ),
                HostEvent::SourceRoute(key) => self.follow_route(host, key),
                HostEvent::Addresses(vrf) => self.describe_vrf(host, vrf),
                HostEvent::Neighbor(key) => self.follow_neighbor(host, *key),
                HostEvent::Disturbed(vrf) => {
                    if let Some(present) = &mut self.vrf_entry(vrf).present {
                        present.installer.distrust();
                    }
                }
                HostEvent::Tick => {
                    self.filters.mend(&self.pool);
                    self.collect_overruns();
                    self.replace_jammed_rings(host);
                }
                HostEvent::Vrf(_) | HostEvent::Links | HostEvent::Link(_) => {}
            }
        }
        self.commit(host);
        if events.iter().any(is_neighbor) {
            self.pool.wake();
        }
    }

    fn apply(&mut self, host: &Host, changes: Vec<Change>) {
        self.edit(host, changes.into_iter().map(Edit::from).collect());
    }

    fn edit(&mut self, host: &Host, edits: Vec<Edit>) {
        for edit in edits {
            let Some(touched) = self.wanted.edit(edit) else {
                continue;
            };
            match touched {
                Touched::Edge => {
                    self.describe_sid_sources();
                    self.edge.due = true;
                }
                Touched::Source | Touched::Domain => {
                    self.tables.append(Update::Source(self.wanted.source));
                    self.describe_domain();
                    (self.edge.due, self.attachments.due) = (true, true);
                    if self.reconcile_ports(host) {
                        self.refresh_kernel_groups(host);
                    }
                    self.refresh_sids(host);
                    for id in self.wanted.groups_where(|_| true) {
                        self.refresh_group(host, id);
                    }
                }
                Touched::Group(id) => self.refresh_group(host, id),
                Touched::Route(key, old) => self.follow_own_route(host, &key, old),
                Touched::Sid(prefix) => self.refresh_sid(host, prefix),
                Touched::Lines => self.attachments.due = true,
            }
        }
        self.commit(host);
    }

    fn hold(&mut self) {
        self.is_held = true;
    }

    fn release(&mut self, host: &Host) {
        self.is_held = false;
        self.start_ports();
        self.reconcile_fence(host);
        self.clear_old_fence(host);
        self.commit(host);
    }

    fn has_backlog(&self) -> bool {
        !self.is_held && !self.backlog.is_empty()
    }

    fn work_off(&mut self, host: &Host) {
        self.copy_slice(host);
        self.sync_kernel_routes(host);
    }

    fn set_interfaces(&mut self, host: &Host, names: &[InterfaceName]) {
        self.relist(names);
        self.observe(host, &[HostEvent::Links]);
    }

    fn route_problem(&self, host: &Host, key: &RouteKey) -> Option<String> {
        match self.wanted.routes.get(key) {
            Some(route) => (self.usable_route(host, key, route).err())
                .or_else(|| self.groups.dropping(route.group).map(str::to_owned)),
            None => Some("it is not defined".to_owned()),
        }
    }

    fn route_drops(&self, host: &Host, key: &RouteKey) -> bool {
        self.wanted.routes.get(key).is_some_and(|route| {
            self.groups.dropping(route.group).is_some()
                && self.usable_route(host, key, route).is_ok()
        })
    }

    fn lookup(
        &self,
        host: &Host,
        vrf: &VrfName,
        source: Option<Ipv6Addr>,
        destination: IpAddr,
    ) -> Vec<Candidate> {
        let all = crate::lookup::gather(self, &self.wanted, host, vrf, destination);
        crate::lookup::judge(all, source)
    }

    fn foreign_problem(&self, host: &Host, key: &RouteKey) -> Option<String> {
        self.explain_foreign(host, key)
    }

    fn sid_problem(&self, _: &Host, sid: &Ipv6Net) -> Option<String> {
        let filter = || self.filters.problem(&self.wanted.sids.get(sid)?.behavior);
        self.sids
            .installed(sid)
            .err()
            .or_else(filter)
            .map(str::to_owned)
    }

    fn line_problem(&self, host: &Host, circuit: &Circuit) -> Option<String> {
        self.check_line(host, circuit).err()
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
        let guards = self.edge.problem().or(self.fence.problem());
        self.pool.problem().or(guards).or_else(|| {
            let mut interfaces = self.interfaces.iter().filter(|it| it.listed);
            interfaces
                .find_map(|it| Some(format!("interface {}: {}", it.name, it.problem.as_ref()?)))
        })
    }

    fn counters(&mut self) -> Counters {
        let mut workers = vec![Traffic::default(); self.pool.len()];
        let mut interfaces = Vec::new();
        self.collect_overruns();
        for interface in &self.interfaces {
            let attached = interface.attached.as_ref();
            for (sum, (packets, bytes)) in workers.iter_mut().zip(interface.received.by_worker()) {
                sum.packets += packets;
                sum.bytes += bytes;
            }
            interfaces.extend(interface.listed.then(|| InterfaceCounters {
                name: interface.name.clone(),
                vrf: attached.map(|attached| attached.vrf.clone()),
                problem: interface.fault(),
                io: attached.map(|attached| attached.xdp.describe()),
                received: interface.received.total().into(),
                sent: interface.sent.total().into(),
            }));
        }
        let drops = DropReason::ALL.iter().map(|&reason| DropCounter {
            reason: reason.name(),
            meaning: reason.meaning(),
            packets: self.pool.drops(reason)
                + match reason {
                    DropReason::RingOverrun => self.overruns,
                    _ => self.edge.dropped(reason.name()),
                },
        });
        let mut drops = Vec::from_iter(drops);
        drops.extend(DropCause::ALL.iter().map(|&cause| DropCounter {
            reason: cause.name(),
            meaning: cause.meaning(),
            packets: self.pool.drops_of(cause) + self.edge.dropped(cause.name()),
        }));
        let (sids, vrfs) = (self.sids.entries.iter(), self.vrfs.iter());
        Counters {
            sids: sids
                .map(|(sid, entry)| (*sid, entry.processed.total().into()))
                .collect(),
            encapsulated: vrfs
                .map(|(name, vrf)| (name.clone(), vrf.encapsulated.total().into()))
                .collect(),
            interfaces,
            workers,
            drops,
            accounts: self.accounts.traffic(),
            lines: self.attachments.traffic(),
        }
    }
}
