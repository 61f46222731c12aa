"""An SR policy and its binding SID on the kernel back end, which stands alone.

h1 -- r1 -- core
"""

from pathlib import Path

import pytest
from scapy.layers.inet6 import IPv6

from topotests.lib import Lab
from topotests.lib._shared import flows

pytestmark = pytest.mark.seg6

BINDING_SID = "fc00:0:1:b100::"
HEAVY, LIGHT, BACKUP = ("fc00:0:2::", "fc00:0:9::"), ("fc00:0:3::",), ("fc00:0:4::",)
WAYS_IN = {
    "prefix": flows.to_prefix,
    "binding-sid": flows.to_binding_sid(BINDING_SID, "2001:db8::"),
}


def routes(verb: str, *nodes: int) -> list[str]:
    return [f"route {verb} fc00:0:{node}::/48 via fd00::2" for node in nodes]


@pytest.fixture(scope="module")
def lab():
    with Lab(Path(__file__).parent) as lab:
        h1, r1, core = lab.host("h1"), lab.router("r1"), lab.host("core")
        lab.link(h1.interface("eth0", f"{flows.SOURCE}/64"), r1.interface("cust0"))
        lab.link(r1.interface("core0", "fd00::1/64"), core.interface("eth0", "fd00::2/64"))
        r1.ip(*routes("add", 2, 3, 4))
        r1.srv6d.start()
        r1.wait_for_ping("fd00::2")
        yield lab


def send(lab, packet, count=64):
    ends = lab["h1"].interface("eth0"), lab["r1"].interface("cust0")
    return flows.send(ends, list(map(packet, range(count))), [lab["core"].interface("eth0")])


@pytest.mark.parametrize("way", WAYS_IN)
def test_flows_are_shared_by_weight(lab, way):
    shares = flows.shares(send(lab, WAYS_IN[way], 200))
    assert set(shares) == {HEAVY, LIGHT}
    # 150 are due, with a standard deviation near 6.
    assert 115 < shares[HEAVY] < 185


def test_the_binding_sid_advances_the_packet_and_counts_it(lab):
    before = lab["r1"].srv6d.sid_packets(BINDING_SID)
    frames = send(lab, WAYS_IN["binding-sid"])
    assert {frame.getlayer(IPv6, 2).dst for frame in frames} == {"2001:db8::"}
    assert lab["r1"].srv6d.sid_packets(BINDING_SID) == before + len(frames)


def test_failover_and_return_change_the_next_hop_group_and_not_the_route(lab):
    r1, groups = lab["r1"], set()
    for verb, preference, lists in (("del", 100, {BACKUP}), ("add", 200, {HEAVY, LIGHT})):
        r1.ip(*routes(verb, 2, 3))
        candidate = {"active": True, "lists": [{"valid": True}] * len(lists)}
        r1.srv6d.expect("policies", [{"active_preference": preference, "candidates": [candidate]}])
        for packet in WAYS_IN.values():
            assert set(flows.shares(send(lab, packet))) == lists
        groups.add(r1.ip_json("-6 route show 2001:db8:e::/48")[0]["nhid"])
    assert len(groups) == 1
