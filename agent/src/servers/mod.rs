//! How people and programs reach the running daemon.

pub mod api;
pub mod metrics;
pub mod vtysh;
