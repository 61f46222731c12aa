//! Which policy a route's colour selects (RFC 9256, section 8.8.1).

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use bgp_srv6::{Color, ColorEndpoints};

use crate::model::config::Policy;

/// By colour, and then by endpoint.
#[derive(Default, PartialEq, Eq)]
pub struct Colors(BTreeMap<u32, BTreeMap<IpAddr, Selected>>);

#[derive(PartialEq, Eq)]
pub struct Selected {
    pub name: String,
    /// Whether a route that the policy cannot carry may go another way.
    pub fallback: bool,
}

impl Colors {
    /// A policy that is down is passed over, unless it allows no fallback.
    pub fn insert(&mut self, policy: &Policy, is_up: bool) {
        if let Some((color, endpoint)) = policy.key.filter(|_| is_up || !policy.fallback) {
            let (name, fallback) = (policy.name.clone(), policy.fallback);
            let endpoints = self.0.entry(color).or_default();
            endpoints.insert(endpoint, Selected { name, fallback });
        }
    }

    pub fn select(&self, color: Color, next_hop: IpAddr) -> Option<&Selected> {
        let endpoints = self.0.get(&color.value)?;
        let other_family = |endpoint: &IpAddr| endpoint.is_ipv4() != next_hop.is_ipv4();
        let null = || {
            let mut nulls = [Ipv6Addr::UNSPECIFIED.into(), Ipv4Addr::UNSPECIFIED.into()];
            nulls.sort_by_key(other_family);
            nulls.iter().find_map(|null| endpoints.get(null))
        };
        let any = || {
            Some(
                endpoints
                    .iter()
                    .min_by_key(|(endpoint, _)| other_family(endpoint))?
                    .1,
            )
        };
        let exact = endpoints.get(&next_hop);
        match color.endpoints {
            ColorEndpoints::NextHop => exact,
            ColorEndpoints::Null => exact.or_else(null),
            ColorEndpoints::Any => exact.or_else(null).or_else(any),
        }
    }
}
