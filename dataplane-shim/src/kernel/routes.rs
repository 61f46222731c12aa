//! Turns the model's groups and routes into the kernel's.

use std::collections::btree_map::Entry;
use std::num::NonZeroU16;
use std::sync::Arc;

use super::nexthops::Nexthops;
use super::settings::Part;
use super::sysctls::Need;
use super::{Kernel, return_links, weights};
use crate::guard::Policy;
use crate::host::NamespaceId;
use crate::installer::Target;
use crate::netlink::route::{Nexthop, RouteId};
use crate::netlink::{Refusal, seg6};
use crate::wanted::{NO_SOURCE, usable_paths};
use crate::{
    EncapMode, GroupId, Host, KeyId, Preference, Route, RouteKey, Via, VrfName, sadr_fallback,
};

/// A group's usable paths and the namespace that they are in, or why there is none.
pub(super) type Resolved = Result<(NamespaceId, Arc<[Nexthop]>), String>;

pub(super) fn refused(refusal: &Refusal) -> String {
    match refusal.errno {
        libc::EEXIST => "someone else's route has the same prefix and metric".to_owned(),
        _ => format!("the kernel refused it: {refusal}"),
    }
}

fn route_id(key: &RouteKey, preference: Preference) -> RouteId {
    RouteId {
        to: key.to,
        from: key.from,
        metric: preference.metric(),
    }
}

impl Kernel {
    /// Notes what an encapsulation needs of the kernel, or says why there can be none.
    pub(super) fn prepare_headend(
        &mut self,
        host: &Host,
        inserts: bool,
        key: Option<KeyId>,
    ) -> Result<(), String> {
        if let Some(id) = key {
            self.capabilities.hmac_key(host, self.wanted.key(id)?)?;
        }
        if !inserts {
            self.wanted.source.ok_or(NO_SOURCE)?;
            self.settings.need_source();
        }
        self.settings.sysctls.need(Need::Ipv6Forwarding);
        Ok(())
    }

    fn hop(&mut self, host: &Host, vrf: &VrfName, via: &Via) -> Result<Nexthop, String> {
        self.capabilities.path(host, vrf, via)?;
        match via {
            Via::Gateway { address, interface } => Ok(Nexthop {
                gateway: Some(*address),
                ..Nexthop::device(host.gateway_link(vrf, *address, interface.as_ref())?)
            }),
            Via::Segments {
                segments,
                mode,
                hmac_key,
            } => {
                // The device decides where the router's own packets take their source address from.
                let device = match host.place(vrf)?.device {
                    Some(device) => device,
                    None => self.anchor(host)?,
                };
                self.prepare_headend(host, *mode == EncapMode::Insert, *hmac_key)?;
                self.settings.need_rules_for(vrf);
                Ok(Nexthop {
                    encap: Some(seg6::headend(segments, *mode, *hmac_key)),
                    ..Nexthop::device(device)
                })
            }
        }
    }

    fn resolve(&mut self, host: &Host, id: GroupId) -> Option<Resolved> {
        let was_dropping = self.dropping.remove(&id);
        let (group, drops) = self.wanted.flatten(host, id)?;
        let group = group.into_owned();
        let mut paths = usable_paths(&group, |via| {
            let hop = self.hop(host, &group.vrf, via)?;
            Ok(self.return_links.copies(&group.vrf, via, hop))
        });
        let is_here = host
            .place(&group.vrf)
            .is_ok_and(|it| it.namespace == host.own().id());
        // Unlike a blackhole, the dummy device counts what it swallows.
        if let (Err(why), true) = (&paths, drops && is_here)
            && let Ok(dummy) = self.anchor(host)
        {
            self.settings.need_rules_for(&group.vrf);
            if was_dropping.as_ref() != Some(why) && !group.paths.is_empty() {
                self.flipped.insert(id);
            }
            self.dropping.insert(id, why.clone());
            paths = Ok(vec![(vec![Nexthop::device(dummy)], NonZeroU16::MIN)]);
        }
        Some(paths.and_then(|paths| {
            let (place, namespace) = host.locate(&group.vrf)?;
            if let Entry::Vacant(slot) = self.nexthops.entry(place.namespace) {
                let adopted = Nexthops::adopt(&mut namespace.connection());
                let nexthops = slot.insert(adopted.map_err(|why| {
                    format!(
                        "cannot read the kernel's next-hop objects, which need Linux 5.3: {why}"
                    )
                })?);
                if !self.keep_leftovers {
                    nexthops.sweep();
                }
            }
            if paths.len() > 1 && place.namespace == host.own().id() {
                self.settings.sysctls.need(Need::HashFlows);
            }
            Ok((place.namespace, weights::weigh(return_links::share(paths))))
        }))
    }

    /// Resolves a group again. Of its routes only the source-specific ones are touched, which Linux
    /// does not let use a next-hop object, unless it becomes usable or stops being so.
    pub(super) fn refresh_group(&mut self, host: &Host, id: GroupId) {
        let new = self.resolve(host, id);
        if self.groups.get(&id) == new.as_ref() {
            return;
        }
        let home = |resolved: Option<&Resolved>| Some(resolved?.as_ref().ok()?.0);
        let (existed, old_home) = (self.groups.contains_key(&id), home(self.groups.get(&id)));
        let new_home = home(new.as_ref());
        if old_home != new_home {
            if let Some(nexthops) = old_home.and_then(|it| self.nexthops.get_mut(&it)) {
                nexthops.set(id, None);
            }
            if existed && new.is_some() {
                self.flipped.insert(id);
            }
        }
        if let Some(Ok((namespace, hops))) = &new
            && let Some(nexthops) = self.nexthops.get_mut(namespace)
        {
            nexthops.set(id, Some(hops.clone()));
        }
        match new {
            Some(new) => self.groups.insert(id, new),
            None => {
                self.refusals.forget_group(id);
                self.groups.remove(&id)
            }
        };
        for key in self.source_specific.get(&id).cloned().unwrap_or_default() {
            self.refresh_route(host, &key);
        }
        let uses_it =
            |key: &&RouteKey| self.wanted.routes.get(key).is_some_and(|it| it.group == id);
        for plain in self
            .repeated
            .iter()
            .filter(uses_it)
            .cloned()
            .collect::<Vec<_>>()
        {
            self.refresh_sadr_fallback(host, &plain);
        }
    }

    pub(super) fn revive(&mut self, key: &RouteKey) {
        if let Some((_, installer)) = self.installers.get_mut(&key.vrf) {
            installer.revive(key.to);
        }
    }

    pub(super) fn refresh_sadr_fallback(&mut self, host: &Host, plain: &RouteKey) {
        let target = if sadr_fallback::is_needed(&self.wanted, plain) {
            self.repeated.insert(plain.clone());
            let own = self
                .wanted
                .routes
                .get(plain)
                .filter(|it| host.check_preference(plain, it.preference).is_ok());
            let own = own.and_then(|route| self.groups.get(&route.group)?.as_ref().ok());
            let own = own.map(|(_, hops)| Target::Nexthops(weights::inline(hops)));
            own.or_else(|| sadr_fallback::copy_of_foreign(host, plain))
        } else if self.repeated.remove(plain) {
            None
        } else {
            return;
        };
        if let Some((_, installer)) = self.installers.get_mut(&plain.vrf) {
            sadr_fallback::set(installer, plain, target.as_ref());
        }
    }

    /// Where a wanted route leads, or why it is not to be installed.
    fn target(&self, host: &Host, key: &RouteKey, route: &Route) -> Result<Target, String> {
        self.capabilities.route(host, key)?;
        let resolved = self
            .groups
            .get(&route.group)
            .ok_or("its group of paths is not defined")?;
        let (namespace, hops) = resolved.as_ref().map_err(Clone::clone)?;
        if key.from.is_some() {
            return Ok(Target::Nexthops(weights::inline(hops)));
        }
        let id = self
            .nexthops
            .get(namespace)
            .and_then(|all| all.id(route.group));
        Ok(Target::NexthopObject(
            id.ok_or("its next hops are not set")?,
        ))
    }

    pub(super) fn follow_route(&mut self, host: &Host, key: &RouteKey, old: Option<Route>) {
        let new = self.wanted.routes.get(key).copied();
        if let (Some(old), Some(installer)) = (old, self.installers.get_mut(&key.vrf))
            && new.is_none_or(|new| new.preference != old.preference)
        {
            installer.1.set(route_id(key, old.preference), None);
        }
        if key.from.is_some() {
            if let Some(Entry::Occupied(mut keys)) =
                old.map(|old| self.source_specific.entry(old.group))
            {
                keys.get_mut().remove(key);
                if keys.get().is_empty() {
                    keys.remove();
                }
            }
            if let Some(new) = new {
                self.source_specific
                    .entry(new.group)
                    .or_default()
                    .insert(key.clone());
            }
        }
        self.refresh_route(host, key);
    }

    pub(super) fn refresh_route(&mut self, host: &Host, key: &RouteKey) {
        if key.from.is_some() || !self.repeated.is_empty() {
            self.refresh_sadr_fallback(host, &key.plain());
        }
        self.settings.due |= Policy::depends_on(&self.edge.watched, &self.wanted, key);
        let Some(route) = self.wanted.routes.get(key) else {
            return self.refusals.forget_route(key);
        };
        let target = self.target(host, key, route);
        // The resolver tells why it has given no path.
        if self.wanted.has_paths(route) {
            let outranked = || {
                let is_stated = route.preference == Preference::Configured;
                is_stated.then(|| host.check_preference(key, route.preference).err())?
            };
            let problem = target.as_ref().err().or(self.dropping.get(&route.group));
            (self.refusals).note(key, Some(route), problem.cloned().or_else(outranked));
        }
        let target = target.ok();
        if let Some((place, installer)) = self.installers.get_mut(&key.vrf) {
            if target.is_some() && place.namespace == host.own().id() {
                let is_ipv4 = key.to.addr().is_ipv4();
                self.settings.sysctls.need(if is_ipv4 {
                    Need::Ipv4Forwarding
                } else {
                    Need::Ipv6Forwarding
                });
            }
            installer.set(route_id(key, route.preference), target);
        }
    }

    pub(super) fn target_of(&self, host: &Host, key: &RouteKey) -> Result<Target, String> {
        let route = self.wanted.routes.get(key).ok_or("it is not defined")?;
        self.target(host, key, route)
    }

    /// Says why a route does not hold its prefix. One that does may yet drop its packets.
    pub(super) fn check_route(&self, host: &Host, key: &RouteKey) -> Result<(), String> {
        let route = self.wanted.routes.get(key).ok_or("it is not defined")?;
        self.target(host, key, route)?;
        let place = host.place(&key.vrf)?;
        let nexthops = self
            .nexthops
            .get(&place.namespace)
            .filter(|_| key.from.is_none());
        let installer = self.installers.get(&key.vrf);
        let refusal = nexthops.and_then(|all| all.refusal(route.group));
        let refusal = refusal.or_else(|| installer?.1.refusal(&route_id(key, route.preference)));
        refusal.map_or(Ok(()), |refusal| Err(refused(refusal)))?;
        host.check_preference(key, route.preference)?;
        let mut paths = self
            .wanted
            .groups
            .get(&route.group)
            .into_iter()
            .flat_map(|it| &it.paths);
        if place.device.is_some() && paths.any(|path| matches!(path.via, Via::Segments { .. })) {
            let problems = &self.settings.problems;
            let problem = problems.get(&Part::Guard).or(problems.get(&Part::Rules));
            return problem.cloned().map_or(Ok(()), Err);
        }
        Ok(())
    }
}
