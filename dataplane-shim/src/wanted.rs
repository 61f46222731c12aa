//! The wanted state, as a back end has been told it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv6Addr};
use std::num::NonZeroU16;

use ipnet::{IpNet, Ipv6Net};
use prefix_trie::joint::JointPrefixMap;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::{
    Change, Circuit, Domain, Edge, Edit, Foreign, Group, GroupId, HmacKey, Host, KeyId, Line,
    Route, RouteKey, Sid, Via, VrfName,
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
    pub routes: Routes,
    pub sids: BTreeMap<Ipv6Net, Sid>,
    pub lines: BTreeMap<Circuit, Line>,
}

/// Peers choose the prefixes, so this is no place for a hash that they could steer.
#[derive(Debug, Default)]
pub(crate) struct Routes {
    /// These may number millions, and a trie stores no key.
    plain: BTreeMap<VrfName, JointPrefixMap<IpNet, Route>>,
    source_specific: BTreeMap<RouteKey, Route>,
}

impl Routes {
    pub fn get(&self, key: &RouteKey) -> Option<&Route> {
        match key.from {
            None => self.plain.get(&key.vrf)?.get(&key.to),
            Some(_) => self.source_specific.get(key),
        }
    }

    /// The plain routes that hold `address`, shortest first.
    pub fn covering(
        &self,
        vrf: &VrfName,
        address: IpAddr,
    ) -> impl Iterator<Item = (IpNet, &Route)> {
        let table = self.plain.get(vrf).into_iter();
        table.flat_map(move |table| table.cover(&address.into()))
    }

    pub fn within(&self, vrf: &VrfName, outer: IpNet) -> impl Iterator<Item = (RouteKey, &Route)> {
        let table = self.plain.get(vrf).into_iter();
        let plain = table.flat_map(move |table| table.children(&outer));
        let plain = plain.map(|(to, route)| (RouteKey::new(vrf.clone(), to), route));
        let specific = self.source_specific.iter();
        let specific = specific.filter(move |(key, _)| key.vrf == *vrf && outer.contains(&key.to));
        plain.chain(specific.map(|(key, route)| (key.clone(), route)))
    }

    fn insert(&mut self, key: RouteKey, route: Route) -> Option<Route> {
        match key.from {
            None => self.plain.entry(key.vrf).or_default().insert(key.to, route),
            Some(_) => self.source_specific.insert(key, route),
        }
    }

    fn remove(&mut self, key: &RouteKey) -> Option<Route> {
        if key.from.is_some() {
            return self.source_specific.remove(key);
        }
        let table = self.plain.get_mut(&key.vrf)?;
        let old = table.remove(&key.to);
        if table.is_empty() {
            self.plain.remove(&key.vrf);
        }
        old
    }

    fn iter(&self) -> impl Iterator<Item = (RouteKey, &Route)> {
        let plain = self.plain.iter().flat_map(|(vrf, table)| {
            table
                .iter()
                .map(|(to, route)| (RouteKey::new(vrf.clone(), to), route))
        });
        plain.chain((self.source_specific.iter()).map(|(key, route)| (key.clone(), route)))
    }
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
    /// Lines are few, so a back end looks at them all.
    Lines,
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
    pub fn tunnel_ends(&self, host: &Host) -> BTreeSet<Ipv6Net> {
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
                let old = self.routes.insert(key.clone(), route);
                Touched::Route(key, old)
            }
            Change::RemoveRoute(key) => {
                let old = self.routes.remove(&key);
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
                self.lines.insert(circuit, line);
                Touched::Lines
            }
            Change::RemoveLine(circuit) => {
                self.lines.remove(&circuit);
                Touched::Lines
            }
        }
    }

    /// A walk over all routes, for the rare moments when a VRF or a whole group comes or goes.
    pub fn routes_where(&self, pick: impl Fn(&RouteKey, &Route) -> bool) -> Vec<RouteKey> {
        let picked = self.routes.iter().filter(|(key, route)| pick(key, route));
        picked.map(|(key, _)| key).collect()
    }

    /// The routes to the destination of the plain route `key`, from any source.
    pub fn routes_to<'a>(
        &'a self,
        key: &'a RouteKey,
    ) -> impl Iterator<Item = (&'a RouteKey, &'a Route)> {
        let plain = self.routes.get(key).map(|route| (key, route));
        let from_here = self.routes.source_specific.range(key..);
        let others = from_here.take_while(|(it, _)| (&it.vrf, it.to) == (&key.vrf, key.to));
        plain.into_iter().chain(others)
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
