//! Rules about locators and addresses that the configuration and the resolver share.

use std::net::Ipv6Addr;

use dataplane_shim::RouteKey;
use ipnet::{IpNet, Ipv6Net};
pub use zapi::Locator;

/// Says why no SID can be made from the locator, if that is so.
pub fn check_room(locator: &Locator) -> Result<(), String> {
    match locator.sid(1) {
        Some(_) => Ok(()),
        None => Err(format!(
            "{} has no room for a function of {} bits",
            locator.prefix, locator.function_bits
        )),
    }
}

/// Says why the locator's SIDs cannot end with an argument of `bits`, if that is so.
pub fn check_argument_room(locator: &Locator, bits: u8) -> Result<(), String> {
    let used = locator
        .prefix
        .prefix_len()
        .saturating_add(locator.function_bits);
    match 128u8.saturating_sub(used) {
        room if room < bits => Err(format!(
            "locator {} leaves {room} bits after its function, too few for {bits} arg-bits",
            locator.name
        )),
        _ => Ok(()),
    }
}

/// How many bits `address` uses after the locator, up to its last set bit.
pub fn bits_after(locator: &Locator, address: Ipv6Addr) -> u8 {
    significant_bits(address).saturating_sub(locator.prefix.prefix_len())
}

/// How many bits `address` uses, up to its last set bit.
pub fn significant_bits(address: Ipv6Addr) -> u8 {
    (Ipv6Addr::BITS - address.to_bits().trailing_zeros()) as u8
}

/// The block that the locator is a part of; the locator itself if it has no block bits.
pub fn block(locator: &Locator) -> Ipv6Net {
    let block = Ipv6Net::new(locator.prefix.addr(), locator.block_bits).ok();
    let block = block.filter(|block| block.prefix_len() > 0);
    block.unwrap_or(locator.prefix).trunc()
}

/// The prefix, if packets to a SID can take a route with this key.
pub fn underlay_prefix(key: &RouteKey) -> Option<Ipv6Net> {
    match key.to {
        IpNet::V6(to) if key.from.is_none() && key.vrf.is_default() => Some(to),
        _ => None,
    }
}

/// Whether packets can be routed to `address` from another router.
pub fn is_routable(address: Ipv6Addr) -> bool {
    !(address.is_unspecified()
        || address.is_loopback()
        || address.is_multicast()
        || address.is_unicast_link_local()
        || address.to_ipv4_mapped().is_some())
}
