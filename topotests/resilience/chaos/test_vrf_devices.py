"""Faults on two PEs with VRF devices, one on each back end."""

from pathlib import Path

import pytest

from topotests.lib import Lab

from .network import Kind, Network
from .rounds import shake

pytestmark = pytest.mark.seg6


def test_rounds_of_faults_end_in_the_state_of_a_fresh_start():
    with Lab(Path(__file__).parent) as lab:
        kinds = (Kind(dataplane, vrf_devices=True) for dataplane in ("kernel", "fastpath"))
        shake(Network(lab, *kinds), rounds=4)
