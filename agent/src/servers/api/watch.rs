//! The stream of changes. Each reader has a task, and the daemon waits for none of them.
//!
//! Routes may be millions, so their changes come from a queue of fixed size, which a slow reader
//! falls off. The rest is small: the task looks at it again, and sends what differs from what it
//! has sent, so nothing of that is ever lost.

use std::collections::BTreeMap;
use std::time::Duration;

use prost::Message;
use serde_json::Value;
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::{broadcast, mpsc};
use tokio::task::block_in_place;
use tokio::time::Instant;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use super::lists::Row;
use super::pb::event::Item;
use super::pb::{self, Event, Topic};
use super::{RESPONSE_BUDGET, unavailable};
use crate::daemon::{Feed, Handle, RouteChanges};
use crate::support::slots::Slot;

pub const MAX_WATCHERS: usize = 16;
/// The least and the most time between two looks. BGP and the back end do not tell of changes.
const SOONEST: Duration = Duration::from_millis(50);
const LATEST: Duration = Duration::from_secs(1);
/// Fields whose changes are not worth an event.
const COUNTERS: [&str; 12] = [
    "bytes",
    "exported",
    "imported",
    "malformed",
    "messages",
    "packets",
    "prefixes_received",
    "prefixes_sent",
    "refused_connections",
    "routes",
    "stale",
    "uptime_seconds",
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
        sent: BTreeMap::new(),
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
    /// For each topic and key, the item without its counters, and as it was sent.
    sent: BTreeMap<Topic, BTreeMap<String, (Value, Item)>>,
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
        let all = self.daemon.summary().await.map_err(unavailable)?;
        let neighbors = self.daemon.neighbors().await.map_err(unavailable)?;
        let mut events = Vec::new();
        block_in_place(|| {
            let out = &mut events;
            self.compare(Topic::Locators, &all.locators, Item::Locator, out)?;
            self.compare(Topic::Sids, &all.sids, Item::Sid, out)?;
            self.compare(Topic::Policies, &all.policies, Item::Policy, out)?;
            self.compare(Topic::Neighbors, &neighbors, Item::Neighbor, out)?;
            self.compare(Topic::Vpns, &all.vpns, Item::Vpn, out)?;
            self.compare(Topic::Lines, &all.lines, Item::Line, out)?;
            self.compare(
                Topic::Status,
                std::slice::from_ref(&all.status),
                Item::Status,
                out,
            )
        })?;
        if self.wants(Topic::Objects) && self.revision.replace(revision) != Some(revision) {
            events.push(event(Item::Revision(revision)));
        }
        Ok(events)
    }

    fn compare<R: Row>(
        &mut self,
        topic: Topic,
        rows: &[R],
        item: fn(R::Message) -> Item,
        events: &mut Vec<Event>,
    ) -> Result<(), Status> {
        if !self.wants(topic) {
            return Ok(());
        }
        let sent = self.sent.entry(topic).or_default();
        let mut before = std::mem::take(sent);
        let mut changed = Vec::new();
        for (position, row) in rows.iter().enumerate() {
            let mut key = serde_json::to_string(&row.key()).unwrap_or_default();
            while sent.contains_key(&key) {
                key.push('+');
            }
            let mut state = serde_json::to_value(row).unwrap_or_default();
            drop_counters(&mut state);
            let entry = match before.remove(&key) {
                Some(same) if same.0 == state => same,
                _ => {
                    let item = item(row.message(position)?);
                    changed.push(event(item.clone()));
                    (state, item)
                }
            };
            sent.insert(key, entry);
        }
        // Removals first: a SID that changes its owner keeps its address.
        events.extend(before.into_values().map(|(_, item)| Event {
            removed: true,
            item: Some(item),
        }));
        events.extend(changed);
        Ok(())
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

fn drop_counters(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|key, _| !COUNTERS.contains(&key.as_str()));
            fields.values_mut().for_each(drop_counters);
        }
        Value::Array(items) => items.iter_mut().for_each(drop_counters),
        _ => {}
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
