//! Each VRF's number in the tables, its addresses, and its way to the kernel.

use std::collections::BTreeMap;
use std::net::IpAddr;

use packet_engine::{Addresses, GroupSlot, VrfId};

use super::{FibUpdate, VrfAddresses};
use crate::VrfName;
use crate::host::{HostState, NamespaceId, Place, Prefixes};
use crate::installer::Target;

/// The device that the kernel's copies of a VRF's routes lead into.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct HostLinkId {
    pub ifindex: u32,
    pub name: String,
    pub target: Target,
}

pub(super) struct PresentVrf {
    pub place: Place,
    pub host_link: Option<HostLinkId>,
    /// The group that each of the kernel's forwarding routes holds a reference to.
    pub mirrored: BTreeMap<Prefixes, GroupSlot>,
    /// The lowest address of each family on each link.
    pub link_addresses: BTreeMap<u32, Addresses>,
}

/// It stays when the VRF goes, so that its id never comes to mean another VRF.
pub(super) struct VrfEntry {
    pub id: VrfId,
    pub present: Option<PresentVrf>,
    /// srv6d's own routes or SIDs have led into it or out of it.
    pub is_used: bool,
}

pub(super) struct Vrfs {
    entries: BTreeMap<VrfName, VrfEntry>,
    host_links: BTreeMap<(NamespaceId, u32), VrfName>,
}

impl Default for Vrfs {
    fn default() -> Self {
        let mut vrfs = Self {
            entries: BTreeMap::new(),
            host_links: BTreeMap::new(),
        };
        // The first entry gets `VrfId::DEFAULT`.
        vrfs.entry(&VrfName::default());
        vrfs
    }
}

impl Vrfs {
    pub fn entry(&mut self, name: &VrfName) -> &mut VrfEntry {
        let id = VrfId(self.entries.len() as u32);
        let entry = self.entries.entry(name.clone());
        entry.or_insert_with(|| VrfEntry {
            id,
            present: None,
            is_used: false,
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = (&VrfName, &VrfEntry)> {
        self.entries.iter()
    }

    pub fn id(&self, name: &VrfName) -> Option<VrfId> {
        self.entries.get(name).map(|entry| entry.id)
    }

    pub fn present(&self, name: &VrfName) -> Option<&PresentVrf> {
        self.entries.get(name)?.present.as_ref()
    }

    pub fn present_mut(&mut self, name: &VrfName) -> Option<(VrfId, &mut PresentVrf)> {
        let entry = self.entries.get_mut(name)?;
        Some((entry.id, entry.present.as_mut()?))
    }

    pub fn host_link(&self, name: &VrfName) -> Option<&HostLinkId> {
        self.present(name)?.host_link.as_ref()
    }

    pub fn of_host_link(&self, namespace: NamespaceId, ifindex: u32) -> Option<&VrfName> {
        self.host_links.get(&(namespace, ifindex))
    }

    /// Returns the links that have become its host link, or stopped being that.
    pub fn set_host_link(
        &mut self,
        name: &VrfName,
        new: Option<HostLinkId>,
    ) -> Vec<(NamespaceId, u32)> {
        let Some((_, present)) = self.present_mut(name) else {
            return Vec::new();
        };
        let key = |link: &HostLinkId| (present.place.namespace, link.ifindex);
        let keys = [&present.host_link, &new].map(|link| link.as_ref().map(key));
        present.host_link = new;
        if let Some(old) = keys[0].filter(|old| self.host_links.get(old) == Some(name)) {
            self.host_links.remove(&old);
        }
        (self.host_links).extend(keys[1].map(|new| (new, name.clone())));
        keys.into_iter().flatten().collect()
    }

    /// Gives a VRF a new place, with no routes yet. Returns what it had.
    pub fn relocate(
        &mut self,
        name: &VrfName,
        place: Option<Place>,
        out: &mut Vec<FibUpdate>,
    ) -> Option<PresentVrf> {
        let new = place.map(|place| PresentVrf {
            place,
            host_link: None,
            mirrored: BTreeMap::new(),
            link_addresses: BTreeMap::new(),
        });
        let entry = self.entry(name);
        let old = std::mem::replace(&mut entry.present, new)?;
        out.push(FibUpdate::Vrf(entry.id, None));
        Some(old)
    }

    pub fn read_addresses(&mut self, host: &HostState, name: &VrfName, out: &mut Vec<FibUpdate>) {
        let Some((id, present)) = self.present_mut(name) else {
            return;
        };
        let (mut lowest, mut wide) = (Addresses::default(), Vec::new());
        present.link_addresses.clear();
        for (prefix, link) in host.vrf_table(name).into_iter().flat_map(|it| &it.local) {
            if prefix.prefix_len() < prefix.max_prefix_len() {
                wide.push(*prefix);
            } else if let Some(link) = link {
                note(&mut lowest, prefix.addr());
                note(
                    present.link_addresses.entry(*link).or_default(),
                    prefix.addr(),
                );
            }
        }
        out.push(FibUpdate::Vrf(
            id,
            Some(VrfAddresses { lowest, wide }.into()),
        ));
    }
}

fn note(first: &mut Addresses, address: IpAddr) {
    match address {
        // No router would forward an error from it (RFC 3927, section 2.7).
        IpAddr::V4(address) if address.is_link_local() => {}
        IpAddr::V4(address) => first.v4 = first.v4.or(Some(address)),
        IpAddr::V6(address) => first.v6 = first.v6.or(Some(address)),
    }
}
