//! srv6d: an SRv6 agent that runs beside stock FRR.
//!
//! Sources state intent: the file (`config`) with what the API and vtysh lay over it (`intent`),
//! FRR or the kernel (`routing`), and BGP (`bgp`).
//! The `resolver`, which has no sockets and no clock, turns it into the wanted state and gives out
//! the difference. The `daemon` owns the I/O and carries both ways. What it tells of itself
//! (`report`) reaches people through the `api` socket and the `cli`, and through `metrics`.

mod api;
mod bgp;
mod cli;
mod coalesced;
mod config;
mod csid;
mod daemon;
mod doctor;
mod files;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzz;
mod intent;
mod listener;
mod locator;
mod lock;
mod logging;
mod lookup;
mod metrics;
mod notify;
mod paging;
mod report;
mod resolver;
mod routing;
mod saved;
mod slots;
mod state;
mod store;
mod vtysh;

pub use cli::main;
