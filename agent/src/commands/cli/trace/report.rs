//! A traced packet as text, and as JSON.

use std::io::{self, Write};
use std::net::{IpAddr, Ipv6Addr};

use etherparse::{IpNumber, Ipv6ExtensionSlice, LaxNetSlice, LaxSlicedPacket, TransportSlice};
use serde_json::json;

use crate::commands::cli::table::{self, joined};
use crate::model::report::mac_text;
use crate::servers::api::pb;

/// How many packets inside one another are told.
const MAX_DEPTH: usize = 4;

pub fn text(out: &mut dyn Write, number: u32, traced: &pb::TracedPacket) -> io::Result<()> {
    let micros = traced.time_nanoseconds / 1000;
    let clock = table::duration(micros / 1_000_000 % 86_400);
    match traced.worker {
        Some(worker) => {
            let fraction = micros % 1_000_000;
            writeln!(
                out,
                "Packet {number} at {clock}.{fraction:06} UTC, worker {worker}"
            )?;
        }
        None => writeln!(out, "Described packet: nothing was sent")?,
    }
    let frame = |stage: &str, it: &pb::Frame| {
        let (name, length) = (&it.interface, it.data.len());
        [
            format!("  {stage}"),
            format!("{name}, {length} bytes: {}", summary(&it.data)),
        ]
    };
    let steps = (traced.steps.iter()).map(|it| [format!("  {}", it.stage), it.detail.clone()]);
    let received = traced.received.iter().map(|it| frame("in", it));
    let sent = traced.sent.iter().map(|it| frame("out", it));
    table::write(out, received.chain(steps).chain(sent))
}

pub fn json(out: &mut dyn Write, number: u32, traced: &pb::TracedPacket) -> io::Result<()> {
    let frame = |it: &pb::Frame| {
        let hex = String::from_iter(it.data.iter().map(|byte| format!("{byte:02x}")));
        json!({"interface": it.interface, "summary": summary(&it.data), "frame": hex})
    };
    let step = |it: &pb::TraceStep| json!({"stage": it.stage, "detail": it.detail});
    // The steps of an ICMP error follow the drop that caused it.
    let dropped = traced.steps.iter().find(|it| it.stage == "drop");
    let packet = json!({
        "number": number,
        "time_nanoseconds": traced.time_nanoseconds,
        "worker": traced.worker,
        "received": traced.received.as_ref().map(frame),
        "steps": Vec::from_iter(traced.steps.iter().map(step)),
        "verdict": dropped.or(traced.steps.last()).map(|it| &it.stage),
        "sent": Vec::from_iter(traced.sent.iter().map(frame)),
    });
    writeln!(out, "{packet}")
}

/// Each IP header of a frame, outermost first, and what the last one carries.
pub fn summary(frame: &[u8]) -> String {
    let mut parts = Vec::new();
    let mut next = LaxSlicedPacket::from_ethernet(frame).ok();
    for _ in 0..MAX_DEPTH {
        let Some(packet) = next.take() else { break };
        parts.extend(
            packet
                .vlan_ids()
                .iter()
                .map(|id| format!("vlan {}", id.value())),
        );
        let (ends, payload): ((IpAddr, IpAddr), _) = match &packet.net {
            Some(LaxNetSlice::Ipv4(ip)) => {
                let header = ip.header();
                (
                    (
                        header.source_addr().into(),
                        header.destination_addr().into(),
                    ),
                    ip.payload(),
                )
            }
            Some(LaxNetSlice::Ipv6(ip)) => {
                let header = ip.header();
                (
                    (
                        header.source_addr().into(),
                        header.destination_addr().into(),
                    ),
                    ip.payload(),
                )
            }
            _ => {
                parts.extend(not_ip(&packet));
                break;
            }
        };
        parts.push(format!("{} > {}{}", ends.0, ends.1, segments(&packet)));
        match (&packet.transport, payload.ip_number) {
            _ if payload.fragmented => parts.push("fragment".to_owned()),
            (Some(transport), _) => parts.push(ports(transport)),
            (_, IpNumber::IPV4 | IpNumber::IPV6) => {
                next = LaxSlicedPacket::from_ip(payload.payload).ok();
            }
            (_, IpNumber(143)) => next = LaxSlicedPacket::from_ethernet(payload.payload).ok(),
            (_, IpNumber(number)) => parts.push(format!("protocol {number}")),
        }
    }
    match parts.is_empty() {
        true => "too short for a frame".to_owned(),
        false => parts.join(" | "),
    }
}

fn not_ip(packet: &LaxSlicedPacket) -> Option<String> {
    let etherparse::LinkSlice::Ethernet2(link) = packet.link.as_ref()? else {
        return None;
    };
    let (from, to) = (mac_text(link.source()), mac_text(link.destination()));
    Some(format!(
        "{from} > {to}, EtherType {:#06x}",
        packet.ether_payload()?.ether_type.0
    ))
}

/// The SRH's list, in the order of travel (RFC 8754, section 2).
fn segments(packet: &LaxSlicedPacket) -> String {
    let Some(LaxNetSlice::Ipv6(ip)) = &packet.net else {
        return String::new();
    };
    let srh = ip.extensions().clone().into_iter().find_map(|extension| {
        let Ipv6ExtensionSlice::Routing(header) = extension else {
            return None;
        };
        let [_, _, 4, left, last, _, _, _, list @ ..] = header.slice() else {
            return None;
        };
        let entries = list.as_chunks::<16>().0.iter().take(usize::from(*last) + 1);
        let list = Vec::from_iter(entries.rev().copied().map(Ipv6Addr::from));
        Some(format!(" segments {} left {left}", joined(&list)))
    });
    srh.unwrap_or_default()
}

fn ports(transport: &TransportSlice) -> String {
    match transport {
        TransportSlice::Udp(it) => format!("UDP {} > {}", it.source_port(), it.destination_port()),
        TransportSlice::Tcp(it) => format!("TCP {} > {}", it.source_port(), it.destination_port()),
        TransportSlice::Icmpv4(it) => format!("ICMP type {} code {}", it.type_u8(), it.code_u8()),
        TransportSlice::Icmpv6(it) => format!("ICMPv6 type {} code {}", it.type_u8(), it.code_u8()),
        _ => "IGMP".to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn any_headers_have_a_summary(
            next_header in prop::sample::select(vec![4_u8, 17, 41, 43, 44, 58, 143]),
            mut rest in prop::collection::vec(any::<u8>(), 3..160),
        ) {
            // An SRH of a length that often fits.
            (rest[1], rest[2]) = (rest[1] % 8, 4);
            let mut frame = vec![0; 54];
            frame[12..15].copy_from_slice(&[0x86, 0xdd, 0x60]);
            (frame[19], frame[20]) = (rest.len() as u8, next_header);
            frame.extend(rest);
            prop_assert!(summary(&frame).starts_with(":: > ::"));
        }
    }
}
