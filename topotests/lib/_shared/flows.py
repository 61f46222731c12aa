"""Many flows into a headend, and the segment lists with which they come out."""

from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrSegmentRouting
from scapy.layers.l2 import Ether

from topotests.lib import Interface, wait_for

PORT = 9256
SOURCE = "2001:db8:1::2"


def between_hosts(version: int, to: str, flow: int) -> Any:
    header = IP(src="10.1.0.2", dst=to) if version == 4 else IPv6(src=SOURCE, dst=to)
    return header / UDP(sport=10000 + flow, dport=PORT)


def to_prefix(flow: int) -> Any:
    return between_hosts(6, "2001:db8:e::1", flow)


def to_binding_sid(sid: str, then: str) -> Callable[[int], Any]:
    def packet(flow: int) -> Any:
        srh = IPv6ExtHdrSegmentRouting(addresses=[then, sid], segleft=1)
        return IPv6(src=SOURCE, dst=sid, fl=flow + 1) / srh / UDP(sport=10000 + flow, dport=PORT)

    return packet


def is_probe(frame: Any) -> bool:
    return UDP in frame and frame[UDP].dport == PORT


def send(ends: tuple[Interface, Interface], packets: list[Any], taps: list[Interface]) -> list[Any]:
    """Sends from the first end of a link to the second, and returns what reaches the taps."""
    header = Ether(src=ends[0].mac(), dst=ends[1].mac())
    with ExitStack() as stack:
        captures = [stack.enter_context(tap.capture()) for tap in taps]
        ends[0].send([header / packet for packet in packets])

        def arrived() -> list[Any]:
            found = [frame for capture in captures for frame in capture.packets(is_probe)]
            assert len(found) == len(packets), f"{len(found)} of {len(packets)} arrived"
            return found

        return wait_for("the probes", arrived, timeout=10)


def segments(frame: Any) -> tuple[str, ...]:
    """The outer SRH's list, in the order of travel."""
    return tuple(reversed(frame[IPv6].payload.addresses))


def shares(frames: list[Any]) -> Counter[tuple[str, ...]]:
    """How many flows took each list. A flow that took two is a failure."""
    ways = {(frame[UDP].sport, segments(frame)) for frame in frames}
    assert len(ways) == len({port for port, _ in ways}), "a flow took two lists"
    return Counter(way for _, way in ways)
