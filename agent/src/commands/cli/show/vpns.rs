//! The tables of `srv6d show vpn`.

use std::io::{self, Write};

use crate::commands::cli::table::{self, or_dash};
use crate::model::report::{AnyVpn, Line, Vpn};
use crate::support::logging::escape;

pub fn tables(out: &mut dyn Write, all: Vec<AnyVpn>) -> io::Result<()> {
    let (mut vpns, mut l2vpns) = (Vec::new(), Vec::new());
    for vpn in all {
        match vpn {
            AnyVpn::L3(vpn) => vpns.push(*vpn),
            AnyVpn::Line(line) => l2vpns.push(*line),
        }
    }
    if l2vpns.is_empty() {
        return l3vpns(out, vpns);
    }
    if !vpns.is_empty() {
        l3vpns(out, vpns)?;
        writeln!(out)?;
    }
    lines(out, &l2vpns)
}

fn lines(out: &mut dyn Write, lines: &[Line]) -> io::Result<()> {
    let header = [
        "LINE",
        "CIRCUIT",
        "SIGNALLING",
        "LOCAL SID",
        "REMOTE SID",
        "MTU",
        "ENCAPSULATED",
        "DELIVERED",
        "ORIGIN",
        "STATE",
    ];
    let rows = lines.iter().map(|line| {
        [
            line.name.clone(),
            match line.service {
                Some(service) => format!("{} ({service})", line.circuit),
                None => line.circuit.to_string(),
            },
            line.signalling.to_string(),
            or_dash(line.local_sid),
            or_dash(line.remote_sid),
            or_dash(line.mtu),
            line.encapsulated.packets.to_string(),
            line.delivered.packets.to_string(),
            line.origin.to_string(),
            line.state(),
        ]
    });
    table::write_with_header(out, header, rows)?;
    for line in lines {
        if let Some(warning) = &line.warning {
            writeln!(
                out,
                "Warning: line {}",
                escape(&format!("{}: {warning}", line.name))
            )?;
        }
    }
    Ok(())
}

fn l3vpns(out: &mut dyn Write, vpns: Vec<Vpn>) -> io::Result<()> {
    let header = [
        "VRF", "RD", "IPV4 SID", "IPV6 SID", "IMPORTED", "EXPORTED", "PACKETS", "ORIGIN", "STATE",
    ];
    let rows = vpns.into_iter().map(|vpn| {
        [
            vpn.vrf.to_string(),
            or_dash(vpn.rd),
            or_dash(vpn.sid_ipv4),
            or_dash(vpn.sid_ipv6),
            vpn.imported.to_string(),
            vpn.exported.to_string(),
            vpn.encapsulated.packets.to_string(),
            vpn.origin.to_string(),
            vpn.problem.unwrap_or_else(|| "up".to_owned()),
        ]
    });
    table::write_with_header(out, header, rows)
}
