//! The slots of local SIDs: srv6d's own, and those of FRR and others.

use std::collections::BTreeMap;
use std::sync::Arc;

use ipnet::{IpNet, Ipv6Net};
use packet_engine::SidSlot;
use slab::Slab;

use super::copies::STAND_IN_METRIC;
use super::{FibUpdate, LocalSid, SidAction};
use crate::installer::sid_route;
use crate::netlink::route::RouteId;
use crate::{RouteKey, VrfName};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Owner {
    Srv6d,
    Other { in_kernel: bool },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct ResolvedSid {
    pub owner: Owner,
    /// Or why it is not installed.
    pub local: Result<Arc<LocalSid>, String>,
}

impl ResolvedSid {
    /// Its route to the host link, if it is installed and the kernel lacks it.
    pub fn route(&self, prefix: Ipv6Net) -> Option<RouteId> {
        let route = self.local.is_ok().then(|| sid_route(prefix))?;
        match self.owner {
            Owner::Srv6d => Some(route),
            Owner::Other { in_kernel: true } => None,
            Owner::Other { in_kernel: false } => Some(RouteId {
                metric: STAND_IN_METRIC - 1,
                ..route
            }),
        }
    }

    fn is_table_free(&self) -> bool {
        (self.local.as_ref()).is_ok_and(|it| matches!(it.action, SidAction::TableFree(..)))
    }
}

#[derive(Default)]
pub(super) struct Sids {
    slots: Slab<()>,
    entries: BTreeMap<Ipv6Net, (SidSlot, ResolvedSid)>,
    /// How many End.TF SIDs are installed.
    table_free: usize,
}

impl Sids {
    pub fn get(&self, prefix: &Ipv6Net) -> Option<&ResolvedSid> {
        self.entries.get(prefix).map(|(_, sid)| sid)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Ipv6Net, SidSlot, &ResolvedSid)> {
        (self.entries.iter()).map(|(prefix, (slot, sid))| (*prefix, *slot, sid))
    }

    pub fn has_table_free(&self) -> bool {
        self.table_free > 0
    }

    /// Whether another SID lies within this prefix.
    pub fn has_nested(&self, outer: &Ipv6Net) -> bool {
        let mut later = self.entries.range(outer..).map(|(prefix, _)| prefix);
        later
            .find(|it| *it != outer)
            .is_some_and(|it| outer.contains(it))
    }

    /// The slot of one of srv6d's SIDs, or why it is not installed.
    pub fn installed(&self, prefix: &Ipv6Net) -> Result<SidSlot, &str> {
        self.slot(prefix, Owner::Srv6d, "it is not defined")
    }

    /// The same for someone else's.
    pub fn foreign(&self, prefix: &Ipv6Net, in_kernel: bool) -> Result<SidSlot, &str> {
        let owner = Owner::Other { in_kernel };
        self.slot(prefix, owner, "another SID has the same prefix")
    }

    /// The installed SID with this prefix, whoever's it is.
    pub fn in_force(&self, prefix: &Ipv6Net) -> Option<(SidSlot, &LocalSid)> {
        let (slot, sid) = self.entries.get(prefix)?;
        Some((*slot, sid.local.as_ref().ok()?))
    }

    fn slot(&self, prefix: &Ipv6Net, owner: Owner, absent: &'static str) -> Result<SidSlot, &str> {
        let entry = self.entries.get(prefix).filter(|it| it.1.owner == owner);
        let (slot, sid) = entry.ok_or(absent)?;
        sid.local.as_ref().map(|_| *slot).map_err(String::as_str)
    }

    /// srv6d's SID that hides the routes to this prefix, from any source.
    pub fn at(&self, vrf: &VrfName, prefix: IpNet) -> Option<SidSlot> {
        match prefix {
            IpNet::V6(prefix) if vrf.is_default() => self.installed(&prefix).ok(),
            _ => None,
        }
    }

    /// The prefix of the SID that a route with this key would be.
    pub fn prefix_of(key: &RouteKey) -> Option<Ipv6Net> {
        match (key.to, key.from) {
            (IpNet::V6(prefix), None) if key.vrf.is_default() => Some(prefix),
            _ => None,
        }
    }

    /// Returns what it replaces.
    pub fn set(
        &mut self,
        prefix: Ipv6Net,
        new: Option<ResolvedSid>,
        out: &mut Vec<FibUpdate>,
    ) -> Option<ResolvedSid> {
        let (slot, old) = self.entries.remove(&prefix).unzip();
        let slot = slot.unwrap_or_else(|| SidSlot(self.slots.insert(()) as u32));
        self.table_free += usize::from(new.as_ref().is_some_and(ResolvedSid::is_table_free));
        self.table_free -= usize::from(old.as_ref().is_some_and(ResolvedSid::is_table_free));
        match new {
            Some(new) => {
                out.push(FibUpdate::Sid(slot, new.local.clone().ok()));
                self.entries.insert(prefix, (slot, new));
            }
            None => {
                out.push(FibUpdate::SidRemoved(slot));
                self.slots.try_remove(slot.0 as usize);
            }
        }
        old
    }
}
