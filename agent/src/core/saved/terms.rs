//! The settings under which what BGP found is still right.

use std::collections::BTreeSet;
use std::fmt::Display;

use super::format::Terms;
use crate::model::config::Config;

fn list(items: impl IntoIterator<Item = impl Display>) -> String {
    let sorted = BTreeSet::from_iter(items.into_iter().map(|it| it.to_string()));
    Vec::from_iter(sorted).join(",")
}

impl Terms {
    /// How a route is encapsulated and steered is not among them: that is worked out afresh.
    pub fn of(config: &Config) -> Self {
        let Some(bgp) = &config.bgp else {
            return Self::default();
        };
        let neighbors = bgp.neighbors.iter().map(|(address, it)| {
            let families = list(it.families.iter().flatten());
            format!("{address} {} {families}", it.session.asn)
        });
        // A digest, since every VPN repeats it.
        let neighbors = crc32c::crc32c(list(neighbors).as_bytes());
        let sessions = format!("as {} neighbors {neighbors:08x}", bgp.asn);
        let vpns = config.l3vpns.iter().map(|(vrf, vpn)| {
            let import = (vpn.bgp.rd).map_or("global".to_owned(), |_| list(&vpn.bgp.import));
            (vrf.clone(), format!("{sessions} import {import}"))
        });
        let lines = config.l2vpns.iter().filter_map(|(name, line)| {
            let (evpn, mtu) = (line.evpn()?, list(line.mtu));
            let (import, id) = (list(&evpn.import), evpn.remote_id);
            let terms = format!("{sessions} import {import} remote-id {id} mtu {mtu}");
            Some((name.clone(), terms))
        });
        Self {
            vpns: vpns.collect(),
            lines: lines.collect(),
        }
    }

    /// Keeps the VPNs and lines that have the same terms in `other`.
    pub fn keep_common(&mut self, other: &Self) {
        (self.vpns).retain(|vrf, terms| other.vpns.get(vrf) == Some(terms));
        (self.lines).retain(|name, terms| other.lines.get(name) == Some(terms));
    }
}
