//! What has been typed: segment lists and policies as pathd has them, complete or not.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, Ipv6Addr};

use dataplane_shim::MAX_SEGMENTS;

pub const MAX_LISTS: usize = 4096;
pub const MAX_POLICIES: usize = 1024;
pub const MAX_CANDIDATES: usize = 16;
/// As in pathd.
const LONGEST_NAME: usize = 64;

/// The fields are in the order by which pathd sorts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub endpoint: IpAddr,
    pub color: u32,
}

impl Key {
    pub fn of(policy: &crate::model::report::Policy) -> Option<Self> {
        let (endpoint, color) = policy.endpoint.zip(policy.color)?;
        Some(Self { endpoint, color })
    }

    /// What the rest of srv6d calls a policy that has no `name`.
    fn default_name(self) -> String {
        format!("color-{}-{}", self.color, self.endpoint)
    }

    fn from_default_name(name: &str) -> Option<Self> {
        let (color, endpoint) = name.strip_prefix("color-")?.split_once('-')?;
        let (color, endpoint) = (color.parse().ok()?, endpoint.parse().ok()?);
        Some(Self { endpoint, color })
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "policy color {} endpoint {}", self.color, self.endpoint)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Policy {
    pub name: Option<String>,
    /// By preference.
    pub candidates: BTreeMap<u32, TypedCandidate>,
}

impl Policy {
    pub fn full_name(&self, key: Key) -> String {
        self.name.clone().unwrap_or_else(|| key.default_name())
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TypedCandidate {
    pub name: String,
    /// It need not exist yet.
    pub list: String,
}

/// One line's change. `None` is the `no` form.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Edit {
    AddList(String),
    RemoveList(String),
    Segment(String, u32, Option<Ipv6Addr>),
    AddPolicy(Key),
    RemovePolicy(Key),
    Name(Key, Option<String>),
    Candidate(Key, u32, Option<TypedCandidate>),
    RemoveAll,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Typed {
    /// By name, and then by index.
    pub lists: BTreeMap<String, BTreeMap<u32, Ipv6Addr>>,
    pub policies: BTreeMap<Key, Policy>,
}

impl Typed {
    /// Changes nothing if it fails.
    pub fn apply(&mut self, edit: Edit) -> Result<(), String> {
        match edit {
            Edit::RemoveAll => *self = Self::default(),
            Edit::AddList(name) => {
                check_name(&name)?;
                check_room(&self.lists, &name, MAX_LISTS, "segment lists")?;
                self.lists.entry(name).or_default();
            }
            // pathd refuses while it is in use, but frr-reload removes a list before its users.
            Edit::RemoveList(name) => drop(self.lists.remove(&name)),
            Edit::Segment(name, index, sid) => self.set_segment(&name, index, sid)?,
            Edit::AddPolicy(key) => {
                check_key(key)?;
                check_room(&self.policies, &key, MAX_POLICIES, "policies")?;
                self.policies.entry(key).or_default();
            }
            Edit::RemovePolicy(key) => drop(self.policies.remove(&key)),
            Edit::Name(key, name) => {
                if let Some(name) = &name {
                    self.check_policy_name(key, name)?;
                }
                self.policy(key)?.name = name;
            }
            Edit::Candidate(key, preference, None) => {
                self.policy(key)?.candidates.remove(&preference);
            }
            Edit::Candidate(key, preference, Some(candidate)) => {
                check_name(&candidate.name)?;
                check_name(&candidate.list)?;
                let candidates = &mut self.policy(key)?.candidates;
                let what = "candidate paths in a policy";
                check_room(candidates, &preference, MAX_CANDIDATES, what)?;
                candidates.insert(preference, candidate);
            }
        }
        Ok(())
    }

    /// What to tell someone whose edit does more than they may know.
    pub fn side_effect(&self, edit: &Edit) -> Option<String> {
        let Edit::RemoveList(name) = edit else {
            return None;
        };
        self.lists.get(name)?;
        let uses = |policy: &Policy| policy.candidates.values().any(|it| it.list == *name);
        let (key, _) = self.policies.iter().find(|(_, policy)| uses(policy))?;
        Some(format!(
            "Note: {key} names this list, and that candidate path is now out of use\n"
        ))
    }

    /// In the order of travel. `None` while the list is missing or empty.
    pub fn segments(&self, candidate: &TypedCandidate) -> Option<Vec<Ipv6Addr>> {
        let list = self.lists.get(&candidate.list)?;
        (!list.is_empty()).then(|| list.values().copied().collect())
    }

    /// Each policy that can carry traffic, with the keys of a `[[policy]]`.
    pub fn complete_policies(&self) -> Vec<serde_json::Value> {
        let candidate = |(preference, candidate): (&u32, &TypedCandidate)| {
            Some(serde_json::json!({
                "name": candidate.name,
                "preference": preference,
                "segments": self.segments(candidate)?,
            }))
        };
        let policy = |(key, policy): (&Key, &Policy)| {
            let candidates = Vec::from_iter(policy.candidates.iter().filter_map(candidate));
            (!candidates.is_empty()).then(|| {
                serde_json::json!({
                    "name": policy.full_name(*key),
                    "color": key.color,
                    "endpoint": key.endpoint,
                    "candidate": candidates,
                })
            })
        };
        self.policies.iter().filter_map(policy).collect()
    }

    fn policy(&mut self, key: Key) -> Result<&mut Policy, String> {
        self.policies.get_mut(&key).ok_or_else(|| removed(key))
    }

    fn set_segment(&mut self, name: &str, index: u32, sid: Option<Ipv6Addr>) -> Result<(), String> {
        let list = self.lists.get_mut(name);
        let list = list.ok_or_else(|| removed(format_args!("segment-list {name}")))?;
        let Some(sid) = sid else {
            list.remove(&index);
            return Ok(());
        };
        if !crate::model::locator::is_routable(sid) {
            return Err(format!(
                "{sid} cannot be a SID: it is not a routable unicast address"
            ));
        }
        check_room(list, &index, MAX_SEGMENTS, "segments in a list")?;
        list.insert(index, sid);
        Ok(())
    }

    /// Routes refer to a policy by its name, so no two may share one, although pathd's may.
    fn check_policy_name(&self, key: Key, name: &str) -> Result<(), String> {
        check_name(name)?;
        let mut policies = self.policies.iter();
        let named = policies.find(|(_, policy)| policy.name.as_deref() == Some(name));
        match (named.map(|(key, _)| *key)).or_else(|| Key::from_default_name(name)) {
            Some(owner) if owner != key => Err(format!(
                "The name {name} belongs to {owner}; choose another"
            )),
            _ => Ok(()),
        }
    }
}

fn removed(what: impl fmt::Display) -> String {
    format!("Another session has removed `{what}`; enter it again")
}

fn check_room<K: Ord, V>(
    all: &BTreeMap<K, V>,
    key: &K,
    most: usize,
    what: &str,
) -> Result<(), String> {
    if all.len() >= most && !all.contains_key(key) {
        return Err(format!("There can be at most {most} {what}"));
    }
    Ok(())
}

fn check_key(Key { endpoint, color }: Key) -> Result<(), String> {
    if color == 0 {
        return Err("A policy's color is 1 or more (RFC 9256, section 2.1)".to_owned());
    }
    if endpoint.is_multicast() || endpoint != endpoint.to_canonical() {
        return Err(format!(
            "{endpoint} cannot be an endpoint: give a plain unicast address, or :: for none"
        ));
    }
    Ok(())
}

/// A name is printed into frr.conf, and has to be one word when that is read again.
fn check_name(name: &str) -> Result<(), String> {
    let unfit = |c: char| c.is_control() || c.is_whitespace() || matches!(c, '|' | '\u{fffd}');
    if !(1..=LONGEST_NAME).contains(&name.len()) || name.contains(unfit) {
        return Err(format!(
            "A name is at most {LONGEST_NAME} bytes of printable UTF-8, without `|`"
        ));
    }
    Ok(())
}
