//! All that paths depend on, besides their own route.

use std::net::{IpAddr, Ipv6Addr};
use std::num::NonZeroU16;

use bgp_srv6::Color;
use dataplane_shim::{Csid, EncapMode, KeyId, SegmentList};
use rustc_hash::FxHashMap;

use super::colors::Colors;
use super::dependencies::{Dependencies, Input, Reads};
use super::planner::Planner;
use super::structures::Structures;

#[derive(Default)]
pub struct Headend {
    pub structures: Structures,
    pub(super) policies: FxHashMap<String, PolicyState>,
    pub(super) colors: Colors,
}

/// What those who are steered into a policy see of it.
#[derive(PartialEq, Eq)]
pub struct PolicyState {
    /// The colour and the endpoint.
    pub key: Option<(u32, IpAddr)>,
    /// Whether a route that the policy cannot carry may go another way.
    pub fallback: bool,
    /// `None` while it is down.
    pub active: Option<Active>,
}

/// The valid lists of a policy's active candidate path, as they are written.
#[derive(PartialEq, Eq)]
pub struct Active {
    pub mode: EncapMode,
    pub hmac_key: Option<KeyId>,
    pub lists: Vec<(SegmentList, NonZeroU16)>,
}

/// One path of a BGP route.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct VpnNexthop {
    pub sid: Ipv6Addr,
    pub block_bits: u8,
    /// Its lengths, if BGP says that it has the REPLACE-CSID flavour.
    pub replace_csid: Option<Csid>,
    pub next_hop: IpAddr,
    /// The highest first.
    pub colors: Vec<Color>,
}

impl From<bgp_srv6::Path> for VpnNexthop {
    fn from(path: bgp_srv6::Path) -> Self {
        Self {
            sid: path.sid,
            block_bits: path.structure.block_bits,
            replace_csid: crate::model::csid::replace_csid(path.behavior, path.structure),
            next_hop: path.next_hop.to_canonical(),
            colors: path.colors.into_iter().flatten().collect(),
        }
    }
}

impl VpnNexthop {
    /// A SID from the file, of which nothing else is known.
    pub fn stated(sid: Ipv6Addr) -> Self {
        Self {
            sid,
            block_bits: 0,
            replace_csid: None,
            next_hop: Ipv6Addr::UNSPECIFIED.into(),
            colors: Vec::new(),
        }
    }
}

impl PolicyState {
    /// A policy that is down is passed over, unless it allows no fallback.
    fn selectable_by(&self) -> Option<(u32, IpAddr)> {
        self.key.filter(|_| self.active.is_some() || !self.fallback)
    }
}

impl Headend {
    pub fn planner<'a>(&'a self, reads: &'a Reads) -> Planner<'a> {
        Planner {
            headend: self,
            reads,
        }
    }

    /// With `None`, the policy has left the configuration.
    pub fn set_policy(
        &mut self,
        name: &str,
        state: Option<PolicyState>,
        dependencies: &mut Dependencies,
    ) {
        let old = self.policies.get(name);
        if old == state.as_ref() {
            return;
        }
        let [before, after] = [old, state.as_ref()].map(|it| it?.selectable_by());
        if before != after {
            if let Some(key) = before {
                self.colors.remove(key, name, dependencies);
            }
            if let Some(key) = after {
                self.colors.insert(key, name, dependencies);
            }
        }
        match state {
            Some(state) => self.policies.insert(name.to_owned(), state),
            None => self.policies.remove(name),
        };
        dependencies.invalidate(Input::Policy(name.to_owned()));
    }
}
