"""The kernel back end's routes, as ip shows them and as they treat real packets."""

from collections import Counter

import pytest

from topotests.lib import assert_subset, wait_for
from topotests.lib._shared import frames as f
from topotests.lib._shared.bench import CORE0, CORE1, CORE2, CUST, SOURCE, TABLE, probe

pytestmark = pytest.mark.seg6

SEGMENTS = ["fc00:0:2:e::", "fc00:0:4:d::"]
SENDER = CORE0.behind


def without_label(frames):
    return [frame.carrying(f.with_label(frame.packet, 0)) for frame in frames]


def encapsulated(header, payload, to=SEGMENTS[0]):
    """Linux counts the hop in the outer header."""
    return f.ip(SOURCE, to, f.ROUTING, header + payload, hops=63)


def shown(bench, prefix):
    (route,) = bench.ip_json(f"-{6 if ':' in prefix else 4} route show {prefix}")
    return route


def encap_of(bench, prefix):
    route = shown(bench, prefix)
    assert_subset(route, {"protocol": "86", "metric": 10})
    (hop,) = route.get("nexthops", [route])
    return hop["encap"]


def test_everything_is_installed(bench):
    rows = bench.srv6d.show("routes") + bench.srv6d.show("sids")
    assert len(rows) == 34
    assert [row for row in rows if not row["installed"]] == []


@pytest.mark.parametrize(
    ("prefix", "mode", "listed", "carries"),
    [
        ("10.21.0.0/16", "encap", SEGMENTS, f.IPV4),
        ("2001:db8:21::/48", "encap", SEGMENTS, f.IPV6),
        ("2001:db8:22::/48", "encap.red", SEGMENTS[1:], f.IPV6),
        ("2001:db8:24::/48", "l2encap", SEGMENTS, f.ETHERNET),
        ("2001:db8:25::/48", "l2encap.red", SEGMENTS[1:], f.ETHERNET),
    ],
)
def test_each_mode_encapsulates(bench, prefix, mode, listed, carries):
    assert encap_of(bench, prefix) == {"encap_type": "seg6", "mode": mode, "segs": SEGMENTS}
    sent = CORE0.inbound(probe(SENDER[4 if carries == f.IPV4 else 6], prefix.partition("/")[0]))
    payload = sent.data if carries == f.ETHERNET else sent.packet
    result = encapsulated(f.srh(listed, 1, carries), payload)
    assert without_label(bench.forward(sent)) == [CORE1.outbound(result)]


def test_insertion_keeps_the_destination_as_the_last_segment(bench):
    expected = {"encap_type": "seg6", "mode": "inline", "segs": [*SEGMENTS, "::"]}
    assert encap_of(bench, "2001:db8:23::/48") == expected
    packet = probe(SENDER[6], "2001:db8:23::1")
    header = f.srh([*SEGMENTS, "2001:db8:23::1"], 2, f.UDP)
    result = f.ip(SENDER[6], SEGMENTS[0], f.ROUTING, header + packet[40:], hops=63)
    assert bench.forward(CORE0.inbound(packet)) == [CORE1.outbound(result)]


@pytest.mark.parametrize(
    ("subnet", "key"), [(26, (11, "sha256", "eleven")), (27, (12, "sha1", "twelve"))]
)
def test_a_route_signs_with_its_key(bench, subnet, key):
    packet = probe(SENDER[6], f"2001:db8:{subnet}::1")
    result = encapsulated(f.signed(f.srh(SEGMENTS, 1, f.IPV6), SOURCE, *key), packet)
    assert without_label(bench.forward(CORE0.inbound(packet))) == [CORE1.outbound(result)]


def test_a_reload_moves_the_tunnel_source_and_rolls_a_key(bench):
    assert bench.ip_json("sr tunsrc show") == [{"tunsrc": SOURCE}]
    before, source = bench.srv6d.config(), "fc00:0:1::2"
    bench.srv6d.reload(before.replace(f'"{SOURCE}"', f'"{source}"').replace("eleven", "renewed"))
    try:
        keys = [
            {"hmac": 11, "algo": "sha256", "secret": "renewed"},
            {"hmac": 12, "algo": "sha1", "secret": "twelve"},
        ]
        assert sorted(bench.ip_json("sr hmac show"), key=lambda key: key["hmac"]) == keys
        (frame,) = bench.forward(CUST.inbound(probe(CUST.behind[6], "2001:db8:60::1")))
        assert frame.packet[8:24] == f.packed(source)
        assert "renewed" not in bench.srv6d.process.log()
    finally:
        bench.srv6d.reload(before)


def test_the_sysctls_are_set(bench):
    expected = {
        "ipv4/ip_forward": "1",
        "ipv6/conf/all/forwarding": "1",
        "ipv6/seg6_flowlabel": "1",
        "vrf/strict_mode": "1",
        "ipv6/conf/core0/seg6_require_hmac": "0",
        "ipv6/conf/core1/seg6_require_hmac": "1",
        "ipv6/conf/core2/seg6_require_hmac": "-1",
        "ipv6/conf/all/seg6_enabled": "0",
    }
    values = bench.router.run(["cat", *(f"/proc/sys/net/{name}" for name in expected)]).split()
    assert dict(zip(expected, values, strict=True)) == expected


@pytest.mark.parametrize(
    ("source", "destination", "sid"),
    [
        ("2001:db8:113::1", "2001:db8:30::1", "fc00:0:2:a::"),
        ("2001:db8:110::1", "2001:db8:30::1", "fc00:0:2:b::"),
        ("2001:db8:110:1::1", "2001:db8:30::1", "fc00:0:3:c::"),
        ("2001:db8:110:2::1", "2001:db8:30:1::1", "fc00:0:3:d::"),
        ("2001:db8:110:1::1", "2001:db8:30:1::1", "fc00:0:3:c::"),
    ],
    ids=["any source", "a source", "the longest source", "the longest destination", "falls back"],
)
def test_source_specific_routes(bench, source, destination, sid):
    (frame,) = bench.forward(CORE0.inbound(probe(source, destination)))
    assert frame.packet[24:40] == f.packed(sid)


@pytest.mark.parametrize(
    "prefix",
    [
        "10.40.0.0/16",
        "2001:db8:40::/48",
        "2001:db8:41::/48 from 2001:db8:110::/48",
        "2001:db8:42::/48",
    ],
)
def test_flows_are_shared_by_weight(bench, prefix):
    assert [hop["weight"] for hop in shown(bench, prefix)["nexthops"]] == [3, 1]
    source, flows = SENDER[6 if ":" in prefix else 4], 400
    packets = [probe(source, prefix.partition("/")[0], flow, flow) for flow in range(flows)]
    results = bench.exchange(list(map(CORE0.inbound, packets * 2)))
    ways = Counter(tuple(frame.port for frame in frames) for frames in results.values())
    assert ways.keys() == {("core1", "core1"), ("core2", "core2")}
    assert ways.total() == flows
    # Six standard deviations either way.
    assert 48 <= ways["core2", "core2"] <= 152


def test_the_outer_flow_label_follows_the_inner_flow(bench):
    packets = [probe(CUST.behind[4], "10.60.0.1", flow, flow) for flow in range(20)]
    results = bench.exchange(list(map(CUST.inbound, packets * 2)))
    labels = [{f.label_of(frame.packet) for frame in frames} for frames in results.values()]
    assert [len(of_one_flow) for of_one_flow in labels] == [1] * 20
    assert len(set.union(*labels)) > 15


def test_a_vrfs_default_route_does_not_catch_the_outer_packet(bench):
    route = 'vrf = "red", segments = ["fc00:0:3:d::"], to = '
    with bench.also("route", route + '"::/0"', route + '"0.0.0.0/0"'):
        for version, to in ((4, "10.99.0.1"), (6, "2001:db8:99::1"), (6, "fc00:0:1:e::")):
            packet = probe(CUST.behind[version], to)
            header = f.srh(["fc00:0:3:d::"], 0, f.protocol_of(packet))
            result = CORE2.outbound(encapsulated(header, packet, "fc00:0:3:d::"))
            assert without_label(bench.forward(CUST.inbound(packet))) == [result]


@pytest.fixture
def open_vrf(bench):
    """Without its unreachable routes, Linux by itself would go on to the main table."""
    routes = [f"unreachable {to} table {TABLE} metric 4278198272" for to in ("0.0.0.0/0", "::/0")]
    bench.router.ip(*(f"route delete {route}" for route in routes))
    yield
    bench.router.ip(*(f"route add {route}" for route in routes))


@pytest.mark.usefixtures("open_vrf")
def test_a_customer_reaches_neither_the_core_nor_a_sid(bench):
    inner = probe(CUST.behind[6], CORE1.behind[6], 3)
    attempts = [
        probe(CUST.behind[4], CORE1.behind[4], 0),
        probe(CUST.behind[6], CORE1.behind[6], 1),
        probe(CUST.behind[6], "fc00:0:2:d::", 2),
        f.ip(CUST.behind[6], "fc00:0:1:c6::", f.IPV6, inner),
    ]
    results = bench.exchange(list(map(CUST.inbound, attempts)))
    # Only an ICMP error comes back.
    assert [[frame.port for frame in results[n]] for n in range(4)] == [["cust0"]] * 4
    with bench.srv6d.dropping("spoofed-source"):
        assert bench.forward(CUST.inbound(probe(SOURCE, "fc00:0:2:d::"))) == []


def test_a_remote_site_cannot_leave_the_vrf_by_using_the_tunnel_source(bench):
    packet = f.ip("fc00:0:9::1", "fc00:0:1:d6::", f.IPV6, probe(SOURCE, CORE1.behind[6]))
    assert bench.forward(CORE0.inbound(packet)) == []


def test_anothers_route_stays_and_only_the_route_that_collides_is_refused(bench):
    prefixes = [f"2001:db8:7{n}::/48" for n in range(3)]
    theirs = f"{prefixes[1]} via {CORE2.neighbor[6]} metric 10 proto static"
    bench.router.ip(f"route add {theirs}")
    before = shown(bench, prefixes[1])
    with bench.also("route", *(f'to = "{to}", segments = ["fc00:0:2:d::"]' for to in prefixes)):
        rows = {row["to"]: row for row in bench.srv6d.show("routes")}
        assert [to for to, row in rows.items() if not row["installed"]] == [prefixes[1]]
        assert "someone else's route" in rows[prefixes[1]]["problem"]
        assert shown(bench, prefixes[1]) == before
        assert encap_of(bench, prefixes[2])["segs"] == ["fc00:0:2:d::"]

        bench.router.ip(f"route delete {theirs}")
        wait_for("srv6d's route", lambda: bench.ip_json(f"-6 route show {prefixes[1]} proto 86"))
        bench.router.ip(f"route replace {theirs}")
        bench.srv6d.expect("routes", [{"to": prefixes[1], "installed": False}])
    assert shown(bench, prefixes[1]) == before
    assert bench.ip_json(f"-6 route show {prefixes[0]}") == []
    bench.router.ip(f"route delete {theirs}")
