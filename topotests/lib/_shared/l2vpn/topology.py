"""ce1 - r1 - r2 - r3 - r4 - ce2, with static lines between r1 and r4.

Each CE has the ports of its PE, under the same names.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from topotests.lib import Interface, Lab, Node

from .frames import DOT1AD, DOT1Q, Circuit

CORE_MTU = 1700
# Linux counts tags against a port's MTU, but for one outermost 802.1Q.
TRUNK_MTU = 1508
ROUTERS = "r1", "r2", "r3", "r4"
PORTS = "port1", "port2", "port3", "trunk"
END = {"r2": "fc00:0:2:e::", "r3": "fc00:0:3:e::"}


@dataclass(frozen=True)
class Line:
    name: str
    west: Circuit
    east: Circuit
    # The function of its SID, at both ends.
    function: str
    # How it reaches the far SID.
    keys: str = ""

    def sid(self, router: str) -> str:
        return f"fc00:0:{router[-1]}:{self.function}::"


def trunk(*vlans: int, tpid: int | None = None) -> Circuit:
    return Circuit("trunk", vlans, tpid)


REDUCED = 'mode = "encap-reduced"\n'
ZIGZAG = 'policy = "zigzag"\n'
VLAN_BASED = 'service = "vlan-based"\n' + REDUCED
LINES = {
    line.name: line
    for line in [
        Line("port-port", Circuit("port1"), Circuit("port1"), "d201", ZIGZAG),
        Line("port-vlan", Circuit("port2"), trunk(202), "d202"),
        Line("port-qinq", Circuit("port3"), trunk(400, 23), "d203", 'policy = "short"\n'),
        Line("vlan-port", trunk(104), Circuit("port2"), "d204", REDUCED),
        Line("vlan-vlan", trunk(100), trunk(200), "d205", REDUCED),
        Line("vlan-qinq", trunk(106), trunk(400, 26), "d206", ZIGZAG),
        Line("qinq-port", trunk(300, 17), Circuit("port3"), "d207"),
        Line("qinq-vlan", trunk(300, 18), trunk(4094), "d208"),
        Line("qinq-qinq", trunk(300, 19), trunk(400, 29), "d209", REDUCED),
        # It gets what is left of the outer VLANs above.
        Line("outer", trunk(300, tpid=DOT1AD), trunk(400, tpid=DOT1AD), "d20a"),
        Line("two-dot1q", trunk(1, 1, tpid=DOT1Q), trunk(2, 2, tpid=DOT1Q), "d20b"),
        Line("dx2v-10", trunk(110), trunk(210), "d2ff", "carried-vlan = 10\n"),
        Line("dx2v-20", trunk(120), trunk(220, 5), "d2ff", "carried-vlan = 20\n"),
        Line("based", trunk(130), trunk(230), "d20c", VLAN_BASED),
        Line("based-qinq", trunk(131, 3), trunk(231, 4), "d20d", VLAN_BASED),
    ]
}

# A way between two untagged hosts that crosses tagged circuits: from r1's `in` to r4's `loop1`,
# over a cable to r4's `loop2`, and back to r1's `out`.
DETOURS = {
    "r1": [("in", Circuit("in"), "a1", "4:a1"), ("out", Circuit("out"), "a2", "4:a2")],
    "r4": [
        ("in", Circuit("loop1", (50, 60)), "a1", "1:a1"),
        ("out", Circuit("loop2", (50, 60)), "a2", "1:a2"),
    ],
}


def base_config(name: str, interfaces: list[str], workers: int = 2) -> str:
    return f"""
dataplane = "fastpath"
source-address = "fc00:0:{name[-1]}::1"
frr.enabled = false
fastpath = {{ interfaces = {interfaces}, workers = {workers} }}
"""


def pe_config(name: str) -> str:
    far, core, turns = ("r4", "east", "32") if name == "r1" else ("r1", "west", "23")
    detours = DETOURS[name]
    ports = [core, *PORTS, *(circuit.port for _, circuit, _, _ in detours)]
    # With one worker, a burst is a batch of the same length.
    config = base_config(name, ports, workers=1)
    for title, color, mode in [("zigzag", 100, "encap"), ("short", 200, "encap-reduced")]:
        config += f"""
[[policy]]
name = "{title}"
color = {color}
endpoint = "fc00:0:{far[-1]}::1"
mode = "{mode}"
candidate = [{{ segments = {[END[f"r{number}"] for number in turns]} }}]
"""
    for line in LINES.values():
        circuit = line.west if name == "r1" else line.east
        config += f'\n[[l2vpn]]\nname = "{line.name}"\n{circuit.keys()}{line.keys}'
        config += f'local-sid = "{line.sid(name)}"\nremote-sid = "{line.sid(far)}"\n'
    for title, circuit, local, remote in detours:
        config += f'\n[[l2vpn]]\nname = "{title}"\n{circuit.keys()}'
        config += f'local-sid = "fc00:0:{name[-1]}:{local}::"\nsegments = ["fc00:0:{remote}::"]\n'
    return config


def host(lab: Lab, name: str, port: str, number: int, network: int) -> Interface:
    addresses = f"10.{network}.0.{number}/24", f"2001:db8:{network}::{number}/64"
    return lab[name].interface(port, *addresses)


def connect_core(lab: Lab) -> None:
    for number, (west, east) in enumerate(pairwise(map(lab.router, ROUTERS)), 1):
        link = f"fd00:{number}::"
        ends = west.interface("east", f"{link}1/64"), east.interface("west", f"{link}2/64")
        lab.link(*ends, mtu=CORE_MTU)
        for beyond in range(1, len(ROUTERS) + 1):
            router, via = (west, f"{link}2") if beyond > number else (east, f"{link}1")
            router.ip(
                f"route add fc00:0:{beyond}::/48 via {via}",
                *[f"route add 2001:db8:c{beyond}::/64 via {via}"] * (beyond in (1, 4)),
            )


def build(lab: Lab) -> None:
    connect_core(lab)
    for number, (ce, pe) in enumerate([("ce1", "r1"), ("ce2", "r4")], 1):
        lab.host(ce)
        lab.link(host(lab, ce, "port1", number, 1), lab[pe].interface("port1"))
        for port in ("port2", "port3"):
            lab.link(lab[ce].interface(port), lab[pe].interface(port))
        # What has no tag is routed.
        site = f"2001:db8:c{pe[-1]}::"
        ends = lab[ce].interface("trunk", f"{site}2/64"), lab[pe].interface("trunk", f"{site}1/64")
        lab.link(*ends, mtu=TRUNK_MTU)
        lab[ce].ip(f"route add default via {site}1")
        lab.link(host(lab, ce, "detour", number, 2), lab["r1"].interface(["in", "out"][number - 1]))
    lab.link(lab["r4"].interface("loop1"), lab["r4"].interface("loop2"), mtu=TRUNK_MTU)

    for name in ROUTERS:
        if name in END:
            sid = f'[[sid]]\naddress = "{END[name]}"\nbehavior = "End"\n'
            config = base_config(name, ["west", "east"]) + sid
        else:
            config = pe_config(name)
        lab[name].srv6d.start(config, wait=False)
    for name in ROUTERS:
        lab[name].srv6d.wait_until_ready()
    for address in ("10.1.0.2", "10.2.0.2", "2001:db8:c4::2"):
        lab["ce1"].wait_for_ping(address)


def row(pe: Node, name: str) -> Any:
    """What `show vpn` says of a line."""
    (found,) = (vpn for vpn in pe.srv6d.show("vpn") if vpn.get("name") == name)
    return found
