//! Gives all ports back to the kernel at once, and only then closes what is slow to close.

use std::sync::{Mutex, PoisonError};

use packet_io::Ballast;

use crate::fastpath::FastPath;
use crate::fastpath::worker::Resource;

/// Closing a socket mostly waits for the kernel's RCU, which any number can do together.
const CLOSERS: usize = 64;

/// Linux frees so many pages of a dead process in some tens of milliseconds.
const MANY_PAGES: u64 = 1 << 17;

impl FastPath {
    /// Sees to it that after a crash no port waits for a large process's memory to be freed.
    pub(super) fn prepare_for_a_crash(&mut self) {
        if self.pool.ballast.is_none() && resident_pages().is_some_and(|it| it > MANY_PAGES) {
            // It is tried again each second.
            self.pool.ballast = Ballast::start().ok();
        }
    }
}

fn resident_pages() -> Option<u64> {
    let sizes = std::fs::read_to_string("/proc/self/statm").ok()?;
    sizes.split(' ').nth(1)?.parse().ok()
}

impl Drop for FastPath {
    fn drop(&mut self) {
        // The workers stop first: a moment's loss is better than duplicates.
        let mut resources = self.pool.stop();
        resources.extend(self.ports.let_go());
        resources.extend(self.host_links.take_resources());
        resources.push(Box::new(self.pool.ballast.take()));
        close_all(resources);
    }
}

fn close_all(resources: Vec<Resource>) {
    let (closers, rest) = (CLOSERS.min(resources.len()), Mutex::new(resources));
    let next = || rest.lock().unwrap_or_else(PoisonError::into_inner).pop();
    let close = || std::iter::from_fn(next).for_each(drop);
    std::thread::scope(|scope| {
        for _ in 1..closers {
            // With fewer threads it only takes longer.
            let _ = std::thread::Builder::new().spawn_scoped(scope, close);
        }
        close();
    });
}
