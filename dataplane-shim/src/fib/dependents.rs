//! Remembers what each object was resolved from, so that a change visits only those it concerns.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::{IpNet, Ipv6Net};
use packet_engine::{GroupSlot, PortId};

use crate::host::NamespaceId;
use crate::{Circuit, GroupId, VrfName};

/// In the order in which they are resolved: the kernel's groups may borrow from srv6d's.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Subject {
    Group(GroupId),
    KernelGroup(GroupSlot),
    Sid(Ipv6Net),
    Line(Circuit),
}

/// The outer source and the keys are not among these: after a change to them, all is resolved again.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Dependency {
    /// The routes that hold this address, srv6d's and the kernel's.
    RoutesTo(VrfName, IpAddr),
    /// Whether the VRF exists, and where.
    Vrf(VrfName),
    /// The wanted paths of a group.
    Group(GroupId),
    /// Whether a port is listed.
    Listing(PortId),
    /// Whether a link is a port or a host link.
    Attachment(NamespaceId, u32),
    /// The names and states of a namespace's links.
    Links(NamespaceId),
    /// Any link, port or VRF.
    Interfaces,
}

#[derive(Debug, Default)]
pub(super) struct Dependents {
    of: BTreeMap<Dependency, BTreeSet<Subject>>,
    needs: BTreeMap<Subject, Vec<Dependency>>,
    due: BTreeSet<Subject>,
}

impl Dependents {
    /// Replaces what `subject` depends on, and returns whether it depended on anything.
    pub fn record(&mut self, subject: Subject, needs: Vec<Dependency>) -> bool {
        let known = self.needs.get(&subject).map_or(&[][..], Vec::as_slice);
        let had_any = !known.is_empty();
        if known == needs {
            return had_any;
        }
        for old in self.needs.remove(&subject).into_iter().flatten() {
            if let Some(all) = self.of.get_mut(&old)
                && all.remove(&subject)
                && all.is_empty()
            {
                self.of.remove(&old);
            }
        }
        for need in &needs {
            let all = self.of.entry(need.clone()).or_default();
            all.insert(subject.clone());
        }
        if !needs.is_empty() {
            self.needs.insert(subject, needs);
        }
        had_any
    }

    pub fn touch(&mut self, changed: &Dependency) {
        let all = self.of.get(changed).into_iter().flatten();
        self.due.extend(all.cloned());
    }

    pub fn touch_route(&mut self, vrf: &VrfName, to: IpNet) {
        if let Some((Dependency::RoutesTo(..), _)) = self.of.first_key_value() {
            let [first, last] =
                [to.network(), to.broadcast()].map(|it| Dependency::RoutesTo(vrf.clone(), it));
            let all = self.of.range(first..=last).flat_map(|(_, all)| all);
            self.due.extend(all.cloned());
        }
    }

    pub fn revisit(&mut self, subjects: impl IntoIterator<Item = Subject>) {
        self.due.extend(subjects);
    }

    pub fn next_due(&mut self) -> Option<Subject> {
        self.due.pop_first()
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.of.is_empty() && self.needs.is_empty()
    }
}
