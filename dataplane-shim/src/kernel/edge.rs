//! Keeps the domain's edge closed, and lets a SID have an address that is the host's too.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;

use ipnet::Ipv6Net;

use super::Kernel;
use crate::guard::{Guard, Lifetime, Ruleset, SharedAddress, Sight};
use crate::{Flavors, Host, Sid, VrfName};

#[derive(Debug, Default)]
pub(super) struct Edge {
    guard: Option<Guard>,
    /// Nothing has happened since the guard was last planned.
    pub is_current: bool,
    /// See [`crate::guard::Policy::watched`].
    pub watched: BTreeSet<VrfName>,
    /// The SIDs that stand in for others at a [`SharedAddress`], each with the one that it serves.
    pub aliases: BTreeMap<Ipv6Net, Ipv6Net>,
}

impl Edge {
    pub fn is_in_place(&mut self) -> bool {
        self.is_current && self.guard.as_mut().is_none_or(Guard::is_intact)
    }

    pub fn dropped(&mut self, counter: &str) -> u64 {
        (self.guard.as_mut()).map_or(0, |guard| guard.dropped(counter))
    }
}

impl Kernel {
    /// A shared address has no argument to shift, so its alias does without the C-SID flavour.
    fn sync_aliases(&mut self, host: &Host) -> BTreeMap<Ipv6Addr, SharedAddress> {
        let old = std::mem::take(&mut self.edge.aliases);
        old.keys()
            .for_each(|alias| drop(self.wanted.sids.remove(alias)));
        let installed = |prefix: &Ipv6Net| {
            self.wanted
                .sids
                .get(prefix)
                .filter(|_| self.check_sid(prefix).is_ok())
        };
        let mut all = SharedAddress::all(host, |prefix| {
            installed(prefix).map(|sid| sid.flavors.usd || sid.behavior.decapsulates())
        });
        all.retain(|_, shared| !self.wanted.sids.contains_key(&shared.alias().into()));
        for shared in all.values() {
            if let Some(Sid { behavior, flavors }) = self.wanted.sids.get(&shared.sid).cloned() {
                let flavors = Flavors {
                    csid: None,
                    ..flavors
                };
                (self.wanted.sids).insert(shared.alias().into(), Sid { behavior, flavors });
                self.edge.aliases.insert(shared.alias().into(), shared.sid);
            }
        }
        for alias in old.into_keys().chain(self.edge.aliases.clone().into_keys()) {
            self.refresh_sid(host, alias);
        }
        all
    }

    pub(super) fn sync_guard(&mut self, host: &Host) -> Result<(), String> {
        let shared = self.sync_aliases(host);
        let mut sids = host.foreign_sids();
        sids.extend(self.wanted.sids.keys());
        let default = self.installers.get(&VrfName::default()).into_iter();
        sids.extend(default.flat_map(|(_, installer)| installer.leftover_sids()));
        let sight = Sight {
            host,
            wanted: &self.wanted,
            is_closed: &|vrf| self.settings.vrfs.contains(vrf),
            is_kernels: &|_| true,
            is_installed: &|key| self.target_of(host, key).is_ok(),
        };
        // In another namespace there are only plain routes.
        let mut policies = sight.policies(sids, self.wanted.sids.iter());
        let mut policy = policies.remove(&host.own().id()).unwrap_or_default();
        self.edge.watched = policy.watched.clone();
        policy.shared = shared;

        // Until the sweep, rules and SIDs of the last run may be there that need the old guard.
        let leftover_rules =
            self.keep_leftovers && host.places().any(|(_, it)| it.device.is_some());
        let guards_source = leftover_rules || !self.settings.vrfs.is_empty();
        policy.source = self.wanted.source.filter(|_| guards_source);
        let is_untold = self.wanted.domain == Default::default() && self.wanted.sids.is_empty();
        let incomplete = guards_source && policy.source.is_none()
            || policy.blocks.is_empty()
                && self.wanted.sids.is_empty()
                && !policy.external.is_empty();
        let ruleset = Ruleset::from(&policy);
        let needed = !ruleset.is_empty();
        if self.keep_leftovers && (incomplete || !needed || is_untold && policy.source.is_none()) {
            return Ok(());
        }
        let guard = (self.edge.guard.take()).map_or_else(|| Guard::open(Lifetime::Kernel), Ok);
        match guard.and_then(|guard| self.edge.guard.insert(guard).sync(ruleset)) {
            Err(why) if needed => Err(format!(
                "cannot write the nftables table that guards the SIDs (it needs CONFIG_NF_TABLES_IPV6): {why}"
            )),
            _ => Ok(()),
        }
    }
}
