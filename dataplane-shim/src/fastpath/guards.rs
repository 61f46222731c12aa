//! Closes the domain's edge in the kernel too, and routes the router's own packets to the SIDs.
//!
//! The engine trusts what comes from the host link, so the SIDs' routes to that exist only while the
//! guard keeps forwarded packets off them.

use std::collections::{BTreeMap, BTreeSet};

use crate::fib::{Compiler, GuardNews, GuardPlan};
use crate::guard::{Guard, Lifetime, Policy, Ruleset};
use crate::host::NamespaceId;
use crate::installer::{Target, sid_route};
use crate::netlink::Refusal;
use crate::netlink::route::RouteId;
use crate::{Host, VrfName};

#[derive(Default)]
pub(super) struct Guards {
    /// What is to stay up after a crash.
    pub lasting: Ruleset,
    guards: BTreeMap<NamespaceId, Guard>,
    failure: Option<String>,
    /// The SIDs that the kernel has been told of, and where they lead.
    routed: BTreeSet<RouteId>,
    target: Option<Target>,
}

impl Guards {
    pub fn problem(&self) -> Option<String> {
        self.failure.clone()
    }

    /// What the guards have dropped under this name.
    pub fn dropped(&mut self, reason: &str) -> u64 {
        let guards = self.guards.values_mut();
        let counting = guards.filter(|_| crate::guard::COUNTERS.contains(&reason));
        counting.map(|guard| guard.dropped(reason)).sum()
    }

    /// Follows the compiler, and adds the SIDs' routes to its output. After a failure it tries again
    /// if `retries`. Returns whether it has made a new plan.
    pub fn follow(&mut self, host: &Host, fib: &mut Compiler, retries: bool) -> bool {
        let news = fib.take_guard_news();
        let mut route = |id, target| fib.output.copies.push((VrfName::default(), id, target));
        match news {
            None if self.failure.is_none() || !retries => return false,
            Some(GuardNews::Sids(sids))
                if self.failure.is_none()
                    && (self.guards.get_mut(&host.own_id()))
                        .is_some_and(|guard| guard.amend_host_only(&sids)) =>
            {
                for (sid, is_routed) in sids {
                    match is_routed {
                        true => self.routed.insert(sid_route(sid)),
                        false => self.routed.remove(&sid_route(sid)),
                    };
                    route(sid_route(sid), self.target.clone().filter(|_| is_routed));
                }
                return false;
            }
            _ => {}
        }
        let GuardPlan {
            policies,
            lasting,
            routes,
            target,
        } = fib.guard_plan(host);
        let failure = self.sync(host, &policies).err();
        let failure = failure.map(|why| format!("cannot guard the SIDs with nftables: {why}"));
        if let Some(failure) = failure.as_ref().filter(|_| failure != self.failure) {
            tracing::warn!("{failure}");
        }
        let target = target.filter(|_| failure.is_none());
        let is_told = |id: &RouteId| target == self.target && self.routed.contains(id);
        let new = routes.iter().filter(|id| !is_told(id));
        let new = new.map(|id| (VrfName::default(), *id, target.clone()));
        let gone = (self.routed.difference(&routes)).map(|id| (VrfName::default(), *id, None));
        fib.output.copies.extend(new.chain(gone));
        (self.lasting, self.failure) = (lasting, failure);
        (self.routed, self.target) = (routes, target);
        true
    }

    fn sync(
        &mut self,
        host: &Host,
        policies: &BTreeMap<NamespaceId, Policy>,
    ) -> Result<(), Refusal> {
        self.guards.retain(|id, _| policies.contains_key(id));
        let mut outcome = Ok(());
        for (id, policy) in policies {
            let (ruleset, guard) = (Ruleset::from(policy), self.guards.remove(id));
            let namespace = host.namespace(*id);
            let Some(namespace) = namespace.filter(|_| guard.is_some() || !ruleset.is_empty())
            else {
                continue;
            };
            let open = || Ok(namespace.enter(|| Ok(Guard::open(Lifetime::Process)?))?);
            let guard = guard.map_or_else(open, Ok);
            outcome = outcome
                .and(guard.and_then(|it| self.guards.entry(*id).or_insert(it).sync(ruleset)));
        }
        outcome
    }
}
