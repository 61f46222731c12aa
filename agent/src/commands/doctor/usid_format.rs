//! uSID functions that have the values of node ids, on this router and on others.
//!
//! In a locator with `behavior usid` and no `format`, zebra counts functions from 1. A router then
//! takes the container `block:NODE:1::` for its own function 1, and not for a way on to node 1.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;

use ipnet::Ipv6Net;
use zapi::{Locator, Version};

use super::finding::Finding;
use super::frr::Frr;
use super::router::Router;
use crate::model::csid::low_function;
use crate::model::locator;

const FORMAT: &str = "format usid-f3216";
/// The first release that has `format`.
const FORMAT_SINCE: Version = Version::new(10, 2, 0);
/// So many routers are named in a finding.
const NAMED: usize = 8;

pub fn check(router: &Router, frr: &Frr) -> Vec<Finding> {
    let in_frr = frr.locators().unwrap_or_default();
    let own = Vec::from_iter(in_frr.iter().chain(&router.locators).filter(|it| it.usid));
    if own.is_empty() {
        return Vec::new();
    }
    let config = |daemon| frr.running_config(daemon).unwrap_or_default();
    let (zebra, users) = (config("zebra"), config("isisd") + &config("bgpd"));
    let database = frr.show("isisd", "show isis database detail");
    let others = other_routers(&database.unwrap_or_default(), &own);

    let is_counted = |it: &&Locator| {
        let name = format!("locator {}", it.name);
        let lines = zebra
            .lines()
            .map(str::trim)
            .skip_while(|line| *line != name);
        let mut lines = lines.take_while(|line| *line != "exit");
        it.usid
            && users.lines().any(|line| line.trim() == name)
            && !lines.any(|line| line.starts_with("format "))
    };
    let counted = Vec::from_iter(in_frr.iter().filter(is_counted));
    let elsewhere = (!others.is_empty()).then(|| on_others(&others, counted.is_empty()));
    let here = counted.iter().map(|it| on_this_router(frr, it));
    elsewhere.into_iter().chain(here).collect()
}

/// Each other locator of our blocks in which IS-IS shows a low function, with one such SID.
fn other_routers(database: &str, own: &[&Locator]) -> BTreeMap<Ipv6Net, Ipv6Addr> {
    let sids = database.lines().filter_map(|line| {
        let (_, rest) = line.split_once(" End.X SID: ")?;
        let sid: Ipv6Addr = rest.split(',').next()?.parse().ok()?;
        let alike = own.iter().find(|it| locator::block(it).contains(&sid))?;
        let length = alike.prefix.prefix_len();
        let is_ours = own.iter().any(|it| it.prefix.contains(&sid));
        low_function(sid, length).filter(|_| !is_ours)?;
        Some((Ipv6Net::new_assert(sid, length).trunc(), sid))
    });
    sids.collect()
}

fn on_others(others: &BTreeMap<Ipv6Net, Ipv6Addr>, is_packing: bool) -> Finding {
    let named = others.iter().take(NAMED);
    let mut named = Vec::from_iter(named.map(|(locator, sid)| format!("{locator} has {sid}")));
    if others.len() > NAMED {
        named.push(format!("and {} more", others.len() - NAMED));
    }
    let effect = match is_packing {
        true => {
            " srv6d does not read IS-IS, so a list that it packs can leave there by the wrong link."
        }
        false => "",
    };
    Finding::warning(format!(
        "Other routers have adjacency SIDs whose functions can be taken for node ids: {}.{effect} \
         Add `{FORMAT}` to the locator on each of them.",
        named.join(", ")
    ))
}

fn on_this_router(frr: &Frr, locator: &Locator) -> Finding {
    let name = &locator.name;
    let fault = format!(
        "Locator {name} has `behavior usid` and no `format`, so the functions of FRR's SIDs count \
         from 1, as node ids do. While srv6d sees one, it packs no node id behind a uN of this \
         block. A container that is packed elsewhere can leave by the wrong link."
    );
    let banner = frr.show("zebra", "show version").unwrap_or_default();
    let version = banner
        .split_whitespace()
        .nth(1)
        .and_then(|it| it.parse().ok());
    if version.is_some_and(|it: Version| it < FORMAT_SINCE) {
        return Finding::warning(format!(
            "{fault} Upgrade to FRR 10.2 or later, and add `{FORMAT}`."
        ));
    }
    if (locator.block_bits, locator.node_bits) != (32, 16) {
        return Finding::warning(format!(
            "{fault} Give it a /48 in a /32 block, and add `{FORMAT}`."
        ));
    }
    let locator = format!("locator {name}");
    let lines = ["segment-routing", "srv6", "locators", &locator, FORMAT];
    Finding::warning(format!(
        "{fault} The command gives FRR's SIDs in it new values. Mend the other routers first, \
         since srv6d packs again once this one is mended."
    ))
    .fix(frr.configure(&lines))
}
