//! `[[l2vpn]]`, End.DX2 and End.DX2V.

use dataplane_shim::Tpid;

use super::*;

/// Two lines.
const PORTS: &str = "[fastpath]\ninterfaces = ['a', 'b']\n";
/// Three lines.
const LINE: &str = "[[l2vpn]]\nname = 'x'\ninterface = 'a'\n";
const STATIC: &str = "local-sid = 'a::1'\nsegments = ['b::1']\n";
const EVPN: &str = "rd = '1:1'\nimport = ['1:1']\nexport = ['1:1']\nlocal-id = 1\nremote-id = 2\n";

fn line(keys: &str) -> L2vpn {
    let config = parse(&format!("{PORTS}{PE}{LINE}{keys}"));
    config.l2vpns.get("x").unwrap().clone()
}

#[test]
fn the_outer_of_two_tags_is_802_1ad_unless_stated() {
    for (keys, vlans, tpid) in [
        ("vlan = 100", &[100][..], Tpid::Dot1Q),
        ("vlan = [100, 7]", &[100, 7], Tpid::Dot1Ad),
        ("vlan = [100, 7]\ntpid = '802.1q'", &[100, 7], Tpid::Dot1Q),
        ("vlan = 100\ntpid = 0x88a8", &[100], Tpid::Dot1Ad),
    ] {
        let circuit = line(&format!("{STATIC}{keys}")).circuit;
        assert_eq!((circuit.vlans.as_slice(), circuit.tpid), (vlans, tpid));
    }
}

#[test]
fn a_line_encapsulates_frames_whichever_way_its_mode_is_spelt() {
    for (keys, mode, meant) in [
        (STATIC, "", EncapMode::EncapL2),
        (STATIC, "mode = 'encap-reduced'", EncapMode::EncapL2Reduced),
        (
            STATIC,
            "mode = 'encap-l2-reduced'",
            EncapMode::EncapL2Reduced,
        ),
        (EVPN, "", EncapMode::EncapL2Reduced),
        (EVPN, "mode = 'encap'", EncapMode::EncapL2),
    ] {
        assert_eq!(line(&format!("{keys}{mode}")).mode, meant);
    }
}

#[test]
fn mistakes_in_a_static_line_have_a_line_and_a_cause() {
    assert_refused(
        &format!("{PORTS}{LINE}"),
        &[
            ("segments = ['b::']", 3, "needs `local-sid`"),
            ("local-sid = 'a::1'", 3, "needs `segments`, `policy` or"),
            ("local-sid = 'a::1'\npolicy = 'p'", 7, "no [[policy]] named"),
        ],
    );
    let second = |keys| format!("[[l2vpn]]\nname = 'y'\nsegments = ['b::2']\n{keys}");
    let shared = "interface = 'b'\nlocal-sid = 'a::1'\ncarried-vlan = 5";
    assert_refused(
        &format!("{PORTS}{LINE}{STATIC}"),
        &[
            ("vlan = 4095", 8, "not from 1 to 4094"),
            ("vlan = [1, 2, 3]", 8, "at most two tags"),
            ("vlan = []", 8, "leave the key out"),
            ("tpid = '802.1ad'", 8, "goes with `vlan`"),
            ("vlan = 1\ntpid = 0x9100", 9, "neither 802.1Q"),
            ("mode = 'insert'", 8, "encapsulates frames"),
            ("color = 1", 8, "is for an EVPN line"),
            ("service = 'vlan-based'", 8, "needs `vlan`"),
            ("service = 'vlan-bundle'\nvlan = 1", 8, "vlan-based"),
            (
                "service = 'vlan-based'\nvlan = 1\ncarried-vlan = 2",
                8,
                "no `carried-vlan`",
            ),
            (
                &format!(
                    "vlan = 5\nservice = 'vlan-based'\n{}",
                    second("interface = 'a'\nvlan = 5\nlocal-sid = 'a::2'")
                ),
                13,
                "circuit a VLAN 5 is already",
            ),
            ("hmac-key = 1", 8, "no [[hmac-key]]"),
            (
                &second("interface = 'c'\nlocal-sid = 'a::2'"),
                11,
                "c is not in [fastpath]",
            ),
            (
                &second("interface = 'a'\nlocal-sid = 'a::2'"),
                11,
                "circuit a is already on line 5",
            ),
            (
                &second("interface = 'b'\nlocal-sid = 'a::1'"),
                12,
                "SID a::1 is already on line 6",
            ),
            (&second(shared), 12, "SID a::1 is already on line 6"),
            (
                &format!("carried-vlan = 5\n{}", second(shared)),
                14,
                "carried VLAN 5 of SID a::1 is already",
            ),
            (
                &format!("carried-vlan = [5, 6]\n{}", second(shared)),
                14,
                "carried VLAN 5 of SID a::1 is already",
            ),
            (
                &format!(
                    "vlan = 5\n{}",
                    second("interface = 'a'\nvlan = 5\ntpid = '802.1ad'\nlocal-sid = 'a::2'")
                ),
                12,
                "circuit a VLAN 5 is already",
            ),
            (
                "[[sid]]\naddress = 'a::1'\nbehavior = 'End'",
                6,
                "SID a::1 is already on line 9",
            ),
        ],
    );
}

#[test]
fn mistakes_in_an_evpn_line_have_a_line_and_a_cause() {
    assert_refused(
        &format!("{PORTS}{PE}{LINE}"),
        &[
            (&EVPN.replace("remote-id = 2", ""), 7, "needs `remote-id`"),
            (&EVPN.replace("= 2", "= 0"), 14, "0 is not from 1"),
            (
                &EVPN.replace("import = ['1:1']", ""),
                7,
                "route target in `import`",
            ),
            (
                &format!("{EVPN}segments = ['b::']"),
                15,
                "is for a static line",
            ),
            (
                &format!("{EVPN}carried-vlan = 1"),
                15,
                "is for a static line",
            ),
            (
                &format!("{EVPN}[[l2vpn]]\nname = 'y'\ninterface = 'b'\n{EVPN}"),
                21,
                "local-id 1 with route distinguisher 1:1 is already on line 13",
            ),
        ],
    );
    assert_refused(
        &format!("{PORTS}{LINE}{EVPN}"),
        &[
            ("[[locator]]\nname = 'main'", 6, "needs a [bgp] table"),
            ("[bgp]\nasn = 1", 3, "needs `locator`"),
        ],
    );
}

#[test]
fn an_end_dx2v_names_each_tag_and_each_circuit_once() {
    let table =
        |second| format!("circuits = [\n{{ carried-vlan = 1, interface = 'a' }},\n{{ {second} }}]");
    assert_refused(
        &format!("{PORTS}[[sid]]\naddress = 'a::1'\nbehavior = 'End.DX2V'\n"),
        &[
            ("", 3, "needs `circuits`"),
            (&table("interface = 'b'"), 8, "needs `carried-vlan`"),
            (
                &table("carried-vlan = 1, interface = 'b'"),
                8,
                "VLAN 1 is already on line 7",
            ),
            (
                &table("carried-vlan = [1, 2], interface = 'b'"),
                8,
                "the outer carried VLAN 1 is already on line 7",
            ),
            (
                &table("carried-vlan = 2, interface = 'a'"),
                8,
                "circuit a is already",
            ),
            (
                &table("carried-vlan = 2, interface = 'c'"),
                6,
                "c is not in [fastpath]",
            ),
        ],
    );
}
