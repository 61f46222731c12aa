"""Locators, SIDs and routes, as FRR and srv6d see them and as they change."""

from ipaddress import ip_address, ip_network

import pytest

from topotests.lib import traffic, wait_for
from topotests.lib._shared.l3vpn.topology import (
    EAST,
    FOLDER,
    SITES,
    WEST,
    locator_commands,
    service_sid,
    wait_for_vpn,
)
from topotests.lib._shared.statics import ROUTE, static_route, wait_for_selected


def sids(pe):
    return {(sid["vrf"], sid["behavior"]): sid["sid"] for sid in pe.srv6d.show("sids")}


def routes_to(pe, vrf, prefix):
    return [row for row in pe.srv6d.show("routes") if (row["vrf"], row["to"]) == (vrf, prefix)]


def footprint(pe):
    """What srv6d may have put into the kernel, in each of the PE's namespaces."""
    found = {}
    for namespace in (pe, *pe.vrfs.values()):
        routes = namespace.ip_json("-4 route show table all")
        routes += namespace.ip_json("-6 route show table all")
        found[namespace.name] = {
            "nftables": namespace.run("nft list ruleset"),
            "links": {link["ifname"] for link in namespace.ip_json("link")}
            - {"lo", "core0", "cust0"},
            # The locator's route is zebra's, and stays after a crash.
            "routes": [
                route
                for route in routes
                if route.get("protocol") not in ("kernel", "bgp", "isis")
                and route["dst"] != WEST.locator
            ],
        }
    return found


@pytest.mark.parametrize("site", SITES, ids=["typed-before-srv6d", "typed-after-srv6d"])
def test_sids_are_allocated_from_the_locator_in_vtysh(lab, site):
    pe = lab[site.pe]
    pe.srv6d.expect("locators", [{"name": "main", "origin": "frr", "prefix": site.locator}])
    pe.srv6d.expect("sids", FOLDER / "pe1/sids.json")
    allocated = set(sids(pe).values())
    assert len(allocated) == 3
    assert all(ip_address(sid) in ip_network(site.locator) for sid in allocated)


def test_isis_advertises_the_locators(lab):
    advertised = {site.locator: [{"protocol": "isis", "installed": True}] for site in SITES}
    lab["p"].frr.expect("show ipv6 route json", advertised)


def test_the_reflector_has_each_vrfs_own_routes_and_no_imported_one(lab, version):
    lab["p"].frr.expect(f"show bgp ipv{version} vpn json", FOLDER / f"p/vpnv{version}.json")


def test_routes_are_imported_by_route_target_with_the_far_pes_sid(lab):
    routes = lab["pe1"].srv6d.expect("routes", FOLDER / "pe1/routes.json")
    assert len(routes) == 6
    for route in routes:
        sid = service_sid(lab["pe2"], route["vrf"], ip_network(route["to"]).version)
        assert [path["segments"] for path in route["paths"]] == [[sid]]


def test_a_route_from_a_ce_carries_traffic_until_it_is_withdrawn(lab, version):
    ce1, pe1, ce2 = lab["ce1"], lab["pe1"], lab["ce2"]
    address = {4: "10.2.7.1", 6: "2001:db8:2:7::1"}[version]
    prefix = str(ip_network(address))
    family = f"router bgp 65102\n address-family ipv{version} unicast\n"
    table = {4: "show ip route json", 6: "show ipv6 route json"}[version]
    ce2.ip(f"address add {prefix} dev lo")
    assert not ce1.pings(address)

    ce2.frr.configure(f"{family} network {prefix}")
    ce1.frr.expect(table, {prefix: [{"protocol": "bgp", "installed": True}]})
    ce1.wait_for_ping(address)

    ce2.frr.configure(f"{family} no network {prefix}")
    ce1.frr.expect(table, {prefix: None})
    assert routes_to(pe1, "red", prefix) == []
    # A CE that goes on sending must be stopped by the PE.
    ce1.ip(f"route add {prefix} via {WEST.pe_address[version]}")
    with pe1.srv6d.dropping("no-route"):
        assert not ce1.pings(address)


@pytest.mark.parametrize("first", ["static", "imported"])
def test_distance_decides_between_a_static_and_an_imported_route(lab, version, first):
    ce1, pe1, ce2 = lab["ce1"], lab["pe1"], lab["ce2"]
    address = {4: "10.2.8.1", 6: "2001:db8:2:8::1"}[version]
    prefix = str(ip_network(address))
    family = f"router bgp 65102\n address-family ipv{version} unicast\n"
    ce2.ip(f"address replace {prefix} dev lo")
    if first == "imported":
        ce2.frr.configure(f"{family} network {prefix}")
        wait_for_selected(pe1, version, prefix, "kernel")
    with static_route(pe1, version, f"{prefix} blackhole 254"):
        if first == "static":
            wait_for_selected(pe1, version, prefix, "static")
            ce2.frr.configure(f"{family} network {prefix}")
        wait_for_selected(pe1, version, prefix, "kernel")
        ce1.wait_for_ping(address)
        with static_route(pe1, version, f"{prefix} {WEST.ce_address[version]} 100"):
            wait_for_selected(pe1, version, prefix, "static")
            pe1.srv6d.expect("routes", [{"to": prefix, "installed": False}])
        if pe1.frr.release.series >= (10, 7):
            # Its staticd has removed the prefix's other route too.
            pe1.frr.configure(f"vrf red\n{ROUTE[version]} {prefix} blackhole 254")
        wait_for_selected(pe1, version, prefix, "kernel")
        ce1.wait_for_ping(address)
        ce2.frr.configure(f"{family} no network {prefix}")
        wait_for_selected(pe1, version, prefix, "static")


def test_a_static_route_takes_the_encapsulation_of_its_imported_gateway(lab, version):
    ce1, pe1, ce2 = lab["ce1"], lab["pe1"], lab["ce2"]
    address = {4: "10.77.0.1", 6: "2001:db8:77::1"}[version]
    prefix = str(ip_network(address))
    ce2.ip(f"address add {prefix} dev lo")
    ce1.ip(f"route add {prefix} via {WEST.pe_address[version]}")
    # pe2 does not redistribute its static routes.
    with (
        static_route(lab["pe2"], version, f"{prefix} {EAST.ce_address[version]}"),
        static_route(pe1, version, f"{prefix} {EAST.lan_address[version]}"),
    ):
        ce1.wait_for_ping(address)
        for client in (ce1, pe1.vrfs["red"]):
            traffic.transfer(client, ce2, address, 1 << 20)
    assert pe1.srv6d.drops()["loop"] == 0


def test_a_route_is_used_only_while_its_sid_is_reachable(lab):
    pe1, pe2 = lab["pe1"], lab["pe2"]
    held = pe1.srv6d.show("neighbors")[0]["prefixes_received"]
    pe2.frr.configure("router isis core\n no redistribute ipv6 babel level-2")
    lab["ce1"].frr.expect("show ip route json", {EAST.lan[4]: None})
    assert not any(route["installed"] for route in pe1.srv6d.show("routes"))
    # The routes are still in BGP: only the locator has gone.
    assert pe1.srv6d.show("neighbors")[0]["prefixes_received"] == held

    pe2.frr.configure("router isis core\n redistribute ipv6 babel level-2")
    wait_for_vpn(lab)


@pytest.mark.parametrize("end", ["stop", "kill"])
def test_srv6d_leaves_nothing_behind_and_returns_with_the_same_sids(lab, end):
    pe1 = lab["pe1"]
    before = sids(pe1)
    assert all(footprint(pe1)["pe1/red"].values())

    getattr(pe1.srv6d, end)()
    nothing = {"nftables": "", "links": set(), "routes": []}

    def is_clean():
        assert footprint(pe1) == dict.fromkeys(["pe1", "pe1/red", "pe1/blue"], nothing)
        return True

    wait_for("all that srv6d added to go", is_clean)
    if end == "stop":
        lab["p"].frr.expect("show ipv6 route json", {WEST.locator: None})
    assert pe1.pings(EAST.loopback)

    # Were SIDs handed out afresh, this new one would take the first, and push the others along.
    config = pe1.srv6d.config()
    pe1.srv6d.start(f'{config}\n[[sid]]\nlocator = "main"\nbehavior = "End"\n')
    wait_for_vpn(lab)
    assert before.items() < sids(pe1).items()
    pe1.srv6d.reload(config)


def test_sids_and_traffic_move_with_a_changed_locator(lab):
    pe1, pe2 = lab["pe1"], lab["pe2"]
    moved = "fc00:0:22::/64"
    pe2.frr.configure("segment-routing\n srv6\n locators\n no locator main")
    pe2.frr.configure(locator_commands(moved))

    pe2.srv6d.expect("locators", [{"prefix": moved}])
    pe2.srv6d.expect("sids", FOLDER / "pe1/sids.json")
    assert all(ip_address(sid) in ip_network(moved) for sid in sids(pe2).values())
    lab["p"].frr.expect("show ipv6 route json", {moved: [{"installed": True}], EAST.locator: None})
    path = {"segments": [service_sid(pe2, "red", 4)]}
    pe1.srv6d.expect("routes", [{"to": EAST.lan[4], "installed": True, "paths": [path]}])
    wait_for_vpn(lab)


def test_srv6d_follows_zebra_through_a_restart(lab):
    pe2 = lab["pe2"]
    before = sids(pe2)
    locator = pe2.srv6d.show("locators")[0]["prefix"]
    pe2.frr.save()
    pe2.frr.daemons["zebra"].kill()
    pe2.srv6d.expect("status", {"frr": {"connected": False}})
    assert sids(pe2) == before
    assert lab["ce1"].pings(EAST.lan_address[4])

    # As watchfrr does: FRR's own daemons do not give a new zebra all that they told the old one.
    for daemon in pe2.frr.daemons.values():
        daemon.kill()
    pe2.frr.start_daemons(*pe2.frr.daemons)
    pe2.srv6d.expect("status", {"frr": {"connected": True}})
    pe2.frr.expect("show ipv6 route json", {locator: [{"protocol": "babel"}]})
    # Only a live session with the new zebra can tell srv6d of this route.
    pe2.vrfs["red"].ip("address add 10.2.8.1/24 dev cust0")
    lab["ce1"].wait_for_ping("10.2.8.1", timeout=90)
    wait_for_vpn(lab)
    assert sids(pe2) == before
