//! `srv6d show`: each topic as a table, or as JSON.

mod filter;
mod objects;
mod tables;
mod vpns;

use std::io::{self, Write};

use serde::Serialize;

use self::filter::Filter;
use super::Socket;
use crate::model::report::AnyVpn;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum Topic {
    /// Readiness, FRR, the outer source and the interfaces
    Status,
    /// Locators, from FRR or the file
    Locators,
    /// Local SIDs and their counters
    Sids,
    /// Configured and imported routes
    Routes,
    /// SR policies
    Policies,
    /// BGP sessions
    Neighbors,
    /// L3 VPNs and Ethernet lines
    Vpn,
    /// Dropped packets, by reason
    Drops,
    /// What the API and vtysh have added to the file
    Objects,
}

#[derive(clap::Args)]
pub struct Options {
    /// What to show
    topic: Topic,
    /// Print JSON in place of a table
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    socket: Socket,
    #[command(flatten)]
    filter: Filter,
}

pub fn main(options: &Options) -> anyhow::Result<()> {
    let filter = &options.filter;
    filter.check(options.topic)?;
    let client = options.socket.connect()?;
    match options.topic {
        Topic::Status => options.print(client.status()?, tables::status),
        Topic::Locators => options.list(client.locators()?, tables::locators),
        Topic::Sids => options.list(client.sids()?, tables::sids),
        Topic::Routes => {
            let vrf = filter.vrf.as_ref().map(ToString::to_string);
            let within = filter.prefix.map(|prefix| prefix.0.to_string());
            options.list(client.routes(vrf, within)?, tables::routes)
        }
        Topic::Policies => options.list(client.policies()?, tables::policies),
        Topic::Neighbors => options.list(client.neighbors()?, tables::neighbors),
        Topic::Vpn => options.list(AnyVpn::list(client.vpns()?, client.lines()?), vpns::tables),
        Topic::Drops => options.list(client.drops()?, tables::drops),
        Topic::Objects => options.list(objects::list(&client)?, objects::table),
    }
}

type Table<T> = fn(&mut dyn Write, T) -> io::Result<()>;

impl Options {
    fn list<T: Serialize>(&self, mut rows: Vec<T>, table: Table<Vec<T>>) -> anyhow::Result<()> {
        if self.filter.is_set() {
            rows.retain(|row| {
                self.filter
                    .admits(&serde_json::to_value(row).unwrap_or_default())
            });
            if rows.is_empty() && !self.json {
                return super::print(|out| writeln!(out, "Nothing matches."));
            }
        }
        self.print(rows, table)
    }

    fn print<T: Serialize>(&self, value: T, table: Table<T>) -> anyhow::Result<()> {
        super::print(|out| match self.json {
            true => super::write_json(out, &value),
            false => table(out, value),
        })
    }
}
