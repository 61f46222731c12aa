"""Traffic on each service."""

import math
import select
import socket
import struct
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import count
from threading import Event, Lock, Thread

from topotests.lib import Namespace, scaled, wait_for
from topotests.lib.traffic import IP_MTU_DISCOVER, family_of, udp_listener

from .network import BLUE, CHAIN_PORT, CHAINED, LINE, PORT, ROAMER, SITE, Network, addresses

BURST = 3
IPV6_MTU_DISCOVER = 23
# Sets DF, and heeds the link's MTU but none that was learned in an earlier round.
PMTUDISC_PROBE = 3

_serial = count()


@dataclass(frozen=True)
class Flow:
    service: str
    sender: Namespace
    source: str
    receiver: Namespace
    destination: str
    mtu: int
    port: int = PORT

    def __str__(self) -> str:
        return f"{self.service} from {self.source} to {self.destination}"

    def open(self) -> socket.socket:
        opened = self.sender.open_socket(family_of(self.source), socket.SOCK_DGRAM)
        opened.setsockopt(socket.SOL_IP, IP_MTU_DISCOVER, PMTUDISC_PROBE)
        if ":" in self.source:
            opened.setsockopt(socket.IPPROTO_IPV6, IPV6_MTU_DISCOVER, PMTUDISC_PROBE)
        return opened

    def send(self, sender: socket.socket, label: bytes) -> None:
        """A packet that fills the MTU."""
        if not sender.getsockname()[1]:
            sender.bind((self.source, 0))
        size = self.mtu - (48 if ":" in self.source else 28)
        sender.sendto(label.ljust(size), (self.destination, self.port))


def flows(network: Network, steady: bool) -> list[Flow]:
    """Each service, each way, in IPv4 and IPv6."""
    found = []
    for pe, far in (network.pes, network.pes[::-1]):
        site, mtu = addresses(SITE[0], pe.n, 2), pe.sites[0].mtu
        chain = CHAIN_PORT if pe.box else PORT
        ways = [
            ("red", pe.ce, site, addresses(SITE[0], far.n, 2), mtu, PORT),
            ("roamer", pe.ce, site, addresses(ROAMER, far.n, 2), mtu, PORT),
            ("chain", pe.ce, site, addresses(CHAINED, far.n, 2), mtu, chain),
            ("PE", pe.red, addresses(SITE[0], pe.n, 1), addresses(SITE[0], far.n, 2), 1200, PORT),
        ]
        if steady:
            ends = addresses(BLUE, pe.n, 2), addresses(BLUE, far.n, 2)
            ways = [("blue", pe.ce, *ends, 1500, PORT + 1)]
        for i, line in enumerate(pe.lines):
            if steady == (i == 0):
                ends = addresses(LINE[i], 0, pe.n), addresses(LINE[i], 0, far.n)
                ways.append((f"line{i}", pe.ce, *ends, line.mtu, PORT + steady))
        found += [
            Flow(service, sender, source, far.ce, destination, size, port)
            for service, sender, sources, destinations, size, port in ways
            for source, destination in zip(sources, destinations, strict=True)
        ]
    return found


def labels(listeners: list[socket.socket], patience: float) -> Iterator[tuple[int, int, int]]:
    """What arrives, until nothing has for a while."""
    while ready := select.select(listeners, [], [], patience)[0]:
        yield from (struct.unpack("!III", listener.recv(12)) for listener in ready)


def wait_until_carried(all_flows: list[Flow], timeout: float = 20) -> None:
    """Until each flow has delivered a whole burst. No packet may ever arrive twice."""
    __tracebackhide__ = True
    with ExitStack() as stack:
        sites = {(flow.receiver, flow.port == PORT + 1) for flow in all_flows}
        listeners = [stack.enter_context(udp_listener(ce, "::", PORT + up)) for ce, up in sites]
        senders = [stack.enter_context(flow.open()) for flow in all_flows]
        pending, first, seen = dict(enumerate(all_flows)), next(_serial), set()
        bursts = Counter[tuple[int, int]]()

        def carried() -> bool:
            serial, errors = next(_serial), set()
            for index, flow in pending.items():
                try:
                    for number in range(BURST):
                        flow.send(senders[index], struct.pack("!III", serial, index, number))
                except OSError as error:
                    errors.add(error.strerror)
            for label in labels(listeners, scaled(0.005)):
                if label in seen:
                    raise RuntimeError(f"a packet arrived twice: {label}")
                seen.add(label)
                bursts[label[:2]] += 1
                if label[0] > first and bursts[label[:2]] == BURST:
                    pending.pop(label[1], None)
            assert not pending, f"no way for {list(map(str, pending.values()))} {errors or ''}"
            return True

        wait_for("each service to carry traffic", carried, timeout)


@contextmanager
def losing_nothing(all_flows: list[Flow]) -> Iterator[Callable[[], int]]:
    """Sends on each flow every few milliseconds, and expects each packet once.

    Gives a function that fails if one is long overdue, and else says how many have arrived. Their
    order is not checked: a busy machine's veth links can change it.
    """
    done, lock, serial = Event(), Lock(), next(_serial)
    awaited, surplus = set[tuple[int, int]](), list[tuple[int, int]]()
    sent, latest = 0, [0] * len(all_flows)
    with ExitStack() as stack:
        sites = {flow.receiver for flow in all_flows}
        listeners = [stack.enter_context(udp_listener(ce, "::", PORT + 1)) for ce in sites]
        senders = [stack.enter_context(flow.open()) for flow in all_flows]

        def send() -> None:
            nonlocal sent
            while not done.wait(scaled(0.02)):
                with lock:
                    for index, flow in enumerate(all_flows):
                        awaited.add((index, sent))
                        flow.send(senders[index], struct.pack("!III", serial, index, sent))
                    sent += 1

        def arrived(overtaken_by: float = 100) -> int:
            with lock:
                for index, number in (it[1:] for it in labels(listeners, 0) if it[0] == serial):
                    if (index, number) not in awaited:
                        surplus.append((index, number))
                    awaited.discard((index, number))
                    latest[index] = max(latest[index], number)
                lost = Counter(
                    str(all_flows[i]) for i, n in awaited if latest[i] - n > overtaken_by
                )
                assert not lost, f"untouched services have lost packets: {lost}"
                assert not surplus, f"these arrived twice: {surplus}"
                return sent * len(all_flows) - len(awaited)

        thread = Thread(target=send)
        thread.start()
        try:
            yield arrived
            assert thread.is_alive(), "the sender has failed"
        finally:
            done.set()
            thread.join()
        wait_for("the last packets", lambda: arrived(overtaken_by=-math.inf))
