"""The harness itself: every other lab trusts it to notice a difference, and to clean up."""

import signal
import subprocess
import sys
from pathlib import Path

import pytest
from scapy.layers.inet6 import ICMPv6EchoRequest

from topotests.lib import CommandError, Lab, assert_subset, wait_for
from topotests.lib.paths import CHECKOUT

HERE = Path(__file__).parent


@pytest.fixture(scope="module")
def lab(frr):
    with Lab(HERE, frr) as lab:
        r1, h1 = lab.router("r1"), lab.host("h1")
        lab.link(r1.interface("eth0"), h1.interface("eth0", "2001:db8:1::2/64"))
        lab.link(r1.add_vrf("red").interface("eth1", "192.0.2.1/24"), h1.interface("eth1"))
        r1.frr.start("bgpd")
        yield lab


def test_the_release_that_was_asked_for_runs(lab, frr):
    assert f"FRRouting {frr.version} " in lab["r1"].frr.vtysh("show version")


def test_frr_configures_a_namespace_vrf_that_no_other_node_sees(lab):
    installed = {"198.51.100.0/24": [{"installed": True}]}
    lab["r1"].frr.expect("show ip route vrf red json", installed)
    assert_subset(lab["r1"].vrfs["red"].ip_json("route"), [{"dst": "198.51.100.0/24"}])
    assert lab["h1"].ip_json("netns") == []


def test_frr_sees_a_vrf_that_is_made_later(lab):
    lab["r1"].add_vrf("blue")
    wait_for("zebra to list the VRF", lambda: "blue" in lab["r1"].frr.vtysh("show vrf"))


def test_a_restarted_daemon_keeps_what_was_typed(lab):
    frr = lab["r1"].frr
    frr.configure("router bgp 65001")
    frr.restart("bgpd")
    assert "router bgp 65001" in frr.vtysh("show running-config")


def test_a_line_that_frr_refuses_is_an_error(lab):
    with pytest.raises(CommandError, match="Unknown command"):
        lab["r1"].frr.configure("no such line")


def test_a_capture_holds_what_arrived_and_not_what_left(lab):
    lab["h1"].wait_for_ping("2001:db8:1::1")
    with lab["r1"].interface("eth0").capture() as capture:
        lab["h1"].wait_for_ping("2001:db8:1::1")
    assert capture.wait_for(lambda packet: ICMPv6EchoRequest in packet)
    assert {row[0] for row in capture.fields("icmpv6.echo.identifier", "icmpv6.type")} == {"128"}


def test_nothing_is_left_after_the_harness_is_killed():
    script = """
import os, pathlib, topotests.lib
lab = topotests.lib.Lab(pathlib.Path())
lab.router("r1").frr.start(config="")
print(lab.scratch, *(f"/proc/{process.pid}" for process in lab.processes), flush=True)
os.kill(os.getpid(), 9)
"""
    command = [sys.executable, "-B", "-c", script]
    done = subprocess.run(command, cwd=CHECKOUT, stdout=subprocess.PIPE, text=True, check=False)
    assert done.returncode == -signal.SIGKILL
    scratch, *processes = map(Path, done.stdout.split())
    assert len(processes) >= 3
    wait_for("the lab to go", lambda: not any(path.exists() for path in [scratch, *processes]))


@pytest.mark.parametrize(
    ("actual", "expected", "complaint"),
    [
        ({"a": 1}, {"a": 2}, "$.a: expected 2, found 1"),
        ({"a": 1}, {"a": True}, "$.a: expected true, found 1"),
        ({"a": 1}, {"b": 1}, "$.b: missing"),
        ({"a": 1}, {"a": None}, "$.a: expected null, found 1"),
        ([1], [], "$: expected [], found [1]"),
        ([1], [1, 1], "$: no item is left that matches 1"),
        ([{"a": 1, "b": 1}], [{"a": 1, "b": 2}], "nearest: $[0].b: expected 2, found 1"),
    ],
)
def test_a_difference_from_expected_json_is_named(actual, expected, complaint):
    with pytest.raises(AssertionError) as failure:
        assert_subset(actual, expected)
    assert complaint in str(failure.value)


def test_expected_json_may_omit_keys_and_list_items_in_any_order():
    assert_subset([{"a": 1, "b": 2}, {"a": 1}, 3], [{"a": 1, "c": None}, {"b": 2}])
