"""Faults of FRR 10.5 and later are named, and those releases that lack them have no finding."""

from pathlib import Path

import pytest

from topotests.lib import FrrRelease, Lab, wait_for
from topotests.lib._shared.patient import Patient

FRR = """
segment-routing
 srv6
  locators
   locator odd
    prefix fc00:0:1::/64 func-bits 20
   exit
   locator micro
    prefix fc01:0:1::/48
    format usid-f3216
"""
SRV6D = """
dataplane = "fastpath"
fastpath.interfaces = ["core0"]
frr.fpm = false
locator = [{ name = "odd" }, { name = "micro" }]
sid = [
    { locator = "odd", behavior = "End" },
    { address = "fc01:0:1:e000::", behavior = "End.DT6", vrf = "default" },
]
"""
BGP = "router bgp 65000\nbgp router-id 192.0.2.1\n"


@pytest.fixture(scope="module")
def patient():
    with Lab(Path(__file__).parent, FrrRelease.find("10.3")) as lab:
        r1 = lab.router("r1")
        lab.link(r1.interface("core0", "fd00::1/64"), lab.host("n").interface("core0"))
        r1.add_vrf("red")
        r1.frr.start("bgpd", config=FRR)
        r1.srv6d.start(SRV6D)
        yield Patient(r1)


def severities(patient, words):
    """Of the findings with these words. There may be others, since nothing forwards for bgpd."""
    return [it["severity"] for it in patient.report()["findings"] if words in it["message"]]


def bgpds_sid(frr, locator, index):
    frr.configure(f"{BGP}segment-routing srv6\nlocator {locator}")
    frr.configure(f"router bgp 65000 vrf red\nsid vpn per-vrf export {index}")

    def probe():
        lines = frr.vtysh("show bgp segment-routing srv6").splitlines()
        return [line.split()[-1] for line in lines if "tovpn_sid: fc" in line]

    return wait_for("bgpd's SID", probe)[0]


@pytest.fixture
def r1(patient):
    patient.expect_healthy()
    return patient.node


def test_srv6ds_sids_have_the_values_that_it_chose(r1):
    sids = ("fc00:0:1:0:fff0:1000::", "fc01:0:1:e000::")
    r1.srv6d.expect("sids", [{"sid": sid, "installed": True} for sid in sids])


def test_graceful_restart_without_the_vpn_families_is_named(patient, r1):
    vpn = "neighbor fd00::2 remote-as 65000\naddress-family ipv6 vpn\nneighbor fd00::2 activate"
    r1.frr.configure(f"{BGP}bgp graceful-restart\n{vpn}")
    is_at_fault = r1.frr.release.series >= (10, 5)
    assert severities(patient, "assume-graceful-restart") == ["warning"] * is_at_fault
    r1.frr.configure(f"{BGP}no neighbor fd00::2")


def test_a_function_that_zebra_misreads_for_bgpd_is_named(patient, r1):
    is_misread = bgpds_sid(r1.frr, "odd", 0x12345) != "fc00:0:1:0:1234:5000::"
    assert severities(patient, "misreads a function") == ["warning"] * is_misread
    r1.frr.configure("router bgp 65000 vrf red\nno sid vpn per-vrf export")
    r1.frr.configure(f"{BGP}no segment-routing srv6")


def test_a_stated_sid_that_zebra_gives_to_bgpd_is_named(patient, r1):
    if r1.frr.release.series < (10, 4):
        pytest.skip("this FRR does not list its SIDs")
    assert bgpds_sid(r1.frr, "micro", "auto") == "fc01:0:1:e000::"
    assert severities(patient, "given the SID fc01:0:1:e000:: to FRR's bgp") == ["error"]
