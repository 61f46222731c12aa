//! SR Policies (RFC 9256): which segment lists are valid, and which candidate path is active.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;

use dataplane_shim::{RouteKey, SegmentList, VrfName};
use ipnet::Ipv6Net;
use rustc_hash::FxHashMap;

use super::dependencies::{Dependencies, Dependent, Input};
use super::difference::Difference;
use super::headend::{Active, Headend, PolicyState};
use super::planner::{Planner, last_entry};
use super::sids::Sids;
use crate::model::collections::Counts;
use crate::model::config::{Config, Policy, Rank, Steering};
use crate::model::report;

/// Policies sort as they stand in the file.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PolicyId {
    rank: Rank,
    name: String,
}

impl PolicyId {
    pub fn of(policy: &Policy) -> Self {
        Self {
            rank: policy.rank.clone(),
            name: policy.name.clone(),
        }
    }

    pub(super) fn find<'a>(&self, config: &'a Config) -> Option<&'a Policy> {
        (config.policies.named(&self.name)).filter(|policy| policy.rank == self.rank)
    }
}

#[derive(Default)]
pub struct Policies {
    /// The first SID of every list.
    first_sids: Counts<Ipv6Addr>,
    /// The prefix of the route to each of them that has one.
    routes: BTreeMap<Ipv6Addr, Ipv6Net>,
    states: FxHashMap<String, report::Policy>,
    /// The addresses that have become first SIDs, or are so no longer.
    pub first_sid_changes: BTreeSet<Ipv6Addr>,
    pub changed: BTreeSet<PolicyId>,
}

impl Policies {
    pub fn configure(
        &mut self,
        difference: &Difference,
        config: &Config,
        headend: &mut Headend,
        dependencies: &mut Dependencies,
    ) {
        // The new ones first, so that a SID which both have keeps its route.
        for policy in &difference.new_policies {
            let sids = policy.lists().map(SegmentList::first);
            (self.first_sid_changes).extend(sids.filter(|sid| self.first_sids.add(*sid)));
            dependencies.stale.policies.insert(PolicyId::of(policy));
        }
        for policy in &difference.old_policies {
            for sid in policy.lists().map(SegmentList::first) {
                if self.first_sids.remove(sid) {
                    self.routes.remove(&sid);
                    self.first_sid_changes.insert(sid);
                }
            }
            let (id, name) = (PolicyId::of(policy), &policy.name);
            if id.find(config).is_none() {
                dependencies.forget(&Dependent::Policy(id.clone()));
                // Those that lean on it may now come before it, or after.
                dependencies.invalidate(Input::Policy(name.clone()));
                self.changed.insert(id);
            }
            if config.policies.named(name).is_none() {
                self.states.remove(name);
                headend.set_policy(name, None, dependencies);
            }
        }
    }

    pub fn is_first_sid(&self, sid: Ipv6Addr) -> bool {
        self.first_sids.contains(&sid)
    }

    /// Returns whether that is news to any policy.
    pub fn set_route(&mut self, sid: Ipv6Addr, route: Option<Ipv6Net>) -> bool {
        let old = match route {
            Some(_) if !self.is_first_sid(sid) => return false,
            Some(prefix) => self.routes.insert(sid, prefix),
            None => self.routes.remove(&sid),
        };
        old != route
    }

    pub fn state(&self, id: &PolicyId, config: &Config) -> Option<&report::Policy> {
        id.find(config).and(self.states.get(&id.name))
    }

    /// Chooses the path of each stale policy, and tells `headend`. With `hold`, none is up.
    pub fn evaluate(
        &mut self,
        config: &Config,
        sids: &Sids,
        hold: Option<&str>,
        headend: &mut Headend,
        dependencies: &mut Dependencies,
    ) {
        // In order, so that each finds those settled that it may lean on.
        while let Some(id) = dependencies.stale.policies.pop_first() {
            let Some(policy) = id.find(config) else {
                continue;
            };
            let (mut state, active) = dependencies.track(Dependent::Policy(id.clone()), |reads| {
                let planner = headend.planner(reads);
                select(policy, &planner, |list| match hold {
                    Some(why) => Err(why.to_owned()),
                    None => self.check_first_sid(list.first(), policy, config, sids, &planner),
                })
            });
            state.path_changes = self.states.get(&id.name).map_or(0, |old| {
                old.path_changes + u64::from(old.active_preference != state.active_preference)
            });
            self.states.insert(id.name.clone(), state);
            let state = PolicyState {
                key: policy.key,
                fallback: policy.fallback,
                active,
            };
            headend.set_policy(&id.name, Some(state), dependencies);
            self.changed.insert(id);
        }
    }

    /// RFC 9256, section 5.1.
    fn check_first_sid(
        &self,
        sid: Ipv6Addr,
        policy: &Policy,
        config: &Config,
        sids: &Sids,
        planner: &Planner,
    ) -> Result<(), String> {
        planner.reads.note(Input::FirstSid(sid));
        // Only an earlier one, so that policies cannot hold each other up in a loop.
        let can_lean_on = |name: &str| {
            planner.policy(name).is_ok()
                && (config.policies.named(name)).is_some_and(|other| other.rank < policy.rank)
        };
        if let Some(local) = sids.covering(sid) {
            return match (&local.config.policy, sids.obstacle(local)) {
                (Some(name), _) if !can_lean_on(name) => Err(format!(
                    "{sid} is bound to policy {name}, which is down or not earlier in the file"
                )),
                (_, Some(why)) => Err(format!("the local SID {sid} is not installed: {why}")),
                (_, None) => Ok(()),
            };
        }
        let to = (self.routes.get(&sid)).ok_or_else(|| format!("{sid} is unreachable"))?;
        match (config.routes).get(&RouteKey::new(VrfName::default(), (*to).into())) {
            Some(Steering::Policy(name)) if !can_lean_on(name) => Err(format!(
                "{sid} is reached through policy {name}, which is down or not earlier in the file"
            )),
            _ => Ok(()),
        }
    }
}

/// The most preferred candidate path with a valid list is the active one (RFC 9256, section 2.9).
fn select(
    policy: &Policy,
    planner: &Planner,
    check: impl Fn(&SegmentList) -> Result<(), String>,
) -> (report::Policy, Option<Active>) {
    let (mut candidates, mut active) = (Vec::new(), None);
    for candidate in &policy.candidates {
        let (mut lists, mut valid) = (Vec::new(), Vec::new());
        for (segments, weight) in &candidate.lists {
            let sent = planner.pack(segments, last_entry(policy.mode));
            let problem = sent.clone().and_then(|_| check(segments)).err();
            valid.extend(problem.is_none().then(|| (segments.clone(), *weight)));
            lists.push(report::PolicyList {
                segments: segments.clone(),
                sent: sent.ok(),
                weight: weight.get(),
                valid: problem.is_none(),
                problem,
                traffic: Default::default(),
            });
        }
        let is_active = active.is_none() && !valid.is_empty();
        candidates.push(report::CandidatePath {
            name: candidate.name.clone(),
            preference: candidate.preference,
            valid: !valid.is_empty(),
            active: is_active,
            lists,
        });
        if is_active {
            active = Some(Active {
                mode: policy.mode,
                hmac_key: policy.hmac_key,
                lists: valid,
            });
        }
    }
    let state = report::Policy {
        name: policy.name.clone(),
        origin: policy.origin,
        color: policy.key.map(|(color, _)| color),
        endpoint: policy.key.map(|(_, endpoint)| endpoint),
        mode: policy.mode,
        hmac_key: policy.hmac_key,
        binding_sid: None,
        up: active.is_some(),
        active_preference: candidates
            .iter()
            .find(|it| it.active)
            .map(|it| it.preference),
        path_changes: 0,
        traffic: Default::default(),
        candidates,
    };
    (state, active)
}
