from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import pytest

from topotests.lib import Lab
from topotests.lib._shared.behaviors.topology import Network


@pytest.fixture(scope="package")
def network() -> Iterator[Network]:
    with Lab(Path(__file__).parent) as lab, closing(Network(lab)) as network:
        yield network


@pytest.fixture
def net(network: Network) -> Iterator[Network]:
    """The one network, with the configuration that it started with."""
    yield network
    network.reconfigure()
