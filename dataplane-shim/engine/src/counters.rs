//! Counters that workers write without locks or shared cache lines.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::{DropCause, DropReason};

/// Only one thread writes each cell, so a plain load and store does without a locked instruction.
fn bump(cell: &AtomicU64, by: u64) {
    cell.store(cell.load(Relaxed).wrapping_add(by), Relaxed);
}

/// Two cache lines, since a CPU fetches them in pairs.
#[derive(Debug, Default)]
#[repr(align(128))]
struct Cell {
    packets: AtomicU64,
    bytes: AtomicU64,
}

/// Packets and bytes, with a cell for each worker. Clones share the cells.
#[derive(Clone, Debug)]
pub struct Meter(Arc<[Cell]>);

impl Meter {
    pub fn new(workers: usize) -> Self {
        Self((0..workers).map(|_| Cell::default()).collect())
    }

    /// Only the worker itself may count in its cell.
    #[inline]
    pub fn count(&self, worker: usize, packets: usize, bytes: usize) {
        if let Some(cell) = self.0.get(worker) {
            bump(&cell.packets, packets as u64);
            bump(&cell.bytes, bytes as u64);
        }
    }

    /// Each worker's packets and bytes.
    pub fn by_worker(&self) -> impl Iterator<Item = (u64, u64)> {
        self.0
            .iter()
            .map(|cell| (cell.packets.load(Relaxed), cell.bytes.load(Relaxed)))
    }

    /// Packets and bytes over all workers.
    pub fn total(&self) -> (u64, u64) {
        self.by_worker()
            .fold((0, 0), |sum, cell| (sum.0 + cell.0, sum.1 + cell.1))
    }
}

/// One thread's drops by reason.
#[derive(Debug)]
#[repr(align(128))]
pub struct DropCounters([AtomicU64; DropReason::ALL.len() + DropCause::ALL.len()]);

impl Default for DropCounters {
    fn default() -> Self {
        Self([const { AtomicU64::new(0) }; _])
    }
}

impl DropCounters {
    pub fn count(&self, reason: DropReason, packets: u64) {
        bump(&self.0[reason as usize], packets);
    }

    pub fn get(&self, reason: DropReason) -> u64 {
        self.0[reason as usize].load(Relaxed)
    }

    pub fn count_cause(&self, cause: DropCause, packets: u64) {
        bump(self.cell_of(cause), packets);
    }

    pub fn get_cause(&self, cause: DropCause) -> u64 {
        self.cell_of(cause).load(Relaxed)
    }

    fn cell_of(&self, cause: DropCause) -> &AtomicU64 {
        &self.0[DropReason::ALL.len() + cause as usize]
    }
}
