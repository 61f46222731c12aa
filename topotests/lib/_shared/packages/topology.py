"""ce1 - pe1 - pe2 - ce2, and the package on a machine that has no checkout."""

import json
from typing import Any

from topotests.lib import Lab, Machine, packaged, traffic
from topotests.lib._shared.l3vpn.topology import CORE_MTU, EAST, SITES, attach

CONFIG = "/etc/srv6d/srv6d.toml"
UNIT = "srv6d.service"


def build(lab: Lab) -> None:
    ends = []
    for site in SITES:
        ends.append(lab.router(site.pe).interface("core0", f"fc00:0:c::{site.number}/64"))
        attach(site, lab.host(site.ce), "red")
        lab[site.ce].ip(*(f"route add default via {via}" for via in site.pe_address.values()))
    lab.link(ends[0], ends[1], mtu=CORE_MTU)
    for near, far in (SITES, SITES[::-1]):
        lab[near.pe].ip(f"route add {far.locator} via fc00:0:c::{far.number}")


def check_forwarding(lab: Lab) -> None:
    for address in EAST.ce_address.values():
        lab["ce1"].wait_for_ping(address)
        traffic.transfer(lab["ce1"], lab["ce2"], address, size=1 << 20)


def install(machine: Machine) -> str:
    """Installs the package, or upgrades to it, and returns what dpkg printed."""
    package = machine.copy_in(packaged("*.deb"))
    return machine.run(["sh", "-c", f"dpkg --force-unsafe-io --install {package} 2>&1"])


def show(machine: Machine, what: str) -> Any:
    return json.loads(machine.run(f"srv6d show {what} --json"))
