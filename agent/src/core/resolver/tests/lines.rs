use bgp_srv6::{Color, ColorEndpoints, LineConfig};
use dataplane_shim::Via;

use super::*;

const PORTS: &str = "source-address = 'fc00::1'\nfastpath.interfaces = ['a', 'b']\n";
const GOLD: &str = "
    [[policy]]
    name = 'gold'
    color = 100
    endpoint = '2001:db8::9'
    mode = 'encap'
    candidate = [{ segments = ['c::', 'd::'] }]
";

fn line(name: &str, keys: &str) -> String {
    format!("[[l2vpn]]\nname = '{name}'\ninterface = 'a'\n{keys}\n")
}

fn fixed(keys: &str) -> String {
    let line = line("x", &format!("local-sid = 'a::1'\n{keys}"));
    format!("{PORTS}{GOLD}{line}")
}

fn evpn(name: &str, vlan: u16) -> String {
    let targets = "rd = '1:1'\nimport = ['1:1']\nexport = ['1:1']";
    line(
        name,
        &format!("{targets}\nvlan = {vlan}\nlocal-id = {vlan}\nremote-id = 9"),
    )
}

impl Rig {
    /// With one EVPN line, `x`, whose SID is installed.
    fn with_evpn(keys: &str) -> Self {
        let mut rig = Self::new(&format!("{PORTS}{PE}{GOLD}{}{keys}", evpn("x", 7)));
        rig.backend.ports.mtu = Some(1500);
        rig.learn(locator("fc00:0:1::/48"));
        rig
    }

    /// The only line's paths, as `mode segments`.
    fn line_paths(&self) -> Vec<String> {
        let paths = &self.backend.lines.values().next().unwrap().paths;
        let describe = |path: &dataplane_shim::Path| match &path.via {
            Via::Segments { segments, mode, .. } => {
                format!("{mode} {}", words(segments.as_slice()))
            }
            other => panic!("{other:?}"),
        };
        paths.iter().map(describe).collect()
    }

    fn line_row(&self, core_mtu: Option<u32>) -> report::Line {
        let name = self.resolver.config().l2vpns.keys().next().unwrap();
        report::Line {
            warning: self.resolver.line_warning(name, |_| core_mtu),
            ..self.resolver.describe_line(name).unwrap()
        }
    }

    fn signalled(&self, name: &str) -> &LineConfig {
        self.settings().lines.get(name).unwrap()
    }

    fn hear_from(&mut self, sid: &str, color: Option<u32>) {
        let endpoints = ColorEndpoints::NextHop;
        let remote = Remote {
            services: vec![VpnNexthop {
                colors: Vec::from_iter(color.map(|value| Color { value, endpoints })),
                ..ip(sid).into()
            }],
            mtu: 1500,
            is_backup: false,
        };
        self.resolver.set_remote_end("x", Ok(remote));
        self.settle();
    }
}

#[test]
fn a_static_line_is_a_circuit_with_its_way_out_and_an_end_dx2() {
    let mut rig = Rig::new(&fixed("segments = ['b::']\nremote-sid = 'f::1'\nvlan = 5"));
    assert_eq!(rig.line_paths(), ["encap-l2 b:: f::1"]);
    assert_eq!(rig.sids(), ["a::1 End.DX2 -"]);
    assert!(rig.line_row(None).up);

    // The back end checks that the old circuit has gone before its twin comes.
    rig.reload(&fixed("remote-sid = 'f::1'\nvlan = 5\ntpid = '802.1ad'"));
    assert_eq!(rig.line_paths(), ["encap-l2 f::1"]);
    rig.reload(PORTS);
    assert!(rig.backend.lines.is_empty() && rig.backend.sids.is_empty());
}

#[test]
fn lines_that_share_a_sid_share_an_end_dx2v() {
    let keys =
        |n| format!("vlan = {n}\ncarried-vlan = 1{n}\nlocal-sid = 'a::1'\nremote-sid = 'f::1'");
    let rig = Rig::new(&format!(
        "{PORTS}{}{}",
        line("x", &keys(1)),
        line("y", &keys(2))
    ));
    let sids = rig.resolver.describe_sids();
    let details = Vec::from_iter(sids.iter().filter_map(|sid| sid.details()));
    assert_eq!(details, ["circuits 11=a VLAN 1,12=a VLAN 2"]);
    let carried = Vec::from_iter(rig.backend.lines.values().map(|line| line.carried));
    assert_eq!(words(&carried), "11 12");
}

#[test]
fn a_line_whose_policy_is_down_keeps_its_circuit_with_no_paths() {
    for (keys, sent) in [("", "c:: d::"), ("remote-sid = 'f::1'", "c:: d:: f::1")] {
        let mut rig = Rig::new(&fixed(&format!("policy = 'gold'\n{keys}")));
        assert!(rig.line_paths().is_empty());
        assert_eq!(rig.line_row(None).state(), "down: policy gold is down");
        assert_eq!(rig.reach("c::", true), 1);
        assert_eq!(rig.line_paths(), [format!("encap-l2 {sent}")]);
    }
}

#[test]
fn the_warning_comes_exactly_when_the_largest_frame_does_not_fit() {
    const KEY: &str = "hmac-key = 1\n[[hmac-key]]\nid = 1\nsecret = 's'";
    // 1500 bytes, the frame's header of 14, and the outer header of 40.
    for (keys, needed) in [
        ("remote-sid = 'f::'\nmode = 'encap-reduced'", 1554),
        (
            "remote-sid = 'f::'\nmode = 'encap-reduced'\ncarried-vlan = [1, 2]",
            1554 + 8,
        ),
        ("remote-sid = 'f::'", 1554 + 8 + 16),
        (
            "segments = ['b::', 'c::', 'f::']\nmode = 'encap-reduced'",
            1554 + 8 + 32,
        ),
        (&format!("remote-sid = 'f::'\n{KEY}"), 1554 + 8 + 16 + 40),
        (
            "remote-sid = 'f::'\nmode = 'encap-reduced'\nmtu = 9000",
            9054,
        ),
    ] {
        let mut rig = Rig::new(&fixed(keys));
        rig.backend.ports.mtu = Some(if needed > 9000 { 9000 } else { 1500 });
        rig.settle();
        assert_eq!(rig.line_row(Some(needed)).warning, None, "{keys}");
        let warning = rig.line_row(Some(needed - 1)).warning.unwrap();
        assert!(warning.contains(&format!("needs {needed};")), "{warning}");
        assert!(rig.line_row(None).warning.unwrap().contains("no route"));
    }
}

#[test]
fn the_warning_comes_when_the_port_has_no_room_for_the_circuits_tags() {
    for (keys, needed) in [
        ("", 1500),
        ("vlan = 1", 1500),
        ("vlan = 1\ntpid = '802.1ad'", 1504),
        ("vlan = [1, 2]\ntpid = '802.1Q'", 1504),
        ("vlan = [1, 2]", 1508),
    ] {
        let mut rig = Rig::new(&fixed(&format!("remote-sid = 'f::'\nmtu = 1500\n{keys}")));
        for port in [needed, needed - 1] {
            rig.backend.ports.mtu = Some(port);
            rig.settle();
            let warning = rig.line_row(Some(9000)).warning;
            assert_eq!(warning.is_some(), port < needed, "{keys}: {warning:?}");
        }
    }
}

#[test]
fn an_evpn_line_is_advertised_only_while_its_circuit_is_up_and_its_sid_installed() {
    let mut rig = Rig::with_evpn("");
    let LineConfig { sid, mtu, .. } = *rig.signalled("x");
    let sid = sid.map(|sid| (sid.address, sid.behavior.0));
    assert_eq!((sid, mtu), (Some((ip("fc00:0:1:ff01::"), 21)), 1500));

    rig.backend.ports.problem = Some("a is down".to_owned());
    rig.settle();
    assert_eq!(rig.signalled("x").sid, None);
    assert_eq!(rig.line_row(None).state(), "down: a is down");

    rig.backend.ports.problem = None;
    rig.settle();
    assert!(rig.signalled("x").sid.is_some());
    rig.resolver.set_frr_locator("main".to_owned(), None);
    rig.settle();
    assert_eq!(rig.signalled("x").sid, None);
    assert_eq!(rig.backend.lines.len(), 1);
}

#[test]
fn an_evpn_line_keeps_its_sid_through_a_restart_and_no_other_circuit_gets_it() {
    let before = Rig::with_evpn("");
    let file = format!("{PORTS}{PE}{}{}", evpn("new", 6), evpn("renamed", 7));
    let mut rig = Rig::with_disk(&file, before.disk.clone());
    rig.learn(locator("fc00:0:1::/48"));
    assert_eq!(rig.signalled("renamed").sid, before.signalled("x").sid);
    assert_eq!(
        rig.signalled("new").sid.unwrap().address,
        ip("fc00:0:1:ff02::")
    );
}

#[test]
fn an_evpn_line_follows_its_far_end_and_that_routes_color() {
    let mut rig = Rig::with_evpn("");
    assert!(rig.line_paths().is_empty());
    rig.hear_from("f::1", Some(100));
    assert_eq!(rig.line_paths(), ["encap-l2-reduced f::1"]);
    rig.reach("c::", true);
    assert_eq!(rig.line_paths(), ["encap-l2 c:: d:: f::1"]);

    // BGP does not tell it again after a reload.
    rig.reload(&format!("{PORTS}{PE}{}mode = 'encap'", evpn("x", 7)));
    assert_eq!(rig.line_paths(), ["encap-l2 f::1"]);

    let mismatch = LineProblem::MtuMismatch {
        local: 1500,
        remote: 9000,
    };
    rig.resolver.set_remote_end("x", Err::<Remote, _>(mismatch));
    rig.settle();
    assert!(rig.line_paths().is_empty());
    assert_eq!(rig.line_row(None).problem, Some(mismatch.to_string()));
}

#[test]
fn an_evpn_line_with_a_policy_takes_no_other_way() {
    let mut rig = Rig::with_evpn("policy = 'gold'");
    rig.hear_from("f::1", None);
    assert!(rig.line_paths().is_empty());
    rig.reach("c::", true);
    assert_eq!(rig.line_paths(), ["encap-l2 c:: d:: f::1"]);
}

#[test]
fn a_line_that_asks_for_another_far_end_does_not_use_the_old_one_meanwhile() {
    let config = |from, to| format!("{PORTS}{PE}{GOLD}{}", evpn("x", 7).replace(from, to));
    for (from, to, is_kept) in [
        ("vlan = 7", "vlan = 8", true),
        ("remote-id = 9", "remote-id = 10", false),
        ("import = ['1:1']", "import = ['1:2']", false),
    ] {
        let mut rig = Rig::with_evpn("");
        rig.hear_from("f::1", None);
        rig.reload(&config(from, to));
        assert_eq!(!rig.line_paths().is_empty(), is_kept, "{to}");
    }
}
