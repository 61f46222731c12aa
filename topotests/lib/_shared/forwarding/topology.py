"""One router with srv6d and no FRR, and four neighbours that send and capture frames.

    left ---- core0        core1 ---- right
                      r1
    ce -- red/cust0        core2 ---- spare

A neighbour does not forward: it drops in silence what is meant for the networks behind it.
"""

from collections.abc import Callable
from ipaddress import ip_address
from pathlib import Path
from typing import Any

from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrSegmentRouting
from scapy.layers.l2 import Ether

from topotests.lib import Capture, Lab, Namespace

FOLDER = Path(__file__).parent

# As in r1/srv6d.toml.
SOURCE = "fc00:0:1::1"
END = "fc00:0:1:e::"
DT4, DT6, DT46 = "fc00:0:1:d4::", "fc00:0:1:d6::", "fc00:0:1:d46::"
REMOTE_SID = "fc00:0:2:d46::"

# Destinations, by IP version.
BEHIND_RIGHT = {4: "10.200.0.1", 6: "2001:db8:200::1"}
BEHIND_CE = {4: "10.100.0.1", 6: "2001:db8:100::1"}
REMOTE_SITE = {4: "10.2.0.1", 6: "2001:db8:2::1"}
UNROUTED = {4: "10.99.0.1", 6: "2001:db8:99::1"}

PORT = 7000


class Neighbour:
    """A host on one of r1's links. It has address 2 there, and r1 has address 1."""

    def __init__(self, name: str, router: Namespace, port: str, subnet: int) -> None:
        self.node = router.lab.host(name)
        self.router_address = {4: f"10.{subnet}.0.1", 6: f"2001:db8:{subnet}::1"}
        self.address = {4: f"10.{subnet}.0.2", 6: f"2001:db8:{subnet}::2"}
        self.port = router.interface(
            port, f"{self.router_address[4]}/24", f"{self.router_address[6]}/64"
        )
        self.interface = self.node.interface(
            "eth0", f"{self.address[4]}/24", f"{self.address[6]}/64"
        )
        router.lab.link(self.port, self.interface)
        self.mac, self.router_mac = self.interface.mac(), self.port.mac()
        self.node.ip(*(f"route add default via {via}" for via in self.router_address.values()))

    def frame(self, packet: Any) -> Any:
        return Ether(src=self.mac, dst=self.router_mac) / packet

    def send(self, *packets: Any) -> None:
        """Sends IP packets to r1."""
        self.interface.send(map(self.frame, packets))

    def capture(self) -> Capture:
        return self.interface.capture()

    def framed_by_router(self, packet: Any) -> bytes:
        return bytes(Ether(src=self.router_mac, dst=self.mac) / packet)


class Network:
    def __init__(self, lab: Lab) -> None:
        self.r1 = lab.router("r1")
        self.red = self.r1.add_vrf("red")
        self.srv6d = self.r1.srv6d
        self.left = Neighbour("left", self.r1, "core0", 10)
        self.right = Neighbour("right", self.r1, "core1", 11)
        self.spare = Neighbour("spare", self.r1, "core2", 12)
        self.ce = Neighbour("ce", self.red, "cust0", 1)
        self.r1.ip(f"address add {SOURCE}/128 dev lo")
        self.restore_routes()

    def restore_routes(self) -> None:
        self.r1.ip(f"route replace fc00:0:2::/48 via {self.right.address[6]}")
        for version in (4, 6):
            self.r1.ip(f"route replace {BEHIND_RIGHT[version]} via {self.right.address[version]}")
            self.red.ip(f"route replace {BEHIND_CE[version]} via {self.ce.address[version]}")

    def add_config(self, lines: str) -> None:
        self.srv6d.reload(f"{self.srv6d.config()}\n{lines}")

    def assert_forwards(self, source: Neighbour, packet: Any, sink: Neighbour, result: Any) -> None:
        """The packet arrives as `result`, byte for byte."""
        __tracebackhide__ = True
        with sink.capture() as capture:
            source.send(packet)
            (arrived,) = capture.wait_for(is_probe)
        assert arrived.original.hex(" ") == sink.framed_by_router(result).hex(" "), repr(arrived)


def ip(source: str, destination: str, hops: int = 64, traffic_class: int = 0) -> Any:
    """An IP header of the addresses' version. IPv4 has DF set."""
    if ip_address(destination).version == 4:
        return IP(src=source, dst=destination, ttl=hops, tos=traffic_class, flags="DF")
    return IPv6(src=source, dst=destination, hlim=hops, tc=traffic_class)


def udp(text: str = "", flow: int = 0) -> Any:
    return UDP(sport=20000 + flow, dport=PORT) / f"probe {text}".encode()


def srh(segments: list[str], left: int, **fields: Any) -> Any:
    """`segments` are in the order of travel; the header holds them reversed (RFC 8754, 2)."""
    return IPv6ExtHdrSegmentRouting(addresses=segments[::-1], segleft=left, **fields)


def is_probe(packet: Any) -> bool:
    """Whether it carries one of `udp`'s datagrams. A quote in an ICMP error does not count."""
    return b"probe " in packet.original and not is_error(packet)


def is_error(packet: Any) -> bool:
    return bool(packet.haslayer("IPerror") or packet.haslayer("IPerror6"))


def carries(text: str) -> Callable[[Any], bool]:
    return lambda packet: is_probe(packet) and packet.original.endswith(f"probe {text}".encode())
