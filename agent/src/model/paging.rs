//! One page of the routes. A page starts after a key, not at a position, so a route that stays is
//! listed exactly once whatever comes and goes meanwhile.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;
use std::ops::{Bound, RangeInclusive};

use dataplane_shim::{RouteKey, VrfName};
use ipnet::{IpNet, Ipv6Net};

use crate::model::report::Route;

#[derive(Clone, Debug)]
pub struct RouteRange {
    pub vrf: Option<VrfName>,
    /// Only this prefix and those inside it.
    pub within: Option<IpNet>,
    pub after: Option<RouteKey>,
    /// The most keys.
    pub limit: usize,
}

impl RouteRange {
    pub fn admits(&self, vrf: &VrfName, to: IpNet, from: Option<Ipv6Net>) -> bool {
        self.vrf.as_ref().is_none_or(|only| only == vrf)
            && self.within.is_none_or(|within| within.contains(&to))
            && (self.after.as_ref()).is_none_or(|it| (vrf, to, from) > (&it.vrf, it.to, it.from))
    }

    /// It admits no key before this.
    pub fn start(&self) -> Bound<RouteKey> {
        let first = self.within.map_or(IpNet::default(), |it| it.trunc());
        let of_vrf = self.vrf.clone().map(|vrf| RouteKey::new(vrf, first));
        (of_vrf.max(self.after.clone())).map_or(Bound::Unbounded, Bound::Included)
    }

    /// Where in a VRF's ordered destinations to look: those that it admits, and perhaps the one of
    /// `after`.
    pub fn span(&self, vrf: &str) -> Option<RangeInclusive<IpNet>> {
        if self.vrf.as_ref().is_some_and(|only| only.as_str() != vrf) {
            return None;
        }
        let (first, last) = match self.within {
            Some(within) => (within.trunc(), within.broadcast()),
            None => (IpNet::default(), Ipv6Addr::from_bits(u128::MAX).into()),
        };
        match &self.after {
            Some(after) if vrf < after.vrf.as_str() => None,
            Some(after) if vrf == after.vrf.as_str() => Some(first.max(after.to)..=last.into()),
            _ => Some(first..=last.into()),
        }
    }

    /// The first `limit` distinct keys that it admits, in order. `keys` may be in any.
    pub fn first<'a>(
        &self,
        keys: impl IntoIterator<Item = (&'a VrfName, IpNet, Option<Ipv6Net>)>,
    ) -> Vec<RouteKey> {
        let admitted = (keys.into_iter()).filter(|(vrf, to, from)| self.admits(vrf, *to, *from));
        let first = least(admitted.map(|key| (key, ())), self.limit).into_keys();
        let own = |(vrf, to, from): (&VrfName, _, _)| {
            let vrf = vrf.clone();
            RouteKey { vrf, to, from }
        };
        first.map(own).collect()
    }

    /// As [`Self::first`], for rows. Of those with one key, the earliest is kept.
    pub fn first_rows(&self, rows: impl IntoIterator<Item = Route>) -> Vec<Route> {
        let admitted = (rows.into_iter()).filter(|row| self.admits(&row.vrf, row.to, row.from));
        let first = least(admitted.map(|row| (key_of(&row), row)), self.limit);
        first.into_values().collect()
    }
}

pub fn key_of(route: &Route) -> RouteKey {
    RouteKey {
        vrf: route.vrf.clone(),
        to: route.to,
        from: route.from,
    }
}

/// Never holds more than `limit` entries, and one.
fn least<K: Ord, V>(entries: impl Iterator<Item = (K, V)>, limit: usize) -> BTreeMap<K, V> {
    let mut kept = BTreeMap::new();
    for (key, value) in entries {
        if kept.len() < limit || kept.last_key_value().is_some_and(|(last, _)| key < *last) {
            kept.entry(key).or_insert(value);
            if kept.len() > limit {
                kept.pop_last();
            }
        }
    }
    kept
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn pages_hold_every_key_once_and_in_order(
            numbers in prop::collection::vec((any::<bool>(), any::<u8>()), 0..80),
            limit in 1_usize..10,
        ) {
            let vrfs: [VrfName; 2] = ["blue", "red"].map(|name| name.parse().unwrap());
            let keys = Vec::from_iter(numbers.iter().map(|(red, number)| {
                let to: IpNet = format!("10.{number}.0.0/16").parse().unwrap();
                (&vrfs[usize::from(*red)], to, None)
            }));
            let mut range = RouteRange { vrf: None, within: None, after: None, limit };
            let mut listed = Vec::new();
            loop {
                let page = range.first(keys.iter().copied());
                prop_assert!(page.len() <= limit);
                for key in &page {
                    prop_assert!(range.span(key.vrf.as_str()).unwrap().contains(&key.to));
                }
                let Some(last) = page.last() else { break };
                range.after = Some(last.clone());
                listed.extend(page);
            }
            let listed = Vec::from_iter(listed.iter().map(|key| (&key.vrf, key.to, key.from)));
            prop_assert_eq!(listed, Vec::from_iter(std::collections::BTreeSet::from_iter(keys)));
        }
    }
}
