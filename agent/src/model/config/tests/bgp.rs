use super::*;

#[test]
fn as_numbers_in_asdot_mean_the_same_as_plain_ones_everywhere() {
    let file = |asn: &str, quote: &str| {
        let keys = format!("rd = '{asn}:1'\nimport = ['{asn}:2']\nexport = ['{asn}:3']");
        parse(&format!(
            "fastpath.interfaces = ['cust0']\n[[locator]]\nname = 'main'\n[bgp]\nasn = {quote}{asn}{quote}
            [[bgp.neighbor]]\naddress = 'fc00::1'\nasn = {quote}{asn}{quote}
            [[l3vpn]]\nvrf = 'red'\n{keys}
            [[l2vpn]]\nname = 'x'\ninterface = 'cust0'\nlocal-id = 1\nremote-id = 2\n{keys}"
        ))
    };
    assert_eq!(file("1.10", "'"), file("65546", ""));
    assert_eq!(file("0.65000", "'"), file("65000", ""));
}

#[test]
fn a_wrong_as_number_in_asdot_is_refused() {
    assert_refused(
        "[bgp]\n",
        &[
            ("asn = 1.10", 2, "write \"1.10\""),
            ("asn = '1.65536'", 2, "is not an AS number"),
            ("asn = '192.0.2.1'", 2, "is not an AS number"),
            ("asn = '0.0'", 2, "reserved"),
            ("asn = '0.23456'", 2, "reserved"),
            ("asn = '65535.65535'", 2, "reserved"),
        ],
    );
}

#[test]
fn graceful_restart_cannot_be_both_assumed_and_off() {
    let assumed = format!("{NEIGHBOR}assume-graceful-restart = true\n");
    let neighbors = parse(&assumed).bgp.unwrap().neighbors;
    assert!(
        neighbors
            .values()
            .all(|it| it.session.assume_graceful_restart)
    );
    assert_refused(&assumed, &[("graceful-restart = 'off'", 6, "remove one")]);
}
