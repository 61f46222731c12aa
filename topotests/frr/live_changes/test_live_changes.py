"""What is typed into pe1's vtysh, or done to its links, as pe2 and the customers see it.

    ce1 eth0 --- red/cust0 pe1 core0 === core0 pe2 red/cust0 --- eth0 ce2     an L3VPN
        eth1 ------- line0                         line0 ------- eth1         an EVPN line

bgpd, isisd and ospf6d all run between the PEs. srv6d is never restarted, nor its session reset.
"""

import re
from functools import partial
from ipaddress import ip_address, ip_network
from pathlib import Path

import pytest
from scapy.layers.inet import IP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether

from topotests.lib import Lab, wait_for, wait_for_json
from topotests.lib.traffic import transfer

HOME = "fc00:0:1::/64"
LOCATORS = "segment-routing\nsrv6\nlocators\n"
SITE = {"vrf": "red", "to": "10.1.0.0/24"}


def plug_site(lab, n):
    ce = lab[f"ce{n}"]
    lab.link(
        ce.interface("eth0", f"10.{n}.0.2/24"),
        lab[f"pe{n}"].vrfs["red"].interface("cust0", f"10.{n}.0.1/24"),
    )
    ce.ip(f"route add default via 10.{n}.0.1")


def plug_line(lab, n):
    lab.link(lab[f"ce{n}"].interface("eth1", f"10.9.0.{n}/24"), lab[f"pe{n}"].interface("line0"))
    # A new port has a new MAC address.
    lab[f"ce{3 - n}"].ip("neighbor flush all")


def wait_for_traffic(lab):
    for address in ("10.1.0.2", "10.9.0.1"):
        lab["ce2"].wait_for_ping(address)


@pytest.fixture(scope="module")
def running(frr):
    with Lab(Path(__file__).parent, frr) as lab:
        pes = {n: lab.router(f"pe{n}") for n in (1, 2)}
        lab.link(*(pe.interface("core0", f"2001:db8:c::{n}/64") for n, pe in pes.items()), mtu=1600)
        for n in pes:
            lab.host(f"ce{n}")
        for n, pe in pes.items():
            pe.add_vrf("red")
            plug_site(lab, n)
            plug_line(lab, n)
            pe.frr.start("bgpd", "isisd", "ospf6d")
            pe.srv6d.start(wait=False)
        yield lab


@pytest.fixture
def lab(running):
    """Each test finds both services up and leaves them so, with the SIDs that they had."""
    wait_for_traffic(running)
    before, pe2 = sids(running["pe1"]), running["pe2"]
    established = pe2.srv6d.process.log().lower().count("established")
    yield running
    wait_for_traffic(running)
    assert sids(running["pe1"]) == before
    assert pe2.srv6d.process.log().lower().count("established") == established > 0


def sids(pe):
    return {row["behavior"]: row["sid"] for row in pe.srv6d.show("sids") if row["installed"]}


def exported(lab):
    """The prefixes that pe2 has from pe1."""
    return {route["to"] for route in lab["pe2"].srv6d.show("routes")}


def wait_for_exports(lab, *prefixes):
    def same():
        assert exported(lab) == set(prefixes)
        return True

    wait_for("pe2's routes", same)


def expect_advertised(lab, present=(), absent=()):
    learned = [{"protocol": protocol} for protocol in ("bgp", "isis", "ospf6")]
    expected = dict.fromkeys(present, learned) | dict.fromkeys(absent)
    lab["pe2"].frr.expect("show ipv6 route json", expected)


def expect_far_end_to_use(lab, ours):
    path = {"segments": [ours["End.DT4"]]}
    lab["pe2"].srv6d.expect("routes", [SITE | {"installed": True, "paths": [path]}])
    lab["pe2"].srv6d.expect("vpn", [{"name": "wire", "up": True, "remote_sid": ours["End.DX2"]}])


def mentions(pe, text):
    """The kernel's routes and nftables rules that have `text` in them."""
    state = pe.run("ip -6 route show table all") + pe.run("nft list ruleset")
    return [line for line in state.splitlines() if text in line]


def test_bgpd_isisd_and_ospf6d_each_advertise_the_locator(lab):
    expect_advertised(lab, [HOME])


def test_a_new_prefix_moves_sids_and_advertisements_and_leaves_nothing_behind(lab):
    pe1, pe2, moved = lab["pe1"], lab["pe2"], "fc00:0:11::/64"
    old = sids(pe1)
    assert mentions(pe1, "fc00:0:1:")
    pe1.frr.configure(f"{LOCATORS}locator main\nprefix {moved}")
    new = {name: sid.replace(":0:1:", ":0:11:") for name, sid in old.items()}
    wait_for("the SIDs to move", lambda: sids(pe1) == new)
    expect_advertised(lab, [moved], absent=[HOME])
    expect_far_end_to_use(lab, new)
    wait_for_traffic(lab)
    assert mentions(pe1, "fc00:0:1:") == []
    stale = Ether(dst=pe1.interface("core0").mac()) / IPv6(src="fc00:0:2::1", dst=old["End.DT4"])
    with pe1.srv6d.dropping("no-route"):
        pe2.interface("core0").send([stale / IP(src="10.2.0.2", dst="10.1.0.2")])

    pe1.frr.configure(f"{LOCATORS}locator main\nprefix {HOME}")
    expect_advertised(lab, [HOME], absent=[moved])
    expect_far_end_to_use(lab, old)


def test_a_removed_locator_takes_its_services_and_a_wider_function_reshapes_them(lab):
    pe1, pe2 = lab["pe1"], lab["pe2"]
    old = sids(pe1)
    pe1.frr.configure(f"{LOCATORS}no locator main")
    wait_for_exports(lab)
    pe2.srv6d.expect("vpn", [{"name": "wire", "up": False, "remote_sid": None}])
    expect_advertised(lab, absent=[HOME])
    assert sids(pe1) == {}
    assert mentions(pe1, "fc00:0:1:") == []

    pe1.frr.configure(f"{LOCATORS}locator main\nprefix {HOME} func-bits 20")
    base = int(ip_network(HOME)[0])
    wider = {it: str(ip_address(base | (int(ip_address(old[it])) - base) >> 4)) for it in old}
    expect_far_end_to_use(lab, wider)
    wait_for_traffic(lab)
    pe1.frr.configure(f"{LOCATORS}locator main\nprefix {HOME} func-bits 16")
    expect_far_end_to_use(lab, old)


def test_a_second_locator_comes_and_goes_without_touching_the_first(lab):
    pe1, second = lab["pe1"], "fc01:0:1::/64"
    config, before = pe1.srv6d.config(), sids(pe1)
    more = '[[locator]]\nname = "second"\n[[sid]]\nlocator = "second"\nbehavior = "End"\n'
    pe1.srv6d.reload(config + more)
    pe1.srv6d.expect("sids", [{"behavior": "End", "problem": "FRR has no locator second"}])
    pe1.frr.configure(f"{LOCATORS}locator second\nprefix {second}")
    expect_advertised(lab, [HOME, second])
    lab["pe2"].wait_for_ping(wait_for("its SID", lambda: sids(pe1).get("End")))
    assert sids(pe1).items() > before.items()

    pe1.srv6d.reload(config)
    expect_advertised(lab, [HOME], absent=[second])
    assert mentions(pe1, "fc01:") == []
    pe1.frr.configure(f"{LOCATORS}no locator second")


def test_addresses_and_static_routes_typed_for_a_vrf_are_advertised_until_removed(lab):
    pe1, ce1 = lab["pe1"], lab["ce1"]
    typed = "interface cust0 vrf red\n{no}ip address 10.1.1.1/24\nexit\n"
    typed += "vrf red\n{no}ip route 10.1.2.0/24 10.1.0.2\n"
    ce1.ip("address add 10.1.1.2/24 dev eth0", "address add 10.1.2.2/32 dev lo")
    pe1.frr.configure(typed.format(no=""))
    wait_for_exports(lab, SITE["to"], "10.1.1.0/24", "10.1.2.0/24")
    for address in ("10.1.1.2", "10.1.2.2"):
        lab["ce2"].wait_for_ping(address)
    pe1.frr.configure(typed.format(no="no "))
    wait_for_exports(lab, SITE["to"])


def test_an_interface_that_is_shut_down_has_its_route_or_its_line_withdrawn(lab):
    pe1, pe2 = lab["pe1"], lab["pe2"]
    pe1.frr.configure("interface cust0 vrf red\nshutdown")
    wait_for_exports(lab)
    pe1.frr.configure("interface cust0 vrf red\nno shutdown\nexit\ninterface line0\nshutdown")
    pe1.srv6d.expect("vpn", [{"name": "wire", "up": False, "advertised": False}])
    pe2.srv6d.expect("vpn", [{"name": "wire", "up": False, "advertised": True}])
    pe1.frr.configure("interface line0\nno shutdown")


def test_interfaces_that_are_deleted_and_made_again_forward_again(lab):
    lab["ce1"].ip("link delete eth0", "link delete eth1")
    wait_for_exports(lab)
    lab["pe2"].srv6d.expect("vpn", [{"name": "wire", "up": False}])
    plug_site(lab, 1)
    plug_line(lab, 1)


def test_a_new_vrf_with_a_new_port_needs_only_a_reload_and_so_does_its_removal(lab):
    pe1, ce3 = lab["pe1"], lab.host("ce3")
    config, before = pe1.srv6d.config(), pe1.srv6d.show("sids")
    blue = pe1.add_vrf("blue")
    lab.link(ce3.interface("eth0", "10.3.0.2/24"), blue.interface("cust0", "10.3.0.1/24"))
    ce3.ip("route add default via 10.3.0.1")
    vpn = config[config.index("[[l3vpn]]") : config.index("[[l2vpn]]")]
    vpn = vpn.replace('"red"', '"blue"').replace('rd = "65000:1"', 'rd = "65000:3"')
    # The new port comes first in the list, and the others must not change places for it.
    for _ in range(2):
        pe1.srv6d.reload(config.replace('["core0"', '["blue/cust0", "core0"') + vpn)
        lab["ce2"].wait_for_ping("10.3.0.2")
        transfer(ce3, lab["ce2"], "10.2.0.2", size=1 << 18)
        assert blue.run("nft list ruleset")

        pe1.srv6d.reload(config)
        wait_for_exports(lab, SITE["to"])
        assert len(pe1.srv6d.show("sids")) == len(before)
        assert "blue/cust0" not in str(pe1.srv6d.show("status"))
        assert pe1.srv6d.ready()
        assert blue.run("nft list ruleset") == ""
        assert {link["ifname"] for link in blue.ip_json("link")} == {"lo", "cust0"}
        assert blue.ip_json("route show table all protocol 86") == []


def test_a_port_that_leaves_the_list_goes_back_to_the_kernel(lab):
    pe1, ce1 = lab["pe1"], lab["ce1"]
    config = pe1.srv6d.config()
    pe1.ip("address add 10.9.0.9/24 dev line0")
    assert not ce1.pings("10.9.0.9")
    pe1.srv6d.reload(config[: config.index("[[l2vpn]]")].replace(', "line0"', ""))
    ce1.wait_for_ping("10.9.0.9")
    details = partial(pe1.ip_json, "-details link show line0")
    wait_for_json("its sockets to close", details, [{"promiscuity": 0}])
    assert "line0" not in pe1.run("nft list ruleset")
    pe1.ip("address delete 10.9.0.9/24 dev line0")
    pe1.srv6d.reload(config)


def test_bgpd_takes_sids_from_the_same_locator_and_srv6d_keeps_its_own(lab):
    pe1 = lab["pe1"]
    ours = sids(pe1)
    families = (f"address-family ipv{n} unicast\nsid vpn export auto\nexit\n" for n in (4, 6))
    pe1.frr.configure("router bgp 65001\nsegment-routing srv6\nlocator main")
    pe1.frr.configure(f"router bgp 65001 vrf red\n{''.join(families)}")

    def bgpds():
        shown = pe1.frr.vtysh("show bgp segment-routing srv6")
        found = set(re.findall(r"tovpn_sid: (fc00\S+)", shown))
        return found if len(found) == 2 else None

    theirs = wait_for("bgpd's two SIDs", bgpds)
    assert all(ip_address(sid) in ip_network(HOME) for sid in theirs)
    assert theirs.isdisjoint(ours.values())
    wait_for_traffic(lab)

    pe1.frr.configure("no router bgp 65001 vrf red\nrouter bgp 65001\nno segment-routing srv6")
    expect_advertised(lab, [HOME])


def test_a_vrf_that_is_made_again_gets_its_sid_back(lab):
    """It comes last: zebra 10.3 can crash at the next route that it installs after this."""
    pe1 = lab["pe1"]
    config, before = pe1.srv6d.config(), sids(pe1)
    lab["ce1"].ip("link delete eth0")
    pe1.delete_vrf("red")
    wait_for_exports(lab)
    wait_for("its SIDs to go", lambda: set(sids(pe1)) == {"End.DX2"})
    # Were a function free once its VRF had gone, this SID would take it.
    pe1.srv6d.reload(f'{config}[[sid]]\nlocator = "main"\nbehavior = "End"\n')
    assert wait_for("the new SID", lambda: sids(pe1).get("End")) not in before.values()

    pe1.add_vrf("red")
    plug_site(lab, 1)
    expect_far_end_to_use(lab, before)
    pe1.srv6d.reload(config)
