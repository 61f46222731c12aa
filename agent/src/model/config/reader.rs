//! Reads a TOML document key by key, and gathers every mistake with its position.
//!
//! A section's code asks a [`Table`] for each key that it knows. Whatever it did not ask for is
//! then reported as unknown, so it must ask for all of its keys before it gives up on a mistake.

use std::cell::RefCell;
use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap};
use std::fmt::Display;
use std::hash::Hash;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::error::{MAX_LISTED, Mistake, nearest};
use super::overlay::Overlay;
use super::rank::Rank;
use super::text;
use super::value::FromValue;
use crate::model::report::Origin;
use crate::support::logging::escape;

/// Further along a line, a column is counted in bytes: there may be a mistake in every one.
const COUNTED_COLUMNS: usize = 4096;

/// Parses `text`, and gives its top level to `read`.
pub fn read_document<T>(text: &str, read: impl FnOnce(&Table) -> T) -> Result<T, Vec<Mistake>> {
    text::check_weight(text).map_err(|mistake| vec![mistake])?;
    read_overlaid(text, &[], read)
}

/// As [`read_document`], as if each of `overlays` were one more `[[table]]` at the end.
pub fn read_overlaid<T>(
    text: &str,
    overlays: &[Overlay],
    read: impl FnOnce(&Table) -> T,
) -> Result<T, Vec<Mistake>> {
    let root = DeTable::parse(text).map_err(|error| vec![syntax_mistake(text, &error)])?;
    let document = Document {
        text,
        overlays,
        line_ends: text.match_indices('\n').map(|(end, _)| end).collect(),
        mistakes: RefCell::default(),
    };
    let result = document.visit(Heading::default(), root.get_ref(), read);
    let mut mistakes = document.mistakes.into_inner();
    mistakes.sort_by_key(|mistake| (mistake.overlay, mistake.position));
    if mistakes.is_empty() {
        Ok(result)
    } else {
        Err(mistakes)
    }
}

fn syntax_mistake(text: &str, error: &toml::de::Error) -> Mistake {
    let mut message = format!("not valid TOML: {}", error.message());
    let Some(before) = error.span().and_then(|span| text.get(..span.start)) else {
        return Mistake::in_file(message);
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

struct Document<'a> {
    text: &'a str,
    overlays: &'a [Overlay<'a>],
    line_ends: Vec<usize>,
    mistakes: RefCell<Vec<Mistake>>,
}

impl Document<'_> {
    fn position(&self, offset: usize) -> (usize, usize) {
        let line = self.line_ends.partition_point(|end| *end < offset);
        let start = line.checked_sub(1).map_or(0, |i| self.line_ends[i] + 1);
        let before = self.text.get(start..offset).unwrap_or_default();
        let column = match before.len() {
            ..COUNTED_COLUMNS => before.chars().count(),
            bytes => bytes,
        };
        (line + 1, column + 1)
    }

    fn mistake(&self, overlay: Option<usize>, offset: usize, message: impl Display) -> Mistake {
        Mistake {
            position: overlay.is_none().then(|| self.position(offset)),
            overlay,
            message: escape(&message.to_string()),
        }
    }

    fn report(&self, overlay: Option<usize>, offset: usize, message: impl Display) {
        let mistake = self.mistake(overlay, offset, message);
        self.mistakes.borrow_mut().push(mistake);
    }

    fn visit<T>(&self, heading: Heading, entries: &DeTable, read: impl FnOnce(&Table) -> T) -> T {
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
    /// Which overlay the table is in, if it is not in the file.
    overlay: Option<usize>,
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
    entries: &'a DeTable<'a>,
    known: RefCell<Vec<&'static str>>,
}

impl<'a> Table<'a> {
    pub fn has(&self, key: &str) -> bool {
        self.entries.contains_key(key) || self.overlays(key).next().is_some()
    }

    /// Who stated this table.
    pub fn origin(&self) -> Origin {
        let overlay = self.heading.overlay;
        overlay.map_or(Origin::Config, |index| self.document.overlays[index].origin)
    }

    pub fn rank(&self) -> Rank {
        match self.heading.overlay.map(|it| &self.document.overlays[it]) {
            Some(overlay) => Rank::Named(overlay.origin, overlay.name.into()),
            None => Rank::File(self.heading.index as u64),
        }
    }

    /// Whether `key` is absent, or an empty list.
    pub fn is_empty(&self, key: &str) -> bool {
        let value = self.entries.get(key);
        value.is_none_or(|value| {
            value
                .get_ref()
                .as_array()
                .is_some_and(|items| items.is_empty())
        })
    }

    /// The value of `key`; `None` if it is absent, or wrong and now reported.
    pub fn get<T: FromValue>(&self, key: &'static str) -> Option<T> {
        self.convert(key, self.take(key)?)
    }

    pub fn require<T: FromValue>(&self, key: &'static str) -> Option<T> {
        if !self.has(key) {
            self.reject(key, format!("{} needs `{key}`", self.heading));
        }
        self.get(key)
    }

    /// The items of an array; `None` if it is absent, or any is wrong and now reported.
    pub fn list<T: FromValue>(&self, key: &'static str) -> Option<Vec<T>> {
        let Some(items) = self.take(key)?.get_ref().as_array() else {
            self.reject(key, format!("`{key}` must be a list: {key} = [ ... ]"));
            return None;
        };
        let items: Vec<_> = items.iter().map(|item| self.convert(key, item)).collect();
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
        let Some(entries) = value.get_ref().as_table() else {
            self.reject(key, format!("`{key}` must be a table: {key} = {{ ... }}"));
            return false;
        };
        let mut entries = Vec::from_iter(entries);
        entries.sort_by_key(|(name, _)| name.span().start);
        let wrong = entries.into_iter().filter(|(name, value)| {
            let outcome = T::from_value(value.get_ref()).and_then(|it| read(name.get_ref(), it));
            let report = |why| self.report(name.span().start, format_args!("`{key}`: {why}"));
            outcome.map_err(report).is_err()
        });
        wrong.count() == 0
    }

    /// Reads the table `[key]`, which is taken as empty if it is absent.
    pub fn table<T>(&self, key: &'static str, read: impl FnOnce(&Table) -> T) -> T {
        let heading = self.heading_of(key, false, self.offset_of(key));
        let entries = self.take(key).map(|value| value.get_ref().as_table());
        if matches!(entries, Some(None)) {
            self.reject(key, format!("`{key}` must be one table: write {heading}"));
        }
        let empty = DeTable::new();
        self.document
            .visit(heading, entries.flatten().unwrap_or(&empty), read)
    }

    /// Reads each `[[key]]`: the file's, and then those laid over it.
    pub fn tables<T>(
        &self,
        key: &'static str,
        mut read: impl FnMut(&Table) -> Option<T>,
    ) -> Vec<T> {
        let mut all = self.own_tables(key, &mut read);
        for (index, overlay) in self.overlays(key) {
            let overlay_index = Some(index);
            let value = DeValue::parse(overlay.text).map(Spanned::into_inner);
            let Ok(DeValue::Table(entries)) = value else {
                self.document.report(overlay_index, 0, "it is not a table");
                continue;
            };
            let heading = Heading {
                overlay: overlay_index,
                ..self.heading_of(key, true, 0)
            };
            all.extend(self.document.visit(heading, &entries, &mut read));
        }
        all
    }

    fn overlays(&self, key: &str) -> impl Iterator<Item = (usize, &'a Overlay<'a>)> {
        let at_top = self.heading.path.is_empty();
        let all = if at_top { self.document.overlays } else { &[] };
        (all.iter().enumerate()).filter(move |(_, overlay)| overlay.section == key)
    }

    fn own_tables<T>(
        &self,
        key: &'static str,
        mut read: impl FnMut(&Table) -> Option<T>,
    ) -> Vec<T> {
        let Some(value) = self.take(key) else {
            return Vec::new();
        };
        let items = value.get_ref().as_array();
        let Some(items) = items.filter(|items| items.iter().all(|i| i.get_ref().is_table())) else {
            let heading = self.heading_of(key, true, 0);
            self.reject(key, format!("`{key}` must be written {heading}"));
            return Vec::new();
        };
        let read_item = |(index, item): (usize, &Spanned<DeValue>)| {
            let heading = Heading {
                index,
                ..self.heading_of(key, true, item.span().start)
            };
            self.document
                .visit(heading, item.get_ref().as_table()?, &mut read)
        };
        items.iter().enumerate().filter_map(read_item).collect()
    }

    /// Reports a mistake at the value of `key`, or at the heading if there is none.
    pub fn reject(&self, key: &str, message: impl Display) {
        self.report(self.offset_of(key), message);
    }

    fn report(&self, offset: usize, message: impl Display) {
        self.document.report(self.heading.overlay, offset, message);
    }

    /// A mistake at the value of `key`, which is not reported.
    pub fn mistake(&self, key: &str, message: String) -> Mistake {
        self.document
            .mistake(self.heading.overlay, self.offset_of(key), message)
    }

    /// Takes keys as known, whether or not they are then asked for.
    pub fn allow(&self, keys: &[&'static str]) {
        self.known.borrow_mut().extend(keys);
    }

    fn take(&self, key: &'static str) -> Option<&'a Spanned<DeValue<'a>>> {
        self.known.borrow_mut().push(key);
        self.entries.get(key)
    }

    fn convert<T: FromValue>(&self, key: &str, value: &Spanned<DeValue>) -> Option<T> {
        let report = |why| self.report(value.span().start, format_args!("`{key}`: {why}"));
        T::from_value(value.get_ref()).map_err(report).ok()
    }

    fn offset_of(&self, key: &str) -> usize {
        let value = self.entries.get(key);
        value.map_or(self.heading.offset, |value| value.span().start)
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
            overlay: self.heading.overlay,
        }
    }

    fn report_unknown_keys(&self) {
        let known = self.known.borrow();
        #[cfg(test)]
        super::overlay::asked::note(&self.heading.path, &known);
        for key in self.entries.keys() {
            let name: &str = key.get_ref();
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
            let message = format!("unknown key `{name}` in {heading}{hint}");
            self.report(key.span().start, message);
        }
    }
}

pub fn not_supported(what: impl Display) -> String {
    format!("{what} is not supported by this release")
}

#[derive(Clone, Copy)]
enum Place {
    Line(usize),
    Overlay(usize),
}

/// Values that may appear only once, with the place of each.
pub struct Unique<T>(HashMap<T, Place>);

impl<T: Eq + Hash> Unique<T> {
    pub fn new() -> Self {
        Self(HashMap::new())
    }

    /// Reports `what` at `key` if `value` was seen before.
    pub fn check(&mut self, table: &Table, key: &str, value: T, what: impl Display) {
        let document = table.document;
        let here = match table.heading.overlay {
            Some(index) => Place::Overlay(index),
            None => Place::Line(document.position(table.offset_of(key)).0),
        };
        let first = match self.0.entry(value) {
            Entry::Occupied(first) => *first.get(),
            Entry::Vacant(entry) => {
                entry.insert(here);
                return;
            }
        };
        match (first, here) {
            (Place::Line(line), Place::Line(_)) => {
                table.reject(key, format!("{what} is already on line {line}"));
            }
            // Whichever is read first, the file is never the one at fault.
            (Place::Line(line), Place::Overlay(index))
            | (Place::Overlay(index), Place::Line(line)) => {
                let message = format!("{what} is also on line {line} of the file");
                document.report(Some(index), 0, message);
            }
            (Place::Overlay(first), Place::Overlay(index)) if first == index => {
                table.reject(key, format!("{what} is there twice"));
            }
            (Place::Overlay(first), Place::Overlay(_)) => {
                let other = &document.overlays[first];
                table.reject(key, format!("{what} is already stated by {other}"));
            }
        }
    }
}
