"""TCP's GSO frames cross the VPN in one piece, and Linux can cut them up at any hop."""

import socket
import struct
from contextlib import ExitStack

import pytest

from topotests.lib import traffic
from topotests.lib._shared.l3vpn.topology import CORE_MTU, EAST, WEST

from .topology import END, ROUTERS, checksum_errors, vpn

IO = 'io = "af-packet"\n'
# Each link's sending end, and its receiving end.
HOPS = [("pe1", "core0", "p", "to-pe1"), ("p", "to-pe2", "pe2", "core0")]


def transfer(lab, version, size):
    """Returns the captures of what p, pe2 and ce2 receive."""
    ends = [lab[node].interface(link) for *_, node, link in HOPS] + [lab["ce2"].interface("eth0")]
    with ExitStack() as stack:
        captures = [stack.enter_context(end.capture()) for end in ends]
        traffic.transfer(lab["ce1"], lab["ce2"], EAST.ce_address[version], size)
    for name in ROUTERS:
        assert not any(lab[name].srv6d.drops().values())
    assert not any(checksum_errors(lab["ce2"]).values())
    return captures


def longest(capture):
    return max(map(len, capture.frames()))


def test_frames_stay_whole_on_every_hop_and_count_as_their_segments(version):
    size = 4 << 20
    with vpn(IO) as lab:
        assert all(longest(it) > 20 * CORE_MTU for it in transfer(lab, version, size))
        assert lab["p"].srv6d.sid_packets(END) > size / 1500


def test_with_keep_gso_off_they_are_cut_at_the_headend():
    with vpn(IO + "keep-gso = false") as lab:
        assert all(longest(it) <= 14 + CORE_MTU for it in transfer(lab, 6, 1 << 20))


@pytest.mark.parametrize("hop", [0, 1], ids=["after H.Encaps", "after End"])
def test_a_link_without_offloads_gets_segments_that_tshark_finds_right(version, hop):
    node, link, *_ = HOPS[hop]
    with vpn(IO) as lab:
        lab[node].run(f"ethtool -K {link} tx off")
        captures = transfer(lab, version, 1 << 20)
    fields = "frame.len", "ipv6.plen", "ipv6.routing.segleft", "tcp.checksum.status"
    rows = captures[hop].fields("tcp.len > 0", *fields)
    assert len(rows) >= (1 << 20) / 1500
    for length, payload, left, status in rows:
        assert int(payload.split(",")[0]) + 54 == int(length) <= 14 + CORE_MTU
        assert (left, status) == (str(1 - hop), "1")


def test_a_small_packet_does_not_pass_whole_frames_that_wait_in_a_qdisc():
    with vpn(IO) as lab, ExitStack() as stack:
        ce1, ce2, writes = lab["ce1"], lab["ce2"], [bytes(8000), b"small"] * 8
        lab["pe1"].run("tc qdisc add dev core0 root tbf rate 10mbit burst 10k limit 1m")
        # So that each write leaves at once, as a frame of its own.
        ce1.ip(f"route change default via {WEST.pe_address[4]} initcwnd 100")
        ce2.ip(f"route change default via {EAST.pe_address[4]} initrwnd 100")
        listener, sender = (
            stack.enter_context(ce.open_socket(socket.AF_INET, socket.SOCK_STREAM))
            for ce in (ce2, ce1)
        )
        listener.bind((EAST.ce_address[4], 0))
        listener.listen()
        sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sender.connect(listener.getsockname())
        with ce2.interface("eth0").capture() as at_ce2, listener.accept()[0] as receiver:
            for data in writes:
                sender.send(data, socket.MSG_EOR)
            receiver.settimeout(listener.gettimeout())
            with receiver.makefile("rb") as stream:
                assert stream.read(sum(map(len, writes))) == b"".join(writes)
    sent = [it for it in at_ce2.frames() if it[12:14] == b"\x08\x00" and it[23] == 6]
    # Linux numbers a connection's packets, retransmissions too.
    first, *others = (struct.unpack_from("!H", frame, 18)[0] for frame in sent)
    numbers = [(number - first) % 65536 for number in others]
    assert numbers == sorted(numbers)
    assert sum(frame.endswith(b"small") and len(frame) < 100 for frame in sent) >= 8
    assert longest(at_ce2) > CORE_MTU
