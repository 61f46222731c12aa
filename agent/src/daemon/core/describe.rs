//! The core's state, as the API and the metrics tell it.

use dataplane_shim::{RouteKey, VrfName};

use super::Core;
use crate::daemon::rows::SidRow;
use crate::daemon::snapshot::{Readings, Snapshot};
use crate::model::paging::RouteRange;
use crate::model::report;
use crate::sources::routing::{self, Frr};

impl Core {
    pub fn zebra_status(&self) -> Option<zapi::Status> {
        self.routing.frr().map(Frr::status)
    }

    pub fn routes(&self, range: &RouteRange) -> Vec<report::Route> {
        let refusal = |key: &_| self.dataplane.route_problem(&self.host, key);
        let problem = |key: &_| self.routing.route_problem(key).or_else(|| refusal(key));
        let mut all = self.resolver.describe_routes_in(range, problem);
        // Of two routes with one key, the back end has the first.
        for same in all.chunk_by_mut(|a, b| (&a.vrf, a.to, a.from) == (&b.vrf, b.to, b.from)) {
            let route = &mut same[0];
            let (vrf, to, from) = (route.vrf.clone(), route.to, route.from);
            route.dropping = !route.installed
                && (self.dataplane).route_drops(&self.host, &RouteKey { vrf, to, from });
        }
        all.extend(routing::foreign_routes(&self.host, self.dataplane(), range));
        all
    }

    /// Why the daemon is not ready. What becomes of FRR's SIDs has no part in that.
    pub fn problem(&self) -> Option<String> {
        (self.resolver.hold().map(str::to_owned))
            .or_else(|| self.dataplane.problem())
            .or_else(|| self.resolver.sid_problem())
            .or_else(|| self.intent_problem.clone())
    }

    /// All but the router id, which is BGP's to tell.
    pub fn snapshot(&mut self) -> Snapshot {
        (self.line_warnings).refresh(&mut self.rows, &self.resolver, &self.host);
        let frr = self.routing.frr();
        let mut locators = self.resolver.describe_locators();
        for locator in locators
            .iter_mut()
            .filter(|locator| locator.problem.is_none())
        {
            locator.problem =
                (frr.zip(locator.prefix)).and_then(|(frr, p)| frr.announcement_problem(p));
        }
        let (config, problem) = (self.resolver.config(), self.problem());
        let foreign =
            routing::foreign_sids(&self.host, self.dataplane(), config.security.has_edge());
        let foreign = foreign.map(|(prefix, row)| SidRow {
            entries: Vec::from_iter(row.installed.then_some(prefix)),
            row,
        });
        let (source_address, source_origin) = self.resolver.source().unzip();
        let sid_sources = config.security.sid_sources.as_ref();
        let status = report::Status {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            config: self.path.display().to_string(),
            uptime_seconds: self.started.elapsed().as_secs(),
            ready: problem.is_none(),
            problem,
            dataplane: self.dataplane.name().to_owned(),
            source_address,
            source_origin,
            router_id: None,
            frr: self.routing.describe(&self.host),
            interfaces: Vec::new(),
            workers: Vec::new(),
            sid_sources: sid_sources.into_iter().flatten().copied().collect(),
        };
        Snapshot {
            status,
            locators,
            rows: self.rows.clone(),
            foreign_sids: foreign.collect(),
            has_ports: self.dataplane.abilities().has_ports,
            config: config.clone(),
            last_reload_ok: self.last_reload_ok,
        }
    }

    /// Enough for [`Readings::status`].
    pub fn port_readings(&mut self) -> Readings {
        Readings {
            counters: self.dataplane.port_counters(),
            ..Readings::default()
        }
    }

    pub fn readings(&mut self) -> Readings {
        let counts = |vrf: &VrfName| (vrf.clone(), self.resolver.prefix_counts(vrf));
        Readings {
            prefixes: self.rows.vpns.keys().map(counts).collect(),
            counters: self.dataplane.counters(),
        }
    }
}
