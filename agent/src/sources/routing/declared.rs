//! What zebra is asked for: all wants but those that track SIDs, which are stated one by one.

use std::collections::BTreeSet;

use zapi::{RouteType, Want};

use crate::core::resolver::{Changed, Resolver};
use crate::model::config::Protocol;

/// Each stands for its IPv4 and its IPv6 form.
const ROUTE_TYPES: [(Protocol, RouteType); 9] = [
    (Protocol::Connected, RouteType::Connected),
    (Protocol::Static, RouteType::Static),
    (Protocol::Kernel, RouteType::Kernel),
    (Protocol::Bgp, RouteType::Bgp),
    (Protocol::Ospf, RouteType::Ospf),
    (Protocol::Ospf, RouteType::Ospf6),
    (Protocol::Isis, RouteType::Isis),
    (Protocol::Rip, RouteType::Rip),
    (Protocol::Rip, RouteType::Ripng),
];

#[derive(Default)]
pub struct Declared {
    all: BTreeSet<Want>,
    for_locators: BTreeSet<Want>,
}

impl Declared {
    /// Returns what is no longer wanted, and what is wanted from now on.
    pub fn follow(&mut self, resolver: &Resolver, changed: &Changed) -> (Vec<Want>, Vec<Want>) {
        let (config, mut wants) = (resolver.config(), Vec::new());
        if changed.settings {
            let from_frr = config.locators.iter().filter(|entry| entry.own.is_none());
            let new = (from_frr.map(|entry| Want::Locator(entry.name.clone())))
                .chain(resolver.locator_prefixes().map(Want::Announce));
            let old = std::mem::replace(&mut self.for_locators, new.collect());
            let both = old.union(&self.for_locators);
            wants.extend(both.map(|it| (it.clone(), self.for_locators.contains(it))));
        }
        let sids = changed.reservations.iter();
        wants.extend(sids.map(|sid| (Want::Sid(*sid), resolver.reserves(*sid))));
        for name in &changed.vpns {
            let vpn = config.l3vpns.get(name);
            wants.extend(ROUTE_TYPES.map(|(protocol, route_type)| {
                let is_wanted = vpn.is_some_and(|vpn| vpn.redistribute.contains(&protocol));
                let vrf = name.to_string();
                (Want::Redistribute { vrf, route_type }, is_wanted)
            }));
        }
        wants.sort_unstable();
        let (mut unwanted, mut wanted) = (Vec::new(), Vec::new());
        for (want, is_wanted) in wants {
            match is_wanted {
                true if self.all.insert(want.clone()) => wanted.push(want),
                false if self.all.remove(&want) => unwanted.push(want),
                _ => {}
            }
        }
        (unwanted, wanted)
    }
}
