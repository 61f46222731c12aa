//! The one owner of the resolver and the data plane. Every source's news passes through here.

mod describe;
mod loopback;
mod pace;
mod reconfigure;
mod restart;
mod sid_store;

use std::path::PathBuf;
use std::time::Instant;

use anyhow::Context;
use bgp_srv6::Event;
use dataplane_shim::{
    Dataplane, Edit, Foreign, Host, HostEvent, News, Trace, TraceFilter, VrfName,
};
use ipnet::{IpNet, Ipv6Net};

use self::loopback::Loopback;
use self::pace::Pace;
use self::reconfigure::Reconfiguration;
use self::sid_store::SidStore;
use super::adoption::Adoption;
use super::backend;
use super::backend::NamespaceLock;
use super::feed::Feed;
use super::journal::Journal;
use super::line_warnings::LineWarnings;
use super::rows::Rows;
use crate::core::resolver::{Changed, CircuitState, Numbering, Resolver};
use crate::core::saved::{Saver, Uptime};
use crate::model::config::Config;
use crate::model::state::{Functions, StateDir};
use crate::sources::bgp;
use crate::sources::routing::{Frr, Routing, Sink};
use crate::support::BATCH;
use crate::support::timing::{self, Source};

pub struct Core {
    path: PathBuf,
    started: Instant,
    last_reload_ok: bool,
    /// Which of the API's objects are set aside.
    intent_problem: Option<String>,
    feed: Feed,
    resolver: Resolver,
    routing: Routing,
    dataplane: Box<dyn Dataplane>,
    host: Host,
    bgp: bgp::Handle,
    bgp_events: bgp::Events,
    for_bgp: Vec<bgp::Command>,
    journal: Journal,
    rows: Rows,
    line_warnings: LineWarnings,
    reconfiguration: Option<Reconfiguration>,
    loopback: Loopback,
    pace: Pace,
    /// Whether End-of-RIB waits for zebra's routes.
    is_filling: bool,
    /// That of the latest imported route. Most have the same, and share its text.
    last_vrf: VrfName,
    /// Until the sweep, if this run takes over from an earlier one.
    adoption: Option<Adoption>,
    /// The locators that the last run announced, until this one has announced its own.
    earlier_locators: Vec<Ipv6Net>,
    saver: Saver,
    /// Last, so that its lock is held until the data plane has let go of the interfaces.
    sid_store: SidStore,
    _namespace: NamespaceLock,
}

/// Borrows only the fields that a source writes to.
macro_rules! sink {
    ($core:ident) => {
        Sink {
            resolver: &mut $core.resolver,
            bgp: &mut $core.for_bgp,
        }
    };
}
use sink;

impl Core {
    /// Returns with the routes and SIDs of `config` applied. The `file` alone chooses the back end,
    /// so that what the API and vtysh have added since does not change it at a restart.
    pub async fn start(
        path: PathBuf,
        file: &Config,
        mut config: Config,
        state: StateDir,
        saved: Functions,
        bgp: bgp::Handle,
        bgp_events: bgp::Events,
    ) -> anyhow::Result<Self> {
        let namespace = NamespaceLock::take()?;
        let mut host = Host::open(config.vrfs()).context("cannot read the kernel's tables")?;
        let mut events = host.changes().await;
        let mut dataplane = backend::start(file, &host, &namespace)?;
        dataplane.hold();
        restart::fill_in_times(&mut config, &*dataplane);
        let routing = Routing::start(&config, restart::default_time(&*dataplane))?;
        let (resolver, now) = (Resolver::new(config, saved), Uptime::now());
        let earlier = crate::core::saved::load(&resolver.config().startup.state_dir, &now);
        let saver = Saver::new(&resolver, !restart::outlives_us(&*dataplane), &now);
        let mut core = Self {
            path,
            started: Instant::now(),
            last_reload_ok: true,
            intent_problem: None,
            feed: Feed::default(),
            dataplane,
            host,
            routing,
            resolver,
            bgp,
            bgp_events,
            for_bgp: Vec::new(),
            journal: Journal::default(),
            rows: Rows::default(),
            line_warnings: LineWarnings::default(),
            reconfiguration: None,
            loopback: Loopback::default(),
            pace: Pace::default(),
            is_filling: false,
            last_vrf: VrfName::default(),
            adoption: None,
            earlier_locators: Vec::new(),
            saver: saver.context("cannot start a thread")?,
            sid_store: SidStore::new(state),
            _namespace: namespace,
        };
        if core.dataplane.abilities().forwards_foreign_srv6 {
            let config = core.resolver.config();
            let fpm = earlier.contents.as_ref().map_or(&[][..], |it| &it.fpm);
            events.extend(core.routing.serve_fast_path(config, fpm, &mut core.host));
        }
        core.observe(&events);
        (core.resolver).set_loopback(loopback::read().unwrap_or_default());
        core.loopback.is_stale = false;
        core.routing.follow_policies(&core.host, sink!(core));
        core.is_filling = core.routing.frr().is_some();
        core.for_bgp.push(bgp::Command::Filling(core.is_filling));
        core.begin_restart(earlier);
        core.settle(Source::Config, core.started);
        core.dataplane.release(&core.host);
        // Now that the ports are attached, lines can come up.
        core.settle(Source::Config, core.started);
        if core.adoption.is_none() {
            core.sweep();
        }
        core.saver.rewrite(&core.resolver, Uptime::seconds());
        core.sid_store.blocks = false;
        Ok(core)
    }

    /// Waits for one source, and carries its news through. Cancel-safe.
    pub async fn turn(&mut self) -> anyhow::Result<()> {
        let (source, began) = tokio::select! {
            events = self.host.changes() => {
                let began = Instant::now();
                self.observe(&events);
                (Source::Kernel, began)
            }
            result = self.routing.follow_zebra(sink!(self)) => {
                result?;
                let (began, events) = (Instant::now(), self.routing.brief(&mut self.host));
                if !events.is_empty() {
                    self.observe(&events);
                }
                (Source::Frr, began)
            }
            events = self.bgp_events.recv(), if self.resolver.hold().is_none() => {
                let began = Instant::now();
                let events = events.context("the BGP task has ended")?;
                self.pace.note_batch(events.len());
                for event in events {
                    self.import(event)?;
                }
                (Source::Bgp, began)
            }
            addresses = self.loopback.next() => {
                addresses.into_iter().for_each(|it| self.resolver.set_loopback(it));
                (Source::Kernel, Instant::now())
            }
            outcome = self.sid_store.outcome() => {
                self.resolver.note_saved(outcome);
                (Source::Config, Instant::now())
            }
            () = self.pace.turn(), if self.dataplane.has_backlog() => {
                let began = Instant::now();
                self.dataplane.work_off(&self.host);
                if self.dataplane.has_backlog() {
                    return Ok(());
                }
                (Source::Config, began)
            }
            () = std::future::poll_fn(|cx| self.dataplane.poll_work(cx)) => {
                let began = Instant::now();
                self.dataplane.work_off(&self.host);
                (Source::Config, began)
            }
            late = Adoption::next_check(&mut self.adoption) => {
                return self.check_adoption(late).await;
            }
        };
        self.settle(source, began);
        self.go_on_reconfiguring();
        self.finish_filling();
        (self.routing).acknowledge(&mut self.host, &*self.dataplane);
        Ok(())
    }

    /// For when BGP has been sent all that the resolver has.
    fn finish_filling(&mut self) {
        if !self.is_filling {
            return;
        }
        let is_late = self.started.elapsed() >= self.resolver.config().sweep_timeout;
        let has_all = self.routing.frr().is_none_or(Frr::is_caught_up);
        if is_late || has_all && self.resolver.is_zebra_synced() {
            self.is_filling = false;
            self.bgp.send(vec![bgp::Command::Filling(false)]);
        }
    }

    fn observe(&mut self, events: &[HostEvent]) {
        self.dataplane.observe(&self.host, events);
        self.routing.observe(&self.host, events, sink!(self));
        self.line_warnings.observe(events);
        self.loopback.is_stale |= events.contains(&HostEvent::Addresses(VrfName::default()));
        for event in events {
            if let HostEvent::Route {
                vrf,
                prefix: IpNet::V6(prefix),
            } = event
                && vrf.is_default()
            {
                self.read_foreign_sid(*prefix);
            }
        }
        if events.contains(&HostEvent::Tick) {
            self.resolver.retry();
            self.tend_saved_state();
        }
    }

    fn read_foreign_sid(&mut self, prefix: Ipv6Net) {
        let route = self.host.foreign(&Foreign::key_of(prefix));
        let sid = route.filter(|it| it.behavior.is_some());
        let numbering = sid.map(|it| Numbering::of(it.protocol));
        self.resolver.set_foreign_sid(prefix, numbering);
    }

    fn import(&mut self, event: Event) -> anyhow::Result<()> {
        match event {
            Event::Track(sid) => self.routing.track(sid, &self.host, sink!(self)),
            Event::Untrack(sid) => self.routing.untrack(sid),
            Event::PathSet { id, vrf, paths } => {
                let vrf = vrf.parse()?;
                self.saver.note_path_set(id, &vrf, &paths);
                self.resolver.set_path_set(id, vrf, paths.into_iter());
            }
            Event::PathSetRemoved(id) => {
                self.saver.note_path_set_removed(id);
                self.resolver.remove_path_set(id);
            }
            Event::Route {
                vrf,
                prefix,
                path_set,
            } => {
                if self.last_vrf.as_str() != &*vrf {
                    self.last_vrf = vrf.parse()?;
                }
                let vrf = self.last_vrf.clone();
                self.saver.note_route(&vrf, prefix, path_set);
                self.resolver.import(vrf, prefix, path_set);
            }
            Event::Line { name, remote } => {
                (self.saver).set_remote_end(&name, remote.map(Into::into), &mut self.resolver);
            }
            _ => {}
        }
        Ok(())
    }

    /// Hands each consumer what has changed since `source` had news, at `began`.
    fn settle(&mut self, source: Source, began: Instant) {
        // What is left after these rounds waits for the next turn.
        const ROUNDS: usize = 4;
        let mut changed = false;
        for _ in 0..ROUNDS {
            changed |= self.settle_once();
            if !self.resolver.is_unsettled() {
                break;
            }
        }
        self.saver.flush();
        if changed {
            timing::time_update(source, began.elapsed());
        }
    }

    /// Returns whether the back end got a change.
    fn settle_once(&mut self) -> bool {
        let changes = self
            .resolver
            .resolve(|functions| self.sid_store.save(functions));
        let changes = self.routing.withhold_recursive(changes, &self.host);
        let changed = !changes.is_empty();
        let mut changes = changes.into_iter();
        while changes.len() > 0 {
            let batch = Vec::from_iter(changes.by_ref().take(BATCH));
            self.feed.tell_routes(batch.iter().filter_map(Edit::change));
            (self.line_warnings).note_changes(batch.iter().filter_map(Edit::change));
            self.dataplane.edit(&self.host, batch);
        }
        let (sids, circuits) = match self.dataplane.take_news() {
            News::Only { sids, circuits, .. } => (Some(sids), Some(circuits)),
            _ => (None, None),
        };
        self.resolver
            .confirm_circuits(circuits, |circuit| CircuitState {
                problem: self.dataplane.line_problem(&self.host, circuit),
                mtu: self.host.link_mtu(&circuit.interface),
            });
        (self.resolver).confirm(sids, |sid| self.dataplane.sid_problem(&self.host, sid));
        let news = self.resolver.take_changed();
        self.for_bgp.extend(self.resolver.advertise(&news));
        self.bgp.send(std::mem::take(&mut self.for_bgp));
        if news != Changed::default() {
            self.publish(news);
        }
        changed
    }

    /// Tells zebra, the saved state, the log and the watchers.
    fn publish(&mut self, changed: Changed) {
        self.routing.declare(&self.resolver, &changed);
        self.save_zebra_state();
        if changed.settings {
            self.journal.note_settings(&self.resolver);
        }
        self.rows.follow(&self.resolver, &changed).log();
        self.line_warnings.note_lines(changed.lines, &self.rows);
        self.feed.tell_news();
    }

    pub fn note_reload(&mut self, ok: bool) {
        self.last_reload_ok = ok;
    }

    pub fn note_intent(&mut self, revision: u64, problem: Option<String>) {
        self.intent_problem = problem;
        self.feed.tell_revision(revision);
    }

    pub fn feed(&self) -> &Feed {
        &self.feed
    }

    pub fn trace(&mut self, filter: TraceFilter, count: usize) -> Result<Trace, String> {
        self.dataplane.trace(filter, count)
    }

    pub fn host(&self) -> &Host {
        &self.host
    }

    pub fn dataplane(&self) -> &dyn Dataplane {
        self.dataplane.as_ref()
    }
}
