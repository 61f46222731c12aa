//! Collections of routes that stay small for millions.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::{IpNet, Ipv4Net};
use prefix_trie::joint::JointPrefixMap;

use crate::{RouteKey, VrfName};

/// Peers choose the prefixes, so this is no place for a hash that they could steer.
#[derive(Debug)]
pub(crate) struct RouteMap<T> {
    /// A trie stores no key.
    plain: BTreeMap<VrfName, JointPrefixMap<IpNet, T>>,
    source_specific: BTreeMap<RouteKey, T>,
}

impl<T> Default for RouteMap<T> {
    fn default() -> Self {
        Self {
            plain: BTreeMap::new(),
            source_specific: BTreeMap::new(),
        }
    }
}

impl<T> RouteMap<T> {
    pub fn get(&self, key: &RouteKey) -> Option<&T> {
        match key.from {
            None => self.plain.get(&key.vrf)?.get(&key.to),
            Some(_) => self.source_specific.get(key),
        }
    }

    /// The plain routes that hold `address`, shortest first.
    pub fn covering(&self, vrf: &VrfName, address: IpAddr) -> impl Iterator<Item = (IpNet, &T)> {
        let table = self.plain.get(vrf).into_iter();
        table.flat_map(move |table| table.cover(&address.into()))
    }

    pub fn within(&self, vrf: &VrfName, outer: IpNet) -> impl Iterator<Item = (RouteKey, &T)> {
        let table = self.plain.get(vrf).into_iter();
        let plain = table.flat_map(move |table| table.children(&outer));
        let plain = plain.map(|(to, route)| (RouteKey::new(vrf.clone(), to), route));
        let specific = self
            .specific_in(vrf)
            .filter(move |(key, _)| outer.contains(&key.to));
        plain.chain(specific.map(|(key, route)| (key.clone(), route)))
    }

    /// The routes to the destination of the plain route `key`, from any source.
    pub fn all_to<'a>(&'a self, key: &'a RouteKey) -> impl Iterator<Item = (&'a RouteKey, &'a T)> {
        let plain = self.get(key).map(|route| (key, route));
        let from_here = self.source_specific.range(key..);
        let others = from_here.take_while(|(it, _)| (&it.vrf, it.to) == (&key.vrf, key.to));
        plain.into_iter().chain(others)
    }

    pub fn keys_in(&self, vrf: &VrfName) -> impl Iterator<Item = RouteKey> {
        let plain = self.plain.get(vrf).into_iter().flat_map(|it| it.keys());
        let plain = plain.map(|to| RouteKey::new(vrf.clone(), to));
        plain.chain(self.specific_in(vrf).map(|(key, _)| key.clone()))
    }

    fn specific_in(&self, vrf: &VrfName) -> impl Iterator<Item = (&RouteKey, &T)> {
        let first = RouteKey::new(vrf.clone(), Ipv4Net::default().into());
        (self.source_specific.range(first..)).take_while(move |(key, _)| key.vrf == *vrf)
    }

    fn keys(&self) -> impl Iterator<Item = RouteKey> {
        let plain = (self.plain.iter())
            .flat_map(|(vrf, table)| table.keys().map(|to| RouteKey::new(vrf.clone(), to)));
        plain.chain(self.source_specific.keys().cloned())
    }

    pub(super) fn insert(&mut self, key: &RouteKey, route: T) -> Option<T> {
        if key.from.is_some() {
            return self.source_specific.insert(key.clone(), route);
        }
        let table = self.plain.entry(key.vrf.clone()).or_default();
        table.insert(key.to, route)
    }

    pub(super) fn remove(&mut self, key: &RouteKey) -> Option<T> {
        if key.from.is_some() {
            return self.source_specific.remove(key);
        }
        let table = self.plain.get_mut(&key.vrf)?;
        let old = table.remove(&key.to);
        if table.is_empty() {
            self.plain.remove(&key.vrf);
        }
        old
    }
}

/// The routes of one group. Where a PE gives each prefix a SID, each has a group of its own.
#[derive(Debug)]
pub(super) enum RouteSet {
    Few(Vec<RouteKey>),
    Many(Box<RouteMap<()>>),
}

impl RouteSet {
    /// A map takes the room of about so many keys before it has any.
    const FEW: usize = 32;

    pub fn new(key: &RouteKey) -> Self {
        Self::Few(vec![key.clone()])
    }

    /// For a key that it lacks.
    pub fn insert(&mut self, key: &RouteKey) {
        match self {
            Self::Few(keys) if keys.len() < Self::FEW => keys.push(key.clone()),
            Self::Few(keys) => {
                let mut map = Box::<RouteMap<()>>::default();
                for key in keys.iter().chain([key]) {
                    map.insert(key, ());
                }
                *self = Self::Many(map);
            }
            Self::Many(map) => drop(map.insert(key, ())),
        }
    }

    /// Returns whether it is empty now.
    pub fn remove(&mut self, key: &RouteKey) -> bool {
        match self {
            Self::Few(keys) => {
                keys.retain(|it| it != key);
                keys.is_empty()
            }
            Self::Many(map) => {
                map.remove(key);
                map.plain.is_empty() && map.source_specific.is_empty()
            }
        }
    }

    pub fn keys(&self) -> Box<dyn Iterator<Item = RouteKey> + '_> {
        match self {
            Self::Few(keys) => Box::new(keys.iter().cloned()),
            Self::Many(map) => Box::new(map.keys()),
        }
    }
}
