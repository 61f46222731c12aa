"""A VPN whose PE has traffic of its own, over a core with no room for the encapsulation.

    ce1 ---- cust0
                   pe1 ==== pe2 ---- ce2
    side -- unlisted

The link to ce1 is numbered from 169.254/16, and ce1's site is behind it.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from topotests.lib import Lab, Namespace, wait_for

PE1, SITE1, SIDE, CE2 = "172.16.1.1", "10.1.0.2", "172.16.1.2", "10.2.0.2"
LINK_LOCAL_PE1, LINK_LOCAL_CE1 = "169.254.1.1", "169.254.1.2"
# What the link's 1500 bytes leave beside the outer header.
ROOM = 1460

CONFIG = """
dataplane = "fastpath"
source-address = "fc00:0:{near}::1"
frr.enabled = false
fastpath = {{ interfaces = ["core0", "red/cust0"], workers = 1 }}
sid = [{{ address = "fc00:0:{near}:d4::", behavior = "End.DT4", vrf = "red" }}]
"""
ROUTE = '[[route]]\nvrf = "red"\nto = "{}"\nsegments = ["fc00:0:{}:d4::"]\nmode = "encap-reduced"\n'


def build(lab: Lab, vrf_devices: bool = False) -> Namespace:
    """Returns pe1's VRF."""
    pe1, pe2 = lab.router("pe1"), lab.router("pe2")
    ce1, ce2, side = map(lab.host, ("ce1", "ce2", "side"))
    red1, red2 = (
        pe.add_vrf_device("red", 10) if vrf_devices else pe.add_vrf("red") for pe in (pe1, pe2)
    )
    lab.link(pe1.interface("core0", "fd00::1/64"), pe2.interface("core0", "fd00::2/64"))
    # First, so that the PE's own packets take their source from it.
    lab.link(red1.interface("unlisted", f"{PE1}/24"), side.interface("eth0", f"{SIDE}/24"))
    lab.link(
        red1.interface("cust0", f"{LINK_LOCAL_PE1}/30"),
        ce1.interface("eth0", f"{LINK_LOCAL_CE1}/30", f"{SITE1}/32"),
    )
    lab.link(red2.interface("cust0", "10.2.0.1/24"), ce2.interface("eth0", f"{CE2}/24"))
    red1.ip(f"route add {SITE1} via {LINK_LOCAL_CE1}")
    ce1.ip(f"route add default via {LINK_LOCAL_PE1} src {SITE1}")
    ce2.ip("route add default via 10.2.0.1")
    side.ip(f"route add default via {PE1}")
    for pe, near, far, prefix in [(pe1, 1, 2, "10.2.0.0/24"), (pe2, 2, 1, "0.0.0.0/0")]:
        pe.ip(f"route add fc00:0:{far}::/48 via fd00::{far}")
        pe.srv6d.start(CONFIG.format(near=near) + ROUTE.format(prefix, far))
    ce1.wait_for_ping(CE2)
    return red1


@contextmanager
def rp_filter(vrf: Namespace, scope: str, mode: int) -> Iterator[None]:
    """With no path MTU left over from another test."""
    for namespace in (vrf, vrf.lab["side"]):
        namespace.sysctl("net.ipv4.route.flush", 1)
    vrf.sysctl(f"net.ipv4.conf.{scope}.rp_filter", mode)
    try:
        yield
    finally:
        vrf.sysctl(f"net.ipv4.conf.{scope}.rp_filter", 0)


def wait_for_path_mtu(sender: Namespace) -> None:
    __tracebackhide__ = True

    def is_told() -> bool:
        assert not sender.pings(CE2, "-M do -s 1472 -W 0.2")
        vrf = f"vrf {sender.device}" if hasattr(sender, "device") else ""
        return f"mtu {ROOM}" in sender.run(f"ip route get {CE2} {vrf}")

    wait_for(f"{sender.name} to learn the tunnel's MTU", is_told, timeout=10)
