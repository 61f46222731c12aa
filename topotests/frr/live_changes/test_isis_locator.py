"""A stopped fast path cannot withdraw a locator that FRR advertises by itself, and says so."""

from pathlib import Path

from topotests.lib import FrrRelease, Lab

FRR = """
segment-routing
 srv6
  locators
   locator main
    prefix fc00:0:1::/48
   exit
   locator plain
    prefix fc01:0:1::/48
   exit
   locator pinned
    prefix fc02:0:1::/48
   exit
  exit
 exit
exit
router isis core
 net 49.0001.0000.0000.0001.00
 segment-routing srv6
  locator main
"""
SRV6D = """
dataplane = "fastpath"
fastpath.interfaces = ["core0"]
locator = [{ name = "main" }, { name = "plain" }, { name = "pinned" }]
"""


def test_the_log_names_each_locator_that_outlasts_a_stop():
    # isisd has SRv6 from FRR 9.1 on.
    with Lab(Path(__file__).parent, FrrRelease.find("10.3")) as lab:
        r1 = lab.router("r1")
        lab.link(r1.interface("core0"), r1.interface("core1"))
        r1.frr.start("isisd", config=FRR)
        r1.srv6d.start(SRV6D)
        r1.frr.expect("show ipv6 route json", {"fc02:0:1::/48": [{"installed": True}]})
        r1.frr.configure("ipv6 route fc02:0:1::/48 blackhole")
        static = [{"protocol": "static", "installed": True}]
        r1.frr.expect("show ipv6 route json", {"fc02:0:1::/48": static})
        r1.srv6d.stop()
        log = r1.srv6d.process.log().split("stopping on SIGTERM")[1]
        assert "isisd goes on advertising locator main" in log
        assert "another route to the locator fc02:0:1::/48" in log
        assert "plain" not in log
        assert "fc01:" not in log
        r1.frr.expect("show ipv6 route json", {"fc01:0:1::/48": None})

        r1.frr.configure("router isis core\nsegment-routing srv6\nno locator main")
        r1.srv6d.start()
        r1.srv6d.stop()
        assert "isisd goes on" not in r1.srv6d.process.log()
