//! The RIB as `show` commands and metrics see it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::ops::{Bound, RangeInclusive};

use ipnet::IpNet;

use super::pool::Id;
use super::{AdjRibIn, Import, Rib, Route, VrfId};
use crate::codec::{Attributes, GRACEFUL_SHUTDOWN, ServiceTlv};
use crate::sid::Label;
use crate::{Family, ReceivedRoute, RouteStatus};

impl Rib {
    pub fn received_count(&self, neighbor: IpAddr, family: Family) -> usize {
        let received = self.received.get(&neighbor);
        received.map_or(0, |received| received.counts[family as usize])
    }

    /// How many prefixes the VRF imports, and how many of them are usable.
    pub fn vrf_counts(&self, name: &str) -> (usize, usize) {
        let table = self.tables.id(name).map(|vrf| self.tables.table(vrf));
        table.map_or((0, 0), |table| (table.imported, table.usable))
    }

    pub fn routes(&self) -> impl Iterator<Item = ReceivedRoute> {
        let all = self.received.values().flat_map(AdjRibIn::iter);
        all.flat_map(move |(prefix, route)| {
            let vrfs = &self.routes[route].value.vrfs;
            let viewers = vrfs.iter().copied().map(Some);
            let viewers = viewers.chain(vrfs.is_empty().then_some(None));
            viewers.map(move |vrf| self.describe(prefix, route, vrf))
        })
    }

    /// It reads only the tables that have such a route, and of each only what can make the page.
    pub fn unusable_routes(
        &self,
        span: impl Fn(&str) -> Option<RangeInclusive<IpNet>>,
        limit: usize,
    ) -> Vec<ReceivedRoute> {
        let is_unusable = |import: &Import| match import.candidate {
            Ok(candidate) => self.tables.paths.metric(candidate).is_none(),
            Err(status) => status != RouteStatus::OwnRoute,
        };
        let mut suspects = BTreeSet::new();
        for (_, route) in self.routes.iter().filter(|it| is_unusable(&it.1.value)) {
            let shared = &self.advertisements[route.key.advertisement].key;
            let table = (route.key.rd, shared.family);
            let vrfs = route.value.vrfs.iter();
            suspects.extend(vrfs.map(|vrf| (*vrf, shared.source.address, table)));
        }
        let mut first = BTreeMap::new();
        for (vrf, neighbor, table) in suspects {
            let name = &*self.tables.table(vrf).name;
            let table = (self.received.get(&neighbor)).and_then(|it| it.tables.get(&table));
            let Some((table, span)) = table.zip(span(name)) else {
                continue;
            };
            for (prefix, route) in table.iter_from(Bound::Included(*span.start())) {
                let last = first.keys().next_back().filter(|_| first.len() >= limit);
                if prefix > *span.end() || last.is_some_and(|last| (name, prefix) > *last) {
                    break;
                }
                let import = &self.routes[route].value;
                if import.vrfs.contains(&vrf) && is_unusable(import) {
                    first.entry((name, prefix)).or_insert((route, vrf));
                    if first.len() > limit {
                        first.pop_last();
                    }
                }
            }
        }
        let describe = |((_, prefix), (route, vrf))| self.describe(prefix, route, Some(vrf));
        first.into_iter().map(describe).collect()
    }

    fn describe(&self, prefix: IpNet, route: Id<Route>, vrf: Option<VrfId>) -> ReceivedRoute {
        let route = &self.routes[route];
        let shared = &self.advertisements[route.key.advertisement].key;
        let attributes = &shared.attributes;
        let sid = match shared.sid(ServiceTlv::L3, route.key.label) {
            Ok((information, address)) => Some((information.sid, address)),
            Err(_) => attributes
                .l3_sids
                .first()
                .map(|first| (first.sid, first.sid.address)),
        };
        ReceivedRoute {
            vrf: vrf.map(|vrf| self.tables.table(vrf).name.clone()),
            prefix,
            status: match (route.value.candidate, vrf) {
                (Err(status), _) => status,
                (Ok(_), None) => RouteStatus::NotImported,
                (Ok(candidate), Some(vrf)) => self.tables.status(vrf, prefix, candidate),
            },
            neighbor: shared.source.address,
            family: shared.family,
            rd: route.key.rd,
            label: route.key.label.map(Label::value),
            next_hop: shared.next_hop,
            sid: sid.map(|(_, address)| address),
            behavior: sid.map(|(sid, _)| sid.behavior),
            structure: sid.map(|(sid, _)| sid.structure),
            origin: attributes.origin,
            as_path: attributes.as_path.to_string(),
            med: attributes.med,
            local_pref: attributes.local_pref,
            originator_id: attributes.originator_id,
            route_targets: attributes.route_targets().collect(),
            color: attributes.color(),
            communities: communities(attributes),
        }
    }

    /// How many things are interned, to show that none leaks.
    #[cfg(test)]
    pub fn interned(&self) -> usize {
        let paths = &self.tables.paths;
        self.advertisements.len() + self.routes.len() + paths.candidates.len() + paths.sets.len()
    }
}

fn communities(attributes: &Attributes) -> Vec<String> {
    let standard = attributes
        .communities
        .iter()
        .map(|&community| match community {
            GRACEFUL_SHUTDOWN => "graceful-shutdown".to_owned(),
            0xffff_029a => "blackhole".to_owned(),
            0xffff_ff01 => "no-export".to_owned(),
            0xffff_ff02 => "no-advertise".to_owned(),
            0xffff_ff03 => "no-export-subconfed".to_owned(),
            _ => format!("{}:{}", community >> 16, community as u16),
        });
    let large = attributes.large_communities.iter();
    standard
        .chain(large.map(|(a, b, c)| format!("{a}:{b}:{c}")))
        .collect()
}
