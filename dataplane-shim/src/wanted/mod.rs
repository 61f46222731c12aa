//! The wanted state, as a back end has been told it.

mod routes;

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;
use std::num::NonZeroU16;

use ipnet::Ipv6Net;
use rustc_hash::{FxHashMap, FxHashSet};

use self::routes::{RouteMap, RouteSet};
use crate::host::HostState;
use crate::{
    Change, Circuit, Domain, Edge, Edit, Foreign, Group, GroupId, HmacKey, KeyId, Line, Route,
    RouteKey, Sid, Via,
};

#[derive(Debug, Default)]
pub(crate) struct Wanted {
    pub source: Option<Ipv6Addr>,
    pub domain: Domain,
    pub edge: Edge,
    dropping_groups: FxHashSet<GroupId>,
    pub groups: FxHashMap<GroupId, Group>,
    /// The groups that have a gateway, and so depend on the kernel's links and routes.
    pub gateway_groups: BTreeSet<GroupId>,
    pub routes: RouteMap<Route>,
    by_group: FxHashMap<GroupId, RouteSet>,
    pub sids: BTreeMap<Ipv6Net, Sid>,
    pub lines: BTreeMap<Circuit, Line>,
}

/// The object that a change was about.
#[derive(Debug)]
pub(crate) enum Touched {
    Source,
    Domain,
    Edge,
    Group(GroupId),
    /// With the route that it replaced or removed.
    Route(RouteKey, Option<Route>),
    Sid(Ipv6Net),
    Line(Circuit),
}

pub(crate) const NO_SOURCE: &str =
    "there is no source address for the outer header; set `source-address`";

impl Wanted {
    /// Returns `None` for an edit of a kind that no back end knows.
    pub fn edit(&mut self, edit: Edit) -> Option<Touched> {
        Some(match edit {
            Edit::Change(change) => self.apply(change),
            Edit::SetEdge(edge) => {
                self.edge = edge;
                Touched::Edge
            }
            Edit::DropWhenDown(id, drops) => {
                match drops {
                    true => self.dropping_groups.insert(id),
                    false => self.dropping_groups.remove(&id),
                };
                Touched::Group(id)
            }
            _ => return None,
        })
    }

    /// All SIDs that end the domain's own tunnels, others' too.
    pub fn tunnel_ends(&self, host: &HostState) -> BTreeSet<Ipv6Net> {
        let others = self.edge.others_end_tunnels.then(|| host.foreign_sids());
        let others = others.into_iter().flatten().filter(|sid| {
            let found = || host.foreign(&Foreign::key_of(*sid));
            !self.sids.contains_key(sid) && found().is_some_and(|it| it.may_end_tunnels())
        });
        others
            .chain(self.edge.tunnel_ends.iter().copied())
            .collect()
    }

    /// Whether a group's routes drop their packets while it has no usable path.
    pub fn drops(&self, id: GroupId) -> bool {
        self.dropping_groups.contains(&id)
    }

    /// Whether the back end has refused a route's paths, as against being given none.
    pub fn has_paths(&self, route: &Route) -> bool {
        (self.groups.get(&route.group)).is_some_and(|group| !group.paths.is_empty())
    }

    fn apply(&mut self, change: Change) -> Touched {
        match change {
            Change::SetSource(source) => {
                self.source = source;
                Touched::Source
            }
            Change::SetDomain(domain) => {
                self.domain = domain;
                Touched::Domain
            }
            Change::SetGroup(id, group) => {
                if group
                    .paths
                    .iter()
                    .any(|path| matches!(path.via, Via::Gateway { .. }))
                {
                    self.gateway_groups.insert(id);
                } else {
                    self.gateway_groups.remove(&id);
                }
                self.groups.insert(id, group);
                Touched::Group(id)
            }
            Change::RemoveGroup(id) => {
                self.gateway_groups.remove(&id);
                self.dropping_groups.remove(&id);
                self.groups.remove(&id);
                Touched::Group(id)
            }
            Change::SetRoute(key, route) => {
                let old = self.routes.insert(&key, route);
                self.reindex(&key, old, Some(route));
                Touched::Route(key, old)
            }
            Change::RemoveRoute(key) => {
                let old = self.routes.remove(&key);
                self.reindex(&key, old, None);
                Touched::Route(key, old)
            }
            Change::SetSid(prefix, sid) => {
                self.sids.insert(prefix, sid);
                Touched::Sid(prefix)
            }
            Change::RemoveSid(prefix) => {
                self.sids.remove(&prefix);
                Touched::Sid(prefix)
            }
            Change::SetLine(circuit, line) => {
                self.lines.insert(circuit.clone(), line);
                Touched::Line(circuit)
            }
            Change::RemoveLine(circuit) => {
                self.lines.remove(&circuit);
                Touched::Line(circuit)
            }
        }
    }

    pub fn routes_of(&self, group: GroupId) -> impl Iterator<Item = RouteKey> {
        self.by_group
            .get(&group)
            .into_iter()
            .flat_map(RouteSet::keys)
    }

    fn reindex(&mut self, key: &RouteKey, old: Option<Route>, new: Option<Route>) {
        let [old, new] = [old, new].map(|route| route.map(|it| it.group));
        if old == new {
            return;
        }
        if let Some(old) = old
            && self
                .by_group
                .get_mut(&old)
                .is_some_and(|set| set.remove(key))
        {
            self.by_group.remove(&old);
        }
        if let Some(new) = new {
            let entry = self.by_group.entry(new).and_modify(|set| set.insert(key));
            entry.or_insert_with(|| RouteSet::new(key));
        }
    }

    /// The routes to the destination of the plain route `key`, from any source.
    pub fn routes_to<'a>(
        &'a self,
        key: &'a RouteKey,
    ) -> impl Iterator<Item = (&'a RouteKey, &'a Route)> {
        self.routes.all_to(key)
    }

    pub fn key(&self, id: KeyId) -> Result<&HmacKey, String> {
        self.domain
            .keys
            .get(&id)
            .ok_or_else(|| format!("there is no HMAC key {id}"))
    }

    pub fn groups_where(&self, pick: impl Fn(&Group) -> bool) -> Vec<GroupId> {
        let picked = self.groups.iter().filter(|(_, group)| pick(group));
        picked.map(|(id, _)| *id).collect()
    }
}

/// The paths of a group that `resolve` accepts, with their weights, or else why it refused the first.
pub(crate) fn usable_paths<T>(
    group: &Group,
    mut resolve: impl FnMut(&Via) -> Result<T, String>,
) -> Result<Vec<(T, NonZeroU16)>, String> {
    let (mut usable, mut problem) = (Vec::new(), None);
    for path in &group.paths {
        match resolve(&path.via) {
            Ok(resolved) => usable.push((resolved, path.weight)),
            Err(why) => problem = problem.or(Some(why)),
        }
    }
    if usable.is_empty() {
        return Err(problem.unwrap_or_else(|| "it has no path".to_owned()));
    }
    Ok(usable)
}
