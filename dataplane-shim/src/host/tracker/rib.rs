//! The routes of one namespace, indexed by what they depend on.
//!
//! Prefixes whose routes are alike share a class. A full table has few classes, so finding and
//! changing all the routes of a link costs little, however many they are.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Included, Unbounded};

use ipnet::{IpNet, Ipv6Net};
use rustc_hash::FxHashMap;
use slab::Slab;

use super::backlog::{Change, Lane};
use super::inference::{Dependency, Event};
use super::model::Stale;
use crate::host::{HostRoute, Prefixes, Routes};

/// A table, and a place in it.
pub(super) type Key = (u32, Prefixes);
pub(super) type ClassId = u32;

/// A class with no more prefixes than this tells of each at once.
const SMALL: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Shape {
    table: u32,
    is_ipv6: bool,
    from: Option<Ipv6Net>,
    /// Empty once the kernel has removed them. The prefixes then go as they are told of.
    routes: Routes,
}

#[derive(Debug)]
struct Class {
    shape: Shape,
    len: usize,
}

#[derive(Debug, Default)]
pub(super) struct Rib {
    by_key: BTreeMap<Key, ClassId>,
    classes: Slab<Class>,
    /// Where two classes have become alike, it names one of them.
    by_shape: FxHashMap<Shape, ClassId>,
    members: BTreeSet<(ClassId, IpNet)>,
    dependents: BTreeSet<(Dependency, ClassId)>,
}

impl Rib {
    fn shape(&self, id: ClassId) -> Option<&Shape> {
        self.classes.get(id as usize).map(|class| &class.shape)
    }

    fn routes_of(&self, id: ClassId) -> Option<&Routes> {
        self.shape(id)
            .map(|it| &it.routes)
            .filter(|it| !it.is_empty())
    }

    pub fn get(&self, key: &Key) -> Option<&Routes> {
        self.routes_of(*self.by_key.get(key)?)
    }

    pub fn at(&self, key: &Key) -> &[HostRoute] {
        self.get(key).map_or(&[], |routes| routes)
    }

    /// In order, from behind a key or from the start.
    pub fn after(&self, key: Option<Key>) -> impl Iterator<Item = (Key, Option<&Routes>)> {
        let all = self
            .by_key
            .range((key.map_or(Unbounded, Excluded), Unbounded));
        all.map(|(key, id)| (*key, self.routes_of(*id)))
    }

    /// A class's keys in order, from behind a destination or from the start.
    pub fn members(&self, id: ClassId, after: Option<IpNet>) -> impl Iterator<Item = Key> {
        let start = after.map_or(Included((id, IpNet::default())), |it| Excluded((id, it)));
        let shape = self.shape(id);
        self.members
            .range((start, Unbounded))
            .map_while(move |&(class, to)| {
                let shape = shape.filter(|_| class == id)?;
                Some((shape.table, (to, shape.from)))
            })
    }

    pub fn has_dependents(&self, on: Dependency) -> bool {
        self.dependents_on(on).next().is_some()
    }

    fn dependents_on(&self, on: Dependency) -> impl Iterator<Item = ClassId> {
        self.dependents
            .range((on, 0)..=(on, ClassId::MAX))
            .map(|it| it.1)
    }

    pub fn set(&mut self, key: Key, routes: Routes, changes: &mut Vec<Change>) {
        changes.push(Change::Route(Lane::of(key, self.at(&key), &routes), key));
        self.store(key, routes);
    }

    /// The same without a word of it.
    pub fn store(&mut self, key @ (table, (to, from)): Key, routes: Routes) {
        let is_ipv6 = to.addr().is_ipv6();
        let new = (!routes.is_empty()).then(|| {
            self.join(Shape {
                table,
                is_ipv6,
                from,
                routes,
            })
        });
        let old = match new {
            Some(id) => self.by_key.insert(key, id),
            None => self.by_key.remove(&key),
        };
        if let Some(id) = old {
            self.members.remove(&(id, to));
            self.leave(id);
        }
        self.members.extend(new.map(|id| (id, to)));
    }

    /// The routes of a key, to be told of. If there are none, the key is forgotten.
    pub fn settle(&mut self, key: Key) -> Routes {
        self.get(&key).cloned().unwrap_or_else(|| {
            self.store(key, Routes::default());
            Routes::default()
        })
    }

    fn join(&mut self, shape: Shape) -> ClassId {
        let id = self.by_shape.get(&shape).copied().unwrap_or_else(|| {
            let class = Class {
                shape: shape.clone(),
                len: 0,
            };
            let id = self.classes.insert(class) as ClassId;
            self.index(id, shape);
            id
        });
        if let Some(class) = self.classes.get_mut(id as usize) {
            class.len += 1;
        }
        id
    }

    fn leave(&mut self, id: ClassId) {
        if let Some(class) = self.classes.get_mut(id as usize) {
            class.len -= 1;
            if class.len == 0 {
                let class = self.classes.remove(id as usize);
                self.unindex(id, &class.shape);
            }
        }
    }

    fn index(&mut self, id: ClassId, shape: Shape) {
        let all = shape.routes.iter().flat_map(Dependency::all_of);
        self.dependents.extend(all.map(|on| (on, id)));
        self.by_shape.entry(shape).or_insert(id);
    }

    fn unindex(&mut self, id: ClassId, shape: &Shape) {
        for on in shape.routes.iter().flat_map(Dependency::all_of) {
            self.dependents.remove(&(on, id));
        }
        if self.by_shape.get(shape) == Some(&id) {
            self.by_shape.remove(shape);
        }
    }

    /// Does to the routes what the kernel does to them without a word. Where that is not certain,
    /// they get the likeliest outcome and the result is [`Stale`].
    pub fn infer(&mut self, event: Event, changes: &mut Vec<Change>) -> Result<(), Stale> {
        let mut is_certain = true;
        for id in Vec::from_iter(self.dependents_on(event.cause())) {
            let Some(class) = self.classes.get_mut(id as usize) else {
                continue;
            };
            let old = class.shape.clone();
            let routes = Routes::from_iter(old.routes.iter().filter_map(|route| {
                let fate = event.fate(old.table, old.is_ipv6, route);
                is_certain &= fate.is_certain;
                fate.route
            }));
            if routes == old.routes {
                continue;
            }
            class.shape.routes = routes;
            let (new, len) = (class.shape.clone(), class.len);
            if len <= SMALL {
                let lane = |key| Lane::of(key, &old.routes, &new.routes);
                changes.extend(
                    self.members(id, None)
                        .map(|key| Change::Route(lane(key), key)),
                );
            } else {
                changes.push(Change::Class(id));
            }
            self.unindex(id, &old);
            self.index(id, new);
        }
        if is_certain { Ok(()) } else { Err(Stale) }
    }
}
