"""The kernel's End.DX4 and End.DX6 behind a firewall that checks the reverse path.

`nf_hooks_lwtunnel` is for the whole machine, and cannot be turned off again. So only the guest has
it turned on, and this folder's name makes it the last to run there.
"""

from pathlib import Path

import pytest

from topotests.lib import Lab, wait_for
from topotests.lib._shared import frames as f
from topotests.lib._shared.bench import CORE0, CORE1, CORE2, Bench, probe

pytestmark = pytest.mark.seg6

CONFIG = """
route = [
    { to = "10.31.0.0/16", segments = ["fc00:0:4:d46::"] },
    { to = "2001:db8:31::/48", segments = ["fc00:0:4:d46::"] },
]
sid = [
    { address = "fc00:0:1:c4::", behavior = "End.DX4", nexthop = "10.12.0.2" },
    { address = "fc00:0:1:c6::", behavior = "End.DX6", nexthop = "2001:db8:12::2" },
    { address = "fc00:0:1:a4::", behavior = "End.DT4" },
]
"""
FAR_SITE = {4: "10.31.0.1", 6: "2001:db8:31::1"}
SIDS = [("fc00:0:1:c4::", 4), ("fc00:0:1:c6::", 6), ("fc00:0:1:a4::", 4)]
NFT = """
table inet user {
    chain reverse_path {
        type filter hook prerouting priority raw; fib saddr . iif oif missing drop
    }
}
"""


def passing(bench, port):
    """How many of the SIDs deliver a packet of the far site's that comes in by this port."""
    inner = [probe(FAR_SITE[v], CORE2.behind[v], n) for n, (_, v) in enumerate(SIDS)]
    pairs = zip(SIDS, inner, strict=True)
    outer = [f.ip(port.behind[6], sid, f.protocol_of(it), it) for (sid, _), it in pairs]
    results = bench.exchange(list(map(port.inbound, outer)))
    return sum(results[n] == [CORE2.outbound(f.aged(it))] for n, it in enumerate(inner))


def expect_only(bench, *ports):
    def check():
        for port in (CORE0, CORE1):
            assert passing(bench, port) == len(SIDS) * (port in ports), port.name
        return True

    wait_for("the far site's packets to pass", check, timeout=5)
    for version, address in FAR_SITE.items():
        (sent,) = bench.forward(CORE2.inbound(probe(CORE2.behind[version], address)))
        assert sent.port in [port.name for port in ports]


def test_the_far_site_passes_by_the_links_that_lead_to_its_pe():
    with Lab(Path(__file__).parent) as lab:
        bench = Bench(lab, "r1", vrf=False)
        router, underlay = bench.router, "route replace fc00:0:4::/48"
        router.ip(f"{underlay} via {CORE1.neighbor[6]}")
        bench.start("kernel", CONFIG)
        router.run("nft -f -", stdin=NFT)
        if Path("/run/guest").exists():
            router.sysctl("net.netfilter.nf_hooks_lwtunnel", 1)
        elif router.run("sysctl -n net.netfilter.nf_hooks_lwtunnel") != "1\n":
            # Here the rule does not see the inner packet.
            expect_only(bench, CORE0, CORE1)
            return
        expect_only(bench, CORE1)

        router.run("nft delete table inet user")
        for iptables in ("iptables-nft", "ip6tables-nft"):
            router.run(f"{iptables} -t raw -A PREROUTING -m rpfilter --invert -j DROP")
        router.ip(f"{underlay} via {CORE0.neighbor[6]}")
        expect_only(bench, CORE0)
        router.ip(f"{underlay} nexthop via {CORE0.neighbor[6]} nexthop via {CORE1.neighbor[6]}")
        expect_only(bench, CORE0, CORE1)
