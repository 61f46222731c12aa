"""Each kind of source-specific route, from each origin, in both back ends and each kind of VRF."""

import pytest

from topotests.lib import FrrRelease, Lab, assert_subset, binary, wait_for
from topotests.lib._shared.forwarding.topology import is_probe

from .topology import FOLDER, Route, Router, gateway

SITE, HOST = "2001:db8:e1::/48", "2001:db8:e1::1"
STAFF, GUESTS = "3fff:0:10::/44", "3fff:0:20::/44"
# From staff, from a guest, and from neither.
PAIRS = [(HOST, "3fff:0:10::1"), (HOST, "3fff:0:20::1"), (HOST, "fd12::1")]
SHORTER = Route.of("2001:db8::/32", "::/0", 2)

POLICY = """
[[policy]]
name = "gold"
[[policy.candidate]]
lists = [{ segments = ["fc00:0:4::", "fc00:0:5::"] }]
"""

SEG6 = pytest.mark.seg6
PLAIN = ["fastpath default", "fastpath namespace", "kernel default", "kernel namespace"]
DEVICES = [pytest.param(f"{name} device", marks=SEG6) for name in ("fastpath", "kernel")]


def build(lab, kind):
    dataplane, place = kind.split()
    vrf = "default" if place == "default" else "red"
    return Router(lab, "r1", vrf, device=place == "device"), dataplane


@pytest.fixture(params=PLAIN + DEVICES)
def r1(request):
    with Lab(FOLDER) as lab:
        router, dataplane = build(lab, request.param)
        router.start(dataplane)
        yield router


def test_several_paths_share_the_flows_of_their_source_alone(r1):
    entries = [r1.entry(SITE, STAFF, via=gateway(number)) for number in (3, 4)]
    r1.configure([SHORTER], "".join(entries))
    r1.tables.ip(
        f"route add {SITE} from {GUESTS} nexthop via {gateway(5)} nexthop via {gateway(6)}"
    )
    r1.catch_up()
    for (_, source), expected in zip(PAIRS, [{3, 4}, {5, 6}, {2}], strict=True):
        flows = [(HOST, f"{source}:{number:x}") for number in range(40)]
        taken = r1.forwarded(flows)
        assert set(taken) == expected
        assert r1.forwarded(flows) == taken, "a flow changed its path"


def test_a_source_specific_route_in_the_file_does_not_hide_the_plain_one(r1):
    plain, specific = Route.of(SITE, "::/0", 3), Route.of(SITE, STAFF, 4)
    r1.configure([SHORTER, specific])
    assert r1.forwarded(PAIRS) == [4, 2, 2]

    r1.tables.ip(f"route add {plain.words()}")
    r1.catch_up()
    assert r1.forwarded(PAIRS) == r1.looked_up(PAIRS) == [4, 3, 3]

    r1.configure([SHORTER])
    assert r1.forwarded(PAIRS) == [3, 3, 3]
    assert "from" not in r1.tables.run(f"ip -6 route show table all {SITE}")

    r1.configure([SHORTER, specific])
    r1.tables.ip(f"route delete {plain.words()}")
    r1.catch_up()
    assert r1.forwarded(PAIRS) == [4, 2, 2]


def test_a_route_in_the_file_outlives_the_others_to_its_destination(r1):
    """Left alone, Linux would lose sight of it each time, because of the longer prefix."""
    r1.tables.ip(f"route add {SHORTER.words()}")
    kept = [Route.of(SITE, STAFF, 3), Route.of("2001:db8:e1:1::/64", "::/0", 4)]
    r1.configure(kept)

    def assert_kept():
        r1.catch_up()
        assert r1.forwarded(PAIRS) == [3, 2, 2]
        # The router's own packets follow the kernel's table, with the fast path too.
        vrf = f"vrf {r1.vrf}" * (r1.vrf in r1.node.vrf_devices)
        (own,) = r1.tables.ip_json(f"route get {HOST} from {PAIRS[0][1]} {vrf}")
        assert own.get("gateway") != gateway(SHORTER.gateway)

    for other in (Route.of(SITE, GUESTS, 5), Route.of(SITE, "::/0", 5)):
        r1.configure([*kept, other])
        r1.configure(kept)
        assert_kept()
        r1.tables.ip(f"route add {other.words()}")
        r1.catch_up()
        r1.tables.ip(f"route delete {other.words()}")
        assert_kept()


@pytest.mark.parametrize("kind", [*PLAIN[:2], pytest.param("kernel default", marks=SEG6), *DEVICES])
def test_a_source_is_steered_into_segments_or_a_policy(kind):
    with Lab(FOLDER) as lab:
        r1, dataplane = build(lab, kind)
        core = lab.host("core").interface("eth0", "fd01::2/64")
        lab.link(r1.node.interface("core0", "fd01::1/64"), core)
        r1.node.ip("route add fc00::/32 via fd01::2")
        r1.start(dataplane, ports=["core0"])
        listed = r1.entry(SITE, STAFF, segments=["fc00:0:2::", "fc00:0:3::"])
        r1.configure([SHORTER], listed + r1.entry(SITE, GUESTS, policy="gold") + POLICY)

        with core.capture() as capture:
            assert r1.forwarded(PAIRS) == [None, None, 2]
            capture.wait_for(is_probe, 2)
        rows = capture.fields("udp && !icmpv6", "ipv6.src", "ipv6.dst", "ipv6.routing.srh.addr")
        assert sorted(rows) == [
            ["fc00:0:1::1,3fff:0:10::1", f"fc00:0:2::,{HOST}", "fc00:0:3::,fc00:0:2::"],
            ["fc00:0:1::1,3fff:0:20::1", f"fc00:0:4::,{HOST}", "fc00:0:5::,fc00:0:4::"],
        ]
        assert r1.lookup(*PAIRS[1])["winner"]["paths"] == ["encap fc00:0:4::,fc00:0:5::"]


@pytest.mark.parametrize("kind", PLAIN[:3])
def test_a_route_typed_into_vtysh_is_followed(kind):
    with Lab(FOLDER, FrrRelease.find("10.3")) as lab:
        r1, dataplane = build(lab, kind)
        r1.node.frr.start(config="")
        r1.start(dataplane, frr=True)
        r1.configure([SHORTER])

        def typed(line, expected):
            r1.node.frr.configure(f"{line} vrf {r1.vrf}")
            wait_for(f"`{line}` to take effect", lambda: r1.looked_up(PAIRS) == expected)
            assert r1.forwarded(PAIRS) == expected

        typed(f"ipv6 route {SITE} from {STAFF} {gateway(3)}", [3, 2, 2])
        typed(f"ipv6 route {SITE} from 3fff::/20 {gateway(4)}", [3, 4, 2])
        typed(f"no ipv6 route {SITE} from {STAFF} {gateway(3)}", [4, 4, 2])

        r1.configure([SHORTER, Route.of(SITE, "3fff::/20", 5)])
        assert r1.forwarded(PAIRS) == [5, 5, 2], "the file wins over FRR"


def test_lookup_says_why_each_route_was_passed_over():
    with Lab(FOLDER) as lab:
        r1 = Router(lab, "r1")
        r1.start("fastpath")
        routes = [Route.of(SITE, STAFF, 3), Route.of("2001:db8:e1::/64", GUESTS, 4), SHORTER]
        r1.configure(routes, r1.entry(HOST, "::/0", via="fd99::1"))
        others = [Route.of(SITE, STAFF, 5), Route.of(SITE, "3fff::/20", 6)]
        r1.tables.ip(*(f"route add {route.words()}" for route in others))
        r1.catch_up()

        answer = r1.lookup(*PAIRS[0])
        winner = {"to": SITE, "from": STAFF, "origin": "config", "metric": 10, "reason": None}
        assert_subset(answer, {"vrf": "default", "source": PAIRS[0][1], "winner": winner})
        reasons = [
            (it["to"], it["from"], it["reason"].split(":")[0]) for it in answer["passed_over"]
        ]
        assert reasons == [
            (f"{HOST}/128", None, "it is not installed"),
            ("2001:db8:e1::/64", GUESTS, "its source does not match"),
            (SITE, STAFF, "a better route has the same prefix"),
            (SITE, "3fff::/20", "a longer source wins"),
            ("2001:db8::/32", None, "a longer destination wins"),
        ]
        assert r1.lookup(HOST)["winner"]["to"] == "2001:db8::/32"

        cli = r1.node.srv6d.cli
        text = cli("lookup", HOST, "--from", PAIRS[0][1])
        assert text.startswith(
            f"{HOST} from 3fff:0:10::1 in VRF default takes {SITE} from {STAFF}\n"
        )
        assert text.count("passed over") == len(reasons)
        assert cli("lookup", "192.0.2.1") == "192.0.2.1 in VRF default has no route\n"
        for words, cause in (("--vrf blue", "no VRF blue"), ("--from 192.0.2.1", "address family")):
            done = r1.node.attempt([binary("srv6d"), "lookup", HOST, *words.split()])
            assert done.returncode == 1
            assert cause in done.stderr
