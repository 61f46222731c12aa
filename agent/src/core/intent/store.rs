//! `api.json` in `state-dir`: the API's objects.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Kind, Object};
use crate::support::store::{Document, FORMAT};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Contents<F> {
    format: u64,
    revision: u64,
    objects: Vec<Entry<F>>,
}

#[derive(Serialize, Deserialize)]
struct Entry<F> {
    kind: Kind,
    fields: F,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Stored {
    pub revision: u64,
    pub objects: Vec<Object>,
}

impl Document for Stored {
    const NAME: &str = "api.json";
    const LIMIT: u64 = 256 << 20;
    const ADVICE: &str = "delete both to start without the API's objects";
    const IS_RESET_BY_DELETION: bool = false;

    fn parse(json: &[u8]) -> Result<Self, String> {
        let contents: Contents<Value> =
            serde_json::from_slice(json).map_err(|why| why.to_string())?;
        let objects = (contents.objects.into_iter()).map(|it| Object::new(it.kind, it.fields));
        Ok(Self {
            revision: contents.revision,
            objects: objects.collect::<Result<_, _>>()?,
        })
    }

    fn revision(&self) -> u64 {
        self.revision
    }
}

pub fn contents<'a>(
    revision: u64,
    objects: impl Iterator<Item = &'a Arc<Object>>,
) -> impl Serialize {
    let objects = objects.map(|object| Entry {
        kind: object.key.kind,
        fields: &object.fields,
    });
    Contents {
        format: FORMAT,
        revision,
        objects: objects.collect(),
    }
}
