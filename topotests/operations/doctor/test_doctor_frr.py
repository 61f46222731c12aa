"""Faults between srv6d and FRR are found and mended, on each FRR release."""

import socket
import threading
from pathlib import Path

import pytest

from topotests.lib import Lab, wait_for
from topotests.lib._shared.patient import Patient

HERE = Path(__file__).parent
LOCATOR = "fc00:0:1::/64"
FRR = f"""
segment-routing
 srv6
  locators
   locator main
    prefix {LOCATOR}
"""
SRV6D = """
dataplane = "fastpath"

[fastpath]
interfaces = ["core0"]

[[locator]]
name = "main"

[frr]
vtysh = true
"""
# For each protocol: how to turn it on and off, a line that advertises the locator without
# redistributing srv6d's route, and the command that shows what it advertises.
PROTOCOLS = {
    "isis": (
        "router isis core\nnet 49.0001.0000.0000.0001.00\nis-type level-1\nlsp-gen-interval 1\n"
        "interface core0\nipv6 router isis core\nrouter isis core",
        "no router isis core",
        "redistribute ipv6 static level-1",
        "show isis database detail",
    ),
    "ospf6": (
        "router ospf6\nospf6 router-id 192.0.2.1",
        "no router ospf6",
        "redistribute static",
        "show ipv6 ospf6 database as-external detail",
    ),
    "bgp": (
        "router bgp 65000\nbgp router-id 192.0.2.1\nneighbor fd00::2 remote-as 65000\n"
        "address-family ipv6 unicast\nneighbor fd00::2 activate",
        "no router bgp 65000",
        "network fc00:0:1::/48",
        "show bgp ipv6 unicast",
    ),
}


@pytest.fixture(scope="module")
def patient(frr):
    with Lab(HERE, frr) as lab:
        r1, n = lab.router("r1"), lab.host("n")
        lab.link(r1.interface("core0", "fd00::1/64"), n.interface("core0", "fd00::2/64"))
        r1.frr.start("isisd", "ospf6d", "bgpd", "pathd", "babeld", config=FRR)
        if frr.root != Path("/"):
            r1.run("mount -t tmpfs tmpfs /etc/frr")
        r1.path("/etc/frr/daemons").write_text("babeld=no\npathd=no\n")
        for name in ("pathd", "babeld"):
            r1.frr.daemons[name].stop()
        r1.srv6d.start(SRV6D)
        yield Patient(r1)


@pytest.fixture
def r1(patient):
    patient.expect_healthy()
    yield patient.node
    if not patient.node.srv6d.config().endswith(SRV6D):
        patient.node.srv6d.configure(SRV6D)
        patient.run("systemctl restart srv6d")


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_locator_that_is_not_advertised_is_once_the_command_has_run(patient, r1, protocol):
    on, off, otherwise, show = PROTOCOLS[protocol]
    r1.frr.configure(on)
    fix = patient.mend("locators", "error", f"No protocol advertises locator main ({LOCATOR})")
    if protocol != "isis":  # isisd makes its first full LSP only after 30 seconds.
        wait_for("the advertisement", lambda: LOCATOR in r1.frr.vtysh(show))
        line = fix.split("'")[-2]
        r1.frr.configure(f"{on}\nno {line}")
        patient.finding("locators", "error", "No protocol advertises")
        # A shorter prefix that holds the locator will do.
        r1.frr.configure(f"ipv6 route fc00:0:1::/48 blackhole\n{on}\n{otherwise}")
        patient.expect_healthy()
        r1.frr.configure("no ipv6 route fc00:0:1::/48 blackhole")
    r1.frr.configure(off)


def test_a_static_route_and_a_route_map_that_hide_the_locator_are_named(patient, r1):
    on, off, _, show = PROTOCOLS["bgp"]
    r1.frr.configure(f"{on}\nredistribute babel\nipv6 route {LOCATOR} blackhole")
    patient.mend("locators", "error", "zebra prefers a static route")
    r1.frr.configure("bgp route-map delay-timer 1\nroute-map out deny 10")
    r1.frr.configure(f"{on}\nredistribute babel route-map out")
    patient.mend("locators", "error", "The route-map out keeps it out")
    assert LOCATOR in r1.frr.vtysh(show)
    r1.frr.configure(off)


def test_a_locator_that_frr_lacks_gets_a_command_to_complete(patient, r1):
    r1.srv6d.reload(
        SRV6D.replace("main", "second") + '[[sid]]\nlocator = "second"\nbehavior = "End"'
    )
    assert "srv6d is not ready" in patient.report()["findings"][0]["message"]
    message = patient.finding("locators", "error", "no locator second with a prefix")["message"]
    patient.run(message.splitlines()[-1].replace("PREFIX", "fc00:1:1::/64"))
    patient.expect_healthy()


@pytest.mark.parametrize(
    ("line", "severity", "words"),
    [
        ('run-dir = "/run/elsewhere"', "error", "One runs in /var/run/frr"),
        ('version = "9.1"', "warning", "speak the ZAPI of 9.1"),
    ],
)
def test_a_wrong_setting_is_corrected(patient, r1, line, severity, words):
    r1.srv6d.configure(f"{SRV6D}{line}\n")
    patient.mend("frr", severity, words)


def test_an_unknown_release_gets_the_nearest_dialect(patient, r1):
    """A stand-in for a zebra of the future, which only doctor talks to."""

    def answer(listener):
        while True:
            try:
                client, _ = listener.accept()
            except OSError:
                return
            with client:
                is_version = b"version" in client.recv(100)
                text = b"FRRouting 10.19 (r1)\n" if is_version else b'{"locators": []}'
                client.sendall(text + bytes(4))

    r1.path("/run/future").mkdir(exist_ok=True)
    with socket.socket(socket.AF_UNIX) as vty, socket.socket(socket.AF_UNIX) as zapi:
        vty.bind(str(r1.path("/run/future/zebra.vty")))
        zapi.bind(str(r1.path("/run/future/zserv.api")))
        vty.listen()
        threading.Thread(target=answer, args=[vty], daemon=True).start()
        r1.srv6d.configure('dataplane = "kernel"\n[frr]\nrun-dir = "/run/future"\n')
        r1.srv6d.stop()
        fix = patient.finding("frr", "error", 'ZAPI of FRR "10.19"')["fix"]
        patient.run(fix.partition(" && ")[0])
        patient.expect_healthy()
        vty.shutdown(socket.SHUT_RDWR)


def test_the_daemon_whose_route_type_is_borrowed_is_noticed(patient, r1):
    r1.frr.start_daemons("babeld")
    assert "openfabric" in patient.mend("frr", "error", "babeld runs")
    r1.frr.daemons["babeld"].stop()


def test_a_file_in_the_place_of_pathds_socket_is_moved_away(patient, r1):
    r1.path("/run/frr/notes").touch()
    r1.path("/run/frr/notes").replace(r1.path("/run/frr/pathd.vty"))
    patient.mend("frr", "error", "is not a socket")


def test_a_real_pathd_is_turned_off(patient, r1):
    r1.path("/etc/frr/daemons").write_text("babeld=no\npathd=yes\n")
    r1.frr.start_daemons("pathd")
    patient.mend("frr", "error", "a real pathd runs")


def test_a_zebra_that_is_gone_or_has_lost_its_socket_is_restarted(patient, r1):
    r1.path("/run/frr/zserv.api").unlink()
    assert patient.finding("frr", "error", "has no socket")["fix"] == "systemctl restart frr"
    r1.frr.daemons["zebra"].stop()
    patient.mend("frr", "error", "zebra does not answer")


def test_without_seg6_frrs_own_srv6_gets_its_fpm(patient, r1):
    if not r1.attempt("ip route add 100::/64 encap seg6local action End dev core0").returncode:
        pytest.skip("this kernel has seg6, and srv6d needs no FPM")
    srv6 = "router bgp 65000\n segment-routing srv6\n  locator main\n"
    r1.frr.configure(srv6)
    settings = r1.path("/etc/frr/daemons")
    settings.write_text('zebra_options="  -A 127.0.0.1"\n')
    fix = patient.finding("frr", "error", "has not loaded dplane_fpm_nl")["fix"]
    patient.run(fix.removesuffix(" && systemctl restart frr"))
    zebra = r1.run(["sh", "-c", ". /etc/frr/daemons && echo zebra $zebra_options"])
    patient.stop_frr()
    r1.frr.start(zebra, "bgpd", config=FRR + srv6)
    patient.mend("frr", "error", "zebra has no `fpm address`")
    r1.srv6d.expect("status", {"frr": {"fpm": {"connected": True}}})
