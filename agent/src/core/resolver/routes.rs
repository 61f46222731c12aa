//! Configured and imported routes, and the groups of paths behind them.

use std::collections::{BTreeMap, BTreeSet};

use bgp_srv6::PathSetId;
use dataplane_shim::{Change, Edit, Group, GroupId, Preference, Route, RouteKey, VrfName};
use ipnet::{IpNet, Ipv6Net};
use prefix_trie::joint::JointPrefixMap;
use rustc_hash::FxHashMap;

use super::exports::leaves_the_link;
use super::headend::{Headend, Plan, VpnNexthop};
use crate::model::config::{Config, Steering};
use crate::model::paging::RouteRange;
use crate::model::report::{self, Origin};

/// A path set's group has its 32-bit id. The groups of configured routes count up from here.
const FIRST_CONFIGURED_GROUP: u64 = 1 << 32;
/// That of the routes which stand in for binding SIDs, and drop their packets. It has no path.
const DROPPING_GROUP: GroupId = GroupId(u64::MAX);

#[derive(Default)]
pub struct Routes {
    configured: BTreeMap<RouteKey, GroupId>,
    /// Configured routes with the same paths, or the same policy, share a group.
    configured_groups: FxHashMap<(VrfName, Steering), GroupId>,
    groups_made: u64,
    path_sets: FxHashMap<PathSetId, (VrfName, Vec<VpnNexthop>)>,
    plans: Plans,
    dropping: BTreeSet<RouteKey>,
    imported: BTreeMap<VrfName, JointPrefixMap<IpNet, PathSetId>>,
}

/// Each group as the back end has it.
#[derive(Default)]
struct Plans(FxHashMap<GroupId, (VrfName, Plan)>);

impl Plans {
    fn set(&mut self, id: GroupId, vrf: &VrfName, plan: Plan, out: &mut Vec<Edit>) {
        let old = self.0.get(&id);
        if plan.drops != old.is_some_and(|(_, old)| old.drops) {
            out.push(Edit::DropWhenDown(id, plan.drops));
        }
        if old.map(|(vrf, plan)| (vrf, &plan.paths)) != Some((vrf, &plan.paths)) {
            let (vrf, paths) = (vrf.clone(), plan.paths.clone());
            out.push(Change::SetGroup(id, Group { vrf, paths }).into());
        }
        // A policy that is down has a line of its own in the log, and leaves no row here.
        if let (Some(why), Some(row)) = (&plan.problem, plan.rows.first())
            && plan.paths.is_empty()
            && old.is_none_or(|(_, old)| old.problem != plan.problem)
        {
            let way = crate::model::report::text::describe_path(row, false);
            tracing::warn!("the routes by {way} in the VRF {vrf} are not installed: {why}");
        }
        self.0.insert(id, (vrf.clone(), plan));
    }

    fn remove(&mut self, id: GroupId, out: &mut Vec<Edit>) {
        out.extend(self.0.remove(&id).map(|_| Change::RemoveGroup(id).into()));
    }

    fn row(
        &self,
        key: &RouteKey,
        origin: Origin,
        id: Option<GroupId>,
        problem: Option<String>,
    ) -> report::Route {
        let plan = id.and_then(|id| self.0.get(&id)).map(|(_, plan)| plan);
        let rows = plan.map(|plan| plan.rows.clone()).unwrap_or_default();
        let own = plan.filter(|plan| plan.paths.is_empty());
        let own = own.and_then(|plan| plan.problem.clone());
        report::Route::new(key, origin, rows, own.or(problem))
    }
}

fn group_of(path_set: PathSetId) -> GroupId {
    GroupId(path_set.0.into())
}

fn change(key: RouteKey, route: Option<(GroupId, Preference)>) -> Edit {
    Edit::Change(match route {
        Some((group, preference)) => Change::SetRoute(key, Route { group, preference }),
        None => Change::RemoveRoute(key),
    })
}

fn plan_service(
    vrf: &VrfName,
    services: &[VpnNexthop],
    config: &Config,
    headend: &Headend,
) -> Plan {
    let vpn = config.l3vpns.get(vrf).map(|vpn| (vpn.mode, vpn.hmac_key));
    headend.plan_service(services, vpn.unwrap_or_default())
}

impl Routes {
    /// Replaces the configured routes.
    pub fn configure(&mut self, config: &Config, headend: &Headend, out: &mut Vec<Edit>) {
        let mut old_routes = std::mem::take(&mut self.configured);
        let mut old_groups = std::mem::take(&mut self.configured_groups);
        for (key, steering) in &config.routes {
            let id = self
                .configured_groups
                .entry((key.vrf.clone(), steering.clone()));
            let id = *id.or_insert_with_key(|group| {
                old_groups.remove(group).unwrap_or_else(|| {
                    let id = GroupId(FIRST_CONFIGURED_GROUP + self.groups_made);
                    self.groups_made += 1;
                    self.plans
                        .set(id, &key.vrf, headend.plan_route(steering), out);
                    id
                })
            });
            self.configured.insert(key.clone(), id);
            if old_routes.remove(key) != Some(id) {
                out.push(self.winner(key.clone()));
            }
        }
        out.extend(old_routes.into_keys().map(|key| self.winner(key)));
        for id in old_groups.into_values() {
            self.plans.remove(id, out);
        }
    }

    /// Has the packets for exactly these prefixes of the default VRF dropped.
    pub fn drop_at(&mut self, sids: BTreeSet<Ipv6Net>, out: &mut Vec<Edit>) {
        let vrf = VrfName::default();
        let keys = sids
            .into_iter()
            .map(|sid| RouteKey::new(vrf.clone(), sid.into()));
        let old = std::mem::replace(&mut self.dropping, keys.collect());
        if !self.dropping.is_empty() {
            let plan = Plan {
                drops: true,
                ..Plan::default()
            };
            self.plans.set(DROPPING_GROUP, &vrf, plan, out);
        }
        let changed = old.symmetric_difference(&self.dropping);
        out.extend(changed.map(|key| self.winner(key.clone())));
        if self.dropping.is_empty() {
            self.plans.remove(DROPPING_GROUP, out);
        }
    }

    /// Works out every group's paths again. The routes themselves are not touched.
    pub fn replan(&mut self, config: &Config, headend: &Headend, out: &mut Vec<Edit>) {
        for ((vrf, steering), id) in &self.configured_groups {
            self.plans.set(*id, vrf, headend.plan_route(steering), out);
        }
        // The routes of a VPN that has gone stay as they are until BGP withdraws them.
        let current = self
            .path_sets
            .iter()
            .filter(|(_, (vrf, _))| config.l3vpns.contains_key(vrf));
        for (id, (vrf, services)) in current {
            let plan = plan_service(vrf, services, config, headend);
            self.plans.set(group_of(*id), vrf, plan, out);
        }
    }

    pub fn set_path_set(
        &mut self,
        id: PathSetId,
        (vrf, services): (VrfName, Vec<VpnNexthop>),
        config: &Config,
        headend: &Headend,
        out: &mut Vec<Edit>,
    ) {
        let plan = plan_service(&vrf, &services, config, headend);
        self.plans.set(group_of(id), &vrf, plan, out);
        self.path_sets.insert(id, (vrf, services));
    }

    pub fn remove_path_set(&mut self, id: PathSetId, out: &mut Vec<Edit>) {
        self.path_sets.remove(&id);
        self.plans.remove(group_of(id), out);
    }

    pub fn import(
        &mut self,
        vrf: VrfName,
        to: IpNet,
        path_set: Option<PathSetId>,
        out: &mut Vec<Edit>,
    ) {
        let table = self.imported.entry(vrf.clone()).or_default();
        let old = match path_set {
            Some(id) => table.insert(to, id),
            None => table.remove(&to),
        };
        if table.is_empty() {
            self.imported.remove(&vrf);
        }
        let key = RouteKey {
            vrf,
            to,
            from: None,
        };
        if old != path_set && self.objection_to_import(&key).is_none() {
            out.push(change(
                key,
                path_set.map(|id| (group_of(id), Preference::Learned)),
            ));
        }
    }

    fn objection_to_import(&self, key: &RouteKey) -> Option<&'static str> {
        if self.configured.contains_key(key) {
            Some("a configured route overrides it")
        } else if self.dropping.contains(key) {
            Some("a SID has the same prefix")
        } else if !leaves_the_link(key.to) {
            Some("a link-local, loopback or multicast prefix is never imported")
        } else {
            None
        }
    }

    /// The change that gives `key` the route that it should now have.
    fn winner(&self, key: RouteKey) -> Edit {
        let dropping = self.dropping.contains(&key).then_some(&DROPPING_GROUP);
        let configured = dropping.or(self.configured.get(&key));
        let configured = configured.map(|id| (*id, Preference::Configured));
        let imported = || {
            let id = self.imported.get(&key.vrf)?.get(&key.to)?;
            let usable = key.from.is_none() && leaves_the_link(key.to);
            usable.then_some((group_of(*id), Preference::Learned))
        };
        let route = configured.or_else(imported);
        change(key, route)
    }

    pub fn path_sets(&self) -> impl Iterator<Item = (PathSetId, &VrfName, &[VpnNexthop])> {
        (self.path_sets.iter()).map(|(id, (vrf, services))| (*id, vrf, &services[..]))
    }

    pub fn imports(&self) -> impl Iterator<Item = (&VrfName, IpNet, PathSetId)> {
        let tables = self.imported.iter();
        tables.flat_map(|(vrf, table)| table.iter().map(move |(to, id)| (vrf, to, *id)))
    }

    pub fn imported_count(&self, vrf: &VrfName) -> usize {
        self.imported.get(vrf).map_or(0, JointPrefixMap::len)
    }

    /// The routes in `range`. `problem` asks the back end about one that it was given.
    pub fn report(
        &self,
        config: &Config,
        range: &RouteRange,
        problem: impl Fn(&RouteKey) -> Option<String>,
    ) -> Vec<report::Route> {
        let configured = config.routes.keys().map(|key| (&key.vrf, key.to, key.from));
        let spans = (self.imported.iter())
            .filter_map(|(vrf, table)| Some((vrf, table, range.span(vrf.as_str())?)));
        let imported = spans.flat_map(|(vrf, table, span)| {
            let keys =
                (table.iter_from(&span.start().trunc(), true)).map(move |it| (vrf, it.0, None));
            keys.take_while(move |(_, to, _)| to <= span.end())
        });
        let imported = imported.filter(|(vrf, to, _)| range.admits(vrf, *to, None));
        let imported = imported.take(range.limit);
        let mut rows = Vec::new();
        for key in range.first(configured.chain(imported)) {
            if config.routes.contains_key(&key) {
                let (id, origin) = (self.configured.get(&key).copied(), config.origin_of(&key));
                rows.push(self.plans.row(&key, origin, id, problem(&key)));
            }
            let table = self.imported.get(&key.vrf).filter(|_| key.from.is_none());
            if let Some(id) = table.and_then(|table| table.get(&key.to)) {
                let objection = self.objection_to_import(&key).map(str::to_owned);
                let problem = objection.or_else(|| problem(&key));
                rows.push(
                    self.plans
                        .row(&key, Origin::Bgp, Some(group_of(*id)), problem),
                );
            }
        }
        rows
    }
}
