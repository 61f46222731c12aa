//! The mirror against the real kernel: after any change it comes to say what `ip` says.

mod commands;
mod inference;
pub mod kernel;
mod view;
mod vrfs;

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use tokio::time::timeout;

use super::RouteSource;
use crate::VrfName;
use crate::netlink::neighbor::solicit;
use kernel::{ip, isolated};
use view::Follower;

const PATIENCE: Duration = Duration::from_secs(30);

/// Gives the mirror what has happened so far, without waiting for its next tick.
async fn catch_up(follower: &mut Follower) {
    while timeout(Duration::from_millis(2), follower.follow())
        .await
        .is_ok()
    {}
}

async fn assert_converges(follower: &mut Follower, after: &str) {
    let deadline = Instant::now() + PATIENCE;
    loop {
        catch_up(follower).await;
        let (mirror, kernel) = (follower.view(), kernel::view());
        if mirror == kernel {
            return;
        }
        if Instant::now() > deadline {
            let keys: BTreeSet<_> = mirror.keys().chain(kernel.keys()).collect();
            let all = keys
                .into_iter()
                .map(|key| (key, mirror.get(key), kernel.get(key)));
            let differences: Vec<_> = all.filter(|it| it.1 != it.2).take(5).collect();
            panic!("after\n{after}\nthe mirror and the kernel differ: {differences:#?}");
        }
        let _ = timeout(Duration::from_millis(50), follower.follow()).await;
    }
}

async fn with_links() -> Follower {
    let commands: Vec<_> = (0..commands::LINKS).flat_map(commands::add_link).collect();
    ip(&commands.join("\n"));
    let mut follower = Follower::open();
    assert_converges(&mut follower, "the start").await;
    follower
}

/// Checks the mirror after each of the steps.
async fn assert_follows(steps: &[&str]) {
    let mut follower = with_links().await;
    for step in steps {
        ip(step);
        assert_converges(&mut follower, step).await;
    }
}

/// `SRV6D_SEED` tries other commands.
#[test]
fn the_mirror_follows_random_commands() {
    isolated(async {
        let seed = std::env::var("SRV6D_SEED").map_or(1, |seed| seed.parse().unwrap());
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut follower = with_links().await;
        let mut history = Vec::new();
        for _ in 0..250 {
            let commands = (0..rng.u8(1..5)).flat_map(|_| commands::random(&mut rng));
            let commands: Vec<_> = commands.collect();
            let mut running = kernel::attempt(&commands);
            // Half the time the mirror reads while the kernel is still changing.
            if rng.bool() {
                while running.try_wait().unwrap().is_none() {
                    catch_up(&mut follower).await;
                }
            }
            running.wait().unwrap();
            history.extend(commands);
            let recent = &history[history.len().saturating_sub(25)..];
            inference::assert_equals_dump(&mut follower, &recent.join("\n")).await;
            assert_converges(&mut follower, &recent.join("\n")).await;
        }
    });
}

#[test]
fn routes_that_the_kernel_removes_without_a_word_leave_the_mirror() {
    isolated(assert_follows(&[
        "route add 10.8.0.0/16 via 10.0.0.2
         route add 10.9.0.0/16 nexthop via 10.0.1.2 nexthop via 10.0.2.2
         nexthop add id 1 via 10.0.2.2 dev eth2
         route add 10.7.0.0/16 nhid 1",
        "address del 10.0.0.1/24 dev eth0",
        "nexthop del id 1",
        "link set eth1 down",
        "link set eth1 up",
    ]));
}

#[test]
fn an_ipv6_route_that_a_multipath_route_hid_from_dumps_is_found_when_that_goes() {
    isolated(assert_follows(&[
        "route add fc00::/16 via 2001:db8:0::2
         route append fc00::/16 dev eth1
         route append fc00::/16 via 2001:db8:0::3",
        "route del fc00::/16",
    ]));
}

#[test]
fn the_mirror_recovers_from_a_flood_that_overruns_netlink() {
    isolated(async {
        let mut follower = with_links().await;
        // Mostly for a table that is no VRF's, which keeps the comparison short.
        let noise = "route add 10.8.0.0/16 dev eth0 table 7\nroute del 10.8.0.0/16 table 7\n";
        let pause = follower.host.tracker.pause();
        for batch in 0..200 {
            ip(&format!(
                "{}route add 10.9.{batch}.0/24 via 10.0.0.2",
                noise.repeat(5000)
            ));
            if kernel::lost_notifications() > 0 {
                break;
            }
        }
        assert_ne!(kernel::lost_notifications(), 0);
        ip("route del 10.0.1.0/24\nroute add fc00::/16 via 2001:db8:1::2");
        drop(pause);
        assert_converges(&mut follower, "the flood").await;
    });
}

#[test]
fn a_dump_that_others_changes_make_the_kernel_skip_routes_in_loses_none() {
    isolated(async {
        const ROUTES: usize = 1500;
        let mut follower = with_links().await;
        let routes = |verb: &str, block: &str, count: usize| {
            let line = |n| format!("route {verb} {block}:{n:x}::/32 dev eth0\n");
            (1..=count).map(line).collect::<String>()
        };
        ip(&routes("add", "fd00", ROUTES));
        assert_converges(&mut follower, "adding routes").await;
        let mut churn = kernel::repeat(&(routes("add", "fc00", 40) + &routes("del", "fc00", 40)));
        let (vrf, block) = (VrfName::default(), "fd00::/16".parse::<IpNet>().unwrap());
        let enough = follower.host.tracker.dumps() + 10;
        while follower.host.tracker.dumps() < enough {
            // The mirror answers this with a dump.
            for value in [true, false] {
                kernel::ignore_routes_with_linkdown("ipv4/conf/eth1", value);
            }
            follower.host.changes().await;
            let all = follower.host.routes(&vrf);
            assert_eq!(all.filter(|it| block.contains(&it.0)).count(), ROUTES);
        }
        churn.wait().unwrap();
    });
}

#[test]
fn a_route_without_carrier_yields_to_the_next_where_the_kernel_is_told_to_ignore_it() {
    isolated(async {
        let mut follower = with_links().await;
        ip("route add 10.8.0.0/16 via 10.0.0.2 metric 1
            route add 10.8.0.0/16 via 10.0.1.2 metric 2
            route add fc00::/16 metric 1 nexthop via 2001:db8::2 nexthop via 2001:db8::3
            route add fc00::/16 via 2001:db8:1::2 metric 2
            link set peer0 down");
        for (ignore, metric) in [("0", 1), ("1", 2), ("0", 1)] {
            for scope in ["ipv4/conf/all", "ipv6/conf/all"] {
                kernel::ignore_routes_with_linkdown(scope, ignore == "1");
            }
            // The kernel may take a second to act on the carrier.
            while !kernel::view()["10.8.0.0/16"].ends_with(&(metric == 2).to_string()) {
                follower.follow().await;
            }
            assert_converges(&mut follower, ignore).await;
            for address in ["10.8.0.1", "fc00::1"] {
                let found = (follower.host).lookup(&VrfName::default(), address.parse().unwrap());
                assert_eq!(found.unwrap().1.metric, metric, "{address}");
            }
        }
    });
}

#[test]
fn soliciting_a_neighbor_leaves_its_entry_the_kind_that_it_is() {
    isolated(async {
        let follower = with_links().await;
        ip(
            "neighbor add 10.0.0.2 dev eth0 lladdr 02:00:00:00:00:02 nud permanent
            neighbor add 10.0.0.3 dev eth0 lladdr 02:00:00:00:00:03 nud stale extern_learn
            neighbor add 10.0.0.4 dev eth0 managed",
        );
        let own = follower.host.own();
        let ifindex = own.mirror().link_named("eth0").unwrap().ifindex;
        for (host, words) in [
            (2, &["PERMANENT"][..]),
            (3, &["extern_learn", "DELAY"]),
            (4, &["managed"]),
            (5, &["10.0.0.5"]),
        ] {
            solicit(&mut own.connection(), ifindex, [10, 0, 0, host].into()).unwrap();
            let entry = kernel::show(&format!("neighbor show 10.0.0.{host}"))[0].to_string();
            assert!(words.iter().all(|it| entry.contains(it)), "{entry}");
        }
    });
}

#[test]
fn a_route_tells_who_made_it_and_srv6ds_own_are_left_out() {
    isolated(async {
        let mut follower = with_links().await;
        ip("route add 10.8.0.0/16 via 10.0.0.2
            route add 10.8.1.0/24 via 10.0.0.2 proto bgp
            route add 10.8.2.0/24 via 10.0.0.2 proto isis
            route add 10.8.3.0/24 via 10.0.0.2 proto ospf
            route add 10.8.4.0/24 via 10.0.0.2 proto 86");
        assert_converges(&mut follower, "adding routes").await;
        for (address, source) in [
            ("10.0.0.1", RouteSource::Local),
            ("10.0.0.9", RouteSource::Connected),
            ("10.8.1.1", RouteSource::Bgp),
            ("10.8.2.1", RouteSource::Isis),
            ("10.8.3.1", RouteSource::Ospf),
            ("10.8.4.1", RouteSource::Static),
        ] {
            let found = follower
                .host
                .lookup(&VrfName::default(), address.parse().unwrap());
            assert_eq!(found.unwrap().1.source(), source, "{address}");
        }
    });
}
