//! SR Policies (RFC 9256): which segment lists are valid, and which candidate path is active.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;

use dataplane_shim::{RouteKey, SegmentList, VrfName};
use ipnet::Ipv6Net;

use super::headend::{Active, Headend, last_entry};
use super::sids::Sids;
use crate::model::config::{Config, Policy, Steering};
use crate::model::report;

#[derive(Default)]
pub struct Policies {
    /// The first SID of every list, with the prefix of the route to it.
    first_sids: BTreeMap<Ipv6Addr, Option<Ipv6Net>>,
    /// In the order of the file.
    states: Vec<report::Policy>,
}

impl Policies {
    pub fn configure(&mut self, config: &Config) {
        let old = std::mem::take(&mut self.first_sids);
        let lists = config.policies.iter().flat_map(Policy::lists);
        let known = |sid| (sid, old.get(&sid).copied().flatten());
        self.first_sids = lists.map(SegmentList::first).map(known).collect();
    }

    pub fn first_sids(&self) -> BTreeSet<Ipv6Addr> {
        self.first_sids.keys().copied().collect()
    }

    /// Returns whether that is news to any policy.
    pub fn set_route(&mut self, sid: Ipv6Addr, route: Option<Ipv6Net>) -> bool {
        let known = self.first_sids.get_mut(&sid);
        known.is_some_and(|known| std::mem::replace(known, route) != route)
    }

    pub fn states(&self) -> &[report::Policy] {
        &self.states
    }

    /// Gives `headend`, which has no policies yet, each with its state. With `hold`, none is up.
    pub fn evaluate(
        &mut self,
        config: &Config,
        sids: &Sids,
        hold: Option<&str>,
        headend: &mut Headend,
    ) {
        let before = std::mem::take(&mut self.states).into_iter();
        let before: BTreeMap<_, _> = before.map(|state| (state.name.clone(), state)).collect();
        for policy in config.policies.iter() {
            let check = |list: &SegmentList| match hold {
                Some(why) => Err(why.to_owned()),
                None => self.check_first_sid(list.first(), config, sids, headend),
            };
            let (mut state, active) = select(policy, headend, check);
            state.path_changes = before.get(&policy.name).map_or(0, |old| {
                old.path_changes + u64::from(old.active_preference != state.active_preference)
            });
            self.states.push(state);
            headend.add_policy(policy, active);
        }
    }

    /// RFC 9256, section 5.1.
    fn check_first_sid(
        &self,
        sid: Ipv6Addr,
        config: &Config,
        sids: &Sids,
        earlier: &Headend,
    ) -> Result<(), String> {
        if let Some(local) = sids.covering(sid) {
            return match (&local.config.policy, local.problem()) {
                // Only an earlier one, so that policies cannot hold each other up in a loop.
                (Some(name), _) if earlier.policy(name).is_err() => Err(format!(
                    "{sid} is bound to policy {name}, which is down or not earlier in the file"
                )),
                (_, Some(why)) => Err(format!("the local SID {sid} is not installed: {why}")),
                (_, None) => Ok(()),
            };
        }
        let route = self.first_sids.get(&sid).copied().flatten();
        let to = route.ok_or_else(|| format!("{sid} is unreachable"))?.into();
        let key = RouteKey {
            vrf: VrfName::default(),
            to,
            from: None,
        };
        match config.routes.get(&key) {
            Some(Steering::Policy(name)) if earlier.policy(name).is_err() => Err(format!(
                "{sid} is reached through policy {name}, which is down or not earlier in the file"
            )),
            _ => Ok(()),
        }
    }
}

/// The most preferred candidate path with a valid list is the active one (RFC 9256, section 2.9).
fn select(
    policy: &Policy,
    headend: &Headend,
    check: impl Fn(&SegmentList) -> Result<(), String>,
) -> (report::Policy, Option<Active>) {
    let (mut candidates, mut active) = (Vec::new(), None);
    for candidate in &policy.candidates {
        let (mut lists, mut valid) = (Vec::new(), Vec::new());
        for (segments, weight) in &candidate.lists {
            let sent = headend.structures.pack(segments, last_entry(policy.mode));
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
        candidates.push(report::Candidate {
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
