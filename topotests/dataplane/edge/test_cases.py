"""What must hold on either back end, on the bench of `kernel_backend`. Its edge0 is external."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pytest

from topotests.lib import wait_for, wait_for_json
from topotests.lib._shared.bench import (
    CORE0,
    CORE1,
    CORE2,
    CUST,
    EDGE,
    REMOTE,
    SOURCE,
    Bench,
    Frame,
    Port,
    mark,
    probe,
)
from topotests.lib._shared.frames import ROUTING, UDP, ip, packed, protocol_of, srh, udp

BURST = 8
END, GLOBAL, INTO_IPV4 = "fc00:0:1:e::", "fc00:0:1:d6::", "fc00:0:1:d4::"
UN = "fcbb:bb00:1::"
# Other routers' SIDs, beyond core1 and core2.
FAR, OTHER = "fc00:0:2:d::", "fc00:0:3:d::"
STRANGER = EDGE.behind[6]

CONFIG = f"""sid-blocks = ["fc00::/32"]
route = []
policy = []
interface = [{{ name = "edge0", external = true }}]
sid = [
    {{ address = "{END}", behavior = "End" }},
    {{ address = "{GLOBAL}", behavior = "End.DT6" }},
    {{ address = "{INTO_IPV4}", behavior = "End.DT4" }},
    {{ address = "fc00:0:1:c6::", behavior = "End.DX6", nexthop = "{CORE2.neighbor[6]}" }},
    {{ address = "{UN}/48", behavior = "uN", block-bits = 32, csid-bits = 16 }},
]
"""


def wrapped(packet: bytes, *segments: str, source: str = REMOTE) -> bytes:
    if len(segments) == 1:
        return ip(source, segments[0], protocol_of(packet), packet)
    header = srh(segments, len(segments) - 1, protocol_of(packet))
    return ip(source, segments[0], ROUTING, header + packet)


def exits(bench: Bench, port: Port, packet: bytes) -> list[Frame]:
    """What comes of a burst of one packet, which holds `mark(0)`."""
    return bench.exchange([port.inbound(packet)] * BURST)[0]


def assert_leaves(bench: Bench, port: Port, packet: bytes, by: Port, to: str | None = None) -> None:
    __tracebackhide__ = True
    frames = exits(bench, port, packet)
    assert [frame.port for frame in frames] == [by.name] * BURST
    assert to is None or {frame.packet[24:40] for frame in frames} == {packed(to)}


def assert_dropped(bench: Bench, port: Port, packet: bytes, reason: str) -> None:
    __tracebackhide__ = True
    with bench.srv6d.dropping(reason, BURST):
        assert exits(bench, port, packet) == []


@contextmanager
def edited(bench: Bench, *replacements: tuple[str, str]) -> Iterator[None]:
    before = config = bench.srv6d.config()
    for old, new in replacements:
        assert old in config
        config = config.replace(old, new)
    bench.srv6d.reload(config)
    try:
        yield
    finally:
        bench.srv6d.reload(before)


@contextmanager
def with_ip(bench: Bench, kind: str, *specs: str) -> Iterator[None]:
    bench.router.ip(*(f"{kind} add {spec}" for spec in specs))
    try:
        yield
    finally:
        bench.router.ip(*(f"{kind} del {spec}" for spec in specs))


def eventually(check: Any, *arguments: Any) -> None:
    """For what follows a change in the kernel, which no reload waits for."""
    wait_for("srv6d to follow the kernel", lambda: check(*arguments) or True)


def assert_nft_loads(bench: Bench, table: str) -> None:
    """A firewall's saved rule set includes srv6d's lasting tables."""
    listing = bench.router.run(f"nft list table {table}")
    assert '"edge0"' in listing
    assert json.loads(bench.router.run(f"nft -j list table {table}"))
    bench.wire.path("/run/saved.nft").write_text(listing)
    bench.wire.run("nft --check -f /run/saved.nft")


def sources(*prefixes: str) -> tuple[str, str]:
    return "\nsid-blocks", f"\nsid-sources = {json.dumps(prefixes)}\nsid-blocks"


NO_EDGE = ("external = true", "external = false")
NESTED = (f'"{GLOBAL}", ', f'"{GLOBAL}", nested = true, ')


def for_ipv4_sid(source: str) -> bytes:
    return wrapped(probe(CORE0.behind[4], CORE1.behind[4]), INTO_IPV4, source=source)


class AnyTable:
    """These need no VRF."""

    @pytest.mark.parametrize("way", [[GLOBAL], [END, GLOBAL]], ids=["direct", "after-end"])
    @pytest.mark.parametrize("source", [STRANGER, REMOTE], ids=["own-source", "spoofed"])
    def test_what_a_global_service_uncovers_reaches_no_sid(self, bench, way, source):
        for inner in (for_ipv4_sid(source), probe(source, FAR), probe(source, SOURCE)):
            assert_dropped(bench, CORE0, wrapped(inner, *way), "external")
        assert_leaves(bench, CORE0, wrapped(probe(source, CORE1.behind[6]), *way), CORE1)

    def test_nor_does_it_by_a_cross_connect_or_the_kernels_own_end(self, bench):
        assert_dropped(bench, CORE0, wrapped(probe(STRANGER, OTHER), "fc00:0:1:c6::"), "external")
        gate = wrapped(probe(STRANGER, FAR), CORE0.router[6], FAR, source=STRANGER)
        assert_dropped(bench, CORE0, wrapped(gate, GLOBAL), "external")

    def test_a_global_customer_with_a_route_in_the_block_is_reached(self, bench):
        out, back = (
            f"fc00:0:7::/48 via {EDGE.neighbor[6]}",
            f"fc00:0:7:1::/64 via {CORE1.neighbor[6]}",
        )
        with with_ip(bench, "route", out, back):
            eventually(
                assert_leaves, bench, CORE0, wrapped(probe(REMOTE, "fc00:0:7::9"), GLOBAL), EDGE
            )
            inwards = wrapped(probe(REMOTE, "fc00:0:7:1::9"), GLOBAL)
            eventually(assert_dropped, bench, CORE0, inwards, "external")

    @pytest.mark.parametrize("edit", [NESTED, NO_EDGE], ids=["by-its-key", "with-no-edge"])
    def test_a_sid_may_end_the_domains_own_tunnels(self, bench, edit):
        with edited(bench, edit):
            assert_leaves(bench, CORE0, wrapped(for_ipv4_sid(REMOTE), GLOBAL), CORE1)
            assert_dropped(bench, CORE0, wrapped(for_ipv4_sid(STRANGER), GLOBAL), "external")

    def test_only_the_sid_sources_reach_a_sid(self, bench):
        inner = probe(CORE0.behind[6], CORE1.behind[6])
        ways = [[END, FAR], [GLOBAL], ["fcbb:bb00:1:2::"]]
        many = [f"fd00:{n:x}::1/128" for n in range(1, 1000)]
        with edited(bench, sources(*many, "fc00:0:9::/48")):
            assert len(bench.srv6d.show("status")["sid_sources"]) == 1000
            for way in ways:
                for allowed in (REMOTE, "fd00:3e7::1"):
                    assert_leaves(bench, CORE0, wrapped(inner, *way, source=allowed), CORE1)
                assert_dropped(
                    bench, CORE0, wrapped(inner, *way, source="fd00:3e7::2"), "sid-source"
                )
            # Other routers' SIDs are theirs to guard.
            assert_leaves(bench, CORE0, wrapped(inner, FAR, source=STRANGER), CORE1)
        assert_leaves(bench, CORE0, wrapped(inner, END, FAR, source=STRANGER), CORE1)

    @pytest.mark.parametrize("address", [f"{UN}/128", f"{UN}1/64"], ids=["unicast", "anycast"])
    def test_a_un_forwards_though_its_first_address_is_the_routers(self, bench, address):
        packet = wrapped(probe(CORE0.behind[6], CORE1.behind[6]), UN, FAR)
        with with_ip(bench, "address", f"{address} dev {'lo' if '128' in address else 'core2'}"):
            wait_for_json(
                "the address",
                lambda: json.loads(bench.srv6d.cli("lookup", UN, "--json")),
                {"winner": {"origin": "local"}},
            )
            eventually(assert_leaves, bench, CORE0, packet, CORE1, FAR)
            before = bench.srv6d.sid_packets(UN)
            assert_leaves(bench, CORE0, packet, CORE1, FAR)
            assert bench.srv6d.sid_packets(UN) == before + BURST
            assert_dropped(bench, EDGE, packet, "external")
            # What has no segment left is the host's, which has no such port.
            answers = exits(bench, CORE0, ip(REMOTE, UN, 99, mark(0)))
            assert {(it.port, it.packet[40]) for it in answers} == {(CORE0.name, 4)}

    @pytest.mark.parametrize("version", [4, 6])
    def test_a_policy_without_fallback_drops_while_it_is_down(self, bench, version):
        wide, narrow = {4: ("10.8.0.0/15", "10.9.0.0/16"), 6: ("2001:db9::/32", "2001:db9:9::/48")}[
            version
        ]
        packet = probe(CORE0.behind[version], narrow.replace("0/16", "9").replace("/48", "9"))
        to_binding_sid = wrapped(packet, "fc00:0:1:b1::", FAR)
        lists = 'candidate = [{ segments = ["fc00:0:5::", "fc00:0:2:d::"] }]'
        policy = f'name = "chain", fallback = false, binding-sid = "fc00:0:1:b1::", {lists}'
        routes = f'to = "{wide}", segments = ["{OTHER}"]', f'to = "{narrow}", policy = "chain"'
        with bench.also("policy", policy), bench.also("route", *routes):
            down = {"to": narrow, "installed": False, "dropping": True}
            for _ in range(2):
                bench.srv6d.expect("routes", [{**down, "problem": "policy chain is down"}])
                assert_dropped(bench, CORE0, packet, "policy-down")
                assert_dropped(bench, CORE0, to_binding_sid, "policy-down")
                with with_ip(bench, "route", f"fc00:0:5::/48 via {CORE1.neighbor[6]}"):
                    bench.srv6d.expect("routes", [{"to": narrow, "installed": True}])
                    assert_leaves(bench, CORE0, packet, CORE1, "fc00:0:5::")
                    assert_leaves(bench, CORE0, to_binding_sid, CORE1, "fc00:0:5::")
            with edited(bench, ("fallback = false", "fallback = true")):
                bench.srv6d.expect("routes", [{**down, "dropping": False}])
                assert_leaves(bench, CORE0, packet, CORE2, OTHER)

    def test_a_gateway_behind_a_route_into_segments_takes_its_encapsulation(self, bench):
        packet = probe(CORE0.behind[4], "10.9.0.9")
        with bench.also(
            "route",
            f'to = "10.8.0.0/16", segments = ["{FAR}"]',
            'to = "10.9.0.0/16", via = "10.8.0.5"',
        ):
            assert_leaves(bench, CORE0, packet, CORE1, FAR)
            with edited(bench, (FAR, OTHER)):
                assert_leaves(bench, CORE0, packet, CORE2, OTHER)

    def test_routes_that_are_refused_are_logged_once_and_together(self, bench):
        routes = [f'to = "10.70.{n}.0/24", via = "10.71.0.1"' for n in range(200)]
        route = "the route to 10.70.0.0/24 in the VRF default, like 199 more, is"
        with bench.also("route", *routes):
            bench.srv6d.process.wait_for_log(f"{route} not installed: 10.71.0.1 is in no connected")
            with with_ip(bench, "address", "10.71.0.2/24 dev core1"):
                bench.srv6d.process.wait_for_log(f"{route} now installed")
                assert bench.srv6d.process.log().count("the route to 10.70.") == 2


class InVrf:
    """cust0 is in the VRF device red."""

    EXTERNAL = 'name = "cust0", external = true'

    @staticmethod
    def attack(target: str = FAR) -> bytes:
        return wrapped(probe("10.1.0.9", "10.2.0.9"), target, source=CUST.behind[6])

    @pytest.mark.parametrize("covering", ["::/0", "fc00::/7"])
    def test_an_external_port_follows_no_route_that_merely_covers_a_block(self, bench, covering):
        with bench.also("route", f'vrf = "red", to = "{covering}", segments = ["{OTHER}"]'):
            assert_leaves(bench, CUST, self.attack(), CORE2)
            with bench.also("interface", self.EXTERNAL):
                assert_dropped(bench, CUST, self.attack(), "external")
                assert_leaves(bench, CUST, self.attack("fc00:1::"), CORE2)

    def test_a_customers_own_routes_in_the_block_keep_working(self, bench):
        default = f'vrf = "red", to = "::/0", segments = ["{OTHER}"]'
        own = f'vrf = "red", to = "fc00:0:2::/48", segments = ["{FAR}"]'
        with bench.also("interface", self.EXTERNAL), bench.also("route", default, own):
            assert_leaves(bench, CUST, self.attack(), CORE1)
            assert_dropped(bench, CUST, self.attack(OTHER), "external")
            for plain in ("fc00:0:3::/48", "fc00::/7"):
                with with_ip(bench, "route", f"{plain} via {CUST.neighbor[6]} vrf red"):
                    eventually(assert_leaves, bench, CUST, self.attack(OTHER), CUST)
                eventually(assert_dropped, bench, CUST, self.attack(OTHER), "external")

    def test_sid_sources_leave_a_customers_addresses_alone(self, bench):
        own = f'vrf = "red", to = "fc00:0:1::/48", segments = ["{FAR}"]'
        with edited(bench, sources("fc00::/32")), bench.also("route", own):
            assert_leaves(bench, CUST, ip(CUST.behind[6], END, UDP, udp(mark(0))), CORE1)

    def test_a_policy_without_fallback_drops_in_a_vrf(self, bench):
        policy = 'name = "chain", fallback = false, candidate = [{ segments = ["fc00:0:5::"] }]'
        routes = [
            f'vrf = "red", to = "{to}", policy = "chain"' for to in ("10.9.0.0/16", "2001:db9::/32")
        ]
        routes += [
            f'vrf = "red", to = "{to}", segments = ["{FAR}"]' for to in ("0.0.0.0/0", "::/0")
        ]
        with bench.also("policy", policy), bench.also("route", *routes):
            assert_dropped(bench, CUST, probe(CUST.behind[4], "10.9.0.9"), "policy-down")
            assert_dropped(bench, CUST, probe(CUST.behind[6], "2001:db9::9"), "policy-down")
