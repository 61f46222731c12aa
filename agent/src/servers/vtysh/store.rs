//! `vtysh.json` in `state-dir`: what has been typed. FRR replays its configuration only when FRR
//! itself starts, so srv6d has to remember its part.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};

use serde::{Deserialize, Serialize};

use super::typed::{Edit, Key, Typed, TypedCandidate};
use crate::support::store::{Document, FORMAT};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Contents {
    format: u64,
    segment_lists: BTreeMap<String, BTreeMap<u32, Ipv6Addr>>,
    policies: Vec<StoredPolicy>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct StoredPolicy {
    color: u32,
    endpoint: IpAddr,
    name: Option<String>,
    candidate_paths: BTreeMap<u32, StoredCandidate>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct StoredCandidate {
    name: String,
    segment_list: String,
}

pub(super) fn contents(typed: &Typed) -> impl Serialize {
    let candidate = |(preference, TypedCandidate { name, list })| {
        let segment_list = list;
        (preference, StoredCandidate { name, segment_list })
    };
    let Typed { lists, policies } = typed.clone();
    let policies = policies.into_iter().map(|(key, policy)| StoredPolicy {
        color: key.color,
        endpoint: key.endpoint,
        name: policy.name,
        candidate_paths: policy.candidates.into_iter().map(candidate).collect(),
    });
    Contents {
        format: FORMAT,
        segment_lists: lists,
        policies: policies.collect(),
    }
}

impl Document for Typed {
    const NAME: &str = "vtysh.json";
    /// Twice what the most that can be typed takes.
    const LIMIT: u64 = 32 << 20;
    const ADVICE: &str = "delete the file and load frr.conf again with `vtysh -b`";

    fn parse(json: &[u8]) -> Result<Self, String> {
        retype(serde_json::from_slice(json).map_err(|why| why.to_string())?)
    }
}

/// The file is typed in again, so that it is held to the same rules.
fn retype(contents: Contents) -> Result<Typed, String> {
    let mut typed = Typed::default();
    let mut apply = |edit| typed.apply(edit);
    for (name, segments) in contents.segment_lists {
        apply(Edit::AddList(name.clone()))?;
        for (index, sid) in segments {
            apply(Edit::Segment(name.clone(), index, Some(sid)))?;
        }
    }
    for policy in contents.policies {
        let (endpoint, color) = (policy.endpoint, policy.color);
        let key = Key { endpoint, color };
        apply(Edit::AddPolicy(key))?;
        apply(Edit::Name(key, policy.name))?;
        for (preference, stored) in policy.candidate_paths {
            let (name, list) = (stored.name, stored.segment_list);
            let candidate = Some(TypedCandidate { name, list });
            apply(Edit::Candidate(key, preference, candidate))?;
        }
    }
    Ok(typed)
}
