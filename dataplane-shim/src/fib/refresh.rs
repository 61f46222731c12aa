//! Resolves one object again, and puts the difference into the output.

use std::sync::Arc;

use ipnet::Ipv6Net;
use packet_engine::{Action, GroupSlot};

use super::dependents::{Dependency, Subject};
use super::sids::{Owner, ResolvedSid, Sids};
use super::view::{View, Winner};
use super::{Compiler, FibUpdate, LocalSid, Scope, SidAction, State, copies};
use crate::guard::Policy;
use crate::host::{HostState, RouteKind};
use crate::refusals::Refusals;
use crate::{Circuit, Foreign, GroupId, Preference, Route, RouteKey, Sid, VrfName, behaviors};

impl Compiler {
    pub(super) fn resolve_due(&mut self, host: &HostState) {
        while let Some(subject) = self.dependents.next_due() {
            match subject {
                Subject::Group(id) => self.refresh_group(host, id),
                Subject::KernelGroup(slot) => self.refresh_kernel_group(host, slot),
                Subject::Sid(prefix) => self.refresh_sid(host, prefix),
                Subject::Line(circuit) => self.refresh_line(host, &circuit),
            }
        }
    }

    pub(super) fn revisit_routes(&mut self, host: &HostState, most: usize) {
        let rest = self.unsettled.len().saturating_sub(most);
        for key in self.unsettled.split_off(rest) {
            self.refresh_route(host, &key, None);
        }
        if rest == 0 {
            self.unsettled = Vec::new();
        }
    }

    pub(super) fn describe_ports(&mut self, host: &HostState) {
        let State {
            ports,
            vrfs,
            wanted,
            ..
        } = &mut self.state;
        ports.describe(host, vrfs, &wanted.domain, &mut self.output.updates);
    }

    /// Its routes are visited only if it becomes usable or stops being so.
    pub(super) fn refresh_group(&mut self, host: &HostState, id: GroupId) {
        let mut scope = Scope::new(self.state.view(host));
        let resolved = scope.group(id);
        let has_gateway = !scope.needs.is_empty();
        let had_gateway = self.dependents.record(Subject::Group(id), scope.needs);
        let (state, updates) = (&mut self.state, &mut self.output.updates);
        if let Some(group) = state.wanted.groups.get(&id) {
            state.vrfs.entry(&group.vrf).is_used = true;
            self.edge.is_due |=
                (has_gateway || had_gateway) && self.edge.watched.contains(&group.vrf);
        }
        let has_flipped = match resolved {
            Some(resolved) => state.groups.set(id, resolved, updates),
            None => {
                state.groups.remove(id, updates);
                self.refusals.forget_group(id);
                true
            }
        };
        if has_flipped {
            self.unsettled.extend(state.wanted.routes_of(id));
        }
    }

    fn refresh_kernel_group(&mut self, host: &HostState, slot: GroupSlot) {
        if let Some((namespace, forwarding)) = self.state.groups.kernel_key(slot) {
            let mut scope = Scope::new(self.state.view(host));
            let group = scope.kernel_group(*namespace, forwarding);
            (self.dependents).record(Subject::KernelGroup(slot), scope.needs);
            (self.state.groups).set_kernel(slot, group, &mut self.output.updates);
        }
    }

    pub(super) fn release_kernel_group(&mut self, slot: GroupSlot) {
        if self.state.groups.release(slot, &mut self.output.updates) {
            (self.dependents).record(Subject::KernelGroup(slot), Vec::new());
        }
    }

    pub(super) fn refresh_line(&mut self, host: &HostState, circuit: &Circuit) {
        let mut scope = Scope::new(self.state.view(host));
        let line = self.state.wanted.lines.get(circuit).and_then(|line| {
            let port = scope.port(&circuit.interface).ok()?;
            Some((port, line, scope.line(line).unwrap_or_default()))
        });
        (self.inlets).set_line(circuit, line, &mut self.output.updates);
        (self.dependents).record(Subject::Line(circuit.clone()), scope.needs);
        self.news.note_line(circuit);
    }

    /// Brings a SID up to date, and the routes that it hides.
    pub(super) fn refresh_sid(&mut self, host: &HostState, prefix: Ipv6Net) {
        let view = self.state.view(host);
        let mut scope = Scope::new(view);
        let new = resolve_sid(view, &mut scope, prefix);
        self.dependents.record(Subject::Sid(prefix), scope.needs);
        let State {
            wanted, vrfs, sids, ..
        } = &mut self.state;
        if let Some(vrf) = wanted.sids.get(&prefix).and_then(|it| it.behavior.vrf()) {
            // What is to stay after a crash depends on it.
            self.edge.is_due |= !std::mem::replace(&mut vrfs.entry(vrf).is_used, true);
        }
        if sids.get(&prefix) == new.as_ref() {
            return;
        }
        let outline = |sid: &ResolvedSid| (sid.owner, sid.local.is_ok());
        let (new_outline, updates) = (new.as_ref().map(outline), &mut self.output.updates);
        let old = sids.set(prefix, new, updates);
        let proxy = match sids.in_force(&prefix).map(|(_, sid)| &sid.action) {
            Some(SidAction::Proxy(proxy)) => Some(&**proxy),
            _ => None,
        };
        self.inlets.set_proxy(prefix, proxy, updates);
        (self.edge).note_sid(self.state.view(host), prefix, old.as_ref());
        self.news.note_sid(prefix);
        if new_outline == Some((Owner::Srv6d, true)) && old.as_ref().map(outline) == new_outline {
            return;
        }
        let plain = Foreign::key_of(prefix);
        let hidden = self.state.wanted.routes_to(&plain).map(|(key, _)| key);
        for key in Vec::from_iter(hidden.filter(|key| key.from.is_some()).cloned()) {
            self.refresh_route(host, &key, None);
        }
        self.refresh_route(host, &plain, None);
    }

    pub(super) fn refresh_vrf(&mut self, host: &HostState, vrf: &VrfName) {
        for key in Vec::from_iter(self.state.wanted.routes.keys_in(vrf)) {
            self.refresh_route(host, &key, None);
        }
    }

    pub(super) fn follow_host_route(&mut self, host: &HostState, key: &RouteKey) {
        self.dependents.touch_route(&key.vrf, key.to);
        if let Some(prefix) = Sids::prefix_of(key) {
            self.refresh_sid(host, prefix);
        }
        self.refresh_route(host, key, None);
    }

    /// Decides what a destination and source lead to, in the tables and in the kernel. `old` is the
    /// wanted route that has just been replaced or removed.
    pub(super) fn refresh_route(&mut self, host: &HostState, key: &RouteKey, old: Option<Route>) {
        let RouteKey { ref vrf, to, from } = *key;
        let view = self.state.view(host);
        let wanted = view.wanted.routes.get(key).copied();
        let Ok(place) = host.place(vrf) else {
            return note_refusal(&mut self.refusals, view, key, wanted, false);
        };
        self.edge.is_due |= Policy::depends_on(&self.edge.watched, view.wanted, key);
        let own = wanted.and_then(|route| view.usable_route(key, &route).ok());
        note_refusal(&mut self.refusals, view, key, wanted, own.is_some());
        let mut forwarding = None;
        let action = view.winner(place, key, own).and_then(|winner| {
            Some(match winner {
                Winner::Sid(slot) => Action::Sid(slot),
                Winner::Own(slot) => Action::Forward(slot),
                Winner::Conditional => Action::Kernel,
                Winner::DeadSid => Action::Unreachable,
                Winner::Kernel(route) | Winner::Fpm(route) => match &route.kind {
                    RouteKind::Forward(it) => {
                        forwarding = Some(it.clone());
                        return None;
                    }
                    RouteKind::Address(_) | RouteKind::Shared => Action::Local,
                    RouteKind::Blackhole => Action::Blackhole,
                    RouteKind::Unreachable => Action::Unreachable,
                    RouteKind::Prohibit => Action::Prohibit,
                    RouteKind::Opaque => Action::Kernel,
                },
            })
        });
        let acquired = forwarding.map(|forwarding| {
            let (slot, is_new) = self.state.groups.acquire((place.namespace, forwarding));
            if is_new {
                self.refresh_kernel_group(host, slot);
            }
            slot
        });
        let mut released = acquired;
        if let Some((id, present)) = self.state.vrfs.present_mut(vrf) {
            released = match acquired {
                Some(slot) => present.mirrored.insert((to, from), slot),
                None => present.mirrored.remove(&(to, from)),
            };
            let action = action.or(acquired.map(Action::Forward));
            (self.output.updates).push(FibUpdate::Route(id, (to, from), action));
        }
        if let Some(slot) = released {
            self.release_kernel_group(slot);
        }
        match wanted.iter().chain(&old).map(|it| it.preference).min() {
            Some(Preference::Learned) if from.is_none() => self.uncopied.add(vrf, to),
            _ => copies::copy(self.state.view(host), key, &mut self.output.copies),
        }
    }
}

/// The SID that is to have a prefix: srv6d's, or else zebra's, or else the kernel's.
fn resolve_sid(view: View<'_>, scope: &mut Scope<'_>, prefix: Ipv6Net) -> Option<ResolvedSid> {
    let (host, default) = (view.host, VrfName::default());
    let compile = |scope: &mut Scope<'_>, sid: &Sid| {
        host.check_sid_address(&prefix)?;
        let action = behaviors::of(&sid.behavior).compile(scope, prefix)?;
        let flavors = sid.flavors;
        Ok(Arc::new(LocalSid { action, flavors }))
    };
    if let Some(sid) = view.wanted.sids.get(&prefix) {
        let (owner, local) = (Owner::Srv6d, compile(scope, sid));
        return Some(ResolvedSid { owner, local });
    }
    let place = host.place(&default).ok()?;
    let (route, in_kernel) = match host.fpm_route(place, (prefix.into(), None)) {
        Some(route) => (route, false),
        None => (host.route(&default, &prefix.into())?, true),
    };
    let sid = host.sid_of(prefix.into(), route)?;
    // Its table and its link were put into the model's terms by the links as they are now.
    scope.need(Dependency::Interfaces);
    Some(ResolvedSid {
        owner: Owner::Other { in_kernel },
        local: sid.and_then(|sid| compile(scope, &sid)),
    })
}

fn note_refusal(
    refusals: &mut Refusals,
    view: View<'_>,
    key: &RouteKey,
    wanted: Option<Route>,
    holds: bool,
) {
    let problem = match wanted {
        // The resolver tells why it has given no path.
        Some(route) if !view.wanted.has_paths(&route) => return,
        Some(route) if holds => view.groups.dropping(route.group).map(str::to_owned),
        // An imported route yields to the site's own as a matter of course.
        Some(route) if route.preference == Preference::Learned => {
            let problem = view.groups.usable(route.group).err().map(str::to_owned);
            view.host.place(&key.vrf).err().or(problem)
        }
        Some(route) => view.usable_route(key, &route).err(),
        None => match view.host.foreign_route(key) {
            Some((_, false)) => view.foreign_problem(key),
            _ => return refusals.forget_route(key),
        },
    };
    refusals.note(key, wanted.as_ref(), problem);
}
