"""A whole-port line keeps the PE's own frames off the port, and none of the customer's."""

from topotests.lib import Lab
from topotests.lib._shared.l2vpn.frames import datagram

from .topology import HERE

CONFIG = """
dataplane = "fastpath"
source-address = "fc00::1"
frr.enabled = false
fastpath.interfaces = ["west", "east"]
l2vpn = [
    { name = "west", interface = "west", local-sid = "fc00::a", segments = ["fc00::b"] },
    { name = "east", interface = "east", local-sid = "fc00::b", segments = ["fc00::a"] },
]
"""


def test_a_frame_from_the_ports_own_address_crosses_a_line():
    with Lab(HERE) as lab:
        pe, ce = lab.router("pe"), lab.host("ce")
        for port in ("west", "east"):
            lab.link(pe.interface(port), ce.interface(port))
        pe.srv6d.start(CONFIG)
        # The second MTU gives the port new sockets.
        for mtu in (1500, 2000):
            pe.interface("east").set(f"mtu {mtu}")
            own = bytes.fromhex(pe.interface("east").mac().replace(":", ""))
            frame = datagram()[:6] + own + datagram()[12:]
            with ce.interface("east").capture() as capture:
                pe.pings("ff02::1%east", "-W 0.1")
                ce.interface("west").send([frame] * 100)
                capture.wait_for(lambda it, frame=frame: it.original == frame, 100)
            assert [it for it in capture.frames() if it[6:12] == own] == [frame] * 100
