"""The fast path keeps the domain's edge closed, on any kernel."""

import json
from pathlib import Path

import pytest

from topotests.kernel_backend.bench import CORE0, CORE1, CORE2, EDGE, Bench, probe
from topotests.lib import Lab, wait_for

from . import cases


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
    entries = [f'address = "{sid}", behavior = "End"' for sid in sids]
    with bench.also("sid", *entries), cases.edited(bench, (", 'core2'", "")):
        assert guard_rules(bench) == few
        for sid in (sids[0], sids[-1]):
            packet = cases.wrapped(inner, sid, cases.FAR)
            cases.assert_leaves(bench, CORE0, packet, CORE1)
            cases.assert_dropped(bench, EDGE, packet, "external")
            cases.assert_dropped(bench, CORE2, packet, "unlisted-interface")


def test_nft_loads_its_own_listing_of_the_guard(bench):
    with cases.edited(bench, cases.sources("fc00::/32"), cases.NESTED):
        listing = bench.router.run("nft list table inet srv6d_fence")
        assert '"edge0"' in listing
        assert json.loads(bench.router.run("nft -j list table inet srv6d_fence"))
        bench.wire.path("/run/saved.nft").write_text(listing)
        bench.wire.run("nft --check -f /run/saved.nft")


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
