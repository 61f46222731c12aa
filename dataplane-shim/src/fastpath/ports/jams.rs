//! Notices a receive ring that the kernel has stopped filling.
//!
//! Linux cannot describe some GSO frames to a packet socket. Kernels from before September 2026 then
//! keep that frame's slot for good, and drop every later frame for the ring. Only a new ring helps.

use std::time::{Duration, Instant};

use packet_io::RingCounts;

/// A worker empties a ring in far less, so this is no overload.
const PATIENCE: Duration = Duration::from_millis(500);

/// For each of a port's rings: since when it has dropped frames, and taken none.
#[derive(Debug, Default)]
pub(super) struct Jams {
    since: Vec<Option<Instant>>,
    pub is_found: bool,
}

impl Jams {
    pub fn note(&mut self, rings: &[RingCounts], now: Instant) {
        self.since.resize(rings.len(), None);
        for (since, ring) in self.since.iter_mut().zip(rings) {
            if ring.taken > 0 {
                *since = None;
            } else if ring.dropped > 0 {
                self.is_found |= now - *since.get_or_insert(now) >= PATIENCE;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each second, what the second of two rings has taken and dropped.
    fn is_found(seconds: &[(u32, u32)]) -> bool {
        let (mut jams, start) = (Jams::default(), Instant::now());
        for (second, &counts) in (0..).zip(seconds) {
            let rings = [(9, 0), counts].map(|(taken, dropped)| RingCounts { taken, dropped });
            jams.note(&rings, start + Duration::from_secs(second));
        }
        jams.is_found
    }

    #[test]
    fn a_ring_that_only_drops_is_jammed_and_an_idle_or_overloaded_one_is_not() {
        assert!(is_found(&[(0, 1), (0, 0), (0, 1)]));
        assert!(!is_found(&[(0, 1), (0, 0), (0, 0)]));
        assert!(!is_found(&[(1, 900), (1, 900), (1, 900)]));
        assert!(!is_found(&[(0, 1), (1, 0), (0, 1)]));
    }
}
