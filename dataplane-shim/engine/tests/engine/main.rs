//! The engine, seen from outside: frames go in, and what comes out is compared with packets that
//! were built from the RFCs. Nothing here uses the engine's own headers or checksums.
#![cfg(test)]

mod allocation;
mod captures;
mod changes;
mod ecmp;
mod endpoints;
mod errors;
mod every_behavior;
mod fairness;
mod forwarding;
mod fuzz;
mod headend;
mod lines;
mod martians;
mod mtu;
mod neighbors;
mod offloads;
mod properties;
mod services;
mod shortcuts;
mod source_routes;
mod support;
mod whole_frames;
