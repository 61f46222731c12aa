"""End-of-RIB after a start, with a zebra that is slow to hand over a large VRF's routes."""

from ipaddress import IPv4Address
from pathlib import Path

from topotests.lib import Lab
from topotests.lib._shared.bgp import add_site, join
from topotests.lib._shared.bgp_restart.topology import config
from topotests.lib._shared.l3vpn.topology import WEST
from topotests.lib._shared.peer import KEEPALIVE, UPDATE, Peer, message, open_message

ROUTES = 5000
END_OF_RIB = bytes.fromhex("0000 0007 900f0003 000180")
# The length, the label and the route distinguisher 192.0.2.1:1 of a /24.
NLRI = bytes.fromhex("70 000031 0001c00002010001")


def test_end_of_rib_follows_the_last_route():
    with Lab(Path(__file__).parent) as lab:
        pe1, h2 = lab.router("pe1"), lab.host("h2")
        add_site(pe1, 1)
        join(pe1, h2, link=1)
        networks = (IPv4Address("100.0.0.0") + 256 * number for number in range(ROUTES))
        pe1.vrfs["red"].ip(*(f"route add {network}/24 via 10.1.0.2" for network in networks))
        pe1.frr.start(config="")
        text = config(WEST, 'dataplane = "fastpath"', "fd00:1::2", "passive = true")
        text = text.replace("frr.enabled = false", "").replace('"connected", "static"', '"kernel"')
        zebra = pe1.frr.daemons["zebra"]
        with zebra.paused():
            pe1.srv6d.start(text, wait=False)
            pe1.srv6d.expect("neighbors", [{"state": "active"}])
            peer = Peer(h2, "fd00:1::2")
            peer.send(open_message() + message(KEEPALIVE))
            pe1.srv6d.expect("neighbors", [{"state": "established"}])
        with peer:
            routes = 0
            while (body := peer.receive(UPDATE)) != END_OF_RIB:
                assert body is not None
                routes += body.count(NLRI)
        assert routes == ROUTES
