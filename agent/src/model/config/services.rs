//! The keys of the `[[sid]]`s of a service chain: End.AN.NF, End.AS, End.AD and End.AM.

use std::net::IpAddr;

use dataplane_shim::{
    Appliance, ApplianceAddress, Behavior, InnerType, InterfaceName, MAX_ARG_BITS, Netfilter,
    Proxy, VrfName,
};
use ipnet::Ipv6Net;

use super::behaviors::Syntax;
use super::keys::Keys;
use super::resource::{Detail, Resource, Role, Usage};
use super::value::{Bounded, FromValue, Value, keyword, parse_mac, string};
use crate::model::locator;

pub const END_AN_NF: Syntax = Syntax::new("End.AN.NF", &["arg-bits", "netns"], netfilter);
#[rustfmt::skip]
pub const END_AS: Syntax = Syntax::new(
    "End.AS",
    &["inner", "interface", "return-interface", "nexthop", "nexthop-mac", "segments", "source"],
    static_proxy,
);
#[rustfmt::skip]
pub const END_AD: Syntax = Syntax::new(
    "End.AD",
    &["inner", "interface", "return-interface", "nexthop", "nexthop-mac"],
    dynamic_proxy,
);
#[rustfmt::skip]
pub const END_AM: Syntax = Syntax::new(
    "End.AM",
    &["interface", "return-interface", "nexthop", "nexthop-mac", "nat"],
    masquerading_proxy,
);

impl FromValue for InnerType {
    fn from_value(value: Value) -> Result<Self, String> {
        let types = [Self::Ipv4, Self::Ipv6, Self::Ethernet];
        keyword(value, &types.map(|it| (it.name(), it)))
    }
}

struct UnicastMac([u8; 6]);

impl FromValue for UnicastMac {
    fn from_value(value: Value) -> Result<Self, String> {
        let text = string(value)?.trim();
        match parse_mac(text)? {
            mac if mac == [0; 6] || mac[0] & 1 == 1 => {
                Err(format!("{text} is not a unicast MAC address"))
            }
            mac => Ok(Self(mac)),
        }
    }
}

fn netfilter(keys: &Keys) -> Option<Behavior> {
    let bits = keys.get::<Bounded<u8, 0, { MAX_ARG_BITS as i64 }>>("arg-bits");
    let arg_bits = bits.map_or(0, |bits| bits.0);
    check_argument(keys, arg_bits);
    Some(Behavior::EndAnNf(Netfilter {
        arg_bits,
        netns: (keys.get::<VrfName>("netns")).filter(|name| !name.is_default()),
    }))
}

/// The SID's prefix must leave its argument out. FRR's locators are checked once they are known.
fn check_argument(keys: &Keys, bits: u8) {
    let longest = 128 - bits;
    match (keys.address, keys.locator) {
        (Some(address), _) if address.prefix_len() > longest => {
            let meant = Ipv6Net::new_assert(address.addr(), longest).trunc();
            let why =
                format!("{address} leaves no room for {bits} arg-bits; did you mean \"{meant}\"?");
            keys.reject("address", why);
        }
        (None, Some(own)) => {
            if let Err(why) = locator::check_argument_room(own, bits) {
                keys.reject("arg-bits", why);
            }
        }
        _ => {}
    }
}

fn static_proxy(keys: &Keys) -> Option<Behavior> {
    if !keys.has("segments") {
        let why = "End.AS needs `segments`: the rest of the way, after the appliance";
        keys.reject("segments", why);
    }
    let (segments, source) = (keys.segments(), keys.get("source"));
    let appliance = appliance(keys, keys.require("inner"))?;
    let segments = segments?;
    Some(Behavior::Proxy(
        Proxy::Static { segments, source },
        appliance,
    ))
}

fn dynamic_proxy(keys: &Keys) -> Option<Behavior> {
    let appliance = appliance(keys, keys.require("inner"))?;
    Some(Behavior::Proxy(Proxy::Dynamic, appliance))
}

fn masquerading_proxy(keys: &Keys) -> Option<Behavior> {
    let nat = keys.get("nat").unwrap_or(false);
    let appliance = appliance(keys, Some(InnerType::Ipv6))?;
    Some(Behavior::Proxy(Proxy::Masquerading { nat }, appliance))
}

fn appliance(keys: &Keys, inner: Option<InnerType>) -> Option<Appliance> {
    let out: Option<InterfaceName> = keys.require("interface");
    let back: Option<InterfaceName> = keys.get("return-interface");
    let ip = keys.get::<IpAddr>("nexthop").map(ApplianceAddress::Ip);
    let mac = keys.get::<UnicastMac>("nexthop-mac");
    let inner = inner?;
    let mut given = ["nexthop", "nexthop-mac"]
        .into_iter()
        .filter(|key| keys.has(key));
    match (inner, given.next(), given.next()) {
        (InnerType::Ethernet, Some(key), _) => {
            let why = format!("Ethernet frames keep their addresses, so there is no `{key}`");
            keys.reject(key, why);
        }
        (InnerType::Ethernet, None, _) | (_, Some(_), None) => {}
        (_, _, second) => keys.reject(
            second.unwrap_or("nexthop"),
            "this proxy needs one of `nexthop` and `nexthop-mac`: the appliance's address",
        ),
    }
    let out = out?;
    keys.check_listed("interface", &out);
    if let Some(back) = back.as_ref().filter(|back| **back != out) {
        keys.check_listed("return-interface", back);
    }
    Some(Appliance {
        inner,
        address: ip.or(mac.map(|mac| ApplianceAddress::Mac(mac.0))),
        back: back.unwrap_or_else(|| out.clone()),
        out,
    })
}

/// What comes back from an appliance. A packet says nothing of its SID but by where it arrives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ReturnClass {
    Inner(InnerType),
    Masqueraded { nat: bool },
}

impl ReturnClass {
    const ALL: [Self; 5] = [
        Self::Inner(InnerType::Ipv4),
        Self::Inner(InnerType::Ipv6),
        Self::Inner(InnerType::Ethernet),
        Self::Masqueraded { nat: false },
        Self::Masqueraded { nat: true },
    ];

    fn can_share_with(self, other: Self) -> bool {
        let inner = |class| match class {
            Self::Inner(inner) => inner,
            Self::Masqueraded { .. } => InnerType::Ipv6,
        };
        let types = [self, other].map(inner);
        match (self, other) {
            (Self::Masqueraded { .. }, Self::Masqueraded { .. }) => self == other,
            _ => types[0] != types[1] && !types.contains(&InnerType::Ethernet),
        }
    }

    pub fn clash(port: &InterfaceName) -> String {
        format!(
            "another proxy's packets already return on {port}; two can share it only if one is \
             for IPv4 and one for IPv6, or both are End.AM with the same `nat`"
        )
    }
}

/// The ports that a behaviour keeps other SIDs and lines from.
pub(super) fn usages(behavior: &Behavior) -> Vec<Usage> {
    let Behavior::Proxy(proxy, appliance) = behavior else {
        return Vec::new();
    };
    let own = match *proxy {
        Proxy::Masquerading { nat } => ReturnClass::Masqueraded { nat },
        _ => ReturnClass::Inner(appliance.inner),
    };
    let usage = |role, resource| Usage {
        role,
        resource,
        keys: ("return-interface", Some("interface")),
        detail: Detail::Behavior(behavior.name()),
    };
    let returning = |class| Resource::ReturnPort(appliance.back.clone(), class);
    let rivals = (ReturnClass::ALL.into_iter()).filter(|it| !own.can_share_with(*it));
    let mut excluded = Vec::from_iter(rivals.map(returning));
    for port in [&appliance.out, &appliance.back] {
        // An Ethernet proxy takes its ports whole, and so does a line without a VLAN.
        excluded.push(Resource::WholePort(port.clone()));
        if appliance.inner == InnerType::Ethernet {
            excluded.push(Resource::TaggedPort(port.clone()));
        }
    }
    let excluded = excluded.into_iter().map(|it| usage(Role::Excludes, it));
    excluded
        .chain([usage(Role::Uses, returning(own))])
        .collect()
}
