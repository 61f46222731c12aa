//! `vtysh.json` in `state-dir`: what has been typed. FRR replays its configuration only when FRR
//! itself starts, so srv6d has to remember its part.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::refusal::Refusal;
use super::typed::{Edit, Key, Policy, Segments, Typed, TypedCandidate};
use crate::support::store::{Document, FORMAT, Journaled};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Contents {
    format: u64,
    segment_lists: BTreeMap<String, Segments>,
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

/// One change, in the journal. What has changed is removed, and then typed again if it remains.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Change {
    removed_lists: Vec<String>,
    removed_policies: Vec<(u32, IpAddr)>,
    segment_lists: BTreeMap<String, Segments>,
    policies: Vec<StoredPolicy>,
}

fn stored((key, policy): (&Key, &Policy)) -> StoredPolicy {
    let candidate = |(preference, TypedCandidate { name, list })| {
        let segment_list = list;
        (preference, StoredCandidate { name, segment_list })
    };
    let Policy { name, candidates } = policy.clone();
    StoredPolicy {
        color: key.color,
        endpoint: key.endpoint,
        name,
        candidate_paths: candidates.into_iter().map(candidate).collect(),
    }
}

pub(super) fn contents(typed: &Typed) -> impl Serialize + use<> {
    let lists = typed.lists.iter();
    Contents {
        format: FORMAT,
        segment_lists: lists.map(|(name, it)| (name.clone(), it.clone())).collect(),
        policies: typed.policies.iter().map(stored).collect(),
    }
}

pub(super) fn change(old: &Typed, new: &Typed) -> impl Serialize + use<> {
    let lists = Vec::from_iter(new.lists.changes_since(&old.lists));
    let policies = Vec::from_iter(new.policies.changes_since(&old.policies));
    let new_lists = (lists.iter()).filter_map(|it| Some((it.key.clone(), it.new?.clone())));
    let new_policies = policies.iter().filter_map(|it| Some((it.key, it.new?)));
    Change {
        removed_lists: lists.iter().map(|it| it.key.clone()).collect(),
        removed_policies: (policies.iter().map(|it| (it.key.color, it.key.endpoint))).collect(),
        segment_lists: new_lists.collect(),
        policies: new_policies.map(stored).collect(),
    }
}

impl Document for Typed {
    const NAME: &str = "vtysh.json";
    /// Twice what the most that can be typed takes.
    const LIMIT: u64 = 32 << 20;
    const ADVICE: &str = "delete the file and load frr.conf again with `vtysh -b`";

    fn parse(json: &[u8]) -> Result<Self, String> {
        let contents: Contents = serde_json::from_slice(json).map_err(|why| why.to_string())?;
        let mut typed = Self::default();
        retype(&mut typed, contents.segment_lists, contents.policies)
            .map_err(|it| it.to_string())?;
        Ok(typed)
    }
}

impl Journaled for Typed {
    fn replay(&mut self, json: &[u8]) -> Result<(), String> {
        let change: Change = serde_json::from_slice(json).map_err(|why| why.to_string())?;
        let lists = change.removed_lists.into_iter().map(Edit::RemoveList);
        let keys =
            (change.removed_policies.into_iter()).map(|(color, endpoint)| Key { endpoint, color });
        (lists.chain(keys.map(Edit::RemovePolicy)))
            .try_for_each(|edit| self.apply(edit))
            .and_then(|()| retype(self, change.segment_lists, change.policies))
            .map_err(|why| why.to_string())
    }
}

/// What was stored is typed in again, so that it is held to the same rules.
fn retype(
    typed: &mut Typed,
    lists: BTreeMap<String, Segments>,
    policies: Vec<StoredPolicy>,
) -> Result<(), Refusal> {
    let mut apply = |edit| typed.apply(edit);
    for (name, segments) in lists {
        apply(Edit::AddList(name.clone()))?;
        for (index, sid) in segments {
            apply(Edit::Segment(name.clone(), index, Some(sid)))?;
        }
    }
    for policy in policies {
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
    Ok(())
}
