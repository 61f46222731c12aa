//! The installer's record of each route.

use std::collections::BTreeMap;

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;

use super::Entry;
use crate::Preference;
use crate::netlink::route::RouteId;

#[derive(Clone, Debug, Default)]
pub(super) struct Entries {
    /// The plain routes from BGP, which may number millions. A trie stores no key.
    learned: JointPrefixMap<IpNet, Entry>,
    others: BTreeMap<RouteId, Entry>,
}

fn learned(to: IpNet) -> RouteId {
    RouteId {
        to,
        from: None,
        metric: Preference::Learned.metric(),
    }
}

fn is_learned(id: &RouteId) -> bool {
    *id == learned(id.to)
}

impl Entries {
    pub fn len(&self) -> usize {
        self.learned.len() + self.others.len()
    }

    pub fn get(&self, id: &RouteId) -> Option<&Entry> {
        match is_learned(id) {
            true => self.learned.get(&id.to),
            false => self.others.get(id),
        }
    }

    pub fn get_mut(&mut self, id: &RouteId) -> Option<&mut Entry> {
        match is_learned(id) {
            true => self.learned.get_mut(&id.to),
            false => self.others.get_mut(id),
        }
    }

    pub fn insert(&mut self, id: RouteId, entry: Entry) {
        match is_learned(&id) {
            true => self.learned.insert(id.to, entry),
            false => self.others.insert(id, entry),
        };
    }

    pub fn remove(&mut self, id: &RouteId) {
        match is_learned(id) {
            true => self.learned.remove(&id.to),
            false => self.others.remove(id),
        };
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (RouteId, &mut Entry)> {
        let plain = self.learned.iter_mut().map(|(to, it)| (learned(to), it));
        plain.chain(self.others.iter_mut().map(|(id, it)| (*id, it)))
    }

    pub fn source_specific(&self, to: IpNet) -> impl Iterator<Item = (&RouteId, &Entry)> {
        let first = RouteId {
            metric: 0,
            ..learned(to)
        };
        let all = (self.others.range(first..)).take_while(move |(id, _)| id.to == to);
        all.filter(|(id, _)| id.from.is_some())
    }
}
