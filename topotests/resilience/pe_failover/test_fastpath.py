"""A PE of a dual-homed site fails, with more prefixes than the fast path takes in one batch."""

from pathlib import Path

import pytest

from topotests.lib import Lab, wait_for
from topotests.lib._shared.peer import Peer

from . import site

PREFIXES = 7000


@pytest.fixture(scope="module")
def lab():
    with Lab(Path(__file__).parent) as lab:
        site.build(lab, "fastpath")
        yield lab


@pytest.mark.parametrize(("how", "preference"), site.CASES)
def test_traffic_moves_to_the_other_pe(lab, how, preference):
    before = lab["pe1"].srv6d.drops()["no-route"]
    outcome = site.fail_over(lab, PREFIXES, how, preference)
    outcome.check(how)
    assert lab["pe1"].srv6d.drops()["no-route"] - before == len(outcome.lost)


def test_a_flood_of_routes_reaches_the_kernel_and_leaves_it(lab):
    pe1 = lab["pe1"]

    def in_kernel():
        return {route["dst"] for route in pe1.vrfs["red"].ip_json("-4 route show proto 86")}

    every = {f"{site.network(number)}/24" for number in range(PREFIXES)}
    pe1.ip(f"route replace {site.locator(site.OTHER)}")
    site.expect_imported(lab, 0)
    with Peer(lab["h2"], "fd00:1::3") as peer:
        peer.establish()
        peer.send(site.advertisements(PREFIXES, site.OTHER, 100))
        wait_for("every route in the kernel", lambda: in_kernel() == every)
    wait_for("no route in the kernel", lambda: not in_kernel())


def test_a_connected_prefix_goes_with_its_ports_carrier(lab):
    site.check_carrier(lab)
