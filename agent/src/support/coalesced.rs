//! A question that many may ask at once, at the cost of one.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::OnceCell;

/// Those who ask while an answer is being worked out share the next one. So nobody waits for more
/// than two, and nobody's answer is older than the question.
pub struct Coalesced<T> {
    next: Mutex<Arc<OnceCell<T>>>,
    working: tokio::sync::Mutex<()>,
}

impl<T> Default for Coalesced<T> {
    fn default() -> Self {
        Self {
            next: Mutex::default(),
            working: tokio::sync::Mutex::default(),
        }
    }
}

impl<T: Clone> Coalesced<T> {
    /// Cancel-safe.
    pub async fn ask<E>(&self, work: impl Future<Output = Result<T, E>>) -> Result<T, E> {
        let answer = self.next().clone();
        let lead = || async {
            let _working = self.working.lock().await;
            // It is not the next any more if the one who first led it has gone.
            if Arc::ptr_eq(&self.next(), &answer) {
                *self.next() = Arc::default();
            }
            work.await
        };
        answer.get_or_try_init(lead).await.cloned()
    }

    fn next(&self) -> MutexGuard<'_, Arc<OnceCell<T>>> {
        self.next.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[tokio::test]
    async fn those_who_come_during_the_work_share_the_next_answer() {
        let (question, rounds) = (Coalesced::default(), Cell::new(0));
        let ask = || {
            question.ask(async {
                let round = rounds.replace(rounds.get() + 1);
                tokio::task::yield_now().await;
                Ok::<_, ()>(round)
            })
        };
        let answers = tokio::try_join!(ask(), ask(), ask(), ask());
        assert_eq!(answers, Ok((0, 1, 1, 1)));
        assert_eq!(ask().await, Ok(2));
    }
}
