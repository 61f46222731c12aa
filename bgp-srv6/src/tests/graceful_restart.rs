//! RFC 4724, as the helper and as the side that restarts.

use super::bench::*;
use super::evpn_wire::*;
use super::wire::*;
use crate::*;

const A: &str = "10.2.1.0/24";
const B: &str = "10.2.2.0/24";
const V6: &str = "2001:db8:2::/64";
/// 120 seconds, and VPNv4 and EVPN with their forwarding state kept.
const KEEPS: &str = "400a 0078 00018080 00194680";
const RESTARTED: &str = "400a 8078 00018080 00194680";

fn route(prefix: &str) -> Route {
    Route::new(prefix, "fc00:0:2:1::")
}

fn end_of_rib(family: &str) -> Vec<u8> {
    update(&format!("900f 0003 {family}"))
}

fn configured(mode: GracefulRestart) -> Bench {
    let mut bench = Bench::new();
    bench.set_line(|_| {});
    bench.configure(2, ASN, |neighbor| {
        neighbor.passive = true;
        neighbor.families.push(Family::Evpn);
        neighbor.graceful_restart = mode;
    });
    bench
}

/// With no hold time, so that time may pass.
fn connect(bench: &mut Bench, capability: &str) -> ConnectionId {
    let connection = bench.speaker.accept(ip(2), ip(1), bench.now).unwrap();
    let mut open = open(65000, 2, &format!("{CAPABILITIES} {EVPN} {capability}"));
    open[23] = 0;
    bench.feed(connection, &[open, message(KEEPALIVE, "")].concat());
    connection
}

fn with_routes(mode: GracefulRestart, capability: &str) -> (Bench, ConnectionId) {
    let mut bench = configured(mode);
    let connection = connect(&mut bench, capability);
    for prefix in [A, B, V6] {
        bench.advertise(connection, &route(prefix));
    }
    bench.discover(connection, &Discovery::of(2));
    (bench, connection)
}

fn after_a_crash() -> Bench {
    let (mut bench, connection) = with_routes(GracefulRestart::Helper, KEEPS);
    bench.speaker.disconnected(connection, "reset", bench.now);
    bench
}

/// What is forwarded to.
fn held(bench: &mut Bench) -> Vec<&'static str> {
    let mut held = vec![A, B, V6];
    held.retain(|prefix| !bench.sids("red", prefix).is_empty());
    held.extend(bench.remote().is_ok().then_some("line"));
    held
}

#[test]
fn routes_outlive_their_session_and_end_of_rib_takes_those_not_repeated() {
    let mut bench = after_a_crash();
    assert_eq!(held(&mut bench), [A, B, "line"]);
    assert_eq!(bench.neighbor().stale_seconds, Some(120));
    bench.events.clear();
    bench.pass(119.0);
    let connection = connect(&mut bench, RESTARTED);
    bench.pass(300.0);
    bench.advertise(connection, &route(A));
    bench.discover(connection, &Discovery::of(2));
    bench.feed(connection, &end_of_rib("0019 46"));
    assert_eq!(bench.events, []);

    bench.feed(connection, &end_of_rib("0001 80"));
    assert_eq!(bench.neighbor().stale_seconds, None);
    bench.pass(1000.0);
    assert_eq!(held(&mut bench), [A, "line"]);
}

#[test]
fn stale_routes_go_when_the_neighbor_is_late_to_return_or_to_finish() {
    let mut bench = after_a_crash();
    bench.pass(120.0);
    assert!(held(&mut bench).is_empty());
    assert_eq!(bench.speaker.interned(), 0);

    let mut bench = after_a_crash();
    let connection = connect(&mut bench, RESTARTED);
    bench.advertise(connection, &route(B));
    bench.pass(360.0);
    assert_eq!(held(&mut bench), [B]);
}

#[test]
fn stale_routes_go_at_once_where_the_neighbor_did_not_keep_forwarding() {
    for (capability, left) in [
        ("400a 8078 00018000 00194680", &["line"][..]),
        ("4006 8078 00018080", &[A, B]),
        ("4002 8078", &[]),
        ("", &[]),
    ] {
        let mut bench = after_a_crash();
        connect(&mut bench, capability);
        assert_eq!(held(&mut bench), left, "{capability}");
    }
}

#[test]
fn a_stale_route_does_not_outlive_a_second_session() {
    let mut bench = after_a_crash();
    let connection = connect(&mut bench, RESTARTED);
    bench.advertise(connection, &route(B));
    bench.speaker.disconnected(connection, "reset", bench.now);
    assert_eq!(held(&mut bench), [B]);
}

#[test]
fn nothing_is_kept_unless_both_sides_agree_and_no_notification_is_sent() {
    use GracefulRestart::*;
    for (mode, capability) in [
        (Off, KEEPS),
        (Helper, "4002 0078"),
        (Helper, "4006 0000 00018080"),
        (Helper, "4005 0078 000180"),
    ] {
        let (mut bench, connection) = with_routes(mode, capability);
        assert_eq!(held(&mut bench).len(), 4);
        bench.speaker.disconnected(connection, "reset", bench.now);
        assert!(held(&mut bench).is_empty(), "{capability}");
    }
    for last in [message(NOTIFICATION, "0602"), message(9, "")] {
        let (mut bench, connection) = with_routes(Helper, KEEPS);
        bench.feed(connection, &last);
        assert!(held(&mut bench).is_empty());
    }
}

#[test]
fn stale_routes_go_with_the_neighbors_configuration() {
    let changes: [fn(&mut Bench); 2] = [
        |bench| bench.speaker.remove_neighbor(ip(2), bench.now),
        |bench| bench.configure(2, 65002, |_| {}),
    ];
    for change in changes {
        let mut bench = after_a_crash();
        change(&mut bench);
        assert!(held(&mut bench).is_empty());
        assert_eq!(bench.speaker.interned(), 0);
    }
}

#[test]
fn a_restarted_neighbor_displaces_its_dead_session_and_a_late_collision_does_not() {
    for (first, capability, age, displaces) in [
        (KEEPS, RESTARTED, 0.0, true),
        (KEEPS, KEEPS, 5.0, true),
        (KEEPS, KEEPS, 1.0, false),
        (RESTARTED, RESTARTED, 1.0, false),
    ] {
        let (mut bench, old) = with_routes(GracefulRestart::Helper, first);
        bench.pass(age);
        bench.sent(old);
        let new = connect(&mut bench, capability);
        assert_eq!(
            Vec::from_iter(bench.closed.clone()),
            [if displaces { old } else { new }]
        );
        assert!(bench.sent(old).is_empty());
        assert_eq!(bench.neighbor().state, State::Established);
        assert_eq!(held(&mut bench).len(), if displaces { 3 } else { 4 });
    }
}

fn offers(open: &[u8], flags: &str, forwarding: &str) -> bool {
    let families = ["000180", "000280", "000201", "001946"].map(|it| it.to_owned() + forwarding);
    let capability = hex(&format!("4012 {flags}78 {}", families.concat()));
    open.windows(capability.len()).any(|it| it == capability)
}

const IN_KERNEL: crate::Restart = crate::Restart {
    outlives_us: true,
    kept_forwarding: true,
};

#[test]
fn after_a_reboot_we_do_not_claim_to_have_kept_forwarding() {
    let mut bench = configured(GracefulRestart::On);
    bench.speaker.begin_restart(crate::Restart {
        kept_forwarding: false,
        ..IN_KERNEL
    });
    let connection = connect(&mut bench, "4002 0078");
    assert!(offers(&bench.sent(connection)[0], "80", "00"));
}

#[test]
fn during_our_restart_end_of_rib_waits_for_all_of_our_routes() {
    let mut bench = configured(GracefulRestart::On);
    bench.speaker.begin_restart(IN_KERNEL);
    let connection = connect(&mut bench, "4002 0078");
    let sent = bench.sent(connection);
    assert!(offers(&sent[0], "80", "80"));
    assert!(!sent.contains(&end_of_rib("0001 80")));

    bench.originate("red", "10.1.0.0/24");
    bench.speaker.finish_restart();
    let sent = bench.sent(connection);
    assert_eq!((sent.len(), &sent[1]), (5, &end_of_rib("0001 80")));
    bench.speaker.finish_restart();
    bench.speaker.shutdown("bye", bench.now);
    assert!(bench.sent(connection).is_empty() && bench.closed.contains(&connection));
}

#[test]
fn a_forwarder_that_ends_with_us_claims_only_what_it_kept_and_says_goodbye() {
    let mut bench = configured(GracefulRestart::On);
    let first = connect(&mut bench, "4002 0078");
    let sent = bench.sent(first);
    assert!(offers(&sent[0], "00", "00") && sent.contains(&end_of_rib("0001 80")));
    bench.speaker.disconnected(first, "reset", bench.now);
    let second = connect(&mut bench, "4002 0078");
    assert!(offers(&bench.sent(second)[0], "00", "80"));
    bench.speaker.shutdown("", bench.now);
    assert_eq!(bench.farewell(second)[..2], [6, 2]);
}

#[test]
fn at_any_start_end_of_rib_follows_the_last_of_the_first_routes() {
    let mut bench = configured(GracefulRestart::Helper);
    bench.speaker.set_filling(true);
    let connection = connect(&mut bench, KEEPS);
    bench.originate("red", "10.1.0.0/24");
    bench.speaker.finish_restart();
    assert!(!bench.sent(connection).contains(&end_of_rib("0001 80")));

    bench.originate("red", "10.2.0.0/24");
    bench.speaker.set_filling(false);
    let sent = bench.sent(connection);
    assert_eq!((sent.len(), &sent[1]), (5, &end_of_rib("0001 80")));
}

#[test]
fn a_helper_neither_delays_end_of_rib_nor_leaves_in_silence() {
    let mut bench = configured(GracefulRestart::Helper);
    bench.speaker.begin_restart(IN_KERNEL);
    let connection = connect(&mut bench, KEEPS);
    assert!(bench.sent(connection).contains(&end_of_rib("0001 80")));
    bench.speaker.shutdown("", bench.now);
    assert_eq!(bench.farewell(connection)[..2], [6, 2]);
}

#[test]
fn a_neighbor_that_names_no_family_can_be_assumed_to_restart_in_all() {
    let route = Route::new("10.2.0.0/24", "fc00:0:2:1::");
    for (is_assumed, capability, is_kept) in [
        (true, "40020078", true),
        (false, "40020078", false),
        (true, "", false),
    ] {
        let mut bench = Bench::new();
        bench.configure(2, ASN, |neighbor| {
            neighbor.passive = true;
            neighbor.assume_graceful_restart = is_assumed;
        });
        let connect = |bench: &mut Bench| {
            let connection = bench.speaker.accept(ip(2), ip(1), bench.now).unwrap();
            bench.handshake(connection, 2, ASN, &format!("{CAPABILITIES} {capability}"));
            connection
        };
        let first = connect(&mut bench);
        bench.advertise(first, &route);
        bench.speaker.disconnected(first, "reset", bench.now);
        bench.pass(119.0);
        let second = connect(&mut bench);
        assert_eq!(bench.sids("red", "10.2.0.0/24").len(), usize::from(is_kept));
        bench.feed(second, &update("800f03 000180"));
        assert!(bench.sids("red", "10.2.0.0/24").is_empty());
    }
}
