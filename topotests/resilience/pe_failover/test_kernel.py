"""A PE of a dual-homed site fails, on the kernel back end."""

from pathlib import Path

import pytest

from topotests.lib import Lab

from . import site, underlay

pytestmark = pytest.mark.seg6


def test_traffic_moves_to_the_other_pe():
    with Lab(Path(__file__).parent) as lab:
        site.build(lab, "kernel")
        for how, preference in [("locator", 200), ("session", 100), ("replaced", 200)]:
            site.fail_over(lab, 400, how, preference).check(how)
        site.check_carrier(lab)


@pytest.mark.parametrize("with_frr", [False, True], ids=["alone", "frr"])
def test_routes_that_would_carry_their_own_sids_are_not_used_and_nothing_flaps(with_frr):
    with Lab(Path(__file__).parent) as lab:
        pe1 = underlay.build(lab)
        if with_frr:
            pe1.frr.start(config="")
        with underlay.running(lab, underlay.SUMMARY, dataplane="kernel") as peer:
            underlay.check_own_locator(lab, peer)
            underlay.check_mutual_recursion(lab, peer)
