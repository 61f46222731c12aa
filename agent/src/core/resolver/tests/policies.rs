use bgp_srv6::{Color, ColorEndpoints};
use dataplane_shim::Account;

use super::*;

const GOLD: &str = "
    [[policy]]
    name = 'gold'
    color = 100
    endpoint = '2001:db8::9'
    binding-sid = 'fc00:0:1:b100::'
    [[policy.candidate]]
    segments = ['c::']
    [[policy.candidate]]
    preference = 200
    lists = [{ segments = ['a::', 'a::1'], weight = 3 }, { segments = ['b::'] }]
";
const STEERED: &str = "[[route]]\nto = '10.0.0.0/8'\npolicy = 'gold'\n";

fn policy(name: &str, key: &str, first: &str) -> String {
    format!("[[policy]]\nname = '{name}'\n{key}\n[[policy.candidate]]\nsegments = ['{first}']\n")
}

impl Rig {
    /// Returns the number of changes.
    pub(super) fn reach(&mut self, sids: &str, reachable: bool) -> usize {
        for sid in sids.split(' ').map(ip) {
            self.resolver
                .set_route_to(sid, reachable.then(|| sid.into()));
        }
        self.settle()
    }

    /// The paths of the only route, as `segments *weight`.
    fn lists(&self) -> Vec<String> {
        let route = self.backend.routes.values().next().unwrap();
        let paths = self.backend.groups[&route.group].paths.iter();
        let describe = |path: &dataplane_shim::Path| match &path.via {
            dataplane_shim::Via::Segments { segments, .. } => {
                format!("{} *{}", words(segments.as_slice()), path.weight)
            }
            other => panic!("{other:?}"),
        };
        paths.map(describe).collect()
    }

    fn import_colored(&mut self, services: &[(&str, &[(u32, ColorEndpoints)])]) {
        let services = services.iter().map(|(sid, colors)| VpnNexthop {
            colors: Vec::from_iter(
                colors
                    .iter()
                    .map(|&(value, endpoints)| Color { value, endpoints }),
            ),
            ..ip(sid).into()
        });
        self.resolver
            .set_path_set(PathSetId(1), vrf("red"), services);
        self.resolver
            .import(vrf("red"), net("10.9.0.0/16"), Some(PathSetId(1)));
        self.settle();
    }

    fn up(&self) -> Vec<bool> {
        Vec::from_iter(self.resolver.describe_policies().iter().map(|it| it.up))
    }
}

#[test]
fn traffic_follows_the_best_valid_candidate_and_no_route_is_touched() {
    let mut rig = Rig::new(&format!("{GOLD}{STEERED}"));
    rig.reach("a:: b:: c::", true);
    assert_eq!(rig.lists(), ["a:: a::1 *3", "b:: *1"]);
    // One change for the group, and one for the binding SID.
    assert_eq!(rig.reach("a::", false), 2);
    assert_eq!(rig.lists(), ["b:: *1"]);
    assert_eq!(rig.reach("b::", false), 2);
    assert_eq!(rig.lists(), ["c:: *1"]);
    let bound = rig.backend.sids.values().next().unwrap().binding().unwrap();
    assert_eq!(bound.lists, [(ip("c::").into(), 1.try_into().unwrap())]);
    rig.reach("a::", true);
    assert_eq!(rig.lists(), ["a:: a::1 *3"]);
    assert_eq!(rig.reach("c::", false), 0);
    assert_eq!(rig.reload(&format!("{STEERED}{GOLD}")), 0);
    assert_eq!(rig.resolver.describe_policies()[0].path_changes, 3);
}

#[test]
fn a_policy_that_is_down_has_no_binding_sid_and_no_paths() {
    let mut rig = Rig::new(&format!("{GOLD}{STEERED}"));
    rig.reach("c::", true);
    rig.reach("c::", false);
    assert!(rig.lists().is_empty() && rig.sids().is_empty());
    assert_eq!(rig.sid_problems(), ["policy gold is down"]);
    let routes = rig.resolver.describe_routes(|_| None);
    assert_eq!(routes[0].problem.as_deref(), Some("policy gold is down"));
}

#[test]
fn a_local_first_sid_counts_while_it_is_installed() {
    let local = "[[sid]]\naddress = 'a::'\nbehavior = 'End.T'\nvrf = 'red'\n";
    let mut rig = Rig::new(&format!("{local}{GOLD}{STEERED}"));
    rig.reach("c::", true);
    assert_eq!(rig.lists(), ["a:: a::1 *3"]);
    rig.backend.missing_vrf = Some(vrf("red"));
    rig.settle();
    assert_eq!(rig.lists(), ["c:: *1"]);
    assert_eq!(rig.reload(&format!("{local}{GOLD}{STEERED}")), 0);
}

#[test]
fn a_policy_may_lean_on_an_earlier_one_but_never_on_itself() {
    let own = policy("own", "binding-sid = 'd::'", "d::");
    let nested = policy("nested", "", "fc00:0:1:b100::");
    let mut rig = Rig::new(&format!(
        "{GOLD}{own}{nested}[[route]]\nto = 'c::/16'\npolicy = 'gold'"
    ));
    rig.reach("a:: d::", true);
    assert_eq!(rig.up(), [true, false, true]);
    rig.resolver.set_route_to(ip("c::"), "c::/16".parse().ok());
    rig.reach("a::", false);
    assert_eq!(rig.up(), [false; 3]);
}

#[test]
fn an_allocated_binding_sid_outlasts_a_change_of_lists_and_mode() {
    let file = |keys, first| {
        format!(
            "[[locator]]\nname = 'main'\nprefix = 'fc00:0:1::/48'\n{}",
            policy("gold", keys, first)
        )
    };
    let mut rig = Rig::new(&file("locator = 'main'", "a::"));
    rig.reach("a::", true);
    assert_eq!(rig.sids(), ["fc00:0:1:ff01:: End.B6.Encaps -"]);
    let mut rig = Rig::with_disk(
        &file("locator = 'main'\nmode = 'encap-reduced'", "b::"),
        rig.disk,
    );
    rig.reach("b::", true);
    assert_eq!(rig.sids(), ["fc00:0:1:ff01:: End.B6.Encaps.Red -"]);
}

#[test]
fn a_colored_route_takes_its_policy_and_falls_back_to_the_plain_sid() {
    let mut rig = Rig::new(&format!("{PE}{}{GOLD}", vpn("red", 1)));
    rig.import_colored(&[("9::d", &[(100, ColorEndpoints::NextHop)])]);
    assert_eq!(rig.lists(), ["9::d *1"]);
    assert_eq!(rig.reach("a:: b::", true), 2);
    assert_eq!(rig.lists(), ["a:: a::1 9::d *3", "b:: 9::d *1"]);
    // The two PEs keep equal shares.
    rig.import_colored(&[("9::d", &[(100, ColorEndpoints::NextHop)]), ("8::d", &[])]);
    assert_eq!(rig.lists(), ["a:: a::1 9::d *3", "b:: 9::d *1", "8::d *4"]);
    rig.reach("a:: b::", false);
    assert_eq!(rig.lists(), ["9::d *1", "8::d *1"]);
}

/// The orders of RFC 9256, sections 8.8.1 and 8.8.2.
#[test]
fn the_color_only_bits_widen_the_choice_and_the_highest_color_comes_first() {
    let policies = [
        (2, "2001:db8::9", "a::"),
        (2, "::", "b::"),
        (2, "0.0.0.0", "c::"),
        (2, "2001:db8::8", "d::"),
        (2, "192.0.2.1", "e::"),
        (1, "2001:db8::9", "f::"),
    ];
    let policies = policies.map(|(color, endpoint, first)| {
        policy(
            first,
            &format!("color = {color}\nendpoint = '{endpoint}'"),
            first,
        )
    });
    for (endpoints, order) in [
        (ColorEndpoints::NextHop, "a:: f::"),
        (ColorEndpoints::Null, "a:: b:: c:: f::"),
        (ColorEndpoints::Any, "a:: b:: c:: d:: e:: f::"),
    ] {
        let mut rig = Rig::new(&format!("{PE}{}{}", vpn("red", 1), policies.concat()));
        rig.reach("a:: b:: c:: d:: e:: f::", true);
        rig.import_colored(&[("9::d", &[(2, endpoints), (1, ColorEndpoints::NextHop)])]);
        for first in order.split(' ') {
            assert_eq!(rig.lists(), [format!("{first} 9::d *1")], "{endpoints:?}");
            rig.reach(first, false);
        }
        assert_eq!(rig.lists(), ["9::d *1"], "{endpoints:?}");
    }
}

#[test]
fn every_path_from_a_policy_counts_in_the_account_of_its_list_as_written() {
    let mut rig = Rig::new(&format!("{GOLD}{STEERED}{PE}{}", vpn("red", 1)));
    rig.reach("a:: b::", true);
    rig.import_colored(&[("f::1", &[(100, ColorEndpoints::NextHop)])]);
    let named =
        |account: &Account| format!("{}: {}", account.policy, words(account.list.as_slice()));
    let expected = ["gold: a:: a::1", "gold: b::"];
    assert_eq!(rig.backend.groups.len(), 2);
    for group in rig.backend.groups.values() {
        let accounts = group.paths.iter().filter_map(|path| path.account.as_ref());
        assert_eq!(Vec::from_iter(accounts.map(named)), expected);
    }
    let binding = rig.backend.sids.values().find_map(Behavior::binding);
    let accounts = &binding.unwrap().accounts;
    assert_eq!(Vec::from_iter(accounts.iter().map(named)), expected);

    let counted = accounts
        .iter()
        .cloned()
        .zip([(3, 300).into(), (1, 100).into()]);
    let policy = rig.resolver.describe_policies().remove(0);
    let policy = policy.counted(&counted.collect());
    let lists = policy.candidates.iter().flat_map(|it| &it.lists);
    assert_eq!(
        Vec::from_iter(lists.map(|it| it.traffic.packets)),
        [3, 1, 0]
    );
    assert_eq!(policy.traffic.bytes, 400);
}

#[test]
fn with_vtysh_a_route_waits_for_a_policy_that_is_yet_to_be_typed() {
    let file = format!("frr.vtysh = true\n{STEERED}");
    let mut rig = Rig::new(&file);
    let problem = |rig: &Rig| rig.resolver.describe_routes(|_| None).remove(0).problem;
    assert!(problem(&rig).unwrap().contains("gold does not exist yet"));
    rig.reload(&format!("{file}{GOLD}"));
    assert_eq!(problem(&rig).unwrap(), "policy gold is down");
    rig.reach("c::", true);
    assert_eq!(rig.lists(), ["c:: *1"]);
    rig.reload(&file);
    assert!(rig.lists().is_empty());
}

#[test]
fn without_fallback_a_colored_route_has_no_path_while_its_policy_is_down() {
    let key = |color| format!("color = {color}\nendpoint = '2001:db8::9'");
    let strict = policy("strict", &format!("{}\nfallback = false", key(2)), "a::");
    let file = format!(
        "{PE}{}{strict}{}",
        vpn("red", 1),
        policy("lower", &key(1), "b::")
    );
    let mut rig = Rig::new(&file);
    rig.reach("a:: b::", true);
    let colors = [2, 1].map(|color| (color, ColorEndpoints::NextHop));
    rig.import_colored(&[("f::1", &colors)]);
    assert_eq!(rig.lists(), ["a:: f::1 *1"]);

    rig.reach("a::", false);
    assert!(rig.lists().is_empty());
    let problem = rig.resolver.describe_routes(|_| None).remove(0).problem;
    assert_eq!(problem.unwrap(), "policy strict is down");
    assert_eq!(Vec::from_iter(rig.backend.drops.values()), [&true]);
    rig.reload(&file.replace("fallback = false", ""));
    assert_eq!(rig.lists(), ["b:: f::1 *1"]);
    assert_eq!(Vec::from_iter(rig.backend.drops.values()), [&false]);
}
