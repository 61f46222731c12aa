"""The demo's L3VPN, and a second one, blue, whose two hosts have the addresses of red's CEs."""

from collections.abc import Iterator

import pytest

from topotests.lib import FrrRelease, Lab
from topotests.lib._shared.l3vpn import topology
from topotests.lib._shared.l3vpn.topology import EAST, SITES, WEST, Site


def add_blue(lab: Lab, site: Site) -> None:
    host, pe = lab.host(f"blue{site.number}"), lab[site.pe]
    topology.attach(site, host, "blue")
    host.ip(*(f"route add default via {gateway}" for gateway in site.pe_address.values()))
    red = pe.config_file("srv6d.toml").read_text()
    both_ports = red.replace('"red/cust0"', '"red/cust0", "blue/cust0"')
    pe.srv6d.configure(both_ports + pe.config_file("blue.toml").read_text())


@pytest.fixture(scope="module")
def lab(frr: FrrRelease) -> Iterator[Lab]:
    with Lab(topology.FOLDER, frr) as lab:
        topology.build(lab)
        for site in SITES:
            add_blue(lab, site)
        topology.start_frr(lab)
        # One PE has its locator before srv6d starts, and the other gets it afterwards.
        lab[WEST.pe].frr.configure(topology.locator_commands(WEST.locator))
        for site in SITES:
            lab[site.pe].srv6d.start(wait=False)
        waiting = {"name": "main", "prefix": None}
        lab[EAST.pe].srv6d.expect("status", {"frr": {"connected": True}})
        lab[EAST.pe].srv6d.expect("locators", [waiting])
        lab[EAST.pe].frr.configure(topology.locator_commands(EAST.locator))
        topology.wait_for_vpn(lab)
        for address in EAST.ce_address.values():
            lab["blue1"].wait_for_ping(address)
        yield lab
