"""Where Linux departs from the fast path. docs/kernel.md has the same list, by the same names."""

import struct
from collections.abc import Callable
from dataclasses import replace
from ipaddress import IPv6Address

from topotests.lib._shared import frames as f
from topotests.lib._shared.bench import Frame

from .case import Case, Difference

Mend = Callable[[Case, list[Frame], list[Frame]], list[Frame]]

DIFFERENCES: list[Difference] = []


def difference(mend: Mend) -> Difference:
    DIFFERENCES.append(Difference(mend.__name__.replace("_", "-"), mend))
    return DIFFERENCES[-1]


def field(mend: Callable[[Case, bytes, bytes], bytes]) -> Difference:
    """A difference within a packet that both back ends send."""

    def mend_each(case: Case, linux: list[Frame], fast: list[Frame]) -> list[Frame]:
        if len(linux) != len(fast):
            return linux
        pairs = zip(linux, fast, strict=True)
        return [ours.carrying(mend(case, ours.packet, other.packet)) for ours, other in pairs]

    mend_each.__name__ = mend.__name__
    return difference(mend_each)


def _error(case: Case, kind: int, code: int, word: int) -> list[Frame]:
    source = case.entrance.router[f.version_of(case.packet)]
    return [case.entrance.outbound(f.icmp_error(source, case.packet, kind, code, word))]


@field
def inner_hop_limit(_case: Case, linux: bytes, _fast: bytes) -> bytes:
    """RFC 8986, 5.1, S05, and 4.13, S12."""
    offset = f.inner_offset(linux)
    return linux[:offset] + f.aged(linux[offset:])


@field
def outer_hop_limit(case: Case, linux: bytes, _fast: bytes) -> bytes:
    """RFC 2473, 6.3."""
    start = f.hops_of(case.packet) if f.version_of(case.packet) == 6 else 64
    return f.with_hops(linux, 64) if f.hops_of(linux) == start - 1 else linux


@field
def ipv4_traffic_class(case: Case, linux: bytes, _fast: bytes) -> bytes:
    """RFC 6040, 4.1."""
    lost = f.version_of(case.packet) == 4 and f.class_of(linux) == 0
    return f.with_class(linux, f.class_of(case.packet)) if lost else linux


@field
def flow_label(_case: Case, linux: bytes, fast: bytes) -> bytes:
    """RFC 6438 leaves the hash open, but there must be one."""
    return f.with_label(linux, f.label_of(fast)) if f.label_of(fast) else linux


@difference
def last_hop_at_headend(case: Case, linux: list[Frame], _fast: list[Frame]) -> list[Frame]:
    """RFC 1812, 5.3.1, and RFC 4443, 3.3. Linux encapsulates IPv4, and loses IPv6."""
    if f.version_of(case.packet) == 4:
        return (
            _error(case, 11, 0, 0)
            if [it.packet.endswith(case.packet) for it in linux] == [True]
            else linux
        )
    return linux or _error(case, 3, 0, 0)


@difference
def too_big_at_headend(case: Case, linux: list[Frame], _fast: list[Frame]) -> list[Frame]:
    """RFC 2473, 7.1 and 7.2. The packet is quoted with its hop counted."""
    assert case.error
    return linux or _error(replace(case, packet=f.aged(case.packet)), *case.error)


@difference
def silent_drop(case: Case, linux: list[Frame], _fast: list[Frame]) -> list[Frame]:
    """RFC 8986, 4.1, S10, and 4.1.1; RFC 8754, 2.1.2.1."""
    assert case.error
    return linux or _error(case, *case.error)


@difference
def ecn_at_decapsulation(case: Case, linux: list[Frame], _fast: list[Frame]) -> list[Frame]:
    """RFC 6040, 4.2, figure 4."""
    not_ect, ect1, ect0, ce = range(4)
    outer, inner = (
        f.class_of(case.packet) & 3,
        f.class_of(case.packet[f.inner_offset(case.packet) :]),
    )
    if [f.class_of(frame.packet) for frame in linux] != [inner]:
        return linux
    if (inner & 3, outer) == (not_ect, ce):
        return []
    if outer == ce or (inner & 3, outer) == (ect0, ect1):
        return [linux[0].carrying(f.with_class(linux[0].packet, inner & ~3 | outer))]
    return linux


@difference
def inner_checksum(_case: Case, linux: list[Frame], _fast: list[Frame]) -> list[Frame]:
    """RFC 1812, 5.2.2."""
    return [frame for frame in linux if f.sealed(frame.packet) == frame.packet]


@difference
def inner_length(case: Case, linux: list[Frame], _fast: list[Frame]) -> list[Frame]:
    """RFC 1812, 5.2.2. The scenario's inner packet lacks its last byte."""
    inner = case.packet[f.inner_offset(case.packet) :]
    return [frame for frame in linux if frame.packet != f.aged(inner)]


@field
def time_exceeded_quote(case: Case, linux: bytes, _fast: bytes) -> bytes:
    """RFC 8986, 4.1, S05, comes before the segment is advanced."""
    is_time_exceeded = (linux[6], linux[40:42]) == (f.ICMPV6, b"\3\0")
    message = linux[40:42] + bytes(6) + case.packet[: 1280 - 48]
    return f.icmpv6(linux[8:24], linux[24:40], message) if is_time_exceeded else linux


@field
def quoted_hop_limit(case: Case, linux: bytes, _fast: bytes) -> bytes:
    """RFC 1812, 4.3.2.3, allows the quote with the hop counted or without."""
    start = {4: 20, 6: 40}[f.version_of(linux)]
    kind, code, word = struct.unpack_from("!BBxxI", linux, start)
    error = f.icmp_error(
        case.entrance.router[f.version_of(linux)], f.aged(linux[start + 8 :]), kind, code, word
    )
    return linux[:start] + error[start:]


@field
def one_hop_for_several_sids(_case: Case, linux: bytes, _fast: bytes) -> bytes:
    """RFC 8986, 4.1, S12. The scenario has two."""
    return f.aged(linux)


@difference
def pad1(case: Case, linux: list[Frame], _fast: list[Frame]) -> list[Frame]:
    """RFC 8754, 2.1.1.1. The scenario has End, and its SRH right after the IPv6 header."""
    assert case.exit
    left = case.packet[43] - 1
    segment = case.packet[48 + 16 * left :][:16]
    advanced = f.patched(f.patched(case.packet, 43, bytes([left])), 24, segment)
    return linux or [case.exit.outbound(f.aged(advanced))]


@field
def insertion_before_options(_case: Case, linux: bytes, _fast: bytes) -> bytes:
    """RFC 8200, 4.1: hop-by-hop options come first."""
    end = 40 + 8 * (linux[41] + 1)
    header, options, rest = linux[40:end], linux[end : end + 8], linux[end + 8 :]
    if header[0] != f.HOP_BY_HOP:
        return linux
    swapped = f.patched(options, 0, bytes([f.ROUTING])) + f.patched(header, 0, options[:1])
    return f.patched(linux[:40], 6, bytes([f.HOP_BY_HOP])) + swapped + rest


@field
def error_after_insertion(case: Case, linux: bytes, _fast: bytes) -> bytes:
    """RFC 4443, 3.2 and 3.3: the error is about the packet that its receiver sent."""
    kind, code, word = struct.unpack_from("!BBxxI", linux, 40)
    quote = linux[48:]
    if quote[6] != f.ROUTING:
        return linux
    room = word and word - 8 * (quote[41] + 1)
    return f.icmp_error(case.entrance.router[6], case.packet, kind, code, room)


@difference
def martian_segment(_case: Case, linux: list[Frame], _fast: list[Frame]) -> list[Frame]:
    """RFC 4443, 3.1, leaves it open whether a packet that may not be forwarded gets an error."""
    return [it for it in linux if (it.packet[6], it.packet[40]) != (f.ICMPV6, 1)]


@difference
def link_local_segment(case: Case, linux: list[Frame], _fast: list[Frame]) -> list[Frame]:
    """RFC 4291, 2.5.6, forbids only forwarding it to another link."""
    return [it for it in linux if (it.port, it.packet[24:26]) != (case.entrance.name, b"\xfe\x80")]


@field
def icmp_without_df(_case: Case, linux: bytes, _fast: bytes) -> bytes:
    """RFC 6864, 4.1, allows either."""
    if f.version_of(linux) == 4 and linux[9] == f.ICMP:
        return f.sealed(f.patched(linux, 4, b"\0\0\x40\0"))
    return linux


@difference
def ping_of_a_sid(case: Case, linux: list[Frame], _fast: list[Frame]) -> list[Frame]:
    """RFC 9259, 2.2."""
    reply = f.icmpv6(case.packet[24:40], case.packet[8:24], b"\x81\0\0\0" + case.packet[44:])
    return linux or [case.entrance.outbound(reply)]


@difference
def traceroute_to_a_sid(case: Case, linux: list[Frame], _fast: list[Frame]) -> list[Frame]:
    """RFC 9259, and RFC 4443, 2.2 and 3.1."""
    sid = str(IPv6Address(case.packet[24:40]))
    return linux or [case.entrance.outbound(f.icmp_error(sid, case.packet, 1, 4))]


def _without_ipv4_address(linux: list[Frame], start: bytes) -> list[Frame]:
    return [it for it in linux if not any(it.packet.startswith(start, at) for at in (12, 16))]


@difference
def link_local_ipv4(_case: Case, linux: list[Frame], _fast: list[Frame]) -> list[Frame]:
    """RFC 3927, 2.7."""
    return _without_ipv4_address(linux, bytes([169, 254]))


@difference
def network_zero(_case: Case, linux: list[Frame], _fast: list[Frame]) -> list[Frame]:
    """RFC 1812, 5.3.7."""
    return _without_ipv4_address(linux, bytes(1))


@difference
def link_local_source(_case: Case, linux: list[Frame], _fast: list[Frame]) -> list[Frame]:
    """RFC 4443, 3.1: beyond the scope of the source address."""
    return [it for it in linux if (it.packet[6], it.packet[40:42]) != (f.ICMPV6, b"\1\2")]


@field
def record_route(case: Case, linux: bytes, _fast: bytes) -> bytes:
    """RFC 1812, 5.3.13.5. The scenario's option has room for one address."""
    assert case.exit
    is_recorded = linux[20:27] == b"\7\7\x08" + f.packed(case.exit.router[4])
    return f.sealed(f.patched(linux, 20, case.packet[20:27])) if is_recorded else linux


@difference
def redirect(_case: Case, linux: list[Frame], _fast: list[Frame]) -> list[Frame]:
    """RFC 1812, 5.2.7.2."""
    return [it for it in linux if (it.packet[9], it.packet[20]) != (f.ICMP, 5)]


def _forwarded(case: Case) -> list[Frame]:
    assert case.exit
    return [case.exit.outbound(f.aged(case.packet))]


@difference
def hop_by_hop_in_transit(case: Case, linux: list[Frame], _fast: list[Frame]) -> list[Frame]:
    """RFC 8200, 4: a router looks at those options only if it is configured to."""
    return linux or _forwarded(case)


@difference
def source_route(case: Case, linux: list[Frame], _fast: list[Frame]) -> list[Frame]:
    """RFC 1812, 5.3.13.4, allows a setting that drops them, and Linux has it on."""
    return linux or _forwarded(case)


@difference
def forwarding_off(case: Case, linux: list[Frame], _fast: list[Frame]) -> list[Frame]:
    return linux or _forwarded(case)


@difference
def reverse_path(case: Case, linux: list[Frame], _fast: list[Frame]) -> list[Frame]:
    return linux or _forwarded(case)


@difference
def accept_local(case: Case, linux: list[Frame], _fast: list[Frame]) -> list[Frame]:
    return [it for it in linux if it.packet != f.aged(case.packet)]


@field
def default_hop_limit(_case: Case, linux: bytes, _fast: bytes) -> bytes:
    """The scenario sets 99."""
    return f.with_hops(linux, 64) if f.hops_of(linux) == 99 else linux
