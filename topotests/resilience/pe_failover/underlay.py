"""ce1 - pe1 - h2 in the global table, where h2 stands for the core and for every other PE."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager
from ipaddress import IPv6Address, IPv6Network

from topotests.lib import Lab, Node, wait_for
from topotests.lib._shared.bgp import expect_problem, expect_sids
from topotests.lib._shared.peer import KEEPALIVE, OPEN, UPDATE, Peer, message, sized, update

SUMMARY = "fc00::/16 via fd00:1::2"
BURST = 50
MARK = b"underlay"
CONFIG = """
source-address = "fc00:0:1::1"
locator = [{ name = "main", prefix = "fc00:0:1::/48" }]
l3vpn = [{ vrf = "default", redistribute = ["connected", "static"] }]

[bgp]
asn = 65000
router-id = "192.0.2.1"
listen = "[::]:179"
neighbor = [{ address = "fd00:1::2", asn = 65000, passive = true }]
"""


def sid(pe: int, function: int = 0xD6) -> str:
    return f"fc00:0:{pe}:{function:x}::"


def locator(pe: int) -> str:
    return f"fc00:0:{pe}::/48"


def site(number: int) -> str:
    return f"2001:db8:{number}::/64"


def nlri(prefix: str) -> bytes:
    network = IPv6Network(prefix)
    return bytes([network.prefixlen]) + network[0].packed[: (network.prefixlen + 7) // 8]


def advertisement(prefix: str, to: str, preference: int = 100) -> bytes:
    """IPv6 unicast, with an End.DT6 SID."""
    reach = b"\x00\x02\x01\x10" + IPv6Address("fd00:1::2").packed + b"\x00" + nlri(prefix)
    information = b"\x00" + IPv6Address(to).packed + bytes.fromhex("00 0012 00")
    attributes = b"\x90\x0e" + sized(reach)
    attributes += bytes.fromhex(f"400101 00 400200 400504{preference:08x}")
    attributes += b"\xd0\x28" + sized(b"\x05" + sized(b"\x00\x01" + sized(information)))
    return update(attributes)


def withdrawal(prefix: str) -> bytes:
    return update(b"\x90\x0f" + sized(b"\x00\x02\x01" + nlri(prefix)))


def build(lab: Lab) -> Node:
    pe1, ce1 = lab.router("pe1"), lab.host("ce1")
    near = pe1.interface("cust0", "2001:db8:1::1/64")
    lab.link(near, ce1.interface("eth0", "2001:db8:1::2/64"))
    ce1.ip("route add default via 2001:db8:1::1")
    core = lab.host("h2").interface("core1", "fd00:1::2/64")
    lab.link(pe1.interface("core1", "fd00:1::1/64"), core, mtu=1700)
    return pe1


@contextmanager
def running(
    lab: Lab, *routes: str, dataplane: str = "fastpath", keys: str = "", more: str = ""
) -> Iterator[Peer]:
    """A new srv6d over an underlay with these routes, and a BGP session with it."""
    pe1 = lab["pe1"]
    pe1.run("ip -6 route flush proto boot")
    pe1.ip(*(f"route add {route}" for route in routes))
    keys += f'\ndataplane = "{dataplane}"\nfrr.enabled = {str(bool(pe1.frr.daemons)).lower()}'
    if dataplane == "fastpath":
        keys += '\nfastpath.interfaces = ["core1", "cust0"]'
    pe1.srv6d.start(keys + CONFIG + more)
    try:
        pe1.wait_for_ping("fd00:1::2")
        lab["ce1"].wait_for_ping("2001:db8:1::1")
        with Peer(lab["h2"], "fd00:1::2") as peer:
            opening = bytes.fromhex("04 fde8 0000 c0000202 0e 02 0c 010400020001 41040000fde8")
            peer.send(message(OPEN, opening) + message(KEEPALIVE))
            yield peer
    finally:
        pe1.srv6d.stop()


def expect_leaving(lab: Lab, prefix: str, *tunnels: str) -> None:
    """A burst for the prefix reaches the core whole, inside exactly these SIDs, outermost first."""
    target = str(IPv6Network(prefix)[1])

    def destinations(frame: bytes) -> list[str]:
        found, kind, at = [], 41, 14
        while kind in (41, 43):
            if kind == 41:
                found.append(str(IPv6Address(frame[at + 24 : at + 40])))
                kind, at = frame[at + 6], at + 40
            else:
                kind, at = frame[at], at + 8 + 8 * frame[at + 1]
        return found

    with (
        lab["ce1"].open_socket(socket.AF_INET6, socket.SOCK_DGRAM) as sender,
        lab["h2"].interface("core1").capture() as capture,
    ):
        for _ in range(BURST):
            sender.sendto(MARK, (target, 9))

        def arrived() -> bool:
            seen = [destinations(frame) for frame in capture.frames() if frame.endswith(MARK)]
            assert seen == [[*tunnels, target]] * BURST
            return True

        wait_for(f"a burst for {prefix}", arrived, timeout=10)


def expect_recursive(pe: Node, *prefixes: str) -> None:
    for prefix in prefixes:
        expect_problem(pe, "routes", "problem", "it is recursive", to=prefix)


@contextmanager
def counting_changes(pe: Node, expected: dict[str, int]) -> Iterator[None]:
    """Expects the kernel to report so many changes to srv6d's routes to each prefix."""
    monitor = pe.spawn("monitor", ["ip", "-6", "monitor", "route"])

    def is_in_step(mark: str) -> bool:
        pe.ip(f"route add blackhole {mark} table 7", f"route del blackhole {mark} table 7")
        return mark in monitor.log()

    wait_for("the monitor to start", lambda: is_in_step("100:0:1::/48"))
    yield
    wait_for("the monitor to catch up", lambda: is_in_step("100:0:2::/48"))
    monitor.kill()
    ours = [line.split() for line in monitor.log().splitlines() if " proto 86 " in line]
    assert {to: sum(to in words for words in ours) for to in expected} == expected, monitor.log()


def check_own_locator(lab: Lab, peer: Peer) -> None:
    """PE 2 exports its locator, and a shorter prefix that is still within the summary."""
    pe1, shorter = lab["pe1"], "fc00::/32"
    with counting_changes(pe1, {site(2): 1, locator(2): 0, shorter: 0}):
        peer.send(b"".join(advertisement(to, sid(2)) for to in (locator(2), shorter, site(2))))
        expect_recursive(pe1, locator(2), shorter)
        expect_sids(pe1, site(2), sid(2))
        expect_leaving(lab, site(2), sid(2))
        expect_leaving(lab, locator(2))

    pe1.ip(f"route add {locator(2)} via fd00:1::2")
    expect_sids(pe1, shorter, sid(2))
    expect_leaving(lab, locator(9), sid(2))
    with counting_changes(pe1, {site(2): 0, shorter: 1}):
        pe1.ip(f"route del {locator(2)} via fd00:1::2")
        expect_recursive(pe1, locator(2), shorter)
        expect_leaving(lab, site(2), sid(2))


def check_mutual_recursion(lab: Lab, peer: Peer) -> None:
    """PE 3 is reached through PE 4, and then each through the other."""
    pe1 = lab["pe1"]
    peer.send(advertisement(locator(3), sid(4)) + advertisement(site(3), sid(3)))
    expect_sids(pe1, locator(3), sid(4))
    expect_sids(pe1, site(3), sid(3))
    expect_leaving(lab, site(3), sid(4), sid(3))
    with counting_changes(pe1, {site(3): 0, locator(3): 1, locator(4): 0}):
        peer.send(advertisement(locator(4), sid(3)))
        expect_recursive(pe1, locator(3), locator(4))
        expect_leaving(lab, site(3), sid(3))

    peer.send(withdrawal(locator(4)))
    expect_sids(pe1, locator(3), sid(4))
    expect_leaving(lab, site(3), sid(4), sid(3))
    pe1.ip(f"route del {SUMMARY}")
    for prefix in (site(3), locator(3)):
        expect_problem(pe1, "routes", "problem", "is unreachable", to=prefix)


def expect_told(peer: Peer, is_withdrawn: bool, *prefixes: str) -> None:
    """Reads until srv6d has advertised, or withdrawn, each of these."""
    attribute, waiting = (b"\x0f" if is_withdrawn else b"\x0e"), set(prefixes)
    while waiting:
        body = peer.receive(UPDATE)
        assert body is not None
        # MP_REACH_NLRI or MP_UNREACH_NLRI comes first (RFC 7606, 5.1).
        if body[5:6] == attribute:
            waiting -= {prefix for prefix in waiting if nlri(prefix) in body}
