//! Attaches the fast path to the listed interfaces, and follows them as they change.
//!
//! The main thread only decides. Each port's [`Sockets`] are opened, changed and closed by one job
//! at a time on another thread, and the port is looked at again when that has ended.

mod budget;
mod drop_filter;
mod filters;
mod interface;
mod jams;
mod jobs;
mod sockets;
mod survey;
mod upkeep;
mod xdp;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::task::{Context, Poll};

use packet_engine::PortId;

use self::budget::RingBudget;
pub(super) use self::drop_filter::circuit_rules;
use self::filters::DropFilters;
use self::interface::{Interface, Stage};
use self::jobs::Report;
use self::sockets::Common;
use super::crew::Crew;
use super::inbox::Inbox;
use super::pool::Workers;
use super::solicitor::Solicitors;
use super::worker::{Need, Resource};
use super::{Driver, FastPathConfig, PacketIo, Surroundings};
use crate::error::Context as _;
use crate::fib::Compiler;
use crate::host::{LinkKey, NamespaceId};
use crate::{Error, InterfaceCounters, InterfaceName, Traffic, Vlans, VrfName};

/// Setting a port up is mostly the CPU's work, which more threads would take from the main one.
const BUILDERS: usize = 4;

pub(super) struct Ports {
    interfaces: Vec<Interface>,
    listed: usize,
    /// The port whose sockets are on each link, from their opening until they get no more frames.
    by_link: BTreeMap<(NamespaceId, u32), PortId>,
    filters: DropFilters,
    rings: RingBudget,
    common: Arc<Common>,
    /// Those that may need attaching or detaching.
    misplaced: BTreeSet<PortId>,
    /// Those whose sockets may not be as they should.
    due: BTreeSet<PortId>,
    /// Those that wait for a job before they forward as they should.
    unsettled: BTreeSet<PortId>,
    /// Those that the next tick tries again.
    failed: BTreeSet<PortId>,
    /// Whether they were last looked at with an End.TF SID.
    has_table_free: bool,
    builders: Crew,
    closers: Crew,
    upkeep: upkeep::Upkeep,
    reports: Inbox<Report>,
    needs: Inbox<(PortId, Need)>,
    /// What the sockets have dropped, as far as it has been collected from them.
    overruns: u64,
}

impl Ports {
    pub fn new(
        config: &FastPathConfig,
        io: PacketIo,
        (workers, needs): (Workers, Inbox<(PortId, Need)>),
        closers: Crew,
        fib: &mut Compiler,
    ) -> Result<Self, Error> {
        let common = Common {
            workers,
            solicitors: Solicitors::start().cannot("start a thread")?,
            qdisc_bypass: config.qdisc_bypass,
            io,
        };
        let mut ports = Self {
            interfaces: Vec::new(),
            listed: 0,
            by_link: BTreeMap::new(),
            filters: DropFilters::default(),
            rings: RingBudget::default(),
            common: common.into(),
            misplaced: BTreeSet::new(),
            due: BTreeSet::new(),
            unsettled: BTreeSet::new(),
            failed: BTreeSet::new(),
            has_table_free: false,
            builders: Crew::new(BUILDERS),
            closers,
            upkeep: upkeep::Upkeep::default(),
            reports: Inbox::default(),
            needs,
            overruns: 0,
        };
        ports.relist(&config.interfaces, fib);
        Ok(ports)
    }

    /// Takes a new list, which [`Self::reconcile`] then acts on.
    pub fn relist(&mut self, names: &[InterfaceName], fib: &mut Compiler) {
        let (mut new, workers) = (BTreeSet::from_iter(names), self.common.workers.len());
        self.listed = new.len();
        for interface in &mut self.interfaces {
            interface.listed = new.remove(&interface.name);
        }
        let fresh = names.iter().filter(|name| new.remove(name));
        (self.interfaces).extend(fresh.map(|name| Interface::new(name.clone(), workers)));
        for (port, interface) in (0..).map(PortId).zip(&self.interfaces) {
            fib.list_port(port, &interface.name, interface.listed);
        }
        self.misplaced.extend(self.all());
    }

    fn all(&self) -> impl Iterator<Item = PortId> + use<> {
        (0..self.interfaces.len() as u32).map(PortId)
    }

    /// By `PortId`.
    pub fn names(&self) -> impl Iterator<Item = &InterfaceName> {
        self.interfaces.iter().map(|it| &it.name)
    }

    pub fn listed(&self) -> impl Iterator<Item = (PortId, &InterfaceName)> {
        let all = (0..).map(PortId).zip(&self.interfaces);
        all.filter_map(|(port, it)| it.listed.then_some((port, &it.name)))
    }

    /// Why frames can neither be taken from a port nor sent.
    pub fn fault(&self, port: PortId, fib: &Compiler) -> Option<String> {
        let interface = self.interfaces.get(port.0 as usize)?;
        let is_up = fib.port(port).is_some_and(|port| port.up);
        let down = || (!is_up).then(|| format!("{} is down", interface.name));
        interface.problem.clone().or_else(down)
    }

    /// The same for one of its circuits.
    pub fn circuit_fault(&self, port: PortId, vlans: &Vlans, fib: &Compiler) -> Option<String> {
        self.fault(port, fib).or_else(|| {
            let interface = self.interfaces.get(port.0 as usize)?;
            let is_taken = interface.attached()?.circuits.contains(vlans);
            let is_awaited = !is_taken && self.unsettled.contains(&port);
            is_awaited.then(|| format!("{} is being set up for it", interface.name))
        })
    }

    pub fn problem(&self) -> Option<String> {
        let mut listed = self.interfaces.iter().filter(|it| it.listed);
        listed.find_map(|it| Some(format!("interface {}: {}", it.name, it.problem.as_ref()?)))
    }

    /// Those of each listed interface, and what each worker has received.
    pub fn counters(&self, fib: &Compiler) -> (Vec<InterfaceCounters>, Vec<Traffic>) {
        let mut workers = vec![Traffic::default(); self.common.workers.len()];
        let mut interfaces = Vec::new();
        for (port, interface) in (0..).map(PortId).zip(&self.interfaces) {
            let attached = interface.attached();
            for (sum, (packets, bytes)) in workers.iter_mut().zip(interface.received.by_worker()) {
                sum.packets += packets;
                sum.bytes += bytes;
            }
            interfaces.extend(interface.listed.then(|| InterfaceCounters {
                name: interface.name.clone(),
                vrf: attached.map(|attached| attached.link.vrf.clone()),
                problem: self.fault(port, fib),
                io: attached.map(|attached| attached.io.clone()),
                received: interface.received.total().into(),
                sent: interface.sent.total().into(),
            }));
        }
        (interfaces, workers)
    }

    /// Detaches the ports of a VRF that has vanished or been made again.
    pub fn follow_vrf(&mut self, vrf: &VrfName, around: &mut Surroundings<'_>) {
        let Some(filter) = self.filters.take_outlived(around.host, vrf) else {
            return;
        };
        for port in self.all() {
            let stage = &mut self.interfaces[port.0 as usize].stage;
            match stage {
                Stage::Attached(it) if it.link.vrf == *vrf => self.detach(port, around),
                Stage::Opening(link) if link.vrf == *vrf => *stage = Stage::Closing(link.clone()),
                _ => {}
            }
        }
        self.closers.close(filter);
    }

    /// Links or VRFs have come, gone or changed.
    pub fn note_links(&mut self) {
        self.misplaced.extend(self.all());
    }

    pub fn note_link(&mut self, link: LinkKey) {
        let port = self.by_link.get(&(link.namespace, link.ifindex));
        self.upkeep.unsurveyed.extend(port);
    }

    pub fn note_addresses(&mut self, vrf: &VrfName) {
        self.filters.note_addresses(vrf);
        if self.common.io.driver == Driver::AfXdp {
            let is_in_vrf = |it: &Interface| it.attached().is_some_and(|it| it.link.vrf == *vrf);
            (self.due).extend(
                self.all()
                    .filter(|it| is_in_vrf(&self.interfaces[it.0 as usize])),
            );
        }
    }

    /// These ports have got or lost circuits.
    pub fn note_circuits(&mut self, ports: BTreeSet<PortId>) {
        self.due.extend(ports);
    }

    /// Takes the results of the jobs that have ended, and has ports attached and detached.
    pub fn reconcile(&mut self, around: &mut Surroundings<'_>) {
        self.filters.sync(around.host);
        while let Some(report) = self.reports.take() {
            self.take_report(report, around);
        }
        while let Some((port, need)) = self.needs.take() {
            self.meet(port, need);
        }
        let misplaced = std::mem::take(&mut self.misplaced);
        for port in self.upkeep.unsurveyed.clone() {
            self.detach_if_unbound(port, around);
        }
        // All detaching comes first: two listed links may have swapped names.
        for &port in &misplaced {
            self.detach_if_gone(port, around);
        }
        for port in misplaced {
            self.attach(port, around);
        }
        self.survey();
    }

    /// Has the packets of new ports and circuits taken over. The engine must have its tables.
    pub fn start(&mut self, around: &Surroundings<'_>) {
        let has_table_free = around.fib.has_table_free_sid();
        if std::mem::replace(&mut self.has_table_free, has_table_free) != has_table_free {
            self.due.extend(self.all());
        }
        for port in std::mem::take(&mut self.due) {
            self.adjust(port, around);
        }
    }

    pub fn is_settled(&self) -> bool {
        self.unsettled.is_empty()
    }

    /// Ready when [`Self::reconcile`] has news to take.
    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        match self.reports.poll(cx) {
            Poll::Pending => self.needs.poll(cx),
            ready => ready,
        }
    }

    /// Returns when no job runs, with whether any has left a result.
    pub fn wait(&mut self) -> bool {
        self.builders.wait();
        self.closers.wait();
        self.upkeep.surveyor.wait();
        !self.reports.is_empty()
    }

    /// Gives all ports back to the kernel at once. Returns what is slow to close.
    pub fn let_go(&mut self) -> Vec<Resource> {
        let mut resources = Vec::from_iter(self.filters.let_go());
        resources.extend(self.builders.cancel());
        for interface in &mut self.interfaces {
            let stage = std::mem::replace(&mut interface.stage, Stage::Detached);
            if let Stage::Attached(attached) = stage {
                attached.sockets.iter().for_each(|it| it.xdp.let_go());
                resources.push(attached);
            }
        }
        resources.extend(self.upkeep.surveyor.cancel());
        resources
    }

    /// After [`Self::let_go`]: waits for the jobs that had begun, and returns what they had.
    pub fn take_leftovers(&mut self) -> impl Iterator<Item = Resource> {
        self.builders.wait();
        self.upkeep.surveyor.wait();
        std::iter::from_fn(|| Some(Box::new(self.reports.take()?) as Resource))
    }
}
