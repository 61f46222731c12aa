//! The session against scripted bytes, with time moved by hand.

use std::net::Ipv6Addr;

use proptest::prelude::*;

use super::*;
use crate::codec::samples::{self, BGP, STATIC, frames, route, vrf_add, vrf_delete};
use crate::dialect::Command;
use crate::dialect::tests::dialect;
use crate::show::Survey;
use crate::{Locator, RouteType, SidState};

const SID: Ipv6Addr = Ipv6Addr::new(0xfc00, 0, 1, 0, 0xff01, 0, 0, 0);
const SECOND: Duration = Duration::from_secs(1);

fn red(route_type: RouteType) -> Want {
    let vrf = "red".into();
    Want::Redistribute { vrf, route_type }
}

fn locator(usid: bool) -> Locator {
    Locator {
        name: "main".into(),
        prefix: "fc00:0:1::/64".parse().unwrap(),
        block_bits: 40,
        node_bits: 24,
        function_bits: 16,
        argument_bits: 0,
        usid,
    }
}

fn locator_installed() -> Vec<u8> {
    let prefix = samples::hex("0a 40 fc000000000100000000000000000000");
    samples::message(11, 0, &[&2u32.to_ne_bytes()[..], &prefix].concat())
}

struct Bench {
    session: Session,
    now: Instant,
}

impl Bench {
    /// A session whose socket is open, and which has not been answered yet.
    fn new(wants: impl IntoIterator<Item = Want>) -> Self {
        let mut session = Session::new(Config::new("unused"));
        wants.into_iter().for_each(|want| session.want(want));
        let now = Instant::now();
        session.connected(Version::new(10, 3, 0), dialect("10.3"), now);
        Self { session, now }
    }

    /// A session that has heard of everything, and whose caller has read all of that.
    fn established() -> Self {
        let watch = Want::Locator("main".into());
        let mut bench = Self::new([
            red(RouteType::Static),
            watch,
            Want::Track(SID),
            Want::Sid(SID),
        ]);
        bench.hear([samples::greeting()]);
        bench.load(1);
        assert_eq!(bench.events().len(), 10);
        bench
    }

    /// What a configured zebra says, with this id for the VRF red.
    fn load(&mut self, red: u32) {
        self.hear([
            vrf_add(red, "red"),
            samples::interface(red),
            samples::address(red),
        ]);
        self.survey(&[locator(false)], Some(SID));
        self.requests();
        self.hear([
            route(true, red, STATIC, 1),
            samples::resolution(SID, Some(10)),
        ]);
        self.hear([samples::sid_notify(SID, true)]);
    }

    fn reconnect(&mut self) {
        self.session.disconnected("gone".into());
        self.session
            .connected(Version::new(10, 3, 0), dialect("10.3"), self.now);
        self.hear([samples::greeting()]);
    }

    /// zebra comes back with no configuration.
    fn restart_empty(&mut self) {
        self.reconnect();
        self.survey(&[], None);
        self.requests();
        self.hear([samples::resolution(SID, None)]);
        assert_eq!(self.events(), ["connected"]);
    }

    fn hear(&mut self, messages: impl IntoIterator<Item = Vec<u8>>) {
        for message in messages {
            self.session.receive(&message, self.now).unwrap();
        }
    }

    fn survey(&mut self, locators: &[Locator], encap_source: Option<Ipv6Addr>) {
        while !self.session.start_survey(self.now) {
            self.pass(SECOND);
        }
        let locators = locators.to_vec();
        let survey = Survey {
            locators,
            encap_source,
            ..Survey::default()
        };
        self.session.surveyed(Ok::<_, &str>(survey), self.now);
    }

    fn pass(&mut self, time: Duration) {
        self.now += time;
        self.session.tick(self.now).unwrap();
    }

    fn requests(&mut self) -> Vec<(Command, u32)> {
        let mut output = BytesMut::new();
        self.session.transmit(&mut output);
        let named = |f: &crate::codec::Frame| (dialect("10.3").command(f.command).unwrap(), f.vrf);
        frames(&output).iter().map(named).collect()
    }

    /// The names of the waiting events.
    fn events(&mut self) -> Vec<String> {
        let name = |event| {
            serde_json::json!(event)["event"]
                .as_str()
                .unwrap()
                .to_owned()
        };
        std::iter::from_fn(|| self.session.next_event())
            .map(name)
            .collect()
    }
}

#[test]
fn only_hello_is_sent_until_zebra_answers_it() {
    let mut bench = Bench::new([Want::Track(SID)]);
    bench.hear([vrf_add(0, "default")]);
    assert_eq!(bench.requests(), [(Command::Hello, 0)]);
    assert!(bench.events().is_empty());
    let late = bench.session.tick(bench.now + 10 * SECOND);
    assert!(matches!(late, Err(Broken::NoGreeting(..))));
}

#[test]
fn a_greeting_in_another_dialect_ends_the_connection() {
    let mut bench = Bench::new([]);
    let from_10_6 = samples::message(20, 0, &[0; 9]);
    let outcome = bench.session.receive(&from_10_6, bench.now);
    assert!(matches!(outcome, Err(Broken::WrongDialect(..))));
}

#[test]
fn vrf_0_is_called_default_whatever_zebra_calls_it() {
    let mut bench = Bench::new([]);
    bench.hear([
        samples::capabilities(),
        vrf_add(0, "main"),
        vrf_add(1, "default"),
    ]);
    bench.session.next_event();
    let vrf = bench.session.next_event();
    assert!(matches!(vrf, Some(Event::Vrf(vrf)) if vrf.id == 0 && &*vrf.name == "default"));
    assert!(bench.events().is_empty());
}

#[test]
fn a_disconnect_removes_nothing_however_long_it_lasts() {
    let mut bench = Bench::established();
    for _ in 0..3 {
        bench.session.disconnected("gone".into());
        bench.pass(3600 * SECOND);
    }
    assert_eq!(bench.events(), ["disconnected"]);
    assert_eq!(bench.session.status().counters.connect_failures, 2);
}

#[test]
fn what_a_new_zebra_lacks_goes_after_the_settling_time_and_not_before() {
    let mut bench = Bench::established();
    bench.restart_empty();
    bench.pass(59 * SECOND);
    assert!(bench.events().is_empty());
    assert_eq!(bench.session.status().state, State::Settling);
    bench.pass(SECOND);
    let held = ["locator_removed", "encap_source", "unreachable", "sid"];
    let swept = [
        "route_removed",
        "address_removed",
        "interface_removed",
        "vrf_removed",
    ];
    assert_eq!(bench.events(), [held, swept].concat());
    assert_eq!(bench.session.status().state, State::Connected);
}

#[test]
fn a_zebra_that_loads_the_same_configuration_in_steps_causes_no_event() {
    let mut bench = Bench::established();
    bench.restart_empty();
    bench.survey(&[locator(true)], None);
    bench.load(1);
    bench.pass(60 * SECOND);
    assert!(bench.events().is_empty());
}

#[test]
fn the_routes_that_a_killed_zebra_left_in_the_kernel_neither_confirm_nor_remove() {
    let mut bench = Bench::established();
    bench.restart_empty();
    bench.hear([vrf_add(1, "red")]);
    for add in [true, false] {
        let mut left_over = route(add, 1, STATIC, 1);
        left_over[16] |= 0x02; // ZEBRA_FLAG_SELFROUTE
        bench.hear([left_over]);
    }
    assert!(bench.events().is_empty());
    bench.pass(60 * SECOND);
    assert!(bench.events().contains(&"route_removed".into()));
}

#[test]
fn a_second_restart_begins_the_settling_time_again() {
    let mut bench = Bench::established();
    for _ in 0..2 {
        bench.restart_empty();
        bench.pass(59 * SECOND);
    }
    assert!(bench.events().is_empty());
}

#[test]
fn a_vrf_with_a_new_id_keeps_its_routes_and_is_asked_under_that_id() {
    let mut bench = Bench::established();
    bench.reconnect();
    bench.hear([vrf_add(7, "red")]);
    assert!(bench.requests().contains(&(Command::RedistributeAdd, 7)));
    bench.load(7);
    bench.pass(60 * SECOND);
    assert_eq!(bench.events(), ["connected", "vrf"]);
}

#[test]
fn locators_are_kept_while_zebra_cannot_be_surveyed() {
    let mut bench = Bench::established();
    bench.reconnect();
    assert!(bench.session.start_survey(bench.now));
    bench.session.surveyed(Err("timeout"), bench.now);
    bench.pass(60 * SECOND);
    assert!(!bench.events().contains(&"locator_removed".into()));
    assert_eq!(bench.session.status().counters.vty_errors, 1);
    bench.survey(&[], Some(SID));
    assert_eq!(bench.events(), ["locator_removed"]);
}

#[test]
fn a_survey_that_a_locator_change_overtook_is_made_again() {
    let mut bench = Bench::established();
    bench.pass(5 * SECOND);
    assert!(bench.session.start_survey(bench.now));
    bench.hear([samples::locator_delete()]);
    bench
        .session
        .surveyed(Ok::<_, &str>(Survey::default()), bench.now);
    assert!(bench.events().is_empty());
    assert!(bench.session.start_survey(bench.now));
}

#[test]
fn a_sid_is_reserved_again_after_its_locator_changed() {
    let mut bench = Bench::established();
    bench.hear([samples::locator_delete(), samples::sid_notify(SID, false)]);
    bench.survey(&[locator(false)], Some(SID));
    assert_eq!(bench.requests(), [(Command::GetSid, 0)]);
    assert!(bench.events().is_empty());
    bench.hear([samples::sid_notify(SID, false)]);
    let (address, state) = (SID, SidState::Refused);
    assert_eq!(
        bench.session.next_event(),
        Some(Event::Sid { address, state })
    );
}

/// As [`Bench::established`], with FRR 10.5 or later, and with the first marker answered.
fn speaking_like_10_7() -> Bench {
    let mut bench = Bench::established();
    bench.hear([samples::resolution(MARKER, None)]);
    let dialect = &mut bench.session.connection.as_mut().unwrap().dialect;
    (dialect.refuses_silently, dialect.loses_tracking_updates) = (true, true);
    bench
}

#[test]
fn a_sid_is_refused_when_zebra_answers_a_later_question_first() {
    let mut bench = speaking_like_10_7();
    let [taken, free, late] = [2, 3, 4].map(|n| locator(false).sid(0xff00 + n).unwrap());
    bench.session.want(Want::Sid(taken));
    bench.session.want(Want::Sid(free));
    bench.requests();
    bench.session.want(Want::Sid(late));
    bench.requests();
    bench.hear([
        samples::sid_notify(free, true),
        samples::resolution(MARKER, None),
    ]);
    let events = Vec::from_iter(std::iter::from_fn(|| bench.session.next_event()));
    let expected = [(free, SidState::Granted), (taken, SidState::Refused)];
    assert_eq!(
        events,
        expected.map(|(address, state)| Event::Sid { address, state })
    );
}

#[test]
fn a_sid_is_granted_whatever_value_zebra_rebuilds_for_it() {
    let mut bench = Bench::established();
    bench.hear([samples::sid_notify(SID, false)]);
    let mut misread = samples::sid_notify(SID, true);
    // The function of the SID behind the context.
    misread[10 + 4 + 28 + 8] = 0xf0;
    bench.hear([misread]);
    let (address, state) = (SID, SidState::Granted);
    let expected = Event::Sid { address, state };
    assert_eq!(bench.session.next_event(), Some(expected));
}

#[test]
fn a_refusal_outside_a_usid_formats_range_does_not_speak_against_the_sid() {
    for (range, state) in [
        (Some(0xfe00..=0xfeff), SidState::Unrecorded),
        (Some(0xff00..=0xff0f), SidState::Refused),
        (None, SidState::Refused),
    ] {
        let mut bench = Bench::established();
        let survey = Survey {
            locators: vec![locator(true)],
            encap_source: Some(SID),
            explicit_functions: range.map(|it| ("main".into(), it)).into_iter().collect(),
            ..Survey::default()
        };
        bench.session.surveyed(Ok::<_, &str>(survey), bench.now);
        bench.requests();
        bench.events();
        bench.hear([samples::sid_notify(SID, false)]);
        let expected = Event::Sid {
            address: SID,
            state,
        };
        assert_eq!(bench.session.next_event(), Some(expected));
    }
}

#[test]
fn an_address_is_registered_afresh_on_request_and_now_and_then() {
    let afresh = [Command::NexthopUnregister, Command::NexthopRegister].map(|it| (it, 0));
    let mut bench = speaking_like_10_7();
    bench.session.track_again(SID);
    bench.session.track_again(Ipv6Addr::LOCALHOST);
    assert_eq!(bench.requests(), afresh);
    (0..6).for_each(|_| bench.survey(&[locator(false)], Some(SID)));
    assert_eq!(bench.requests(), afresh);
}

#[test]
fn a_route_of_an_unwanted_type_removes_the_one_that_it_replaces() {
    let mut bench = Bench::established();
    bench.hear([route(true, 1, BGP, 1), route(true, 1, BGP, 2)]);
    assert_eq!(bench.events(), ["route_removed"]);
}

#[test]
fn a_vrf_is_removed_after_its_contents_even_if_it_changed_first() {
    let mut bench = Bench::established();
    bench.hear([vrf_add(2, "red"), route(true, 2, STATIC, 1), vrf_delete(2)]);
    let events = bench.events();
    assert_eq!((events.len(), events[3].as_str()), (4, "vrf_removed"));
}

#[test]
fn churn_leaves_nothing_queued_for_a_slow_reader_or_a_slow_zebra() {
    let mut bench = Bench::established();
    for n in 2..2000 {
        bench.hear([route(true, 1, STATIC, n), route(false, 1, STATIC, n)]);
        bench.hear([samples::resolution(SID, Some(n.into()))]);
        bench.session.want(Want::Track(u128::from(n).into()));
        bench.session.unwant(Want::Track(u128::from(n).into()));
    }
    let last = bench.session.next_event();
    assert!(matches!(last, Some(Event::Reachable { metric: 1999, .. })));
    assert!(!bench.session.has_events());
    assert!(bench.session.connection.unwrap().unsent.is_empty());
}

#[test]
fn a_malformed_message_is_counted_and_the_next_one_is_read() {
    let mut bench = Bench::established();
    bench.hear([samples::message(31, 1, &[4, 0]), route(true, 1, STATIC, 2)]);
    assert_eq!(bench.events(), ["route"]);
    assert_eq!(bench.session.status().counters.malformed, 1);
}

#[test]
fn an_announcement_is_repeated_until_zebra_answers_or_it_is_withdrawn() {
    let announce = Want::Announce(locator(false).prefix);
    let after_a_survey = |bench: &mut Bench| {
        bench.survey(&[], None);
        bench.requests()
    };
    for answered in [true, false] {
        let mut bench = Bench::new([announce.clone()]);
        bench.hear([samples::greeting()]);
        assert!(!bench.requests().contains(&(Command::RouteAdd, 0)));
        assert_eq!(after_a_survey(&mut bench), [(Command::RouteAdd, 0)]);
        for _ in 0..2 {
            assert_eq!(after_a_survey(&mut bench), []);
            assert_eq!(after_a_survey(&mut bench), [(Command::RouteAdd, 0)]);
        }
        if answered {
            bench.hear([locator_installed()]);
            assert!(bench.events().contains(&"announcement".into()));
        } else {
            bench.session.unwant(announce.clone());
            assert_eq!(bench.requests(), [(Command::RouteDelete, 0)]);
        }
        for _ in 0..3 {
            assert_eq!(after_a_survey(&mut bench), []);
        }
    }
}

#[test]
fn a_restart_is_complete_only_when_the_caller_says_so_and_zebra_has_the_routes() {
    const RESTART: (Command, u32) = (Command::ClientCapabilities, 0);
    let mut bench = Bench::new([Want::Announce(locator(false).prefix)]);
    bench.session.config.restart_time = Some(10 * SECOND);
    bench.hear([samples::greeting()]);
    assert_eq!(bench.requests()[..2], [(Command::Hello, 0), RESTART]);
    let earlier = vec![locator(false).prefix, "fc00:0:2::/64".parse().unwrap()];
    bench.session.finish_restart(earlier);
    assert_eq!(bench.requests(), [(Command::RouteDelete, 0)]);
    bench.survey(&[], None);
    assert_eq!(bench.requests(), [(Command::RouteAdd, 0)]);
    bench.hear([locator_installed()]);
    assert_eq!(bench.requests(), [RESTART, RESTART]);

    bench.session.leave();
    assert_eq!(bench.requests()[0], RESTART);
    assert!(!bench.session.has_left());
    bench.hear([samples::resolution(MARKER, None)]);
    assert!(bench.session.has_left());
}

#[test]
fn a_pause_in_a_vrfs_routes_is_not_their_end() {
    let mut bench = Bench::established();
    assert!(!bench.session.status().caught_up);
    bench.hear([samples::resolution(MARKER, None)]);
    assert!(bench.session.status().caught_up);
    bench.session.want(red(RouteType::Bgp));
    assert!(!bench.session.status().caught_up);
    bench.requests();
    assert!(!bench.session.status().caught_up);
    bench.hear([samples::resolution(MARKER, None)]);
    assert!(bench.session.status().caught_up);
}

proptest! {
    #[test]
    fn a_mutated_conversation_causes_no_panic(
        edits in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..6),
        chunk in 1..100usize,
    ) {
        let mut bytes = samples::conversation(SID);
        edits.into_iter().for_each(|(at, value)| *at.get_mut(&mut bytes) = value);
        let mut bench = Bench::established();
        bench.reconnect();
        for chunk in bytes.chunks(chunk) {
            if bench.session.receive(chunk, bench.now).is_err() {
                break;
            }
            bench.requests();
            bench.events();
        }
        bench.pass(60 * SECOND);
        bench.events();
    }

    /// Whenever it reads, the reader ends up with zebra's routes, and never hears of the end of
    /// a route that it does not know.
    #[test]
    fn a_reader_at_any_pace_ends_with_zebras_routes(
        steps in prop::collection::vec((0..4u8, 2..6u16), 0..60),
    ) {
        let mut bench = Bench::established();
        let (mut in_zebra, mut in_reader) = (BTreeSet::new(), BTreeSet::new());
        for (action, n) in steps.into_iter().chain([(3, 0); 4]) {
            let prefix = format!("10.0.{n}.0/24").parse().unwrap();
            match action {
                0 => { in_zebra.insert(prefix); }
                1 => { in_zebra.remove(&prefix); }
                _ => match bench.session.next_event() {
                    Some(Event::Route(route)) => { in_reader.insert(route.prefix); }
                    Some(Event::RouteRemoved { prefix, .. }) => prop_assert!(in_reader.remove(&prefix)),
                    other => prop_assert_eq!(other, None),
                },
            }
            if action < 2 {
                bench.hear([route(action == 0, 1, STATIC, n)]);
            }
        }
        prop_assert_eq!(in_reader, in_zebra);
    }
}
