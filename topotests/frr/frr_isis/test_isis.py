"""An IS-IS core of uSIDs, configured in FRR alone. srv6d is told only its interfaces.

h1 - r1 --- r3 - h3
       \\   /
        r2
"""

from itertools import combinations
from pathlib import Path
from string import Template

import pytest
from scapy.layers.inet6 import IPv6

from topotests.lib import FrrRelease, Lab, traffic, wait_for
from topotests.lib.frr import ZEBRA_WITH_FPM

HERE = Path(__file__).parent
ROUTERS = (1, 2, 3)
H1, H3 = "2001:db8:1::2", "2001:db8:3::2"
# To r2's uN, and on to r3's uDT6.
THROUGH_R2 = "fc00:0:2:3:fe06::"
STEERING = {
    1: f"ipv6 route 2001:db8:3::/64 sr0 segments {THROUGH_R2}\n",
    2: "",
    3: "ipv6 route 2001:db8:1::/64 sr0 segments fc00:0:1:fe06::\n",
}


def render(file, **values):
    return Template((HERE / "router" / file).read_text()).substitute(values)


@pytest.fixture(scope="module")
def lab():
    # isisd has SRv6 from FRR 9.1 on.
    with Lab(HERE, FrrRelease.find("10.3")) as lab:
        routers = {n: lab.router(f"r{n}") for n in ROUTERS}
        ports = {n: [f"to{other}" for other in ROUTERS if other != n] for n in ROUTERS}
        for a, b in combinations(ROUTERS, 2):
            near = routers[a].interface(f"to{b}", f"2001:db8:c{a}{b}::{a}/64")
            lab.link(near, routers[b].interface(f"to{a}", f"2001:db8:c{a}{b}::{b}/64"), mtu=1600)
        for n in (1, 3):
            host, near = lab.host(f"h{n}"), routers[n].interface("cust0", f"2001:db8:{n}::1/64")
            lab.link(near, host.interface("eth0", f"2001:db8:{n}::2/64"))
            host.ip(f"route add default via 2001:db8:{n}::1")
        for n, router in routers.items():
            router.ip("link add sr0 up type bridge")
            interfaces = "".join(render("interface.conf", name=name) for name in ports[n])
            config = STEERING[n] + render("frr.conf", n=n) + interfaces
            router.frr.start(ZEBRA_WITH_FPM, "isisd", config=config)
            router.srv6d.start(f"fastpath.interfaces = {ports[n] + ['cust0'] * (n != 2)}")
        wait_until_direct(lab)
        lab["h1"].wait_for_ping(H3)
        yield lab
        for router in routers.values():
            assert router.kernel_routing()["Ip6OutForwDatagrams"] == 0


def port_towards(router, n):
    return [route.get("dev") for route in router.ip_json(f"-6 route show fc00:0:{n}::/48")]


def wait_until_direct(lab):
    def direct():
        pairs = [(a, b) for a in ROUTERS for b in ROUTERS if a != b]
        return all(port_towards(lab[f"r{a}"], b) == [f"to{b}"] for a, b in pairs)

    wait_for("IS-IS to converge", direct, timeout=60)


def adjacency_sids(router):
    sids = router.srv6d.show("sids")
    return {sid["interface"]: sid for sid in sids if sid["behavior"] == "End.X"}


def test_isisds_un_and_each_ua_are_installed(lab):
    isis = {"owner": "frr", "protocol": "isis", "installed": True, "flavors": ["next-csid"]}
    un = {"sid": "fc00:0:2::", "length": 48, "behavior": "End", "block_bits": 32, "csid_bits": 16}
    uas = [{"behavior": "End.X", "length": 64, "interface": name} for name in ("to1", "to3")]
    lab["r2"].srv6d.expect("sids", [isis | sid for sid in (un, *uas)])


def test_bulk_tcp_takes_the_detour_that_its_usids_name(lab):
    before = lab["r2"].srv6d.sid_packets("fc00:0:2::")
    with lab["r3"].interface("to2").capture() as wire:
        traffic.stream(lab["h1"], lab["h3"], H3, rounds=1)
    assert wire.fields("udp", "ipv6.src", "ipv6.dst") == [
        [f"fc00:0:1::1,{H1}", f"fc00:0:3:fe06::,{H3}"]
    ]
    traffic.transfer(lab["h1"], lab["h3"], H3, 2 << 20)
    assert lab["r2"].srv6d.sid_packets("fc00:0:2::") - before > (2 << 20) / 1500


def test_a_ua_sends_out_of_its_link_whatever_the_shortest_path(lab):
    r1, r2 = lab["r1"], lab["r2"]
    back_to_r1 = wait_for("the uA", lambda: adjacency_sids(r2).get("to1"))["sid"]
    other = "2001:db8:3::3"
    lab["h3"].ip(f"address add {other}/64 dev eth0 preferred_lft 0")
    r1.frr.configure(f"ipv6 route {other}/128 sr0 segments {back_to_r1[:-1]}3:fe06::")
    r1.srv6d.expect("routes", [{"to": f"{other}/128", "installed": True}])
    with r1.interface("to2").capture() as wire:
        sent = traffic.stream(lab["h1"], lab["h3"], other, rounds=5, burst=10)
        wire.wait_for(lambda packet: IPv6 in packet and packet[IPv6].dst == "fc00:0:3:fe06::", sent)
    assert r2.srv6d.sid_packets(back_to_r1) == sent


def test_srv6ds_announcement_of_the_locator_leaves_isisd_its_un(lab):
    r2 = lab["r2"]
    r2.srv6d.reload(r2.srv6d.config() + '\n[[locator]]\nname = "main"')
    routes = [{"protocol": "isis", "selected": True}, {"protocol": "babel", "distance": 116}]
    r2.frr.expect("show ipv6 route json", {"fc00:0:2::/48": routes})
    r2.srv6d.expect("sids", [{"sid": "fc00:0:2::", "protocol": "isis", "installed": True}])
    traffic.stream(lab["h1"], lab["h3"], H3, rounds=2, burst=10)


def test_traffic_goes_around_a_failed_link_and_returns(lab):
    r1, r2 = lab["r1"], lab["r2"]

    def arrivals_from_r3():
        """How many of a burst reach r2's uN by way of r3, of how many."""
        lab["h1"].wait_for_ping(H3)
        with r2.interface("to3").capture() as wire:
            sent = traffic.stream(lab["h1"], lab["h3"], H3, rounds=10, flows=4, burst=5)
        return len(wire.packets(lambda it: IPv6 in it and it[IPv6].dst == THROUGH_R2)), sent

    r1.interface("to2").set("down")
    wait_for("the way around", lambda: port_towards(r1, 2) == ["to3"])
    for router, port in ((r1, "to2"), (r2, "to1")):
        wait_for("the uA to go", lambda r=router, p=port: p not in adjacency_sids(r))
    detoured, sent = arrivals_from_r3()
    assert detoured == sent
    traffic.transfer(lab["h1"], lab["h3"], H3, 1 << 20)

    r1.interface("to2").set("up")
    wait_until_direct(lab)
    r2.srv6d.expect("sids", [{"behavior": "End.X", "interface": "to1", "installed": True}])
    assert arrivals_from_r3()[0] == 0
