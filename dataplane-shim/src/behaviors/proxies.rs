//! End.AS, End.AD and End.AM (draft-ietf-spring-sr-service-programming, section 6).

use ipnet::Ipv6Net;

use super::Definition;
use super::syntax::{Keys, Syntax};
use crate::fib::{Nexthops, ProxyAction, Scope, SidAction, only};
use crate::{Appliance, ApplianceAddress, Behavior, EncapMode, InnerType, Proxy};

#[rustfmt::skip]
pub(super) const END_AS: Syntax = Syntax::new(
    "End.AS",
    &["inner", "interface", "return-interface", "nexthop", "nexthop-mac", "segments", "source"],
    read_static,
);
#[rustfmt::skip]
pub(super) const END_AD: Syntax = Syntax::new(
    "End.AD",
    &["inner", "interface", "return-interface", "nexthop", "nexthop-mac"],
    read_dynamic,
);
#[rustfmt::skip]
pub(super) const END_AM: Syntax = Syntax::new(
    "End.AM",
    &["interface", "return-interface", "nexthop", "nexthop-mac", "nat"],
    read_masquerading,
);

fn read_static(keys: &dyn Keys) -> Option<Behavior> {
    if !keys.has("segments") {
        let why = "End.AS needs `segments`: the rest of the way, after the appliance";
        keys.reject("segments", why);
    }
    let (segments, source) = (keys.segments(), keys.routable("source"));
    let appliance = read_appliance(keys, keys.inner_type(keys.required("inner")))?;
    let proxy = segments.map(|segments| Proxy::Static { segments, source })?;
    Some(Behavior::Proxy(proxy, appliance))
}

fn read_dynamic(keys: &dyn Keys) -> Option<Behavior> {
    let appliance = read_appliance(keys, keys.inner_type(keys.required("inner")))?;
    Some(Behavior::Proxy(Proxy::Dynamic, appliance))
}

fn read_masquerading(keys: &dyn Keys) -> Option<Behavior> {
    let nat = keys.flag("nat").unwrap_or(false);
    let appliance = read_appliance(keys, Some(InnerType::Ipv6))?;
    Some(Behavior::Proxy(Proxy::Masquerading { nat }, appliance))
}

fn read_appliance(keys: &dyn Keys, inner: Option<InnerType>) -> Option<Appliance> {
    let out = keys.interface(keys.required("interface"));
    let back = keys.interface("return-interface");
    let ip = keys.neighbor("nexthop").map(ApplianceAddress::Ip);
    let mac = keys.unicast_mac("nexthop-mac").map(ApplianceAddress::Mac);
    let inner = inner?;
    let mut given = ["nexthop", "nexthop-mac"]
        .into_iter()
        .filter(|key| keys.has(key));
    match (inner, given.next(), given.next()) {
        (InnerType::Ethernet, Some(key), _) => {
            let why = format!("Ethernet frames keep their addresses, so there is no `{key}`");
            keys.reject(key, &why);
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
        address: ip.or(mac),
        back: back.unwrap_or_else(|| out.clone()),
        out,
    })
}

pub(super) struct SrProxy<'a>(pub &'a Proxy, pub &'a Appliance);

impl Definition for SrProxy<'_> {
    fn compile(&self, scope: &mut Scope<'_>, _: Ipv6Net) -> Result<SidAction, String> {
        let Self(proxy, appliance) = *self;
        let (out, back) = (scope.port(&appliance.out)?, scope.port(&appliance.back)?);
        if appliance.address.is_none() != (appliance.inner == InnerType::Ethernet) {
            return Err("an appliance has a next hop unless it takes Ethernet".to_owned());
        }
        let onward = match proxy {
            Proxy::Static { segments, .. } => {
                only(scope.segments(segments, EncapMode::Encap, None, None)?)
            }
            Proxy::Dynamic | Proxy::Masquerading { .. } => Nexthops::default(),
        };
        Ok(SidAction::Proxy(Box::new(ProxyAction {
            proxy: proxy.clone(),
            appliance: appliance.clone(),
            out,
            back,
            onward,
        })))
    }
}
