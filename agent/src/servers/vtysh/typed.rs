//! What has been typed: segment lists and policies as pathd has them, complete or not.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use dataplane_shim::MAX_SEGMENTS;
use imbl::OrdSet;

use super::refusal::Refusal;
use crate::model::config::SharedMap;

pub const MAX_LISTS: usize = 4096;
pub const MAX_POLICIES: usize = 1024;
pub const MAX_CANDIDATES: usize = 16;
/// As in pathd.
pub const LONGEST_NAME: usize = 64;

/// The fields are in the order by which pathd sorts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub endpoint: IpAddr,
    pub color: u32,
}

impl Key {
    const LEAST: Self = Self {
        endpoint: IpAddr::V4(Ipv4Addr::UNSPECIFIED),
        color: 0,
    };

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

/// By index.
pub type Segments = BTreeMap<u32, Ipv6Addr>;

/// A clone is cheap, and so is comparing it with what has become of it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Typed {
    /// By name.
    pub lists: SharedMap<String, Segments>,
    pub policies: SharedMap<Key, Policy>,
    /// The policies that have a `name`.
    named: SharedMap<String, Key>,
    /// Each list that a policy names, with that policy.
    users: OrdSet<(String, Key)>,
}

impl Typed {
    /// Changes nothing if it fails.
    pub fn apply(&mut self, edit: Edit) -> Result<(), Refusal> {
        match edit {
            Edit::RemoveAll => *self = Self::default(),
            Edit::AddList(name) => {
                check_name(&name)?;
                if !self.lists.contains_key(&name) {
                    check_count(self.lists.len() + 1, MAX_LISTS, "segment lists")?;
                    self.lists.insert(name, Segments::new());
                }
            }
            // pathd refuses while it is in use, but frr-reload removes a list before its users.
            Edit::RemoveList(name) => drop(self.lists.remove(&name)),
            Edit::Segment(name, index, sid) => self.set_segment(name, index, sid)?,
            Edit::AddPolicy(key) => {
                check_key(key)?;
                if !self.policies.contains_key(&key) {
                    check_count(self.policies.len() + 1, MAX_POLICIES, "policies")?;
                    self.set_policy(key, Policy::default());
                }
            }
            Edit::RemovePolicy(key) => self.remove_policy(key),
            Edit::Name(key, name) => {
                if let Some(name) = &name {
                    self.check_policy_name(key, name)?;
                }
                self.set_policy(
                    key,
                    Policy {
                        name,
                        ..self.policy(key)?
                    },
                );
            }
            Edit::Candidate(key, preference, None) => {
                let mut policy = self.policy(key)?;
                policy.candidates.remove(&preference);
                self.set_policy(key, policy);
            }
            Edit::Candidate(key, preference, Some(candidate)) => {
                check_name(&candidate.name)?;
                check_name(&candidate.list)?;
                let mut policy = self.policy(key)?;
                policy.candidates.insert(preference, candidate);
                let what = "candidate paths in a policy";
                check_count(policy.candidates.len(), MAX_CANDIDATES, what)?;
                self.set_policy(key, policy);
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
        let key = self.users_of(name).next()?;
        Some(format!(
            "Note: {key} names this list, and that candidate path is now out of use\n"
        ))
    }

    /// In the order of travel. `None` while the list is missing or empty.
    pub fn segments(&self, candidate: &TypedCandidate) -> Option<Vec<Ipv6Addr>> {
        let list = self.lists.get(&candidate.list)?;
        (!list.is_empty()).then(|| list.values().copied().collect())
    }

    /// The policies that name a list.
    pub fn users_of<'a>(&'a self, list: &'a str) -> impl Iterator<Item = Key> {
        let onwards = self.users.range((list.to_owned(), Key::LEAST)..);
        onwards.map_while(move |(name, key)| (name == list).then_some(*key))
    }

    fn policy(&self, key: Key) -> Result<Policy, Refusal> {
        (self.policies.get(&key).cloned()).ok_or(Refusal::PolicyRemoved(key))
    }

    fn set_policy(&mut self, key: Key, policy: Policy) {
        self.remove_policy(key);
        if let Some(name) = &policy.name {
            self.named.insert(name.clone(), key);
        }
        let lists = policy.candidates.values().map(|it| (it.list.clone(), key));
        self.users.extend(lists);
        self.policies.insert(key, policy);
    }

    fn remove_policy(&mut self, key: Key) {
        let Some(policy) = self.policies.remove(&key) else {
            return;
        };
        if let Some(name) = &policy.name {
            self.named.remove(name);
        }
        for candidate in policy.candidates.values() {
            self.users.remove(&(candidate.list.clone(), key));
        }
    }

    fn set_segment(
        &mut self,
        name: String,
        index: u32,
        sid: Option<Ipv6Addr>,
    ) -> Result<(), Refusal> {
        let Some(mut list) = self.lists.get(&name).cloned() else {
            return Err(Refusal::ListRemoved(name));
        };
        match sid {
            Some(sid) if !crate::model::locator::is_routable(sid) => return Err(Refusal::Sid(sid)),
            Some(sid) => list.insert(index, sid),
            None => list.remove(&index),
        };
        check_count(list.len(), MAX_SEGMENTS, "segments in a list")?;
        self.lists.insert(name, list);
        Ok(())
    }

    /// Routes refer to a policy by its name, so no two may share one, although pathd's may.
    fn check_policy_name(&self, key: Key, name: &str) -> Result<(), Refusal> {
        check_name(name)?;
        match (self.named.get(name).copied()).or_else(|| Key::from_default_name(name)) {
            Some(owner) if owner != key => Err(Refusal::NameTaken(name.to_owned(), owner)),
            _ => Ok(()),
        }
    }
}

fn check_count(count: usize, most: usize, what: &'static str) -> Result<(), Refusal> {
    (count <= most)
        .then_some(())
        .ok_or(Refusal::Full { most, what })
}

fn check_key(Key { endpoint, color }: Key) -> Result<(), Refusal> {
    if color == 0 {
        return Err(Refusal::ZeroColor);
    }
    if endpoint.is_multicast() || endpoint != endpoint.to_canonical() {
        return Err(Refusal::Endpoint(endpoint));
    }
    Ok(())
}

/// A name is printed into frr.conf, and has to be one word when that is read again.
fn check_name(name: &str) -> Result<(), Refusal> {
    let unfit = |c: char| c.is_control() || c.is_whitespace() || matches!(c, '|' | '\u{fffd}');
    if !(1..=LONGEST_NAME).contains(&name.len()) || name.contains(unfit) {
        return Err(Refusal::UnfitName);
    }
    Ok(())
}
