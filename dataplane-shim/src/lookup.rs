//! Explains a lookup: every route that holds a destination, and why one wins.

use std::cmp::Reverse;
use std::net::{IpAddr, Ipv6Addr};

use ipnet::{IpNet, Ipv6Net};

use crate::host::{Foreign, RouteKind};
use crate::sadr_fallback;
use crate::wanted::Wanted;
use crate::{
    Dataplane, Host, HostRoute, Path, Preference, RouteKey, RouteSource, SID_METRIC, Sid, VrfName,
};

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Candidate {
    pub to: IpNet,
    pub from: Option<Ipv6Net>,
    pub metric: u32,
    pub target: CandidateTarget,
    /// Why it was passed over. Only the winner has no reason.
    pub passed_over: Option<String>,
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum CandidateTarget {
    Sid(Sid),
    /// One of srv6d's routes. One that wins with no path drops its packets.
    Route(Preference, Vec<Path>),
    /// One of the kernel's, with where it leads in the words of `ip route`.
    Kernel(RouteSource, Vec<String>),
    /// A SID or a segment route of someone else's, or any route that only FPM has brought.
    Foreign(Foreign),
}

fn describe(host: &Host, vrf: &VrfName, route: &HostRoute) -> Vec<String> {
    let link = |ifindex| {
        let link = host
            .locate(vrf)
            .ok()
            .and_then(|(_, it)| it.mirror().links.get(&ifindex));
        link.map_or_else(|| format!("if{ifindex}"), |link| link.name.clone())
    };
    let word = match &route.kind {
        RouteKind::Forward(forwarding) => {
            let hops = forwarding.hops.iter().map(|hop| {
                let encap = if hop.encapsulates { "encap " } else { "" };
                let via = hop
                    .gateway
                    .map(|gateway| format!("via {gateway} "))
                    .unwrap_or_default();
                format!("{encap}{via}dev {}", link(hop.ifindex))
            });
            return hops.collect();
        }
        RouteKind::Address(_) | RouteKind::Shared => "local",
        RouteKind::Blackhole => "blackhole",
        RouteKind::Unreachable => "unreachable",
        RouteKind::Prohibit => "prohibit",
        RouteKind::Opaque => "kernel",
    };
    vec![word.to_owned()]
}

/// All routes to exactly `key.to`, best first. Only those that are not installed have a reason yet.
fn candidates(
    dataplane: &impl Dataplane,
    wanted: &Wanted,
    host: &Host,
    key: &RouteKey,
) -> Vec<Candidate> {
    let candidate = |from, metric, target, problem: Option<String>| Candidate {
        to: key.to,
        from,
        metric,
        target,
        passed_over: problem.map(|why| format!("it is not installed: {why}")),
    };
    let mut all = Vec::new();
    if let (IpNet::V6(prefix), true) = (key.to, key.vrf.is_default())
        && let Some(sid) = wanted.sids.get(&prefix)
    {
        let target = CandidateTarget::Sid(sid.clone());
        all.push(candidate(
            None,
            SID_METRIC,
            target,
            dataplane.sid_problem(host, &prefix),
        ));
    }
    for (key, route) in wanted.routes_to(key) {
        let paths = wanted
            .groups
            .get(&route.group)
            .into_iter()
            .flat_map(|group| &group.paths);
        let drops = dataplane.route_drops(host, key);
        let paths = paths.filter(|_| !drops).cloned().collect();
        let target = CandidateTarget::Route(route.preference, paths);
        all.push(candidate(
            key.from,
            route.preference.metric(),
            target,
            dataplane.route_problem(host, key).filter(|_| !drops),
        ));
    }
    let with_source = |from| RouteKey {
        from,
        ..key.clone()
    };
    let foreign = |route: &HostRoute, in_kernel| {
        let described = host.describe_foreign(&with_source(route.from), route, in_kernel);
        CandidateTarget::Foreign(described)
    };
    // Before the kernel's, over which they win at the same metric.
    for route in host.fpm_routes_to(&key.vrf, key.to) {
        let problem = dataplane.foreign_problem(host, &with_source(route.from));
        let target = foreign(route, false);
        all.push(candidate(route.from, route.metric, target, problem));
    }
    for route in host
        .vrf_table(&key.vrf)
        .into_iter()
        .flat_map(|table| table.all_to(key.to))
    {
        let target = match route.has_srv6() {
            true => foreign(route, true),
            false => CandidateTarget::Kernel(route.source(), describe(host, &key.vrf, route)),
        };
        all.push(candidate(route.from, route.metric, target, None));
    }
    all.sort_by_key(|it| {
        let rank = match it.target {
            CandidateTarget::Kernel(RouteSource::Local, _) => 0,
            CandidateTarget::Sid(_) => 1,
            _ => 2,
        };
        (
            rank,
            Reverse(it.from.map(|from| from.prefix_len())),
            it.from,
            it.metric,
        )
    });
    all
}

/// All that hold `destination`, in the order in which a lookup considers them.
pub(crate) fn gather(
    dataplane: &impl Dataplane,
    wanted: &Wanted,
    host: &Host,
    vrf: &VrfName,
    destination: IpAddr,
) -> Vec<Candidate> {
    let prefixes = std::iter::successors(Some(IpNet::from(destination)), IpNet::supernet);
    let keys = prefixes.map(|to| RouteKey {
        vrf: vrf.clone(),
        to,
        from: None,
    });
    keys.flat_map(|key| candidates(dataplane, wanted, host, &key))
        .collect()
}

/// Passes over the plain routes that Linux does not see, and that no [`sadr_fallback`] repeats.
pub(crate) fn hide(
    mut all: Vec<Candidate>,
    wanted: &Wanted,
    host: &Host,
    vrf: &VrfName,
) -> Vec<Candidate> {
    for same in all.chunk_by_mut(|one, other| one.to == other.to) {
        let plain = RouteKey {
            vrf: vrf.clone(),
            to: same[0].to,
            from: None,
        };
        let installed = same.iter_mut().filter(|it| it.passed_over.is_none());
        let (specific, plains): (Vec<_>, Vec<_>) = installed.partition(|it| it.from.is_some());
        let is_own = |it: &&mut Candidate| matches!(it.target, CandidateTarget::Route(..));
        let is_repeated = sadr_fallback::is_needed(wanted, &plain)
            && (plains.iter().any(is_own)
                || sadr_fallback::copy_of_foreign(host, &plain).is_some());
        if specific.is_empty() || plain.to.prefix_len() == 0 || is_repeated {
            continue;
        }
        for it in plains {
            // The router's addresses are in a table of their own.
            if !matches!(it.target, CandidateTarget::Kernel(RouteSource::Local, _)) {
                let why = "Linux hides it behind the source-specific routes to its destination";
                it.passed_over = Some(why.to_owned());
            }
        }
    }
    all
}

/// Gives all but the winner a reason. Without a source, no source-specific route matches.
pub(crate) fn judge(mut all: Vec<Candidate>, source: Option<Ipv6Addr>) -> Vec<Candidate> {
    let mut winner = None;
    let dead_sid = all.iter().find_map(|it| match &it.target {
        CandidateTarget::Foreign(found) if !found.in_kernel && it.passed_over.is_some() => {
            found.behavior.map(|_| it.to.prefix_len())
        }
        _ => None,
    });
    for it in all.iter_mut().filter(|it| it.passed_over.is_none()) {
        let matches = it
            .from
            .is_none_or(|from| source.is_some_and(|source| from.contains(&source)));
        let why = match winner {
            _ if !matches => "its source does not match",
            None if dead_sid > Some(it.to.prefix_len()) => {
                "a SID that is not installed has a longer prefix, and drops the packet"
            }
            None => {
                winner = Some((it.to, it.from));
                continue;
            }
            Some((to, _)) if to != it.to => "a longer destination wins",
            Some((_, from)) if from > it.from => "a longer source wins",
            Some(_) => "a better route has the same prefix",
        };
        it.passed_over = Some(why.to_owned());
    }
    all
}
