//! End.AN.NF with a netfilter that answers late, twice or never, and the services on any input.
//! The real netfilter and real appliances are in topotests/services/service_chain.

use dataplane_model::{ApplianceAddress, Flavors, InnerType, Vlans};
use packet_engine::{
    Admission, Attachments, CircuitOut, Endpoint, FilterId, HEADROOM, LearnedHeaders,
    MAX_IN_FILTER, Meter, Offload, Onward, Packet, ProxyIn, ProxyOut, Towards, Update,
};
use proptest::prelude::*;

use crate::every_behavior::{BLOCK, any_packet};
use crate::properties::config;
use crate::support::*;

const SID: &str = "fc00:0:7::";
const FILTER: FilterId = FilterId(1);

fn netfilter() -> Endpoint {
    Endpoint::Netfilter {
        filter: FILTER,
        argument: u32::MAX,
    }
}

fn router(endpoint: Endpoint) -> Router {
    let mut router = Router::new();
    router.flavored_sid(BLOCK, endpoint, Flavors::default());
    router
}

fn chained(next: &'static str, inner: &[u8]) -> Vec<u8> {
    from_core(SID).tunnel(1, &[SID, next], inner)
}

fn feed(router: &mut Router, out: &mut Frames, packet: &[u8]) {
    router.batch(out, |batch| {
        let mut buffer = with_headroom(&frame(CORE2, packet));
        batch.receive(CORE2, Packet::new(&mut buffer, HEADROOM), Offload::NONE);
    });
}

pub fn answer(router: &mut Router, out: &mut Frames, answers: &[(Admission, Vec<u8>)]) {
    router.batch(out, |batch| {
        for (admission, packet) in answers {
            let mut buffer = with_headroom(packet);
            batch.resume(
                admission.filter,
                admission.ticket,
                Packet::new(&mut buffer, HEADROOM),
            );
        }
    });
}

fn destinations(out: &Frames) -> Vec<String> {
    let of = |frame: &[u8]| std::net::Ipv6Addr::from(*frame[38..].first_chunk::<16>().unwrap());
    out.sent
        .iter()
        .map(|sent| of(&sent.1).to_string())
        .collect()
}

#[test]
fn answers_in_any_order_get_their_own_headers_and_the_unanswered_are_counted_once() {
    let (mut router, mut out) = (router(netfilter()), Frames::default());
    for next in ["fc00:a::", "fc00:b::", "fc00:c::"] {
        feed(&mut router, &mut out, &chained(next, &INBOUND[0].small()));
    }
    let [a, b, c] = std::mem::take(&mut out.filtered).try_into().unwrap();
    answer(&mut router, &mut out, &[c.clone(), a, c]);
    assert_eq!(destinations(&out), ["fc00:c::", "fc00:a::", "fc00:c::"]);
    assert!(router.is_waiting() && out.drops.is_empty());

    router.now += 500;
    answer(&mut router, &mut out, &[b]);
    assert_eq!((out.sent.len(), out.drops), (3, vec![Why::Netfilter]));
    assert!(!router.is_waiting());
}

#[test]
fn a_packet_with_no_ticket_or_from_another_namespace_gets_no_ones_headers() {
    let (mut router, mut out) = (router(netfilter()), Frames::default());
    feed(
        &mut router,
        &mut out,
        &chained(FAR_SID, &INBOUND[0].small()),
    );
    let (real, packet) = out.filtered.remove(0);
    let forged = [
        Admission { ticket: 0, ..real },
        Admission {
            filter: FilterId(2),
            ..real
        },
    ];
    answer(
        &mut router,
        &mut out,
        &forged.map(|it| (it, packet.clone())),
    );
    assert_eq!(out.sent, []);
}

#[test]
fn a_flood_that_the_rules_drop_takes_bounded_room_and_is_all_counted() {
    let (mut router, mut out) = (router(netfilter()), Frames::default());
    for _ in 0..MAX_IN_FILTER + 10 {
        feed(
            &mut router,
            &mut out,
            &chained(FAR_SID, &INBOUND[0].small()),
        );
    }
    assert_eq!(out.drops, [Why::Netfilter; 10]);
    assert_eq!(router.wait(500).drops, [Why::Netfilter; MAX_IN_FILTER]);
}

#[test]
fn first_fragments_without_end_fill_a_bounded_store_that_empties_again() {
    let (mut router, mut out) = (router(netfilter()), Frames::default());
    let first = |id| chained(FAR_SID, &Ip { id, ..INBOUND[0] }.fragment(MF).sized(1396));
    (0..7000).for_each(|id| feed(&mut router, &mut out, &first(id)));
    let kept = 7000 - out.drops.len();
    assert!(
        (4000..(8 << 20) / 1396).contains(&kept) && out.filtered.is_empty(),
        "{kept}"
    );
    assert_eq!(router.wait(2000).drops, vec![Why::Incomplete; kept]);
    assert!(!router.is_waiting());
}

#[test]
fn a_fragment_that_waits_for_the_others_keeps_its_mark_of_congestion() {
    let (mut router, mut out) = (router(netfilter()), Frames::default());
    for (position, outer) in [(MF, 3), (10, 2)] {
        let inner = INBOUND[0].class(2).fragment(position).sized(100);
        let packet = from_core(SID).class(outer);
        feed(
            &mut router,
            &mut out,
            &packet.tunnel(1, &[SID, FAR_SID], &inner),
        );
    }
    assert_eq!(
        Vec::from_iter(out.filtered.iter().map(|it| it.1[1])),
        [3, 2]
    );
}

pub fn service(kind: u8, learned: &LearnedHeaders) -> Endpoint {
    let whole_port = CircuitOut {
        port: BLUE_PORT,
        vlans: Vlans::NONE,
        tpid: Default::default(),
        delivered: Meter::new(1),
    };
    let circuits = [(Vlans::NONE, whole_port)].into_iter().collect();
    let by_mac = Towards::Ip(BLUE_PORT, ApplianceAddress::Mac(neighbor_mac(BLUE_PORT)));
    let (inner, learned, towards) = match kind {
        0 => return netfilter(),
        1 => return Endpoint::Dx2(circuits),
        2 => (Some(InnerType::Ipv4), None, by_mac),
        3 => (Some(InnerType::Ipv6), Some(learned.clone()), by_mac),
        4 => (
            Some(InnerType::Ethernet),
            Some(learned.clone()),
            Towards::Ethernet(circuits),
        ),
        _ => (None, None, by_mac),
    };
    Endpoint::Proxy(ProxyOut {
        inner,
        learned,
        towards,
        back: CORE2,
        onward: Default::default(),
    })
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn every_packet_for_a_service_or_from_its_appliance_leaves_or_is_counted(
        kind in 0..6_u8, there in any_packet(), back in any_packet(), unmasks: bool, nat: bool,
    ) {
        let learned = LearnedHeaders::default();
        let mut router = router(service(kind, &learned));
        let proxy = match unmasks {
            true => ProxyIn::Unmask { nat },
            false => ProxyIn::Encapsulate(Onward::Learned(learned)),
        };
        for packet in [there, back] {
            let mut out = Frames::default();
            feed(&mut router, &mut out, &packet);
            while let Some(passed) = out.filtered.pop() {
                answer(&mut router, &mut out, &[passed]);
            }
            prop_assert!(out.drops.len() <= 1 && out.sent.iter().all(|sent| sent.1.len() <= 1514));
            prop_assert!(packet[24] >= 0xfe || !out.sent.is_empty() || !out.drops.is_empty());
            let (circuits, proxies) = ([].into_iter().collect(), [None, Some(proxy.clone())]);
            router.apply(Update::Attachments(CORE2, Some(Box::new(Attachments { circuits, proxies }))));
        }
    }
}
