"""SR policies and micro-SIDs on the fast path.

              ,---- p1 (2) ----.
    h1 -- pe1 (1)    |         pe2 (4) -- h2
           |  `---- p2 (3) ----'  |
           `------- rr (9) -------'

A node's number is its uN in the block fc00::/32, and p2 also has 5. pe1 runs FRR, whose static
routes decide which first SIDs are reachable. bgpd on rr reflects the VPN's routes.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pytest
from scapy.layers.inet6 import IPv6

from topotests.lib import Lab
from topotests.lib._shared import flows

pytestmark = pytest.mark.taps_routers

HERE = Path(__file__).parent
NUMBERS = {"pe1": 1, "p1": 2, "p2": 3, "pe2": 4, "rr": 9}
LINKS = ["pe1 p1", "pe1 p2", "p1 p2", "p1 pe2", "p2 pe2", "pe1 rr", "pe2 rr"]
UNDERLAY = {"p1": {1: 1, 3: 3, 4: 4}, "p2": {1: 1, 4: 4}, "pe2": {1: 2}}
H2 = {4: "10.2.0.2", 6: "2001:db8:2::2"}
BINDING_SID = "fc00:0:1:f100::"
OVER_P1, OVER_P2, BACKUP = ("fc00:0:2:4::",), ("fc00:0:3:4::",), ("fc00:0:5:4::",)
HOPS = [("p1", "to-pe1"), ("p2", "to-p1"), ("pe2", "to-p2")]
# For each address of h2, the outer destination and segments left at each hop.
PACKED = {
    "10.2.0.99": ["fc00:0:2:3:e004:e046::", "fc00:0:3:e004:e046::", "fc00:0:e046::"],
    "10.2.0.98": ["fc00:b:2:1:: 2", "fc00:b:3:1::3 1", "fc00:0:4:e046:: 0"],
}


def address(node: int, other: int) -> str:
    """A node's address on its link to another."""
    return f"fd00:{min(node, other)}{max(node, other)}::{node}"


@pytest.fixture(scope="module")
def lab(frr):
    with Lab(HERE, frr) as lab:
        for name in NUMBERS:
            lab.router(name)
        for pair in map(str.split, LINKS):
            ends = [
                lab[near].interface(f"to-{far}", f"{address(NUMBERS[near], NUMBERS[far])}/64")
                for near, far in (pair, pair[::-1])
            ]
            lab.link(*ends, mtu=1600)
        for name, routes in UNDERLAY.items():
            for to, via in routes.items():
                lab[name].ip(f"route add fc00:0:{to}::/48 via {address(via, NUMBERS[name])}")
        for n in (1, 2):
            host, red = lab.host(f"h{n}"), lab[f"pe{n}"].add_vrf("red")
            lab.link(
                host.interface("eth0", f"10.{n}.0.2/24", f"2001:db8:{n}::2/64"),
                red.interface("cust0", f"10.{n}.0.1/24", f"2001:db8:{n}::1/64"),
            )
            host.ip(f"route add default via 10.{n}.0.1", f"route add default via 2001:db8:{n}::1")
        lab["p1"].ip(f"route add fc00:b:3::/48 via {address(3, 2)}")
        lab["h2"].ip(*(f"address add {host}/24 dev eth0" for host in PACKED))
        lab["rr"].frr.start("bgpd")
        lab["pe1"].frr.start()
        for name in ("p1", "p2", "pe2", "pe1"):
            lab[name].srv6d.start()
        for host in H2.values():
            lab["h1"].wait_for_ping(host)
        # Neighbours are resolved now, so that no burst has to wait for one.
        lab["pe1"].wait_for_ping(address(2, 1))
        lab["pe1"].wait_for_ping(address(3, 1))
        yield lab


def behind_pe1(lab):
    return [lab[name].interface("to-pe1") for name in ("p1", "p2")]


def from_h1(lab, packets):
    ends = lab["h1"].interface("eth0"), lab["pe1"].vrfs["red"].interface("cust0")
    return flows.send(ends, packets, behind_pe1(lab))


def steered(lab, count=64):
    return flows.shares(from_h1(lab, [flows.to_prefix(flow) for flow in range(count)]))


def bound(lab, count=64):
    packet = flows.to_binding_sid(BINDING_SID, then="2001:db8:f::1")
    ends = lab["rr"].interface("to-pe1"), lab["pe1"].interface("to-rr")
    return flows.send(ends, [packet(flow) for flow in range(count)], behind_pe1(lab))


def expect_lists(lab, preference: int | None, count: int) -> None:
    srv6d = lab["pe1"].srv6d
    lists = [{"valid": True}] * count + [{"valid": False}] * (2 - count) * (preference == 200)
    active = {"candidates": [{"active": True, "lists": lists}]} if preference else {}
    srv6d.expect("policies", [{"active_preference": preference, **active}])
    assert srv6d.metric("srv6d_policy_active_lists", policy="gold") == count


@contextmanager
def unreachable(lab, *nodes: int) -> Iterator[None]:
    """Takes pe1's routes to these locators out of FRR."""
    config = lab["pe1"].config_file("frr.conf").read_text().splitlines()
    lines = [line for line in config if any(f"fc00:0:{node}::/48" in line for node in nodes)]
    lab["pe1"].frr.configure("\n".join(f"no {line}" for line in lines))
    try:
        yield
    finally:
        lab["pe1"].frr.configure("\n".join(lines))
    expect_lists(lab, 200, 2)


def service_destinations(lab, version: int) -> set[str]:
    """The outer destinations of 64 flows to h2."""
    packets = [flows.between_hosts(version, H2[version], flow) for flow in range(64)]
    return {frame[IPv6].dst for frame in from_h1(lab, packets)}


def test_flows_are_shared_by_weight_and_each_keeps_its_list(lab):
    frames = []
    for first in range(0, 400, 50):
        frames += from_h1(lab, [flows.to_prefix(flow) for flow in range(first, first + 50)] * 2)
    shares = flows.shares(frames)
    assert set(shares) == {OVER_P1, OVER_P2}
    # 300 are due, with a standard deviation under 9.
    assert 250 < shares[OVER_P1] < 350


def test_traffic_leaves_an_invalid_list_then_the_candidate_and_returns(lab):
    with unreachable(lab, 2):
        expect_lists(lab, 200, 1)
        assert set(steered(lab)) == {OVER_P2}
    changes = lab["pe1"].srv6d.metric("srv6d_policy_path_changes_total")
    with unreachable(lab, 2, 3):
        expect_lists(lab, 100, 1)
        assert set(steered(lab)) == set(flows.shares(bound(lab))) == {BACKUP}
        assert "invalid: fc00:0:2:: is unreachable" in lab["pe1"].srv6d.cli("show", "policies")
        lab["h1"].wait_for_ping(H2[4])
    assert set(steered(lab)) == {OVER_P1, OVER_P2}
    assert lab["pe1"].srv6d.metric("srv6d_policy_path_changes_total") == changes + 2


def test_the_binding_sid_advances_the_packet_and_wraps_it_in_the_active_lists(lab):
    frames = bound(lab)
    assert set(flows.shares(frames)) == {OVER_P1, OVER_P2}
    inner = [frame.getlayer(IPv6, 2) for frame in frames]
    assert {(packet.dst, packet.payload.segleft) for packet in inner} == {("2001:db8:f::1", 0)}


def test_a_colored_vpn_route_takes_the_policy_with_its_service_sid_appended(lab, version):
    (vpn,) = lab["pe2"].srv6d.show("vpn")
    sid = vpn[f"sid_ipv{version}"]
    packed = {sid.replace("fc00:0:", f"fc00:0:{node}:4:") for node in (2, 3)}
    assert service_destinations(lab, version) == packed
    path = {"policy": "gold", "segments": ["fc00:0:2::", "fc00:0:4::", sid], "sent": [min(packed)]}
    lab["pe1"].srv6d.expect("routes", [{"origin": "bgp", "paths": [path]}])


def test_a_policy_that_is_down_leaves_the_plain_sid_and_takes_its_binding_sid_away(lab):
    srv6d = lab["pe1"].srv6d
    with unreachable(lab, 2, 3, 5):
        expect_lists(lab, None, 0)
        assert service_destinations(lab, 6) == {lab["pe2"].srv6d.show("vpn")[0]["sid_ipv6"]}
        lab["h1"].wait_for_ping(H2[6])
        down = {"installed": False, "problem": "policy gold is down"}
        srv6d.expect("sids", [{"sid": BINDING_SID, **down}])
        srv6d.expect("routes", [{"to": "2001:db8:e::/48", **down}])
        assert srv6d.metric("srv6d_policy_up", policy="gold") == 0
        assert srv6d.ready()


def test_a_route_whose_color_has_no_policy_is_not_steered(lab):
    pe2, colored = lab["pe2"].srv6d, lab["pe2"].srv6d.config()
    for config, policy in (
        (colored.replace("color = 100", "color = 101"), None),
        (colored, "gold"),
    ):
        pe2.reload(config)
        lab["pe1"].srv6d.expect("routes", [{"to": "10.2.0.0/24", "paths": [{"policy": policy}]}])


@pytest.mark.parametrize("host", PACKED, ids=["next-csid", "replace-csid"])
def test_a_packed_list_visits_each_router(lab, host):
    captures = [lab[node].interface(link).capture() for node, link in HOPS]
    lab["h1"].wait_for_ping(host)
    for capture, expected in zip(captures, PACKED[host], strict=True):
        with capture:
            rows = capture.fields(f"ip.dst == {host}", "ipv6.dst", "ipv6.routing.segleft")
        assert {" ".join(row).strip() for row in rows} == {expected}


def test_zebra_goes_on_announcing_a_locator_that_is_a_un(lab):
    lab["pe1"].srv6d.expect("sids", [{"sid": "fc00:0:1::", "length": 48, "installed": True}])
    announced = {"protocol": "babel", "selected": True, "installed": True}
    lab["pe1"].frr.expect("show ipv6 route json", {"fc00:0:1::/48": [announced]})
    through = flows.between_hosts(6, "fc00:0:1:3:4::", 0)
    ends = lab["rr"].interface("to-pe1"), lab["pe1"].interface("to-rr")
    (frame,) = flows.send(ends, [through], behind_pe1(lab))
    assert frame[IPv6].dst == "fc00:0:3:4::"


def test_a_loopback_address_inside_the_un_is_still_the_routers(lab):
    lab["pe1"].ip("address add fc00:0:1::1/128 dev lo")
    lab["rr"].wait_for_ping("fc00:0:1::1")
