"""What the BGP labs share. They test the control plane: no traffic crosses their VPNs."""

import re
from typing import Any

from topotests.lib import Node, wait_for

VERSIONS = (4, 6)


def site_prefix(number: int, version: int) -> str:
    return f"10.{number}.0.0/24" if version == 4 else f"2001:db8:{number}::/64"


def add_site(pe: Node, number: int) -> None:
    """Gives a router the VRF red, with this site's two prefixes connected."""
    red = pe.add_vrf("red")
    addresses = f"10.{number}.0.1/24", f"2001:db8:{number}::1/64"
    pe.lab.link(red.interface("cust0", *addresses), red.interface("cust1"))


def join(one: Node, other: Node, link: int) -> None:
    """Links two routers. Each has the last digit of its name as its host number."""
    near, far = (
        node.interface(
            f"core{link}", f"fd00:{link}::{node.name[-1]}/64", f"172.16.{link}.{node.name[-1]}/24"
        )
        for node in (one, other)
    )
    one.lab.link(near, far)


def start_bgpd_pe(pe: Node, asn: int = 65000, locator: str = "") -> None:
    """Starts FRR with its frr.conf, and as a PE for the VRF red with the locator main."""
    number = pe.name[-1]
    families = "".join(
        f"""
 address-family ipv{version} unicast
  redistribute connected
  sid vpn export auto
  rd vpn export 192.0.2.{number}:1
  rt vpn both {asn}:1
  import vpn
  export vpn
 exit-address-family"""
        for version in VERSIONS
    )
    vpn = f"""
router bgp {asn}
 segment-routing srv6
  locator main
 exit
exit
router bgp {asn} vrf red
 bgp router-id 192.0.2.{number}{families}
exit
"""
    pe.frr.start("bgpd", config=locator + pe.config_file("frr.conf").read_text() + vpn)


def bgpd_sid(pe: Node, version: int) -> str:
    """The SID that bgpd says that it has allocated for the VRF red."""
    afi = "AFI_IP" if version == 4 else "AFI_IP6"
    line = re.compile(rf"\[{afi}\]\.tovpn_sid: ([0-9a-f:]+)$", re.MULTILINE)
    command = "show bgp segment-routing srv6"
    return str(wait_for(f"{pe.name}'s SID", lambda: line.search(pe.frr.vtysh(command)))[1])


def srv6d_sid(pe: Node, version: int) -> str:
    """The SID that srv6d has allocated for the VRF red."""

    def probe() -> Any:
        (red,) = (vpn for vpn in pe.srv6d.show("vpn") if vpn["vrf"] == "red")
        return red[f"sid_ipv{version}"]

    return str(wait_for(f"{pe.name}'s SID", probe))


def expect_sids(pe: Node, prefix: str, *sids: str) -> None:
    """Waits until srv6d forwards the prefix to exactly these SIDs."""
    __tracebackhide__ = True

    def probe() -> bool:
        routes = [route for route in pe.srv6d.show("routes") if route["to"] == prefix]
        paths = [path for route in routes if route["installed"] for path in route["paths"]]
        assert sorted(path["segments"] for path in paths) == sorted([sid] for sid in sids), routes
        return True

    wait_for(f"{pe.name}'s route to {prefix}", probe)


def expect_problem(pe: Node, what: str, field: str, text: str, **row: str) -> None:
    """Waits until a row of `srv6d show WHAT` has this text in a field."""
    __tracebackhide__ = True

    def probe() -> bool:
        rows = [found for found in pe.srv6d.show(what) if row.items() <= found.items()]
        assert any(text in (found[field] or "") for found in rows), rows
        return True

    wait_for(f"{pe.name} to say {text!r}", probe)


def expect_in_zebra(pe: Node, prefix: str, sid: str | None) -> None:
    """Waits until bgpd has given zebra this SID for a prefix of the VRF red, or no route.

    It need not be installed: the kernel may lack seg6.
    """
    __tracebackhide__ = True
    route: Any = sid and [{"protocol": "bgp", "nexthops": [{"seg6": {"segs": sid}}]}]
    family = "ipv6" if ":" in prefix else "ip"
    pe.frr.expect(f"show {family} route vrf red json", {prefix: route})


def expect_session(router: Node, neighbor: str, **fields: Any) -> Any:
    """Waits until bgpd shows the session as established, and returns what it shows."""
    __tracebackhide__ = True
    expected = {neighbor: {"bgpState": "Established", **fields}}
    return router.frr.expect(f"show bgp neighbors {neighbor} json", expected)[neighbor]
