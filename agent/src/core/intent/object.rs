//! One SID, route, policy or VPN that is stated outside the file, with the keys that it has there.

use std::fmt;
use std::net::IpAddr;

use dataplane_shim::RouteKey;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

pub type Fields = Map<String, Value>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Sid,
    Route,
    Policy,
    L3vpn,
    L2vpn,
}

impl Kind {
    pub const ALL: [Self; 5] = [
        Self::Sid,
        Self::Route,
        Self::Policy,
        Self::L3vpn,
        Self::L2vpn,
    ];

    pub fn section(self) -> &'static str {
        match self {
            Self::Sid => "sid",
            Self::Route => "route",
            Self::Policy => "policy",
            Self::L3vpn => "l3vpn",
            Self::L2vpn => "l2vpn",
        }
    }

    pub fn of_section(section: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.section() == section)
    }

    /// What tells the object from the others of its kind, however its addresses are spelt.
    pub fn name(self, fields: &Fields) -> Result<String, String> {
        let word = |key| {
            let needs = || format!("each {} needs `{key}`", self.section());
            let text = fields.get(key).and_then(Value::as_str).ok_or_else(needs)?;
            Ok(text.replace(char::is_control, "\u{fffd}"))
        };
        match self {
            Self::Sid => match prefix(fields, "address")? {
                Some(sid) if sid.prefix_len() == 128 => Ok(sid.addr().to_string()),
                Some(prefix) => Ok(prefix.to_string()),
                // An allocated SID is known only by what it does.
                None => Ok(inline(fields)?.to_string()),
            },
            Self::Route => route_key(fields).map(|key| route_name(&key)),
            Self::Policy | Self::L2vpn => word("name"),
            Self::L3vpn => word("vrf").map(|vrf| vrf.trim().to_owned()),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub kind: Kind,
    pub name: String,
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.kind.section(), self.name)
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct Object {
    pub key: Key,
    pub fields: Fields,
    pub(super) route: Option<RouteKey>,
    /// What the reader is given: an inline table, or for a route one for each of its `paths`.
    pub(super) tables: Vec<String>,
}

impl Object {
    /// Checks only what names it. A field that is null counts as absent.
    pub fn new(kind: Kind, mut fields: Value) -> Result<Self, String> {
        drop_nulls(&mut fields);
        let Value::Object(fields) = fields else {
            return Err(format!("a {} must be a table", kind.section()));
        };
        let name = kind.name(&fields)?;
        let route = (kind == Kind::Route).then(|| route_key(&fields));
        let mut common = fields.clone();
        let paths = match route.as_ref().and_then(|_| common.remove("paths")) {
            Some(Value::Array(paths)) if !paths.is_empty() => paths,
            _ => vec![Value::Null],
        };
        let tables = paths.iter().map(|path| {
            let mut entry = common.clone();
            entry.extend(path.as_object().cloned().unwrap_or_default());
            inline(&entry).map(|table| table.to_string())
        });
        Ok(Self {
            key: Key { kind, name },
            tables: tables.collect::<Result<_, _>>()?,
            route: route.transpose()?,
            fields,
        })
    }
}

fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, field| !field.is_null());
            fields.values_mut().for_each(drop_nulls);
        }
        Value::Array(items) => items.iter_mut().for_each(drop_nulls),
        _ => {}
    }
}

fn inline(fields: &Fields) -> Result<toml::Value, String> {
    toml::Value::try_from(fields).map_err(|error| error.to_string())
}

fn prefix(fields: &Fields, key: &str) -> Result<Option<IpNet>, String> {
    let Some(value) = fields.get(key) else {
        return Ok(None);
    };
    let text = value.as_str().unwrap_or_default().trim();
    let prefix = (text.parse()).or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    prefix
        .map(Some)
        .map_err(|_| format!("`{key}`: {value} is not an IP prefix"))
}

fn route_key(fields: &Fields) -> Result<RouteKey, String> {
    let to = prefix(fields, "to")?.ok_or("each route needs `to`")?;
    let from = match prefix(fields, "from")? {
        Some(IpNet::V4(from)) => {
            return Err(format!("`from`: {from} is IPv4, and only IPv6 will do"));
        }
        Some(IpNet::V6(from)) if from.prefix_len() > 0 => Some(from),
        _ => None,
    };
    let vrf = fields.get("vrf").and_then(Value::as_str);
    let vrf = vrf.map(|name| name.trim().parse()).transpose();
    let vrf = vrf
        .map_err(|why| format!("`vrf`: {why}"))?
        .unwrap_or_default();
    Ok(RouteKey { vrf, to, from })
}

fn route_name(RouteKey { vrf, to, from }: &RouteKey) -> String {
    let from = from.map(|from| format!(" from {from}"));
    let vrf = (!vrf.is_default()).then(|| format!(" in VRF {vrf}"));
    format!(
        "{to}{}{}",
        from.unwrap_or_default(),
        vrf.unwrap_or_default()
    )
}
