//! Netlink: requests, dumps and notifications.
//!
//! The `rtnetlink` crate carries them all, but for routes in bulk and nftables' transactions.

mod bulk;
mod client;
mod connection;
pub(crate) mod link;
mod monitor;
pub(crate) mod neighbor;
mod netns;
pub(crate) mod nexthop;
pub(crate) mod nftables;
mod raw;
mod refusal;
mod request;
pub(crate) mod route;
pub(crate) mod seg6;
pub(crate) mod srv6;
pub(crate) mod statistics;

use std::net::IpAddr;

use netlink_packet_core::{NetlinkBuffer, NlasIterator};

pub(crate) use connection::Connection;
pub(crate) use monitor::{Monitor, Notification};
pub(crate) use netns::{LARGE_TABLE, NamespaceHandle};
pub(crate) use raw::RawMessage;
pub(crate) use refusal::Refusal;
pub(crate) use request::{Attributes, Request};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Message<'a> {
    pub kind: u16,
    pub flags: u16,
    pub sequence: u32,
    pub payload: &'a [u8],
}

pub(crate) fn messages(mut datagram: &[u8]) -> impl Iterator<Item = Message<'_>> {
    std::iter::from_fn(move || {
        let buffer = NetlinkBuffer::new_checked(datagram).ok()?;
        let next = (buffer.length() as usize).next_multiple_of(4);
        datagram = datagram.get(next..).unwrap_or_default();
        Some(Message {
            kind: buffer.message_type(),
            flags: buffer.flags(),
            sequence: buffer.sequence_number(),
            payload: buffer.payload(),
        })
    })
}

/// The kind and value of each attribute.
pub(crate) fn attributes(bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    NlasIterator::new(bytes).map_while(|attribute| {
        let attribute = attribute.ok()?;
        let (kind, len) = (attribute.kind(), usize::from(attribute.length()));
        Some((kind, attribute.into_inner().get(4..len)?))
    })
}

/// The value of the first attribute of this kind, among those that follow a fixed header.
pub(crate) fn attribute(payload: &[u8], header_len: usize, kind: u16) -> Option<&[u8]> {
    attributes(payload.get(header_len..)?)
        .find_map(|(found, value)| (found == kind).then_some(value))
}

/// An IPv4 or IPv6 address, by its length.
pub(crate) fn address(bytes: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    v4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from))
        .ok()
}

pub(crate) fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

pub(crate) fn attribute_u32(payload: &[u8], header_len: usize, kind: u16) -> Option<u32> {
    let value = attribute(payload, header_len, kind)?;
    Some(u32::from_ne_bytes(*value.first_chunk()?))
}

pub(crate) fn attribute_text(payload: &[u8], header_len: usize, kind: u16) -> Option<String> {
    let mut parts = attribute(payload, header_len, kind)?.split(|byte| *byte == 0);
    Some(String::from_utf8_lossy(parts.next()?).into_owned())
}
