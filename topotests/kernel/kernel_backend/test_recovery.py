"""Restarts, and the repair of what others have removed."""

import re

import pytest

from topotests.lib import wait_for
from topotests.lib._shared import watch
from topotests.lib._shared.bench import CORE0, CORE2, CUST, REMOTE, probe
from topotests.lib._shared.frames import IPV4, ip

pytestmark = pytest.mark.seg6


def samples(first=0):
    """A frame for each kind of route, and one for a SID."""
    inner = [probe(CORE0.behind[4], CUST.behind[4], first + n) for n in (4, 5)]
    return [
        CUST.inbound(probe(CUST.behind[6], "2001:db8:60::1", first)),
        CORE0.inbound(probe(CORE0.behind[6], "2001:db8:26::1", first + 1)),
        CORE0.inbound(probe(CORE0.behind[4], "10.50.0.1", first + 2)),
        CORE0.inbound(probe(CORE0.behind[6], "2001:db8:50::1", first + 3)),
        CORE0.inbound(ip(REMOTE, "fc00:0:1:d4::", IPV4, inner[0])),
        CORE0.inbound(ip(REMOTE, "fc00:0:1:c4::", IPV4, inner[1])),
    ]


EXITS = ["core1", "core1", "core2", "core2", "cust0", "core2"]


def exits(results):
    return [frame.port for number in sorted(results) for frame in results[number]]


def state(bench):
    """All that srv6d has installed. A next-hop object that is made again may get another id."""
    shows = ["-4 route show table all", "-6 route show table all", "-4 rule show", "-6 rule show"]
    lines = bench.router.run("sh -e", "".join(f"ip -oneline -details {show}\n" for show in shows))
    own = re.findall(r"^.* proto 86 .*$|^.* proto 86$", lines, re.MULTILINE)
    return sorted(re.sub(r"nhid \d+|nh_info.*", "", line) for line in own)


@pytest.mark.parametrize("how", ["stop", "kill"])
def test_a_restart_changes_nothing_and_loses_no_packet(bench, how):
    def send(round):
        bench.send(samples(round * len(EXITS)))

    counted = bench.srv6d.sid_packets("fc00:0:1:d4::")
    with watch.changes(bench.router) as changes, watch.repeating(send) as rounds:
        watch.restart(bench.router, how)
    assert [line for line in changes if watch.LEFTOVER not in line] == []
    assert exits(bench.collect({"core0", "cust0"})) == EXITS * len(rounds)
    assert bench.srv6d.sid_packets("fc00:0:1:d4::") == counted + len(rounds)


def test_a_restart_with_another_file_changes_only_the_difference(bench):
    before = bench.srv6d.config()
    bench.srv6d.configure(before.replace("2001:db8:21::/48", "2001:db8:28::/48"))
    with watch.changes(bench.router) as changes:
        watch.restart(bench.router, "kill")
    bench.srv6d.reload(before)
    changed = [line.partition(" nhid")[0] for line in changes if watch.LEFTOVER not in line]
    assert changed == ["2001:db8:28::/48", "Deleted 2001:db8:21::/48"]


@pytest.mark.parametrize(
    "damage",
    [
        "ip -6 route delete 2001:db8:60::/48 vrf red",
        "ip -6 route delete 2001:db8:50::/48 from 2001:db8:110::/48",
        "ip -4 route delete 10.50.0.0/16",
        "ip -4 route flush table 9252",
        "ip nexthop flush protocol 86",
        "ip -6 rule flush protocol 86",
        "ip link delete srv6d",
        "ip link set srv6d down",
        "ip -6 route replace fc00:0:1:d4:: metric 5 proto 86 encap seg6local action End dev core0",
    ],
)
def test_what_someone_damaged_is_mended(bench, damage):
    before = state(bench)
    with bench.srv6d.process.paused():
        bench.router.run(damage)
        assert state(bench) != before
    wait_for("the repair", lambda: state(bench) == before)
    assert exits(bench.exchange(samples())) == EXITS


def test_the_guard_returns_after_a_firewalls_reload(bench):
    rules = "nft --stateless list table ip6 srv6d"
    before = bench.router.run(rules)
    bench.router.run("nft flush ruleset")
    wait_for("the table", lambda: bench.router.run(rules) == before)


@pytest.mark.parametrize("link", ["core2", "red"])
def test_routes_return_after_a_link_flap(bench, link):
    before = state(bench)
    bench.router.ip(f"link set {link} down")
    assert state(bench) != before
    if link == "core2":
        bench.srv6d.expect("routes", [{"to": "10.50.0.0/16", "installed": False}])
    bench.router.ip(f"link set {link} up")
    bench.restore(CORE2, CUST)
    wait_for("the repair", lambda: state(bench) == before)
    assert exits(bench.exchange(samples())) == EXITS


def test_routes_return_after_a_flap_that_is_over_before_srv6d_looks(bench):
    before = state(bench)
    with bench.srv6d.process.paused():
        bench.router.ip("link set core2 down", "link set core2 up")
        bench.restore(CORE2)
        assert state(bench) != before
    wait_for("the repair", lambda: state(bench) == before)
    assert exits(bench.exchange(samples())) == EXITS


def test_clean_removes_what_a_stopped_srv6d_left(bench):
    before = state(bench)
    bench.srv6d.stop()
    try:
        bench.srv6d.cli("clean", "--config", "/run/srv6d.toml")
        assert state(bench) == []
        assert bench.ip_json("nexthop show") == []
        assert bench.router.run("nft list ruleset") == ""
    finally:
        bench.srv6d.start()
    wait_for("everything to return", lambda: state(bench) == before)


def test_a_sid_does_not_outlive_its_vrf_device_while_srv6d_is_down(bench):
    """It would look right to the next srv6d, and lead to a device that is gone."""
    shown, make = "-6 route show fc00:0:1:d9::", "link add green up type vrf table 77"
    bench.router.ip(make)
    with bench.also("sid", 'address = "fc00:0:1:d9::", behavior = "End.DT6", vrf = "green"'):
        assert bench.ip_json(shown)
        bench.srv6d.kill()
        bench.router.ip("link delete green", make)
        assert not bench.ip_json(shown)
        bench.srv6d.start()
        assert bench.ip_json(shown)
