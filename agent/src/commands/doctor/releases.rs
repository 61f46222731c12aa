//! What goes wrong with certain releases of FRR, and srv6d cannot work around alone.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;

use serde_json::Value;
use zapi::{Locator, Version};

use super::finding::Finding;
use super::frr::Frr;
use super::router::Router;
use crate::sources::routing::ON_BY_DEFAULT_FROM;

type Check = fn(&Router, &Frr) -> Option<Finding>;

/// Each with the first release that it concerns.
const CHECKS: [(Version, Check); 5] = [
    (ON_BY_DEFAULT_FROM, default_route),
    (Version::new(10, 4, 0), shared_sid),
    (Version::new(10, 5, 0), misread_function),
    (Version::new(10, 5, 0), graceful_restart),
    (Version::new(10, 6, 0), lost_updates),
];

pub fn check(router: &Router, frr: &Frr, release: Option<Version>) -> Vec<Finding> {
    let concerned = CHECKS.iter().filter(|(first, _)| release >= Some(*first));
    Vec::from_iter(concerned.filter_map(|(_, check)| check(router, frr)))
}

fn json(frr: &Frr, command: &str) -> Option<Value> {
    serde_json::from_str(&frr.show("zebra", command).ok()?).ok()
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// For each prefix, the addresses that zebra resolves by it, with the clients that track each.
fn tracked(frr: &Frr) -> Option<BTreeMap<String, BTreeMap<String, Vec<String>>>> {
    let table = json(frr, "show ipv6 nht json")?;
    let mut routes = BTreeMap::<_, BTreeMap<_, Vec<_>>>::new();
    for (address, entry) in table["default"]["ipv6"].as_object()? {
        // From FRR 10.6 each client has a resolution of its own.
        for resolution in items(&entry["resolutions"]).chain([entry]) {
            let Some(prefix) = resolution["prefix"].as_str() else {
                continue;
            };
            let clients = items(&resolution["clientList"]).filter_map(|it| it["protocol"].as_str());
            let addresses = routes.entry(prefix.to_owned()).or_default();
            (addresses.entry(address.clone()).or_default()).extend(clients.map(str::to_owned));
        }
    }
    Some(routes)
}

/// In an underlay with both kinds of route, srv6d needs a ruling that outlasts `write memory`.
fn default_route(_: &Router, frr: &Frr) -> Option<Finding> {
    let is_saved = |daemon| {
        let config = frr.running_config(daemon).unwrap_or_default();
        config.contains("\nipv6 nht resolve-via-default")
    };
    let ours = frr.config.route_type.to_string();
    let (mut by_default, mut has_longer) = (None, false);
    for (prefix, addresses) in tracked(frr)? {
        let sid = addresses.into_iter().find(|it| it.1.contains(&ours));
        match prefix.as_str() {
            "::/0" => by_default = sid,
            _ => has_longer |= sid.is_some(),
        }
    }
    let (sid, _) = by_default.filter(|_| has_longer && frr.config.resolve_via_default.is_none())?;
    (!is_saved("zebra") && !is_saved("mgmtd")).then(|| {
        Finding::warning(format!(
            "The SID {sid} has only the default route, while others have routes of their own. \
             srv6d then goes by `ipv6 nht resolve-via-default` only if it has been typed, and this \
             FRR does not save that line. Under [frr], set `resolve-via-default = true` if the \
             default route leads to such SIDs, or `false` if it means that their router is down."
        ))
    })
}

/// zebra does not record a uSID outside its format's explicit range, and may give it to a daemon.
fn shared_sid(router: &Router, frr: &Frr) -> Option<Finding> {
    let held = json(frr, "show segment-routing srv6 sid json")?;
    let ours = frr.config.route_type.to_string();
    let holder = |sid: Ipv6Addr| {
        let clients = items(&held[sid.to_string()]["clients"]);
        let mut names = clients.filter_map(|it| it["protocol"].as_str());
        Some((sid, names.find(|name| *name != ours)?))
    };
    let mut stated = router.config.sids.values().filter_map(|sid| sid.address);
    // A locator's own address is the node's End, whoever installs it.
    let is_node = |sid: &Ipv6Addr| router.locators.iter().any(|it| it.prefix.addr() == *sid);
    let (sid, daemon) = stated.find_map(|sid| holder(sid.addr()).filter(|it| !is_node(&it.0)))?;
    Some(Finding::error(format!(
        "zebra has given the SID {sid} to FRR's {daemon}, and the configuration states it too. \
         Choose another function: in a uSID locator, fe01 to feff are set aside for that."
    )))
}

fn misread_function(_: &Router, frr: &Frr) -> Option<Finding> {
    let [bgpd, staticd] = ["bgpd", "staticd"].map(|it| frr.running_config(it).unwrap_or_default());
    let bgpd = || bgpd.lines().map(str::trim);
    let has_index = bgpd().any(|line| line.starts_with("sid ") && !line.contains("export auto"));
    let is_affected = |locator: &Locator| {
        let line = format!("locator {}", locator.name);
        let is_odd = !(locator.prefix.prefix_len() | locator.function_bits).is_multiple_of(8);
        is_odd && (has_index && bgpd().any(|it| it == line) || staticd.contains(&(line + " ")))
    };
    let locator = frr.locators().ok()?.into_iter().find(is_affected)?;
    Some(Finding::warning(format!(
        "This zebra misreads a function that is not made of whole bytes, as in locator {}, so bgpd \
         and staticd get other SIDs than their configuration states. srv6d's own are not affected. \
         Give the locator a length and `func-bits` that are multiples of 8.",
        locator.name
    )))
}

fn graceful_restart(router: &Router, frr: &Frr) -> Option<Finding> {
    let config = frr.running_config("bgpd")?;
    let lines = || config.lines().map(str::trim);
    let asks = lines().any(|line| line.ends_with(" graceful-restart"));
    let has_vpn = lines().any(|line| line.starts_with("address-family ") && line.ends_with(" vpn"));
    let mut neighbors = router
        .config
        .bgp
        .iter()
        .flat_map(|it| it.neighbors.values());
    let is_known = neighbors.any(|it| it.session.assume_graceful_restart);
    (asks && has_vpn && !is_known).then(|| {
        Finding::warning(
            "This bgpd names no VPN family in its graceful restart capability, so its neighbors \
             drop its VPN routes when it restarts. On each srv6d that has it as a neighbor, set \
             `assume-graceful-restart = true` in that [[bgp.neighbor]].",
        )
    })
}

/// zebra loses its place among a route's addresses when it comes to one with two clients.
fn lost_updates(_: &Router, frr: &Frr) -> Option<Finding> {
    let mut routes = tracked(frr)?.into_iter().filter(|it| it.1.len() > 1);
    routes.find_map(|(prefix, addresses)| {
        let (address, clients) = addresses.into_iter().find(|it| it.1.len() > 1)?;
        Some(Finding::warning(format!(
            "This zebra may not tell all its clients when the route to {prefix} changes, because \
             several track {address} ({}). srv6d checks its own answers against the kernel's \
             tables, but FRR's daemons may keep a next hop that has gone. FRR 10.5 and earlier \
             do not have this fault.",
            clients.join(", ")
        )))
    })
}
