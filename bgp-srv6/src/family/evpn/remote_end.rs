//! Which of the routes that a line imports give its remote end (RFC 8214, 3.1).

use std::collections::BTreeSet;
use std::net::Ipv6Addr;

use super::nlri::Esi;
use super::routes::{EthernetRoute, EthernetRoutes, Key, Redundancy};
use crate::rib::{CandidateRoute, Reachable, Rib, keep_best};
use crate::{LineConfig, LineProblem, RemoteEnd, RouteStatus};

/// A route that can carry the line, if its SID can be reached.
pub(super) struct EligibleRoute<'a> {
    candidate: &'a CandidateRoute,
    esi: Esi,
    redundancy: Redundancy,
    is_backup: bool,
    mtu: u16,
    serial: u64,
}

impl<'a> EligibleRoute<'a> {
    /// `had_primary` is whether any PE has claimed to be the line's primary.
    pub fn of(
        line: &LineConfig,
        had_primary: bool,
        (key, route): (&Key, &'a EthernetRoute),
        all: &EthernetRoutes,
    ) -> Result<Self, LineProblem> {
        let candidate = route.candidate.as_ref().map_err(|status| match status {
            RouteStatus::NoSid => LineProblem::NoSid,
            other => LineProblem::Unusable(*other),
        })?;
        if candidate.path.behavior.is_for_ip() {
            return Err(LineProblem::WrongBehavior(candidate.path.behavior));
        }
        let layer2 = route.layer2();
        if layer2.control_word {
            return Err(LineProblem::ControlWord);
        }
        let (local, remote) = (line.mtu, layer2.mtu);
        if local != 0 && remote != 0 && local != remote {
            return Err(LineProblem::MtuMismatch { local, remote });
        }
        let esi = key.0.esi;
        let redundancy = all.redundancy(esi, candidate.path.next_hop, &line.import);
        let redundancy = redundancy.ok_or(LineProblem::SegmentDown)?;
        let is_backup = match (redundancy, layer2.primary, layer2.backup) {
            (_, true, _) => false,
            // The flags are defined for multihoming, so a lone PE need set neither.
            (Redundancy::SingleHomed, false, backup) => backup,
            (Redundancy::SingleActive, false, true) if had_primary => true,
            _ => return Err(LineProblem::Standby),
        };
        Ok(Self {
            candidate,
            esi,
            redundancy,
            is_backup,
            mtu: remote,
            serial: route.serial,
        })
    }

    pub fn sid(&self) -> Ipv6Addr {
        self.candidate.path.sid
    }
}

/// With no usable route, the problem is that of the one that came nearest to being used.
pub(super) fn choose(
    eligible: &[Result<EligibleRoute<'_>, LineProblem>],
    rib: &Rib,
) -> Result<RemoteEnd, LineProblem> {
    let mut problem = LineProblem::NoRoute;
    let mut usable = Vec::new();
    for route in eligible {
        let reached = route.as_ref().map_err(|why| *why).and_then(|route| {
            let metric = rib.metric_to(route.sid());
            Ok((
                route,
                metric.ok_or(LineProblem::SidUnreachable(route.sid()))?,
            ))
        });
        match reached {
            Ok(reached) => usable.push(reached),
            Err(why) => problem = std::cmp::max_by_key(problem, why, nearness),
        }
    }
    let is_backup = usable.iter().all(|(route, _)| route.is_backup);
    usable.retain(|(route, _)| route.is_backup == is_backup);

    let ranked = usable.iter().map(|&(tag, metric)| Reachable {
        tag,
        candidate: tag.candidate,
        metric,
    });
    let mut ranked = ranked.collect();
    keep_best(&mut ranked, 1);
    let best = ranked.first().ok_or(problem)?.tag;

    let eligible = usable.iter().map(|(route, _)| *route);
    let segment = eligible.filter(|route| route.esi == best.esi);
    let chosen = match best.redundancy {
        Redundancy::SingleHomed => vec![best],
        // While an election settles, two PEs may claim one role. The later is right.
        Redundancy::SingleActive => Vec::from_iter(segment.max_by_key(|route| route.serial)),
        Redundancy::AllActive => {
            let mut sids = BTreeSet::new();
            let distinct = segment.filter(|route| sids.insert(route.sid()));
            distinct.take(rib.max_paths()).collect()
        }
    };
    Ok(RemoteEnd {
        paths: chosen.iter().map(|route| route.candidate.path).collect(),
        mtu: chosen.iter().map(|route| route.mtu).min().unwrap_or(0),
        is_backup,
    })
}

fn nearness(problem: &LineProblem) -> u8 {
    match problem {
        LineProblem::NoSession | LineProblem::NoRoute => 0,
        LineProblem::Unusable(_) | LineProblem::NoSid => 1,
        LineProblem::Standby => 2,
        LineProblem::SegmentDown => 3,
        LineProblem::WrongBehavior(_) | LineProblem::ControlWord => 4,
        LineProblem::MtuMismatch { .. } => 5,
        LineProblem::SidUnreachable(_) => 6,
    }
}
