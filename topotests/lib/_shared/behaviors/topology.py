"""One router with every kind of SID, and neighbours that send and capture frames.

    left ------ (verify)              ---- right    every other router's SID, and FAR
    strict ---- (require)             ---- spare    the next hop of End.X and End.DX
    lax ------- (ignore)      r1      ---- ce       in the VRF red: everything
    outside --- (external)            ---- guest    in the VRF red, and external

A test states a packet down to its last IP header or extension header. It is sent as a burst of
UDP flows, and what comes out is compared byte for byte.
"""

import socket
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from scapy.layers.inet6 import IPv6, in6_chksum

from topotests.lib import Capture, Lab, Namespace, wait_for
from topotests.lib._shared.forwarding.topology import Neighbour, ip, is_error, is_probe, srh, udp

from .sids import FORMS
from .signatures import KEYS

# As in r1/srv6d.toml.
SOURCE = "fc00:0:1::1"
# The source of the packets that the tests send to SIDs. It lies beyond `left`.
HEADEND = "2001:db8:10::2"
NEAR = {4: "10.10.0.2", 6: HEADEND}
FAR = {4: "10.200.0.1", 6: "2001:db8:200::1"}
UNROUTED = "2001:db8:99::1"

BURST = 8

# ICMPv6 errors, as type and code.
NO_ROUTE, TOO_BIG, TIME_EXCEEDED = (1, 0), (2, 0), (3, 0)
BAD_FIELD, BAD_OPTION, UPPER_LAYER = (4, 0), (4, 2), (4, 4)
PORT_UNREACHABLE = (1, 4)
# The offset of Segments Left, in an SRH that follows the IPv6 header.
SEGMENTS_LEFT = 43


def outer(destination: str, hops: int = 64, traffic_class: int = 0xB8) -> Any:
    """Its traffic class and flow label are not zero, so that losing either shows."""
    return IPv6(src=HEADEND, dst=destination, hlim=hops, tc=traffic_class, fl=0xABCDE)


def along(segments: list[str], left: int, hops: int = 64, **fields: Any) -> Any:
    """An IPv6 header and an SRH, with `left` of the segments still to come."""
    return outer(segments[-1 - left], hops) / srh(segments, left, **fields)


def inner(version: int = 6, hops: int = 64, traffic_class: int = 0) -> Any:
    return ip(NEAR[version], FAR[version], hops, traffic_class)


def encapsulation(segments: list[str], reduced: bool = False, traffic_class: int = 0) -> Any:
    """What r1 puts in front of a packet (RFC 8986, sections 5.1 and 5.2)."""
    header = ip(SOURCE, segments[0], traffic_class=traffic_class)
    listed = segments[1:] if reduced else segments
    return header / srh(listed, len(segments) - 1) if listed else header


def burst(headers: Any) -> list[Any]:
    return [headers / udp("x" * flow, flow) for flow in range(BURST)]


def without_flow_label(frame: bytes) -> bytes:
    assert frame[15] & 0xF or any(frame[16:18]), "RFC 6438: the outer header has no flow label"
    return frame[:15] + bytes([frame[15] & 0xF0, 0, 0]) + frame[18:]


def framed(to: str, source: str, packet: Any) -> bytes:
    """Stacking it on an Ether would copy each layer, and scapy takes most of this lab's time."""
    ethertype = {4: "0800", 6: "86dd"}[packet.version]
    return bytes.fromhex(f"{to}{source}{ethertype}".replace(":", "")) + bytes(packet)


class Wire(Neighbour):
    """A neighbour that keeps its packet sockets, since the kernel is slow to close one."""

    def __init__(self, name: str, router: Namespace, subnet: int) -> None:
        super().__init__(name, router, name, subnet)
        self._tap = self.interface.capture()
        self._sender = self.node.open_socket(socket.AF_PACKET, socket.SOCK_RAW)
        self._sender.bind((self.interface.name, 0))

    def send(self, *packets: Any) -> None:
        for frame in [framed(self.router_mac, self.mac, packet) for packet in packets]:
            self._sender.send(frame)

    def listen(self) -> Capture:
        """What arrives from now on, until the next call."""
        self._tap.clear()
        return self._tap

    def close(self) -> None:
        with self._tap, self._sender:
            pass


class Network:
    def __init__(self, lab: Lab) -> None:
        self.r1 = r1 = lab.router("r1")
        self.red = red = r1.add_vrf("red")
        self.srv6d = r1.srv6d
        self.left, self.right, self.spare, self.strict, self.lax, self.outside = (
            Wire(name, r1, subnet)
            for subnet, name in enumerate(
                ["left", "right", "spare", "strict", "lax", "outside"], 10
            )
        )
        self.ce, self.guest = Wire("ce", red, 1), Wire("guest", red, 2)
        r1.ip(f"address add {SOURCE}/128 dev lo", f"route add fc00::/8 via {self.right.address[6]}")
        for version in (4, 6):
            # With FRR's metric, so that a [[route]] wins.
            r1.ip(f"route add {FAR[version]} via {self.right.address[version]} metric 20")
            red.ip(f"route add default via {self.ce.address[version]}")
        red.ip(f"route add unreachable {UNROUTED}")
        self._base = r1.config_file("srv6d.toml").read_text()
        self._base += "".join([form.config() for form in FORMS] + [key.config() for key in KEYS])
        self._added = ""
        self.srv6d.start(self._base)
        assert [row for row in self.srv6d.show("sids") if not row["installed"]] == []

    def reconfigure(self, *tables: str) -> None:
        """Runs r1 with these on top of its first configuration."""
        if self._added != (added := "".join(tables)):
            self._added = added
            self.srv6d.reload(self._base + added)

    def exit_of(self, behavior: str) -> Wire:
        """The neighbour to which a behaviour sends packets for FAR or for another router's SID."""
        if behavior.startswith(("End.X", "End.DX")):
            return self.spare
        return self.ce if behavior.startswith(("End.T", "End.DT")) else self.right

    def forwards(
        self,
        sent: Any,
        result: Any,
        to: Wire | None = None,
        by: Wire | None = None,
        encapsulated: bool = False,
    ) -> list[bytes]:
        """Returns the frames. The flow label of a header that r1 adds is its own choice."""
        __tracebackhide__ = True
        to = to or self.right
        capture = to.listen()
        (by or self.left).send(*burst(sent))

        def arrived() -> list[bytes]:
            probes = [frame for frame in capture.frames() if b"probe " in frame]
            assert len(probes) >= BURST, f"{len(probes)} arrived"
            return sorted(probes, key=len)

        frames = wait_for(f"a burst to reach {to.node.name}", arrived, timeout=10)
        for frame, packet in zip(frames, burst(result), strict=True):
            found = without_flow_label(frame) if encapsulated else frame
            assert found.hex(" ") == framed(to.mac, to.router_mac, packet).hex(" ")
        return frames

    def refuses(
        self,
        sent: Any,
        reason: str,
        error: tuple[int, int],
        word: int = 0,
        quoted: Any = None,
        by: Wire | None = None,
    ) -> None:
        """Each packet is counted, and gets the ICMPv6 error whose pointer or MTU is `word`."""
        __tracebackhide__ = True
        by = by or self.left
        hears = by if sent.src == by.address[6] else self.left
        capture = hears.listen()
        with self.silence(), self.srv6d.dropping(reason, BURST):
            by.send(*burst(sent))
            answers = capture.wait_for(is_error, BURST)
        quotes = []
        for answer in answers:
            header, message = answer[IPv6], answer.original[54:]
            source = sent.dst if error == PORT_UNREACHABLE else by.router_address[6]
            assert (header.src, header.dst) == (source, sent.src)
            assert (tuple(message[:2]), int.from_bytes(message[4:8])) == (error, word)
            assert in6_chksum(58, header, message) == 0
            quotes.append(message[8:])
        # RFC 4443, 2.4: as much as fits in 1280 bytes. The hop may have been counted already.
        expected = [bytes(packet)[:1232] for packet in burst(sent if quoted is None else quoted)]
        assert sorted((quote[:7] + quote[8:]).hex(" ") for quote in quotes) == sorted(
            (quote[:7] + quote[8:]).hex(" ") for quote in expected
        )

    def discards(self, sent: Any, reason: str, by: Wire | None = None) -> None:
        """Each packet is counted, and none goes on."""
        __tracebackhide__ = True
        with self.silence(), self.srv6d.dropping(reason, BURST):
            (by or self.left).send(*burst(sent))

    @contextmanager
    def silence(self) -> Iterator[None]:
        """No datagram of a burst leaves r1 during the `with`."""
        captures = [wire.listen() for wire in (self.right, self.spare, self.ce)]
        yield
        assert [capture.packets(is_probe) for capture in captures] == [[], [], []]

    def close(self) -> None:
        for wire in vars(self).values():
            if isinstance(wire, Wire):
                wire.close()
