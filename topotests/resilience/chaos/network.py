"""Two PEs whose every port has a steady twin, and a way to rebuild whatever a fault has broken.

    ce1 --- blue/steady0 -+     +--- core0 ---+     +- blue/steady0 --- ce2    never touched
        --------- line0 --+     |             |     +-- line0 ---------
                          + pe1 +             + pe2 +
        --- red/site0,1 --+     |             |     +-- red/site0,1 ---        shaken
        --------- line1 --+  |  +--- core1 ---+  |  +-- line1 ---------
                      box1, firewall      box2, firewall

blue and red are L3VPNs, and the lines EVPN's. Each site has a roaming address behind one of its two
ports. A chain leads from red through the PE's firewall namespace and its appliance to the far site.
"""

from __future__ import annotations

import json
import re
from dataclasses import dataclass, field
from unittest.mock import patch

from topotests.lib import Interface, Lab, Namespace, Node, wait_for
from topotests.lib.process import ENVIRONMENT

# By default glibc keeps megabytes that were freed, among which a leak would not show.
TIGHT_HEAP = {"MALLOC_ARENA_MAX": "1", "MALLOC_MMAP_THRESHOLD_": "65536"}
ROOMY = 9300
NEIGHBOR_TABLES = "arp_cache", "ndisc_cache"
# What a chain's packets are sent to. Only the firewall can give them the port that is listened on.
CHAIN_PORT, PORT = 9, 7000
FIREWALL = f"""table inet user {{
    chain forward {{
        type filter hook forward priority filter;
        udp dport {CHAIN_PORT} udp dport set {PORT}
    }}
}}"""


@dataclass(frozen=True)
class Kind:
    dataplane: str
    vrf_devices: bool = False
    zebra: bool = False


def addresses(subnet: int, n: int, host: int) -> tuple[str, str]:
    return f"10.{subnet}.{n}.{host}", f"2001:db8:{subnet}:{n}::{host}"


def on_link(subnet: int, n: int, host: int) -> tuple[str, str]:
    v4, v6 = addresses(subnet, n, host)
    return f"{v4}/24", f"{v6}/64"


def towards(subnet: int, n: int, gateways: tuple[str, str]) -> list[str]:
    return [f"{to} via {via}" for to, via in zip(on_link(subnet, n, 0), gateways, strict=True)]


# The second byte of each IPv4 subnet, and the third group of each IPv6 one.
BLUE, SITE, ROAMER, CHAINED, BOX, LINE, CORE = 1, (2, 3), 4, 5, 6, (7, 8), (10, 11)


@dataclass(eq=False)
class End:
    """One end of a cable, with all that belongs on it."""

    node: Node
    name: str
    addresses: tuple[str, ...] = ()
    routes: list[str] = field(default_factory=list)
    vrf: str | None = None

    @property
    def namespace(self) -> Namespace:
        return {**self.node.vrfs, **self.node.vrf_devices}[self.vrf] if self.vrf else self.node

    @property
    def interface(self) -> Interface:
        return self.namespace.interface(self.name)

    def configure(self, mtu: int, steady: bool) -> None:
        master = f"master {self.vrf}" if self.vrf in self.node.vrf_devices else ""
        # A neighbour that has moved in silence is soon looked for. One behind a PE that is held
        # still is not given up.
        timers = "ucast_probes 100" if steady else "retrans 100 delay_probe 100"
        self.namespace.ip(
            f"link set dev {self.name} {master} mtu {mtu} up",
            *(f"ntable change name {it} dev {self.name} {timers}" for it in NEIGHBOR_TABLES),
            *(f"address replace {address} dev {self.name}" for address in self.addresses),
            *(f"route replace {route}" for route in self.routes),
        )


@dataclass(eq=False)
class Cable:
    """`near` is on a PE."""

    near: End
    far: End
    mtu: int = 1500
    exists: bool = False
    intact: bool = False

    @property
    def ends(self) -> tuple[End, End]:
        return self.near, self.far

    def mend(self, steady: bool) -> None:
        if not self.exists:
            peer = f"peer name {self.far.name} netns {self.far.namespace.network}"
            self.near.namespace.ip_from_host(f"link add name {self.near.name} type veth {peer}")
        if not self.intact:
            for end in self.ends:
                end.configure(self.mtu, steady)
        self.exists = self.intact = True


class Pe:
    def __init__(self, lab: Lab, n: int, kind: Kind, has_lines: bool) -> None:
        self.n, self.far, self.kind = n, 3 - n, kind
        self.node, self.ce = lab.router(f"pe{n}"), lab.host(f"ce{n}")
        self.box = lab.router(f"box{n}") if kind.dataplane == "fastpath" else None
        for node in filter(None, (self.node, self.ce, self.box)):
            announce(node)
        self.ce.ip(*(f"address add {it} dev lo" for it in self.hidden_addresses()))
        for name in ("blue", "red"):
            self.add_vrf(name)
        self.steady = [self._attach("steady0", BLUE, "blue")]
        self.steady[0].far.routes = towards(BLUE, self.far, addresses(BLUE, n, 1))
        self.sites = [self._attach(f"site{i}", subnet, "red") for i, subnet in enumerate(SITE)]
        gateways = addresses(SITE[0], n, 1)
        for subnet in (SITE[0], ROAMER, CHAINED):
            self.sites[0].far.routes += towards(subnet, self.far, gateways)
        self.sites[0].near.routes += towards(CHAINED, n, addresses(SITE[0], n, 2))
        self.roamer_at = 0
        self.sites[0].near.routes += self.roamer_routes()
        self.lines = [
            Cable(End(self.node, f"line{i}"), End(self.ce, f"line{i}", on_link(subnet, 0, n)))
            for i, subnet in enumerate(LINE if has_lines else ())
        ]
        self.steady += self.lines[:1]
        self.appliances = []
        if self.box:
            self.add_firewall()
            back = [f"default via {address}" for address in addresses(BOX, n, 1)]
            far = End(self.box, "eth0", on_link(BOX, n, 2), back)
            self.appliances.append(Cable(End(self.node, "box0", on_link(BOX, n, 1)), far, ROOMY))
        self.shaken = self.sites + self.lines[1:] + self.appliances

    def _attach(self, name: str, subnet: int, vrf: str) -> Cable:
        near = End(self.node, name, on_link(subnet, self.n, 1), vrf=vrf)
        return Cable(near, End(self.ce, name, on_link(subnet, self.n, 2)))

    def hidden_addresses(self) -> list[str]:
        return [it for subnet in (ROAMER, CHAINED) for it in addresses(subnet, self.n, 2)]

    def roamer_routes(self) -> list[str]:
        return towards(ROAMER, self.n, addresses(SITE[self.roamer_at], self.n, 2))

    @property
    def red(self) -> Namespace:
        return self.sites[0].near.namespace

    def add_vrf(self, name: str) -> None:
        if self.kind.vrf_devices:
            self.node.add_vrf_device(name, {"blue": 10, "red": 20}[name])
        else:
            announce(self.node.add_vrf(name))
            self.wait_for_zebra("created", name)

    def add_firewall(self) -> None:
        self.node.add_vrf("firewall").run("nft -f -", stdin=FIREWALL)
        self.wait_for_zebra("created", "firewall")

    def delete_namespace(self, name: str) -> None:
        self.node.delete_vrf(name)
        self.wait_for_zebra("deleted", name)

    def wait_for_zebra(self, verb: str, vrf: str) -> None:
        """zebra loses track of a name that comes and goes before it has looked."""
        if zebra := self.node.frr.daemons.get("zebra"):
            news = re.compile(rf"NS notify : (\w+) VRF {vrf}\b")
            wait_for(f"zebra to follow {vrf}", lambda: news.findall(zebra.log())[-1] == verb)

    def config(self) -> str:
        n, far = self.n, self.far
        ports = ["core0", "core1"] + [
            "/".join(filter(None, (cable.near.vrf, cable.near.name)))
            for cable in self.steady + self.shaken
        ]
        text = f"""
dataplane = "{self.kind.dataplane}"
source-address = "fc00:0:{n}::1"
frr.enabled = {json.dumps(self.kind.zebra)}
fastpath.interfaces = {json.dumps(ports if self.box else [])}
locator = [
    {{ name = "blue", prefix = "fc00:0:{n}::/48" }},
    {{ name = "red", prefix = "fc00:1:{n}::/48" }},
]
[bgp]
asn = 65000
router-id = "192.0.2.{n}"
listen = "[::]:179"
[[bgp.neighbor]]
address = "{addresses(CORE[0], 0, far)[1]}"
asn = 65000
connect-retry = 1
[[sid]]
address = "fc00:1:{n}:d46::"
behavior = "End.DT46"
vrf = "red"
"""
        for i, name in enumerate(("blue", "red")):
            bgp = f'rd = "192.0.2.{n}:{i}"\nlocator = "{name}"\n'
            bgp += f'import = ["65000:{i}"]\nexport = ["65000:{i}"]\n'
            text += f'[[l3vpn]]\nvrf = "{name}"\nredistribute = ["connected", "kernel"]\n{bgp}'
            if self.lines:
                text += f'[[l2vpn]]\nname = "{name}"\ninterface = "line{i}"\n'
                text += f"local-id = {i + 1}{n}\nremote-id = {i + 1}{far}\n"
                text += bgp.replace(f':{i}"', f':1{i}"')
        return text + self._chain()

    def _chain(self) -> str:
        """The kernel back end has no services, so there the route leads straight to the far SID."""
        firewall, text = f"fc00:1:{self.n}:f1::", ""
        if self.box:
            text += f'[[sid]]\naddress = "{firewall}"\nbehavior = "End.AN.NF"\nnetns = "firewall"\n'
        families = (4, 6), addresses(BOX, self.n, 2), on_link(CHAINED, self.far, 0)
        for version, box, to in zip(*families, strict=True):
            proxy, segments = f"fc00:1:{self.n}:ad{version}::", [f"fc00:1:{self.far}:d46::"]
            if self.box:
                text += f'[[sid]]\naddress = "{proxy}"\nbehavior = "End.AD"\ninterface = "box0"\n'
                text += f'inner = "ipv{version}"\nnexthop = "{box}"\n'
                segments = [firewall, proxy, *segments]
            text += f'[[route]]\nvrf = "red"\nto = "{to}"\nsegments = {json.dumps(segments)}\n'
        return text


def announce(namespace: Namespace) -> None:
    """Has links tell their neighbours of a new MAC address, and answer ARP only for their own."""
    namespace.sysctl("net.ipv4.conf.default.arp_notify", 1)
    namespace.sysctl("net.ipv6.conf.default.ndisc_notify", 1)
    namespace.sysctl("net.ipv4.conf.default.arp_ignore", 1)
    namespace.sysctl("net.ipv4.conf.default.arp_announce", 2)


class Network:
    def __init__(self, lab: Lab, *kinds: Kind) -> None:
        has_lines = all(kind.dataplane == "fastpath" for kind in kinds)
        self.pes = [Pe(lab, n, kind, has_lines) for n, kind in enumerate(kinds, 1)]
        # Where a port is while it is out of its namespace.
        self.elsewhere = lab.host("elsewhere")
        self.cores = [
            Cable(self._core_end(self.pes[0], i), self._core_end(self.pes[1], i), ROOMY)
            for i in range(len(CORE))
        ]
        self.mend()
        for pe in self.pes:
            if pe.kind.zebra:
                pe.node.frr.start(config="")
            with patch.dict(ENVIRONMENT, TIGHT_HEAP):
                pe.node.srv6d.start(pe.config(), wait=False)

    @staticmethod
    def _core_end(pe: Pe, i: int) -> End:
        route = f"fc00:{i}:{pe.far}::/48 via {addresses(CORE[i], 0, pe.far)[1]}"
        return End(pe.node, f"core{i}", on_link(CORE[i], 0, pe.n)[1:], [route])

    def mend(self) -> None:
        for pe in self.pes:
            if "red" not in {*pe.node.vrfs, *pe.node.vrf_devices}:
                pe.add_vrf("red")
            if pe.box and "firewall" not in pe.node.vrfs:
                pe.add_firewall()
        steady = [self.cores[0], *(cable for pe in self.pes for cable in pe.steady)]
        for cable in [*steady, self.cores[1], *(cable for pe in self.pes for cable in pe.shaken)]:
            cable.mend(cable in steady)
