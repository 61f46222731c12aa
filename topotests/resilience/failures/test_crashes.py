"""srv6d on the fast path, its BGP peer and zebra are killed while traffic flows."""

import time
from contextlib import contextmanager
from pathlib import Path

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether

from topotests.lib import Lab, scaled, traffic, wait_for
from topotests.lib._shared.bgp import expect_problem
from topotests.lib._shared.bgp_restart.topology import is_helping, losing_nothing
from topotests.lib._shared.l3vpn.topology import EAST, SITES, WEST
from topotests.lib.srv6d import CONFIG

from . import topology
from .topology import STATIONS, WAN

SWEPT = "removing what an earlier run left"
NO_BGP = """table inet mute {
    chain in { type filter hook input priority 0; iifname core meta l4proto tcp drop; }
}"""


@pytest.fixture(scope="module")
def started(frr):
    with Lab(Path(__file__).parent, frr) as lab:
        topology.build(lab)
        for site in SITES:
            lab[site.pe].srv6d.start()
        yield lab


@pytest.fixture
def lab(started):
    topology.wait_for_services(started)
    return started


def sids(pe):
    return {sid["behavior"]: sid["sid"] for sid in pe.srv6d.show("sids") if sid["installed"]}


def announced(pe):
    routes = pe.frr.json("show ipv6 route json").items()
    return {to for to, all_ in routes if any(it["protocol"] == "babel" for it in all_)}


def leftovers(pe):
    red = pe.vrfs["red"]
    links = [it["ifname"] for it in pe.ip_json("link") + red.ip_json("link")]
    tables = pe.run("nft list tables") + red.run("nft list tables")
    return [name for name in links + tables.split() if name.startswith("srv6d")]


@contextmanager
def without_bgp(pe):
    pe.run(["nft", NO_BGP])
    try:
        yield
    finally:
        pe.run("nft delete table inet mute")


def test_srv6_returns_within_2_seconds_from_saved_state_without_bgp_or_zebra(lab):
    pe1, pe2, ce1, ce2 = (lab[name] for name in ("pe1", "pe2", "ce1", "ce2"))
    before = sids(pe1)
    pe1.srv6d.kill()
    expect_problem(pe2, "neighbors", "last_error", "its earlier routes are kept")
    assert announced(pe1) == {WEST.locator}
    with without_bgp(pe1), pe1.frr.daemons["zebra"].paused():
        began = time.monotonic()
        pe1.srv6d.start()
        # No datagram is sent twice.
        for address in (EAST.ce_address[6], STATIONS[1]):
            traffic.stream(ce1, ce2, address, rounds=5, burst=10)
        traffic.stream(ce2, ce1, WEST.ce_address[6], rounds=5, burst=10)
        assert time.monotonic() - began < scaled(2)
        assert sids(pe1) == before
    with losing_nothing(lab):
        pe1.srv6d.process.wait_for_log(SWEPT, timeout=60)
        wait_for("End-of-RIB", lambda: not is_helping(pe2))
    assert "sweep-timeout" not in pe1.srv6d.process.log()
    assert announced(pe1) == {WEST.locator}


def test_a_saved_route_that_was_withdrawn_meanwhile_goes_at_end_of_rib(lab):
    pe1, red, subnet = lab["pe1"], lab["pe2"].vrfs["red"], "2001:db8:77::/64"
    red.ip("address add 2001:db8:77::1/64 dev cust0")
    pe1.srv6d.expect("routes", [{"to": subnet, "installed": True}])
    pe1.srv6d.kill()
    red.ip("address del 2001:db8:77::1/64 dev cust0")
    with without_bgp(pe1):
        pe1.srv6d.start()
        pe1.srv6d.expect("routes", [{"to": subnet, "installed": True}], timeout=0)
    pe1.srv6d.process.wait_for_log(SWEPT, timeout=60)
    assert subnet not in {route["to"] for route in pe1.srv6d.show("routes")}


def test_while_srv6d_is_down_plain_routing_goes_on_and_nothing_leaks(lab):
    pe1, pe2, ce1, wan = (lab[name] for name in ("pe1", "pe2", "ce1", "wan"))
    far_sid, red = sids(pe2)["End.DT6"], pe1.vrfs["red"]
    adjacencies = [pe.frr.daemons["isisd"].log().count("ADJCHANGE") for pe in (pe1, pe2)]
    assert all(adjacencies)

    def send(sender, port, to):
        frame = Ether(dst=port.mac()) / IPv6(src=WAN, dst=to) / UDP(dport=4321)
        sender.send([frame] * 20)

    def arrived(capture, last):
        capture.wait_for(lambda it: UDP in it and it[IPv6].dst == last, 20)
        ours = capture.packets(lambda it: UDP in it and it[UDP].dport == 4321)
        return {it[IPv6].dst for it in ours}

    # Else the kernel would hold some packets back for neighbor discovery, and change their order.
    red.wait_for_ping(topology.GATEWAY)
    with pe2.interface("core").capture() as core, lab["gw"].interface("eth0").capture() as gateway:
        pe1.srv6d.kill()
        send(ce1.interface("port1"), pe1.interface("port1"), "fd00:c::2")
        send(wan.interface("eth0"), pe1.interface("wan"), far_sid)
        send(ce1.interface("eth0"), red.interface("cust0"), EAST.ce_address[6])
        send(ce1.interface("eth0"), red.interface("cust0"), "2001:db8:ffff::1")
        pe2.ip("address add fd00:c::22/64 dev core nodad")
        send(wan.interface("eth0"), pe1.interface("wan"), "fd00:c::22")
        traffic.stream(wan, pe2, "fd00:c::2", rounds=5, burst=10)
        pe1.srv6d.start()
        assert arrived(core, "fd00:c::22") == {"fd00:c::22"}
        assert arrived(gateway, "2001:db8:ffff::1") == {"2001:db8:ffff::1"}
    assert len([link for link in red.ip_json("link") if "srv6d" in link["ifname"]]) == 1
    assert adjacencies == [pe.frr.daemons["isisd"].log().count("ADJCHANGE") for pe in (pe1, pe2)]


def test_ipv4_does_not_take_the_default_route_while_srv6d_is_down(lab):
    pe1, ce1, red = lab["pe1"], lab["ce1"], lab["pe1"].vrfs["red"]
    pe1.srv6d.expect("routes", [{"to": "10.2.0.0/24", "installed": True}])
    red.wait_for_ping(topology.GATEWAY_V4)
    with lab["gw"].interface("eth0").capture() as gateway:
        pe1.srv6d.kill()
        for to in (EAST.ce_address[4], "198.51.100.1"):
            packet = IP(src=WEST.ce_address[4], dst=to) / UDP(dport=4321)
            ce1.interface("eth0").send([Ether(dst=red.interface("cust0").mac()) / packet] * 20)
        gateway.wait_for(lambda it: IP in it and it[IP].dst == "198.51.100.1", 20)
        pe1.srv6d.start()
    assert {it[IP].dst for it in gateway.packets(lambda it: UDP in it)} == {"198.51.100.1"}


@pytest.mark.parametrize("end", ["stop", "clean"])
def test_an_orderly_end_and_clean_leave_nothing(lab, end):
    pe1 = lab["pe1"]
    if end == "stop":
        pe1.srv6d.stop()
    else:
        pe1.srv6d.kill()
        assert "srv6d_fence" in leftovers(pe1)
        pe1.srv6d.cli("clean", "--config", CONFIG)
    assert leftovers(pe1) == []
    wait_for("the locator to go", lambda: not announced(pe1), timeout=5)
    pe1.srv6d.start()
    assert "saved state" not in pe1.srv6d.process.log()


def test_the_locator_of_a_dead_srv6d_goes_after_restart_time_if_zebra_can_do_that(lab):
    pe1 = lab["pe1"]
    config, moved = pe1.srv6d.config(), "fc00:0:11::/64"
    pe1.srv6d.stop()
    own = config.replace('name = "main"', f'name = "own", prefix = "{moved}"')
    pe1.srv6d.start(f"frr.restart-time = 1\n{own}")
    wait_for("the announcement", lambda: announced(pe1) == {moved})
    # zebra counts in seconds, and takes a route from the second of the crash for a later one.
    shown = f"show ipv6 route {moved} json"
    wait_for("a second to pass", lambda: pe1.frr.json(shown)[moved][0]["uptime"] != "00:00:00")
    pe1.frr.configure("debug zebra events\nlog stdout debugging")
    pe1.srv6d.kill()
    is_stuck = (9, 0) <= pe1.frr.release.series < (10, 5)
    if is_stuck:
        pe1.frr.daemons["zebra"].wait_for_log("all stale routes processed")
    pe1.frr.configure("no debug zebra events")
    expected = {moved} if is_stuck else set()
    wait_for("zebra's sweep", lambda: announced(pe1) == expected)
    pe1.srv6d.start(config)
    wait_for("the old locator to go", lambda: announced(pe1) == {WEST.locator})


def test_no_packet_is_lost_while_zebra_is_killed_and_restarted(lab):
    """It is the last test, since isisd does not tell a new zebra all that it told the old one."""
    pe1 = lab["pe1"]
    before = sids(pe1)
    pe1.frr.save()
    with losing_nothing(lab):
        pe1.frr.daemons["zebra"].kill()
        pe1.srv6d.expect("status", {"frr": {"connected": False}})
        pe1.frr.start_daemons("zebra")
        wait_for("the announcement", lambda: announced(pe1) == {WEST.locator})
        pe1.vrfs["red"].ip("address add 2001:db8:78::1/64 dev cust0")
        lab["pe2"].srv6d.expect("routes", [{"to": "2001:db8:78::/64", "installed": True}])
    assert sids(pe1) == before
