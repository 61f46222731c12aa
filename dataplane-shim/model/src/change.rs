//! The stream of changes that a back end receives.

use std::net::Ipv6Addr;

use ipnet::Ipv6Net;

use crate::{Circuit, Domain, Edge, Group, GroupId, Line, Route, RouteKey, Sid};

/// One step from the previous wanted state to the next.
///
/// A group is set before the first route that names it, and removed after the last.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// Sets the source address of outer headers. Without one, nothing is encapsulated.
    SetSource(Option<Ipv6Addr>),
    /// Replaces the HMAC keys, the SID blocks and the interfaces' policies.
    SetDomain(Domain),
    /// Adds a group, or replaces its paths under the routes that use it.
    SetGroup(GroupId, Group),
    RemoveGroup(GroupId),
    /// Adds or replaces a route.
    SetRoute(RouteKey, Route),
    RemoveRoute(RouteKey),
    /// Adds or replaces a local SID. SIDs live in the default VRF.
    SetSid(Ipv6Net, Sid),
    RemoveSid(Ipv6Net),
    /// Adds or replaces the line of a circuit.
    SetLine(Circuit, Line),
    RemoveLine(Circuit),
}

/// A [`Change`], or a step of a kind that it lacks. New kinds go here, since programs may match on
/// every `Change`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Edit {
    Change(Change),
    SetEdge(Edge),
    /// Whether a group's routes stay while none of its paths can be used, and drop their packets
    /// (RFC 9256, section 8.2). It comes before the group's paths, and goes with the group.
    DropWhenDown(GroupId, bool),
}

impl Edit {
    pub fn change(&self) -> Option<&Change> {
        match self {
            Self::Change(change) => Some(change),
            _ => None,
        }
    }
}

impl From<Change> for Edit {
    fn from(change: Change) -> Self {
        Self::Change(change)
    }
}
