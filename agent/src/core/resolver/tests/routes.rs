use dataplane_shim::{Preference, Via};
use proptest::prelude::*;

use super::*;

fn route(to: &str, segment: &str) -> String {
    format!("[[route]]\nvrf = 'red'\nto = '{to}'\nsegments = ['{segment}']\n")
}

impl Rig {
    fn path_set(&mut self, id: u32, sids: &[&str]) {
        let sids = sids.iter().map(|sid| ip(sid));
        self.resolver.set_path_set(PathSetId(id), vrf("red"), sids);
    }

    fn import(&mut self, to: &str, id: Option<u32>) {
        self.resolver.import(vrf("red"), net(to), id.map(PathSetId));
    }

    /// Where the back end sends each prefix: the first path's segment and mode.
    fn forwarding(&self) -> BTreeMap<IpNet, (Ipv6Addr, EncapMode, Preference)> {
        let describe = |(key, route): (&RouteKey, &Route)| match &self.backend.groups[&route.group]
            .paths[0]
            .via
        {
            Via::Segments { segments, mode, .. } => {
                (key.to, (segments.first(), *mode, route.preference))
            }
            other => panic!("{other:?}"),
        };
        self.backend.routes.iter().map(describe).collect()
    }
}

#[test]
fn a_configured_route_wins_and_the_imported_one_returns_when_it_goes() {
    let pe = format!("{PE}{}", vpn("red", 1));
    let mut rig = Rig::new(&format!("{pe}{}", route("10.0.0.0/8", "fc00::c")));
    rig.path_set(1, &["fc00::b"]);
    rig.import("10.0.0.0/8", Some(1));
    rig.settle();
    let configured = (ip("fc00::c"), EncapMode::Encap, Preference::Configured);
    assert_eq!(rig.forwarding()[&net("10.0.0.0/8")], configured);
    let shown = rig.resolver.describe_routes(|_| None);
    assert_eq!(
        shown[1].problem.as_deref(),
        Some("a configured route overrides it")
    );

    rig.reload(&pe);
    let imported = (ip("fc00::b"), EncapMode::EncapReduced, Preference::Learned);
    assert_eq!(rig.forwarding()[&net("10.0.0.0/8")], imported);
}

#[test]
fn a_moved_path_set_or_a_new_mode_is_one_change_whatever_the_number_of_routes() {
    let pe = format!("{PE}{}", vpn("red", 1));
    let mut rig = Rig::new(&pe);
    rig.path_set(1, &["fc00::a", "fc00::b"]);
    for third in 0..=255 {
        rig.import(&format!("10.0.{third}.0/24"), Some(1));
    }
    assert_eq!(rig.settle(), 257);

    rig.path_set(1, &["fc00::b"]);
    assert_eq!(rig.settle(), 1);
    assert_eq!(rig.reload(&format!("{pe}mode = 'encap'")), 1);
    let moved = (ip("fc00::b"), EncapMode::Encap, Preference::Learned);
    assert!(rig.forwarding().values().all(|path| *path == moved));
}

#[test]
fn a_reload_touches_only_the_routes_that_differ() {
    let kept: String = (0..100)
        .map(|n| route(&format!("10.0.{n}.0/24"), "fc00::a"))
        .collect();
    let mut rig = Rig::new(&kept);
    assert_eq!(rig.backend.groups.len(), 1);
    assert_eq!(rig.reload(&kept), 0);
    // A group and its route.
    assert_eq!(rig.reload(&(route("10.1.0.0/16", "fc00::b") + &kept)), 2);
    assert_eq!(rig.reload(&kept), 2);
}

#[test]
fn a_link_local_prefix_from_a_neighbor_is_shown_and_not_installed() {
    let mut rig = Rig::new(&format!("{PE}{}", vpn("red", 1)));
    rig.path_set(1, &["fc00::a"]);
    rig.import("fe80::/64", Some(1));
    rig.settle();
    assert!(rig.backend.routes.is_empty());
    assert!(!rig.resolver.describe_routes(|_| None)[0].installed);
}

#[derive(Clone, Debug)]
enum Step {
    Reload(BTreeMap<u8, u32>),
    Import(u8, Option<u32>),
}

proptest! {
    #[test]
    fn any_history_leaves_the_back_end_with_just_what_is_wanted(
        steps in prop::collection::vec(prop_oneof![
            prop::collection::btree_map(0..4u8, 1..4u32, 0..4).prop_map(Step::Reload),
            (0..4u8, prop::option::of(1..4u32)).prop_map(|(to, id)| Step::Import(to, id)),
        ], 0..30),
    ) {
        let prefix = |to: u8| format!("10.{to}.0.0/16");
        let mut rig = Rig::new("");
        (1..4).for_each(|id| rig.path_set(id, &[&format!("fc00:b::{id}")]));
        let (mut configured, mut imported) = (BTreeMap::new(), BTreeMap::new());
        for step in steps {
            match step {
                Step::Reload(routes) => {
                    let entry =
                        |(to, id): (&u8, &u32)| route(&prefix(*to), &format!("fc00:c::{id}"));
                    rig.reload(&routes.iter().map(entry).collect::<String>());
                    configured = routes;
                }
                Step::Import(to, id) => {
                    rig.import(&prefix(to), id);
                    rig.settle();
                    imported.insert(to, id);
                }
            }
            let forwarding = rig.forwarding();
            for to in 0..4 {
                let from_bgp = imported.get(&to).copied().flatten();
                let from_bgp = from_bgp.map(|id| format!("fc00:b::{id}"));
                let wanted = configured.get(&to).map(|id| format!("fc00:c::{id}")).or(from_bgp);
                let found = forwarding.get(&net(&prefix(to))).map(|path| path.0.to_string());
                prop_assert_eq!(found, wanted);
            }
            let configured_groups = BTreeSet::from_iter(configured.values()).len();
            prop_assert_eq!(rig.backend.groups.len(), 3 + configured_groups);
        }
    }
}
