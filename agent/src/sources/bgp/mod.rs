//! Sockets and timers for the BGP speaker.
//!
//! The speaker runs on a task of its own, and never waits for the rest of the daemon: when its
//! events are not collected it keeps them, merged, and goes on with its sessions.

mod asked;
mod connection;
mod describe;
mod listener;
mod settings;
mod task;
#[cfg(test)]
mod tests;

use std::net::Ipv4Addr;
use std::time::Instant;

use anyhow::Context;
use bgp_srv6::{Event, NeighborStatus};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;

pub use crate::model::advertising::{Command, Settings};
use crate::model::paging::RouteRange;
use crate::model::{config, report};

/// Batches of events that may wait for the daemon.
const EVENT_BACKLOG: usize = 2;

enum Message {
    Commands(Vec<Command>),
    Query(Box<dyn FnOnce(&task::Task) + Send>),
    Stop,
}

pub type Events = mpsc::Receiver<Vec<Event>>;

#[derive(Clone)]
pub struct Handle(mpsc::UnboundedSender<Message>);

/// Starts the task. It listens at once, but has no neighbours until [`Command::Configure`].
pub fn spawn(config: Option<&config::Bgp>) -> anyhow::Result<(Handle, Events, JoinHandle<()>)> {
    let listener = config.and_then(|bgp| Some((bgp.listen?, &bgp.neighbors)));
    let listener =
        listener.map(|(address, neighbors)| listener::Listener::bind(address, neighbors));
    let task = task::Task::new(listener.transpose()?)?;
    let (handle, messages) = mpsc::unbounded_channel();
    let (events_in, events) = mpsc::channel(EVENT_BACKLOG);
    Ok((
        Handle(handle),
        events,
        tokio::spawn(task.run(messages, events_in)),
    ))
}

impl Handle {
    pub fn send(&self, commands: Vec<Command>) {
        if !commands.is_empty() {
            self.post(Message::Commands(commands));
        }
    }

    /// Has the task send each neighbour a Cease, and end.
    pub fn stop(&self) {
        self.post(Message::Stop);
    }

    pub async fn neighbors(&self) -> anyhow::Result<Vec<report::Neighbor>> {
        self.query(describe::neighbors).await
    }

    /// The speaker's own account of each session, with its counters.
    pub async fn statuses(&self) -> anyhow::Result<Vec<NeighborStatus>> {
        self.query(|task| task.speaker.neighbors(Instant::now()))
            .await
    }

    pub async fn router_id(&self) -> anyhow::Result<Option<Ipv4Addr>> {
        self.query(|task| task.applied.router_id).await
    }

    /// Whether every neighbour has sent End-of-RIB, and all that follows is in [`Events`].
    pub async fn has_converged(&self) -> anyhow::Result<bool> {
        self.query(task::Task::has_converged).await
    }

    /// One page of the routes that a VRF imports by their targets, and that cannot be used.
    pub async fn unusable_routes_in(
        &self,
        range: RouteRange,
    ) -> anyhow::Result<Vec<report::Route>> {
        self.query(move |task| describe::unusable_routes(task, &range))
            .await
    }

    async fn query<T: Send + 'static>(
        &self,
        read: impl FnOnce(&task::Task) -> T + Send + 'static,
    ) -> anyhow::Result<T> {
        let (reply, answer) = oneshot::channel();
        self.post(Message::Query(Box::new(move |task| {
            if !reply.is_closed() {
                let _ = reply.send(read(task));
            }
        })));
        answer.await.context("srv6d is stopping")
    }

    fn post(&self, message: Message) {
        // If the task has ended, the daemon learns it from the channel of events.
        let _ = self.0.send(message);
    }
}
