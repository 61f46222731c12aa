//! The handles that callers hold.

#[cfg(test)]
mod tests;

use std::net::Ipv6Addr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use ipnet::Ipv6Net;
use tokio::sync::Notify;
use tokio::task::JoinHandle;

use crate::session::Session;
use crate::{Config, ConfigError, Event, Status, Want, driver};

/// What the handles and the driver's task share.
pub(crate) struct Shared {
    session: Mutex<Session>,
    pub wants_changed: Notify,
    events_ready: Notify,
}

impl Shared {
    /// Works on the session, and wakes the reader if that leaves it something to read.
    pub fn with<T>(&self, work: impl FnOnce(&mut Session) -> T) -> T {
        let mut session = self.session.lock().unwrap_or_else(PoisonError::into_inner);
        let had_events = session.has_events();
        let result = work(&mut session);
        if !had_events && session.has_events() {
            self.events_ready.notify_one();
        }
        result
    }
}

/// Ends the driver, and with it the connection, when the last [`Client`] goes.
struct Running {
    shared: Arc<Shared>,
    driver: JoinHandle<()>,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

/// States wants. No method waits for zebra.
///
/// When the last clone is dropped the connection closes, and zebra releases the SIDs. It removes
/// the announced routes too, unless [`Config::restart_time`] has it keep them.
#[derive(Clone)]
pub struct Client {
    running: Arc<Running>,
}

impl Client {
    /// Starts a task that connects to zebra and stays connected. zebra need not be running.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime.
    pub fn spawn(config: Config) -> Result<(Self, Events), ConfigError> {
        config.validate()?;
        let shared = Arc::new(Shared {
            session: Mutex::new(Session::new(config.clone())),
            wants_changed: Notify::new(),
            events_ready: Notify::new(),
        });
        let (alive, ended) = tokio::sync::watch::channel(());
        let events = Events {
            shared: shared.clone(),
            ended,
        };
        let task = driver::run(config, shared.clone());
        let driver = tokio::spawn(async move {
            let _alive = alive;
            task.await;
        });
        let running = Arc::new(Running { shared, driver });
        Ok((Self { running }, events))
    }

    /// Adds a want.
    pub fn want(&self, want: Want) {
        self.change(|session| session.want(want));
    }

    /// Gives a want up: stops watching, redistributing or tracking, withdraws, or releases.
    pub fn unwant(&self, want: Want) {
        self.change(|session| session.unwant(want));
    }

    /// Has zebra resolve a tracked address afresh, for when its last answer is in doubt. There is an
    /// event only if the new one differs.
    pub fn track_again(&self, address: Ipv6Addr) {
        self.change(|session| session.track_again(address));
    }

    /// Says that every announcement has been stated, so that zebra may remove the others that it
    /// kept for an earlier process. Those among `earlier` are withdrawn by name, since FRR 9.0 to
    /// 10.4 forget a restart that takes too long, and keep its routes.
    pub fn finish_restart(&self, earlier: Vec<Ipv6Net>) {
        self.change(|session| session.finish_restart(earlier));
    }

    /// Has zebra remove the announced routes as soon as the connection closes, whatever
    /// [`Config::restart_time`] says. Returns false if zebra is there, and has not answered.
    pub async fn leave(&self) -> bool {
        const PATIENCE: Duration = Duration::from_secs(3);
        self.change(Session::leave);
        let left = async {
            while !self.running.shared.with(|session| session.has_left()) {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        };
        tokio::time::timeout(PATIENCE, left).await.is_ok()
    }

    /// The state of the session, and its counters.
    pub fn status(&self) -> Status {
        self.running.shared.with(|session| session.status())
    }

    fn change(&self, change: impl FnOnce(&mut Session)) {
        self.running.shared.with(change);
        self.running.shared.wants_changed.notify_one();
    }
}

/// Yields events. Reading slowly holds nothing up: unread changes to one object are merged.
pub struct Events {
    shared: Arc<Shared>,
    /// Closed when the driver ends.
    ended: tokio::sync::watch::Receiver<()>,
}

impl Events {
    /// Waits for the next event. `None` once every [`Client`] is dropped and all is read.
    ///
    /// It is cancel safe, so it can be a branch of `tokio::select!`.
    pub async fn next(&mut self) -> Option<Event> {
        // A long backlog must not keep the runtime's other tasks from running.
        tokio::task::coop::consume_budget().await;
        loop {
            if let Some(event) = self.try_next() {
                return Some(event);
            }
            tokio::select! {
                () = self.shared.events_ready.notified() => {}
                _ = self.ended.changed() => return self.try_next(),
            }
        }
    }

    /// The next event if there is one now, for working in batches.
    pub fn try_next(&mut self) -> Option<Event> {
        self.shared.with(Session::next_event)
    }
}
