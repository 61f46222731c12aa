//! The resolver's state, as `show` and the metrics tell it. The rows have no counters.

use std::net::Ipv6Addr;

use dataplane_shim::{Csid, RouteKey, VrfName};
use ipnet::Ipv6Net;

use super::{PolicyId, Resolver, SidKey};
use crate::model::paging::RouteRange;
use crate::model::report::{self, Origin, Structure};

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

    pub fn describe_sid(&self, key: &SidKey) -> Option<report::Sid> {
        let sid = self.sids.get(key)?;
        let (behavior, sent) = (&sid.config.behavior, sid.sent.as_ref().ok());
        let flavors = match sid.flavors.csid {
            Some(_) => Vec::from_iter(sid.flavors.names()),
            None => sid.config.flavor_names().collect(),
        };
        Some(report::Sid {
            sid: sid.address.map(|address| address.addr()),
            length: sid.address.map(|address| address.prefix_len()),
            flavors: flavors.into_iter().map(str::to_owned).collect(),
            block_bits: sid.flavors.csid.map(Csid::block_bits),
            csid_bits: sid.flavors.csid.map(Csid::csid_bits),
            sent: (sent.and_then(report::Sid::segments_of)).filter(|_| sid.config.policy.is_none()),
            policy: sid.config.policy.clone(),
            hmac_key: (sent.unwrap_or(behavior).binding()).and_then(|to| to.hmac_key),
            nested: (sid.address).is_some_and(|it| self.edge.is_tunnel_end(it)),
            locator: sid.config.locator.clone(),
            owner: sid.config.owner,
            installed: sid.installed().is_some(),
            problem: sid.problem().map(str::to_owned),
            ..behavior.into()
        })
    }

    /// The prefixes under which the back end has the SID, and counts for it.
    pub fn entries_of(&self, key: &SidKey) -> &[Ipv6Net] {
        self.sids.get(key).map_or(&[], |sid| &sid.entries)
    }

    /// The first SID that keeps the daemon from being ready, in words.
    pub fn sid_problem(&self) -> Option<String> {
        Some(self.describe_sid(self.sids.first_faulty()?)?.sentence())
    }

    pub fn describe_policy(&self, id: &PolicyId) -> Option<report::Policy> {
        let state = self.policies.state(id, &self.config)?;
        let own = self.sids.get(&SidKey::Binding(id.clone()));
        Some(report::Policy {
            binding_sid: own.and_then(|sid| Some(sid.address?.addr())),
            ..state.clone()
        })
    }

    pub fn describe_vpn(&self, vrf: &VrfName) -> Option<report::Vpn> {
        let texts = |targets: &[_]| targets.iter().map(ToString::to_string).collect();
        let vpn = self.config.l3vpns.get(vrf)?;
        let bgp = self.with_sids(vpn);
        let problem = vpn.behaviors().find_map(|behavior| {
            let why = self.sids.find(&vpn.locator, behavior)?.problem()?;
            Some(format!(
                "its {} SID is not installed: {why}",
                behavior.name()
            ))
        });
        Some(report::Vpn {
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
            imported: 0,
            exported: 0,
            encapsulated: Default::default(),
            problem,
        })
    }

    pub fn prefix_counts(&self, vrf: &VrfName) -> report::PrefixCounts {
        let (offered_ipv4, offered_ipv6) = self.exports.counts(vrf);
        report::PrefixCounts {
            imported: self.routes.imported_count(vrf),
            offered_ipv4,
            offered_ipv6,
        }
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
}

/// For the tests, which look at everything.
#[cfg(any(test, feature = "fuzzing"))]
impl Resolver {
    pub fn describe_sids(&self) -> Vec<report::Sid> {
        Vec::from_iter(self.sids.keys().filter_map(|key| self.describe_sid(key)))
    }

    pub fn describe_policies(&self) -> Vec<report::Policy> {
        let ids = self.config.policies.iter().map(PolicyId::of);
        Vec::from_iter(ids.filter_map(|id| self.describe_policy(&id)))
    }
}
