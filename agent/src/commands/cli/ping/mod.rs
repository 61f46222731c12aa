//! `srv6d ping`: ping and traceroute along a segment list (RFC 9259), from a raw socket.

mod echo;
pub mod message;
mod prober;
mod traceroute;

use std::io::{self, Write};
use std::net::Ipv6Addr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Context;
use clap::{Args, value_parser};
use dataplane_shim::VrfName;
use serde::Serialize;

use self::prober::Prober;

#[derive(Args)]
pub(super) struct Options {
    /// An IPv6 address or a SID
    #[arg(value_name = "DEST")]
    destination: Ipv6Addr,
    /// The SIDs to visit on the way, in order
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    segments: Vec<Ipv6Addr>,
    /// Show each hop, and the segment that is active there
    #[arg(long)]
    traceroute: bool,
    /// How many requests to send [default: 5, or 3 to each hop]
    #[arg(short, long, value_parser = value_parser!(u16).range(1..))]
    count: Option<u16>,
    /// The time between requests [default: 1, or 0 for a traceroute]
    #[arg(short, long, value_name = "SECONDS", value_parser = seconds)]
    interval: Option<Duration>,
    /// The bytes of data in each request
    #[arg(short, long, value_name = "BYTES", default_value_t = 56)]
    size: u16,
    /// How long to wait for each answer
    #[arg(short = 'W', long, value_name = "SECONDS", value_parser = seconds, default_value = "2")]
    timeout: Duration,
    /// The address to send from
    #[arg(long, value_name = "ADDRESS")]
    source: Option<Ipv6Addr>,
    /// The VRF to send in: a VRF device or a network namespace
    #[arg(long, value_name = "NAME")]
    vrf: Option<VrfName>,
    /// The hop limit [default: the kernel's, or at most 30 for a traceroute]
    #[arg(short, long, value_name = "HOPS", value_parser = value_parser!(u8).range(1..))]
    max_hops: Option<u8>,
    /// Print JSON at the end, in place of lines
    #[arg(long)]
    json: bool,
    /// Ignored, so that a script can give it to every command.
    #[arg(long, hide = true)]
    socket: Option<PathBuf>,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|s| (0.0..=3600.0).contains(s));
    let duration = seconds.map(Duration::from_secs_f64);
    duration.ok_or("expected a number of seconds from 0 to 3600")
}

/// The JSON of either mode.
#[derive(Serialize)]
struct Report<'a, T> {
    destination: Ipv6Addr,
    segments: &'a [Ipv6Addr],
    #[serde(flatten)]
    outcome: &'a T,
}

impl Options {
    /// Prints a line, unless JSON is wanted.
    fn say(&self, line: &str) -> anyhow::Result<()> {
        if self.json {
            return Ok(());
        }
        super::print(|out| writeln!(out, "{line}"))
    }

    fn say_heading(&self, verb: &str) -> anyhow::Result<()> {
        let segments: Vec<_> = self.segments.iter().map(Ipv6Addr::to_string).collect();
        let via = if segments.is_empty() { "" } else { " via " };
        let (destination, segments, size) = (self.destination, segments.join(","), self.size);
        self.say(&format!(
            "{verb} {destination}{via}{segments}, {size} data bytes"
        ))
    }

    /// Prints the outcome, if JSON is wanted.
    fn report(&self, outcome: &impl Serialize) -> anyhow::Result<()> {
        if !self.json {
            return Ok(());
        }
        let json = serde_json::to_string_pretty(&Report {
            destination: self.destination,
            segments: &self.segments,
            outcome,
        })?;
        super::print(|out| writeln!(out, "{json}"))
    }
}

/// Exits as ping(8) does: 0 if the destination replied, 1 if it did not, and 2 on any other error.
pub(super) fn main(options: &Options) -> ExitCode {
    match run(options) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            complain(&error);
            ExitCode::from(2)
        }
    }
}

fn complain(error: &anyhow::Error) {
    let _ = writeln!(io::stderr(), "srv6d: {error:#}");
}

fn run(options: &Options) -> anyhow::Result<bool> {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_all().build().context("cannot start")?;
    runtime.block_on(async {
        let mut prober = Prober::open(options)?;
        if options.traceroute {
            traceroute::run(options, &mut prober).await
        } else {
            echo::run(options, &mut prober).await
        }
    })
}
