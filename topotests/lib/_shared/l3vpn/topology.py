"""The L3VPN that the tests here and the demo share."""

from dataclasses import dataclass
from pathlib import Path

from topotests.lib import Lab, Node

PICTURE = """\
  ce1 --------------- pe1 ======= p ======= pe2 --------------- ce2
       eBGP, VRF red       IS-IS     IS-IS       eBGP, VRF red

  pe1 and pe2 run srv6d beside FRR. bgpd on p is their route reflector."""

FOLDER = Path(__file__).parent
# Room for a customer's 1500 bytes, an outer header and an SRH.
CORE_MTU = 1600


@dataclass(frozen=True)
class Site:
    """A CE, its PE and their addresses. Each pair is keyed by IP version."""

    number: int

    @property
    def ce(self) -> str:
        return f"ce{self.number}"

    @property
    def pe(self) -> str:
        return f"pe{self.number}"

    @property
    def locator(self) -> str:
        return f"fc00:0:{self.number}::/64"

    @property
    def loopback(self) -> str:
        """The PE's. It is outside the locator, so that neither route can stand in for the other."""
        return f"fc00:0:ff::{self.number}"

    @property
    def pe_address(self) -> dict[int, str]:
        return {4: f"10.{self.number}.0.1", 6: f"2001:db8:{self.number}::1"}

    @property
    def ce_address(self) -> dict[int, str]:
        return {4: f"10.{self.number}.0.2", 6: f"2001:db8:{self.number}::2"}

    @property
    def lan(self) -> dict[int, str]:
        """The network behind the CE, which the PE knows only by eBGP."""
        return {4: f"10.{self.number}.1.0/24", 6: f"2001:db8:{self.number}:1::/64"}

    @property
    def lan_address(self) -> dict[int, str]:
        return {4: f"10.{self.number}.1.1", 6: f"2001:db8:{self.number}:1::1"}


WEST, EAST = SITES = Site(1), Site(2)


def _with_lengths(address: dict[int, str]) -> tuple[str, str]:
    return f"{address[4]}/24", f"{address[6]}/64"


def attach(site: Site, ce: Node, vrf: str) -> None:
    """Links a CE to a new VRF on the site's PE."""
    lab = ce.lab
    lab.link(
        ce.interface("eth0", *_with_lengths(site.ce_address)),
        lab[site.pe].add_vrf(vrf).interface("cust0", *_with_lengths(site.pe_address)),
    )


def build(lab: Lab) -> None:
    """Makes the nodes and the links."""
    p = lab.router("p")
    p.ip("address add fc00:0:ff::9/128 dev lo")
    for site in SITES:
        ce, pe, n = lab.router(site.ce), lab.router(site.pe), site.number
        pe.ip(f"address add {site.loopback}/128 dev lo", f"address add 192.0.2.{n}/32 dev lo")
        lab.link(
            pe.interface("core0", f"fc00:0:c{n}::{n}/64"),
            p.interface(f"to-{site.pe}", f"fc00:0:c{n}::9/64"),
            mtu=CORE_MTU,
        )
        attach(site, ce, "red")
        lab.link(ce.interface("lan0", *_with_lengths(site.lan_address)), ce.interface("lan1"))


def start_frr(lab: Lab) -> None:
    lab["p"].frr.start("isisd", "bgpd")
    for site in SITES:
        lab[site.pe].frr.start("isisd", "bgpd")
        lab[site.ce].frr.start("bgpd")


def locator_commands(prefix: str) -> str:
    """What to type into vtysh, in configuration mode, to give a PE its locator."""
    return f"segment-routing\n srv6\n  locators\n   locator main\n    prefix {prefix}"


def wait_for_vpn(lab: Lab) -> None:
    """Waits until each CE has the other's routes, and traffic passes."""
    for near, far in (SITES, SITES[::-1]):
        lab[near.pe].srv6d.wait_until_ready()
        for version, family in ((4, "ip"), (6, "ipv6")):
            learned = {far.lan[version]: [{"protocol": "bgp", "installed": True}]}
            lab[near.ce].frr.expect(f"show {family} route json", learned)
    for version in (4, 6):
        lab[WEST.ce].wait_for_ping(EAST.lan_address[version])
        lab[EAST.ce].wait_for_ping(WEST.lan_address[version])


def service_sid(pe: Node, vrf: str, version: int) -> str:
    """The SID that a PE has allocated for one VRF and IP version."""
    (vpn,) = (vpn for vpn in pe.srv6d.show("vpn") if vpn["vrf"] == vrf)
    assert vpn[f"sid_ipv{version}"], vpn
    return str(vpn[f"sid_ipv{version}"])
