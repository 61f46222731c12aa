use super::*;

impl Rig {
    /// The addresses and IANA code points of red's IPv4 and IPv6 SIDs, as BGP has them.
    fn advertised(&self) -> [Option<(String, u16)>; 2] {
        let red = self.settings().vrfs.get(&vrf("red")).unwrap();
        [red.ipv4_sid, red.ipv6_sid]
            .map(|sid| sid.map(|sid| (sid.address.to_string(), sid.behavior.0)))
    }

    fn offer(&mut self, prefix: &str, offered: bool) {
        let route = offered.then(Origination::default);
        self.resolver.offer(&vrf("red"), net(prefix), route);
    }

    fn originations(&mut self) -> Vec<String> {
        self.settle();
        let originations = self.bgp.drain(..).filter_map(|command| match command {
            Command::Originate(_, to, Some(_)) => Some(format!("+{to}")),
            Command::Originate(_, to, None) => Some(format!("-{to}")),
            _ => None,
        });
        originations.collect()
    }
}

fn sid(address: &str, code: u16) -> Option<(String, u16)> {
    Some((address.to_owned(), code))
}

#[test]
fn sids_have_the_code_points_of_rfc_8986_and_rfc_9800() {
    let cases = [
        ("per-family", false, [19, 18]),
        ("per-vrf", false, [20, 20]),
        ("per-family", true, [63, 62]),
        ("per-vrf", true, [64, 64]),
    ];
    for (allocation, usid, codes) in cases {
        let mut rig = Rig::new(&format!(
            "{PE}{}sid-allocation = '{allocation}'",
            vpn("red", 1)
        ));
        rig.learn(Locator {
            usid,
            ..locator("fc00:0:1::/48")
        });
        assert_eq!(rig.advertised().map(|sid| sid.unwrap().1), codes);
    }
}

#[test]
fn a_vpn_is_advertised_only_while_its_sid_is_installed() {
    let mut rig = Rig::new(&format!("{PE}{}", vpn("red", 1)));
    rig.offer("10.0.0.0/8", true);
    let exported = |Rig { resolver, .. }: &Rig| {
        let row = resolver.describe_vpn(&vrf("red")).unwrap();
        row.counted(resolver.prefix_counts(&vrf("red"))).exported
    };
    assert_eq!((rig.advertised(), exported(&rig)), ([None, None], 0));

    rig.learn(locator("fc00:0:1::/48"));
    let up = [sid("fc00:0:1:ff01::", 19), sid("fc00:0:1:ff02::", 18)];
    assert_eq!((rig.advertised(), exported(&rig)), (up.clone(), 1));

    rig.backend.missing_vrf = Some(vrf("red"));
    rig.settle();
    assert_eq!(rig.advertised(), [None, None]);
    assert_eq!(rig.sid_problems(), ["no VRF red"; 2]);

    rig.backend.missing_vrf = None;
    rig.settle();
    assert_eq!(rig.advertised(), up);
}

#[test]
fn a_vpn_uses_the_sid_that_the_file_gives_it() {
    let pinned =
        "[[sid]]\nlocator = 'main'\naddress = 'fc00:0:1:0:4::'\nbehavior = 'End.DT4'\nvrf = 'red'";
    let mut rig = Rig::new(&format!("{PE}{}{pinned}", vpn("red", 1)));
    rig.learn(locator("fc00:0:1::/48"));
    assert_eq!(
        rig.advertised(),
        [sid("fc00:0:1:0:4::", 19), sid("fc00:0:1:ff01::", 18)]
    );
    // Its last set bit is the 78th, which is the 30th after the locator.
    let structure = rig
        .settings()
        .vrfs
        .get(&vrf("red"))
        .unwrap()
        .ipv4_sid
        .unwrap()
        .structure;
    assert_eq!(structure.function_bits, 30);
}

#[test]
fn bgp_hears_of_each_change_once_and_of_no_link_local_prefix() {
    let mut rig = Rig::new(&format!("{PE}{}", vpn("red", 1)));
    for prefix in [
        "0.0.0.0/0",
        "0.0.0.0/0",
        "fe80::/64",
        "169.254.0.0/16",
        "ff00::/8",
        "::1/128",
        "::/0",
    ] {
        rig.offer(prefix, true);
    }
    assert_eq!(rig.originations(), ["+0.0.0.0/0", "+::/0"]);
    rig.offer("::/0", false);
    rig.offer("10.0.0.0/8", false);
    assert_eq!(rig.originations(), ["-::/0"]);
}

#[test]
fn a_vpn_added_by_a_reload_gets_the_routes_that_are_already_known() {
    let mut rig = Rig::new(PE);
    rig.offer("10.0.0.0/8", true);
    assert!(rig.originations().is_empty());
    rig.reload(&format!("{PE}{}", vpn("red", 1)));
    assert_eq!(rig.originations(), ["+10.0.0.0/8"]);
}

#[test]
fn a_session_over_ipv4_gets_the_outer_source_as_its_next_hop() {
    let next_hop = |peer| {
        let neighbor = format!("[[bgp.neighbor]]\naddress = '{peer}'\nasn = 1");
        let rig = Rig::new(&format!("source-address = 'fc00::1'\n{PE}{neighbor}"));
        rig.settings().bgp.next_hop
    };
    assert_eq!(next_hop("192.0.2.1"), Some(ip("fc00::1")));
    assert_eq!(next_hop("fc00::2"), None);
}
