//! What one change costs, and no change at all, beside many objects.

use crate::vpn::Case;

pub const CASES: &[Case] = &[];
