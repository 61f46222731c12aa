//! srv6d: an SRv6 agent that runs beside stock FRR.
//!
//! Its modules lie in layers, and each imports only from those before it: `support`, `model`,
//! `core`, `sources`, `daemon`, `servers` and `commands`. `tests/layers.rs` holds them to that.

mod commands;
mod core;
mod daemon;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzz;
mod model;
mod servers;
mod sources;
mod support;

pub use commands::cli::main;
