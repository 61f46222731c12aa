//! What the API, the metrics and vtysh have the core do.

use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use super::core::Core;
use crate::model::config::Config;
use crate::support::timing::Source;

const BACKLOG: usize = 16;
/// A pause shorter than this is saved up, so that quick queries never wait for a timer.
const SHORTEST_PAUSE: Duration = Duration::from_millis(10);

pub enum Job {
    Query(Box<dyn FnOnce(&mut Core) + Send>),
    Configure(Box<Config>, Source, oneshot::Sender<()>),
}

/// Queries get at most half of the core's time, so that no number of clients holds up routing.
pub struct Jobs {
    queue: mpsc::Receiver<Job>,
    /// When the core will have had as much time for itself as it has given to queries.
    even_at: Instant,
}

impl Jobs {
    pub fn new() -> (mpsc::Sender<Job>, Self) {
        let (sender, queue) = mpsc::channel(BACKLOG);
        let even_at = Instant::now();
        (sender, Self { queue, even_at })
    }

    /// Cancel-safe.
    pub async fn next(&mut self) -> Option<Job> {
        if self.even_at > Instant::now() + SHORTEST_PAUSE {
            tokio::time::sleep_until(self.even_at).await;
        }
        self.queue.recv().await
    }

    pub fn run(&mut self, job: Job, core: &mut Core) {
        match job {
            Job::Query(query) => {
                let began = Instant::now();
                query(core);
                self.even_at = self.even_at.max(began) + 2 * began.elapsed();
            }
            Job::Configure(config, source, done) => core.configure(config, source, done),
        }
    }
}
