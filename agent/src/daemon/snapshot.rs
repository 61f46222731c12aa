//! What the main loop hands out when it is asked for its state, and how another thread makes
//! reports of that.

use std::collections::BTreeMap;

use dataplane_shim::{Counters, VrfName};
use ipnet::Ipv6Net;

use super::rows::{Rows, SidRow};
use crate::model::config::Config;
use crate::model::report::{self, Origin, PrefixCounts, Summary, Traffic};

/// All state but the routes and the counters. Its cost does not grow with the configuration.
pub struct Snapshot {
    /// Without the interfaces and the workers, which the back end tells with its counters.
    pub status: report::Status,
    pub locators: Vec<report::Locator>,
    pub rows: Rows,
    pub foreign_sids: Vec<SidRow>,
    pub has_ports: bool,
    pub(super) config: Config,
    pub(super) last_reload_ok: bool,
}

/// Every counter. To read them may take a dump of kernel tables.
#[derive(Default)]
pub struct Readings {
    pub(super) counters: Counters,
    pub(super) prefixes: BTreeMap<VrfName, PrefixCounts>,
}

fn traffic(found: Option<&dataplane_shim::Traffic>) -> Traffic {
    found.copied().unwrap_or_default().into()
}

impl Readings {
    pub fn status(&self, status: &report::Status) -> report::Status {
        let counters = &self.counters;
        report::Status {
            interfaces: Vec::from_iter(counters.interfaces.iter().cloned().map(Into::into)),
            workers: Vec::from_iter(counters.workers.iter().copied().map(Into::into)),
            ..status.clone()
        }
    }

    pub fn sid(&self, sid: &SidRow) -> report::Sid {
        let counted = |prefix: &Ipv6Net| traffic(self.counters.sids.get(prefix));
        report::Sid {
            traffic: sid.entries.iter().map(counted).sum(),
            ..sid.row.clone()
        }
    }

    pub fn policy(&self, policy: &report::Policy) -> report::Policy {
        policy.clone().counted(&self.counters.accounts)
    }

    pub fn vpn(&self, vpn: &report::Vpn) -> report::Vpn {
        let prefixes = self.prefixes.get(&vpn.vrf).copied().unwrap_or_default();
        report::Vpn {
            encapsulated: traffic(self.counters.encapsulated.get(&vpn.vrf)),
            ..vpn.clone().counted(prefixes)
        }
    }

    pub fn line(&self, line: &report::Line, snapshot: &Snapshot) -> report::Line {
        let config = snapshot.config.l2vpns.get(&line.name);
        let counted = config.and_then(|it| self.counters.lines.get(&it.circuit));
        report::Line {
            encapsulated: traffic(counted.map(|it| &it.encapsulated)),
            delivered: traffic(counted.map(|it| &it.delivered)),
            ..line.clone()
        }
    }
}

impl Snapshot {
    pub(super) fn summary(self, readings: Readings) -> Summary {
        let (rows, counters) = (&self.rows, &readings.counters);
        let sids = rows.sids.values().chain(&self.foreign_sids);
        let encapsulated = counters.encapsulated.iter();
        Summary {
            status: readings.status(&self.status),
            sids: sids.map(|it| readings.sid(it)).collect(),
            policies: Vec::from_iter(rows.policies.values().map(|it| readings.policy(it))),
            vpns: rows.vpns.values().map(|it| readings.vpn(it)).collect(),
            lines: Vec::from_iter(rows.lines.values().map(|it| readings.line(it, &self))),
            drops: counters.drops.iter().cloned().map(Into::into).collect(),
            encapsulated: Vec::from_iter(encapsulated.map(|(vrf, it)| (vrf.clone(), (*it).into()))),
            route_counts: self.route_counts(&readings),
            last_reload_ok: self.last_reload_ok,
            locators: self.locators,
        }
    }

    fn route_counts(&self, readings: &Readings) -> Vec<(VrfName, Origin, usize)> {
        let mut counts = BTreeMap::<_, usize>::new();
        for key in self.config.routes.keys() {
            *counts
                .entry((&key.vrf, self.config.origin_of(key)))
                .or_default() += 1;
        }
        let configured = (counts.into_iter()).map(|((vrf, origin), n)| (vrf.clone(), origin, n));
        let vpns = readings.prefixes.iter();
        let imported = vpns.map(|(vrf, counts)| (vrf.clone(), Origin::Bgp, counts.imported));
        configured.chain(imported).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sid_has_the_traffic_of_all_its_entries() {
        let prefixes = ["a::/49", "a:0:0:8000::/49", "b::/48"].map(|it| it.parse().unwrap());
        let mut readings = Readings::default();
        let counted = [(1, 100), (2, 200), (4, 400)].map(Into::into);
        readings.counters.sids = prefixes.into_iter().zip(counted).collect();
        let sid = SidRow {
            row: report::Sid::default(),
            entries: prefixes[..2].to_vec(),
        };
        let Traffic { packets, bytes } = readings.sid(&sid).traffic;
        assert_eq!((packets, bytes), (3, 300));
    }
}
