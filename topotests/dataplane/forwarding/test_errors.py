"""Dropped packets: each is counted by reason, and its sender is told what the RFCs say."""

import time

import pytest
from scapy.layers.inet import ICMP, IP, TCP
from scapy.layers.inet6 import (
    ICMPv6DestUnreach,
    IPv6,
    IPv6ExtHdrFragment,
    IPv6ExtHdrRouting,
)
from scapy.packet import Raw

from topotests.lib import wait_for
from topotests.lib._shared.forwarding.topology import (
    BEHIND_CE,
    BEHIND_RIGHT,
    DT4,
    DT6,
    DT46,
    END,
    REMOTE_SID,
    REMOTE_SITE,
    UNROUTED,
    carries,
    ip,
    is_error,
    is_probe,
    srh,
    udp,
)

LEFT = {4: "10.10.0.2", 6: "2001:db8:10::2"}
INNER = {version: ip(REMOTE_SITE[version], BEHIND_CE[version]) / udp() for version in (4, 6)}


def sized(header, size):
    return header / udp("x" * (size - len(header / udp())))


def refusal(net, sender, packet, reason):
    """The type, the code and the MTU or pointer of the one error that answers a packet."""
    version = packet.version
    with sender.capture() as capture, net.srv6d.dropping(reason):
        sender.send(packet)
        (error,) = capture.wait_for(is_error)

    assert error.payload.src == sender.router_address[version]
    assert error.payload.dst == packet.src
    # As much as fits in 576 bytes (RFC 1812, 4.3.2.3) or 1280 (RFC 4443, 2.4). The quote may show
    # the hop that the packet has taken, so its first 12 bytes are not compared.
    headers, limit = {4: (28, 576), 6: (48, 1280)}[version]
    assert error.original[14 + headers :][12:] == bytes(packet)[12 : limit - headers]

    icmp = {4: "icmp", 6: "icmpv6"}[version]
    fields = [f"{icmp}.{name}" for name in ("checksum.status", "type", "code", "mtu", "pointer")]
    errors = {4: "icmp", 6: "icmpv6.type < 128"}[version]
    ((header_checksum, *values),) = capture.fields(errors, "ip.checksum.status", *fields)
    if version == 4:
        assert header_checksum == "1,1", "tshark finds the error's or the quote's header wrong"
    checksum, *answer = (int(value) for value in values if value)
    assert checksum == 1, "tshark finds the ICMP checksum wrong"
    return tuple(answer)


@pytest.mark.parametrize("path", ["plain", "encapsulated"])
def test_time_exceeded(net, version, path):
    sender, to = (net.left, BEHIND_RIGHT) if path == "plain" else (net.ce, REMOTE_SITE)
    packet = sized(ip(sender.address[version], to[version], hops=1), 1400)
    assert refusal(net, sender, packet, "hop-limit") == {4: (11, 0), 6: (3, 0)}[version]


def test_time_exceeded_at_end(net):
    packet = ip(LEFT[6], END, hops=1) / srh([END, REMOTE_SID], left=1) / INNER[6]
    assert refusal(net, net.left, packet, "hop-limit") == (3, 0)


def test_time_exceeded_after_decapsulation_goes_back_through_the_vpn(net, version):
    inner = ip(REMOTE_SITE[version], BEHIND_CE[version], hops=1) / udp()
    with net.right.capture() as capture, net.srv6d.dropping("hop-limit"):
        net.left.send(ip(LEFT[6], DT46) / inner)
        (error,) = capture.wait_for(is_error)
    carried = error[IPv6].payload.payload
    assert error[IPv6].dst == REMOTE_SID
    assert (carried.src, carried.dst) == (net.ce.router_address[version], REMOTE_SITE[version])
    assert carried.payload.type == {4: 11, 6: 3}[version]


def test_no_route(net, version):
    packet = ip(LEFT[version], UNROUTED[version]) / udp()
    assert refusal(net, net.left, packet, "no-route") == {4: (3, 0), 6: (1, 0)}[version]


@pytest.mark.parametrize(
    ("kind", "reason", "answers"),
    [
        ("unreachable", "unreachable", {4: (3, 1), 6: (1, 0)}),
        ("prohibit", "prohibited", {4: (3, 13), 6: (1, 1)}),
    ],
)
def test_a_rejecting_route_gives_the_code_that_linux_does(net, version, kind, reason, answers):
    net.r1.ip(f"route add {kind} {UNROUTED[version]}")
    net.srv6d.restart()
    packet = ip(LEFT[version], UNROUTED[version]) / udp()
    assert refusal(net, net.left, packet, reason) == answers[version]


def test_a_neighbour_that_never_answers(net, version):
    packet = ip(LEFT[version], {4: "10.11.0.99", 6: "2001:db8:11::99"}[version]) / udp()
    assert refusal(net, net.left, packet, "neighbor-unresolved") == {4: (3, 1), 6: (1, 3)}[version]


def test_too_big_for_the_link(net, version):
    net.right.port.set("mtu 1400")
    net.srv6d.restart()
    header = ip(LEFT[version], BEHIND_RIGHT[version])
    answer = refusal(net, net.left, sized(header, 1401), "too-big")
    assert answer == {4: (3, 4, 1400), 6: (2, 0, 1400)}[version]
    result = sized(ip(LEFT[version], BEHIND_RIGHT[version], hops=63), 1400)
    net.assert_forwards(net.left, sized(header, 1400), net.right, result)


def test_too_big_once_encapsulated(net, version):
    fits = 1500 - 40 - 24
    header = ip(net.ce.address[version], REMOTE_SITE[version])
    answer = refusal(net, net.ce, sized(header, fits + 1), "too-big")
    assert answer == {4: (3, 4, fits), 6: (2, 0, fits)}[version]
    with net.right.capture() as capture:
        net.ce.send(sized(header, fits))
        assert len(capture.wait_for(is_probe)[0].original) == 14 + 1500


# The pointers are offsets: 42 is the routing type, 43 segments left, and the rest the payload.
PARAMETER_PROBLEMS = {
    "segments-left-past-the-list": (END, srh([END, REMOTE_SID], 3) / INNER[6], "bad-srh", 0, 43),
    "last-entry-past-the-header": (
        END,
        srh([END, REMOTE_SID], 1, lastentry=2) / INNER[6],
        "bad-srh",
        0,
        43,
    ),
    "end-dt-is-not-last": (DT46, srh([DT46, REMOTE_SID], 1) / INNER[6], "segments-left", 0, 43),
    "end-is-last": (END, srh([END], 0) / INNER[6], "upper-layer", 4, 64),
    "end-with-no-srh": (END, TCP(), "upper-layer", 4, 40),
    "ipv6-to-end-dt4": (DT4, INNER[6], "upper-layer", 4, 40),
    "ipv4-to-end-dt6": (DT6, srh([DT6], 0) / INNER[4], "upper-layer", 4, 64),
    "routing-type-0": (
        END,
        IPv6ExtHdrRouting(addresses=[REMOTE_SID], segleft=1) / INNER[6],
        "bad-extension-header",
        0,
        42,
    ),
}


@pytest.mark.parametrize("case", PARAMETER_PROBLEMS)
def test_parameter_problem(net, case):
    """RFC 8986, sections 4.1, 4.1.1 and 4.6 to 4.8; RFC 8200, section 4.4."""
    sid, payload, reason, code, pointer = PARAMETER_PROBLEMS[case]
    assert refusal(net, net.left, ip(LEFT[6], sid) / payload, reason) == (4, code, pointer)
    assert net.srv6d.sid_packets(sid) == 0


def ipv4(**fields):
    return IP(**{"src": LEFT[4], "dst": BEHIND_RIGHT[4], **fields})


def ipv6(**fields):
    return IPv6(**{"src": LEFT[6], "dst": BEHIND_RIGHT[6], **fields})


DROPPED_IN_SILENCE = [
    ("truncated", ipv4(len=200) / udp()),
    ("truncated", ipv6(plen=200) / udp()),
    ("truncated", ipv6(dst=END) / srh([END, REMOTE_SID], 1, len=40) / udp()),
    ("truncated", ipv6(dst=DT4, nh=4) / Raw(bytes(INNER[4])[:19])),
    ("truncated", ipv6(dst=DT6, nh=41) / Raw(bytes(INNER[6])[:-1])),
    ("bad-ip-header", ipv4(version=5) / udp()),
    ("bad-ip-header", ipv4(ihl=4) / udp()),
    ("bad-ip-header", ipv4(len=19) / udp()),
    ("bad-ip-header", ipv6(version=4) / udp()),
    ("bad-ip-header", ipv6(dst=DT46, nh=41) / Raw(bytes(INNER[4]) + bytes(20))),
    ("bad-checksum", ipv4(chksum=1) / udp()),
    ("bad-checksum", ipv6(dst=DT4) / ipv4(dst=BEHIND_CE[4], chksum=1) / udp()),
    ("martian", ipv4(src="127.0.0.1") / udp()),
    ("martian", ipv4(src="224.0.0.9") / udp()),
    ("martian", ipv6(src="::1") / udp()),
    ("martian", ipv6(src="ff02::1") / udp()),
    ("martian", ipv6(dst=END) / srh([END, "ff02::1"], 1) / INNER[6]),
    ("fragment-to-sid", ipv6(dst=DT46) / IPv6ExtHdrFragment(m=1) / INNER[6]),
    ("congestion", ipv6(dst=DT46, tc=0b11) / INNER[4]),
    ("blackhole", ipv4(dst="10.98.0.1") / udp()),
    ("blackhole", ipv6(dst="2001:db8:98::1") / udp()),
    # No error answers an error, or a fragment other than the first (RFC 1812, RFC 4443).
    ("hop-limit", ipv4(ttl=1) / ICMP(type=3) / INNER[4]),
    ("hop-limit", ipv6(hlim=1) / ICMPv6DestUnreach() / INNER[6]),
    ("hop-limit", ipv4(ttl=1, frag=10) / udp()),
]


def test_malformed_packets_are_counted_by_reason_and_go_no_further(net, version):
    net.r1.ip("route add blackhole 10.98.0.0/24", "route add blackhole 2001:db8:98::/64")
    net.srv6d.restart()
    cases = [case for case in DROPPED_IN_SILENCE if isinstance(case[1], {4: IP, 6: IPv6}[version])]
    with net.left.capture() as left, net.right.capture() as right, net.ce.capture() as ce:
        for reason, packet in cases:
            print(f"sending {packet!r}")
            with net.srv6d.dropping(reason):
                net.left.send(packet)
        assert sum(net.srv6d.drops().values()) == len(cases)
        net.left.send(ip(LEFT[version], BEHIND_RIGHT[version]) / udp("sound"))
        right.wait_for(carries("sound"))
    ports = net.srv6d.show("status")["interfaces"]
    assert sum(port["sent"]["packets"] for port in ports) == 1
    seen = [frame for capture in (left, right, ce) for frame in capture.frames()]
    assert sum(b"probe " in frame for frame in seen) == 1


def test_a_packet_cut_at_any_length_is_counted_as_truncated(net):
    frame = bytes(net.left.frame(ipv6(dst=END) / srh([END, DT46], 1) / INNER[4]))
    cuts = [frame[:length] for length in range(15, len(frame))]
    with net.srv6d.dropping("truncated", len(cuts)):
        net.left.interface.send(cuts)


def test_errors_are_rate_limited_and_resume(net, version):
    """A burst of 50 and then one a millisecond, as docs/fastpath.md says."""
    flood, burst = 500, 50
    expiring = ip(LEFT[version], BEHIND_RIGHT[version], hops=1) / udp()
    # The same flow, so the same worker: when this arrives, all before it has been answered.
    last = ip(LEFT[version], BEHIND_RIGHT[version]) / udp("last")
    frames = [bytes(net.left.frame(expiring))] * flood + [bytes(net.left.frame(last))]
    for neighbour in (net.left, net.right):
        net.r1.wait_for_ping(neighbour.address[version])

    def errors_for_a_flood():
        with net.left.capture() as left, net.right.capture() as right:
            with net.srv6d.dropping("hop-limit", flood):
                with net.srv6d.process.paused():
                    net.left.interface.send(frames)
                    start = time.monotonic()
                right.wait_for(carries("last"))
                allowed = burst + 1 + (time.monotonic() - start) * 1000
            return len(left.wait_for(is_error, burst)), allowed

    # A machine may be slow enough for a whole flood to be within the limit. That proves nothing.
    def conclusive():
        errors, allowed = errors_for_a_flood()
        return (errors, allowed) if allowed < flood else None

    for _ in range(2):
        errors, allowed = wait_for("a flood that outruns the limit", conclusive)
        assert errors <= allowed
