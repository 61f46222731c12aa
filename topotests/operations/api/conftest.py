"""ce1 - pe1 - pe2 - ce2. Each CE has a routed link and a port for a line, and neither is served."""

from collections.abc import Iterator
from pathlib import Path

import pytest

from topotests.lib import Lab, Node
from topotests.lib._shared.api_client import Api

HERE = Path(__file__).parent


@pytest.fixture(scope="module")
def lab() -> Iterator[Lab]:
    with Lab(HERE) as lab:
        pes = [lab.router("pe1"), lab.router("pe2")]
        one, other = (pe.interface("core0", f"2001:db8::{n}/64") for n, pe in enumerate(pes, 1))
        lab.link(one, other, mtu=1600)
        for n, pe in enumerate(pes, 1):
            ce, red = lab.host(f"ce{n}"), pe.add_vrf("red")
            lab.link(
                red.interface("cust0", f"10.{n}.0.1/24"), ce.interface("eth0", f"10.{n}.0.2/24")
            )
            lab.link(pe.interface("line0"), ce.interface("eth1", f"172.16.0.{n}/24"))
            ce.ip(f"route add default via 10.{n}.0.1")
            pe.ip(f"route add fc00:0:{3 - n}::/48 via 2001:db8::{3 - n}")
            pe.srv6d.start()
        yield lab


@pytest.fixture
def pe1(lab: Lab) -> Iterator[Node]:
    """pe1, which is put back as it was after the test."""
    node = lab["pe1"]
    config = node.srv6d.config()
    yield node
    if node.srv6d.config() != config or not node.srv6d.process.running:
        node.srv6d.kill()
        node.srv6d.start(config, wait=False)
    with Api(node) as api:
        api.call("Apply", replace_all=True)
    node.srv6d.wait_until_ready()


@pytest.fixture
def api(pe1: Node) -> Iterator[Api]:
    with Api(pe1) as api:
        yield api
