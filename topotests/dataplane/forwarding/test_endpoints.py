"""End and End.DT* (RFC 8986, sections 4.1 and 4.6 to 4.8)."""

import pytest
from scapy.layers.inet6 import (
    ICMPv6ParamProblem,
    IPv6,
    IPv6ExtHdrDestOpt,
    IPv6ExtHdrSegmentRoutingTLV,
)
from scapy.utils import rdpcap

from topotests.lib import tshark, wait_for
from topotests.lib._shared.forwarding.topology import (
    BEHIND_CE,
    DT4,
    DT6,
    DT46,
    END,
    REMOTE_SID,
    REMOTE_SITE,
    ip,
    srh,
    udp,
)

DECAPSULATIONS = [(DT4, 4), (DT6, 6), (DT46, 4), (DT46, 6)]


def customer_packet(version, hops=64, traffic_class=0):
    return ip(REMOTE_SITE[version], BEHIND_CE[version], hops, traffic_class) / udp()


@pytest.mark.parametrize("reduced", [False, True], ids=["full", "reduced"])
@pytest.mark.parametrize("count", [2, 3, 8])
def test_end_moves_on_to_the_next_segment(net, count, reduced):
    segments = [END, *(f"fc00:0:2:{number}::" for number in range(1, count))]
    listed = segments[reduced:]

    def packet(position, hops):
        outer = IPv6(src=net.left.address[6], dst=segments[position], hlim=hops, tc=40, fl=0x12345)
        return outer / srh(listed, left=count - 1 - position, tag=7) / customer_packet(4)

    net.assert_forwards(net.left, packet(0, 64), net.right, packet(1, 63))
    wait_for("the SID to count it", lambda: net.srv6d.sid_packets(END) == 1)


def test_end_keeps_tlvs_and_a_header_before_the_srh(net):
    def packet(destination, left, hops):
        tlv = IPv6ExtHdrSegmentRoutingTLV(type=124, len=6, value=b"opaque")
        header = srh([END, REMOTE_SID], left, tlv_objects=[tlv])
        outer = ip(net.left.address[6], destination, hops)
        return outer / IPv6ExtHdrDestOpt() / header / customer_packet(6)

    net.assert_forwards(net.left, packet(END, 1, 64), net.right, packet(REMOTE_SID, 0, 63))


def test_a_transit_router_leaves_the_srh_alone(net):
    def packet(hops):
        outer = ip(net.left.address[6], REMOTE_SID, hops)
        return outer / srh([REMOTE_SID, END], left=1) / customer_packet(6)

    net.assert_forwards(net.left, packet(64), net.right, packet(63))


@pytest.mark.parametrize("with_srh", [False, True], ids=["no-srh", "srh"])
@pytest.mark.parametrize(("sid", "version"), DECAPSULATIONS)
def test_end_dt_forwards_the_inner_packet_in_its_vrf(net, sid, version, with_srh):
    outer = ip(net.left.address[6], sid)
    if with_srh:
        outer /= srh(["fc00:0:7::", "fc00:0:8::", sid], left=0)
    sent = outer / customer_packet(version, hops=20)
    net.assert_forwards(net.left, sent, net.ce, customer_packet(version, hops=19))
    wait_for("the SID to count it", lambda: net.srv6d.sid_packets(sid) == 1)


def test_end_and_then_end_dt46_on_the_same_router(net, version):
    sent = ip(net.left.address[6], END) / srh([END, DT46], left=1) / customer_packet(version)
    net.assert_forwards(net.left, sent, net.ce, customer_packet(version, hops=63))


def test_congestion_marked_in_the_core_reaches_the_customer(net, version):
    """RFC 6040, section 4.2."""
    ect0, congested = 0b10, 0b11
    outer = ip(net.left.address[6], DT46, traffic_class=congested)
    sent = outer / customer_packet(version, 64, 0xB8 | ect0)
    net.assert_forwards(net.left, sent, net.ce, customer_packet(version, 63, 0xB8 | congested))


def public(net, captures, name, behavior):
    """The captured IPv6 packet, whose destination r1 now has as a SID."""
    packet = rdpcap(str(captures / f"ipv6-srh-{name}.pcap"))[0][IPv6]
    net.add_config(f'[[sid]]\naddress = "{packet.dst}"\nbehavior = "{behavior}"')
    return packet


def decoded(frame, *fields):
    options = [f"-e{field}" for field in fields]
    return tshark([frame], "-Tfields", "-Eoccurrence=f", *options).split()


def passed_on(net, packet):
    net.r1.ip(f"route replace default via {net.right.address[6]}")
    # Any packet that finds the route will do: it may take the fast path a moment to learn it.
    with net.right.capture() as capture:

        def arrives():
            net.left.send(packet)
            return capture.packets(lambda got: got.original.endswith(bytes(packet)[-32:]))

        return wait_for("the packet to arrive", arrives)[0]


@pytest.mark.parametrize(
    ("name", "next_segment", "left", "checksum"),
    [
        ("ext-header", "a:b:c:3::d6", "0", "icmpv6.checksum.status"),
        ("insert-cksum", "3::d6", "1", "udp.checksum.status"),
    ],
)
def test_end_processes_a_public_capture(net, captures, name, next_segment, left, checksum):
    packet = public(net, captures, name, "End")
    arrived = passed_on(net, packet).original
    fields = decoded(arrived, "ipv6.dst", "ipv6.hlim", "ipv6.routing.segleft", checksum)
    assert fields == [next_segment, "63", left, "1"]
    after_segments_left = 44
    assert arrived[14:][after_segments_left:] == bytes(packet)[after_segments_left:]


def test_end_dt6_decapsulates_a_public_capture(net, captures):
    packet = public(net, captures, "ext-header", "End")
    net.add_config('[[sid]]\naddress = "a:b:c:3::d6"\nbehavior = "End.DT6"')
    fields = "ipv6.dst", "ipv6.nxt", "ipv6.hlim", "icmpv6.checksum.status"
    assert decoded(passed_on(net, packet).original, *fields) == ["b2::2", "58", "63", "1"]


@pytest.mark.parametrize(
    ("name", "reason", "code", "pointer"),
    [
        ("ipproto-ether", "upper-layer", 4, 40 + 24),
        # Its HMAC TLV's length stops 6 bytes short. Those read as one more TLV, of 170 bytes, which
        # overruns the SRH: the pointer is to the SRH's length (RFC 8754, section 2.1).
        ("tlv-hmac", "bad-srh", 0, 40 + 1),
    ],
)
def test_end_dt46_refuses_a_public_capture(net, captures, name, reason, code, pointer):
    packet = public(net, captures, name, "End.DT46")
    net.add_config(f'[[route]]\nto = "{packet.src}"\nvia = "{net.left.address[6]}"')
    with net.left.capture() as capture, net.srv6d.dropping(reason):
        net.left.send(packet)
        (error,) = capture.wait_for(lambda got: ICMPv6ParamProblem in got)
    assert (error.code, error.ptr) == (code, pointer)
