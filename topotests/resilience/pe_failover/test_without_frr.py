"""The kernel's tables say which SIDs are reachable, and which routes to advertise."""

from pathlib import Path

import pytest

from topotests.lib import Lab
from topotests.lib._shared.bgp import expect_problem, expect_sids

from . import underlay
from .underlay import SUMMARY, advertisement, expect_told, locator, running, sid, site


@pytest.fixture(scope="module")
def lab():
    with Lab(Path(__file__).parent) as lab:
        underlay.build(lab)
        yield lab


def test_routes_that_would_carry_their_own_sids_are_not_used_and_nothing_flaps(lab):
    with running(lab, SUMMARY) as peer:
        underlay.check_own_locator(lab, peer)
        underlay.check_mutual_recursion(lab, peer)


def test_routes_and_sids_behind_a_port_go_with_its_carrier(lab):
    pe1, far_end = lab["pe1"], lab["ce1"].interface("eth0")
    stated = f'\n[[route]]\nto = "{locator(3)}"\nvia = "2001:db8:1::2"\n'
    over_the_port = [f"{to} via 2001:db8:1::2" for to in (site(7), locator(2))]
    with running(lab, *over_the_port, f"blackhole {site(8)}", more=stated) as peer:
        peer.send(advertisement(site(2), sid(2)) + advertisement(site(3), sid(3)))
        expect_told(peer, False, site(1), site(7), site(8), locator(2))
        pe1.srv6d.expect("vpn", [{"imported": 2, "exported": 5}])

        far_end.set("down")
        expect_told(peer, True, site(1), site(7), locator(2))
        # The core's subnet, and the blackhole, which stands for an aggregate.
        pe1.srv6d.expect("vpn", [{"exported": 2}])
        for pe in (2, 3):
            expect_problem(pe1, "routes", "problem", "is unreachable", to=site(pe))

        far_end.set("up")
        expect_told(peer, False, site(1), site(7), locator(2))
        for pe in (2, 3):
            expect_sids(pe1, site(pe), sid(pe))
