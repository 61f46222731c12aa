//! `srv6d lookup`: the route that wins for a packet, and those that were passed over.

use std::io::{self, Write};
use std::net::IpAddr;

use dataplane_shim::VrfName;

use super::Socket;
use super::table::{self, or_dash};
use crate::daemon::lookup::{Lookup, MatchingRoute};
use crate::servers::api::client::plain;
use crate::servers::api::convert::from_message;
use crate::servers::api::pb;

#[derive(clap::Args)]
pub struct Options {
    /// The packet's destination address
    #[arg(value_name = "DEST")]
    destination: IpAddr,
    /// The packet's source address; without it, no source-specific route matches
    #[arg(long, value_name = "SRC")]
    from: Option<IpAddr>,
    /// The VRF to look in
    #[arg(long, default_value_t)]
    vrf: VrfName,
    /// Print JSON in place of a table
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    socket: Socket,
}

pub fn main(options: Options) -> anyhow::Result<()> {
    let request = pb::LookupRequest {
        destination: options.destination.to_string(),
        source: options.from.map(|source| source.to_string()),
        vrf: Some(options.vrf.to_string()),
    };
    let client = options.socket.connect()?;
    let answer = client.call(async |mut stub| stub.lookup(request).await)?;
    let lookup: Lookup = from_message(&answer).map_err(plain)?;
    super::print(|out| match options.json {
        true => super::write_json(out, &lookup),
        false => write(out, &lookup),
    })
}

fn write(out: &mut dyn Write, lookup: &Lookup) -> io::Result<()> {
    let question = &lookup.question;
    let from = question.source.map(|source| format!(" from {source}"));
    let (to, from, vrf) = (
        question.destination,
        from.unwrap_or_default(),
        &question.vrf,
    );
    match &lookup.winner {
        Some(winner) => writeln!(out, "{to}{from} in VRF {vrf} takes {}", prefixes(winner))?,
        None => writeln!(out, "{to}{from} in VRF {vrf} has no route")?,
    }
    let mut rows = Vec::new();
    for route in lookup.winner.iter().chain(&lookup.passed_over) {
        let mut paths = route.paths.iter().cloned();
        let outcome = route
            .reason
            .as_ref()
            .map(|why| format!("passed over: {why}"));
        rows.push([
            prefixes(route),
            route.origin.clone(),
            route.metric.to_string(),
            or_dash(paths.next()),
            outcome.unwrap_or_else(|| "wins".to_owned()),
        ]);
        let blank = String::new;
        rows.extend(paths.map(|path| [blank(), blank(), blank(), path, blank()]));
    }
    if rows.is_empty() {
        return Ok(());
    }
    writeln!(out)?;
    table::write_with_header(out, ["PREFIX", "ORIGIN", "METRIC", "PATH", "OUTCOME"], rows)
}

fn prefixes(route: &MatchingRoute) -> String {
    let from = route.from.map(|from| format!(" from {from}"));
    format!("{}{}", route.to, from.unwrap_or_default())
}
