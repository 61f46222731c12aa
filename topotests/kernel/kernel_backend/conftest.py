from collections.abc import Iterator
from pathlib import Path

import pytest

from topotests.lib import Lab
from topotests.lib._shared.bench import Bench


@pytest.fixture(scope="package")
def bench() -> Iterator[Bench]:
    """One for all modules, so each test leaves it as it was. Its kernel starts out as a host."""
    with Lab(Path(__file__).parent) as lab:
        bench = Bench(lab, "r1")
        bench.router.sysctl("net.ipv4.ip_forward", 0)
        bench.router.sysctl("net.ipv6.conf.all.forwarding", 0)
        bench.start("kernel", bench.router.config_file("srv6d.toml").read_text())
        yield bench
