//! A BGP speaker for SRv6 services (RFC 9252), without sockets or clocks.
//!
//! [`Speaker`] is a provider edge: it advertises the prefixes that its VRFs originate and its
//! ends of Ethernet lines, and imports its neighbours' routes by route target. It never passes a
//! route on.
//!
//! The caller owns the sockets and the clock. After every call that takes `&mut Speaker` it
//!
//! 1. carries out each [`Action`] from [`Speaker::poll_action`],
//! 2. applies each [`Event`] from [`Speaker::poll_event`], and
//! 3. arranges to call [`Speaker::handle_timeout`] at [`Speaker::next_deadline`].

mod behavior;
mod codec;
mod color;
mod config;
mod event;
mod export;
mod family;
mod line;
mod prefix_map;
mod rib;
mod route_tables;
mod session;
mod sid;
mod speaker;
mod status;
#[cfg(test)]
mod tests;
mod vpn;

/// The fuzz harness, with the parts of the tests that it uses.
#[cfg(all(feature = "fuzzing", not(test)))]
#[allow(dead_code)]
pub mod tests {
    mod bench;
    mod evpn_wire;
    pub mod fuzz;
    mod wire;
}

pub use behavior::Behavior;
pub use color::{Color, ColorEndpoints, MAX_COLORS};
pub use config::{
    Config, ConfigError, GracefulRestart, MAX_RESTART_TIME, NeighborConfig, Origin, Origination,
    Restart, VrfConfig,
};
pub use event::{Action, ConnectionId, Event, Path, PathSetId};
pub use family::Family;
pub use line::{LineConfig, LineProblem, MAX_LINE_ID, RemoteEnd};
pub use sid::{ServiceSid, SidError, SidStructure};
pub use speaker::Speaker;
pub use status::{
    Capabilities, Counters, FamilyStatus, MessageCounts, NeighborStatus, ReceivedRoute,
    RouteStatus, State, VrfStatus,
};
pub use vpn::{ParseError, RouteDistinguisher, RouteTarget, parse_asdot};

/// Serializes a type as the text that `Display` gives.
macro_rules! serialize_as_text {
    ($($name:ty),+) => {$(
        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }
    )+};
}
pub(crate) use serialize_as_text;
