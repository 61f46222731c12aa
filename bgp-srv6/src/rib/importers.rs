//! Which VRFs import a route.

use rustc_hash::FxHashMap;

use super::{Advertisement, VrfId};
use crate::{RouteDistinguisher, RouteTarget};

/// What a VRF can ask for.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Selector {
    Target(RouteTarget),
    Global,
}

#[derive(Default)]
pub(super) struct Importers {
    by_selector: FxHashMap<Selector, Vec<VrfId>>,
    by_vrf: FxHashMap<VrfId, Vec<Selector>>,
}

impl Importers {
    pub fn of(&self, advertisement: &Advertisement, rd: Option<RouteDistinguisher>) -> Vec<VrfId> {
        let is_vpn = rd.is_some();
        let targets = advertisement.attributes.route_targets().filter(|_| is_vpn);
        let selectors = targets
            .map(Selector::Target)
            .chain((!is_vpn).then_some(Selector::Global));
        let lists = selectors.filter_map(|selector| self.by_selector.get(&selector));
        let mut vrfs: Vec<_> = lists.flatten().copied().collect();
        vrfs.sort_unstable();
        vrfs.dedup();
        vrfs
    }

    /// Returns whether anything changed.
    pub fn set(&mut self, vrf: VrfId, selectors: Vec<Selector>) -> bool {
        let old = self.by_vrf.remove(&vrf).unwrap_or_default();
        for selector in &old {
            let vrfs = self.by_selector.entry(*selector).or_default();
            vrfs.retain(|other| *other != vrf);
            if vrfs.is_empty() {
                self.by_selector.remove(selector);
            }
        }
        for selector in &selectors {
            self.by_selector.entry(*selector).or_default().push(vrf);
        }
        let changed = old != selectors;
        if !selectors.is_empty() {
            self.by_vrf.insert(vrf, selectors);
        }
        changed
    }
}
