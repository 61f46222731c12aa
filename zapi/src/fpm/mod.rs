//! A server for zebra's forwarding plane manager (`zebra -M dplane_fpm_nl`).
//!
//! zebra connects by TCP and sends each route that it gives the kernel, as netlink. This module
//! frames those messages and does not read them.
//!
//! A change that the kernel refuses is not sent. It is in the replay that begins each connection,
//! so when zebra's count of refusals grows, the server hangs up, and zebra calls again.

pub(crate) mod frame;
mod peer;
mod replay;
mod server;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;

use crate::{Client, Config, Zebra};

/// Where zebra connects unless `fpm address` names a port.
pub const DEFAULT_PORT: u16 = 2620;

/// How many reads of up to 64 KB may wait. Then zebra has to.
const QUEUE: usize = 16;

/// What happens on the connection, in order.
#[derive(Debug)]
pub enum News {
    /// This zebra now sends all its next hops and routes, and then each change.
    Connected(Zebra),
    /// The netlink messages of each frame. Those of one frame are one change.
    Frames(Vec<Vec<u8>>),
    Disconnected,
    /// zebra no longer has what it has not repeated since the last `Disconnected`.
    Sweep,
}

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Status {
    /// Stays true while zebra is to call again for a replay.
    pub connected: bool,
    /// Connections that were not taken for zebra's, or came while zebra had no session.
    pub refused_connections: u64,
    /// Connections that ended on a frame that could not be read.
    pub malformed: u64,
    /// Why it cannot listen, or why the last connection was refused or broke.
    pub problem: Option<String>,
}

/// Listens until it is dropped. It serves one connection at a time.
pub struct Listener {
    news: mpsc::Receiver<News>,
    answers: mpsc::Sender<Vec<Vec<u8>>>,
    status: watch::Receiver<Status>,
    wants_replay: Arc<AtomicBool>,
    task: JoinHandle<()>,
}

impl Listener {
    /// `client` tells which zebra is running. An address that is in use is tried again.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime.
    pub fn spawn(address: SocketAddr, config: Config, client: Client) -> Self {
        Self::start(address, config, client, replay::Replay::default())
    }

    /// As [`Self::spawn`], for a caller that has an earlier process's routes, and needs their
    /// [`News::Sweep`].
    pub fn resume(address: SocketAddr, config: Config, client: Client) -> Self {
        let mut replay = replay::Replay::default();
        replay.disconnected(std::time::Instant::now());
        Self::start(address, config, client, replay)
    }

    fn start(address: SocketAddr, config: Config, client: Client, replay: replay::Replay) -> Self {
        let (news_sender, news) = mpsc::channel(QUEUE);
        // Room for the answers to all that waits, and for those that come unasked meanwhile.
        let (answers, answers_receiver) = mpsc::channel(4 * QUEUE);
        let (status_sender, status) = watch::channel(Status::default());
        let server = server::Server {
            config,
            client,
            news: news_sender,
            answers: answers_receiver,
            status: status_sender,
            replay,
            replayed: None,
            wants_replay: Arc::default(),
        };
        Self {
            news,
            answers,
            status,
            wants_replay: server.wants_replay.clone(),
            task: tokio::spawn(server.run(address)),
        }
    }

    /// It is cancel safe. `None` only if the listener's task has ended.
    pub async fn next(&mut self) -> Option<News> {
        self.news.recv().await
    }

    /// Sends zebra netlink messages, if its release reads them and it keeps up.
    pub fn answer(&self, messages: Vec<Vec<u8>>) {
        if !messages.is_empty() {
            let _ = self.answers.try_send(messages);
        }
    }

    /// Hangs up once the present replay is over, so that zebra sends all its routes again.
    pub fn request_replay(&self) {
        self.wants_replay.store(true, Ordering::Relaxed);
    }

    pub fn status(&self) -> Status {
        self.status.borrow().clone()
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.task.abort();
    }
}
