"""FRR's uSID locators without a `format`, in which isisd's uA functions are 1 and 2.

h1 - r1 --- r3 - h3
       \\   /
        r2

r1 sends to h3 by way of r2 and itself. Packed, that is fc00:0:2:1:..., which is a uA of r2.
"""

from itertools import combinations
from pathlib import Path

import pytest

from topotests.lib import FrrRelease, Lab, traffic, wait_for
from topotests.lib._shared.patient import Patient
from topotests.lib.frr import ZEBRA_WITH_FPM

HERE = Path(__file__).parent
ROUTERS = (1, 2, 3)
H3 = "2001:db8:3::2"
DETOUR = ["fc00:0:2::", "fc00:0:1::", "fc00:0:3:fe06::"]
LISTS = {1: (3, DETOUR), 3: (1, ["fc00:0:1:fe06::"])}
FORMAT = "segment-routing\nsrv6\nlocators\nlocator main\nformat usid-f3216"


def frr_config(n, ports):
    interfaces = "".join(
        f"""interface {name}
 ipv6 router isis core
 isis network point-to-point
 isis hello-interval 1
exit
"""
        for name in ports
    )
    return (HERE / "frr.conf").read_text().replace("$n", str(n)) + interfaces


def srv6d_config(n, ports):
    config = f'fastpath.interfaces = {ports}\n[[locator]]\nname = "main"\n'
    if n in LISTS:
        site, segments = LISTS[n]
        config += f'[[sid]]\naddress = "fc00:0:{n}:fe06::"\nbehavior = "uDT6"\n'
        config += f'[[route]]\nto = "2001:db8:{site}::/64"\nsegments = {segments}\n'
    return config


@pytest.fixture(scope="module")
def lab():
    with Lab(HERE, FrrRelease.find("10.3")) as lab:
        routers = {n: lab.router(f"r{n}") for n in ROUTERS}
        for a, b in combinations(ROUTERS, 2):
            near = routers[a].interface(f"to{b}", f"2001:db8:c{a}{b}::{a}/64")
            lab.link(near, routers[b].interface(f"to{a}", f"2001:db8:c{a}{b}::{b}/64"), mtu=1600)
        for n in LISTS:
            host, near = lab.host(f"h{n}"), routers[n].interface("cust0", f"2001:db8:{n}::1/64")
            lab.link(near, host.interface("eth0", f"2001:db8:{n}::2/64"))
            host.ip(f"route add default via 2001:db8:{n}::1")
        for n, router in routers.items():
            ports = [f"to{other}" for other in ROUTERS if other != n]
            router.ip("link add sr0 up type bridge")
            router.frr.start(ZEBRA_WITH_FPM, "isisd", config=frr_config(n, ports))
            router.srv6d.start(srv6d_config(n, ports + ["cust0"] * (n in LISTS)))
        for n in ROUTERS:
            wait_for_sids(lab, n, "1", "2")
        yield lab


def wait_for_sids(lab, n, *functions):
    """Waits until a router has its uN, these uAs, and the direct routes to the others."""
    router = lab[f"r{n}"]
    sids = [f"fc00:0:{n}::", *(f"fc00:0:{n}:{function}::" for function in functions)]
    router.srv6d.expect("sids", [{"sid": sid, "installed": True} for sid in sids])

    def is_direct(other):
        routes = router.ip_json(f"-6 route show fc00:0:{other}::/48")
        return [route.get("dev") for route in routes] == [f"to{other}"]

    wait_for("IS-IS to converge", lambda: all(is_direct(it) for it in ROUTERS if it != n), 60)


def expect_detour(lab, sent):
    """Every packet visits both uNs, and the list is sent in this form."""
    r1, r2 = lab["r1"].srv6d, lab["r2"].srv6d
    lab["h1"].wait_for_ping(H3)
    before = r2.sid_packets(DETOUR[0]), r1.sid_packets(DETOUR[1])
    count = traffic.stream(lab["h1"], lab["h3"], H3, rounds=5, flows=4, burst=5)
    assert r2.sid_packets(DETOUR[0]) - before[0] >= count
    assert r1.sid_packets(DETOUR[1]) - before[1] >= count
    r1.expect("routes", [{"to": "2001:db8:3::/64", "paths": [{"sent": sent}]}])
    traffic.transfer(lab["h1"], lab["h3"], H3, 1 << 20)


def findings(patient):
    return [it for it in patient.report()["findings"] if it["check"] == "locators"]


def expect_findings(patient, *texts):
    def probe():
        found = findings(patient)
        assert len(found) == len(texts), found
        assert all(text in it["message"] for text, it in zip(texts, found, strict=True)), found
        return [found]

    return wait_for("doctor's findings", probe)[0]


def test_no_list_is_packed_into_a_ua_also_after_a_restart(lab):
    expect_detour(lab, DETOUR)
    lab["r1"].srv6d.restart()
    wait_for_sids(lab, 1, "1", "2")
    expect_detour(lab, DETOUR)


def test_doctor_names_each_router_and_its_command_lets_the_list_be_packed(lab):
    r1 = Patient(lab["r1"])
    others, own = expect_findings(r1, "fc00:0:2::/48 has fc00:0:2:", "Locator main")
    assert "fc00:0:3::/48" in others["message"]

    lab["r3"].frr.configure(FORMAT)
    r1.run(own["fix"])
    for n in (1, 3):
        wait_for_sids(lab, n, "e000", "e001")
    wait_for("r3's new LSP", lambda: "fc00:0:3::/48" not in findings(r1)[0]["message"])
    expect_findings(r1, "srv6d does not read IS-IS")

    lab["r2"].frr.configure(FORMAT)
    wait_for_sids(lab, 2, "e000", "e001")
    expect_findings(r1)
    expect_detour(lab, ["fc00:0:2:1:3:fe06::"])
