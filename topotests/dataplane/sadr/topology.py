"""A router whose every route has a gateway of its own, so a frame's MAC address names the route.

tester in ---- in  router  out ---- out tester
"""

import json
import subprocess
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from ipaddress import IPv6Network
from pathlib import Path
from typing import Any

from scapy.layers.l2 import Ether

from topotests.lib import Lab, Namespace, binary, wait_for
from topotests.lib._shared.behaviors.sids import table
from topotests.lib._shared.forwarding.topology import carries, ip, is_probe, udp

FOLDER = Path(__file__).parent
GATEWAYS = range(1, 200)
# Always routed. A packet to it marks the end of a batch.
LAST = "2001:db8:ffff::1"
ANY = IPv6Network("::/0")

# A destination and a source.
Pair = tuple[str, str]


def gateway(number: int) -> str:
    return f"fd00::1:{number:x}"


@dataclass(frozen=True)
class Route:
    to: IPv6Network
    source: IPv6Network
    gateway: int

    @staticmethod
    def of(to: str, source: str, gateway: int) -> "Route":
        return Route(IPv6Network(to), IPv6Network(source), gateway)

    def words(self) -> str:
        """For `ip route`."""
        return f"{self.to} from {self.source} via {gateway(self.gateway)}"


class Router:
    def __init__(self, lab: Lab, name: str, vrf: str = "default", device: bool = False) -> None:
        self.node = lab.router(name)
        self.vrf = vrf
        self.tables: Namespace = self.node
        if vrf != "default":
            self.tables = self.node.add_vrf_device(vrf, 10) if device else self.node.add_vrf(vrf)
        self.tester = lab.host(f"{name}-tester")
        port = self.tables.interface("in")
        lab.link(port, self.tester.interface("in"))
        lab.link(self.tables.interface("out", "fd00::1/64"), self.tester.interface("out"))
        self._link = Ether(src="02:00:00:00:ff:ff", dst=port.mac())
        self.tables.ip(
            *(f"neighbor add {gateway(n)} lladdr 02:00:00:00:00:{n:02x} dev out" for n in GATEWAYS),
            f"route add {LAST} via {gateway(1)}",
        )
        self._settings = ""
        self._marks = 0

    def start(self, dataplane: str, frr: bool = False, ports: Sequence[str] = ()) -> None:
        """One worker keeps a batch in order."""
        interfaces = [f"{self.vrf}/in", f"{self.vrf}/out", *ports]
        self._settings = (
            f'dataplane = "{dataplane}"\nsource-address = "fc00:0:1::1"\n'
            f"[frr]\nenabled = {json.dumps(frr)}\n"
            f"[fastpath]\ninterfaces = {json.dumps(interfaces)}\nworkers = 1\n"
        )
        self.node.srv6d.start(self._settings)

    def entry(self, to: object, source: object, **keys: Any) -> str:
        """A `[[route]]`."""
        return table("route", **{"to": str(to), "from": str(source), "vrf": self.vrf}, **keys)

    def configure(self, routes: Iterable[Route] = (), more: str = "") -> None:
        entries = (self.entry(it.to, it.source, via=gateway(it.gateway)) for it in routes)
        self.node.srv6d.reload(self._settings + "".join(entries) + more)

    def catch_up(self) -> None:
        """Waits until srv6d has seen all that the kernel was told, which it sees in order."""
        self._marks += 1
        mark = f"2001:db8:fffe::{self._marks:x}"
        self.tables.ip(f"route add {mark} via {gateway(1)}")
        wait_for(
            "srv6d to see the routes",
            lambda: (self.lookup(mark)["winner"] or {}).get("to") == f"{mark}/128",
        )

    def lookup(self, destination: str, source: str | None = None) -> Any:
        """`srv6d lookup`. There are hundreds, so it spares itself entering the node."""
        socket = self.node.path("/run/srv6d/api.sock")
        words = [destination, "--vrf", self.vrf, "--json", "--socket", str(socket)]
        words += ["--from", source] if source else []
        return json.loads(subprocess.check_output([binary("srv6d"), "lookup", *words]))

    def looked_up(self, pairs: Sequence[Pair]) -> list[int | None]:
        """The gateway of each pair, by `srv6d lookup`."""
        winners = (self.lookup(*pair)["winner"] for pair in pairs)
        return [it and _number(it["paths"][0].split()[1]) for it in winners]

    def route_get(self, pairs: Sequence[Pair]) -> list[int | None]:
        """The gateway of each pair, by `ip route get`."""
        batch = "".join(f"route get {to} from {source} iif in\n" for to, source in pairs)
        lines = self.tables.attempt("ip -6 -force -oneline -batch -", stdin=batch).stdout
        answers = [line.split() for line in lines.splitlines()]
        found = {(it[0], it[2]): _number(it[it.index("via") + 1]) for it in answers}
        return [found.get(pair) for pair in pairs]

    def send(self, pairs: Sequence[Pair]) -> None:
        """Each is a flow of its own, and carries its index."""
        packets = [ip(source, to) / udp(str(n), n) for n, (to, source) in enumerate(pairs)]
        packets.append(ip("2001:db8:fffd::1", LAST) / udp("last"))
        self.tester.interface("in").send(self._link / packet for packet in packets)

    def forwarded(self, pairs: Sequence[Pair]) -> list[int | None]:
        """The gateway to which a packet of each pair really goes."""
        with self.tester.interface("out").capture() as capture:
            self.send(pairs)
            capture.wait_for(carries("last"))
        found: list[int | None] = [None] * len(pairs)
        for frame in capture.packets(is_probe)[:-1]:
            index = int(frame.original.rpartition(b"probe ")[2])
            assert found[index] is None, f"{pairs[index]} was forwarded twice"
            found[index] = frame.original[5]
        return found


def _number(address: str) -> int:
    return int(address.rpartition(":")[2], 16)
