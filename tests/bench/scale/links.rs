//! Failovers while links change under large tables.

use crate::vpn::Case;

pub const CASES: &[Case] = &[];
