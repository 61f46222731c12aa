"""What the client learns from a real zebra whose VRFs are namespaces."""

import pytest

from topotests.lib import wait_for

from .watcher import in_locators, redistribute


def test_the_version_and_the_vrf_backend_are_found(client, frr):
    version = frr.version.removesuffix(".0")
    zebra = {"version": version, "vrf_backend": "netns", "sid_manager": frr.major >= 10}
    client.expect("connection", **zebra)
    status = client.status()
    assert (status["state"], status["zebra"]) == ("connected", zebra)


def test_a_forced_version_works_if_right_and_is_named_if_wrong(watch, frr):
    other = "8.4.4" if frr.major >= 10 else "10.3"
    wrong = watch(f"version={other}", "timeout=0.3")
    reason = wrong.expect("connection", event="disconnected")["reason"]
    assert f"FRR {other}" in reason
    assert "forced version" in reason
    assert wrong.state("vrf") == []
    watch(f"version={frr.version}").expect("vrf", name="red")


def test_interfaces_and_addresses_are_those_of_the_kernel(client, router):
    for vrf, namespace, name in ("default", router, "core0"), ("red", router.vrfs["red"], "cust0"):
        (link,) = namespace.ip_json(f"address show dev {name}")
        mac = list(bytes.fromhex(link["address"].replace(":", "")))
        where = {"vrf": vrf, "index": link["ifindex"]}
        assert (
            client.expect("interface", **where, name=name, up=True, mtu=link["mtu"])["mac"] == mac
        )
        for address in link["addr_info"]:
            client.expect("address", **where, address="{local}/{prefixlen}".format(**address))


def test_an_interface_is_followed_from_its_making_to_its_deletion(client, router):
    red = router.vrfs["red"]
    red.ip("link add a0 type veth peer name b0", "link set a0 up", "link set b0 up")
    index = client.expect("interface", vrf="red", name="a0", up=True)["index"]
    red.ip("address add 10.9.0.1/24 dev a0", "address add 10.9.1.1/24 dev a0")
    client.expect("address", vrf="red", index=index, address="10.9.1.1/24")
    red.ip("address del 10.9.1.1/24 dev a0", "link set b0 down")
    client.expect_none("address", address="10.9.1.1/24")
    client.expect("interface", name="a0", up=False)
    red.ip("link del a0")
    client.expect_none("interface", vrf="red", index=index)
    assert client.state("address", vrf="red", index=index) == []


def test_router_ids_are_reported_for_each_vrf_and_when_they_change(client, router):
    client.expect("router_id", vrf="default", id="198.51.100.1")
    client.expect("router_id", vrf="red", id="192.0.2.1")
    router.frr.configure("ip router-id 198.51.100.2")
    client.expect("router_id", vrf="default", id="198.51.100.2")


def test_a_locator_from_before_the_connection_is_found(client):
    client.want({"locator": "main"})
    lengths = {"block_bits": 40, "node_bits": 24, "function_bits": 16, "argument_bits": 0}
    client.expect("locator", name="main", prefix="fc00:0:1::/64", usid=False, **lengths)


def test_a_locator_is_added_changed_and_removed(watch, router, frr):
    # FRR 8.4 tells only the owner of a chunk about a deletion; later, no polling is needed.
    client = watch("poll=3600") if frr.major >= 10 else watch()
    client.want({"locator": "main"}, {"locator": "late"})
    client.expect("locator", name="main")
    router.frr.configure(in_locators("locator late\nprefix fc01:0:1::/64 func-bits 20"))
    client.expect("locator", name="late", prefix="fc01:0:1::/64", function_bits=20)
    router.frr.configure(in_locators("locator late\nprefix fc01:0:2::/64"))
    client.expect("locator", name="late", prefix="fc01:0:2::/64", function_bits=16)
    assert not [event for event in client.events() if event["event"] == "locator_removed"]
    router.frr.configure(in_locators("no locator late"))
    client.expect_none("locator", name="late")


def test_the_encapsulation_source_is_followed(client, router, frr):
    if frr.major < 10:
        pytest.skip("this FRR has no encapsulation source")
    for line, address in [
        ("source-address fc00:0:1::1", "fc00:0:1::1"),
        ("source-address fc00:0:1::2", "fc00:0:1::2"),
        ("no source-address", None),
    ]:
        router.frr.configure(f"segment-routing\nsrv6\nencapsulation\n{line}")
        client.expect("encap_source", address=address)


def test_routes_come_with_their_attributes_and_only_as_wanted(client):
    client.want(redistribute("red", "static"), redistribute("red", "connected"))
    index = client.expect("interface", name="cust0")["index"]
    hops = [{"vrf": "red", "gateway": f"192.0.2.{n}", "interface": index} for n in (2, 3)]
    attributes = {"route_type": "static", "distance": 30, "tag": 77, "next_hops": hops}
    client.expect("route", vrf="red", prefix="203.0.113.0/24", **attributes)
    direct = [{"gateway": None, "interface": index, "blackhole": False}]
    for prefix in "192.0.2.0/24", "2001:db8:1::/64":
        client.expect("route", vrf="red", prefix=prefix, route_type="connected", next_hops=direct)
    assert client.state("route", vrf="default") == []

    client.unwant(redistribute("red", "static"))
    client.expect_none("route", route_type="static")
    assert len(client.state("route")) == 2
    client.want(redistribute("red", "static"))
    client.expect("route", prefix="203.0.113.0/24")


def test_a_route_is_replaced_by_a_better_one_and_removed_with_the_last(client, router):
    client.want(redistribute("default", "static"), redistribute("default", "kernel"))
    static = "ipv6 route 2001:db8:e::/48 blackhole"
    router.frr.configure(static)
    route = {"vrf": "default", "prefix": "2001:db8:e::/48"}
    client.expect("route", **route, route_type="static", next_hops=[{"blackhole": True}])
    router.ip("route add 2001:db8:e::/48 via 2001:db8:c::2 metric 7")
    client.expect("route", **route, route_type="kernel", metric=7)
    router.frr.configure(f"no {static}")
    router.ip("route del 2001:db8:e::/48 via 2001:db8:c::2 metric 7")
    client.expect_none("route", **route)


def test_a_source_specific_route_has_its_source(client, router):
    client.want(redistribute("default", "kernel"))
    route = "2001:db8:f::/48 from 2001:db8:10::/44 via 2001:db8:c::2"
    router.ip(f"route add {route}")
    client.expect("route", prefix="2001:db8:f::/48", source="2001:db8:10::/44")
    router.ip(f"route del {route}")
    client.expect_none("route", prefix="2001:db8:f::/48")


def test_a_large_table_arrives_whole(client, router):
    prefixes = {f"10.{100 + n // 256}.{n % 256}.0/24" for n in range(2000)}
    red = router.vrfs["red"]
    red.ip(*(f"route add {prefix} via 192.0.2.2 proto 99" for prefix in prefixes))
    client.want(redistribute("red", "kernel"))
    wait_for(
        "every route", lambda: {route["prefix"] for route in client.state("route")} == prefixes
    )
    red.ip("route flush proto 99")
    client.expect_none("route")


def test_only_a_specific_forwarding_route_makes_an_address_reachable(client, router):
    address = "fc00:0:2::1"
    router.frr.configure("no ipv6 nht resolve-via-default")
    client.want({"track": address})
    client.expect("tracked", address=address, reason="no_route")
    router.frr.configure("ipv6 nht resolve-via-default\nipv6 route ::/0 2001:db8:c::2")
    client.expect("tracked", address=address, reason="default_route")
    router.frr.configure("ipv6 route fc00:0:2::/47 blackhole")
    client.expect("tracked", address=address, reason="blackhole")
    route = "fc00:0:2::/48 metric 33 nexthop via 2001:db8:c::2 nexthop via 2001:db8:c::3 weight 2"
    router.ip(f"route add {route}")
    client.expect("tracked", address=address, event="reachable", via="fc00:0:2::/48", metric=33)
    router.ip(f"route del {route}")
    client.expect("tracked", address=address, reason="blackhole")

    assert address in router.frr.vtysh("show ipv6 nht")
    client.unwant({"track": address})
    wait_for("zebra to stop tracking", lambda: address not in router.frr.vtysh("show ipv6 nht"))
    router.frr.configure("no ipv6 route ::/0 2001:db8:c::2\nno ipv6 route fc00:0:2::/47 blackhole")
