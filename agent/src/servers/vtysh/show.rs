//! `show running-config` and `show sr-te policy`, laid out as pathd lays them out.

use std::collections::BTreeMap;

use regex_lite::RegexBuilder;

use super::typed::{Key, Typed};
use crate::model::report;
use crate::support::logging::escape;

/// Bytes, once compiled. Matching takes time in proportion, on a thread that BGP needs too.
const MAX_REGEX: usize = 64 << 10;
const NO_POLICIES: &str = "No SR Policies to display.\n\n";

/// vtysh merges this with zebra's part of `segment-routing`.
pub fn configuration(typed: &Typed) -> String {
    if *typed == Typed::default() {
        return String::new();
    }
    let mut text = String::from("segment-routing\n traffic-eng\n");
    for (name, segments) in &typed.lists {
        text += &format!("  segment-list {name}\n");
        for (index, sid) in segments {
            text += &format!("   index {index} nai prefix {sid}/128 algorithm 0\n");
        }
        text += "  exit\n";
    }
    for (key, policy) in &typed.policies {
        text += &format!("  {key}\n");
        if let Some(name) = &policy.name {
            text += &format!("   name {name}\n");
        }
        for (preference, it) in &policy.candidates {
            text += &format!(
                "   candidate-path preference {preference} name {} explicit segment-list {}\n",
                it.name, it.list
            );
        }
        text += "  exit\n";
    }
    text + " exit\nexit\n"
}

struct Row {
    name: String,
    binding_sid: String,
    status: &'static str,
    active: Option<u32>,
    /// By preference: the name, and the list if that has segments.
    candidates: BTreeMap<u32, (String, Option<String>)>,
}

impl Row {
    fn new(name: String, state: Option<&report::Policy>) -> Self {
        let active = state.and_then(|it| it.active_preference);
        let binding_sid = state.and_then(|it| it.binding_sid);
        Self {
            name: escape(&name),
            binding_sid: binding_sid.map_or("-".to_owned(), |sid| sid.to_string()),
            status: active.map_or("Inactive", |_| "Active"),
            active,
            candidates: BTreeMap::new(),
        }
    }
}

/// What was typed, and the other sources' policies that have a colour.
fn rows(typed: &Typed, states: &[report::Policy]) -> BTreeMap<Key, Row> {
    let states = BTreeMap::from_iter(states.iter().filter_map(|it| Some((Key::of(it)?, it))));
    let mut rows = BTreeMap::new();
    for (key, state) in &states {
        let mut row = Row::new(state.name.clone(), Some(state));
        for candidate in &state.candidates {
            let name = escape(candidate.name.as_deref().unwrap_or_default());
            let list = Some("(configured in srv6d)".to_owned());
            row.candidates.insert(candidate.preference, (name, list));
        }
        rows.insert(*key, row);
    }
    for (key, policy) in &typed.policies {
        let state = states.get(key).copied();
        let state = state.filter(|state| state.name == policy.full_name(*key));
        let mut row = Row::new(policy.name.clone().unwrap_or_default(), state);
        for (preference, it) in &policy.candidates {
            let list = typed.segments(it).map(|_| escape(&it.list));
            row.candidates.insert(*preference, (escape(&it.name), list));
        }
        rows.insert(*key, row);
    }
    rows
}

pub fn policies(typed: &Typed, states: &[report::Policy]) -> String {
    let header = ["Endpoint", "Color", "Name", "BSID", "Status"].map(str::to_owned);
    let mut table = vec![header];
    table.extend(rows(typed, states).into_iter().map(|(key, row)| {
        let (endpoint, color) = (key.endpoint.to_string(), key.color.to_string());
        [
            endpoint,
            color,
            row.name,
            row.binding_sid,
            row.status.into(),
        ]
    }));
    if table.len() == 1 {
        return NO_POLICIES.to_owned();
    }
    let widths: [usize; 5] = std::array::from_fn(|column| {
        let cells = table.iter().map(|row| row[column].chars().count());
        cells.max().unwrap_or(0) + 2
    });
    let mut lines = Vec::from_iter(table.iter().map(|row| {
        let cells = row.iter().zip(widths);
        String::from_iter(cells.map(|(cell, width)| format!("{cell:width$}")))
    }));
    lines.insert(1, "-".repeat(widths.iter().sum()));
    String::from_iter(lines.iter().map(|line| format!(" {line}\n"))) + "\n"
}

pub fn detail(typed: &Typed, states: &[report::Policy]) -> String {
    let rows = rows(typed, states);
    if rows.is_empty() {
        return NO_POLICIES.to_owned();
    }
    let mut text = String::from("\n");
    for (key, row) in rows {
        text += &format!(
            "Endpoint: {}  Color: {}  Name: {}  BSID: {}  Status: {}\n",
            key.endpoint, key.color, row.name, row.binding_sid, row.status
        );
        // pathd marks the best candidate of an inactive policy too.
        let best = row.candidates.iter().rfind(|(_, (_, list))| list.is_some());
        let marked = row.active.or(best.map(|(preference, _)| *preference));
        for (preference, (name, list)) in &row.candidates {
            let mark = if marked == Some(*preference) {
                '*'
            } else {
                ' '
            };
            text += &format!(
                "  {mark} Preference: {preference}  Name: {name}  Type: explicit  \
                 Segment-List: {}  Protocol-Origin: Local\n",
                list.as_deref().unwrap_or("(undefined)")
            );
        }
        text += "\n";
    }
    text
}

/// vtysh leaves the `| include REGEX` at the end of a `line` to the daemon.
pub fn filtered(text: String, line: &str) -> Result<String, String> {
    let Some((_, pattern)) = line.split_once("| include ") else {
        return Ok(text);
    };
    let pattern = RegexBuilder::new(pattern).size_limit(MAX_REGEX).build();
    let pattern = pattern.map_err(|why| format!("Bad regexp: {why}"))?;
    let lines = text.lines().filter(|line| pattern.is_match(line));
    Ok(lines.map(|line| format!("{line}\n")).collect())
}
