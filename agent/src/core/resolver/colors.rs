//! Which policy a route's colour selects (RFC 9256, section 8.8.1).

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use bgp_srv6::{Color, ColorEndpoints};

use super::dependencies::{Dependencies, Input, Reads};

/// The name of each policy that can be selected, by colour and endpoint.
#[derive(Default)]
pub struct Colors(BTreeMap<(u32, IpAddr), String>);

fn invalidate((color, endpoint): (u32, IpAddr), dependencies: &mut Dependencies) {
    dependencies.invalidate(Input::Color(color, Some(endpoint)));
    dependencies.invalidate(Input::Color(color, None));
}

impl Colors {
    pub fn insert(&mut self, key: (u32, IpAddr), name: &str, dependencies: &mut Dependencies) {
        self.0.insert(key, name.to_owned());
        invalidate(key, dependencies);
    }

    /// Another policy may have taken the key over already, and then keeps it.
    pub fn remove(&mut self, key: (u32, IpAddr), name: &str, dependencies: &mut Dependencies) {
        if self.0.get(&key).is_some_and(|holder| holder == name) {
            self.0.remove(&key);
            invalidate(key, dependencies);
        }
    }

    pub fn select(&self, color: Color, next_hop: IpAddr, reads: &Reads) -> Option<&str> {
        // That of the next hop's family comes first. Each is its family's lowest address too.
        let mut nulls = [Ipv6Addr::UNSPECIFIED.into(), Ipv4Addr::UNSPECIFIED.into()];
        nulls.sort_by_key(|null: &IpAddr| null.is_ipv4() != next_hop.is_ipv4());
        let with = |endpoint| {
            reads.note(Input::Color(color.value, Some(endpoint)));
            self.0.get(&(color.value, endpoint))
        };
        let null = || nulls.into_iter().find_map(with);
        let any = || {
            reads.note(Input::Color(color.value, None));
            nulls.into_iter().find_map(|lowest| {
                let ((value, endpoint), name) = self.0.range((color.value, lowest)..).next()?;
                (*value == color.value && endpoint.is_ipv4() == lowest.is_ipv4()).then_some(name)
            })
        };
        let name = match color.endpoints {
            ColorEndpoints::NextHop => with(next_hop),
            ColorEndpoints::Null => with(next_hop).or_else(null),
            ColorEndpoints::Any => with(next_hop).or_else(null).or_else(any),
        };
        name.map(String::as_str)
    }
}
