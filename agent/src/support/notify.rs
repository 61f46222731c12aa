//! What the daemon tells systemd: that it has started, how it is, and that it still turns.

use std::time::Duration;

use sd_notify::NotifyState;
use tokio::time::Instant;

use crate::support::logging;

/// The most that the status line lags by, while all is well.
const PERIOD: Duration = Duration::from_secs(5);
/// The same while something is awaited.
const PERIOD_UNREADY: Duration = Duration::from_secs(1);

pub struct Systemd {
    /// `None` if systemd is not listening.
    next: Option<Instant>,
    /// A quarter of the watchdog's time, so that one slow turn of the main loop is not fatal.
    feed_within: Duration,
}

impl Systemd {
    /// Says that the configuration is applied and the sockets answer.
    ///
    /// This does not wait for `/ready`. A locator may be typed into vtysh an hour from now, and
    /// systemd would kill a daemon that forwards all the rest, for being slow to start.
    pub fn started() -> Self {
        send(&[NotifyState::Ready]);
        Self {
            next: std::env::var_os("NOTIFY_SOCKET").map(|_| Instant::now()),
            feed_within: sd_notify::watchdog_enabled().map_or(PERIOD, |limit| limit / 4),
        }
    }

    /// Waits until it is time to [`Self::report`]. Cancel-safe.
    pub async fn due(&self) {
        match self.next {
            Some(next) => tokio::time::sleep_until(next).await,
            None => std::future::pending().await,
        }
    }

    /// Feeds the watchdog. Only the main loop may call it: a task would outlive that loop's hang.
    pub fn report(&mut self, problem: Option<String>) {
        let (status, period) = match problem {
            Some(why) => (
                logging::escape(&format!("Not ready: {why}")),
                PERIOD_UNREADY,
            ),
            None => ("Ready".to_owned(), PERIOD),
        };
        // Apart, since systemd ignores the whole of a message that it finds too long.
        send(&[NotifyState::Watchdog]);
        send(&[NotifyState::Status(&status)]);
        self.next = Some(Instant::now() + period.min(self.feed_within));
    }

    pub fn stopping(&self) {
        send(&[NotifyState::Stopping, NotifyState::Status("Stopping")]);
    }
}

fn send(state: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(state) {
        tracing::warn!(%error, "cannot reach systemd at NOTIFY_SOCKET");
    }
}
