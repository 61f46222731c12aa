//! Whether each locator exists, and whether any of FRR's protocols tells other routers of it.

use ipnet::Ipv6Net;
use serde_json::Value;
use zapi::Locator;

use super::finding::{Finding, Findings};
use super::frr::Frr;
use super::router::Router;

pub fn check(router: &Router) -> Findings {
    let Some(frr) = &router.frr else {
        return Ok(Vec::new());
    };
    let mut findings = super::usid_format::check(router, frr);
    if router.config.locators.is_empty() {
        return Ok(findings);
    }
    let in_frr = frr.locators()?;
    let exists = |name: &str| router.locators.iter().any(|it| it.name == name);
    let missing = (router.config.locators.iter()).filter(|entry| !exists(&entry.name));
    findings.extend(missing.map(|it| missing_in_frr(frr, &it.name, &in_frr)));
    let protocols = [Protocol::isis, Protocol::ospf6, Protocol::bgp];
    let protocols = Vec::from_iter(protocols.iter().filter_map(|read| read(frr)));
    for locator in &router.locators {
        findings.extend(unadvertised(router, frr, &protocols, locator));
    }
    Ok(findings)
}

fn missing_in_frr(frr: &Frr, name: &str, in_frr: &[Locator]) -> Finding {
    let locator = format!("locator {name}");
    let lines = [
        "segment-routing",
        "srv6",
        "locators",
        &locator,
        "prefix PREFIX",
    ];
    let others = Vec::from_iter(in_frr.iter().map(|it| it.name.as_str()));
    let hint = match others.as_slice() {
        [] => String::new(),
        names => format!(" It has {}.", names.join(", ")),
    };
    Finding::error(format!(
        "FRR has no locator {name} with a prefix.{hint} With this router's for PREFIX, run:\n{}",
        frr.configure(&lines)
    ))
}

/// An instance in the default VRF that exchanges IPv6 routes.
struct Protocol {
    daemon: &'static str,
    /// What leads to the mode in which `redistribute` is typed.
    mode: Vec<String>,
    /// The instance's lines, without their indentation.
    lines: Vec<String>,
    /// What stands before and after the route type in a `redistribute` line.
    redistribute: (&'static str, &'static str),
}

/// The first line that starts with `start` and names no VRF, and the lines of its block.
fn block(config: &str, start: &str) -> Option<(String, Vec<String>)> {
    let is_other = |line: &&str| line.contains(" vrf ") || line.contains(" view ");
    let mut lines = (config.lines()).skip_while(|line| !line.starts_with(start) || is_other(line));
    let first = lines.next()?.to_owned();
    let inside = lines.take_while(|line| line.starts_with([' ', '!']));
    Some((first, inside.map(|line| line.trim().to_owned()).collect()))
}

impl Protocol {
    fn isis(frr: &Frr) -> Option<Self> {
        let config = frr.running_config("isisd")?;
        let (first, lines) = block(&config, "router isis ")?;
        let is_level_1 = lines.iter().any(|line| line == "is-type level-1");
        config.contains(" ipv6 router isis ").then(|| Self {
            daemon: "isisd",
            mode: vec![first],
            lines,
            redistribute: ("ipv6 ", if is_level_1 { " level-1" } else { " level-2" }),
        })
    }

    fn ospf6(frr: &Frr) -> Option<Self> {
        let (first, lines) = block(&frr.running_config("ospf6d")?, "router ospf6")?;
        Some(Self {
            daemon: "ospf6d",
            mode: vec![first],
            lines,
            redistribute: ("", ""),
        })
    }

    fn bgp(frr: &Frr) -> Option<Self> {
        const FAMILY: &str = "address-family ipv6 unicast";
        let (first, lines) = block(&frr.running_config("bgpd")?, "router bgp ")?;
        let by_default = lines.iter().any(|line| line == "bgp default ipv6-unicast");
        let family = lines.into_iter().skip_while(|line| line != FAMILY);
        let lines = Vec::from_iter(family.take_while(|line| line != "exit-address-family"));
        let activates =
            |line: &String| line.starts_with("neighbor ") && line.ends_with(" activate");
        (by_default || lines.iter().any(activates)).then(|| Self {
            daemon: "bgpd",
            mode: vec![first, FAMILY.to_owned()],
            lines,
            redistribute: ("", ""),
        })
    }

    /// The line by which it takes zebra's routes of this type, if it has one.
    fn redistribution(&self, route_type: &str) -> Option<&String> {
        let start = format!("redistribute {}{route_type} ", self.redistribute.0);
        (self.lines.iter()).find(|line| format!("{line} ").starts_with(&start))
    }

    /// Whether it originates a prefix that holds the locator, for whatever reason.
    fn originates(&self, frr: &Frr, locator: &Locator) -> bool {
        let show = |command: &str| frr.show(self.daemon, command).unwrap_or_default();
        let text = match self.daemon {
            "isisd" => own_lsps(&show("show isis database detail")),
            "ospf6d" => {
                let kinds = ["as-external", "intra-prefix", "type-7"];
                let lsas = |kind| format!("show ipv6 ospf6 database {kind} self-originated detail");
                let all = kinds.map(|kind| show(&lsas(kind))).concat();
                // One that has been withdrawn lingers, with the highest age.
                all.split("Age:")
                    .filter(|lsa| !lsa.starts_with(" 3600"))
                    .collect()
            }
            _ => {
                let text = show(&format!(
                    "show bgp ipv6 unicast {} json",
                    locator.prefix.addr()
                ));
                let route: Value = serde_json::from_str(&text).unwrap_or_default();
                let mut paths = route["paths"].as_array().into_iter().flatten();
                let is_own = paths.any(|it| {
                    it["valid"] == true && (it["sourced"] == true || it["local"] == true)
                });
                let prefix = route["prefix"].as_str().filter(|_| is_own);
                prefix.unwrap_or_default().to_owned()
            }
        };
        let mut prefixes = text
            .split_whitespace()
            .filter_map(|it| it.parse::<Ipv6Net>().ok());
        prefixes.any(|prefix| prefix.contains(&locator.prefix))
    }
}

/// The first line of each of the router's own LSPs has a star.
fn own_lsps(database: &str) -> String {
    let mut is_own = false;
    let lines = database.split_inclusive('\n').filter(|line| {
        if !line.starts_with(char::is_whitespace) {
            is_own = line.split_whitespace().nth(1) == Some("*");
        }
        is_own
    });
    lines.collect()
}

/// zebra's best route to exactly this prefix, which is the only one that it redistributes.
fn selected_route(frr: &Frr, prefix: Ipv6Net) -> Option<Value> {
    let text = frr.show("zebra", &format!("show ipv6 route {prefix} json"));
    let routes: Value = serde_json::from_str(&text.ok()?).ok()?;
    let mut routes = routes[prefix.to_string()].as_array()?.iter();
    routes.find(|route| route["selected"] == true).cloned()
}

fn unadvertised(
    router: &Router,
    frr: &Frr,
    protocols: &[Protocol],
    locator: &Locator,
) -> Option<Finding> {
    // Without a protocol, the other routers have static routes, which cannot be seen from here.
    let first = protocols.first()?;
    let (name, prefix, own_type) = (
        &locator.name,
        locator.prefix,
        frr.config.route_type.to_string(),
    );
    let route = selected_route(frr, prefix);
    let kind = route.as_ref().and_then(|it| it["protocol"].as_str());
    let rival = kind.filter(|it| ["static", "kernel", "connected"].contains(it));
    let kind = rival.unwrap_or(&own_type);

    // A protocol acts on a new line only seconds later, and on none while srv6d is stopped.
    let is_sure = |line: &String| !line.contains(" route-map ") || router.daemon.is_none();
    let by_line = |it: &Protocol| {
        it.redistribution(kind).is_some_and(is_sure)
            || it.daemon == "isisd" && it.lines.contains(&format!("locator {name}"))
    };
    if protocols
        .iter()
        .any(|it| by_line(it) || it.originates(frr, locator))
    {
        return None;
    }

    let lost = format!(
        "No protocol advertises locator {name} ({prefix}), so other routers cannot reach its SIDs"
    );
    if let Some((rival, route)) = rival.zip(route.as_ref()) {
        let is_blackhole = rival == "static" && route["nexthops"][0]["blackhole"] == true;
        let fix =
            is_blackhole.then(|| frr.configure(&[&format!("no ipv6 route {prefix} blackhole")]));
        let message = format!(
            "{lost}. zebra prefers a {rival} route for it to srv6d's: remove that, or advertise it."
        );
        return Some(Finding::error(message).maybe_fix(fix));
    }
    let filtered = protocols.iter().find_map(|it| {
        let (_, map) = it.redistribution(kind)?.split_once(" route-map ")?;
        map.split(' ').next()
    });
    Some(match filtered {
        Some(map) => Finding::error(format!("{lost}. The route-map {map} keeps it out."))
            .maybe_fix(permit(frr, protocols, map, prefix)),
        None => {
            let (before, after) = first.redistribute;
            let line = format!("redistribute {before}{kind}{after}");
            let lines = Vec::from_iter(first.mode.iter().chain([&line]).map(String::as_str));
            Finding::error(format!("{lost}.")).fix(frr.configure(&lines))
        }
    })
}

/// Lets the locator through in a new first entry of the route-map, if that number is free.
fn permit(frr: &Frr, protocols: &[Protocol], map: &str, prefix: Ipv6Net) -> Option<String> {
    const LIST: &str = "srv6d-locators";
    let config = frr.running_config(protocols.first()?.daemon)?;
    let entries = config.lines().filter_map(|line| {
        let rest = line.strip_prefix(&format!("route-map {map} "))?;
        rest.split(' ').nth(1)?.parse::<u16>().ok()
    });
    let number = entries.min().map_or(1, |first| first.saturating_sub(1));
    (number > 0).then(|| {
        frr.configure(&[
            &format!("ipv6 prefix-list {LIST} permit {prefix}"),
            &format!("route-map {map} permit {number}"),
            &format!("match ipv6 address prefix-list {LIST}"),
        ])
    })
}
