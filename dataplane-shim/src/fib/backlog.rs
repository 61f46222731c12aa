//! Prefixes that wait to be looked at, a slice at a time.

use std::collections::BTreeMap;

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixSet;

use crate::{RouteKey, VrfName};

type Prefixes = BTreeMap<VrfName, JointPrefixSet<IpNet>>;

/// They are taken in passes, so that one that keeps changing
/// holds no other back, and in order, which is the quickest for the kernel.
#[derive(Default)]
pub(super) struct Backlog {
    this_pass: Prefixes,
    next_pass: Prefixes,
    len: usize,
}

impl Backlog {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn add(&mut self, vrf: &VrfName, to: IpNet) {
        let prefixes = self.next_pass.entry(vrf.clone()).or_default();
        self.len += usize::from(prefixes.insert(to));
    }

    pub fn take(&mut self, limit: usize) -> Vec<RouteKey> {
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
