"""A VPN of static SIDs and routes, with no FRR: ce1 - pe1 - p - pe2 - ce2, with End on p."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from topotests.lib import Lab, Node
from topotests.lib._shared.l3vpn.topology import CORE_MTU, EAST, SITES, Site, attach

HERE = Path(__file__).parent
ROUTERS = "pe1", "p", "pe2"
END = "fc00:0:9:e::"


def connect_core(lab: Lab, site: Site) -> None:
    pe, p, n = lab[site.pe], lab["p"], site.number
    ends = (
        pe.interface("core0", f"fc00:0:c{n}::1/64"),
        p.interface(f"to-pe{n}", f"fc00:0:c{n}::9/64"),
    )
    lab.link(*ends, mtu=CORE_MTU)
    pe.ip(f"route add fc00::/16 via fc00:0:c{n}::9")
    p.ip(f"route add fc00:0:{n}::/48 via fc00:0:c{n}::1")


def connect_ce(lab: Lab, site: Site) -> None:
    attach(site, lab[site.ce], "red")
    lab[site.ce].ip(*(f"route add default via {via}" for via in site.pe_address.values()))


def wait_until_forwarding(lab: Lab) -> None:
    for name in ROUTERS:
        lab[name].srv6d.wait_until_ready()
    for address in EAST.ce_address.values():
        lab["ce1"].wait_for_ping(address)


def checksum_errors(node: Node) -> dict[str, int]:
    return {name: n for name, n in node.kernel_counters().items() if name.endswith("InCsumErrors")}


@contextmanager
def vpn(fastpath: str = "") -> Iterator[Lab]:
    """`fastpath` has more lines for each router's table of that name."""
    with Lab(HERE) as lab:
        for name in ROUTERS:
            lab.router(name)
        for site in SITES:
            lab.host(site.ce)
            # Without it, a packet for a SID that is not installed would go back to p.
            lab[site.pe].ip(f"route add blackhole fc00:0:{site.number}::/48")
            connect_core(lab, site)
            connect_ce(lab, site)
        for name in ROUTERS:
            config = lab[name].config_file("srv6d.toml").read_text()
            lab[name].srv6d.start(config.replace("[fastpath]", f"[fastpath]\n{fastpath}"))
        wait_until_forwarding(lab)
        yield lab
