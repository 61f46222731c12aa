//! Collections of routes that stay small for millions.

use std::collections::{BTreeMap, BTreeSet};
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

/// The routes of one group. They are scattered, and so would fill a trie with nodes of their own.
#[derive(Debug)]
pub(super) enum RouteSet {
    /// Where a PE gives each prefix a SID, each has a group of its own.
    Few(Vec<RouteKey>),
    Many {
        plain: BTreeMap<VrfName, BTreeSet<IpNet>>,
        source_specific: BTreeSet<RouteKey>,
    },
}

impl RouteSet {
    /// The maps take the room of about so many keys before they have any.
    const FEW: usize = 16;

    pub fn new(key: &RouteKey) -> Self {
        Self::Few(vec![key.clone()])
    }

    /// For a key that it lacks.
    pub fn insert(&mut self, key: &RouteKey) {
        match self {
            Self::Few(keys) if keys.len() < Self::FEW => keys.push(key.clone()),
            Self::Few(keys) => {
                let (keys, (plain, source_specific)) = (std::mem::take(keys), Default::default());
                *self = Self::Many {
                    plain,
                    source_specific,
                };
                keys.iter().chain([key]).for_each(|key| self.insert(key));
            }
            Self::Many { plain, .. } if key.from.is_none() => {
                plain.entry(key.vrf.clone()).or_default().insert(key.to);
            }
            Self::Many {
                source_specific, ..
            } => {
                source_specific.insert(key.clone());
            }
        }
    }

    /// Returns whether it is empty now.
    pub fn remove(&mut self, key: &RouteKey) -> bool {
        match self {
            Self::Few(keys) => {
                keys.retain(|it| it != key);
                keys.is_empty()
            }
            Self::Many {
                plain,
                source_specific,
            } => {
                if key.from.is_some() {
                    source_specific.remove(key);
                } else if let Some(all) = plain.get_mut(&key.vrf)
                    && all.remove(&key.to)
                    && all.is_empty()
                {
                    plain.remove(&key.vrf);
                }
                plain.is_empty() && source_specific.is_empty()
            }
        }
    }

    pub fn keys(&self) -> Box<dyn Iterator<Item = RouteKey> + '_> {
        match self {
            Self::Few(keys) => Box::new(keys.iter().cloned()),
            Self::Many {
                plain,
                source_specific,
            } => {
                let plain = (plain.iter())
                    .flat_map(|(vrf, all)| all.iter().map(|to| RouteKey::new(vrf.clone(), *to)));
                Box::new(plain.chain(source_specific.iter().cloned()))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_set_holds_its_keys_at_every_size() {
        let keys = Vec::from_iter((0..60).map(|number| RouteKey {
            vrf: ["red", "blue"][number % 2].parse().unwrap(),
            to: format!("2001:db8:{}::/48", number / 4).parse().unwrap(),
            from: (number % 4 > 1).then(|| "3fff::/20".parse().unwrap()),
        }));
        let holds = |set: &RouteSet, keys: &[RouteKey]| {
            assert_eq!(
                BTreeSet::from_iter(set.keys()),
                keys.iter().cloned().collect()
            );
        };
        let mut set = RouteSet::new(&keys[0]);
        for count in 1..keys.len() {
            set.insert(&keys[count]);
            holds(&set, &keys[..=count]);
        }
        for (index, key) in keys.iter().enumerate() {
            assert_eq!(set.remove(key), index == keys.len() - 1);
            holds(&set, &keys[index + 1..]);
        }
    }
}
