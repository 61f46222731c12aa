//! The routes of each VRF that BGP is to advertise.

use std::collections::BTreeMap;

use bgp_srv6::Origination;
use dataplane_shim::VrfName;
use ipnet::IpNet;
use rustc_hash::FxHashMap;

/// Whether a prefix means anything beyond its own link or host.
pub fn leaves_the_link(prefix: IpNet) -> bool {
    match prefix {
        IpNet::V4(prefix) => {
            let (address, length) = (prefix.addr(), prefix.prefix_len());
            !(address.is_link_local()
                || address.is_loopback()
                || address.is_broadcast()
                || (address.is_multicast() && length >= 4))
        }
        IpNet::V6(prefix) => {
            let address = prefix.addr();
            !(address.is_unicast_link_local() || address.is_loopback() || address.is_multicast())
        }
    }
}

/// What the routing table offers. It mirrors that source, whether or not the VRF has a VPN.
#[derive(Default)]
pub struct Exports(BTreeMap<VrfName, Table>);

#[derive(Default)]
struct Table {
    routes: FxHashMap<IpNet, Origination>,
    ipv4_count: usize,
}

impl Exports {
    /// Returns whether anything changed.
    pub fn set(&mut self, vrf: &VrfName, prefix: IpNet, route: Option<Origination>) -> bool {
        if !leaves_the_link(prefix) {
            return false;
        }
        let table = self.0.entry(vrf.clone()).or_default();
        let old = match route {
            Some(route) => table.routes.insert(prefix, route),
            None => table.routes.remove(&prefix),
        };
        if prefix.addr().is_ipv4() {
            table.ipv4_count += usize::from(route.is_some());
            table.ipv4_count -= usize::from(old.is_some());
        }
        if table.routes.is_empty() {
            self.0.remove(vrf);
        }
        old != route
    }

    pub fn routes(&self, vrf: &VrfName) -> impl Iterator<Item = (IpNet, Origination)> {
        let routes = self.0.get(vrf).into_iter().flat_map(|table| &table.routes);
        routes.map(|(prefix, route)| (*prefix, *route))
    }

    /// The numbers of IPv4 and of IPv6 routes.
    pub fn counts(&self, vrf: &VrfName) -> (usize, usize) {
        let counts = |table: &Table| (table.ipv4_count, table.routes.len() - table.ipv4_count);
        self.0.get(vrf).map_or((0, 0), counts)
    }
}
