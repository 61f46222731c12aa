//! A fixed number of slots, for connections or watchers, that no one owner can keep from the others.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use tokio::sync::oneshot;

pub struct Slots<Owner> {
    limit: usize,
    /// The oldest first.
    taken: Vec<Entry<Owner>>,
}

struct Entry<Owner> {
    owner: Owner,
    tenure: Tenure,
    /// Dropping it tells the holder that the slot is lost.
    notice: oneshot::Sender<()>,
}

/// It is free again when it is dropped. As a future, it is ready once it has gone to another.
pub struct Slot {
    notice: Option<oneshot::Receiver<()>>,
    pub tenure: Tenure,
}

/// Once it is granted, [`Slots::take_or_evict`] leaves the slot alone.
#[derive(Clone, Default)]
pub struct Tenure(Arc<AtomicBool>);

impl Tenure {
    pub fn grant(&self) {
        self.0.store(true, Relaxed);
    }
}

impl<Owner: Ord + Copy> Slots<Owner> {
    pub fn new(limit: usize) -> Self {
        let taken = Vec::new();
        Self { limit, taken }
    }

    pub fn is_full(&mut self) -> bool {
        self.taken.retain(|entry| !entry.notice.is_closed());
        self.taken.len() >= self.limit
    }

    /// If none is free, takes the newest of the owner that has most, if that makes it more even.
    pub fn take_share(&mut self, owner: Owner) -> Option<Slot> {
        if self.is_full() {
            let counts = counts(self.taken.iter());
            let own = counts.get(&owner).copied().unwrap_or(0);
            let all = self.taken.iter().map(|it| counts[&it.owner]).zip(0..);
            let (_, newest) = all.max().filter(|(most, _)| *most > own + 1)?;
            self.taken.remove(newest);
        }
        Some(self.add(owner))
    }

    /// If none is free, takes the oldest of the owner that has most without [`Tenure`]. For a
    /// listener that anyone can reach, where idle clients would otherwise lock the real one out.
    pub fn take_or_evict(&mut self, owner: Owner) -> Option<Slot> {
        if self.is_full() {
            let all = (self.taken.iter().enumerate()).filter(|(_, it)| !it.tenure.0.load(Relaxed));
            let counts = counts(all.clone().map(|(_, it)| it));
            let (oldest, _) = all.rev().max_by_key(|(_, it)| counts[&it.owner])?;
            self.taken.remove(oldest);
        }
        Some(self.add(owner))
    }

    fn add(&mut self, owner: Owner) -> Slot {
        let ((notice, receiver), tenure) = (oneshot::channel(), Tenure::default());
        self.taken.push(Entry {
            owner,
            tenure: tenure.clone(),
            notice,
        });
        let notice = Some(receiver);
        Slot { notice, tenure }
    }
}

fn counts<'a, Owner: Ord + Copy + 'a>(
    entries: impl Iterator<Item = &'a Entry<Owner>>,
) -> BTreeMap<Owner, usize> {
    let mut counts = BTreeMap::new();
    entries.for_each(|entry| *counts.entry(entry.owner).or_default() += 1);
    counts
}

impl Future for Slot {
    type Output = ();

    /// It may be polled again after it was ready.
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        if let Some(notice) = &mut self.notice {
            let _ = ready!(Pin::new(notice).poll(context));
            self.notice = None;
        }
        Poll::Ready(())
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use super::*;

    fn lost(slots: &mut [Slot]) -> Vec<usize> {
        let mut context = Context::from_waker(Waker::noop());
        let is_lost = |index: &usize| Pin::new(&mut slots[*index]).poll(&mut context).is_ready();
        (0..4).filter(is_lost).collect()
    }

    #[test]
    fn a_newcomer_gets_an_even_share_and_no_more() {
        let mut slots = Slots::new(4);
        let mut first = Vec::from_iter(std::iter::from_fn(|| slots.take_share('a')));
        let second = Vec::from_iter(std::iter::from_fn(|| slots.take_share('b')));
        assert_eq!((first.len(), second.len()), (4, 2));
        assert_eq!(lost(&mut first), [2, 3]);
        assert!(slots.take_share('a').is_none());
        drop(second);
        assert!(slots.take_share('a').is_some());
    }

    #[test]
    fn a_flood_evicts_its_own_oldest_and_never_one_with_tenure() {
        let mut slots = Slots::new(4);
        let mut first = ['a', 'b', 'b', 'b'].map(|it| slots.take_or_evict(it).unwrap());
        first[1].tenure.grant();
        let next = slots.take_or_evict('b').unwrap();
        assert_eq!(lost(&mut first), [2]);
        (first.iter().chain([&next])).for_each(|it| it.tenure.grant());
        assert!(slots.take_or_evict('c').is_none());
    }
}
