"""Packets as plain bytes, laid out from the RFCs. Under emulation scapy is too slow for many."""

import hmac
import socket
import struct
from collections.abc import Sequence

ICMP, IPV4, UDP, IPV6, ICMPV6, ETHERNET = 1, 4, 17, 41, 58, 143
HOP_BY_HOP, ROUTING, FRAGMENT, OPTIONS = 0, 43, 44, 60
IPV6_LEN = 40
# Linux's flag for an SRH with an HMAC.
SIGNED = 0x08


def packed(address: str) -> bytes:
    return socket.inet_pton(socket.AF_INET6 if ":" in address else socket.AF_INET, address)


def checksum(data: bytes) -> bytes:
    """RFC 1071: the sum of 16-bit words with end-around carry is the number modulo 0xffff."""
    number = int.from_bytes(data + bytes(len(data) % 2))
    return (-number % 0xFFFF).to_bytes(2)


def patched(data: bytes, offset: int, new: bytes) -> bytes:
    return data[:offset] + new + data[offset + len(new) :]


def version_of(packet: bytes) -> int:
    return packet[0] >> 4


def protocol_of(packet: bytes) -> int:
    """The next-header value that announces this packet."""
    return {4: IPV4, 6: IPV6}[version_of(packet)]


def sealed(packet: bytes) -> bytes:
    """With a new header checksum, if it is IPv4."""
    if version_of(packet) == 6:
        return packet
    header = patched(packet[: 4 * (packet[0] & 15)], 10, bytes(2))
    return patched(packet, 10, checksum(header))


def ip(
    source: str,
    destination: str,
    protocol: int,
    payload: bytes,
    hops: int = 64,
    traffic_class: int = 0,
    label: int = 0,
    may_fragment: bool = False,
) -> bytes:
    """A packet of the addresses' version."""
    ends = packed(source) + packed(destination)
    if ":" in destination:
        first = 6 << 28 | traffic_class << 20 | label
        return struct.pack("!IHBB", first, len(payload), protocol, hops) + ends + payload
    flags = 0 if may_fragment else 0x4000
    fields = (0x45, traffic_class, 20 + len(payload), label & 0xFFFF, flags, hops, protocol)
    return sealed(struct.pack("!BBHHHBBxx", *fields) + ends + payload)


def udp(payload: bytes, port: int = 20000) -> bytes:
    """No router looks at its checksum, which is arbitrary."""
    return struct.pack("!HHHH", port, 7000, 8 + len(payload), 0x5EC6) + payload


def options(next_header: int) -> bytes:
    """A hop-by-hop or destination options header that holds only padding."""
    return bytes([next_header, 0, 1, 4, 0, 0, 0, 0])


def srh(
    segments: Sequence[str], left: int, next_header: int, tlvs: bytes = b"", tag: int = 0
) -> bytes:
    """`segments` are in the order of travel; the header holds them reversed (RFC 8754, 2)."""
    body = b"".join(map(packed, reversed(segments))) + tlvs
    fields = (next_header, len(body) // 8, 4, left, len(segments) - 1, 0, tag)
    return struct.pack("!BBBBBBH", *fields) + body


def signed(header: bytes, source: str, key_id: int, algorithm: str, secret: str) -> bytes:
    """An SRH that has no TLV yet, with an HMAC in Linux's format."""
    last_entry, key = header[4], key_id.to_bytes(4)
    text = packed(source) + bytes([last_entry, SIGNED]) + key + header[8:]
    digest = hmac.digest(secret.encode(), text, algorithm).ljust(32, b"\0")
    header = patched(patched(header, 1, bytes([header[1] + 5])), 5, bytes([SIGNED]))
    return header + bytes([5, 38, 0, 0]) + key + digest


def icmpv6(source: bytes, destination: bytes, message: bytes) -> bytes:
    """A whole packet, with the message's checksum filled in (RFC 4443, 2.3)."""
    pseudo = source + destination + struct.pack("!II", len(message), ICMPV6)
    header = struct.pack("!IHBB", 6 << 28, len(message), ICMPV6, 64) + source + destination
    return header + patched(message, 2, checksum(pseudo + message))


def icmp_error(source: str, about: bytes, kind: int, code: int, word: int = 0) -> bytes:
    """It quotes as much as fits (RFC 4443, 2.4; RFC 1812, 4.3.2.3)."""
    message = struct.pack("!BBxxI", kind, code, word) + about
    if version_of(about) == 6:
        return icmpv6(packed(source), about[8:24], message[: 1280 - IPV6_LEN])
    message = patched(message[: 576 - 20], 2, checksum(message[: 576 - 20]))
    service = 0xC0 | about[1] & 0x1E
    return ip(source, socket.inet_ntoa(about[12:16]), ICMP, message, traffic_class=service)


def hops_of(packet: bytes) -> int:
    return packet[{4: 8, 6: 7}[version_of(packet)]]


def with_hops(packet: bytes, hops: int) -> bytes:
    return sealed(patched(packet, {4: 8, 6: 7}[version_of(packet)], bytes([hops])))


def aged(packet: bytes) -> bytes:
    """As a router forwards it."""
    return with_hops(packet, hops_of(packet) - 1)


def class_of(packet: bytes) -> int:
    return packet[1] if version_of(packet) == 4 else int.from_bytes(packet[:2]) >> 4 & 0xFF


def with_class(packet: bytes, traffic_class: int) -> bytes:
    if version_of(packet) == 4:
        return sealed(patched(packet, 1, bytes([traffic_class])))
    return patched(packet, 0, (6 << 12 | traffic_class << 4 | packet[1] & 15).to_bytes(2))


def label_of(packet: bytes) -> int:
    return int.from_bytes(packet[:4]) & 0xFFFFF


def with_label(packet: bytes, label: int) -> bytes:
    return patched(packet, 0, (int.from_bytes(packet[:4]) & ~0xFFFFF | label).to_bytes(4))


def inner_offset(packet: bytes) -> int:
    """Where an IPv6 packet's extension headers end."""
    protocol, offset = packet[6], IPV6_LEN
    while protocol in (HOP_BY_HOP, ROUTING, OPTIONS):
        protocol, offset = packet[offset], offset + 8 * (packet[offset + 1] + 1)
    return offset
