from pathlib import Path

import pytest

from topotests.lib import Lab, traffic

from .topology import CE2, SIDE, build, rp_filter

pytestmark = pytest.mark.seg6


def test_rp_filter_stops_nothing_that_is_handed_to_a_vrf_device():
    with Lab(Path(__file__).parent) as lab:
        red = build(lab, vrf_devices=True)
        for mode in (1, 2):
            with rp_filter(red, "all", mode):
                traffic.transfer(red, lab["ce2"], CE2, 1 << 16)
                traffic.transfer(lab["ce1"], lab["side"], SIDE, 1 << 16)
