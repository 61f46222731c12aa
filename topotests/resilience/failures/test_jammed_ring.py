"""A GSO frame that Linux cannot describe to a packet socket must not end a port's forwarding."""

import fcntl
import os
import struct
from pathlib import Path

from topotests.lib import Lab, traffic, wait_for

TUNSETIFF, TAP_WITH_OFFLOADS = 0x400454CA, 0x0002 | 0x1000 | 0x4000
MAC = "02:00:00:00:00:01"
CONFIG = """
dataplane = "fastpath"
frr.enabled = false
fastpath = { io = "af-packet", interfaces = ["tap0", "out0"], workers = 1 }
"""


def frame(payload):
    ports = struct.pack("!HHHH", 9, 9, 8 + len(payload), 0)
    header = struct.pack("!HHIBB", 0x4500, 28 + len(payload), 0, 64, 17)
    addresses = bytes([10, 1, 0, 2, 10, 2, 0, 2])
    total = sum(struct.unpack("!9H", header + addresses))
    checksum = ~(total + (total >> 16)) & 0xFFFF
    ethernet = bytes.fromhex(MAC.replace(":", "") + "020000000002 0800")
    return ethernet + header + checksum.to_bytes(2) + addresses + ports + payload


def test_the_port_forwards_again_after_such_a_frame():
    with Lab(Path(__file__).parent) as lab:
        r1, h2 = lab.router("r1"), lab.host("h2")
        lab.link(r1.interface("out0", "10.2.0.1/24"), h2.interface("eth0", "10.2.0.2/24"))
        with r1.entered():
            tap = os.open("/dev/net/tun", os.O_RDWR)
        with os.fdopen(tap, "wb", buffering=0), traffic.udp_listener(h2, "10.2.0.2", 9) as listener:
            fcntl.ioctl(tap, TUNSETIFF, struct.pack("16sH22x", b"tap0", TAP_WITH_OFFLOADS))
            r1.ip(f"link set tap0 address {MAC} up", "address add 10.1.0.1/24 dev tap0")
            r1.srv6d.start(CONFIG)
            os.write(tap, bytes(10) + frame(b"before"))
            assert listener.recv(100) == b"before"

            # A datagram that is yet to be fragmented. SCTP's GSO frames are the same case.
            os.write(tap, struct.pack("=BBHHHH", 1, 3, 42, 1000, 34, 6) + frame(bytes(3000)))
            wait_for("its drop", lambda: r1.srv6d.drops()["ring-overrun"])
            listener.settimeout(0)

            def passes():
                os.write(tap, bytes(10) + frame(b"after"))
                try:
                    return listener.recv(100) == b"after"
                except BlockingIOError:
                    return False

            wait_for("a packet to pass", passes)
