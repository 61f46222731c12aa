//! The resolver's state, as `show` and the metrics tell it.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;

use dataplane_shim::{Csid, RouteKey, VrfName};
use ipnet::Ipv6Net;

use super::Resolver;
use crate::model::paging::RouteRange;
use crate::model::report::{self, Origin, Structure, Traffic};

impl Resolver {
    pub fn source(&self) -> Option<(Ipv6Addr, Origin)> {
        self.source
    }

    pub fn describe_locators(&self) -> Vec<report::Locator> {
        let rows = self.config.locators.iter().map(|entry| {
            let name = &entry.name;
            let locator = entry.own.as_ref().or(self.locators.from_frr.get(name));
            report::Locator {
                name: name.clone(),
                origin: entry.own.as_ref().map_or(Origin::Frr, |_| Origin::Config),
                prefix: locator.map(|locator| locator.prefix),
                structure: locator.map(|locator| Structure {
                    block_bits: locator.block_bits,
                    node_bits: locator.node_bits,
                    function_bits: locator.function_bits,
                    argument_bits: locator.argument_bits,
                }),
                usid: locator.is_some_and(|locator| locator.usid),
                problem: self.locators.get(name).err(),
            }
        });
        rows.collect()
    }

    pub fn describe_sids(&self, traffic: impl Fn(&Ipv6Net) -> Traffic) -> Vec<report::Sid> {
        let rows = self.sids.all().iter().map(|sid| {
            let behavior = &sid.config.behavior;
            let sent = self.headend.behavior(&sid.config).ok();
            let flavors = match sid.flavors.csid {
                Some(_) => Vec::from_iter(sid.flavors.names()),
                None => sid.config.flavor_names().collect(),
            };
            let binding = sent.as_ref().unwrap_or(behavior).binding();
            report::Sid {
                sid: sid.address.map(|address| address.addr()),
                length: sid.address.map(|address| address.prefix_len()),
                flavors: flavors.into_iter().map(str::to_owned).collect(),
                block_bits: sid.flavors.csid.map(Csid::block_bits),
                csid_bits: sid.flavors.csid.map(Csid::csid_bits),
                sent: (sent.as_ref().and_then(report::Sid::segments_of))
                    .filter(|_| sid.config.policy.is_none()),
                policy: sid.config.policy.clone(),
                hmac_key: binding.and_then(|to| to.hmac_key),
                nested: (sid.address).is_some_and(|it| self.edge.tunnel_ends.contains(&it)),
                locator: sid.config.locator.clone(),
                owner: sid.config.owner,
                installed: sid.installed().is_some(),
                problem: sid.problem().cloned(),
                traffic: sid.entries.iter().map(&traffic).sum(),
                ..behavior.into()
            }
        });
        rows.collect()
    }

    pub fn describe_policies(&self) -> Vec<report::Policy> {
        let own = self
            .sids
            .all()
            .iter()
            .filter(|sid| sid.config.owner == Origin::Policy);
        let addresses: BTreeMap<_, _> = own
            .filter_map(|sid| sid.config.policy.as_ref().zip(sid.address))
            .collect();
        let rows = self.policies.states().iter().map(|state| report::Policy {
            binding_sid: addresses.get(&state.name).map(Ipv6Net::addr),
            ..state.clone()
        });
        rows.collect()
    }

    pub fn describe_vpns(&self, encapsulated: impl Fn(&VrfName) -> Traffic) -> Vec<report::Vpn> {
        let texts = |targets: &[_]| targets.iter().map(ToString::to_string).collect();
        let rows = self.config.l3vpns.iter().map(|(vrf, vpn)| {
            let bgp = self.with_sids(vpn);
            let (ipv4, ipv6) = self.exports.counts(vrf);
            let problem = vpn.behaviors().find_map(|behavior| {
                let why = self.sids.find(&vpn.locator, behavior)?.problem()?;
                Some(format!(
                    "its {} SID is not installed: {why}",
                    behavior.name()
                ))
            });
            report::Vpn {
                kind: "l3vpn".to_owned(),
                origin: vpn.origin,
                vrf: vrf.clone(),
                rd: bgp.rd.map(|rd| rd.to_string()),
                import: texts(&bgp.import),
                export: texts(&bgp.export),
                color: bgp.color,
                locator: vpn.locator.clone(),
                sid_ipv4: bgp.ipv4_sid.map(|sid| sid.address),
                sid_ipv6: bgp.ipv6_sid.map(|sid| sid.address),
                imported: self.routes.imported_count(vrf),
                exported: bgp.ipv4_sid.map_or(0, |_| ipv4) + bgp.ipv6_sid.map_or(0, |_| ipv6),
                encapsulated: encapsulated(vrf),
                problem,
            }
        });
        rows.collect()
    }

    /// The routes of one page, in the order of their keys. Of two with one key, the configured
    /// one comes first. `problem` asks the back end about one that it was given.
    pub fn describe_routes_in(
        &self,
        range: &RouteRange,
        problem: impl Fn(&RouteKey) -> Option<String>,
    ) -> Vec<report::Route> {
        let problem = |key: &_| self.hold().map(str::to_owned).or_else(|| problem(key));
        self.routes.report(&self.config, range, problem)
    }

    pub fn route_counts(&self) -> Vec<(VrfName, Origin, usize)> {
        let mut counts = BTreeMap::<_, usize>::new();
        for key in self.config.routes.keys() {
            *counts
                .entry((&key.vrf, self.config.origin_of(key)))
                .or_default() += 1;
        }
        let configured = (counts.into_iter()).map(|((vrf, origin), n)| (vrf.clone(), origin, n));
        let vpns = self.config.l3vpns.keys();
        let imported = vpns.map(|vrf| (vrf.clone(), Origin::Bgp, self.routes.imported_count(vrf)));
        configured.chain(imported).collect()
    }
}
