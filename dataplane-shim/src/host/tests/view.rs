//! The mirror as text, as one who reads it only where an event points would know it.

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::host::{Host, HostEvent, HostRoute, RouteKind};

/// A line for each prefix, link and neighbour.
pub type View = BTreeMap<String, String>;

pub fn describe_hop(gateway: Option<IpAddr>, link: &str, weight: u16) -> String {
    format!("{gateway:?} on {link} weight {weight}")
}

pub fn describe_route(
    kind: &str,
    metric: u32,
    hops: &[String],
    mtu: Option<u32>,
    carrier: bool,
) -> String {
    // A notification lists an IPv6 route's hops from the newest, and a dump from the oldest.
    let mut hops = hops.to_vec();
    hops.sort();
    format!("{kind} metric {metric} {hops:?} mtu {mtu:?} carrier {carrier}")
}

pub fn describe_link(mtu: u32, carrier: bool) -> String {
    format!("mtu {mtu} carrier {carrier}")
}

pub fn describe_neighbor(mac: &str, stale: bool) -> String {
    format!("{mac} stale {stale}")
}

/// Follows the default VRF.
pub struct Follower {
    pub host: Host,
    routes: BTreeMap<ipnet::IpNet, HostRoute>,
    neighbors: BTreeMap<(u32, IpAddr), crate::host::Neighbor>,
    links: BTreeMap<u32, crate::host::Link>,
}

impl Follower {
    pub fn open() -> Self {
        let host = Host::open([]).unwrap();
        Self {
            routes: BTreeMap::new(),
            neighbors: host.own.mirror().neighbors.clone(),
            links: BTreeMap::new(),
            host,
        }
    }

    pub async fn follow(&mut self) {
        for event in self.host.changes().await {
            let mirror = self.host.own.mirror();
            match event {
                HostEvent::Route { vrf, prefix } => {
                    self.routes.remove(&prefix);
                    let route = self.host.route(&vrf, &prefix);
                    self.routes
                        .extend(route.map(|route| (prefix, route.clone())));
                }
                HostEvent::Neighbor(key) => {
                    let key = (key.ifindex, key.address);
                    self.neighbors.remove(&key);
                    self.neighbors.extend(mirror.neighbors.get_key_value(&key));
                }
                HostEvent::Link(key) => {
                    self.links.remove(&key.ifindex);
                    let link = mirror.links.get(&key.ifindex);
                    self.links.extend(link.map(|it| (key.ifindex, it.clone())));
                }
                _ => {}
            }
        }
    }

    fn name(&self, ifindex: u32) -> &str {
        self.links
            .get(&ifindex)
            .map_or("no link", |link| &link.name)
    }

    fn route(&self, route: &HostRoute) -> String {
        let kind = match &route.kind {
            RouteKind::Forward(forwarding) => {
                let hops = forwarding.hops.iter();
                let hops =
                    hops.map(|hop| describe_hop(hop.gateway, self.name(hop.ifindex), hop.weight));
                let hops: Vec<_> = hops.collect();
                return describe_route(
                    "unicast",
                    route.metric,
                    &hops,
                    forwarding.mtu,
                    route.forwards(),
                );
            }
            RouteKind::Address(_) => "local",
            RouteKind::Shared => "broadcast",
            RouteKind::Blackhole => "blackhole",
            RouteKind::Unreachable => "unreachable",
            RouteKind::Prohibit => "prohibit",
            RouteKind::Opaque => "throw",
        };
        describe_route(kind, route.metric, &[], None, true)
    }

    pub fn view(&self) -> View {
        let routes = self
            .routes
            .iter()
            .map(|(prefix, route)| (prefix.to_string(), self.route(route)));
        let links = self
            .links
            .values()
            .map(|link| (link.name.clone(), describe_link(link.mtu, link.carrier)));
        // `ip neighbor` leaves out the entries that map multicast addresses.
        let neighbors = self
            .neighbors
            .iter()
            .filter(|((_, address), _)| !address.is_multicast());
        let neighbors = neighbors.map(|((ifindex, address), neighbor)| {
            let mac = neighbor.mac.map(|byte| format!("{byte:02x}")).join(":");
            let key = format!("{address}%{}", self.name(*ifindex));
            (key, describe_neighbor(&mac, neighbor.stale))
        });
        routes.chain(links).chain(neighbors).collect()
    }
}
