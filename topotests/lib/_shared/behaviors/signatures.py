"""The HMAC TLV, as RFC 8754 section 2.1.2 has it and as Linux makes it."""

import hmac
import struct
from dataclasses import dataclass
from ipaddress import IPv6Address
from typing import Any

from scapy.packet import Raw

from topotests.lib._shared.forwarding.topology import srh

from .sids import table

HMAC_TLV = 5
LINUX_FLAG = 0x08
D_BIT = 0x8000


@dataclass(frozen=True)
class Key:
    id: int
    algorithm: str
    format: str
    secret: str = "swordfish-for-the-lab"

    def __str__(self) -> str:
        return f"{self.algorithm}-{self.format}"

    def config(self) -> str:
        return table("hmac-key", **vars(self))

    def tlv(self, source: str, listed: list[str], d_bit: bool = False) -> bytes:
        """`listed` are the segments that the SRH holds, in the order of travel."""
        linux = self.format == "linux"
        reserved = struct.pack("!H", D_BIT if d_bit and not linux else 0)
        key_id = struct.pack("!I", self.id)
        text = IPv6Address(source).packed + bytes([len(listed) - 1, LINUX_FLAG if linux else 0])
        text += key_id if linux else reserved + key_id
        text += b"".join(IPv6Address(segment).packed for segment in reversed(listed))
        digest = hmac.digest(self.secret.encode(), text, self.algorithm)
        # The RFC's field is a multiple of 8 bytes, and Linux's always 32.
        digest += bytes(-len(digest) % (32 if linux else 8))
        return bytes([HMAC_TLV, 6 + len(digest)]) + reserved + key_id + digest

    def carrying(self, tlvs: bytes, listed: list[str], left: int, **fields: Any) -> Any:
        return srh(listed, left, hmac=self.format == "linux", tlv_objects=[Raw(tlvs)], **fields)

    def srh(self, source: str, listed: list[str], left: int, reduced: bool = False) -> Any:
        return self.carrying(self.tlv(source, listed, reduced), listed, left)


KEYS = [
    Key(11, "sha256", "linux"),
    Key(12, "sha1", "linux"),
    Key(0xFFFF_FFFF, "sha256", "rfc8754", secret="the longest secret".ljust(64, "!")),
    Key(14, "sha1", "rfc8754"),
]
LINUX_KEY, RFC_KEY = KEYS[0], KEYS[2]
