//! What the configuration makes of the domain's edge, and of policies that must not be bypassed.

use std::collections::BTreeSet;

use dataplane_shim::{Edge, VrfName};
use ipnet::Ipv6Net;

use super::Resolver;
use super::headend::Headend;
use super::local_sid::LocalSid;

impl Resolver {
    pub(super) fn edge(&self) -> Edge {
        let security = &self.config.security;
        let global = self.config.l3vpns.get(&VrfName::default()).into_iter();
        let advertised = global.flat_map(|vpn| {
            let sids = vpn
                .behaviors()
                .filter_map(|it| self.sids.find(&vpn.locator, it));
            sids.filter_map(|sid| sid.address)
        });
        let advertised = BTreeSet::from_iter(advertised);
        // A router that serves the outside from its default VRF has a port towards it. On one that
        // has been told of no edge, a SID that BGP does not advertise is there to end tunnels.
        let has_edge = security.has_edge();
        let ends_tunnels = |sid: &&LocalSid| {
            let is_service = || has_edge || sid.address.is_some_and(|it| advertised.contains(&it));
            sid.config.behavior.uncovers_global_ipv6()
                && sid.config.nested.unwrap_or_else(|| !is_service())
        };
        let ends = self.sids.all().iter().filter(ends_tunnels);
        let mut edge = Edge::default();
        edge.sid_sources = security.sid_sources.clone();
        edge.tunnel_ends = ends.flat_map(LocalSid::prefixes).collect();
        edge.others_end_tunnels = !has_edge;
        edge
    }

    /// The binding SIDs whose packets are to be dropped, since their policy is down.
    pub(super) fn dropping_sids(&self, headend: &Headend) -> BTreeSet<Ipv6Net> {
        let drops = |name: &String| headend.is_strict(name) && headend.policy(name).is_err();
        let sids = self.sids.all().iter();
        let sids = sids.filter(|sid| sid.config.policy.as_ref().is_some_and(drops));
        sids.flat_map(LocalSid::prefixes).collect()
    }
}
