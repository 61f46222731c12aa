//! Tests of the whole speaker, through the calls that its owner makes. Time moves by hand.

mod advertising;
mod bench;
mod decision;
mod evpn_wire;
mod failover;
mod fuzz;
mod graceful_restart;
mod lines;
mod malformed;
mod multihoming;
mod pair;
mod properties;
mod service_sids;
mod state_machine;
mod tshark;
mod unusable;
mod wire;
