//! The settings under which what BGP found is still right.
//!
//! How a route is encapsulated and steered is not among them: that is worked out afresh.

use std::collections::BTreeSet;
use std::fmt::Display;

use dataplane_shim::VrfName;
use imbl::OrdMap;

use super::format::Terms;
use crate::model::config::{Bgp, Config, L2vpn, L3vpn};

fn list(items: impl IntoIterator<Item = impl Display>) -> String {
    let sorted = BTreeSet::from_iter(items.into_iter().map(|it| it.to_string()));
    Vec::from_iter(sorted).join(",")
}

fn of_sessions(bgp: &Bgp) -> String {
    let neighbors = bgp.neighbors.iter().map(|(address, it)| {
        let families = list(it.families.iter().flatten());
        format!("{address} {} {families}", it.session.asn)
    });
    // A digest, since every VPN repeats it.
    let neighbors = crc32c::crc32c(list(neighbors).as_bytes());
    format!("as {} neighbors {neighbors:08x}", bgp.asn)
}

fn of_vpn(sessions: &str, vpn: &L3vpn) -> String {
    let import = (vpn.bgp.rd).map_or("global".to_owned(), |_| list(&vpn.bgp.import));
    format!("{sessions} import {import}")
}

fn of_line(sessions: &str, line: &L2vpn) -> Option<String> {
    let (evpn, mtu) = (line.evpn()?, list(line.mtu));
    let (import, id) = (list(&evpn.import), evpn.remote_id);
    Some(format!(
        "{sessions} import {import} remote-id {id} mtu {mtu}"
    ))
}

/// The VPNs and the lines whose terms have come, changed or gone.
#[derive(Default, PartialEq, Eq)]
pub struct Revised {
    vpns: Vec<VrfName>,
    pub lines: Vec<String>,
}

fn revise<K: Ord + Clone>(
    all: &mut OrdMap<K, String>,
    key: &K,
    terms: Option<String>,
) -> Option<K> {
    if all.get(key) == terms.as_ref() {
        return None;
    }
    match terms {
        Some(terms) => all.insert(key.clone(), terms),
        None => all.remove(key),
    };
    Some(key.clone())
}

fn differing<K: Ord + Clone>(own: &OrdMap<K, String>, other: &OrdMap<K, String>) -> Vec<K> {
    let keys = own.keys().filter(|key| own.get(*key) != other.get(*key));
    keys.cloned().collect()
}

impl Terms {
    pub fn of(config: &Config) -> Self {
        let mut terms = Self::default();
        terms.revise(config, config.l3vpns.keys(), config.l2vpns.keys());
        terms
    }

    /// Makes the terms of `old` into those of `new`.
    pub fn follow(&mut self, old: &Config, new: &Config) -> Revised {
        if old.bgp != new.bgp {
            let vpns = old.l3vpns.keys().chain(new.l3vpns.keys());
            return self.revise(new, vpns, old.l2vpns.keys().chain(new.l2vpns.keys()));
        }
        let vpns = new.l3vpns.changes_since(&old.l3vpns).map(|it| it.key);
        let lines = new.l2vpns.changes_since(&old.l2vpns).map(|it| it.key);
        self.revise(new, vpns, lines)
    }

    fn revise<'a>(
        &mut self,
        config: &Config,
        vpns: impl Iterator<Item = &'a VrfName>,
        lines: impl Iterator<Item = &'a String>,
    ) -> Revised {
        let sessions = config.bgp.as_ref().map(of_sessions);
        let vpns = vpns.filter_map(|vrf| {
            let both = sessions.as_ref().zip(config.l3vpns.get(vrf));
            revise(&mut self.vpns, vrf, both.map(|(it, vpn)| of_vpn(it, vpn)))
        });
        let lines = lines.filter_map(|name| {
            let both = sessions.as_ref().zip(config.l2vpns.get(name));
            revise(
                &mut self.lines,
                name,
                both.and_then(|(it, line)| of_line(it, line)),
            )
        });
        Revised {
            vpns: vpns.collect(),
            lines: lines.collect(),
        }
    }

    /// Returns whether it had any of them.
    pub fn remove(&mut self, revised: &Revised) -> bool {
        let vpns = (revised.vpns.iter()).filter_map(|vrf| self.vpns.remove(vrf));
        let lines = (revised.lines.iter()).filter_map(|name| self.lines.remove(name));
        vpns.chain(lines).count() > 0
    }

    /// Keeps the VPNs and lines that have the same terms in `other`.
    pub fn keep_common(&mut self, other: &Self) {
        self.remove(&Revised {
            vpns: differing(&self.vpns, &other.vpns),
            lines: differing(&self.lines, &other.lines),
        });
    }
}
