mod bgp;
mod lines;
mod reference;
mod services;
mod srv6;

use std::fs;
use std::path::PathBuf;

use dataplane_shim::{Behavior, EncapMode};

use super::*;

const EXAMPLE: &str = include_str!("../../../../../packaging/srv6d.toml");
/// Four lines, which every VPN needs before it.
const PE: &str = "[[locator]]\nname = 'main'\n[bgp]\nasn = 65000\n";
const NEIGHBOR: &str = "[bgp]\nasn = 1\n[[bgp.neighbor]]\naddress = 'fc00::1'\nasn = 1\n";
const ROUTE: &str = "[[route]]\nto = '10.0.0.0/8'\n";

fn parse(text: &str) -> Config {
    Config::parse(text.as_bytes()).unwrap()
}

fn load(path: &Path) -> Result<Config, ConfigError> {
    File::load(path).map(|file| file.config)
}

fn errors(bytes: impl AsRef<[u8]>) -> String {
    let mistakes = Config::parse(bytes.as_ref()).unwrap_err();
    let path = PathBuf::from("f");
    ConfigError { path, mistakes }.to_string()
}

/// Each case is a file with one mistake, its line, and words of its cause.
#[track_caller]
fn assert_refused(prelude: &str, cases: &[(&str, usize, &str)]) {
    for (text, line, cause) in cases {
        let message = errors(format!("{prelude}{text}"));
        assert!(
            message.starts_with(&format!("f:{line}:")),
            "{text}\n=> {message}"
        );
        assert!(message.contains(cause), "{text}\n=> {message}");
        assert_eq!(message.lines().count(), 1, "{text}\n=> {message}");
    }
}

#[test]
fn an_empty_file_gives_the_documented_defaults() {
    let startup = parse("").startup;
    assert_eq!(startup.dataplane, DataplaneChoice::Auto);
    assert_eq!(startup.state_dir, Path::new("/var/lib/srv6d"));
    assert_eq!(
        startup.frr.as_ref().unwrap().run_dir,
        Path::new("/var/run/frr")
    );
    assert_eq!(startup.api.socket, Path::new("/run/srv6d/api.sock"));
    assert_eq!(
        startup.metrics.as_ref().map(|it| it.listen),
        "127.0.0.1:9816".parse().ok()
    );
    assert_eq!(startup.fastpath.workers.get(), 2);
    assert!(startup.fastpath.qdisc_bypass);

    let vpn = parse(EXAMPLE).l3vpns.values().next().unwrap().clone();
    assert_eq!(vpn.mode, EncapMode::EncapReduced);
    let behaviors: Vec<_> = vpn.behaviors().map(Behavior::name).collect();
    assert_eq!(behaviors, ["End.DT4", "End.DT6"]);
}

#[test]
fn the_commented_keys_of_the_packaged_file_are_the_defaults() {
    let uncomment = |line: &'static str| match line.strip_prefix("# ") {
        Some(key) if key.contains(" = ") && !key.starts_with("source-address") => key,
        _ => line,
    };
    let all = Vec::from_iter(EXAMPLE.lines().map(uncomment)).join("\n");
    assert!(all.contains("\nworkers = "));
    assert_eq!(parse(&all), parse(EXAMPLE));
}

#[test]
fn files_are_read_as_editors_save_them() {
    let marked = format!("\u{feff}{}", EXAMPLE.replace('\n', "\r\n"));
    let variants: [Vec<u8>; 4] = [
        marked.clone().into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        EXAMPLE.replace('\n', "\r").into(),
    ];
    for bytes in variants {
        assert_eq!(Config::parse(&bytes).unwrap(), parse(EXAMPLE));
    }
}

#[test]
fn other_encodings_are_named() {
    assert_eq!(
        errors(b"\n# Z\xfcrich"),
        "f:2:4: byte 0xfc is not UTF-8; save the file as UTF-8"
    );
    assert!(errors(b"[\0f\0").contains("NUL bytes"));
    assert!(errors("state-dir = \u{201c}/x\u{201d}").contains("typographic quote"));
}

#[test]
fn behaviors_are_read_in_any_spelling() {
    let sid = |name| {
        parse(&format!(
            "[[sid]]\naddress = 'FC00::D4'\nbehavior = '{name}'"
        ))
        .sids
    };
    for name in ["end.dt4", "End_DT4", "END-DT4"] {
        assert_eq!(sid(name), sid("End.DT4"));
    }
    assert_ne!(sid("End.DT46"), sid("End.DT4"));
}

#[test]
fn entries_for_one_prefix_make_one_weighted_route() {
    let config = parse(&format!(
        "{ROUTE}via = '192.0.2.1'\nweight = 3\n{ROUTE}segments = ['fc00::1']"
    ));
    let routes: Vec<_> = config.routes.values().collect();
    let Steering::Paths(paths) = routes[0] else {
        panic!("{routes:?}")
    };
    let weights: Vec<_> = paths.iter().map(|path| path.weight.get()).collect();
    assert_eq!((routes.len(), weights), (1, vec![3, 1]));
}

#[test]
fn all_mistakes_are_listed_in_order_with_their_columns() {
    let expected = "f:2:1: unknown key `wrokers` in [fastpath]; did you mean `workers`?\n\
                    f:3:11: `cpus`: -1 is not from 0 to 1023";
    assert_eq!(errors("[fastpath]\nwrokers = 1\ncpus = [0,-1]"), expected);
}

#[test]
fn mistakes_in_the_daemons_settings_have_a_line_and_a_cause() {
    assert_refused(
        "",
        &[
            ("\n[frr", 2, "not valid TOML"),
            ("[api]\n[api]", 2, "duplicate key"),
            ("state_dir = '/x'", 1, "did you mean `state-dir`?"),
            ("[api]\nstate-dir = '/x'", 2, "at the top of the file"),
            ("[[frr]]", 1, "write [frr]"),
            ("[locator]\nname = 'a'", 1, "must be written [[locator]]"),
            ("dataplane = 'fast-path'", 1, "did you mean \"fastpath\"?"),
            ("source-address = 'fe80::1'", 1, "not a routable"),
            ("[frr]\nenabled = 'no'", 2, "true or false"),
            ("[frr]\nversion = '7.5'", 2, "7.5"),
            ("[frr]\nroute-type = 'bgp'", 2, "another owner"),
            ("[fastpath]\nworkers = 0", 2, "not from 1 to 64"),
            ("[fastpath]\ninterfaces = 'a'", 2, "must be a list"),
            (
                "[fastpath]\ninterfaces = ['a', 'default/a']",
                2,
                "a is already on line 2",
            ),
            ("[metrics]\nlisten = '9816'", 2, "an address and a port"),
        ],
    );
}

#[test]
fn mistakes_in_locators_and_sids_have_a_line_and_a_cause() {
    assert_refused(
        "[[locator]]\nname = 'main'\n",
        &[
            ("[[locator]]\nname = 'main'", 4, "already on line 2"),
            ("[frr]\nenabled = false", 1, "needs `prefix`"),
            ("usid = true", 3, "goes with `prefix`"),
            ("prefix = 'fc00::1/48'", 3, "did you mean \"fc00::/48\"?"),
            ("prefix = 'fc00::/120'", 3, "no room"),
            (
                "prefix = 'fc00::/48'\nblock-bits = 40\nnode-bits = 24",
                3,
                "do not add up",
            ),
            (
                "prefix = 'fc00::/48'\n[[locator]]\nname = 'b'\nprefix = 'fc00::/64'",
                6,
                "overlaps",
            ),
            (
                "[[sid]]\nbehavior = 'End'\nlocator = 'mian'",
                5,
                "did you mean \"main\"?",
            ),
            (
                "[[sid]]\nbehavior = 'End'",
                3,
                "needs `address` or `locator`",
            ),
            ("[[sid]]\naddress = 'fc00::1'", 3, "needs `behavior`"),
            (
                "[[sid]]\naddress = '10.0.0.1'\nbehavior = 'End'",
                4,
                "only IPv6",
            ),
            (
                "[[sid]]\naddress = 'fc00::1'\nbehavior = 'End'\nvrf = 'a'",
                6,
                "takes no `vrf`",
            ),
            (
                "[[sid]]\naddress = 'fc00::1'\nbehavior = 'End.DT5'",
                5,
                "is not a behavior",
            ),
            (
                "prefix = 'fc00::/48'\n[[sid]]\naddress = 'fc01::'\n\
                 behavior = 'End'\nlocator = 'main'",
                5,
                "outside locator \"main\"",
            ),
            (
                &"[[sid]]\naddress = 'fc00::1'\nbehavior = 'End'\n".repeat(2),
                7,
                "already on line 4",
            ),
            (
                &"[[sid]]\nlocator = 'main'\nbehavior = 'End'\n".repeat(2),
                7,
                "already on line 4",
            ),
        ],
    );
}

#[test]
fn mistakes_in_routes_have_a_line_and_a_cause() {
    assert_refused(
        ROUTE,
        &[
            ("", 1, "needs `segments` or `via`"),
            ("segments = []", 3, "at least one segment"),
            (
                "segments = [\n'fc00::1',\n'fc00:::2']",
                5,
                "not an IPv6 address",
            ),
            ("segments = ['fc00::1']\nvia = '192.0.2.1'", 4, "not both"),
            (
                "segments = ['fc00::1']\nmode = 'insert'",
                4,
                "only into IPv6",
            ),
            (
                "segments = ['fc00::1']\nfrom = 'fc00::/16'",
                4,
                "`from` is IPv6",
            ),
            ("via = 'fc00::1'", 3, "address family"),
            (
                "via = '192.0.2.1'\nmode = 'encap'",
                4,
                "goes with `segments`",
            ),
            ("via = '192.0.2.1'\ninterface = 'red/a'", 4, "in VRF red"),
            (
                &format!("via = '192.0.2.1'\n{ROUTE}via = '192.0.2.1'"),
                5,
                "already on line 2",
            ),
        ],
    );
    assert_refused(
        "[[route]]\n",
        &[
            ("to = '::/0'\nvia = 'fe80::1'", 3, "needs `interface`"),
            (
                "to = '010.0.0.0/8'\nvia = '192.0.2.1'",
                2,
                "not an IP prefix",
            ),
        ],
    );
}

#[test]
fn mistakes_in_bgp_and_vpns_have_a_line_and_a_cause() {
    assert_refused(
        NEIGHBOR,
        &[
            ("[frr]\nenabled = false", 1, "needs `router-id`"),
            ("passive = true", 6, "needs `listen`"),
            ("source = '192.0.2.1'", 6, "address family"),
            ("hold-time = 2", 6, "at least 3"),
            (
                "[[bgp.neighbor]]\naddress = 'FC00::1'\nasn = 2",
                7,
                "already on line 4",
            ),
            (
                "[[bgp.neighbor]]\naddress = 'fc00::2'\nasn = 23456",
                8,
                "reserved",
            ),
        ],
    );
    assert_refused(
        &format!("{PE}[[l3vpn]]\nvrf = 'red'\n"),
        &[
            ("", 5, "needs `rd`"),
            ("rd = '65000'", 7, "not a valid route distinguisher"),
            (
                "rd = '1:1'\nimport = ['70000:70000']",
                8,
                "not a valid route target",
            ),
            (
                "rd = '1:1'\nredistribute = ['conected']",
                8,
                "did you mean \"connected\"?",
            ),
            ("rd = '1:1'\nmode = 'insert'", 8, "encapsulates"),
            (
                "rd = '1:1'\nlocator = 'other'",
                8,
                "no [[locator]] named \"other\"",
            ),
            (
                "rd = '1:1'\n[[l3vpn]]\nvrf = 'red'\nrd = '1:2'",
                9,
                "already on line 6",
            ),
            (
                "rd = '1:1'\n[[l3vpn]]\nvrf = 'blue'\nrd = '1:1'",
                10,
                "already on line 7",
            ),
        ],
    );
    let without_bgp = "[[locator]]\nname = 'a'\n[[l3vpn]]\nvrf = 'red'\nrd = '1:1'";
    assert_refused("", &[(without_bgp, 3, "needs a [bgp]")]);
}

#[test]
fn what_this_release_lacks_is_refused_by_name() {
    let text = "[[sid]]\naddress = 'fc00::1'\nbehavior = 'End.BM'";
    assert_refused("", &[(text, 3, "not supported by this release")]);
}

#[test]
fn a_password_is_in_no_error_and_no_debug_output() {
    let valid = parse(&format!("{NEIGHBOR}password = 'hunter2'"));
    assert!(!format!("{valid:?}").contains("hunter2"));
    let long = format!("password = '{}'", "hunter2".repeat(12));
    for line in [
        "password = hunter2",
        "password = 'hunter2",
        "pasword = 'hunter2'",
        &long,
    ] {
        assert!(
            !errors(format!("{NEIGHBOR}{line}")).contains("hunter2"),
            "{line}"
        );
    }
    assert!(!errors(format!("{NEIGHBOR}password = 7654321")).contains("7654321"));
}

#[test]
fn only_keys_read_at_the_start_need_a_restart() {
    let old = parse("[fastpath]\ninterfaces = ['a', 'b']");
    let relisted = parse(&format!("[fastpath]\ninterfaces = ['b', 'c']\n{NEIGHBOR}"));
    assert_eq!(old.restart_keys(&relisted), [""; 0]);
    let new = parse("[fastpath]\nworkers = 1\n[bgp]\nasn = 1\nlisten = '[::]:179'");
    assert_eq!(old.restart_keys(&new), ["fastpath.workers", "bgp.listen"]);
}

#[test]
fn a_list_has_at_most_32_segments_and_a_name_4096_bytes() {
    let route = |count| format!("{ROUTE}segments = {:?}", vec!["fc00::1"; count]);
    parse(&route(32));
    assert_refused(
        "",
        &[(&route(33), 3, "at most 32 segments, and this one has 33")],
    );
    let policy = |length| {
        let name = "n".repeat(length);
        format!("[[policy]]\nname = '{name}'\ncandidate = [{{segments = ['fc00::1']}}]")
    };
    parse(&policy(4096));
    assert_refused("", &[(&policy(4097), 2, "longer than 4096 bytes")]);
}

#[test]
fn a_word_is_read_in_any_case_and_a_slip_is_named() {
    let typed =
        format!("frr.route-type = 'Sharp'\n{ROUTE}segments = ['FC00::A']\nmode = 'Encap_Reduced'");
    assert_eq!(
        parse(&typed),
        parse(&typed.to_lowercase().replace('_', "-"))
    );
    assert_refused(
        "",
        &[
            ("frr.enabled = no", 1, "write true or false"),
            ("[bgp]\nasn = 1\nlocal-as = 1", 3, "its keys are asn, "),
            (
                "sid = [{address = 'b::', behavior = 'dt4'}]",
                1,
                "mean \"End.DT4\"?",
            ),
            (
                "fastpath.interfaces = ['a\u{200b}']",
                1,
                r"invisible character \u{200b}",
            ),
        ],
    );
}
