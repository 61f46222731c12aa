"""Graceful restart of FRR's bgpd as the reflector, and of srv6d as its client."""

from pathlib import Path

import pytest

from topotests.lib import Lab, wait_for
from topotests.lib._shared.bgp import expect_problem, expect_sids, srv6d_sid
from topotests.lib._shared.bgp_restart.topology import (
    FASTPATH,
    build,
    config,
    is_helping,
    losing_nothing,
)
from topotests.lib._shared.evpn.topology import add_reflector
from topotests.lib._shared.l3vpn.topology import EAST, SITES

ASKING = 'graceful-restart = "on"\nrestart-time = 90'


@pytest.fixture(scope="module")
def started(frr):
    with Lab(Path(__file__).parent, frr) as lab:
        build(lab)
        add_reflector(lab).frr.start("bgpd")
        keys = ASKING + "\nassume-graceful-restart = true" * (frr.series >= (10, 5))
        for site in SITES:
            lab[site.pe].srv6d.start(config(site, FASTPATH, f"fd00:{site.number}::9", keys))
        yield lab


@pytest.fixture
def lab(started):
    started["pe2"].vrfs["red"].ip(f"route replace {EAST.lan[6]} via {EAST.ce_address[6]}")
    expect_sids(started["pe1"], EAST.lan[6], srv6d_sid(started["pe2"], 6))
    started["ce1"].wait_for_ping(EAST.ce_address[6])
    return started


def test_no_packet_is_lost_while_bgpd_is_killed_and_what_went_meanwhile_goes_after(lab):
    pe1, pe2, rr = lab["pe1"], lab["pe2"], lab["rr"]
    with losing_nothing(lab):
        rr.frr.daemons["bgpd"].kill()
        for pe in (pe1, pe2):
            expect_problem(pe, "neighbors", "last_error", "its earlier routes are kept")
        pe2.vrfs["red"].ip(f"route del {EAST.lan[6]}")
        expect_sids(pe1, EAST.lan[6], srv6d_sid(pe2, 6))

        rr.frr.start_daemons("bgpd")
        for pe in (pe1, pe2):
            wait_for("End-of-RIB", lambda pe=pe: not is_helping(pe))
        expect_sids(pe1, EAST.lan[6])


def test_bgpd_keeps_the_routes_of_a_killed_srv6d_until_it_is_back(lab):
    pe1, pe2, rr = lab["pe1"], lab["pe2"], lab["rr"]
    sid, prefix = srv6d_sid(pe2, 6), "2001:db8:2::/64"

    def expect_stale(stale):
        paths = {"192.0.2.2:1": {"paths": [{"stale": stale, "valid": True}]}}
        rr.frr.expect(f"show bgp ipv6 vpn {prefix} json", paths, 10)

    info = {"gracefulRestartInfo": {"timers": {"receivedRestartTimer": 90}}}
    rr.frr.expect("show bgp neighbors fd00:2::2 json", {"fd00:2::2": info}, 10)
    pe2.srv6d.kill()
    expect_stale(True)
    expect_sids(pe1, EAST.lan[6], sid)

    pe2.vrfs["red"].ip(f"route del {EAST.lan[6]}")
    pe2.srv6d.start()
    expect_stale(None)
    expect_sids(pe1, EAST.lan[6])
    lab["ce1"].wait_for_ping(EAST.ce_address[6])
