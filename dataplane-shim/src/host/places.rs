//! Where the VRFs are in the kernel.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering};

use crate::VrfName;
use crate::netlink::route::MAIN_TABLE;

/// Never used twice, unlike an inode number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct NamespaceId(u64);

impl NamespaceId {
    pub(super) fn next() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

/// Where a VRF is in the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Place {
    pub namespace: NamespaceId,
    pub table: u32,
    /// The ifindex of its VRF device.
    pub device: Option<u32>,
}

impl Place {
    pub(super) const fn main(namespace: NamespaceId) -> Self {
        Self {
            namespace,
            table: MAIN_TABLE,
            device: None,
        }
    }

    pub(super) const fn device(namespace: NamespaceId, ifindex: u32, table: u32) -> Self {
        Self {
            namespace,
            table,
            device: Some(ifindex),
        }
    }
}

/// The place of each VRF that is in use, and the VRFs of each table.
#[derive(Debug, Default)]
pub(super) struct Places {
    by_name: BTreeMap<VrfName, Place>,
    /// Several VRF devices may share a table.
    by_table: BTreeMap<(NamespaceId, u32), BTreeSet<VrfName>>,
}

impl Places {
    pub fn get(&self, vrf: &VrfName) -> Option<Place> {
        self.by_name.get(vrf).copied()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&VrfName, Place)> {
        self.by_name.iter().map(|(name, place)| (name, *place))
    }

    /// The VRFs that use this table of a namespace, or any of its tables.
    pub fn at(&self, namespace: NamespaceId, table: Option<u32>) -> impl Iterator<Item = &VrfName> {
        let (first, last) = (table.unwrap_or(0), table.unwrap_or(u32::MAX));
        let tables = self.by_table.range((namespace, first)..=(namespace, last));
        tables.flat_map(|(_, vrfs)| vrfs)
    }

    pub fn set(&mut self, vrf: &VrfName, new: Option<Place>) {
        if let Some(old) = self.by_name.remove(vrf) {
            let key = (old.namespace, old.table);
            let vrfs = self.by_table.entry(key).or_default();
            vrfs.remove(vrf);
            if vrfs.is_empty() {
                self.by_table.remove(&key);
            }
        }
        if let Some(new) = new {
            self.by_name.insert(vrf.clone(), new);
            let vrfs = self.by_table.entry((new.namespace, new.table));
            vrfs.or_default().insert(vrf.clone());
        }
    }
}
