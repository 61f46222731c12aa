"""Both back ends keep the domain's edge closed, with a VRF device."""

from pathlib import Path

import pytest

from topotests.lib import Lab, wait_for
from topotests.lib._shared.bench import CORE0, CORE1, CORE2, CUST, REMOTE, Bench

from . import test_cases as cases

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


class InGuest(cases.InVrf):
    def test_someone_elses_sid_is_guarded_as_srv6ds_own_is(self, bench):
        sid, action = "fc00:0:1:66::", "encap seg6local action End.DT6 table main dev core1"
        nested = cases.wrapped(cases.for_ipv4_sid(REMOTE), sid)
        with cases.with_ip(bench, "route", f"{sid} {action}"):
            bench.srv6d.expect("sids", [{"sid": sid, "nested": False}])
            cases.assert_dropped(bench, CORE0, nested, "external")
            with cases.edited(bench, cases.NO_EDGE):
                cases.assert_leaves(bench, CORE0, nested, CORE1)


class TestKernel(cases.AnyTable, InGuest):
    DATAPLANE = "kernel"

    def test_nft_loads_its_own_listing_of_the_guard(self, bench):
        own = f'vrf = "red", to = "fc00:0:2::/48", segments = ["{cases.FAR}"]'
        default = f'vrf = "red", to = "::/0", segments = ["{cases.OTHER}"]'
        with (
            cases.edited(bench, cases.sources("fc00::/32"), cases.NESTED),
            bench.also("interface", self.EXTERNAL),
            bench.also("route", own, default),
        ):
            cases.assert_nft_loads(bench, "ip6 srv6d")


class TestFastPath(InGuest):
    DATAPLANE = "fastpath"

    def test_an_external_port_that_is_not_listed_is_guarded_too(self, bench):
        default = f'vrf = "red", to = "::/0", segments = ["{cases.OTHER}"]'
        with cases.edited(bench, ("'cust0', ", "")), bench.also("route", default):
            # These pass the kernel and then the engine, so the bench's own packets overtake them.
            frames = cases.exits(bench, CUST, self.attack())

            def all_left():
                frames.extend(bench.collect({CUST.name})[0])
                return [frame.port for frame in frames] == [CORE2.name] * cases.BURST

            wait_for("the burst to leave", all_left)
            with bench.also("interface", self.EXTERNAL):
                cases.assert_dropped(bench, CUST, self.attack(), "external")
