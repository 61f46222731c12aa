//! What [`Host`] was released with. A path such as `Host::route` does not see through `Deref`.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::{IpNet, Ipv6Net};

use super::{Foreign, FpmState, Host, HostRoute};
use crate::{InterfaceName, RouteKey, VrfName};

macro_rules! delegate {
    ($(fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {
        impl Host {$(
            #[doc = concat!("See [`HostState::", stringify!($name), "`](super::HostState::", stringify!($name), ").")]
            pub fn $name(&self, $($argument: $type),*) -> $result {
                self.state.$name($($argument),*)
            }
        )*}
    };
}

delegate! {
    fn has_vrf(vrf: &VrfName) -> bool;
    fn route(vrf: &VrfName, prefix: &IpNet) -> Option<&HostRoute>;
    fn routes(vrf: &VrfName) -> impl Iterator<Item = (IpNet, &HostRoute)>;
    fn lookup(vrf: &VrfName, address: IpAddr) -> Option<(IpNet, &HostRoute)>;
    fn link_mtu(name: &InterfaceName) -> Option<u32>;
    fn mtu_towards(address: IpAddr) -> Option<u32>;
    fn neighbor_mac(interface: &InterfaceName, address: IpAddr) -> Result<[u8; 6], String>;
    fn vlan_device(port: &InterfaceName, vlan: u16) -> Result<InterfaceName, String>;
    fn has_link_to(vrf: &VrfName, gateway: IpAddr, interface: Option<&InterfaceName>) -> bool;
    fn foreign_keys() -> impl Iterator<Item = RouteKey>;
    fn foreign_sids() -> BTreeSet<Ipv6Net>;
    fn foreign(key: &RouteKey) -> Option<Foreign>;
    fn fpm_frames() -> impl Iterator<Item = &[u8]>;
    fn fpm_state() -> FpmState;
}

/// As released. The mirrors that it holds in an `Arc` are shared with nothing outside it.
impl std::panic::UnwindSafe for Host {}
