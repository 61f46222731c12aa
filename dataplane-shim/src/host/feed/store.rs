//! The routes of zebra's FPM stream that the kernel may have refused: SIDs, segment routes and
//! source-specific routes. The kernel's tables are the source for all others.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use ipnet::{IpNet, Ipv6Net};
use netlink_packet_route::route::RouteType;

use crate::host::{HostRoute, Prefixes};
use crate::netlink::nexthop::{self, Object};
use crate::netlink::route::{KernelRoute, MAIN_TABLE, Nexthop, RTM_DELNEXTHOP, RTM_NEWNEXTHOP};
use crate::netlink::{Message, messages};

/// The most routes that are kept, and the most next-hop objects.
pub(super) const LIMIT: usize = if cfg!(test) { 1 << 10 } else { 1 << 20 };
/// The most next hops of one route. zebra's own limit is lower.
const MOST_LEGS: usize = 512;

/// A table's number, and a route's prefixes.
pub(super) type Key = (u32, Prefixes);

#[derive(Debug)]
pub(super) struct Entry {
    /// As it came.
    pub message: KernelRoute,
    /// `None` while no next hop of it is known.
    pub route: Option<HostRoute>,
    /// What zebra was last told: whether it is forwarded.
    pub answer: Option<bool>,
    /// The netlink messages that make `route`: its next-hop objects, and last its own.
    pub frame: Vec<u8>,
    own_len: usize,
}

#[derive(Debug, Default)]
pub(super) struct Store {
    pub entries: BTreeMap<Key, Entry>,
    /// The main table's SIDs.
    pub sids: BTreeSet<Ipv6Net>,
    /// The routes of an earlier connection that this one has not repeated.
    pub stale: BTreeSet<Key>,
    /// The routes that name a next-hop object that has not come.
    pub waiting: BTreeSet<Key>,
    objects: BTreeMap<u32, Object>,
    /// Their netlink messages.
    object_messages: BTreeMap<u32, Vec<u8>>,
    /// The groups that each object is a member of.
    groups: BTreeMap<u32, BTreeSet<u32>>,
    /// The routes of this connection that name each object.
    users: BTreeMap<u32, BTreeSet<Key>>,
    /// What was set or removed since [`Self::take_touched`], with the route that it had then.
    touched: BTreeMap<Key, Option<HostRoute>>,
    pub messages: u64,
    pub malformed: u64,
    /// Something was left out for [`LIMIT`].
    pub overflowed: bool,
    /// zebra's VRFs are namespaces, so the routes of all of them name the main table.
    pub is_mixed: bool,
    /// The SIDs whose prefix has had a message that may have been about another VRF's route.
    contested: BTreeSet<Key>,
    /// From the end of a connection to the sweep.
    is_replaying: bool,
    /// Only a replay can show whether such a SID is still there.
    pub needs_replay: bool,
}

fn padded(message: &[u8]) -> Vec<u8> {
    let mut padded = message.to_vec();
    padded.resize(message.len().next_multiple_of(4), 0);
    padded
}

fn unlink<T: Ord>(index: &mut BTreeMap<u32, BTreeSet<T>>, id: u32, item: &T) {
    if let Some(items) = index.get_mut(&id)
        && items.remove(item)
        && items.is_empty()
    {
        index.remove(&id);
    }
}

impl Store {
    pub fn keys(&self, table: u32) -> impl Iterator<Item = Prefixes> {
        let first = (table, (IpNet::default(), None));
        let from_here = self.entries.range(first..).map(|(key, _)| *key);
        from_here.map_while(move |key| (key.0 == table).then_some(key.1))
    }

    /// Up to `count` keys that follow `last`.
    pub fn keys_after(&self, last: Option<Key>, count: usize) -> Vec<Key> {
        let start = last.map_or(Bound::Unbounded, Bound::Excluded);
        let following = self.entries.range((start, Bound::Unbounded));
        following.map(|(key, _)| *key).take(count).collect()
    }

    pub fn route(&self, key: &Key) -> Option<&HostRoute> {
        self.entries.get(key)?.route.as_ref()
    }

    /// The keys that messages were about since the last call, and whether each one's route differs.
    ///
    /// A mere repeat must disturb nothing. If its stand-in were written again, zebra would try the
    /// kernel again, whose refusal would bring the next replay.
    pub fn take_touched(&mut self) -> Vec<(Key, bool)> {
        let touched = std::mem::take(&mut self.touched).into_iter();
        let compared = touched.map(|(key, old)| (key, old.as_ref() != self.route(&key)));
        compared.collect()
    }

    /// The connection has ended. The next zebra may give the objects' numbers other meanings.
    pub fn age(&mut self) {
        for key in std::mem::take(&mut self.waiting) {
            if self.entries.get(&key).is_some_and(|it| it.route.is_none()) {
                self.remove(key);
            }
        }
        self.stale = self.entries.keys().copied().collect();
        self.forget_objects();
        (self.overflowed, self.is_replaying) = (false, true);
    }

    fn forget_objects(&mut self) {
        (self.objects, self.groups, self.users) = Default::default();
        self.object_messages.clear();
    }

    /// Takes the [`Entry::frame`]s of an earlier run.
    pub fn restore(&mut self, frames: &[Vec<u8>]) {
        for frame in frames {
            self.take(frame);
            self.forget_objects();
        }
        (self.messages, self.malformed) = (0, 0);
    }

    pub fn sweep(&mut self) {
        for key in std::mem::take(&mut self.stale) {
            self.remove(key);
        }
        self.contested.retain(|key| self.entries.contains_key(key));
        self.is_replaying = false;
    }

    /// Takes the netlink messages of one frame.
    pub fn take(&mut self, frame: &[u8]) {
        let mut read = 0;
        for message in messages(frame) {
            let len = 16 + message.payload.len();
            let whole = frame.get(read..read + len).unwrap_or_default();
            read += len.next_multiple_of(4);
            self.messages += 1;
            self.malformed += u64::from(self.take_message(message, whole).is_none());
        }
        self.malformed += u64::from(read < frame.len());
    }

    fn take_message(&mut self, message: Message<'_>, whole: &[u8]) -> Option<()> {
        match message.kind {
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE => {
                let family = i32::from(*message.payload.first()?);
                if matches!(family, libc::AF_INET | libc::AF_INET6) {
                    let route = KernelRoute::parse(message.payload)?;
                    self.take_route(route, whole, message.kind == libc::RTM_NEWROUTE);
                }
            }
            RTM_NEWNEXTHOP | RTM_DELNEXTHOP => {
                let (id, object) = nexthop::parse(message.payload)?;
                self.object_messages.remove(&id);
                if message.kind == RTM_NEWNEXTHOP && self.object_messages.len() < LIMIT {
                    self.object_messages.insert(id, padded(whole));
                }
                self.set_object(id, Some(object).filter(|_| message.kind == RTM_NEWNEXTHOP));
            }
            // EVPN's MAC addresses, for one.
            _ => {}
        }
        Some(())
    }

    fn take_route(&mut self, mut message: KernelRoute, whole: &[u8], is_new: bool) {
        message.id.to = message.id.to.trunc();
        message.id.from = message.id.from.map(|from| from.trunc());
        let key = (message.table, (message.id.to, message.id.from));
        // zebra also sends what it has read from the kernel, where it has nothing better, and never
        // says when that goes. From a new zebra, it may be just the stand-in for the old route.
        let is_kernels = message.protocol == libc::RTPROT_KERNEL;
        if is_kernels && self.stale.contains(&key) {
            return;
        }
        // A customer's route with the same prefix must not take a SID away.
        if self.is_mixed
            && self.route(&key).is_some_and(|it| it.endpoint().is_some())
            && !(is_new && self.is_sid(&message))
        {
            // Each replay has that route again, and must not call for the next.
            let is_expected = !self.contested.insert(key) && self.is_replaying;
            self.needs_replay |= !is_expected && !self.stale.contains(&key);
            return;
        }
        let old = self.remove(key);
        if !is_new || is_kernels {
            return;
        }
        if self.entries.len() >= LIMIT {
            self.overflowed = true;
            return;
        }
        if let Some(id) = message.nexthop_object {
            self.users.entry(id).or_default().insert(key);
        }
        let frame = padded(whole);
        let entry = Entry {
            message,
            route: old.and_then(|old| old.route),
            answer: None,
            own_len: frame.len(),
            frame,
        };
        self.entries.insert(key, entry);
        self.resolve(key, true);
    }

    fn is_sid(&self, message: &KernelRoute) -> bool {
        let mut message = message.clone();
        if let Some(id) = message.nexthop_object {
            message.nexthops = self.nexthops(id).0;
        }
        HostRoute::new(message).is_some_and(|route| route.endpoint().is_some())
    }

    pub fn remove(&mut self, key: Key) -> Option<Entry> {
        let entry = self.entries.remove(&key)?;
        if let Some(id) = entry.message.nexthop_object {
            unlink(&mut self.users, id, &key);
        }
        self.stale.remove(&key);
        self.waiting.remove(&key);
        self.note(key, entry.route.clone());
        Some(entry)
    }

    fn note(&mut self, key: Key, old: Option<HostRoute>) {
        self.touched.entry(key).or_insert(old);
        if let (MAIN_TABLE, (IpNet::V6(prefix), None)) = key {
            match self.route(&key).and_then(HostRoute::endpoint) {
                Some(_) => self.sids.insert(prefix),
                None => self.sids.remove(&prefix),
            };
        }
    }

    fn set_object(&mut self, id: u32, object: Option<Object>) {
        if self.objects.get(&id) == object.as_ref() {
            return;
        }
        if let Some(Object::Group(members)) = self.objects.remove(&id) {
            for (member, _) in members {
                unlink(&mut self.groups, member, &id);
            }
        }
        let came = object.is_some();
        match object {
            Some(_) if self.objects.len() >= LIMIT => self.overflowed = true,
            Some(mut object) => {
                if let Object::Group(members) = &mut object {
                    members.truncate(MOST_LEGS);
                    for (member, _) in members {
                        self.groups.entry(*member).or_default().insert(id);
                    }
                }
                self.objects.insert(id, object);
            }
            None => {}
        }
        let ids = self.groups.get(&id).into_iter().flatten().chain([&id]);
        let users = ids.filter_map(|id| self.users.get(id)).flatten();
        for key in Vec::from_iter(users.copied()) {
            self.resolve(key, came);
        }
    }

    /// The next hops of an object, and whether that is all of them.
    fn nexthops(&self, id: u32) -> (Vec<Nexthop>, bool) {
        let single = |id, weight| match self.objects.get(&id)? {
            Object::Single(hop) => Some(Nexthop {
                weight,
                ..hop.clone()
            }),
            Object::Group(_) => None,
        };
        let members = match self.objects.get(&id) {
            Some(Object::Group(members)) => members.as_slice(),
            _ => &[(id, 1)],
        };
        let nexthops = members.iter().filter_map(|it| single(it.0, it.1));
        let nexthops = Vec::from_iter(nexthops);
        let is_whole = nexthops.len() == members.len();
        (nexthops, is_whole)
    }

    /// The netlink messages of an object and its members.
    fn messages_of(&self, id: u32) -> Vec<u8> {
        let members = match self.objects.get(&id) {
            Some(Object::Group(members)) => members.as_slice(),
            _ => &[],
        };
        let ids = members.iter().map(|it| it.0).chain([id]);
        let messages = ids.filter_map(|id| self.object_messages.get(&id));
        messages.flatten().copied().collect()
    }

    /// Gives a route its next hops. If none is known and `more_may_come`, it keeps those it had.
    fn resolve(&mut self, key: Key, more_may_come: bool) {
        let Some(mut message) = self.entries.get(&key).map(|it| it.message.clone()) else {
            return;
        };
        let mut is_whole = true;
        let object = message.nexthop_object.take();
        if let Some(id) = object {
            (message.nexthops, is_whole) = self.nexthops(id);
        }
        let has_no_hop = message.kind == RouteType::Unicast && message.nexthops.is_empty();
        let route = HostRoute::new(message).filter(|it| !has_no_hop && !it.is_local());
        let route = route.filter(|it| it.has_srv6() || it.from.is_some());
        if is_whole && route.is_none() {
            self.remove(key);
            return;
        }
        if is_whole {
            self.waiting.remove(&key);
        } else {
            self.waiting.insert(key);
        }
        let old = self.route(&key).cloned();
        let objects = object.map_or_else(Vec::new, |id| self.messages_of(id));
        if let Some(entry) = self.entries.get_mut(&key)
            && !(has_no_hop && more_may_come)
        {
            entry.route = route;
            let own_at = entry.frame.len() - entry.own_len;
            entry.frame.splice(..own_at, objects);
        }
        self.note(key, old);
    }
}
