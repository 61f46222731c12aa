//! `srv6d trace`: follows live packets, or a described one, through the fast path.

mod described;
mod pcapng;
pub mod report;

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use dataplane_shim::InterfaceName;

use self::pcapng::Capture;
use super::{Socket, print_part};
use crate::servers::api::{DEFAULT_COUNT, MAX_COUNT, Prefix, pb};

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct Options {
    #[command(subcommand)]
    described: Option<Described>,
    /// Stop after this many packets
    #[arg(short, long, value_name = "N", default_value_t = DEFAULT_COUNT)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_COUNT)))]
    count: u32,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    filter: Filter,
}

#[derive(clap::Subcommand)]
enum Described {
    /// Follow a packet that is described, and never sent
    Packet {
        #[command(flatten)]
        packet: described::Description,
        #[command(flatten)]
        output: Output,
    },
}

#[derive(clap::Args)]
#[command(next_help_heading = "Filters, which match the outer packet or the one inside it")]
struct Filter {
    /// Only packets that arrive here
    #[arg(short, long)]
    interface: Option<InterfaceName>,
    /// Only from this address or prefix
    #[arg(long, value_name = "PREFIX")]
    from: Option<Prefix>,
    /// Only to this address or prefix
    #[arg(long, value_name = "PREFIX")]
    to: Option<Prefix>,
    /// Only this protocol: tcp, udp, icmp, icmpv6, or a number
    #[arg(long, value_parser = protocol_number)]
    protocol: Option<u8>,
    /// Only from or to this TCP or UDP port
    #[arg(long)]
    port: Option<u16>,
    /// Only packets that are dropped
    #[arg(long)]
    dropped: bool,
}

#[derive(clap::Args)]
struct Output {
    /// Print each packet as one line of JSON
    #[arg(long)]
    json: bool,
    /// Also write the frames as pcapng, with the steps as comments; "-" writes only that, to
    /// standard output
    #[arg(short, long, value_name = "FILE")]
    write: Option<PathBuf>,
    #[command(flatten)]
    socket: Socket,
}

fn protocol_number(text: &str) -> Result<u8, &'static str> {
    match text.to_ascii_lowercase().as_str() {
        "icmp" => Ok(1),
        "tcp" => Ok(6),
        "udp" => Ok(17),
        "icmpv6" | "icmp6" => Ok(58),
        number => (number.parse()).map_err(|_| "use tcp, udp, icmp, icmpv6, or a number up to 255"),
    }
}

pub fn main(options: Options) -> anyhow::Result<()> {
    match options.described {
        Some(Described::Packet { packet, output }) => {
            let request = pb::TraceFrameRequest {
                interface: packet.interface.to_string(),
                frame: packet.frame()?,
            };
            let client = output.socket.connect()?;
            let traced = client.call(async |mut stub| stub.trace_frame(request).await)?;
            let mut printer = Printer::new(&output);
            printer.open()?;
            printer.packet(&traced).map(drop)
        }
        None => live(options.filter, options.count, &options.output),
    }
}

fn live(filter: Filter, count: u32, output: &Output) -> anyhow::Result<()> {
    let request = pb::TraceRequest {
        count,
        interface: filter.interface.map(|name| name.to_string()),
        source: filter.from.map(|prefix| prefix.0.to_string()),
        destination: filter.to.map(|prefix| prefix.0.to_string()),
        protocol: filter.protocol.map(u32::from),
        port: filter.port.map(u32::from),
        dropped: filter.dropped,
    };
    let packets = |count| format!("{count} packet{}", if count == 1 { "" } else { "s" });
    let mut printer = Printer::new(output);
    let each = |traced: Option<_>| match traced {
        Some(traced) => printer.packet(&traced),
        None => {
            // Only now, so that a refusal leaves an older capture as it was.
            let goes_on = printer.open()?;
            let _ = writeln!(
                io::stderr(),
                "Tracing the next {}; Ctrl-C stops.",
                packets(count)
            );
            Ok(goes_on)
        }
    };
    (output.socket.connect()?).follow(async |mut stub| stub.trace(request).await, each)?;
    let _ = writeln!(io::stderr(), "{} traced.", packets(printer.count));
    Ok(())
}

/// Its methods return whether anybody is still reading. All that they write is whole and flushed.
struct Printer<'a> {
    output: &'a Output,
    capture: Capture,
    file: Option<(File, &'a Path)>,
    count: u32,
}

impl<'a> Printer<'a> {
    fn new(output: &'a Output) -> Self {
        Self {
            output,
            capture: Capture::default(),
            file: None,
            count: 0,
        }
    }

    fn open(&mut self) -> anyhow::Result<bool> {
        let is_to_stdout = self.output.write.as_deref() == Some(Path::new("-"));
        ensure!(
            !(is_to_stdout && io::stdout().is_terminal()),
            "pcapng is not for a terminal: pipe it into a program, or give -w a file"
        );
        if let Some(path) = self.output.write.as_deref().filter(|_| !is_to_stdout) {
            let file = File::create(path);
            let file = file.with_context(|| format!("cannot create {}", path.display()))?;
            self.file = Some((file, path));
        }
        self.record(&pcapng::header())
    }

    fn record(&mut self, blocks: &[u8]) -> anyhow::Result<bool> {
        match (&mut self.file, &self.output.write) {
            (Some((file, path)), _) => (file.write_all(blocks).map(|()| true))
                .with_context(|| format!("cannot write {}", path.display())),
            (None, Some(_)) => print_part(|out| out.write_all(blocks)),
            (None, None) => Ok(true),
        }
    }

    fn packet(&mut self, traced: &pb::TracedPacket) -> anyhow::Result<bool> {
        self.count += 1;
        let blocks = self.capture.blocks(self.count, traced);
        let goes_on = self.record(&blocks)?;
        if self.output.write.is_some() && self.file.is_none() {
            return Ok(goes_on);
        }
        print_part(|out| match self.output.json {
            true => report::json(out, self.count, traced),
            false => report::text(out, self.count, traced),
        })
    }
}
