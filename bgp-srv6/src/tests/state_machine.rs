//! Opening, keeping and closing sessions, against a neighbour played by hand.

use std::time::Duration;

use super::bench::*;
use super::wire::*;
use crate::*;

fn their_open() -> Vec<u8> {
    open(65000, 0xc000_0202, CAPABILITIES)
}

/// A connection that we made, in OpenSent.
fn dial(bench: &mut Bench) -> ConnectionId {
    bench.configure(2, ASN, |_| {});
    let connection = bench.attempts.pop().unwrap();
    bench.speaker.connected(connection, ip(1), bench.now);
    connection
}

#[test]
fn a_session_passes_through_the_states_of_rfc_4271() {
    let mut bench = Bench::new();
    bench.configure(2, ASN, |_| {});
    assert_eq!(bench.neighbor().state, State::Connect);
    bench
        .speaker
        .disconnected(bench.attempts[0], "refused", bench.now);
    assert_eq!(bench.neighbor().state, State::Active);
    assert_eq!(bench.neighbor().last_error.unwrap(), "refused");

    bench.pass(1.0);
    let connection = bench.attempts[1];
    bench.speaker.connected(connection, ip(1), bench.now);
    assert_eq!(bench.neighbor().state, State::OpenSent);
    let ours = open(
        65000,
        0xc000_0201,
        &format!("{CAPABILITIES} 0600 40020000 41040000fde8"),
    );
    assert_eq!(bench.sent(connection), [ours]);

    their_open()
        .chunks(1)
        .for_each(|byte| bench.feed(connection, byte));
    assert_eq!(bench.neighbor().state, State::OpenConfirm);
    assert_eq!(bench.sent(connection), [message(KEEPALIVE, "")]);

    bench.feed(connection, &message(KEEPALIVE, ""));
    assert_eq!(bench.neighbor().state, State::Established);
    let ends_of_rib = ["000180", "000280", "000201"].map(|f| update(&format!("900f0003 {f}")));
    assert_eq!(bench.sent(connection), ends_of_rib);

    bench.feed(connection, &update("800f03 000280"));
    let ended = bench
        .neighbor()
        .families
        .iter()
        .map(|f| f.end_of_rib)
        .collect::<Vec<_>>();
    assert_eq!(ended, [false, true, false]);
}

#[test]
fn a_bad_header_or_open_gets_the_notification_of_its_rfc() {
    let marker = "ff".repeat(16);
    let fixed = "fde8 005a c0000202";
    for (bytes, notification) in [
        (hex(&format!("{} 0013 04", "fe".repeat(16))), "0101"),
        (hex(&format!("{marker} 0012 04")), "0102 0012"),
        (hex(&format!("{marker} 0014 04")), "0102 0014"),
        (hex(&format!("{marker} 001c 01")), "0102 001c"),
        (hex(&format!("{marker} 1001 01")), "0102 1001"),
        (message(9, ""), "0103 09"),
        (message(OPEN, &format!("03 {fixed} 00")), "0201 0004"),
        (open(65001, 2, CAPABILITIES), "0202"),
        (
            open(65000, 2, &format!("{CAPABILITIES} 41040000fde9")),
            "0202",
        ),
        (open(65000, 0, CAPABILITIES), "0203"),
        (open(65000, 0xc000_0201, CAPABILITIES), "0203"),
        (message(OPEN, &format!("04 {fixed} 02 0100")), "0204"),
        (message(OPEN, "04 fde8 0002 c0000202 00"), "0206"),
        (message(OPEN, &format!("04 {fixed} 05 0200")), "0200"),
        (open(65000, 2, "4102fde8"), "0200"),
        (
            open(65000, 2, "010400010001"),
            "0207 010400010080 010400020080 010400020001",
        ),
        (message(KEEPALIVE, ""), "0501 04"),
        ([their_open(), update("")].concat(), "0502 02"),
        (
            [their_open(), message(KEEPALIVE, ""), their_open()].concat(),
            "0503 01",
        ),
    ] {
        let mut bench = Bench::new();
        let connection = bench.accept(2, ASN);
        bench.feed(connection, &bytes);
        assert_eq!(
            bench.farewell(connection),
            hex(notification),
            "{bytes:02x?}"
        );
        assert!(
            bench
                .neighbor()
                .last_error
                .unwrap()
                .starts_with("sent NOTIFICATION")
        );
    }
}

#[test]
fn unknown_capabilities_and_extended_parameters_are_accepted() {
    let mut bench = Bench::new();
    let connection = bench.accept(2, ASN);
    let parameter = format!("02 {}", sized("010400020080 c803aabbcc 010400190046"));
    let body = format!("04 fde8 005a c0000202 ff ff {}", sized(&parameter));
    bench.feed(
        connection,
        &[message(OPEN, &body), message(KEEPALIVE, "")].concat(),
    );
    let families: Vec<_> = bench.neighbor().families.iter().map(|f| f.family).collect();
    assert_eq!(families, [Family::Vpnv6]);
    assert_eq!(bench.neighbor().capabilities, Capabilities::default());
    assert!(!bench.speaker.refresh_neighbor(ip(2)));

    bench.advertise(connection, &Route::new("10.2.0.0/24", "fc00:0:2:1::"));
    assert_eq!(
        bench.speaker.routes().count(),
        0,
        "VPNv4 was not negotiated"
    );
}

#[test]
fn silence_for_the_lower_hold_time_ends_the_session_and_its_routes() {
    let mut bench = Bench::new();
    bench.configure(2, ASN, |neighbor| neighbor.hold_time = 9);
    let connection = bench.speaker.accept(ip(2), ip(1), bench.now).unwrap();
    bench.handshake(connection, 2, ASN, CAPABILITIES);
    bench.sent(connection);
    bench.pass(8.0);
    assert_eq!(bench.sent(connection), vec![message(KEEPALIVE, ""); 2]);
    bench.advertise(connection, &Route::new("10.2.0.0/24", "fc00:0:2:1::"));
    bench.pass(8.9);
    assert_eq!(bench.forwarder.routes.len(), 1);
    bench.pass(0.2);
    assert_eq!(bench.farewell(connection), [4, 0]);
    assert!(bench.forwarder.routes.is_empty() && bench.forwarder.tracked.is_empty());
}

#[test]
fn a_hold_time_of_zero_stops_all_timers() {
    let mut bench = Bench::new();
    let connection = bench.accept(2, ASN);
    bench.feed(
        connection,
        &message(OPEN, "04 fde8 0000 c0000202 08 0206010400020080"),
    );
    bench.feed(connection, &message(KEEPALIVE, ""));
    assert_eq!(bench.neighbor().state, State::Established);
    assert_eq!(bench.speaker.next_deadline(), None);
}

#[test]
fn a_neighbor_that_never_opens_is_dropped_after_four_minutes() {
    let mut bench = Bench::new();
    let connection = bench.accept(2, ASN);
    bench.pass(239.0);
    assert_eq!(bench.neighbor().state, State::OpenSent);
    bench.pass(1.0);
    assert_eq!(bench.farewell(connection), [4, 0]);
    bench.pass(600.0);
    assert!(bench.attempts.is_empty(), "it is passive");
}

#[test]
fn a_neighbor_that_stops_reading_is_dropped_after_eight_minutes() {
    let (mut bench, connection) = Bench::established(ASN);
    bench.blocked.insert(connection);
    for _ in 0..8 {
        assert_eq!(bench.neighbor().state, State::Established);
        bench.pass(60.0);
        bench.feed(connection, &message(KEEPALIVE, ""));
    }
    assert_eq!(bench.farewell(connection), [8, 0]);
}

#[test]
fn attempts_are_quick_at_first_and_then_slow_to_connect_retry() {
    let mut bench = Bench::new();
    bench.configure(2, ASN, |_| {});
    let mut waits = Vec::new();
    for _ in 0..80 {
        bench
            .speaker
            .disconnected(bench.attempts.remove(0), "unreachable", bench.now);
        let wait = (bench.speaker.next_deadline().unwrap() - bench.now).as_secs_f64();
        bench.pass(wait + 0.001);
        waits.push(wait);
    }
    assert!(waits[..30].iter().all(|wait| (0.75..=1.0).contains(wait)));
    assert!(waits[70..].iter().all(|wait| (22.5..=30.0).contains(wait)));
    assert!(
        waits[70..].iter().any(|wait| *wait != waits[70]),
        "no jitter"
    );
}

#[test]
fn an_attempt_without_an_answer_is_given_up_and_made_again() {
    let mut bench = Bench::new();
    bench.configure(2, ASN, |_| {});
    bench.pass(5.0);
    assert_eq!(bench.attempts.len(), 2);
    assert!(bench.closed.contains(&bench.attempts[0]));
    assert!(bench.sent(bench.attempts[0]).is_empty());
}

#[test]
fn in_a_collision_the_connection_made_by_the_higher_router_id_stays() {
    for (host, outbound_stays) in [(1, false), (3, true)] {
        for first in 0..2 {
            let mut bench = Bench::router(host, ASN);
            let outbound = dial(&mut bench);
            let inbound = bench.speaker.accept(ip(2), ip(1), bench.now).unwrap();
            let both = [inbound, outbound];
            bench.feed(both[first], &their_open());
            bench.feed(both[1 - first], &their_open());
            assert_eq!(bench.farewell(both[usize::from(!outbound_stays)]), [6, 7]);
            bench.feed(both[usize::from(outbound_stays)], &message(KEEPALIVE, ""));
            assert_eq!(bench.neighbor().state, State::Established);
            assert_eq!(bench.neighbor().last_error, None);
        }
    }
}

#[test]
fn a_silent_connection_does_not_win_a_collision() {
    let mut bench = Bench::router(3, ASN);
    let silent = dial(&mut bench);
    bench.pass(10.0);
    let inbound = bench.speaker.accept(ip(2), ip(1), bench.now).unwrap();
    bench.handshake(inbound, 2, ASN, CAPABILITIES);
    assert_eq!(bench.farewell(silent), [6, 7]);
}

#[test]
fn a_new_connection_does_not_disturb_an_established_session() {
    let (mut bench, connection) = Bench::established(ASN);
    bench.advertise(connection, &Route::new("10.2.0.0/24", "fc00:0:2:1::"));
    let second = bench.accept(2, ASN);
    bench.feed(second, &their_open());
    assert_eq!(bench.farewell(second), [6, 7]);
    assert_eq!(bench.route().status, RouteStatus::Used);
}

#[test]
fn only_configured_addresses_are_accepted_in_either_spelling() {
    let mut bench = Bench::new();
    let neighbor = NeighborConfig::new([192, 0, 2, 2].into(), ASN);
    bench.speaker.set_neighbor(neighbor, bench.now).unwrap();
    assert_eq!(bench.speaker.accept(ip(2), ip(1), bench.now), None);
    let mapped = "::ffff:192.0.2.2".parse().unwrap();
    assert!(bench.speaker.accept(mapped, ip(1), bench.now).is_some());
}

#[test]
fn too_many_prefixes_end_the_session_and_hold_it_idle() {
    let (mut bench, connection) = Bench::established(ASN);
    bench.configure(2, ASN, |neighbor| neighbor.max_prefixes = Some(2));
    for prefix in ["10.0.0.0/24", "2001:db8::/32", "10.0.0.0/24"] {
        bench.advertise(connection, &Route::new(prefix, "fc00:0:2:1::"));
    }
    assert_eq!(bench.forwarder.routes.len(), 2);
    bench.advertise(connection, &Route::new("10.0.1.0/24", "fc00:0:2:1::"));
    assert_eq!(bench.farewell(connection), hex("0601 0001 80 00000002"));
    assert!(bench.forwarder.routes.is_empty());

    bench.pass(59.0);
    assert_eq!(bench.neighbor().state, State::Idle);
    assert_eq!(bench.speaker.accept(ip(2), ip(1), bench.now), None);
    bench.pass(1.0);
    assert_eq!(bench.neighbor().state, State::Connect);
}

#[test]
fn each_reconfiguration_ends_only_the_session_that_it_must_with_its_cease() {
    type Change = fn(&mut Bench);
    let cases: [(Change, &str); 5] = [
        (|b| b.speaker.remove_neighbor(ip(2), b.now), "0603"),
        (
            |b| b.speaker.reset_neighbor(ip(2), "hi", b.now),
            "0604 026869",
        ),
        (|b| b.configure(2, 65001, |_| {}), "0606"),
        (|b| b.configure(2, ASN, |n| n.hold_time = 30), "0606"),
        (
            |b| b.configure(2, ASN, |n| n.max_prefixes = Some(0)),
            "0601 0001 80 00000000",
        ),
    ];
    for (change, cease) in cases {
        let (mut bench, connection) = Bench::established(ASN);
        let other = bench.establish(3, ASN);
        bench.advertise(connection, &Route::new("10.2.0.0/24", "fc00:0:2:1::"));
        bench.configure(2, ASN, |n| n.connect_retry = Duration::from_secs(5));
        assert!(bench.closed.is_empty());
        change(&mut bench);
        assert_eq!(bench.farewell(connection), hex(cease));
        assert!(bench.forwarder.routes.is_empty() && !bench.closed.contains(&other));
    }
}

#[test]
fn a_new_router_id_resets_every_session() {
    let (mut bench, connection) = Bench::established(ASN);
    bench
        .speaker
        .set_config(Config::new(ASN, [9; 4].into()), bench.now)
        .unwrap();
    assert_eq!(bench.farewell(connection), [6, 6]);
}

#[test]
fn a_long_shutdown_message_is_cut_between_characters() {
    let (mut bench, connection) = Bench::established(ASN);
    bench.speaker.shutdown(&"€".repeat(100), bench.now);
    let expected = [&[6, 2, 126], "€".repeat(42).as_bytes()].concat();
    assert_eq!(bench.farewell(connection), expected);
    assert_eq!(bench.speaker.next_deadline(), None);
}

#[test]
fn a_received_shutdown_message_is_shown_without_its_control_characters() {
    let (mut bench, connection) = Bench::established(ASN);
    bench.feed(connection, &message(NOTIFICATION, "0602 03 610a62"));
    assert_eq!(
        bench.neighbor().last_error.unwrap(),
        r#"received NOTIFICATION 6/2 (administrative shutdown): "a\nb""#
    );
    assert!(bench.sent(connection).is_empty());
}

#[test]
fn failed_attempts_do_not_hide_why_the_session_ended() {
    let (mut bench, connection) = Bench::established(ASN);
    bench.configure(2, ASN, |neighbor| neighbor.passive = false);
    bench.feed(connection, &message(NOTIFICATION, "0400"));
    for attempt in 0..2 {
        bench.pass(1.0);
        bench
            .speaker
            .disconnected(bench.attempts[attempt], "refused", bench.now);
    }
    assert_eq!(
        bench.neighbor().last_error.unwrap(),
        "refused; before that: received NOTIFICATION 4/0 (hold timer expired)"
    );
}

#[test]
fn settings_that_bgp_cannot_carry_are_refused() {
    let mut bench = Bench::new();
    let reserved = Speaker::new(Config::new(23456, [1; 4].into()));
    assert_eq!(reserved.err(), Some(ConfigError::ReservedAsn(23456)));
    let mut neighbor = NeighborConfig::new(ip(2), ASN);
    neighbor.hold_time = 2;
    let speaker = &mut bench.speaker;
    assert_eq!(
        speaker.set_neighbor(neighbor, bench.now),
        Err(ConfigError::HoldTime(ip(2)))
    );
    let clash = ConfigError::SameDistinguisher("red".into(), "blue".into());
    assert_eq!(speaker.set_vrf("blue", vrf(1, 1)), Err(clash));
    let outcome = speaker.originate("blue", net("10.0.0.0/8"), Origination::default());
    assert_eq!(outcome, Err(ConfigError::UnknownVrf("blue".into())));
}

#[test]
fn a_delayed_open_waits_for_the_neighbors_or_for_its_timer() {
    let kinds = |sent: Vec<Vec<u8>>| Vec::from_iter(sent.iter().map(|message| message[18]));
    for (outbound, seconds) in [(true, 0.5), (false, 0.05)] {
        let connect = || {
            let mut bench = Bench::new();
            bench.configure(2, ASN, |neighbor| {
                neighbor.passive = !outbound;
                neighbor.delay_open = Duration::from_millis(500);
            });
            let connection = match bench.attempts.pop() {
                Some(attempt) => attempt,
                None => bench.speaker.accept(ip(2), ip(1), bench.now).unwrap(),
            };
            bench.speaker.connected(connection, ip(1), bench.now);
            bench.pass(seconds - 0.001);
            assert_eq!(kinds(bench.sent(connection)), []);
            (bench, connection)
        };
        let (mut bench, connection) = connect();
        bench.feed(connection, &their_open());
        assert_eq!(kinds(bench.sent(connection)), [OPEN, KEEPALIVE]);

        let (mut bench, connection) = connect();
        bench.pass(0.002);
        assert_eq!(kinds(bench.sent(connection)), [OPEN]);
        bench.handshake(connection, 2, ASN, CAPABILITIES);
        assert_eq!(bench.neighbor().state, State::Established);
    }
}
