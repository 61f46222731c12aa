//! Shares a pool among customers by dynamic thresholds, as a switch shares its buffers.

use rustc_hash::FxHashMap;

/// A customer may hold as much as is free. So one alone gets half of the pool, each of `n` that want
/// more gets `1 / (n + 1)`, and there is always room for one that holds little.
#[derive(Debug, Default)]
pub(crate) struct Quota<const SIZE: usize> {
    used: usize,
    /// The keys are seeded hashes, so a sender cannot make them collide.
    held: FxHashMap<u64, usize>,
}

impl<const SIZE: usize> Quota<SIZE> {
    pub fn allows(&self, customer: u64, more: usize) -> bool {
        let held = self.held.get(&customer).unwrap_or(&0) + more;
        held <= SIZE.saturating_sub(self.used + more)
    }

    pub fn take(&mut self, customer: u64, amount: usize) {
        *self.held.entry(customer).or_default() += amount;
        self.used += amount;
    }

    pub fn give_back(&mut self, customer: u64, amount: usize) {
        if let Some(held) = self.held.get_mut(&customer) {
            *held -= amount;
            self.used -= amount;
            if *held == 0 {
                self.held.remove(&customer);
            }
        }
    }
}
