//! Gives all ports back to the kernel at once, and only then closes what is slow to close.

use packet_io::Ballast;

use super::crew::Crew;
use super::{CLOSERS, FastPath};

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
        resources.push(Box::new(self.pool.ballast.take()));
        // The other crews' jobs may be waiting for what this one drops.
        let last = Crew::new(CLOSERS);
        resources.into_iter().for_each(|it| last.close(it));
        let rest = self
            .ports
            .take_leftovers()
            .chain(self.host_links.take_resources());
        rest.for_each(|it| last.close(it));
        last.wait();
        self.closers.wait();
    }
}
