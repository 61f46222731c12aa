"""The flows inside one tunnel spread over the workers, though its outer header never differs."""

import pytest
from scapy.layers.inet import IP, TCP, UDP, fragment
from scapy.layers.inet6 import IPv6, IPv6ExtHdrSegmentRouting
from scapy.layers.l2 import Dot1Q, Ether

from topotests.lib import wait_for

from .topology import END, vpn

FLOWS = 64
MACS = {"src": "02:00:00:00:00:01", "dst": "02:00:00:00:00:02"}
V4, V6 = IP(src="10.1.0.2", dst="10.2.0.2"), IPv6(src="2001:db8:1::2", dst="2001:db8:2::2")
INSIDE = {
    "IPv4": (4, lambda n: V4 / UDP(sport=1000 + 2 * n, dport=9)),
    "IPv6": (41, lambda n: V6 / TCP(sport=1000 + n)),
    "addresses": (4, lambda n: IP(src=f"10.{n}.0.2", dst="10.2.0.2", proto=50)),
    "Ethernet": (143, lambda n: Ether(**MACS) / V6 / UDP(sport=1000 + n, dport=9)),
    "two tags": (143, lambda n: Ether(**MACS) / Dot1Q() / Dot1Q() / V4 / TCP(sport=1000 + n)),
}


@pytest.fixture(scope="module")
def shares():
    """Sends packets to p inside the tunnel, and returns how many each worker took."""
    with vpn('io = "af-packet"') as lab:
        srv6d, link = lab["p"].srv6d, lab["pe1"].interface("core0")
        outer = Ether(src=link.mac(), dst=lab["p"].interface("to-pe1").mac())
        outer /= IPv6(src="fc00:0:1::1", dst=END, fl=0)

        def send(protocol, packets, srh=True):
            header = outer / IPv6ExtHdrSegmentRouting(addresses=[END]) if srh else outer.copy()
            header.lastlayer().nh = protocol
            before = srv6d.worker_packets()
            link.send([header / bytes(packet) for packet in packets])

            def taken():
                now = [a - b for a, b in zip(srv6d.worker_packets(), before, strict=True)]
                return sum(now) >= len(packets) and now

            return wait_for("the workers to take them", taken)

        yield send


@pytest.mark.parametrize("srh", [True, False], ids=["SRH", "reduced"])
@pytest.mark.parametrize("inside", INSIDE)
def test_each_worker_gets_its_share(shares, inside, srh):
    protocol, packet = INSIDE[inside]
    assert min(shares(protocol, [packet(n) for n in range(FLOWS)], srh)) >= FLOWS / 4


def test_the_fragments_of_a_packet_go_to_one_worker(shares):
    pieces = fragment(V4 / UDP() / bytes(range(256)) / bytes(range(256)), fragsize=8)
    assert max(shares(4, pieces)) >= len(pieces)
