//! One customer that asks for too much of something leaves the others their part.

use packet_engine::{
    Arrival, Endpoint, FilterId, HEADROOM, MAX_IN_FILTER, Offload, Packet, PortId, Tag,
};

use crate::lines::{self, tagged};
use crate::offloads::{offload, tcp};
use crate::services::answer;
use crate::support::*;

const CHAIN: &str = "fc00:0:7::";
const OTHER_SID: &str = "fc00:0:2:b46::";

fn arrival(offload: Offload) -> Arrival {
    Arrival {
        tag: None,
        for_us: true,
        offload,
    }
}

fn take(router: &mut Router, out: &mut Frames, port: PortId, packet: &[u8]) {
    let mut buffer = with_headroom(&frame(port, packet));
    let packet = Packet::new(&mut buffer, HEADROOM);
    router.batch(out, |it| it.take(port, packet, arrival(Offload::NONE)));
}

#[test]
fn a_frame_that_is_cut_in_parts_gives_the_same_segments_and_each_counts_as_work() {
    let (mut router, offload) = (Router::new(), offload(20, 16, 8));
    let gso = frame(CORE2, &tcp(TRANSIT[0], 0, &data(8003)));
    let at_once = router.receive_frame(CORE2, &gso, offload);
    assert_eq!(at_once.sent.len(), 1001);
    for size in [1, 7, 1000, 1001] {
        let (mut in_parts, mut work) = (Outcome::default(), 0);
        router.run(&mut in_parts, |batch| {
            for start in (0..).step_by(size) {
                let mut buffer = with_headroom(&gso);
                let (frame, part) = (Packet::new(&mut buffer, HEADROOM), start..start + size);
                let has_rest = batch.take_segments(CORE2, frame, arrival(offload), part);
                work += batch.take_extra_work();
                assert_eq!(batch.sink().sent.len(), 1001.min(start + size));
                if !has_rest {
                    break;
                }
            }
        });
        assert!(in_parts == at_once && work == 1000, "{size}: {work}");
    }
}

#[test]
fn each_fragment_counts_as_work() {
    let (mut router, mut out) = (Router::new(), Outcome::default());
    router.port(CORE, |port| port.mtu = 68);
    let mut buffer = with_headroom(&frame(CORE2, &TRANSIT[0].fragment(0).sized(1460)));
    router.run(&mut out, |batch| {
        batch.receive(CORE2, Packet::new(&mut buffer, HEADROOM), Offload::NONE);
        assert_eq!(batch.take_extra_work(), 30);
    });
    assert_eq!(out.sent.len(), 30);
}

#[test]
fn customers_are_told_apart_by_circuit_and_by_last_segment_and_by_nothing_that_they_choose() {
    let mut router = lines::router(&[&[10], &[20], &[20, 5]], FAR_SID);
    router.batch(&mut Frames::default(), |batch| {
        let on_trunk = |control, inner: &[(u16, u16)]| {
            let ethertype = 0x8100;
            let frame = tagged(inner, &[0x08, 0x00]);
            batch.customer(RED_PORT, Some(Tag { ethertype, control }), &frame)
        };
        let from_core = |packet: &[u8]| batch.customer(CORE, None, &frame(CORE, packet));
        let tunnel = |last, inner: Ip| TRANSIT[1].to(END).tunnel(1, &[END, last], &inner.small());
        let customers = [
            [on_trunk(10, &[]), on_trunk(0xe00a, &[(0x8100, 5)])],
            [on_trunk(20, &[]), on_trunk(20, &[(0x8100, 6)])],
            [on_trunk(20, &[(0x8100, 5)]), on_trunk(20, &[(0x88a8, 5)])],
            INBOUND.map(|inner| from_core(&tunnel(DT46, inner))),
            INBOUND.map(|inner| from_core(&tunnel(BLUE_DT46, inner))),
            TRANSIT.map(|plain| from_core(&plain.small())),
        ];
        for (index, [one, same]) in customers.iter().enumerate() {
            assert_eq!(one, same, "{index}");
            assert!(customers[..index].iter().all(|other| other[0] != *one));
        }
        let shared = [RED_PORT, CORE, BLUE_PORT].map(|port| batch.is_shared(port));
        assert_eq!(shared, [true, true, false]);
    });
}

#[test]
fn a_flood_on_one_port_silences_no_other_of_the_same_vrf() {
    let (mut router, expired) = (Router::new(), TRANSIT[1].hops(1).small());
    for port in [CORE2, CORE] {
        let errors = (0..200).map(|_| router.receive(port, &expired).sent.len());
        assert_eq!(errors.sum::<usize>(), 50);
    }
}

#[test]
fn a_scan_of_a_core_subnet_leaves_a_vpn_its_next_hop() {
    let mut router = Router::new();
    router.forget_neighbor(CORE, "fe80::2");
    router.route(DEFAULT, &["2001:db8:c::/64"], connected(CORE));
    let mut probe = TRANSIT[1].to("2001:db8:c::1:0").sized(1500);
    for count in 0..4000 {
        put(&mut probe, 38, count % 1000);
        router.receive(CORE2, &probe);
    }
    let outcome = router.receive(RED_PORT, &OUTBOUND[0].sized(1400));
    assert_eq!((outcome.solicited.len(), outcome.drops), (1, vec![]));
    router.neighbor(CORE, "fe80::2", false);
    router.wait(1).on(CORE);
}

#[test]
fn one_line_leaves_another_room_to_wait_for_the_same_next_hop() {
    let mut router = lines::router(&[&[10], &[20]], FAR_SID);
    router.forget_neighbor(CORE, "fe80::2");
    let mut drops = |vlan, count| {
        let frame = tagged(&[(0x8100, vlan)], &data(1400));
        let mut take = || lines::take(&mut router, RED_PORT, &frame, Offload::NONE);
        (0..count).map(|_| take().drops.len()).sum::<usize>()
    };
    assert!(drops(10, 1000) > 0);
    assert_eq!(drops(20, 200), 0);
}

fn with_netfilter() -> Router {
    let (mut router, filter, argument) = (Router::new(), FilterId(1), 0);
    let endpoint = Endpoint::Netfilter { filter, argument };
    router.flavored_sid(CHAIN, endpoint, Default::default());
    router
}

fn chained(last: &'static str, inner: &[u8]) -> Vec<u8> {
    from_core(CHAIN).tunnel(1, &[CHAIN, last], inner)
}

#[test]
fn a_flood_that_the_rules_drop_pushes_out_no_packet_that_they_have_queued_for_another() {
    let (mut router, mut out) = (with_netfilter(), Frames::default());
    let [queued, flood] = [OTHER_SID, FAR_SID].map(|last| chained(last, &INBOUND[0].small()));
    (0..3).for_each(|_| take(&mut router, &mut out, CORE2, &queued));
    let late = std::mem::take(&mut out.filtered);
    (0..2 * MAX_IN_FILTER).for_each(|_| take(&mut router, &mut out, CORE2, &flood));
    answer(&mut router, &mut out, &late[1..]);
    assert_eq!(out.sent.len(), 2);
    let dropped = out.drops.len() + router.wait(500).drops.len();
    assert_eq!(dropped, 2 * MAX_IN_FILTER + 1);
    assert!(!router.is_waiting());
}

#[test]
fn first_fragments_without_end_leave_another_customers_datagram_its_room() {
    let (mut router, mut out) = (with_netfilter(), Frames::default());
    let part = |last, id, position| {
        let header = Ip { id, ..INBOUND[0] };
        chained(last, &header.fragment(position).sized(1396))
    };
    (0..7000).for_each(|id| take(&mut router, &mut out, CORE2, &part(FAR_SID, id, MF)));
    assert!(!out.drops.is_empty());
    for position in [MF, 1376 / 8] {
        take(&mut router, &mut out, CORE2, &part(OTHER_SID, 1, position));
    }
    assert_eq!(out.filtered.len(), 2);
}
