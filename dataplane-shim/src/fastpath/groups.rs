//! The engine's groups of hops: srv6d's own, and those that the kernel's routes share.

use std::collections::{BTreeSet, HashMap};
use std::num::NonZeroU16;

use packet_engine::{GroupSlot, Hop, Hops, Setting, Update};
use rustc_hash::FxHashMap;
use slab::Slab;

use super::FastPath;
use super::paths::Resolved;
use super::ports::port_of;
use crate::host::{Forwarding, NamespaceId, NextHop};
use crate::netlink::srv6::Srv6;
use crate::recursion::nested_weight;
use crate::{GroupId, Host, VrfName};

/// The usable paths of a group, or why there is none.
type Paths = Result<Vec<(Resolved, NonZeroU16)>, String>;

struct OwnGroup {
    slot: GroupSlot,
    paths: Paths,
    /// Its routes stay while it has no path, and drop their packets.
    drops: bool,
}

impl OwnGroup {
    fn holds_routes(&self) -> bool {
        self.paths.is_ok() || self.drops
    }
}

type KernelKey = (NamespaceId, Forwarding);

/// The next hops that some of the kernel's routes, or of zebra's, have in common.
struct KernelGroup {
    key: KernelKey,
    users: usize,
    /// Its segment lists.
    held: Vec<(Resolved, NonZeroU16)>,
    /// The groups of srv6d's routes that its gateways lie behind, hop by hop.
    behind: Vec<Option<GroupId>>,
}

#[derive(Default)]
pub(super) struct Groups {
    /// Every slot in use; `None` for srv6d's own groups.
    slots: Slab<Option<KernelGroup>>,
    kernel: HashMap<KernelKey, GroupSlot>,
    /// Those of the kernel's that lead into a host link: zebra has resolved a gateway over one of
    /// srv6d's routes.
    recursive: BTreeSet<GroupSlot>,
    /// The groups of srv6d's that have changed since those were last resolved.
    changed: BTreeSet<GroupId>,
    own: FxHashMap<GroupId, OwnGroup>,
    /// Whether there was a source address when others' routes were last judged, with these ports.
    judged_with: Option<bool>,
}

impl Groups {
    /// The slot of one of srv6d's groups, or why it cannot be used.
    pub fn usable(&self, id: GroupId) -> Result<GroupSlot, &str> {
        let group = self
            .own
            .get(&id)
            .ok_or("its group of paths is not defined")?;
        match &group.paths {
            Err(why) if !group.drops => Err(why),
            _ => Ok(group.slot),
        }
    }

    /// Why a group that holds its routes drops their packets.
    pub fn dropping(&self, id: GroupId) -> Option<&str> {
        let group = self.own.get(&id).filter(|group| group.drops)?;
        group.paths.as_ref().err().map(String::as_str)
    }
}

impl FastPath {
    /// Resolves one of srv6d's groups again. Its routes are touched only if it becomes usable or
    /// stops being so.
    pub(super) fn refresh_group(&mut self, host: &Host, id: GroupId) {
        let group = self.wanted.flatten(host, id);
        let drops = group.as_ref().is_some_and(|it| it.1);
        let paths = group.map(|(group, _)| self.resolve_group(host, &group));
        let old = self.groups.own.get(&id);
        if old.map(|old| (&old.paths, old.drops)) == paths.as_ref().map(|it| (it, drops)) {
            return;
        }
        if !self.groups.recursive.is_empty() {
            self.groups.changed.insert(id);
        }
        let old = self.groups.own.remove(&id);
        let slot = match &old {
            Some(old) => old.slot,
            None => GroupSlot(self.groups.slots.insert(None) as u32),
        };
        let hops = paths.as_ref().and_then(|paths| paths.as_ref().ok());
        let hops = hops.map(|paths| self.acquire_hops(paths));
        self.tables.append(Update::Group(slot, hops));
        if drops != old.as_ref().is_some_and(|old| old.drops) {
            self.tables.set(Setting::PolicyDown(slot, drops));
        }
        if let Some(Ok(paths)) = old.as_ref().map(|old| &old.paths) {
            self.release_hops(paths);
        }
        let Some(paths) = paths else {
            self.groups.slots.try_remove(slot.0 as usize);
            self.refusals.forget_group(id);
            return;
        };
        let new = OwnGroup { slot, paths, drops };
        if old.is_some_and(|old| old.holds_routes() != new.holds_routes()) {
            self.flipped.insert(id);
        }
        self.groups.own.insert(id, new);
    }

    /// The VRF whose host link a hop leads into, if it names a gateway there.
    fn recursion_in(&self, namespace: NamespaceId, hop: &NextHop) -> Option<&VrfName> {
        hop.gateway?;
        if port_of(&self.interfaces, namespace, hop.ifindex).is_some() {
            return None;
        }
        self.vrfs.iter().find_map(|(name, entry)| {
            let present = entry.present.as_ref()?;
            let link = present.host_link.as_ref().ok()?;
            ((present.place.namespace, link.tun.ifindex()) == (namespace, hop.ifindex))
                .then_some(name)
        })
    }

    fn groups_behind(
        &self,
        host: &Host,
        (namespace, forwarding): &KernelKey,
    ) -> Vec<Option<GroupId>> {
        let behind = forwarding.hops.iter().map(|hop| {
            let vrf = self.recursion_in(*namespace, hop)?;
            self.wanted.group_towards(host, vrf, hop.gateway?, true)
        });
        behind.collect()
    }

    /// Gives the engine the group of some of the kernel's routes, and lets go of what it had.
    fn describe_kernel_group(&mut self, host: &Host, slot: GroupSlot, key: &KernelKey) {
        let (namespace, forwarding) = key;
        let (mut hops, mut held, mut drops) = (Vec::new(), Vec::new(), false);
        let is_recursive = |hop| self.recursion_in(*namespace, hop).is_some();
        let recursive = Vec::from_iter(forwarding.hops.iter().map(is_recursive));
        let has_recursion = recursive.contains(&true);
        let behind = match has_recursion {
            true => self.groups_behind(host, key),
            false => Vec::new(),
        };
        for (index, next) in forwarding.hops.iter().enumerate() {
            let own_weight = NonZeroU16::new(next.weight).unwrap_or(NonZeroU16::MIN);
            let weight = match has_recursion {
                true => nested_weight(own_weight, NonZeroU16::MIN, 1),
                false => own_weight,
            };
            let port = port_of(&self.interfaces, *namespace, next.ifindex);
            if let Some(Srv6::Segments(Ok((list, mode)))) = next.srv6.as_deref()
                && let Ok(path) = self.segments(list, *mode, None)
            {
                held.push((path, weight));
            } else if recursive[index] {
                let group = behind[index].and_then(|id| self.groups.own.get(&id));
                drops |= group.is_some_and(|group| group.drops);
                let paths = group.iter().flat_map(|it| it.paths.iter().flatten());
                let whole = paths.clone().map(|it| u64::from(it.1.get())).sum();
                held.extend(paths.map(|it| (it.0.clone(), nested_weight(own_weight, it.1, whole))));
            } else if let Some(port) = port.filter(|_| !next.encapsulates) {
                let gateway = next.gateway;
                hops.push((Hop::Neighbor { port, gateway }, weight));
            } else {
                hops.push((Hop::Kernel, weight));
            }
        }
        hops.extend(self.acquire_hops(&held).hops.iter().cloned());
        let hops = (!(has_recursion && hops.is_empty())).then(|| Hops {
            hops: hops.into(),
            mtu: forwarding.mtu,
        });
        self.tables.append(Update::Group(slot, hops));
        if has_recursion {
            self.groups.recursive.insert(slot);
            self.tables.set(Setting::PolicyDown(slot, drops));
        } else {
            self.end_recursion(slot);
        }
        if let Some(Some(group)) = self.groups.slots.get_mut(slot.0 as usize) {
            group.behind = behind;
            let old = std::mem::replace(&mut group.held, held);
            self.release_hops(&old);
        }
    }

    fn end_recursion(&mut self, slot: GroupSlot) {
        if self.groups.recursive.remove(&slot) {
            self.tables.set(Setting::PolicyDown(slot, false));
        }
    }

    /// Has the routes whose gateways lie behind srv6d's own follow those.
    pub(super) fn refresh_gateways(&mut self, host: &Host) {
        for id in self.wanted.gateway_groups.clone() {
            self.refresh_group(host, id);
        }
        let changed = std::mem::take(&mut self.groups.changed);
        for slot in self.groups.recursive.clone() {
            if let Some(Some(group)) = self.groups.slots.get(slot.0 as usize)
                && (group.behind.iter().flatten().any(|id| changed.contains(id))
                    || group.behind != self.groups_behind(host, &group.key))
            {
                self.describe_kernel_group(host, slot, &group.key.clone());
            }
        }
    }

    pub(super) fn acquire_kernel_group(
        &mut self,
        host: &Host,
        namespace: NamespaceId,
        forwarding: &Forwarding,
    ) -> GroupSlot {
        let key = (namespace, forwarding.clone());
        if let Some(&slot) = self.groups.kernel.get(&key) {
            if let Some(Some(group)) = self.groups.slots.get_mut(slot.0 as usize) {
                group.users += 1;
            }
            return slot;
        }
        let slot = GroupSlot(self.groups.slots.insert(Some(KernelGroup {
            key: key.clone(),
            users: 1,
            held: Vec::new(),
            behind: Vec::new(),
        })) as u32);
        self.describe_kernel_group(host, slot, &key);
        self.groups.kernel.insert(key, slot);
        slot
    }

    pub(super) fn release_kernel_group(&mut self, slot: GroupSlot) {
        let Some(Some(group)) = self.groups.slots.get_mut(slot.0 as usize) else {
            return;
        };
        group.users -= 1;
        if group.users == 0
            && let Some(group) = self.groups.slots.remove(slot.0 as usize)
        {
            self.groups.kernel.remove(&group.key);
            self.tables.append(Update::Group(slot, None));
            self.end_recursion(slot);
            self.release_hops(&group.held);
        }
    }

    /// After a port came or went, the kernel's next hops on its link are the engine's or not.
    pub(super) fn refresh_kernel_groups(&mut self, host: &Host) {
        for (key, slot) in self.groups.kernel.clone() {
            self.describe_kernel_group(host, slot, &key);
        }
        self.groups.judged_with = None;
    }

    /// Looks at others' routes again if the ports have changed, or the source address came or went.
    pub(super) fn follow_conditions(&mut self, host: &Host) {
        let has_source = self.wanted.source.is_some();
        if self.groups.judged_with.replace(has_source) != Some(has_source) {
            self.refresh_foreign_routes(host);
        }
    }
}
