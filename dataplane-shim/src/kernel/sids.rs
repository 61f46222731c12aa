//! Turns SIDs into seg6local routes.

use std::collections::btree_map::Entry;
use std::io;
use std::num::NonZeroU16;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};

use ipnet::Ipv6Net;

use super::routes::refused;
use super::sysctls::Need;
use super::{Kernel, weights};
use crate::installer::{Target, sid_route};
use crate::netlink::route::Nexthop;
use crate::netlink::seg6::{self, Action, Argument};
use crate::{Adjacency, Change, Edit, Flavors, Host, KeyId, Sid, VrfName, behaviors};

/// A seg6local action, with its argument and weight for each next hop of the route.
pub(crate) struct Actions(pub Action, pub Vec<(Argument, NonZeroU16)>);

impl Actions {
    pub fn one(action: Action, argument: Argument) -> Self {
        Self(action, vec![(argument, NonZeroU16::MIN)])
    }
}

/// A behaviour that ends the segment list has no use for a C-SID flavour.
pub(super) fn effective_flavors(sid: &Sid) -> Flavors {
    Flavors {
        csid: sid.flavors.csid.filter(|_| !sid.behavior.decapsulates()),
        ..sid.flavors
    }
}

/// What a behaviour may ask of the back end for one SID.
pub(crate) struct SidBuilder<'a> {
    pub host: &'a Host,
    kernel: &'a mut Kernel,
    prefix: Ipv6Net,
}

impl SidBuilder<'_> {
    pub fn nexthop(&self, to: &Adjacency) -> Result<Argument, String> {
        let (_, ifindex) = self.host.adjacency_link(to)?;
        // The kernel is told only the address, so that must lead to the same link.
        if self
            .host
            .gateway_link(&VrfName::default(), to.nexthop, None)?
            != ifindex
        {
            return Err(format!(
                "the default table has {} on another interface",
                to.nexthop
            ));
        }
        Ok(Argument::Nexthop(to.nexthop))
    }

    pub fn vrf_table(&mut self, vrf: &VrfName) -> Result<Argument, String> {
        let table = self.host.place(vrf)?.table;
        self.kernel.settings.sysctls.need(Need::StrictVrfs);
        self.kernel.settings.need_rules_for(vrf);
        Ok(Argument::VrfTable(table))
    }

    pub fn prepare_headend(&mut self, inserts: bool, key: Option<KeyId>) -> Result<(), String> {
        self.kernel.prepare_headend(self.host, inserts, key)
    }

    /// The SID's one descriptor. It stays open, since the route may have to be installed again.
    pub fn keep_open(&mut self, open: impl FnOnce() -> io::Result<OwnedFd>) -> io::Result<RawFd> {
        Ok(match self.kernel.programs.entry(self.prefix) {
            Entry::Occupied(known) => known.get().as_raw_fd(),
            Entry::Vacant(slot) => slot.insert(open()?).as_raw_fd(),
        })
    }
}

impl Kernel {
    fn sid_target(&mut self, host: &Host, prefix: Ipv6Net, sid: &Sid) -> Result<Target, String> {
        let definition = behaviors::of(&sid.behavior);
        let seg6local = self.capabilities.seg6local(host, sid, &*definition)?;
        host.check_sid_address(&prefix)?;
        let Actions(action, arguments) = seg6local.actions(&mut SidBuilder {
            host,
            kernel: self,
            prefix,
        })?;
        if matches!(action, Action::Dx4 | Action::Dt4 | Action::Dt46) {
            self.settings.sysctls.need(Need::Ipv4Forwarding);
        }
        if arguments.len() > 1 {
            self.settings.sysctls.need(Need::HashFlows);
        }
        // Linux ties `vrftable` to the VRF device of the moment. So the route names that device, and
        // goes with it: one that outlived it would look right, and drop everything.
        let is_tied = matches!(arguments[..], [(Argument::VrfTable(_), _)]);
        let vrf = sid.behavior.vrf().filter(|_| is_tied);
        let device = vrf.and_then(|vrf| host.place(vrf).ok()?.device);
        let device = device.map_or_else(|| self.anchor(host), Ok)?;
        self.settings.sysctls.need(Need::Ipv6Forwarding);
        let flavors = effective_flavors(sid);
        let lengths = flavors
            .csid
            .map(|csid| (csid.block_bits(), csid.csid_bits()));
        let hops = arguments.into_iter().map(|(argument, weight)| {
            let encap = Some(seg6::endpoint(
                action,
                &argument,
                seg6::flavor_mask(flavors),
                lengths,
            ));
            (
                Nexthop {
                    encap,
                    ..Nexthop::device(device)
                },
                weight,
            )
        });
        Ok(Target::Nexthops(weights::inline(&weights::weigh(hops))))
    }

    /// Whether an edit only gives a binding SID other lists, on which no setting depends.
    pub(super) fn only_rebinds(&self, edit: &Edit) -> bool {
        let Some(Change::SetSid(prefix, new)) = edit.change() else {
            return false;
        };
        let binds = |sid: &Sid| sid.behavior.binding().is_some();
        binds(new)
            && self.wanted.sids.get(prefix).is_some_and(binds)
            && self.edge.aliases.is_empty()
    }

    pub(super) fn refresh_sids(&mut self, host: &Host) {
        for prefix in Vec::from_iter(self.wanted.sids.keys().copied()) {
            self.refresh_sid(host, prefix);
        }
    }

    /// Looks again at those that have a problem, and those that depend on a connected route.
    pub(super) fn retry_sids(&mut self, host: &Host) {
        let all = self.wanted.sids.iter();
        let connected = all.filter_map(|(prefix, sid)| sid.behavior.adjacency().and(Some(prefix)));
        for prefix in Vec::from_iter(connected.chain(self.sid_problems.keys()).copied()) {
            self.refresh_sid(host, prefix);
        }
    }

    pub(super) fn refresh_sid(&mut self, host: &Host, prefix: Ipv6Net) {
        let sid = self.wanted.sids.get(&prefix).cloned();
        let target = sid.map(|sid| self.sid_target(host, prefix, &sid));
        let old = match &target {
            Some(Err(problem)) => self.sid_problems.insert(prefix, problem.clone()),
            _ => self.sid_problems.remove(&prefix),
        };
        if old.as_ref() != self.sid_problems.get(&prefix) {
            self.news.note_sid(prefix);
            self.edge.is_current = false;
        }
        if let Some((_, installer)) = self.installers.get_mut(&VrfName::default()) {
            installer.set(sid_route(prefix), target.and_then(Result::ok));
        }
    }

    pub(super) fn check_sid(&self, prefix: &Ipv6Net) -> Result<(), String> {
        let sid = self.wanted.sids.get(prefix).ok_or("it is not defined")?;
        self.sid_problems.get(prefix).cloned().map_or(Ok(()), Err)?;
        let installer = self.installers.get(&VrfName::default());
        let refusal = installer.and_then(|(_, installer)| installer.refusal(&sid_route(*prefix)));
        let neighbor = sid.behavior.adjacency().map(|to| to.nexthop);
        let refusal = refusal.or_else(|| self.dx4_neighbors.refusal(neighbor?));
        refusal.map_or(Ok(()), |refusal| Err(refused(refusal)))
    }
}
