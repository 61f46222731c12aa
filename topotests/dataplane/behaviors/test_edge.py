"""Nothing from an external interface reaches a SID or a SID block (RFC 8754, section 5.1)."""

import pytest
from scapy.layers.inet6 import IPv6ExtHdrRouting

from topotests.lib._shared.behaviors.sids import BEHAVIORS, END, NEXT16, REPLACE32, A, B, sid, table
from topotests.lib._shared.behaviors.signatures import LINUX_KEY
from topotests.lib._shared.behaviors.topology import (
    FAR,
    HEADEND,
    SOURCE,
    along,
    encapsulation,
    inner,
    outer,
)
from topotests.lib._shared.forwarding.topology import PORT, ip, srh, udp
from topotests.lib.traffic import udp_listener


@pytest.mark.parametrize("behavior", BEHAVIORS)
def test_no_local_sid_is_reached(net, behavior):
    here = sid(behavior)
    sent = outer(here) if behavior.startswith("End.D") else along([here, FAR[6]], 1)
    before = net.srv6d.sid_packets(here)
    net.discards(sent / inner(4 if behavior.endswith("4") else 6), "external", net.outside)
    assert net.srv6d.sid_packets(here) == before


@pytest.mark.parametrize(
    "headers",
    [
        pytest.param(outer(A), id="another-routers-sid"),
        pytest.param(outer("fc00:0:ffff:ffff::1"), id="end-of-the-block"),
        pytest.param(outer(NEXT16.address(NEXT16.csid("End"), 0xA)), id="container"),
        pytest.param(outer(REPLACE32.address(REPLACE32.csid("End"), index=1)), id="in-no-block"),
        pytest.param(outer(END) / LINUX_KEY.srh(HEADEND, [END, A], 1), id="signed"),
        pytest.param(outer(END, hops=1) / srh([END, A], 1), id="last-hop"),
    ],
)
def test_it_is_dropped_in_silence(net, headers):
    with net.left.capture() as capture:
        net.discards(headers, "external", net.outside)
    assert capture.packets(lambda packet: b"probe " in packet.original) == []


def test_a_locator_makes_its_block_a_sid_block(net):
    beside = outer("fcee:0:2::")
    net.forwards(beside, outer(beside.dst, hops=63), by=net.outside)
    net.reconfigure(table("locator", name="x", prefix="fcee:0:1::/48", block_bits=32, node_bits=16))
    net.discards(beside, "external", net.outside)


def test_a_reload_moves_the_edge(net):
    net.reconfigure(table("interface", name="left", external=True))
    net.discards(along([END, A], 1), "external")
    net.reconfigure()
    net.forwards(along([END, A], 1), along([END, A], 0, hops=63))


def test_the_routers_own_address_in_the_block_is_closed_and_its_others_are_not(net):
    stranger, open_address = net.outside.address[6], net.outside.router_address[6]
    with udp_listener(net.r1, "::", PORT) as listener:
        net.discards(ip(stranger, SOURCE), "external", net.outside)
        net.outside.send(ip(stranger, open_address) / udp("from outside"))
        assert listener.recv(100) == b"probe from outside"
        net.left.send(outer(SOURCE) / udp("from inside"))
        assert listener.recv(100) == b"probe from inside"


def test_other_traffic_passes_and_may_be_steered(net, version):
    net.forwards(inner(version), inner(version, hops=63), by=net.outside)
    net.forwards(outer("fc00:1::"), outer("fc00:1::", hops=63), by=net.outside)
    net.reconfigure(table("route", to=FAR[version], segments=[sid("End.X", "psp"), A]))
    result = encapsulation([A], reduced=True) / inner(version, hops=63)
    result.hlim = 63
    net.forwards(inner(version), result, net.spare, by=net.outside, encapsulated=True)


def test_in_a_vrf_a_sids_address_is_only_an_address(net):
    packet, forwarded = along([END, A], 1), along([END, A], 1, hops=63)
    net.forwards(packet, forwarded, net.ce, by=net.guest)
    net.forwards(outer(sid("End.DT6")) / packet, forwarded, net.ce)


@pytest.mark.parametrize("target", [END, A, SOURCE])
@pytest.mark.parametrize(
    ("mode", "segment"),
    [("encap", sid("End", "usd")), ("insert", sid("End", "psp")), ("insert", B)],
    ids=["after-decapsulation", "after-end", "after-another-routers-end"],
)
def test_a_route_out_of_a_vrf_opens_no_way_in(net, mode, segment, target):
    net.reconfigure(table("route", vrf="red", to="fc00::/16", segments=[segment], mode=mode))
    net.discards(along([target, FAR[6]], 1), "external", net.guest)


def test_that_route_does_serve_an_internal_interface(net):
    net.reconfigure(table("route", vrf="red", to="fc00::/16", segments=[sid("End", "usd")]))
    net.forwards(along([END, A], 1), along([END, A], 0, hops=62), by=net.ce)


def test_the_kernels_own_srh_processing_opens_no_way_in(net):
    """With seg6_enabled, Linux acts as an End at each of the router's addresses."""
    gate = net.outside.router_address[6]
    settings = [f"net.ipv6.conf.{scope}.seg6_enabled" for scope in ("all", "outside", "left")]
    for setting in settings:
        net.r1.sysctl(setting, 1)
    try:
        net.discards(along([gate, A], 1), "external", net.outside)
        net.discards(along([gate, END, B], 2), "external", net.outside)
        behind_another = outer(gate) / IPv6ExtHdrRouting(type=253) / srh([gate, A], 1)
        net.discards(behind_another, "external", net.outside)
        net.forwards(along([gate, A], 1), along([gate, A], 0, hops=63))
    finally:
        for setting in settings:
            net.r1.sysctl(setting, 0)


@pytest.mark.parametrize("covering", ["::/0", "fc00::/16"])
def test_a_route_that_merely_covers_a_block_leads_to_no_other_router(net, covering):
    net.reconfigure(table("route", vrf="red", to=covering, segments=[B], mode="encap-reduced"))
    net.discards(outer(A) / inner(4), "external", net.guest)


@pytest.mark.parametrize("own", ["fc00::/32", "fc00:0:a::/48"])
def test_a_customers_own_route_in_a_block_does(net, own):
    net.reconfigure(table("route", vrf="red", to=own, segments=[B], mode="encap-reduced"))
    result = encapsulation([B], reduced=True, traffic_class=0xB8) / outer(A, hops=63)
    net.forwards(outer(A), result, by=net.guest, encapsulated=True)


def test_an_insertion_opens_no_way_to_a_sid_outside_the_blocks(net):
    target = REPLACE32.sid("End.DT4")
    net.reconfigure(table("route", vrf="red", to=target, segments=[END], mode="insert"))
    net.discards(outer(target) / inner(4), "external", net.guest)
