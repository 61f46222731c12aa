"""ce1 - pe1 - pe2 - ce2: an L3VPN with static routes in the core, so that only BGP can break it."""

from collections.abc import Iterator
from contextlib import contextmanager
from threading import Event, Thread

from topotests.lib import Lab, Node, scaled, traffic, wait_for
from topotests.lib._shared.l3vpn.topology import CORE_MTU, EAST, SITES, WEST, Site

KERNEL = 'dataplane = "kernel"'
FASTPATH = 'dataplane = "fastpath"\nfastpath.interfaces = ["core", "red/cust0"]'


def config(site: Site, dataplane: str, neighbor: str, keys: str = "") -> str:
    n = site.number
    return f"""
{dataplane}
source-address = "fc00:0:{n}::1"
frr.enabled = false
locator = [{{ name = "main", prefix = "fc00:0:{n}::/48" }}]

[[l3vpn]]
vrf = "red"
rd = "192.0.2.{n}:1"
import = ["65000:1"]
export = ["65000:1"]
redistribute = ["connected", "static"]

[bgp]
asn = 65000
router-id = "192.0.2.{n}"
listen = "[::]:179"

[[bgp.neighbor]]
address = "{neighbor}"
asn = 65000
{keys}
"""


def build(lab: Lab, vrf_devices: bool = False) -> None:
    for site in SITES:
        pe, ce = lab.router(site.pe), lab.host(site.ce)
        red = pe.add_vrf_device("red", 10) if vrf_devices else pe.add_vrf("red")
        near = red.interface("cust0", f"{site.pe_address[4]}/24", f"{site.pe_address[6]}/64")
        lab.link(near, ce.interface("eth0", f"{site.ce_address[6]}/64"))
        ce.ip(f"route add default via {site.pe_address[6]}")
        red.ip(f"route add {site.lan[6]} via {site.ce_address[6]}")
        red.wait_for_ping(site.ce_address[6])
    one, other = (lab[site.pe].interface("core", f"fd00:c::{site.number}/64") for site in SITES)
    lab.link(one, other, mtu=CORE_MTU)
    for near_site, far in (SITES, SITES[::-1]):
        lab[near_site.pe].ip(f"route add fc00:0:{far.number}::/48 via fd00:c::{far.number}")


def is_helping(pe: Node) -> bool:
    return "graceful restart" in (pe.srv6d.show("neighbors")[0]["last_error"] or "")


@contextmanager
def losing_nothing(lab: Lab) -> Iterator[None]:
    """Sends a datagram each way every few milliseconds, and expects all of them."""
    with (
        traffic.udp_listener(lab["ce1"], WEST.ce_address[6]) as west,
        traffic.udp_listener(lab["ce2"], EAST.ce_address[6]) as east,
    ):
        done, sent = Event(), list[bytes]()

        def send() -> None:
            while not done.wait(scaled(0.005)):
                sent.append(len(sent).to_bytes(4))
                west.sendto(sent[-1], east.getsockname())
                east.sendto(sent[-1], west.getsockname())

        sender = Thread(target=send)
        sender.start()
        try:
            wait_for("the first datagram", lambda: sent)
            yield
        finally:
            done.set()
            sender.join()
        for listener in (west, east):
            for expected in sent:
                assert listener.recv(4) == expected
