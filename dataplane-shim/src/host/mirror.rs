//! The state of one namespace, built from netlink messages.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::LazyLock;

use ipnet::IpNet;
use netlink_packet_core::NLM_F_REPLACE;
use packet_engine::KERNEL_PREFIXES;

use super::table::{Outcome, Prefixes, Table};
use super::{HostRoute, Link, Neighbor};
use crate::netlink::route::{self, KernelRoute, MAIN_TABLE, RTM_DELNEXTHOP, RTM_NEWNEXTHOP};
use crate::netlink::{Message, attribute_u32};
use crate::{Preference, ROUTE_PROTOCOL, SID_METRIC};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Delta {
    Link(u32),
    Neighbor(u32, IpAddr),
    Route(u32, Prefixes),
    Addresses(u32),
    /// In one table, or in any.
    Disturbed(Option<u32>),
}

/// The kernel has changed more than the notification says, and the mirror needs a fresh dump.
#[derive(Debug)]
pub(super) struct Stale;

#[derive(Clone, Debug, Default)]
pub(crate) struct Mirror {
    pub links: BTreeMap<u32, Link>,
    pub neighbors: BTreeMap<(u32, IpAddr), Neighbor>,
    pub(super) tables: BTreeMap<u32, Table>,
    /// How many routes use each next-hop object.
    nexthop_users: BTreeMap<u32, usize>,
}

/// The table, prefix and route, if it is someone else's and could carry a forwarded packet.
fn foreign_route(payload: &[u8]) -> Option<(u32, IpNet, HostRoute)> {
    if route::is_own(payload) {
        return None;
    }
    let route = KernelRoute::parse(payload)?;
    let prefix = route.id.to;
    if prefix.addr().is_loopback()
        || KERNEL_PREFIXES
            .iter()
            .any(|scoped| scoped.contains(&prefix))
    {
        return None;
    }
    Some((mirrored_table(route.table), prefix, HostRoute::new(route)?))
}

/// The mirror keeps the routes of the local table with those of the main one.
pub(super) fn mirrored_table(table: u32) -> u32 {
    match table == u32::from(libc::RT_TABLE_LOCAL) {
        true => MAIN_TABLE,
        false => table,
    }
}

impl Mirror {
    pub(super) fn empty() -> &'static Self {
        static EMPTY: LazyLock<Mirror> = LazyLock::new(Mirror::default);
        &EMPTY
    }

    pub fn link_named(&self, name: &str) -> Option<&Link> {
        self.links.values().find(|link| link.name == name)
    }

    /// The ifindex and table of a VRF device.
    pub(super) fn vrf_device(&self, name: &str) -> Option<(u32, u32)> {
        let link = self.link_named(name)?;
        Some((link.ifindex, link.vrf_table?))
    }

    /// Takes one message of a dump.
    pub(super) fn load(&mut self, message: Message<'_>) {
        if message.kind != libc::RTM_NEWROUTE {
            let _ = self.follow(message, &mut Vec::new());
        } else if let Some((table, prefix, route)) = foreign_route(message.payload) {
            self.insert(table, prefix, route);
        }
    }

    /// Takes one notification.
    pub(super) fn follow(
        &mut self,
        message: Message<'_>,
        deltas: &mut Vec<Delta>,
    ) -> Result<(), Stale> {
        match message.kind {
            libc::RTM_NEWLINK | libc::RTM_DELLINK => self.follow_link(message, deltas),
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE => self.follow_route(message, deltas),
            RTM_NEWNEXTHOP | RTM_DELNEXTHOP => self.follow_nexthop(message, deltas),
            libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH => {
                self.follow_neighbor(message, deltas);
                Ok(())
            }
            libc::RTM_DELRULE => {
                deltas.push(Delta::Disturbed(None));
                Ok(())
            }
            // It changes which routes are dead.
            libc::RTM_NEWNETCONF if is_about_only(IGNORE_LINKDOWN, message.payload) => Err(Stale),
            libc::RTM_NEWNETCONF if is_about_only(RP_FILTER, message.payload) => {
                let named = attribute_u32(message.payload, NETCONF_FIXED, NETCONF_IFINDEX);
                match named.filter(|it| self.links.contains_key(it)) {
                    Some(ifindex) => deltas.push(Delta::Link(ifindex)),
                    // It is the setting for all links.
                    None => deltas.extend(self.links.keys().copied().map(Delta::Link)),
                }
                Ok(())
            }
            // IPv4 routes that needed the address go without a word, and dead next hops may return.
            libc::RTM_NEWADDR | libc::RTM_DELADDR
                if message.payload.first() == Some(&(libc::AF_INET as u8)) =>
            {
                Err(Stale)
            }
            _ => Ok(()),
        }
    }

    fn follow_link(&mut self, message: Message<'_>, deltas: &mut Vec<Delta>) -> Result<(), Stale> {
        let Some(link) = Link::parse(message.payload) else {
            return Ok(());
        };
        let ifindex = link.ifindex;
        let new = (message.kind == libc::RTM_NEWLINK).then_some(link);
        let old = store(&mut self.links, ifindex, new.clone());
        if old != new {
            deltas.push(Delta::Link(ifindex));
        }
        // Routes and next hops go, die and revive with their link, and most of that is not reported.
        let effect = |link: Option<Link>| {
            let link = link.filter(|link| link.enabled)?;
            Some((link.carrier, link.master))
        };
        // A dump shows a new carrier state up to a second before the kernel acts on it. The report
        // that it has then seems to say nothing new, and is known by its empty mask of changed flags.
        // So is that of a new MTU, which IPv6 routes follow.
        let acted = effect(new.clone()).is_some() && message.payload.get(12..16) == Some(&[0; 4]);
        if effect(old) == effect(new) && !acted {
            Ok(())
        } else {
            Err(Stale)
        }
    }

    fn follow_neighbor(&mut self, message: Message<'_>, deltas: &mut Vec<Delta>) {
        if let Some((key, neighbor)) = Neighbor::parse(message.payload) {
            let new = neighbor.filter(|_| message.kind == libc::RTM_NEWNEIGH);
            if store(&mut self.neighbors, key, new) != new {
                deltas.push(Delta::Neighbor(key.0, key.1));
            }
        }
    }

    /// The routes behind a next-hop object change with it, and not all of that is reported.
    fn follow_nexthop(&self, message: Message<'_>, deltas: &mut Vec<Delta>) -> Result<(), Stale> {
        const FIXED: usize = 8;
        const NHA_ID: u16 = 1;
        if message.payload.get(2) == Some(&ROUTE_PROTOCOL) {
            deltas.push(Delta::Disturbed(None));
        }
        let id = attribute_u32(message.payload, FIXED, NHA_ID);
        let used = id.is_some_and(|id| self.nexthop_users.contains_key(&id));
        if used { Err(Stale) } else { Ok(()) }
    }

    fn follow_route(&mut self, message: Message<'_>, deltas: &mut Vec<Delta>) -> Result<(), Stale> {
        if route::is_own(message.payload) {
            let table = KernelRoute::parse(message.payload).map(|route| route.table);
            deltas.push(Delta::Disturbed(table));
        }
        let Some((id, prefix, route)) = foreign_route(message.payload) else {
            return Ok(());
        };
        let replace = message.flags & NLM_F_REPLACE != 0;
        let own_metrics = [Preference::Configured, Preference::Learned].map(Preference::metric);
        if replace && (own_metrics.contains(&route.metric) || route.metric == SID_METRIC) {
            deltas.push(Delta::Disturbed(Some(id)));
        }
        let (is_local, from) = (route.is_local(), route.from);
        let table = self.tables.entry(id).or_default();
        let (added, outcome) = match message.kind {
            libc::RTM_NEWROUTE => (route.nexthop_object, table.add(prefix, route, replace)),
            _ => (None, table.remove(prefix, &route)),
        };
        let old = match outcome {
            Outcome::Unchanged => return Ok(()),
            Outcome::Unclear => return Err(Stale),
            Outcome::Changed(old) => old,
        };
        self.count_user(added, 1);
        self.count_user(old.as_ref().and_then(|old| old.nexthop_object), -1);
        deltas.push(Delta::Route(id, (prefix, from)));
        if is_local {
            deltas.push(Delta::Addresses(id));
        }
        match old {
            Some(old) if old.may_hide_others => Err(Stale),
            _ => Ok(()),
        }
    }

    fn count_user(&mut self, nexthop: Option<u32>, step: isize) {
        if let Some(id) = nexthop {
            let users = self
                .nexthop_users
                .get(&id)
                .unwrap_or(&0)
                .saturating_add_signed(step);
            store(
                &mut self.nexthop_users,
                id,
                Some(users).filter(|users| *users > 0),
            );
        }
    }

    pub(super) fn ipv6_routes_not_in(&self, other: &Self) -> Vec<(u32, Prefixes)> {
        let missing = self.tables.iter().flat_map(|(id, table)| {
            let other = other.tables.get(id);
            let keys = table.keys().filter(|key| key.0.addr().is_ipv6());
            keys.filter(move |key| other.is_none_or(|other| other.at(*key).is_empty()))
                .map(|key| (*id, key))
        });
        missing.collect()
    }

    pub(super) fn copy_routes(&mut self, from: &Self, table: u32, key: Prefixes) {
        for route in from.tables.get(&table).map_or(&[][..], |it| it.at(key)) {
            self.insert(table, key.0, route.clone());
        }
    }

    fn insert(&mut self, table: u32, prefix: IpNet, route: HostRoute) {
        self.count_user(route.nexthop_object, 1);
        self.tables.entry(table).or_default().append(prefix, route);
    }

    /// Takes the place of `self`, and says how the two differ.
    pub(super) fn replace(&mut self, new: Self, deltas: &mut Vec<Delta>) {
        let old = std::mem::replace(self, new);
        for ifindex in keys_of_both(&old.links, &self.links) {
            if old.links.get(&ifindex) != self.links.get(&ifindex) {
                deltas.push(Delta::Link(ifindex));
            }
        }
        for key in keys_of_both(&old.neighbors, &self.neighbors) {
            if old.neighbors.get(&key) != self.neighbors.get(&key) {
                deltas.push(Delta::Neighbor(key.0, key.1));
            }
        }
        let empty = Table::default();
        for id in keys_of_both(&old.tables, &self.tables) {
            let [before, after] =
                [&old, self].map(|mirror| mirror.tables.get(&id).unwrap_or(&empty));
            let gone = before.keys().filter(|key| after.at(*key).is_empty());
            let changed = after.keys().filter(|key| before.at(*key) != after.at(*key));
            deltas.extend(changed.chain(gone).map(|key| Delta::Route(id, key)));
            if before.local != after.local {
                deltas.push(Delta::Addresses(id));
            }
        }
        deltas.push(Delta::Disturbed(None));
    }
}

const NETCONF_FIXED: usize = 4;
const NETCONF_IFINDEX: u16 = 1;
/// netconf's numbers for `rp_filter` and `ignore_routes_with_linkdown`.
const RP_FILTER: u16 = 3;
const IGNORE_LINKDOWN: u16 = 6;

/// Whether it tells of a change to this setting, and not of all that a new link has.
fn is_about_only(setting: u16, netconf: &[u8]) -> bool {
    const FORWARDING: u16 = 2;
    let has = |kind| attribute_u32(netconf, NETCONF_FIXED, kind).is_some();
    has(setting) && !has(FORWARDING)
}

/// Inserts or removes, and returns what was there.
fn store<K: Ord, V>(map: &mut BTreeMap<K, V>, key: K, value: Option<V>) -> Option<V> {
    match value {
        Some(value) => map.insert(key, value),
        None => map.remove(&key),
    }
}

fn keys_of_both<K: Ord + Copy, V>(one: &BTreeMap<K, V>, other: &BTreeMap<K, V>) -> BTreeSet<K> {
    one.keys().chain(other.keys()).copied().collect()
}
