//! What srv6d asks of zebra, and what it makes of the answers.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::Context;
use bgp_srv6::{Origin, Origination};
use dataplane_shim::{Preference, RouteKey, VrfName};
use ipnet::Ipv6Net;
use zapi::{
    AnnouncementState, Client, Event, Events, Locator, RouteType, SidState, State,
    UnreachableReason, Want,
};

use super::declared::Declared;
use super::default_route::ON_BY_DEFAULT_FROM;
use super::tracking::{Answer, Tracking};
use super::underlay::Changes;
use super::{Reach, Sink, farewell};
use crate::core::resolver::{Changed, Resolver};
use crate::core::saved::FromZebra;
use crate::model::config::Config;
use crate::model::report;
use crate::support::BATCH;

/// The distance of a route that is never used, such as the unreachable default of a VRF.
const INFINITE_DISTANCE: u8 = 255;

pub struct Frr {
    client: Client,
    events: Events,
    declared: Declared,
    announcements: BTreeMap<Ipv6Net, AnnouncementState>,
    tracking: Tracking,
    run_dir: PathBuf,
    /// What the resolver has been told, and the part of it that only saved state vouches for.
    known: FromZebra,
    restored: FromZebra,
    has_finished_restart: bool,
}

impl Frr {
    pub(super) fn start(config: zapi::Config) -> Result<Self, zapi::ConfigError> {
        let (mut tracking, run_dir) = (Tracking::default(), config.run_dir.clone());
        tracking.adjust_default_route(|it| it.configured = config.resolve_via_default);
        let (client, events) = Client::spawn(config)?;
        Ok(Self {
            client,
            events,
            declared: Declared::default(),
            announcements: BTreeMap::new(),
            tracking,
            run_dir,
            known: FromZebra::default(),
            restored: FromZebra::default(),
            has_finished_restart: false,
        })
    }

    pub(super) fn client(&self) -> &Client {
        &self.client
    }

    pub fn status(&self) -> zapi::Status {
        self.client.status()
    }

    pub fn known(&self) -> &FromZebra {
        &self.known
    }

    pub(super) fn restore(&mut self, saved: FromZebra, resolver: &mut Resolver) {
        for (name, locator) in &saved.locators {
            resolver.set_frr_locator(name.clone(), Some(locator.clone()));
        }
        for sid in &saved.reserved {
            resolver.set_reservation(*sid, true);
        }
        resolver.set_frr_source(saved.source);
        (self.known, self.restored) = (saved.clone(), saved);
    }

    pub(super) fn forget_restored(&mut self, resolver: &mut Resolver) {
        if self.restored == FromZebra::default() || !self.is_caught_up() {
            return;
        }
        let restored = std::mem::take(&mut self.restored);
        for name in restored.locators.into_keys() {
            self.set_locator(name, None, resolver);
        }
        if restored.source.is_some() {
            self.set_source(None, resolver);
        }
    }

    fn set_locator(&mut self, name: String, locator: Option<Locator>, resolver: &mut Resolver) {
        self.restored.locators.remove(&name);
        match &locator {
            Some(locator) => self.known.locators.insert(name.clone(), locator.clone()),
            None => self.known.locators.remove(&name),
        };
        resolver.set_frr_locator(name, locator);
    }

    fn set_source(&mut self, address: Option<Ipv6Addr>, resolver: &mut Resolver) {
        (self.known.source, self.restored.source) = (address, None);
        resolver.set_frr_source(address);
    }

    pub(super) fn finish_restart(&mut self, earlier: Vec<Ipv6Net>) {
        if !std::mem::replace(&mut self.has_finished_restart, true) {
            self.client.finish_restart(earlier);
        }
    }

    /// Has zebra withdraw the locators as soon as srv6d ends.
    pub async fn leave(&self) {
        if !self.client.leave().await {
            tracing::warn!("zebra does not answer, and may keep the locators for restart-time");
        }
        farewell::warn_of_isis_locators(&self.run_dir).await;
        for (prefix, state) in &self.announcements {
            if *state == AnnouncementState::Superseded {
                tracing::warn!(
                    "zebra has another route to the locator {prefix}, which FRR may go on advertising"
                );
            }
        }
    }

    pub(super) fn declare(&mut self, resolver: &Resolver, changed: &Changed) {
        let (unwanted, wanted) = self.declared.follow(resolver, changed);
        for want in unwanted {
            match &want {
                Want::Announce(prefix) => _ = self.announcements.remove(prefix),
                Want::Sid(sid) => _ = self.known.reserved.remove(sid),
                _ => {}
            }
            self.client.unwant(want);
        }
        wanted.into_iter().for_each(|want| self.client.want(want));
        for sid in std::mem::take(&mut self.restored.reserved) {
            if !resolver.reserves(sid) {
                self.known.reserved.remove(&sid);
            }
        }
    }

    pub(super) fn track(&mut self, sid: Ipv6Addr, kernel: Option<Reach>, sink: &mut Sink) {
        self.tracking.track(sid, kernel, Instant::now());
        self.client.want(Want::Track(sid));
        self.tell(sink);
    }

    pub(super) fn untrack(&mut self, sid: Ipv6Addr) {
        self.tracking.untrack(sid);
        self.client.unwant(Want::Track(sid));
    }

    pub(super) fn follow_kernel(&mut self, changes: Changes, sink: &mut Sink) {
        for (sid, reach) in changes {
            self.tracking.set_kernel_route(sid, reach, Instant::now());
        }
        self.tell(sink);
    }

    fn tell(&mut self, sink: &mut Sink) {
        sink.tell(self.tracking.take_changes());
        // Until zebra answers, the kernel's tables speak for a policy's first SIDs. Else every start
        // and reload would send the policy's traffic another way for a moment.
        for (sid, route) in self.tracking.take_guesses() {
            sink.resolver.set_route_to(sid, route);
        }
    }

    pub(super) async fn follow(&mut self, mut sink: Sink<'_>) -> anyhow::Result<()> {
        let first = match self.tracking.next_retry() {
            Some(at) => (tokio::time::timeout_at(at.into(), self.events.next()).await).ok(),
            None => Some(self.events.next().await),
        };
        if let Some(first) = first {
            self.take(first.context("the ZAPI client has ended")?, &mut sink);
        }
        for _ in 1..BATCH {
            let Some(event) = self.events.try_next() else {
                break;
            };
            self.take(event, &mut sink);
        }
        let is_settled = self.status().state == State::Connected;
        for sid in self.tracking.retry(Instant::now(), is_settled) {
            self.client.track_again(sid);
        }
        self.tell(&mut sink);
        Ok(())
    }

    fn take(&mut self, event: Event, sink: &mut Sink) {
        let resolver = &mut *sink.resolver;
        match event {
            Event::Connected(zebra) => {
                resolver.set_zebra_connected(true);
                let is_old = zebra.version < ON_BY_DEFAULT_FROM;
                (self.tracking).adjust_default_route(|it| it.is_off_by_default = is_old);
            }
            Event::ResolveViaDefault { stated } => {
                (self.tracking).adjust_default_route(|it| it.is_stated = stated);
            }
            Event::Disconnected { .. } => resolver.set_zebra_connected(false),
            Event::RouterId { vrf, id } if *vrf == *zapi::DEFAULT_VRF => {
                resolver.set_frr_router_id(id);
            }
            Event::Locator(locator) => {
                self.set_locator(locator.name.clone(), Some(locator), resolver)
            }
            Event::LocatorRemoved { name } => self.set_locator(name, None, resolver),
            Event::EncapSource { address } => self.set_source(address, resolver),
            Event::Sid { address, state } => {
                let granted = state != SidState::Refused;
                match granted && resolver.reserves(address) {
                    true => self.known.reserved.insert(address),
                    false => self.known.reserved.remove(&address),
                };
                resolver.set_reservation(address, granted);
            }
            Event::Route(route) if route.source.is_none() => {
                if let Ok(vrf) = route.vrf.parse() {
                    let origination = origination(&vrf, &route, resolver.config());
                    resolver.offer(&vrf, route.prefix, origination);
                }
            }
            Event::RouteRemoved {
                vrf,
                prefix,
                source: None,
            } => {
                if let Ok(vrf) = vrf.parse() {
                    resolver.offer(&vrf, prefix, None);
                }
            }
            Event::Reachable {
                address,
                via: prefix,
                metric,
            } => {
                let answer = Answer::Route(Reach { prefix, metric });
                self.tracking.answer(address, answer, Instant::now());
            }
            Event::Unreachable { address, reason } => {
                let answer = match reason {
                    UnreachableReason::DefaultRoute => Answer::DefaultRoute,
                    UnreachableReason::Blackhole => Answer::Blackhole,
                    _ => Answer::NoRoute,
                };
                self.tracking.answer(address, answer, Instant::now());
            }
            Event::Announcement { prefix, state } => drop(self.announcements.insert(prefix, state)),
            _ => {}
        }
    }

    /// Whether zebra's locators and source address have been read and taken.
    pub fn is_caught_up(&self) -> bool {
        self.client.status().caught_up
    }

    /// Whether zebra has also answered for every tracked SID.
    pub fn has_answered(&self) -> bool {
        self.tracking.has_all_answers() && self.is_caught_up()
    }

    pub fn announcement_problem(&self, locator: Ipv6Net) -> Option<String> {
        let failed = self.announcements.get(&locator) == Some(&AnnouncementState::Failed);
        failed.then(|| "the kernel refused zebra's route for it, so it is not announced".to_owned())
    }

    pub fn describe(&self) -> report::Frr {
        let status = self.status();
        report::Frr {
            enabled: true,
            connected: status.zebra.is_some(),
            version: status.zebra.map(|zebra| zebra.version.to_string()),
            problem: status.last_error,
            ..Default::default()
        }
    }
}

/// How to advertise one of zebra's routes, if at all.
fn origination(vrf: &VrfName, route: &zapi::Route, config: &Config) -> Option<Origination> {
    let med = match route.route_type {
        _ if route.distance == INFINITE_DISTANCE => return None,
        RouteType::Kernel if is_ours(vrf, route, config) => return None,
        // Their metrics rank routes within one host, and say nothing to another.
        RouteType::Kernel | RouteType::Connected => None,
        _ => Some(route.metric).filter(|metric| *metric > 0),
    };
    Some(Origination::new(Origin::Incomplete, med))
}

/// Whether a kernel route is one that srv6d installed. zebra does not pass the protocol number on,
/// and splits the kernel's metric into a distance and a metric.
fn is_ours(vrf: &VrfName, route: &zapi::Route, config: &Config) -> bool {
    let metric = (u32::from(route.distance) << 24) | route.metric;
    let key = || RouteKey {
        vrf: vrf.clone(),
        to: route.prefix,
        from: None,
    };
    metric == Preference::Learned.metric()
        || (metric == Preference::Configured.metric() && config.routes.contains_key(&key()))
}
