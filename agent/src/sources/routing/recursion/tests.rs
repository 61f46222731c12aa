use dataplane_shim::{EncapMode, Group};
use proptest::prelude::*;

use super::*;

/// The filter, over a kernel with one route and a back end that minds the order of changes.
struct Bench {
    recursion: Recursion,
    underlay: Ipv6Net,
    installed: BTreeMap<Ipv6Net, GroupId>,
    groups: BTreeSet<GroupId>,
}

fn key(to: &str) -> RouteKey {
    RouteKey::new(VrfName::default(), to.parse().unwrap())
}

fn locator(pe: u64) -> String {
    format!("fc00:0:{pe:x}::/48")
}

/// With a path to the SID of each of these PEs.
fn group(id: u64, pes: &[u64]) -> Change {
    let path = |pe| Via::Segments {
        segments: (format!("fc00:0:{pe:x}:d6::").parse::<Ipv6Addr>().unwrap()).into(),
        mode: EncapMode::default(),
        hmac_key: None,
    };
    let paths = pes.iter().map(|pe| path(pe).into()).collect();
    let vrf = VrfName::default();
    Change::SetGroup(GroupId(id), Group { vrf, paths })
}

fn route(to: &str, group: u64, preference: Preference) -> Change {
    let group = GroupId(group);
    Change::SetRoute(key(to), Route { group, preference })
}

fn import(to: &str, pe: u64) -> Change {
    route(to, pe, Preference::Learned)
}

impl Bench {
    /// The underlay has only the summary, and each of 12 PEs has the group of its number.
    fn new() -> Self {
        let mut bench = Self {
            recursion: Recursion::default(),
            underlay: "fc00::/16".parse().unwrap(),
            installed: BTreeMap::new(),
            groups: BTreeSet::new(),
        };
        bench.apply((1..=12).map(|pe| group(pe, &[pe])));
        bench
    }

    /// Returns the prefixes that the back end then has.
    fn apply(&mut self, changes: impl IntoIterator<Item = Change>) -> Vec<String> {
        let underlay = self.underlay;
        let kernel = |to| (underlay.contains(&to)).then_some((underlay.prefix_len(), 20));
        let edits = changes.into_iter().map(Edit::from).collect();
        for edit in self.recursion.filter(edits, kernel) {
            let Edit::Change(change) = &edit else {
                unreachable!("{edit:?}");
            };
            match (change, changed_prefix(&edit)) {
                (Change::SetGroup(id, _), _) => drop(self.groups.insert(*id)),
                (Change::RemoveGroup(id), _) => {
                    assert!(self.installed.values().all(|group| group != id));
                    assert!(self.groups.remove(id));
                }
                (Change::SetRoute(_, route), Some(to)) => {
                    assert!(self.groups.contains(&route.group));
                    self.installed.insert(to, route.group);
                }
                (Change::RemoveRoute(_), Some(to)) => assert!(self.installed.remove(&to).is_some()),
                _ => {}
            }
        }
        self.installed.keys().map(ToString::to_string).collect()
    }

    fn set_underlay(&mut self, to: &str) -> Vec<String> {
        let old = std::mem::replace(&mut self.underlay, to.parse().unwrap());
        let events = [old, self.underlay].map(|prefix| HostEvent::Route {
            vrf: VrfName::default(),
            prefix: prefix.into(),
        });
        self.recursion.observe(&events);
        self.apply([])
    }
}

#[test]
fn every_route_between_the_summary_and_its_own_sid_is_withheld() {
    let mut bench = Bench::new();
    let own = ["fc00::/32", "fc00:0:2::/48", "fc00:0:2:d6::/128"];
    let others = ["::/0", "2001:db8::/32", "fc00::/16", "fc00:0:2:1::/64"];
    let all = own.iter().chain(&others).map(|to| import(to, 2));
    assert_eq!(bench.apply(all), others);
    let problem = bench.recursion.problem(&key(own[1])).unwrap();
    assert!(problem.contains("fc00:0:2:d6::"), "{problem}");
}

#[test]
fn a_route_is_used_while_the_underlay_has_a_longer_one_to_its_sid() {
    let mut bench = Bench::new();
    assert!(bench.apply([import("fc00::/32", 2)]).is_empty());
    assert_eq!(bench.set_underlay("fc00:0:2::/48"), ["fc00::/32"]);
    assert!(bench.set_underlay("fc00::/16").is_empty());
}

#[test]
fn routes_that_resolve_each_other_go_and_one_that_only_leads_to_them_stays() {
    let mut bench = Bench::new();
    let chain = [(2, 3), (3, 4), (5, 2)].map(|(to, pe)| import(&locator(to), pe));
    assert_eq!(bench.apply(chain), [2, 3, 5].map(locator));
    assert_eq!(bench.apply([import(&locator(4), 2)]), [locator(5)]);
    let left = bench.apply([Change::RemoveRoute(key(&locator(3)))]);
    assert_eq!(left, [2, 4, 5].map(locator));
}

#[test]
fn a_loop_that_is_longer_than_the_search_is_withheld_too() {
    let ring = (1..=12).map(|pe| import(&locator(pe), pe % 12 + 1));
    assert!(Bench::new().apply(ring).is_empty());
}

#[test]
fn in_a_loop_with_a_route_from_the_file_the_imported_one_yields() {
    let configured = route(&locator(2), 3, Preference::Configured);
    let installed = Bench::new().apply([import(&locator(3), 2), configured]);
    assert_eq!(installed, [locator(2)]);
}

#[test]
fn a_route_follows_its_group_into_a_loop_and_out_of_it() {
    let mut bench = Bench::new();
    assert_eq!(bench.apply([import(&locator(2), 3)]), [locator(2)]);
    assert!(bench.apply([group(3, &[2, 3])]).is_empty());
    assert_eq!(bench.apply([group(3, &[3])]), [locator(2)]);
    let moved = [import(&locator(2), 2), Change::RemoveGroup(GroupId(3))];
    assert!(bench.apply(moved).is_empty());
}

#[test]
fn a_local_sid_is_not_reached_by_a_route() {
    let mut bench = Bench::new();
    assert!(bench.apply([import("fc00::/32", 1)]).is_empty());
    let sid = Change::SetSid("fc00:0:1:d6::/64".parse().unwrap(), Behavior::End.into());
    assert_eq!(bench.apply([sid]), ["fc00::/32"]);
}

proptest! {
    #[test]
    fn what_is_installed_has_no_loop_and_does_not_depend_on_the_order(
        batches in prop::collection::vec(prop::collection::vec((1..6u64, 0..6u64), 1..5), 1..12),
    ) {
        let (mut bench, mut wanted) = (Bench::new(), BTreeMap::new());
        for batch in batches {
            let changes = batch.into_iter().filter_map(|(to, pe)| match pe {
                0 => wanted.remove(&to).map(|_| Change::RemoveRoute(key(&locator(to)))),
                _ => (wanted.insert(to, pe) != Some(pe)).then(|| import(&locator(to), pe)),
            });
            let installed = bench.apply(Vec::from_iter(changes));
            let returns = |to: &u64| {
                let onward = std::iter::successors(wanted.get(to), |pe| wanted.get(pe));
                onward.take(wanted.len()).any(|pe| pe == to)
            };
            let feasible = wanted.keys().filter(|to| !returns(to)).copied();
            prop_assert_eq!(installed, Vec::from_iter(feasible.map(locator)));
        }
    }
}
