//! The FIB compiler: it turns the wanted state and the host's into updates for forwarding tables.
//!
//! It has no socket, clock or thread. Its owner tells it what has changed, calls
//! [`Compiler::settle`], and hands the [`Output`] to each set of tables. Its work is in proportion to
//! the change: routes are indexed by their group, and all else by what it was resolved from.

mod backlog;
mod copies;
mod dependents;
mod edge;
mod groups;
mod inlets;
mod ports;
mod refresh;
mod scope;
mod sids;
#[cfg(test)]
mod tests;
mod update;
mod view;
mod vrfs;

use ipnet::Ipv6Net;
use packet_engine::{Port, PortId, SidSlot, VrfId};

pub(crate) use self::copies::KernelCopy;
use self::dependents::{Dependency, Subject};
pub(crate) use self::edge::{GuardNews, GuardPlan};
pub(crate) use self::ports::PortLink;
pub(crate) use self::scope::{Scope, only};
pub(crate) use self::update::*;
use self::view::View;
pub(crate) use self::vrfs::HostLinkId;
use crate::host::{HostState, Ipv6Settings};
use crate::news::Newsletter;
use crate::refusals::Refusals;
use crate::wanted::{Touched, Wanted};
use crate::{Circuit, Edit, HostEvent, InterfaceName, News, RouteKey, Vlans, VrfName};

/// How many routes are copied to the kernel at a time. No more than that are not left for later.
const COPIED: usize = 256;
/// The same for the routes of groups that the host has made usable or unusable.
const REVISITED: usize = 2048;

#[derive(Debug, Default)]
pub(crate) struct Output {
    pub updates: Vec<FibUpdate>,
    pub copies: Vec<KernelCopy>,
}

#[derive(Default)]
pub(crate) struct Compiler {
    state: State,
    dependents: dependents::Dependents,
    inlets: inlets::Inlets,
    edge: edge::Edge,
    /// The routes whose group has become usable or unusable.
    unsettled: Vec<RouteKey>,
    /// Something has changed that all of others' routes are judged by.
    are_foreign_due: bool,
    /// The prefixes whose copy in the kernel may be out of date.
    uncopied: backlog::Backlog,
    pub refusals: Refusals,
    pub news: Newsletter,
    pub output: Output,
}

/// What a [`View`] shows.
#[derive(Default)]
struct State {
    wanted: Wanted,
    vrfs: vrfs::Vrfs,
    ports: ports::PortMap,
    groups: groups::Groups,
    sids: sids::Sids,
}

impl State {
    fn view<'a>(&'a self, host: &'a HostState) -> View<'a> {
        View {
            host,
            wanted: &self.wanted,
            vrfs: &self.vrfs,
            ports: &self.ports,
            groups: &self.groups,
            sids: &self.sids,
        }
    }
}

/// What goes in.
impl Compiler {
    /// Takes a batch of edits. All the routes that they concern are in the output on return.
    pub fn edit(&mut self, host: &HostState, edits: impl IntoIterator<Item = Edit>) {
        self.resolve_due(host);
        let earlier = std::mem::take(&mut self.unsettled);
        for edit in edits {
            let had_source = self.state.wanted.source.is_some();
            match self.state.wanted.edit(edit) {
                Some(Touched::Edge) => {
                    let sources = self.state.wanted.edge.sid_sources.clone();
                    self.output.updates.push(FibUpdate::SidSources(sources));
                    (self.edge.is_due, self.edge.are_ends_due) = (true, true);
                }
                Some(Touched::Source | Touched::Domain) => {
                    self.are_foreign_due |= had_source != self.state.wanted.source.is_some();
                    self.follow_domain(host);
                }
                Some(Touched::Group(id)) => {
                    self.dependents.touch(&Dependency::Group(id));
                    self.refresh_group(host, id);
                }
                Some(Touched::Route(key, old)) => {
                    self.dependents.touch_route(&key.vrf, key.to);
                    self.refresh_route(host, &key, old);
                }
                Some(Touched::Sid(prefix)) => {
                    self.news.note_sid(prefix);
                    self.refresh_sid(host, prefix);
                }
                Some(Touched::Line(circuit)) => self.refresh_line(host, &circuit),
                None => {}
            }
        }
        self.resolve_due(host);
        self.revisit_routes(host, usize::MAX);
        self.unsettled = earlier;
    }

    /// Follows a VRF that appeared, vanished or was made again. Its ports must have been detached.
    pub fn follow_vrf(&mut self, host: &HostState, name: &VrfName) {
        let place = host.place(name).ok();
        if self.state.vrfs.present(name).map(|it| it.place) == place {
            return;
        }
        self.replace_host_link(name, None);
        let (vrfs, updates) = (&mut self.state.vrfs, &mut self.output.updates);
        let old = vrfs.relocate(name, place, updates);
        vrfs.entry(name).is_used &= host.wants(name);
        vrfs.read_addresses(host, name, updates);
        for slot in old.into_iter().flat_map(|old| old.mirrored.into_values()) {
            self.release_kernel_group(slot);
        }
        self.dependents.touch(&Dependency::Vrf(name.clone()));
        self.dependents.touch(&Dependency::Interfaces);
        (self.edge.is_due, self.edge.are_ends_due) = (true, true);
        self.refresh_vrf(host, name);
    }

    /// Takes the other events, once each [`HostEvent::Vrf`] has been followed.
    pub fn observe(&mut self, host: &HostState, events: &[HostEvent]) {
        for event in events {
            match event {
                HostEvent::Route { vrf, prefix } => {
                    self.follow_host_route(host, &RouteKey::new(vrf.clone(), *prefix));
                }
                HostEvent::SourceRoute(key) => self.follow_host_route(host, key),
                HostEvent::Addresses(vrf) => {
                    let State { vrfs, ports, .. } = &mut self.state;
                    vrfs.read_addresses(host, vrf, &mut self.output.updates);
                    ports.revisit(|link, _| link.vrf == *vrf);
                    self.edge.is_due |= vrf.is_default();
                    self.edge.are_ends_due |= vrf.is_default();
                }
                HostEvent::Neighbor(key) => {
                    (self.state.ports).follow_neighbor(host, *key, &mut self.output.updates);
                }
                HostEvent::Link(key) => {
                    self.state.ports.revisit_link(key.namespace, key.ifindex);
                    self.dependents.touch(&Dependency::Links(key.namespace));
                }
                _ => {}
            }
        }
        if events.contains(&HostEvent::Links) {
            // A VLAN device that has gone no longer says whose it was.
            self.state.ports.revisit(|link, told| {
                let known = told.into_iter().flat_map(|it| it.vlan_devices.iter());
                !host.vlan_devices(link.ifindex).eq(known.copied())
            });
            self.dependents.touch(&Dependency::Interfaces);
            self.edge.is_due = true;
            self.news.note_all_lines();
        }
    }

    pub fn list_port(&mut self, port: PortId, name: &InterfaceName, is_listed: bool) {
        if self.state.ports.list(port, name, is_listed) {
            self.dependents.touch(&Dependency::Listing(port));
            self.dependents.touch(&Dependency::Interfaces);
        }
    }

    /// Says whose frames a port takes from now on.
    pub fn set_port_link(&mut self, host: &HostState, port: PortId, new: Option<PortLink>) {
        let old = self.state.ports.detach(port, &mut self.output.updates);
        for link in old.iter().chain(&new) {
            (self.dependents).touch(&Dependency::Attachment(link.namespace, link.ifindex));
        }
        self.dependents.touch(&Dependency::Interfaces);
        (self.are_foreign_due, self.edge.is_due) = (true, true);
        self.news.note_all_lines();
        if let Some(link) = new {
            self.state.ports.attach(port, link);
            self.describe_ports(host);
        }
    }

    /// For an attached port.
    pub fn set_port_ipv6(&mut self, port: PortId, settings: Ipv6Settings) {
        self.output
            .updates
            .push(FibUpdate::PortIpv6(port, settings));
    }

    pub fn set_host_link(&mut self, host: &HostState, vrf: &VrfName, link: Option<HostLinkId>) {
        self.replace_host_link(vrf, link);
        self.refresh_vrf(host, vrf);
        (self.are_foreign_due, self.edge.is_due) = (true, true);
    }

    /// Works out all that follows from the changes so far, but for a backlog of routes.
    pub fn settle(&mut self, host: &HostState) {
        self.resolve_due(host);
        if self.unsettled.len() <= REVISITED {
            self.revisit_routes(host, REVISITED);
        }
        if std::mem::take(&mut self.are_foreign_due) {
            for key in host.foreign_keys() {
                self.refresh_route(host, &key, None);
            }
        }
        self.describe_ports(host);
        (self.edge).describe_ends(self.state.view(host), &mut self.output.updates);
    }

    /// Whether there are routes that are still to be installed or withdrawn.
    pub fn is_unsettled(&self) -> bool {
        !self.unsettled.is_empty()
    }

    pub fn has_backlog(&self) -> bool {
        self.is_unsettled() || !self.uncopied.is_empty()
    }

    /// Does a slice of the backlog.
    pub fn work_off(&mut self, host: &HostState) {
        self.revisit_routes(host, REVISITED);
        self.copy_slice(host);
    }

    pub fn copy_short_backlog(&mut self, host: &HostState) {
        if self.uncopied.len() <= COPIED {
            self.copy_slice(host);
        }
    }

    fn copy_slice(&mut self, host: &HostState) {
        for key in self.uncopied.take(COPIED) {
            copies::copy(self.state.view(host), &key, &mut self.output.copies);
        }
    }

    fn replace_host_link(&mut self, vrf: &VrfName, link: Option<HostLinkId>) {
        for (namespace, ifindex) in self.state.vrfs.set_host_link(vrf, link) {
            (self.dependents).touch(&Dependency::Attachment(namespace, ifindex));
        }
    }

    fn follow_domain(&mut self, host: &HostState) {
        let State {
            wanted,
            groups,
            sids,
            ports,
            ..
        } = &mut self.state;
        let domain = FibUpdate::Domain(wanted.domain.clone().into());
        (self.output.updates).extend([FibUpdate::Source(wanted.source), domain]);
        ports.revisit(|_, _| true);
        let all = (wanted.groups.keys().copied().map(Subject::Group))
            .chain(groups.kernel_slots().map(Subject::KernelGroup))
            .chain(sids.iter().map(|(prefix, ..)| Subject::Sid(prefix)))
            .chain(wanted.lines.keys().cloned().map(Subject::Line));
        self.dependents.revisit(all);
        self.edge.is_due = true;
        self.resolve_due(host);
    }
}

/// What can be asked.
impl Compiler {
    pub fn view<'a>(&'a self, host: &'a HostState) -> View<'a> {
        self.state.view(host)
    }

    pub fn wanted(&self) -> &Wanted {
        &self.state.wanted
    }

    pub fn sid_problem(&self, sid: &Ipv6Net) -> Option<&str> {
        self.state.sids.installed(sid).err()
    }

    /// A line's port, and why its paths cannot be used.
    pub fn check_line(
        &self,
        host: &HostState,
        circuit: &Circuit,
    ) -> Result<(PortId, Option<String>), String> {
        let line = self.wanted().lines.get(circuit);
        let line = line.ok_or("it is not defined")?;
        let port = self.state.ports.find(host, &circuit.interface)?;
        Ok((port, Scope::new(self.view(host)).line(line).err()))
    }

    pub fn sids(&self) -> impl Iterator<Item = (Ipv6Net, SidSlot)> {
        (self.state.sids.iter()).map(|(prefix, slot, _)| (prefix, slot))
    }

    pub fn has_table_free_sid(&self) -> bool {
        self.state.sids.has_table_free()
    }

    /// All that there have been.
    pub fn vrfs(&self) -> impl Iterator<Item = (&VrfName, VrfId)> {
        self.state.vrfs.iter().map(|(name, it)| (name, it.id))
    }

    pub fn vrf_id(&self, name: &VrfName) -> Option<VrfId> {
        self.state.vrfs.id(name)
    }

    /// The VRFs that srv6d's own routes or SIDs have led into or out of.
    pub fn used_vrfs(&self) -> impl Iterator<Item = &VrfName> {
        let used = self.state.vrfs.iter().filter(|(_, it)| it.is_used);
        used.map(|(name, _)| name)
    }

    /// What the tables have been told of an attached port.
    pub fn port(&self, port: PortId) -> Option<&Port> {
        self.state.ports.description(port)
    }

    pub fn circuits(&self, port: PortId) -> impl Iterator<Item = Vlans> {
        self.inlets.circuits(port)
    }

    pub fn has_inlet(&self, port: PortId, frames: Frames) -> bool {
        self.inlets.has(port, frames)
    }

    /// The ports that have got or lost an inlet since the last call.
    pub fn take_changed_inlets(&mut self) -> std::collections::BTreeSet<PortId> {
        std::mem::take(&mut self.inlets.changed)
    }

    pub fn take_news(&mut self) -> News {
        self.news.take(&self.state.wanted)
    }

    pub fn take_guard_news(&mut self) -> Option<GuardNews> {
        self.edge.take_news()
    }

    pub fn guard_plan(&mut self, host: &HostState) -> GuardPlan {
        self.edge.plan(self.state.view(host))
    }
}
