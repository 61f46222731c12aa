//! The core's state, as the API and the metrics tell it.

use dataplane_shim::RouteKey;

use super::Core;
use crate::model::paging::RouteRange;
use crate::model::report::{self, Summary};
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

    /// Why the daemon is not ready. It reads no counters, which may take a dump of kernel tables.
    pub fn problem(&self) -> Option<String> {
        let sids = self.resolver.describe_sids(|_| report::Traffic::default());
        self.problem_among(&sids, &self.resolver.describe_policies())
    }

    fn problem_among(&self, sids: &[report::Sid], policies: &[report::Policy]) -> Option<String> {
        // A policy that is down is the network's doing, and no fault of the daemon's.
        let is_down = |name: &String| !policies.iter().any(|it| it.name == *name && it.up);
        let missing_sid = || {
            sids.iter()
                .find(|sid| !sid.installed && !sid.policy.as_ref().is_some_and(is_down))
                .map(report::Sid::sentence)
        };
        let hold = self.resolver.hold().map(str::to_owned);
        let problem = (hold.or_else(|| self.dataplane.problem())).or_else(missing_sid);
        problem.or_else(|| self.intent_problem.clone())
    }

    /// All but the router id, which is BGP's to tell.
    pub fn summary(&mut self) -> Summary {
        let counters = self.dataplane.counters();
        let traffic =
            |found: Option<&dataplane_shim::Traffic>| found.copied().unwrap_or_default().into();
        let mut sids = self
            .resolver
            .describe_sids(|sid| traffic(counters.sids.get(sid)));
        let vpns = self
            .resolver
            .describe_vpns(|vrf| traffic(counters.encapsulated.get(vrf)));
        let lines = self.resolver.describe_lines(
            |circuit| counters.lines.get(circuit).copied().unwrap_or_default(),
            |address| self.host.mtu_towards(address),
        );
        let frr = self.routing.frr();
        let mut locators = self.resolver.describe_locators();
        for locator in locators
            .iter_mut()
            .filter(|locator| locator.problem.is_none())
        {
            locator.problem =
                (frr.zip(locator.prefix)).and_then(|(frr, p)| frr.announcement_problem(p));
        }
        let mut policies = self.resolver.describe_policies();
        report::Policy::count_all(&mut policies, &counters.accounts);
        let problem = self.problem_among(&sids, &policies);
        // Only now, since what becomes of FRR's SIDs does not decide whether srv6d is ready.
        sids.extend(routing::foreign_sids(
            &self.host,
            self.dataplane(),
            &counters,
            self.resolver.config().security.has_edge(),
        ));
        let (source_address, source_origin) = self.resolver.source().unzip();
        let sid_sources = self.resolver.config().security.sid_sources.as_ref();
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
            interfaces: counters.interfaces.into_iter().map(Into::into).collect(),
            workers: counters.workers.into_iter().map(Into::into).collect(),
            sid_sources: sid_sources.into_iter().flatten().copied().collect(),
        };
        let encapsulated = counters.encapsulated.into_iter();
        Summary {
            status,
            locators,
            sids,
            policies,
            vpns,
            lines,
            drops: counters.drops.into_iter().map(Into::into).collect(),
            encapsulated: encapsulated.map(|(vrf, t)| (vrf, t.into())).collect(),
            route_counts: self.resolver.route_counts(),
            last_reload_ok: self.last_reload_ok,
        }
    }
}
