"""The error cases of RFC 8986's pseudocode and of RFC 8200, each with its message and counter."""

import pytest
from scapy.layers.inet import ICMP
from scapy.layers.inet6 import (
    HBHOptUnknown,
    ICMPv6EchoReply,
    ICMPv6EchoRequest,
    IPv6ExtHdrDestOpt,
    IPv6ExtHdrFragment,
    IPv6ExtHdrRouting,
)
from scapy.packet import Raw

from topotests.lib._shared.behaviors.sids import (
    BINDINGS,
    END,
    ENDS,
    FLAVORS,
    SERVICES,
    A,
    B,
    sid,
    table,
)
from topotests.lib._shared.behaviors.topology import (
    BAD_FIELD,
    BAD_OPTION,
    BURST,
    FAR,
    NO_ROUTE,
    PORT_UNREACHABLE,
    SEGMENTS_LEFT,
    TIME_EXCEEDED,
    TOO_BIG,
    UNROUTED,
    UPPER_LAYER,
    along,
    inner,
    outer,
)
from topotests.lib._shared.forwarding.topology import ip, is_error, srh

each_that_advances = pytest.mark.parametrize("behavior", [*ENDS, *BINDINGS])
each_service = pytest.mark.parametrize(("behavior", "version"), SERVICES)


@each_that_advances
@pytest.mark.parametrize("hops", [0, 1])
def test_the_hop_limit_is_checked_before_the_srh_is_touched(net, behavior, hops):
    net.refuses(along([sid(behavior), A], 1, hops), "hop-limit", TIME_EXCEEDED)


def test_the_last_hop_is_still_forwarded(net):
    net.forwards(along([END, A], 1, hops=2), along([END, A], 0, hops=1))


def test_the_hop_limit_can_run_out_between_local_sids(net):
    path = [END, sid("End.X"), A]
    net.refuses(along(path, 2, hops=2), "hop-limit", TIME_EXCEEDED, quoted=along(path, 1))


@each_that_advances
@pytest.mark.parametrize(
    "fields", [{"left": 3}, {"left": 255}, {"left": 1, "lastentry": 2}], ids=str
)
def test_an_inconsistent_srh_is_a_parameter_problem(net, behavior, fields):
    here = sid(behavior)
    sent = outer(here) / srh([here, A], **fields) / inner()
    net.refuses(sent, "bad-srh", BAD_FIELD, SEGMENTS_LEFT)


def test_the_pointer_allows_for_headers_before_the_srh(net):
    sent = outer(END) / IPv6ExtHdrDestOpt() / srh([END, A], 3)
    net.refuses(sent, "bad-srh", BAD_FIELD, SEGMENTS_LEFT + 8)


def test_a_tlv_that_overruns_the_srh_points_at_its_length(net):
    """RFC 8754, section 2.1: the pointer is to the SRH's Hdr Ext Len."""
    sent = along([END, A], 1, tlv_objects=[Raw(bytes([124, 7]) + bytes(6))])
    net.refuses(sent, "bad-srh", BAD_FIELD, 41)


def test_an_srh_longer_than_the_packet_is_dropped(net):
    net.discards(along([END, A], 1, len=40), "truncated")


@each_service
def test_a_service_sid_must_be_the_last_segment(net, behavior, version):
    sent = along([sid(behavior), A], 1) / inner(version)
    net.refuses(sent, "segments-left", BAD_FIELD, SEGMENTS_LEFT)


@pytest.mark.parametrize(
    ("behavior", "version"), [("End.DX4", 6), ("End.DX6", 4), ("End.DT4", 6), ("End.DT6", 4)]
)
def test_a_service_sid_refuses_the_other_family(net, behavior, version):
    net.refuses(along([A, sid(behavior)], 0) / inner(version), "upper-layer", UPPER_LAYER, 80)


@pytest.mark.parametrize(
    "here", [sid("End.DT46"), sid("End", "usd"), END, *map(sid, BINDINGS)], ids=str
)
def test_no_sid_takes_udp(net, here):
    """RFC 9259: that ends a traceroute."""
    net.refuses(outer(here), "upper-layer", PORT_UNREACHABLE)


@pytest.mark.parametrize("behavior", ENDS)
@pytest.mark.parametrize("flavors", [some for some in FLAVORS if "usd" not in some], ids="+".join)
def test_without_usd_an_end_does_not_decapsulate(net, behavior, flavors):
    here = sid(behavior, *flavors)
    sent = along([A, here], 0)
    seen = outer(here) if "usp" in flavors else sent
    net.refuses(sent / inner(), "upper-layer", UPPER_LAYER, len(seen), quoted=seen / inner())


@pytest.mark.parametrize("here", [sid("End.DX6"), sid("End", "usd"), sid("End.X", "usd")])
def test_an_inner_ipv6_packet_out_of_hops_is_reported_to_its_own_source(net, here):
    net.refuses(outer(here) / inner(hops=1), "hop-limit", TIME_EXCEEDED, quoted=inner())


@pytest.mark.parametrize("behavior", ["End.DX4", "End.DT4"])
def test_an_inner_ipv4_packet_out_of_hops_is_reported_in_its_vrf(net, behavior):
    hears = net.ce if behavior == "End.DT4" else net.left
    with hears.capture() as capture:
        net.discards(outer(sid(behavior)) / inner(4, hops=1), "hop-limit")
        answers = capture.wait_for(is_error, BURST)
    assert {(it[ICMP].type, it[ICMP].code, it["IPerror"].dst) for it in answers} == {
        (11, 0, FAR[4])
    }


def test_a_next_segment_without_a_route_is_unreachable(net):
    path = [END, UNROUTED]
    net.refuses(along(path, 1), "no-route", NO_ROUTE, quoted=along(path, 0))


def test_end_t_reports_to_the_source_in_the_default_vrf(net):
    path = [sid("End.T"), UNROUTED]
    net.refuses(along(path, 1), "unreachable", NO_ROUTE, quoted=along(path, 0))


@pytest.mark.parametrize("behavior", [*ENDS, *BINDINGS])
@pytest.mark.parametrize("segment", ["ff02::1", "fe80::1", "::1", "::"])
def test_a_next_segment_must_be_forwardable(net, behavior, segment):
    net.discards(along([sid(behavior), segment], 1) / inner(), "martian")


@pytest.mark.parametrize(("behavior", "overhead"), list(zip(BINDINGS, [96, 80], strict=True)))
def test_a_binding_sid_reports_the_room_that_is_left(net, behavior, overhead):
    path, filler = (
        [sid(behavior), A],
        IPv6ExtHdrDestOpt(options=5 * [HBHOptUnknown(otype=0x1E, optdata=bytes(254))]),
    )
    sent, quoted = (along(path, left) / filler / inner() / inner() for left in (1, 0))
    net.refuses(sent, "too-big", TOO_BIG, 1500 - overhead, quoted=quoted)


def test_an_unknown_option_is_refused_as_its_type_says(net):
    """RFC 8200, section 4.2."""
    quiet, loud = (
        outer(END) / IPv6ExtHdrDestOpt(options=[HBHOptUnknown(otype=kind)]) / srh([END, A], 1)
        for kind in (0x5E, 0x9E)
    )
    net.refuses(loud, "bad-extension-header", BAD_OPTION, 42)
    with net.left.capture() as capture:
        net.discards(quiet, "bad-extension-header")
    assert capture.packets(is_error) == []


def test_another_routing_type_with_segments_left_is_refused(net):
    """RFC 8200, section 4.4: the pointer is to the type."""
    sent = outer(END) / IPv6ExtHdrRouting(type=0, addresses=[A], segleft=1)
    net.refuses(sent, "bad-extension-header", BAD_FIELD, 42)


def test_a_fragment_passes_an_end_but_cannot_finish_at_a_sid(net):
    fragment, path = IPv6ExtHdrFragment(m=1, id=5) / inner(), [END, A, B]
    net.forwards(along(path, 2) / fragment, along(path, 1, hops=63) / fragment)
    net.discards(outer(sid("End.DT6")) / fragment, "fragment-to-sid")


def test_a_binding_that_leads_to_itself_is_stopped(net):
    here = "fc00:0:1:b6::"
    net.reconfigure(table("sid", address=here, behavior="End.B6.Encaps", segments=[here, A]))
    net.discards(along([here, B], 1), "loop")


def test_a_ping_with_a_wrong_checksum_gets_no_reply(net):
    with net.left.capture() as capture, net.srv6d.dropping("bad-checksum"):
        net.left.send(outer(END) / ICMPv6EchoRequest(seq=1, cksum=1))
        net.left.send(outer(END) / ICMPv6EchoRequest(seq=2))
        replies = capture.wait_for(lambda packet: ICMPv6EchoReply in packet)
    assert [reply.seq for reply in replies] == [2]


def test_a_multicast_source_gets_neither_forwarding_nor_an_error(net):
    with net.left.capture() as capture:
        net.discards(ip("ff02::1", END, hops=1) / srh([END, A], 1), "martian")
    assert capture.packets(is_error) == []
