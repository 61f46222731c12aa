"""Both back ends keep the domain's edge closed, with a VRF device."""

from pathlib import Path

import pytest

from topotests.kernel_backend.bench import CORE2, CUST, Bench
from topotests.lib import Lab

from . import cases

pytestmark = pytest.mark.seg6


@pytest.fixture(scope="module")
def idle():
    with Lab(Path(__file__).parent) as lab:
        yield Bench(lab, "r1")


@pytest.fixture(scope="class")
def bench(idle, request):
    idle.start(request.cls.DATAPLANE, cases.CONFIG.replace("route = [", f"route = [{IN_RED}"))
    yield idle
    idle.srv6d.stop()


IN_RED = f'{{ vrf = "red", to = "10.60.0.0/16", segments = ["{cases.FAR}"] }}, '


class TestKernel(cases.AnyTable, cases.InVrf):
    DATAPLANE = "kernel"


class TestFastPath(cases.InVrf):
    DATAPLANE = "fastpath"

    def test_an_external_port_that_is_not_listed_is_guarded_too(self, bench):
        default = f'vrf = "red", to = "::/0", segments = ["{cases.OTHER}"]'
        with cases.edited(bench, ("'cust0', ", "")), bench.also("route", default):
            cases.assert_leaves(bench, CUST, self.attack(), CORE2)
            with bench.also("interface", self.EXTERNAL):
                cases.assert_dropped(bench, CUST, self.attack(), "external")
