//! Which routes may be used, and which of them are best (RFC 4271, 9.1; RFC 4456, 9).

use std::cmp::Reverse;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use rustc_hash::{FxHashMap, FxHashSet};

use super::Advertisement;
use crate::codec::{GRACEFUL_SHUTDOWN, ServiceTlv};
use crate::sid::{Label, SidInformation};
use crate::{Config, Origin, Path, RouteDistinguisher, RouteStatus};

pub(crate) const DEFAULT_LOCAL_PREF: u32 = 100;

/// All that the decision needs of a route. Routes that differ in nothing else share a path set.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct CandidateRoute {
    pub path: Path,
    /// LOCAL_PREF, the length of the AS path, and ORIGIN. The least is best.
    preference: (Reverse<u32>, usize, Origin),
    neighbor_as: Option<u32>,
    med: u32,
    internal: bool,
    /// The router id, the length of the cluster list, the neighbour and the route distinguisher.
    /// No two routes to a prefix have the same.
    tie_break: (Ipv4Addr, usize, IpAddr, Option<RouteDistinguisher>),
}

impl Advertisement {
    /// The first valid SID (RFC 9252, 3.1 and 7), and its whole value for a route with this label.
    pub(super) fn sid(
        &self,
        service: ServiceTlv,
        label: Option<Label>,
    ) -> Result<(&SidInformation, Ipv6Addr), RouteStatus> {
        let mut first_error = None;
        for information in self.attributes.sids(service) {
            match information.resolve(label) {
                Ok(sid) => return Ok((information, sid)),
                Err(why) => _ = first_error.get_or_insert(why),
            }
        }
        Err(first_error.map_or(RouteStatus::NoSid, RouteStatus::InvalidSid))
    }

    /// The candidate that one of its routes makes, or why that route can never be used.
    pub fn candidate(
        &self,
        service: ServiceTlv,
        rd: Option<RouteDistinguisher>,
        label: Option<Label>,
        local: &Config,
    ) -> Result<CandidateRoute, RouteStatus> {
        let attributes = &self.attributes;
        if attributes.as_path.asns().any(|asn| asn == local.asn) {
            return Err(RouteStatus::AsLoop);
        }
        if attributes.originator_id == Some(local.router_id) {
            return Err(RouteStatus::OwnRoute);
        }
        let (information, sid) = self.sid(service, label)?;
        // RFC 4271, 6.3.
        let is_ours = self.next_hop == self.source.local_address && !self.next_hop.is_loopback();
        if is_ours || self.next_hop.is_unspecified() || self.next_hop.is_multicast() {
            return Err(RouteStatus::InvalidNextHop);
        }
        let local_pref = if attributes.communities.contains(&GRACEFUL_SHUTDOWN) {
            0
        } else {
            attributes.local_pref.unwrap_or(DEFAULT_LOCAL_PREF)
        };
        Ok(CandidateRoute {
            path: Path {
                sid,
                behavior: information.sid.behavior,
                structure: information.sid.structure,
                next_hop: self.next_hop,
                color: attributes.color(),
                colors: attributes.colors(),
            },
            preference: (
                Reverse(local_pref),
                attributes.as_path.length(),
                attributes.origin,
            ),
            neighbor_as: attributes.as_path.neighbor_as(),
            med: attributes.med.unwrap_or(0),
            internal: !self.source.external,
            tie_break: (
                attributes.originator_id.unwrap_or(self.source.router_id),
                attributes.cluster_list_length,
                self.source.address,
                rd,
            ),
        })
    }
}

/// A candidate whose SID is reachable.
pub(crate) struct Reachable<'a, T> {
    pub tag: T,
    pub candidate: &'a CandidateRoute,
    pub metric: u32,
}

fn keep_least<T, K: Ord>(all: &mut Vec<T>, key: impl Fn(&T) -> K) {
    if let Some(least) = all.iter().map(&key).min() {
        all.retain(|one| key(one) == least);
    }
}

/// Keeps those that tie as far as the IGP's metric, one for each SID, with the best first.
pub(crate) fn keep_best<T>(all: &mut Vec<Reachable<'_, T>>, max_paths: usize) {
    keep_least(all, |one| one.candidate.preference);

    // MEDs compare only within one neighbouring AS, so this step is no ordering.
    let mut least_med = FxHashMap::default();
    for Reachable { candidate, .. } in all.iter() {
        let least = least_med.entry(candidate.neighbor_as).or_insert(u32::MAX);
        *least = candidate.med.min(*least);
    }
    all.retain(|one| least_med.get(&one.candidate.neighbor_as) == Some(&one.candidate.med));

    keep_least(all, |one| (one.candidate.internal, one.metric));
    all.sort_by_key(|one| one.candidate.tie_break);
    // Two reflectors give the same path twice, which must not double its share.
    let mut sids = FxHashSet::default();
    all.retain(|one| sids.insert(one.candidate.path.sid));
    all.truncate(max_paths);
}
