//! End and End.DT (RFC 8986, section 4), and the extension headers before them (RFC 8200).

use crate::support::*;

const NEXT: &str = "fc00:0:3::";

fn inner() -> Vec<u8> {
    INBOUND[0].small()
}

/// Checks that the packet gets an ICMPv6 parameter problem, which quotes it unchanged.
#[track_caller]
fn assert_refused(packet: &[u8], why: Why, code: u8, pointer: u32) {
    let mut router = Router::new();
    let error = router.receive(CORE, packet).dropped(why).error_on(CORE);
    assert_eq!((error.says, &*error.quote), ((4, code, pointer), packet));
}

#[test]
fn end_moves_on_to_the_next_segment() {
    let header = Ip {
        label: 0x12345,
        ..from_core(END).class(0x2e)
    };
    // The second list is a reduced one, which lacks the active segment.
    for segments in [&[END, NEXT, FAR_SID][..], &[NEXT, FAR_SID]] {
        let sent = Router::new().receive(CORE, &header.tunnel(2, segments, &inner()));
        let expected = header.to(NEXT).aged().tunnel(1, segments, &inner());
        assert_eq!(sent.on(CORE), expected);
    }
}

#[test]
fn end_keeps_flags_tag_tlvs_and_the_headers_around_the_srh() {
    let packet = |header: Ip, left| {
        let mut srh = srh(FRAGMENT, left, &[END, NEXT]);
        srh[1] += 1;
        srh[5..8].copy_from_slice(&[0x20, 0xab, 0xcd]);
        srh.extend([0x7c, 6, 1, 2, 3, 4, 5, 6]);
        let fragment = vec![UDP, 0, 0, 9, 0, 0, 0, 1];
        let chain = [
            option(OPTIONS, 1),
            option(ROUTING, 0x1e),
            srh,
            fragment,
            data(16),
        ];
        header.carry(HOP_BY_HOP, &chain.concat())
    };
    let sent = Router::new().receive(CORE, &packet(from_core(END), 1));
    assert_eq!(sent.on(CORE), packet(from_core(NEXT).aged(), 0));
}

#[test]
fn each_local_end_in_a_row_costs_a_hop() {
    let segments = [[END; 31].as_slice(), &[NEXT]].concat();
    let sent = Router::new().receive(CORE, &from_core(END).tunnel(31, &segments, &inner()));
    let expected = from_core(NEXT).hops(64 - 31).tunnel(0, &segments, &inner());
    assert_eq!(sent.on(CORE), expected);
}

#[test]
fn end_answers_time_exceeded_before_it_changes_the_packet() {
    for hops in [0, 1] {
        let packet = from_core(END).hops(hops).tunnel(1, &[END, NEXT], &inner());
        let outcome = Router::new().receive(CORE, &packet);
        let error = outcome.dropped(Why::HopLimit).error_on(CORE);
        assert_eq!((error.says, error.quote), ((3, 0, 0), packet));
    }
    let last_chance = from_core(END).hops(2).tunnel(1, &[END, NEXT], &inner());
    assert_eq!(Router::new().receive(CORE, &last_chance).on(CORE)[7], 1);
}

#[test]
fn an_inconsistent_srh_is_refused_with_a_pointer_to_segments_left() {
    // Segments left, last entry, and the header's length.
    for (at, value) in [(43, 3), (44, 2), (44, 255), (41, 3), (41, 0)] {
        let mut packet = from_core(END).tunnel(1, &[END, NEXT], &inner());
        packet[at] = value;
        assert_refused(&packet, Why::BadSrh, 0, 43);
    }
}

#[test]
fn an_srh_that_runs_past_the_packet_is_truncated() {
    let srh = srh(4, 1, &[END, NEXT]);
    for len in 0..srh.len() {
        let outcome = Router::new().receive(CORE, &from_core(END).carry(ROUTING, &srh[..len]));
        outcome.dropped(Why::Truncated).silent();
    }
}

#[test]
fn end_as_the_last_segment_refuses_the_upper_layer() {
    let header = from_core(END);
    assert_refused(&header.tunnel(0, &[END], &inner()), Why::UpperLayer, 4, 64);
    assert_refused(&header.carry(TCP, &data(20)), Why::UpperLayer, 4, 40);
}

/// RFC 9259, and RFC 4443, sections 2.2 and 3.1.
#[test]
fn a_udp_probe_that_ends_at_a_sid_gets_port_unreachable_from_it() {
    for sid in [END, DT4, DT46] {
        let header = from_core(sid).hops(1);
        let behind_srh = [srh(UDP, 0, &[NEXT, sid]), header.small().split_off(40)].concat();
        for probe in [header.small(), header.carry(ROUTING, &behind_srh)] {
            let outcome = Router::new().receive(CORE, &probe);
            let error = outcome.dropped(Why::UpperLayer).error_on(CORE);
            assert_eq!((error.from, error.says), (address(sid), (1, 4, 0)));
            assert_eq!(error.quote, probe);
        }
    }
}

#[test]
fn end_hands_the_kernel_a_packet_whose_next_segment_is_the_routers_address() {
    let packet = |header: Ip, left| header.tunnel(left, &[END, SOURCE], &inner());
    let outcome = Router::new().receive(CORE, &packet(from_core(END), 1));
    assert_eq!(
        outcome.for_kernel(DEFAULT),
        packet(from_core(SOURCE).aged(), 0)
    );
}

#[test]
fn no_segment_can_send_a_packet_to_a_martian_address() {
    for next in ["ff02::1", "fe80::2", "::1", "::"] {
        let packet = from_core(END).tunnel(1, &[END, next], &inner());
        let outcome = Router::new().receive(CORE, &packet);
        outcome.dropped(Why::Martian).silent();
    }
}

#[test]
fn decapsulation_forwards_in_the_sids_vrf_with_or_without_an_srh() {
    for (sid, families, port) in [
        (DT4, 0..1, RED_PORT),
        (DT6, 1..2, RED_PORT),
        (DT46, 0..2, RED_PORT),
        (BLUE_DT46, 0..2, BLUE_PORT),
    ] {
        for header in &INBOUND[families] {
            for segments in [&[][..], &[sid], &[NEXT, FAR_SID, sid]] {
                // The outer header ends here, so its hop limit and DSCP do not matter.
                let outer = from_core(sid).hops(1).class(0xb8);
                let packet = outer.tunnel(0, segments, &header.small());
                let sent = Router::new().receive(CORE, &packet).on(port);
                assert_eq!(sent, header.aged().small());
            }
        }
    }
}

#[test]
fn decapsulation_after_a_local_end_still_counts_the_inner_hop() {
    let packet = from_core(END).tunnel(1, &[END, DT4], &inner());
    let sent = Router::new().receive(CORE, &packet).on(RED_PORT);
    assert_eq!(sent, INBOUND[0].aged().small());
}

#[test]
fn decapsulation_refuses_other_payloads() {
    for (sid, inner) in [(DT4, INBOUND[1]), (DT6, INBOUND[0])] {
        let packet = from_core(sid).tunnel(0, &[sid], &inner.small());
        assert_refused(&packet, Why::UpperLayer, 4, 64);
    }
    assert_refused(
        &from_core(DT46).carry(TCP, &data(20)),
        Why::UpperLayer,
        4,
        40,
    );
}

#[test]
fn decapsulation_must_be_the_last_segment() {
    for sid in [DT4, DT6, DT46] {
        let packet = from_core(sid).tunnel(1, &[sid, NEXT], &inner());
        assert_refused(&packet, Why::SegmentsLeft, 0, 43);
    }
}

#[test]
fn a_decapsulated_packet_for_the_router_goes_to_the_kernel_in_its_vrf() {
    for (header, own) in INBOUND.into_iter().zip(["10.1.0.1", "2001:db8:1::1"]) {
        let inner = header.to(own).hops(1).small();
        let outcome = Router::new().receive(CORE, &from_core(DT46).tunnel(0, &[], &inner));
        assert_eq!(outcome.for_kernel(RED), inner);
    }
}

#[test]
fn the_inner_packet_is_checked_like_any_other() {
    let mut corrupt = inner();
    corrupt[10] ^= 1;
    for (protocol, inner, why) in [
        (4, corrupt, Why::BadChecksum),
        (4, inner()[..99].to_vec(), Why::Truncated),
        (4, Vec::new(), Why::Truncated),
        (41, inner(), Why::BadIpHeader),
        (4, INBOUND[0].to("224.0.0.5").small(), Why::Martian),
        (41, INBOUND[1].to("fe80::1").small(), Why::Martian),
    ] {
        let outcome = Router::new().receive(CORE, &from_core(DT46).carry(protocol, &inner));
        outcome.dropped(why).silent();
    }
}

#[test]
fn ecn_is_carried_inwards_as_figure_4_of_rfc_6040_says() {
    let [not_ect, ect0, ect1, ce] = [0b00, 0b10, 0b01, 0b11];
    let table = [
        (not_ect, [Some(not_ect), Some(not_ect), Some(not_ect), None]),
        (ect0, [ect0, ect0, ect1, ce].map(Some)),
        (ect1, [ect1, ect1, ect1, ce].map(Some)),
        (ce, [ce; 4].map(Some)),
    ];
    for header in INBOUND {
        let marked = |ecn: u8| Ip {
            label: 77,
            ..header.class(0x28 | ecn)
        };
        for (inner, row) in table {
            for (outer, expected) in [not_ect, ect0, ect1, ce].into_iter().zip(row) {
                let packet = from_core(DT46)
                    .class(outer)
                    .tunnel(0, &[], &marked(inner).small());
                let outcome = Router::new().receive(CORE, &packet);
                match expected {
                    Some(ecn) => assert_eq!(outcome.on(RED_PORT), marked(ecn).aged().small()),
                    None => outcome.dropped(Why::Congestion).silent(),
                }
            }
        }
    }
}

/// An IPv4 packet for [`DT4`], behind extension headers.
fn behind(first: u8, headers: &[Vec<u8>]) -> Vec<u8> {
    from_core(DT4).carry(first, &[headers.concat(), inner()].concat())
}

#[test]
fn an_unknown_option_is_treated_as_its_top_two_bits_say() {
    let mut router = Router::new();
    for kind in [HOP_BY_HOP, OPTIONS] {
        let with = |option_type| behind(kind, &[option(4, option_type)]);
        router.receive(CORE, &with(0x1e)).on(RED_PORT);
        let outcome = router.receive(CORE, &with(0x5e));
        outcome.dropped(Why::BadExtensionHeader).silent();
        assert_refused(&with(0x9e), Why::BadExtensionHeader, 2, 42);
        assert_refused(&with(0xde), Why::BadExtensionHeader, 2, 42);
    }
}

#[test]
fn an_option_may_not_run_past_its_header() {
    for header in [[4, 0, 1, 5, 0, 0, 0, 0], [4, 0, 0, 0, 0, 0, 0, 1]] {
        let outcome = Router::new().receive(CORE, &behind(OPTIONS, &[header.into()]));
        outcome.dropped(Why::BadExtensionHeader).silent();
    }
}

#[test]
fn hop_by_hop_options_must_come_first() {
    let packet = behind(OPTIONS, &[option(HOP_BY_HOP, 1), option(4, 1)]);
    assert_refused(&packet, Why::BadExtensionHeader, 1, 40);
}

#[test]
fn another_routing_type_is_passed_over_only_when_it_has_no_segment_left() {
    let with = |left| behind(ROUTING, &[vec![4, 0, 0, left, 0, 0, 0, 0]]);
    Router::new().receive(CORE, &with(0)).on(RED_PORT);
    assert_refused(&with(1), Why::BadExtensionHeader, 0, 42);
}

#[test]
fn a_sid_takes_eight_extension_headers_and_not_nine() {
    let with = |count: usize| {
        behind(
            OPTIONS,
            &[option(OPTIONS, 1).repeat(count - 1), option(4, 1)],
        )
    };
    Router::new().receive(CORE, &with(8)).on(RED_PORT);
    let outcome = Router::new().receive(CORE, &with(9));
    outcome.dropped(Why::BadExtensionHeader).silent();
}

#[test]
fn a_sid_takes_an_atomic_fragment_and_no_other() {
    let with = |position| behind(FRAGMENT, &[vec![4, 0, 0, position, 0, 0, 0, 1]]);
    Router::new().receive(CORE, &with(0)).on(RED_PORT);
    for position in [1, 8, 9] {
        let outcome = Router::new().receive(CORE, &with(position));
        outcome.dropped(Why::FragmentToSid).silent();
    }
}

/// RFC 8986, section 6.
#[test]
fn a_sid_counts_only_what_it_processed_successfully() {
    let mut router = Router::new();
    for inner in [INBOUND[0], INBOUND[0], INBOUND[1]] {
        router.receive(CORE, &from_core(DT4).tunnel(0, &[], &inner.small()));
    }
    assert_eq!(router.processed(DT4), (2, 280));
    assert_eq!(router.processed(DT6), (0, 0));
}
