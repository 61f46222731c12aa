//! The listed interfaces as the tables know them: by number, and while attached by their links.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use packet_engine::{Port, PortId};

use super::FibUpdate;
use super::vrfs::Vrfs;
use crate::host::{HostState, NamespaceId};
use crate::{Domain, InterfaceName, InterfacePolicy, NeighborKey, VrfName};

/// The link whose frames a port takes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct PortLink {
    pub vrf: VrfName,
    pub namespace: NamespaceId,
    pub ifindex: u32,
}

#[derive(Default)]
pub(super) struct PortMap {
    listed: BTreeMap<InterfaceName, PortId>,
    /// With what the tables were last told.
    attached: BTreeMap<PortId, (PortLink, Option<Port>)>,
    by_link: BTreeMap<(NamespaceId, u32), PortId>,
    /// Those to [`Self::describe`].
    due: BTreeSet<PortId>,
    /// Those that have been attached, and whose neighbours the tables lack.
    fresh: BTreeSet<PortId>,
}

impl PortMap {
    pub fn listed(&self, name: &InterfaceName) -> Option<PortId> {
        self.listed.get(name).copied()
    }

    /// The same for an interface that may be listed by its other name.
    pub fn find(&self, host: &HostState, name: &InterfaceName) -> Result<PortId, String> {
        let linked = || {
            let (vrf, link) = host.link(name, &VrfName::default()).ok()?;
            self.on_link(host.place(vrf).ok()?.namespace, link.ifindex)
        };
        let found = self.listed(name).or_else(linked);
        found.ok_or_else(|| format!("{name} is not in [fastpath] interfaces"))
    }

    pub fn on_link(&self, namespace: NamespaceId, ifindex: u32) -> Option<PortId> {
        self.by_link.get(&(namespace, ifindex)).copied()
    }

    pub fn links(&self) -> impl Iterator<Item = &PortLink> {
        self.attached.values().map(|(link, _)| link)
    }

    pub fn description(&self, port: PortId) -> Option<&Port> {
        self.attached.get(&port)?.1.as_ref()
    }

    /// Returns whether that is news.
    pub fn list(&mut self, port: PortId, name: &InterfaceName, is_listed: bool) -> bool {
        let old = match is_listed {
            true => self.listed.insert(name.clone(), port),
            false => self.listed.remove(name),
        };
        old.is_some() != is_listed
    }

    pub fn attach(&mut self, port: PortId, link: PortLink) {
        self.by_link.insert((link.namespace, link.ifindex), port);
        self.attached.insert(port, (link, None));
        self.due.insert(port);
        self.fresh.insert(port);
    }

    pub fn detach(&mut self, port: PortId, out: &mut Vec<FibUpdate>) -> Option<PortLink> {
        let (link, _) = self.attached.remove(&port)?;
        self.by_link.remove(&(link.namespace, link.ifindex));
        out.push(FibUpdate::Port(port, None));
        Some(link)
    }

    pub fn revisit(&mut self, pick: impl Fn(&PortLink, Option<&Port>) -> bool) {
        let all = self.attached.iter();
        let picked = all.filter(|(_, (link, told))| pick(link, told.as_ref()));
        self.due.extend(picked.map(|(port, _)| *port));
    }

    pub fn revisit_link(&mut self, namespace: NamespaceId, ifindex: u32) {
        self.due.extend(self.on_link(namespace, ifindex));
    }

    /// Tells the tables the state of the ports that are due, where that has changed.
    pub fn describe(
        &mut self,
        host: &HostState,
        vrfs: &Vrfs,
        domain: &Domain,
        out: &mut Vec<FibUpdate>,
    ) {
        for id in std::mem::take(&mut self.due) {
            let Some((link, told)) = self.attached.get_mut(&id) else {
                continue;
            };
            // If the link has gone, the port is about to be detached.
            let Some(port) = description(host, vrfs, domain, link) else {
                continue;
            };
            if told.as_ref() != Some(&port) {
                out.push(FibUpdate::Port(id, Some(told.insert(port).clone().into())));
            }
            if self.fresh.remove(&id) {
                let first = (link.ifindex, Ipv4Addr::UNSPECIFIED.into());
                let mirror = host.mirror(link.namespace).into_iter();
                let later = mirror.flat_map(|mirror| mirror.neighbors.range(first..));
                let here = later.take_while(|(key, _)| key.0 == link.ifindex);
                out.extend(here.map(|(key, it)| FibUpdate::Neighbor(id, key.1, Some(*it))));
            }
        }
    }

    pub fn follow_neighbor(&self, host: &HostState, key: NeighborKey, out: &mut Vec<FibUpdate>) {
        if let Some(port) = self.on_link(key.namespace, key.ifindex)
            && let Some(mirror) = host.mirror(key.namespace)
        {
            let neighbor = mirror.neighbors.get(&(key.ifindex, key.address));
            out.push(FibUpdate::Neighbor(port, key.address, neighbor.copied()));
        }
    }
}

fn description(host: &HostState, vrfs: &Vrfs, domain: &Domain, at: &PortLink) -> Option<Port> {
    let link = host.mirror(at.namespace)?.links.get(&at.ifindex)?;
    let addresses = vrfs.present(&at.vrf)?.link_addresses.get(&at.ifindex);
    Some(Port {
        vrf: vrfs.id(&at.vrf)?,
        mac: link.mac.unwrap_or_default(),
        mtu: link.mtu,
        up: link.carrier,
        vlan_devices: host.vlan_devices(link.ifindex).collect(),
        policy: policy_of(host, domain, &at.vrf, &link.name),
        addresses: addresses.copied().unwrap_or_default(),
    })
}

/// A link of a VRF device has two names, with and without its VRF.
fn policy_of(host: &HostState, domain: &Domain, vrf: &VrfName, link: &str) -> InterfacePolicy {
    let names = [link.parse(), format!("{vrf}/{link}").parse()];
    let stated = names.iter().flatten().find_map(|name: &InterfaceName| {
        let policy = domain.interfaces.get(name)?;
        let (found, _) = host.link(name, &VrfName::default()).ok()?;
        (found == vrf).then_some(*policy)
    });
    stated.unwrap_or_default()
}
