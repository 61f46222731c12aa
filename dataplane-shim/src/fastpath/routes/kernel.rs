//! Copies the routes that the fast path forwards by into the kernel, towards the host link.
//!
//! Linux takes several times as long for a route as the engine does, and only the router's own
//! packets and zebra need the copy. So a flood of routes from BGP forwards first, and is copied after.

use std::collections::BTreeMap;

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixSet;

use super::{STAND_IN_METRIC, Winner};
use crate::fastpath::FastPath;
use crate::netlink::route::RouteId;
use crate::{Host, Preference, RouteKey, VrfName, shield};

/// How many routes are copied at a time. A backlog that is no longer is not left for later.
const SLICE: usize = 256;

type Prefixes = BTreeMap<VrfName, JointPrefixSet<IpNet>>;

/// The prefixes whose copy may be out of date. They are taken in passes, so that one that keeps
/// changing holds no other back, and in order, which is the quickest for the kernel.
#[derive(Default)]
pub(in crate::fastpath) struct Backlog {
    this_pass: Prefixes,
    next_pass: Prefixes,
    len: usize,
}

impl Backlog {
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(super) fn add(&mut self, vrf: &VrfName, to: IpNet) {
        let prefixes = self.next_pass.entry(vrf.clone()).or_default();
        self.len += usize::from(prefixes.insert(to));
    }

    fn take(&mut self, limit: usize) -> Vec<RouteKey> {
        let mut keys = Vec::new();
        while keys.len() < limit && !self.is_empty() {
            let Some(mut first) = self.this_pass.first_entry() else {
                std::mem::swap(&mut self.this_pass, &mut self.next_pass);
                continue;
            };
            for to in Vec::from_iter(first.get().iter().take(limit - keys.len())) {
                first.get_mut().remove(&to);
                keys.push(RouteKey::new(first.key().clone(), to));
                self.len -= 1;
            }
            if first.get().is_empty() {
                first.remove();
            }
        }
        keys
    }
}

impl FastPath {
    /// Gives the installers one slice of the backlog.
    pub(in crate::fastpath) fn copy_slice(&mut self, host: &Host) {
        for key in self.backlog.take(SLICE) {
            self.copy_to_kernel(host, &key);
        }
    }

    pub(in crate::fastpath) fn copy_short_backlog(&mut self, host: &Host) {
        if self.backlog.len <= SLICE {
            self.copy_slice(host);
        }
    }

    pub(super) fn copy_to_kernel(&mut self, host: &Host, key: &RouteKey) {
        let RouteKey { ref vrf, to, from } = *key;
        let Ok(place) = host.place(vrf) else {
            return;
        };
        let in_use = match self.own_route(host, key) {
            Some((_, preference)) => [Some(preference.metric()), None],
            None => {
                let winner = self.winner(host, place, key, None);
                let stand_in = matches!(winner, Some(Winner::Fed(_))).then_some(STAND_IN_METRIC);
                // FRR gives all of its routes one metric in the kernel. Only zebra knows their
                // distances, and it must see an imported route to prefer that to a floating one.
                let is_frrs = matches!(winner, Some(Winner::Kernel(it) | Winner::Fed(it)) if it.frr_protocol().is_some());
                let rival = (self.wanted.routes.get(key))
                    .filter(|route| is_frrs && self.groups.usable(route.group).is_ok());
                [rival.map(|route| route.preference.metric()), stand_in]
            }
        };
        if let Some(present) = &mut self.vrf_entry(vrf).present {
            let link = present.host_link.as_ref().ok();
            let own_metrics = [Preference::Configured, Preference::Learned].map(Preference::metric);
            for metric in own_metrics.into_iter().chain([STAND_IN_METRIC]) {
                let link = link.filter(|_| in_use.contains(&Some(metric)));
                let target = link.map(|link| link.target.clone());
                present.installer.set(RouteId { to, from, metric }, target);
            }
        }
        if to.addr().is_ipv6() {
            self.refresh_shield(host, &key.plain());
        }
    }

    fn refresh_shield(&mut self, host: &Host, plain: &RouteKey) {
        let needed = shield::is_needed(&self.wanted, plain) || self.has_fed_sources(host, plain);
        let is_own =
            needed && (self.own_route(host, plain).is_some() || self.takes_foreign(host, plain));
        if let Some(present) = &mut self.vrf_entry(&plain.vrf).present {
            let target = match (needed, is_own) {
                (false, _) => None,
                (true, true) => present
                    .host_link
                    .as_ref()
                    .ok()
                    .map(|link| link.target.clone()),
                (true, false) => shield::copy_of_foreign(host, plain),
            };
            shield::set(&mut present.installer, plain, target.as_ref());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_that_keeps_changing_holds_no_other_back() {
        let (mut backlog, vrf) = (Backlog::default(), VrfName::default());
        let all = ["10.0.0.0/8", "11.0.0.0/8", "2001:db8::/32"].map(|it| it.parse().unwrap());
        all.iter().for_each(|to| backlog.add(&vrf, *to));
        for to in all {
            assert_eq!(backlog.take(1)[0].to, to);
            backlog.add(&vrf, all[0]);
        }
        assert_eq!(backlog.take(9), [RouteKey::new(vrf, all[0])]);
        assert!(backlog.is_empty());
    }
}
