"""`srv6d ping` against Linux's own End, and from a VRF device."""

from pathlib import Path

import pytest

from topotests.lib import Lab

from .test_ping import hops, ping
from .topology import CLIENT, END1, R1, SERVER

pytestmark = pytest.mark.seg6


def test_ping_and_traceroute_from_a_vrf_device_through_a_linux_end():
    with Lab(Path(__file__).parent) as lab:
        client, router, server = lab.host("client"), lab.router("router"), lab.host("server")
        red = client.add_vrf_device("red", 10)
        lab.link(red.interface("eth0", f"{CLIENT}/64"), router.interface("client", f"{R1}/64"))
        lab.link(
            router.interface("server", "2001:db8:99::2/64"),
            server.interface("eth0", f"{SERVER}/64"),
        )
        red.ip(f"route add ::/0 via {R1}")
        router.ip(f"route add {END1} encap seg6local action End dev server")
        server.ip("route add default via 2001:db8:99::2")
        for scope in ("all", "eth0"):
            server.sysctl(f"net.ipv6.conf.{scope}.seg6_enabled", 1)
        red.wait_for_ping(SERVER)

        arguments = f"{SERVER} --segments {END1} --json"
        assert ping(client, f"{arguments} --vrf red")["received"] == 5
        # Linux moves to the next segment first, and checks the hop limit as it forwards.
        trace = ping(client, f"{arguments} --vrf red --traceroute")
        assert hops(trace) == [(R1, SERVER, 0), (SERVER, None, None)]
