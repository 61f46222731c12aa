//! Behaviours, keys and policies.

use super::*;

const KEY: &str = "[[hmac-key]]\nid = 7\n";
/// Four lines.
const POLICY: &str = "[[policy]]\nname = 'gold'\n[[policy.candidate]]\nsegments = ['a::']\n";

#[test]
fn a_key_that_a_behavior_has_no_use_for_is_a_mistake() {
    assert_refused(
        "[[sid]]\naddress = 'fc00:0:1::'\nbehavior = ",
        &[
            ("'End'\nnexthop = 'a::'", 4, "End takes no `nexthop`"),
            ("'uDT4'\nsegments = ['a::']", 4, "takes no `segments`"),
            ("'End.X'", 1, "needs `nexthop`"),
            ("'End.X'\nnexthop = 'fe80::1'", 4, "needs `interface`"),
            ("'End.DX4'\nnexthop = 'a::'", 4, "IPv4 `nexthop`"),
            ("'End.DX2'", 1, "needs `interface`"),
            ("'End.BPF'", 1, "needs `program`"),
            ("'End.B6'", 1, "needs `segments` or `policy`"),
            (
                "'End.B6'\nsegments = ['a::']\nhmac-key = 1",
                5,
                "no [[hmac-key]]",
            ),
            ("'End.DT6'\nflavors = ['psp']", 4, "not of End.DT6"),
            ("'uN'\nflavors = ['replace-csid']", 4, "not both"),
            ("'End'\ncsid-bits = 16", 4, "goes with the flavor"),
            ("'uN'\ncsid-bits = 12", 4, "multiples of 8"),
            ("'uN'\ncsid-bits = 8", 4, "bits set beyond"),
            (
                "'uN'\n[[sid]]\naddress = 'fc00:0:1::/48'\nbehavior = 'End'",
                5,
                "already on line 2",
            ),
        ],
    );
}

#[test]
fn mistakes_in_policies_have_a_line_and_a_cause() {
    let second = |keys| {
        format!("[[policy]]\nname = 'b'\n{keys}\n[[policy.candidate]]\nsegments = ['a::']\n")
    };
    assert_refused(
        POLICY,
        &[
            (POLICY, 6, "already on line 2"),
            ("[[policy]]\nname = 'b'", 5, "needs a [[policy.candidate]]"),
            (
                "[[policy.candidate]]\nsegments = ['b::']",
                5,
                "preference 100 is already",
            ),
            (
                "[[policy.candidate]]\npreference = 1\nlists = []",
                7,
                "needs one of",
            ),
            (
                "[[policy.candidate]]\npreference = 1\nlists = [{ segments = ['b::'], weight = 0 }]",
                7,
                "not from 1",
            ),
            (&second("color = 1"), 7, "go together"),
            (&second("mode = 'encap-l2'"), 7, "a policy's mode"),
            (
                &format!("{ROUTE}policy = 'gould'"),
                7,
                "did you mean \"gold\"?",
            ),
            (
                &format!("{ROUTE}policy = 'gold'\nmode = 'encap'"),
                8,
                "the policy's to say",
            ),
            (
                &format!("{ROUTE}policy = 'gold'\n{ROUTE}via = '192.0.2.1'"),
                9,
                "the only one",
            ),
            (
                &format!("{}{ROUTE}policy = 'b'", second("mode = 'insert'")),
                12,
                "only into IPv6",
            ),
            (
                "[[csid]]\nprefix = 'a::/32'\nflavor = 'replace-csid'\ncsid-bits = 8",
                8,
                "16 or 32",
            ),
        ],
    );
}

#[test]
fn a_secret_file_is_read_each_time_and_what_an_editor_added_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let (path, secret) = (folder.path().join("f"), folder.path().join("key"));
    fs::write(&path, format!("{KEY}secret-file = {secret:?}")).unwrap();
    let missing = load(&path).unwrap_err().to_string();
    assert!(
        missing.contains("f:3:15: cannot read `secret-file`"),
        "{missing}"
    );
    assert!(Config::load_without_secrets(&path).is_ok());
    for (contents, why) in [
        (&format!("{}\n\n", "x".repeat(64))[..], "a line end besides"),
        ("\n", "1 to 64 bytes"),
        (&"x".repeat(300), "larger than 256 bytes"),
    ] {
        fs::write(&secret, contents).unwrap();
        assert!(load(&path).unwrap_err().to_string().contains(why), "{why}");
    }
    for (contents, slip) in [
        (&b"\xff\xfe\r\n\x80\x01"[..], None),
        (b"\xef\xbb\xbffour", Some("byte-order mark")),
        (b"\xff\xfes\0i\0x\0\r\0\n\0", Some("UTF-16")),
        (b"one\ntwo", Some("a line end besides")),
        (b"one\r", Some("a line end besides")),
    ] {
        fs::write(&secret, contents).unwrap();
        let config = load(&path).unwrap();
        let key = config.security.domain.keys.values().next().unwrap();
        assert_eq!(key.secret.expose(), contents);
        let warning = config.warnings(&path).map(|it| it.to_string());
        assert_eq!(warning.is_some(), slip.is_some());
        assert!(
            warning
                .zip(slip)
                .is_none_or(|(said, slip)| said.contains(slip))
        );
    }
    for (contents, meant) in [
        (&b"one\n"[..], "one"),
        (b"two \r\n", "two "),
        (b"three", "three"),
        (b"f\xc3\xbcnf\n", "fünf"),
    ] {
        fs::write(&secret, contents).unwrap();
        assert_eq!(
            load(&path).unwrap(),
            parse(&format!("{KEY}secret = '{meant}'"))
        );
    }
}

#[test]
fn a_secret_is_in_no_error_and_no_debug_output() {
    let valid = format!("{:?}", parse(&format!("{KEY}secret = 'hunter2'")));
    assert!(!valid.contains("hunter2") && !valid.contains("104, 117"));
    let long = format!("secret = '{}'", "hunter2".repeat(10));
    for line in [
        "secret = hunter2",
        "secret = ['hunter2']",
        "secrte = 'hunter2'",
        "secret-file = 'hunter2'",
        &long,
    ] {
        assert!(
            !errors(format!("{KEY}{line}")).contains("hunter2"),
            "{line}"
        );
    }
}
