//! The resolver works out only what a change concerns, and ends where a fresh one would.

use bgp_srv6::{Color, ColorEndpoints};
use proptest::prelude::*;

use super::*;

/// What a reader knows who looks only at what [`Resolver::take_changed`] names.
#[derive(Debug, Default, PartialEq)]
pub struct Rows {
    pub sids: BTreeMap<SidKey, (report::Sid, Vec<Ipv6Net>)>,
    policies: BTreeMap<PolicyId, report::Policy>,
    vpns: BTreeMap<VrfName, report::Vpn>,
    lines: BTreeMap<String, report::Line>,
    reserved: BTreeMap<Ipv6Addr, ()>,
    /// How many rows have been looked at.
    looks: usize,
}

fn follow<K: Ord + Clone, V>(
    rows: &mut BTreeMap<K, V>,
    keys: &BTreeSet<K>,
    row: impl Fn(&K) -> Option<V>,
) -> usize {
    for key in keys {
        rows.remove(key);
        rows.extend(row(key).map(|row| (key.clone(), row)));
    }
    keys.len()
}

impl Rows {
    pub fn follow(&mut self, resolver: &Resolver, changed: &Changed) {
        let sid = |key: &_| Some((resolver.describe_sid(key)?, resolver.entries_of(key).into()));
        let policy = |id: &_| {
            Some(report::Policy {
                path_changes: 0,
                ..resolver.describe_policy(id)?
            })
        };
        let reserved = |sid: &_| resolver.reserves(*sid).then_some(());
        self.looks += follow(&mut self.sids, &changed.sids, sid)
            + follow(&mut self.policies, &changed.policies, policy)
            + follow(&mut self.vpns, &changed.vpns, |it| {
                resolver.describe_vpn(it)
            })
            + follow(&mut self.lines, &changed.lines, |it| {
                resolver.describe_line(it)
            })
            + follow(&mut self.reserved, &changed.reservations, reserved);
    }
}

/// A file is a choice from each of these. Their objects want each other's addresses, functions,
/// colours and circuits, and lean on each other in every order.
const PARTS: [(&str, &[&str]); 19] = [
    (
        "",
        &["", "sid-sources = ['fc00::/32']", "source-address = 'a::1'"],
    ),
    ("[bgp]\nasn = 1", &["", "next-hop = 'a::2'"]),
    (
        "[[locator]]\nname = 'frr'\n[[locator]]\nname = 'own'",
        &[
            "prefix = 'fc00:0:1::/48'\nusid = true",
            "prefix = 'fc00:0:1::/48'\nfunction-bits = 4",
            "prefix = 'fc00:0:5::/48'",
        ],
    ),
    (
        "[[l3vpn]]\nvrf = 'red'\nrd = '1:1'",
        &[
            "locator = 'own'",
            "locator = 'frr'\nmode = 'encap'",
            "locator = 'own'\nsid-allocation = 'per-vrf'",
        ],
    ),
    (
        "[[l3vpn]]\nvrf = 'default'",
        &["-", "locator = 'own'", "locator = 'frr'"],
    ),
    (
        "[[csid]]",
        &[
            "-",
            "prefix = 'fc00::/32'",
            "prefix = 'fc00:0:2::/48'\nflavor = 'none'",
        ],
    ),
    ("[[sid]]", SIDS),
    ("[[sid]]", SIDS),
    ("[[sid]]", SIDS),
    ("[[policy]]\nname = 'a'", POLICIES),
    ("[[policy]]\nname = 'b'", POLICIES),
    ("[[policy]]\nname = 'c'", POLICIES),
    ("[[route]]\nto = 'fc00:0:3::/48'", STEERINGS),
    ("[[route]]\nto = 'fc00:0:1:b1::/128'", STEERINGS),
    ("[[route]]\nvrf = 'red'\nto = '10.0.0.0/8'", STEERINGS),
    ("[[route]]\nvrf = 'red'\nto = '10.1.0.0/16'", STEERINGS),
    ("[[l2vpn]]\nname = 'x'\ninterface = 'p'", LINES),
    ("[[l2vpn]]\nname = 'y'\ninterface = 'p'", LINES),
    ("[[l2vpn]]\nname = 'z'\ninterface = 'p'", LINES),
];
const SIDS: &[&str] = &[
    "-",
    "-",
    "-",
    "locator = 'own'\nbehavior = 'End'",
    "locator = 'frr'\nbehavior = 'End'\nflavors = ['next-csid']",
    "address = 'fc00:0:1::/49'\nbehavior = 'End'",
    "address = 'fc00:0:1:fe01::/64'\nbehavior = 'End.DT6'",
    "address = 'fc00:0:1:8000::'\nbehavior = 'End.DT6'",
    "address = 'fc00:0:2::/48'\nbehavior = 'End.T'\nvrf = 'red'",
    "address = 'fc00:0:2:3::/64'\nbehavior = 'End'",
    "address = 'fc00:0:fe01::/48'\nbehavior = 'End'",
    "locator = 'own'\nbehavior = 'End.DT4'\nvrf = 'red'",
    "locator = 'own'\naddress = 'fc00:0:1:e006::'\nbehavior = 'End.DT6'",
    "locator = 'own'\nbehavior = 'End.DX2'\ninterface = 'p'\nvlan = 2",
    "address = 'fc00:0:1:b3::'\nbehavior = 'End.B6.Encaps'\npolicy = 'b'",
];
const POLICIES: &[&str] = &[
    "-",
    "-",
    "color = 1\nendpoint = '::'\ncandidate = [{ segments = ['fc00:0:2::', 'fc00:0:3::'] }]",
    "color = 1\nendpoint = '2001:db8::9'\nlocator = 'own'\ncandidate = [{ segments = ['fc00:0:3::'] }]",
    "color = 1\nendpoint = '2001:db8::8'\ncandidate = [{ segments = ['fc00:0:1:b3::'] }]",
    "color = 2\nendpoint = '2001:db8::9'\nfallback = false\nbinding-sid = 'fc00:0:1:b1::'
    candidate = [{ segments = ['fc00:0:2::'] }, { preference = 9, segments = ['fc00:0:4::'] }]",
    "fallback = false\nlocator = 'frr'\ncandidate = [{ segments = ['fc00:0:1:b1::'] }]",
    "candidate = [{ segments = ['fc00:0:1:fe01::'] }, { preference = 9, segments = ['fc00:0:3::'] }]",
];
const STEERINGS: &[&str] = &[
    "-",
    "policy = 'a'",
    "policy = 'c'",
    "segments = ['fc00:0:2::', 'fc00:0:3::', 'fc00:0:4::']",
];
const LINES: &[&str] = &[
    "-",
    "-",
    "-",
    "vlan = 1\nlocal-sid = 'fc00:0:1:d1::'\npolicy = 'a'",
    "vlan = 1\nlocal-sid = 'fc00:0:1:d2::'\ncarried-vlan = 1\nsegments = ['fc00:0:2::', 'fc00:0:3::']",
    "vlan = 3\nlocal-sid = 'fc00:0:1:d2::'\ncarried-vlan = 2\nremote-sid = 'fc00:0:4::'",
    "vlan = 2\nlocator = 'own'\nrd = '1:2'\nimport = ['1:2']\nexport = ['1:2']\nlocal-id = 1\nremote-id = 1",
    "vlan = 4\nlocator = 'frr'\nrd = '1:2'\nimport = ['1:2']\nexport = ['1:2']\nlocal-id = 2\nremote-id = 2",
];
const FAR: [&str; 3] = ["fc00:0:2::", "fc00:0:3::", "fc00:0:4::"];

/// All that the sources say, as one choice for each part of the file and for each of the rest.
#[derive(Clone, Debug, Default)]
struct World {
    file: [usize; PARTS.len()],
    rest: [usize; 10],
}

fn pick<T: Clone>(choices: &[T], number: usize) -> T {
    choices[number % choices.len()].clone()
}

fn service(number: usize) -> Option<VpnNexthop> {
    let colors = [
        (1, ColorEndpoints::NextHop),
        (1, ColorEndpoints::Null),
        (1, ColorEndpoints::Any),
        (2, ColorEndpoints::NextHop),
    ];
    let (value, endpoints) = pick(&colors, number);
    let sid = pick(
        &[None, Some("fc00:0:2:1::"), Some("fc00:0:4:e000::")],
        number,
    )?;
    Some(VpnNexthop {
        colors: vec![Color { value, endpoints }],
        ..ip(sid).into()
    })
}

impl World {
    fn config(&self) -> Option<Config> {
        let parts =
            PARTS
                .iter()
                .zip(self.file)
                .map(|((head, rest), number)| match pick(rest, number) {
                    "-" => String::new(),
                    rest => format!("{head}\n{rest}\n"),
                });
        let file = format!(
            "frr.vtysh = true\nfastpath.interfaces = ['p']\n{}",
            String::from_iter(parts)
        );
        Config::parse(file.as_bytes()).ok()
    }

    /// Tells one of the `rest`.
    fn tell(&self, which: usize, rig: &mut Rig) {
        let (number, resolver) = (self.rest[which], &mut rig.resolver);
        let is_odd = number % 2 == 1;
        match which {
            0..=2 => {
                let sid = ip(FAR[which]);
                resolver.set_route_to(sid, (!is_odd).then(|| Ipv6Net::new_assert(sid, 48)));
            }
            3 => {
                let prefix = pick(
                    &[Some("fc00:0:7::/48"), Some("fc00:0:1::/48"), None],
                    number,
                );
                let found = prefix.map(|prefix| Locator {
                    name: "frr".to_owned(),
                    usid: is_odd,
                    ..locator(prefix)
                });
                resolver.set_frr_locator("frr".to_owned(), found);
            }
            4 => {
                let (id, to) = (PathSetId(1), net("10.1.0.0/16"));
                if let Some(service) = service(number) {
                    resolver.set_path_set(id, vrf("red"), [service].into_iter());
                    resolver.import(vrf("red"), to, Some(id));
                } else {
                    resolver.import(vrf("red"), to, None);
                    resolver.remove_path_set(id);
                }
            }
            5 => {
                let remote = service(number).map(|service| Remote {
                    services: vec![service],
                    mtu: 0,
                    is_backup: false,
                });
                for name in ["x", "y", "z"] {
                    resolver.set_remote_end(name, remote.clone().ok_or(LineProblem::NoRoute));
                }
            }
            6 => resolver.set_foreign_sid(
                ip("fc00:0:1:1::").into(),
                is_odd.then_some(Numbering::Zebra),
            ),
            7 => rig.backend.missing_vrf = is_odd.then(|| vrf("red")),
            8 => rig.backend.ports.problem = is_odd.then(|| "p is down".to_owned()),
            _ => resolver.set_frr_source(is_odd.then(|| ip("a::3"))),
        }
    }

    /// For after a new configuration, which may ask about more.
    fn answer(&self, rig: &mut Rig) {
        [0, 1, 2, 5].into_iter().for_each(|it| self.tell(it, rig));
    }
}

/// Settles, with a zebra that refuses one SID.
fn converge(rig: &mut Rig) {
    rig.settle();
    while !rig.resolver.is_zebra_synced() {
        for sid in Vec::from_iter(rig.resolver.sid_addresses()) {
            (rig.resolver).set_reservation(sid, sid != ip("fc00:0:7:ff01::"));
        }
        rig.settle();
    }
}

fn start(config: Config, world: &World, disk: Functions) -> Rig {
    let mut rig = Rig::unsettled(config, disk);
    (0..world.rest.len()).for_each(|which| world.tell(which, &mut rig));
    converge(&mut rig);
    rig
}

/// All of the back end but its groups' numbers, and what BGP and a reader of the rows know.
fn outcome(rig: &mut Rig) -> impl PartialEq + std::fmt::Debug {
    rig.rows.looks = 0;
    let it = &rig.backend;
    let routes = Vec::from_iter(it.routes.iter().map(|(key, route)| {
        let drops = it.drops.get(&route.group) == Some(&true);
        (key, route.preference, &it.groups[&route.group], drops)
    }));
    let shown = rig.resolver.describe_routes(|_| None);
    let forwarding = (
        it.source,
        routes,
        it.groups.len(),
        &it.sids,
        &it.lines,
        &it.edge,
    );
    (
        forwarding,
        rig.settings(),
        &rig.rows,
        shown,
        rig.resolver.sid_problem(),
    )
}

#[test]
fn each_choice_of_the_property_test_makes_a_valid_file() {
    for (part, (head, choices)) in PARTS.iter().enumerate() {
        for (number, choice) in choices.iter().enumerate() {
            let mut world = World::default();
            world.file[part] = number;
            assert!(world.config().is_some(), "{head}\n{choice}");
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(32))]

    #[test]
    fn after_any_changes_it_has_what_a_fresh_one_has(
        turns in prop::collection::vec(prop::collection::vec((0..PARTS.len() + 10, 0..120_usize), 1..4), 50)
    ) {
        let mut world = World::default();
        let mut rig = start(world.config().unwrap(), &world, Functions::new());
        for turn in turns {
            for (which, number) in turn {
                let mut next = world.clone();
                if let Some(which) = which.checked_sub(PARTS.len()) {
                    world.rest[which] = number;
                    world.tell(which, &mut rig);
                    continue;
                }
                next.file[which] = number;
                if let Some(config) = next.config() {
                    world = next;
                    rig.resolver.configure(config);
                    world.answer(&mut rig);
                }
            }
            converge(&mut rig);
            let mut fresh = start(rig.resolver.config().clone(), &world, rig.disk.clone());
            let (found, expected) = (outcome(&mut rig), outcome(&mut fresh));
            if found != expected {
                let [found, expected] = [found, expected].map(|it| format!("{it:#?}"));
                let same = found.lines().zip(expected.lines()).take_while(|it| it.0 == it.1).count();
                let near = |all: &str| Vec::from_iter(all.lines().skip(same.saturating_sub(15)).take(25)).join("\n");
                prop_assert!(false, "in {world:?} it has\n{}\nand a fresh one\n{}", near(&found), near(&expected));
            }
        }
    }
}

/// So many policies, SIDs, routes, VPNs and lines, of which the first has the number 1.
fn crowd(count: u32) -> String {
    let one = |n| {
        format!(
            "[[policy]]\nname = 'p{n}'\ncolor = 1\nendpoint = 'e::{n}'\nlocator = 'main'
            candidate = [{{ segments = ['a::{n}', 'a::'] }}, {{ preference = 1, segments = ['b::'] }}]
            [[route]]\nto = 'c:{n}::/32'\npolicy = 'p{n}'
            [[sid]]\naddress = 'd::{n}'\nbehavior = 'End'
            [[l2vpn]]\nname = 'l{n}'\ninterface = 'p'\nvlan = {n}\nlocal-sid = 'd::1:{n}'\npolicy = 'p{n}'
            {}",
            vpn(&format!("v{n}"), n)
        )
    };
    let head = "fastpath.interfaces = ['p']\nbgp.asn = 1
        locator = [{ name = 'main', prefix = 'fc00:0:1::/48' }]\n";
    head.to_owned() + &String::from_iter((1..=count).map(one))
}

#[test]
fn a_change_visits_no_more_beside_many_objects_than_beside_few() {
    let work = |count: u32| {
        let mut rig = Rig::new(&crowd(count));
        for sid in rig.resolver.take_first_sid_changes() {
            rig.resolver.set_route_to(sid, Some(sid.into()));
        }
        for n in 1..=count {
            let colored = VpnNexthop {
                next_hop: ip(&format!("e::{n}")).into(),
                ..service(4).unwrap()
            };
            (rig.resolver).set_path_set(PathSetId(n), vrf("v1"), [colored].into_iter());
        }
        rig.settle();
        let mut measure = |change: &dyn Fn(&mut Rig) -> usize| {
            (rig.resolver.dependencies.evaluations, rig.rows.looks) = (0, 0);
            let edits = change(&mut rig);
            assert!(edits > 0);
            (edits, rig.resolver.dependencies.evaluations, rig.rows.looks)
        };
        [
            measure(&|rig| rig.reach("a::1", false)),
            measure(&|rig| rig.reload(&crowd(count + 1))),
            measure(&|rig| rig.reload(&crowd(count))),
        ]
    };
    assert_eq!(work(3), work(90));
}

#[test]
fn a_new_sid_waits_for_a_slow_disk_and_nothing_else_does() {
    let mut rig = Rig::new(&crowd(1));
    let before = rig.sids();
    (rig.resolver).configure(Config::parse(crowd(2).as_bytes()).unwrap());
    rig.resolver.set_route_to(ip("b::"), Some(ip("b::").into()));
    for edit in rig.resolver.resolve(|_| Poll::Pending) {
        rig.backend.apply(edit);
    }
    let news = |rig: &Rig| Vec::from_iter(rig.sids().into_iter().filter(|it| !before.contains(it)));
    let at_once = [
        "d::2 End -",
        "d::1:2 End.DX2 -",
        "fc00:0:1:ff03:: End.B6.Encaps -",
    ];
    assert_eq!(news(&rig), at_once);
    assert!(!rig.resolver.has_all_sids());

    rig.resolver.note_saved(Ok(()));
    rig.settle();
    assert_eq!(news(&rig).len(), at_once.len() + 3);
}
