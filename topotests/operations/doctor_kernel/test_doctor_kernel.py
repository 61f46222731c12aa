"""What doctor finds with the kernel back end, which needs seg6 and VRF devices.

r1's links all lead to n: the core, one in the VRF red, and one in the default VRF.
"""

import socket
from pathlib import Path

import pytest

from topotests.lib import Lab
from topotests.lib._shared.patient import Patient

pytestmark = pytest.mark.seg6

HERE = Path(__file__).parent
IN_DEFAULT_VRF = """
[[sid]]
address = "fc00:0:1:d0::"
behavior = "End.DT4"

[[route]]
to = "10.2.0.0/24"
segments = ["fc00:0:2:d0::"]
"""


@pytest.fixture(scope="module")
def patient():
    with Lab(HERE) as lab:
        r1, n = lab.router("r1"), lab.host("n")
        red = r1.add_vrf_device("red", 10)
        lab.link(r1.interface("core0", "fd00::1/64"), n.interface("core0", "fd00::2/64"), mtu=1564)
        lab.link(red.interface("cust0", "10.1.0.1/24"), n.interface("cust0", "10.1.0.2/24"))
        lab.link(r1.interface("cust1", "10.3.0.1/24"), n.interface("cust1", "10.3.0.2/24"))
        r1.ip("route add fc00:0:2::/48 via fd00::2")
        n.ip(
            "route add fc00:0:1::/48 via fd00::1",
            "address add 10.2.0.2/32 dev lo",
            "route add 10.1.0.1 encap seg6 mode encap segs fc00:0:1:d4:: dev core0 src 10.2.0.2",
            "route add 10.3.0.1 encap seg6 mode encap segs fc00:0:1:d0:: dev core0 src 10.2.0.2",
        )
        r1.srv6d.configure()
        yield Patient(r1)


@pytest.fixture
def r1(patient):
    patient.node.srv6d.start()
    yield patient.node
    patient.node.srv6d.kill()


def test_what_srv6d_sets_itself_is_no_fault_before_its_first_start(patient):
    report = patient.report()
    assert (report["dataplane"], report["findings"], report["unchecked"]) == ("kernel", [], [])


def test_each_setting_that_changes_under_the_installed_state_is_put_back(patient, r1):
    # The kernel goes on forwarding, and a running srv6d would mend one of these itself.
    r1.srv6d.stop()
    changed = {
        "net.ipv4.ip_forward": ("forwarding", 0),
        "net.ipv6.conf.all.forwarding": ("forwarding", 0),
        "net.ipv6.seg6_flowlabel": ("seg6", 0),
        "net.ipv6.conf.cust0.seg6_require_hmac": ("seg6", 0),
        "net.ipv6.conf.core0.seg6_require_hmac": ("seg6", 1),
        "net.vrf.strict_mode": ("vrf-strict-mode", 0),
    }
    for name, (_, value) in changed.items():
        r1.sysctl(name, value)
    r1.ip("link add name spare type vrf table 10", "link set dev core0 mtu 1563")
    findings = patient.report()["findings"]
    assert {(it["check"], it["fix"]) for it in findings} == {
        *((check, f"sysctl -w {name}={1 - value}") for name, (check, value) in changed.items()),
        ("vrf-strict-mode", "ip link delete dev spare"),
        ("mtu", "ip link set dev core0 mtu 1564"),
    }
    assert sum(it["severity"] == "warning" for it in findings) == 1
    patient.run(" && ".join(it["fix"] for it in findings))
    patient.expect_healthy()


def test_the_reverse_path_filter_is_named_where_it_drops_and_only_there(patient, r1):
    def arrivals(*first):
        """Sends to these addresses, and then to the VRF's, whose packet shows that all are in."""
        with (
            r1.vrf_devices["red"].open_socket(socket.AF_INET, socket.SOCK_DGRAM) as in_vrf,
            r1.lab["n"].open_socket(socket.AF_INET, socket.SOCK_DGRAM) as sender,
        ):
            in_vrf.bind(("10.1.0.1", 7))
            before = r1.kernel_counters()["UdpNoPorts"]
            for address in first:
                sender.sendto(b"", (address, 9))
            sender.sendto(b"last", ("10.1.0.1", 7))
            assert in_vrf.recv(10) == b"last"
        return r1.kernel_counters()["UdpNoPorts"] - before

    r1.sysctl("net.ipv4.conf.all.rp_filter", 1)
    arrivals()
    patient.expect_healthy()

    r1.sysctl("net.ipv4.conf.all.rp_filter", 2)
    r1.srv6d.reload(r1.srv6d.config() + IN_DEFAULT_VRF)
    assert arrivals("10.3.0.1") == 0
    patient.mend("rp-filter", "error", "filter on core0 drops")
    assert arrivals("10.3.0.1") == 1
    assert r1.run("sysctl -n net.ipv4.conf.cust1.rp_filter") == "2\n"


def test_bgpds_own_sids_need_strict_mode_whatever_the_back_end(patient):
    r1 = patient.node
    r1.srv6d.configure('dataplane = "fastpath"')
    r1.sysctl("net.vrf.strict_mode", 0)
    config = "router bgp 1 vrf red\n address-family ipv6 unicast\n  sid vpn export auto\n"
    r1.frr.start("bgpd", config=config)
    patient.mend("vrf-strict-mode", "error", "Linux refuses")
