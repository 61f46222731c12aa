//! `srv6d table-free`: builds an End.TF SID, and takes one apart.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};
use std::path::PathBuf;

use anyhow::{Context, bail, ensure};
use dataplane_shim::behaviors::port_number;
use dataplane_shim::{Behavior, InterfaceName, TableFree, TableFreeLayout, WayOut};
use ipnet::Ipv6Net;
use serde::Serialize;

use super::Socket;
use super::table::{self, joined};
use crate::model::config::Config;
use crate::model::report;
use crate::servers::api::pb;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Build the SID that leads out of a port to a MAC address
    Encode {
        /// The interface, or its number in the SID's map
        #[arg(long)]
        port: String,
        /// The VLAN id; 0 is untagged
        #[arg(long, default_value_t = 0)]
        vlan: u16,
        /// The next hop's MAC address
        #[arg(long, value_parser = crate::model::config::parse_mac, required_unless_present = "neighbor")]
        mac: Option<[u8; 6]>,
        /// The next hop's IP address, which the running daemon has resolved
        #[arg(long, value_name = "ADDRESS", conflicts_with_all = ["mac", "config", "prefix"])]
        neighbor: Option<IpAddr>,
        /// Which End.TF SID, if several have the port
        #[arg(long, value_name = "PREFIX", conflicts_with = "prefix")]
        sid: Option<Ipv6Net>,
        #[command(flatten)]
        options: Options,
    },
    /// Show the port, VLAN and MAC address in a SID
    Decode {
        sid: Ipv6Addr,
        #[command(flatten)]
        options: Options,
    },
}

#[derive(clap::Args)]
pub struct Options {
    /// Take the End.TF SIDs from this file, not from the running daemon
    #[arg(long, value_name = "FILE", conflicts_with = "path")]
    config: Option<PathBuf>,
    /// Use this prefix, with no daemon and no file; the port is then a number
    #[arg(long, conflicts_with_all = ["config", "path"])]
    prefix: Option<Ipv6Net>,
    /// With --prefix: the width of the VLAN field
    #[arg(long, value_name = "BITS", requires = "prefix", conflicts_with_all = ["config", "path"], default_value_t = 16)]
    vlan_bits: u8,
    /// With --prefix: the width of the port field
    #[arg(long, value_name = "BITS", requires = "prefix", conflicts_with_all = ["config", "path"], default_value_t = 16)]
    port_bits: u8,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    socket: Socket,
}

/// A SID taken apart: the JSON of both commands.
#[derive(Serialize)]
struct Parts {
    sid: Ipv6Addr,
    prefix: Ipv6Net,
    vlan: u16,
    port: u16,
    interface: Option<InterfaceName>,
    mac: String,
    /// Why the node would drop a packet to it.
    problem: Option<String>,
}

/// An End.TF SID's prefix. Its map is empty if only `--prefix` tells of it.
type Known = (Ipv6Net, TableFree);

pub fn main(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Encode {
            port,
            vlan,
            mac,
            neighbor,
            sid,
            options,
        } => {
            let all = options.sids()?;
            let (known, port) = with_port(&all, sid, &port)?;
            let (prefix, TableFree { layout, ports }) = known;
            let mac = mac.unwrap_or_default();
            let mut way = WayOut { vlan, port, mac };
            // Before the neighbour is waited for.
            layout.encode(*prefix, way)?;
            if let Some((address, port)) = neighbor.zip(ports.get(&port).cloned()) {
                let request = pb::ResolveNeighborRequest {
                    interface: port.to_string(),
                    vlan: vlan.into(),
                    address: address.to_string(),
                };
                let client = options.socket.connect()?;
                let found = client.call(async |mut stub| stub.resolve_neighbor(request).await)?;
                way.mac = found.mac.as_slice().try_into()?;
            }
            let parts = take_apart(known, layout.encode(*prefix, way)?);
            super::print(|out| match options.json {
                true => super::write_json(out, &parts),
                false => writeln!(out, "{}", parts.sid),
            })
        }
        Command::Decode { sid, options } => {
            let all = options.sids()?;
            let around = all.iter().filter(|(prefix, _)| prefix.contains(&sid));
            let known = around.max_by_key(|(prefix, _)| prefix.prefix_len());
            let known = known
                .with_context(|| format!("{sid} is in no End.TF SID; known: {}", prefixes(&all)))?;
            let parts = take_apart(known, sid);
            super::print(|out| match options.json {
                true => super::write_json(out, &parts),
                false => table::write(out, parts.lines()),
            })
        }
    }
}

impl Options {
    /// At least one.
    fn sids(&self) -> anyhow::Result<Vec<Known>> {
        if let Some(prefix) = self.prefix {
            let meant = prefix.trunc();
            ensure!(
                prefix == meant,
                "{prefix} has host bits set; did you mean {meant}?"
            );
            let layout = TableFreeLayout::new(self.vlan_bits, self.port_bits)?;
            layout.check(prefix)?;
            let ports = BTreeMap::new();
            return Ok(vec![(prefix, TableFree { layout, ports })]);
        }
        let (all, owner): (Vec<_>, _) = match &self.config {
            Some(path) => {
                let sids = Config::load_without_secrets(path)?.sids;
                let all = sids.values().filter_map(|sid| match &sid.behavior {
                    Behavior::EndTf(it) => Some((sid.address?, it.clone())),
                    _ => None,
                });
                (all.collect(), path.display().to_string())
            }
            None => {
                let sids = self.socket.connect()?.sids()?;
                let all = sids.into_iter().filter_map(reported);
                (all.collect(), "the running daemon".to_owned())
            }
        };
        ensure!(!all.is_empty(), "{owner} has no End.TF SID");
        Ok(all)
    }
}

fn reported(sid: report::Sid) -> Option<Known> {
    let prefix = Ipv6Net::new(sid.sid?, sid.length?).ok()?;
    let it = sid.table_free?;
    let layout = TableFreeLayout::new(it.vlan_bits, it.port_bits).ok()?;
    let ports = it.ports.into_iter().map(|it| (it.port, it.interface));
    let ports = ports.collect();
    Some((prefix, TableFree { layout, ports }))
}

fn prefixes<'a>(sids: impl IntoIterator<Item = &'a Known>) -> String {
    joined(&Vec::from_iter(sids.into_iter().map(|(prefix, _)| prefix)))
}

/// The one SID that has `port`, and the port's number in it.
fn with_port<'a>(
    all: &'a [Known],
    chosen: Option<Ipv6Net>,
    port: &str,
) -> anyhow::Result<(&'a Known, u16)> {
    let sids = all.iter();
    let sids = Vec::from_iter(sids.filter(|(prefix, _)| chosen.is_none_or(|it| it == *prefix)));
    if let Some(chosen) = chosen.filter(|_| sids.is_empty()) {
        bail!("{chosen} is no End.TF SID; known: {}", prefixes(all));
    }
    let name = port.parse::<InterfaceName>().ok();
    let found = sids.iter().filter_map(|known| {
        let ports = &known.1.ports;
        let named = ports.iter().find(|(_, it)| Some(*it) == name.as_ref());
        let numbered = port_number(port).filter(|it| ports.is_empty() || ports.contains_key(it));
        Some((*known, named.map(|(number, _)| *number).or(numbered)?))
    });
    match Vec::from_iter(found).as_slice() {
        [one] => Ok(*one),
        [] => {
            let ports = sids.iter().flat_map(|(_, sid)| &sid.ports);
            let ports = Vec::from_iter(ports.map(|(number, name)| format!("{number:#x}={name}")));
            ensure!(
                !ports.is_empty(),
                "with --prefix, --port is a number from 0 to 65535, not {port:?}"
            );
            bail!("no End.TF SID has port {port}; known: {}", joined(&ports))
        }
        several => bail!(
            "several End.TF SIDs have port {port}; choose with --sid: {}",
            prefixes(several.iter().map(|(known, _)| *known))
        ),
    }
}

fn take_apart((prefix, TableFree { layout, ports }): &Known, sid: Ipv6Addr) -> Parts {
    let WayOut { vlan, port, mac } = layout.decode(sid);
    let interface = ports.get(&port).cloned();
    let problem = if interface.is_none() && !ports.is_empty() {
        Some(format!("port {port:#x} is not in the SID's map"))
    } else {
        (vlan > WayOut::MAX_VLAN).then(|| format!("VLAN {vlan} is above {}", WayOut::MAX_VLAN))
    };
    Parts {
        sid,
        prefix: *prefix,
        vlan,
        port,
        interface,
        mac: crate::model::report::mac_text(mac),
        problem,
    }
}

impl Parts {
    fn lines(self) -> impl Iterator<Item = [String; 2]> {
        let vlan = match self.vlan {
            0 => "0 (untagged)".to_owned(),
            id => id.to_string(),
        };
        let interface = self.interface.map(|name| format!(" ({name})"));
        let port = format!("{:#x}{}", self.port, interface.unwrap_or_default());
        let lines = [
            ("Prefix", self.prefix.to_string()),
            ("VLAN", vlan),
            ("Port", port),
            ("MAC", self.mac),
        ];
        let problem = self.problem.map(|why| ("Dropped", why));
        (lines.into_iter().chain(problem)).map(|(name, value)| [name.to_owned(), value])
    }
}
