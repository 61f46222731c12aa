//! The forwarding model, the [`Dataplane`] trait and its back ends.
//!
//! One task owns a [`Host`], which mirrors the kernel, and one back end. It passes all that
//! [`Host::changes`] returns to [`Dataplane::observe`], and what srv6d wants to
//! [`Dataplane::apply`].

// For the reader of srv6d's configuration, with which it changes.
#[doc(hidden)]
pub mod behaviors;
mod dataplane;
mod descriptors;
mod error;
mod fastpath;
mod fib;
mod guard;
mod host;
mod installer;
mod kernel;
mod lookup;
mod netlink;
mod news;
mod recursion;
mod refusals;
mod sadr_fallback;
mod throttle;
mod trace;
mod wanted;

pub use dataplane::{
    Abilities, Counters, Dataplane, DropCounter, InterfaceCounters, LineCounters, Traffic,
};
pub use dataplane_model::*;
pub use descriptors::Descriptors;
pub use error::Error;
pub use fastpath::{Driver, FastPath, FastPathConfig, MAX_WORKERS, PacketIo};
#[cfg(feature = "fuzzing")]
pub use host::fuzz;
pub use host::{
    Foreign, FpmNews, FpmState, Host, HostEvent, HostRoute, HostState, LinkKey, NeighborKey,
    RouteSource,
};
pub use kernel::{Capabilities, Kernel};
pub use lookup::{Candidate, CandidateTarget};
pub use news::News;
pub use packet_io::{clear_segments, set_segments, set_tcp_md5_key, trim_heap};
pub use trace::{Trace, TraceFilter, TraceStep, TracedPacket};

/// The protocol number on each kernel route that srv6d installs. Neither Linux nor FRR uses it.
pub const ROUTE_PROTOCOL: u8 = 86;

/// The metric of a SID's route in the kernel, which wins over any [`Preference`].
const SID_METRIC: u32 = 5;
