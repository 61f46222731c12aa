"""Linux alone, without srv6d: what the other seg6 labs take for granted."""

from pathlib import Path

import pytest

from topotests.lib import Lab, traffic

pytestmark = pytest.mark.seg6


def test_a_vrf_device_has_its_own_routes_and_sockets():
    with Lab(Path(__file__).parent) as lab:
        r1, h1 = lab.router("r1"), lab.host("h1")
        red = r1.add_vrf_device("red", 10)
        lab.link(red.interface("cust0", "10.1.0.1/24"), h1.interface("eth0", "10.1.0.2/24"))
        h1.ip("address add 10.2.0.1/32 dev lo")
        red.ip("route add 10.2.0.0/24 via 10.1.0.2")
        red.wait_for_ping("10.2.0.1")
        traffic.transfer(red, h1, "10.2.0.1", 1 << 16)
        assert not r1.pings("10.2.0.1")
