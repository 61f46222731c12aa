//! Whether bgpd prefers a CE's own route to the same prefix from another PE.
//!
//! srv6d's imported routes reach bgpd by `redistribute kernel`, as if this router had made them.
//! Those get the weight 32768, and with no weight still win by being local, so it takes a lower
//! local preference too.

use dataplane_shim::VrfName;

use super::finding::Finding;
use super::frr::Frr;
use super::router::Router;

/// What zebra takes for the metric of an imported route.
const METRIC: &str = "match metric 9252";
const NEW_MAP: &str = "srv6d-imported";
const DEFAULT_PREFERENCE: u32 = 100;

pub fn check(router: &Router) -> Vec<Finding> {
    let Some(frr) = (router.frr.as_ref()).filter(|_| !router.config.l3vpns.is_empty()) else {
        return Vec::new();
    };
    let config = frr.running_config("bgpd").unwrap_or_default();
    let blocks = blocks(&config);
    let vpns = router.config.l3vpns.keys();
    vpns.filter_map(|vrf| finding(frr, &blocks, vrf)).collect()
}

fn finding(frr: &Frr, blocks: &[Block], vrf: &VrfName) -> Option<Finding> {
    let cure = cure(blocks, vrf);
    let message = format!(
        "In VRF {vrf}, bgpd prefers the routes that srv6d imports to those of its own neighbors. \
         If a site is attached to another PE too, this one can keep sending its traffic there, \
         and never take it back after a failure."
    );
    let lines = Vec::from_iter(cure.iter().map(String::as_str));
    (!lines.is_empty()).then(|| Finding::warning(message).fix(frr.configure(&lines)))
}

/// A line that is not indented, and the lines under it, without their indentation.
struct Block<'a> {
    head: &'a str,
    lines: Vec<&'a str>,
}

impl Block<'_> {
    fn value(&self, start: &str) -> Option<&str> {
        self.lines.iter().find_map(|line| line.strip_prefix(start))
    }
}

fn blocks(config: &str) -> Vec<Block<'_>> {
    let mut blocks = Vec::<Block>::new();
    for line in config.lines() {
        match blocks.last_mut().filter(|_| line.starts_with(' ')) {
            Some(block) => block.lines.push(line.trim()),
            None => blocks.push(Block {
                head: line,
                lines: Vec::new(),
            }),
        }
    }
    blocks
}

/// The lines to type. There are none if all is well.
fn cure(blocks: &[Block], vrf: &VrfName) -> Vec<String> {
    let is_of_vrf = |block: &&Block| match Vec::from_iter(block.head.split(' '))[..] {
        ["router", "bgp", _, "vrf", name, ..] => name == vrf.as_str(),
        ["router", "bgp", _] | ["router", "bgp", _, "as-notation", _] => vrf.is_default(),
        _ => false,
    };
    let instance = blocks.iter().find(is_of_vrf);
    let Some(instance) = instance.filter(|it| it.value("neighbor ").is_some()) else {
        return Vec::new();
    };
    let usual = instance.value("bgp default local-preference ");
    let usual = (usual.and_then(|it| it.parse().ok())).unwrap_or(DEFAULT_PREFERENCE);
    let lower = [
        "set weight 0".to_owned(),
        format!("set local-preference {}", usual / 2),
        "exit".to_owned(),
    ];

    let (mut maps, mut redistributions, mut family) = (Vec::new(), Vec::new(), "");
    for line in &instance.lines {
        if line.starts_with("address-family ") {
            family = line;
        } else if line.starts_with("redistribute kernel") {
            match line.split_once(" route-map ") {
                Some((_, map)) if maps.contains(&map) => {}
                Some((_, map)) => maps.push(map),
                None => redistributions.extend([
                    family.to_owned(),
                    format!("{line} route-map {NEW_MAP}"),
                    "exit".to_owned(),
                ]),
            }
        }
    }
    let mut cure = Vec::new();
    for entry in maps.iter().flat_map(|map| too_eager(blocks, map, usual)) {
        cure.push(entry.head.to_owned());
        cure.extend(lower.clone());
    }
    if !redistributions.is_empty() {
        cure.extend([format!("route-map {NEW_MAP} permit 10"), METRIC.to_owned()]);
        cure.extend(lower);
        // The other kernel routes were redistributed before, and stay so.
        cure.extend([format!("route-map {NEW_MAP} permit 20"), "exit".to_owned()]);
        cure.push(instance.head.to_owned());
        cure.extend(redistributions);
    }
    cure
}

/// The entries of a route map that may let an imported route through, to win over a neighbor's.
fn too_eager<'a>(blocks: &'a [Block<'a>], map: &str, usual: u32) -> Vec<&'a Block<'a>> {
    let start = format!("route-map {map} ");
    let (mut found, mut has_no_weight, mut is_lower) = (Vec::new(), false, false);
    for entry in blocks.iter().filter(|it| it.head.starts_with(&start)) {
        let mut conditions = entry.lines.iter().filter(|it| it.starts_with("match "));
        if (conditions.clone()).any(|it| it.starts_with("match metric ") && *it != METRIC) {
            continue;
        }
        let takes_all = conditions.all(|it| *it == METRIC);
        let called = entry.value("call ").map(|it| format!("route-map {it} "));
        let is_called = |it: &&Block| called.as_ref().is_some_and(|map| it.head.starts_with(map));
        let sets = |start| {
            let mut all = blocks.iter().filter(is_called).chain([entry]);
            all.find_map(|it| it.value(start))
        };
        let no_weight = sets("set weight ").map_or(has_no_weight, |it| it == "0");
        let lower = sets("set local-preference ").map_or(is_lower, |it| {
            it.starts_with('-') || !it.starts_with('+') && it.parse().is_ok_and(|n: u32| n < usual)
        });
        if entry.head[start.len()..].starts_with("permit ") {
            if entry.value("on-match ").is_some() {
                if takes_all {
                    (has_no_weight, is_lower) = (no_weight, lower);
                }
                continue;
            }
            found.extend((!(no_weight && lower)).then_some(entry));
        }
        if takes_all {
            break;
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    const INSTANCE: &str = "router bgp 1 vrf red\n neighbor 10.1.0.2 remote-as 2\n !\n \
        address-family ipv4 unicast\n  redistribute kernel route-map m\n exit-address-family\nexit\n";
    const LOWER: &str = " set local-preference 50\n set weight 0\n";

    /// The entries of the map that the cure changes.
    fn changed(instance: &str, map: &str) -> Vec<String> {
        let config = format!("{instance}{map}");
        let cure = cure(&blocks(&config), &"red".parse().unwrap());
        let entry = |line: &String| Some(line.strip_prefix("route-map m permit ")?.to_owned());
        cure.iter().filter_map(entry).collect()
    }

    #[test]
    fn an_entry_that_imported_routes_pass_needs_both_no_weight_and_a_lower_preference() {
        for (lines, is_faulty) in [
            ("", true),
            (" set weight 0\n", true),
            (" set local-preference 50\n", true),
            (" set local-preference 100\n set weight 0\n", true),
            (" set local-preference +5\n set weight 0\n", true),
            (" set local-preference -5\n set weight 0\n", false),
            (LOWER, false),
            (&format!(" call n\nroute-map n permit 1\n{LOWER}"), false),
            (
                &format!("{LOWER} on-match next\nroute-map m permit 20\n"),
                false,
            ),
        ] {
            let map = format!("route-map m permit 10\n {METRIC}\n{lines}exit\n");
            assert_eq!(
                changed(INSTANCE, &map).len(),
                usize::from(is_faulty),
                "{map}"
            );
        }
        let own_default = INSTANCE.replace(" !\n", " bgp default local-preference 40\n");
        let map = format!("route-map m permit 10\n{LOWER}");
        assert_eq!(changed(&own_default, &map), ["10"]);
    }

    #[test]
    fn entries_that_no_imported_route_reaches_and_other_instances_are_left_alone() {
        let map = "route-map m permit 1\n match metric 7\nroute-map m permit 2\n match tag 1\n\
                   route-map m deny 3\n match metric 9252\nroute-map m permit 4\n";
        assert_eq!(changed(INSTANCE, map), ["2"]);
        assert_eq!(changed(&INSTANCE.replace("red\n", "blue\n"), map), [""; 0]);
        assert_eq!(changed(&INSTANCE.replace("neighbor", "!"), map), [""; 0]);
    }
}
