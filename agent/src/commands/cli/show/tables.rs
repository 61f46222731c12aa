//! The table of each topic of `srv6d show`.

use std::io::{self, Write};

use crate::commands::cli::table::{self, duration, joined, or_dash};
use crate::model::report::text::{describe_path, segments, words};
use crate::model::report::{
    self, Drop, Fpm, Locator, Neighbor, Origin, Policy, Route, Sid, Status,
};
use crate::support::logging::escape;

fn state(problem: Option<String>, otherwise: &str) -> String {
    problem.unwrap_or_else(|| otherwise.to_owned())
}

/// As in `frr/isis`.
fn origin(origin: Origin, protocol: Option<String>) -> String {
    protocol.map_or(origin.to_string(), |protocol| {
        format!("{origin}/{protocol}")
    })
}

fn fpm(fpm: &Fpm) -> String {
    let state = match fpm.connected {
        true => format!("zebra is connected, {} routes", fpm.routes),
        false => format!("listening on {}", fpm.listen),
    };
    let problem = fpm.problem.as_ref().map(|why| format!("; {why}"));
    state + &problem.unwrap_or_default()
}

pub fn status(out: &mut dyn Write, status: Status) -> io::Result<()> {
    let fpm = status.frr.fpm.as_ref().map(|it| ("FPM", fpm(it)));
    let frr = match status.frr {
        frr if !frr.enabled => "not enabled".to_owned(),
        frr if frr.connected => format!("connected, version {}", or_dash(frr.version)),
        frr => format!("not connected: {}", or_dash(frr.problem)),
    };
    let source = status.source_address.zip(status.source_origin);
    let source = source.map(|(address, origin)| format!("{address} (from {origin})"));
    let ready = state(status.problem.map(|why| format!("no: {why}")), "yes");
    let dataplane = match status.workers.len() {
        0 => status.dataplane,
        workers => format!("{}, workers: {workers}", status.dataplane),
    };
    let lines = [
        ("Version", status.version),
        ("Configuration", status.config),
        ("Uptime", duration(status.uptime_seconds)),
        ("Ready", ready),
        ("Data plane", dataplane),
        ("Outer source", or_dash(source)),
        ("Router id", or_dash(status.router_id)),
        ("FRR", frr),
    ];
    let sources = Vec::from_iter(status.sid_sources.iter().map(ToString::to_string));
    let sources = (!sources.is_empty()).then(|| ("SID sources", sources.join(", ")));
    let lines = lines.into_iter().chain(fpm).chain(sources);
    table::write(out, lines.map(|(name, value)| [name.to_owned(), value]))?;
    if status.interfaces.is_empty() {
        return Ok(());
    }
    writeln!(out)?;
    let header = ["INTERFACE", "VRF", "RECEIVED", "SENT", "STATE"];
    let rows = status.interfaces.into_iter().map(|interface| {
        let io = interface.io.filter(|io| io != "af-packet");
        let attached = io.map_or("attached".to_owned(), |io| format!("attached: {io}"));
        [
            interface.name.to_string(),
            or_dash(interface.vrf),
            interface.received.packets.to_string(),
            interface.sent.packets.to_string(),
            state(interface.problem, &attached),
        ]
    });
    table::write_with_header(out, header, rows)
}

pub fn locators(out: &mut dyn Write, locators: Vec<Locator>) -> io::Result<()> {
    let header = [
        "NAME",
        "PREFIX",
        "BLOCK/NODE/FUNCTION",
        "FORMAT",
        "ORIGIN",
        "STATE",
    ];
    let rows = locators.into_iter().map(|locator| {
        let bits = locator.structure;
        let format = bits.map(|_| if locator.usid { "uSID" } else { "classic" });
        [
            locator.name,
            or_dash(locator.prefix),
            or_dash(bits.map(|b| format!("{}/{}/{}", b.block_bits, b.node_bits, b.function_bits))),
            or_dash(format),
            locator.origin.to_string(),
            state(locator.problem, "up"),
        ]
    });
    table::write_with_header(out, header, rows)
}

pub fn sids(out: &mut dyn Write, sids: Vec<Sid>) -> io::Result<()> {
    let header = [
        "SID", "BEHAVIOR", "FLAVORS", "VRF", "TO", "LOCATOR", "OWNER", "PACKETS", "BYTES", "STATE",
    ];
    let rows = sids.into_iter().map(|sid| {
        let to = words([
            sid.nexthop.map(|via| format!("via {via}")),
            sid.interface.as_ref().map(|name| format!("dev {name}")),
            sid.segments
                .as_ref()
                .map(|list| segments(list.as_slice(), &sid.sent)),
            sid.policy.as_ref().map(|name| format!("policy {name}")),
            sid.hmac_key.map(|id| format!("hmac-key {id}")),
            sid.table_free.as_ref().map(ToString::to_string),
            sid.details(),
        ]);
        [
            or_dash(sid.label()),
            sid.behavior,
            joined(&sid.flavors),
            or_dash(sid.vrf),
            to,
            or_dash(sid.locator),
            origin(sid.owner, sid.protocol),
            sid.traffic.packets.to_string(),
            sid.traffic.bytes.to_string(),
            report::installed(&sid.problem),
        ]
    });
    table::write_with_header(out, header, rows)
}

pub fn routes(out: &mut dyn Write, routes: Vec<Route>) -> io::Result<()> {
    let mut rows = Vec::new();
    for route in routes {
        let state = route.state();
        let weighted = route.paths.iter().any(|path| path.weight != 1);
        let mut paths = route.paths.iter().map(|path| describe_path(path, weighted));
        let from = route.from.map(|from| format!(" from {from}"));
        rows.push([
            route.vrf.to_string(),
            format!("{}{}", route.to, from.unwrap_or_default()),
            origin(route.origin, route.protocol),
            or_dash(paths.next()),
            state,
        ]);
        let blank = String::new;
        rows.extend(paths.map(|path| [blank(), blank(), blank(), path, blank()]));
    }
    table::write_with_header(out, ["VRF", "PREFIX", "ORIGIN", "PATH", "STATE"], rows)
}

pub fn policies(out: &mut dyn Write, policies: Vec<Policy>) -> io::Result<()> {
    if policies.is_empty() {
        return writeln!(out, "No SR policies.");
    }
    for (index, policy) in policies.into_iter().enumerate() {
        let facts = [
            Some(if policy.up { "up" } else { "down" }.to_owned()),
            policy.color.map(|color| format!("color {color}")),
            policy.endpoint.map(|address| format!("endpoint {address}")),
            Some(format!("mode {}", policy.mode)),
            Some(format!("from {}", policy.origin)),
            policy.binding_sid.map(|sid| format!("binding SID {sid}")),
            policy.hmac_key.map(|id| format!("hmac-key {id}")),
            Some(format!("{} packets", policy.traffic.packets)),
        ];
        let facts = Vec::from_iter(facts.into_iter().flatten()).join(", ");
        let gap = if index > 0 { "\n" } else { "" };
        writeln!(out, "{gap}Policy {}: {facts}", escape(&policy.name))?;
        let rows = policy.candidates.iter().flat_map(|candidate| {
            candidate.lists.iter().map(|list| {
                let valid = if candidate.active {
                    "active"
                } else {
                    "standby"
                };
                [
                    candidate.preference.to_string(),
                    or_dash(candidate.name.as_ref()),
                    list.weight.to_string(),
                    segments(list.segments.as_slice(), &list.sent),
                    list.traffic.packets.to_string(),
                    state(
                        list.problem.as_ref().map(|why| format!("invalid: {why}")),
                        valid,
                    ),
                ]
            })
        });
        let header = [
            "PREFERENCE",
            "CANDIDATE",
            "WEIGHT",
            "SEGMENTS",
            "PACKETS",
            "STATE",
        ];
        table::write_with_header(out, header, rows)?;
    }
    Ok(())
}

pub fn neighbors(out: &mut dyn Write, neighbors: Vec<Neighbor>) -> io::Result<()> {
    let header = [
        "NEIGHBOR",
        "AS",
        "STATE",
        "UP",
        "FAMILIES",
        "RECEIVED",
        "SENT",
        "LAST ERROR",
    ];
    let rows = neighbors.into_iter().map(|neighbor| {
        [
            neighbor.address.to_string(),
            neighbor.asn.to_string(),
            neighbor.state,
            or_dash(neighbor.uptime_seconds.map(duration)),
            joined(&neighbor.families),
            neighbor.prefixes_received.to_string(),
            neighbor.prefixes_sent.to_string(),
            or_dash(neighbor.last_error),
        ]
    });
    table::write_with_header(out, header, rows)
}

pub fn drops(out: &mut dyn Write, mut drops: Vec<Drop>) -> io::Result<()> {
    drops.retain(|drop| drop.packets > 0);
    if drops.is_empty() {
        return writeln!(out, "No packet has been dropped.");
    }
    let rows = drops
        .into_iter()
        .map(|drop| [drop.reason, drop.packets.to_string(), drop.meaning]);
    table::write_with_header(out, ["REASON", "PACKETS", "MEANING"], rows)
}
