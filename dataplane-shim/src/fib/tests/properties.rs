//! Whatever has happened, and in whichever order, the tables are those of a fresh start.

use std::collections::BTreeSet;
use std::num::NonZeroU16;

use ipnet::Ipv6Net;
use proptest::prelude::*;
use proptest::sample::select;

use super::*;
use crate::fib::GuardNews;
use crate::guard::{Policy, Ruleset};
use crate::host::NamespaceId;
use crate::{
    Adjacency, Appliance, Behavior, Binding, Circuit, Domain, Edge, HostRoute, InnerType,
    InterfacePolicy, Line, News, Proxy, Vlans,
};

const VRFS: [&str; 2] = ["default", "red"];
const INTERFACES: [&str; 4] = ["eth0", "eth1", "red/eth0", "red/eth1"];
const GATEWAYS: [&str; 2] = ["fc00:0:1::2", "fc00:0:2::2"];
/// They hold one another and the gateways, and SIDs have some of them too.
const PREFIXES: [&str; 6] = [
    "::/0",
    "fc00::/32",
    "fc00:0:1::/48",
    "fc00:0:1::/128",
    "fc00:0:2::/48",
    "2001:db8::/32",
];
const GROUPS: u64 = 3;

#[derive(Clone, Debug)]
enum Step {
    Edit(Edit),
    Vrf(bool),
    /// Its ifindex and carrier.
    Link(InterfaceName, Option<(u32, bool)>),
    Listing(usize, bool),
    Route(RouteKey, u32, Option<HostRoute>),
    Neighbor(VrfName, u32, bool),
}

fn one_of<T>(texts: &'static [&'static str]) -> impl Strategy<Value = T>
where
    T: FromStr<Err: std::fmt::Debug> + std::fmt::Debug,
{
    select(texts).prop_map(parse)
}

fn path() -> impl Strategy<Value = Path> {
    let interface = prop::option::weighted(0.3, one_of(&INTERFACES));
    prop_oneof![
        select(&["fc00:0:8::", "fc00:0:9::"][..]).prop_map(tunnel),
        (one_of(&GATEWAYS), interface).prop_map(|(address, interface)| Via::Gateway {
            address,
            interface
        }
        .into()),
    ]
}

fn circuit() -> impl Strategy<Value = Circuit> {
    let vlans = select(vec![Vlans::NONE, Vlans::new(&[7]).unwrap()]);
    (one_of(&INTERFACES), vlans).prop_map(|(interface, vlans)| Circuit::new(interface, vlans))
}

fn behavior() -> impl Strategy<Value = Behavior> {
    let list = parse::<std::net::Ipv6Addr>("fc00:0:9::").into();
    let binding = Binding {
        lists: vec![(list, NonZeroU16::MIN)],
        hmac_key: None,
        accounts: Vec::new(),
    };
    let interface = prop::option::of(one_of(&INTERFACES));
    let adjacency = (one_of(&VRFS), one_of(&GATEWAYS), interface);
    let adjacency = adjacency.prop_map(|(vrf, nexthop, interface)| Adjacency {
        vrf,
        nexthop,
        interface,
    });
    let appliance = (one_of(&INTERFACES), one_of(&INTERFACES)).prop_map(|(out, back)| Appliance {
        inner: InnerType::Ethernet,
        address: None,
        out,
        back,
    });
    prop_oneof![
        Just(Behavior::End),
        Just(Behavior::EndB6Encaps(binding)),
        one_of(&VRFS).prop_map(|vrf| Behavior::EndDt46 { vrf }),
        adjacency.prop_map(Behavior::EndX),
        circuit().prop_map(Behavior::EndDx2),
        appliance.prop_map(|it| Behavior::Proxy(Proxy::Dynamic, it)),
    ]
}

fn route_key() -> impl Strategy<Value = RouteKey> {
    let from = prop::option::weighted(0.2, Just(parse("2001:db8::/32")));
    (one_of(&VRFS), one_of(&PREFIXES), from).prop_map(|(vrf, to, from)| RouteKey { vrf, to, from })
}

fn change() -> impl Strategy<Value = Change> {
    let preference = select(vec![Preference::Configured, Preference::Learned]);
    let paths = prop::collection::vec(path(), 0..3);
    let external = prop::collection::btree_set(one_of::<InterfaceName>(&INTERFACES), 0..3);
    let domain = external.prop_map(|names| {
        let policy = InterfacePolicy {
            external: true,
            ..InterfacePolicy::default()
        };
        Domain {
            blocks: [parse("fc00::/32")].into(),
            interfaces: names.into_iter().map(|name| (name, policy)).collect(),
            ..Domain::default()
        }
    });
    let mut line = Line::default();
    line.paths.push(tunnel("fc00:0:9::"));
    if let Via::Segments { mode, .. } = &mut line.paths[0].via {
        *mode = EncapMode::EncapL2;
    }
    prop_oneof![
        2 => prop::option::weighted(0.8, Just(parse(SOURCE))).prop_map(Change::SetSource),
        1 => domain.prop_map(Change::SetDomain),
        4 => (0..GROUPS, select(&VRFS[..]), paths).prop_map(|(id, vrf, all)| group(id, vrf, all)),
        1 => (0..GROUPS).prop_map(|id| Change::RemoveGroup(GroupId(id))),
        5 => (route_key(), 0..GROUPS, preference).prop_map(|(key, id, it)| route(key, id, it)),
        2 => route_key().prop_map(Change::RemoveRoute),
        3 => (one_of(&PREFIXES), behavior()).prop_map(|(at, it)| Change::SetSid(at, it.into())),
        2 => one_of(&PREFIXES).prop_map(Change::RemoveSid),
        1 => circuit().prop_map(move |circuit| Change::SetLine(circuit, line.clone())),
        1 => circuit().prop_map(Change::RemoveLine),
    ]
}

fn step() -> impl Strategy<Value = Step> {
    let ifindex = || select(vec![2, 3, HOST_LINK]);
    let kernels = prop_oneof![
        3 => (2..4u32).prop_map(HostRoute::connected),
        3 => (one_of(&GATEWAYS), ifindex()).prop_map(|(to, link)| HostRoute::via(to, link)),
        1 => (2..4u32).prop_map(HostRoute::local),
        1 => Just(HostRoute::blackhole()),
    ];
    let kernels = (
        route_key(),
        select(vec![0, 20]),
        prop::option::weighted(0.8, kernels),
    );
    let state = prop::option::weighted(0.8, (0..2u32, prop::bool::weighted(0.7)));
    let edge = any::<bool>().prop_map(|is_limited| {
        let mut edge = Edge::default();
        edge.sid_sources = is_limited.then(|| [parse("fc00::/32")].into());
        Edit::SetEdge(edge)
    });
    prop_oneof![
        20 => change().prop_map(|it| Step::Edit(it.into())),
        1 => edge.prop_map(Step::Edit),
        1 => (0..GROUPS, any::<bool>())
            .prop_map(|(id, drops)| Step::Edit(Edit::DropWhenDown(GroupId(id), drops))),
        1 => prop::bool::weighted(0.8).prop_map(Step::Vrf),
        4 => (one_of(&INTERFACES), state).prop_map(|(name, state)| Step::Link(name, state)),
        1 => (0..INTERFACES.len(), any::<bool>()).prop_map(|(at, is)| Step::Listing(at, is)),
        8 => kernels.prop_map(|(key, metric, route)| Step::Route(key, metric, route)),
        1 => (one_of(&VRFS), 2..4u32, any::<bool>())
            .prop_map(|(vrf, link, is_known)| Step::Neighbor(vrf, link, is_known)),
    ]
}

fn follow(host: &mut HostState, driver: &mut Driver, step: &Step) {
    let red = parse("red");
    let events = match step.clone() {
        Step::Edit(edit) => {
            driver.edit(host, [edit]);
            return;
        }
        Step::Vrf(true) => host.add_vrf(&red),
        Step::Vrf(false) => host.remove_vrf(&red),
        Step::Listing(index, is_listed) => {
            driver.interfaces[index].1 = is_listed;
            Vec::new()
        }
        Step::Link(name, state) if host.has_vrf(&name.vrf().cloned().unwrap_or_default()) => {
            let vrf = name.vrf().cloned().unwrap_or_default();
            let old = host.link(&name, &vrf).ok().map(|(_, link)| link.ifindex);
            let mut events = old.map_or_else(Vec::new, |old| host.remove_link(&vrf, old));
            if let Some((number, carrier)) = state {
                let new = link(name.link(), 2 + number).with_carrier(carrier);
                events.extend(host.set_link(&vrf, new));
            }
            events
        }
        Step::Route(key, metric, route) if host.has_vrf(&key.vrf) => match route {
            Some(route) => host.set_route(&key.vrf, key.to, route.with_metric(metric)),
            None => host.remove_route(&key.vrf, key.to, metric),
        },
        Step::Neighbor(vrf, link, is_known) if host.has_vrf(&vrf) => {
            host.set_neighbor(&vrf, link, parse(GATEWAYS[0]), is_known.then_some([4; 6]))
        }
        Step::Link(..) | Step::Route(..) | Step::Neighbor(..) => Vec::new(),
    };
    driver.observe(host, &events);
}

fn start() -> (HostState, Driver) {
    let mut host = HostState::fake();
    host.add_vrf(&parse("red"));
    for vrf in VRFS {
        host.set_link(&parse(vrf), link("eth0", 2));
        host.set_link(&parse(vrf), link("eth1", 3));
    }
    let driver = Driver::new(&host, INTERFACES.map(|name| (parse(name), true)).into());
    (host, driver)
}

/// Edits that state all that `driver` wants.
fn wanted(driver: &Driver) -> Vec<Edit> {
    let wanted = driver.fib.wanted();
    let drops = (0..GROUPS).map(|id| Edit::DropWhenDown(GroupId(id), wanted.drops(GroupId(id))));
    let settings = [
        Change::SetSource(wanted.source),
        Change::SetDomain(wanted.domain.clone()),
    ];
    let groups = (wanted.groups.iter()).map(|(id, it)| Change::SetGroup(*id, it.clone()));
    let keys = (0..GROUPS).flat_map(|id| wanted.routes_of(GroupId(id)));
    let routes = keys.map(|key| Change::SetRoute(key.clone(), *wanted.routes.get(&key).unwrap()));
    let sids = (wanted.sids.iter()).map(|(at, it)| Change::SetSid(*at, it.clone()));
    let lines = (wanted.lines.iter()).map(|(at, it)| Change::SetLine(at.clone(), it.clone()));
    let changes = (settings.into_iter().chain(groups).chain(routes)).chain(sids.chain(lines));
    let edge = Edit::SetEdge(wanted.edge.clone());
    drops.chain(changes.map(Edit::from)).chain([edge]).collect()
}

/// Each namespace's rules, with the SIDs that lead to the host link apart.
fn guards(policies: BTreeMap<NamespaceId, Policy>) -> (Vec<Ruleset>, BTreeSet<Ipv6Net>) {
    let mut routed = BTreeSet::new();
    let rulesets = policies.into_values().map(|mut policy| {
        routed.extend(policy.host_only.take().into_iter().flat_map(|it| it.1));
        Ruleset::from(&policy)
    });
    (rulesets.collect(), routed)
}

proptest! {
    #[test]
    fn the_tables_are_those_of_a_fresh_start(steps in prop::collection::vec(step(), 1..60)) {
        let (mut host, mut driver) = start();
        for step in &steps {
            follow(&mut host, &mut driver, step);
            let mut fresh = Driver::new(&host, driver.interfaces.clone());
            fresh.edit(&host, wanted(&driver));
            prop_assert_eq!(driver.tables.describe(), fresh.tables.describe());
        }
    }

    #[test]
    fn who_follows_the_news_misses_nothing(steps in prop::collection::vec(step(), 1..60)) {
        let (mut host, mut driver) = start();
        let problem = |driver: &Driver, sid: &Ipv6Net| driver.fib.sid_problem(sid).map(str::to_owned);
        let all = PREFIXES.map(parse::<Ipv6Net>);
        let mut problems = BTreeMap::from(all.map(|sid| (sid, problem(&driver, &sid))));
        let mut guarded = guards(driver.fib.guard_plan(&host).policies);
        driver.fib.take_guard_news();
        driver.fib.take_news();
        for step in &steps {
            follow(&mut host, &mut driver, step);
            if let News::Only { sids, .. } = driver.fib.take_news() {
                problems.extend(sids.iter().map(|sid| (*sid, problem(&driver, sid))));
            }
            for sid in &all {
                prop_assert_eq!(&problems[sid], &problem(&driver, sid));
            }
            let news = driver.fib.take_guard_news();
            let now = guards(driver.fib.guard_plan(&host).policies);
            match news {
                Some(GuardNews::All) => guarded = now.clone(),
                Some(GuardNews::Sids(sids)) => for (sid, is_routed) in sids {
                    prop_assert_eq!(guarded.1.remove(&sid), !is_routed);
                    guarded.1.extend(is_routed.then_some(sid));
                },
                None => {}
            }
            prop_assert_eq!(&guarded, &now);
        }
    }

    #[test]
    fn nothing_is_left_once_all_has_gone(steps in prop::collection::vec(step(), 1..60)) {
        let (mut host, mut driver) = start();
        steps.iter().for_each(|step| follow(&mut host, &mut driver, step));
        for step in steps {
            let undone = match step {
                Step::Route(key, metric, _) => Step::Route(key, metric, None),
                Step::Edit(Edit::Change(change)) => Step::Edit(Edit::from(match change {
                    Change::SetGroup(id, _) => Change::RemoveGroup(id),
                    Change::SetRoute(key, _) => Change::RemoveRoute(key),
                    Change::SetSid(prefix, _) => Change::RemoveSid(prefix),
                    Change::SetLine(circuit, _) => Change::RemoveLine(circuit),
                    _ => continue,
                })),
                _ => continue,
            };
            follow(&mut host, &mut driver, &undone);
        }
        let Tables { routes, groups, sids, inlets, copies, .. } = &driver.tables;
        let sizes = [routes.len(), groups.len(), sids.len(), inlets.len(), copies.len()];
        prop_assert_eq!(sizes, [0; 5]);
        prop_assert!(driver.fib.dependents.is_empty());
    }
}
