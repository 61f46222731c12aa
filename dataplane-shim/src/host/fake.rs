//! Builds a [`HostState`] for tests, without root or a socket. Each step returns its events.
//!
//! A step changes only what it names: a link that goes down leaves its routes as they are.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use packet_engine::Mac;

use super::routes::Ties;
use super::{
    Forwarding, HostEvent, HostRoute, HostState, Link, NamespaceId, Neighbor, NextHop, Place,
    RouteKind, Update,
};
use crate::VrfName;

impl Link {
    /// With a carrier, and an MTU of 1500.
    pub fn ethernet(name: &str, ifindex: u32, mac: Mac) -> Self {
        Self {
            ifindex,
            name: name.to_owned(),
            mac: Some(mac),
            mtu: 1500,
            enabled: true,
            carrier: true,
            master: None,
            vlan: None,
            vlan_tpid: None,
            vrf_table: None,
        }
    }

    pub fn with_mtu(self, mtu: u32) -> Self {
        Self { mtu, ..self }
    }

    pub fn with_carrier(self, carrier: bool) -> Self {
        Self { carrier, ..self }
    }
}

/// Each has the metric 0 until it is given another.
impl HostRoute {
    fn of_kind(kind: RouteKind, protocol: u8) -> Self {
        Self {
            metric: 0,
            kind,
            nexthop_object: None,
            may_hide_others: false,
            protocol,
            link_down: false,
            dead: false,
            from: None,
            tos: 0,
            ties: Ties::default(),
        }
    }

    fn forward(hops: impl IntoIterator<Item = (Option<IpAddr>, u32)>, protocol: u8) -> Self {
        let hops = hops.into_iter().map(|(gateway, ifindex)| NextHop {
            ifindex,
            gateway,
            weight: 1,
            encapsulates: false,
            srv6: None,
        });
        let hops = hops.collect();
        Self::of_kind(RouteKind::Forward(Forwarding { hops, mtu: None }), protocol)
    }

    pub(crate) fn connected(ifindex: u32) -> Self {
        Self::forward([(None, ifindex)], libc::RTPROT_KERNEL)
    }

    pub(crate) fn via(gateway: IpAddr, ifindex: u32) -> Self {
        Self::via_all(&[(gateway, ifindex)])
    }

    pub(crate) fn via_all(hops: &[(IpAddr, u32)]) -> Self {
        let hops = hops.iter().map(|&(gateway, link)| (Some(gateway), link));
        Self::forward(hops, libc::RTPROT_STATIC)
    }

    pub(crate) fn local(ifindex: u32) -> Self {
        Self::of_kind(RouteKind::Address(ifindex), libc::RTPROT_KERNEL)
    }

    pub(crate) fn blackhole() -> Self {
        Self::of_kind(RouteKind::Blackhole, libc::RTPROT_STATIC)
    }

    pub(crate) fn with_metric(self, metric: u32) -> Self {
        Self { metric, ..self }
    }
}

impl HostState {
    /// Has the default VRF, which is empty.
    pub(crate) fn fake() -> Self {
        let mut state = Self::new(NamespaceId::next(), Arc::default());
        let place = Place::main(state.own_id);
        state.places.set(&VrfName::default(), Some(place));
        state
    }

    /// Adds a VRF that is a namespace, or makes it anew.
    pub(crate) fn add_vrf(&mut self, vrf: &VrfName) -> Vec<HostEvent> {
        let (id, mut events) = (NamespaceId::next(), Vec::new());
        self.demand.wanted.insert(vrf.clone());
        self.add_mirror(id, Arc::default());
        self.move_vrf(vrf, Some(Place::main(id)), &mut events);
        self.announce(usize::MAX, &mut events);
        events
    }

    pub(crate) fn remove_vrf(&mut self, vrf: &VrfName) -> Vec<HostEvent> {
        let mut events = Vec::new();
        self.move_vrf(vrf, None, &mut events);
        self.announce(usize::MAX, &mut events);
        events
    }

    pub(crate) fn set_link(&mut self, vrf: &VrfName, link: Link) -> Vec<HostEvent> {
        self.update(vrf, Update::Link(link.ifindex, Some(link)))
    }

    pub(crate) fn remove_link(&mut self, vrf: &VrfName, ifindex: u32) -> Vec<HostEvent> {
        self.update(vrf, Update::Link(ifindex, None))
    }

    /// Adds a route, or replaces the one with its metric.
    pub(crate) fn set_route(
        &mut self,
        vrf: &VrfName,
        to: IpNet,
        route: HostRoute,
    ) -> Vec<HostEvent> {
        self.edit_routes(vrf, to, route.metric, Some(route))
    }

    pub(crate) fn remove_route(&mut self, vrf: &VrfName, to: IpNet, metric: u32) -> Vec<HostEvent> {
        self.edit_routes(vrf, to, metric, None)
    }

    /// `None` removes it.
    pub(crate) fn set_neighbor(
        &mut self,
        vrf: &VrfName,
        ifindex: u32,
        address: IpAddr,
        mac: Option<Mac>,
    ) -> Vec<HostEvent> {
        let neighbor = mac.map(|mac| Neighbor { mac, stale: false });
        self.update(vrf, Update::Neighbor((ifindex, address), neighbor))
    }

    fn edit_routes(
        &mut self,
        vrf: &VrfName,
        to: IpNet,
        metric: u32,
        new: Option<HostRoute>,
    ) -> Vec<HostEvent> {
        let (place, key) = (
            self.place(vrf).unwrap(),
            (to, new.as_ref().and_then(|it| it.from)),
        );
        let old = self.table(place).map_or(&[][..], |table| table.at(key));
        let mut routes = Vec::from_iter(old.iter().filter(|it| it.metric != metric).cloned());
        routes.extend(new);
        routes.sort_by_key(HostRoute::rank);
        self.update(vrf, Update::Routes(place.table, key, routes.into()))
    }

    fn update(&mut self, vrf: &VrfName, update: Update) -> Vec<HostEvent> {
        let mut events = Vec::new();
        self.apply(self.place(vrf).unwrap().namespace, update, &mut events);
        events
    }
}

#[test]
fn the_queries_answer_by_what_was_built() {
    let (mut host, red) = (HostState::fake(), "red".parse::<VrfName>().unwrap());
    let net = |text: &str| text.parse::<IpNet>().unwrap();
    let (port, gateway) = ("red/eth0".parse().unwrap(), IpAddr::from([10, 0, 0, 2]));
    assert_eq!(host.add_vrf(&red), [HostEvent::Vrf(red.clone())]);
    let namespace = host.place(&red).unwrap().namespace;
    assert_ne!(namespace, host.own_id());

    let link = Link::ethernet("eth0", 2, [2; 6]).with_mtu(9000);
    let changed = HostEvent::Link(super::LinkKey {
        namespace,
        ifindex: 2,
    });
    assert_eq!(
        host.set_link(&red, link.clone()),
        [changed.clone(), HostEvent::Links]
    );
    assert_eq!(host.link_mtu(&port), Some(9000));

    host.set_route(&red, net("10.0.0.0/24"), HostRoute::connected(2));
    assert_eq!(host.gateway_link(&red, gateway, None), Ok(2));
    host.set_neighbor(&red, 2, gateway, Some([4; 6]));
    assert_eq!(host.neighbor_mac(&port, gateway), Ok([4; 6]));
    let events = host.set_route(&red, net("10.0.0.1/32"), HostRoute::local(2));
    assert!(events.contains(&HostEvent::Addresses(red.clone())));

    let far = net("10.8.0.0/16");
    host.set_route(&red, far, HostRoute::blackhole().with_metric(9));
    host.set_route(&red, far, HostRoute::via(gateway, 2).with_metric(5));
    assert!(host.route(&red, &far).unwrap().forwards());
    host.remove_route(&red, far, 5);
    assert!(!host.route(&red, &far).unwrap().forwards());

    host.set_link(&red, link.with_carrier(false));
    assert!(!host.has_link_to(&red, gateway, Some(&port)));
    assert!(host.remove_link(&red, 2).contains(&changed));
    let events = host.remove_vrf(&red);
    assert!(events.contains(&HostEvent::route(red.clone(), (far, None))));
    assert!(!host.has_vrf(&red) && host.mirror(namespace).is_none());
}
