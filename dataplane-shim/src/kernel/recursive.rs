//! Others' routes whose gateway lies behind one of srv6d's routes into segments.
//!
//! zebra resolves such a gateway to the device that srv6d's route names, and leaves the
//! encapsulation out. So srv6d puts a route in front that has it, and that zebra does not see.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::num::NonZeroU16;

use super::Kernel;
use crate::host::NextHop;
use crate::installer::Target;
use crate::netlink::route::{OVERRIDE_METRIC, RouteId};
use crate::{Change, Edit, Group, GroupId, Host, Path, RouteKey, Via};

/// srv6d's resolver numbers its groups from 0 up, and from the top down.
const FIRST_ID: u64 = 1 << 63;

#[derive(Debug, Default)]
pub(super) struct Overrides {
    /// Each route's gateways.
    routes: BTreeMap<RouteKey, Group>,
    groups: HashMap<Group, Shared>,
    made: u64,
}

#[derive(Debug)]
struct Shared {
    id: GroupId,
    routes: BTreeSet<RouteKey>,
    /// What those have been given, unless one has joined since.
    target: Option<Option<Target>>,
}

impl Kernel {
    fn gateways_of(&self, host: &Host, key: &RouteKey) -> Option<Group> {
        let route = host.route(&key.vrf, &key.to)?;
        let (place, namespace) = host.locate(&key.vrf).ok()?;
        let is_recursive = |hop: &NextHop| {
            // After a restart the anchor is there before this run has asked for it.
            let link = namespace.mirror().links.get(&hop.ifindex);
            hop.gateway.is_some()
                && (Some(hop.ifindex) == place.device || link.is_some_and(|it| it.name == "srv6d"))
        };
        let is_here = place.namespace == host.own().id();
        (is_here && route.metric > OVERRIDE_METRIC && route.hops().iter().any(is_recursive))
            .then_some(())?;
        let paths = route.hops().iter().map(|hop| {
            let link = namespace.mirror().links.get(&hop.ifindex);
            let link = link.filter(|_| !is_recursive(hop));
            let via = Via::Gateway {
                address: hop.gateway.filter(|_| !hop.encapsulates)?,
                interface: link.and_then(|link| link.name.parse().ok()),
            };
            Some(Path {
                weight: NonZeroU16::new(hop.weight)?,
                ..via.into()
            })
        });
        Some(Group {
            vrf: key.vrf.clone(),
            paths: paths.collect::<Option<_>>()?,
        })
    }

    fn set_override(&mut self, key: &RouteKey, target: Option<Target>) {
        if let Some((_, installer)) = self.installers.get_mut(&key.vrf) {
            let (to, from, metric) = (key.to, None, OVERRIDE_METRIC);
            installer.set(RouteId { to, from, metric }, target);
        }
    }

    /// Follows a change in the kernel's plain routes to a prefix.
    pub(super) fn follow_gateways(&mut self, host: &Host, key: &RouteKey) {
        let new = self.gateways_of(host, key);
        let all = &mut self.overrides;
        if all.routes.get(key) == new.as_ref() {
            return;
        }
        if let Some(shared) = all
            .routes
            .remove(key)
            .and_then(|it| all.groups.get_mut(&it))
        {
            shared.routes.remove(key);
        }
        let Some(new) = new else {
            return self.set_override(key, None);
        };
        all.routes.insert(key.clone(), new.clone());
        all.made += 1;
        let shared = all.groups.entry(new).or_insert(Shared {
            id: GroupId(FIRST_ID + all.made),
            routes: BTreeSet::new(),
            target: None,
        });
        shared.routes.insert(key.clone());
        shared.target = None;
    }

    /// Gives each set of gateways the paths that now lead to them.
    pub(super) fn refresh_overrides(&mut self, host: &Host) {
        let mut groups = std::mem::take(&mut self.overrides.groups);
        groups.retain(|gateways, shared| {
            let id = shared.id;
            let flat = self.wanted.flatten_paths(host, gateways, true);
            let edits = match flat.filter(|_| !shared.routes.is_empty()) {
                Some((group, drops)) => {
                    vec![
                        Edit::DropWhenDown(id, drops),
                        Change::SetGroup(id, group).into(),
                    ]
                }
                None => vec![Change::RemoveGroup(id).into()],
            };
            edits
                .into_iter()
                .for_each(|edit| drop(self.wanted.edit(edit)));
            self.refresh_group(host, id);
            // No route of srv6d's own has this group.
            self.flipped.remove(&id);
            let nexthops = self.nexthops.get(&host.own().id());
            let target = nexthops
                .and_then(|all| all.id(id))
                .map(Target::NexthopObject);
            if shared.target.replace(target.clone()).as_ref() != Some(&target) {
                for key in &shared.routes {
                    self.set_override(key, target.clone());
                }
            }
            !shared.routes.is_empty()
        });
        self.overrides.groups = groups;
    }
}
