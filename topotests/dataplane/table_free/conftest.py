from collections.abc import Iterator

import pytest

from topotests.lib import Lab
from topotests.lib._shared.forwarding.topology import FOLDER, Network

SIDS = """
[[sid]]
address = "fc00:1:f::/48"
behavior = "End.TF"
ports = { "0xabcd" = "core1", "2" = "core2", "3" = "red/cust0" }

[[sid]]
address = "fc00:1:2:f::/64"
behavior = "End.TF"
vlan-bits = 12
port-bits = 4
ports = { "7" = "core1" }

[[sid]]
address = "fc00:1:3:4:f::/80"
behavior = "End.TF"
vlan-bits = 0
port-bits = 0
ports = { "0" = "core1" }
"""


@pytest.fixture(scope="module")
def router() -> Iterator[Network]:
    with Lab(FOLDER) as lab:
        network = Network(lab)
        network.srv6d.start(network.r1.config_file("srv6d.toml").read_text() + SIDS)
        yield network


@pytest.fixture
def net(router: Network) -> Iterator[Network]:
    """The `forwarding` lab's router, with End.TF SIDs. What a test adds to its file is undone."""
    config = router.srv6d.config()
    yield router
    if router.srv6d.config() != config:
        router.srv6d.reload(config)
    assert not any(router.r1.kernel_routing().values())
