//! Gets what srv6d hands the kernel past IPv4's check of the source address.
//!
//! To Linux those packets come in by the TUN device, wherever the route back leads: to a port for
//! one that the kernel is to forward, and to the router itself for an ICMP error. So the device
//! takes local sources, and has no reverse-path filter. Linux applies the higher of a device's
//! setting and that of `all`, and counts the loose filter higher than the strict one. Where `all`
//! has either, the device therefore gets the loose one, which also needs it to have an address.

use std::net::Ipv4Addr;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};

use crate::netlink::{Attributes, Connection, Refusal, Request, attribute_u32};

const OFF: u32 = 0;
const LOOSE: u32 = 2;
/// The ifindex by which netconf knows `all`.
const ALL: u32 = u32::MAX;
/// Linux takes no source address from 127/8 for a packet that leaves, and zebra ignores it.
const ADDRESS: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 86);

fn rp_filter(connection: &mut Connection, ifindex: u32) -> Result<u32, Refusal> {
    const NETCONFA_IFINDEX: u16 = 1;
    const NETCONFA_RP_FILTER: u16 = 3;
    let header = [libc::AF_INET as u8, 0, 0, 0];
    let link = Attributes::new().u32(NETCONFA_IFINDEX, ifindex);
    let mut value = None;
    let request = Request::raw(libc::RTM_GETNETCONF, 0, &header, link);
    connection.query(request, |message| {
        value = attribute_u32(message.payload, header.len(), NETCONFA_RP_FILTER);
    })?;
    Ok(value.unwrap_or(OFF))
}

/// By netlink, since a container may not write /proc/sys.
fn set_filter(ifindex: u32, mode: u32) -> Request {
    const IFLA_INET_CONF: u16 = 1;
    const RP_FILTER: u16 = 8;
    const ACCEPT_LOCAL: u16 = 23;
    let values = Attributes::new().u32(RP_FILTER, mode).u32(ACCEPT_LOCAL, 1);
    let ipv4 = Attributes::new().nested(IFLA_INET_CONF, values);
    let families = Attributes::new().nested(libc::AF_INET as u16, ipv4);
    // `struct ifinfomsg`: the family and type, the device, and its flags with their mask.
    let header = [0, ifindex, 0, 0].map(u32::to_ne_bytes);
    let attributes = Attributes::new().nested(libc::IFLA_AF_SPEC, families);
    Request::raw(libc::RTM_SETLINK, 0, header.as_flattened(), attributes)
}

fn add_address(ifindex: u32) -> Request {
    // `struct ifaddrmsg`: the family, prefix length, flags and scope, and the device.
    let start = [libc::AF_INET as u8, 32, 0, libc::RT_SCOPE_HOST];
    let header = [start, ifindex.to_ne_bytes()];
    let address = Attributes::new().bytes(libc::IFA_LOCAL, &ADDRESS.octets());
    let flags = NLM_F_CREATE | NLM_F_EXCL;
    Request::raw(libc::RTM_NEWADDR, flags, header.as_flattened(), address)
}

/// For a new device.
pub(super) fn open(ifindex: u32) -> Request {
    set_filter(ifindex, OFF)
}

/// Follows `all`, and undoes what udev or anyone else has set for the device. It changes nothing
/// that is right, since each change has the mirror read the kernel's tables again.
pub(super) fn keep_open(connection: &mut Connection, ifindex: u32) -> Result<(), Refusal> {
    let wanted = match rp_filter(connection, ALL)? {
        OFF => OFF,
        _ => LOOSE,
    };
    if wanted == LOOSE
        && let Err(refusal) = connection.transact(&[add_address(ifindex)])
        && refusal.errno != libc::EEXIST
    {
        return Err(refusal);
    }
    if rp_filter(connection, ifindex)? != wanted {
        connection.transact(&[set_filter(ifindex, wanted)])?;
    }
    Ok(())
}
