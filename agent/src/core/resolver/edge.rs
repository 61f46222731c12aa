//! What the configuration makes of the domain's edge.

use std::collections::BTreeSet;

use dataplane_shim::{Edge, Edit, VrfName};
use ipnet::Ipv6Net;

use super::sids::{LocalSid, Sids};
use crate::model::config::Config;

#[derive(Default)]
pub struct DomainEdge {
    edge: Edge,
    /// The SIDs that BGP advertises for the default VRF.
    advertised: BTreeSet<Ipv6Net>,
    /// Whether the back end has yet to be given `edge`.
    is_changed: bool,
}

impl DomainEdge {
    /// Returns whether every SID must be looked at again.
    pub fn configure(&mut self, config: &Config) -> bool {
        let (security, edge) = (&config.security, &mut self.edge);
        let has_flipped = edge.others_end_tunnels == security.has_edge();
        edge.others_end_tunnels = !security.has_edge();
        self.is_changed |= has_flipped || edge.sid_sources != security.sid_sources;
        edge.sid_sources.clone_from(&security.sid_sources);
        has_flipped
    }

    /// Follows a change in the SIDs at these prefixes, and gives the edit that the back end needs.
    pub fn follow(
        &mut self,
        prefixes: &BTreeSet<Ipv6Net>,
        config: &Config,
        sids: &mut Sids,
    ) -> Option<Edit> {
        let global = config.l3vpns.get(&VrfName::default()).into_iter();
        let advertised = global.flat_map(|vpn| {
            let own = vpn.behaviors().filter_map(|it| sids.find(&vpn.locator, it));
            own.filter_map(|sid| sid.address)
        });
        let old = std::mem::replace(&mut self.advertised, advertised.collect());
        let turned = old.symmetric_difference(&self.advertised);
        let turned = Vec::from_iter(
            turned
                .flat_map(|it| sids.at(*it))
                .flat_map(LocalSid::prefixes),
        );
        for &prefix in prefixes.iter().chain(&turned) {
            let is_change = match sids.at(prefix).any(|sid| self.ends_tunnels(sid)) {
                true => self.edge.tunnel_ends.insert(prefix),
                false => self.edge.tunnel_ends.remove(&prefix),
            };
            if is_change {
                sids.note_change_at(prefix);
                self.is_changed = true;
            }
        }
        std::mem::take(&mut self.is_changed).then(|| Edit::SetEdge(self.edge.clone()))
    }

    /// A router that serves the outside from its default VRF has a port towards it. On one that
    /// has been told of no edge, a SID that BGP does not advertise is there to end tunnels.
    fn ends_tunnels(&self, sid: &LocalSid) -> bool {
        let is_advertised = sid.address.is_some_and(|it| self.advertised.contains(&it));
        let by_default = self.edge.others_end_tunnels && !is_advertised;
        sid.config.behavior.uncovers_global_ipv6() && sid.config.nested.unwrap_or(by_default)
    }

    pub fn is_tunnel_end(&self, prefix: Ipv6Net) -> bool {
        self.edge.tunnel_ends.contains(&prefix)
    }
}
