//! The slots of next-hop groups: srv6d's own, and those that the kernel's routes share.

use std::collections::HashMap;

use packet_engine::GroupSlot;
use rustc_hash::FxHashMap;
use slab::Slab;

use super::{FibUpdate, NexthopGroup, Nexthops};
use crate::GroupId;
use crate::host::{Forwarding, NamespaceId};

pub(super) struct OwnGroup {
    slot: GroupSlot,
    /// The usable ones, or why there is none.
    pub paths: Result<Nexthops, String>,
    /// Its routes stay while it has no path, and drop their packets.
    pub drops: bool,
}

impl OwnGroup {
    fn holds_routes(&self) -> bool {
        self.paths.is_ok() || self.drops
    }
}

pub(super) type KernelKey = (NamespaceId, Forwarding);

struct KernelGroup {
    key: KernelKey,
    users: usize,
    told: Option<NexthopGroup>,
}

#[derive(Default)]
pub(super) struct Groups {
    /// Every slot in use; `None` for srv6d's own groups.
    slots: Slab<Option<Box<KernelGroup>>>,
    kernel: HashMap<KernelKey, GroupSlot>,
    own: FxHashMap<GroupId, OwnGroup>,
}

impl Groups {
    pub fn get(&self, id: GroupId) -> Option<&OwnGroup> {
        self.own.get(&id)
    }

    /// The slot of one of srv6d's groups, or why it cannot be used.
    pub fn usable(&self, id: GroupId) -> Result<GroupSlot, &str> {
        let group = self.get(id).ok_or("its group of paths is not defined")?;
        match &group.paths {
            Err(why) if !group.drops => Err(why),
            _ => Ok(group.slot),
        }
    }

    /// Why a group that holds its routes drops their packets.
    pub fn dropping(&self, id: GroupId) -> Option<&str> {
        let group = self.get(id).filter(|group| group.drops)?;
        group.paths.as_ref().err().map(String::as_str)
    }

    /// Returns whether the group's routes must be looked at again.
    pub fn set(
        &mut self,
        id: GroupId,
        (paths, drops): (Result<Nexthops, String>, bool),
        out: &mut Vec<FibUpdate>,
    ) -> bool {
        let old = self.own.get(&id);
        if old.is_some_and(|old| (&old.paths, old.drops) == (&paths, drops)) {
            return false;
        }
        let held = old.is_some_and(OwnGroup::holds_routes);
        let slot = old.map_or_else(|| GroupSlot(self.slots.insert(None) as u32), |it| it.slot);
        let group = NexthopGroup {
            primary: paths.clone().unwrap_or_default(),
            is_policy: drops,
            ..NexthopGroup::default()
        };
        out.push(FibUpdate::Group(slot, Some(group)));
        let new = OwnGroup { slot, paths, drops };
        let has_flipped = new.holds_routes() != held;
        self.own.insert(id, new);
        has_flipped
    }

    pub fn remove(&mut self, id: GroupId, out: &mut Vec<FibUpdate>) {
        if let Some(old) = self.own.remove(&id) {
            self.slots.try_remove(old.slot.0 as usize);
            out.push(FibUpdate::Group(old.slot, None));
        }
    }

    /// Counts one more route with these next hops. Also returns whether it is the first.
    pub fn acquire(&mut self, key: KernelKey) -> (GroupSlot, bool) {
        if let Some(&slot) = self.kernel.get(&key) {
            self.kernel_group(slot)
                .iter_mut()
                .for_each(|it| it.users += 1);
            return (slot, false);
        }
        let group = KernelGroup {
            key: key.clone(),
            users: 1,
            told: None,
        };
        let slot = GroupSlot(self.slots.insert(Some(group.into())) as u32);
        self.kernel.insert(key, slot);
        (slot, true)
    }

    /// Returns whether that was the group's last route.
    pub fn release(&mut self, slot: GroupSlot, out: &mut Vec<FibUpdate>) -> bool {
        let Some(group) = self.kernel_group(slot) else {
            return false;
        };
        group.users -= 1;
        let is_last = group.users == 0;
        if is_last && let Some(group) = self.slots.remove(slot.0 as usize) {
            self.kernel.remove(&group.key);
            out.push(FibUpdate::Group(slot, None));
        }
        is_last
    }

    pub fn kernel_slots(&self) -> impl Iterator<Item = GroupSlot> {
        self.kernel.values().copied()
    }

    pub fn kernel_key(&self, slot: GroupSlot) -> Option<&KernelKey> {
        Some(&self.slots.get(slot.0 as usize)?.as_ref()?.key)
    }

    pub fn set_kernel(&mut self, slot: GroupSlot, new: NexthopGroup, out: &mut Vec<FibUpdate>) {
        if let Some(group) = self.kernel_group(slot)
            && group.told.as_ref() != Some(&new)
        {
            group.told = Some(new.clone());
            out.push(FibUpdate::Group(slot, Some(new)));
        }
    }

    fn kernel_group(&mut self, slot: GroupSlot) -> Option<&mut KernelGroup> {
        self.slots.get_mut(slot.0 as usize)?.as_deref_mut()
    }
}
