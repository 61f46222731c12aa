//! The kernel back end: srv6d's state as Linux's own routes, next hops and seg6local actions.
//!
//! What it installs stays when the process ends. The next run adopts it, changes only what differs,
//! and removes the rest at [`Dataplane::sweep`].

mod anchor;
mod capabilities;
mod dx4_neighbors;
mod edge;
mod nexthops;
mod recursive;
mod return_links;
mod routes;
pub(crate) mod rules;
mod seg6_settings;
mod settings;
mod sids;
mod sysctls;
mod weights;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::{IpAddr, Ipv6Addr};
use std::os::fd::OwnedFd;

use ipnet::{IpNet, Ipv6Net};
use netlink_packet_route::AddressFamily;
use packet_engine::{DropCause, DropReason};

pub use capabilities::Capabilities;
pub(crate) use capabilities::Prober;
pub(crate) use sids::{Actions, SidBuilder};

use crate::error::Context;
use crate::guard::{self, Policy};
use crate::host::{NamespaceId, Place};
use crate::installer::{Installer, sid_route};
use crate::netlink::route::{self, MAIN_TABLE};
use crate::netlink::{Connection, seg6, statistics};
use crate::news::Newsletter;
use crate::refusals::Refusals;
use crate::wanted::{Touched, Wanted};
use crate::{
    Abilities, Candidate, Change, Circuit, Counters, Dataplane, DropCounter, Edit, Error, GroupId,
    Host, HostEvent, News, RouteKey, SID_METRIC, VrfName,
};

pub struct Kernel {
    wanted: Wanted,
    capabilities: Capabilities,
    settings: settings::Settings,
    groups: HashMap<GroupId, routes::Resolved>,
    /// The groups that have no path and drop their routes' packets, each with the reason.
    dropping: HashMap<GroupId, String>,
    refusals: Refusals,
    edge: edge::Edge,
    overrides: recursive::Overrides,
    /// The groups that became usable or unusable since the last commit.
    flipped: BTreeSet<GroupId>,
    /// The routes that list their group's paths themselves.
    source_specific: BTreeMap<GroupId, BTreeSet<RouteKey>>,
    /// The plain routes that source-specific ones would hide, whether or not they exist.
    repeated: BTreeSet<RouteKey>,
    sid_problems: BTreeMap<Ipv6Net, String>,
    /// The SIDs whose routes the kernel has refused.
    refused_sids: BTreeSet<Ipv6Net>,
    news: Newsletter,
    programs: BTreeMap<Ipv6Net, OwnedFd>,
    dx4_neighbors: dx4_neighbors::Dx4Neighbors,
    nexthops: BTreeMap<NamespaceId, nexthops::Nexthops>,
    installers: BTreeMap<VrfName, (Place, Installer)>,
    /// The ifindex of srv6d's own device, once something has needed it.
    anchor: Option<u32>,
    return_links: return_links::ReturnLinks,
    /// Until the sweep.
    keep_leftovers: bool,
    /// For the counters.
    connection: Connection,
}

impl Kernel {
    /// Touches nothing until it is told what is wanted.
    pub fn start() -> Result<Self, Error> {
        Ok(Self {
            wanted: Wanted::default(),
            capabilities: Capabilities::new(),
            settings: settings::Settings::default(),
            groups: HashMap::new(),
            dropping: HashMap::new(),
            refusals: Refusals::default(),
            edge: edge::Edge::default(),
            overrides: recursive::Overrides::default(),
            flipped: BTreeSet::new(),
            source_specific: BTreeMap::new(),
            repeated: BTreeSet::new(),
            sid_problems: BTreeMap::new(),
            refused_sids: BTreeSet::new(),
            news: Newsletter::default(),
            programs: BTreeMap::new(),
            dx4_neighbors: dx4_neighbors::Dx4Neighbors::new(),
            nexthops: BTreeMap::new(),
            installers: BTreeMap::new(),
            anchor: None,
            return_links: return_links::ReturnLinks::default(),
            keep_leftovers: true,
            connection: Connection::open(libc::NETLINK_ROUTE).cannot("open a netlink socket")?,
        })
    }

    /// Removes what earlier runs have left in the VRFs that `host` has: routes, next hops, rules,
    /// the nftables table and the device. Sysctls, the tunnel source and HMAC keys stay.
    pub fn remove_all(host: &Host) -> Result<(), Error> {
        let mut kernel = Self::start()?;
        for (vrf, _) in host.places() {
            kernel.follow_vrf(host, vrf);
        }
        kernel.sweep(host);
        anchor::remove(&mut host.own().connection()).cannot("remove the device srv6d")?;
        let problem = kernel.problem().map(std::io::Error::other);
        problem
            .map_or(Ok(()), Err)
            .cannot("remove the kernel back end's state")
    }

    /// Whether SIDs of an earlier run are still in the kernel, as they are not after a reboot.
    pub fn has_kept_forwarding(host: &Host) -> bool {
        let (mut found, connection) = (false, &mut host.own().connection());
        let _ = route::dump_own(connection, AddressFamily::Inet6, MAIN_TABLE, |route| {
            found |= route.id.metric == SID_METRIC;
        });
        found
    }

    fn anchor(&mut self, host: &Host) -> Result<u32, String> {
        let ifindex = self
            .anchor
            .map_or_else(|| anchor::ensure(&mut host.own().connection()), Ok);
        let ifindex = ifindex.map_err(|why| format!("cannot make the device srv6d: {why}"))?;
        Ok(*self.anchor.insert(ifindex))
    }

    fn follow_vrf(&mut self, host: &Host, vrf: &VrfName) {
        let place = host.place(vrf).ok();
        if self.installers.get(vrf).map(|(place, _)| *place) == place {
            return;
        }
        // A VRF that only left the configuration is still in the kernel, with srv6d's routes.
        if let Some((old, _)) = self.installers.remove(vrf)
            && let Some(namespace) = host.namespace(old.namespace)
        {
            Installer::new(old.table, false)
                .with_overrides()
                .sync(&mut namespace.connection());
        }
        if let Some(place) = place {
            let installer = Installer::new(place.table, self.keep_leftovers).with_overrides();
            self.installers.insert(vrf.clone(), (place, installer));
        }
        self.refresh_groups(host, |group| group.vrf == *vrf);
        for key in Vec::from_iter(self.wanted.routes.keys_in(vrf)) {
            self.refresh_route(host, &key);
        }
    }

    fn refresh_groups(&mut self, host: &Host, pick: impl Fn(&crate::Group) -> bool) {
        for id in self.wanted.groups_where(pick) {
            self.refresh_group(host, id);
        }
    }

    fn distrust(&mut self, vrf: &VrfName) {
        if let Some((place, installer)) = self.installers.get_mut(vrf) {
            installer.distrust();
            if let Some(nexthops) = self.nexthops.get_mut(&place.namespace) {
                nexthops.distrust();
            }
        }
    }

    /// Tells the kernel all that has changed, each thing after what it depends on.
    fn commit(&mut self, host: &Host) {
        if self.return_links.follow(host, &self.wanted) {
            self.refresh_groups(host, |group| group.vrf.is_default());
        }
        for id in self.wanted.gateway_groups.clone() {
            self.refresh_group(host, id);
        }
        self.refresh_overrides(host);
        let flipped = std::mem::take(&mut self.flipped);
        if !flipped.is_empty() {
            let routes = flipped.iter().flat_map(|id| self.wanted.routes_of(*id));
            for key in Vec::from_iter(routes) {
                self.refresh_route(host, &key);
            }
        }
        self.refusals.log();
        self.sync_settings(host);
        self.nexthops.retain(|id, _| host.namespace(*id).is_some());
        let mut mended = BTreeSet::new();
        for (id, nexthops) in &mut self.nexthops {
            if host
                .namespace(*id)
                .is_some_and(|it| nexthops.sync_additions(&mut it.connection()))
            {
                mended.insert(*id);
            }
        }
        for (vrf, (place, installer)) in &mut self.installers {
            let Some(namespace) = host.namespace(place.namespace) else {
                continue;
            };
            if mended.contains(&place.namespace) {
                installer.distrust();
            }
            let refusals = installer.sync(&mut namespace.connection());
            if vrf.is_default() {
                let new = refusals.iter().filter_map(|(id, _)| match id.to {
                    IpNet::V6(sid) if id.metric == SID_METRIC => Some(sid),
                    _ => None,
                });
                let is_over = |sid: &Ipv6Net| installer.refusal(&sid_route(*sid)).is_none();
                let over = self.refused_sids.extract_if(.., is_over);
                over.chain(new.clone())
                    .for_each(|it| self.news.note_sid(it));
                self.refused_sids.extend(new);
            }
            if let Some((route, refusal)) = refusals.first() {
                let (count, why) = (refusals.len(), routes::refused(refusal));
                tracing::warn!(
                    "{count} routes of the VRF {vrf} are not installed; {}: {why}",
                    route.to
                );
            }
        }
        for (id, nexthops) in &mut self.nexthops {
            if let Some(namespace) = host.namespace(*id) {
                nexthops.sync_removals(&mut namespace.connection());
            }
        }
    }
}

impl Dataplane for Kernel {
    fn name(&self) -> &'static str {
        "kernel"
    }

    fn abilities(&self) -> Abilities {
        Abilities {
            outlives_the_process: true,
            ..Abilities::default()
        }
    }

    fn observe(&mut self, host: &Host, events: &[HostEvent]) {
        if events.iter().all(|it| matches!(it, HostEvent::Neighbor(_))) {
            return;
        }
        // Asking the kernel could wait while it flushes another link's routes.
        let is_lost = |ifindex| !anchor::is_up(host.own_mirror(), ifindex);
        if events.contains(&HostEvent::Links) && self.anchor.is_some_and(is_lost) {
            let old = self.anchor.take();
            if self.anchor(host).ok() != old {
                self.refresh_groups(host, |_| true);
            }
        }
        let mut only_routes = true;
        self.edge.is_current &= events == [HostEvent::Tick];
        for event in events {
            match event {
                HostEvent::Vrf(vrf) => self.follow_vrf(host, vrf),
                HostEvent::Disturbed(vrf) => self.distrust(vrf),
                HostEvent::Links => self.news.note_all_lines(),
                HostEvent::Link(_) | HostEvent::Addresses(_) => {}
                HostEvent::Tick => {
                    self.settings.due = true;
                    self.retry_sids(host);
                    continue;
                }
                HostEvent::Route { vrf, prefix } => {
                    let plain = RouteKey {
                        vrf: vrf.clone(),
                        to: *prefix,
                        from: None,
                    };
                    self.settings.due |=
                        Policy::depends_on(&self.edge.watched, &self.wanted, &plain);
                    self.settings.due |= vrf.is_default()
                        && host
                            .route(vrf, prefix)
                            .is_some_and(|it| it.endpoint().is_some());
                    self.follow_gateways(host, &plain);
                    if self.repeated.contains(&plain) {
                        self.revive(&plain);
                        self.refresh_sadr_fallback(host, &plain);
                    }
                    continue;
                }
                HostEvent::SourceRoute(key) => {
                    self.revive(key);
                    continue;
                }
                HostEvent::Neighbor(_) => continue,
            }
            only_routes = false;
        }
        if !only_routes {
            self.settings.due = true;
            self.refresh_sids(host);
        }
        self.installers
            .values_mut()
            .for_each(|(_, installer)| installer.retry_refused());
        self.commit(host);
    }

    fn apply(&mut self, host: &Host, changes: Vec<Change>) {
        self.edit(host, changes.into_iter().map(Edit::from).collect());
    }

    fn edit(&mut self, host: &Host, edits: Vec<Edit>) {
        self.edge.is_current = false;
        for edit in edits {
            let is_failover = self.only_rebinds(&edit);
            let Some(touched) = self.wanted.edit(edit) else {
                continue;
            };
            match touched {
                Touched::Edge => self.settings.due = true,
                Touched::Source | Touched::Domain => {
                    self.settings.due = true;
                    self.refresh_groups(host, |_| true);
                    self.refresh_sids(host);
                }
                Touched::Group(id) => self.refresh_group(host, id),
                Touched::Route(key, old) => self.follow_route(host, &key, old),
                Touched::Line(circuit) => self.news.note_line(&circuit),
                Touched::Sid(prefix) => {
                    self.settings.due |= !is_failover;
                    self.news.note_sid(prefix);
                    self.edge.aliases.remove(&prefix);
                    self.programs.remove(&prefix);
                    self.refresh_sid(host, prefix);
                }
            }
        }
        self.commit(host);
    }

    fn sweep(&mut self, host: &Host) {
        // A first commit reads the tables, and so finds the leftovers.
        self.commit(host);
        (self.keep_leftovers, self.edge.is_current) = (false, false);
        self.dx4_neighbors.installer.sweep();
        self.settings.due = true;
        self.installers
            .values_mut()
            .for_each(|(_, installer)| installer.sweep());
        for namespace in host.namespaces() {
            if !self.nexthops.contains_key(&namespace.id())
                && let Ok(found) = nexthops::Nexthops::adopt(&mut namespace.connection())
            {
                self.nexthops.insert(namespace.id(), found);
            }
        }
        self.nexthops
            .values_mut()
            .for_each(nexthops::Nexthops::sweep);
        self.commit(host);
    }

    fn take_news(&mut self) -> News {
        self.news.take(&self.wanted)
    }

    fn route_problem(&self, host: &Host, key: &RouteKey) -> Option<String> {
        let dropping = || {
            self.dropping
                .get(&self.wanted.routes.get(key)?.group)
                .cloned()
        };
        self.check_route(host, key).err().or_else(dropping)
    }

    fn route_drops(&self, host: &Host, key: &RouteKey) -> bool {
        let route = self.wanted.routes.get(key);
        route.is_some_and(|it| self.dropping.contains_key(&it.group))
            && self.check_route(host, key).is_ok()
    }

    fn lookup(
        &self,
        host: &Host,
        vrf: &VrfName,
        source: Option<Ipv6Addr>,
        destination: IpAddr,
    ) -> Vec<Candidate> {
        let all = crate::lookup::gather(self, &self.wanted, host, vrf, destination);
        crate::lookup::judge(crate::lookup::hide(all, &self.wanted, host, vrf), source)
    }

    fn sid_problem(&self, _: &Host, sid: &Ipv6Net) -> Option<String> {
        self.check_sid(sid).err()
    }

    fn line_problem(&self, _: &Host, _: &Circuit) -> Option<String> {
        self.capabilities.line().err()
    }

    fn problem(&self) -> Option<String> {
        self.settings.problems.values().next().cloned()
    }

    fn counters(&mut self) -> Counters {
        let (mut counters, mut errors) = (Counters::default(), 0);
        let read = route::dump_own(
            &mut self.connection,
            AddressFamily::Inet6,
            MAIN_TABLE,
            |route| {
                if let (IpNet::V6(sid), SID_METRIC) = (route.id.to, route.id.metric) {
                    let traffic = counters
                        .sids
                        .entry(*self.edge.aliases.get(&sid).unwrap_or(&sid))
                        .or_default();
                    for hop in route
                        .nexthops
                        .iter()
                        .filter_map(|hop| seg6::counters(hop.encap.as_ref()?))
                    {
                        traffic.packets += hop[0];
                        traffic.bytes += hop[1];
                        errors += hop[2];
                    }
                }
            },
        );
        if let Err(refusal) = read {
            tracing::warn!("cannot read the SIDs' counters: {refusal}");
        }
        let swallowed =
            (self.anchor).and_then(|it| statistics::sent_packets(&mut self.connection, it));
        let mut guarded = |name| self.edge.dropped(name);
        let (external, source, down) = (
            DropReason::External,
            DropCause::SidSource,
            DropCause::PolicyDown,
        );
        let drops = [
            (
                "sid-error",
                "The kernel could not process a packet for a SID; it does not say why",
                errors,
            ),
            (
                guard::SPOOFED,
                "A packet in a VRF had the outer source address as its source",
                guarded(guard::SPOOFED),
            ),
            (
                external.name(),
                external.meaning(),
                guarded(guard::EXTERNAL),
            ),
            (source.name(), source.meaning(), guarded(guard::SID_SOURCE)),
            (down.name(), down.meaning(), swallowed.unwrap_or(0)),
        ];
        counters.drops = drops
            .map(|(reason, meaning, packets)| DropCounter {
                reason,
                meaning,
                packets,
            })
            .into();
        counters
    }
}
