//! The guard's sets, and what each holds of a [`Policy`].

use super::Policy;
use crate::netlink::nftables::Set;

pub(super) const SOURCE_AT: u32 = 8;
pub(super) const DESTINATION_AT: u32 = 24;

macro_rules! names {
    ($($variant:ident $name:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub(super) enum Name {
            $($variant,)*
        }

        impl Name {
            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

names! {
    External "external",
    Customers "customers",
    VrfLinks "vrf_links",
    Ports "ports",
    OwnRoutes "own_routes",
    Blocks "blocks",
    Sids "sids",
    Protected "protected",
    Inside "inside",
    Services "services",
    TunnelEnds "tunnel_ends",
    Addresses "addresses",
    Exits "exits",
    UnderExits "under_exits",
    Shared "shared",
    SharedTunnels "shared_tunnels",
    HostOnly "host_only",
    InnerInside "inner_inside",
    InnerProtected "inner_protected",
    InnerAddresses "inner_addresses",
}

impl Name {
    pub fn set(self, policy: &Policy) -> Set {
        let protected = policy.blocks.iter().chain(&policy.sids).copied();
        let inside = policy.sid_sources.as_ref().unwrap_or(&policy.blocks);
        let shared = policy.shared.iter();
        match self {
            Self::External => Set::Links(policy.external.clone()),
            Self::Customers => Set::Links(policy.customers.keys().cloned().collect()),
            Self::VrfLinks => Set::Links(policy.vrf_links.clone()),
            Self::Ports => Set::Links(policy.ports.clone().unwrap_or_default()),
            Self::OwnRoutes => {
                let all = policy.customers.iter().flat_map(|(link, routes)| {
                    routes.iter().map(move |route| (link.clone(), *route))
                });
                Set::PrefixesByLink(all.collect())
            }
            Self::Blocks => Set::prefixes(policy.blocks.clone()),
            Self::Sids => Set::prefixes(policy.sids.clone()),
            Self::Protected => Set::prefixes(protected),
            Self::Inside => Set::prefixes(inside.clone()),
            Self::Services => Set::prefixes(policy.services.clone()),
            Self::TunnelEnds => Set::prefixes(policy.tunnel_ends.clone()),
            Self::Addresses => Set::prefixes(policy.addresses.clone()),
            Self::Shared => Set::prefixes(shared.map(|it| (*it.0).into())),
            Self::SharedTunnels => Set::prefixes(
                shared
                    .filter(|it| it.1.decapsulates)
                    .map(|it| (*it.0).into()),
            ),
            Self::HostOnly => Set::apart(policy.host_only.iter().flat_map(|it| it.1.clone())),
            Self::InnerInside => Set::inner_prefixes(SOURCE_AT, inside.clone()),
            Self::InnerProtected => Set::inner_prefixes(DESTINATION_AT, protected),
            Self::InnerAddresses => Set::inner_prefixes(DESTINATION_AT, policy.addresses.clone()),
            Self::Exits => Set::inner_prefixes(DESTINATION_AT, policy.exits.clone()),
            Self::UnderExits => Set::inner_prefixes(DESTINATION_AT, policy.under_exits.clone()),
        }
    }
}
