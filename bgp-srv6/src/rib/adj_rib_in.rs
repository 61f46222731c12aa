//! The prefixes that one neighbour has sent.

use ipnet::IpNet;
use rustc_hash::FxHashMap;

use super::Route;
use super::pool::Id;
use crate::prefix_map::PrefixMap;
use crate::vpn::VrfPrefix;
use crate::{Family, RouteDistinguisher};

#[derive(Default)]
pub(super) struct AdjRibIn {
    pub tables: FxHashMap<(Option<RouteDistinguisher>, Family), PrefixMap<Id<Route>>>,
    pub counts: [usize; Family::ALL.len()],
}

impl AdjRibIn {
    pub fn iter(&self) -> impl Iterator<Item = (IpNet, Id<Route>)> {
        self.tables.values().flat_map(PrefixMap::iter)
    }

    /// Inserts the route, or removes the prefix if it is `None`. Returns the old route.
    pub fn set(
        &mut self,
        family: Family,
        VrfPrefix { rd, prefix }: VrfPrefix,
        route: Option<Id<Route>>,
    ) -> Option<Id<Route>> {
        let count = &mut self.counts[family as usize];
        let table = self.tables.entry((rd, family)).or_default();
        let old = table.set(prefix, route);
        *count = *count + usize::from(route.is_some()) - usize::from(old.is_some());
        if table.is_empty() {
            self.tables.remove(&(rd, family));
        }
        old
    }
}
