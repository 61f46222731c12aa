use super::*;

const ALONE: &str = "[frr]\nenabled = false\n";
const USID: &str = "[[locator]]\nname = 'main'\nprefix = 'fc00:0:1::/48'\nusid = true\n";

fn sid(keys: &str) -> String {
    format!("[[sid]]\n{}\n", keys.replace(", ", "\n"))
}

fn prefixes(rig: &Rig) -> String {
    words(&Vec::from_iter(rig.backend.sids.keys()))
}

#[test]
fn a_csid_matches_any_argument() {
    for (keys, prefix) in [
        ("address = 'fc00:0:2::', behavior = 'uN'", "fc00:0:2::/48"),
        (
            "address = 'fc00:0:2:e000::', behavior = 'uDT6'",
            "fc00:0:2:e000::/64",
        ),
        (
            "address = 'fc00:0:2::', behavior = 'uT', csid-bits = 32",
            "fc00:0:2::/64",
        ),
        (
            "address = 'fc00:0:0:2::', behavior = 'End', flavors = ['replace-csid'], block-bits = 48, csid-bits = 32",
            "fc00:0:0:2::/80",
        ),
    ] {
        assert_eq!(prefixes(&Rig::new(&sid(keys))), prefix);
    }
}

#[test]
fn a_un_is_its_locator_and_leaves_that_prefix_to_zebra() {
    let un = format!("{USID}{}", sid("locator = 'main', behavior = 'uN'"));
    assert_eq!(
        prefixes(&Rig::new(&format!("{ALONE}{un}"))),
        "fc00:0:1::/48"
    );
    let rig = Rig::new(&un);
    assert_eq!(prefixes(&rig), "fc00:0:1::/49 fc00:0:1:8000::/49");
    let (shown, entries) = rig.rows.sids.values().next().unwrap();
    assert_eq!(shown.label().unwrap(), "fc00:0:1::/48");
    assert_eq!(words(entries), prefixes(&rig));
}

#[test]
fn a_usid_function_is_there_with_and_without_its_node() {
    let ua = sid("locator = 'main', behavior = 'uA', nexthop = '2001:db8::2'");
    let rig = Rig::new(&format!("{ALONE}{USID}{ua}"));
    assert_eq!(prefixes(&rig), "fc00:0:1:fe01::/64 fc00:0:fe01::/48");
    // `fc00:0:2::/48` is another node's locator.
    let low = sid("address = 'fc00:0:1:2::', behavior = 'uDT6'");
    assert_eq!(
        prefixes(&Rig::new(&format!("{ALONE}{USID}{low}"))),
        "fc00:0:1:2::/64"
    );
}

#[test]
fn sids_that_differ_only_in_an_argument_or_a_flavor_keep_their_own_functions() {
    let mut sids = [
        "behavior = 'End.X', nexthop = '2001:db8::2'",
        "behavior = 'End.X', nexthop = '2001:db8::3'",
        "behavior = 'End.X', nexthop = '2001:db8::3', flavors = ['psp']",
        "behavior = 'End.B6', segments = ['a::']",
        "behavior = 'End.B6', segments = ['b::']",
    ]
    .map(|keys| sid(&format!("locator = 'main', {keys}")));
    let file = |sids: &[String]| format!("{}{}", USID.replace("true", "false"), sids.concat());
    let first = Rig::new(&file(&sids));
    assert_eq!(first.backend.sids.len(), 5);
    sids.reverse();
    let second = Rig::with_disk(&file(&sids), first.disk);
    assert_eq!(second.backend.sids, first.backend.sids);
}

#[test]
fn a_back_end_that_adopts_is_told_nothing_before_zebra_has_spoken() {
    let file = format!(
        "sid-blocks = ['fd00::/16']\n{PE}{}",
        sid("address = 'a::', behavior = 'End'")
    );
    let mut resolver = Resolver::new(Config::parse(file.as_bytes()).unwrap(), Functions::new());
    resolver.await_zebra();
    resolver.set_loopback([ip("2001:db8::1")]);
    resolver.set_frr_locator("main".to_owned(), Some(locator("fc00:0:1::/48")));
    assert_eq!(resolver.resolve(|_| Ok(()).into()), []);
    resolver.set_frr_source(Some(ip("2001:db8::2")));
    resolver.stop_awaiting_zebra();
    let changes = resolver.resolve(|_| Ok(()).into());
    let [
        Edit::SetEdge(_),
        Edit::Change(Change::SetSource(source)),
        Edit::Change(Change::SetDomain(domain)),
        Edit::Change(Change::SetSid(..)),
    ] = &changes[..]
    else {
        panic!("{changes:?}");
    };
    assert_eq!(*source, Some(ip("2001:db8::2")));
    assert_eq!(
        words(&Vec::from_iter(&domain.blocks)),
        "fc00::/32 fd00::/16"
    );
}

impl Rig {
    /// The first list that the back end has for a prefix, as it is sent.
    fn sent_to(&self, to: &str) -> String {
        let mut routes = self.backend.routes.iter();
        let (_, route) = routes.find(|(key, _)| key.to == net(to)).unwrap();
        match &self.backend.groups[&route.group].paths[0].via {
            dataplane_shim::Via::Segments { segments, .. } => words(segments.as_slice()),
            other => panic!("{other:?}"),
        }
    }

    fn import_service(&mut self, service: VpnNexthop) {
        let (id, red) = (PathSetId(1), vrf("red"));
        (self.resolver).set_path_set(id, red.clone(), [service].into_iter());
        self.resolver.import(red, net("10.9.0.0/16"), Some(id));
        self.settle();
    }
}

const VPN: &str = "[bgp]\nasn = 1\nrouter-id = '1.1.1.1'\n[[l3vpn]]\nvrf = 'red'\nrd = '1:1'\n";
const DETOUR: &str = "
    [[route]]
    to = '10.0.0.0/8'
    segments = ['fc00:0:2::', 'fc00:0:3::', 'fc00:0:100::', 'fc00:0:fe06::']
";
const PACKED: &str = "fc00:0:2:3:100:fe06::";

#[test]
fn no_node_id_is_packed_behind_a_un_while_zebra_counts_functions_from_one() {
    let by_table = "[[csid]]\nprefix = 'fc00::/32'\n";
    for block in [USID, by_table] {
        let mut rig = Rig::new(&format!("{ALONE}{block}{DETOUR}"));
        for (sid, protocol, sent) in [
            (
                "fc00:0:1:1::",
                "isis",
                "fc00:0:2:: fc00:0:3:: fc00:0:100:fe06::",
            ),
            ("fc00:0:1:e000::", "isis", PACKED),
            ("fc00:0:1::", "isis", PACKED),
            ("fc00:9:1:1::", "isis", PACKED),
            ("fc00:0:1:1::", "static", PACKED),
        ] {
            let (prefix, numbering) = (ip(sid).into(), Numbering::of(Some(protocol)));
            rig.resolver.set_foreign_sid(prefix, Some(numbering));
            rig.settle();
            assert_eq!(rig.sent_to("10.0.0.0/8"), sent, "{sid} of {protocol}");
            rig.resolver.set_foreign_sid(prefix, None);
            rig.settle();
            assert_eq!(rig.sent_to("10.0.0.0/8"), PACKED);
        }
    }
}

#[test]
fn a_far_pes_service_sid_shows_which_node_ids_it_would_misread() {
    for (sid, sent) in [
        ("fc00:0:2:1::", "fc00:0:2:: fc00:0:3:100:fe06::"),
        ("fc00:0:3:100::", "fc00:0:2:3:: fc00:0:100:fe06::"),
        ("fc00:0:3:101::", PACKED),
        ("fc00:0:2:fe01::", PACKED),
        ("fc00:0:4:1::", PACKED),
    ] {
        let mut rig = Rig::new(&format!("{ALONE}{USID}{VPN}{DETOUR}"));
        rig.import_service(ip(sid).into());
        assert_eq!(rig.sent_to("10.0.0.0/8"), sent, "{sid}");
    }
}

/// The containers are laid out as in RFC 9800, sections 4.1 and 4.2.
#[test]
fn a_replace_csid_service_sid_joins_a_sequence_of_its_own_kind() {
    const SID: &str = "2001:db8:b:9:d4::";
    let table = "[[csid]]\nprefix = '2001:db8:b::/62'\nflavor = 'replace-csid'
        block-bits = 48\ncsid-bits = 32\n";
    let (one, two) = ("2001:db8:b:2:e::", "2001:db8:b:2:e:: 2001:db8:b:3:e::");
    let apart = "2001:db8:b:2:e:: ::3:e 2001:db8:b:9:d4::";
    for (list, behavior, argument_bits, sent) in [
        (one, 119, 48, "2001:db8:b:2:e:: ::9:d4"),
        (two, 119, 48, "2001:db8:b:2:e:: ::9:d4:3:e"),
        (two, 119, 0, apart),
        (two, 19, 0, apart),
        ("a::", 119, 48, "a:: 2001:db8:b:9:d4::"),
        (
            "fc00:0:2:: fc00:0:3::",
            119,
            48,
            "fc00:0:2:3:: 2001:db8:b:9:d4::",
        ),
    ] {
        let segments = Vec::from_iter(list.split(' '));
        let mut rig = Rig::new(&format!(
            "{ALONE}{USID}{VPN}{table}[[policy]]\nname = 'p'\ncolor = 1\nendpoint = '2001:db8::9'
            [[policy.candidate]]\nsegments = {segments:?}"
        ));
        rig.reach(segments[0], true);
        let structure = bgp_srv6::SidStructure {
            block_bits: 48,
            node_bits: 16,
            function_bits: 16,
            argument_bits,
        };
        let endpoints = bgp_srv6::ColorEndpoints::NextHop;
        rig.import_service(VpnNexthop {
            block_bits: 48,
            replace_csid: crate::model::csid::replace_csid(bgp_srv6::Behavior(behavior), structure),
            colors: vec![bgp_srv6::Color {
                value: 1,
                endpoints,
            }],
            ..ip(SID).into()
        });
        assert_eq!(rig.sent_to("10.9.0.0/16"), sent, "{list} {behavior}");
    }
}
