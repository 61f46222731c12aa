//! The routes that compete for one prefix, in the kernel's order of preference.

use crate::host::{HostRoute, Routes};

/// What a notification does to them.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    Unchanged,
    Changed {
        routes: Routes,
        /// The route that went may have kept others out of the dumps.
        may_reveal: bool,
    },
    /// Several routes share the name, or part of a multipath route changed. Only a dump can tell.
    Unclear,
}

/// Takes a route from a dump, which lists those of equal rank in the order of their use.
pub(super) fn append(routes: &[HostRoute], route: HostRoute) -> Routes {
    if routes.contains(&route) {
        return routes.into();
    }
    let (better, worse) = routes.split_at(routes.partition_point(|it| it.rank() <= route.rank()));
    let all = better.iter().cloned().chain([route]);
    all.chain(worse.iter().cloned()).collect()
}

pub(super) fn add(routes: &[HostRoute], route: HostRoute, replace: bool) -> Outcome {
    if routes.contains(&route) {
        return Outcome::Unchanged;
    }
    let mut namesakes = routes
        .iter()
        .enumerate()
        .filter(|it| it.1.rank() == route.rank());
    match (namesakes.next(), namesakes.next()) {
        (None, _) => Outcome::Changed {
            routes: append(routes, route),
            may_reveal: false,
        },
        (Some((at, old)), None) if replace => {
            let mut all = routes.to_vec();
            all.splice(at..=at, [route]);
            Outcome::Changed {
                routes: all.into(),
                may_reveal: old.may_hide_others,
            }
        }
        _ => Outcome::Unclear,
    }
}

pub(super) fn remove(routes: &[HostRoute], route: &HostRoute) -> Outcome {
    let is_namesake = |other: &HostRoute| other.rank() == route.rank();
    let is_it = |other: &HostRoute| {
        is_namesake(other) && other.kind == route.kind && other.ties.device == route.ties.device
    };
    match routes.iter().position(is_it) {
        Some(at) => {
            let mut all = routes.to_vec();
            let may_reveal = all.remove(at).may_hide_others;
            let routes = all.into();
            Outcome::Changed { routes, may_reveal }
        }
        None if routes.iter().any(is_namesake) => Outcome::Unclear,
        None => Outcome::Unchanged,
    }
}
