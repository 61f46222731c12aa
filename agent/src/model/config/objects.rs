//! How objects enter a [`Config`] and leave it.

use std::collections::BTreeMap;
use std::sync::Arc;

use dataplane_shim::VrfName;

use super::statement::{Settings, Statement, Suggestions};
use super::{Config, Rank, SharedMap, SidConfig, rank};

impl Config {
    pub(super) fn settings<'a>(&'a self, suggestions: &'a Suggestions) -> Settings<'a> {
        Settings {
            startup: &self.startup,
            locators: &self.locators,
            security: &self.security,
            has_bgp: self.bgp.is_some(),
            suggestions,
        }
    }

    /// It must clash with no other.
    pub(super) fn insert(&mut self, rank: &Rank, statement: &Statement) {
        if let Some(vrf) = statement.vrf() {
            self.count_vrf(vrf, 1);
        }
        match statement.clone() {
            Statement::Policy(policy) => self.policies.insert(policy),
            Statement::Sid(sid, _) => self.sids.insert(rank.clone(), sid),
            Statement::Route(key, steering) => {
                if !rank.is_in_file() {
                    self.route_origins.insert(key.clone(), rank.origin());
                }
                self.routes.insert(key, steering);
            }
            Statement::L2vpn(name, line) => self.l2vpns.insert(name, line),
            Statement::L3vpn(vrf, vpn) => self.l3vpns.insert(vrf, vpn),
        }
    }

    pub(super) fn remove(&mut self, rank: &Rank, statement: &Statement) {
        if let Some(vrf) = statement.vrf() {
            self.count_vrf(vrf, -1);
        }
        match statement {
            Statement::Policy(policy) => self.policies.remove(policy),
            Statement::Sid(..) => drop(self.sids.remove(rank)),
            Statement::Route(key, _) => {
                self.route_origins.remove(key);
                self.routes.remove(key);
            }
            Statement::L2vpn(name, _) => drop(self.l2vpns.remove(name)),
            Statement::L3vpn(vrf, _) => drop(self.l3vpns.remove(vrf)),
        }
    }

    pub(super) fn count_vrf(&mut self, vrf: &VrfName, change: isize) {
        let count = self.vrfs.get(vrf).copied().unwrap_or(0);
        match count.saturating_add_signed(change) {
            0 => drop(self.vrfs.remove(vrf)),
            count => self.vrfs.insert(vrf.clone(), count),
        }
    }

    /// Keeps its meaning, and shares with `old` all that the two have in common. A configuration
    /// that was read afresh then differs from `old` as cheaply as one that was made from it.
    pub(super) fn share_with(&mut self, old: &Self) {
        fn share<T: Eq>(new: &mut Arc<T>, old: &Arc<T>) {
            if new == old {
                *new = old.clone();
            }
        }
        share(&mut self.startup, &old.startup);
        share(&mut self.security, &old.security);
        share(&mut self.locators, &old.locators);
        share(&mut self.csids, &old.csids);
        self.sids = rerank(&self.sids, &old.sids);
        self.sids.share_with(&old.sids);
        self.routes.share_with(&old.routes);
        self.route_origins.share_with(&old.route_origins);
        self.policies.share_with(&old.policies);
        self.l3vpns.share_with(&old.l3vpns);
        self.l2vpns.share_with(&old.l2vpns);
        self.vrfs.share_with(&old.vrfs);
    }
}

type Sids = SharedMap<Rank, SidConfig>;

fn rerank(new: &Sids, old: &Sids) -> Sids {
    let identity = |sid: &SidConfig| (sid.address, sid.purpose().filter(|_| sid.address.is_none()));
    let former = old.iter().take_while(|(rank, _)| rank.is_in_file());
    let former = BTreeMap::from_iter(former.map(|(rank, sid)| (identity(sid), rank)));
    let in_file = new.iter().take_while(|(rank, _)| rank.is_in_file());
    let ranks = rank::carry_over(in_file.map(|(_, sid)| former.get(&identity(sid)).copied()));
    let mut ranks = ranks.into_iter();
    let sids = new.iter();
    sids.map(|(rank, sid)| (ranks.next().unwrap_or_else(|| rank.clone()), sid.clone()))
        .collect()
}
