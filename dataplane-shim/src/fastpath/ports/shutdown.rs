//! Gives all ports back to the kernel at once, and only then closes what is slow to close.

use std::sync::{Mutex, PoisonError};

use crate::fastpath::FastPath;
use crate::fastpath::worker::Resource;

/// Closing a socket mostly waits for the kernel's RCU, which any number can do together.
const CLOSERS: usize = 64;

impl Drop for FastPath {
    fn drop(&mut self) {
        // The workers stop first: a moment's loss is better than duplicates.
        let mut resources = self.pool.stop();
        for attached in self.interfaces.iter_mut().flat_map(|it| it.attached.take()) {
            attached.xdp.let_go();
            resources.push(Box::new(attached));
        }
        for present in self.vrfs.values_mut().flat_map(|it| it.present.take()) {
            present.let_go();
            resources.push(Box::new(present));
        }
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
