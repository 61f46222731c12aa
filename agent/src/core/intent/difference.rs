//! What differs between two configurations, object by object and key by key, with no secret shown.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::object::Fields;
use super::{Kind, Object};
use crate::model::config::overlay::File;

/// The keys, by preference, that name a table which is not one of the API's kinds.
const NAMING_KEYS: [&str; 5] = ["preference", "name", "id", "address", "prefix"];
/// Lists of tables, below the top level, whose items are compared one by one.
const NESTED: [&str; 2] = ["candidate", "neighbor"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Add,
    Remove,
    Change,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Difference {
    pub action: Action,
    pub object: String,
    /// One line for each key.
    pub details: Vec<String>,
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sign = match self.action {
            Action::Add => '+',
            Action::Remove => '-',
            Action::Change => '~',
        };
        write!(f, "{sign} {}", self.object)?;
        (self.details.iter()).try_for_each(|line| write!(f, "\n    {line}"))
    }
}

/// Each table by its name, without the tables in it.
#[derive(Default)]
pub struct Outline(BTreeMap<String, Fields>);

impl Outline {
    pub fn of_objects<'a>(objects: impl Iterator<Item = &'a Object>) -> Self {
        let mut outline = Self::default();
        for object in objects {
            outline
                .0
                .insert(object.key.to_string(), object.fields.clone());
        }
        outline
    }

    pub fn of_file(file: &File) -> Self {
        let mut outline = Self::default();
        let top: Fields = toml::from_str(&file.text).unwrap_or_default();
        let mut settings = Fields::new();
        for (section, value) in top {
            match value {
                Value::Object(table) => outline.add(section, &table),
                Value::Array(items) if items.iter().all(Value::is_object) => {
                    outline.add_each(&section, &items);
                }
                other => drop(settings.insert(section, other)),
            }
        }
        outline.add("settings".to_owned(), &settings);
        outline
    }

    fn add_each(&mut self, section: &str, items: &[Value]) {
        for table in items.iter().filter_map(Value::as_object) {
            let name = match Kind::of_section(section) {
                Some(kind) => kind.name(table).ok(),
                None => NAMING_KEYS.iter().find_map(|key| match table.get(*key)? {
                    Value::String(text) => Some(text.clone()),
                    other => Some(other.to_string()),
                }),
            };
            let name = name.map_or(section.to_owned(), |name| format!("{section} {name}"));
            self.add(name, table);
        }
    }

    fn add(&mut self, name: String, table: &Fields) {
        // In the file, a route has a table for each of its paths.
        let mut label = name.clone();
        for number in 2.. {
            if !self.0.contains_key(&label) {
                break;
            }
            label = format!("{name} ({number})");
        }
        let mut own = Fields::new();
        for (key, value) in table {
            match value {
                Value::Array(items) if NESTED.contains(&key.as_str()) => {
                    self.add_each(&format!("{label} {key}"), items);
                }
                Value::Object(inner) if key != "ports" => self.add(format!("{label} {key}"), inner),
                _ => drop(own.insert(key.clone(), value.clone())),
            }
        }
        self.0.insert(label, own);
    }

    pub fn compare(&self, new: &Self) -> Vec<Difference> {
        let names = BTreeSet::from_iter(self.0.keys().chain(new.0.keys()));
        let differences = names.into_iter().filter_map(|name| {
            let (action, details) = match (self.0.get(name), new.0.get(name)) {
                (old, new) if old == new => return None,
                (Some(old), Some(new)) => (Action::Change, changed_keys(old, new)),
                (_, Some(new)) => {
                    let line =
                        |(key, value): (&String, _)| format!("{key} = {}", shown(key, Some(value)));
                    (Action::Add, new.iter().map(line).collect())
                }
                (_, None) => (Action::Remove, Vec::new()),
            };
            let object = name.clone();
            Some(Difference {
                action,
                object,
                details,
            })
        });
        differences.collect()
    }
}

pub fn between_files(old: &File, new: &File) -> Vec<Difference> {
    if old.config == new.config {
        return Vec::new();
    }
    let mut differences = Outline::of_file(old).compare(&Outline::of_file(new));
    // A secret file may have changed while its name has not.
    for (id, key) in &new.config.security.domain.keys {
        let object = format!("hmac-key {id}");
        let before = old.config.security.domain.keys.get(id);
        if before.is_some_and(|before| before != key)
            && !differences.iter().any(|it| it.object == object)
        {
            differences.push(Difference {
                action: Action::Change,
                object,
                details: vec!["secret-file: its contents have changed".to_owned()],
            });
        }
    }
    differences
}

/// How many differences there are of each kind, in words.
pub fn tally(differences: &[Difference]) -> String {
    let count = |action| differences.iter().filter(|it| it.action == action).count();
    let [added, changed, removed] = [Action::Add, Action::Change, Action::Remove].map(count);
    format!("{added} added, {changed} changed, {removed} removed")
}

fn changed_keys(old: &Fields, new: &Fields) -> Vec<String> {
    let keys = BTreeSet::from_iter(old.keys().chain(new.keys())).into_iter();
    let changed = keys.filter(|key| old.get(*key) != new.get(*key));
    let line = |key: &String| {
        let (old, new) = (shown(key, old.get(key)), shown(key, new.get(key)));
        format!("{key}: {old} -> {new}")
    };
    changed.map(line).collect()
}

fn shown(key: &str, value: Option<&Value>) -> String {
    match value {
        None => "(unset)".to_owned(),
        Some(value) if holds_secret(key, value) => "(secret)".to_owned(),
        Some(value) => toml::Value::try_from(value).map_or(value.to_string(), |it| it.to_string()),
    }
}

fn holds_secret(key: &str, value: &Value) -> bool {
    let inside = match value {
        Value::Array(items) => items.iter().any(|item| holds_secret(key, item)),
        Value::Object(fields) => fields.iter().any(|(key, field)| holds_secret(key, field)),
        _ => false,
    };
    inside || key.contains("secret") || key.contains("password")
}
