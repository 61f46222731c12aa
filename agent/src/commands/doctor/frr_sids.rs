//! The SIDs that FRR's daemons hand out and nothing forwards by. They advertise a SID whether or
//! not the kernel has taken it.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::Ipv6Net;
use serde::Deserialize;

use super::finding::{Finding, Findings};
use super::fix::quote;
use super::frr::Frr;
use super::router::Router;
use crate::model::{locator, report};
use crate::servers::api::client::Client;

/// As `show ipv6 route json` tells of it.
#[derive(Deserialize)]
struct Route {
    protocol: String,
    #[serde(default)]
    installed: bool,
    #[serde(default)]
    nexthops: Vec<NextHop>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct NextHop {
    #[serde(default)]
    active: bool,
    interface_name: Option<String>,
    seg6local: Option<Seg6Local>,
}

#[derive(Deserialize)]
struct Seg6Local {
    action: String,
}

impl Route {
    /// For a SID, its behaviour and its next hop.
    fn sid(&self) -> Option<(&str, &NextHop)> {
        let hops = self.nexthops.iter();
        let mut sids = hops.filter_map(|hop| Some((hop.seg6local.as_ref()?.action.as_str(), hop)));
        sids.find(|(action, _)| *action != "unspec")
    }
}

/// `known` is srv6d's SID with the same address, if it has one.
fn why_lost(route: &Route, hop: &NextHop, known: Option<&report::Sid>) -> Option<String> {
    // Linux makes a route through `lo` an unreachable one.
    let in_kernel = route.installed && hop.interface_name.as_deref() != Some("lo");
    if in_kernel || known.is_some_and(|sid| sid.installed) {
        return None;
    }
    let unknown = match hop.active {
        true => "it is not in the kernel, and zebra has not sent it to srv6d",
        false => "zebra finds its interface missing or down",
    };
    let problem = known.and_then(|sid| sid.problem.as_deref());
    Some(problem.unwrap_or(unknown).to_owned())
}

/// One finding for each cause.
fn not_forwarded(router: &Router, frr: &Frr, blocks: BTreeSet<Ipv6Net>) -> Findings {
    let Some(daemon) = &router.daemon else {
        return Ok(Vec::new());
    };
    let mut routes = BTreeMap::<Ipv6Net, Vec<Route>>::new();
    for block in blocks {
        let command = format!("show ipv6 route {block} longer-prefixes json");
        routes.append(&mut serde_json::from_str(&frr.show("zebra", &command)?)?);
    }
    routes.retain(|_, all| all.iter().any(|route| route.sid().is_some()));
    if routes.is_empty() {
        return Ok(Vec::new());
    }
    let mut sids = Client::connect(&daemon.socket)?.sids()?;
    // Of two with one address, the map keeps the later.
    sids.sort_by_key(|sid| sid.installed);
    let sids = BTreeMap::from_iter(sids.iter().filter_map(|it| Some((it.sid?, it))));
    let mut lost = BTreeMap::<String, Vec<String>>::new();
    for (prefix, all) in &routes {
        let known = sids.get(&prefix.addr()).copied();
        for route in all {
            if let Some((behavior, hop)) = route.sid()
                && let Some(why) = why_lost(route, hop, known)
            {
                let name = format!("{prefix} ({behavior}, from {})", route.protocol);
                lost.entry(why).or_default().push(name);
            }
        }
    }
    let findings = lost.into_iter().map(|(why, names)| {
        let names = names.join(" and the SID ");
        Finding::error(format!("Nothing forwards by FRR's SID {names}: {why}."))
    });
    Ok(findings.collect())
}

/// The locator and the interface of each `segment-routing srv6` in isisd's configuration.
fn isis_locators(config: &str) -> Vec<(&str, &str)> {
    let sections = config.split("\n segment-routing srv6\n").skip(1);
    let settings = sections.filter_map(|section| {
        let lines = section.lines().take_while(|line| line.starts_with("  "));
        let value = |key| lines.clone().find_map(|line| line.strip_prefix(key));
        Some((value("  locator ")?, value("  interface ").unwrap_or("sr0")))
    });
    settings.collect()
}

pub fn check(router: &Router, frr: &Frr) -> Findings {
    let locators = frr.locators()?;
    let blocks = locators.iter().map(locator::block).collect();
    let mut findings = not_forwarded(router, frr, blocks)?;
    let config = frr.running_config("isisd").unwrap_or_default();
    for (name, link) in isis_locators(&config) {
        if locators.iter().any(|it| it.name == name) && router.own.link(link).is_none() {
            let message = format!(
                "isisd advertises an End SID in the locator {name}, and does not install it, since \
                 there is no interface {link}. The command makes one until the next boot."
            );
            // isisd tries again only when it sees the interface come up.
            let link = quote(link);
            let fix = format!("ip link add {link} type bridge && ip link set {link} up");
            findings.push(Finding::error(message).fix(fix));
        }
    }
    Ok(findings)
}
