"""The kernel back end where the kernel need not have seg6."""

from pathlib import Path

import pytest

from topotests.lib import Lab, wait_for
from topotests.lib._shared import frames as f
from topotests.lib._shared.bench import CORE0, CORE1, CORE2, Bench, probe

PLAIN = """
route = [
    { to = "2001:db8:50::/48", via = "2001:db8:11::2" },
    { to = "2001:db8:50::/48", from = "2001:db8:110::/48", via = "2001:db8:12::2" },
]
"""
STEERED = 'to = "2001:db8:51::/48", segments = ["fc00:0:2:d::"]'


@pytest.fixture
def plain():
    with Lab(Path(__file__).parent) as lab:
        yield Bench(lab, "r1", vrf=False)


@pytest.fixture
def router():
    with Lab(Path(__file__).parent) as lab:
        yield lab.router("r1")


def has_seg6(router):
    route = "ip -4 route add 192.0.2.1 encap seg6 mode encap segs 100::2 dev lo table 7000"
    return router.attempt(route).returncode == 0


def test_source_specific_routes_need_no_seg6(plain):
    plain.start("kernel", PLAIN)
    for source, exit in ((CORE0.behind[6], CORE2), ("2001:db8:113::1", CORE1)):
        packet = probe(source, "2001:db8:50::1")
        assert plain.forward(CORE0.inbound(packet)) == [exit.outbound(f.aged(packet))]


def test_a_source_specific_route_does_not_hide_anothers_route_from_other_sources(plain):
    prefix, packet = "2001:db8:52::/48", probe("2001:db8:113::1", "2001:db8:52::1")

    def leaves_by(port):
        return [frame.port for frame in plain.forward(CORE0.inbound(packet))] == [port.name]

    plain.start("kernel", PLAIN)
    plain.router.ip(f"route add {prefix} via {CORE1.neighbor[6]}")
    with plain.also(
        "route", f'to = "{prefix}", from = "2001:db8:110::/48", via = "2001:db8:13::2"'
    ):
        assert leaves_by(CORE1)
        plain.router.ip(f"route replace {prefix} via {CORE2.neighbor[6]}")
        wait_for("the packet to follow", lambda: leaves_by(CORE2))
        plain.router.ip(f"route replace blackhole {prefix}")
        wait_for("the packet to vanish", lambda: plain.forward(CORE0.inbound(packet)) == [])
    assert plain.router.ip_json(f"-6 route show {prefix} protocol 86") == []


def test_a_seg6_route_is_installed_or_its_refusal_shows_the_way_out(plain):
    plain.start("kernel", PLAIN)
    with plain.also("route", STEERED):
        *others, steered = plain.srv6d.show("routes")
        in_kernel = plain.router.ip_json("-6 route show 2001:db8:51::/48")
    assert [route["installed"] for route in others] == [True, True]
    assert steered["installed"] == bool(in_kernel) == has_seg6(plain.router)
    if not in_kernel:
        assert "CONFIG_IPV6_SEG6_LWTUNNEL" in steered["problem"]
        assert 'dataplane = "fastpath"' in steered["problem"]


@pytest.mark.parametrize("kernel", ["the host's", pytest.param("seg6", marks=pytest.mark.seg6)])
@pytest.mark.parametrize("config", ["plain", "steered", "beyond Linux", "tagged"])
def test_auto_takes_the_kernel_if_it_can_do_everything_and_says_why(router, kernel, config):
    seg6 = has_seg6(router)
    assert seg6 or kernel != "seg6"
    lines, lacking = {
        "plain": (PLAIN, None),
        "steered": (f"route = [{{ {STEERED} }}]", None),
        "beyond Linux": (
            'sid = [{ address = "fc00::e", behavior = "End", flavors = ["usd"] }]',
            "usd",
        ),
        "tagged": (
            'sid = [{ address = "fc00::d", behavior = "End.DX2", interface = "lo", vlan = 7 }]',
            "there is no VLAN device",
        ),
    }[config]
    if config != "plain" and not seg6:
        lacking = "CONFIG_IPV6_SEG6_LWTUNNEL"
    router.srv6d.start(f'dataplane = "auto"\nfrr.enabled = false\n{lines}', wait=False)
    router.srv6d.expect("status", {"dataplane": "fastpath" if lacking else "kernel"})
    (said,) = (
        line for line in router.srv6d.process.log().splitlines() if "forwarding with" in line
    )
    assert (lacking or "the kernel") in said
    assert "because" in said


def lost_notifications(router):
    """The Drops column of /proc/net/netlink."""
    rows = router.run("cat /proc/net/netlink").splitlines()[1:]
    return sum(int(row.split()[8]) for row in rows)


def test_a_deletion_that_was_lost_in_a_netlink_overrun_is_mended(plain):
    plain.start("kernel", PLAIN)
    router, own = plain.router, "-6 route show protocol 86"
    before = router.ip_json(own)
    noise = [f"route {verb} blackhole 2001:db8:99::/48" for verb in ("add", "delete")] * 5000

    def overflowing():
        router.ip(*noise)
        return lost_notifications(router)

    with plain.srv6d.process.paused():
        lost = wait_for("srv6d's socket to overflow", overflowing, timeout=120)
        router.ip("route delete 2001:db8:50::/48 from 2001:db8:110::/48")
        assert lost_notifications(router) > lost
        assert router.ip_json(own) != before
    wait_for("the repair", lambda: router.ip_json(own) == before)


def test_auto_takes_the_fast_path_for_an_interface_in_a_vrf_that_may_become_a_namespace(router):
    router.srv6d.start('frr.enabled = false\nfastpath.interfaces = ["late/cust0"]', wait=False)
    router.srv6d.process.wait_for_log("the fast path, because the VRF late does not exist yet")
