//! What the mirror can be asked.

use std::net::IpAddr;

use ipnet::{IpNet, Ipv6Net};

use super::table::Table;
use super::{HostRoute, HostState, Link, NamespaceId, Place, RouteKind};
use crate::netlink::route::MAIN_TABLE;
use crate::{Adjacency, InterfaceName, Preference, RouteKey, VrfName};

impl HostState {
    pub fn has_vrf(&self, vrf: &VrfName) -> bool {
        self.places.get(vrf).is_some()
    }

    /// The kernel's best route to exactly this prefix. srv6d's own routes are never in the mirror.
    pub fn route(&self, vrf: &VrfName, prefix: &IpNet) -> Option<&HostRoute> {
        self.vrf_table(vrf)?.best((*prefix, None))
    }

    /// The best route to each prefix.
    pub fn routes(&self, vrf: &VrfName) -> impl Iterator<Item = (IpNet, &HostRoute)> {
        self.vrf_table(vrf).into_iter().flat_map(Table::all_best)
    }

    /// The longest match.
    pub fn lookup(&self, vrf: &VrfName, address: IpAddr) -> Option<(IpNet, &HostRoute)> {
        self.vrf_table(vrf)?.covering(address).last()
    }

    /// Whether the configuration names the VRF.
    pub(crate) fn wants(&self, vrf: &VrfName) -> bool {
        self.demand.wanted.contains(vrf)
    }

    pub(crate) fn places(&self) -> impl Iterator<Item = (&VrfName, Place)> {
        self.places.iter()
    }

    /// Where a VRF is, or why it is nowhere.
    pub(crate) fn place(&self, vrf: &VrfName) -> Result<Place, String> {
        self.places.get(vrf).ok_or_else(|| {
            self.failures.get(vrf).cloned().unwrap_or_else(|| {
                format!("there is no VRF {vrf}: no VRF device and no namespace has that name")
            })
        })
    }

    /// Says so if a route of the kernel's wins over srv6d's to the same prefix.
    pub(crate) fn check_preference(
        &self,
        key: &RouteKey,
        preference: Preference,
    ) -> Result<(), String> {
        match self
            .vrf_table(&key.vrf)
            .and_then(|table| table.best((key.to, key.from)))
        {
            Some(route) if route.is_local() => Err("it is an address of this router".to_owned()),
            Some(route) if route.metric <= preference.metric() => Err(format!(
                "the kernel has a better route to it, with metric {}",
                route.metric
            )),
            _ => Ok(()),
        }
    }

    /// The kernel takes the packets for its own addresses before any SID could.
    pub(crate) fn check_sid_address(&self, sid: &Ipv6Net) -> Result<(), String> {
        match self.route(&VrfName::default(), &IpNet::V6(*sid)) {
            Some(route) if route.is_local() => Err("it is an address of this router".to_owned()),
            _ => Ok(()),
        }
    }

    pub(super) fn table(&self, place: Place) -> Option<&Table> {
        self.mirror(place.namespace)?.tables.get(&place.table)
    }

    pub(crate) fn vrf_table(&self, vrf: &VrfName) -> Option<&Table> {
        self.table(self.places.get(vrf)?)
    }

    /// Finds a link and its VRF. A name without a VRF is looked for in the namespace of `near`.
    pub(crate) fn link(
        &self,
        name: &InterfaceName,
        near: &VrfName,
    ) -> Result<(&VrfName, &Link), String> {
        let namespace = self.place(name.vrf().unwrap_or(near))?.namespace;
        let mirror = self.mirror(namespace);
        let link = mirror.and_then(|mirror| mirror.link_named(name.link()));
        let link = link.ok_or_else(|| format!("there is no interface {name}"))?;
        let master = link.master.and_then(|master| mirror?.links.get(&master));
        if let Some(master) = master.filter(|master| master.vrf_table.is_none()) {
            return Err(format!(
                "{name} is a port of {0}; name {0} instead",
                master.name
            ));
        }
        let table = master.and_then(|it| it.vrf_table).unwrap_or(MAIN_TABLE);
        let is_here = |vrf: &&VrfName| {
            self.places
                .get(vrf)
                .is_some_and(|it| it.device == link.master)
        };
        match (
            self.places.at(namespace, Some(table)).find(is_here),
            name.vrf(),
        ) {
            (Some(vrf), Some(named)) if vrf != named => {
                Err(format!("{} is in the VRF {vrf}, not in {named}", link.name))
            }
            (Some(vrf), _) => Ok((vrf, link)),
            (None, _) => {
                let vrf = master.map_or("", |master| &master.name);
                Err(format!(
                    "{name} is in the VRF {vrf}, which the configuration does not name; write {vrf}/{}",
                    link.name
                ))
            }
        }
    }

    /// The MTU of a link, if it exists.
    pub fn link_mtu(&self, name: &InterfaceName) -> Option<u32> {
        let (_, link) = self.link(name, &VrfName::default()).ok()?;
        Some(link.mtu)
    }

    /// The smallest MTU of the default VRF's route to `address`, and of its next hops' links.
    pub fn mtu_towards(&self, address: IpAddr) -> Option<u32> {
        let RouteKind::Forward(forwarding) = &self.lookup(&VrfName::default(), address)?.1.kind
        else {
            return None;
        };
        let links = &self.own_mirror().links;
        let hops = forwarding.hops.iter();
        let mtus = hops.filter_map(|hop| Some(links.get(&hop.ifindex)?.mtu));
        mtus.chain(forwarding.mtu).min()
    }

    /// The VLAN devices in srv6d's own namespace with this parent and id.
    pub(crate) fn vlan_links(&self, parent: u32, id: u16) -> impl Iterator<Item = &Link> {
        self.own_mirror().vlan_links(parent, id)
    }

    /// The MAC address of a neighbour that the kernel has resolved.
    pub fn neighbor_mac(
        &self,
        interface: &InterfaceName,
        address: IpAddr,
    ) -> Result<[u8; 6], String> {
        let (vrf, link) = self.link(interface, &VrfName::default())?;
        let neighbor = self
            .mirror(self.place(vrf)?.namespace)
            .and_then(|it| it.neighbors.get(&(link.ifindex, address)));
        neighbor
            .map(|it| it.mac)
            .ok_or_else(|| format!("{address} is not a resolved neighbor on {interface}"))
    }

    /// The device for a VLAN of `port`, in the port's own namespace.
    pub fn vlan_device(&self, port: &InterfaceName, vlan: u16) -> Result<InterfaceName, String> {
        let (vrf, parent) = self.link(port, &VrfName::default())?;
        let mirror = self.mirror(self.place(vrf)?.namespace);
        let device = mirror.and_then(|it| it.vlan_links(parent.ifindex, vlan).next());
        let device = device.ok_or_else(|| format!("{port} has no device for VLAN {vlan}"))?;
        let name = format!("{vrf}/{}", device.name).parse::<InterfaceName>();
        name.map_err(|error| error.to_string())
    }

    /// The VLANs of a link that have devices. One in another namespace names its parent only by
    /// ifindex, so this may list too many; one in a namespace that is no VRF is not seen.
    pub(crate) fn vlan_devices(&self, ifindex: u32) -> impl Iterator<Item = u16> {
        self.vlans
            .get(&ifindex)
            .into_iter()
            .flatten()
            .map(|it| it.1)
    }

    /// The namespace and ifindex through which a cross-connect's neighbour is reached.
    pub(crate) fn adjacency_link(&self, to: &Adjacency) -> Result<(NamespaceId, u32), String> {
        let ifindex = self.gateway_link(to.vrf(), to.nexthop, to.interface.as_ref())?;
        Ok((self.place(to.vrf())?.namespace, ifindex))
    }

    /// Whether a gateway is on a link that has a carrier.
    pub fn has_link_to(
        &self,
        vrf: &VrfName,
        gateway: IpAddr,
        interface: Option<&InterfaceName>,
    ) -> bool {
        self.gateway_link(vrf, gateway, interface).is_ok()
    }

    /// The ifindex through which a gateway is reached.
    pub(crate) fn gateway_link(
        &self,
        vrf: &VrfName,
        gateway: IpAddr,
        interface: Option<&InterfaceName>,
    ) -> Result<u32, String> {
        let place = self.place(vrf)?;
        let Some(interface) = interface else {
            let covering = self
                .table(place)
                .into_iter()
                .flat_map(|table| table.covering(gateway));
            let connected = covering
                .filter_map(|(_, route)| route.connected_link())
                .last();
            return connected.ok_or_else(|| {
                format!("{gateway} is in no connected subnet of the VRF {vrf} whose link is up")
            });
        };
        let (link_vrf, link) = self.link(interface, vrf)?;
        if self.place(link_vrf)?.namespace != place.namespace {
            Err(format!(
                "{interface} is not in the namespace of the VRF {vrf}"
            ))
        } else if link.carrier {
            Ok(link.ifindex)
        } else {
            Err(format!("{interface} is down"))
        }
    }
}
