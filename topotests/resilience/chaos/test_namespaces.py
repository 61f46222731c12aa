"""Faults on two PEs with namespace VRFs, of which one stands alone and the other has zebra."""

from pathlib import Path

import pytest

from topotests.lib import FrrRelease, Lab, wait_for

from .network import ROOMY, Kind, Network
from .probes import flows, wait_until_carried
from .rounds import shake


@pytest.fixture(scope="module")
def network():
    # zebra 10.3 can crash once a namespace has been deleted.
    with Lab(Path(__file__).parent, FrrRelease.find("8.4")) as lab:
        yield Network(lab, Kind("fastpath"), Kind("fastpath", zebra=True))


@pytest.fixture
def jumbo(network):
    """Flows with packets of 4,000 bytes, which must pass again soon after the test."""
    for cable in (cable for pe in network.pes for cable in pe.sites):
        cable.mtu, cable.intact = 4000, False
    network.mend()
    large = [flow for flow in flows(network, steady=False) if flow.mtu == 4000]
    wait_until_carried(large)
    yield large
    wait_until_carried(large)


def send_until_dropped(some_flows, srv6d, reason):
    before = srv6d.drops()[reason]

    def dropped():
        for flow in some_flows:
            with flow.open() as sender:
                flow.send(sender, b"")
        return srv6d.drops()[reason] > before

    wait_for(f"drops as {reason}", dropped)


def test_a_core_port_that_the_kernel_has_for_a_while_does_not_shrink_the_far_pes_tunnels(
    network, jumbo
):
    srv6d = network.pes[0].node.srv6d
    config = srv6d.config()
    srv6d.reload(config.replace('"core1", ', ""))
    send_until_dropped(jumbo, srv6d, "unlisted-interface")
    srv6d.reload(config)


def test_a_chain_carries_large_packets_again_once_the_core_port_does(network, jumbo):
    port = network.cores[1].near
    port.interface.set("mtu 1500")
    chains = [flow for flow in jumbo if flow.service == "chain"]
    send_until_dropped(chains, port.node.srv6d, "too-big")
    port.interface.set(f"mtu {ROOMY}")


@pytest.mark.parametrize("rounds", [20, pytest.param(200, marks=pytest.mark.thorough)])
def test_rounds_of_faults_end_in_the_state_of_a_fresh_start(network, rounds):
    shake(network, rounds=rounds)
