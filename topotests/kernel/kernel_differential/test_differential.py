"""One configuration and the same random frames go to both back ends, and the same must come out."""

import os
import re
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from topotests.lib import Lab, wait_for
from topotests.lib._shared import frames as f
from topotests.lib._shared.bench import CORE2, CUST, Bench, probe
from topotests.lib.paths import CHECKOUT

from . import plain_ip, scenarios  # noqa: F401 (they fill SCENARIOS
from .case import SCENARIOS, Dice
from .differences import DIFFERENCES

HERE = Path(__file__).parent
SEED = os.environ.get("SRV6D_SEED", "0")
CASES = 48
# The fast path sends 50 ICMP errors at once, and earns one more each millisecond.
ICMP_ALLOWANCE_SECONDS = CASES / 1000


@pytest.fixture(scope="module")
def benches():
    with Lab(HERE) as lab:
        benches = {name: Bench(lab, name) for name in ("kernel", "fastpath")}
        for name, bench in benches.items():
            bench.router.ip(*plain_ip.routes())
            bench.start(name, (HERE / "srv6d.toml").read_text())
            assert [route for route in bench.srv6d.show("routes") if route["problem"]] == []
        yield benches


def exchange(bench, sysctls, cases):
    frames = [case.frame() for case in cases]
    with ExitStack() as stack:
        for key, value in sysctls.items():
            with bench.router.entered():
                before = Path("/proc/sys", *key.split(".")).read_text()
            stack.callback(set_sysctl, bench, key, before)
            set_sysctl(bench, key, value)
        if bench.router.name == "fastpath":
            if sysctls:
                wait_for("srv6d to read the sysctls", lambda: takes_the_exits(bench, cases), 5)
            time.sleep(ICMP_ALLOWANCE_SECONDS)
        return bench.exchange(frames)


def takes_the_exits(bench, cases):
    results = bench.exchange([case.frame() for case in cases])
    return all(exits(results[number]) == case.exits() for number, case in enumerate(cases))


def exits(frames):
    return {frame.port for frame in frames}


def set_sysctl(bench, key, value):
    bench.router.sysctl(key, value)
    # Linux checks a source only when it has no cached route.
    bench.router.sysctl("net.ipv4.route.flush", 1)


@pytest.mark.seg6
@pytest.mark.parametrize("name", SCENARIOS)
def test_both_back_ends_send_the_same_frames(benches, name):
    scenario = SCENARIOS[name]
    cases = [scenario.make(Dice(f"{SEED}/{name}", number)) for number in range(CASES)]
    kernel, fastpath = (exchange(bench, scenario.sysctls, cases) for bench in benches.values())

    seen = set()
    for number, case in enumerate(cases):
        linux, fast = kernel[number], fastpath[number]
        story = f"case {number}\nsent   {case.frame()}\nfast  {fast}\nLinux {linux}"
        for difference in scenario.differences:
            mended = difference.mend(case, linux, fast)
            if mended != linux:
                seen.add(difference.name)
            linux = mended
        if linux != fast:
            pytest.fail(f"{story}\nwithout the named differences:\n      {linux}", pytrace=False)
        assert exits(fast) == case.exits(), story
    assert seen == {difference.name for difference in scenario.differences}


@pytest.mark.seg6
@pytest.mark.parametrize(("signer", "verifier"), [("kernel", "fastpath"), ("fastpath", "kernel")])
def test_each_back_end_accepts_the_others_hmac(benches, signer, verifier):
    """By SHA-256 and by SHA-1, on an interface that requires one, and not once it is changed."""
    packets = [probe(CUST.behind[4], f"10.{subnet}.0.1", n) for n, subnet in enumerate([25, 26])]
    results = benches[signer].exchange(list(map(CUST.inbound, packets)))
    signed = [results[number][0].packet for number in range(2)]
    key_ids = [packet[f.inner_offset(packet) - 36 :][:4] for packet in signed]
    assert list(map(int.from_bytes, key_ids)) == [11, 12]

    # The last byte of the source, and of the last segment.
    changed = [f.patched(packet, offset, b"\x77") for packet in signed for offset in (23, 63)]
    sid = 'address = "fc00:0:2:e::", behavior = "End.X", nexthop = "2001:db8:13::2"'
    with benches[verifier].also("sid", sid):
        for frames, passing in ((signed, 2), (changed, 0)):
            results = benches[verifier].exchange(list(map(CORE2.inbound, frames)))
            assert [it.port for each in results.values() for it in each].count("edge0") == passing


def test_every_difference_has_a_scenario_and_is_in_the_manual():
    names = {difference.name for difference in DIFFERENCES}
    assert {it.name for scenario in SCENARIOS.values() for it in scenario.differences} == names
    section = (CHECKOUT / "docs/kernel.md").read_text().partition("## Where Linux differs")[2]
    assert set(re.findall(r"^\| `([a-z0-9-]+)` \|", section, re.MULTILINE)) == names
