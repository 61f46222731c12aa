//! The router's own routing: FRR, or without it the kernel's tables.
//!
//! Either tells the resolver which routes to advertise, and tells it and BGP which SIDs are
//! reachable.

mod declared;
mod default_route;
mod farewell;
mod foreign;
mod fpm;
mod frr;
mod kernel;
mod recursion;
mod tracking;
mod underlay;

use std::collections::BTreeSet;
use std::net::Ipv6Addr;
use std::time::Duration;

use dataplane_shim::{Dataplane, Edit, FpmNews, Host, HostEvent, RouteKey, VrfName};
use ipnet::{IpNet, Ipv6Net};

pub use default_route::ON_BY_DEFAULT_FROM;
pub use foreign::{foreign_candidate, foreign_routes, foreign_sids};
use fpm::Fpm;
pub use frr::Frr;
use recursion::Recursion;
use underlay::{Changes, Underlay};

use crate::core::resolver::{Changed, Resolver};
use crate::core::saved::FromZebra;
use crate::model::config::Config;
use crate::model::report;
use crate::sources::bgp::Command;

pub struct Routing {
    source: Source,
    fpm: Option<Fpm>,
    underlay: Underlay,
    recursion: Recursion,
    /// The SIDs that are tracked for BGP, and for policies. Some may be in both.
    for_bgp: BTreeSet<Ipv6Addr>,
    for_policies: BTreeSet<Ipv6Addr>,
}

/// The route that packets to a SID take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Reach {
    prefix: Ipv6Net,
    metric: u32,
}

/// The prefix, if the event is about an IPv6 route of the default VRF.
fn global_route(event: &HostEvent) -> Option<Ipv6Net> {
    match event {
        HostEvent::Route {
            vrf,
            prefix: IpNet::V6(to),
        } if vrf.is_default() => Some(*to),
        _ => None,
    }
}

enum Source {
    Frr(Box<Frr>),
    Kernel,
}

/// Where a source puts what it learns.
pub struct Sink<'a> {
    pub resolver: &'a mut Resolver,
    pub bgp: &'a mut Vec<Command>,
}

impl Sink<'_> {
    /// Each of the two ignores a SID that it has not asked about.
    fn tell(&mut self, changes: Changes) {
        for (sid, reach) in changes {
            let metric = reach.map(|reach| reach.metric);
            self.bgp.push(Command::Reachability(sid, metric));
            self.resolver
                .set_route_to(sid, reach.map(|reach| reach.prefix));
        }
    }
}

impl Routing {
    /// `restart_time` applies if the configuration gives none.
    pub fn start(config: &Config, restart_time: Duration) -> Result<Self, zapi::ConfigError> {
        let source = match &config.startup.frr {
            Some(frr) => {
                let mut frr = frr.clone();
                frr.restart_time.get_or_insert(restart_time);
                Source::Frr(Box::new(Frr::start(frr)?))
            }
            None => Source::Kernel,
        };
        Ok(Self {
            source,
            fpm: None,
            underlay: Underlay::default(),
            recursion: Recursion::default(),
            for_bgp: BTreeSet::new(),
            for_policies: BTreeSet::new(),
        })
    }

    /// Has the fast path forward by FRR's own SIDs and segment routes too.
    /// `saved` are those that an earlier run had from FPM.
    pub fn serve_fast_path(
        &mut self,
        config: &Config,
        saved: &[Vec<u8>],
        host: &mut Host,
    ) -> Vec<HostEvent> {
        let frr = self.frr().zip(config.startup.frr.as_ref());
        self.fpm = frr.and_then(|(frr, it)| Fpm::start(it, frr.client(), !saved.is_empty()));
        let mut events = host.serve_fast_path(config.startup.fastpath.interfaces.clone());
        if self.fpm.is_some() {
            events.extend(host.follow_fpm(FpmNews::Restored(saved)));
        }
        events
    }

    /// Whether the routes from FPM may have changed since the last call.
    pub fn take_fpm_changed(&mut self) -> bool {
        (self.fpm.as_mut()).is_some_and(|fpm| std::mem::take(&mut fpm.unsaved))
    }

    /// Gives the mirror what [`Self::follow_zebra`] has read from FPM, and says what that changed.
    pub fn brief(&mut self, host: &mut Host) -> Vec<HostEvent> {
        (self.fpm.as_mut()).map_or_else(Vec::new, |fpm| fpm.brief(host))
    }

    /// Tells zebra which of its routes the back end, having seen those changes, forwards by.
    pub fn acknowledge(&mut self, host: &mut Host, dataplane: &dyn Dataplane) {
        if let Some(fpm) = &mut self.fpm {
            fpm.acknowledge(host, dataplane);
        }
    }

    pub fn describe(&self, host: &Host) -> report::Frr {
        report::Frr {
            fpm: self.fpm.as_ref().map(|fpm| fpm.describe(host)),
            ..self.frr().map(Frr::describe).unwrap_or_default()
        }
    }

    pub fn frr(&self) -> Option<&Frr> {
        match &self.source {
            Source::Frr(frr) => Some(frr),
            Source::Kernel => None,
        }
    }

    /// Waits for zebra, and takes a batch of its events. Cancel-safe.
    pub async fn follow_zebra(&mut self, sink: Sink<'_>) -> anyhow::Result<()> {
        match (&mut self.source, &mut self.fpm) {
            (Source::Frr(frr), Some(fpm)) => tokio::select! {
                result = frr.follow(sink) => result,
                result = fpm.wait() => result,
            },
            (Source::Frr(frr), None) => frr.follow(sink).await,
            (Source::Kernel, _) => std::future::pending().await,
        }
    }

    pub fn observe(&mut self, host: &Host, events: &[HostEvent], mut sink: Sink) {
        if let Some(fpm) = &mut self.fpm {
            fpm.recheck |= events.contains(&HostEvent::Tick);
        }
        self.recursion.observe(events);
        let changes = self.underlay.observe(host, events, sink.resolver);
        match &mut self.source {
            Source::Frr(frr) => frr.follow_kernel(changes, &mut sink),
            Source::Kernel => {
                kernel::observe(host, events, sink.resolver);
                sink.tell(changes);
            }
        }
    }

    /// Follows a reload, which the resolver has already been given.
    pub fn reconfigure(&mut self, old: &Config, host: &Host, mut sink: Sink) {
        let changes = self.underlay.reconfigure(old, host, sink.resolver);
        match &mut self.source {
            Source::Frr(frr) => frr.follow_kernel(changes, &mut sink),
            Source::Kernel => {
                kernel::reconfigure(old, host, sink.resolver);
                sink.tell(changes);
            }
        }
    }

    /// Makes the resolver's changes into the back end's, without the routes that would loop.
    pub fn withhold_recursive(&mut self, changes: Vec<Edit>, host: &Host) -> Vec<Edit> {
        let vrf = VrfName::default();
        self.recursion.filter(changes, |address: Ipv6Addr| {
            let (prefix, route) = host.lookup(&vrf, address.into())?;
            Some((prefix.prefix_len(), route.metric))
        })
    }

    /// Why a route has been kept from the back end.
    pub fn route_problem(&self, key: &RouteKey) -> Option<String> {
        self.recursion.problem(key)
    }

    /// Has the resolver go by what zebra told an earlier run, until it tells this one.
    pub fn restore(&mut self, saved: FromZebra, resolver: &mut Resolver) {
        if let Source::Frr(frr) = &mut self.source {
            frr.restore(saved, resolver);
        }
    }

    /// Takes back what was restored and zebra no longer has, if it has told all that it does.
    pub fn forget_restored(&mut self, resolver: &mut Resolver) {
        if let Source::Frr(frr) = &mut self.source {
            frr.forget_restored(resolver);
        }
    }

    /// Says that every locator has been announced. `earlier` are those of the last run.
    pub fn finish_restart(&mut self, earlier: Vec<Ipv6Net>) {
        if let Source::Frr(frr) = &mut self.source {
            frr.finish_restart(earlier);
        }
    }

    /// Follows a change in the resolver's locators, SIDs or VPNs.
    pub fn declare(&mut self, resolver: &Resolver, changed: &Changed) {
        if let Source::Frr(frr) = &mut self.source {
            frr.declare(resolver, changed);
        }
    }

    /// Tracks the first SIDs of the resolver's policies, and no longer those of its former ones.
    pub fn follow_policies(&mut self, host: &Host, mut sink: Sink) {
        for sid in sink.resolver.take_first_sid_changes() {
            if sink.resolver.is_first_sid(sid) {
                self.for_policies.insert(sid);
                self.begin_tracking(sid, host, &mut sink);
            } else if self.for_policies.remove(&sid) {
                self.release(sid);
            }
        }
    }

    /// Tracks a SID for BGP.
    pub fn track(&mut self, sid: Ipv6Addr, host: &Host, mut sink: Sink) {
        self.for_bgp.insert(sid);
        self.begin_tracking(sid, host, &mut sink);
    }

    pub fn untrack(&mut self, sid: Ipv6Addr) {
        self.for_bgp.remove(&sid);
        self.release(sid);
    }

    /// Tells what is known of the SID already, too.
    fn begin_tracking(&mut self, sid: Ipv6Addr, host: &Host, sink: &mut Sink) {
        let reach = self.underlay.track(sid, host, sink.resolver);
        match &mut self.source {
            Source::Frr(frr) => frr.track(sid, reach, sink),
            Source::Kernel => sink.tell(vec![(sid, reach)]),
        }
    }

    fn release(&mut self, sid: Ipv6Addr) {
        if self.for_bgp.contains(&sid) || self.for_policies.contains(&sid) {
            return;
        }
        self.underlay.untrack(sid);
        if let Source::Frr(frr) = &mut self.source {
            frr.untrack(sid);
        }
    }
}
