//! Each class of error in RFC 7606, and the AS paths of RFC 6793.

use super::bench::*;
use super::wire::*;
use crate::*;

const EXTERNAL: u32 = 65002;

fn good() -> Route {
    Route::new("10.2.0.0/24", "fc00:0:2:1::")
}

/// Sends a valid route and then these bytes.
fn after(asn: u32, bytes: &[u8]) -> (Bench, ConnectionId) {
    let (mut bench, connection) = Bench::established(asn);
    bench.advertise(connection, &good().via(&[EXTERNAL]));
    assert_eq!(bench.route().status, RouteStatus::Used);
    bench.feed(connection, bytes);
    (bench, connection)
}

fn assert_withdrawn(asn: u32, route: &Route, blamed: &str) {
    let (bench, _) = after(asn, &route.advertisement());
    let neighbor = bench.neighbor();
    assert_eq!(neighbor.state, State::Established, "{route:?}");
    assert_eq!(neighbor.counters.treated_as_withdraw, 1, "{route:?}");
    assert!(
        neighbor.last_update_error.unwrap().starts_with(blamed),
        "{route:?}"
    );
    assert!(bench.speaker.routes().next().is_none() && bench.forwarder.routes.is_empty());
}

#[test]
fn a_malformed_attribute_that_affects_the_choice_withdraws_the_route() {
    for origin in [
        "",
        "400100",
        "400102 0000",
        "400101 03",
        "c00101 00",
        "000101 00",
    ] {
        assert_withdrawn(ASN, &good().with(|r| r.origin = origin.into()), "ORIGIN");
    }
    for as_path in [
        "",
        "400206 0501 0000fdea",
        "400206 0202 0000fdea",
        "400207 0201 0000fdea 02",
        "400202 0200",
        "400206 0201 00000000",
    ] {
        assert_withdrawn(ASN, &good().with(|r| r.as_path = as_path.into()), "AS_PATH");
    }
    for targets in ["c01000", "c01007 0002fde8000001"] {
        assert_withdrawn(
            ASN,
            &good().with(|r| r.targets = targets.into()),
            "EXTENDED_COMM",
        );
    }
    for (attribute, blamed) in [
        ("400303 000000", "NEXT_HOP"),
        ("800403 000000", "MULTI_EXIT_DISC"),
        ("400404 00000000", "MULTI_EXIT_DISC"),
        ("400505 0000000064", "LOCAL_PREF"),
        ("c00800", "COMMUNITIES"),
        ("c00805 0000000100", "COMMUNITIES"),
        ("800903 010101", "ORIGINATOR_ID"),
        ("800a06 010101010101", "CLUSTER_LIST"),
        ("c01904 00000000", "IPV6_EXTENDED"),
        ("c02008 0000000100000001", "LARGE_COMMUNITIES"),
        ("c0630a 00", "an attribute runs past"),
        ("c063", "an attribute runs past"),
        ("406301 00", "well-known attribute 99"),
        // Of two errors, the stronger remedy applies.
        ("400601 00 800403 000000", "MULTI_EXIT_DISC"),
    ] {
        assert_withdrawn(ASN, &good().and(attribute), blamed);
    }
}

#[test]
fn an_external_path_must_start_with_the_neighbors_as_unless_told_otherwise() {
    let confederation = good().with(|r| r.as_path = "40020c 03010000fde9 02010000fdea".into());
    for route in [good(), good().via(&[65003, EXTERNAL]), confederation] {
        assert_withdrawn(EXTERNAL, &route, "AS_PATH");
    }
    let mut bench = Bench::new();
    bench.configure(2, EXTERNAL, |neighbor| neighbor.enforce_first_as = false);
    let connection = bench.speaker.accept(ip(2), ip(1), bench.now).unwrap();
    bench.handshake(
        connection,
        2,
        EXTERNAL,
        &format!("{CAPABILITIES} 41040000fdea"),
    );
    bench.advertise(connection, &good().via(&[65003]));
    assert_eq!(bench.route().status, RouteStatus::Used);
}

#[test]
fn a_malformed_service_tlv_withdraws_the_route() {
    let sid = |sub_sub_tlvs| sid_information("fc00:0:2:1::", 19, sub_sub_tlvs);
    for tlvs in [
        "05 0000".to_owned(),
        "05 0009 00".to_owned(),
        "05".to_owned(),
        l3_service("01 0030 00"),
        l3_service(&format!("01 0014 {}", "00".repeat(20))),
        l3_service(&format!("{} 09", sid(""))),
        l3_service(&sid("01 0007 201010000000")),
        l3_service(&sid("01 0002 2010")),
        format!("{} 06 0000", l3_service(&sid(""))),
    ] {
        assert_withdrawn(
            ASN,
            &good().with(|r| r.sid = prefix_sid(&tlvs)),
            "PREFIX_SID",
        );
    }
}

#[test]
fn another_malformed_tlv_costs_the_route_its_prefix_sid_attribute() {
    let route = good().with(|r| r.sid = prefix_sid("01 0007 00"));
    let (bench, _) = after(ASN, &route.advertisement());
    assert_eq!(bench.route().status, RouteStatus::NoSid);
    assert_eq!(bench.neighbor().counters.attributes_discarded, 1);
}

#[test]
fn a_malformed_attribute_that_does_not_affect_the_choice_is_discarded() {
    for (asn, attribute) in [
        (ASN, "400601 00"),
        (ASN, "c00706 fdea01010101"),
        (ASN, "c00708 0000000001010101"),
        (ASN, "400101 02"),
        (ASN, "c01106 0201fa56ea01"),
        (EXTERNAL, "400504 000000c8"),
        (EXTERNAL, "400501 00"),
        (EXTERNAL, "800904 c0000201"),
        (EXTERNAL, "800a01 00"),
    ] {
        let route = good().via(&[EXTERNAL, 7]).and(attribute);
        let (bench, _) = after(asn, &route.advertisement());
        let route = bench.route();
        assert_eq!(route.status, RouteStatus::Used, "{attribute}");
        assert_eq!(
            (&*route.as_path, route.origin, route.local_pref),
            ("65002 7", Origin::Igp, None)
        );
        assert_eq!(
            bench.neighbor().counters.attributes_discarded,
            1,
            "{attribute}"
        );
    }
}

#[test]
fn an_error_that_hides_the_prefixes_resets_the_session() {
    let reach = |rest: &str| format!("900e {}", sized(&format!("0001 80 {rest}")));
    let hop = "0c 0000000000000000 c0000202 00";
    let rd = "000031 0000fde800000002";
    let mut cases = vec![
        (message(UPDATE, "0005 0000"), "0301".to_owned()),
        (message(UPDATE, "0000 0005 400101"), "0301".to_owned()),
        (
            good().and(&good().reach()).advertisement(),
            "0301".to_owned(),
        ),
        (update("800f03000180 800f03000180"), "0301".to_owned()),
        (update("40010100 400200 900e0050 000180"), "0301".to_owned()),
        (
            update(&format!("c063ff {}", good().reach())),
            "0301".to_owned(),
        ),
        (update("400101 07"), "0301".to_owned()),
        (message(UPDATE, "0000 0000 21 0a000000"), "030a".to_owned()),
        (message(UPDATE, "0002 180a 0000"), "030a".to_owned()),
        (update("406301 00"), "0302 40630100".to_owned()),
        (
            update(&format!("{} c0630a 00", good().unreach())),
            "0301".to_owned(),
        ),
        (update("c00f03 000180"), "0304 c00f03000180".to_owned()),
    ];
    for attribute in [
        "800f02 0001".to_owned(),
        "800f05 000180 7000".to_owned(),
        reach(""),
        reach("05 0000000000 00"),
        reach(&format!("{hop} 50 {rd}")),
        reach(&format!("{hop} 70 {rd} 0a00")),
    ] {
        cases.push((update(&attribute), format!("0309 {attribute}")));
    }
    for (bytes, notification) in cases {
        let (mut bench, connection) = after(ASN, &bytes);
        assert_eq!(
            bench.farewell(connection),
            hex(&notification),
            "{bytes:02x?}"
        );
        assert!(bench.forwarder.routes.is_empty());
    }
}

#[test]
fn what_is_unknown_but_well_formed_is_ignored() {
    for bytes in [
        update(""),
        good()
            .and("c06302 0102 806400 400600 c00708 0000fdea01010101")
            .advertisement(),
        update("40010100 400200 800e0b 0019 46 04 c0000202 00 0100"),
        message(UPDATE, "0002 080b 000e 40010100 400200 400304c0000202 080a"),
    ] {
        let (bench, _) = after(ASN, &bytes);
        assert_eq!(bench.route().status, RouteStatus::Used);
        assert_eq!(bench.neighbor().last_update_error, None);
    }
}

#[test]
fn a_message_over_4096_bytes_is_taken_from_a_neighbor_that_takes_none_itself() {
    let long = Route::new("10.3.0.0/24", "fc00:0:3:1::")
        .and(&format!("d063 {}", sized(&"00".repeat(60_000))))
        .advertisement();
    let (mut bench, _) = after(ASN, &long);
    assert_eq!(bench.sids("red", "10.3.0.0/24"), ["fc00:0:3:1::"]);
}

#[test]
fn bits_after_a_prefix_are_ignored() {
    let route = Route::new("10.2.0.255/25", "fc00:0:2:1::");
    let (mut bench, _) = after(ASN, &route.advertisement());
    assert_eq!(bench.sids("red", "10.2.0.128/25"), ["fc00:0:2:1::"]);
}

#[test]
fn an_old_speakers_as4_path_is_merged_as_rfc_6793_says() {
    let as4_path = "c0110a 0202 fa56ea01 00000007";
    let as4_aggregator = "c01208 fa56ea0101010101";
    for (more, merged) in [
        (as4_path.to_owned(), "65002 4200000001 7"),
        (
            format!("{as4_path} c00706 5ba001010101 {as4_aggregator}"),
            "65002 4200000001 7",
        ),
        (
            format!("{as4_path} c00706 fdea01010101 {as4_aggregator}"),
            "65002 23456 7",
        ),
        (
            format!("c01112 0204 {}", "00000009".repeat(4)),
            "65002 23456 7",
        ),
        (
            "c0110a 0102 fa56ea01 00000007".to_owned(),
            "65002 23456 {4200000001,7}",
        ),
        ("c01103 020100".to_owned(), "65002 23456 7"),
    ] {
        let mut bench = Bench::new();
        let connection = bench.establish_with(2, EXTERNAL, CAPABILITIES);
        let route = good().with(|r| r.as_path = "400208 0203 fdea5ba00007".into());
        bench.advertise(connection, &route.and(&more));
        assert_eq!(bench.route().as_path, merged, "{more}");
    }
}
