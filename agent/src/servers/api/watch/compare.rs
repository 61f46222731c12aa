//! Finds the items of one topic that have changed in more than a counter.

use std::collections::BTreeMap;

use serde_json::Value;
use tonic::Status;

use crate::model::config::SharedMap;
use crate::servers::api::lists::Row;
use crate::servers::api::pb::event::Item;
use crate::servers::api::pb::{Event, Topic};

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

/// For each key of a short list, the item without its counters, and as it was sent.
type SentList = BTreeMap<String, (Value, Item)>;

#[derive(Default)]
pub struct Sent(BTreeMap<Topic, SentList>);

impl Sent {
    pub fn of(&mut self, topic: Topic) -> &mut SentList {
        self.0.entry(topic).or_default()
    }
}

#[derive(Default)]
pub struct Differences {
    removed: Vec<Item>,
    changed: Vec<Item>,
}

impl Differences {
    /// Removals first: a SID that changes its owner keeps its address.
    pub fn into_events(self) -> impl Iterator<Item = Event> {
        let events = |items: Vec<Item>, removed| {
            let items = items.into_iter().map(Some);
            items.map(move |item| Event { removed, item })
        };
        events(self.removed, true).chain(events(self.changed, false))
    }

    /// For a list that is short enough to be looked at whole. Its positions begin at `first`.
    pub fn in_list<R: Row>(
        &mut self,
        sent: &mut SentList,
        rows: &[R],
        first: usize,
        item: fn(R::Message) -> Item,
    ) -> Result<(), Status> {
        let mut before = std::mem::take(sent);
        for (row, position) in rows.iter().zip(first..) {
            let key = serde_json::to_string(&row.key()).unwrap_or_default();
            let mut state = serde_json::to_value(row).unwrap_or_default();
            drop_counters(&mut state);
            let entry = match before.remove(&key) {
                Some(same) if same.0 == state => same,
                _ => {
                    let item = item(row.message(position)?);
                    self.changed.push(item.clone());
                    (state, item)
                }
            };
            sent.insert(key, entry);
        }
        (self.removed).extend(before.into_values().map(|(_, item)| item));
        Ok(())
    }

    /// For a table whose rows have no counters until `counted` adds them. What the two versions
    /// share is not looked at.
    pub fn in_table<K: Ord + Clone, E: Eq, R: Row + Eq>(
        &mut self,
        [old, new]: [&SharedMap<K, E>; 2],
        row: impl Fn(&E) -> &R,
        counted: impl Fn(&E) -> R,
        item: fn(R::Message) -> Item,
    ) -> Result<(), Status> {
        let changes = Vec::from_iter(new.changes_since(old));
        // An item is known by its own key, and may have moved to another place in the table.
        let mut gone = BTreeMap::<_, Vec<_>>::new();
        let former = changes.iter().filter_map(|it| Some((it.key, it.old?)));
        for (position, entry) in placed(old, former) {
            (gone.entry(row(entry).key()).or_default()).push((position, row(entry)));
        }
        let present = changes.iter().filter_map(|it| Some((it.key, it.new?)));
        for (position, entry) in placed(new, present) {
            let before = gone.get_mut(&row(entry).key()).and_then(Vec::pop);
            if before.is_none_or(|(_, before)| before != row(entry)) {
                self.changed.push(item(counted(entry).message(position)?));
            }
        }
        for (position, row) in gone.into_values().flatten() {
            self.removed.push(item(row.message(position)?));
        }
        Ok(())
    }
}

/// The position of each of `entries`, which are in the table's order.
fn placed<'a, K: Ord + Clone, E>(
    table: &'a SharedMap<K, E>,
    entries: impl Iterator<Item = (&'a K, &'a E)>,
) -> impl Iterator<Item = (usize, &'a E)> {
    let mut keys = table.keys().enumerate();
    entries.filter_map(move |(key, entry)| Some((keys.find(|it| it.1 == key)?.0, entry)))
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
    use super::*;
    use crate::model::report;

    fn sid(address: &str, problem: Option<&str>) -> report::Sid {
        report::Sid {
            sid: address.parse().ok(),
            length: Some(128),
            problem: problem.map(str::to_owned),
            ..Default::default()
        }
    }

    #[test]
    fn a_row_that_only_moves_is_no_event_and_the_others_have_their_positions() {
        let table = |rows: Vec<_>| SharedMap::from_iter(rows.into_iter().enumerate());
        let old = table(vec![sid("a::", None), sid("b::", None), sid("c::", None)]);
        let new = table(vec![
            sid("b::", None),
            sid("d::", None),
            sid("c::", Some("why")),
        ]);
        let mut found = Differences::default();
        (found.in_table([&old, &new], |it| it, Clone::clone, Item::Sid)).unwrap();
        let events = Vec::from_iter(found.into_events().map(|event| match event.item {
            Some(Item::Sid(sid)) => format!("{} {} {}", event.removed, sid.sid(), sid.position),
            other => panic!("{other:?}"),
        }));
        assert_eq!(events, ["true a:: 0", "false d:: 1", "false c:: 2"]);
    }
}
