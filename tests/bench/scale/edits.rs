//! What reading and editing the configuration cost beside many objects.

use crate::vpn::Case;

pub const CASES: &[Case] = &[];
