//! An IP prefix within an NLRI (RFC 4271, 4.3).

use std::net::IpAddr;

use bytes::{BufMut, BytesMut};
use ipnet::IpNet;

pub(super) const IMPOSSIBLE_LENGTH: &str = "has an impossible length";

pub(super) fn parse(length: u8, bytes: &[u8], ipv4: bool) -> Option<IpNet> {
    let mut octets = [0; 16];
    octets.get_mut(..bytes.len())?.copy_from_slice(bytes);
    let address = match octets {
        [a, b, c, d, ..] if ipv4 => IpAddr::from([a, b, c, d]),
        _ => IpAddr::from(octets),
    };
    // The bits after the prefix mean nothing.
    Some(IpNet::new(address, length).ok()?.trunc())
}

/// Writes the length, the bytes of `head`, which count toward it, and the prefix.
pub(super) fn emit(head: &[u8], prefix: IpNet, out: &mut BytesMut) {
    out.put_u8(8 * head.len() as u8 + prefix.prefix_len());
    out.put_slice(head);
    let length = usize::from(prefix.prefix_len().div_ceil(8));
    match prefix.addr() {
        IpAddr::V4(address) => out.put_slice(&address.octets()[..length]),
        IpAddr::V6(address) => out.put_slice(&address.octets()[..length]),
    }
}
