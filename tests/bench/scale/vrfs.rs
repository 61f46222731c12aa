//! Memory, start, stop and a lone packet with many VRFs.

use crate::vpn::Case;

pub const CASES: &[Case] = &[];
