"""Three routers that have no address, no route and no neighbour, and a tagged hop between two.

    h1 -- pe1 -- r1 == VLAN 100 == r2 -- r3 -- pe2 -- h2

The last End.TF SID each way decapsulates, so a PE receives plain IP.
"""

import tomllib
from pathlib import Path

import pytest
from scapy.layers.l2 import Dot1Q, Ether

from topotests.lib import Lab
from topotests.lib._shared.forwarding.topology import Neighbour, ip, is_probe, srh, udp
from topotests.lib.traffic import stream, transfer

pytestmark = pytest.mark.taps_routers

HERE = Path(__file__).parent
ROUTERS = ("r1", "r2", "r3")
SOURCE = "fc00:e:1::1"
EASTWARD = tomllib.loads((HERE / "pe1/srv6d.toml").read_text())["route"][0]["segments"]
# The last byte of each port's MAC address, as the PEs' segments spell it.
LINKS = [
    (("pe1", "core0", "e1"), ("r1", "west", "1a")),
    (("r1", "east", "1b"), ("r2", "west", "2a")),
    (("r2", "east", "2b"), ("r3", "west", "3a")),
    (("r3", "east", "3b"), ("pe2", "core0", "e2")),
]
# A customer's 1,500 bytes, an outer header, and an SRH of three: full frames fit exactly.
CORE_MTU = 1500 + 40 + 8 + 3 * 16


def mac(last):
    return f"02:00:00:00:00:{last}"


class Chain:
    def __init__(self, lab):
        self.lab = lab
        self.h1 = Neighbour("h1", lab.router("pe1"), "cust0", 1)
        self.h2 = Neighbour("h2", lab.router("pe2"), "cust0", 2)
        for name in ROUTERS:
            # Not even a link-local address.
            lab.router(name).sysctl("net.ipv6.conf.default.addr_gen_mode", 1)
        for ends in LINKS:
            ports = [lab[node].interface(name) for node, name, _ in ends]
            lab.link(*ports, mtu=CORE_MTU)
            for port, (_, _, last) in zip(ports, ends, strict=True):
                port.set(f"address {mac(last)}")
        for pe, first_hop in (("pe1", "1a"), ("pe2", "3b")):
            lab[pe].ip(
                f"neighbor add fe80::1 lladdr {mac(first_hop)} dev core0",
                "route add fc00::/16 via fe80::1 dev core0",
            )
        daemons = [lab[name].srv6d for name in ("pe1", *ROUTERS, "pe2")]
        for daemon in daemons:
            daemon.start(wait=False)
        for daemon in daemons:
            daemon.wait_until_ready()

    def capture(self, node, port="west"):
        return self.lab[node].interface(port).capture()


@pytest.fixture(scope="module")
def running():
    with Lab(HERE) as lab:
        yield Chain(lab)


@pytest.fixture
def chain(running):
    """After each test the three routers still know nothing, and have dropped nothing."""
    yield running
    for router in (running.lab[name] for name in ROUTERS):
        assert router.ip_json("neighbor show") == []
        assert router.ip_json("-4 route show") == router.ip_json("-6 route show proto kernel") == []
        own = [route["dst"] for route in router.ip_json("-6 route show")]
        assert set(own) <= {f"fc00:{router.name[1]}:f::/48"}
        assert not any(router.kernel_routing().values())
        assert {reason: n for reason, n in router.srv6d.drops().items() if n} == {}


def test_each_hop_sends_the_frame_that_its_sid_spells(chain, version):
    h1, h2 = chain.h1, chain.h2
    counted = [chain.lab[name].srv6d.show("sids")[0]["packets"] for name in ROUTERS]

    def inner(hops):
        return ip(h1.address[version], h2.address[version], hops) / udp()

    with (
        chain.capture("r2") as second,
        chain.capture("r3") as third,
        chain.capture("pe2", "core0") as last,
    ):
        h1.send(inner(64))
        frames = [capture.wait_for(is_probe)[0] for capture in (second, third, last)]

    def outer(left):
        header = ip(SOURCE, EASTWARD[2 - left], hops=62 + left)
        header.fl = frames[0]["IPv6"].fl
        return header / srh(EASTWARD, left) / inner(63)

    expected = [
        Ether(src=mac("1b"), dst=mac("2a")) / Dot1Q(vlan=100) / outer(1),
        Ether(src=mac("2b"), dst=mac("3a")) / outer(0),
        Ether(src=mac("3b"), dst=mac("e2")) / inner(62),
    ]
    assert [frame.original.hex(" ") for frame in frames] == [bytes(it).hex(" ") for it in expected]
    for name, before in zip(ROUTERS, counted, strict=True):
        assert chain.lab[name].srv6d.show("sids")[0]["packets"] > before


def test_bulk_tcp_crosses_with_default_offloads(chain, version):
    h1, h2 = chain.h1, chain.h2
    with (
        chain.capture("pe1", "cust0") as offered,
        chain.capture("r2") as eastward,
        chain.capture("r1", "east") as westward,
    ):
        transfer(h1.node, h2.node, h2.address[version], size=2 << 20)

    assert offered.has_gso(1514), "no GSO frame was sent"
    names = ("vlan.id", "ipv6.routing.segleft", "tcp.checksum.status", "frame.len")
    data, acknowledgements = eastward.fields("tcp", *names), westward.fields("tcp", *names)
    assert {tuple(row[:3]) for row in data} == {("100", "1", "1")}
    assert {tuple(row[:3]) for row in acknowledgements} == {("100", "0", "1")}
    assert max(int(row[3]) for row in data) == CORE_MTU + 18, "a tag does not count against the MTU"


def test_flows_stay_in_order(chain):
    stream(chain.h2.node, chain.h1.node, chain.h1.address[6], rounds=10, flows=8, burst=8)
