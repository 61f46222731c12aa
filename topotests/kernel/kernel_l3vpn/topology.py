"""One L3VPN on VRF devices, with a PE of every kind around one P router, their route reflector.

Starting FRR is slow under emulation, so the underlay is static, and there is a single topology.
"""

from dataclasses import dataclass
from pathlib import Path
from string import Template

from topotests.lib import FrrRelease, Lab

FOLDER = Path(__file__).parent
TABLE = 10
CORE_MTU = 1600


@dataclass(frozen=True)
class Site:
    """A PE and its CE. Where the PE has both srv6d and FRR, the two speak eBGP."""

    number: int
    # srv6d's back end, or None for plain FRR with the kernel's seg6.
    dataplane: str | None
    frr: str | None

    def __str__(self) -> str:
        return "+".join(filter(None, [self.dataplane, self.frr and f"frr{self.frr}"]))

    @property
    def pe(self) -> str:
        return f"pe{self.number}"

    @property
    def ce(self) -> str:
        return f"ce{self.number}"

    @property
    def speaks_ebgp(self) -> bool:
        return bool(self.dataplane and self.frr)

    @property
    def loopback(self) -> str:
        return f"fc00:0:ff::{self.number}"

    @property
    def gateway(self) -> dict[int, str]:
        """The PE's address in the VRF, by IP version."""
        return {4: f"10.{self.number}.0.1", 6: f"2001:db8:{self.number}::1"}

    @property
    def address(self) -> dict[int, str]:
        """The CE's: the one that the PE learns by eBGP, if they speak it."""
        if self.speaks_ebgp:
            return {4: f"10.{self.number}.1.1", 6: f"2001:db8:{self.number}:1::1"}
        return {4: f"10.{self.number}.0.2", 6: f"2001:db8:{self.number}::2"}

    def render(self, *files: str) -> str:
        text = "".join((FOLDER / file).read_text() for file in files)
        return Template(text).substitute(n=self.number)


KERNEL, KERNEL_ALONE, FAST, FAST_ALONE, FRR8, FRR10 = SITES = (
    Site(1, "kernel", "8.4"),
    Site(2, "kernel", None),
    Site(3, "fastpath", "10.3"),
    Site(4, "fastpath", None),
    Site(5, None, "8.4"),
    Site(6, None, "10.3"),
)


def build(lab: Lab) -> None:
    p = lab.router("p")
    p.ip("address add fc00:0:ff::9/128 dev lo")
    for site in SITES:
        pe, ce, n = lab.router(site.pe), lab.host(site.ce), site.number
        near, far = f"fc00:0:c{n}::{n}", f"fc00:0:c{n}::9"
        lab.link(pe.interface("core0", f"{near}/64"), p.interface(site.pe, f"{far}/64"), CORE_MTU)
        red = pe.add_vrf_device("red", TABLE)
        lab.link(
            red.interface("cust0", f"{site.gateway[4]}/24", f"{site.gateway[6]}/64"),
            ce.interface("eth0", f"10.{n}.0.2/24", f"2001:db8:{n}::2/64"),
        )
        p.ip(*(f"route add {to} via {near}" for to in (site.loopback, f"fc00:0:{n}::/64")))
        pe.ip(f"address add {site.loopback}/128 dev lo", f"route add fc00::/32 via {far}")
        if site.speaks_ebgp:
            ce.ip(*(f"address add {address} dev lo" for address in site.address.values()))
        else:
            ce.ip(*(f"route add default via {via}" for via in site.gateway.values()))


def start(lab: Lab) -> None:
    lab["p"].frr.start("bgpd")
    for site in SITES:
        pe = lab[site.pe]
        if site.frr:
            pe.frr.release = FrrRelease.find(site.frr)
        if site.dataplane:
            _start_srv6d(lab, site)
        else:
            # What FRR leaves to the operator. Linux looks the outer packet up in the VRF.
            pe.sysctl("net.vrf.strict_mode", 1)
            pe.ip(
                f"sr tunsrc set {site.loopback}",
                f"route add vrf red fc00::/32 via fc00:0:c{site.number}::9 dev core0",
            )
            pe.frr.start("bgpd", config=site.render("frr_pe/frr.conf"))


def _start_srv6d(lab: Lab, site: Site) -> None:
    config = f'dataplane = "{site.dataplane}"\n'
    if site.dataplane == "fastpath":
        config += 'fastpath = { interfaces = ["core0", "cust0"], workers = 1 }\n'
    rest = "srv6d_pe/with_frr.toml" if site.frr else "srv6d_pe/alone.toml"
    if site.speaks_ebgp:
        lab[site.pe].frr.start("bgpd", config=site.render("srv6d_pe/frr.conf"))
        lab[site.ce].frr.start("bgpd", config=site.render("ce/frr.conf"))
    lab[site.pe].srv6d.start(config + site.render("srv6d_pe/srv6d.toml", rest), wait=False)
