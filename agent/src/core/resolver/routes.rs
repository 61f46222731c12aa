//! Configured and imported routes, and the groups of paths behind them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use bgp_srv6::PathSetId;
use dataplane_shim::{Change, Edit, Group, GroupId, Preference, Route, RouteKey, VrfName};
use ipnet::{IpNet, Ipv6Net};
use prefix_trie::joint::JointPrefixMap;
use rustc_hash::{FxHashMap, FxHashSet};

use super::dependencies::{Dependencies, Dependent};
use super::exports::leaves_the_link;
use super::headend::{Headend, VpnNexthop};
use super::planner::Plan;
use crate::model::config::{Config, Steering};
use crate::model::paging::RouteRange;
use crate::model::report::{self, Origin};

/// A path set's group has its 32-bit id. The groups of configured routes count up from here.
const FIRST_CONFIGURED_GROUP: u64 = 1 << 32;
/// That of the routes which stand in for binding SIDs, and drop their packets. It has no path.
const DROPPING_GROUP: GroupId = GroupId(u64::MAX);

/// What groups are planned from, and where the outcome goes.
pub struct Context<'a> {
    pub config: &'a Config,
    pub headend: &'a Headend,
    pub dependencies: &'a mut Dependencies,
    pub out: &'a mut Vec<Edit>,
}

/// Configured routes with the same paths, or the same policy, share a group.
struct ConfiguredGroup {
    purpose: (VrfName, Steering),
    routes: usize,
}

#[derive(Default)]
pub struct Routes {
    configured: BTreeMap<RouteKey, GroupId>,
    /// The keys at which `configured` has yet to follow the configuration.
    reconfigured: Vec<RouteKey>,
    groups: FxHashMap<GroupId, ConfiguredGroup>,
    group_ids: FxHashMap<(VrfName, Steering), GroupId>,
    groups_made: u64,
    path_sets: FxHashMap<PathSetId, (VrfName, Vec<VpnNexthop>)>,
    path_sets_by_vrf: FxHashMap<VrfName, FxHashSet<PathSetId>>,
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

    fn plan_route(&mut self, id: GroupId, (vrf, steering): &(VrfName, Steering), cx: &mut Context) {
        let plan = (cx.dependencies).track(Dependent::Group(id), |reads| {
            cx.headend.planner(reads).plan_route(steering)
        });
        self.set(id, vrf, plan, cx.out);
    }

    fn plan_service(&mut self, id: GroupId, vrf: &VrfName, paths: &[VpnNexthop], cx: &mut Context) {
        let vpn = cx.config.l3vpns.get(vrf).map(|it| (it.mode, it.hmac_key));
        let plan = (cx.dependencies).track(Dependent::Group(id), |reads| {
            (cx.headend.planner(reads)).plan_service(paths, vpn.unwrap_or_default())
        });
        self.set(id, vrf, plan, cx.out);
    }

    fn remove(&mut self, id: GroupId, cx: &mut Context) {
        cx.dependencies.forget(&Dependent::Group(id));
        let out = &mut *cx.out;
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

impl Routes {
    /// Says that the configuration's route with this key has come, changed or gone.
    pub fn configure(&mut self, key: RouteKey) {
        self.reconfigured.push(key);
    }

    /// Has the configured routes follow the configuration. New ones come before old ones go.
    pub fn follow_config(&mut self, cx: &mut Context) {
        let (mut gone, mut left) = (Vec::new(), Vec::new());
        for key in std::mem::take(&mut self.reconfigured) {
            let Some(steering) = cx.config.routes.get(&key) else {
                gone.push(key);
                continue;
            };
            let id = self.join_group((key.vrf.clone(), steering.clone()), cx);
            let old = self.configured.insert(key.clone(), id);
            if old != Some(id) {
                cx.out.push(self.winner(key));
            }
            left.extend(old);
        }
        for key in gone {
            if let Some(old) = self.configured.remove(&key) {
                cx.out.push(self.winner(key));
                left.push(old);
            }
        }
        left.into_iter().for_each(|id| self.leave_group(id, cx));
    }

    fn join_group(&mut self, purpose: (VrfName, Steering), cx: &mut Context) -> GroupId {
        let id = *self.group_ids.entry(purpose).or_insert_with_key(|purpose| {
            let id = GroupId(FIRST_CONFIGURED_GROUP + self.groups_made);
            self.groups_made += 1;
            self.plans.plan_route(id, purpose, cx);
            let purpose = purpose.clone();
            (self.groups).insert(id, ConfiguredGroup { purpose, routes: 0 });
            id
        });
        self.groups.entry(id).and_modify(|group| group.routes += 1);
        id
    }

    fn leave_group(&mut self, id: GroupId, cx: &mut Context) {
        let Some(group) = self.groups.get_mut(&id) else {
            return;
        };
        group.routes -= 1;
        if group.routes == 0 {
            self.group_ids.remove(&group.purpose);
            self.groups.remove(&id);
            self.plans.remove(id, cx);
        }
    }

    /// Says for each of these prefixes of the default VRF whether its packets are to be dropped.
    pub fn drop_at(&mut self, sids: impl Iterator<Item = (Ipv6Net, bool)>, cx: &mut Context) {
        let vrf = VrfName::default();
        for (sid, drops) in sids {
            let key = RouteKey::new(vrf.clone(), sid.into());
            let is_change = match drops {
                true => self.dropping.insert(key.clone()),
                false => self.dropping.remove(&key),
            };
            if drops && is_change {
                let plan = Plan {
                    drops: true,
                    ..Plan::default()
                };
                self.plans.set(DROPPING_GROUP, &vrf, plan, cx.out);
            }
            if is_change {
                cx.out.push(self.winner(key));
            }
        }
        if self.dropping.is_empty() {
            self.plans.remove(DROPPING_GROUP, cx);
        }
    }

    pub fn imported_groups(&self, vrf: &VrfName) -> impl Iterator<Item = GroupId> {
        let ids = self.path_sets_by_vrf.get(vrf).into_iter().flatten();
        ids.copied().map(group_of)
    }

    /// Works out the stale groups' paths again. The routes themselves are not touched.
    pub fn replan(&mut self, cx: &mut Context) {
        for id in std::mem::take(&mut cx.dependencies.stale.groups) {
            let path_set = u32::try_from(id.0).ok().map(PathSetId);
            if let Some(group) = self.groups.get(&id) {
                self.plans.plan_route(id, &group.purpose, cx);
            } else if let Some((vrf, services)) = path_set.and_then(|it| self.path_sets.get(&it))
                // The routes of a VPN that has gone stay as they are until BGP withdraws them.
                && cx.config.l3vpns.contains_key(vrf)
            {
                self.plans.plan_service(id, vrf, services, cx);
            }
        }
    }

    /// With `None`, the set is removed. Returns the paths that it had.
    pub fn set_path_set(
        &mut self,
        id: PathSetId,
        set: Option<(VrfName, Vec<VpnNexthop>)>,
        cx: &mut Context,
    ) -> Vec<VpnNexthop> {
        let (old_vrf, old) = self.path_sets.remove(&id).unzip();
        if let Some(vrf) = old_vrf
            && let Some(ids) = self.path_sets_by_vrf.get_mut(&vrf)
            && ids.remove(&id)
            && ids.is_empty()
        {
            self.path_sets_by_vrf.remove(&vrf);
        }
        match set {
            Some((vrf, services)) => {
                self.plans.plan_service(group_of(id), &vrf, &services, cx);
                (self.path_sets_by_vrf.entry(vrf.clone()).or_default()).insert(id);
                self.path_sets.insert(id, (vrf, services));
            }
            None => self.plans.remove(group_of(id), cx),
        }
        old.unwrap_or_default()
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
        let configured = config.routes.range((range.start(), Bound::Unbounded));
        let configured = (configured.map(|(key, _)| (&key.vrf, key.to, key.from)))
            .take_while(|(vrf, ..)| range.vrf.as_ref().is_none_or(|only| only == *vrf))
            .filter(|(vrf, to, from)| range.admits(vrf, *to, *from))
            .take(range.limit);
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
