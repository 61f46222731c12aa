//! What the mirror works out by itself, against a fresh dump of the real kernel.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tokio::time::timeout;

use super::kernel::{ignore_routes_with_linkdown, ip, isolated};
use super::view::Follower;
use super::{PATIENCE, assert_converges, catch_up, with_links};
use crate::VrfName;
use crate::host::{Host, HostEvent, HostRoute, Prefixes, RouteKind};

/// Every route of every table, and not only the best.
fn all_routes(host: &Host) -> BTreeMap<(u32, Prefixes), Vec<HostRoute>> {
    let in_order = |route: &HostRoute| {
        let mut route = route.clone();
        // A notification lists an IPv6 route's hops from the newest, and a dump from the oldest.
        if let RouteKind::Forward(forwarding) = &mut route.kind {
            forwarding
                .hops
                .sort_by_key(|hop| (hop.ifindex, hop.gateway, hop.weight));
        }
        route
    };
    let tables = host.own_mirror().tables.iter();
    let routes = tables.flat_map(|(id, table)| {
        let keys = table.keys();
        keys.map(move |key| ((*id, key), table.at(key).iter().map(in_order).collect()))
    });
    routes.collect()
}

pub async fn assert_equals_dump(follower: &mut Follower, after: &str) {
    let deadline = Instant::now() + PATIENCE;
    loop {
        catch_up(follower).await;
        let [mirror, dump] = [&follower.host, &Host::open([]).unwrap()].map(all_routes);
        let keys = mirror.keys().chain(dump.keys());
        let mut all = keys.map(|key| (key, mirror.get(key), dump.get(key)));
        let Some(difference) = all.find(|it| it.1 != it.2) else {
            return;
        };
        assert!(
            Instant::now() < deadline,
            "after\n{after}\nthe mirror and a dump differ: {difference:#?}"
        );
        let _ = timeout(Duration::from_millis(50), follower.follow()).await;
    }
}

/// Waits until the mirror has seen all that has happened, and the kernel has acted on each carrier.
async fn quiesce(follower: &mut Follower) {
    let deadline = tokio::time::Instant::now() + Duration::from_millis(1200);
    while tokio::time::timeout_at(deadline, follower.follow())
        .await
        .is_ok()
    {}
}

/// Each step must change some route, and the mirror must follow it without reading the tables.
async fn assert_infers(routes: &str, steps: &[&str]) {
    let mut follower = with_links().await;
    quiesce(&mut follower).await;
    ip(routes);
    assert_equals_dump(&mut follower, routes).await;
    let dumps = follower.host.tracker.dumps();
    for step in steps {
        let before = all_routes(&follower.host);
        ip(step);
        let changed = async {
            while all_routes(&follower.host) == before {
                follower.follow().await;
            }
        };
        timeout(PATIENCE, changed).await.expect(step);
        assert_equals_dump(&mut follower, step).await;
        assert_converges(&mut follower, step).await;
    }
    quiesce(&mut follower).await;
    assert_equals_dump(&mut follower, "all the steps").await;
    assert_eq!(follower.host.tracker.dumps(), dumps);
}

const PLAIN: &str = "route add 10.8.0.0/16 via 10.0.0.2 metric 1
    route add 10.8.0.0/16 via 10.0.1.2 metric 2
    route add 10.9.0.0/16 via 10.0.0.2 table 7
    route add 10.7.0.0/16 dev eth0
    route add 10.6.0.0/16 dev eth0 scope host
    route add local 10.5.0.0/16 dev eth0
    route add 10.4.0.0/16 via inet6 2001:db8::2 dev eth0
    route add blackhole 10.3.0.0/16
    route add fc00::/16 via 2001:db8::2 metric 1
    route add fc00::/16 via 2001:db8:1::2 metric 2
    route add fc01::/16 from fd00::/16 via 2001:db8::2
    route add unreachable fc02::/16";

const MULTIPATH: &str =
    "route add 10.8.0.0/16 nexthop via 10.0.0.2 weight 2 nexthop via 10.0.1.2 nexthop via 10.0.2.2
    route add 10.9.0.0/16 nexthop via 10.0.0.2 nexthop via 10.0.0.3";

const IPV6_MULTIPATH: &str = "route add fc00::/16 nexthop via 2001:db8::2 weight 2 nexthop via 2001:db8:1::2 nexthop via 2001:db8:2::2";

const OBJECTS: &str = "nexthop add id 1 via 10.0.0.2 dev eth0
    nexthop add id 2 via 10.0.1.2 dev eth1
    nexthop add id 3 group 1/2,3
    nexthop add id 4 via 10.0.2.2 dev eth2
    nexthop add id 11 via 2001:db8::2 dev eth0
    nexthop add id 12 via 2001:db8:1::2 dev eth1
    nexthop add id 13 group 11/12,3
    route add 10.7.0.0/16 nhid 1
    route add 10.8.0.0/16 nhid 3
    route add 10.9.0.0/16 nhid 4
    route add 10.6.0.0/16 nhid 13
    route add fc00::/16 nhid 11
    route add fc01::/16 nhid 13";

#[test]
fn a_link_that_goes_down_or_away_takes_its_routes() {
    let steps = [
        "link set eth0 down",
        "link set eth0 up",
        "link del eth0",
        "link del eth1",
    ];
    isolated(assert_infers(PLAIN, &steps));
}

#[test]
fn ipv6_routes_go_with_their_link_where_the_kernel_is_told_not_to_report_that() {
    isolated(async {
        std::fs::write("/proc/sys/net/ipv6/route/skip_notify_on_dev_down", "1").unwrap();
        assert_infers(PLAIN, &["link set eth0 down"]).await;
    });
}

#[test]
fn routes_lose_and_regain_their_carrier() {
    let routes = [
        PLAIN,
        &MULTIPATH.replace(".0.0/16", ".1.0/24"),
        &IPV6_MULTIPATH.replace("fc00", "fc09"),
    ]
    .join("\n");
    let steps = [
        "link set peer0 down",
        "link set peer1 down\nlink set peer2 down",
        "link set peer0 up",
    ];
    isolated(assert_infers(&routes, &steps));
}

#[test]
fn routes_die_and_revive_with_their_carrier_where_the_kernel_is_told_to_ignore_them() {
    isolated(async {
        for scope in ["ipv4/conf/all", "ipv6/conf/default"] {
            ignore_routes_with_linkdown(scope, true);
        }
        assert_infers(PLAIN, &["link set peer0 down", "link set peer0 up"]).await;
    });
}

#[test]
fn a_multipath_route_loses_the_next_hops_of_a_link() {
    let routes = [MULTIPATH, IPV6_MULTIPATH].join("\n");
    isolated(assert_infers(
        &routes,
        &["link set eth0 down", "link set eth1 down"],
    ));
}

#[test]
fn an_ipv4_multipath_route_goes_whole_with_any_of_its_links() {
    isolated(assert_infers(
        MULTIPATH,
        &["link set eth2 down", "link del eth2"],
    ));
}

#[test]
fn next_hop_objects_go_with_their_link_and_leave_their_groups() {
    let steps = ["nexthop del id 4", "link set eth0 down", "link del eth1"];
    isolated(assert_infers(OBJECTS, &steps));
}

#[test]
fn only_the_last_ipv4_address_of_a_link_takes_its_routes() {
    let routes = [
        PLAIN,
        &MULTIPATH.replace(".0.0/16", ".1.0/24"),
        "nexthop add id 1 via 10.0.0.2 dev eth0\nroute add 10.2.0.0/16 nhid 1",
    ]
    .join("\n");
    let steps = [
        "address add 10.0.9.1/24 dev eth0",
        "address del 10.0.0.1/24 dev eth0",
        "address del 10.0.9.1/24 dev eth0",
    ];
    isolated(assert_infers(&routes, &steps));
}

#[test]
fn what_cannot_be_worked_out_is_read() {
    isolated(async {
        let mut follower = with_links().await;
        let step = async |follower: &mut Follower, step: &str| {
            ip(step);
            assert_equals_dump(follower, step).await;
        };
        for each in [
            MULTIPATH,
            IPV6_MULTIPATH,
            "link set eth0 down",
            "link set eth0 up",
            "route add fc01::/16 via 2001:db8:1::2 mtu 1400",
            "link set eth1 mtu 1300",
            "address add 10.0.9.1/24 dev eth1\nroute add 10.7.0.0/16 via 10.0.2.2 src 10.0.9.1",
            "route add 10.6.0.0/16 via 10.0.2.2 src 10.0.9.1 table 7",
            "address del 10.0.9.1/24 dev eth1",
            "nexthop add id 1 via 10.0.2.2 dev eth2\nroute add 10.5.0.0/16 nhid 1",
            "link set peer2 down",
        ] {
            step(&mut follower, each).await;
        }
        std::fs::write("/proc/sys/net/ipv4/nexthop_compat_mode", "0").unwrap();
        step(
            &mut follower,
            "nexthop add id 2 via 10.0.1.2 dev eth1\nroute add 10.4.0.0/16 nhid 2",
        )
        .await;
        step(&mut follower, "link set eth1 down").await;
    });
}

#[test]
fn a_link_that_goes_down_disturbs_its_vrf() {
    isolated(async {
        let mut follower = with_links().await;
        quiesce(&mut follower).await;
        ip("link set eth0 down");
        let disturbed = HostEvent::Disturbed(VrfName::default());
        let told = async { while !follower.host.changes().await.contains(&disturbed) {} };
        timeout(PATIENCE, told).await.expect("the event");
    });
}
