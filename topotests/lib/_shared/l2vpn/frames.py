"""A customer's frames, and the circuits on which they are sent raw: no VLAN device is needed."""

import struct
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from topotests.lib import Capture, wait_for

DOT1Q, DOT1AD = 0x8100, 0x88A8
# Every test frame comes from here, which tells it from what the hosts' own stacks send.
SOURCE = "02:00:00:00:5e:01"
MARK = bytes.fromhex(SOURCE.replace(":", ""))
STATION = "02:00:00:00:5e:02"


def tagged(frame: bytes, *tags: tuple[int, int]) -> bytes:
    """Puts tags, each a TPID and a TCI, before any that the frame has."""
    return frame[:12] + b"".join(struct.pack("!HH", *tag) for tag in tags) + frame[12:]


@dataclass(frozen=True)
class Circuit:
    port: str
    vlans: tuple[int, ...] = ()
    tpid: int | None = None

    def wrap(self, frame: bytes) -> bytes:
        """The frame as it is on the port."""
        outer = self.tpid or (DOT1AD if len(self.vlans) == 2 else DOT1Q)
        return tagged(frame, *zip((outer, DOT1Q), self.vlans, strict=False))

    def keys(self) -> str:
        """Its lines in `[[l2vpn]]`."""
        keys = f'interface = "{self.port}"\n'
        if self.vlans:
            keys += f"vlan = {list(self.vlans) if self.vlans[1:] else self.vlans[0]}\n"
        if self.tpid:
            keys += f'tpid = "{"802.1Q" if self.tpid == DOT1Q else "802.1ad"}"\n'
        return keys


def datagram(flow: int = 0, size: int = 100) -> bytes:
    """A frame of `size` bytes, in a UDP flow of its own. It has no checksum to keep right."""
    head = Ether(src=SOURCE, dst=STATION) / IP(src="10.9.0.1", dst="10.9.0.2")
    return bytes(head / UDP(sport=20000 + flow, dport=9, chksum=0) / bytes(size - 42))


def numbered(frame: bytes, numbers: Iterable[int]) -> list[bytes]:
    return [frame[:-4] + number.to_bytes(4) for number in numbers]


def ours(capture: Capture) -> list[bytes]:
    return [frame for frame in capture.frames() if frame[6:12] == MARK]


def arrivals(captures: Sequence[Capture], count: int) -> list[list[bytes]]:
    """Each capture's test frames, once they have `count` between them."""
    __tracebackhide__ = True

    def probe() -> list[list[bytes]]:
        found = [ours(capture) for capture in captures]
        assert sum(map(len, found)) >= count, f"{[len(some) for some in found]} arrived"
        return found

    return wait_for(f"{count} frames", probe, timeout=10)
