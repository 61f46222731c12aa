"""A router with services, neighbours that send and capture frames, and two sites behind a PE.

    left ---- r1 ---- right              client --- inside \\
              |                                             pe --- r1
           firewall (a namespace)        server --- outside /
"""

import json
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, closing
from typing import Any

from topotests.lib import Capture, Lab, Namespace, wait_for
from topotests.lib._shared.behaviors.topology import Wire, framed
from topotests.lib._shared.forwarding.topology import Neighbour, udp

# As in r1/srv6d.toml and pe/srv6d.toml.
FIREWALL, OWN = "fc00:0:1:f1::", "fc00:0:1:f2::"
INSIDE, OUTSIDE, ON_PE = "fc00:0:2:a::", "fc00:0:2:b::", "fc00:0:2:f3::"
# Other routers' SIDs, beyond `right`.
NEXT, OTHER, LAST = "fc00:0:8:1::", "fc00:0:8:2::", "fc00:0:9:d46::"


class Router:
    """r1, with a `Wire` for each name."""

    def __init__(self, lab: Lab, stack: ExitStack, *names: str) -> None:
        self.node = lab.router("r1")
        self.srv6d = self.node.srv6d
        self.firewall = self.node.add_vrf("firewall")
        self.wires = {
            name: stack.enter_context(closing(Wire(name, self.node, subnet)))
            for subnet, name in enumerate(names, 10)
        }
        if right := self.wires.get("right"):
            self.node.ip(f"route add fc00::/16 via {right.address[6]}")

    def start(self, *more_interfaces: str) -> None:
        interfaces = json.dumps([*self.wires, *more_interfaces])
        base = self.node.config_file("srv6d.toml").read_text()
        self._base = f"{base}interfaces = {interfaces}\n"
        self.srv6d.start(self._base)

    def add(self, *tables: str) -> None:
        """Runs with these on top of the first configuration."""
        self.srv6d.reload(self._base + "\n".join(tables))


class Sites:
    """A client and a server, each in a VRF of the PE, whose only way to each other is a chain."""

    def __init__(self, router: Router) -> None:
        lab = router.node.lab
        self.pe = pe = lab.router("pe")
        self.client = Neighbour("client", pe.add_vrf("inside"), "client", 1)
        self.server = Neighbour("server", pe.add_vrf("outside"), "server", 2)
        ends = pe.interface("core0", "fd00::2/64"), router.node.interface("pe", "fd00::1/64")
        lab.link(*ends, mtu=1700)
        pe.ip("route add fc00::/16 via fd00::1", "address add fc00:0:2::1/128 dev lo")
        router.node.ip("route add fc00:0:2::/48 via fd00::2")
        pe.srv6d.start()

    def steer(self, there: Sequence[str], back: Sequence[str]) -> None:
        ways = [("inside", [*there, OUTSIDE]), ("outside", [*back, INSIDE])]
        routes = [
            f'[[route]]\nvrf = "{vrf}"\nto = "{to}"\nsegments = {json.dumps(segments)}\n'
            for vrf, segments in ways
            for to in ("0.0.0.0/0", "::/0")
        ]
        self.pe.srv6d.reload(self.pe.config_file("srv6d.toml").read_text() + "".join(routes))


def load(namespace: Namespace, rules: str) -> None:
    """Replaces all of the namespace's rules, as a firewall's own script would."""
    namespace.run("nft -f -", stdin=f"flush ruleset\ntable inet user {{\n{rules}\n}}\n")


def chain(hook: str, *rules: str, kind: str = "filter", priority: str = "filter") -> str:
    head = f"type {kind} hook {hook} priority {priority};"
    return f"chain {kind}_{hook} {{\n{head}\n" + "\n".join(rules) + "\n}\n"


def counted(namespace: Namespace) -> dict[str, int]:
    """The packets of each named counter."""
    listed = json.loads(namespace.run("nft -j list counters table inet user"))["nftables"]
    return {it["counter"]["name"]: it["counter"]["packets"] for it in listed if "counter" in it}


def numbered(headers: Any, count: int, label: str = "") -> list[Any]:
    """Datagrams of one flow."""
    return [headers / udp(f"{label}{number:03}") for number in range(count)]


def probes(capture: Capture, count: int) -> list[bytes]:
    """Waits for that many frames with one of `udp`'s datagrams, and returns all that have come."""

    def arrived() -> list[bytes]:
        found = [frame for frame in capture.frames() if b"probe " in frame]
        assert len(found) >= count, f"{len(found)} arrived"
        return found

    return wait_for(f"{count} probes", arrived, timeout=10)


def assert_are(frames: Iterable[bytes], at: Wire, packets: Iterable[Any]) -> None:
    """Byte for byte, in any order."""
    __tracebackhide__ = True
    expected = [framed(at.mac, at.router_mac, packet) for packet in packets]
    assert sorted(it.hex(" ") for it in frames) == sorted(it.hex(" ") for it in expected)
