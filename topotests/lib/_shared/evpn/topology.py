"""ce1 - pe1 - pe2 - ce2 with EVPN lines, and a reflector `rr` that each PE has a link to."""

from dataclasses import dataclass

from topotests.lib import Lab, Node, wait_for
from topotests.lib._shared.l2vpn.frames import Circuit, arrivals, datagram, numbered
from topotests.lib._shared.l2vpn.topology import CORE_MTU, base_config, host, row

PES = "pe1", "pe2"


@dataclass(frozen=True)
class Line:
    """Its circuit and its id at pe1 and at pe2."""

    circuits: tuple[Circuit, Circuit]
    ids: tuple[int, int]
    keys: str = ""


LINES = {
    "whole": Line((Circuit("port1"), Circuit("port1")), (1, 2)),
    "vlan": Line((Circuit("trunk", (100,)), Circuit("trunk", (200,))), (7, 7), "transpose = true"),
    "qinq": Line((Circuit("trunk", (300, 1)), Circuit("trunk", (201,))), (70000, 4000000000)),
}


def pe_config(name: str, neighbor: str, **more: str) -> str:
    """`more` has further keys, by the name of their line."""
    number = int(name[-1])
    config = base_config(name, ["core", "port1", "trunk"])
    config += f"""
locator = [{{ name = "main", prefix = "fc00:0:{number}::/48" }}]

[bgp]
asn = 65000
router-id = "192.0.2.{number}"
next-hop = "fc00:0:{number}::1"
listen = "[::]:179"
neighbor = [{{ address = "{neighbor}", asn = 65000 }}]
"""
    for title, line in LINES.items():
        config += f"""
[[l2vpn]]
name = "{title}"
{line.circuits[number - 1].keys()}rd = "192.0.2.{number}:1"
import = ["65000:1"]
export = ["65000:1"]
local-id = {line.ids[number - 1]}
remote-id = {line.ids[2 - number]}
{line.keys}
{more.get(title, "")}
"""
    return config


def build(lab: Lab) -> None:
    pes = [lab.router(name) for name in PES]
    one, other = (pe.interface("core", f"fd00:c::{pe.name[-1]}/64") for pe in pes)
    lab.link(one, other, mtu=CORE_MTU)
    for number, pe in enumerate(pes, 1):
        ce = lab.host(f"ce{number}")
        lab.link(host(lab, ce.name, "port1", number, 1), pe.interface("port1"))
        lab.link(ce.interface("trunk"), pe.interface("trunk"))
        pe.ip(f"route add fc00:0:{3 - number}::/48 via fd00:c::{3 - number}")


def add_reflector(lab: Lab) -> Node:
    rr = lab.router("rr")
    for number, name in enumerate(PES, 1):
        near = lab[name].interface("rr", f"fd00:{number}::{number}/64")
        lab.link(near, rr.interface(name, f"fd00:{number}::9/64"))
    return rr


def start_as_clients(lab: Lab, **more: str) -> None:
    for number, name in enumerate(PES, 1):
        lab[name].srv6d.start(pe_config(name, f"fd00:{number}::9", **more))


def local_sid(pe: Node, name: str) -> str:
    return str(wait_for(f"{pe.name}'s SID", lambda: row(pe, name)["local_sid"]))


def expect_down(pe: Node, name: str, why: str) -> None:
    __tracebackhide__ = True

    def probe() -> bool:
        line = row(pe, name)
        assert not line["up"], line
        assert why in line["problem"], line
        return True

    wait_for(f"{pe.name}'s line {name} to be down", probe)


def expect_up(lab: Lab, name: str) -> None:
    """Waits until each end has the other's SID, and then sends a burst each way."""
    __tracebackhide__ = True
    for near, far in (PES, PES[::-1]):
        sid = local_sid(lab[far], name)
        lab[near].srv6d.expect("vpn", [{"name": name, "up": True, "remote_sid": sid}])
    ends = list(zip((lab["ce1"], lab["ce2"]), LINES[name].circuits, strict=True))
    frames = numbered(datagram(size=1400), range(20))
    for (sender, entry), (receiver, out) in (ends, ends[::-1]):
        with receiver.interface(out.port).capture() as tap:
            sender.interface(entry.port).send(map(entry.wrap, frames))
            assert arrivals([tap], len(frames)) == [list(map(out.wrap, frames))]
