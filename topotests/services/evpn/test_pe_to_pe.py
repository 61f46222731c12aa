"""EVPN-VPWS between two PEs that peer directly."""

from pathlib import Path

import pytest
from scapy.layers.inet6 import IPv6

from topotests.lib import Lab, traffic
from topotests.lib._shared.evpn.topology import (
    LINES,
    PES,
    build,
    expect_down,
    expect_up,
    local_sid,
    pe_config,
)
from topotests.lib._shared.l2vpn.frames import datagram
from topotests.lib._shared.l2vpn.topology import row

pytestmark = pytest.mark.taps_routers


def config(name, **more):
    return pe_config(name, f"fd00:c::{3 - int(name[-1])}", **more)


@pytest.fixture(scope="module")
def started():
    with Lab(Path(__file__).parent) as lab:
        build(lab)
        for name in PES:
            lab[name].srv6d.start(config(name))
        yield lab


@pytest.fixture
def lab(started):
    for name in PES:
        started[name].srv6d.reload(config(name))
    for name in LINES:
        expect_up(started, name)
    return started


def sessions(pe):
    return pe.srv6d.process.log().count("BGP session established")


def test_the_lines_carry_tcp_and_show_neighbors_counts_their_routes(lab):
    for address in ("10.1.0.2", "2001:db8:1::2"):
        traffic.transfer(lab["ce1"], lab["ce2"], address, 2 << 20)
    counted = {"families": ["evpn"], "prefixes_received": 3, "prefixes_sent": 3}
    lab["pe1"].srv6d.expect("neighbors", [counted])


def test_a_circuit_that_goes_down_is_withdrawn_and_comes_back_with_its_sid(lab):
    pe1, pe2, cable = lab["pe1"], lab["pe2"], lab["ce2"].interface("trunk")
    sid, before = local_sid(pe2, "vlan"), sessions(pe1)
    with pe1.interface("core").capture() as wire:
        cable.set("down")
        for name in ("vlan", "qinq"):
            expect_down(pe1, name, "no route from the far end")
            expect_down(pe2, name, "down")
        pe1.srv6d.expect("neighbors", [{"prefixes_received": 1, "prefixes_sent": 3}])
        with pe1.srv6d.dropping("line-down"):
            lab["ce1"].interface("trunk").send([LINES["vlan"].circuits[0].wrap(datagram())])
        expect_up(lab, "whole")

        cable.set("up")
        cable.wait_until_up()
        expect_up(lab, "vlan")
        expect_up(lab, "qinq")
    assert (local_sid(pe2, "vlan"), sessions(pe1)) == (sid, before)

    def values(attribute, field):
        rows = wire.fields(f"bgp.update.path_attribute.type_code == {attribute}", field)
        return sorted(value for (found,) in rows for value in found.split(","))

    assert values(15, "bgp.evpn.nlri.etag") == ["4000000000", "7"]
    sids = values(40, "bgp.prefix_sid.srv6_l2vpn.sid_value")
    assert sids == sorted(["fc00:0:2::", local_sid(pe2, "qinq")])


def test_unequal_mtus_keep_a_line_down_unless_one_is_zero(lab):
    pe1, pe2 = lab["pe1"], lab["pe2"]
    pe2.interface("port1").set("mtu 1450")
    try:
        expect_down(pe1, "whole", "MTU mismatch: 1500 here, 1450 at the far end")
        expect_down(pe2, "whole", "MTU mismatch: 1450 here, 1500 at the far end")
        assert not lab["ce1"].pings("10.1.0.2", "-W 0.2")
        for mtu in (0, 1500):
            pe2.srv6d.reload(config("pe2", whole=f"mtu = {mtu}"))
            pe1.srv6d.expect("vpn", [{"name": "whole", "remote": {"mtu": mtu or None}}])
            expect_up(lab, "whole")
    finally:
        pe2.interface("port1").set("mtu 1500")


def test_a_line_is_down_while_its_remote_sid_has_no_route(lab):
    route = "fc00:0:2::/48 via fd00:c::2"
    lab["pe1"].ip(f"route del {route}")
    expect_down(lab["pe1"], "whole", f"{local_sid(lab['pe2'], 'whole')} is unreachable")
    lab["pe1"].ip(f"route add {route}")
    expect_up(lab, "whole")


def test_a_colored_line_follows_the_policy_of_its_color(lab):
    pe1, pe2, waypoint = lab["pe1"], lab["pe2"], "fc00:0:2:e::"
    end = f'[[sid]]\naddress = "{waypoint}"\nbehavior = "End"\n'
    policy = '[[policy]]\nname = "gold"\ncolor = 100\nendpoint = "fc00:0:2::1"\n'
    pe2.srv6d.reload(config("pe2", vlan="color = 100") + end)
    pe1.srv6d.reload(config("pe1") + policy + f'candidate = [{{ segments = ["{waypoint}"] }}]')
    sid = local_sid(pe2, "vlan")
    pe1.srv6d.expect("vpn", [{"name": "vlan", "paths": [{"segments": [waypoint, sid]}]}])
    for name, first in [("vlan", waypoint), ("whole", local_sid(pe2, "whole"))]:
        with pe2.interface("core").capture() as core:
            expect_up(lab, name)
        assert {packet[IPv6].dst for packet in core.packets(lambda p: len(p) > 1400)} == {first}


def test_a_line_becomes_vlan_based_with_its_sid_and_stays_so_after_a_crash(lab):
    def expect_tag_in_core():
        with lab["pe2"].interface("core").capture() as core:
            expect_up(lab, "vlan")
        tags = {it.original[66:70].hex() for it in core.packets(lambda it: len(it) > 1400)}
        assert tags == {"81000064"}

    sids = [local_sid(lab[name], "vlan") for name in PES]
    for name in PES:
        lab[name].srv6d.reload(config(name, vlan='service = "vlan-based"'))
    expect_tag_in_core()
    lab["pe1"].srv6d.kill()
    lab["pe1"].srv6d.start()
    expect_tag_in_core()
    assert [local_sid(lab[name], "vlan") for name in PES] == sids
    lab["pe1"].srv6d.expect("sids", [{"sid": sids[0], "behavior": "End.DX2", "vlan": [100]}])


def test_the_lines_go_down_with_the_far_pe_and_return_with_it(lab):
    sids = {name: row(lab["pe1"], name)["remote_sid"] for name in LINES}
    lab["pe2"].srv6d.stop()
    expect_down(lab["pe1"], "whole", "no BGP session")
    lab["pe2"].srv6d.start()
    for name, sid in sids.items():
        expect_up(lab, name)
        assert row(lab["pe1"], name)["remote_sid"] == sid
