"""eBGP between 4-byte AS numbers, with TCP MD5, over IPv6 and over IPv4.

pe1 ================ r2
srv6d, without FRR   bgpd: a PE
AS 4200000001        AS 4200000002
"""

import re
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
OUR_PATH = {"string": "4200000001"}
# srv6d's address and bgpd's, for each session.
OUTBOUND, INBOUND = SESSIONS = ("fd00:1::1", "fd00:1::2"), ("172.16.1.1", "172.16.1.2")


@pytest.fixture(scope="module")
def lab(frr):
    with Lab(HERE, frr) as lab:
        pe1, r2 = lab.router("pe1"), lab.router("r2")
        add_site(pe1, 1)
        add_site(r2, 2)
        join(pe1, r2, link=1)
        pe1.ip("route add fc00:0:2::/48 via fd00:1::2")
        pe1.srv6d.start()
        start_bgpd_pe(r2, asn=4200000002)
        yield lab


@pytest.fixture(autouse=True)
def _both_sessions_up(lab):
    lab["pe1"].srv6d.reload(CONFIG)
    up = [{"address": theirs, "state": "established"} for _, theirs in SESSIONS]
    lab["pe1"].srv6d.expect("neighbors", up)


def state(pe, address):
    return next(row["state"] for row in pe.srv6d.show("neighbors") if row["address"] == address)


def md5_failures(node):
    """How many segments the node's kernel has refused for their signature."""
    counters = node.run("nstat --ignore --noupdate --zeros TcpExtTCPMD5*")
    return sum(int(line.split()[1]) for line in counters.splitlines() if line.startswith("Tcp"))


def test_routes_cross_both_sessions_both_ways(lab, version):
    pe1, r2 = lab["pe1"], lab["r2"]
    sid = srv6d_sid(pe1, version)
    path = {"aspath": OUR_PATH, "locPrf": None, "remoteSid": sid, "valid": True}
    paths = [{**path, "peer": {"peerId": ours, "type": "external"}} for ours, _ in SESSIONS]
    command = f"show bgp ipv{version} vpn {site_prefix(1, version)} json"
    r2.frr.expect(command, {"4200000001:1": {"paths": paths}})
    expect_in_zebra(r2, site_prefix(1, version), sid)
    expect_sids(pe1, site_prefix(2, version), bgpd_sid(r2, version))


def test_the_global_table_is_advertised_as_ipv6_unicast_with_its_sid(lab):
    pe1, r2 = lab["pe1"], lab["r2"]
    (sid,) = (vpn["sid_ipv6"] for vpn in pe1.srv6d.show("vpn") if vpn["vrf"] == "default")
    with r2.interface("core1").capture() as capture:
        pe1.ip("address add 2001:db8:10::1/48 dev core1")
        path = {"aspath": OUR_PATH, "valid": True, "nexthops": [{"ip": "fc00:0:1::1"}]}
        r2.frr.expect("show bgp ipv6 unicast 2001:db8:10::/48 json", {"paths": [path]})
    fields = ["bgp.update.path_attribute.mp_reach_nlri.safi", "bgp.prefix_sid.srv6_l3vpn.sid_value"]
    assert capture.fields("bgp.mp_reach_nlri_ipv6_prefix == 2001:db8:10::", *fields) == [["1", sid]]

    pe1.ip("address delete 2001:db8:10::1/48 dev core1")
    r2.frr.expect("show bgp ipv6 unicast json", {"routes": {"2001:db8:10::/48": None}})


@pytest.mark.parametrize(
    ("prefix", "why"), [("2001:db8:20::/48", "no SID"), ("2001:db8:21::/48", "AS loop")]
)
def test_a_unicast_route_that_cannot_be_used_is_shown_with_the_reason(lab, prefix, why):
    expect_problem(lab["pe1"], "routes", "problem", why, vrf="default", to=prefix)
    expect_sids(lab["pe1"], prefix)


@pytest.mark.parametrize(
    ("key", "session", "other", "listener"),
    [("outbound-key", OUTBOUND, INBOUND, "r2"), ("inbound-key", INBOUND, OUTBOUND, "pe1")],
    ids=["outbound", "inbound"],
)
def test_a_wrong_password_keeps_that_session_down_and_no_other(lab, key, session, other, listener):
    pe1, r2 = lab["pe1"], lab["r2"]
    untouched = expect_session(r2, other[0])["connectionsEstablished"]
    refused = md5_failures(lab[listener])
    pe1.srv6d.reload(CONFIG.replace(key, "wrong"))
    wait_for("a SYN to be refused", lambda: md5_failures(lab[listener]) > refused)
    assert state(pe1, session[1]) in ("connect", "active")
    for version in VERSIONS:
        expect_sids(pe1, site_prefix(2, version), bgpd_sid(r2, version))
        expect_in_zebra(r2, site_prefix(1, version), srv6d_sid(pe1, version))

    pe1.srv6d.reload(CONFIG)
    wait_for("the session to return", lambda: state(pe1, session[1]) == "established")
    expect_session(r2, other[0], connectionsEstablished=untouched)


def test_a_wrong_as_number_is_refused_and_named(lab):
    lab["pe1"].srv6d.reload(CONFIG.replace("asn = 4200000002", "asn = 4200000003", 1))
    why = "it is in AS 4200000002, and is configured as 4200000003"
    expect_problem(lab["pe1"], "neighbors", "last_error", why, address=OUTBOUND[1])


def test_vpnv4_is_withheld_with_advice_when_bgpd_lacks_extended_next_hop(lab):
    pe1, r2 = lab["pe1"], lab["r2"]
    capability = f"neighbor {OUTBOUND[0]} capability extended-nexthop"
    r2.frr.configure(f"router bgp 4200000002\nno {capability}")
    expect_problem(pe1, "neighbors", "last_error", "extended next hop", address=OUTBOUND[1])
    counts = {"ipv4Vpn": {"acceptedPrefixCounter": 0}, "ipv6Vpn": {"acceptedPrefixCounter": 1}}
    expect_session(r2, OUTBOUND[0], addressFamilyInfo=counts)

    r2.frr.configure(f"router bgp 4200000002\n{capability}")
    expect_session(r2, OUTBOUND[0], addressFamilyInfo={"ipv4Vpn": {"acceptedPrefixCounter": 1}})


def test_a_large_table_is_packed_into_extended_messages(lab):
    pe1, r2 = lab["pe1"], lab["r2"]
    red, ours = pe1.vrfs["red"], OUTBOUND[0]
    prefixes = [f"10.{100 + n // 256}.{n % 256}.0/24" for n in range(1000)]

    def expect_accepted(count):
        accepted = {"ipv4Vpn": {"acceptedPrefixCounter": count}}
        return expect_session(r2, ours, addressFamilyInfo=accepted)["connectionsEstablished"]

    red.ip(*(f"route add {prefix} via 10.1.0.2" for prefix in prefixes))
    sessions = expect_accepted(1001)
    with r2.interface("core1").capture() as capture:
        r2.frr.vtysh(f"clear bgp {ours} soft in")
        # A message's length follows its marker. The routes alone take 15 bytes each.
        long_update = re.compile(rb"\xff{16}[\x3a-\x3c].\x02", re.DOTALL)
        wait_for("one UPDATE with all", lambda: any(map(long_update.search, capture.frames())))

    red.ip(*(f"route delete {prefix}" for prefix in prefixes))
    assert expect_accepted(1) == sessions
