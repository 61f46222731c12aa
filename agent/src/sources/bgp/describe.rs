//! The speaker's state, as `show` and the metrics tell it.

use std::time::Instant;

use bgp_srv6::{Family, NeighborStatus, ReceivedRoute, RouteStatus, State};
use dataplane_shim::RouteKey;

use super::task::Task;
use crate::model::config::Neighbor;
use crate::model::paging::RouteRange;
use crate::model::report::{self, Origin};

pub fn neighbors(task: &Task) -> Vec<report::Neighbor> {
    let statuses = task.speaker.neighbors(Instant::now());
    let rows = task.applied.neighbors().iter().map(|(address, config)| {
        let found = statuses.binary_search_by_key(address, |status| status.address);
        neighbor(config, found.ok().map(|index| &statuses[index]))
    });
    rows.collect()
}

fn neighbor(config: &Neighbor, status: Option<&NeighborStatus>) -> report::Neighbor {
    let families = || status.into_iter().flat_map(|status| &status.families);
    let last_error = match status {
        Some(status) => (families()
            .find_map(|family| family.withheld)
            .map(str::to_owned))
        .or_else(|| status.last_update_error.clone())
        .or_else(|| status.last_error.clone()),
        None => Some("waiting for FRR's router id; or set `router-id` in [bgp]".to_owned()),
    };
    let last_error = match status.and_then(|status| status.stale_seconds) {
        None => last_error,
        Some(seconds) => {
            let kept =
                format!("graceful restart: its earlier routes are kept for up to {seconds} s");
            Some(last_error.map_or(kept.clone(), |error| format!("{kept}; {error}")))
        }
    };
    let state = match status.map_or(State::Idle, |status| status.state) {
        State::Idle => "idle",
        State::Connect => "connect",
        State::Active => "active",
        State::OpenSent => "open-sent",
        State::OpenConfirm => "open-confirm",
        State::Established => "established",
    };
    let name = |family| match family {
        Family::Vpnv4 => "vpnv4".to_owned(),
        Family::Vpnv6 => "vpnv6".to_owned(),
        other => other.to_string(),
    };
    report::Neighbor {
        address: config.session.address,
        port: config.transport.port,
        asn: config.session.asn,
        state: state.to_owned(),
        router_id: status.and_then(|status| status.router_id),
        uptime_seconds: status.and_then(|status| status.uptime_seconds),
        families: families().map(|status| name(status.family)).collect(),
        prefixes_received: families().map(|family| family.received).sum(),
        prefixes_sent: families().map(|family| family.advertised).sum(),
        last_error,
    }
}

pub fn unusable_routes(task: &Task, range: &RouteRange) -> Vec<report::Route> {
    // A span may start with the last key of the page before.
    let limit = range.limit.saturating_add(1);
    let routes = task.speaker.unusable_routes(|vrf| range.span(vrf), limit);
    range.first_rows(routes.into_iter().filter_map(unusable))
}

fn unusable(route: ReceivedRoute) -> Option<report::Route> {
    let why = match (route.status, route.sid) {
        (RouteStatus::SidUnreachable, Some(sid)) => format!("SID {sid} is unreachable"),
        (status, _) => status.to_string(),
    };
    let key = RouteKey {
        vrf: route.vrf?.parse().ok()?,
        to: route.prefix,
        from: None,
    };
    let problem = format!("{why} (from neighbor {})", route.neighbor);
    Some(report::Route::new(
        &key,
        Origin::Bgp,
        Vec::new(),
        Some(problem),
    ))
}
