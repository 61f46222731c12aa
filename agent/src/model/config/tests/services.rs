//! End.AN.NF and the proxies.

use dataplane_shim::{Appliance, ApplianceAddress, InnerType, Proxy};

use super::*;

/// Two lines.
const PORTS: &str = "[fastpath]\ninterfaces = ['a', 'b']\n";

/// Its keys begin on its fourth line.
fn sid(number: u8, behavior: &str, keys: &str) -> String {
    format!("[[sid]]\naddress = 'a::{number}'\nbehavior = '{behavior}'\n{keys}\n")
}

/// Six lines.
fn proxy(number: u8, kind: &str) -> String {
    let (behavior, keys) = match kind {
        "plain" => ("End.AM", "nat = false\nnexthop = 'fe80::1'".to_owned()),
        "nat" => ("End.AM", "nat = true\nnexthop = 'fe80::1'".to_owned()),
        "ethernet" => ("End.AD", "inner = 'ethernet'\n".to_owned()),
        inner => ("End.AD", format!("inner = '{inner}'\nnexthop = 'b::1'")),
    };
    sid(number, behavior, &format!("interface = 'a'\n{keys}"))
}

#[test]
fn packets_return_where_they_left_unless_stated() {
    let keys = "inner = 'IPv4'\ninterface = 'a'\nnexthop-mac = '02:00:00:00:00:3A'";
    let config = parse(&format!("{PORTS}{}", sid(1, "end.ad", keys)));
    let appliance = Appliance {
        inner: InnerType::Ipv4,
        address: Some(ApplianceAddress::Mac([2, 0, 0, 0, 0, 0x3a])),
        out: "a".parse().unwrap(),
        back: "a".parse().unwrap(),
    };
    assert_eq!(
        config.sids.values().next().unwrap().behavior,
        Behavior::Proxy(Proxy::Dynamic, appliance)
    );
}

#[test]
fn mistakes_in_a_proxy_have_a_line_and_a_cause() {
    let dynamic = |keys| sid(1, "End.AD", &format!("interface = 'a'\n{keys}"));
    let via = "interface = 'a'\nnexthop = 'b::1'\ninner = 'ipv6'";
    assert_refused(
        PORTS,
        &[
            (&dynamic("nexthop = 'b::1'"), 3, "needs `inner`"),
            (
                &dynamic("inner = 'ipv4'"),
                3,
                "one of `nexthop` and `nexthop-mac`",
            ),
            (
                &dynamic("inner = 'ethernet'\nnexthop = 'b::1'"),
                8,
                "keep their addresses",
            ),
            (
                &dynamic("inner = 'ethernet'\nreturn-interface = 'c'"),
                8,
                "c is not in",
            ),
            (
                &dynamic("inner = 'ethernet'\nnat = true"),
                8,
                "End.AD takes no `nat`",
            ),
            (
                &dynamic("inner = 'ethernet'\nflavors = ['next-csid']"),
                8,
                "has no next-csid",
            ),
            (
                &dynamic("inner = 'ipv4'\nnexthop-mac = '1:2:3'"),
                8,
                "six bytes",
            ),
            (
                &dynamic("inner = 'ipv4'\nnexthop-mac = '1:0:0:0:0:1'"),
                8,
                "not a unicast",
            ),
            (
                &sid(1, "End.AD", &format!("{via}\nnexthop-mac = '2:0:0:0:0:1'")),
                9,
                "one of",
            ),
            (&sid(1, "End.AS", via), 3, "needs `segments`"),
            (&sid(1, "End.AM", via), 8, "takes no `inner`"),
        ],
    );
}

#[test]
fn proxies_share_a_return_interface_only_if_their_packets_can_be_told_apart() {
    let both = |first, second| format!("{PORTS}{}{}", proxy(1, first), proxy(2, second));
    for (first, second) in [
        ("ipv4", "ipv6"),
        ("ipv4", "nat"),
        ("nat", "nat"),
        ("plain", "plain"),
    ] {
        assert_eq!(parse(&both(first, second)).sids.len(), 2);
    }
    for (first, second) in [
        ("ipv4", "ipv4"),
        ("ipv6", "plain"),
        ("plain", "nat"),
        ("ethernet", "ipv4"),
        ("ipv6", "ethernet"),
    ] {
        assert_refused("", &[(&both(first, second), 12, "already return on a")]);
    }
}

#[test]
fn a_line_cannot_take_frames_that_a_proxy_takes() {
    let line = "[[l2vpn]]\nname = 'x'\ninterface = 'a'\nlocal-sid = 'a::9'\nremote-sid = 'b::9'\n";
    let file = |kind, vlan| format!("{PORTS}{}{line}{vlan}", proxy(1, kind));
    assert_eq!(parse(&file("ipv4", "vlan = 1")).l2vpns.len(), 1);
    for text in [file("ipv4", ""), file("ethernet", "vlan = 1")] {
        assert_refused("", &[(&text, 11, "a leads to the appliance of an End.AD")]);
    }
}

#[test]
fn an_end_an_nf_needs_room_for_its_argument() {
    assert_refused(
        "[[locator]]\nname = 'l'\nprefix = 'a::/96'\n[[sid]]\nbehavior = 'End.AN.NF'\n",
        &[
            ("address = 'b::'\narg-bits = 33", 7, "not from 0 to 32"),
            (
                "address = 'b::'\narg-bits = 32",
                6,
                "did you mean \"b::/96\"?",
            ),
            (
                "address = 'b::/121'\narg-bits = 8",
                6,
                "no room for 8 arg-bits",
            ),
            (
                "locator = 'l'\narg-bits = 17",
                7,
                "leaves 16 bits after its function",
            ),
        ],
    );
}
