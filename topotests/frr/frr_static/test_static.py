import os
import re
import socket
import struct

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrSegmentRouting
from scapy.layers.l2 import Ether

from topotests.lib import assert_subset, traffic, wait_for
from topotests.lib.srv6d import STATE_DIR

pytestmark = pytest.mark.taps_routers

H1, H2 = "2001:db8:1::2", "2001:db8:2::2"
UN, UDT6, UDT4 = "fc00:0:1::", "fc00:0:1:fe06::", "fc00:0:1:fe04::"
FRRS = {"origin": "frr", "protocol": "static"}
NOBODY = 65534
SPARE = "ipv6 route 2001:db8:{}::/64 2001:db8:c0::2 segments fc00:0:2:{}::"


def routes(node):
    return {(route["to"], route["from"]): route for route in node.srv6d.show("routes")}


def expect_gone(node, prefix):
    wait_for(f"{prefix} to go", lambda: all(to != prefix for to, _ in routes(node)))


def expect_fpm(node, **state):
    return node.srv6d.expect("status", {"frr": {"fpm": state}})["frr"]["fpm"]


def from_core(lab, packets):
    """Sends IPv6 packets into r1's core1."""
    frame = Ether(dst=lab["r1"].interface("core1").mac(), src="02:00:00:00:00:01")
    lab["h2"].interface("eth1").send(frame / packet for packet in packets)


def from_h1(lab, destination, source=H1):
    frame = Ether(dst=lab["r1"].interface("cust0").mac(), src="02:00:00:00:00:02")
    lab["h1"].interface("eth0").send([frame / IPv6(src=source, dst=destination) / UDP(dport=9)])


def carrying(destination):
    """Matches an encapsulated packet by its inner destination."""
    return lambda packet: getattr(packet.getlayer(IPv6, 2), "dst", None) == destination


@pytest.mark.parametrize("name", ["r1", "old"])
def test_a_list_of_interfaces_and_a_path_space_are_all_the_setup(lab, name):
    version = lab[name].frr.release.version.removesuffix(".0")
    frr = {"connected": True, "version": version, "fpm": {"connected": True, "malformed": 0}}
    lab[name].srv6d.expect("status", {"dataplane": "fastpath", "ready": True, "frr": frr})
    assert not lab[name].path("/run/frr/zserv.api").exists()


def test_the_sids_and_the_route_show_with_their_origin(lab):
    own = {"owner": "frr", "protocol": "static", "installed": True}
    un = {"sid": UN, "length": 48, "behavior": "End", "flavors": ["next-csid"], "csid_bits": 16}
    udt6 = {"sid": UDT6, "length": 64, "behavior": "End.DT6", "vrf": "default"}
    lab["r1"].srv6d.expect("sids", [un | own, udt6 | own])
    route = routes(lab["r1"])["2001:db8:2::/64", None]
    assert_subset(route, FRRS | {"installed": True})
    assert [path["segments"] for path in route["paths"]] == [["fc00:0:2:e::", "fc00:0:2:d::"]]
    lookup = lab["r1"].srv6d.cli("lookup", H2)
    assert "frr/static" in lookup
    assert "fc00:0:2:e::" in lookup


def test_a_segment_route_has_frrs_source_and_every_segment(lab):
    lab["r1"].srv6d.expect("status", {"source_address": "fc00:0:1::1", "source_origin": "frr"})
    with lab["r2"].interface("core0").capture() as wire:
        traffic.stream(lab["h1"], lab["h2"], H2, rounds=1)
    fields = ("ipv6.src", "ipv6.dst", "ipv6.routing.srh.addr", "ipv6.routing.segleft")
    assert wire.fields("udp", *fields) == [
        [f"fc00:0:1::1,{H1}", f"fc00:0:2:e::,{H2}", "fc00:0:2:d::,fc00:0:2:e::", "1"]
    ]


def test_bulk_tcp_crosses_both_ways_and_is_counted(lab):
    r1 = lab["r1"]
    kernel, before = r1.kernel_routing(), r1.srv6d.sid_packets(UDT6)
    traffic.transfer(lab["h1"], lab["h2"], H2, 2 << 20)
    traffic.transfer(lab["h2"], lab["h1"], H1, 2 << 20)
    assert r1.srv6d.sid_packets(UDT6) - before > (2 << 20) / 1500
    assert r1.srv6d.metric("srv6d_sid_packets_total", behavior="End.DT6") > before
    assert r1.kernel_routing() == kernel


def test_a_static_un_shifts_to_the_next_csid(lab):
    before = lab["r1"].srv6d.sid_packets(UN)
    inner = IP(src="10.2.0.2", dst="10.1.0.2") / UDP(sport=7, dport=7)
    with (
        lab["r2"].interface("core0").capture() as wire,
        lab["h1"].interface("eth0").capture() as h1,
    ):
        outer = IPv6(src="fc00:0:9::1", dst=["fc00:0:1:2:77::", UDT4])
        from_core(lab, list(outer / inner) * 20)
        wire.wait_for(lambda packet: IPv6 in packet and packet[IPv6].dst == "fc00:0:2:77::", 20)
        h1.wait_for(lambda packet: IP in packet and packet[IP].dst == "10.1.0.2", 20)
    assert lab["r1"].srv6d.sid_packets(UN) - before == 20


def test_the_routers_own_packets_follow_the_route_and_zebra_keeps_it(lab):
    traffic.transfer(lab["h2"], lab["r1"], "2001:db8:1::1", 1 << 18)
    selected = {"2001:db8:2::/64": [{"protocol": "static", "selected": True}]}
    lab["r1"].frr.expect("show ipv6 route json", selected)


def test_a_source_specific_segment_route_takes_only_its_sources(lab):
    r1, host = lab["r1"], "2001:db8:2::99"
    r1.srv6d.expect("routes", [FRRS | {"from": "2001:db8:1::80/121", "installed": True}])
    with lab["r2"].interface("core0").capture() as wire:
        from_h1(lab, host, "2001:db8:1::81")
        from_h1(lab, host, H1)
        arrived = wire.wait_for(carrying(host), 2)
    lists = {p.getlayer(IPv6, 2).src: p[IPv6ExtHdrSegmentRouting].addresses for p in arrived}
    assert lists == {"2001:db8:1::81": ["fc00:0:2:f::"], H1: ["fc00:0:2:d::", "fc00:0:2:e::"]}


def test_a_from_route_that_frr_8_cannot_give_the_kernel_is_forwarded(lab):
    old = lab["old"]
    unlisted = "it leads out of an interface that the fast path is not on"
    taken = FRRS | {"to": "2001:db8:9::/64", "from": "2001:db8:3::/64", "installed": True}
    old.srv6d.expect("routes", [taken, {"to": "2001:db8:8::/64", "problem": unlisted}])
    traffic.stream(lab["h3"], lab["h2"], "2001:db8:9::2", rounds=5, burst=20)
    assert old.kernel_routing()["Ip6OutForwDatagrams"] == 0


def test_no_route_is_taken_where_vrfs_are_namespaces(lab):
    mixed = lab["mixed"]
    assert "does not tell apart" in expect_fpm(mixed, connected=True, routes=1)["problem"]
    route = routes(mixed)["2001:db8:7::/64", None]
    assert not route["installed"]
    assert "does not tell apart" in route["problem"]
    assert '"winner": null' in mixed.srv6d.cli("lookup", "2001:db8:7::1", "--json")
    assert mixed.ip_json("-6 route show 2001:db8:7::/64") == []


def connect(node, user=0):
    """A socket belongs to the user who made it."""
    with node.entered():
        os.seteuid(user)
        try:
            client = socket.socket()
        finally:
            os.seteuid(0)
    client.settimeout(20)
    client.connect(("127.0.0.1", 2620))
    return client


def without_loss_until(lab, what, condition):
    """Sends datagrams both ways all the while, and fails if one is lost."""

    def probe():
        try:
            for client, server, address in (("h1", "h2", H2), ("h2", "h1", H1)):
                traffic.stream(lab[client], lab[server], address, rounds=200, burst=4, size=100)
        except AssertionError as error:
            pytest.fail(str(error))
        return condition()

    wait_for(what, probe)


def test_typed_changes_take_effect_and_disturb_no_other_traffic(lab):
    r1 = lab["r1"]
    r1.frr.configure(f"no {SPARE.format(20, 'a')}\n{SPARE.format(22, 'b')}")
    added = ("2001:db8:22::/64", None)
    without_loss_until(lab, "the new route", lambda: added in routes(r1))
    with lab["r2"].interface("core0").capture() as wire:
        from_h1(lab, "2001:db8:22::1")
        (packet,) = wire.wait_for(carrying("2001:db8:22::1"))
    assert packet[IPv6].dst == "fc00:0:2:b::"
    expect_gone(r1, "2001:db8:20::/64")
    with r1.srv6d.dropping("no-route"):
        from_h1(lab, "2001:db8:20::1")
    assert r1.ip_json("-6 route show 2001:db8:20::/64") == []


def test_what_went_while_zebra_was_away_is_swept_with_no_gap(lab):
    r1 = lab["r1"]

    def refused_by_kernel():
        return re.search(r"Route update errors: +(\d+)", r1.frr.vtysh("show zebra dplane"))[1]

    before = refused_by_kernel()
    r1.frr.configure(f"no fpm address\nno {SPARE.format(21, 'a')}")

    def refusal(client):
        """Why a connection that srv6d has closed was closed."""
        assert client.recv(1) == b""
        return expect_fpm(r1)["problem"]

    # Meanwhile another user may not stand in for zebra, and garbage changes nothing.
    def is_refused_as_a_stranger():
        with connect(r1, NOBODY) as client:
            return f"its user, {NOBODY}, is neither root nor FRR's" in refusal(client)

    wait_for("zebra to have hung up", is_refused_as_a_stranger)
    with connect(r1) as client:
        client.sendall(struct.pack("!BBH", 1, 1, 12) + bytes(8) + b"GET / HTTP/1.1")
        assert "only version 1 with netlink" in refusal(client)
    expect_fpm(r1, connected=False, malformed=2)

    r1.frr.configure("no fpm use-next-hop-groups\nfpm address 127.0.0.1")
    without_loss_until(lab, "the sweep", lambda: ("2001:db8:21::/64", None) not in routes(r1))
    assert {to for to, _ in routes(r1)} == {"2001:db8:2::/64", "2001:db8:22::/64"}
    assert {sid["sid"] for sid in r1.srv6d.show("sids")} == {UN, UDT4, UDT6}
    # Else each replay would call for the next.
    assert refused_by_kernel() == before


def test_after_a_crash_frrs_routes_and_sids_come_from_saved_state_and_are_swept(lab):
    r1, spare = lab["r1"], "2001:db8:31::/64"
    r1.frr.configure(SPARE.format(31, 31))
    saved, address = r1.path(f"{STATE_DIR}/forwarding.bin"), bytes.fromhex("20010db80031")
    wait_for("the route to be saved", lambda: address in saved.read_bytes())
    known = routes(r1)
    r1.srv6d.kill()
    r1.frr.configure("no " + SPARE.format(31, 31))
    with r1.frr.daemons["zebra"].paused():
        r1.srv6d.start()
        traffic.stream(lab["h1"], lab["h2"], H2, rounds=5, burst=10)
        traffic.stream(lab["h2"], lab["h1"], H1, rounds=5, burst=10)
        assert routes(r1) == known
    without_loss_until(lab, "the sweep", lambda: (spare, None) not in routes(r1))
    assert {sid["sid"] for sid in r1.srv6d.show("sids")} == {UN, UDT4, UDT6}


def test_forwarding_goes_on_while_a_new_zebra_has_no_routes(lab):
    r1 = lab["r1"]
    names = ("mgmtd", "zebra", "staticd")
    for name in names:
        r1.frr.daemons[name].kill()
    r1.path(f"{r1.frr.release.root}/etc/frr/edge/frr.conf").write_text("fpm address 127.0.0.1\n")
    before, known = expect_fpm(r1, connected=False), routes(r1)
    r1.frr.start_daemons(*names)
    without_loss_until(lab, "the replay", lambda: expect_fpm(r1)["messages"] > before["messages"])
    traffic.transfer(lab["h1"], lab["h2"], H2, 1 << 18)
    assert routes(r1) == known
