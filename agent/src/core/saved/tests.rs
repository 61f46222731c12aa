use std::collections::BTreeSet;
use std::net::Ipv6Addr;
use std::path::PathBuf;

use bgp_srv6::{Color, ColorEndpoints};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::model::config::Config;

const FORMAT_1: &[u8] = include_bytes!("../../../tests/fixtures/forwarding-format-1.bin");
const VPNS: &str = "
    frr.enabled = false
    fastpath.interfaces = ['cust0']
    locator = [{ name = 'main', prefix = 'fc00:0:1::/48' }]
    l3vpn = [
        { vrf = 'red', rd = '1:1', import = ['1:1'] },
        { vrf = 'blue', rd = '1:2', import = ['1:2'] },
    ]
    [[l2vpn]]
    name = 'line'
    interface = 'cust0'
    rd = '1:3'
    import = ['1:3']
    export = ['1:3']
    local-id = 1
    remote-id = 2
    [bgp]
    asn = 1
    router-id = '192.0.2.1'
    neighbor = [{ address = '2001:db8::9', asn = 1 }]
";

fn vrf(name: &str) -> VrfName {
    name.parse().unwrap()
}

fn service(number: u16) -> VpnNexthop {
    let endpoints = ColorEndpoints::Any;
    VpnNexthop {
        colors: vec![Color {
            value: 7,
            endpoints,
        }],
        ..Ipv6Addr::new(0xfc00, 0, 2, number, 0, 0, 0, 0).into()
    }
}

fn far_end() -> Remote {
    Remote {
        services: vec![service(3)],
        mtu: 1500,
        is_backup: false,
    }
}

/// One run of srv6d's. Dropping it is a crash.
struct Run {
    resolver: Resolver,
    saver: Saver,
}

struct Router {
    folder: tempfile::TempDir,
    now: Uptime,
}

impl Router {
    /// One that has crashed with a route in each VPN, and its line up.
    fn crashed() -> Self {
        let (boot, seconds) = ("first".to_owned(), 1000);
        let (folder, now) = (tempfile::tempdir().unwrap(), Uptime { boot, seconds });
        let router = Self { folder, now };
        let mut run = router.start(VPNS);
        run.learn("red", "10.1.0.0/24", 1);
        run.learn("blue", "2001:db8:2::/64", 2);
        (run.saver).set_remote_end("line", Ok(far_end()), &mut run.resolver);
        run.saver.flush();
        router
    }

    fn file(&self) -> PathBuf {
        self.folder.path().join(FILE_NAME)
    }

    fn config(&self, text: &str) -> Config {
        Config::parse(format!("state-dir = {:?}\n{text}", self.folder.path()).as_bytes()).unwrap()
    }

    fn start(&self, text: &str) -> Run {
        let mut resolver = Resolver::new(self.config(text), Default::default());
        let mut saver = Saver::new(&resolver, true, &self.now).unwrap();
        if let Some(contents) = load(self.folder.path(), &self.now).contents {
            saver.restore(contents, &mut resolver);
        }
        saver.rewrite(&resolver, self.now.seconds);
        Run { resolver, saver }
    }
}

impl Run {
    fn learn(&mut self, name: &str, prefix: &str, number: u16) {
        let (id, prefix) = (PathSetId(number.into()), prefix.parse().unwrap());
        (self.saver.changes).path_set(id.0, &vrf(name), &[service(number)]);
        (self.resolver).set_path_set(id, vrf(name), [service(number)].into_iter());
        self.saver.note_route(&vrf(name), prefix, Some(id));
        self.resolver.import(vrf(name), prefix, Some(id));
        self.saver.flush();
    }

    /// Each route with its SID's function, and the line if it has a far end.
    fn state(&self) -> String {
        let routes = self.resolver.imports().map(|(vrf, prefix, id)| {
            let (.., services) = self.resolver.path_sets().find(|it| it.0 == id).unwrap();
            format!("{vrf} {prefix} {}", services[0].sid.segments()[3])
        });
        let line = (self.resolver.has_remote_end("line")).then(|| "line".to_owned());
        Vec::from_iter(BTreeSet::from_iter(routes.chain(line))).join(", ")
    }

    fn tick(&mut self, now: u64) {
        while !self.saver.writer.is_idle() {
            std::thread::yield_now();
        }
        self.saver.tick(&self.resolver, true, now);
        self.saver.flush();
    }
}

const ALL: &str = "blue 2001:db8:2::/64 2, line, red 10.1.0.0/24 1";

#[test]
fn what_is_restored_stays_until_the_sweep_unless_bgp_tells_it_again() {
    let router = Router::crashed();
    assert_eq!(router.start(VPNS).state(), ALL);
    let mut run = router.start(VPNS);
    (run.saver).set_remote_end("line", Err(LineProblem::NoSession), &mut run.resolver);
    assert_eq!(run.state(), ALL);
    // The id that blue's set had before.
    run.learn("red", "10.1.0.0/24", 2);
    run.saver.sweep(&mut run.resolver);
    assert_eq!(run.state(), "red 10.1.0.0/24 2");
    assert_eq!(run.resolver.path_sets().count(), 1);
    run.saver.flush();
    drop(run);
    assert_eq!(router.start(VPNS).state(), "red 10.1.0.0/24 2");
}

#[test]
fn what_was_found_under_other_settings_is_dropped_at_a_start_and_at_a_reload() {
    for (old, new, left) in [
        (
            "import = ['1:1']",
            "import = ['1:9']",
            "blue 2001:db8:2::/64 2, line",
        ),
        ("'blue'", "'green'", "line, red 10.1.0.0/24 1"),
        (
            "remote-id = 2",
            "remote-id = 3",
            "blue 2001:db8:2::/64 2, red 10.1.0.0/24 1",
        ),
        ("db8::9", "db8::8", ""),
        ("rd = '1:1'", "rd = '1:7', mode = 'encap'", ALL),
    ] {
        let changed = VPNS.replace(old, new);
        assert_eq!(Router::crashed().start(&changed).state(), left, "{new}");

        let router = Router::crashed();
        let mut run = router.start(VPNS);
        let old = run.resolver.configure(router.config(&changed));
        run.saver.reconfigure(&old, &mut run.resolver, 1000);
        assert_eq!(run.state(), left, "{new}");
    }
}

#[test]
fn routes_count_under_new_settings_only_once_bgp_has_had_time_to_follow_them() {
    let changed = VPNS.replace("import = ['1:1']", "import = ['1:9']");
    for (waited, is_restored) in [(1, false), (2, true)] {
        let router = Router::crashed();
        let mut run = router.start(VPNS);
        run.learn("red", "10.9.0.0/24", 9);
        let old = run.resolver.configure(router.config(&changed));
        run.saver.reconfigure(&old, &mut run.resolver, 1000);
        run.tick(1000 + waited);
        drop(run);
        assert_eq!(router.start(&changed).state().contains("red"), is_restored);
    }
}

#[test]
fn old_state_is_not_used_however_many_runs_have_passed_it_on() {
    let mut router = Router::crashed();
    router.now.seconds += OLDEST;
    let mut run = router.start(VPNS);
    assert_eq!(run.state(), ALL);
    router.now.seconds += PULSE;
    run.tick(router.now.seconds);
    drop(run);
    assert_eq!(router.start(VPNS).state(), "");

    let mut router = Router::crashed();
    router.now.boot = "second".to_owned();
    assert_eq!(router.start(VPNS).state(), "");
}

#[test]
fn a_long_quiet_run_keeps_its_state_young() {
    let mut router = Router::crashed();
    let mut run = router.start(VPNS);
    run.saver.sweep(&mut run.resolver);
    run.learn("red", "10.1.0.0/24", 1);
    router.now.seconds += 10 * OLDEST;
    run.tick(router.now.seconds);
    drop(run);
    assert_eq!(router.start(VPNS).state(), "red 10.1.0.0/24 1");
}

#[test]
fn changes_are_appended_and_the_file_is_rewritten_when_they_outgrow_it() {
    let router = Router::crashed();
    let mut run = router.start(VPNS);
    let size = |run: &mut Run| {
        (0..2).for_each(|_| run.tick(1000));
        std::fs::metadata(router.file()).unwrap().len()
    };
    let (first, red, prefix) = (size(&mut run), vrf("red"), "::/0".parse().unwrap());
    run.saver.note_route(&red, prefix, None);
    assert_eq!(size(&mut run), first + 35);
    (0..SLACK / 16).for_each(|_| run.saver.note_route(&red, prefix, None));
    run.saver.flush();
    assert_eq!(size(&mut run), first);
}

#[test]
fn a_failed_write_leaves_no_outdated_file_and_is_made_good() {
    let router = Router::crashed();
    let draft = router.file().with_extension("bin.new");
    std::fs::create_dir(&draft).unwrap();
    let mut run = router.start(VPNS);
    run.learn("red", "10.9.0.0/24", 9);
    run.tick(1001);
    assert!(!router.file().exists());
    std::fs::remove_dir(&draft).unwrap();
    run.tick(1000 + PULSE);
    drop(run);
    assert_eq!(
        router.start(VPNS).state(),
        format!("{ALL}, red 10.9.0.0/24 9")
    );
}

#[test]
fn format_1_is_read_and_written() {
    let router = Router::crashed();
    assert_eq!(std::fs::read(router.file()).unwrap(), FORMAT_1);
    let contents = format::decode(FORMAT_1).unwrap();
    assert_eq!(contents.lines["line"], far_end());
    assert_eq!(contents.path_sets[&2], (vrf("blue"), vec![service(2)]));
    let newer = [&FORMAT_1[..11], &[2], &FORMAT_1[12..]].concat();
    assert!(format::decode(&newer).unwrap_err().contains("format 2"));
}

#[test]
fn a_file_cut_short_or_changed_anywhere_gives_an_earlier_state_or_none() {
    let describe = |bytes: &[u8]| {
        let contents = format::decode(bytes).ok()?;
        Some((
            contents.path_sets.len(),
            contents.routes.len(),
            contents.lines.len(),
        ))
    };
    let earlier = [None, Some((0, 0, 0)), Some((1, 1, 0)), Some((2, 2, 0))];
    let mut seen = BTreeSet::new();
    for at in 0..FORMAT_1.len() {
        let mut changed = FORMAT_1.to_vec();
        changed[at] ^= 0x10;
        assert_eq!(describe(&changed), describe(&FORMAT_1[..at]), "{at}");
        seen.insert(describe(&changed));
    }
    assert_eq!(seen, earlier.into());
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(86), ..Default::default() })]

    #[test]
    fn records_with_a_good_checksum_cause_no_panic(
        edits in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..6),
    ) {
        let mut log = Encoder::default();
        log.path_set(1, &vrf("red"), &[service(1), service(2)]);
        log.route(&vrf("red"), "10.0.0.0/8".parse().unwrap(), Some(1));
        log.route(&vrf("red"), "2001:db8::/32".parse().unwrap(), Some(1));
        log.line("line", Some(&far_end()));
        log.fpm(&[vec![1, 2, 3], vec![4]]);
        let mut records = log.take().split_off(8);
        edits.into_iter().for_each(|(at, value)| *at.get_mut(&mut records) = value);

        let mut contents = format::decode(FORMAT_1).unwrap();
        contents.replay(&records);
        let config = Config::parse(VPNS.as_bytes()).unwrap();
        let (terms, mut resolver) = (Terms::of(&config), Resolver::new(config, Default::default()));
        Restored::new(contents, &terms, &mut resolver, &mut BTreeMap::new());
        resolver.resolve(|_| Ok(()).into());
    }

    #[test]
    fn the_log_replays_to_the_routes_that_were_left(
        steps in prop::collection::vec(any::<(bool, bool, u8, Option<u32>, bool)>(), 0..200),
    ) {
        let (mut log, mut bytes, mut routes) = (Encoder::with_header(), Vec::new(), BTreeMap::new());
        log.alive(1);
        for (is_red, is_ipv4, number, path_set, ends_batch) in steps {
            let prefix = match is_ipv4 {
                true => format!("10.{}.0.0/16", number % 8),
                false => format!("2001:db8::/{}", 121 + number % 8),
            };
            let key = (vrf(if is_red { "red" } else { "blue" }), prefix.parse().unwrap());
            log.route(&key.0, key.1, path_set);
            routes.insert(key, path_set);
            if ends_batch {
                bytes.extend(log.take());
            }
        }
        routes.retain(|_, path_set| path_set.is_some());
        let tables = format::decode(&[bytes, log.take()].concat()).unwrap().routes;
        let read = tables.iter().flat_map(|(vrf, table)| {
            table.iter().map(|(prefix, id)| ((vrf.clone(), *prefix), Some(*id)))
        });
        prop_assert_eq!(BTreeMap::from_iter(read), routes);
    }
}

#[test]
fn a_service_sids_replace_csid_flavor_is_restored() {
    use dataplane_shim::{Csid, CsidFlavor};
    let router = Router::crashed();
    let mut run = router.start(VPNS);
    let services = [VpnNexthop {
        replace_csid: Csid::new(CsidFlavor::Replace, 32, 32).ok(),
        ..service(9)
    }];
    (run.saver.changes).path_set(9, &vrf("red"), &services);
    let prefix = "10.9.0.0/24".parse().unwrap();
    (run.saver).note_route(&vrf("red"), prefix, Some(PathSetId(9)));
    run.saver.flush();
    drop(run);
    let run = router.start(VPNS);
    assert!(run.resolver.path_sets().any(|set| set.2 == services));
}
