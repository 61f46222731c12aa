//! The fast path's packet engine: frames in, verdicts out.
//!
//! The engine holds no socket and no clock. A worker owns one [`Engine`], opens a [`Batch`] on the
//! shared [`Tables`], and feeds it packets; what is to leave goes to the worker's [`Sink`]. Every
//! packet ends in exactly one of four ways: it is sent, it is handed to the kernel, it is dropped
//! under a [`DropReason`], or it is ignored because the kernel has its own copy.
//!
//! No input can cause a panic, and forwarding neither allocates nor locks, but for packets that
//! have to wait: for a neighbour, or for the other fragments on their way to netfilter.

mod ahead;
mod behavior;
mod circuit;
mod compat;
mod counters;
mod drops;
mod edge;
mod engine;
mod express;
mod fib;
mod filter;
mod flow;
mod fragment;
mod headend;
mod hmac;
mod icmp;
mod insert;
mod limiter;
mod martians;
mod meta;
mod neighbors;
mod offload;
mod onward;
mod packet;
mod path_mtu;
mod pipeline;
mod shared;
mod shared_address;
mod step;
mod tables;
mod underlay;
mod waiting;
mod wire;

pub use behavior::{Endpoint, ProxyIn, ProxyOut, TableFreePorts, Towards};
pub use circuit::{ByVlans, CircuitIn, CircuitOut};
pub use compat::TablesWriter;
pub use counters::{DropCounters, Meter};
pub use drops::{DropCause, DropReason};
pub use edge::PrefixSet;
pub use engine::{Arrival, Batch, Engine, Sink};
pub use filter::{Admission, MAX_IN_FILTER};
pub use headend::Encapsulation;
pub use hmac::Key;
pub use insert::Insertion;
pub use neighbors::Neighbor;
pub use offload::{Offload, PartialChecksum, WholeFrame};
pub use onward::{LearnedHeaders, Onward};
pub use packet::{HEADROOM, Packet};
pub use path_mtu::PathMtu;
pub use shared::{SharedTables, TablesReader, Writer};
pub use shared_address::SharedAddress;
pub use step::{Flow, Step};
pub use tables::{
    Action, Addresses, Attachments, Domain, FilterId, GroupSlot, Hop, Hops, KERNEL_PREFIXES,
    LocalSid, Mac, Port, PortId, Setting, SidSlot, Tables, Update, Vrf, VrfId,
};
pub use wire::ethernet::Tag;

/// Milliseconds since any fixed moment, the same for all workers.
pub type Millis = u64;
