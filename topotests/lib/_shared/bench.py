"""One router with srv6d, whose neighbours are only packet sockets.

    core0 --+        +-- core1   fc00:0:2::/48
            | router +-- core2   fc00:0:3::/48
    cust0 --+        +-- edge0
    (VRF red)

Its MAC addresses and neighbour entries are fixed, so two benches send the same bytes.
"""

import json
import os
import re
import socket
import subprocess
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from topotests.lib import FrrRelease, Lab, wait_for, wait_for_json
from topotests.lib.process import ENVIRONMENT

from .frames import UDP, ip, udp, version_of

SOURCE = "fc00:0:1::1"
TABLE = 10


@dataclass(frozen=True)
class Port:
    name: str
    number: int
    # The SIDs that lie this way.
    locators: tuple[str, ...] = ()
    mtu: int = 1500

    def _address(self, subnet: int, host: int) -> dict[int, str]:
        return {4: f"10.{subnet}.0.{host}", 6: f"2001:db8:{subnet}::{host}"}

    @property
    def router(self) -> dict[int, str]:
        return self._address(self.number, 1)

    @property
    def neighbor(self) -> dict[int, str]:
        return self._address(self.number, 2)

    @property
    def behind(self) -> dict[int, str]:
        """An address in the /16 or the /48 that is routed to the neighbour."""
        return self._address(100 + self.number, 9)

    def mac(self, host: int) -> bytes:
        """The router is host 1, and the neighbour host 2."""
        return bytes([2, 0, 0, 0, self.number, host])

    def _frame(self, packet: bytes, source: int, destination: int) -> "Frame":
        kind = {4: b"\x08\x00", 6: b"\x86\xdd"}[version_of(packet)]
        return Frame(self.name, self.mac(destination) + self.mac(source) + kind + packet)

    def inbound(self, packet: bytes) -> "Frame":
        return self._frame(packet, 2, 1)

    def outbound(self, packet: bytes) -> "Frame":
        return self._frame(packet, 1, 2)


class Frame(NamedTuple):
    port: str
    data: bytes

    @property
    def packet(self) -> bytes:
        return self.data[14:]

    def carrying(self, packet: bytes) -> "Frame":
        return Frame(self.port, self.data[:14] + packet)

    def __repr__(self) -> str:
        return f"{self.port}: {self.data[:240].hex(' ', -2)} ({len(self.data)} bytes)"


CUST, CORE0, CORE1, CORE2, EDGE = PORTS = (
    Port("cust0", 1),
    Port("core0", 10, ("fc00:0:9::/48",)),
    Port("core1", 11, ("fc00:0:2::/48", "fcbb:bb00:2::/48")),
    Port("core2", 12, ("fc00:0:3::/48",)),
    Port("edge0", 13, mtu=1400),
)
# A headend beyond core0.
REMOTE = "fc00:0:9::1"
# Every neighbour has this address too.
LINK_LOCAL = "fe80::2"


def mark(number: int) -> bytes:
    """A payload that holds this is told apart wherever it ends up, in a quote too."""
    return b"<%06d>" % number


class Bench:
    def __init__(self, lab: Lab, name: str, vrf: bool = True) -> None:
        """Without `vrf` there is no cust0, and any kernel will do."""
        self.router, self.wire = lab.router(name), lab.host(f"{name}-wire")
        self.srv6d = self.router.srv6d
        self.ports = PORTS if vrf else PORTS[1:]
        self._rounds = 0
        if vrf:
            self.red = self.router.add_vrf_device("red", TABLE)
        # Linux is to send every ICMP error, and with no flow label of its own choice.
        self.router.sysctl("net.ipv4.icmp_ratemask", 0)
        self.router.sysctl("net.ipv6.icmp.ratemask", "\n")
        self.router.sysctl("net.ipv6.auto_flowlabels", 0)
        self.wire.sysctl("net.ipv6.conf.default.disable_ipv6", 1)
        self._plug()
        self.restore(*self.ports)
        self._taps = {port.name: self.wire.interface(port.name).capture() for port in self.ports}
        self._read = dict.fromkeys(self._taps, 0)
        self._sender = self.wire.open_socket(socket.AF_PACKET, socket.SOCK_RAW)

    def _plug(self) -> None:
        """As `Lab.link` would, with few processes: each is slow to start under emulation."""
        peer = f"/proc/{self.wire.pid}/ns/net"
        links, settings = "", [f"address add {SOURCE}/128 dev lo"]
        for port in self.ports:
            near = f"name {port.name} mtu {port.mtu} address {port.mac(1).hex(':')}"
            links += f"link add {near} type veth peer name {port.name} netns {peer}\n"
            settings.append(f"link set dev {port.name} up {'master red' * (port is CUST)}")
            settings.append(f"address add {port.router[4]}/24 dev {port.name}")
            settings.append(f"address add {port.router[6]}/64 dev {port.name}")
        with self.router.entered():
            subprocess.run(["ip", "-batch", "-"], input=links.encode(), env=ENVIRONMENT, check=True)
        self.wire.ip(*(f"link set dev {port.name} up" for port in self.ports))
        self.router.ip(*settings)

    def restore(self, *ports: Port) -> None:
        """Waits for the links' carrier, and sets what goes when a link is set down."""
        up = [{"ifname": port.name, "operstate": "UP"} for port in ports]
        for node in (self.router, self.wire):
            wait_for_json("the links", partial(node.ip_json, "link show"), up)
        commands = []
        for port in ports:
            vrf, n = "vrf red" * (port is CUST), 100 + port.number
            for address in (*port.neighbor.values(), LINK_LOCAL):
                mac = port.mac(2).hex(":")
                commands.append(f"neighbor replace {address} lladdr {mac} dev {port.name}")
            for prefix in (f"10.{n}.0.0/16", f"2001:db8:{n}::/48", *port.locators):
                via = port.neighbor[6 if ":" in prefix else 4]
                commands.append(f"route replace {prefix} via {via} {vrf}")
        self.router.ip(*commands)

    def start(self, dataplane: str, config: str) -> None:
        """Starts srv6d with a configuration that names no back end."""
        preamble = f'dataplane = "{dataplane}"\nsource-address = "{SOURCE}"\n'
        preamble += "frr.enabled = false\n"
        if dataplane == "fastpath":
            names = [port.name for port in self.ports]
            preamble += f"fastpath = {{ interfaces = {names}, workers = 1 }}\n"
        self.srv6d.start(preamble + config)

    @contextmanager
    def also(self, key: str, *entries: str) -> Iterator[None]:
        """Adds inline tables to the configuration's array `key` for a while."""
        before, start = self.srv6d.config(), f"\n{key} = ["
        added = "".join(f"{{ {entry} }}, " for entry in entries)
        self.srv6d.reload(before.replace(start, start + added))
        try:
            yield
        finally:
            self.srv6d.reload(before)

    def ip_json(self, command: str) -> Any:
        """Debian 13's ip, since Debian 12's cannot show every flavour."""
        in_tree = ["chroot", str(FrrRelease.find("10.3").root), "ip", "-json", *command.split()]
        return json.loads(self.router.run(in_tree) or "[]")

    def send(self, frames: Iterable[Frame]) -> None:
        # The kernel queues frames by CPU, so only those from one CPU keep their order.
        cpus = os.sched_getaffinity(0)
        os.sched_setaffinity(0, {min(cpus)})
        try:
            for frame in frames:
                self._sender.sendto(frame.data, (frame.port, 0))
        finally:
            os.sched_setaffinity(0, cpus)

    def _received(self) -> Iterator[Frame]:
        """What has come out since the last call."""
        for name, tap in self._taps.items():
            frames, first = tap.frames(), self._read[name]
            self._read[name] = len(frames)
            yield from (Frame(name, data) for data in frames[first:])

    def _flush(self, entrances: set[str], found: list[Frame]) -> None:
        """Sends a plain packet in by each entrance and back out, and waits for them all."""
        self._rounds += 1
        last = b"end of round %d." % self._rounds
        self.send(
            port.inbound(ip(port.behind[6], port.behind[6], UDP, udp(last)))
            for port in self.ports
            if port.name in entrances
        )

        def all_arrived() -> bool:
            found.extend(self._received())
            ends = {it.port for it in found if it.data.endswith(last) and it.packet[6] == UDP}
            return ends == entrances

        wait_for(f"{self.router.name} to forward a round's last packets", all_arrived, timeout=10)

    def exchange(self, frames: list[Frame]) -> dict[int, list[Frame]]:
        """Sends frames, and returns all that comes out because of them, by `mark`."""
        self.send(frames)
        return self.collect({frame.port for frame in frames})

    def collect(self, entrances: set[str]) -> dict[int, list[Frame]]:
        """The same for the frames that `send` has sent since the last call."""
        found: list[Frame] = []
        # After the first flush the router has read them all, and after the second sent its last.
        for _ in range(2):
            self._flush(entrances, found)
        found.extend(self._received())
        results = defaultdict(list)
        for frame in found:
            if marked := re.search(rb"<(\d{6})>", frame.data):
                results[int(marked[1])].append(frame)
        return results

    def forward(self, frame: Frame) -> list[Frame]:
        """What comes out because of one frame that holds `mark(0)`."""
        return self.exchange([frame])[0]


def probe(source: str, destination: str, number: int = 0, flow: int = 0) -> bytes:
    return ip(source, destination, UDP, udp(mark(number), port=20000 + flow))
