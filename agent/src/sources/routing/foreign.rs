//! The rows of `show` for the SIDs and segment routes of FRR, and of whoever else makes them.

use std::collections::BTreeSet;

use dataplane_shim::{Behavior, Dataplane, Foreign, Host};
use ipnet::Ipv6Net;

use crate::model::paging::RouteRange;
use crate::model::report::text::describe_path;
use crate::model::report::{self, Origin};

fn origin(protocol: Option<&str>) -> Origin {
    protocol.map_or(Origin::Kernel, |_| Origin::Frr)
}

/// The rows have no counters.
pub fn foreign_sids(
    host: &Host,
    dataplane: &dyn Dataplane,
    has_edge: bool,
) -> impl Iterator<Item = (Ipv6Net, report::Sid)> {
    host.foreign_sids().into_iter().filter_map(move |prefix| {
        let key = Foreign::key_of(prefix);
        let found = host.foreign(&key)?;
        let problem = dataplane.foreign_problem(host, &key);
        let nested = !has_edge && found.may_end_tunnels();
        let sid = found.sid.unwrap_or(Behavior::End.into());
        let row = report::Sid {
            nested,
            behavior: found.behavior?.to_owned(),
            protocol: found.protocol.map(str::to_owned),
            ..report::Sid::new(prefix, &sid, origin(found.protocol), problem)
        };
        Some((prefix, row))
    })
}

pub fn foreign_routes(
    host: &Host,
    dataplane: &dyn Dataplane,
    range: &RouteRange,
) -> Vec<report::Route> {
    let sids = BTreeSet::from_iter(host.foreign_sids().into_iter().map(Foreign::key_of));
    let keys = Vec::from_iter(host.foreign_keys().filter(|key| !sids.contains(key)));
    let first = range.first(keys.iter().map(|key| (&key.vrf, key.to, key.from)));
    let rows = first.into_iter().filter_map(|key| {
        let found = host.foreign(&key)?;
        let paths = found.paths.iter().map(foreign_path).collect();
        let problem = dataplane.foreign_problem(host, &key);
        Some(report::Route {
            protocol: found.protocol.map(str::to_owned),
            ..report::Route::new(&key, origin(found.protocol), paths, problem)
        })
    });
    rows.collect()
}

/// For `lookup`: the origin, and where it leads in words.
pub fn foreign_candidate(found: &Foreign) -> (&'static str, Vec<String>) {
    let origin = match found.protocol {
        None => "kernel/other",
        Some("bgp") => "frr/bgp",
        Some("isis") => "frr/isis",
        Some("static") => "frr/static",
        Some(_) => "frr/other",
    };
    let weighted = found.paths.iter().any(|path| path.weight.get() != 1);
    let paths = found.paths.iter().map(foreign_path);
    let paths = paths.map(|path| describe_path(&path, weighted));
    let behavior = found.behavior.map(str::to_owned);
    (origin, behavior.into_iter().chain(paths).collect())
}

/// Someone else's path may have an interface and no gateway.
fn foreign_path(path: &dataplane_shim::Path) -> report::Path {
    let mut path = report::Path::from(path);
    path.via = path.via.filter(|gateway| !gateway.is_unspecified());
    path
}
