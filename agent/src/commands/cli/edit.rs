//! `srv6d check`, `reload` and `delete`: the commands that tell what a change does.

use std::collections::BTreeMap;
use std::io::{self, Write};

use anyhow::{Context, anyhow};
use serde::{Deserialize, Serialize};

use super::{ConfigFile, Socket};
use crate::core::intent::{Difference, File, Kind};
use crate::model::config::Config;
use crate::servers::api::client::plain;
use crate::servers::api::convert::from_message;
use crate::servers::api::pb;
use crate::support::logging::{escape, escape_lines};

#[derive(clap::Args)]
pub struct Check {
    #[command(flatten)]
    file: ConfigFile,
    /// Also have the running daemon check it, and show what a reload would change
    #[arg(long)]
    diff: bool,
    /// With --diff: print JSON
    #[arg(long, requires = "diff")]
    json: bool,
    #[command(flatten)]
    socket: Socket,
}

#[derive(clap::Args)]
pub struct Reload {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    socket: Socket,
}

#[derive(clap::Args)]
pub struct Delete {
    /// The kind of object
    #[arg(value_parser = Kind::ALL.map(Kind::section))]
    kind: String,
    /// Their names, as `srv6d show objects` prints them; all are deleted, or none
    #[arg(value_name = "NAME", required = true)]
    names: Vec<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    socket: Socket,
}

/// The JSON of these commands.
#[derive(Serialize, Deserialize)]
struct Outcome {
    summary: String,
    differences: Vec<Difference>,
    omitted: u64,
}

pub fn check(options: &Check) -> anyhow::Result<()> {
    let path = &options.file.path;
    let config = Config::load_without_secrets(path)?;
    if let Some(warnings) = config.warnings(path) {
        let _ = writeln!(io::stderr(), "warning: {warnings}");
    }
    if options.diff {
        let request = pb::PreviewReloadRequest {
            contents: File::read(path)?,
            name: path.display().to_string(),
        };
        let client = options.socket.connect()?;
        let outcome = client.call(async |mut stub| stub.preview_reload(request).await)?;
        return print(&outcome, options.json);
    }
    if let Some(unread) = config.unread_secrets(path) {
        let warning = "warning: those secrets were not checked";
        let _ = writeln!(io::stderr(), "{unread}\n{warning}");
    }
    super::print(|out| writeln!(out, "{}: valid: {}", path.display(), config.contents()))
}

pub fn reload(options: &Reload) -> anyhow::Result<()> {
    let client = options.socket.connect()?;
    let outcome = client.call(async |mut stub| stub.reload(pb::ReloadRequest {}).await)?;
    print(&outcome, options.json)
}

pub fn delete(options: &Delete) -> anyhow::Result<()> {
    let client = options.socket.connect()?;
    let (all, kind) = (client.objects()?, &options.kind);
    let own = (all.iter()).filter(|it| it.origin() == pb::Origin::Api && it.kind == *kind);
    let own = BTreeMap::from_iter(own.map(|it| (&it.name, it)));
    let find = |name: &String| {
        (own.get(name).and_then(|it| it.object.clone()))
            .with_context(|| anyhow!("the API has no {kind} {name}; see `srv6d show objects`"))
    };
    let request = pb::ApplyRequest {
        delete: options.names.iter().map(find).collect::<Result<_, _>>()?,
        ..Default::default()
    };
    let outcome = client.call(async |mut stub| stub.apply(request).await)?;
    print(&outcome, options.json)
}

fn print(outcome: &pb::Outcome, json: bool) -> anyhow::Result<()> {
    let outcome: Outcome = from_message(outcome).map_err(plain)?;
    super::print(|out| {
        if json {
            return super::write_json(out, &outcome);
        }
        writeln!(out, "{}", escape(&outcome.summary))?;
        (outcome.differences.iter())
            .try_for_each(|it| writeln!(out, "{}", escape_lines(&it.to_string())))?;
        match outcome.omitted {
            0 => Ok(()),
            more => writeln!(out, "and {more} more"),
        }
    })
}
