//! One SID, route, policy or VPN that is stated outside the file, with the keys that it has there.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use dataplane_shim::RouteKey;
use ipnet::IpNet;

use crate::model::config::{Field, Fields, Kind, Policy};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub kind: Kind,
    pub name: Arc<str>,
}

impl Key {
    /// What tells the object from the others of its kind, however its addresses are spelt.
    pub fn of(kind: Kind, fields: &Fields) -> Result<Self, Nameless> {
        let word = |key| {
            let text = fields.get(key).and_then(Field::as_str);
            let text = text.ok_or(Nameless::Missing(kind, key))?;
            Ok(text.replace(char::is_control, "\u{fffd}"))
        };
        let name = match kind {
            Kind::Sid => match prefix(fields, "address")? {
                Some(sid) if sid.prefix_len() == 128 => sid.addr().to_string(),
                Some(prefix) => prefix.to_string(),
                // An allocated SID is known only by what it does.
                None => Field::Table(fields.clone()).to_string(),
            },
            Kind::Route => route_name(&route_key(fields)?),
            Kind::Policy | Kind::L2vpn => word("name")?,
            Kind::L3vpn => word("vrf")?.trim().to_owned(),
        };
        let name = name.into();
        Ok(Self { kind, name })
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.kind.section(), self.name)
    }
}

/// Why some keys do not tell which object they are.
#[derive(Debug, thiserror::Error)]
pub enum Nameless {
    #[error("each {} needs `{}`", .0.section(), .1)]
    Missing(Kind, &'static str),
    #[error("`{0}`: {1} is not an IP prefix")]
    NotAPrefix(&'static str, String),
    #[error("`from`: {0} is IPv4, and only IPv6 will do")]
    FromIpv4(IpNet),
    #[error("`vrf`: {0}")]
    Vrf(String),
}

#[derive(Debug, PartialEq, Eq)]
pub struct Object {
    pub key: Key,
    /// As they were given. They are what is stored, listed and compared.
    pub fields: Fields,
    /// Set if the source has made it whole, so that there are no keys to read.
    pub(super) policy: Option<Arc<Policy>>,
}

impl Object {
    /// Checks only what names it.
    pub fn new(kind: Kind, fields: Fields) -> Result<Self, Nameless> {
        Ok(Self {
            key: Key::of(kind, &fields)?,
            fields,
            policy: None,
        })
    }

    /// A policy that needs none of the file's settings. `fields` describe it.
    pub fn of_policy(policy: Policy, fields: Fields) -> Self {
        let (kind, name) = (Kind::Policy, policy.name.as_str().into());
        Self {
            key: Key { kind, name },
            fields,
            policy: Some(Arc::new(policy)),
        }
    }

    pub(super) fn route(&self) -> Option<RouteKey> {
        (self.key.kind == Kind::Route).then(|| route_key(&self.fields).ok())?
    }
}

fn prefix(fields: &Fields, key: &'static str) -> Result<Option<IpNet>, Nameless> {
    let Some(value) = fields.get(key) else {
        return Ok(None);
    };
    let text = value.as_str().unwrap_or_default().trim();
    let prefix = (text.parse()).or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    let shown = || (value.as_str()).map_or_else(|| value.to_string(), |text| format!("{text:?}"));
    (prefix.map(Some)).map_err(|_| Nameless::NotAPrefix(key, shown()))
}

fn route_key(fields: &Fields) -> Result<RouteKey, Nameless> {
    let to = prefix(fields, "to")?.ok_or(Nameless::Missing(Kind::Route, "to"))?;
    let from = match prefix(fields, "from")? {
        Some(from @ IpNet::V4(_)) => return Err(Nameless::FromIpv4(from)),
        Some(IpNet::V6(from)) if from.prefix_len() > 0 => Some(from),
        _ => None,
    };
    let vrf = fields.get("vrf").and_then(Field::as_str);
    let vrf = vrf.map(|name| name.trim().parse()).transpose();
    let vrf = vrf.map_err(|why| Nameless::Vrf(format!("{why}")))?;
    let vrf = vrf.unwrap_or_default();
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
