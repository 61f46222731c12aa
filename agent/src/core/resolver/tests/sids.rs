use super::*;

const END: &str = "[[sid]]\nlocator = 'main'\nbehavior = 'End'\n";
const OWN: &str = "[bgp]\nasn = 1\n[[locator]]\nname = 'main'\nprefix = 'fc00:0:1::/48'\n";

fn per_vrf(name: &str, number: u32) -> String {
    vpn(name, number) + "sid-allocation = 'per-vrf'\n"
}

#[test]
fn a_sid_waits_for_its_locator_and_for_zebras_answer_and_says_so() {
    let mut rig = Rig::new(&format!("{PE}{END}"));
    assert_eq!(
        rig.sid_problems(),
        ["locator main is FRR's, and zebra is not connected"]
    );
    rig.resolver.set_zebra_connected(true);
    rig.settle();
    assert_eq!(rig.sid_problems(), ["FRR has no locator main"]);
    rig.resolver
        .set_frr_locator("main".into(), Some(locator("fc00:0:1::/48")));
    rig.settle();
    assert_eq!(rig.sid_problems(), ["waiting for zebra to reserve it"]);
    assert!(rig.sids().is_empty());
    rig.grant();
    assert_eq!(rig.sids(), ["fc00:0:1:ff01:: End -"]);
}

#[test]
fn a_sid_follows_its_locator_and_keeps_its_function() {
    let mut rig = Rig::new(&format!("{PE}{END}"));
    rig.learn(locator("fc00:0:1::/48"));
    rig.resolver.set_frr_locator("main".into(), None);
    rig.settle();
    assert!(rig.sids().is_empty());
    assert_eq!(rig.resolver.locator_prefixes().count(), 0);
    rig.learn(locator("fc00:0:7::/48"));
    assert_eq!(rig.sids(), ["fc00:0:7:ff01:: End -"]);
}

#[test]
fn a_restart_keeps_each_sid_even_if_the_file_has_grown() {
    let first = Rig::new(&format!("{OWN}{}", per_vrf("red", 1)));
    assert_eq!(first.sids(), ["fc00:0:1:ff01:: End.DT46 red"]);
    let grown = format!("{OWN}{}{}", per_vrf("blue", 2), per_vrf("red", 1));
    let second = Rig::with_disk(&grown, first.disk);
    assert_eq!(
        second.sids(),
        [
            "fc00:0:1:ff01:: End.DT46 red",
            "fc00:0:1:ff02:: End.DT46 blue"
        ]
    );
}

#[test]
fn a_removed_vpns_sid_goes_to_no_other_vrf_and_returns_with_it() {
    let mut rig = Rig::new(&format!("{OWN}{}", per_vrf("red", 1)));
    rig.reload(&format!("{OWN}{}", per_vrf("blue", 2)));
    assert_eq!(rig.sids(), ["fc00:0:1:ff02:: End.DT46 blue"]);
    rig.reload(&format!("{OWN}{}", per_vrf("red", 1)));
    assert_eq!(rig.sids(), ["fc00:0:1:ff01:: End.DT46 red"]);
}

#[test]
fn a_full_locator_says_so_and_then_reuses_what_is_retired() {
    // Of four bits, the upper half is srv6d's: eight functions.
    let config = |vrfs: std::ops::Range<u32>| {
        let vpns: String = vrfs.map(|n| per_vrf(&format!("v{n}"), n)).collect();
        format!("{OWN}function-bits = 4\n{vpns}")
    };
    let mut rig = Rig::new(&config(0..9));
    assert_eq!(rig.sid_problems(), ["locator main has no free function"]);
    rig.reload(&config(1..9));
    assert_eq!((rig.sids().len(), rig.disk.len()), (8, 8));
    assert_eq!(rig.sids()[0], "fc00:0:1:8000:: End.DT46 v8");
}

#[test]
fn a_sid_is_not_used_until_it_is_on_disk() {
    let mut rig = Rig::new(&format!("{OWN}{END}"));
    rig.disk_full = true;
    rig.reload(&format!("{OWN}{END}{}", per_vrf("red", 1)));
    assert_eq!(rig.sids(), ["fc00:0:1:ff01:: End -"]);
    assert_eq!(rig.sid_problems(), ["the disk is full"]);
    assert_eq!(rig.settings().vrfs.get(&vrf("red")).unwrap().ipv6_sid, None);

    rig.disk_full = false;
    rig.resolver.retry();
    rig.settle();
    assert_eq!((rig.sids().len(), rig.disk.len()), (2, 2));
}

#[test]
fn a_function_that_zebra_refuses_is_passed_over() {
    let mut rig = Rig::new(&format!("{PE}{END}"));
    rig.resolver
        .set_frr_locator("main".into(), Some(locator("fc00:0:1::/48")));
    rig.settle();
    rig.resolver.set_reservation(ip("fc00:0:1:ff01::"), false);
    rig.settle();
    rig.grant();
    assert_eq!(rig.sids(), ["fc00:0:1:ff02:: End -"]);
}

#[test]
fn a_zebra_that_refuses_everything_is_not_asked_for_ever() {
    let mut rig = Rig::new(&format!("{PE}{END}"));
    rig.resolver
        .set_frr_locator("main".into(), Some(locator("fc00:0:1::/48")));
    for _ in 0..100 {
        rig.settle();
        for sid in Vec::from_iter(rig.resolver.sid_addresses()) {
            rig.resolver.set_reservation(sid, false);
        }
    }
    assert_eq!(
        rig.sid_problems(),
        ["zebra refuses the free functions of locator main"]
    );
}

#[test]
fn only_a_sid_that_is_a_locator_and_a_function_is_reserved() {
    let addresses = [
        "fc00:0:1::",
        "fc00:0:1::100",
        "fc00:0:1:e::1",
        "fc00:0:1:e::",
        "fc00:0:2:e::",
    ];
    let sids = addresses.map(|sid| format!("[[sid]]\naddress = '{sid}'\nbehavior = 'End'\n"));
    let mut rig = Rig::new(&format!("{PE}{}", sids.concat()));
    rig.learn(locator("fc00:0:1::/48"));
    assert_eq!(
        Vec::from_iter(rig.resolver.sid_addresses()),
        [ip("fc00:0:1:e::")]
    );
    assert_eq!(rig.sids().len(), 5);

    rig.resolver.set_reservation(ip("fc00:0:1:e::"), false);
    rig.settle();
    assert_eq!(rig.sids().len(), 4);
    assert!(rig.sid_problems()[0].starts_with("zebra refuses it"));
}

#[test]
fn allocation_avoids_the_addresses_in_the_file() {
    let explicit = "[[sid]]\naddress = 'fc00:0:1:ff01::/64'\nbehavior = 'End.DT6'\n";
    let rig = Rig::new(&format!("{OWN}{END}{explicit}"));
    assert_eq!(
        rig.sids(),
        ["fc00:0:1:ff01:: End.DT6 default", "fc00:0:1:ff02:: End -"]
    );
}

#[test]
fn a_sid_outside_frrs_locator_is_not_installed() {
    let mut rig = Rig::new(&format!("{PE}{END}address = 'fc00:0:2:e::'"));
    rig.learn(locator("fc00:0:1::/48"));
    assert_eq!(
        rig.sid_problems(),
        ["it is outside locator main, which is fc00:0:1::/48"]
    );
    rig.learn(locator("fc00:0:2::/48"));
    assert_eq!(rig.sids(), ["fc00:0:2:e:: End -"]);
}

#[test]
fn the_outer_source_is_the_first_of_the_documented_choices() {
    let mut rig = Rig::new(OWN);
    let mut after = |change: &dyn Fn(&mut Rig)| {
        change(&mut rig);
        rig.settle();
        rig.backend.source.unwrap().to_string()
    };
    let loopback = |all: &'static [&str]| {
        move |rig: &mut Rig| rig.resolver.set_loopback(all.iter().map(|a| ip(a)))
    };
    assert_eq!(after(&loopback(&["::1", "fe80::1"])), "fc00:0:1::1");
    assert_eq!(after(&loopback(&["::1", "2001:db8::1"])), "2001:db8::1");
    assert_eq!(
        after(&loopback(&["2001:db8::1", "fc00:0:1::9"])),
        "fc00:0:1::9"
    );
    assert_eq!(
        after(&|rig| rig.resolver.set_frr_source(Some(ip("fc00::f")))),
        "fc00::f"
    );
    assert_eq!(
        after(&|rig| _ = rig.reload("source-address = 'fc00::c'")),
        "fc00::c"
    );
}

#[test]
fn an_allocated_end_an_nf_leaves_room_for_its_argument_or_says_why_not() {
    let sid = "[[sid]]\nlocator = 'main'\nbehavior = 'End.AN.NF'\narg-bits = 32";
    let mut rig = Rig::new(&format!("{PE}{sid}"));
    rig.learn(locator("fc00:0:1::/48"));
    let prefixes = Vec::from_iter(rig.backend.sids.keys().map(ToString::to_string));
    assert_eq!(prefixes, ["fc00:0:1:ff01::/96"]);

    rig.learn(locator("fc00:0:1::/96"));
    assert!(rig.backend.sids.is_empty());
    let why = "locator main leaves 16 bits after its function, too few for 32 arg-bits";
    assert_eq!(rig.sid_problems(), [why]);
}
