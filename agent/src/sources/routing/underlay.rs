//! The route to each tracked SID, by the kernel's tables and the file. srv6d's own routes are never
//! in the [`Host`]'s mirror, so an imported route does not count (RFC 4271, 9.1.2.1).

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv6Addr};

use dataplane_shim::{Host, HostEvent, InterfaceName, Path, Preference, Via, VrfName};
use ipnet::Ipv6Net;

use super::Reach;
use crate::core::resolver::Resolver;
use crate::model::config::{Config, Steering};
use crate::model::locator::underlay_prefix;

/// SIDs whose route has changed, with the new one.
pub type Changes = Vec<(Ipv6Addr, Option<Reach>)>;

type Gateway = (IpAddr, Option<InterfaceName>);

struct Tracked {
    reach: Option<Reach>,
    /// Those of the file's routes that were asked about for it.
    gateways: Vec<Gateway>,
}

#[derive(Default)]
pub struct Underlay {
    sids: BTreeMap<Ipv6Addr, Tracked>,
    /// Whether each has a link, which any link or route may change, and the SIDs behind it.
    gateways: BTreeMap<Gateway, (bool, BTreeSet<Ipv6Addr>)>,
}

fn has_link((address, interface): &Gateway, host: &Host) -> bool {
    host.has_link_to(&VrfName::default(), *address, interface.as_ref())
}

impl Underlay {
    pub fn track(&mut self, sid: Ipv6Addr, host: &Host, resolver: &Resolver) -> Option<Reach> {
        self.untrack(sid);
        let mut gateways = Vec::new();
        let reach = look_up(sid, host, resolver, |gateway| {
            let known = self.gateways.entry(gateway.clone());
            let known = known.or_insert_with_key(|it| (has_link(it, host), BTreeSet::new()));
            known.1.insert(sid);
            gateways.push(gateway);
            known.0
        });
        self.sids.insert(sid, Tracked { reach, gateways });
        reach
    }

    pub fn untrack(&mut self, sid: Ipv6Addr) {
        for gateway in self
            .sids
            .remove(&sid)
            .into_iter()
            .flat_map(|it| it.gateways)
        {
            if let Entry::Occupied(mut known) = self.gateways.entry(gateway) {
                known.get_mut().1.remove(&sid);
                if known.get().1.is_empty() {
                    known.remove();
                }
            }
        }
    }

    fn within(&self, prefix: Ipv6Net) -> impl Iterator<Item = Ipv6Addr> {
        let within = self.sids.range(prefix.network()..=prefix.broadcast());
        within.map(|(sid, _)| *sid)
    }

    pub fn observe(&mut self, host: &Host, events: &[HostEvent], resolver: &Resolver) -> Changes {
        let prefixes = events.iter().filter_map(super::global_route);
        let mut touched = BTreeSet::from_iter(prefixes.flat_map(|it| self.within(it)));
        let may_move_gateways = |event: &HostEvent| match event {
            HostEvent::Route { vrf, .. } => vrf.is_default(),
            other => *other == HostEvent::Links,
        };
        if events.iter().any(may_move_gateways) {
            for (gateway, (had_link, sids)) in &mut self.gateways {
                if std::mem::replace(had_link, has_link(gateway, host)) != *had_link {
                    touched.extend(&*sids);
                }
            }
        }
        self.look_again(touched, host, resolver)
    }

    pub fn reconfigure(&mut self, old: &Config, host: &Host, resolver: &Resolver) -> Changes {
        let routes = resolver.config().routes.changes_since(&old.routes);
        let prefixes = routes.filter_map(|change| underlay_prefix(change.key));
        let touched = prefixes.flat_map(|it| self.within(it)).collect();
        self.look_again(touched, host, resolver)
    }

    fn look_again(
        &mut self,
        sids: BTreeSet<Ipv6Addr>,
        host: &Host,
        resolver: &Resolver,
    ) -> Changes {
        let changes = sids.into_iter().filter_map(|sid| {
            let old = self.sids.get(&sid).map(|tracked| tracked.reach);
            let new = self.track(sid, host, resolver);
            (old != Some(new)).then_some((sid, new))
        });
        changes.collect()
    }
}

fn look_up(
    sid: Ipv6Addr,
    host: &Host,
    resolver: &Resolver,
    mut has_link: impl FnMut(Gateway) -> bool,
) -> Option<Reach> {
    let kernel = host.lookup(&VrfName::default(), sid.into());
    let shortest = kernel.map_or(0, |(prefix, _)| prefix.prefix_len());
    let mut is_usable = |path: &Path| match &path.via {
        Via::Gateway { address, interface } => has_link((*address, interface.clone())),
        Via::Segments { .. } => true,
    };
    let configured = (resolver.configured_routes_to(sid))
        .take_while(|(to, _)| to.prefix_len() >= shortest)
        .find(|(_, steering)| match steering {
            Steering::Paths(paths) => paths.iter().any(&mut is_usable),
            Steering::Policy(_) => true,
        });
    let (prefix, metric) = match configured {
        Some((prefix, _)) => (prefix, Preference::Configured.metric()),
        None => (
            Ipv6Net::new_assert(sid, shortest).trunc(),
            kernel.filter(|(_, route)| route.forwards())?.1.metric,
        ),
    };
    Some(Reach { prefix, metric })
}
