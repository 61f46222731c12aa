//! Reads tables key by key, and gathers every mistake, with its position if it is in the file.
//!
//! A section's code asks a [`Table`] for each key that it knows. Whatever it did not ask for is
//! then reported as unknown, so it must ask for all of its keys before it gives up on a mistake.

use std::cell::RefCell;
use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap};
use std::fmt::Display;
use std::hash::Hash;

use toml::de::DeTable;

use super::error::{MAX_LISTED, Mistake, Position, nearest};
use super::field::{Entries, Fields, Value};
use super::rank::Rank;
use super::statement::ObjectId;
use super::text;
use super::value::FromValue;
use crate::model::report::Origin;
use crate::support::logging::escape;

/// Further along a line, a column is counted in bytes: there may be a mistake in every one.
const COUNTED_COLUMNS: usize = 4096;

/// Gives the file's top level to `read`. Fails if the text is not TOML.
pub fn read_file<T>(
    text: &str,
    read: impl FnOnce(&Table) -> T,
) -> Result<(T, Vec<Mistake>), Mistake> {
    text::check_weight(text)?;
    let root = DeTable::parse(text).map_err(|error| syntax_mistake(text, &error))?;
    let line_ends = text.match_indices('\n').map(|(end, _)| end).collect();
    let document = Document::new(Source::File { text, line_ends });
    let result = document.visit(Heading::default(), Entries::File(root.get_ref()), read);
    Ok((result, document.mistakes.into_inner()))
}

/// Gives `read` an object's keys as if they were a table of the file. If the file would need
/// several tables for the object, `part` tells them apart.
pub fn read_object<T>(
    id: &ObjectId,
    part: usize,
    fields: &Fields,
    read: impl FnOnce(&Table) -> T,
) -> (T, Vec<Mistake>) {
    let document = Document::new(Source::Object { id, part });
    let heading = Heading {
        path: id.kind.section().to_owned(),
        repeated: true,
        ..Heading::default()
    };
    let result = document.visit(heading, Entries::Fields(fields), read);
    (result, document.mistakes.into_inner())
}

fn syntax_mistake(text: &str, error: &toml::de::Error) -> Mistake {
    let mut message = format!("not valid TOML: {}", error.message());
    let Some(before) = error.span().and_then(|span| text.get(..span.start)) else {
        return Mistake::new(message);
    };
    let line = text.split('\n').nth(before.matches('\n').count());
    let value = text
        .get(before.len()..)
        .and_then(|rest| rest.split_whitespace().next());
    let is_switch = |word: &str| {
        ["yes", "no", "on", "off"]
            .iter()
            .any(|it| it.eq_ignore_ascii_case(word))
    };
    if value.is_some_and(is_switch) {
        message = "not valid TOML: write true or false, or put a word in quotes".to_owned();
    } else if let Some(hint) = line.and_then(text::lookalike) {
        message = format!("{message}; {hint}");
    }
    Mistake::after(before, message)
}

enum Source<'a> {
    File {
        text: &'a str,
        line_ends: Vec<usize>,
    },
    Object {
        id: &'a ObjectId,
        part: usize,
    },
}

struct Document<'a> {
    source: Source<'a>,
    mistakes: RefCell<Vec<Mistake>>,
}

impl<'a> Document<'a> {
    fn new(source: Source<'a>) -> Self {
        let mistakes = RefCell::default();
        Self { source, mistakes }
    }

    fn position(&self, offset: usize) -> Option<Position> {
        let Source::File { text, line_ends } = &self.source else {
            return None;
        };
        let line = line_ends.partition_point(|end| *end < offset);
        let start = line.checked_sub(1).map_or(0, |i| line_ends[i] + 1);
        let before = text.get(start..offset).unwrap_or_default();
        let column = match before.len() {
            ..COUNTED_COLUMNS => before.chars().count(),
            bytes => bytes,
        };
        Some((line + 1, column + 1))
    }

    fn mistake(&self, offset: usize, message: impl Display) -> Mistake {
        Mistake {
            position: self.position(offset),
            message: escape(&message.to_string()),
        }
    }

    fn visit<T>(&self, heading: Heading, entries: Entries, read: impl FnOnce(&Table) -> T) -> T {
        let table = Table {
            document: self,
            heading,
            entries,
            known: RefCell::default(),
        };
        let result = read(&table);
        table.report_unknown_keys();
        result
    }
}

/// The line that opens a table, such as `[[bgp.neighbor]]`.
#[derive(Default)]
struct Heading {
    path: String,
    repeated: bool,
    offset: usize,
    /// Its place in the list of repeated tables.
    index: usize,
}

impl Display for Heading {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match (self.path.as_str(), self.repeated) {
            ("", _) => f.write_str("the top level"),
            (path, false) => write!(f, "[{path}]"),
            (path, true) => write!(f, "[[{path}]]"),
        }
    }
}

pub struct Table<'a> {
    document: &'a Document<'a>,
    heading: Heading,
    entries: Entries<'a>,
    known: RefCell<Vec<&'static str>>,
}

impl<'a> Table<'a> {
    pub fn has(&self, key: &str) -> bool {
        self.entries.get(key).is_some()
    }

    /// Who stated this table.
    pub fn origin(&self) -> Origin {
        self.rank().origin()
    }

    pub fn rank(&self) -> Rank {
        match self.document.source {
            Source::File { .. } => Rank::in_file(self.heading.index),
            Source::Object { id, .. } => id.rank.clone(),
        }
    }

    /// Whether `key` is absent, or an empty list.
    pub fn is_empty(&self, key: &str) -> bool {
        let value = self.entries.get(key);
        value.is_none_or(|value| value.as_list().is_some_and(|items| items.is_empty()))
    }

    /// The value of `key`; `None` if it is absent, or wrong and now reported.
    pub fn get<T: FromValue>(&self, key: &'static str) -> Option<T> {
        self.get_with(key, T::from_value)
    }

    pub fn get_with<T>(
        &self,
        key: &'static str,
        read: impl FnOnce(Value) -> Result<T, String>,
    ) -> Option<T> {
        self.convert(key, self.take(key)?, read)
    }

    /// What an earlier [`Self::get`] has given, without reporting a mistake again.
    pub fn peek<T: FromValue>(&self, key: &str) -> Option<T> {
        let value = self.entries.get(key);
        T::from_value(value.filter(|_| self.known.borrow().contains(&key))?).ok()
    }

    pub fn insist_on(&self, key: &str) {
        if !self.has(key) {
            self.reject(key, format!("{} needs `{key}`", self.heading));
        }
    }

    pub fn require<T: FromValue>(&self, key: &'static str) -> Option<T> {
        self.insist_on(key);
        self.get(key)
    }

    /// The items of an array; `None` if it is absent, or any is wrong and now reported.
    pub fn list<T: FromValue>(&self, key: &'static str) -> Option<Vec<T>> {
        let Some(items) = self.take(key)?.as_list() else {
            self.reject(key, format!("`{key}` must be a list: {key} = [ ... ]"));
            return None;
        };
        let items: Vec<_> = items
            .into_iter()
            .map(|it| self.convert(key, it, T::from_value))
            .collect();
        items.into_iter().collect()
    }

    /// Gives `read` each entry of a table whose keys are data. False if any is wrong and now reported.
    pub fn pairs<T: FromValue>(
        &self,
        key: &'static str,
        mut read: impl FnMut(&str, T) -> Result<(), String>,
    ) -> bool {
        let Some(value) = self.take(key) else {
            return true;
        };
        let Some(entries) = value.as_table() else {
            self.reject(key, format!("`{key}` must be a table: {key} = {{ ... }}"));
            return false;
        };
        let mut entries = entries.all();
        entries.sort_by_key(|(offset, ..)| *offset);
        let wrong = entries.into_iter().filter(|&(offset, name, value)| {
            let outcome = T::from_value(value).and_then(|it| read(name, it));
            let report = |why| self.report(offset, format_args!("`{key}`: {why}"));
            outcome.map_err(report).is_err()
        });
        wrong.count() == 0
    }

    /// Reads the table `[key]`, which is taken as empty if it is absent.
    pub fn table<T>(&self, key: &'static str, read: impl FnOnce(&Table) -> T) -> T {
        let heading = self.heading_of(key, false, self.offset_of(key));
        let entries = self.take(key).map(Value::as_table);
        if matches!(entries, Some(None)) {
            self.reject(key, format!("`{key}` must be one table: write {heading}"));
        }
        let empty = Fields::new();
        let entries = entries.flatten().unwrap_or(Entries::Fields(&empty));
        self.document.visit(heading, entries, read)
    }

    /// Reads each `[[key]]`.
    pub fn tables<T>(
        &self,
        key: &'static str,
        mut read: impl FnMut(&Table) -> Option<T>,
    ) -> Vec<T> {
        let Some(value) = self.take(key) else {
            return Vec::new();
        };
        let items = value.as_list();
        let Some(items) = items.filter(|all| all.iter().all(|it| it.as_table().is_some())) else {
            let heading = self.heading_of(key, true, 0);
            self.reject(key, format!("`{key}` must be written {heading}"));
            return Vec::new();
        };
        let items = items.into_iter().enumerate();
        let read_items = items.filter_map(|(index, item)| {
            let heading = Heading {
                index,
                ..self.heading_of(key, true, item.offset())
            };
            self.document.visit(heading, item.as_table()?, &mut read)
        });
        read_items.collect()
    }

    /// Reports a mistake at the value of `key`, or at the heading if there is none.
    pub fn reject(&self, key: &str, message: impl Display) {
        self.report(self.offset_of(key), message);
    }

    fn report(&self, offset: usize, message: impl Display) {
        let mistake = self.document.mistake(offset, message);
        self.document.mistakes.borrow_mut().push(mistake);
    }

    /// A mistake at the value of `key`, which is not reported.
    pub fn mistake(&self, key: &str, message: String) -> Mistake {
        self.document.mistake(self.offset_of(key), message)
    }

    /// Where [`Self::reject`] would report a mistake, if this is the file.
    pub fn position_of(&self, key: &str) -> Option<Position> {
        self.document.position(self.offset_of(key))
    }

    /// Takes keys as known, whether or not they are then asked for.
    pub fn allow(&self, keys: &[&'static str]) {
        self.known.borrow_mut().extend(keys);
    }

    fn take(&self, key: &'static str) -> Option<Value<'a>> {
        self.known.borrow_mut().push(key);
        self.entries.get(key)
    }

    fn convert<T>(
        &self,
        key: &str,
        value: Value,
        read: impl FnOnce(Value) -> Result<T, String>,
    ) -> Option<T> {
        let report = |why| self.report(value.offset(), format_args!("`{key}`: {why}"));
        read(value).map_err(report).ok()
    }

    fn offset_of(&self, key: &str) -> usize {
        let value = self.entries.get(key);
        value.map_or(self.heading.offset, Value::offset)
    }

    fn heading_of(&self, key: &str, repeated: bool, offset: usize) -> Heading {
        let path = match self.heading.path.as_str() {
            "" => key.to_owned(),
            parent => format!("{parent}.{key}"),
        };
        Heading {
            path,
            repeated,
            offset,
            index: 0,
        }
    }

    fn report_unknown_keys(&self) {
        let known = self.known.borrow();
        #[cfg(test)]
        asked::note(&self.heading.path, &known);
        for (offset, name, _) in self.entries.all() {
            if known.contains(&name) {
                continue;
            }
            let hint = if super::TOP_LEVEL_KEYS.contains(&name) {
                "; it belongs at the top of the file, before the first table".to_owned()
            } else if self.document.mistakes.borrow().len() > 50 * MAX_LISTED {
                // A suggestion takes time, and few of a wrong file's keys are ever listed.
                String::new()
            } else if let Some(meant) = nearest(name, known.iter().copied()) {
                format!("; did you mean `{meant}`?")
            } else {
                let all = Vec::from_iter(BTreeSet::from_iter(known.iter().copied()));
                format!("; its keys are {}", all.join(", "))
            };
            let (name, heading) = (name.escape_debug(), &self.heading);
            self.report(offset, format!("unknown key `{name}` in {heading}{hint}"));
        }
    }
}

pub fn not_supported(what: impl Display) -> String {
    format!("{what} is not supported by this release")
}

/// Values that may appear only once in the file's settings or in one object, each with its line or
/// its part of the object. What objects may not have in common is the validator's to check.
pub struct Unique<T>(HashMap<T, usize>);

impl<T> Default for Unique<T> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<T: Eq + Hash> Unique<T> {
    pub fn new() -> Self {
        Self::default()
    }

    /// Reports `what` at `key` if `value` was seen before.
    pub fn check(&mut self, table: &Table, key: &str, value: T, what: impl Display) {
        let source = &table.document.source;
        let here = match source {
            Source::File { .. } => table.position_of(key).map_or(0, |(line, _)| line),
            Source::Object { part, .. } => *part,
        };
        let first = match self.0.entry(value) {
            Entry::Occupied(first) => *first.get(),
            Entry::Vacant(entry) => {
                entry.insert(here);
                return;
            }
        };
        let why = match source {
            Source::File { .. } => format!("{what} is already on line {first}"),
            Source::Object { .. } if first == here => format!("{what} is there twice"),
            Source::Object { id, .. } => format!("{what} is already stated by {id}"),
        };
        table.reject(key, why);
    }
}

/// Lets a test learn which keys the sections' code knows.
#[cfg(test)]
pub mod asked {
    use std::cell::RefCell;
    use std::collections::{BTreeMap, BTreeSet};

    type Keys = BTreeMap<String, BTreeSet<String>>;

    thread_local!(static ASKED: RefCell<Keys> = RefCell::default());

    pub fn note(table: &str, keys: &[&str]) {
        let keys = keys.iter().map(|key| key.to_string());
        ASKED.with_borrow_mut(|all| all.entry(table.to_owned()).or_default().extend(keys));
    }

    /// By table, such as `policy.candidate`, in reading `text`, valid or not.
    pub fn keys_for(text: &str) -> Keys {
        ASKED.take();
        let _ = crate::model::config::Config::parse(text.as_bytes());
        ASKED.take()
    }
}
