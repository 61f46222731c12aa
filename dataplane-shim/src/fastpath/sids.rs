//! Gives the engine the local SIDs: srv6d's own, and those of FRR and others.

use std::collections::BTreeMap;

use ipnet::{IpNet, Ipv6Net};
use packet_engine::{Meter, SidSlot, Update};
use slab::Slab;

use super::FastPath;
use super::endpoints::Plan;
use super::routes::STAND_IN_METRIC;
use crate::installer::sid_route;
use crate::netlink::route::RouteId;
use crate::{Behavior, Foreign, Host, Sid, VrfName};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Owner {
    Srv6d,
    Other { in_kernel: bool },
}

pub(super) struct SidEntry {
    owner: Owner,
    slot: SidSlot,
    /// Goes on while the SID is not installed.
    pub processed: Meter,
    plan: Result<Plan, String>,
}

#[derive(Default)]
pub(super) struct Sids {
    slots: Slab<()>,
    /// How many End.TF SIDs are installed.
    pub table_free: usize,
    pub entries: BTreeMap<Ipv6Net, SidEntry>,
}

impl Sids {
    /// The slot of one of srv6d's SIDs, or why it is not installed.
    pub fn installed(&self, prefix: &Ipv6Net) -> Result<SidSlot, &str> {
        self.slot(prefix, Owner::Srv6d, "it is not defined")
    }

    /// The same for someone else's.
    pub fn foreign(&self, prefix: &Ipv6Net, in_kernel: bool) -> Result<SidSlot, String> {
        let owner = Owner::Other { in_kernel };
        Ok(self.slot(prefix, owner, "another SID has the same prefix")?)
    }

    /// The installed SIDs that the kernel lacks, each with its route to the host link.
    pub fn routes(&self) -> impl Iterator<Item = (Ipv6Net, RouteId)> {
        let installed = self.entries.iter().filter(|(_, it)| it.plan.is_ok());
        installed.filter_map(|(prefix, entry)| {
            let mut route = sid_route(*prefix);
            match entry.owner {
                Owner::Srv6d => {}
                Owner::Other { in_kernel: true } => return None,
                Owner::Other { in_kernel: false } => route.metric = STAND_IN_METRIC - 1,
            }
            Some((*prefix, route))
        })
    }

    /// The installed SID with this prefix, whoever's it is.
    pub fn in_force(&self, prefix: &Ipv6Net) -> Option<(SidSlot, &Sid)> {
        let entry = self.entries.get(prefix)?;
        Some((entry.slot, &entry.plan.as_ref().ok()?.sid))
    }

    fn slot(&self, prefix: &Ipv6Net, owner: Owner, absent: &'static str) -> Result<SidSlot, &str> {
        let entry = self.entries.get(prefix).filter(|it| it.owner == owner);
        let entry = entry.ok_or(absent)?;
        entry
            .plan
            .as_ref()
            .map(|_| entry.slot)
            .map_err(String::as_str)
    }

    pub fn at(&self, vrf: &VrfName, prefix: IpNet) -> Option<SidSlot> {
        match prefix {
            IpNet::V6(prefix) if vrf.is_default() => self.installed(&prefix).ok(),
            _ => None,
        }
    }
}

impl FastPath {
    /// The SID that is to have a prefix.
    fn choose_sid(&self, host: &Host, prefix: Ipv6Net) -> Option<(Owner, Result<Plan, String>)> {
        if let Some(sid) = self.wanted.sids.get(&prefix) {
            return Some((Owner::Srv6d, self.plan(host, &prefix, sid)));
        }
        let place = host.place(&VrfName::default()).ok()?;
        let (route, in_kernel) = match host.fed_route(place, (prefix.into(), None)) {
            Some(route) => (route, false),
            None => (host.route(&VrfName::default(), &prefix.into())?, true),
        };
        let sid = host.sid_of(prefix.into(), route)?;
        let plan = sid.and_then(|sid| self.plan(host, &prefix, &sid));
        Some((Owner::Other { in_kernel }, plan))
    }

    /// Resolves a SID again. If that gives something else, it tells the engine and returns true.
    pub(super) fn update_sid(&mut self, host: &Host, prefix: Ipv6Net) -> bool {
        let (owner, plan) = self.choose_sid(host, prefix).unzip();
        let old = self.sids.entries.get(&prefix);
        if old.map(|old| (old.owner, &old.plan)) == owner.zip(plan.as_ref()) {
            return false;
        }
        self.edge.due = true;
        let old = self.sids.entries.remove(&prefix);
        let is_table_free = |plan: Option<&Result<Plan, String>>| {
            usize::from(
                matches!(plan, Some(Ok(plan)) if matches!(plan.sid.behavior, Behavior::EndTf(_))),
            )
        };
        self.sids.table_free += is_table_free(plan.as_ref());
        self.sids.table_free -= is_table_free(old.as_ref().map(|old| &old.plan));
        let (slot, processed) = match &old {
            Some(old) => (old.slot, old.processed.clone()),
            None => (
                SidSlot(self.sids.slots.insert(()) as u32),
                Meter::new(self.pool.len()),
            ),
        };
        let local = plan.iter().flatten().next();
        let local = local.and_then(|plan| self.acquire_endpoint(plan, &processed));
        self.tables.append(Update::Sid(slot, local));
        if let Some(Ok(old)) = old.map(|old| old.plan) {
            self.release_endpoint(&old);
        }
        match owner.zip(plan) {
            Some((owner, plan)) => drop(self.sids.entries.insert(
                prefix,
                SidEntry {
                    owner,
                    slot,
                    processed,
                    plan,
                },
            )),
            None => drop(self.sids.slots.try_remove(slot.0 as usize)),
        }
        true
    }

    /// Brings a SID up to date, and the routes that it hides.
    pub(super) fn refresh_sid(&mut self, host: &Host, prefix: Ipv6Net) {
        if !self.update_sid(host, prefix) {
            return;
        }
        let plain = Foreign::key_of(prefix);
        let hidden = self
            .wanted
            .routes_to(&plain)
            .filter(|(key, _)| key.from.is_some());
        for key in hidden.map(|(key, _)| key.clone()).collect::<Vec<_>>() {
            self.refresh_route(host, &key);
        }
        self.refresh_route(host, &plain);
    }

    pub(super) fn refresh_sids(&mut self, host: &Host) {
        let mut all = host.foreign_sids();
        all.extend(self.wanted.sids.keys());
        for prefix in all {
            self.refresh_sid(host, prefix);
        }
        self.follow_conditions(host);
    }
}
