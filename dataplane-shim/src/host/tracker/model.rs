//! The state of one namespace, built from netlink messages. It holds no socket.

use std::collections::{BTreeMap, BTreeSet};

use netlink_packet_core::NLM_F_REPLACE;
use netlink_packet_route::link::{LinkFlags, LinkHeader};
use packet_engine::KERNEL_PREFIXES;

use super::addresses::{Address, Addresses};
use super::backlog::Change;
use super::inference::{Carrier, Dependency, Event, LinkEvent};
use super::netconf::{self, IGNORE_LINKDOWN, IgnoreLinkdown, RP_FILTER};
use super::rib::{Key, Rib};
use super::rivals::{self, Outcome};
use crate::host::{HostRoute, Link, Mirror, Neighbor, NeighborId};
use crate::netlink::route::{self, KernelRoute, MAIN_TABLE, RTM_DELNEXTHOP, RTM_NEWNEXTHOP};
use crate::netlink::{Message, attribute_u32};
use crate::{Preference, ROUTE_PROTOCOL, SID_METRIC};

/// The kernel may have changed more than can be known from here, and a dump is needed.
#[derive(Debug)]
pub(super) struct Stale;

#[derive(Debug, Default)]
pub(super) struct Model {
    pub links: BTreeMap<u32, Link>,
    pub neighbors: BTreeMap<NeighborId, Neighbor>,
    pub rib: Rib,
    addresses: Addresses,
    ignore_linkdown: IgnoreLinkdown,
}

/// The route and its key, if it is someone else's and could carry a forwarded packet.
fn foreign_route(payload: &[u8]) -> Option<(Key, HostRoute)> {
    if route::is_own(payload) {
        return None;
    }
    let route = KernelRoute::parse(payload)?;
    let to = route.id.to;
    if to.addr().is_loopback() || KERNEL_PREFIXES.iter().any(|it| it.contains(&to)) {
        return None;
    }
    let key = (mirrored_table(route.table), (to, route.id.from));
    Some((key, HostRoute::new(route)?))
}

/// The mirror keeps the routes of the local table with those of the main one.
pub(super) fn mirrored_table(table: u32) -> u32 {
    match table == u32::from(libc::RT_TABLE_LOCAL) {
        true => MAIN_TABLE,
        false => table,
    }
}

impl Model {
    /// Takes one message of a dump. Routes come last, so the others find none to change.
    pub fn load(&mut self, message: Message<'_>) {
        if message.kind != libc::RTM_NEWROUTE {
            let _ = self.follow(message, &mut Vec::new());
        } else if let Some((key, route)) = foreign_route(message.payload) {
            let routes = rivals::append(self.rib.at(&key), route);
            self.rib.store(key, routes);
        }
    }

    /// Takes one notification.
    pub fn follow(&mut self, message: Message<'_>, changes: &mut Vec<Change>) -> Result<(), Stale> {
        match message.kind {
            libc::RTM_NEWLINK | libc::RTM_DELLINK => return self.follow_link(message, changes),
            libc::RTM_NEWADDR | libc::RTM_DELADDR => return self.follow_address(message, changes),
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE => return self.follow_route(message, changes),
            RTM_NEWNEXTHOP | RTM_DELNEXTHOP => return self.follow_nexthop(message, changes),
            libc::RTM_NEWNETCONF => return self.follow_netconf(message.payload, changes),
            libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH => self.follow_neighbor(message, changes),
            libc::RTM_DELRULE => changes.push(Change::Disturbed(Some(MAIN_TABLE))),
            _ => {}
        }
        Ok(())
    }

    /// The table of the VRF that a link is, or is in.
    fn table_of(&self, ifindex: u32) -> u32 {
        let link = self.links.get(&ifindex);
        let master = link.and_then(|it| self.links.get(&it.master?));
        let mut both = link.into_iter().chain(master);
        both.find_map(|it| it.vrf_table).unwrap_or(MAIN_TABLE)
    }

    fn infer_link(
        &mut self,
        ifindex: u32,
        event: LinkEvent,
        changes: &mut Vec<Change>,
    ) -> Result<(), Stale> {
        let table = self.table_of(ifindex);
        changes.push(Change::Shaken { ifindex, table });
        self.rib.infer(Event::Link(ifindex, event), changes)
    }

    fn follow_link(
        &mut self,
        message: Message<'_>,
        changes: &mut Vec<Change>,
    ) -> Result<(), Stale> {
        let (Some(link), Ok(header)) = (
            Link::parse(message.payload),
            LinkHeader::parse(message.payload),
        ) else {
            return Ok(());
        };
        let (ifindex, is_gone) = (link.ifindex, message.kind == libc::RTM_DELLINK);
        let old = self.links.get(&ifindex);
        if is_gone || old != Some(&link) {
            changes.push(Change::Link(ifindex));
        }
        let has_new_master = old.is_some_and(|it| it.master != link.master);
        let effect = |link: &Link| link.enabled.then_some((link.carrier, link.mtu));
        // A dump shows a new carrier state up to a second before the kernel acts on it. The report
        // that it has then seems to say nothing new, and is known by its empty mask of changed flags.
        let has_acted = link.enabled && header.change_mask.is_empty();
        let event = match (is_gone, link.enabled) {
            (true, _) => Some(LinkEvent::Gone),
            _ if old.and_then(effect) == effect(&link) && !has_acted => None,
            (_, false) => Some(LinkEvent::Down),
            (_, true) => Some(LinkEvent::Up(Carrier {
                is_present: link.carrier,
                is_running: header.flags.contains(LinkFlags::Running),
                kills_routes: self.ignore_linkdown.on(ifindex),
            })),
        };
        let mut result = Ok(());
        for event in event
            .into_iter()
            .chain(has_new_master.then_some(LinkEvent::NewMaster))
        {
            result = result.and(self.infer_link(ifindex, event, changes));
            if self.rib.has_dependents(Dependency::UnknownLink) {
                result = Err(Stale);
            }
        }
        if is_gone {
            self.links.remove(&ifindex);
            self.ignore_linkdown.forget(ifindex);
        } else {
            self.links.insert(ifindex, link);
        }
        result
    }

    fn follow_address(
        &mut self,
        message: Message<'_>,
        changes: &mut Vec<Change>,
    ) -> Result<(), Stale> {
        let Some(address @ Address { ifindex, local, .. }) = Address::parse(message.payload) else {
            return Ok(());
        };
        if message.kind == libc::RTM_NEWADDR {
            self.addresses.insert(address);
            return self.infer_link(ifindex, LinkEvent::Ipv4AddressAdded, changes);
        }
        self.addresses.remove(address);
        let flushed = match self.addresses.has_any_on(ifindex) {
            true => Ok(()),
            false => self.infer_link(ifindex, LinkEvent::LastIpv4AddressGone, changes),
        };
        let table = Some(self.table_of(ifindex)).filter(|_| !self.addresses.contains(local));
        let event = Event::SourceGone {
            address: local,
            table,
        };
        flushed.and(self.rib.infer(event, changes))
    }

    fn follow_netconf(&mut self, netconf: &[u8], changes: &mut Vec<Change>) -> Result<(), Stale> {
        self.ignore_linkdown.follow(netconf);
        if netconf::is_about_only(RP_FILTER, netconf) {
            match netconf::ifindex(netconf).filter(|it| self.links.contains_key(it)) {
                Some(ifindex) => changes.push(Change::Link(ifindex)),
                // It is the setting for all links.
                None => changes.extend(self.links.keys().copied().map(Change::Link)),
            }
        }
        // It changes which routes are dead, and a new default reaches some links without a word.
        match netconf::is_about_only(IGNORE_LINKDOWN, netconf) {
            true => Err(Stale),
            false => Ok(()),
        }
    }

    fn follow_neighbor(&mut self, message: Message<'_>, changes: &mut Vec<Change>) {
        if let Some((key, neighbor)) = Neighbor::parse(message.payload) {
            let new = neighbor.filter(|_| message.kind == libc::RTM_NEWNEIGH);
            let old = match new {
                Some(new) => self.neighbors.insert(key, new),
                None => self.neighbors.remove(&key),
            };
            changes.extend((old != new).then_some(Change::Neighbor(key)));
        }
    }

    /// The routes behind a next-hop object change with it, and not all of that is reported.
    fn follow_nexthop(
        &mut self,
        message: Message<'_>,
        changes: &mut Vec<Change>,
    ) -> Result<(), Stale> {
        const FIXED: usize = 8;
        const NHA_ID: u16 = 1;
        if message.payload.get(2) == Some(&ROUTE_PROTOCOL) {
            changes.push(Change::Disturbed(None));
        }
        match attribute_u32(message.payload, FIXED, NHA_ID) {
            Some(id) if message.kind == RTM_DELNEXTHOP => {
                self.rib.infer(Event::NexthopObjectGone(id), changes)
            }
            Some(id) if self.rib.has_dependents(Dependency::NexthopObject(id)) => Err(Stale),
            _ => Ok(()),
        }
    }

    fn follow_route(
        &mut self,
        message: Message<'_>,
        changes: &mut Vec<Change>,
    ) -> Result<(), Stale> {
        if route::is_own(message.payload) {
            let table = KernelRoute::parse(message.payload).map(|route| route.table);
            changes.push(Change::Disturbed(table));
        }
        let Some((key, route)) = foreign_route(message.payload) else {
            return Ok(());
        };
        let replace = message.flags & NLM_F_REPLACE != 0;
        let own_metrics = [Preference::Configured, Preference::Learned].map(Preference::metric);
        if replace && (own_metrics.contains(&route.metric) || route.metric == SID_METRIC) {
            changes.push(Change::Disturbed(Some(key.0)));
        }
        let outcome = match message.kind {
            libc::RTM_NEWROUTE => rivals::add(self.rib.at(&key), route, replace),
            _ => rivals::remove(self.rib.at(&key), &route),
        };
        match outcome {
            Outcome::Unchanged => Ok(()),
            Outcome::Unclear => Err(Stale),
            Outcome::Changed { routes, may_reveal } => {
                self.rib.set(key, routes, changes);
                if may_reveal { Err(Stale) } else { Ok(()) }
            }
        }
    }

    /// Takes all but the routes from a model that is as recent.
    pub fn adopt_links(&mut self, truth: &Self, changes: &mut Vec<Change>) {
        changes.extend(differences(&self.links, &truth.links).map(Change::Link));
        changes.extend(differences(&self.neighbors, &truth.neighbors).map(Change::Neighbor));
        self.links.clone_from(&truth.links);
        self.neighbors.clone_from(&truth.neighbors);
        self.addresses.clone_from(&truth.addresses);
        self.ignore_linkdown.clone_from(&truth.ignore_linkdown);
    }

    /// Takes some of its routes, from behind `after`, but for those that `is_unknown` picks. Returns
    /// where to go on.
    pub fn adopt_routes(
        &mut self,
        truth: &Self,
        after: Option<Key>,
        is_unknown: impl Fn(Key) -> bool,
        changes: &mut Vec<Change>,
    ) -> Option<Key> {
        const STEP: usize = 1024;
        let (mut last, mut differing) = (None, Vec::new());
        {
            let [mut own, mut true_ones] =
                [&self.rib, &truth.rib].map(|it| it.after(after).peekable());
            for _ in 0..STEP {
                last = own
                    .peek()
                    .into_iter()
                    .chain(true_ones.peek())
                    .map(|it| it.0)
                    .min();
                let Some(key) = last else { break };
                let [old, new] =
                    [&mut own, &mut true_ones].map(|all| all.next_if(|it| it.0 == key)?.1);
                if old != new && !is_unknown(key) {
                    differing.push((key, new.cloned().unwrap_or_default()));
                }
            }
        }
        for (key, routes) in differing {
            self.rib.set(key, routes, changes);
        }
        last
    }

    /// A copy for the main thread, which shares the routes.
    pub fn to_mirror(&self) -> Mirror {
        let mut mirror = Mirror::default();
        for (ifindex, link) in &self.links {
            mirror.set_link(*ifindex, Some(link.clone()));
        }
        mirror.neighbors.clone_from(&self.neighbors);
        for ((table, key), routes) in self.rib.after(None) {
            mirror.set_routes(table, key, routes.cloned().unwrap_or_default());
        }
        mirror
    }
}

fn differences<K: Ord + Copy, V: PartialEq>(
    one: &BTreeMap<K, V>,
    other: &BTreeMap<K, V>,
) -> impl Iterator<Item = K> {
    let keys = BTreeSet::from_iter(one.keys().chain(other.keys()).copied());
    keys.into_iter()
        .filter(|key| one.get(key) != other.get(key))
}
