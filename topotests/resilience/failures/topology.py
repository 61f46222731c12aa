"""ce1 - pe1 - pe2 - ce2 with an L3VPN and an EVPN line. The locators are FRR's, and go by IS-IS.

pe1 also has `wan`, a host outside the SR domain, and `gw`, where the VRF's default route leads.
"""

from topotests.lib import Lab
from topotests.lib._shared.bgp_restart import topology as l3vpn
from topotests.lib._shared.l2vpn.topology import host
from topotests.lib._shared.l3vpn.topology import EAST, SITES, WEST, Site, locator_commands

WAN, GATEWAY, GATEWAY_V4 = "2001:db8:a::2", "2001:db8:b::2", "10.11.0.2"
# The far ends of the line.
STATIONS = "2001:db8:9::1", "2001:db8:9::2"


def frr_config(site: Site) -> str:
    return f"""
interface core
 ipv6 router isis core
 isis network point-to-point
 isis hello-interval 1
exit
router isis core
 net 49.0001.0000.0000.000{site.number}.00
 is-type level-2-only
 lsp-gen-interval 1
 log-adjacency-changes
 redistribute ipv6 babel level-2
exit
{locator_commands(site.locator)}
"""


def config(site: Site) -> str:
    near, far = site.number, 3 - site.number
    more = ', "wan", "red/gw"' if site == WEST else ""
    return f"""
dataplane = "fastpath"
fastpath.interfaces = ["core", "red/cust0", "port1"{more}]
fastpath.workers = 2
locator = [{{ name = "main" }}]
interface = [{{ name = "wan", external = true }}]

[[l3vpn]]
vrf = "red"
rd = "192.0.2.{near}:1"
import = ["65000:1"]
export = ["65000:1"]
redistribute = ["connected"]

[[l2vpn]]
name = "line"
interface = "port1"
rd = "192.0.2.{near}:2"
import = ["65000:2"]
export = ["65000:2"]
local-id = {near}
remote-id = {far}

[bgp]
asn = 65000
router-id = "192.0.2.{near}"
listen = "[::]:179"
neighbor = [{{ address = "fd00:c::{far}", asn = 65000 }}]
"""


def build(lab: Lab) -> None:
    l3vpn.build(lab)
    pe1, pe2, wan, gw = lab["pe1"], lab["pe2"], lab.host("wan"), lab.host("gw")
    lab.link(pe1.interface("wan", "2001:db8:a::1/64"), wan.interface("eth0", f"{WAN}/64"))
    wan.ip("route add default via 2001:db8:a::1")
    pe2.ip("route add 2001:db8:a::/64 via fd00:c::1")
    red = pe1.vrfs["red"]
    near = red.interface("gw", "2001:db8:b::1/64", "10.11.0.1/24")
    lab.link(near, gw.interface("eth0", f"{GATEWAY}/64", f"{GATEWAY_V4}/24"))
    red.ip(f"route add default via {GATEWAY}", f"route add default via {GATEWAY_V4}")
    # As many routers have it. srv6d's device would inherit it, and lose its routes in a crash.
    for family in ("ipv4", "ipv6"):
        red.sysctl(f"net.{family}.conf.default.ignore_routes_with_linkdown", 1)
    for site, far in (SITES, SITES[::-1]):
        pe = lab[site.pe]
        lab.link(host(lab, site.ce, "port1", site.number, 9), pe.interface("port1"))
        pe.ip(f"route del fc00:0:{far.number}::/48")
        # With -K, a new zebra leaves the last one's routes in the kernel for a while.
        pe.frr.start("zebra -K 600", "isisd", config=frr_config(site))
        pe.srv6d.configure(config(site))


def wait_for_services(lab: Lab) -> None:
    lab["ce1"].wait_for_ping(EAST.ce_address[6], timeout=90)
    lab["ce1"].wait_for_ping(STATIONS[1])
