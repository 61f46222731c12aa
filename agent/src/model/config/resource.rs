//! What objects contend for or refer to, and the words for each way in which that goes wrong.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use bgp_srv6::RouteDistinguisher;
use dataplane_shim::{Circuit, InterfaceName, Vlans, VrfName};
use ipnet::{IpNet, Ipv6Net};

use super::return_ports::ReturnClass;
use super::routes::cannot_insert;
use super::statement::Kind;
use crate::model::state::Purpose;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Resource {
    PolicyName(Arc<str>),
    PolicyKey(u32, IpAddr),
    /// The steering of IPv4 into the policy with this name.
    Ipv4Steering(Arc<str>),
    Sid(Ipv6Net),
    Purpose(Arc<Purpose>),
    LineName(Arc<str>),
    /// Frames are told apart by their VLAN ids, whatever the TPID.
    Circuit(InterfaceName, Vlans),
    /// The tags by which the SID of several lines tells one of them.
    CarriedVlan(Ipv6Addr, Vlans),
    LineId(RouteDistinguisher, u32),
    /// A port, as the place of a line that has all of it.
    WholePort(InterfaceName),
    /// A port, as the place of lines that have a VLAN each.
    TaggedPort(InterfaceName),
    /// A port on which packets come back to a SID.
    ReturnPort(InterfaceName, ReturnClass),
    L3vpn(VrfName),
    Rd(RouteDistinguisher),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Role {
    /// No other object may own or share it.
    Owns,
    /// Others may share it too, but none may own it.
    Shares,
    /// Some object must own it.
    Needs,
    /// No later object may use it.
    Excludes,
    Uses,
}

/// What a message says of an object, and cannot tell from the resource.
#[derive(Clone, Copy, Debug)]
pub(super) enum Detail {
    None,
    Behavior(&'static str),
    Destination(IpNet),
}

/// What one object does with one resource.
pub(super) struct Usage {
    pub role: Role,
    pub resource: Resource,
    /// The key at which a mistake is reported, and another for when that one is absent.
    pub keys: (&'static str, Option<&'static str>),
    pub detail: Detail,
}

impl Usage {
    pub fn new(key: &'static str, role: Role, resource: Resource) -> Self {
        Self {
            role,
            resource,
            keys: (key, None),
            detail: Detail::None,
        }
    }

    pub fn owning(key: &'static str, resource: Resource) -> Self {
        Self::new(key, Role::Owns, resource)
    }

    /// That of the key `policy`.
    pub fn of_policy(name: &str) -> Self {
        Self::new("policy", Role::Needs, Resource::PolicyName(name.into()))
    }

    pub fn with(self, detail: Detail) -> Self {
        Self { detail, ..self }
    }
}

impl Resource {
    /// What an object of this kind calls it.
    pub(super) fn name(&self, kind: Kind, role: Role, detail: Detail) -> String {
        match self {
            Self::PolicyName(name) | Self::Ipv4Steering(name) => format!("policy {name:?}"),
            Self::PolicyKey(color, endpoint) => {
                format!("a policy with color {color} and endpoint {endpoint}")
            }
            Self::Sid(prefix) if kind == Kind::L2vpn => format!("SID {}", prefix.addr()),
            Self::Sid(prefix) => format!("SID {prefix}"),
            Self::Purpose(purpose) => {
                let (name, locator) = (detail.behavior(), &purpose.locator);
                format!("this {name} SID of locator {locator:?}")
            }
            Self::LineName(name) => format!("line {name:?}"),
            Self::Circuit(port, vlans) => format!("circuit {}", Circuit::new(port.clone(), *vlans)),
            Self::CarriedVlan(sid, outer) if role == Role::Shares => {
                format!("the outer carried VLAN {outer} of SID {sid}")
            }
            Self::CarriedVlan(sid, vlans) => format!("carried VLAN {vlans} of SID {sid}"),
            Self::LineId(rd, id) => format!("local-id {id} with route distinguisher {rd}"),
            Self::WholePort(port) | Self::TaggedPort(port) | Self::ReturnPort(port, _) => {
                port.to_string()
            }
            Self::L3vpn(vrf) => format!("a VPN for VRF {vrf}"),
            Self::Rd(rd) => format!("route distinguisher {rd}"),
        }
    }

    /// Why an object cannot use it, when an earlier one excludes that.
    pub(super) fn exclusion(&self, earlier: Detail, user: Detail) -> String {
        match (self, user) {
            (_, Detail::Destination(to)) => cannot_insert(to),
            (Self::ReturnPort(port, _), _) => ReturnClass::clash(port),
            _ => format!(
                "{} leads to the appliance of an {} SID, so it cannot carry this line",
                self.name(Kind::L2vpn, Role::Uses, user),
                earlier.behavior()
            ),
        }
    }
}

impl Detail {
    fn behavior(self) -> &'static str {
        match self {
            Self::Behavior(name) => name,
            Self::None | Self::Destination(_) => "",
        }
    }
}
