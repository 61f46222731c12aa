"""isisd's SIDs on a router whose VRFs are namespaces, which FPM does not tell apart.

r1 --- r2 --- gateway      r2 has srv6d, the VRF red, and a default route.
"""

from pathlib import Path

import pytest
from scapy.layers.inet import UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether

from topotests.lib import FrrRelease, Lab, wait_for
from topotests.lib._shared.patient import Patient
from topotests.lib.frr import ZEBRA_WITH_FPM

from .test_isis import adjacency_sids, render

UN, UDT6 = "fc00:0:2::", "fc00:0:2:fe06::"
BURST = 20


@pytest.fixture(scope="module")
def lab():
    with Lab(Path(__file__).parent, FrrRelease.find("10.3")) as lab:
        r1, r2, gateway = lab.router("r1"), lab.router("r2"), lab.host("gateway")
        lab.link(r1.interface("to2", "fd00::1/64"), r2.interface("to1", "fd00::2/64"))
        lab.link(r2.interface("up0", "fd01::2/64"), gateway.interface("eth0", "fd01::1/64"))
        lab.link(r2.add_vrf("red").interface("cust0", "fd02::1/64"), gateway.interface("eth1"))
        r2.ip("route add default via fd01::1")
        # r1's node id is not 1, which is the function of r2's uA.
        for n, router, link in ((9, r1, "to2"), (2, r2, "to1")):
            router.ip("link add sr0 up type bridge")
            config = render("frr.conf", n=n) + render("interface.conf", name=link)
            router.frr.start(ZEBRA_WITH_FPM, "isisd", config=config)
        r2.srv6d.start('dataplane = "fastpath"\nfastpath.interfaces = ["to1", "up0", "red/cust0"]')
        wait_for("IS-IS to converge", lambda: r2.ip_json("-6 route show fc00:0:9::/48"), 60)
        yield lab


@pytest.fixture(scope="module")
def patient(lab):
    return Patient(lab["r2"])


def send(lab, destination):
    frame = Ether(dst=lab["r2"].interface("to1").mac()) / IPv6(src="fd00::1", dst=destination)
    lab["r1"].interface("to2").send([frame / UDP(dport=9)] * BURST)


def assert_shifts(lab, container):
    """To r1's locator, and nothing takes the default route."""
    with (
        lab["r1"].interface("to2").capture() as back,
        lab["gateway"].interface("eth0").capture() as default,
    ):
        send(lab, container)
        back.wait_for(lambda it: IPv6 in it and it[IPv6].dst == "fc00:0:9:77::", BURST)
    assert default.packets(lambda it: UDP in it) == []


def lost_sids(patient):
    findings = patient.report()["findings"]
    return [it["message"] for it in findings if it["check"] == "frr" and "SID" in it["message"]]


def test_the_un_and_the_ua_are_forwarded(lab):
    isis = {"protocol": "isis", "installed": True}
    lab["r2"].srv6d.expect("sids", [isis | {"sid": UN}, isis | {"behavior": "End.X"}], 20)
    assert_shifts(lab, "fc00:0:2:9:77::")
    assert_shifts(lab, adjacency_sids(lab["r2"])["to1"]["sid"][:-1] + "9:77::")


def test_a_sid_whose_vrf_is_unknown_drops_and_doctor_names_its_cure(lab, patient):
    srv6d = lab["r2"].srv6d
    srv6d.expect("sids", [{"sid": UDT6, "installed": False}])
    with srv6d.dropping("unreachable", BURST):
        send(lab, UDT6)
    assert '"winner": null' in srv6d.cli("lookup", UDT6, "--json")
    (message,) = lost_sids(patient)
    assert f"{UDT6}/64 (End.DT6, from static)" in message
    assert "give srv6d a [[sid]]" in message
    own = f'[[sid]]\naddress = "{UDT6}/64"\nbehavior = "End.DT6"\n'
    srv6d.reload(f"{srv6d.config()}\n{own}")
    assert lost_sids(patient) == []


def test_a_vrfs_route_with_the_same_prefix_leaves_the_sid_alone(lab):
    r2 = lab["r2"]

    def messages():
        return r2.srv6d.show("status")["frr"]["fpm"]["messages"]

    for verb in ("", "no "):
        before = messages()
        r2.frr.configure(f"vrf red\n {verb}ipv6 route {UN}/48 fd02::9\nexit-vrf")
        wait_for("zebra to tell of the route", lambda before=before: messages() > before)
        assert_shifts(lab, "fc00:0:2:9:77::")


def test_the_sids_come_back_from_saved_state_and_one_goes_with_its_adjacency(lab):
    r2 = lab["r2"]
    r2.srv6d.kill()
    with r2.frr.daemons["zebra"].paused():
        r2.srv6d.start()
        assert_shifts(lab, "fc00:0:2:9:77::")
    lab["r1"].interface("to2").set("down")
    wait_for("the uA to go", lambda: not adjacency_sids(r2))
    r2.srv6d.expect("sids", [{"sid": UN, "installed": True}])


def test_doctor_finds_that_isisd_has_no_interface_for_its_sid(lab, patient):
    r2 = lab["r2"]
    r2.ip("link del sr0")
    wait_for("the uN to go", lambda: UN not in {sid["sid"] for sid in r2.srv6d.show("sids")})
    (fix,) = (it["fix"] for it in patient.report()["findings"] if "interface sr0" in it["message"])
    patient.run(fix)
    r2.srv6d.expect("sids", [{"sid": UN, "installed": True}], 20)
    assert lost_sids(patient) == []
