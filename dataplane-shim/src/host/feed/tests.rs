//! The order of next hops and routes in the stream, which a real zebra cannot be made to vary.

use super::fuzz::{self, STATICD, frame, group, hop, key, route, through};
use super::store::Store;
use crate::netlink::Request;
use crate::netlink::nexthop::{self, Object};
use crate::netlink::route::{self, Nexthop};
use crate::netlink::seg6::{self, Action, Argument};
use crate::netlink::srv6::Srv6;

/// Takes a frame, and returns the route's segments and weights.
fn after(store: &mut Store, requests: &[Request]) -> Vec<(u128, u16)> {
    store.take(&frame(requests));
    assert_eq!(store.malformed, 0);
    let route = store.entries.get(&key()).and_then(|it| it.route.as_ref());
    let hops = route.into_iter().flat_map(|route| route.hops());
    hops.map(|hop| match hop.srv6.as_deref() {
        Some(Srv6::Segments(Ok((list, _)))) => (list.first().to_bits(), hop.weight),
        other => panic!("{other:?}"),
    })
    .collect()
}

#[test]
fn a_route_its_group_and_the_members_may_come_in_any_order() {
    let all = [
        through(9),
        group(9, &[(1, 3), (2, 5)]),
        hop(1, 11),
        hop(2, 22),
    ];
    for _ in 0..200 {
        let (mut store, mut order) = (Store::default(), all.clone());
        fastrand::shuffle(&mut order);
        assert_eq!(after(&mut store, &order), [(11, 3), (22, 5)], "{order:?}");
        assert!(store.waiting.is_empty());
    }
}

#[test]
fn a_route_keeps_its_old_next_hop_until_the_new_one_has_come() {
    let store = &mut Store::default();
    after(store, &[hop(1, 11), through(1)]);
    assert_eq!(after(store, &[through(2)]), [(11, 1)]);
    assert_eq!(after(store, &[hop(2, 22)]), [(22, 1)]);
    assert_eq!(after(store, &[hop(1, 33)]), [(22, 1)]);
}

#[test]
fn a_deleted_next_hop_leaves_its_groups_and_routes() {
    let store = &mut Store::default();
    let group = group(9, &[(1, 1), (2, 1)]);
    after(store, &[hop(1, 11), hop(2, 22), group, through(9)]);
    assert_eq!(after(store, &[nexthop::removal(1)]), [(22, 1)]);
    assert_eq!(after(store, &[nexthop::removal(2)]), []);
}

#[test]
fn a_plain_route_a_kernel_route_or_a_deletion_ends_a_segment_route() {
    let plain = Object::Single(Nexthop::device(2)).request(2, true);
    let from_kernel = route(libc::RTM_NEWROUTE, libc::RTPROT_KERNEL, 1);
    for end in [
        through(2),
        from_kernel,
        route(libc::RTM_DELROUTE, STATICD, 0),
    ] {
        let store = &mut Store::default();
        assert_eq!(
            after(store, &[hop(1, 11), plain.clone(), through(1)]),
            [(11, 1)]
        );
        after(store, &[end]);
        assert!(store.entries.is_empty());
    }
}

#[test]
fn an_old_route_ignores_a_new_zebras_numbers_and_goes_unless_repeated() {
    for (replay, left) in [
        (vec![hop(2, 11), through(2)], vec![(11, 1)]),
        (vec![], vec![]),
    ] {
        let store = &mut Store::default();
        after(store, &[hop(1, 11), through(1)]);
        store.age();
        let stand_in = route(libc::RTM_NEWROUTE, libc::RTPROT_KERNEL, 1);
        assert_eq!(after(store, &[hop(1, 99), stand_in]), [(11, 1)]);
        after(store, &replay);
        store.sweep();
        assert_eq!(after(store, &[]), left);
    }
}

#[test]
fn where_tables_are_mixed_only_a_replay_takes_a_sid_away() {
    let end = Nexthop {
        encap: Some(seg6::endpoint(Action::End, &Argument::None, 0, None)),
        ..Nexthop::device(2)
    };
    let objects =
        [(1, end), (2, Nexthop::device(2))].map(|(id, it)| Object::Single(it).request(id, true));
    let mut store = Store::default();
    store.is_mixed = true;
    // Whether the SID is there afterwards, and whether a replay is asked for.
    let take = |store: &mut Store, routes: &[Request]| {
        store.take(&frame(&[&objects, routes].concat()));
        (store.sids.len(), std::mem::take(&mut store.needs_replay))
    };
    assert_eq!(take(&mut store, &[through(1)]), (1, false));
    let from_kernel = route(libc::RTM_NEWROUTE, libc::RTPROT_KERNEL, 2);
    for other in [
        through(2),
        from_kernel,
        route(libc::RTM_DELROUTE, STATICD, 0),
    ] {
        assert_eq!(take(&mut store, &[other]), (1, true));
        for replay in [[through(1), through(2)], [through(2), through(1)]] {
            store.age();
            assert_eq!(take(&mut store, &replay), (1, false));
            store.sweep();
            assert_eq!(store.sids.len(), 1);
        }
    }
    store.age();
    assert_eq!(take(&mut store, &[through(2)]), (1, false));
    store.sweep();
    assert!(store.sids.is_empty());
}

#[test]
fn a_replay_changes_only_what_differs() {
    let store = &mut Store::default();
    for (id, segment, differs) in [(1, 11, true), (2, 11, false), (2, 22, true)] {
        after(store, &[hop(id, segment), through(id)]);
        assert_eq!(store.take_touched(), [(key(), differs)]);
        store.age();
    }
}

#[test]
fn next_hops_past_the_limit_are_left_out_and_that_is_told() {
    let (store, last) = (&mut Store::default(), super::store::LIMIT as u32);
    let hops = Vec::from_iter((1..=last).map(|id| hop(id, 11)));
    after(store, &hops);
    assert!(!store.overflowed);
    assert_eq!(after(store, &[hop(last + 1, 22), through(last + 1)]), []);
    assert!(store.overflowed);
    assert_eq!(after(store, &[through(last)]), [(11, 1)]);
}

#[test]
fn an_address_that_is_not_of_the_messages_family_is_malformed() {
    let (store, mut bytes) = (&mut Store::default(), frame(&[through(1)]));
    // rtm_family, before an IPv6 destination.
    bytes[16] = libc::AF_INET as u8;
    store.take(&bytes);
    assert_eq!((store.malformed, store.entries.len()), (1, 0));
}

#[test]
fn damaged_messages_leave_a_sound_store() {
    let seeds = Vec::from_iter(fuzz::seeds().into_iter().map(mutants::join));
    mutants::search(&seeds, 5000, |input| fuzz::take(mutants::records(input)));
}

#[test]
fn an_answer_has_the_flag_and_the_protocol_by_which_zebra_finds_its_route() {
    let store = &mut Store::default();
    after(store, &[hop(1, 11), through(1)]);
    // RTM_F_OFFLOAD and RTM_F_OFFLOAD_FAILED, in linux/rtnetlink.h.
    for (offloaded, flag) in [(true, 0x4000_u32), (false, 0x2000_0000)] {
        let note = route::offload_note(&store.entries[&key()].message, offloaded);
        // RTM_NEWROUTE with NLM_F_REQUEST; then the family, prefix length, protocol and type.
        assert_eq!(
            note[4..8],
            [24_u16.to_ne_bytes(), 1_u16.to_ne_bytes()].concat()
        );
        assert_eq!([16, 17, 21, 23].map(|at| note[at]), [10, 32, STATICD, 1]);
        assert_eq!(note[24..28], flag.to_ne_bytes());
    }
}
