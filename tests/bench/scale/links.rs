//! Failovers while links change under large tables.

mod flap;
mod link_down;
mod namespaces;

use std::fmt::Write as _;
use std::io::Write as _;
use std::net::Ipv4Addr;
use std::process::{Child, ChildStdin, Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::vpn::Case;
use crate::vpn::router::Daemon;
use crate::{Options, lab};

pub const CASES: &[Case] = &[
    (link_down::CASE, link_down::table),
    (flap::CASE, flap::table),
    (namespaces::CASE, namespaces::table),
];

/// Gives a VRF the link `site{number}`, with the neighbour `10.{number}.0.2`.
fn add_site(vrf: &str, number: u8) -> Result<()> {
    lab::shell(&format!(
        "ip -n {vrf} link add site{number} up type veth peer name site{number} netns peer
        ip -n peer link set site{number} up
        ip -n {vrf} address add 10.{number}.0.1/24 dev site{number}"
    ))
}

/// Writes a file for `ip -batch` with routes through a site, clear of the prefixes of the VPN's feed.
fn write_routes(path: &str, count: u32, site: u8) -> Result<()> {
    let mut script = String::new();
    for number in 0..count {
        let to = Ipv4Addr::from_bits((11 << 24) + (number << 8));
        writeln!(script, "route add {to}/24 via 10.{site}.0.2 proto bgp")?;
    }
    Ok(std::fs::write(path, script)?)
}

/// The VPN's router, with more ports.
fn daemon_with(options: &Options, ports: &[&str]) -> Result<Daemon> {
    let daemon = Daemon::srv6d(options)?;
    let more = String::from_iter(ports.iter().map(|port| format!("{port:?}, ")));
    let config = std::fs::read_to_string("/run/vpn.toml")?;
    let config = config.replace("interfaces = [", &format!("interfaces = [{more}"));
    std::fs::write("/run/vpn.toml", config)?;
    lab::shell(&format!("{:?} reload", options.srv6d()?))?;
    Ok(daemon)
}

/// Runs all along, since starting `ip` takes longer than a failover.
struct Ip(Child, ChildStdin);

impl Ip {
    fn start(namespace: &str) -> Result<Self> {
        // Linux may flush a table without ever yielding, so the probe's processor is left alone.
        let mut command = Command::new("taskset");
        command.args(["--cpu-list", &lab::FORWARDER_CPU.to_string(), "ip"]);
        command.args(["-n", namespace, "-batch", "-"]);
        let mut child = command.stdin(Stdio::piped()).spawn()?;
        let input = child.stdin.take().context("ip has no input")?;
        Ok(Self(child, input))
    }

    fn send(&mut self, command: &str) -> Result<()> {
        Ok(self.1.write_all(format!("{command}\n").as_bytes())?)
    }

    /// Waits until the kernel has carried out every command.
    fn finish(self) -> Result<()> {
        let Self(mut child, input) = self;
        drop(input);
        ensure!(child.wait()?.success(), "ip failed");
        Ok(())
    }
}
