use std::net::{Ipv4Addr, Ipv6Addr};

use ipnet::{Ipv4Net, Ipv6Net};
use packet_engine::Action;

use super::*;
use crate::Preference::{Configured, Learned};
use crate::fib::{FibUpdate, Frames, GuardNews, Ingress, Inlet, Nexthop};
use crate::{Behavior, Circuit, Domain, HostRoute, InterfacePolicy, Line, News, Sid, Vlans};

/// `core0` is port 0 in the default VRF, and `red/cust0` port 1 with 10.0.0.0/24.
fn router() -> (HostState, Driver) {
    let (mut host, red) = (HostState::fake(), parse("red"));
    host.add_vrf(&red);
    host.set_link(&VrfName::default(), link("core0", 2));
    host.set_link(&red, link("cust0", 2));
    host.set_route(&red, parse("10.0.0.0/24"), HostRoute::connected(2));
    let interfaces = ["core0", "red/cust0"].map(|name| (parse(name), true));
    let mut driver = Driver::new(&host, interfaces.into());
    driver.edit(&host, [Change::SetSource(Some(parse(SOURCE)))]);
    (host, driver)
}

fn many_routes(group: u64, count: u32) -> impl Iterator<Item = Change> {
    (0..count).map(move |number| {
        let to = Ipv4Net::from(Ipv4Addr::from_bits((20 + group as u32) << 24 | number));
        route(RouteKey::new(parse("red"), to.into()), group, Configured)
    })
}

fn sid(number: u16) -> Ipv6Net {
    Ipv6Addr::new(0xfc00, 0, 1, number, 0, 0, 0, 0).into()
}

fn circuit(vlan: u16) -> Circuit {
    Circuit::new(parse("red/cust0"), Vlans::new(&[vlan]).unwrap())
}

fn ends_at(driver: &Driver, key: &RouteKey) -> Vec<Ipv6Addr> {
    let group = driver.tables.group_of(&driver.fib, key).unwrap();
    let ends = group.in_use().iter().map(|(nexthop, _)| match nexthop {
        Nexthop::Segments(segments) => segments.list.last(),
        other => panic!("{other:?} is no tunnel"),
    });
    ends.collect()
}

#[test]
fn a_failover_is_one_update_for_any_number_of_routes() {
    let (host, mut driver) = router();
    driver.edit(&host, [group(1, "red", vec![tunnel("fc00:0:2::")])]);
    driver.edit(&host, many_routes(1, 5000));
    let updates = driver.edit(&host, [group(1, "red", vec![tunnel("fc00:0:3::")])]);
    assert_eq!(updates, 1);
    let expected: Ipv6Addr = parse("fc00:0:3::");
    assert_eq!(ends_at(&driver, &key("red", "21.0.0.7/32")), [expected]);
}

#[test]
fn a_group_that_loses_its_last_path_withdraws_its_own_routes_and_visits_no_other() {
    let (host, mut driver) = router();
    driver.edit(
        &host,
        [1, 2].map(|id| group(id, "red", vec![tunnel("fc00:0:2::")])),
    );
    driver.edit(&host, many_routes(1, 5000).chain(many_routes(2, 100)));
    assert_eq!(driver.edit(&host, [group(2, "red", vec![])]), 101);
    let action = |to| driver.tables.action(&driver.fib, &key("red", to));
    assert_eq!(action("22.0.0.7/32"), None);
    assert!(action("21.0.0.7/32").is_some());
}

#[test]
fn a_policy_without_fallback_keeps_its_routes_and_drops() {
    let (host, mut driver) = router();
    let to = key("red", "10.9.0.0/16");
    driver.edit(&host, [Edit::DropWhenDown(GroupId(1), true)]);
    driver.edit(
        &host,
        [group(1, "red", vec![]), route(to.clone(), 1, Learned)],
    );
    let group = driver.tables.group_of(&driver.fib, &to).unwrap();
    assert!(group.is_policy && group.in_use().is_empty());
    assert!(driver.fib.view(&host).route_drops(&to));
}

#[test]
fn the_routes_of_a_lost_gateway_go_in_slices_and_an_edit_does_not_wait_for_them() {
    let (mut host, mut driver) = router();
    driver.edit(&host, [group(1, "red", vec![gateway("10.0.0.2")])]);
    driver.edit(&host, many_routes(1, 10_000));
    let events = host.remove_route(&parse("red"), parse("10.0.0.0/24"), 0);
    assert!(driver.observe(&host, &events) < 10);
    assert!(driver.edit(&host, [group(2, "red", vec![tunnel("fc00:0:2::")])]) < 10);
    driver.work_off(&host);
    assert_eq!(driver.tables.routes.len(), 0);
}

#[test]
fn a_configured_route_beats_frrs_and_an_imported_one_yields() {
    let (mut host, mut driver) = router();
    let to = key("red", "10.9.0.0/16");
    let frrs = HostRoute::via(parse("10.0.0.2"), 2).with_metric(20);
    let events = host.set_route(&to.vrf, to.to, frrs);
    driver.observe(&host, &events);
    driver.edit(&host, [group(1, "red", vec![tunnel("fc00:0:2::")])]);

    driver.edit(&host, [route(to.clone(), 1, Configured)]);
    assert_eq!(ends_at(&driver, &to).len(), 1);
    driver.edit(&host, [route(to.clone(), 1, Learned)]);
    let group = driver.tables.group_of(&driver.fib, &to).unwrap();
    let neighbor = Nexthop::Neighbor(PortId(1), Some(parse("10.0.0.2")));
    assert_eq!(group.primary[0].0, neighbor);
}

#[test]
fn a_gateway_behind_an_imported_prefix_follows_that_prefix_to_another_pe() {
    let (mut host, mut driver) = router();
    let (own, zebras) = (key("red", "10.8.0.0/16"), key("red", "10.7.0.0/16"));
    let events = host.set_route(
        &zebras.vrf,
        zebras.to,
        HostRoute::via(parse("10.9.0.1"), HOST_LINK),
    );
    driver.observe(&host, &events);
    driver.edit(
        &host,
        [
            group(2, "red", vec![gateway("10.9.0.1")]),
            route(own.clone(), 2, Configured),
        ],
    );
    assert_eq!(driver.tables.action(&driver.fib, &own), None);
    driver.edit(
        &host,
        [
            group(1, "red", vec![]),
            route(key("red", "10.9.0.0/16"), 1, Learned),
        ],
    );
    for pe in ["fc00:0:2::", "fc00:0:3::"] {
        driver.edit(&host, [group(1, "red", vec![tunnel(pe)])]);
        assert_eq!(ends_at(&driver, &own), [parse::<Ipv6Addr>(pe)]);
        assert_eq!(ends_at(&driver, &zebras), [parse::<Ipv6Addr>(pe)]);
    }
}

#[test]
fn a_sid_waits_for_its_vrf_and_is_news_when_that_comes() {
    let (mut host, mut driver) = router();
    let service = Sid::from(Behavior::EndDt46 { vrf: parse("blue") });
    let others = (2..1000).map(|number| Change::SetSid(sid(number), Behavior::End.into()));
    driver.edit(&host, others.chain([Change::SetSid(sid(1), service)]));
    assert!(
        driver
            .fib
            .sid_problem(&sid(1))
            .unwrap()
            .contains("no VRF blue")
    );
    assert_eq!(driver.fib.take_news(), News::All);

    let events = host.add_vrf(&parse("blue"));
    driver.observe(&host, &events);
    let action = driver
        .tables
        .action(&driver.fib, &crate::Foreign::key_of(sid(1)));
    assert!(matches!(action, Some(Action::Sid(_))));
    let (sids, circuits) = ([sid(1)].into(), [].into());
    assert_eq!(driver.fib.take_news(), News::Only { sids, circuits });
}

#[test]
fn one_line_among_thousands_is_one_update_and_a_tick_is_none() {
    let (host, mut driver) = router();
    driver.edit(
        &host,
        (1..=4000).map(|vlan| Change::SetLine(circuit(vlan), Line::default())),
    );
    driver
        .fib
        .edit(&host, [Change::RemoveLine(circuit(7)).into()]);
    let (port, frames) = (PortId(1), Frames::Circuit(circuit(7).vlans));
    assert_eq!(
        driver.fib.output.updates,
        [FibUpdate::Inlet(Inlet { port, frames }, None)]
    );
    driver.commit(&host);
    assert_eq!(driver.fib.circuits(port).count(), 3999);
    assert!(
        driver
            .tables
            .inlets
            .values()
            .all(|it| matches!(**it, Ingress::Line { .. }))
    );
    assert_eq!(driver.observe(&host, &[HostEvent::Tick]), 0);
}

#[test]
fn the_guard_hears_of_one_sid_alone_unless_its_rules_name_that_sid() {
    let (host, mut driver) = router();
    let policy = InterfacePolicy {
        external: true,
        ..InterfacePolicy::default()
    };
    let domain = Domain {
        blocks: [parse("fc00::/32")].into(),
        interfaces: [(parse("core0"), policy)].into(),
        ..Domain::default()
    };
    driver.edit(&host, [Change::SetDomain(domain)]);
    assert!(matches!(driver.fib.take_guard_news(), Some(GuardNews::All)));
    driver.fib.guard_plan(&host);

    driver.edit(&host, [Change::SetSid(sid(1), Behavior::End.into())]);
    let news = driver.fib.take_guard_news();
    assert!(matches!(news, Some(GuardNews::Sids(sids)) if sids == [(sid(1), true)].into()));
    let outside = parse("2001:db8::1/128");
    driver.edit(&host, [Change::SetSid(outside, Behavior::End.into())]);
    assert!(matches!(driver.fib.take_guard_news(), Some(GuardNews::All)));
}

#[test]
fn a_backup_takes_the_traffic_only_while_there_is_no_primary() {
    let [primary, backup] =
        [0, 1].map(|port| crate::fib::only(Nexthop::Neighbor(PortId(port), None)));
    let mut group = crate::fib::NexthopGroup {
        primary: primary.clone(),
        backup: backup.clone(),
        ..Default::default()
    };
    assert_eq!(group.in_use(), &primary);
    group.primary = Default::default();
    assert_eq!(group.in_use(), &backup);
}
