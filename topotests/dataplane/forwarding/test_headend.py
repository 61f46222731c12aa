"""H.Encaps and H.Encaps.Red (RFC 8986, sections 5.1 and 5.2)."""

import json
import socket
import struct

import pytest
from scapy.layers.inet6 import IPv6
from scapy.layers.sctp import SCTP, SCTPChunkData

from topotests.lib._shared.forwarding.topology import (
    BEHIND_RIGHT,
    END,
    REMOTE_SID,
    REMOTE_SITE,
    SOURCE,
    UNROUTED,
    carries,
    ip,
    is_probe,
    srh,
    udp,
)
from topotests.lib.capture import SOL_PACKET


def steer(net, version, segments, mode="encap"):
    """Adds a route in red, and returns a destination that takes it."""
    route = {"vrf": "red", "to": UNROUTED[version], "segments": segments, "mode": mode}
    net.add_config("[[route]]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in route.items()))
    return UNROUTED[version]


def encapsulated(net, *packets):
    with net.right.capture() as capture:
        net.ce.send(*packets)
        return capture.wait_for(is_probe, len(packets))


@pytest.mark.parametrize("mode", ["encap", "encap-reduced"])
@pytest.mark.parametrize("count", [1, 3, 8])
def test_the_outer_headers_are_right_byte_for_byte(net, version, count, mode):
    segments = [f"fc00:0:2:{number}::" for number in range(1, count + 1)]
    source, destination = net.ce.address[version], steer(net, version, segments, mode)
    with net.right.capture() as capture:
        net.ce.send(ip(source, destination, hops=30, traffic_class=0xB9) / udp())
        (arrived,) = capture.wait_for(is_probe)

    listed = segments if mode == "encap" else segments[1:]
    # The label is a keyed hash: the tests below say what must hold of it.
    expected = IPv6(src=SOURCE, dst=segments[0], hlim=64, tc=0xB9, fl=arrived[IPv6].fl)
    if listed:
        expected /= srh(listed, left=count - 1, lastentry=len(listed) - 1)
    expected /= ip(source, destination, hops=29, traffic_class=0xB9) / udp()
    assert arrived.original.hex(" ") == net.right.framed_by_router(expected).hex(" ")

    fields = "ipv6.routing.srh.addr", "ipv6.routing.segleft", "udp.checksum.status"
    left = str(count - 1) if listed else ""
    assert capture.fields("udp", *fields) == [[",".join(reversed(listed)), left, "1"]]


def test_a_first_segment_that_is_local_is_processed_here(net, version):
    destination = steer(net, version, [END, REMOTE_SID])
    (arrived,) = encapsulated(net, ip(net.ce.address[version], destination) / udp())
    assert (arrived[IPv6].dst, arrived[IPv6].payload.segleft) == (REMOTE_SID, 0)


def test_the_flow_label_follows_the_inner_flow(net, version):
    header = ip(net.ce.address[version], REMOTE_SITE[version])
    flows = range(64)
    packets = [header / udp("x" * size, flow) for size in (1, 50, 900) for flow in flows]
    labels = {flow: set() for flow in flows}
    for packet in encapsulated(net, *packets):
        labels[packet["UDP"].sport - 20000].add(packet[IPv6].fl)

    assert all(len(found) == 1 for found in labels.values()), "a flow changed its label"
    distinct = set().union(*labels.values())
    assert 0 not in distinct
    # Of 64 random 20-bit labels, a few may collide.
    assert len(distinct) >= 60


def test_bursts_of_every_length_arrive_whole_and_in_order(net):
    """Each burst is one flow, and waits in the ring: one worker takes it in batches of 64."""
    header = ip(net.ce.address[6], REMOTE_SITE[6])
    encapsulated(net, header / udp("resolves the next hop"))
    # Sizes differ so that a frame cannot pass with its neighbour's length.
    inner = [header / udp(f"{number}" + "." * (number % 7)) for number in range(130)]
    frames = [bytes(net.ce.frame(packet)) for packet in inner]
    for packet in inner:
        packet.hlim -= 1
    expected = list(map(bytes, inner))
    outer = 14 + 40 + 24

    for length in [*range(1, 71), 127, 128, 129]:
        with net.right.capture() as capture:
            with net.srv6d.process.paused():
                net.ce.interface.send(frames[:length])
            arrived = capture.wait_for(is_probe, length)
        assert [packet.original[outer:] for packet in arrived] == expected[:length]


def test_a_configured_route_wins_over_frrs_until_it_is_removed(net, version):
    plain = net.srv6d.config()
    source, destination = net.left.address[version], BEHIND_RIGHT[version]
    frr_metric, gateway = 20, net.right.address[version]
    net.r1.ip(
        f"route delete {destination}", f"route add {destination} via {gateway} metric {frr_metric}"
    )
    net.srv6d.restart()
    net.add_config(f'[[route]]\nto = "{destination}"\nsegments = ["{REMOTE_SID}"]')
    with net.right.capture() as capture:
        net.left.send(ip(source, destination) / udp("steered"))
        (arrived,) = capture.wait_for(carries("steered"))
    assert arrived[IPv6].dst == REMOTE_SID

    net.srv6d.reload(plain)
    sent, result = (ip(source, destination, hops) / udp() for hops in (64, 63))
    net.assert_forwards(net.left, sent, net.right, result)


def test_an_sctp_checksum_left_to_the_hardware_is_finished(net, version):
    """A virtio header marks the frame as the kernel's SCTP would, which not every kernel has."""
    packet_vnet_hdr, needs_checksum, checksum_at = 15, 1, 8
    header = ip(net.ce.address[version], REMOTE_SITE[version])
    data = SCTPChunkData(data=b"probe sctp..")
    frame = bytes(net.ce.frame(header / SCTP(sport=1, dport=2, chksum=0) / data))
    virtio = struct.pack("=BBHHHH", needs_checksum, 0, 0, 0, 14 + len(header), checksum_at)
    with (
        net.ce.node.open_socket(socket.AF_PACKET, socket.SOCK_RAW) as sender,
        net.right.capture() as capture,
    ):
        sender.setsockopt(SOL_PACKET, packet_vnet_hdr, 1)
        sender.sendto(virtio + frame, ("eth0", 0))
        (arrived,) = capture.wait_for(is_probe)
    assert arrived.original.endswith(bytes(SCTP(sport=1, dport=2) / data))
