"""The endpoint behaviours and flavours of RFC 8986, section 4."""

import pytest
from scapy.layers.inet6 import (
    HBHOptUnknown,
    ICMPv6EchoReply,
    ICMPv6EchoRequest,
    IPv6ExtHdrDestOpt,
    IPv6ExtHdrHopByHop,
    IPv6ExtHdrRouting,
)
from scapy.packet import Raw

from topotests.lib import tshark, wait_for
from topotests.lib._shared.behaviors.sids import (
    BINDINGS,
    BOUND,
    END,
    ENDS,
    FLAVORS,
    NEXT16,
    SERVICES,
    A,
    B,
    C,
    sid,
    table,
)
from topotests.lib._shared.behaviors.topology import (
    BURST,
    FAR,
    HEADEND,
    SOURCE,
    along,
    encapsulation,
    inner,
    outer,
)
from topotests.lib._shared.forwarding.topology import ip, srh

each_end = pytest.mark.parametrize("behavior", ENDS)
each_flavor = pytest.mark.parametrize("flavors", FLAVORS, ids="+".join)

# An experimental option (RFC 4727), whose type says to pass over it.
OPTIONS = [HBHOptUnknown(otype=0x1E, optdata=b"option data")]
BEFORE_SRH = {
    "hop-by-hop": IPv6ExtHdrHopByHop(options=OPTIONS),
    "destination": IPv6ExtHdrDestOpt(options=OPTIONS),
    "both": IPv6ExtHdrHopByHop(options=OPTIONS) / IPv6ExtHdrDestOpt(options=OPTIONS),
    "spent-routing": IPv6ExtHdrRouting(type=253, segleft=0),
}
# Pad1, an experimental TLV and PadN (RFC 8754, section 2.1).
TLVS = [Raw(bytes([0]) + bytes([124, 9]) + b"tlv value" + bytes([4, 2, 0, 0]))]


@each_end
@each_flavor
def test_a_segment_in_the_middle_only_advances(net, behavior, flavors):
    path = [A, sid(behavior, *flavors), B, C]
    sent, result = along(path, 2, tag=7), along(path, 1, hops=63, tag=7)
    net.forwards(sent / inner(), result / inner(), net.exit_of(behavior))


@each_end
@each_flavor
def test_only_psp_removes_the_srh_at_the_penultimate_segment(net, behavior, flavors):
    path = [A, sid(behavior, *flavors), B]
    result = outer(B, hops=63) if "psp" in flavors else along(path, 0, hops=63)
    net.forwards(along(path, 1), result, net.exit_of(behavior))


@each_end
@pytest.mark.parametrize("flavors", [some for some in FLAVORS if "usd" in some], ids="+".join)
def test_usd_decapsulates_with_or_without_an_srh(net, behavior, flavors, version):
    last = sid(behavior, *flavors)
    for headers in (along([A, last], 0), outer(last)):
        net.forwards(headers / inner(version), inner(version, hops=63), net.exit_of(behavior))


@each_end
@pytest.mark.parametrize("flavors", [(), ("usp",), ("psp", "usp", "usd")], ids="+".join)
def test_only_usp_removes_a_spent_srh_before_the_next_header(net, behavior, flavors):
    here = sid(behavior, *flavors)
    spent, second = srh([A, here], 0), [here, B, C]
    headers = outer(B, hops=63) if "usp" in flavors else outer(B, hops=63) / spent
    sent = outer(here) / spent / srh(second, 2)
    net.forwards(sent / inner(), headers / srh(second, 1) / inner(), net.exit_of(behavior))


def test_a_reduced_srh_leads_on_from_its_first_segment(net):
    net.forwards(outer(END) / srh([A, B], 2), along([A, B], 1, hops=63))
    net.forwards(outer(sid("End", "psp")) / srh([A], 1), outer(A, hops=63))


def test_the_longest_srh_is_read_at_both_ends(net):
    others = [f"fc00:0:a:{number:x}::" for number in range(1, 80)]
    for path, left in ([END, *others], 79), ([*others[1:], END, A], 1):
        net.forwards(along(path, left), along(path, left - 1, hops=63))


def test_end_x_reaches_a_link_local_next_hop_and_one_in_a_vrf(net):
    (link,) = net.spare.node.ip_json("-6 address show dev eth0 scope link")
    (local,) = (address["local"] for address in link["addr_info"] if address)
    by_link, in_vrf = "fc00:0:1:a1::", "fc00:0:1:a2::"
    net.reconfigure(
        table("sid", address=by_link, behavior="End.X", nexthop=local, interface="spare"),
        table("sid", address=in_vrf, behavior="End.X", nexthop=net.guest.address[6], vrf="red"),
    )
    for here, neighbour in (by_link, net.spare), (in_vrf, net.guest):
        net.forwards(along([here, A], 1), along([here, A], 0, hops=63), neighbour)


def test_end_x_sends_to_its_neighbour_even_if_the_next_segment_is_local(net):
    path = [sid("End.X"), END, A]
    net.forwards(along(path, 2), along(path, 1, hops=63), net.spare)


@pytest.mark.parametrize(("behavior", "version"), SERVICES)
def test_a_service_sid_decapsulates(net, behavior, version):
    last = sid(behavior)
    with_all = outer(last) / BEFORE_SRH["both"] / srh([A, last], 0, tlv_objects=TLVS)
    for headers in (along([A, B, last], 0), outer(last, hops=1), with_all / IPv6ExtHdrDestOpt()):
        net.forwards(headers / inner(version), inner(version, hops=63), net.exit_of(behavior))


@pytest.mark.parametrize("behavior", BINDINGS)
def test_a_binding_sid_advances_and_encapsulates(net, behavior):
    path, reduced = [A, sid(behavior), B, C], behavior.endswith("Red")
    result = encapsulation(BOUND, reduced, 0xB8) / along(path, 1, hops=63) / inner()
    frames = net.forwards(along(path, 2) / inner(), result, encapsulated=True)
    fields = ["-eipv6.dst", "-eipv6.routing.segleft", "-eudp.checksum.status", "-e_ws.expert"]
    assert set(tshark(frames, "-Tfields", *fields).splitlines()) == {
        f"{BOUND[0]},{B},{FAR[6]}\t2,1\t1\t"
    }


def test_a_reduced_binding_of_one_segment_has_no_srh(net):
    here = "fc00:0:1:b6::"
    net.reconfigure(table("sid", address=here, behavior="End.B6.Encaps.Red", segments=[A]))
    result = ip(SOURCE, A, traffic_class=0xB8) / along([here, B], 0, hops=63)
    net.forwards(along([here, B], 1), result, encapsulated=True)


def test_local_sids_in_a_row_each_take_a_hop_and_count_the_packet(net):
    path = [END, sid("End", "usp"), END, sid("End.X", "psp"), A]
    before = [net.srv6d.sid_packets(here) for here in path[:2]]
    net.forwards(along(path, 4), outer(A, hops=60), net.spare)
    after = [before[0] + 2 * BURST, before[1] + BURST]
    wait_for("the counters", lambda: [net.srv6d.sid_packets(here) for here in path[:2]] == after)


def test_a_whole_list_of_32_segments_may_be_local(net, version):
    path = [*31 * [END], sid("End.DT46")]
    net.forwards(along(path, 31) / inner(version), inner(version, hops=63), net.ce)


def test_a_binding_may_start_with_a_local_sid(net):
    here, bound = "fc00:0:1:b6::", [sid("End.X"), A]
    net.reconfigure(table("sid", address=here, behavior="End.B6.Encaps", segments=bound))
    pushed = ip(SOURCE, A, hops=63, traffic_class=0xB8) / srh(bound, 0)
    path = [END, here, B]
    net.forwards(along(path, 2), pushed / along(path, 0, hops=62), net.spare, encapsulated=True)


def test_a_decapsulated_packet_may_be_for_a_sid(net):
    """As at the end of a binding SID's list, or of a repair path."""
    path = [END, A]
    net.forwards(outer(sid("End", "usd")) / along(path, 1), along(path, 0, hops=63))


@pytest.mark.parametrize("name", BEFORE_SRH)
def test_headers_before_the_srh_are_kept(net, name):
    before, path = BEFORE_SRH[name], [END, A]
    net.forwards(outer(END) / before / srh(path, 1), outer(A, hops=63) / before / srh(path, 0))


@pytest.mark.parametrize("name", BEFORE_SRH)
def test_psp_joins_the_headers_on_either_side(net, name):
    before, after, here = BEFORE_SRH[name], IPv6ExtHdrDestOpt(), sid("End", "psp")
    sent = outer(here) / before / srh([here, A], 1, tlv_objects=TLVS) / after
    net.forwards(sent / inner(4), outer(A, hops=63) / before / after / inner(4))


def test_tlvs_and_the_oam_flag_are_passed_on(net):
    path, fields = [END, A, B], {"tlv_objects": TLVS, "oam": 1}
    net.forwards(along(path, 2, **fields), along(path, 1, hops=63, **fields))


@pytest.mark.parametrize(
    "headers",
    [
        pytest.param(outer(END), id="plain"),
        pytest.param(outer(END, hops=1), id="last-hop"),
        pytest.param(along([A, END], 0), id="spent-srh"),
        pytest.param(along([sid("End", "psp"), END], 1), id="after-psp"),
        pytest.param(along([A, sid("End", "usp")], 0), id="usp"),
        pytest.param(outer(END) / BEFORE_SRH["both"], id="options"),
        pytest.param(outer(sid("End.X", "usd")), id="End.X"),
        pytest.param(outer(sid("End.T")), id="End.T"),
        pytest.param(outer(sid("End.DT4")), id="End.DT4"),
        pytest.param(outer(NEXT16.sid("End")), id="uN"),
    ],
)
def test_a_sid_answers_ping(net, headers):
    """RFC 9259, and RFC 4443 section 4.2."""
    target = headers.addresses[0] if hasattr(headers, "addresses") else headers.dst
    echoes = [{"id": 7, "seq": n, "data": bytes(range(n * 31))} for n in range(BURST)]
    with net.left.capture() as capture:
        net.left.send(*(headers / ICMPv6EchoRequest(**echo) for echo in echoes))
        replies = capture.wait_for(lambda packet: ICMPv6EchoReply in packet, BURST)
    # From the next header on: the traffic class and the flow label are the sender's choice.
    assert sorted((reply.original[20:] for reply in replies), key=len) == [
        bytes(ip(target, HEADEND) / ICMPv6EchoReply(**echo))[6:] for echo in echoes
    ]


def test_linux_takes_a_sids_reply(net):
    assert net.left.node.pings(END)
