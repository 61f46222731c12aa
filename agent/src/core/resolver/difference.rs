//! What differs between one configuration and the next.

use dataplane_shim::{RouteKey, VrfName};

use crate::model::config::{Changed, Config, L2vpn, L3vpn, Policy, Rank, SidConfig, Steering};

pub struct Difference<'a> {
    pub sids: Vec<Changed<'a, Rank, SidConfig>>,
    pub routes: Vec<Changed<'a, RouteKey, Steering>>,
    pub vpns: Vec<Changed<'a, VrfName, L3vpn>>,
    pub lines: Vec<Changed<'a, String, L2vpn>>,
    /// The former versions of the policies that have changed or gone.
    pub old_policies: Vec<&'a Policy>,
    /// The present versions of those that have changed or come.
    pub new_policies: Vec<&'a Policy>,
}

impl<'a> Difference<'a> {
    pub fn between(old: &'a Config, new: &'a Config) -> Self {
        let policies = Vec::from_iter(new.policies.changes_since(&old.policies));
        Self {
            sids: new.sids.changes_since(&old.sids).collect(),
            routes: new.routes.changes_since(&old.routes).collect(),
            vpns: new.l3vpns.changes_since(&old.l3vpns).collect(),
            lines: new.l2vpns.changes_since(&old.l2vpns).collect(),
            old_policies: policies.iter().filter_map(|it| it.old).collect(),
            new_policies: policies.iter().filter_map(|it| it.new).collect(),
        }
    }
}
