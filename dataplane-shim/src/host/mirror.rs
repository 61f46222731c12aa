//! The main thread's copy of one namespace.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::{Arc, LazyLock};

use super::table::{Prefixes, Table};
use super::{Link, Neighbor, Routes};

/// A link's ifindex, and an address on it.
pub(super) type NeighborId = (u32, IpAddr);

/// How something now is in the kernel.
#[derive(Clone, Debug)]
pub(super) enum Update {
    Link(u32, Option<Link>),
    Neighbor(NeighborId, Option<Neighbor>),
    /// In a table.
    Routes(u32, Prefixes, Routes),
    /// srv6d's own routes may have changed, in one table or in any.
    Disturbed(Option<u32>),
}

/// What several links can have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Trait {
    Master(u32),
    VrfTable(u32),
    Vlan(u32, u16),
}

impl Trait {
    fn all_of(link: &Link) -> impl Iterator<Item = (Self, u32)> {
        let vlan = link.vlan.map(|(parent, id)| Self::Vlan(parent, id));
        let all = [
            link.master.map(Self::Master),
            link.vrf_table.map(Self::VrfTable),
            vlan,
        ];
        all.into_iter().flatten().map(|it| (it, link.ifindex))
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Mirror {
    /// Changed only by [`Self::set_link`].
    pub links: BTreeMap<u32, Link>,
    pub neighbors: BTreeMap<NeighborId, Neighbor>,
    pub(super) tables: BTreeMap<u32, Table>,
    /// Two links have one name for a moment if one has taken it over from the other.
    by_name: BTreeMap<String, Vec<u32>>,
    by_trait: BTreeSet<(Trait, u32)>,
}

impl Mirror {
    pub(super) fn empty() -> &'static Arc<Self> {
        static EMPTY: LazyLock<Arc<Mirror>> = LazyLock::new(Arc::default);
        &EMPTY
    }

    pub fn link_named(&self, name: &str) -> Option<&Link> {
        self.links.get(self.by_name.get(name)?.last()?)
    }

    /// The ifindex and table of a VRF device.
    pub(super) fn vrf_device(&self, name: &str) -> Option<(u32, u32)> {
        let link = self.link_named(name)?;
        Some((link.ifindex, link.vrf_table?))
    }

    fn links_with(&self, common: Trait) -> impl Iterator<Item = &Link> {
        let all = self.by_trait.range((common, 0)..=(common, u32::MAX));
        all.filter_map(|it| self.links.get(&it.1))
    }

    /// The links of a VRF device or a bridge.
    pub fn ports_of(&self, master: u32) -> impl Iterator<Item = &Link> {
        self.links_with(Trait::Master(master))
    }

    pub(super) fn vrf_devices_of(&self, table: u32) -> impl Iterator<Item = &Link> {
        self.links_with(Trait::VrfTable(table))
    }

    pub(super) fn vlan_links(&self, parent: u32, id: u16) -> impl Iterator<Item = &Link> {
        self.links_with(Trait::Vlan(parent, id))
    }

    /// Returns what it was.
    pub(super) fn set_link(&mut self, ifindex: u32, new: Option<Link>) -> Option<Link> {
        let old = self.links.remove(&ifindex);
        if let Some(old) = &old {
            Trait::all_of(old).for_each(|it| _ = self.by_trait.remove(&it));
            let namesakes = self.by_name.entry(old.name.clone()).or_default();
            namesakes.retain(|it| *it != ifindex);
            if namesakes.is_empty() {
                self.by_name.remove(&old.name);
            }
        }
        if let Some(new) = new {
            self.by_trait.extend(Trait::all_of(&new));
            self.by_name
                .entry(new.name.clone())
                .or_default()
                .push(ifindex);
            self.links.insert(ifindex, new);
        }
        old
    }

    /// Returns what they were.
    pub(super) fn set_routes(&mut self, table: u32, key: Prefixes, routes: Routes) -> Routes {
        self.tables.entry(table).or_default().set(key, routes)
    }
}
