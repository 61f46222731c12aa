from collections.abc import Iterator

import pytest

from topotests.lib import Lab
from topotests.lib._shared.forwarding.topology import FOLDER, Network


@pytest.fixture
def net() -> Iterator[Network]:
    """A fresh network for each test, in which r1's kernel may neither forward nor send errors.

    It would do both, were srv6d not keeping the packets from it: forwarding is on there.
    """
    with Lab(FOLDER) as lab:
        network = Network(lab)
        network.srv6d.start()
        yield network
        for namespace in (network.r1, network.red):
            counters = namespace.kernel_routing()
            assert counters
            assert not any(counters.values()), f"the kernel of {namespace.name} routed: {counters}"
