"""srv6d as a client of the bgpd on its own router, which holds the sessions to the outside.

    pe1 -------------------- pe2
    srv6d and bgpd           bgpd: a PE

There is no IGP: the two bgpds also exchange the locators.
"""

from pathlib import Path

import pytest

from topotests.lib import Lab
from topotests.lib._shared.bgp import (
    add_site,
    bgpd_sid,
    expect_in_zebra,
    expect_problem,
    expect_sids,
    join,
    site_prefix,
    srv6d_sid,
    start_bgpd_pe,
)

HERE = Path(__file__).parent


@pytest.fixture(scope="module")
def lab(frr):
    with Lab(HERE, frr) as lab:
        pe1, pe2 = lab.router("pe1"), lab.router("pe2")
        add_site(pe1, 1)
        add_site(pe2, 2)
        join(pe1, pe2, link=1)
        start_bgpd_pe(pe2)
        pe1.frr.start("bgpd")
        pe1.srv6d.start()
        yield lab


def test_routes_pass_through_the_local_bgpd_both_ways(lab, version):
    pe1, pe2 = lab["pe1"], lab["pe2"]
    expect_sids(pe1, site_prefix(2, version), bgpd_sid(pe2, version))
    expect_in_zebra(pe2, site_prefix(1, version), srv6d_sid(pe1, version))
    route = [{"nexthops": [{"ip": "fc00:0:1::1", "active": True}]}]
    command = f"show {'ip' if version == 4 else 'ipv6'} route vrf red json"
    pe2.frr.expect(command, {site_prefix(1, version): route})


def test_sharing_bgpds_router_id_is_refused_with_the_reason(lab):
    srv6d = lab["pe1"].srv6d
    config = srv6d.config()
    srv6d.reload(config.replace("192.0.2.101", "192.0.2.1"))
    expect_problem(lab["pe1"], "neighbors", "last_error", "bad BGP identifier")
    srv6d.reload(config)
    srv6d.expect("neighbors", [{"state": "established"}])
