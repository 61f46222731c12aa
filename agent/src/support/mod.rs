//! Files, sockets, locks and the log. Nothing here knows of SRv6.

pub mod coalesced;
pub mod descriptors;
pub mod files;
pub mod listener;
pub mod lock;
pub mod logging;
pub mod notify;
pub mod output;
pub mod slots;
pub mod store;
pub mod timing;

/// The most events or changes that are handled before anything else gets a turn.
pub const BATCH: usize = 2048;
