"""The announced locator, as a neighbour sees it through BGP, IS-IS and OSPFv3."""

from pathlib import Path

import pytest

from topotests.lib import Lab

LOCATOR = "fc00:0:1::/64"
PROTOCOLS = ("bgp", "isis", "ospf6")


@pytest.fixture(scope="module")
def router(frr):
    with Lab(Path(__file__).parent, frr) as lab:
        r1, r2 = lab.router("r1"), lab.router("r2")
        lab.link(
            r1.interface("core0", "2001:db8:c::1/64"), r2.interface("core0", "2001:db8:c::2/64")
        )
        for node in r1, r2:
            node.frr.start("bgpd", "isisd", "ospf6d")
        yield r1


def test_one_line_advertises_the_locator_until_the_client_dies(client, router):
    neighbour = router.lab["r2"]
    client.expect("connection", vrf_backend="device")
    client.want({"announce": LOCATOR})
    client.expect("announcement", prefix=LOCATOR, state="installed")
    hop = {"interfaceName": "core0", "active": True, "blackhole": None}
    learned = [{"protocol": protocol, "nexthops": [hop]} for protocol in PROTOCOLS]
    neighbour.frr.expect("show ipv6 route json", {LOCATOR: learned})

    others = {
        "2001:db8:5::/48": [{"protocol": "static", "installed": True}],
        "2001:db8:b::/48": [{"protocol": "bgp", "installed": True}],
    }
    router.frr.expect("show ipv6 route json", others)
    client.process.kill()
    neighbour.frr.expect("show ipv6 route json", {LOCATOR: None})
    router.frr.expect("show ipv6 route json", {LOCATOR: None, **others}, timeout=0)


def test_the_route_type_can_be_chosen_and_the_route_withdrawn(watch, router):
    prefix = "fc00:0:2::/48"
    client = watch("route-type=openfabric")
    client.want({"announce": prefix})
    route = {"protocol": "openfabric", "distance": 5, "nexthops": [{"blackhole": True}]}
    router.frr.expect("show ipv6 route json", {prefix: [route]})
    client.unwant({"announce": prefix})
    router.frr.expect("show ipv6 route json", {prefix: None})


def test_an_operators_static_route_wins_and_the_client_is_told(client, router):
    prefix = "fc00:0:5::/48"
    client.want({"announce": prefix})
    client.expect("announcement", prefix=prefix, state="installed")
    router.frr.configure(f"ipv6 route {prefix} blackhole")
    client.expect("announcement", prefix=prefix, state="superseded")
    router.frr.configure(f"no ipv6 route {prefix} blackhole")
    client.expect("announcement", prefix=prefix, state="installed")


def test_the_route_survives_the_end_of_the_process_that_was_replaced(watch, router):
    old = watch()
    old.want({"announce": "fc00:0:3::/48"})
    old.expect("announcement", state="installed")
    new = watch()
    new.want({"announce": "fc00:0:4::/48"})
    router.frr.expect("show ipv6 route json", {"fc00:0:4::/48": [{"installed": True}]})
    old.process.kill()
    left = {"fc00:0:3::/48": None, "fc00:0:4::/48": [{"installed": True}]}
    router.frr.expect("show ipv6 route json", left)
