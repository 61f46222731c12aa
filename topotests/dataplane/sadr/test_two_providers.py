"""A site with a prefix from each of two providers, and no plain default route.

    host -- edge -- a -------- server
               `--- b -- pop --'

Provider b has no route to the server: only the policy's SID at its pop leads there.
"""

import pytest

from topotests.lib import Lab
from topotests.lib.traffic import transfer

from .topology import FOLDER

SERVER = "3fff::1"
HOST = {"a": "2001:db8:a::2", "b": "2001:db8:b::2"}
TO_POP = "fc00:0:2::/48 via 2001:db8:b0::2"


@pytest.fixture(scope="module", params=["fastpath", pytest.param("kernel", marks=pytest.mark.seg6)])
def lab(request):
    with Lab(FOLDER) as lab:
        host, server = lab.host("host"), lab.host("server")
        edge, a, b, pop = map(lab.router, ("edge", "a", "b", "pop"))
        lab.link(
            edge.interface("lan", "2001:db8:a::1/64", "2001:db8:b::1/64"),
            host.interface("eth0", *(f"{address}/64" for address in HOST.values())),
        )
        for subnet, one, its_port, other, port, mtu in (
            ("a0", edge, "isp-a", a, "site", 1500),
            ("a1", a, "internet", server, "isp-a", 1500),
            ("b0", edge, "isp-b", b, "site", 1600),
            ("b1", b, "core0", pop, "core0", 1600),
            ("b2", pop, "internet", server, "isp-b", 1500),
        ):
            near = one.interface(its_port, f"2001:db8:{subnet}::1/64")
            lab.link(near, other.interface(port, f"2001:db8:{subnet}::2/64"), mtu)
        edge.ip(f"route add {TO_POP}")
        a.ip("route add 2001:db8:a::/48 via 2001:db8:a0::1", "route add default via 2001:db8:a1::2")
        b.ip(
            "route add 2001:db8:b::/48 via 2001:db8:b0::1",
            "route add fc00:0:2::/48 via 2001:db8:b1::2",
        )
        pop.ip(
            "route add 2001:db8:b::/48 via 2001:db8:b1::1", "route add default via 2001:db8:b2::2"
        )
        server.ip(
            f"address add {SERVER} dev lo",
            "route add 2001:db8:a::/48 via 2001:db8:a1::1",
            "route add 2001:db8:b::/48 via 2001:db8:b2::1",
        )
        for node in (edge, pop):
            config = node.config_file("srv6d.toml").read_text()
            node.srv6d.start(f'dataplane = "{request.param}"\n{config}')
        yield lab


def use(lab, provider):
    lab["host"].ip(f"route replace default via 2001:db8:a::1 src {HOST[provider]}")


def test_each_source_prefix_leaves_by_its_own_provider(lab):
    with lab["a"].interface("site").capture() as a, lab["b"].interface("site").capture() as b:
        for provider in HOST:
            use(lab, provider)
            transfer(lab["host"], lab["server"], SERVER, size=1 << 20)

    def addresses(capture):
        return {tuple(row) for row in capture.fields("tcp", "ipv6.src", "ipv6.dst")}

    assert addresses(a) == {(HOST["a"], SERVER)}
    assert addresses(b) == {(f"2001:db8:b0::1,{HOST['b']}", f"fc00:0:2:d6::,{SERVER}")}


def test_a_prefix_whose_policy_is_down_is_refused_and_not_sent_to_the_other_provider(lab):
    edge, host = lab["edge"], lab["host"]
    use(lab, "b")
    edge.ip(f"route delete {TO_POP}")
    edge.srv6d.expect("routes", [{"from": "2001:db8:b::/48", "installed": False}])
    with lab["a"].interface("site").capture() as a:
        assert "No route" in host.attempt(f"ping -n -c 1 {SERVER}").stdout
        host.wait_for_ping(SERVER, f"-I {HOST['a']}")
    requests = a.packets(lambda packet: packet.haslayer("ICMPv6EchoRequest"))
    assert {packet["IPv6"].src for packet in requests} == {HOST["a"]}

    edge.ip(f"route add {TO_POP}")
    host.wait_for_ping(SERVER)
