//! Every SR Policy, whoever has stated it.

use std::net::IpAddr;
use std::sync::Arc;

use super::{Changed, Policy, Rank, SharedMap, rank};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum PolicyKey {
    /// The colour and the endpoint (RFC 9256, section 2.1).
    Colored(u32, IpAddr),
    /// A policy that has neither, and can be steered into only by this name.
    Named(String),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PolicyTable {
    policies: SharedMap<PolicyKey, Policy>,
    by_name: SharedMap<String, PolicyKey>,
    by_rank: SharedMap<Rank, PolicyKey>,
}

impl Policy {
    pub fn table_key(&self) -> PolicyKey {
        match self.key {
            Some((color, endpoint)) => PolicyKey::Colored(color, endpoint),
            None => PolicyKey::Named(self.name.clone()),
        }
    }
}

impl PolicyTable {
    pub fn len(&self) -> usize {
        self.policies.len()
    }

    pub fn get(&self, key: &PolicyKey) -> Option<&Policy> {
        self.policies.get(key)
    }

    pub fn named(&self, name: &str) -> Option<&Policy> {
        self.get(self.by_name.get(name)?)
    }

    /// In the order of their ranks.
    pub fn iter(&self) -> impl Iterator<Item = &Policy> {
        self.by_rank.values().filter_map(|key| self.get(key))
    }

    /// In the order of the keys. A policy that keeps its name and gets another key shows twice, as
    /// gone and as new, in either order. One that keeps its key may have a new name.
    pub fn changes_since<'a>(
        &'a self,
        old: &'a Self,
    ) -> impl Iterator<Item = Changed<'a, PolicyKey, Policy>> {
        self.policies.changes_since(&old.policies)
    }

    /// No other policy may have its key, its name or its rank.
    pub(super) fn insert(&mut self, policy: Arc<Policy>) {
        let key = policy.table_key();
        self.by_name.insert(policy.name.clone(), key.clone());
        self.by_rank.insert(policy.rank.clone(), key.clone());
        self.policies.insert(key, policy);
    }

    pub(super) fn remove(&mut self, policy: &Policy) {
        self.by_name.remove(&policy.name);
        self.by_rank.remove(&policy.rank);
        self.policies.remove(&policy.table_key());
    }

    pub(super) fn share_with(&mut self, old: &Self) {
        let in_file = self.iter().take_while(|it| it.rank.is_in_file());
        let former = in_file.map(|it| Some(&old.named(&it.name)?.rank));
        let mut ranks = rank::carry_over(former).into_iter();
        let unranked = std::mem::take(self);
        for mut policy in unranked.iter().cloned() {
            policy.rank = ranks.next().unwrap_or(policy.rank);
            self.insert(Arc::new(policy));
        }
        self.policies.share_with(&old.policies);
        self.by_name.share_with(&old.by_name);
        self.by_rank.share_with(&old.by_rank);
    }
}
