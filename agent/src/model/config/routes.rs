//! `[[route]]`.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::num::NonZeroU16;
use std::sync::Arc;

use dataplane_shim::{EncapMode, InterfaceName, Path, RouteKey, SegmentList, Via, VrfName};
use ipnet::IpNet;

use super::field::{Field, Fields};
use super::policies;
use super::reader::{Table, Unique};
use super::resource::{Detail, Resource, Role, Usage};
use super::security::Security;
use super::statement::{Settings, Statement};
use super::value::Bounded;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Steering {
    Paths(Vec<Path>),
    Policy(String),
}

/// The routes of some tables. Tables with the same key make one route with several paths.
#[derive(Default)]
pub(super) struct Routes {
    routes: BTreeMap<RouteKey, Steering>,
    paths: Unique<(RouteKey, Via)>,
}

impl Routes {
    /// Returns the route as this table alone has it.
    pub fn read(&mut self, table: &Table, settings: &Settings) -> Option<Statement> {
        let (key, steering) = read_entry(table, settings.security)?;
        let to = key.to;
        if let Steering::Paths(paths) = &steering {
            let what = format_args!("this path to {to}");
            (self.paths).check(table, "to", (key.clone(), paths.first()?.via.clone()), what);
        }
        match (self.routes.get_mut(&key), steering.clone()) {
            (None, steering) => drop(self.routes.insert(key.clone(), steering)),
            (Some(Steering::Paths(paths)), Steering::Paths(more)) => paths.extend(more),
            _ => table.reject(
                "to",
                format!("a route with `policy` must be the only one to {to}"),
            ),
        }
        Some(Statement::Route(key, Arc::new(steering)))
    }

    pub fn into_statements(self) -> impl Iterator<Item = Statement> {
        (self.routes.into_iter()).map(|(key, it)| Statement::Route(key, Arc::new(it)))
    }
}

/// Outside the file a route is one object, which stands for a table for each of its `paths`.
pub fn tables(route: &Fields) -> Vec<Fields> {
    let mut common = route.clone();
    let paths = match common.remove("paths") {
        Some(Field::List(paths)) if !paths.is_empty() => paths,
        _ => return vec![common],
    };
    let table = |path| {
        let mut table = common.clone();
        if let Field::Table(keys) = path {
            table.extend(keys);
        }
        table
    };
    paths.into_iter().map(table).collect()
}

pub(super) fn usages(key: &RouteKey, steering: &Steering) -> Vec<Usage> {
    let Steering::Policy(name) = steering else {
        return Vec::new();
    };
    let mut usages = vec![Usage::of_policy(name)];
    if key.to.addr().is_ipv4() {
        let resource = Resource::Ipv4Steering(name.as_str().into());
        usages.push(Usage::new("policy", Role::Uses, resource).with(Detail::Destination(key.to)));
    }
    usages
}

pub fn read_weight(table: &Table) -> NonZeroU16 {
    let weight = table.get::<Bounded<u16, 1, 65535>>("weight");
    (weight.and_then(|weight| NonZeroU16::new(weight.0))).unwrap_or(NonZeroU16::MIN)
}

fn read_entry(table: &Table, keys: &Security) -> Option<(RouteKey, Steering)> {
    let to: Option<IpNet> = table.require("to");
    let from = table.get::<ipnet::Ipv6Net>("from");
    let vrf: VrfName = table.get("vrf").unwrap_or_default();
    let weight = read_weight(table);
    let policy = policies::named(table);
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

pub fn cannot_insert(to: IpNet) -> String {
    format!("an SRH can be inserted only into IPv6, and {to} is IPv4")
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
    if let (EncapMode::Insert, Some(to @ IpNet::V4(_))) = (mode, to) {
        table.reject("mode", cannot_insert(to));
    }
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
