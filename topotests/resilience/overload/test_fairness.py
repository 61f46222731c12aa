"""A customer that sends too much takes no more than its part of a worker, a ring or a link.

    ce === one, two, trunk   pe   core === far

The PE has one worker, and is held still until all frames wait for it. So the order in which they
leave shows how it shares its time, however fast the machine is.
"""

import fcntl
import json
import os
import socket
import struct
from pathlib import Path

import pytest
from scapy.layers.inet import IP, TCP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether

from topotests.lib import Lab, wait_for
from topotests.lib._shared.l2vpn.frames import (
    DOT1Q,
    MARK,
    SOURCE,
    STATION,
    datagram,
    numbered,
    tagged,
)
from topotests.lib.capture import SOL_PACKET

PACKET_VNET_HDR = 15
TUNSETIFF, TAP = 0x400454CA, 0x0002 | 0x1000
CONFIG = """
dataplane = "fastpath"
source-address = "fc00:1::1"
frr.enabled = false
fastpath = { interfaces = ["core", "one", "two", "trunk", "tap0"], workers = 1 }
"""
# Each line's port and VLAN.
CIRCUITS = [("one", 0), ("two", 0), ("trunk", 10), ("trunk", 20)]
# Of the modest customer's frames.
MODEST = 200
SIZE = 333


def line(number, port, vlan):
    return f"""[[l2vpn]]
        name = "line{number}"
        interface = "{port}"
        {f"vlan = {vlan}" * bool(vlan)}
        local-sid = "fc00:1::d:{number}"
        segments = ["fc00:2::d:{number}"]
        """


@pytest.fixture(scope="module")
def lab():
    with Lab(Path(__file__).parent) as lab:
        pe, ce, far = lab.router("pe"), lab.host("ce"), lab.host("far")
        for port in ("one", "two", "trunk"):
            lab.link(pe.interface(port), ce.interface(port))
        lab.link(pe.interface("core", "fd00::1/64"), far.interface("core", "fd00::2/64"), mtu=1600)
        pe.ip(
            "route add fc00:2::/32 via fd00::2",
            "tuntap add tap0 mode tap",
            "link set tap0 up txqueuelen 100",
        )
        pe.wait_for_ping("fd00::2")
        lines = "".join(line(number, *circuit) for number, circuit in enumerate(CIRCUITS))
        pe.srv6d.start(CONFIG + lines, wait=False)
        pe.srv6d.expect("sids", [{"installed": True}] * len(CIRCUITS))
        with far.interface("core").capture() as capture:

            def passes():
                send(lab, 0, [datagram()])
                return any(MARK in frame for frame in capture.frames())

            wait_for("a line to carry a frame", passes)
        yield lab


def on_circuit(number, frame):
    _, vlan = CIRCUITS[number]
    return tagged(frame, (DOT1Q, vlan)) if vlan else frame


def send(lab, number, frames):
    lab["ce"].interface(CIRCUITS[number][0]).send(on_circuit(number, it) for it in frames)


def send_tiny_segments(lab, number, frames, segments):
    """TCP's GSO frames, with the 8 bytes in a segment that a peer can make Linux use."""
    tcp = Ether(src=SOURCE, dst=STATION) / IP(src="10.9.0.1", dst="10.9.0.2") / TCP(flags="A")
    frame = on_circuit(number, bytes(tcp / bytes(8 * segments)))
    tcp_at = len(frame) - 8 * segments - 20
    with lab["ce"].open_socket(socket.AF_PACKET, socket.SOCK_RAW) as sender:
        sender.setsockopt(SOL_PACKET, PACKET_VNET_HDR, 1)
        sender.bind((CIRCUITS[number][0], 0))
        for _ in range(frames):
            sender.send(struct.pack("=BBHHHH", 1, 1, tcp_at + 20, 8, tcp_at, 16) + frame)


def assert_shared_evenly(capture, greedy):
    """All arrive, and the modest customer's in order, behind few of the greedy one's."""

    def arrived():
        frames = [frame for frame in capture.frames() if MARK in frame]
        assert len(frames) == greedy + MODEST
        return frames

    frames = wait_for("every frame", arrived, timeout=60)
    places = [place for place, frame in enumerate(frames) if len(frame) >= SIZE]
    assert [int.from_bytes(frames[place][-4:]) for place in places] == list(range(MODEST))
    assert places[-1] < 3 * MODEST


def modest_frames():
    return numbered(datagram(size=SIZE), range(MODEST))


@pytest.mark.parametrize(("frames", "segments"), [(2, 4000), (80, 100)])
@pytest.mark.parametrize(("greedy", "modest"), [(0, 1), (2, 3)], ids=["ports", "vlans"])
def test_gso_frames_count_as_their_segments(lab, greedy, modest, frames, segments):
    with lab["far"].interface("core").capture() as capture:
        with lab["pe"].srv6d.process.paused():
            send_tiny_segments(lab, greedy, frames, segments)
            send(lab, modest, modest_frames())
        assert_shared_evenly(capture, frames * segments)


def test_a_circuits_flood_does_not_stand_before_another_on_its_port(lab):
    with lab["far"].interface("core").capture() as capture:
        with lab["pe"].srv6d.process.paused():
            send(lab, 2, [datagram()] * 2500)
            send(lab, 3, modest_frames())
        assert_shared_evenly(capture, 2500)


def test_a_services_flood_from_the_core_does_not_stand_before_another(lab):
    def tunnelled(number, frames):
        ethernet = Ether(src=STATION, dst=lab["pe"].interface("core").mac())
        outer = IPv6(src="fc00:2::1", dst=f"fc00:1::d:{number}", nh=143, plen=len(frames[0]))
        headers = bytes(ethernet / outer)
        return [headers + frame for frame in frames]

    with lab["ce"].interface("trunk").capture() as capture:
        with lab["pe"].srv6d.process.paused():
            frames = tunnelled(2, [datagram()] * 2500) + tunnelled(3, modest_frames())
            lab["far"].interface("core").send(frames)
        assert_shared_evenly(capture, 2500)


def test_frames_go_through_the_qdisc_while_their_link_is_congested_and_only_then(lab):
    """The link is a TAP device, which is full until the test reads it."""
    pe = lab["pe"]
    with pe.entered():
        tap = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    with os.fdopen(tap, "rb", buffering=0) as link:
        fcntl.ioctl(tap, TUNSETIFF, struct.pack("16sH22x", b"tap0", TAP))
        pe.sysctl("net.ipv6.conf.tap0.disable_ipv6", 1)
        pe.run("tc qdisc replace dev tap0 root pfifo")
        pe.ip(
            "address add 10.7.0.1/24 dev tap0", f"neighbor add 10.7.0.2 lladdr {STATION} dev tap0"
        )
        pe.interface("tap0").wait_until_up()
        ethernet = Ether(src=SOURCE, dst=pe.interface("core").mac())
        frame = bytes(ethernet / IP(src="10.8.0.2", dst="10.7.0.2") / bytes(100))

        def through_qdisc():
            return json.loads(pe.run("tc -json -statistics qdisc show dev tap0"))[0]["packets"]

        def bypasses():
            list(iter(lambda: link.read(2000), None))
            before = through_qdisc()
            lab["far"].interface("core").send([frame])
            wait_for("the frame", lambda: link.read(2000), timeout=1)
            return through_qdisc() == before

        def yields():
            lab["far"].interface("core").send([frame] * 500)
            return through_qdisc() > before + 100

        wait_for("a frame to go around the qdisc", bypasses)
        before = through_qdisc()
        wait_for("frames to go through it", yields, timeout=5)
        wait_for("a frame to go around it again", bypasses)
