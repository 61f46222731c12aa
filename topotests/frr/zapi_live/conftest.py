"""One router for a whole module, with a host behind the default VRF and one behind the VRF red."""

from collections.abc import Callable, Iterator
from pathlib import Path

import pytest

from topotests.lib import FrrRelease, Lab, Node

from .watcher import Watcher


@pytest.fixture(scope="module")
def router(frr: FrrRelease) -> Iterator[Node]:
    with Lab(Path(__file__).parent, frr) as lab:
        pe, host = lab.router("pe"), lab.host("host")
        red = pe.add_vrf("red")
        lab.link(pe.interface("core0", "2001:db8:c::1/64"), host.interface("eth0"))
        customer = red.interface("cust0", "192.0.2.1/24", "2001:db8:1::1/64")
        lab.link(customer, host.interface("eth1"), mtu=1400)
        pe.frr.start("bgpd")
        yield pe


@pytest.fixture
def watch(router: Node) -> Iterator[Callable[..., Watcher]]:
    """Starts clients that end with the test. None may have met a message that it cannot read."""
    started: list[Watcher] = []

    def start(*settings: str) -> Watcher:
        started.append(Watcher(router, *settings))
        return started[-1]

    yield start
    for watcher in started:
        if watcher.process.running:
            counters = watcher.status()["counters"]
            watcher.process.kill()
            assert counters["malformed"] == 0


@pytest.fixture
def client(watch: Callable[..., Watcher]) -> Watcher:
    watcher = watch()
    watcher.expect("connection", event="connected")
    return watcher
