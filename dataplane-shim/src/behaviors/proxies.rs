//! End.AS, End.AD and End.AM (draft-ietf-spring-sr-service-programming, section 6).

use ipnet::Ipv6Net;

use super::Definition;
use crate::fib::{Nexthops, ProxyAction, Scope, SidAction, only};
use crate::{Appliance, EncapMode, InnerType, Proxy};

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
