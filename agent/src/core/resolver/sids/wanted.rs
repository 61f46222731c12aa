//! The SIDs that the configuration states, and those that its VPNs, lines and policies need.

use std::collections::BTreeSet;

use super::{LocalSid, SidKey, Sids};
use crate::core::resolver::PolicyId;
use crate::core::resolver::dependencies::Dependencies;
use crate::core::resolver::difference::Difference;
use crate::model::config::{Config, L2vpn, SidConfig, line_sids};
use crate::model::report::Origin;
use crate::model::state::Purpose;

/// One for each family.
const MOST_FOR_A_VPN: usize = 2;

impl Sids {
    /// The SIDs get their addresses in [`Self::place`].
    pub fn configure(
        &mut self,
        difference: &Difference,
        config: &Config,
        dependencies: &mut Dependencies,
    ) {
        for change in &difference.sids {
            let key = SidKey::Stated(change.key.clone());
            self.set(key, change.new.cloned(), dependencies);
        }
        for change in &difference.vpns {
            for place in 0..MOST_FOR_A_VPN {
                let sid = change.new.and_then(|vpn| {
                    Some(SidConfig {
                        locator: Some(vpn.locator.clone()),
                        ..SidConfig::new(vpn.behaviors().nth(place)?.clone(), Origin::L3vpn)
                    })
                });
                self.set(SidKey::Vpn(change.key.clone(), place), sid, dependencies);
            }
        }
        self.configure_lines(difference, config, dependencies);
        let policies = difference
            .old_policies
            .iter()
            .chain(&difference.new_policies);
        for id in policies.map(|policy| PolicyId::of(policy)) {
            let sid = id.find(config).and_then(|it| it.binding_sid.clone());
            self.set(SidKey::Binding(id), sid, dependencies);
        }
    }

    fn configure_lines(
        &mut self,
        difference: &Difference,
        config: &Config,
        dependencies: &mut Dependencies,
    ) {
        let shares = |line: &&L2vpn| !line.carried.is_empty();
        let mut shared = BTreeSet::new();
        for change in &difference.lines {
            let name = change.key;
            if let Some(old) = change.old.filter(shares) {
                self.sharers.remove(old.local_sid, name.clone());
                shared.insert(old.local_sid);
            }
            if let Some(new) = change.new.filter(shares) {
                self.sharers.insert(new.local_sid, name.clone());
                shared.insert(new.local_sid);
            }
            let own = line_sids(change.new.filter(|line| !shares(line))).pop();
            self.set(SidKey::Line(name.clone()), own, dependencies);
        }
        for address in shared {
            let lines = (self.lines_sharing(address)).filter_map(|name| config.l2vpns.get(name));
            let sid = line_sids(lines).pop();
            self.set(SidKey::SharedByLines(address), sid, dependencies);
        }
    }

    fn set(&mut self, key: SidKey, config: Option<SidConfig>, dependencies: &mut Dependencies) {
        if self.all.get(&key).map(|sid| &sid.config) == config.as_ref() {
            return;
        }
        if let Some(address) = config.as_ref().and_then(|it| it.address) {
            self.allocator.add_explicit(address.addr());
            // An allocated SID has to make way.
            self.misplace_at(address.addr());
        }
        let mut purposes = Vec::new();
        self.unplace(&key);
        if let Some(old) = self.all.remove(&key) {
            if let Some(address) = old.config.address {
                self.allocator.remove_explicit(address.addr());
            }
            if let Some(purpose) = old.purpose {
                self.by_purpose.remove(purpose.clone(), key.clone());
                purposes.push(purpose);
            }
        }
        if let Some(new) = config.map(LocalSid::new) {
            if let Some(purpose) = &new.purpose {
                self.by_purpose.insert(purpose.clone(), key.clone());
                purposes.push(purpose.clone());
            }
            self.all.insert(key.clone(), Box::new(new));
            self.misplaced.insert(key.clone());
        }
        purposes.iter().for_each(|it| self.choose_sid_for(it));
        dependencies.stale.sids.insert(key);
    }

    /// The first SID with a purpose serves it, and no other is allocated for it.
    fn choose_sid_for(&mut self, purpose: &Purpose) {
        let mut is_allocated = false;
        for (place, key) in self.by_purpose.get(purpose.clone()).enumerate() {
            let Some(sid) = self.all.get_mut(key) else {
                continue;
            };
            let is_shadowed = place > 0 && sid.allocation().is_some();
            is_allocated |= place == 0 && sid.allocation().is_some();
            if std::mem::replace(&mut sid.is_shadowed, is_shadowed) != is_shadowed {
                self.misplaced.insert(key.clone());
            }
        }
        self.allocator.set_active(purpose, is_allocated);
    }
}
