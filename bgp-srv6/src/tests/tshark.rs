//! Wireshark's decoder as a second opinion, on our bytes and on a Cisco router's.

use std::collections::BTreeSet;
use std::io::Write;
use std::net::Ipv6Addr;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::bench::*;
use super::wire::*;
use crate::*;

/// Writes past the test harness's capture of the output, so that the skip is seen.
fn report_skip(why: &str) {
    writeln!(std::io::stderr(), "SKIPPED: a BGP test, because {why}").unwrap();
}

fn has_tshark() -> bool {
    let found = Command::new("tshark").arg("-v").output().is_ok();
    if !found {
        report_skip("tshark is not installed");
    }
    found
}

fn run(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn tshark(capture: &Path, arguments: &str) -> String {
    run(Command::new("tshark")
        .arg("-nr")
        .arg(capture)
        .args(arguments.split(' ')))
}

/// Each UPDATE as tshark prints it.
fn decoded_updates(capture: &Path) -> Vec<String> {
    let text = tshark(capture, "-O bgp");
    // Its remark on a graceful restart capability without families is no complaint.
    let complains = |line: &str| line.contains("Expert Info") && !line.contains("Helper mode only");
    assert!(
        !text.contains("Malformed") && !text.lines().any(complains),
        "{text}"
    );
    let messages = text.split("Border Gateway Protocol - ");
    messages
        .filter(|one| one.starts_with("UPDATE"))
        .map(str::to_owned)
        .collect()
}

/// What follows the label, on each line that starts with it.
fn values<'a>(text: &'a str, label: &str) -> Vec<&'a str> {
    let found = text
        .lines()
        .filter_map(|line| line.trim().strip_prefix(label));
    found.map(str::trim).collect()
}

/// The last UPDATE of a stream, as tshark prints it.
fn last_update(stream: &[u8]) -> String {
    let folder = tempfile::tempdir().unwrap();
    let (dump, capture) = (folder.path().join("dump"), folder.path().join("pcap"));
    let digits: String = stream.iter().map(|byte| format!(" {byte:02x}")).collect();
    std::fs::write(&dump, format!("000000{digits}\n")).unwrap();
    run(Command::new("text2pcap")
        .args(["-T", "179,179"])
        .args([&dump, &capture]));
    decoded_updates(&capture).pop().unwrap()
}

/// Each label must have a value that starts so.
fn assert_fields(text: &str, fields: &[(&str, &str)]) {
    for (label, expected) in fields {
        let found = values(text, label);
        let is_right = found.iter().any(|value| value.starts_with(expected));
        assert!(is_right, "{label} {found:?} in {text}");
    }
}

#[test]
fn tshark_reads_our_updates_as_we_meant_them() {
    if !has_tshark() {
        return;
    }
    let mut bench = Bench::router(1, 4_200_000_001);
    let mut config = vrf(1, 1);
    config.export.push("192.0.2.1:7".parse().unwrap());
    config.ipv4_sid = service_sid("fc00:0:1:e004::", Behavior::UDT4);
    bench.speaker.set_vrf("red", config).unwrap();
    let connection = bench.accept(2, 65002);
    bench.handshake(
        connection,
        2,
        65002,
        &format!("{CAPABILITIES} 41040000fdea"),
    );
    bench.originate("red", "10.1.128.0/17");

    let text = last_update(&bench.sent(connection).concat());
    assert_fields(
        &text,
        &[
            ("IPv6 Address:", "2001:db8::1"),
            ("Prefix Length:", "105"),
            ("MP Reach NLRI IPv4 prefix:", "10.1.128.0"),
            ("Label Stack:", "3 (bottom)"),
            ("Route Distinguisher:", "192.0.2.1:1"),
            ("AS4:", "4200000001"),
            ("Route Target:", "65000:1 "),
            ("Route Target:", "192.0.2.1:7 "),
            ("SRv6 SID Value:", "fc00:0:1:e004::"),
            ("SRv6 Endpoint Behavior:", "End.DT4 with NEXT-CSID"),
            ("Locator Block Length:", "32"),
            ("Locator Node Length:", "16"),
            ("Function Length:", "16"),
            ("Transposition Length:", "0"),
        ],
    );
}

#[test]
fn tshark_reads_our_evpn_route_as_we_meant_it() {
    if !has_tshark() {
        return;
    }
    let (mut bench, connection) = Bench::with_line();
    bench.set_line(|line| {
        line.transpose = true;
        line.local_id = 70_000;
        line.mtu = 9000;
    });
    let text = last_update(&bench.sent(connection).concat());
    assert_fields(
        &text,
        &[
            ("Address family identifier (AFI):", "Layer-2 VPN"),
            ("Subsequent address family identifier (SAFI):", "EVPN"),
            ("IPv6 Address:", "2001:db8::1"),
            ("Route Type:", "Ethernet AD Route"),
            ("Route Distinguisher:", "0001c00002010009 (192.0.2.1:9)"),
            ("ESI:", "00:00:00:00:00:00:00:00:00:00"),
            ("Ethernet Tag ID:", "70000"),
            ("1101 0010 1010 0101 0000 .... = MPLS Label 1:", "862800"),
            ("Route Target:", "65000:1 "),
            (".... .... .... ..1. = P flag:", "Set"),
            (".... .... .... ...0 = B flag:", "Not set"),
            (".... .... .... .0.. = C flag:", "Not set"),
            ("L2 MTU:", "9000"),
            ("Type:", "SRv6 L2 Service"),
            ("SRv6 SID Value:", "fc00:0:1::"),
            ("SRv6 Endpoint Behavior:", "End.DX2 "),
            ("Transposition Length:", "16"),
            ("Transposition Offset:", "48"),
        ],
    );
}

/// A line for each VPN route of one UPDATE: its prefix, RD, next hop, whole SID and behaviour.
fn routes_by_tshark(text: &str) -> Vec<String> {
    let first = |label| values(text, label).first().copied();
    let number = |value: &str| value.split(' ').next().unwrap().parse::<u128>().unwrap();
    let ipv4 = values(text, "MP Reach NLRI IPv4 prefix:").into_iter().zip(
        values(text, "Prefix Length:")
            .into_iter()
            .zip(values(text, "Label Stack:")),
    );
    let rds = values(text, "Route Distinguisher:")
        .into_iter()
        .filter(|rd| *rd != "0:0");
    let ipv4 = ipv4.zip(rds).map(|((address, (bits, label)), rd)| {
        (
            format!("{address}/{}", number(bits) - 88),
            rd,
            number(label),
        )
    });
    // For VPNv6 it prints `Label Stack=16 (bottom) RD=1:1, IPv6=2001:db8::/32`.
    let ipv6 = values(text, "Label Stack=").into_iter().map(|line| {
        let (rd, prefix) = line
            .split_once("RD=")
            .unwrap()
            .1
            .split_once(", IPv6=")
            .unwrap();
        (prefix.to_owned(), rd, number(line))
    });
    let describe = |(prefix, rd, label): (String, &str, u128)| {
        let sid = first("SRv6 SID Value:").map(|sid| {
            let length = number(first("Transposition Length:").unwrap());
            let offset = number(first("Transposition Offset:").unwrap());
            let bits = label >> (20 - length) << (128 - offset - length);
            Ipv6Addr::from_bits(sid.parse::<Ipv6Addr>().unwrap().to_bits() | bits)
        });
        let behavior = first("SRv6 Endpoint Behavior:").map(|name| {
            let code = name.rsplit_once("(0x").unwrap().1.trim_end_matches(')');
            Behavior(u16::from_str_radix(code, 16).unwrap())
        });
        let next_hop = first("IPv6 Address:").unwrap();
        let as_path = values(text, "AS4:").join(" ");
        format!("{prefix} {rd} {next_hop} {sid:?} {behavior:?} {as_path}")
    };
    ipv4.chain(ipv6).map(describe).collect()
}

#[test]
#[ignore = "needs the captures in SRV6D_CAPTURES"]
fn a_cisco_session_gives_the_routes_that_tshark_sees() {
    let folder = std::env::var_os("SRV6D_CAPTURES").unwrap();
    let capture = PathBuf::from(folder).join("ios-xr-l3vpn.pcap");
    let asn = tshark(&capture, "-Y bgp.type==1 -T fields -e bgp.cap.4as");
    let asn = asn.trim().parse().unwrap();
    let mut bench = Bench::router(1, asn);
    let connection = bench.accept(2, asn);
    bench.feed(
        connection,
        &hex(&tshark(&capture, "-T fields -e tcp.payload")),
    );
    assert_eq!(bench.neighbor().state, State::Established);
    assert_eq!(bench.neighbor().last_update_error, None);

    let updates = decoded_updates(&capture);
    let expected: BTreeSet<_> = updates
        .iter()
        .flat_map(|text| routes_by_tshark(text))
        .collect();
    let actual = bench.speaker.routes().filter_map(|route| {
        assert!(
            !matches!(route.status, RouteStatus::InvalidSid(_)),
            "{route:?}"
        );
        let ReceivedRoute {
            prefix,
            next_hop,
            sid,
            behavior,
            as_path,
            ..
        } = route;
        Some(format!(
            "{prefix} {} {next_hop} {sid:?} {behavior:?} {as_path}",
            route.rd?
        ))
    });
    assert_eq!(actual.collect::<BTreeSet<_>>(), expected);
    assert_eq!(
        bench.neighbor().counters.received.update as usize,
        updates.len()
    );
    assert!(expected.len() > 40, "{expected:?}");
}
