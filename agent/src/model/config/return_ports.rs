//! Which SIDs and lines can share the ports by which appliances send packets back.

use dataplane_shim::{Behavior, InnerType, InterfaceName, Proxy};

use super::resource::{Detail, Resource, Role, Usage};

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
