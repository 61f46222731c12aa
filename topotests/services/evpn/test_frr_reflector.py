"""What FRR's bgpd does to our EVPN routes. If this changes, so must the manual."""

from pathlib import Path

from topotests.lib import Lab
from topotests.lib._shared.evpn.topology import (
    LINES,
    add_reflector,
    build,
    expect_down,
    start_as_clients,
)


def test_bgpd_reflects_our_routes_without_their_sids_and_show_vpn_says_so(frr):
    with Lab(Path(__file__).parent, frr) as lab:
        build(lab)
        add_reflector(lab).frr.start("bgpd")
        start_as_clients(lab)
        lab["pe1"].srv6d.expect("neighbors", [{"families": ["evpn"], "prefixes_received": 6}])
        for name in LINES:
            expect_down(lab["pe1"], name, "a reflector dropped the SID")
