//! Cells and counters that several entries of the tables have in common.

use std::collections::BTreeMap;

/// Each value lasts while it has a user, and a change of users within one batch does not end it.
pub(super) struct Shared<K, V> {
    entries: BTreeMap<K, (V, usize)>,
    idle: Vec<K>,
}

impl<K, V> Default for Shared<K, V> {
    fn default() -> Self {
        let (entries, idle) = Default::default();
        Self { entries, idle }
    }
}

impl<K: Clone + Ord, V: Clone> Shared<K, V> {
    /// Each call is to be matched by one of [`Self::release`].
    pub fn acquire(&mut self, key: &K, make: impl FnOnce() -> V) -> V {
        let entry = self.entries.entry(key.clone());
        let (value, users) = entry.or_insert_with(|| (make(), 0));
        *users += 1;
        value.clone()
    }

    pub fn release(&mut self, key: &K) {
        if let Some((_, users @ 1..)) = self.entries.get_mut(key) {
            *users -= 1;
            self.idle.extend((*users == 0).then(|| key.clone()));
        }
    }

    /// Removes those that have no user, and returns their keys.
    pub fn end_batch(&mut self) -> Vec<K> {
        let mut gone = std::mem::take(&mut self.idle);
        gone.retain(|key| {
            self.entries.get(key).is_some_and(|it| it.1 == 0) && self.entries.remove(key).is_some()
        });
        gone
    }

    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.entries.iter().map(|(key, (value, _))| (key, value))
    }
}
