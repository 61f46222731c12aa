//! Keeps work whose cost grows with the table from taking over when it is asked for again and again.

use std::time::{Duration, Instant};

/// Work waits this many times as long as it last took, so it gets at most a fifth of the time.
const REST: u32 = 4;

#[derive(Debug)]
pub(crate) struct Throttle {
    wanted: bool,
    rest: u32,
    not_before: Instant,
}

impl Throttle {
    pub fn idle() -> Self {
        Self {
            wanted: false,
            rest: REST,
            not_before: Instant::now(),
        }
    }

    /// For work that holds no other work up. It gets at most half of one processor.
    pub fn in_background() -> Self {
        Self {
            rest: 1,
            ..Self::idle()
        }
    }

    pub fn wanted() -> Self {
        let mut throttle = Self::idle();
        throttle.ask();
        throttle
    }

    pub fn ask(&mut self) {
        self.wanted = true;
    }

    /// When the work that was asked for may start.
    pub fn due_at(&self) -> Option<Instant> {
        self.wanted.then_some(self.not_before)
    }

    /// If the work is to be done now, returns the time to give to [`Self::finish`].
    pub fn start(&mut self) -> Option<Instant> {
        let now = Instant::now();
        self.due_at().filter(|at| *at <= now)?;
        self.wanted = false;
        Some(now)
    }

    pub fn finish(&mut self, started: Instant) {
        self.rest_after(started.elapsed());
    }

    pub fn rest_after(&mut self, work: Duration) {
        self.not_before = self.not_before.max(Instant::now() + work * self.rest);
    }

    /// Asks again for work that failed.
    pub fn retry(&mut self) {
        self.wanted = true;
        self.not_before = self.not_before.max(Instant::now() + Duration::from_secs(1));
    }
}
