//! What differs between two configurations, object by object and key by key, with no secret shown.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Key, Kind, Object};
use crate::model::config::{Field, Fields, File};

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
pub struct Outline {
    tables: BTreeMap<String, Fields>,
    /// How many tables have had each name. In the file, a route has one for each of its paths.
    counts: BTreeMap<String, usize>,
}

impl Outline {
    pub fn of_objects<'a>(objects: impl Iterator<Item = &'a Object>) -> Self {
        let mut outline = Self::default();
        for object in objects {
            outline
                .tables
                .insert(object.key.to_string(), object.fields.clone());
        }
        outline
    }

    pub fn of_file(file: &File) -> Self {
        let mut outline = Self::default();
        let mut settings = Fields::new();
        for (section, value) in file.fields() {
            match value {
                Field::Table(table) => outline.add(section, &table),
                Field::List(items) if items.iter().all(|it| it.as_table().is_some()) => {
                    outline.add_each(&section, &items);
                }
                other => drop(settings.insert(section, other)),
            }
        }
        outline.add("settings".to_owned(), &settings);
        outline
    }

    fn add_each(&mut self, section: &str, items: &[Field]) {
        for table in items.iter().filter_map(Field::as_table) {
            let name = match Kind::of_section(section) {
                Some(kind) => Key::of(kind, table).ok().map(|it| it.name.to_string()),
                None => NAMING_KEYS.iter().find_map(|key| match table.get(*key)? {
                    Field::Text(text) => Some(text.clone()),
                    other => Some(other.to_string()),
                }),
            };
            let name = name.map_or(section.to_owned(), |name| format!("{section} {name}"));
            self.add(name, table);
        }
    }

    fn add(&mut self, name: String, table: &Fields) {
        let count = self.counts.entry(name.clone()).or_default();
        *count += 1;
        let label = match *count {
            1 => name,
            number => format!("{name} ({number})"),
        };
        let mut own = Fields::new();
        for (key, value) in table {
            match value {
                Field::List(items) if NESTED.contains(&key.as_str()) => {
                    self.add_each(&format!("{label} {key}"), items);
                }
                Field::Table(inner) if key != "ports" => self.add(format!("{label} {key}"), inner),
                _ => drop(own.insert(key.clone(), value.clone())),
            }
        }
        self.tables.insert(label, own);
    }

    pub fn compare(&self, new: &Self) -> Vec<Difference> {
        let names = BTreeSet::from_iter(self.tables.keys().chain(new.tables.keys()));
        let differences = names.into_iter().filter_map(|name| {
            let (action, details) = match (self.tables.get(name), new.tables.get(name)) {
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

fn shown(key: &str, value: Option<&Field>) -> String {
    match value {
        None => "(unset)".to_owned(),
        Some(value) if holds_secret(key, value) => "(secret)".to_owned(),
        Some(value) => value.to_string(),
    }
}

fn holds_secret(key: &str, value: &Field) -> bool {
    let inside = match value {
        Field::List(items) => items.iter().any(|item| holds_secret(key, item)),
        Field::Table(fields) => fields.iter().any(|(key, field)| holds_secret(key, field)),
        _ => false,
    };
    inside || key.contains("secret") || key.contains("password")
}
