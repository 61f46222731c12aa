//! The SIDs of received routes (RFC 9252).

use super::bench::*;
use super::wire::*;
use crate::*;

fn receive(route: Route, tlvs: &str) -> Result<String, RouteStatus> {
    let (mut bench, connection) = Bench::established(ASN);
    bench
        .speaker
        .set_vrf("default", VrfConfig::default())
        .unwrap();
    bench.advertise(connection, &route.with(|r| r.sid = prefix_sid(tlvs)));
    assert_eq!(bench.neighbor().last_update_error, None);
    match bench.forwarder.sets.values().next() {
        Some((_, paths)) => Ok(paths[0].sid.to_string()),
        None => Err(bench.route().status),
    }
}

fn labelled(label: u32) -> Route {
    Route::new("2001:db8:2::/64", "::").with(|route| route.label = label)
}

fn one_sid(sid: &str, behavior: u16, lengths: [u8; 6]) -> String {
    l3_service(&sid_information(sid, behavior, &structure(lengths)))
}

#[test]
fn transposed_bits_come_from_the_top_of_the_label() {
    for (sid, lengths, whole) in [
        ("fc00:0:2:7::", [32, 16, 16, 0, 0, 0], "fc00:0:2:7::"),
        ("fc00:0:2:7::", [0; 6], "fc00:0:2:7::"),
        ("fc00:0:2::", [32, 16, 16, 0, 16, 48], "fc00:0:2:abcd::"),
        ("fc00:0:2::", [40, 24, 16, 0, 16, 64], "fc00:0:2:0:abcd::"),
        (
            "fc00:0:2::",
            [40, 24, 20, 0, 20, 64],
            "fc00:0:2:0:abcd:e000::",
        ),
        (
            "fc00:0:2:0:7000::",
            [40, 24, 24, 0, 20, 68],
            "fc00:0:2:0:7abc:de00::",
        ),
        ("fc00:0:2:7000::", [32, 16, 16, 0, 8, 56], "fc00:0:2:70ab::"),
        ("fc00:0:2::", [32, 16, 16, 0, 3, 51], "fc00:0:2:1400::"),
        ("fc00::", [64, 44, 20, 0, 20, 108], "fc00::a:bcde"),
        (
            "fc00:0:2:ffff::",
            [32, 16, 16, 0, 16, 48],
            "fc00:0:2:abcd::",
        ),
    ] {
        let outcome = receive(labelled(0xabcde), &one_sid(sid, 18, lengths));
        assert_eq!(outcome, Ok(whole.to_owned()), "{lengths:?}");
    }
}

#[test]
fn a_route_with_an_invalid_sid_is_held_and_not_used() {
    use SidError::*;
    for (sid, behavior, lengths, why) in [
        ("fc00::", 18, [64, 64, 16, 0, 0, 0], StructureTooLong),
        ("fc00::", 18, [255; 6], StructureTooLong),
        ("fc00::", 18, [32, 16, 24, 0, 21, 48], TranspositionTooLong),
        ("fc00::", 18, [32, 16, 8, 0, 16, 40], TranspositionTooLong),
        ("fc00::", 18, [32, 16, 16, 0, 16, 49], TranspositionOffset),
        ("fc00::", 18, [32, 16, 16, 0, 16, 255], TranspositionOffset),
        ("fc00::", 18, [32, 16, 16, 0, 0, 48], TranspositionOffset),
        ("fc00::", 18, [32, 16, 16, 8, 0, 0], UnexpectedArgument),
        ("fc00::", 0xffff, [32, 16, 16, 8, 0, 0], UnexpectedArgument),
        ("::", 18, [0; 6], NotRoutable),
        ("ff02::1", 18, [0; 6], NotRoutable),
    ] {
        let outcome = receive(labelled(0xabcde), &one_sid(sid, behavior, lengths));
        assert_eq!(outcome, Err(RouteStatus::InvalidSid(why)), "{lengths:?}");
    }
}

#[test]
fn a_unicast_route_has_no_label_to_transpose_into() {
    let unicast = || labelled(0).with(|route| route.rd = None);
    let whole = one_sid("fc00:0:2:7::", 18, [32, 16, 16, 0, 0, 0]);
    assert_eq!(receive(unicast(), &whole), Ok("fc00:0:2:7::".to_owned()));
    let transposed = one_sid("fc00:0:2::", 18, [32, 16, 16, 0, 16, 48]);
    assert_eq!(
        receive(unicast(), &transposed),
        Err(RouteStatus::InvalidSid(SidError::NoLabel))
    );
}

#[test]
fn classic_micro_opaque_and_unknown_behaviors_are_all_used() {
    for (behavior, argument_bits) in [(16, 0), (20, 0), (62, 0), (64, 64), (0xffff, 0), (999, 0)] {
        let tlvs = one_sid("fc00:0:2:7::", behavior, [32, 16, 16, argument_bits, 0, 0]);
        assert_eq!(receive(labelled(3), &tlvs), Ok("fc00:0:2:7::".to_owned()));
    }
}

#[test]
fn the_first_valid_sid_of_the_first_l3_tlv_is_used_among_unknown_tlvs() {
    let unknown = "63 0002 abcd";
    let other = sid_information("fc00:0:2:9::", 18, "");
    let invalid = sid_information("fc00:0:2:8::", 18, &structure([255; 6]));
    let inner = format!("{unknown} {} {unknown}", structure([32, 16, 16, 0, 16, 48]));
    let wanted = sid_information("fc00:0:2::", 18, &inner);
    let first = l3_service(&format!("{unknown} {invalid} {wanted} {other}"));
    let l2 = format!("06 {}", sized(&format!("00 {other}")));
    let tlvs = format!(
        "{unknown} {l2} {first} {} 05 0000 {unknown}",
        l3_service(&other)
    );
    assert_eq!(
        receive(labelled(0x70), &tlvs),
        Ok("fc00:0:2:7::".to_owned())
    );

    for tlvs in [unknown, &l2, &l3_service(unknown)] {
        assert_eq!(receive(labelled(3), tlvs), Err(RouteStatus::NoSid));
    }
}

/// From IANA's registry: End.DT2M, and each behaviour that is named with NEXT-CSID or REPLACE-CSID.
#[test]
fn an_argument_is_valid_for_exactly_the_behaviors_that_have_one() {
    let tlvs = |code| one_sid("fc00:0:2:7::", code, [32, 16, 16, 64, 0, 0]);
    let accepted = (0..=255).filter(|code| receive(labelled(3), &tlvs(*code)).is_ok());
    let expected = [
        24..=24,
        42..=68,
        85..=99,
        101..=112,
        114..=124,
        127..=141,
        155..=157,
        159..=160,
        180..=187,
    ];
    assert_eq!(
        Vec::from_iter(accepted),
        Vec::from_iter(expected.into_iter().flatten())
    );
}

#[test]
fn a_replace_csid_sid_may_be_transposed_and_shows_by_name() {
    for (code, name) in (116..).zip(["DX6", "DX4", "DT6", "DT4", "DT46"]) {
        let tlvs = one_sid("2001:db8:b:2::", code, [48, 16, 16, 48, 16, 64]);
        let whole = "2001:db8:b:2:abcd::".to_owned();
        assert_eq!(receive(labelled(0xabcde), &tlvs), Ok(whole));
        let name = format!("End.{name} with REPLACE-CSID");
        assert_eq!(Behavior(code).to_string(), name);
    }
}
