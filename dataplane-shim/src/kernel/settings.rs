//! All that the kernel needs besides routes: sysctls, the tunnel source, keys, rules and the guard.

use std::collections::{BTreeMap, BTreeSet};

use super::Kernel;
use super::rules::{self, Rule};
use super::seg6_settings::Seg6Settings;
use super::sysctls::{self, Sysctls};
use crate::netlink::Refusal;
use crate::{HmacPolicy, Host, KeyId, VrfName};

/// The parts that can fail by themselves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Part {
    Sysctls,
    Source,
    Keys,
    HmacPolicies,
    Guard,
    Rules,
}

#[derive(Debug, Default)]
pub(super) struct Settings {
    pub sysctls: Sysctls,
    /// Something encapsulates, so the tunnel source is srv6d's to set.
    encapsulates: bool,
    /// The VRF devices that SRv6 leads into or out of.
    pub vrfs: BTreeSet<VrfName>,
    /// Something has changed, or may have been changed by someone else.
    pub due: bool,
    pub problems: BTreeMap<Part, String>,
    seg6: Option<Seg6Settings>,
    /// What this run has set, and so must undo when it leaves the configuration.
    keys: BTreeSet<KeyId>,
    links: BTreeSet<String>,
}

impl Settings {
    pub fn need_source(&mut self) {
        self.due |= !std::mem::replace(&mut self.encapsulates, true);
        self.sysctls.need(sysctls::Need::FlowLabels);
    }

    pub fn need_rules_for(&mut self, vrf: &VrfName) {
        if !vrf.is_default() && !self.vrfs.contains(vrf) {
            self.vrfs.insert(vrf.clone());
            self.due = true;
        }
    }

    fn seg6(&mut self) -> Result<&mut Seg6Settings, Refusal> {
        let seg6 = self.seg6.take().map_or_else(Seg6Settings::open, Ok)?;
        Ok(self.seg6.insert(seg6))
    }

    fn record(&mut self, part: Part, outcome: Result<(), String>) {
        match outcome {
            Ok(()) => drop(self.problems.remove(&part)),
            Err(problem) if self.problems.get(&part) == Some(&problem) => {}
            Err(problem) => {
                tracing::warn!("{problem}");
                self.problems.insert(part, problem);
            }
        }
    }
}

impl Kernel {
    pub(super) fn sync_settings(&mut self, host: &Host) {
        if !std::mem::take(&mut self.settings.due) && !self.settings.sysctls.is_pending() {
            return;
        }
        self.settings.vrfs.retain(|vrf| host.wants(vrf));
        let outcome = self.settings.sysctls.sync();
        self.settings.record(Part::Sysctls, outcome);
        self.dx4_neighbors.sync(host, &self.wanted, &mut self.news);
        let outcome = self.sync_keys(host);
        self.settings.record(Part::Keys, outcome);
        let outcome = self.sync_hmac_policies(host);
        self.settings.record(Part::HmacPolicies, outcome);
        // In this order, so that the source leaves a VRF only while it cannot be spoofed.
        if !self.edge.is_in_place() {
            let outcome = self.sync_guard(host);
            self.edge.is_current = outcome.is_ok();
            self.settings.record(Part::Guard, outcome);
        }
        let outcome = self.sync_rules(host);
        self.settings.record(Part::Rules, outcome);
        let outcome = match self.wanted.source.filter(|_| self.settings.encapsulates) {
            Some(source) => self
                .settings
                .seg6()
                .and_then(|seg6| seg6.set_source(source)),
            None => Ok(()),
        };
        let outcome =
            outcome.map_err(|why| format!("cannot set the kernel's tunnel source: {why}"));
        self.settings.record(Part::Source, outcome);
    }

    /// The kernel does not know whose a key is. With any in the configuration, all are srv6d's,
    /// so that a key which was revoked while it was not running does not stay valid.
    fn sync_keys(&mut self, host: &Host) -> Result<(), String> {
        let wanted = &self.wanted.domain.keys;
        if wanted.is_empty() && self.settings.keys.is_empty() {
            return Ok(());
        }
        let mut outcome = Ok(());
        let mut usable = wanted.clone();
        usable.retain(|id, key| {
            let refused = self.capabilities.hmac_key(host, key).err();
            refused
                .map(|why| outcome = Err(format!("HMAC key {id} is not installed: {why}")))
                .is_none()
        });
        let set_before =
            std::mem::replace(&mut self.settings.keys, usable.keys().copied().collect());
        let written = self.settings.seg6().and_then(|seg6| {
            let found = seg6.keys()?;
            let ours = found
                .keys()
                .filter(|id| !wanted.is_empty() || set_before.contains(id));
            let mut differing = usable
                .keys()
                .chain(ours.filter(|id| !usable.contains_key(id)));
            differing.try_for_each(|id| match usable.get(id) {
                key if key == found.get(id) => Ok(()),
                key => seg6.set_key(*id, key),
            })
        });
        outcome.and(written.map_err(|why| format!("cannot set the kernel's HMAC keys: {why}")))
    }

    /// The links of srv6d's own namespace that have a policy, whether or not they exist.
    fn policed_links(&self, host: &Host) -> impl Iterator<Item = (&str, crate::InterfacePolicy)> {
        let interfaces = self.wanted.domain.interfaces.iter().filter(|(name, _)| {
            let place = name.vrf().and_then(|vrf| host.place(vrf).ok());
            place.is_none_or(|place| place.namespace == host.own().id())
        });
        interfaces.map(|(name, policy)| (name.link(), *policy))
    }

    fn sync_hmac_policies(&mut self, host: &Host) -> Result<(), String> {
        let undone = self
            .settings
            .links
            .iter()
            .map(|link| (link.clone(), HmacPolicy::Verify));
        let mut policies: BTreeMap<_, _> = undone.collect();
        let wanted: Vec<_> = self
            .policed_links(host)
            .map(|(link, it)| (link.to_owned(), it.hmac))
            .collect();
        self.settings.links = wanted.iter().map(|(link, _)| link.clone()).collect();
        policies.extend(wanted);
        policies.retain(|link, _| host.own().mirror().link_named(link).is_some());
        let mut outcome = Ok(());
        for (link, policy) in policies {
            // A kernel without HMAC has no such sysctl, and that matters only if one is required.
            match sysctls::set_hmac_policy(&link, policy) {
                Err(why) if policy == HmacPolicy::Require => outcome = Err(why),
                _ => {}
            }
        }
        outcome
    }

    fn sync_rules(&mut self, host: &Host) -> Result<(), String> {
        let guarded = !self.settings.problems.contains_key(&Part::Guard);
        let source = self.wanted.source.filter(|_| guarded);
        let mut wanted = rules::closing(host, self.settings.vrfs.iter(), source);
        wanted.extend(self.dx4_neighbors.is_used().then(Rule::for_dx4));
        let keep_leftovers = self.keep_leftovers && guarded;
        let synced = rules::sync(
            &mut host.own().connection(),
            &wanted,
            source,
            keep_leftovers,
        );
        synced.map_err(|why| format!("cannot set the policy rules for VRFs and End.DX4: {why}"))
    }
}
