"""ce1 - pe1 - h2, where h2 stands for the core and for both PEs of a dual-homed site."""

import socket
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address

from topotests.lib import Lab, wait_for
from topotests.lib._shared.bgp import join
from topotests.lib._shared.peer import Peer, sized, update
from topotests.lib._shared.watch import repeating

FAILING, OTHER = 2, 3
FLOWS = 24
PER_UPDATE = 200
MARK = b"failover"
# How the PE fails, and its local preference against the other's 100.
CASES = [(how, preference) for how in ("locator", "session") for preference in (200, 100)]
CASES += [("withdrawn", 200), ("withdrawn", 100), ("replaced", 200)]


def sid(pe: int) -> bytes:
    return IPv6Address(f"fc00:0:{pe}:d4::").packed


def network(number: int) -> IPv4Address:
    return IPv4Address("100.0.0.0") + 256 * number


def locator(pe: int) -> str:
    return f"fc00:0:{pe}::/48 via fd00:1::2"


def nlri_lists(prefixes: int, label: str) -> Iterator[bytes]:
    head = bytes.fromhex(f"70 {label} 0000fde800000002")
    for first in range(0, prefixes, PER_UPDATE):
        numbers = range(first, min(first + PER_UPDATE, prefixes))
        yield b"".join(head + network(number).packed[:3] for number in numbers)


def advertisements(prefixes: int, pe: int, preference: int) -> bytes:
    head = b"\x00\x01\x80\x18" + bytes(8) + IPv6Address(f"fc00:0:{pe}::1").packed + b"\x00"
    information = b"\x00" + sid(pe) + bytes.fromhex("00 0013 00")
    others = bytes.fromhex(f"400101 00 400200 400504{preference:08x} c010080002fde800000001")
    others += b"\xd0\x28" + sized(b"\x05" + sized(b"\x00\x01" + sized(information)))
    lists = nlri_lists(prefixes, "000031")
    return b"".join(update(b"\x90\x0e" + sized(head + nlri) + others) for nlri in lists)


def withdrawals(prefixes: int) -> bytes:
    lists = nlri_lists(prefixes, "800000")
    return b"".join(update(b"\x90\x0f" + sized(b"\x00\x01\x80" + nlri)) for nlri in lists)


def build(lab: Lab, dataplane: str) -> None:
    pe1, ce1, h2 = lab.router("pe1"), lab.host("ce1"), lab.host("h2")
    red = pe1.add_vrf_device("red", 10) if dataplane == "kernel" else pe1.add_vrf("red")
    lab.link(red.interface("cust0", "10.1.0.1/24"), ce1.interface("eth0", "10.1.0.2/24"))
    ce1.ip("route add default via 10.1.0.1")
    join(pe1, h2, link=1)
    h2.ip("address add fd00:1::3/64 dev core1")
    pe1.srv6d.start(f'dataplane = "{dataplane}"\n' + pe1.config_file("srv6d.toml").read_text())
    ce1.wait_for_ping("10.1.0.1")


def expect_imported(lab: Lab, prefixes: int) -> None:
    lab["pe1"].srv6d.expect("vpn", [{"vrf": "red", "imported": prefixes}])


@dataclass
class Outcome:
    """Packets are numbered in the order in which they were sent, and take turns among the flows."""

    sent: int
    # The PE that each packet left for.
    left_for: dict[int, int]

    @property
    def lost(self) -> list[int]:
        return [number for number in range(self.sent) if number not in self.left_for]

    def last_to_failing(self) -> int:
        return max(number for number, pe in self.left_for.items() if pe == FAILING)

    def first_moved(self) -> int:
        """The first packet to the other PE in a flow that began with the one that failed."""
        moved = (n for n, pe in self.left_for.items() if pe != self.left_for[n % FLOWS])
        return min(moved)

    def check(self, how: str) -> None:
        if how in ("locator", "session"):
            # The flows are spread over the site's prefixes, and move at one instant.
            assert self.last_to_failing() < self.first_moved()
        if how == "locator":
            # Until then the failed PE's packets have no route, and no others are touched.
            for number in self.lost:
                assert self.left_for[number % FLOWS] == FAILING
                assert self.last_to_failing() < number < self.first_moved()
        else:
            assert self.lost == []


def fail_over(lab: Lab, prefixes: int, how: str, preference: int) -> Outcome:
    """Brings the site up, and has one PE fail under traffic."""
    pe1, h2 = lab["pe1"], lab["h2"]
    pe1.ip(*(f"route replace {locator(pe)}" for pe in (FAILING, OTHER)))
    expect_imported(lab, 0)
    with ExitStack() as stack:
        # To close the failing PE's session early.
        session = stack.enter_context(ExitStack())
        peer = session.enter_context(Peer(h2, f"fd00:1::{FAILING}"))
        peer.establish()
        peer.send(advertisements(prefixes, FAILING, preference))
        expect_imported(lab, prefixes)
        if how != "replaced":
            other = stack.enter_context(Peer(h2, f"fd00:1::{OTHER}"))
            other.establish()
            # One more prefix shows that the SID is known to be reachable, which can overtake the
            # others. A second one then shows that all of them have been applied.
            for count in (prefixes + 1, prefixes + 2):
                other.send(advertisements(count, OTHER, 100))
                expect_imported(lab, count)
        failures: dict[str, Callable[[], None]] = {
            "locator": lambda: pe1.ip(f"route del {locator(FAILING)}"),
            "session": session.close,
            "withdrawn": lambda: peer.send(withdrawals(prefixes)),
            # A reflector passes on only the best route of each route distinguisher.
            "replaced": lambda: peer.send(advertisements(prefixes, OTHER, 100)),
        }
        return under_traffic(lab, prefixes, failures[how], is_shared=preference == 100)


def under_traffic(lab: Lab, prefixes: int, fail: Callable[[], None], is_shared: bool) -> Outcome:
    targets = [str(network(flow * (prefixes - 1) // (FLOWS - 1)) + 1) for flow in range(FLOWS)]
    pes = {sid(pe): pe for pe in (FAILING, OTHER)}
    with (
        lab["ce1"].open_socket(socket.AF_INET, socket.SOCK_DGRAM) as sender,
        lab["h2"].interface("core1").capture() as capture,
    ):

        def send(turn: int) -> None:
            for flow, target in enumerate(targets):
                sender.sendto(MARK + (turn * FLOWS + flow).to_bytes(4), (target, 9))

        def left_for() -> dict[int, int]:
            frames = [frame for frame in capture.frames() if frame[-12:-4] == MARK]
            found = {int.from_bytes(frame[-4:]): pes[frame[38:54]] for frame in frames}
            assert len(found) == len(frames), "a packet was repeated"
            return found

        def latest_turn() -> set[int | None]:
            found = left_for()
            end = (max(found, default=0) + 1) // FLOWS * FLOWS
            return {found.get(number) for number in range(end - FLOWS, end)}

        with repeating(send) as turns:
            before = {FAILING, OTHER} if is_shared else {FAILING}
            wait_for("traffic to the site", lambda: latest_turn() == before)
            fail()
            wait_for("every flow to move", lambda: latest_turn() == {OTHER})
        sent = len(turns) * FLOWS
        wait_for("the last packet", lambda: sent - 1 in left_for())
        return Outcome(sent, left_for())


def check_carrier(lab: Lab) -> None:
    """The VRF's connected prefix is advertised only while its port has a carrier."""
    for state, exported in (("up", 1), ("down", 0), ("up", 1)):
        lab["ce1"].interface("eth0").set(state)
        lab["pe1"].srv6d.expect("vpn", [{"vrf": "red", "exported": exported}], timeout=10)
    lab["ce1"].ip("route replace default via 10.1.0.1")
