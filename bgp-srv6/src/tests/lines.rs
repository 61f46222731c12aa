//! EVPN-VPWS between single-homed ends.

use std::collections::BTreeMap;

use super::bench::*;
use super::evpn_wire::*;
use super::wire::*;
use crate::*;

const FAR: &str = "fc00:0:2:d2::";

fn advertisement(label: &str, sid: &str, lengths: [u8; 6]) -> Vec<u8> {
    let route = format!("0119 0001c00002010009 00000000000000000000 00000001 {label}");
    let reach = sized(&format!("0019 46 10 {} 00 {route}", address("2001:db8::1")));
    let sid = l2_service(&sid_information(sid, 21, &structure(lengths)));
    update(&format!(
        "900e {reach} 40010100 400200 40050400000064 c01010 {TARGET} 0604000205dc0000 c02825 {sid}"
    ))
}

#[test]
fn our_route_has_the_bytes_of_the_rfcs_and_goes_with_the_circuit() {
    let mut bench = Bench::new();
    bench.set_line(|_| {});
    let connection = bench.establish_evpn(2);
    let whole = advertisement("000030", "fc00:0:1:d2a5::", [32, 16, 16, 0, 0, 0]);
    let sent = bench.sent(connection);
    assert_eq!((&sent[2], sent.last()), (&whole, Some(&unreach(""))));

    bench.set_line(|line| line.sid = None);
    let withdrawal = unreach("0119 0001c00002010009 00000000000000000000 00000001 000000");
    assert_eq!(bench.sent(connection), [withdrawal]);
    bench.set_line(|_| {});
    assert_eq!(bench.sent(connection), std::slice::from_ref(&whole));
    bench.set_line(|line| line.remote_id = 5);
    assert!(bench.sent(connection).is_empty());
    bench.feed(connection, &message(ROUTE_REFRESH, "00190046"));
    assert_eq!(bench.sent(connection), [whole]);
}

#[test]
fn a_line_without_an_mtu_sends_no_layer_2_attributes() {
    let (mut bench, connection) = Bench::with_line();
    bench.set_line(|line| line.mtu = 0);
    let only_target = hex(&format!("c01008 {TARGET} c028"));
    let sent = bench.sent(connection).concat();
    assert!(sent.windows(only_target.len()).any(|it| it == only_target));
}

#[test]
fn a_transposed_function_fills_the_label_from_its_top() {
    for (sid, function_bits, label, rest, length, offset) in [
        ("fc00:0:1:d2a5::", 16, "d2a500", "fc00:0:1::", 16, 48),
        ("fc00:0:1:d2a5:b700::", 24, "d2a5b7", "fc00:0:1::", 24, 48),
        (
            "fc00:0:1:d2a5:b7c9::",
            32,
            "a5b7c9",
            "fc00:0:1:d200::",
            24,
            56,
        ),
        ("fc00:0:1::", 0, "000030", "fc00:0:1::", 0, 0),
    ] {
        let (mut bench, connection) = Bench::with_line();
        bench.set_line(|line| {
            line.transpose = true;
            line.sid = service_sid(sid, Behavior::END_DX2);
            line.sid.as_mut().unwrap().structure.function_bits = function_bits;
        });
        let lengths = [32, 16, function_bits, 0, length, offset];
        assert_eq!(
            bench.sent(connection),
            [advertisement(label, rest, lengths)]
        );

        let mut route = Discovery::of(2);
        route.label = u32::from_str_radix(label, 16).unwrap();
        route.sid = l2_sid(rest, 21, lengths);
        bench.discover(connection, &route);
        assert_eq!(bench.remote_sids(), Ok(sid.into()));
    }
}

#[test]
fn a_line_follows_the_far_route_its_sid_and_the_session() {
    let mut bench = Bench::new();
    bench.set_line(|_| {});
    bench.establish(3, ASN);
    assert_eq!(bench.remote(), Err(LineProblem::NoSession));
    let connection = bench.establish_evpn(2);
    assert_eq!(bench.remote(), Err(LineProblem::NoRoute));

    let route = Discovery::of(2).with(|route| route.communities += "030b0000 00000064");
    bench.events.clear();
    bench.discover(connection, &route);
    assert!(matches!(
        bench.events[..],
        [Event::Track(_), Event::Line { .. }]
    ));
    let path = bench.remote().unwrap().paths[0];
    assert_eq!((path.next_hop, path.color), (ip(2), Some(100)));

    bench.set_metric(FAR, None);
    assert_eq!(bench.remote(), Err(LineProblem::SidUnreachable(path.sid)));
    bench.set_metric(FAR, Some(1));
    assert_eq!(bench.remote_sids(), Ok(FAR.into()));
    bench.feed(connection, &route.withdrawal());
    assert_eq!(bench.remote(), Err(LineProblem::NoRoute));
    bench.discover(connection, &route);
    bench.speaker.disconnected(connection, "reset", bench.now);
    assert_eq!(bench.remote(), Err(LineProblem::NoSession));
    assert!(bench.forwarder.tracked.is_empty());
    assert_eq!(bench.speaker.interned(), 0);
}

#[test]
fn a_route_that_cannot_carry_the_line_is_refused_by_name() {
    use LineProblem::*;
    let far = || Discovery::of(2);
    let with_sid = |sid: String| far().with(|route| route.sid = sid);
    let l3 = l3_service(&sid_information(FAR, 21, ""));
    let too_long = RouteStatus::InvalidSid(SidError::TranspositionTooLong);
    let (local, remote) = (1500, 9000);
    for (route, problem) in [
        (far().with(|route| route.tag = 3), NoRoute),
        (
            far().with(|route| route.communities = "0002fde800000002".into()),
            NoRoute,
        ),
        (with_sid(String::new()), NoSid),
        (with_sid(prefix_sid(&l3)), NoSid),
        (
            with_sid(l2_sid(FAR, 21, [32, 16, 32, 0, 25, 48])),
            Unusable(too_long),
        ),
        (
            with_sid(l2_sid(FAR, 19, [0; 6])),
            WrongBehavior(Behavior::END_DT4),
        ),
        (
            with_sid(l2_sid(FAR, 119, [32, 16, 16, 64, 0, 0])),
            WrongBehavior(Behavior(119)),
        ),
        (
            far().with(|route| route.more = "800904c0000201".into()),
            Unusable(RouteStatus::OwnRoute),
        ),
        (far().layer2(PRIMARY | CONTROL_WORD, 1500), ControlWord),
        (far().layer2(PRIMARY, remote), MtuMismatch { local, remote }),
    ] {
        let (mut bench, connection) = Bench::with_line();
        bench.discover(connection, &route);
        assert_eq!(bench.remote(), Err(problem), "{route:?}");
        assert!(bench.forwarder.tracked.is_empty());
    }
}

#[test]
fn what_other_makes_may_send_is_accepted() {
    let far = || Discovery::of(2);
    let behaving = |code, argument| {
        far().with(|route| route.sid = l2_sid(FAR, code, [32, 16, 16, argument, 0, 0]))
    };
    let link_local = address("fe80::2");
    for route in [
        far().layer2(0, 1500),
        far().layer2(PRIMARY | 0xfff8, 0),
        behaving(22, 0),
        behaving(65, 64),
        behaving(121, 64),
        behaving(122, 64),
        behaving(123, 64),
        behaving(124, 64),
        behaving(24, 16),
        behaving(68, 16),
        far().with(|route| {
            route.sid = l2_sid("fc00:0:2::", 121, [32, 16, 16, 64, 16, 48]);
            route.label = 0xd200;
        }),
        behaving(0xffff, 0),
        far().with(|route| route.next_hop = "c0000202".into()),
        far().with(|route| route.next_hop += &link_local),
        far().with(|route| route.before = format!("{OTHER_TYPES} ee03 010203 ef00")),
    ] {
        let (mut bench, connection) = Bench::with_line();
        bench.discover(connection, &route);
        assert_eq!(bench.remote_sids(), Ok(FAR.into()), "{route:?}");
        assert_eq!(bench.neighbor().families[3].received, 1);
        assert_eq!(bench.neighbor().last_update_error, None);
    }
}

#[test]
fn a_change_of_the_line_needs_no_route_refresh() {
    let (mut bench, connection) = Bench::with_line();
    bench.discover(connection, &Discovery::of(2).layer2(PRIMARY, 9000));
    bench.discover(connection, &Discovery::of(3).with(|route| route.tag = 3));
    bench.set_line(|line| line.mtu = 0);
    assert_eq!(bench.remote().unwrap().mtu, 9000);
    bench.set_line(|line| line.remote_id = 3);
    assert_eq!(bench.remote_sids(), Ok("fc00:0:3:d2::".into()));
    bench.set_line(|line| line.import.clear());
    assert_eq!(bench.remote(), Err(LineProblem::NoRoute));
}

#[test]
fn a_sid_of_both_a_line_and_a_prefix_is_tracked_until_both_go() {
    let (mut bench, connection) = Bench::with_line();
    let prefix = Route::new("10.2.0.0/24", FAR);
    bench.advertise(connection, &prefix);
    bench.discover(connection, &Discovery::of(2));
    bench.feed(connection, &prefix.withdrawal());
    assert_eq!(bench.remote_sids(), Ok(FAR.into()));
    assert_eq!(bench.forwarder.tracked.len(), 1);
    bench.speaker.set_lines(&BTreeMap::new()).unwrap();
    bench.settle();
    assert!(bench.forwarder.tracked.is_empty());
}

#[test]
fn a_withdrawal_of_other_types_is_no_end_of_rib() {
    let mut bench = Bench::new();
    let connection = bench.establish_evpn(2);
    bench.feed(connection, &unreach(OTHER_TYPES));
    assert!(!bench.neighbor().families[3].end_of_rib);
    bench.feed(connection, &unreach(""));
    assert!(bench.neighbor().families[3].end_of_rib);
}

#[test]
fn a_malformed_attribute_withdraws_the_route_and_a_malformed_list_ends_the_session() {
    let far = || Discovery::of(2);
    for route in [
        far().with(|route| route.sid = prefix_sid(&l2_service("01 0003 000000"))),
        far().with(|route| route.communities += "0604"),
        far().with(|route| route.next_hop += "00"),
    ] {
        let (mut bench, connection) = Bench::with_line();
        bench.discover(connection, &far());
        bench.discover(connection, &route);
        assert_eq!(bench.remote(), Err(LineProblem::NoRoute));
        let error = bench.neighbor().last_update_error.unwrap();
        assert!(
            error.ends_with("treated Ethernet tag 2 of 65000:2 as withdrawn"),
            "{error}"
        );
    }
    let overrun = far().with(|route| route.before = "02ff".into());
    for message in [overrun.advertisement(), overrun.withdrawal()] {
        let (mut bench, connection) = Bench::with_line();
        bench.feed(connection, &message);
        assert_eq!(bench.farewell(connection)[..2], [3, 9]);
    }
}

#[test]
fn a_route_of_a_wrong_length_is_passed_over_and_withdrawn_if_it_can_be_named() {
    let (mut bench, connection) = Bench::with_line();
    let beside_a_stub = Discovery::of(2).with(|route| route.before = "0102 0000".into());
    bench.discover(connection, &beside_a_stub);
    assert_eq!(bench.remote_sids(), Ok(FAR.into()));
    assert_eq!(bench.neighbor().counters.treated_as_withdraw, 1);

    let key = format!("0000fde800000002 {} 00000002", "00".repeat(10));
    for wrong in [format!("0116 {key}"), format!("011c {key} 000030 000031")] {
        bench.discover(connection, &Discovery::of(2));
        let other = Discovery::of(3).with(|route| (route.tag, route.before) = (3, wrong));
        bench.discover(connection, &other);
        assert_eq!(bench.remote(), Err(LineProblem::NoRoute));
        assert_eq!(bench.neighbor().families[3].received, 1);
    }
    bench.discover(connection, &Discovery::of(2));
    bench.feed(connection, &unreach(&format!("0116 {key}")));
    assert_eq!(bench.remote(), Err(LineProblem::NoRoute));
}

#[test]
fn evpn_routes_count_toward_max_prefixes() {
    let (mut bench, connection) = Bench::with_line();
    bench.configure(2, ASN, |neighbor| {
        neighbor.passive = true;
        neighbor.families.push(Family::Evpn);
        neighbor.max_prefixes = Some(2);
    });
    bench.advertise(connection, &Route::new("10.2.0.0/24", FAR));
    bench.discover(connection, &Discovery::of(2));
    bench.discover(connection, &Discovery::of(2).layer2(PRIMARY, 0));
    assert_eq!(bench.neighbor().state, State::Established);
    bench.discover(connection, &Discovery::of(3));
    assert_eq!(bench.farewell(connection), hex("0601 001946 00000002"));
}

#[test]
fn a_session_without_evpn_neither_gets_nor_gives_lines() {
    let (mut bench, connection) = Bench::established(ASN);
    bench.set_line(|_| {});
    bench.discover(connection, &Discovery::of(2));
    assert!(bench.sent(connection).is_empty());
    assert_eq!(bench.remote(), Err(LineProblem::NoSession));
}

#[test]
fn an_update_of_some_lines_leaves_the_others_and_cannot_take_their_ids() {
    let (mut bench, connection) = Bench::with_line();
    let end = |local_id| LineConfig { local_id, ..line() };
    let lines = [("a".into(), end(1)), ("b".into(), end(2))];
    bench.speaker.set_lines(&lines.into()).unwrap();
    bench.sent(connection);
    let mut update = |changes: &[(&str, Option<&LineConfig>)]| {
        let changes = changes.iter().copied().collect();
        let outcome = bench.speaker.update_lines(&changes);
        bench.sent(connection);
        outcome.map(|()| bench.neighbor().families[3].advertised)
    };
    assert_eq!(update(&[("c", Some(&end(3)))]), Ok(3));
    assert_eq!(
        update(&[("a", None), ("c", Some(&end(2)))]),
        Err(ConfigError::SameLineId("b".into(), "c".into()))
    );
    assert_eq!(update(&[]), Ok(3));
    assert_eq!(update(&[("b", None), ("c", Some(&end(2)))]), Ok(2));
}

#[test]
fn lines_may_swap_their_ids_but_not_share_one() {
    let (mut bench, connection) = Bench::with_line();
    let mut set = |ids: [u32; 2]| {
        let end = |local_id, mtu| LineConfig {
            local_id,
            mtu,
            ..line()
        };
        let lines = [
            ("a".into(), end(ids[0], 1000)),
            ("b".into(), end(ids[1], 2000)),
        ];
        let outcome = bench.speaker.set_lines(&lines.into());
        outcome.map(|()| bench.sent(connection).len())
    };
    assert_eq!(set([1, 2]), Ok(2));
    assert_eq!(set([2, 1]), Ok(2));
    assert_eq!(
        set([1, 1]),
        Err(ConfigError::SameLineId("a".into(), "b".into()))
    );
    for id in [0, u32::MAX] {
        assert_eq!(
            set([id, 1]),
            Err(ConfigError::LineId {
                line: "a".into(),
                id
            })
        );
    }
    assert_eq!(set([2, 1]), Ok(0));
}
