//! What the core tells the API's watchers. It never waits for one, and costs nothing without any.

use std::sync::Arc;

use dataplane_shim::{Change, RouteKey};
use tokio::sync::{broadcast, watch};

/// How many batches of changes a watcher may be behind by.
const BACKLOG: usize = 256;

/// Each route, and whether it was removed.
pub type RouteChanges = Arc<[(RouteKey, bool)]>;

#[derive(Clone)]
pub struct Feed {
    routes: broadcast::Sender<RouteChanges>,
    /// The revision of the API's objects. It is marked as changed when any state may have.
    news: watch::Sender<u64>,
}

impl Default for Feed {
    fn default() -> Self {
        Self {
            routes: broadcast::Sender::new(BACKLOG),
            news: watch::Sender::new(0),
        }
    }
}

impl Feed {
    pub fn routes(&self) -> broadcast::Receiver<RouteChanges> {
        self.routes.subscribe()
    }

    pub fn news(&self) -> watch::Receiver<u64> {
        self.news.subscribe()
    }

    pub fn revision(&self) -> u64 {
        *self.news.borrow()
    }

    pub fn tell_routes<'a>(&self, changes: impl IntoIterator<Item = &'a Change>) {
        if self.routes.receiver_count() == 0 {
            return;
        }
        let routes =
            RouteChanges::from_iter(changes.into_iter().filter_map(|change| match change {
                Change::SetRoute(key, _) => Some((key.clone(), false)),
                Change::RemoveRoute(key) => Some((key.clone(), true)),
                _ => None,
            }));
        if !routes.is_empty() {
            let _ = self.routes.send(routes);
        }
    }

    pub(super) fn tell_news(&self) {
        self.news.send_modify(|_| {});
    }

    pub(super) fn tell_revision(&self, revision: u64) {
        self.news.send_replace(revision);
    }
}
