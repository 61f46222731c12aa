//! When the back end gets a turn at its backlog: whenever BGP is not busy, and now and then if it is.

use std::time::Duration;

use tokio::time::Instant;

use crate::support::BATCH;

/// After a large batch of routes, the next one is likely to come within this time.
const LULL: Duration = Duration::from_millis(20);
const LONGEST_WAIT: Duration = Duration::from_millis(100);

/// Since when the backlog has been put off, and until when.
#[derive(Default)]
pub struct Pace(Option<(Instant, Instant)>);

impl Pace {
    pub fn note_batch(&mut self, events: usize) {
        if events >= BATCH / 4 {
            let now = Instant::now();
            let since = self.0.map_or(now, |(since, _)| since);
            self.0 = Some((since, (now + LULL).min(since + LONGEST_WAIT)));
        }
    }

    /// Cancel-safe.
    pub async fn turn(&mut self) {
        if let Some((_, until)) = self.0 {
            tokio::time::sleep_until(until).await;
        }
        tokio::task::coop::consume_budget().await;
        self.0 = None;
    }
}
