"""Restarts and failures around the kernel back end, which forwards through all of them."""

import os
from pathlib import Path

import pytest

from topotests.lib import Lab, wait_for
from topotests.lib._shared.bgp import expect_problem, expect_sids, srv6d_sid
from topotests.lib._shared.bgp_restart.topology import (
    KERNEL,
    build,
    config,
    is_helping,
    losing_nothing,
)
from topotests.lib._shared.evpn.topology import add_reflector
from topotests.lib._shared.l3vpn.topology import EAST, WEST
from topotests.lib.srv6d import STATE_DIR

pytestmark = pytest.mark.seg6


def test_no_packet_is_lost_while_srv6d_is_killed_or_stopped():
    with Lab(Path(__file__).parent) as lab:
        build(lab, vrf_devices=True)
        pe1, pe2 = lab["pe1"], lab["pe2"]
        pe1.srv6d.start(config(WEST, KERNEL, "fd00:c::2"))
        pe2.srv6d.start(config(EAST, KERNEL, "fd00:c::1", 'graceful-restart = "on"'))
        lab["ce1"].wait_for_ping(EAST.ce_address[6])
        sid, lan = srv6d_sid(pe2, 6), f"{EAST.lan[6]} via {EAST.ce_address[6]}"
        with losing_nothing(lab):
            for end in (pe2.srv6d.kill, pe2.srv6d.stop):
                pe2.vrf_devices["red"].ip(f"route replace {lan}")
                expect_sids(pe1, EAST.lan[6], sid)
                end()
                expect_problem(pe1, "neighbors", "last_error", "its earlier routes are kept")
                pe2.vrf_devices["red"].ip(f"route del {lan}")
                pe2.srv6d.start()
                # Only End-of-RIB can take this route away.
                expect_sids(pe1, EAST.lan[6])
                pe2.srv6d.process.wait_for_log("removing what an earlier run left")


def test_no_packet_is_lost_while_frr_is_killed_the_disk_is_full_or_a_file_is_cut_short():
    with Lab(Path(__file__).parent) as lab:
        build(lab, vrf_devices=True)
        pe1, pe2, rr = lab["pe1"], lab["pe2"], add_reflector(lab)
        rr.frr.start("bgpd")
        pe1.frr.start("zebra -K 600", config="")
        pe1.run(f"mount --mkdir -t tmpfs -o size=64k tmpfs {STATE_DIR}")
        pe1.srv6d.start(config(WEST, KERNEL, "fd00:1::9").replace("frr.enabled = false", ""))
        pe2.srv6d.start(config(EAST, KERNEL, "fd00:2::9"))
        lab["ce1"].wait_for_ping(EAST.ce_address[6])
        sid = srv6d_sid(pe1, 6)
        with losing_nothing(lab):
            pe1.frr.daemons["zebra"].kill()
            pe1.srv6d.expect("status", {"frr": {"connected": False}})
            pe1.frr.start_daemons("zebra")
            pe1.vrf_devices["red"].ip("address add 2001:db8:78::1/64 dev cust0")
            expect_sids(pe2, "2001:db8:78::/64", sid)

            rr.frr.daemons["bgpd"].kill()
            for pe in (pe1, pe2):
                expect_problem(pe, "neighbors", "last_error", "its earlier routes are kept")
            rr.frr.start_daemons("bgpd")
            wait_for("End-of-RIB", lambda: not any(map(is_helping, (pe1, pe2))))

            pe1.srv6d.kill()
            os.truncate(pe1.path(f"{STATE_DIR}/sids.json"), 40)
            pe1.srv6d.start()
            assert "sids.json is damaged" in pe1.srv6d.process.log()
            pe1.srv6d.process.wait_for_log("removing what an earlier run left")

            assert pe1.attempt(f"dd if=/dev/zero of={STATE_DIR}/full bs=4k count=17").returncode
            pe1.srv6d.reload(pe1.srv6d.config() + '[[sid]]\nlocator = "main"\nbehavior = "End"\n')
            assert "sids.json: No space left" in pe1.srv6d.get("/ready")[1]
        assert srv6d_sid(pe1, 6) == sid
