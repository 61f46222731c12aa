//! The rate limit on ICMP errors (RFC 4443, section 2.4; RFC 1812, section 4.3.2.8).

use rustc_hash::FxHashMap;

use crate::Millis;

/// One error a millisecond, in bursts of up to this many: Linux's own defaults.
const BURST: Millis = 50;

/// A token bucket for each customer, so that one cannot silence another, and a second one for
/// packet too big, so that a flood of other errors cannot break path MTU discovery.
#[derive(Debug, Default)]
pub(crate) struct IcmpLimiter {
    /// When each bucket will be full again.
    full_at: FxHashMap<(u64, bool), Millis>,
}

impl IcmpLimiter {
    pub fn allow(&mut self, customer: u64, too_big: bool, now: Millis) -> bool {
        let full_at = self.full_at.entry((customer, too_big)).or_default();
        let allowed = *full_at < now + BURST;
        if allowed {
            *full_at = now.max(*full_at) + 1;
        }
        allowed
    }
}
