//! VRFs that are namespaces come and go.

use tokio::time::timeout;

use super::PATIENCE;
use super::kernel::{ip, ip_in, isolated};
use crate::VrfName;
use crate::host::{BATCH, Host, HostEvent};

async fn wait_for(host: &mut Host, event: &HostEvent) {
    let arrival = async { while !host.changes().await.contains(event) {} };
    timeout(PATIENCE, arrival).await.expect("the event");
}

#[test]
fn a_namespace_is_a_vrf_while_it_exists() {
    isolated(async {
        let vrf: VrfName = "red".parse().unwrap();
        let prefix = "10.8.0.0/16".parse().unwrap();
        let mut host = Host::open([vrf.clone()]).unwrap();
        host.changes().await;
        let changed = HostEvent::Route {
            vrf: vrf.clone(),
            prefix,
        };
        for metric in [1, 2] {
            assert!(!host.has_vrf(&vrf) && host.route(&vrf, &prefix).is_none());
            ip("netns add red");
            wait_for(&mut host, &HostEvent::Vrf(vrf.clone())).await;

            ip_in(
                "red",
                &format!("route add blackhole {prefix} metric {metric}"),
            );
            wait_for(&mut host, &changed).await;
            assert_eq!(host.route(&vrf, &prefix).unwrap().metric, metric);
            assert!(host.route(&VrfName::default(), &prefix).is_none());

            ip("netns del red");
            wait_for(&mut host, &changed).await;
        }
    });
}

fn name(text: &str) -> VrfName {
    text.parse().unwrap()
}

fn blackholes(count: usize) -> String {
    let line = |n| format!("route add blackhole 10.{}.{}.0/24\n", n / 256, n % 256);
    (0..count).map(line).collect()
}

fn routes_of(vrf: &VrfName, events: &[HostEvent]) -> usize {
    let is_its = |it: &&HostEvent| matches!(it, HostEvent::Route { vrf: its, .. } if its == vrf);
    events.iter().filter(is_its).count()
}

#[test]
fn the_first_changes_and_those_after_set_vrfs_have_all_that_there_is() {
    isolated(async {
        let (red, blue) = (name("red"), name("blue"));
        for vrf in ["red", "blue"] {
            ip(&format!("netns add {vrf}"));
            ip_in(vrf, &blackholes(3 * BATCH));
        }
        let mut host = Host::open([red.clone(), name("absent")]).unwrap();
        assert_eq!(routes_of(&red, &host.changes().await), 3 * BATCH);
        assert!(host.is_settled());

        host.set_vrfs([blue.clone()]);
        let events = host.changes().await;
        assert_eq!(
            [&red, &blue].map(|it| routes_of(it, &events)),
            [3 * BATCH; 2]
        );
        assert!(host.is_settled() && host.has_vrf(&blue) && !host.has_vrf(&red));
    });
}

#[test]
fn a_requested_vrfs_routes_come_in_batches_until_the_host_is_settled() {
    isolated(async {
        let red = name("red");
        ip("netns add red");
        ip_in("red", &blackholes(3 * BATCH));
        let mut host = Host::open([]).unwrap();
        host.changes().await;
        for wanted in [Some(red.clone()), None] {
            host.request_vrfs(wanted.clone());
            let mut counts = Vec::new();
            while !host.is_settled() {
                counts.push(routes_of(&red, &host.changes().await));
            }
            assert_eq!(counts.iter().sum::<usize>(), 3 * BATCH);
            assert!(counts.iter().all(|count| *count <= BATCH), "{counts:?}");
            assert_eq!(host.has_vrf(&red), wanted.is_some());
        }
    });
}

#[test]
fn a_namespace_with_two_names_is_one_vrf_until_that_is_no_longer_wanted() {
    isolated(async {
        let (red, rose) = (name("red"), name("rose"));
        ip("netns add red");
        std::os::unix::fs::symlink("/run/netns/red", "/run/netns/rose").unwrap();
        let mut host = Host::open([red.clone(), rose.clone()]).unwrap();
        host.changes().await;
        assert!(host.has_vrf(&red));
        let failure = host.place(&rose).unwrap_err();
        assert!(failure.contains("another VRF's namespace too"), "{failure}");

        host.set_vrfs([rose.clone()]);
        host.changes().await;
        assert!(host.has_vrf(&rose) && !host.has_vrf(&red));
    });
}

#[test]
fn a_vrf_that_is_dropped_and_wanted_again_at_once_is_still_followed() {
    isolated(async {
        let (vrf, prefix) = (name("red"), "10.0.0.0/24".parse().unwrap());
        ip("netns add red");
        let mut host = Host::open([vrf.clone()]).unwrap();
        for _ in 0..20 {
            host.request_vrfs([]);
            host.request_vrfs([vrf.clone()]);
            host.changes().await;
        }
        while !host.is_settled() {
            host.changes().await;
        }
        ip_in("red", &blackholes(1));
        wait_for(&mut host, &HostEvent::Route { vrf, prefix }).await;
        assert_eq!(host.namespaces().count(), 2);
    });
}

#[test]
fn a_host_may_cross_threads_and_panics() {
    fn check<T: Send + Sync + std::panic::UnwindSafe>(_: &T) {}
    isolated(async {
        let mut host = Host::open([]).unwrap();
        check(&host);
        let task = tokio::spawn(async move { host.changes().await });
        assert!(
            task.await
                .unwrap()
                .contains(&HostEvent::Vrf(VrfName::default()))
        );
    });
}
