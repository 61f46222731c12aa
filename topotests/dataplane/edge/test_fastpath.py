"""The fast path keeps the domain's edge closed, on any kernel."""

from pathlib import Path

import pytest

from topotests.lib import Lab, wait_for
from topotests.lib._shared.bench import CORE0, CORE1, CORE2, EDGE, Bench, probe

from . import test_cases as cases


@pytest.fixture(scope="module")
def bench():
    with Lab(Path(__file__).parent) as lab:
        bench = Bench(lab, "r1", vrf=False)
        bench.start("fastpath", cases.CONFIG)
        yield bench


class TestAnyTable(cases.AnyTable):
    pass


def guard_rules(bench):
    return bench.router.run("nft list table ip6 srv6d_edge").count("drop")


def test_the_guard_has_no_more_rules_for_20000_sids_than_for_a_few(bench):
    sids = [f"fd00:0:1:{2 * n + 1:x}::" for n in range(20_000)]
    inner, few = probe(CORE0.behind[6], CORE1.behind[6]), guard_rules(bench)
    entries = "".join(f'{{ address = "{sid}", behavior = "End" }}, ' for sid in sids)
    without_core2 = (", 'core2'", ""), (CORE2.neighbor[6], CORE1.neighbor[6])
    with cases.edited(bench, ("\nsid = [", f"\nsid = [{entries}"), *without_core2):
        assert guard_rules(bench) == few
        packet = cases.wrapped(inner, sids[-1], cases.FAR)
        cases.assert_leaves(bench, CORE0, packet, CORE1)
        assert cases.exits(bench, EDGE, packet) + cases.exits(bench, CORE2, packet) == []
        assert bench.srv6d.ready()


def test_nft_loads_its_own_listing_of_the_guard(bench):
    with cases.edited(bench, cases.sources("fc00::/32"), cases.NESTED):
        cases.assert_nft_loads(bench, "inet srv6d_fence")


def test_without_its_guard_srv6d_is_not_ready(bench):
    config = bench.srv6d.config()
    bench.srv6d.stop()
    squatter = bench.router.spawn("nft", ["nft", "-i"])
    try:
        squatter.write("add table ip6 srv6d_edge { flags owner; }\n")
        wait_for("the table", lambda: "srv6d_edge" in bench.router.run("nft list tables"))
        bench.srv6d.start(config.replace(*cases.NO_EDGE), wait=False)
        wait_for("the reason", lambda: "cannot guard the SIDs" in bench.srv6d.get("/ready")[1])
        assert not bench.srv6d.ready()
    finally:
        squatter.kill()
    bench.srv6d.wait_until_ready()
    bench.srv6d.reload(config)
