//! `srv6d show objects`.

use std::io::{self, Write};

use serde::{Deserialize, Serialize};

use crate::commands::cli::table;
use crate::model::config::Field;
use crate::model::report::Origin;
use crate::servers::api::client::{Client, plain};
use crate::servers::api::convert::{from_message, to_fields};

#[derive(Serialize, Deserialize)]
pub struct Object {
    kind: String,
    name: String,
    origin: Origin,
    /// As the file would have them.
    #[serde(skip_deserializing)]
    keys: Option<Field>,
    problem: Option<String>,
}

pub fn list(client: &Client) -> anyhow::Result<Vec<Object>> {
    let rows = client.objects()?.into_iter().map(|mut stated| {
        let keys = to_fields(&stated.object.take().unwrap_or_default())?.remove(&stated.kind);
        Ok(Object {
            keys,
            ..from_message(&stated)?
        })
    });
    rows.collect::<Result<_, _>>().map_err(plain)
}

pub fn table(out: &mut dyn Write, objects: Vec<Object>) -> io::Result<()> {
    if objects.is_empty() {
        return writeln!(out, "Neither the API nor vtysh has added anything.");
    }
    let rows = objects.into_iter().map(|it| {
        let state = it.problem.map(|why| format!("set aside: {why}"));
        let state = state.unwrap_or_else(|| "applied".to_owned());
        [it.kind, it.name, it.origin.to_string(), state]
    });
    table::write_with_header(out, ["KIND", "NAME", "ORIGIN", "STATE"], rows)
}
