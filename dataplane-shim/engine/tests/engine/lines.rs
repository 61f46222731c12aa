//! Circuits, with frames that no lab's host would send. Sound ones are in topotests/services/l2vpn.

use dataplane_model::{Flavors, Vlans};
use packet_engine::{
    Arrival, Attachments, CircuitIn, CircuitOut, Endpoint, HEADROOM, Meter, Offload, Onward,
    Packet, PortId, Tag, Update,
};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use crate::offloads::{offload, unfinished};
use crate::properties::config;
use crate::support::*;

const DX2: &str = "fc00:0:1:d2::";
const ADDRESSES: [u8; 12] = [2, 0, 0, 0, 0, 9, 2, 0, 0, 0, 0, 8];
const DOT1Q: u16 = 0x8100;
const DOT1AD: u16 = 0x88a8;

fn vlans(ids: &[u16]) -> Vlans {
    Vlans::new(ids).unwrap()
}

/// Each of the red port's circuits leads to `to`.
pub fn router(circuits: &[&[u16]], to: &str) -> Router {
    let mut router = Router::new();
    let circuit = CircuitIn {
        onward: Onward::Tunnels(router.tunnels(&[to]), None),
        carried: Vlans::NONE,
        encapsulated: Meter::new(1),
    };
    let attachments = Attachments {
        circuits: circuits
            .iter()
            .map(|ids| (vlans(ids), circuit.clone()))
            .collect(),
        proxies: [None, None],
    };
    router.apply(Update::Attachments(RED_PORT, Some(Box::new(attachments))));
    router
}

fn add_dx2(router: &mut Router, port: PortId, ids: &[u16]) {
    let circuit = CircuitOut {
        port,
        vlans: vlans(ids),
        tpid: vlans(ids).usual_tpid(),
        delivered: Meter::new(1),
    };
    let endpoint = Endpoint::Dx2([(Vlans::NONE, circuit)].into_iter().collect());
    router.flavored_sid(DX2, endpoint, Flavors::default());
}

pub fn tagged(tags: &[(u16, u16)], rest: &[u8]) -> Vec<u8> {
    let tags = tags
        .iter()
        .flat_map(|(kind, id)| [kind.to_be_bytes(), id.to_be_bytes()]);
    [&ADDRESSES, tags.collect::<Vec<_>>().as_flattened(), rest].concat()
}

/// As Linux hands a frame over: without its first tag.
pub fn take(router: &mut Router, port: PortId, frame: &[u8], offload: Offload) -> Frames {
    let (mut frame, mut frames) = (frame.to_vec(), Frames::default());
    let for_us = frame.starts_with(&port_mac(port));
    let tag = Tag::of(&frame, 0).inspect(|_| drop(frame.drain(12..16)));
    let arrival = Arrival {
        tag,
        for_us,
        offload,
    };
    router.batch(&mut frames, |batch| {
        batch.take(
            port,
            Packet::new(&mut with_headroom(&frame), HEADROOM),
            arrival,
        );
    });
    frames
}

#[test]
fn a_gso_frame_under_two_tags_crosses_as_its_datagrams_with_the_customers_tag() {
    for header in OUTBOUND {
        let untagged = |packet: &[u8]| frame(RED_PORT, packet).split_off(12);
        let bulk = unfinished(header, UDP, header.len(), header.udp(1, &data(2500)));
        let bulk = tagged(&[(DOT1AD, 100), (DOT1Q, 7)], &untagged(&bulk));
        let offload = offload(4 + header.len(), 6, 1000);
        let out = take(&mut router(&[&[100]], FAR_SID), RED_PORT, &bulk, offload);

        let all = data(2500);
        let expected = all
            .chunks(1000)
            .zip(header.id..)
            .map(|(data, id)| tagged(&[(DOT1Q, 7)], &untagged(&Ip { id, ..header }.udp(1, data))));
        let inner = out
            .sent
            .iter()
            .map(|(_, frame)| frame[14 + OVERHEAD..].to_vec());
        assert_eq!(inner.collect::<Vec<_>>(), expected.collect::<Vec<_>>());
    }
}

#[test]
fn a_customers_own_tag_cannot_put_its_frame_into_another_circuit() {
    let mut router = router(&[&[100], &[100, 7]], FAR_SID);
    add_dx2(&mut router, RED_PORT, &[100]);
    for (own, drops) in [(7, vec![Why::ForeignVlan]), (8, vec![])] {
        let inner = tagged(&[(DOT1Q, own)], &[0x88, 0xb5, 1, 2]);
        let packet = from_core(DX2).carry(143, &inner);
        let out = take(&mut router, CORE, &frame(CORE, &packet), Offload::NONE);
        assert_eq!((out.sent.len(), &out.drops), (1 - drops.len(), &drops));
    }
}

/// RFC 6040, figure 4.
#[test]
fn the_outer_ecn_field_goes_into_the_frames_packet_or_drops_what_cannot_take_it() {
    let mut router = Router::new();
    add_dx2(&mut router, RED_PORT, &[]);
    let mut leaves = |outer, inner: &[u8]| {
        let packet = from_core(DX2).class(outer).carry(143, inner);
        let out = take(&mut router, CORE, &frame(CORE, &packet), Offload::NONE);
        assert_eq!(out.drops, vec![Why::Congestion; 1 - out.sent.len()]);
        out.sent.into_iter().map(|sent| sent.1).next()
    };
    // By the inner field and then the outer: Not-ECT, ECT(1), ECT(0), CE.
    let [not, one, zero, ce] = [0, 1, 2, 3].map(Some);
    let table = [
        [not, not, not, None],
        [one, one, one, ce],
        [zero, one, zero, ce],
        [ce; 4],
    ];
    for header in INBOUND {
        let with = |ecn: u8| {
            let untagged = frame(RED_PORT, &header.class(0xb8 | ecn).small()).split_off(12);
            tagged(&[(DOT1Q, 7)], &untagged)
        };
        for (inner, row) in (0..).zip(table) {
            for (outer, result) in (0..).zip(row) {
                assert_eq!(leaves(outer, &with(inner)), result.map(with));
            }
        }
    }
    for not_ip in [[0x88, 0xb5, 1, 2], [0x08, 0x00, 0x45, 2]].map(|it| tagged(&[], &it)) {
        let sent = [1, 3].map(|outer| leaves(outer, &not_ip));
        assert_eq!(sent, [Some(not_ip), None]);
    }
}

fn any_tags() -> impl Strategy<Value = Vec<(u16, u16)>> {
    let id = select(&[0, 100, 200, 4095, 0xa000 | 100][..]);
    vec((select(&[DOT1Q, DOT1AD][..]), id), 0..4)
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn a_line_inside_one_router_swaps_its_circuits_tags_and_changes_nothing_else(
        tags in any_tags(), rest in vec(any::<u8>(), 0..40),
    ) {
        let mut router = router(&[&[], &[100], &[100, 200]], DX2);
        add_dx2(&mut router, BLUE_PORT, &[300]);
        let rest = [&[0x88, 0xb5], &rest[..]].concat();
        let owned = tags.iter().zip([100, 200]).take_while(|(tag, id)| tag.1 & 0xfff == *id).count();
        let priority = tags[..owned].first().map_or(0, |tag| tag.1 & 0xe000);
        let expected = tagged(&[&[(DOT1Q, priority | 300)], &tags[owned..]].concat(), &rest);
        let out = take(&mut router, RED_PORT, &tagged(&tags, &rest), Offload::NONE);
        prop_assert_eq!((out.sent, out.drops), (vec![(BLUE_PORT, expected)], vec![]));
    }

    #[test]
    fn any_bytes_from_a_whole_port_leave_for_the_core_or_are_counted_and_get_no_answer(
        tags in any_tags(), kind in select(&[[0x08, 0x00], [0x86, 0xdd]][..]), rest in vec(any::<u8>(), 0..1600),
        cut in 0..2000_usize, start in 0..80_usize, size in select(&[0, 0, 1, 500][..]), offloads: bool,
    ) {
        let mut frame = tagged(&tags, &[&kind, &rest[..]].concat());
        frame.truncate(cut);
        let offload = if offloads { offload(start, 6, size) } else { Offload::NONE };
        let out = take(&mut router(&[&[]], FAR_SID), RED_PORT, &frame, offload);
        prop_assert!(out.sent.len() + out.drops.len() >= 1 && out.delivered == 0);
        prop_assert!(out.sent.iter().all(|(port, frame)| *port == CORE && frame.len() <= 1514));
    }
}

#[test]
fn a_line_heeds_the_cores_packet_too_big_for_seconds_only() {
    let mut router = router(&[&[]], FAR_SID);
    let large = frame(RED_PORT, &OUTBOUND[0].sized(1400));
    let send = |router: &mut Router| take(router, RED_PORT, &large, Offload::NONE);
    for _ in 0..2 {
        let (_, sent) = send(&mut router).sent.remove(0);
        router.receive(CORE, &from_core(SOURCE).icmp(2, 0, 1400, &sent[14..1000]));
        assert_eq!(send(&mut router).drops, [Why::TooBig]);
        router.now += 5000;
    }
}
