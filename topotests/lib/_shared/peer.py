"""A BGP peer that sends whatever bytes it is given. The layouts are those of the RFCs."""

import socket
from contextlib import suppress
from ipaddress import IPv4Network, IPv6Address
from typing import Self

from topotests.lib import Namespace

OPEN, UPDATE, NOTIFICATION, KEEPALIVE = 1, 2, 3, 4
MARKER = b"\xff" * 16
NEXT_HOP = IPv6Address("fd00:1::2").packed


def sized(value: bytes) -> bytes:
    return len(value).to_bytes(2) + value


def message(kind: int, body: bytes = b"") -> bytes:
    return MARKER + (19 + len(body)).to_bytes(2) + bytes([kind]) + body


def open_message(hold_time: int = 0) -> bytes:
    """From AS 65000, with VPNv4, IPv6 next hops and 4-byte AS numbers."""
    capabilities = bytes.fromhex("16 02 14 010400010080 0506000100800002 41040000fde8")
    fixed = bytes.fromhex(f"04 fde8 {hold_time:04x} c0000202")
    return message(OPEN, fixed + capabilities)


def update(attributes: bytes) -> bytes:
    return message(UPDATE, sized(b"") + sized(attributes))


def reach(prefix: str, next_hop: bytes = bytes(8) + NEXT_HOP) -> bytes:
    """MP_REACH_NLRI for a /24, with RD 65000:2 and the label 0xe0040."""
    nlri = bytes.fromhex("70 e00401 0000fde800000002") + IPv4Network(prefix)[0].packed[:3]
    return b"\x90\x0e" + sized(bytes([0, 1, 128, len(next_hop)]) + next_hop + b"\x00" + nlri)


def prefix_sid(structure: str = "01 0006 20 10 10 00 10 30", behavior: int = 63) -> bytes:
    """A SID in fc00:0:2::/48, by default a uDT4 with its function in the label."""
    tail = bytes.fromhex(f"00 {behavior:04x} 00 {structure}")
    sid = b"\x00" + IPv6Address("fc00:0:2::").packed + tail
    return b"\xd0\x28" + sized(b"\x05" + sized(b"\x00\x01" + sized(sid)))


def route(
    prefix: str,
    origin: str = "400101 00",
    sid: bytes = prefix_sid(),
    more: str = "",
    next_hop: bytes = bytes(8) + NEXT_HOP,
    color: int | None = None,
) -> bytes:
    """An UPDATE with the target 65000:1."""
    communities = "08" if color is None else f"10 030b0000{color:08x}"
    others = bytes.fromhex(f"{origin} 400200 40050400000064 c010{communities} 0002fde800000001")
    return update(reach(prefix, next_hop) + others + sid + bytes.fromhex(more))


class Peer:
    """A TCP connection to srv6d. Use it in a `with`."""

    def __init__(self, node: Namespace, source: str) -> None:
        self._socket = node.open_socket(socket.AF_INET6, socket.SOCK_STREAM)
        self._socket.bind((source, 0))
        self._socket.connect(("fd00:1::1", 179))
        self._reader = self._socket.makefile("rb")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """Waits for srv6d to close its end, so that the next connection meets no old session."""
        with self._socket, self._reader:
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_WR)
            with suppress(ConnectionResetError):
                self._reader.read()

    def send(self, data: bytes) -> None:
        self._socket.sendall(data)

    def receive(self, kind: int) -> bytes | None:
        """The body of the next message of this kind, or None if the connection ends first."""
        while header := self._reader.read(19):
            body = self._reader.read(int.from_bytes(header[16:18]) - 19)
            if header[18] == kind:
                return body
        return None

    def establish(self, hold_time: int = 0) -> None:
        self.send(open_message(hold_time) + message(KEEPALIVE))
        assert self.receive(UPDATE) is not None
