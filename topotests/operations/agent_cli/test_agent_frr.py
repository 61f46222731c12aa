"""What the daemon takes from FRR, which starts late: pe1 runs it, and pe2 only listens."""

from pathlib import Path

import pytest

from topotests.lib import Lab, wait_for

HERE = Path(__file__).parent
CONFIG = """
dataplane = "fastpath"

[fastpath]
interfaces = ["core0"]

[[locator]]
name = "main"

[[route]]
vrf = "red"
to = "10.7.0.0/16"
segments = ["fc00:0:2:ff01::"]

[bgp]
asn = 65000

[[bgp.neighbor]]
address = "2001:db8::2"
asn = 65000
password = "hunter2"

[[l3vpn]]
vrf = "red"
rd = "65000:1"
import = ["65000:1"]
export = ["65000:1"]
redistribute = ["kernel", "connected"]
"""
SRV6 = "segment-routing\nsrv6\n"
LOCATOR = SRV6 + "locators\nlocator main\nprefix fc00:0:1::/64\n"
OWN_ROUTE = {"to": "10.1.0.0/24", "installed": True}


@pytest.fixture(scope="module")
def lab(frr):
    with Lab(HERE, frr) as lab:
        pe1, pe2 = lab.router("pe1"), lab.router("pe2")
        lab.link(pe1.interface("core0", "2001:db8::1/64"), pe2.interface("core0", "2001:db8::2/64"))
        for n, pe in enumerate([pe1, pe2], 1):
            customer = pe.add_vrf("red").interface("cust0", f"10.{n}.0.1/24")
            lab.link(customer, lab.host(f"ce{n}").interface("eth0"))
            pe.ip(f"route add fc00:0:{3 - n}::/48 via 2001:db8::{3 - n}")
        pe2.srv6d.start()
        pe1.srv6d.start(CONFIG, wait=False)

        pe1.srv6d.expect("sids", [{"sid": None, "installed": False}])
        assert "zebra is not connected" in pe1.srv6d.get("/ready")[1]
        assert "router id" in pe1.srv6d.show("neighbors")[0]["last_error"]
        pe1.ip("address add 192.0.2.11/32 dev lo")
        pe1.frr.start(config="")
        yield lab


@pytest.fixture
def pe1(lab):
    lab["pe1"].frr.configure(LOCATOR)
    lab["pe1"].srv6d.wait_until_ready()
    lab["pe2"].srv6d.expect("routes", [OWN_ROUTE])
    return lab["pe1"]


def test_the_router_id_is_frrs_and_a_new_one_does_not_reset_the_session(lab, pe1):
    pe1.frr.configure("ip router-id 192.0.2.12")
    # zebra sends this route after the id.
    pe1.vrfs["red"].ip("route add 10.6.0.0/16 dev cust0")
    lab["pe2"].srv6d.expect("routes", [{"to": "10.6.0.0/16"}])
    assert lab["pe2"].srv6d.show("neighbors")[0]["router_id"] == "192.0.2.11"
    assert pe1.srv6d.metric("srv6d_frr_connected") == 1
    pe1.vrfs["red"].ip("route del 10.6.0.0/16")
    lab["pe2"].srv6d.restart()
    lab["pe2"].srv6d.expect("neighbors", [{"router_id": "192.0.2.12"}])


def test_its_own_kernel_routes_are_not_exported(lab, pe1):
    ours = {prefix: [{"protocol": "kernel"}] for prefix in ("10.2.0.0/24", "10.7.0.0/16")}
    pe1.frr.expect("show ip route vrf red json", ours)
    # This one has the metric of a configured route, and zebra sends it after them.
    pe1.vrfs["red"].ip("route add 10.8.0.0/16 dev cust0 metric 10")
    routes = lab["pe2"].srv6d.expect("routes", [{"to": "10.8.0.0/16"}])
    assert [route["to"] for route in routes] == ["10.1.0.0/24", "10.8.0.0/16"]
    pe1.vrfs["red"].ip("route del 10.8.0.0/16")


def test_sids_and_routes_go_and_return_with_the_locator(lab, pe1):
    sids = [{"sid": sid["sid"], "installed": True} for sid in pe1.srv6d.show("sids")]
    pe1.frr.configure(SRV6 + "locators\nno locator main")
    pe1.srv6d.expect("sids", [{"installed": False, "problem": "FRR has no locator main"}] * 2)
    lab["pe2"].srv6d.expect("routes", [])
    wait_for("zebra to lose it", lambda: "fc00:0:1::/64" not in pe1.frr.vtysh("show ipv6 route"))
    pe1.frr.configure(LOCATOR)
    pe1.srv6d.expect("sids", sids)
    lab["pe2"].srv6d.expect("routes", [OWN_ROUTE])


def test_the_outer_source_is_frrs(pe1, frr):
    if frr.major < 10:
        pytest.skip("this FRR has no encapsulation source")
    pe1.frr.configure(SRV6 + "encapsulation\nsource-address fc00:0:1::5")
    pe1.srv6d.expect("status", {"source_address": "fc00:0:1::5", "source_origin": "frr"})


def test_a_function_that_staticd_holds_is_passed_over(pe1, frr):
    if frr.major < 10:
        pytest.skip("this FRR has no SID manager")
    taken = "fc00:0:1:0:ff03::"
    pe1.frr.configure(SRV6 + f"static-sids\nsid {taken}/80 locator main behavior uDT6 vrf default")
    pe1.srv6d.configure(CONFIG + '[[sid]]\nlocator = "main"\nbehavior = "End"\n')
    pe1.srv6d.cli("reload")
    pe1.srv6d.expect("sids", [{"behavior": "End", "sid": "fc00:0:1:0:ff04::", "installed": True}])


def test_under_a_usid_format_old_functions_stay_and_new_ones_are_explicit(lab, pe1, frr):
    if frr.major < 10:
        pytest.skip("this FRR has no SID formats")
    pe1.frr.configure(SRV6 + "locators\nno locator main")
    usid = "locators\nlocator main\nprefix fc00:0:1::/48\nformat usid-f3216"
    pe1.frr.configure(SRV6 + usid)
    pe1.srv6d.expect("locators", [{"prefix": "fc00:0:1::/48", "usid": True}])
    lab["pe2"].srv6d.expect("routes", [OWN_ROUTE | {"paths": [{"segments": ["fc00:0:1:ff01::"]}]}])
    pe1.srv6d.configure(CONFIG + '[[sid]]\nlocator = "main"\nbehavior = "uDT46"\n')
    pe1.srv6d.cli("reload")
    pe1.srv6d.expect("sids", [{"sid": "fc00:0:1:fe01::", "installed": True}])
