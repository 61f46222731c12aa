//! Our copy of zebra's state, and the queue of changes that the caller has yet to read.
//!
//! The queue holds keys, each at most once, and an event is made only when it is read. So a
//! slow reader costs no more memory than the objects that exist and those that it was told of.

use std::collections::{BTreeMap, HashMap};
use std::net::Ipv6Addr;
use std::sync::Arc;

use ipnet::{IpNet, Ipv6Net};

use crate::{Address, Event};

/// The identity of an object that events are about.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Key {
    Connection,
    Locator(String),
    EncapSource,
    ResolveViaDefault,
    Tracked(Ipv6Addr),
    Announcement(Ipv6Net),
    Sid(Ipv6Addr),
    InVrf(Arc<str>, Item),
}

/// Containers sort before their contents, so removing in reverse order takes contents first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Item {
    Vrf,
    RouterId,
    /// An interface by its index, or one of its addresses.
    Interface(u32, Option<IpNet>),
    Route(IpNet, Option<Ipv6Net>),
}

impl Key {
    /// The event for this object's end. Answers to wants end with the want, and need none.
    fn removal(self) -> Option<Event> {
        Some(match self {
            Self::Connection | Self::Tracked(_) | Self::Announcement(_) | Self::Sid(_) => {
                return None;
            }
            Self::Locator(name) => Event::LocatorRemoved { name },
            Self::EncapSource => Event::EncapSource { address: None },
            Self::ResolveViaDefault => Event::ResolveViaDefault { stated: false },
            Self::InVrf(name, Item::Vrf) => Event::VrfRemoved { name },
            Self::InVrf(vrf, Item::RouterId) => Event::RouterId { vrf, id: None },
            Self::InVrf(vrf, Item::Interface(index, None)) => {
                Event::InterfaceRemoved { vrf, index }
            }
            Self::InVrf(vrf, Item::Interface(index, Some(address))) => {
                Event::AddressRemoved(Address {
                    vrf,
                    index,
                    address,
                })
            }
            Self::InVrf(vrf, Item::Route(prefix, source)) => Event::RouteRemoved {
                vrf,
                prefix,
                source,
            },
        })
    }
}

struct Entry {
    state: Event,
    /// Only an earlier connection has vouched for it.
    stale: bool,
}

struct Queued {
    position: u64,
    /// The reader knows of the object, and so must hear of its end.
    told: bool,
}

#[derive(Default)]
pub(super) struct Mirror {
    entries: BTreeMap<Key, Entry>,
    /// News about stale objects that waits for the sweep.
    held: BTreeMap<Key, Option<Event>>,
    queue: BTreeMap<u64, Key>,
    queued: HashMap<Key, Queued>,
    next_position: u64,
}

impl Mirror {
    /// Records an object's state; the reader hears of it if it differs.
    pub fn set(&mut self, key: Key, state: Event) {
        self.held.remove(&key);
        let entry = Entry {
            state,
            stale: false,
        };
        let old = self.entries.get(&key);
        if old.is_none_or(|old| old.state != entry.state) && !self.queued.contains_key(&key) {
            self.enqueue(key.clone(), old.is_some());
        }
        self.entries.insert(key, entry);
    }

    pub fn remove(&mut self, key: &Key) {
        self.held.remove(key);
        if self.entries.remove(key).is_none() {
            return;
        }
        // To the back of the queue, behind the removals of what it contained.
        let told = self.queued.remove(key).is_none_or(|queued| {
            self.queue.remove(&queued.position);
            queued.told
        });
        if told {
            self.enqueue(key.clone(), true);
        }
    }

    pub fn set_or_remove(&mut self, key: Key, state: Option<Event>) {
        match state {
            Some(state) => self.set(key, state),
            None => self.remove(&key),
        }
    }

    /// Like [`set_or_remove`](Self::set_or_remove), for news that a zebra which is still loading
    /// its configuration may take back: if it contradicts a stale object, it waits for the sweep.
    pub fn propose(&mut self, key: Key, state: Option<Event>) {
        if self.entries.get(&key).map(|old| &old.state) == state.as_ref() {
            self.set_or_remove(key, state);
        } else {
            self.hold_if_stale(key, state);
        }
    }

    /// Like [`propose`](Self::propose), for news that cannot even confirm a stale object.
    pub fn hold_if_stale(&mut self, key: Key, state: Option<Event>) {
        if self.entries.get(&key).is_some_and(|old| old.stale) {
            self.held.insert(key, state);
        } else {
            self.set_or_remove(key, state);
        }
    }

    /// Removes a VRF's objects from `first` on, while they are `within`, if they are `chosen`.
    pub fn remove_items(
        &mut self,
        vrf: &Arc<str>,
        first: Item,
        within: impl Fn(&Item) -> bool,
        chosen: impl Fn(&Event) -> bool,
    ) {
        let keys = self
            .entries
            .range(Key::InVrf(vrf.clone(), first)..)
            .take_while(|(key, _)| matches!(key, Key::InVrf(v, item) if v == vrf && within(item)))
            .filter(|(_, entry)| chosen(&entry.state))
            .map(|(key, _)| key.clone());
        self.remove_in_reverse(keys.collect());
    }

    /// Marks everything stale, for a new connection. Returns whether there is anything to mark.
    pub fn mark_stale(&mut self) -> bool {
        self.held.clear();
        self.entries
            .values_mut()
            .for_each(|entry| entry.stale = true);
        self.entries.keys().any(|key| *key != Key::Connection)
    }

    /// Applies what was held, and removes what zebra would have sent by now if it still had it.
    pub fn sweep(&mut self) {
        for (key, state) in std::mem::take(&mut self.held) {
            self.set_or_remove(key, state);
        }
        let mut gone = Vec::new();
        for (key, entry) in &mut self.entries {
            // The other kinds are asked for, and silence about them proves nothing.
            if std::mem::take(&mut entry.stale) && matches!(key, Key::InVrf(..)) {
                gone.push(key.clone());
            }
        }
        self.remove_in_reverse(gone);
    }

    pub fn has_events(&self) -> bool {
        !self.queue.is_empty()
    }

    pub fn next_event(&mut self) -> Option<Event> {
        while let Some((_, key)) = self.queue.pop_first() {
            self.queued.remove(&key);
            let event = match self.entries.get(&key) {
                Some(entry) => Some(entry.state.clone()),
                None => key.removal(),
            };
            if event.is_some() {
                return event;
            }
        }
        None
    }

    fn remove_in_reverse(&mut self, keys: Vec<Key>) {
        keys.iter().rev().for_each(|key| self.remove(key));
    }

    fn enqueue(&mut self, key: Key, told: bool) {
        let position = self.next_position;
        self.next_position += 1;
        self.queue.insert(position, key.clone());
        self.queued.insert(key, Queued { position, told });
    }
}
