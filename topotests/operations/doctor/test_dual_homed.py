"""The primary PE of a dual-homed site takes its traffic back, once doctor's command has run.

h --- pe1 ====== pe2       pe1 has FRR, and eBGP with ce. pe2 has static routes to the site.
        `-- ce --'
"""

from ipaddress import ip_address
from pathlib import Path

import pytest

from topotests.lib import Lab, wait_for
from topotests.lib._shared.bgp import join
from topotests.lib._shared.patient import Patient

SITE = {"ipv4": "10.9.0.0/24", "ipv6": "2001:db8:9::/64"}
SERVERS = "10.9.0.1", "2001:db8:9::1"
NEIGHBORS = {"ipv4": "10.1.0.{}", "ipv6": "2001:db8:1::{}"}
SRV6D = """
dataplane = "fastpath"
source-address = "fc00:0:{n}::1"
frr.enabled = {has_frr}
fastpath = {{ workers = 1, interfaces = ["core1", "red/cust0"{more}] }}
locator = [{{ name = "main", prefix = "fc00:0:{n}::/48" }}]

[bgp]
asn = 65000
router-id = "192.0.2.{n}"
listen = "[::]:179"
neighbor = [{{ address = "fd00:1::{other}", asn = 65000, connect-retry = 1 }}]

[[l3vpn]]
vrf = "red"
rd = "65000:{n}"
import = ["65000:1"]
export = ["65000:1"]
redistribute = ["{source}"]
"""
ONLY_THE_METRIC = "bgp route-map delay-timer 1\nroute-map imported permit 10\n match metric 9252\n"
PE, CE = "router bgp 65000 vrf red", "router bgp 65101"


def bgpd(head, own, other, asn, line):
    text = f"{head}\n bgp router-id 10.1.0.{own}\n no bgp ebgp-requires-policy\n"
    text += " no bgp default ipv4-unicast\n"
    for family, address in NEIGHBORS.items():
        neighbor = f"neighbor {address.format(other)}"
        text += f" {neighbor} remote-as {asn}\n {neighbor} timers connect 1\n"
        text += f" address-family {family} unicast\n  {neighbor} activate\n"
        text += f"  {line}\n exit-address-family\n"
    return text + "exit\n"


def addresses(link, host):
    return f"10.{link}.0.{host}/24", f"2001:db8:{link}::{host}/64"


@pytest.fixture(scope="module")
def patient(frr):
    with Lab(Path(__file__).parent, frr) as lab:
        pe1, pe2, ce, h = lab.router("pe1"), lab.router("pe2"), lab.router("ce"), lab.host("h")
        join(pe1, pe2, link=1)
        for n, pe in enumerate((pe1, pe2), 1):
            port = pe.add_vrf("red").interface("cust0", *addresses(n, 1))
            lab.link(port, ce.interface(f"to-pe{n}", *addresses(n, 2)))
            pe.ip("link set core1 mtu 1600", f"route add fc00:0:{3 - n}::/48 via fd00:1::{3 - n}")
        port = pe1.vrfs["red"].interface("cust1", *addresses(3, 1))
        lab.link(port, h.interface("eth0", *addresses(3, 2)))
        lab.link(ce.interface("lan0", *addresses(9, 1)), ce.interface("lan1"))
        h.ip("route add default via 10.3.0.1", "route add default via 2001:db8:3::1")
        ce.ip("route add default via 10.1.0.1", "route add default via 2001:db8:1::1")
        for prefix, gateway in zip(SITE.values(), ("10.2.0.2", "2001:db8:2::2"), strict=True):
            pe2.vrfs["red"].ip(f"route add {prefix} via {gateway} proto static")
        line = "redistribute kernel route-map imported"
        pe1.frr.start("bgpd", config=ONLY_THE_METRIC + bgpd(PE, 1, 2, 65101, line))
        ce.frr.start("bgpd", config=bgpd(CE, 2, 1, 65000, ""))
        more = ', "red/cust1"'
        pe1.srv6d.start(SRV6D.format(n=1, other=2, has_frr="true", more=more, source="bgp"))
        pe2.srv6d.start(SRV6D.format(n=2, other=1, has_frr="false", more="", source="static"))
        yield Patient(pe1)


def expect_traffic_by(lab, link):
    def arrives(server):
        with lab["ce"].interface(link).capture() as capture:
            assert lab["h"].pings(server)
        return any(ip_address(server).packed in frame for frame in capture.frames())

    for server in SERVERS:
        wait_for(f"traffic for {server} to come by {link}", lambda it=server: arrives(it))


def fail_and_return(lab):
    """The CE stops telling pe1 of the site, and tells it again when pe2 has taken over."""

    def announce(is_on):
        running = lab["ce"].frr.vtysh("show running-config")
        for family, prefix in SITE.items():
            if is_on != (f"network {prefix}" in running):
                line = f"network {prefix}" if is_on else f"no network {prefix}"
                lab["ce"].frr.configure(f"{CE}\naddress-family {family} unicast\n{line}")

    def expect_path(path):
        for family, prefix in SITE.items():
            command = f"show bgp vrf red {family} unicast {prefix} json"
            lab["pe1"].frr.expect(command, {"paths": [path]})

    announce(False)
    expect_path({"sourced": True})
    expect_traffic_by(lab, "to-pe2")
    announce(True)
    expect_path({"aspath": {"string": "65101"}})


def expect_primary(lab):
    expect_traffic_by(lab, "to-pe1")
    lab["pe2"].srv6d.expect("vpn", [{"vrf": "red", "imported": 2}])


def expect_unmended(lab):
    """From FRR 10.6 bgpd compares distances first, by which an eBGP neighbor's route wins."""
    expect_traffic_by(lab, "to-pe2" if lab["pe1"].frr.release.series < (10, 6) else "to-pe1")


def test_the_route_map_is_mended_and_the_primary_takes_the_traffic_back(patient):
    lab = patient.node.lab
    fail_and_return(lab)
    patient.finding("frr", "warning", "In VRF red, bgpd prefers")
    expect_unmended(lab)
    patient.mend("frr", "warning", "In VRF red, bgpd prefers")
    expect_primary(lab)
    fail_and_return(lab)
    expect_primary(lab)


def test_a_redistribution_without_a_route_map_is_given_one(patient):
    lab = patient.node.lab
    for family in SITE:
        lines = "no redistribute kernel\nredistribute kernel"
        patient.node.frr.configure(f"{PE}\naddress-family {family} unicast\n{lines}")
    fail_and_return(lab)
    expect_unmended(lab)
    patient.mend("frr", "warning", "In VRF red, bgpd prefers")
    expect_primary(lab)
