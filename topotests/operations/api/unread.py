"""A client that makes calls and takes no answer, in just enough of HTTP/2 (RFC 9113)."""

import socket
from collections import Counter
from contextlib import suppress
from typing import Self

from topotests.lib import Node
from topotests.lib._shared.api_client import SERVICE, SOCKET

DATA, HEADERS, SETTINGS, WINDOW_UPDATE = 0, 1, 4, 8
END_STREAM, END_HEADERS = 1, 4
CALLS = 32


def frame(kind: int, flags: int, stream: int, payload: bytes) -> bytes:
    return len(payload).to_bytes(3) + bytes([kind, flags]) + stream.to_bytes(4) + payload


def initial_window(size: int) -> bytes:
    return frame(SETTINGS, 0, 0, b"\x00\x04" + size.to_bytes(4))


class Unread:
    """Makes all the calls that one connection may have, with a window of zero for the answers."""

    def __init__(self, node: Node, call: str, request: bytes) -> None:
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.connect(str(node.path(SOCKET)))
        self._received = b""
        fields = {
            ":method": "POST",
            ":scheme": "http",
            ":path": f"/{SERVICE}/{call}",
            "content-type": "application/grpc",
        }
        head = "".join(f"\0{len(key):c}{key}{len(it):c}{it}" for key, it in fields.items()).encode()
        body = b"\0" + len(request).to_bytes(4) + request
        calls = b"".join(
            frame(HEADERS, END_HEADERS, stream, head) + frame(DATA, END_STREAM, stream, body)
            for stream in range(1, 2 * CALLS, 2)
        )
        self._socket.sendall(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + initial_window(0) + calls)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._socket.close()

    def open_windows(self) -> None:
        wide = 1 << 30
        self._socket.sendall(initial_window(wide) + frame(WINDOW_UPDATE, 0, 0, wide.to_bytes(4)))

    def answers(self) -> list[int]:
        """How many bytes have come of each answer that the daemon has made."""
        with suppress(BlockingIOError):
            while more := self._socket.recv(1 << 20, socket.MSG_DONTWAIT):
                self._received += more
        sizes = Counter[bytes]()
        rest = memoryview(self._received)
        while len(rest) >= 9 + (length := int.from_bytes(rest[:3])):
            if rest[3] in (DATA, HEADERS):
                sizes[bytes(rest[5:9])] += length * (rest[3] == DATA)
            rest = rest[9 + length :]
        return list(sizes.values())
