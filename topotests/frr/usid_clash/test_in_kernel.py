"""The kernel back end learns of isisd's uAs from the kernel's table, where `ip` puts one here."""

from pathlib import Path

import pytest

from topotests.lib import Lab, wait_for

pytestmark = pytest.mark.seg6

CONFIG = """
dataplane = "kernel"
frr.enabled = false
locator = [{ name = "main", prefix = "fc00:0:1::/48", usid = true }]
route = [{ to = "2001:db8:3::/64", segments = ["fc00:0:2::", "fc00:0:3:fe06::"] }]
"""
UA = "fc00:0:1:1::/64 encap seg6local action End.X nh6 fd00::2 dev core0 proto 187"


def test_the_kernels_route_is_packed_only_while_there_is_no_low_function():
    with Lab(Path(__file__).parent) as lab:
        r1 = lab.router("r1")
        lab.link(r1.interface("core0", "fd00::1/64"), r1.interface("core1"))
        r1.ip("route add fc00:0:2::/48 via fd00::2", f"route add {UA}")

        def expect(segments):
            def probe():
                return f"[ {segments} ]" in r1.run("ip -6 route show 2001:db8:3::/64")

            wait_for(f"the route to have {segments}", probe)

        r1.srv6d.start(CONFIG)
        expect("fc00:0:2:: fc00:0:3:fe06::")
        r1.ip(f"route delete {UA}")
        expect("fc00:0:2:3:fe06::")
