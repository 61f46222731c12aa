//! SRv6 packets that others made: tcpdump's test captures, in the folder `$SRV6D_CAPTURES`.
//! The addresses here are those that tshark reads in them.

use std::net::Ipv6Addr;
use std::path::Path;

use dataplane_model::HmacPolicy;

use crate::support::*;

/// The IP packet of a capture that has one Ethernet frame.
fn captured(name: &str) -> Vec<u8> {
    const HEADERS: usize = 24 + 16 + 14;
    let folder = std::env::var_os("SRV6D_CAPTURES").unwrap();
    std::fs::read(Path::new(&folder).join(name)).unwrap()[HEADERS..].into()
}

fn router_with_end(sid: &str) -> Router {
    let mut router = Router::new();
    router.route(DEFAULT, &["::/0"], gateway(CORE));
    router.end(sid);
    router
}

fn after_end(packet: &[u8], next: &str) -> Vec<u8> {
    let mut packet = packet.to_vec();
    packet[7] -= 1;
    packet[24..40].copy_from_slice(&next.parse::<Ipv6Addr>().unwrap().octets());
    packet[43] -= 1;
    packet
}

#[test]
#[ignore = "needs the captures in SRV6D_CAPTURES"]
fn a_captured_tunnel_packet_passes_end_and_then_decapsulation() {
    let packet = captured("ipv6-srh-ext-header.pcap");
    let mut router = router_with_end("a:b:c:2::f1:0");
    let sent = router.receive(CORE, &packet).on(CORE);
    assert_eq!(sent, after_end(&packet, "a:b:c:3::d6"));

    router.dt6("a:b:c:3::d6", DEFAULT);
    let mut inner = packet[80..].to_vec();
    inner[7] = 63;
    assert_eq!(router.receive(CORE, &sent).on(CORE), inner);
}

#[test]
#[ignore = "needs the captures in SRV6D_CAPTURES"]
fn the_headend_makes_the_same_bytes_as_the_captured_one() {
    let packet = captured("ipv6-srh-ext-header.pcap");
    let mut router = router_with_end(END);
    router.source(Some("a:b:c:12::1"));
    let tunnel = router.tunnel(&["a:b:c:2::f1:0", "a:b:c:3::d6"], false);
    router.route(RED, &["b2::/64"], tunnel);
    // The first word has the flow label, which is each router's own.
    assert_eq!(
        router.originate(RED, &packet[80..]).on(CORE)[4..],
        packet[4..]
    );
}

#[test]
#[ignore = "needs the captures in SRV6D_CAPTURES"]
fn a_captured_inserted_srh_is_followed_to_its_end() {
    let packet = captured("ipv6-srh-insert-cksum.pcap");
    let mut router = router_with_end("2::f1:0");
    router.end("3::d6");
    let expected = after_end(&after_end(&packet, "3::d6"), "b2::2");
    assert_eq!(router.receive(CORE, &packet).on(CORE), expected);
}

#[test]
#[ignore = "needs the captures in SRV6D_CAPTURES"]
fn captured_payloads_that_are_not_ip_are_refused_with_a_pointer_behind_the_srh() {
    for (name, sid, pointer) in [
        ("ipv6-srh-ipproto-ether.pcap", "c::2", 64),
        ("ipv6-srh-tlv-hmac.pcap", "cafe:1::2", 88),
    ] {
        let packet = captured(name);
        let mut router = router_with_end(END);
        router.dt6(sid, RED);
        router.port(CORE, |port| port.policy.hmac = HmacPolicy::Ignore);
        let error = router
            .receive(CORE, &packet)
            .dropped(Why::UpperLayer)
            .error_on(CORE);
        assert_eq!((error.says, error.quote), ((4, 4, pointer), packet));
    }
}

/// The capture's HMAC TLV says that it is 6 bytes shorter than it is, and those read as a long TLV.
#[test]
#[ignore = "needs the captures in SRV6D_CAPTURES"]
fn a_captured_tlv_that_overruns_its_srh_is_refused_with_a_pointer_to_the_length() {
    let packet = captured("ipv6-srh-tlv-hmac.pcap");
    let mut router = router_with_end(END);
    router.dt6("cafe:1::2", RED);
    let error = router
        .receive(CORE, &packet)
        .dropped(Why::BadSrh)
        .error_on(CORE);
    assert_eq!((error.says, error.quote), ((4, 0, 41), packet));
}
