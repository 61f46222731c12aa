//! The indexes by which a change finds what it concerns.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use super::config::SharedMap;

/// Sets or removes an entry, unless that changes nothing: the map then goes on sharing it with its
/// clones. Returns whether it did.
pub fn update<K: Ord + Clone, V: Eq>(map: &mut SharedMap<K, V>, key: &K, value: Option<V>) -> bool {
    if map.get(key) == value.as_ref() {
        return false;
    }
    match value {
        Some(value) => map.insert(key.clone(), value),
        None => drop(map.remove(key)),
    }
    true
}

/// Any number of values for each key, both in order. Most keys have one, so none gets a set of its own.
#[derive(Debug)]
pub struct MultiMap<K, V>(
    /// No entry has `None`, which is where a search for a key's values begins.
    BTreeSet<(K, Option<V>)>,
);

impl<K, V> Default for MultiMap<K, V> {
    fn default() -> Self {
        Self(BTreeSet::new())
    }
}

impl<K: Ord + Clone, V: Ord> MultiMap<K, V> {
    pub fn insert(&mut self, key: K, value: V) {
        self.0.insert((key, Some(value)));
    }

    pub fn remove(&mut self, key: K, value: V) {
        self.0.remove(&(key, Some(value)));
    }

    pub fn get(&self, key: K) -> impl Iterator<Item = &V> {
        self.range(key.clone()..=key)
    }

    pub fn range(&self, keys: RangeInclusive<K>) -> impl Iterator<Item = &V> {
        let (first, last) = keys.into_inner();
        let entries = self.0.range((first, None)..);
        let entries = entries.take_while(move |(key, _)| *key <= last);
        entries.filter_map(|(_, value)| value.as_ref())
    }
}

/// How often each key is in use.
#[derive(Debug)]
pub struct Counts<K>(BTreeMap<K, usize>);

impl<K> Default for Counts<K> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<K: Ord> Counts<K> {
    /// Returns whether this is its first use.
    pub fn add(&mut self, key: K) -> bool {
        let count = self.0.entry(key).or_default();
        *count += 1;
        *count == 1
    }

    /// Returns whether this was its last use.
    pub fn remove(&mut self, key: K) -> bool {
        let Entry::Occupied(mut count) = self.0.entry(key) else {
            return false;
        };
        *count.get_mut() -= 1;
        *count.get() == 0 && count.remove() == 0
    }

    pub fn contains(&self, key: &K) -> bool {
        self.0.contains_key(key)
    }

    pub fn keys(&self) -> impl DoubleEndedIterator<Item = &K> {
        self.0.keys()
    }

    pub fn range(&self, keys: RangeInclusive<K>) -> impl Iterator<Item = &K> {
        self.0.range(keys).map(|(key, _)| key)
    }
}
