"""Customers' traffic between every kind of PE, from real sockets with veth's default offloads."""

import re
from ipaddress import ip_network

import pytest

from topotests.lib import Lab, traffic, wait_for
from topotests.lib._shared import watch
from topotests.lib._shared.statics import static_route, wait_for_selected
from topotests.lib.srv6d import CONFIG

from . import topology
from .topology import FAST, FAST_ALONE, FRR8, FRR10, KERNEL, KERNEL_ALONE, SITES

pytestmark = pytest.mark.seg6

PAIRS = [
    (KERNEL, KERNEL_ALONE),
    (FAST, FAST_ALONE),
    (KERNEL, FAST),
    (KERNEL_ALONE, FAST_ALONE),
    (FRR8, KERNEL),
    (FRR8, FAST_ALONE),
    (FRR10, KERNEL_ALONE),
    (FRR10, FAST),
]
SRV6D_SITES = [site for site in SITES if site.dataplane]


@pytest.fixture(scope="module")
def lab():
    with Lab(topology.FOLDER) as lab:
        topology.build(lab)
        topology.start(lab)
        for near, far in PAIRS:
            for version in (4, 6):
                lab[near.ce].wait_for_ping(far.address[version], f"-I {near.address[version]}")
        yield lab


@pytest.mark.parametrize(("one", "other"), PAIRS, ids=str)
def test_bulk_tcp_arrives_intact_both_ways(lab, version, one, other):
    for near, far in ((one, other), (other, one)):
        traffic.transfer(lab[near.ce], lab[far.ce], far.address[version], 1 << 19)
        assert lab[far.ce].kernel_counters()["TcpInCsumErrors"] == 0


@pytest.mark.parametrize("site", SRV6D_SITES, ids=str)
def test_the_sids_count_what_a_plain_frr_sends(lab, site):
    def counted():
        return sum(sid["packets"] for sid in lab[site.pe].srv6d.show("sids"))

    assert lab[site.pe].srv6d.show("status")["dataplane"] == site.dataplane
    before = counted()
    for version in (4, 6):
        traffic.stream(lab[FRR8.ce], lab[site.ce], site.address[version], rounds=2, burst=10)
    wait_for("the SIDs to count them", lambda: counted() >= before + 40)


@pytest.mark.parametrize("site", [KERNEL, FAST], ids=str)
def test_a_pe_reaches_a_far_site_from_its_vrf(lab, site, version):
    red = lab[site.pe].vrf_devices["red"]
    traffic.transfer(red, lab[KERNEL_ALONE.ce], KERNEL_ALONE.address[version], 1 << 18)
    traffic.transfer(lab[KERNEL_ALONE.ce], red, site.gateway[version], 1 << 18)


@pytest.mark.parametrize("site", [KERNEL_ALONE, FAST_ALONE], ids=str)
def test_a_customer_cannot_reach_the_core(lab, site):
    done = lab[site.ce].attempt(f"ping -n -c 1 -W 10 {KERNEL.loopback}")
    assert f"From {site.gateway[6]} icmp_seq=1 Destination unreachable" in done.stdout


def test_an_imported_default_route_carries_traffic_and_is_withdrawn(lab, version):
    origin, internet = lab[FAST.ce], {4: "198.51.100.1", 6: "2001:db8:ffff::1"}[version]
    default = {4: "0.0.0.0/0", 6: "::/0"}[version]
    family = f"router bgp\n address-family ipv{version} unicast\n"
    offer = f"neighbor {FAST.gateway[version]} default-originate"
    origin.ip(f"address add {internet} dev lo")
    origin.frr.configure(f"{family} {offer}")
    for site in (KERNEL_ALONE, FAST_ALONE):
        lab[site.pe].srv6d.expect("routes", [{"to": default, "installed": True}])
        traffic.transfer(lab[site.ce], origin, internet, 1 << 16)
    origin.frr.configure(f"{family} no {offer}")
    shown = f"-{version} route show default vrf red protocol 86"
    for site in (KERNEL_ALONE, FAST_ALONE):
        wait_for("its withdrawal", lambda site=site: not lab[site.pe].ip_json(shown))


@pytest.mark.parametrize("site", [KERNEL, FAST], ids=str)
def test_static_routes_yield_to_and_resolve_over_imported_ones(lab, site, version):
    pe, far, gateway = lab[site.pe], lab[FAST_ALONE.pe], FAST_ALONE.address[version]
    address = {4: f"10.77.{site.number}.1", 6: f"2001:db8:77:{site.number}::1"}[version]
    prefix, subnet = str(ip_network(address)), {4: "10.78.0.0/24", 6: "2001:db8:78::/64"}[version]
    lab[FAST_ALONE.ce].ip(f"address add {prefix} dev lo")
    lab[site.ce].ip(f"route add {prefix} via {site.gateway[version]}")
    far.ip(f"route add {prefix} via {gateway} vrf red")
    port_address = subnet.replace("0/", "1/").replace("::/", "::1/")
    with static_route(pe, version, f"{subnet} blackhole 254"):
        wait_for_selected(pe, version, subnet, "static")
        far.ip(f"address add {port_address} dev cust0")
        wait_for_selected(pe, version, subnet, "kernel")
        with static_route(pe, version, f"{prefix} {port_address.split('/')[0]}"):
            lab[site.ce].wait_for_ping(address)
            traffic.transfer(lab[site.ce], lab[FAST_ALONE.ce], address, 1 << 16)
            wait_for_selected(pe, version, prefix, "static")
            far.ip(f"address del {port_address} dev cust0")
            wait_for_selected(pe, version, subnet, "static")
    wait_for("the route to go", lambda: not pe.ip_json(f"-{version} route show {prefix} vrf red"))


@pytest.mark.parametrize(("site", "how"), [(KERNEL_ALONE, "stop"), (KERNEL, "kill")], ids=str)
def test_a_restart_keeps_the_imported_routes_and_loses_no_packet(lab, site, how):
    pe, far = lab[site.pe], FRR8
    with (
        traffic.udp_listener(lab[far.ce], far.address[4]) as there,
        traffic.udp_listener(lab[site.ce], site.address[4]) as here,
        watch.changes(pe) as changes,
    ):

        def send(number):
            here.sendto(b"%d" % number, there.getsockname())
            there.sendto(b"%d" % number, here.getsockname())

        with watch.repeating(send) as rounds:
            watch.restart(pe, how)
        for listener in (here, there):
            assert sorted(int(listener.recv(16)) for _ in rounds) == rounds
    # zebra writes the locator's route again when it is announced again.
    expected = (watch.LEFTOVER, "proto babel", "blackhole proto zebra")
    assert [line for line in changes if not any(it in line for it in expected)] == []
    for version in (4, 6):
        lab[site.ce].wait_for_ping(far.address[version])


def test_a_vrf_device_does_not_fall_through_to_the_core_while_the_fast_path_is_down(lab, version):
    site, source = FAST_ALONE, FAST_ALONE.address[version]
    pe, core = lab[site.pe], {4: "192.0.2.99", 6: "fc00:0:ff::9"}[version]
    family, default = f"-{version}", {4: "0.0.0.0/0", 6: "::/0"}[version]
    pe.ip("route replace 192.0.2.99 dev core0")
    pe.vrf_devices["red"].ip(f"route del unreachable {default}")

    def falls_through():
        return "core0" in pe.attempt(f"ip {family} route get {core} from {source} iif {by}").stdout

    by = "cust0" if version == 4 else "red"
    pe.srv6d.kill()
    assert not falls_through()
    pe.srv6d.cli("clean", "--config", CONFIG)
    assert falls_through()
    pe.srv6d.start()
    lab[site.ce].wait_for_ping(FRR8.address[version])


@pytest.mark.parametrize("site", [KERNEL, FAST], ids=str)
def test_a_vrf_device_that_is_made_again_with_another_table_gets_its_sids_back(lab, site):
    pe, far = lab[site.pe], lab[FAST_ALONE.pe]
    sids = [{"sid": sid["sid"], "installed": True} for sid in pe.srv6d.show("sids")]
    subnet = f"10.{site.number}.0.0/24"
    pe.ip("link delete red")
    pe.srv6d.expect("sids", [sid | {"installed": False} for sid in sids])
    wait_for("its withdrawal", lambda: subnet not in {it["to"] for it in far.srv6d.show("routes")})

    pe.add_vrf_device("red", topology.TABLE + 1)
    pe.ip("link set dev cust0 master red")
    pe.srv6d.expect("sids", sids)
    for address in site.gateway.values():
        lab[FAST_ALONE.ce].wait_for_ping(address)
    assert f"table {topology.TABLE} " not in pe.run("ip route show table all protocol 86")
    assert not re.search(rf"lookup {topology.TABLE}\b", pe.run("ip -6 rule") + pe.run("ip rule"))
