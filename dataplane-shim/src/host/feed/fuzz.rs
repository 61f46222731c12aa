//! The fuzz harness for the netlink in FPM's frames, and the messages that it shares with the tests.
#![allow(clippy::unwrap_used)]

use std::net::Ipv6Addr;

use netlink_packet_core::Emitable;

use super::store::{Key, Store};
use crate::netlink::nexthop::{self, Object};
use crate::netlink::route::{self, MAIN_TABLE, Nexthop, RouteId};
use crate::netlink::seg6::{Action, Argument};
use crate::netlink::{Attributes, Request, seg6};
use crate::{EncapMode, SegmentList};

pub(super) const STATICD: u8 = 196;

pub(super) fn key() -> Key {
    (MAIN_TABLE, ("2001:db8::/32".parse().unwrap(), None))
}

pub(super) fn frame(requests: &[Request]) -> Vec<u8> {
    let mut bytes = Vec::new();
    requests.iter().for_each(|it| it.append_to(&mut bytes, 0));
    bytes
}

pub(super) fn route(kind: u16, protocol: u8, object: u32) -> Request {
    const RTA_NH_ID: u16 = 30;
    let id = RouteId {
        to: key().1.0,
        from: None,
        metric: 20,
    };
    let mut message = route::own_route(MAIN_TABLE, id);
    message.header.protocol = protocol.into();
    let mut start = vec![0; message.buffer_len()];
    message.emit(&mut start);
    Request::raw(kind, 0, &start, Attributes::new().u32(RTA_NH_ID, object))
}

pub(super) fn through(object: u32) -> Request {
    route(libc::RTM_NEWROUTE, STATICD, object)
}

/// A next hop whose one segment is `::segment`.
pub(super) fn hop(id: u32, segment: u128) -> Request {
    let list = SegmentList::from(std::net::Ipv6Addr::from_bits(segment));
    let nexthop = Nexthop {
        encap: Some(seg6::headend(&list, EncapMode::Encap, None)),
        ..Nexthop::device(2)
    };
    Object::Single(nexthop).request(id, true)
}

pub(super) fn group(id: u32, members: &[(u32, u16)]) -> Request {
    Object::Group(members.to_vec()).request(id, true)
}

/// Takes frames, of which an empty one stands for a new connection. Returns whether a route came.
pub fn take<'a>(frames: impl IntoIterator<Item = &'a [u8]>) -> bool {
    let (mut store, mut has_had_routes) = (Store::default(), false);
    for frame in frames {
        match frame {
            [] => store.age(),
            _ => store.take(frame),
        }
        for (key @ (_, (to, from)), _) in store.take_touched() {
            assert!(to.addr().is_ipv6() || from.is_none());
            let Some(entry) = store.entries.get(&key) else {
                continue;
            };
            route::offload_note(&entry.message, true);
            if let Some((_, _, Ok(sid))) = store.route(&key).and_then(|it| it.endpoint()) {
                let _ = sid.flavors(to.prefix_len());
            }
            has_had_routes = true;
        }
        let mut listed = store.stale.iter().chain(&store.waiting);
        assert!(listed.all(|key| store.entries.contains_key(key)));
    }
    store.age();
    store.sweep();
    assert!(store.entries.is_empty() && store.sids.is_empty() && store.waiting.is_empty());
    has_had_routes
}

/// The frames of some sound streams.
pub fn seeds() -> Vec<Vec<Vec<u8>>> {
    let address = Ipv6Addr::LOCALHOST;
    let srh = seg6::srh(&address.into(), false, None);
    let encaps = [
        seg6::headend(&address.into(), EncapMode::Insert, None),
        seg6::endpoint(Action::B6Encaps, &Argument::Srh(srh), 0, None),
        seg6::endpoint(Action::Dt46, &Argument::VrfTable(10), 0, None),
        seg6::endpoint(Action::Dx2, &Argument::Interface(2), 0, None),
        seg6::endpoint(
            Action::X,
            &Argument::Nexthop(address.into()),
            18,
            Some((32, 16)),
        ),
    ];
    let stream = |encap| {
        let nexthop = Nexthop {
            encap: Some(encap),
            gateway: Some(address.into()),
            ..Nexthop::device(2)
        };
        let inline = |to: &str, from: Option<&str>, count| {
            let (to, from) = (to.parse().unwrap(), from.map(|it| it.parse().unwrap()));
            let mut message = route::own_route(
                MAIN_TABLE,
                RouteId {
                    to,
                    from,
                    metric: 20,
                },
            );
            (message.attributes)
                .extend(route::nexthop_attributes(to, &vec![nexthop.clone(); count]));
            Request::new(libc::RTM_NEWROUTE, 0, &message)
        };
        let (single, members) = (Object::Single(nexthop.clone()), [(1, 1), (2, 3)]);
        vec![
            frame(&[
                through(9),
                hop(1, 11),
                single.request(2, true),
                group(9, &members),
            ]),
            frame(&[inline("fc00::/16", Some("fc01::/16"), 1)]),
            frame(&[nexthop::removal(1)]),
            Vec::new(),
            frame(&[
                route(libc::RTM_DELROUTE, STATICD, 0),
                inline("10.0.0.0/8", None, 2),
            ]),
        ]
    };
    encaps.map(stream).into()
}
