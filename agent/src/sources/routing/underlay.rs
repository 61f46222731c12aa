//! The route to each tracked SID, by the kernel's tables and the file. srv6d's own routes are never
//! in the [`Host`]'s mirror, so an imported route does not count (RFC 4271, 9.1.2.1).

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;

use dataplane_shim::{Host, HostEvent, Path, Preference, RouteKey, Via, VrfName};
use ipnet::Ipv6Net;

use super::Reach;
use crate::model::config::{Config, Steering};

/// SIDs whose route has changed, with the new one.
pub type Changes = Vec<(Ipv6Addr, Option<Reach>)>;

#[derive(Default)]
pub struct Underlay {
    routes: BTreeMap<Ipv6Addr, Option<Reach>>,
    /// The SIDs under a route of the file's that has a gateway, which any link may take away.
    behind_gateways: BTreeSet<Ipv6Addr>,
}

impl Underlay {
    pub fn track(&mut self, sid: Ipv6Addr, host: &Host, config: &Config) -> Option<Reach> {
        self.untrack(sid);
        let reach = self.look_up(sid, host, config);
        self.routes.insert(sid, reach);
        reach
    }

    pub fn untrack(&mut self, sid: Ipv6Addr) {
        self.routes.remove(&sid);
        self.behind_gateways.remove(&sid);
    }

    pub fn observe(&mut self, host: &Host, events: &[HostEvent], config: &Config) -> Changes {
        let (mut touched, mut gateways_touched) = (BTreeSet::new(), false);
        for event in events {
            if let Some(prefix) = super::global_route(event) {
                let within = self.routes.range(prefix.network()..=prefix.broadcast());
                touched.extend(within.map(|(sid, _)| *sid));
            }
            gateways_touched |= match event {
                HostEvent::Route { vrf, .. } => vrf.is_default(),
                other => *other == HostEvent::Links,
            };
        }
        if gateways_touched {
            touched.extend(&self.behind_gateways);
        }
        self.look_again(touched, host, config)
    }

    pub fn reconfigure(&mut self, host: &Host, config: &Config) -> Changes {
        self.look_again(self.routes.keys().copied().collect(), host, config)
    }

    fn look_again(&mut self, sids: BTreeSet<Ipv6Addr>, host: &Host, config: &Config) -> Changes {
        let changes = sids.into_iter().filter_map(|sid| {
            let old = self.routes.get(&sid).copied();
            let new = self.track(sid, host, config);
            (old != Some(new)).then_some((sid, new))
        });
        changes.collect()
    }

    fn look_up(&mut self, sid: Ipv6Addr, host: &Host, config: &Config) -> Option<Reach> {
        let vrf = VrfName::default();
        let kernel = host.lookup(&vrf, sid.into());
        let shortest = kernel.map_or(0, |(prefix, _)| prefix.prefix_len());
        let prefix = |length| Ipv6Net::new_assert(sid, length).trunc();
        let mut is_usable = |path: &Path| match &path.via {
            Via::Gateway { address, interface } => {
                self.behind_gateways.insert(sid);
                host.has_link_to(&vrf, *address, interface.as_ref())
            }
            Via::Segments { .. } => true,
        };
        let configured = (shortest..=128).rev().map(prefix).find(|to| {
            match config.routes.get(&RouteKey::new(vrf.clone(), (*to).into())) {
                Some(Steering::Paths(paths)) => paths.iter().any(&mut is_usable),
                other => other.is_some(),
            }
        });
        let (prefix, metric) = match configured {
            Some(prefix) => (prefix, Preference::Configured.metric()),
            None => (
                prefix(shortest),
                kernel.filter(|(_, route)| route.forwards())?.1.metric,
            ),
        };
        Some(Reach { prefix, metric })
    }
}
