"""bgpd's own L3VPN on VRF devices, forwarded by a fast path that is told only its interfaces.

    ce1 - pe1 - pe2 - ce2

pe1 has FRR 8.4, and srv6d reads its routes from the kernel. pe2 has FRR 10.3 with FPM, and
without `net.vrf.strict_mode`, so its End.DT4 is in the FPM stream alone and the rest in both.
"""

import json
from pathlib import Path
from string import Template

import pytest

from topotests.lib import FrrRelease, Lab, traffic, wait_for
from topotests.lib.frr import ZEBRA_WITH_FPM
from topotests.lib.srv6d import STATE_DIR

pytestmark = pytest.mark.seg6

HERE = Path(__file__).parent
BGPDS = {"protocol": "bgp", "installed": True}
END = "fc00:0:1:0:e::"


def address(n, version):
    return {4: f"10.{n}.0.2", 6: f"2001:db8:{n}::2"}[version]


@pytest.fixture(scope="module")
def lab():
    with Lab(HERE) as lab:
        pe1, pe2 = lab.router("pe1"), lab.router("pe2")
        ends = [pe.interface("core0", f"2001:db8:c::{n}/64") for n, pe in ((1, pe1), (2, pe2))]
        lab.link(*ends, mtu=1600)
        pe1.frr.release, pe2.frr.release = FrrRelease.find("8.4"), FrrRelease.find("10.3")
        for n, pe in ((1, pe1), (2, pe2)):
            ce, red = lab.host(f"ce{n}"), pe.add_vrf_device("red", 10)
            lab.link(
                red.interface("cust0", f"10.{n}.0.1/24", f"2001:db8:{n}::1/64"),
                ce.interface("eth0", f"{address(n, 4)}/24", f"{address(n, 6)}/64"),
            )
            ce.ip(f"route add default via 10.{n}.0.1", f"route add default via 2001:db8:{n}::1")
            pe.ip(f"address add fc00:0:ff::{n}/128 dev lo")
            pe.srv6d.start(
                'fastpath = { interfaces = ["core0", "cust0"], workers = 1 }', wait=False
            )
        config = Template((HERE / "pe/frr.conf").read_text())
        pe1.sysctl("net.vrf.strict_mode", 1)
        pe1.frr.start("bgpd", config=config.substitute(n=1, far=2))
        fpm = "fpm address 127.0.0.1\n"
        pe2.frr.start(ZEBRA_WITH_FPM, "bgpd", config=fpm + config.substitute(n=2, far=1))
        for version in (4, 6):
            lab["ce1"].wait_for_ping(address(2, version))
        yield lab


def sids(pe):
    return {sid["behavior"]: sid for sid in pe.srv6d.show("sids") if sid["owner"] == "frr"}


def test_bgpds_sids_and_routes_show_with_their_vrf(lab):
    for near, far, n in (("pe1", "pe2", 2), ("pe2", "pe1", 1)):
        remote = sids(lab[far])
        assert {sid["vrf"] for sid in remote.values()} == {"red"}
        prefixes = {"End.DT4": f"10.{n}.0.0/24", "End.DT6": f"2001:db8:{n}::/64"}
        routes = [
            BGPDS | {"vrf": "red", "to": to, "paths": [{"segments": [remote[behavior]["sid"]]}]}
            for behavior, to in prefixes.items()
        ]
        lab[near].srv6d.expect("routes", routes)
    assert "End.DT4" in lab["pe1"].run("ip -6 route")
    assert "End.DT4" not in lab["pe2"].run("ip -6 route")


def test_the_fast_path_and_not_the_kernel_carries_bulk_tcp(lab, version):
    pes, size = [lab["pe1"], lab["pe2"]], 1 << 19

    def counts(pe):
        encapsulated = pe.srv6d.metric("srv6d_encapsulated_bytes_total", vrf="red")
        return sids(pe)[f"End.DT{version}"]["bytes"], encapsulated

    before = [(counts(pe), pe.kernel_routing()) for pe in pes]
    traffic.transfer(lab["ce1"], lab["ce2"], address(2, version), size)
    traffic.transfer(lab["ce2"], lab["ce1"], address(1, version), size)
    for pe, (earlier, kernel) in zip(pes, before, strict=True):
        assert all(now - then > size for now, then in zip(counts(pe), earlier, strict=True))
        assert pe.kernel_routing() == kernel


def test_iproute2s_routes_are_taken_over_or_left_to_the_kernel(lab):
    pe1 = lab["pe1"]
    local = "encap seg6local action"
    pe1.ip(
        "link add blue up type vrf table 20",
        f"route add fc00:a::/48 {local} End flavors next-csid lblen 32 nflen 16 dev core0",
        f"route add fc00:b::1 {local} End flavors psp count dev core0",
        f"route add fc00:b::2 {local} End.DX4 nh4 10.9.0.1 dev core0",
        f"route add fc00:b::3 {local} End.DT46 vrftable 20 dev blue",
        f"route add fc00:b::4 {local} End.B6.Encaps srh segs fc00:c::1,fc00:c::2 dev core0",
        f"route add fc00:b::5 {local} End.T table 77 dev core0",
        f"route add fc00:b::6 {local} End.B6 srh segs fc00:c::1 dev core0",
        "route add fc00:d::1 encap seg6 mode inline segs fc00:c::1,fc00:c::2 dev core0",
        "route add fc00:d::2 encap seg6 mode encap.red segs fc00:c::1,fc00:c::2 dev core0",
        "route add fc00:d::3 encap seg6 mode encap segs fc00:c::1 hmac 7 dev core0",
    )
    taken, both = {"owner": "kernel", "installed": True}, ["fc00:c::1", "fc00:c::2"]
    left = "it is left to the kernel: "
    pe1.srv6d.expect(
        "sids",
        [
            taken | {"sid": "fc00:a::", "flavors": ["next-csid"], "block_bits": 32},
            taken | {"sid": "fc00:b::1", "flavors": ["psp"]},
            {"sid": "fc00:b::2", "behavior": "End.DX4", "nexthop": "10.9.0.1", "installed": False},
            taken | {"sid": "fc00:b::3", "behavior": "End.DT46", "vrf": "blue"},
            taken | {"sid": "fc00:b::4", "behavior": "End.B6.Encaps", "segments": both},
            {"sid": "fc00:b::5", "problem": left + "its table, 77, is not that of a VRF device"},
            {
                "sid": "fc00:b::6",
                "problem": left + "the fast path does not take over End.B6.Insert",
            },
        ],
    )
    signed = "its SRH has an HMAC, whose key only the kernel has, or another TLV"
    pe1.srv6d.expect(
        "routes",
        [
            {"to": "fc00:d::1/128", "paths": [{"mode": "insert", "segments": both}]},
            {"to": "fc00:d::2/128", "paths": [{"mode": "encap-reduced", "segments": both}]},
            {"to": "fc00:d::3/128", "origin": "kernel", "problem": left + signed},
        ],
    )
    assert pe1.srv6d.ready()


def test_a_route_that_is_left_to_the_kernel_still_carries_traffic(lab):
    pe1, far = lab["pe1"], sids(lab["pe2"])["End.DT6"]["sid"]
    # Linux looks the outer packet up in the VRF.
    underlay = "route add fc00:0:2::/64 via 2001:db8:c::2 dev core0"
    host = f"{address(2, 6)} encap seg6 mode encap segs {far} dev core0 mtu 1400"
    pe1.vrf_devices["red"].ip(underlay, f"route add {host}")
    why = "it is left to the kernel: it has an MTU of its own"
    pe1.srv6d.expect("routes", [{"to": f"{address(2, 6)}/128", "problem": why}])
    before = pe1.kernel_routing()["Ip6OutForwDatagrams"]
    sent = traffic.stream(lab["ce1"], lab["ce2"], address(2, 6), rounds=2, burst=10)
    assert pe1.kernel_routing()["Ip6OutForwDatagrams"] - before >= sent


def test_staticds_two_segment_lists_share_the_flows(lab):
    pe2, sid = lab["pe2"], sids(lab["pe1"])["End.DT6"]["sid"]
    lab["pe1"].ip(f"route add {END} encap seg6local action End dev core0")
    route = f"ipv6 route {address(1, 6)}/128"
    pe2.frr.configure(
        f"""vrf red
        {route} 2001:db8:c::1 nexthop-vrf default segments {sid}
        {route} 2001:db8:c::99 nexthop-vrf default segments {END}/{sid}"""
    )
    paths = [{"segments": [sid]}, {"segments": [END, sid]}]
    pe2.srv6d.expect("routes", [{"protocol": "static", "installed": True, "paths": paths}])
    sent = traffic.stream(lab["ce2"], lab["ce1"], address(1, 6), rounds=1, flows=40)
    assert 0 < lab["pe1"].srv6d.sid_packets(END) < sent


def test_an_external_interface_that_is_not_listed_does_not_reach_the_kernels_copy_of_a_sid(lab):
    pe1, stranger = lab["pe1"], lab.host("stranger")
    lab.link(pe1.interface("peer0", "fd00::1/64"), stranger.interface("eth0", "fd00::2/64"))
    stranger.ip("route add default via fd00::1")
    stranger.wait_for_ping("fd00::1")
    pe1.srv6d.reload(pe1.srv6d.config() + '\n[[interface]]\nname = "peer0"\nexternal = true\n')
    with pe1.srv6d.dropping("external"):
        assert not stranger.pings(sids(pe1)["End.DT6"]["sid"])


def test_what_bgpd_withdraws_goes_from_both_sources(lab):
    pe1, pe2 = lab["pe1"], lab["pe2"]
    vrf = "router bgp 65000 vrf red\naddress-family ipv4 unicast"
    pe2.frr.configure(f"{vrf}\nno export vpn\nno import vpn\nno sid vpn export auto")
    wait_for("the SID to go", lambda: set(sids(pe2)) == {"End.DT6"})
    for pe in (pe1, pe2):
        wait_for("the route to go", lambda pe=pe: "10." not in pe.srv6d.cli("show", "routes"))
    with pe1.srv6d.dropping("unreachable"):
        assert not lab["ce1"].pings(address(2, 4))


def test_an_object_of_the_apis_does_not_change_the_back_end_at_a_restart(lab):
    pe1, sid = lab["pe1"], {"address": "fc00:e::1", "behavior": "End"}
    pe1.srv6d.stop()
    stored = {"format": 1, "revision": 1, "objects": [{"kind": "sid", "fields": sid}]}
    pe1.path(f"{STATE_DIR}/api.json").write_text(json.dumps(stored))
    pe1.srv6d.start()
    pe1.srv6d.expect("sids", [{"sid": sid["address"], "owner": "api", "installed": True}])
    assert pe1.srv6d.show("status")["dataplane"] == "fastpath"
