"""The choice of a back end, the sweep and `clean`. Plain routes need no seg6, so any kernel does.

r1 -- rr (bgpd)
"""

from pathlib import Path

import pytest

from topotests.lib import Lab, binary, wait_for
from topotests.lib.srv6d import CONFIG

KEPT, LEFT = "2001:db8:1::/48", "2001:db8:2::/48"
ALONE = "[frr]\nenabled = false\n"
BGP = """
[bgp]
asn = 65000
router-id = "192.0.2.1"
[[bgp.neighbor]]
address = "fd00::2"
asn = 65000
connect-retry = 1
"""
BGPD = """
router bgp 65000
 bgp router-id 192.0.2.2
 no bgp default ipv4-unicast
 neighbor fd00::1 remote-as 65000
 neighbor fd00::1 passive
 address-family ipv6 vpn
  neighbor fd00::1 activate
"""


def route(prefix: str) -> str:
    return f'[[route]]\nto = "{prefix}"\nvia = "fd00::2"\n'


def installed(node) -> set[str]:
    return {entry["dst"] for entry in node.ip_json("-6 route show proto 86")}


@pytest.fixture
def r1(frr):
    """A router on which an earlier run has left two routes."""
    with Lab(Path(__file__).parent, frr) as lab:
        r1, rr = lab.router("r1"), lab.router("rr")
        lab.link(r1.interface("core0", "fd00::1/64"), rr.interface("core0", "fd00::2/64"))
        r1.srv6d.start(ALONE + route(KEPT) + route(LEFT))
        assert r1.srv6d.show("status")["dataplane"] == "kernel"
        r1.srv6d.stop()
        assert installed(r1) == {KEPT, LEFT}
        yield r1


def test_leftovers_stay_until_zebra_and_the_bgp_neighbor_have_spoken(r1):
    r1.srv6d.start("sweep-timeout = 3600\n" + BGP + route(KEPT), wait=False)
    r1.srv6d.expect("status", {"ready": False})
    assert "waiting for zebra" in r1.srv6d.show("status")["problem"]
    r1.frr.start(config="")
    r1.srv6d.wait_until_ready()
    assert installed(r1) == {KEPT, LEFT}
    r1.lab["rr"].frr.start("bgpd", config=BGPD)
    wait_for("the sweep", lambda: installed(r1) == {KEPT})


def test_leftovers_go_when_the_time_is_up(r1):
    r1.srv6d.start("sweep-timeout = 1\n" + BGP + route(KEPT))
    wait_for("the sweep", lambda: installed(r1) == {KEPT})
    assert "sweep-timeout has passed" in r1.srv6d.process.log()


def test_clean_removes_everything_but_not_under_a_running_daemon(r1):
    r1.srv6d.start(ALONE + route(KEPT))
    assert installed(r1) == {KEPT}
    other = 'dataplane = "fastpath"\nstate-dir = "/run/other"\n[api]\nsocket = "/run/other.sock"\n'
    r1.path("/run/other.toml").write_text(other + "[metrics]\nenabled = false\n")
    for command in ("clean", "run"):
        refused = r1.attempt([binary("srv6d"), command, "--config", "/run/other.toml"])
        assert "another srv6d is running in this network namespace" in refused.stderr
    assert installed(r1) == {KEPT}
    r1.srv6d.stop()
    r1.srv6d.cli("clean", "--config", CONFIG)
    assert installed(r1) == set()


def test_the_fast_path_starts_by_removing_what_the_kernel_back_end_left(r1):
    r1.srv6d.start('dataplane = "fastpath"\n' + ALONE)
    assert installed(r1) == set()
    assert r1.ip_json("nexthop show protocol 86") == []
