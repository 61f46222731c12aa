//! `[[route]]`.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::num::NonZeroU16;

use dataplane_shim::{EncapMode, InterfaceName, Path, RouteKey, SegmentList, Via, VrfName};
use ipnet::IpNet;

use super::policies::PolicyNames;
use super::reader::{Table, Unique};
use super::security::Security;
use super::value::Bounded;
use crate::model::report::Origin;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Steering {
    Paths(Vec<Path>),
    Policy(String),
}

/// The routes, and who stated those that are not the file's.
type Routes = (BTreeMap<RouteKey, Steering>, BTreeMap<RouteKey, Origin>);

/// Entries with the same key make one route with several paths.
pub fn read(top: &Table, keys: &Security, policies: &PolicyNames) -> Routes {
    let (mut routes, mut origins) = Routes::default();
    let mut unique = Unique::new();
    top.tables("route", |table| {
        let (key, steering) = read_entry(table, keys, policies)?;
        let to = key.to;
        if table.origin() != Origin::Config {
            origins.insert(key.clone(), table.origin());
        }
        if let Steering::Paths(paths) = &steering {
            let what = format_args!("this path to {to}");
            unique.check(table, "to", (key.clone(), paths.first()?.via.clone()), what);
        }
        match (routes.get_mut(&key), steering) {
            (None, steering) => drop(routes.insert(key, steering)),
            (Some(Steering::Paths(paths)), Steering::Paths(more)) => paths.extend(more),
            _ => table.reject(
                "to",
                format!("a route with `policy` must be the only one to {to}"),
            ),
        }
        Some(())
    });
    (routes, origins)
}

pub fn read_weight(table: &Table) -> NonZeroU16 {
    let weight = table.get::<Bounded<u16, 1, 65535>>("weight");
    (weight.and_then(|weight| NonZeroU16::new(weight.0))).unwrap_or(NonZeroU16::MIN)
}

fn read_entry(
    table: &Table,
    keys: &Security,
    policies: &PolicyNames,
) -> Option<(RouteKey, Steering)> {
    let to: Option<IpNet> = table.require("to");
    let from = table.get::<ipnet::Ipv6Net>("from");
    let vrf: VrfName = table.get("vrf").unwrap_or_default();
    let weight = read_weight(table);
    let policy = policies.named(table);
    let segments = read_headend(table, to, keys);
    let gateway = read_gateway(table, to, &vrf);

    match (table.has("segments"), table.has("via")) {
        _ if table.has("policy") => {
            for key in ["via", "interface", "weight"]
                .iter()
                .filter(|key| table.has(key))
            {
                table.reject(key, format!("a route with `policy` takes no `{key}`"));
            }
        }
        (true, true) => table.reject("via", "a route has `segments` or `via`, not both"),
        (false, false) => table.reject("via", "[[route]] needs `segments` or `via`, or `policy`"),
        (true, false) if table.has("interface") => {
            table.reject("interface", "`interface` goes with `via`, not `segments`");
        }
        (false, true) => {
            for key in ["mode", "hmac-key"].iter().filter(|key| table.has(key)) {
                table.reject(key, format!("`{key}` goes with `segments`, not `via`"));
            }
        }
        _ => {}
    }
    let to = to?;
    if from.is_some() && to.addr().is_ipv4() {
        table.reject("from", format!("`from` is IPv6, but {to} is IPv4"));
    }
    let from = from.filter(|from| from.prefix_len() > 0);
    let steering = if let Some(name) = policy {
        let mode = policies.find(&name).map(|policy| policy.mode);
        check_insertion(table, "policy", mode.unwrap_or_default(), Some(to));
        Steering::Policy(name)
    } else {
        let via = segments.or(gateway)?;
        Steering::Paths(vec![Path {
            via,
            weight,
            account: None,
        }])
    };
    Some((RouteKey { vrf, to, from }, steering))
}

fn check_insertion(table: &Table, key: &str, mode: EncapMode, to: Option<IpNet>) {
    if let (EncapMode::Insert, Some(IpNet::V4(to))) = (mode, to) {
        let why = format!("an SRH can be inserted only into IPv6, and {to} is IPv4");
        table.reject(key, why);
    }
}

pub fn read_segments(table: &Table) -> Option<SegmentList> {
    SegmentList::try_from(table.list("segments")?)
        .map_err(|error| table.reject("segments", error))
        .ok()
}

fn read_headend(table: &Table, to: Option<IpNet>, keys: &Security) -> Option<Via> {
    let mode = table.get("mode").unwrap_or_default();
    let hmac_key = keys.named(table);
    let segments = read_segments(table)?;
    check_insertion(table, "mode", mode, to);
    Some(Via::Segments {
        segments,
        mode,
        hmac_key,
    })
}

fn read_gateway(table: &Table, to: Option<IpNet>, vrf: &VrfName) -> Option<Via> {
    let interface: Option<InterfaceName> = table.get("interface");
    let address: IpAddr = table.get("via")?;
    if let Some(to) = to.filter(|to| to.addr().is_ipv4() != address.is_ipv4()) {
        let why = format!("the gateway {address} is not of the same address family as {to}");
        table.reject("via", why);
    }
    check_neighbor(table, "via", address, interface.as_ref(), vrf);
    Some(Via::Gateway { address, interface })
}

/// Checks a neighbour's address, which is the value of `key`, against `interface` and `vrf`.
pub fn check_neighbor(
    table: &Table,
    key: &str,
    address: IpAddr,
    interface: Option<&InterfaceName>,
    vrf: &VrfName,
) {
    if matches!(address, IpAddr::V6(v6) if v6.is_unicast_link_local()) && !table.has("interface") {
        table.reject(
            key,
            format!("{address} is link-local, so it needs `interface`"),
        );
    }
    if let Some(other) = interface
        .and_then(InterfaceName::vrf)
        .filter(|other| *other != vrf)
    {
        let why = format!("the interface is in VRF {other}, but `vrf` is {vrf}");
        table.reject("interface", why);
    }
}
