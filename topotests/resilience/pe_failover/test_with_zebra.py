"""zebra says which SIDs are reachable: by imported routes too, by default routes, or too late."""

import socket
from contextlib import ExitStack
from pathlib import Path

import pytest

from topotests.lib import Lab
from topotests.lib._shared.bgp import expect_problem, expect_sids
from topotests.lib._shared.patient import Patient

from . import underlay
from .underlay import SUMMARY, advertisement, expect_leaving, locator, running, sid, site

VIA_DEFAULT = "ipv6 nht resolve-via-default"
DEFAULT = "::/0 via fd00:1::2"
POLICY = f"""
[[policy]]
name = "gold"
candidate = [
    {{ preference = 200, segments = ["{sid(2)}"] }},
    {{ preference = 100, segments = ["{sid(3)}"] }},
]
"""


@pytest.fixture(scope="module")
def lab(frr):
    """Its last two tests type a line that cannot be taken back, only negated."""
    with Lab(Path(__file__).parent, frr) as lab:
        underlay.build(lab).frr.start(config="")
        yield lab


@pytest.fixture(scope="module")
def patient(lab):
    return Patient(lab["pe1"])


def route_to(pe):
    return f"{locator(pe)} via fd00:1::2"


def expect_unreachable(pe1, prefix):
    expect_problem(pe1, "routes", "problem", "is unreachable", to=prefix)


def test_an_imported_route_does_not_vouch_for_its_own_sid(lab):
    pe1, covering = lab["pe1"], "fc00::/16"
    with running(lab, route_to(2)) as peer:
        peer.send(advertisement(covering, sid(2)))
        expect_sids(pe1, covering, sid(2))
        pe1.frr.expect("show ipv6 route json", {covering: [{"installed": True}]})
        pe1.ip(f"route del {route_to(2)}")
        expect_unreachable(pe1, covering)
        pe1.ip(f"route add {route_to(2)}")
        expect_sids(pe1, covering, sid(2))


def test_routes_that_would_carry_their_own_sids_are_not_used_and_nothing_flaps(lab):
    with running(lab, SUMMARY) as peer:
        underlay.check_own_locator(lab, peer)
        underlay.check_mutual_recursion(lab, peer)


def test_every_sid_follows_its_route_though_staticd_tracks_it_too(lab, patient):
    pe1, numbers = lab["pe1"], range(10, 20)
    statics = [f"ipv6 route 2001:db8:f{n}::/64 {sid(2, n)}" for n in numbers]
    pe1.frr.configure("\n".join(statics))
    with running(lab, route_to(2)) as peer:
        peer.send(b"".join(advertisement(site(n), sid(2, n)) for n in numbers))
        pe1.srv6d.expect("vpn", [{"imported": len(numbers)}])
        if pe1.frr.release.series >= (10, 6):
            patient.finding("frr", "warning", "may not tell all its clients")
        for _ in range(2):
            pe1.ip(f"route del {route_to(2)}")
            pe1.srv6d.expect("vpn", [{"imported": 0}], timeout=10)
            pe1.ip(f"route add {route_to(2)}")
            pe1.srv6d.expect("vpn", [{"imported": len(numbers)}], timeout=10)
    pe1.frr.configure("\n".join(f"no {line}" for line in statics))


def test_a_policy_fails_over_though_zebra_says_nothing(lab):
    pe1 = lab["pe1"]
    with running(lab, route_to(2), route_to(3), more=POLICY) as peer:
        peer.send(advertisement(site(2), sid(2)) + advertisement(site(3), sid(3)))
        pe1.srv6d.expect("vpn", [{"imported": 2}])
        with pe1.frr.daemons["zebra"].paused():
            pe1.ip(f"route del {route_to(2)}")
            pe1.srv6d.expect("policies", [{"active_preference": 100}], timeout=10)
            expect_unreachable(pe1, site(2))


def test_a_default_route_beside_the_locators_does_not_hide_a_failure(lab, patient):
    pe1 = lab["pe1"]
    with running(lab, DEFAULT, route_to(2), route_to(3), more=POLICY) as peer:
        peer.send(advertisement(site(2), sid(2)))
        expect_sids(pe1, site(2), sid(2))
        pe1.ip(f"route del {route_to(2)}")
        expect_unreachable(pe1, site(2))
        pe1.srv6d.expect("policies", [{"active_preference": 100}])
        if pe1.frr.release.series >= (9, 1):
            pe1.srv6d.process.wait_for_log("counts as unreachable")
            patient.finding("frr", "warning", f"{sid(2)} has only the default route")
        # Nor from a srv6d that has never seen the lost route.
        pe1.srv6d.restart()
        pe1.srv6d.expect("policies", [{"active_preference": 100}])


def test_the_file_can_have_the_profiles_default_count_beside_other_routes(lab):
    pe1 = lab["pe1"]
    if pe1.frr.release.series < (9, 1):
        pytest.skip("this FRR has it off in every profile")
    with running(lab, DEFAULT, route_to(3), keys="frr.resolve-via-default = true") as peer:
        peer.send(advertisement(site(2), sid(2)) + advertisement(site(3), sid(3)))
        pe1.srv6d.expect("vpn", [{"imported": 2}])


def test_an_underlay_with_only_a_default_route_works_as_frr_says(lab):
    pe1 = lab["pe1"]
    with running(lab, DEFAULT) as peer:
        peer.send(advertisement(site(2), sid(2)) + advertisement(locator(2), sid(2)))
        if pe1.frr.release.series < (9, 1):
            expect_unreachable(pe1, site(2))
            pe1.frr.configure(VIA_DEFAULT)
        expect_sids(pe1, site(2), sid(2))
        expect_leaving(lab, site(2), sid(2))
        pe1.srv6d.process.wait_for_log("counts as reachable by the default route")
        pe1.frr.configure(f"no {VIA_DEFAULT}")
        expect_unreachable(pe1, site(2))


def test_asking_mgmtd_for_the_line_does_not_undo_what_is_being_loaded(lab):
    pe1 = lab["pe1"]
    if pe1.frr.release.major < 10:
        pytest.skip("srv6d does not ask this FRR's mgmtd")
    route = "ipv6 route 2001:db8:dead::/48 blackhole"
    pe1.srv6d.start('dataplane = "fastpath"\nlocator = [{ name = "new" }]', wait=False)
    # Through vtysh, which would itself end a session with mgmtd, the test would prove nothing.
    with ExitStack() as stack:
        stack.callback(pe1.srv6d.stop)

        def terminal(daemon):
            vty = stack.enter_context(pe1.open_socket(socket.AF_UNIX, socket.SOCK_STREAM))
            vty.connect(str(pe1.path(f"/run/frr/{daemon}.vty")))
            type_in(vty, "enable")
            return vty

        def type_in(vty, *lines):
            for line in lines:
                vty.sendall(f"{line}\0".encode())
                assert vty.recv(1000).endswith(bytes(4)), line

        mgmtd, zebra = terminal("mgmtd"), terminal("zebra")
        type_in(mgmtd, "configure terminal file-lock", "XFRR_start_configuration", route)
        type_in(zebra, "configure", "segment-routing", "srv6", "locators", "locator new")
        type_in(zebra, "prefix fc00:0:99::/48")
        # By then srv6d has asked mgmtd.
        pe1.srv6d.process.wait_for_log("locator new is fc00:0:99::/48")
        type_in(mgmtd, "XFRR_end_configuration", "end")
    assert route in pe1.frr.vtysh("show running-config")


def test_once_it_is_typed_the_default_route_counts_beside_others_unless_the_file_objects(lab):
    pe1 = lab["pe1"]
    pe1.frr.configure(VIA_DEFAULT)
    with running(lab, DEFAULT, route_to(3), more=POLICY) as peer:
        peer.send(advertisement(site(2), sid(2)) + advertisement(site(3), sid(3)))
        pe1.srv6d.expect("vpn", [{"imported": 2}])
        pe1.srv6d.expect("policies", [{"active_preference": 200}])
        expect_leaving(lab, site(2), sid(2))
        pe1.ip("route replace blackhole ::/0")
        expect_unreachable(pe1, site(2))
    with running(lab, DEFAULT, route_to(3), keys="frr.resolve-via-default = false") as peer:
        peer.send(advertisement(site(2), sid(2)) + advertisement(site(3), sid(3)))
        expect_sids(pe1, site(3), sid(3))
        expect_unreachable(pe1, site(2))
