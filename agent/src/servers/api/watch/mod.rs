//! The stream of changes. Each reader has a task, and the daemon waits for none of them.
//!
//! Routes may be millions, so their changes come from a queue of fixed size, which a slow reader
//! falls off. For the rest the task takes a snapshot, and sends what differs from the last one, so
//! nothing of that is ever lost.

mod compare;

use std::sync::Arc;
use std::time::Duration;

use prost::Message;
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::{broadcast, mpsc};
use tokio::task::block_in_place;
use tokio::time::Instant;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use self::compare::{Differences, Sent};
use super::pb::event::Item;
use super::pb::{self, Event, Topic};
use super::{RESPONSE_BUDGET, unavailable};
use crate::daemon::{Feed, Handle, Readings, RouteChanges, Rows, Snapshot};
use crate::model::report;
use crate::support::slots::Slot;

pub const MAX_WATCHERS: usize = 16;
/// The least and the most time between two looks. BGP and the back end do not tell of changes.
const SOONEST: Duration = Duration::from_millis(50);
const LATEST: Duration = Duration::from_secs(1);
/// Those that are compared, in the order of their events.
const TOPICS: [Topic; 7] = [
    Topic::Locators,
    Topic::Sids,
    Topic::Policies,
    Topic::Neighbors,
    Topic::Vpns,
    Topic::Lines,
    Topic::Status,
];

pub type Stream = ReceiverStream<Result<pb::WatchResponse, Status>>;

pub fn topics(request: &pb::WatchRequest) -> Result<Vec<Topic>, Status> {
    let topics = Vec::from_iter(request.topics().filter(|it| *it != Topic::Unspecified));
    if topics.len() != request.topics.len() {
        return Err(Status::invalid_argument(
            "`topics` has one that this release does not know",
        ));
    }
    Ok(topics)
}

pub fn start(daemon: Handle, topics: Vec<Topic>, slot: Slot) -> Stream {
    let (out, stream) = mpsc::channel(1);
    let mut watcher = Watcher {
        daemon,
        topics,
        out: out.clone(),
        rows: Rows::default(),
        foreign_sids: Vec::new(),
        sent: Sent::default(),
        revision: None,
    };
    tokio::spawn(async move {
        let status = tokio::select! {
            Err(status) = watcher.run() => status,
            () = slot => Status::resource_exhausted(format!(
                "{MAX_WATCHERS} are watching, most of them for this client, and another needs a place"
            )),
            () = out.closed() => return,
        };
        drop(watcher);
        let _ = out.send(Err(status)).await;
    });
    ReceiverStream::new(stream)
}

struct Watcher {
    daemon: Handle,
    topics: Vec<Topic>,
    out: mpsc::Sender<Result<pb::WatchResponse, Status>>,
    /// As they were at the last look.
    rows: Rows,
    foreign_sids: Vec<report::Sid>,
    sent: Sent,
    revision: Option<u64>,
}

impl Watcher {
    fn wants(&self, topic: Topic) -> bool {
        self.topics.is_empty() || self.topics.contains(&topic)
    }

    async fn run(&mut self) -> Result<(), Status> {
        let feed: &Feed = self.daemon.feed();
        let mut routes = self.wants(Topic::Routes).then(|| feed.routes());
        let mut news = feed.news();
        let mut events = self.look().await?;
        events.push(event(Item::Synced(pb::Synced {})));
        let mut looked = Instant::now();
        let mut due = looked + LATEST;
        loop {
            self.send(events).await?;
            events = tokio::select! {
                events = next_routes(&mut routes) => events,
                Ok(()) = news.changed() => {
                    due = looked + SOONEST;
                    Vec::new()
                }
                () = tokio::time::sleep_until(due) => {
                    let events = self.look().await?;
                    looked = Instant::now();
                    due = looked + LATEST;
                    events
                }
            };
        }
    }

    async fn send(&self, events: Vec<Event>) -> Result<(), Status> {
        let mut rest = events.into_iter().peekable();
        while rest.peek().is_some() {
            let mut bytes = 0;
            let mut fits = |event: &Event| {
                let has_room = bytes < RESPONSE_BUDGET;
                bytes += event.encoded_len();
                has_room
            };
            let events = Vec::from_iter(std::iter::from_fn(|| rest.next_if(&mut fits)));
            let sent = self.out.send(Ok(pb::WatchResponse { events })).await;
            sent.map_err(|_| Status::cancelled("the reader has gone"))?;
        }
        Ok(())
    }

    async fn look(&mut self) -> Result<Vec<Event>, Status> {
        // First, so that the state which follows is at least that of this revision.
        let revision = self.daemon.feed().revision();
        let now = self.daemon.snapshot().await.map_err(unavailable)?;
        let neighbors = self.daemon.neighbors().await.map_err(unavailable)?;
        let readings = match self.needs_readings(&now) {
            true => self.daemon.readings().await,
            false if self.wants(Topic::Status) && now.has_ports => {
                self.daemon.port_readings().await
            }
            false => Ok(Arc::default()),
        };
        let readings = readings.map_err(unavailable)?;
        let mut events = block_in_place(|| self.compare(&now, &neighbors, &readings))?;
        if self.wants(Topic::Objects) && self.revision.replace(revision) != Some(revision) {
            events.push(event(Item::Revision(revision)));
        }
        Ok(events)
    }

    /// Only an event has use for the counters.
    fn needs_readings(&self, now: &Snapshot) -> bool {
        let foreign_sids = now.foreign_sids.iter().map(|sid| &sid.row);
        self.rows != now.rows || !foreign_sids.eq(&self.foreign_sids)
    }

    fn compare(
        &mut self,
        now: &Snapshot,
        neighbors: &[report::Neighbor],
        readings: &Readings,
    ) -> Result<Vec<Event>, Status> {
        let (old, new) = (
            std::mem::replace(&mut self.rows, now.rows.clone()),
            &now.rows,
        );
        self.foreign_sids = Vec::from_iter(now.foreign_sids.iter().map(|sid| sid.row.clone()));
        let mut events = Vec::new();
        for topic in TOPICS {
            if !self.wants(topic) {
                continue;
            }
            let (mut found, sent) = (Differences::default(), self.sent.of(topic));
            match topic {
                Topic::Locators => found.in_list(sent, &now.locators, 0, Item::Locator)?,
                Topic::Sids => {
                    let counted = |it: &_| readings.sid(it);
                    found.in_table([&old.sids, &new.sids], |it| &it.row, counted, Item::Sid)?;
                    let foreign = Vec::from_iter(now.foreign_sids.iter().map(counted));
                    found.in_list(sent, &foreign, new.sids.len(), Item::Sid)?;
                }
                Topic::Policies => {
                    let (tables, counted) =
                        ([&old.policies, &new.policies], |it: &_| readings.policy(it));
                    found.in_table(tables, |it| it, counted, Item::Policy)?;
                }
                Topic::Neighbors => found.in_list(sent, neighbors, 0, Item::Neighbor)?,
                Topic::Vpns => {
                    let counted = |it: &_| readings.vpn(it);
                    found.in_table([&old.vpns, &new.vpns], |it| it, counted, Item::Vpn)?;
                }
                Topic::Lines => {
                    let counted = |it: &_| readings.line(it, now);
                    found.in_table([&old.lines, &new.lines], |it| it, counted, Item::Line)?;
                }
                Topic::Status => {
                    found.in_list(sent, &[readings.status(&now.status)], 0, Item::Status)?
                }
                Topic::Routes | Topic::Objects | Topic::Unspecified => {}
            }
            events.extend(found.into_events());
        }
        Ok(events)
    }
}

fn event(item: Item) -> Event {
    Event {
        removed: false,
        item: Some(item),
    }
}

/// Cancel-safe.
async fn next_routes(routes: &mut Option<broadcast::Receiver<RouteChanges>>) -> Vec<Event> {
    let Some(queue) = routes else {
        return std::future::pending().await;
    };
    match queue.recv().await {
        Ok(changes) => Vec::from_iter(changes.iter().map(|(key, removed)| Event {
            removed: *removed,
            item: Some(Item::Route(pb::RouteKey {
                vrf: key.vrf.to_string(),
                to: key.to.to_string(),
                from_prefix: key.from.map(|from| from.to_string()),
            })),
        })),
        Err(RecvError::Lagged(_)) => {
            // The reader will list the routes afresh, so the rest of the queue is of no use to it.
            *queue = queue.resubscribe();
            vec![event(Item::FellBehind(pb::FellBehind {}))]
        }
        Err(RecvError::Closed) => std::future::pending().await,
    }
}

#[cfg(test)]
mod tests {
    use dataplane_shim::{Change, RouteKey};

    use super::*;

    fn withdraw(feed: &Feed, number: u32) {
        let to = std::net::IpAddr::from(number.to_be_bytes()).into();
        let (vrf, from) = (Default::default(), None);
        feed.tell_routes(&[Change::RemoveRoute(RouteKey { vrf, to, from })]);
    }

    #[tokio::test]
    async fn a_reader_that_falls_behind_is_told_once_and_goes_on_with_what_is_new() {
        let feed = Feed::default();
        let mut queue = Some(feed.routes());
        (0..1000).for_each(|number| withdraw(&feed, number));
        let told = next_routes(&mut queue).await;
        assert_eq!(told, [event(Item::FellBehind(pb::FellBehind {}))]);

        withdraw(&feed, 0x0a00_0001);
        let next = next_routes(&mut queue).await;
        let [
            Event {
                removed: true,
                item: Some(Item::Route(route)),
            },
        ] = &next[..]
        else {
            panic!("{next:?}");
        };
        assert_eq!(route.to, "10.0.0.1/32");
    }
}
