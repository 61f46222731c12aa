//! `api.json` in `state-dir`: the API's objects.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Key, Kind, Object};
use crate::model::config::{Field, Fields};
use crate::support::store::{Document, FORMAT, Journaled};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Contents<F> {
    format: u64,
    revision: u64,
    objects: Vec<Entry<F>>,
}

/// One batch, in the journal.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Change<F> {
    revision: u64,
    delete: Vec<(Kind, Arc<str>)>,
    put: Vec<Entry<F>>,
}

#[derive(Serialize, Deserialize)]
struct Entry<F> {
    kind: Kind,
    fields: F,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Stored {
    pub revision: u64,
    pub objects: BTreeMap<Key, Object>,
}

impl Stored {
    fn put(&mut self, entries: Vec<Entry<Value>>) -> Result<(), String> {
        for Entry { kind, fields } in entries {
            let object = object(kind, fields)?;
            self.objects.insert(object.key.clone(), object);
        }
        Ok(())
    }
}

impl Document for Stored {
    const NAME: &str = "api.json";
    const LIMIT: u64 = 256 << 20;
    const ADVICE: &str = "delete both to start without the API's objects";
    const IS_RESET_BY_DELETION: bool = false;

    fn parse(json: &[u8]) -> Result<Self, String> {
        let contents: Contents<Value> =
            serde_json::from_slice(json).map_err(|why| why.to_string())?;
        let mut stored = Self {
            revision: contents.revision,
            ..Self::default()
        };
        stored.put(contents.objects).map(|()| stored)
    }

    fn revision(&self) -> u64 {
        self.revision
    }
}

impl Journaled for Stored {
    fn replay(&mut self, json: &[u8]) -> Result<(), String> {
        let change: Change<Value> = serde_json::from_slice(json).map_err(|why| why.to_string())?;
        self.revision = change.revision;
        for (kind, name) in change.delete {
            self.objects.remove(&Key { kind, name });
        }
        self.put(change.put)
    }
}

pub fn contents<'a>(revision: u64, objects: impl Iterator<Item = &'a Object>) -> impl Serialize {
    Contents {
        format: FORMAT,
        revision,
        objects: objects.map(entry).collect(),
    }
}

/// `objects` are those that have changed, each with its new form unless it is gone.
pub fn change<'a>(
    revision: u64,
    objects: impl Iterator<Item = (&'a Key, Option<&'a Object>)>,
) -> impl Serialize {
    let (mut delete, mut put) = (Vec::new(), Vec::new());
    for (key, object) in objects {
        match object {
            Some(object) => put.push(entry(object)),
            None => delete.push((key.kind, key.name.clone())),
        }
    }
    Change {
        revision,
        delete,
        put,
    }
}

fn entry(object: &Object) -> Entry<&Fields> {
    Entry {
        kind: object.key.kind,
        fields: &object.fields,
    }
}

pub(super) fn object(kind: Kind, fields: Value) -> Result<Object, String> {
    let Field::Table(fields) = field(fields)? else {
        return Err(format!("a {} must be a table", kind.section()));
    };
    Object::new(kind, fields).map_err(|why| why.to_string())
}

/// A key whose value is null counts as absent.
fn field(json: Value) -> Result<Field, String> {
    Ok(match json {
        Value::Null => return Err("null is not a value".to_owned()),
        Value::Bool(flag) => Field::Bool(flag),
        Value::Number(number) => (number.as_i64().map(Field::Integer))
            .or(number
                .as_f64()
                .filter(|_| number.is_f64())
                .map(Field::Float))
            .ok_or_else(|| format!("{number} is too large"))?,
        Value::String(text) => Field::Text(text),
        Value::Array(items) => Field::List(items.into_iter().map(field).collect::<Result<_, _>>()?),
        Value::Object(keys) => {
            let set = keys.into_iter().filter(|(_, value)| !value.is_null());
            let fields = set.map(|(key, value)| Ok((key, field(value)?)));
            Field::Table(fields.collect::<Result<_, String>>()?)
        }
    })
}
