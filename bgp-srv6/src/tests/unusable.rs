//! Routes that cannot be used, in UPDATEs whose other parts can be found. No session ends.

use super::bench::*;
use super::wire::*;
use crate::*;

const VPNV4: &str = "0001 80";
const VPNV6: &str = "0002 80";
const UNICAST: &str = "0002 01";
const RD: &str = "0000fde800000002";
const ZERO_RD: &str = "0000000000000000";
const IPV4_HOP: &str = "0000000000000000 c0000202";
/// 10.2.0.0/24 and 10.3.0.0/24 in VPNv4.
const FIRST: &str = "70 000031 0000fde800000002 0a0200";
const SECOND: &str = "70 000031 0000fde800000002 0a0300";

/// An UPDATE with valid attributes around this MP_REACH_NLRI.
fn around(reach: &str) -> Vec<u8> {
    let others = Route::new("10.0.0.0/8", "fc00:0:2:1::");
    let (origin, as_path) = (others.origin, others.as_path);
    let (targets, sid) = (others.targets, others.sid);
    update(&format!("{reach} {origin} {as_path} {targets} {sid}"))
}

fn reach(family: &str, next_hop: &str, nlri: &str) -> String {
    let length = hex(next_hop).len();
    let value = format!("{family} {length:02x} {next_hop} 00 {nlri}");
    format!("900e {}", sized(&value))
}

fn unreach(family: &str, nlri: &str) -> String {
    format!("900f {}", sized(&format!("{family} {nlri}")))
}

/// The prefixes that are in use after these UPDATEs, which the session must survive.
#[track_caller]
fn after(updates: &[Vec<u8>]) -> (Bench, String) {
    let (mut bench, connection) = Bench::established(ASN);
    let global = VrfConfig::default();
    bench.speaker.set_vrf("default", global).unwrap();
    bench.feed(connection, &updates.concat());
    let neighbor = bench.neighbor();
    assert_eq!(neighbor.last_error, None, "{updates:02x?}");
    let used = bench.forwarder.routes.keys().map(|key| key.1.to_string());
    let used = Vec::from_iter(used).join(" ");
    (bench, used)
}

/// The family, one of its routes, and that route's prefix.
fn one_of_each_family() -> [(&'static str, String, &'static str); 3] {
    [
        (VPNV4, FIRST.to_owned(), "10.2.0.0/24"),
        (VPNV6, format!("78 000031 {RD} 20010db8"), "2001:db8::/32"),
        (UNICAST, "20 20010db8".to_owned(), "2001:db8::/32"),
    ]
}

#[test]
fn a_vpn_routes_next_hop_may_lack_its_route_distinguisher() {
    let (global, link_local) = (address("2001:db8::2"), address("fe80::2"));
    let both = format!("{ZERO_RD} {global} {ZERO_RD} {link_local}");
    for (family, nlri, prefix) in &one_of_each_family()[..2] {
        for (bytes, next_hop) in [
            (global.clone(), ip(2)),
            (format!("{global} {link_local}"), ip(2)),
            (format!("{ZERO_RD} {global}"), ip(2)),
            (both.clone(), ip(2)),
            (IPV4_HOP.to_owned(), [192, 0, 2, 2].into()),
        ] {
            let (bench, used) = after(&[around(&reach(family, &bytes, nlri))]);
            assert_eq!((&*used, bench.route().next_hop), (*prefix, next_hop));
            assert_eq!(bench.neighbor().last_update_error, None);
        }
    }
}

#[test]
fn a_next_hop_of_any_other_length_withdraws_the_routes() {
    for (family, nlri, prefix) in one_of_each_family() {
        let valid = around(&reach(family, &address("2001:db8::2"), &nlri));
        for length in 0..=255 {
            let is_known =
                matches!(length, 16 | 32) || family != UNICAST && matches!(length, 12 | 24 | 48);
            let next = around(&reach(family, &"20".repeat(length), &nlri));
            let (bench, used) = after(&[valid.clone(), next]);
            assert_eq!(used, if is_known { prefix } else { "" }, "{length}");
            assert_eq!(bench.neighbor().last_update_error.is_none(), is_known);
        }
    }
}

#[test]
fn a_prefix_of_an_impossible_length_costs_only_itself() {
    let hop = address("2001:db8::2");
    for (family, nlri, prefix) in one_of_each_family() {
        let (shortest, longest) = match family {
            VPNV4 => (88, 120),
            VPNV6 => (88, 216),
            _ => (0, 128),
        };
        for bits in (0..=255u8).filter(|bits| !(shortest..=longest).contains(bits)) {
            let odd = format!("{bits:02x} {}", "01".repeat(bits.div_ceil(8).into()));
            let advertisement = around(&reach(family, &hop, &format!("{odd} {nlri}")));
            let (bench, used) = after(std::slice::from_ref(&advertisement));
            assert_eq!(used, prefix, "{bits}");
            let error = bench.neighbor().last_update_error.unwrap();
            assert!(error.contains("impossible length"), "{error}");

            let withdrawal = update(&unreach(family, &format!("{odd} {nlri}")));
            assert_eq!(after(&[advertisement, withdrawal]).1, "", "{bits}");
        }
    }
}

#[test]
fn a_route_with_a_label_stack_counts_as_withdrawn() {
    // With one label, the last three would read as longer prefixes of another distinguisher.
    for (family, stack, bits, prefix) in [
        (VPNV4, "000100 000111", 24, "0a0200"),
        (VPNV4, "000100 000110 000031", 24, "0a0200"),
        (VPNV4, "003e80 003e91", 8, "0a"),
        (VPNV6, "003e80 003e91", 32, "20010db8"),
        (VPNV6, "003e80 003e90 003ea1", 32, "20010db8"),
    ] {
        let nlri = |labels: &str| {
            let length = hex(labels).len() * 8 + 64 + bits;
            format!("{length:02x} {labels} {RD} {prefix}")
        };
        let first = around(&reach(family, IPV4_HOP, &nlri("000031")));
        let stacked = around(&reach(family, IPV4_HOP, &nlri(stack)));
        let (bench, _) = after(&[first.clone(), stacked]);
        assert_eq!(bench.speaker.routes().count(), 0, "{stack}");
        let error = bench.neighbor().last_update_error.unwrap();
        assert!(error.contains("label stack"), "{error}");

        let (bench, _) = after(&[first, update(&unreach(family, &nlri(stack)))]);
        assert_eq!(bench.speaker.routes().count(), 0, "{stack}");
        assert_eq!(bench.neighbor().last_update_error, None);
    }
    let list = format!("88 000100 000111 {RD} 0a0200 {SECOND}");
    let (_, used) = after(&[around(&reach(VPNV4, IPV4_HOP, &list))]);
    assert_eq!(used, "10.3.0.0/24");
}

#[test]
fn one_label_needs_no_bottom_of_stack_bit_whatever_the_distinguisher() {
    for rd in [
        RD,
        "00010b0000010007",
        "0002fa56ea000007",
        "ffff010203040506",
    ] {
        let nlri = |label| format!("78 {label} {rd} 0a020001");
        let advertisement = around(&reach(VPNV4, IPV4_HOP, &nlri("000030")));
        assert_eq!(after(std::slice::from_ref(&advertisement)).1, "10.2.0.1/32");
        for label in ["800000", "000000", "000030"] {
            let withdrawal = update(&unreach(VPNV4, &nlri(label)));
            assert_eq!(after(&[advertisement.clone(), withdrawal]).1, "");
        }
    }
}

#[test]
fn nothing_in_a_family_that_is_not_negotiated_is_read() {
    let mut bench = Bench::new();
    let connection = bench.establish_with(2, ASN, "010400010080 41040000fde8");
    for family in [VPNV6, UNICAST, "0019 46", "0001 01", "0001 85"] {
        let both = format!("{FIRST} {SECOND}");
        bench.feed(connection, &around(&reach(VPNV4, IPV4_HOP, &both)));
        for attribute in [
            reach(family, "0102030405", "ff00"),
            unreach(family, "ff00"),
            format!("800e04 {family} ff"),
            format!("c00f03 {family}"),
        ] {
            bench.feed(connection, &around(&attribute));
        }
        let foreign = reach(family, "", "ff00");
        let ours = unreach(VPNV4, FIRST);
        bench.feed(connection, &around(&format!("{ours} {foreign}")));
        assert_eq!(bench.route().prefix, net("10.3.0.0/24"), "{family}");
        assert_eq!(bench.neighbor().last_update_error, None);
    }
}

#[test]
fn an_ipv4_unicast_prefix_of_any_length_is_ignored() {
    let body = "0006 21 0b00000000 000e 40010100 400200 400304c0000202 21 0a00000000";
    let (bench, _) = after(&[message(UPDATE, body)]);
    assert_eq!(bench.neighbor().last_update_error, None);
}

#[test]
fn wrong_flags_or_a_bad_attribute_beside_a_withdrawal_withdraw_the_routes() {
    let (valid, withdrawal) = (reach(VPNV4, IPV4_HOP, FIRST), unreach(VPNV4, FIRST));
    for next in [
        around(&valid.replacen("90", "d0", 1)),
        update(&withdrawal.replacen("90", "d0", 1)),
        update(&format!("{withdrawal} 400101 07")),
    ] {
        let (bench, used) = after(&[around(&valid), next]);
        assert_eq!(used, "");
        assert_eq!(bench.neighbor().counters.treated_as_withdraw, 1);
    }
}
