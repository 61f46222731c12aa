//! Namespace VRFs with a port each, and packets from their sites.

use std::collections::BTreeSet;
use std::fmt::Write as _;
use std::io::{ErrorKind, Read};
use std::net::{Ipv4Addr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use socket2::{Domain, Protocol, Socket, Type};

use crate::lab::{self, Lab, SOURCE};

const PORT_MAC: &str = "02:00:00:00:01:00";
const PATIENCE: Duration = Duration::from_secs(120);

/// Runs `ip` commands, of which there are too many for a command line.
fn ip(namespace: &str, commands: impl Iterator<Item = String>) -> Result<()> {
    std::fs::write("/run/batch", Vec::from_iter(commands).join("\n") + "\n")?;
    lab::shell(&format!("ip {namespace} -batch /run/batch"))
}

/// Makes the VRFs `v0` and up, each with a port `cust0` to the generator's `to0` and up.
pub fn add_vrfs(count: usize) -> Result<()> {
    lab::shell(
        "ip netns exec generator sh -c 'echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6'",
    )?;
    let add = |n| {
        format!(
            "netns add v{n}\nlink add name cust0 up netns v{n} address {PORT_MAC} \
             type veth peer name to{n} netns generator"
        )
    };
    ip("", (0..count).map(add))?;
    let connect = |n| {
        let to = destination(n);
        format!(
            "link set to{n} up\nroute add {to} dev to{n}\nneighbor add {to} lladdr {PORT_MAC} dev to{n}"
        )
    };
    ip("-n generator", (0..count).map(connect))?;
    // Until the ports have their link-local addresses.
    std::thread::sleep(Duration::from_secs(3));
    Ok(())
}

/// What the generator reaches through a VRF.
fn destination(vrf: usize) -> Ipv4Addr {
    Ipv4Addr::from_bits((10 << 24 | 1 << 16) + vrf as u32)
}

pub struct Sites {
    count: usize,
    generator: UdpSocket,
    sink: Socket,
    _lab: Lab,
}

impl Sites {
    pub fn build(count: usize) -> Result<Self> {
        let lab = Lab::build()?;
        lab::shell("ip -n generator link set lo up; ip -n generator address add 10.0.0.2 dev lo")?;
        add_vrfs(count)?;
        let all = Protocol::from(i32::from((libc::ETH_P_ALL as u16).to_be()));
        let sink = lab.open("sink", || {
            Socket::new(Domain::PACKET, Type::RAW.nonblocking(), Some(all))
        })?;
        packet_io::set_receive_buffer(&sink, 32 << 20)?;
        Ok(Self {
            count,
            generator: lab.open("generator", || UdpSocket::bind("10.0.0.2:0"))?,
            sink,
            _lab: lab,
        })
    }

    pub fn config(&self) -> String {
        let ports = (0..self.count).map(|n| format!("v{n}/cust0"));
        let ports = Vec::from_iter(ports.chain(["out0".to_owned()]));
        let mut config = format!(
            r#"dataplane = "fastpath"
            source-address = "{SOURCE}"
            state-dir = "/run/vrfs-state"
            frr.enabled = false
            fastpath = {{ interfaces = {ports:?}, workers = 2 }}
            "#
        );
        for n in 0..self.count {
            let route = format!("vrf = 'v{n}'\nto = '10.1.0.0/16'\nsegments = ['fc00:0:2::{n}']");
            let _ = writeln!(config, "[[route]]\n{route}");
        }
        config
    }

    pub fn send(&self, vrf: usize, number: u32) -> Result<()> {
        (self.generator).send_to(&number.to_be_bytes(), (destination(vrf), 9))?;
        Ok(())
    }

    /// The VRFs and the numbers of the packets that have left the router in a tunnel.
    pub fn arrivals(&self) -> Result<Vec<(usize, u32)>> {
        let (mut all, mut frame) = (Vec::new(), [0; 256]);
        loop {
            let frame = match (&self.sink).read(&mut frame) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(all),
                length => &frame[..length?],
            };
            // The inner destination, UDP's header, and the number.
            if let [.., 10, 1, high, low, _, _, 0, 9, _, _, _, _, a, b, c, d] = *frame {
                let vrf = u16::from_be_bytes([high, low]).into();
                all.push((vrf, u32::from_be_bytes([a, b, c, d])));
            }
        }
    }

    /// Waits until every VRF has forwarded a packet. It tries one at a time until that one does,
    /// and so leaves the CPUs to srv6d.
    pub fn wait_for_all(&self, mut between_tries: impl FnMut() -> Result<()>) -> Result<()> {
        let (mut missing, deadline) = (
            BTreeSet::from_iter(0..self.count),
            Instant::now() + PATIENCE,
        );
        let mut tries = 1;
        self.arrivals()?;
        while let Some(&last) = missing.last() {
            ensure!(Instant::now() < deadline, "v{last} does not forward");
            (missing.iter().rev().take(tries)).try_for_each(|vrf| self.send(*vrf, 0))?;
            std::thread::sleep(Duration::from_millis(10));
            self.arrivals()?
                .iter()
                .for_each(|it| _ = missing.remove(&it.0));
            tries = if missing.contains(&last) {
                1
            } else {
                self.count
            };
            between_tries()?;
        }
        Ok(())
    }
}
