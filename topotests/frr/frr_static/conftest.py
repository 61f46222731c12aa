"""staticd's SRv6 reaches the fast path by FPM.

h1 - r1 - r2 - h2      r1 has FRR 10.3, and a second link to h2. r2 has only srv6d.
h3 - old - h2          `old` has FRR 8.4.
mixed                  Its VRFs are namespaces.
"""

from collections.abc import Iterator
from pathlib import Path

import pytest

from topotests.lib import FrrRelease, Lab
from topotests.lib.frr import ZEBRA_WITH_FPM


def build(lab: Lab) -> None:
    r1, r2, old, mixed = map(lab.router, ("r1", "r2", "old", "mixed"))
    h1, h2, h3 = map(lab.host, ("h1", "h2", "h3"))
    for n, router, host in ((1, r1, h1), (2, r2, h2), (3, old, h3)):
        port = router.interface("cust0", f"2001:db8:{n}::1/64", f"10.{n}.0.1/24")
        lab.link(port, host.interface("eth0", f"2001:db8:{n}::2/64", f"10.{n}.0.2/24"))
        host.ip(f"route add default via 2001:db8:{n}::1")
    near, far = "2001:db8:c0::1/64", "2001:db8:c0::2/64"
    lab.link(r1.interface("core0", near), r2.interface("core0", far), mtu=1600)
    r1.ip("route add fc00:0:2::/48 via 2001:db8:c0::2")
    r2.ip("route add fc00:0:1::/48 via 2001:db8:c0::1")
    near, far = "2001:db8:c1::1/64", "2001:db8:c1::2/64"
    lab.link(r1.interface("core1", near), h2.interface("eth1", far))
    lab.link(old.interface("core0"), h2.interface("eth2", "2001:db8:9::2/64"))
    lab.link(old.interface("unlisted0"), h2.interface("eth3"))
    lab.link(mixed.interface("core0"), mixed.add_vrf("red").interface("cust1"))
    # staticd puts a uN on a link of this name.
    r1.ip("link add sr0 up type bridge")


@pytest.fixture(scope="module")
def lab() -> Iterator[Lab]:
    with Lab(Path(__file__).parent, FrrRelease.find("10.3")) as lab:
        build(lab)
        lab["old"].frr.release = FrrRelease.find("8.4")
        lab["r1"].frr.pathspace, lab["old"].frr.pathspace = "edge", "old"
        lab["r2"].srv6d.start()
        for name in ("r1", "old", "mixed"):
            lab[name].frr.start(ZEBRA_WITH_FPM)
            lab[name].srv6d.start()
        lab["h1"].wait_for_ping("2001:db8:2::2")
        yield lab
