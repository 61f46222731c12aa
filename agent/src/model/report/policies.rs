//! SR policies, with their candidate paths and segment lists.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};

use dataplane_shim::{Account, EncapMode, KeyId, SegmentList};
use serde::{Deserialize, Serialize};

use super::{Origin, Traffic};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Policy {
    pub name: String,
    #[serde(default)]
    pub origin: Origin,
    pub color: Option<u32>,
    pub endpoint: Option<IpAddr>,
    pub mode: EncapMode,
    pub hmac_key: Option<KeyId>,
    pub binding_sid: Option<Ipv6Addr>,
    pub up: bool,
    pub active_preference: Option<u32>,
    /// How often the active candidate path has changed, to or from none too.
    pub path_changes: u64,
    /// What was steered into any of its lists.
    #[serde(default)]
    pub traffic: Traffic,
    pub candidates: Vec<CandidatePath>,
}

impl Policy {
    /// Gives the policy and each of its lists their traffic, from the back end's accounts.
    pub fn counted(mut self, accounts: &BTreeMap<Account, dataplane_shim::Traffic>) -> Self {
        let mut account = Account {
            policy: self.name.as_str().into(),
            list: Ipv6Addr::UNSPECIFIED.into(),
        };
        let own = (accounts.range(&account..)).take_while(|(it, _)| it.policy == account.policy);
        self.traffic = own.map(|(_, traffic)| Traffic::from(*traffic)).sum();
        for list in self.candidates.iter_mut().flat_map(|it| &mut it.lists) {
            account.list = list.segments.clone();
            list.traffic = accounts.get(&account).copied().unwrap_or_default().into();
        }
        self
    }

    /// The lists that carry its traffic.
    pub fn active_lists(&self) -> impl Iterator<Item = &PolicyList> {
        let active = self.candidates.iter().filter(|candidate| candidate.active);
        active
            .flat_map(|candidate| &candidate.lists)
            .filter(|list| list.valid)
    }

    /// Which policy this is, and its state.
    pub fn sentence(&self) -> String {
        let (name, lists) = (&self.name, self.active_lists().count());
        let mut all = self
            .candidates
            .iter()
            .flat_map(|candidate| &candidate.lists);
        match (
            self.active_preference,
            all.find_map(|list| list.problem.as_ref()),
        ) {
            (Some(preference), _) => {
                format!("policy {name} is up, on {lists} of the lists with preference {preference}")
            }
            (None, Some(why)) => format!("policy {name} is down: {why}"),
            (None, None) => {
                format!("policy {name} is down: it has no candidate path with a segment list")
            }
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CandidatePath {
    pub name: Option<String>,
    pub preference: u32,
    pub valid: bool,
    pub active: bool,
    pub lists: Vec<PolicyList>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PolicyList {
    pub segments: SegmentList,
    pub sent: Option<SegmentList>,
    pub weight: u16,
    pub valid: bool,
    pub problem: Option<String>,
    /// Candidate paths that have the same list share its count.
    #[serde(default)]
    pub traffic: Traffic,
}
