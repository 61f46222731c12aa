//! What srv6d learns from the network: BGP, and FRR or the kernel's tables.

pub mod bgp;
pub mod routing;
