//! Next-hop objects (linux/nexthop.h), for which the netlink crates have no types.

use std::collections::BTreeMap;
use std::net::IpAddr;

use netlink_packet_core::{NLA_F_NESTED, NLM_F_CREATE, NLM_F_DUMP, NLM_F_EXCL, NLM_F_REPLACE};

use super::route::{Encap, Nexthop, RTM_DELNEXTHOP, RTM_NEWNEXTHOP};
use super::{Attributes, Connection, Refusal, Request, address, attribute, attribute_u32, octets};
use crate::ROUTE_PROTOCOL;

const RTM_GETNEXTHOP: u16 = 106;
const HEADER_LEN: usize = 8;
const ID: u16 = 1;
const GROUP: u16 = 2;
const OIF: u16 = 5;
const GATEWAY: u16 = 6;
const ENCAP_TYPE: u16 = 7;
const ENCAP: u16 = 8;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Object {
    /// With weight 1.
    Single(Nexthop),
    /// Other objects, with weights from 1 to 256.
    Group(Vec<(u32, u16)>),
}

impl Object {
    pub fn is_group(&self) -> bool {
        matches!(self, Self::Group(_))
    }

    fn parse(attributes: &[u8]) -> Self {
        if let Some(members) = attribute(attributes, 0, GROUP) {
            let members = members
                .as_chunks::<8>()
                .0
                .iter()
                .map(|&[a, b, c, d, low, high, ..]| {
                    (
                        u32::from_ne_bytes([a, b, c, d]),
                        u16::from_le_bytes([low, high]).saturating_add(1),
                    )
                });
            return Self::Group(members.collect());
        }
        Self::Single(Nexthop {
            gateway: attribute(attributes, 0, GATEWAY).and_then(address),
            encap: Encap::parse(attributes, ENCAP_TYPE, ENCAP),
            ..Nexthop::device(attribute_u32(attributes, 0, OIF).unwrap_or(0))
        })
    }

    /// Creates the object, or replaces one that is known to be srv6d's.
    pub fn request(&self, id: u32, replace: bool) -> Request {
        let mut all = Attributes::new().u32(ID, id);
        let family = match self {
            Self::Group(members) => {
                let members = members.iter().flat_map(|(id, weight)| {
                    let [a, b, c, d] = id.to_ne_bytes();
                    [a, b, c, d, weight.saturating_sub(1) as u8, 0, 0, 0]
                });
                all = all.bytes(GROUP, &members.collect::<Vec<_>>());
                libc::AF_UNSPEC
            }
            Self::Single(hop) => {
                all = all.u32(OIF, hop.ifindex);
                if let Some(gateway) = hop.gateway {
                    all = all.bytes(GATEWAY, &octets(gateway));
                }
                if let Some(encap) = &hop.encap {
                    all = all.bytes(ENCAP_TYPE, &encap.kind.to_ne_bytes());
                    all = all.bytes(ENCAP | NLA_F_NESTED, &encap.attributes);
                }
                // Routes of both families can use an IPv6 next hop.
                match hop.gateway {
                    Some(IpAddr::V4(_)) => libc::AF_INET,
                    _ => libc::AF_INET6,
                }
            }
        };
        let flags = NLM_F_CREATE | if replace { NLM_F_REPLACE } else { NLM_F_EXCL };
        let header = [family as u8, 0, ROUTE_PROTOCOL, 0, 0, 0, 0, 0];
        Request::raw(RTM_NEWNEXTHOP, flags, &header, all)
    }
}

/// The id and the object of a message.
pub(crate) fn parse(payload: &[u8]) -> Option<(u32, Object)> {
    let attributes = payload.get(HEADER_LEN..)?;
    Some((attribute_u32(attributes, 0, ID)?, Object::parse(attributes)))
}

pub(crate) fn removal(id: u32) -> Request {
    Request::raw(
        RTM_DELNEXTHOP,
        0,
        &[0; HEADER_LEN],
        Attributes::new().u32(ID, id),
    )
}

/// Every object by its id: srv6d's own, and `None` for those of others.
pub(crate) fn dump(connection: &mut Connection) -> Result<BTreeMap<u32, Option<Object>>, Refusal> {
    let mut all = BTreeMap::new();
    let request = Request::raw(
        RTM_GETNEXTHOP,
        NLM_F_DUMP,
        &[0; HEADER_LEN],
        Attributes::new(),
    );
    // The dump goes by ascending id, so a change during it cannot hide another object.
    connection.query(request, |message| {
        if let Some((id, object)) = parse(message.payload) {
            let is_own = message.payload.get(2) == Some(&ROUTE_PROTOCOL);
            all.insert(id, is_own.then_some(object));
        }
    })?;
    Ok(all)
}
