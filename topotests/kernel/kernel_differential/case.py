"""A scenario makes random cases; a case is one frame, and the way that the RFC says it leaves."""

from collections.abc import Callable
from dataclasses import dataclass
from random import Random

from topotests.lib._shared.bench import CORE0, REMOTE, Frame, Port, mark
from topotests.lib._shared.frames import (
    HOP_BY_HOP,
    OPTIONS,
    ROUTING,
    UDP,
    ip,
    options,
    protocol_of,
    srh,
    udp,
)


@dataclass(frozen=True)
class Case:
    entrance: Port
    packet: bytes
    # None if nothing comes out. Two back ends that drop everything would be equal too.
    exit: Port | None
    # The type, code and next word of the ICMP error that the RFC asks for and Linux does not send.
    error: tuple[int, int, int] | None = None
    tags: bytes = b""
    # The frame's destination, if that is not the router.
    mac: bytes | None = None

    def exits(self) -> set[str]:
        return {self.exit.name} if self.exit else set()

    def frame(self) -> Frame:
        port, data = self.entrance.inbound(self.packet)
        return Frame(port, (self.mac or data[:6]) + data[6:12] + self.tags + data[12:])


@dataclass(frozen=True)
class Difference:
    """`mend` takes a case, Linux's frames and the fast path's, and gives Linux's back as they
    would be without this difference. Only a value that no RFC fixes is taken from the fast path."""

    name: str
    mend: Callable[[Case, list[Frame], list[Frame]], list[Frame]]


class Dice(Random):
    """The seeded source of one case."""

    def __init__(self, seed: str, number: int) -> None:
        super().__init__(f"{seed}/{number}")
        self.number = number
        self.mark = mark(number)
        self.version = self.choice([4, 6])

    def address(self, subnet: int, version: int | None = None) -> str:
        """In 10.SUBNET.0.0/16 or 2001:db8:SUBNET::/48."""
        high, low = self.randrange(1, 255), self.randrange(1, 255)
        if (version or self.version) == 4:
            return f"10.{subnet}.{high}.{low}"
        return f"2001:db8:{subnet}:{high:x}::{low:x}"

    def behind(self, port: Port, version: int | None = None) -> str:
        return self.address(100 + port.number, version)

    def sids(self, least: int, most: int) -> list[str]:
        """Other routers', beyond core1."""
        count = self.randint(least, most)
        return [f"fc00:0:2:{self.randrange(1, 1 << 16):x}::" for _ in range(count)]

    def payload(self, size: int | None = None) -> bytes:
        """A UDP datagram. The mark repeats, so that every fragment has it."""
        size = size or self.randint(16, 900)
        return udp((self.mark * 200)[:size], port=self.randrange(1024, 1 << 16))

    def fields(self, chosen: dict[str, int]) -> dict[str, int]:
        """Those of an IP header. ECN has scenarios of its own."""
        hops, dscp, label = self.randint(4, 255), self.getrandbits(6), self.getrandbits(20)
        return {"hops": hops, "traffic_class": dscp << 2, "label": label} | chosen

    def ip(self, source: str, to: str, protocol: int, payload: bytes, **chosen: int) -> bytes:
        return ip(source, to, protocol, payload, **self.fields(chosen))  # type: ignore[arg-type]

    def datagram(self, origin: Port, to: str, size: int | None = None, **chosen: int) -> bytes:
        source = self.behind(origin, 6 if ":" in to else 4)
        return self.ip(source, to, UDP, self.payload(size), **chosen)

    def customer(self) -> bytes:
        """A packet for a router in the middle to carry."""
        return self.datagram(CORE0, self.address(99))

    def srv6(self, to: str, header: bytes, inner: bytes, **chosen: int) -> bytes:
        """From REMOTE. `header` is an SRH, or empty."""
        protocol = ROUTING if header else protocol_of(inner)
        return self.ip(REMOTE, to, protocol, header + inner, **chosen)

    def through(self, sid: str, after: list[str], tlvs: bytes = b"", **chosen: int) -> bytes:
        """A packet whose active segment is `sid`, with a full SRH or a reduced one."""
        before, inner = self.sids(0, 3), self.customer()
        listed = after if not before and after and self.getrandbits(1) else [*before, sid, *after]
        header = srh(listed, len(after), protocol_of(inner), tlvs, tag=self.getrandbits(16))
        return self.srv6(sid, header, inner, **chosen)

    def ending_at(self, sid: str, inner: bytes, **chosen: int) -> bytes:
        """With a spent SRH, or with none."""
        header = srh([*self.sids(0, 3), sid], 0, protocol_of(inner))
        return self.srv6(sid, self.choice([header, b""]), inner, **chosen)

    def with_options(self, packet: bytes) -> bytes:
        """With hop-by-hop options, destination options or both in front of all other headers."""
        protocol, added = packet[6], b""
        for kind in self.choice([[HOP_BY_HOP], [OPTIONS], [OPTIONS, HOP_BY_HOP]]):
            protocol, added = kind, options(protocol) + added
        length = (len(packet) - 40 + len(added)).to_bytes(2)
        return packet[:4] + length + bytes([protocol]) + packet[7:40] + added + packet[40:]


@dataclass(frozen=True)
class Scenario:
    make: Callable[[Dice], Case]
    differences: tuple[Difference, ...]
    sysctls: dict[str, int]


SCENARIOS: dict[str, Scenario] = {}


def scenario(
    *differences: Difference, sysctls: dict[str, int] | None = None
) -> Callable[[Callable[[Dice], Case]], None]:
    """Registers a maker of cases, with the differences that they must show and no others."""

    def register(make: Callable[[Dice], Case]) -> None:
        assert make.__name__ not in SCENARIOS
        SCENARIOS[make.__name__] = Scenario(make, differences, sysctls or {})

    return register
