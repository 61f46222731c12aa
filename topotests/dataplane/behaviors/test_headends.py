"""H.Encaps, H.Encaps.Red and insertion; the traffic class, and ECN (RFC 6040)."""

import socket

import pytest
from scapy.layers.inet6 import HBHOptUnknown, IPv6ExtHdrDestOpt, IPv6ExtHdrHopByHop

from topotests.lib._shared.behaviors.sids import BOUND, A, B, C, sid, table
from topotests.lib._shared.behaviors.topology import (
    FAR,
    TIME_EXCEEDED,
    TOO_BIG,
    along,
    encapsulation,
    inner,
    outer,
)
from topotests.lib._shared.forwarding.topology import PORT, ip, is_probe, srh

ENCAPSULATIONS = ["encap", "encap-reduced"]
MODES = [*ENCAPSULATIONS, "insert"]
each_length = pytest.mark.parametrize(
    "segments",
    [[A], [A, B, C], [f"fc00:0:a:{number:x}::" for number in range(1, 33)]],
    ids=lambda segments: f"{len(segments)}-segments",
)

NOT_ECT, ECT1, ECT0, CE = range(4)
# RFC 6040, figure 4: by the inner field, the result for each outer one. None is a drop.
DECAPSULATED = {
    NOT_ECT: {NOT_ECT: NOT_ECT, ECT0: NOT_ECT, ECT1: NOT_ECT, CE: None},
    ECT0: {NOT_ECT: ECT0, ECT0: ECT0, ECT1: ECT1, CE: CE},
    ECT1: {NOT_ECT: ECT1, ECT0: ECT1, ECT1: ECT1, CE: CE},
    CE: {NOT_ECT: CE, ECT0: CE, ECT1: CE, CE: CE},
}
AF11, EF = 10 << 2, 46 << 2


def steer(net, mode, segments, vrf="default"):
    versions = [6] if mode == "insert" else [4, 6]
    net.reconfigure(
        *(table("route", to=FAR[v], vrf=vrf, segments=segments, mode=mode) for v in versions)
    )


def inserted(segments, hops=63, traffic_class=0, before=None):
    header = inner(6, hops, traffic_class)
    header.dst = segments[0]
    return (header / before if before else header) / srh([*segments, FAR[6]], len(segments))


@pytest.mark.parametrize("mode", ENCAPSULATIONS)
@pytest.mark.parametrize("vrf", ["default", "red"])
@each_length
def test_a_forwarded_packet_is_encapsulated(net, mode, vrf, segments):
    steer(net, mode, segments, vrf)
    sender = net.ce if vrf == "red" else net.left
    for version in (4, 6):
        result = encapsulation(segments, mode == "encap-reduced") / inner(version, hops=63)
        frames = net.forwards(inner(version), result, by=sender, encapsulated=True)
        assert len({frame[15:18] for frame in frames}) > 1, "all flows have one label"


@pytest.mark.parametrize("vrf", ["default", "red"])
@each_length
def test_an_srh_is_inserted_into_a_forwarded_packet(net, vrf, segments):
    steer(net, "insert", segments, vrf)
    net.forwards(inner(), inserted(segments), by=net.ce if vrf == "red" else net.left)


def test_an_inserted_srh_follows_only_the_hop_by_hop_options(net):
    steer(net, "insert", [A, B])
    first, last = IPv6ExtHdrHopByHop(), IPv6ExtHdrDestOpt()
    net.forwards(inner() / first / last, inserted([A, B], before=first) / last)


@pytest.mark.parametrize("mode", MODES)
def test_the_first_segment_may_be_the_routers_own(net, mode):
    steer(net, mode, [sid("End.X", "psp"), A] if mode != "insert" else [sid("End.X", "psp")])
    if mode == "insert":
        net.forwards(inner(), inner(hops=62), net.spare)
    else:
        result = encapsulation([A], reduced=True) / inner(hops=63)
        result.hlim = 63
        net.forwards(inner(), result, net.spare, encapsulated=True)


@pytest.mark.parametrize("vrf", ["default", "red"])
@pytest.mark.parametrize(
    ("mode", "version"), [(m, v) for m in MODES for v in (4, 6) if (m, v) != ("insert", 4)]
)
def test_the_routers_own_packet_is_steered_with_its_hop_limit_whole(net, vrf, mode, version):
    steer(net, mode, [A, B], vrf)
    family = {4: socket.AF_INET, 6: socket.AF_INET6}[version]
    with (
        (net.red if vrf == "red" else net.r1).open_socket(family, socket.SOCK_DGRAM) as sender,
        net.right.capture() as capture,
    ):
        sender.sendto(b"probe own", (FAR[version], PORT))
        capture.wait_for(is_probe)
    fields = "ipv6.dst", "ipv6.routing.segleft", "ipv6.routing.srh.addr", "udp.checksum.status"
    ((*found, limits, ttl),) = capture.fields("udp", *fields, "ipv6.hlim", "ip.ttl")
    destinations = f"{A},{FAR[6]}" if version == 6 and mode != "insert" else A
    left, listed = {
        "encap": ("1", f"{B},{A}"),
        "encap-reduced": ("1", B),
        "insert": ("2", f"{FAR[6]},{B},{A}"),
    }[mode]
    assert found == [destinations, left, listed, "1"]
    assert set(f"{limits},{ttl}".strip(",").split(",")) == {"64"}


@pytest.mark.parametrize(("mode", "overhead"), list(zip(MODES, [80, 64, 56], strict=True)))
def test_a_headends_errors_quote_the_packet_as_it_came(net, mode, overhead):
    steer(net, mode, [A, B])
    net.refuses(inner(hops=1), "hop-limit", TIME_EXCEEDED)
    options = [HBHOptUnknown(otype=0x1E, optdata=bytes(230)) for _ in range(6)]
    net.refuses(inner() / IPv6ExtHdrDestOpt(options=options), "too-big", TOO_BIG, 1500 - overhead)


@pytest.mark.parametrize("mode", MODES)
def test_a_headend_carries_the_traffic_class_and_each_ecn_field(net, mode):
    steer(net, mode, [A, B])
    for marks in (EF | NOT_ECT, AF11 | ECT0, ECT1, 0xFC | CE):
        if mode == "insert":
            net.forwards(inner(traffic_class=marks), inserted([A, B], traffic_class=marks))
            continue
        headers = encapsulation([A, B], mode == "encap-reduced", marks)
        for version in (4, 6):
            result = headers / inner(version, 63, marks)
            net.forwards(inner(version, 64, marks), result, encapsulated=True)


@pytest.mark.parametrize("ecn", range(4))
def test_a_binding_sid_carries_each_ecn_field(net, ecn):
    path, marks = [sid("End.B6.Encaps"), A], AF11 | ecn
    result = encapsulation(BOUND, traffic_class=marks) / outer(A, 63, marks) / srh(path, 0)
    net.forwards(outer(path[0], 64, marks) / srh(path, 1), result, encapsulated=True)


@pytest.mark.parametrize("behavior", ["End.DT46", "End.DX", "End", "End.X"])
def test_decapsulation_combines_every_pair_of_ecn_fields(net, behavior, version):
    here = {"End.DT46": sid("End.DT46"), "End.DX": sid(f"End.DX{version}")}.get(behavior)
    here = here or sid(behavior, "usd")
    for inside, results in DECAPSULATED.items():
        for outside, result in results.items():
            sent = outer(here, 64, EF | outside) / inner(version, 64, AF11 | inside)
            if result is None:
                net.discards(sent, "congestion")
            else:
                net.forwards(sent, inner(version, 63, AF11 | result), net.exit_of(behavior))


def test_congestion_survives_being_decapsulated_and_encapsulated_again(net, version):
    steer(net, "encap", [A], "red")
    sent = outer(sid("End.DT46"), 64, CE) / inner(version, 64, ECT0)
    result = encapsulation([A], traffic_class=CE) / inner(version, 63, CE)
    net.forwards(sent, result, encapsulated=True)


def test_a_next_segment_may_itself_be_steered(net):
    """RFC 8986, section 5.1: the packet that has an SRH becomes the payload."""
    steer(net, "encap", [A, B])
    path = [sid("End"), FAR[6]]
    result = encapsulation([A, B], traffic_class=0xB8) / along(path, 0, hops=63)
    net.forwards(along(path, 1), result, encapsulated=True)


def test_other_destinations_go_the_plain_way(net):
    steer(net, "insert", [A])
    ends = net.left.address[6], net.spare.address[6]
    net.forwards(ip(*ends), ip(*ends, hops=63), net.spare)
