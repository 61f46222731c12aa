//! The keys of the `[[sid]]`s of a service chain: End.AN.NF, End.AS, End.AD and End.AM.

use std::net::IpAddr;

use dataplane_shim::{
    Appliance, ApplianceAddress, Behavior, InnerType, InterfaceName, MAX_ARG_BITS, Netfilter,
    Proxy, VrfName,
};
use toml::de::DeValue;

use super::reader::Table;
use super::routes::read_segments;
use super::value::{Bounded, FromValue, keyword, parse_mac, string};

pub const NETFILTER_KEYS: &[&str] = &["arg-bits", "netns"];
#[rustfmt::skip]
pub const STATIC_KEYS: &[&str] =
    &["inner", "interface", "return-interface", "nexthop", "nexthop-mac", "segments", "source"];
#[rustfmt::skip]
pub const DYNAMIC_KEYS: &[&str] =
    &["inner", "interface", "return-interface", "nexthop", "nexthop-mac"];
#[rustfmt::skip]
pub const MASQUERADING_KEYS: &[&str] =
    &["interface", "return-interface", "nexthop", "nexthop-mac", "nat"];

impl FromValue for InnerType {
    fn from_value(value: &DeValue) -> Result<Self, String> {
        let types = [Self::Ipv4, Self::Ipv6, Self::Ethernet];
        keyword(value, &types.map(|it| (it.name(), it)))
    }
}

struct UnicastMac([u8; 6]);

impl FromValue for UnicastMac {
    fn from_value(value: &DeValue) -> Result<Self, String> {
        let text = string(value)?.trim();
        match parse_mac(text)? {
            mac if mac == [0; 6] || mac[0] & 1 == 1 => {
                Err(format!("{text} is not a unicast MAC address"))
            }
            mac => Ok(Self(mac)),
        }
    }
}

pub fn netfilter(table: &Table) -> Option<Behavior> {
    let bits = table.get::<Bounded<u8, 0, { MAX_ARG_BITS as i64 }>>("arg-bits");
    Some(Behavior::EndAnNf(Netfilter {
        arg_bits: bits.map_or(0, |bits| bits.0),
        netns: (table.get::<VrfName>("netns")).filter(|name| !name.is_default()),
    }))
}

pub fn static_proxy(table: &Table) -> Option<Behavior> {
    if !table.has("segments") {
        let why = "End.AS needs `segments`: the rest of the way, after the appliance";
        table.reject("segments", why);
    }
    let (segments, source) = (read_segments(table), table.get("source"));
    let appliance = appliance(table, table.require("inner"))?;
    let segments = segments?;
    Some(Behavior::Proxy(
        Proxy::Static { segments, source },
        appliance,
    ))
}

pub fn dynamic_proxy(table: &Table) -> Option<Behavior> {
    let appliance = appliance(table, table.require("inner"))?;
    Some(Behavior::Proxy(Proxy::Dynamic, appliance))
}

pub fn masquerading_proxy(table: &Table) -> Option<Behavior> {
    let nat = table.get("nat").unwrap_or(false);
    let appliance = appliance(table, Some(InnerType::Ipv6))?;
    Some(Behavior::Proxy(Proxy::Masquerading { nat }, appliance))
}

fn appliance(table: &Table, inner: Option<InnerType>) -> Option<Appliance> {
    let out: Option<InterfaceName> = table.require("interface");
    let back: Option<InterfaceName> = table.get("return-interface");
    let ip = table.get::<IpAddr>("nexthop").map(ApplianceAddress::Ip);
    let mac = table.get::<UnicastMac>("nexthop-mac");
    let inner = inner?;
    let mut given = ["nexthop", "nexthop-mac"]
        .into_iter()
        .filter(|key| table.has(key));
    match (inner, given.next(), given.next()) {
        (InnerType::Ethernet, Some(key), _) => {
            let why = format!("Ethernet frames keep their addresses, so there is no `{key}`");
            table.reject(key, why);
        }
        (InnerType::Ethernet, None, _) | (_, Some(_), None) => {}
        (_, _, second) => table.reject(
            second.unwrap_or("nexthop"),
            "this proxy needs one of `nexthop` and `nexthop-mac`: the appliance's address",
        ),
    }
    let out = out?;
    Some(Appliance {
        inner,
        address: ip.or(mac.map(|mac| ApplianceAddress::Mac(mac.0))),
        back: back.unwrap_or_else(|| out.clone()),
        out,
    })
}

/// The proxies so far. A packet from an appliance says nothing of its SID but by where it arrives.
#[derive(Default)]
pub struct ReturnInterfaces(Vec<(Proxy, Appliance)>);

impl ReturnInterfaces {
    pub fn check(&mut self, table: &Table, proxy: &Proxy, appliance: &Appliance) {
        let shares = |other: &Proxy, inner: InnerType| match (proxy, other) {
            (Proxy::Masquerading { .. }, Proxy::Masquerading { .. }) => proxy == other,
            _ => {
                inner != appliance.inner && ![inner, appliance.inner].contains(&InnerType::Ethernet)
            }
        };
        let clashes = |(other, its): &(Proxy, Appliance)| {
            its.back == appliance.back && !shares(other, its.inner)
        };
        if self.0.iter().any(clashes) {
            let stated = table.has("return-interface");
            table.reject(
                if stated {
                    "return-interface"
                } else {
                    "interface"
                },
                format!(
                    "another proxy's packets already return on {}; two can share it only if one \
                     is for IPv4 and one for IPv6, or both are End.AM with the same `nat`",
                    appliance.back
                ),
            );
        }
        self.0.push((proxy.clone(), appliance.clone()));
    }
}
