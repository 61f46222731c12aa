"""ce1 - pe1 - pe2 - ce2, with an L3VPN, a policy and a line. pe1 is the one that is watched."""

from collections.abc import Iterator
from pathlib import Path

import pytest

from topotests.lib import Lab
from topotests.lib._shared.bgp import expect_sids, join
from topotests.lib._shared.l3vpn.topology import EAST, SITES, attach
from topotests.lib._shared.peer import Peer, route


@pytest.fixture(scope="module")
def lab() -> Iterator[Lab]:
    with Lab(Path(__file__).parent) as lab:
        pe1, pe2 = lab.router("pe1"), lab.router("pe2")
        join(pe1, pe2, link=1)
        pe2.ip("address add fd00:1::3/64 dev core1")
        for site, far in (SITES, SITES[::-1]):
            ce, pe = lab.host(site.ce), lab[site.pe]
            attach(site, ce, "red")
            ce.ip(*(f"route add default via {via}" for via in site.pe_address.values()))
            pe.ip(f"route add fc00:0:{far.number}::/48 via fd00:1::{far.number}")
            # The line's ends send nothing by themselves, so that its counts are exact.
            ce.sysctl("net.ipv6.conf.default.disable_ipv6", 1)
            lab.link(ce.interface("eth1"), pe.interface("line0"))
        pe1.frr.start(config="")
        pe1.srv6d.start()
        pe2.srv6d.start()
        with Peer(pe2, "fd00:1::2") as peer:
            peer.establish()
            peer.send(route("10.2.0.0/24"))
            expect_sids(pe1, "10.2.0.0/24", "fc00:0:2:e004::")
            for address in EAST.ce_address.values():
                lab["ce1"].wait_for_ping(address)
            yield lab
