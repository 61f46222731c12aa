//! The map of which a [`Config`](super::Config) is made.

use std::borrow::Borrow;
use std::fmt;
use std::ops::RangeBounds;
use std::sync::Arc;

use imbl::OrdMap;
use imbl::ordmap::DiffItem;

/// An ordered map whose clones share their entries. A clone costs nothing, and comparing a map with
/// one that it descends from costs in proportion to what has changed.
pub struct SharedMap<K, V>(OrdMap<K, Arc<V>>);

/// An entry that differs between two maps. At least one of `old` and `new` is set.
#[derive(Debug, PartialEq, Eq)]
pub struct Changed<'a, K, V> {
    pub key: &'a K,
    pub old: Option<&'a V>,
    pub new: Option<&'a V>,
}

impl<K: Ord + Clone, V> SharedMap<K, V> {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.0.get(key).map(Arc::as_ref)
    }

    pub fn contains_key<Q: Ord + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.0.contains_key(key)
    }

    pub fn iter(&self) -> Iter<'_, K, V> {
        self.into_iter()
    }

    pub fn range(&self, keys: impl RangeBounds<K>) -> impl Iterator<Item = (&K, &V)> {
        let entries = self.0.range(keys);
        entries.map(|(key, value)| (key, value.as_ref()))
    }

    pub fn keys(&self) -> impl Iterator<Item = &K> {
        self.0.keys()
    }

    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.0.values().map(Arc::as_ref)
    }

    pub fn insert(&mut self, key: K, value: impl Into<Arc<V>>) {
        self.0.insert(key, value.into());
    }

    pub fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<Arc<V>>
    where
        K: Borrow<Q>,
    {
        self.0.remove(key)
    }
}

impl<K: Ord + Clone, V: Eq> SharedMap<K, V> {
    /// What differs from `old`, in the order of the keys.
    pub fn changes_since<'a>(&'a self, old: &'a Self) -> impl Iterator<Item = Changed<'a, K, V>> {
        old.0.diff(&self.0).map(|item| {
            let (key, old, new) = match item {
                DiffItem::Add(key, new) => (key, None, Some(new)),
                DiffItem::Remove(key, old) => (key, Some(old), None),
                DiffItem::Update { old, new } => (new.0, Some(old.1), Some(new.1)),
            };
            let (old, new) = (old.map(Arc::as_ref), new.map(Arc::as_ref));
            Changed { key, old, new }
        })
    }

    /// Keeps its contents, and comes to descend from `old`.
    pub(super) fn share_with(&mut self, old: &Self) {
        let mut shared = old.0.clone();
        for item in old.0.diff(&self.0) {
            match item {
                DiffItem::Remove(key, _) => shared.remove(key),
                DiffItem::Add(key, value)
                | DiffItem::Update {
                    new: (key, value), ..
                } => shared.insert(key.clone(), value.clone()),
            };
        }
        self.0 = shared;
    }
}

type Entries<'a, K, V> = <&'a OrdMap<K, Arc<V>> as IntoIterator>::IntoIter;
pub type Iter<'a, K, V> =
    std::iter::Map<Entries<'a, K, V>, fn((&'a K, &'a Arc<V>)) -> (&'a K, &'a V)>;

impl<'a, K: Ord, V> IntoIterator for &'a SharedMap<K, V> {
    type Item = (&'a K, &'a V);
    type IntoIter = Iter<'a, K, V>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.iter().map(|(key, value)| (key, value.as_ref()))
    }
}

impl<K: Ord + Clone, V> FromIterator<(K, V)> for SharedMap<K, V> {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(entries: I) -> Self {
        let shared = entries.into_iter().map(|(key, it)| (key, Arc::new(it)));
        Self(shared.collect())
    }
}

impl<K, V> Clone for SharedMap<K, V> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<K, V> Default for SharedMap<K, V> {
    fn default() -> Self {
        Self(OrdMap::new())
    }
}

impl<K: Ord, V: Eq> PartialEq for SharedMap<K, V> {
    fn eq(&self, other: &Self) -> bool {
        self.0.ptr_eq(&other.0) || self.0 == other.0
    }
}

impl<K: Ord, V: Eq> Eq for SharedMap<K, V> {}

impl<K: Ord + fmt::Debug, V: fmt::Debug> fmt::Debug for SharedMap<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    thread_local!(static COMPARISONS: Cell<usize> = const { Cell::new(0) });

    #[derive(Clone, Debug, PartialEq, Eq)]
    struct Counted(u32);

    impl Ord for Counted {
        fn cmp(&self, other: &Self) -> std::cmp::Ordering {
            COMPARISONS.set(COMPARISONS.get() + 1);
            self.0.cmp(&other.0)
        }
    }

    impl PartialOrd for Counted {
        fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
            Some(self.cmp(other))
        }
    }

    #[test]
    fn a_difference_looks_at_little_more_than_what_changed() {
        let numbers = || SharedMap::from_iter((0..50_000).map(|it| (Counted(it), it)));
        let (old, mut new) = (numbers(), numbers());
        new.remove(&Counted(7));
        new.insert(Counted(30_000), 1);
        new.insert(Counted(60_000), 2);
        new.share_with(&old);

        COMPARISONS.set(0);
        let changes = new.changes_since(&old);
        let changes = Vec::from_iter(changes.map(|it| (it.key.0, it.old, it.new)));
        let expected = [
            (7, Some(&7), None),
            (30_000, Some(&30_000), Some(&1)),
            (60_000, None, Some(&2)),
        ];
        assert_eq!(changes, expected);
        assert!(COMPARISONS.get() < 500, "{}", COMPARISONS.get());
    }
}
