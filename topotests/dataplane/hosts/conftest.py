from collections.abc import Iterator
from pathlib import Path

import pytest

from topotests.lib import Lab

from .topology import Network


@pytest.fixture(scope="module")
def net() -> Iterator[Network]:
    with Lab(Path(__file__).parent) as lab:
        yield Network(lab)
