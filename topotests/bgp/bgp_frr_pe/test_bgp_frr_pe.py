"""srv6d and bgpd as PEs of one VPN.

    pe1 ------------ pe2 ------------ pe3
    srv6d       bgpd: a PE, and       bgpd: a PE
                the reflector

pe2 has a /64 locator. pe3 has a /48 uSID locator; on FRR 8.4, which has no uSID and advertises
wrong SIDs for any length but 64, another /64.
"""

from pathlib import Path

import pytest

from topotests.lib import Lab, wait_for
from topotests.lib._shared.bgp import (
    VERSIONS,
    add_site,
    bgpd_sid,
    expect_in_zebra,
    expect_problem,
    expect_session,
    expect_sids,
    join,
    site_prefix,
    srv6d_sid,
    start_bgpd_pe,
)

HERE = Path(__file__).parent
CONFIG = (HERE / "pe1/srv6d.toml").read_text()
PE1 = "fd00:1::1"


@pytest.fixture(scope="module")
def lab(frr):
    with Lab(HERE, frr) as lab:
        pe1, pe2, pe3 = map(lab.router, ("pe1", "pe2", "pe3"))
        for number, pe in enumerate((pe1, pe2, pe3), start=1):
            add_site(pe, number)
        join(pe1, pe2, link=1)
        join(pe2, pe3, link=2)
        usid = "48 block-len 32 node-len 16 func-bits 16\nbehavior usid"
        shape = usid if frr.major >= 10 else "64"
        locator = f"segment-routing\nsrv6\nlocators\nlocator main\nprefix fc00:0:3::/{shape}\n"
        start_bgpd_pe(pe2)
        start_bgpd_pe(pe3, locator=locator + "exit\n" * 4)
        pe1.frr.start()
        pe1.srv6d.start()
        yield lab


@pytest.fixture(autouse=True)
def _converged(lab):
    """Each test starts from the first configuration, with routes both ways."""
    lab["pe1"].srv6d.reload(CONFIG)
    for version in VERSIONS:
        expect_sids(lab["pe1"], site_prefix(3, version), bgpd_sid(lab["pe3"], version))
        expect_in_zebra(lab["pe3"], site_prefix(1, version), srv6d_sid(lab["pe1"], version))


def test_bgpd_agrees_to_every_capability(lab):
    both = "advertisedAndReceived"
    capabilities = {
        "4byteAs": both,
        "extendedMessage": both,
        "extendedNexthop": both,
        "multiprotocolExtensions": {"ipv4Vpn": {both: True}, "ipv6Vpn": {both: True}},
    }
    session = expect_session(
        lab["pe2"], PE1, neighborCapabilities=capabilities, bgpTimerHoldTimeMsecs=90_000
    )
    assert session["neighborCapabilities"]["routeRefresh"].startswith(both)
    for family in ("IPv4", "IPv6"):
        lab["pe2"].frr.daemons["bgpd"].wait_for_log(f"End-of-RIB for {family} VPN from {PE1}")


def test_bgpds_transposed_sids_are_put_together_again(lab, version):
    for number in (2, 3):
        sid = bgpd_sid(lab[f"pe{number}"], version)
        expect_sids(lab["pe1"], site_prefix(number, version), sid)


@pytest.mark.parametrize(
    ("locator", "start", "structure", "behaviors"),
    [
        ("classic", "fc00:0:1:64:", ["40", "24", "16"], {4: "0x0013", 6: "0x0012"}),
        ("short", "fc00:48:1:", ["32", "16", "16"], {4: "0x0013", 6: "0x0012"}),
        ("micro", "fc00:bb00:1:", ["32", "16", "16"], {4: "0x003f", 6: "0x003e"}),
    ],
    ids=["classic", "short", "micro"],
)
def test_our_sids_are_right_on_the_wire_in_bgpd_and_behind_its_reflection(
    lab, locator, start, structure, behaviors
):
    pe1, pe2 = lab["pe1"], lab["pe2"]
    pe1.srv6d.reload(CONFIG.replace('redistribute = ["connected"]', ""))
    for version in VERSIONS:
        expect_in_zebra(lab["pe3"], site_prefix(1, version), None)

    with pe2.interface("core1").capture() as capture:
        pe1.srv6d.reload(CONFIG.replace('locator = "classic"', f'locator = "{locator}"'))
        for version in VERSIONS:
            wait_for("the new SID", lambda v=version: srv6d_sid(pe1, v).startswith(start))
            for pe in (pe2, lab["pe3"]):
                expect_in_zebra(pe, site_prefix(1, version), srv6d_sid(pe1, version))

    service = "bgp.prefix_sid.srv6_l3vpn"
    lengths = ["locator_block_len", "locator_node_len", "func_len", "arg_len", "trans_len"]
    fields = [f"{service}.sid_value", f"{service}.srv6_endpoint_behavior"]
    fields += [f"{service}.sid.{name}" for name in lengths]
    frames = capture.fields(f"{service}.sid_value && !_ws.malformed", *fields)
    updates = {row for frame in frames for row in zip(*(f.split(",") for f in frame), strict=True)}
    for version in VERSIONS:
        assert (srv6d_sid(pe1, version), behaviors[version], *structure, "0", "0") in updates


def test_bgpd_has_the_attributes_of_our_routes(lab, version):
    path = {
        "valid": True,
        "origin": "incomplete",
        "locPrf": 100,
        "aspath": {"length": 0},
        "extendedCommunity": {"string": "RT:65000:1"},
        "remoteLabel": 3,
        "remoteSid": srv6d_sid(lab["pe1"], version),
    }
    command = f"show bgp ipv{version} vpn {site_prefix(1, version)} json"
    lab["pe2"].frr.expect(command, {"192.0.2.1:7": {"paths": [path]}})


def test_two_pes_share_a_prefix_while_both_their_sids_are_reachable(lab, version):
    pe1, pe2, pe3 = lab["pe1"], lab["pe2"], lab["pe3"]
    shared = site_prefix(9, version)
    address = shared.replace(".0/", ".1/").replace("::/", "::1/")
    sid2, sid3 = bgpd_sid(pe2, version), bgpd_sid(pe3, version)
    for pe in (pe2, pe3):
        pe.vrfs["red"].ip(f"address add {address} dev cust0")
    expect_sids(pe1, shared, sid2, sid3)

    pe1.frr.configure("no ipv6 route fc00:0:3::/48 fd00:1::2")
    expect_sids(pe1, shared, sid2)
    expect_sids(pe1, site_prefix(3, version))
    expect_problem(pe1, "routes", "problem", f"{sid3} is unreachable", to=site_prefix(3, version))
    pe1.frr.configure("ipv6 route fc00:0:3::/48 fd00:1::2")
    expect_sids(pe1, shared, sid2, sid3)

    pe2.vrfs["red"].ip(f"address delete {address} dev cust0")
    expect_sids(pe1, shared, sid3)
    pe3.vrfs["red"].ip(f"address delete {address} dev cust0")
    expect_sids(pe1, shared)


def test_a_route_refresh_gives_bgpd_back_what_it_had_filtered(lab, version):
    pe2, prefix = lab["pe2"], site_prefix(1, version)
    before = expect_session(pe2, PE1)
    family = f"router bgp 65000\naddress-family ipv{version} vpn\n"
    pe2.frr.configure(f"{family}neighbor {PE1} route-map NOTHING in")
    expect_in_zebra(pe2, prefix, None)
    pe2.frr.configure(f"{family}no neighbor {PE1} route-map NOTHING in")
    expect_in_zebra(pe2, prefix, srv6d_sid(lab["pe1"], version))
    after = expect_session(pe2, PE1, connectionsEstablished=before["connectionsEstablished"])
    assert after["messageStats"]["routeRefreshSent"] > before["messageStats"]["routeRefreshSent"]


def test_bgpds_shutdown_message_is_shown(lab):
    shutdown = f"neighbor {PE1} shutdown message back at noon"
    lab["pe2"].frr.configure(f"router bgp 65000\n{shutdown}")
    expect_problem(lab["pe1"], "neighbors", "last_error", 'shutdown): "back at noon"')
    expect_sids(lab["pe1"], site_prefix(2, 4))
    lab["pe2"].frr.configure(f"router bgp 65000\nno {shutdown}")
    expect_session(lab["pe2"], PE1)


def test_too_many_prefixes_end_the_session_until_the_limit_is_raised(lab):
    lab["pe1"].srv6d.reload(CONFIG + "max-prefixes = 3\n")
    lab["pe1"].srv6d.expect("neighbors", [{"state": "idle", "prefixes_received": 0}])
    lab["pe2"].frr.expect("show bgp neighbors json", {PE1: {"lastErrorCodeSubcode": "0601"}})
    lab["pe1"].srv6d.reload(CONFIG + "max-prefixes = 100\n")
    expect_sids(lab["pe1"], site_prefix(2, 4), bgpd_sid(lab["pe2"], 4))


def test_bgpd_is_told_why_srv6d_stops(lab):
    lab["pe1"].srv6d.stop()
    reset = {"lastErrorCodeSubcode": "0602", "lastShutdownDescription": "srv6d is stopping"}
    lab["pe2"].frr.expect("show bgp neighbors json", {PE1: reset})
    expect_in_zebra(lab["pe3"], site_prefix(1, 4), None)
    lab["pe1"].srv6d.start()
