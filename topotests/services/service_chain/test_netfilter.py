"""End.AN.NF, frame by frame."""

import os
from contextlib import ExitStack
from pathlib import Path

import pytest
from scapy.layers.inet import IP, UDP, fragment
from scapy.layers.inet6 import IPv6, IPv6ExtHdrFragment, defragment6, fragment6
from scapy.layers.l2 import Ether

from topotests.lib import Lab, wait_for
from topotests.lib._shared.behaviors.topology import FAR, NEAR, along, inner
from topotests.lib._shared.forwarding.topology import PORT, ip, udp

from .topology import (
    FIREWALL,
    LAST,
    NEXT,
    OTHER,
    OWN,
    Router,
    assert_are,
    chain,
    counted,
    load,
    numbered,
    probes,
)

HOOKS = ("prerouting", "forward", "postrouting")
TRANSLATED = {4: "192.0.2.7", 6: "2001:db8:7::7"}
IP_OF = {4: "ip", 6: "ip6"}
TRACKING = chain("prerouting", "ct state invalid drop")


@pytest.fixture(scope="module")
def started():
    with Lab(Path(__file__).parent) as lab, ExitStack() as stack:
        router = Router(lab, stack, "left", "right")
        # A strict reverse-path filter and no forwarding, which srv6d must work around.
        router.firewall.prepare(forwarding=False)
        router.firewall.sysctl("net.ipv4.conf.all.rp_filter", 1)
        router.start()
        yield router


@pytest.fixture
def r1(started):
    load(started.firewall, "")
    return started


def before(mark=0, then=NEXT, sid=FIREWALL):
    return along([f"{sid}{mark >> 16:x}:{mark & 0xFFFF:x}", then, LAST], 2)


def after(mark=0, then=NEXT, sid=FIREWALL):
    return along([f"{sid}{mark >> 16:x}:{mark & 0xFFFF:x}", then, LAST], 1, hops=63)


def passes(r1, sent, expected):
    __tracebackhide__ = True
    right = r1.wires["right"]
    capture = right.listen()
    r1.wires["left"].send(*sent)
    frames = probes(capture, len(expected))
    assert_are(frames, right, expected)
    return frames


def is_dropped(r1, reason, sent):
    __tracebackhide__ = True
    capture = r1.wires["right"].listen()
    with r1.srv6d.dropping(reason, len(sent)):
        r1.wires["left"].send(*sent)
    assert [frame for frame in capture.frames() if b"probe " in frame] == []


def works(r1, version=6):
    """Whether a burst comes through with only End's changes."""
    __tracebackhide__ = True
    passes(r1, *(numbered(outer / inner(version), 4) for outer in (before(), after())))


@pytest.mark.parametrize("own", [False, True], ids=["named", "own"])
def test_each_hook_sees_the_inner_packet_with_the_argument_as_its_mark(r1, version, own):
    # The own SID has 8 free bits, of which 4 are its argument.
    sid, argument, mark = (OWN, 0x35, 5) if own else (FIREWALL, 0x89ABCDEF, 0x89ABCDEF)
    namespace, family = r1.node if own else r1.firewall, IP_OF[version]
    hops = "ttl" if version == 4 else "hoplimit"
    match = (
        f"meta mark {mark} {family} saddr {NEAR[version]} {family} daddr {FAR[version]} "
        f"{family} {hops} 64 udp dport {PORT}"
    )
    load(
        namespace,
        "".join(
            f"counter at_{hook} {{}}\n" + chain(hook, f"{match} counter name at_{hook}")
            for hook in HOOKS
        ),
    )
    outers = before(argument, sid=sid), after(argument, sid=sid)
    passes(r1, *(numbered(outer / inner(version), 70) for outer in outers))
    assert counted(namespace) == {f"at_{hook}": 70 for hook in HOOKS}


def test_one_sid_chooses_among_rule_sets_by_its_argument(r1, version):
    load(
        r1.firewall,
        "chain lax { accept; }\nchain strict { drop; }\n"
        + chain("forward", "meta mark vmap { 1: jump lax, 2: jump strict }"),
    )
    lax, strict = (numbered(before(mark) / inner(version), 20) for mark in (1, 2))
    with r1.srv6d.dropping("netfilter", 20):
        mixed = [packet for pair in zip(lax, strict, strict=True) for packet in pair]
        passes(r1, mixed, numbered(after(1) / inner(version), 20))


def test_with_no_rule_against_it_the_inner_packet_is_unchanged_whatever_its_ttl(r1, version):
    load(r1.firewall, TRACKING)
    inners = [inner(version, hops, 0xB9) / udp(f"{hops}") for hops in (0, 1, 2, 3, 64, 254, 255)]
    passes(r1, *([outer / it for it in inners] for outer in (before(), after())))


def test_a_ttl_that_a_rule_sets_is_the_one_that_leaves(r1, version):
    load(r1.firewall, chain("postrouting", "ip ttl set 63", "ip6 hoplimit set 63"))
    passes(r1, [before() / inner(version) / udp()], [after() / inner(version, 63) / udp()])


@pytest.mark.parametrize("late", [False, True], ids=["at-once", "on-another-cpu"])
def test_two_chains_with_the_same_flow_keep_their_own_headers_whatever_the_rules_do(
    r1, version, late
):
    family = IP_OF[version]
    # The last digit of the number in the payload.
    sevens = f"@th,{8 * (8 + len('probe a00'))},8 {ord('7')} drop"
    load(
        r1.firewall,
        chain("prerouting", "meta mark set 99", sevens)
        + chain("forward", "meta mark set numgen random mod 1000")
        + chain(
            "postrouting",
            f"meta l4proto udp snat {family} to "
            + (f"{TRANSLATED[4]}:999" if version == 4 else f"[{TRANSLATED[6]}]:999"),
            "meta mark set 0",
            kind="nat",
            priority="srcnat",
        ),
    )
    r1.firewall.run("conntrack -F")
    chains = {"a": NEXT, "b": OTHER}
    order = [(label, n) for n in range(100) for label in ("ab", "bba", "aab")[n % 3]]
    sent = [before(1, chains[it]) / inner(version) / udp(f"{it}{n:03}") for it, n in order]
    translated = ip(TRANSLATED[version], FAR[version]) / UDP(sport=999, dport=PORT)
    expected = [
        after(1, chains[it]) / translated / f"probe {it}{n:03}".encode()
        for it, n in order
        if n % 10 != 7
    ]
    # With RPS the kernel runs the rules later, so a packet is not back when its write returns.
    spread = "for f in /sys/class/net/srv6d-in*/queues/rx-0/rps_cpus; do echo {} >$f; done"
    in_firewall = ["ip", "netns", "exec", "firewall", "sh", "-ec"]
    r1.node.run([*in_firewall, spread.format(f"{late << max(os.sched_getaffinity(0)):x}")])
    try:
        with r1.srv6d.dropping("netfilter", len(sent) - len(expected)):
            passes(r1, sent, expected)
    finally:
        r1.node.run([*in_firewall, spread.format(0)])
        r1.firewall.run("conntrack -F")


def test_a_rate_limit_lets_its_burst_through_and_the_rest_are_counted(r1, version):
    load(r1.firewall, chain("forward", "limit rate 1/day burst 10 packets accept", "drop"))
    with r1.srv6d.dropping("netfilter", 40):
        passes(r1, numbered(before() / inner(version), 50), numbered(after() / inner(version), 10))


@pytest.mark.parametrize("flavor", ["nft", "legacy"])
def test_iptables_rules_apply_too(r1, version, flavor):
    iptables = f"{IP_OF[version]}tables-{flavor}"
    r1.firewall.run(f"{iptables} -A FORWARD -m mark --mark 7 -j DROP")
    try:
        is_dropped(r1, "netfilter", numbered(before(7) / inner(version), 5))
        works(r1, version)
    finally:
        r1.firewall.run(f"{iptables} -F")


def pieces(version, label):
    datagram = udp(label * 3000)
    if version == 4:
        return fragment(IP(src=NEAR[4], dst=FAR[4], id=77) / datagram, 1000)
    return fragment6(IPv6(src=NEAR[6], dst=FAR[6]) / IPv6ExtHdrFragment(id=77) / datagram, 1280)


def payload_of(version, fragments):
    if version == 6:
        return bytes(defragment6([IPv6(it) for it in fragments]))[40:]
    ordered = sorted(fragments, key=lambda it: IP(it).frag)
    return b"".join(it[20:] for it in ordered)


@pytest.mark.parametrize("rules", ["", TRACKING], ids=["untracked", "tracked"])
def test_two_chains_fragments_with_one_identification_each_survive_whole(r1, version, rules):
    load(r1.firewall, rules)
    a, b = (
        [before(0, then) / it for it in pieces(version, label)]
        for label, then in [("a", NEXT), ("b", OTHER)]
    )
    capture = r1.wires["right"].listen()
    r1.wires["left"].send(*(it for pair in zip(a, reversed(b), strict=True) for it in pair))
    frames = capture.wait_for(lambda it: IPv6 in it and it[IPv6].nh == 43, len(a) + len(b))
    for label, then in [("a", NEXT), ("b", OTHER)]:
        own = [it.original[14:] for it in frames if it[IPv6].dst == then]
        headers = len(after(0, then))
        for packet in own:
            assert (
                packet[6:headers].hex() == bytes(after(0, then) / inner(version))[6:headers].hex()
            )
            assert int.from_bytes(packet[4:6]) == len(packet) - 40
        whole = bytes(inner(version) / udp(label * 3000))[len(inner(version)) :]
        assert payload_of(version, [it[headers:] for it in own]) == whole


def test_a_rule_on_ports_drops_all_fragments_of_a_tracked_datagram(r1, version):
    load(r1.firewall, TRACKING + chain("forward", f"udp dport {PORT} drop"))
    capture = r1.wires["right"].listen()
    with r1.srv6d.dropping("netfilter"):
        r1.wires["left"].send(*(before() / it for it in pieces(version, "a")))
    assert [frame for frame in capture.frames() if b"aaaa" in frame] == []


def test_fragments_that_stay_incomplete_or_overlap_are_dropped(r1):
    v4, v6 = pieces(4, "a"), pieces(6, "a")
    sent = [*v4[:-1], v4[0], *v6[1:]]
    is_dropped(r1, "incomplete-fragments", [before() / it for it in sent])


def test_what_has_no_inner_packet_is_never_passed_unfiltered(r1):
    frame = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02") / inner() / udp()
    is_dropped(r1, "upper-layer", [before() / udp(), along([FIREWALL, LAST], 1, nh=143) / frame])
    is_dropped(r1, "upper-layer", [along([FIREWALL], 0, hops=1) / inner() / udp()])
    is_dropped(r1, "fragment-to-sid", [before() / IPv6ExtHdrFragment(m=1) / inner() / udp()])


def test_a_packet_for_the_namespaces_own_address_does_not_reach_its_sockets(r1, version):
    own = r1.wires["left"].router_address[version]
    load(r1.node, "")
    earlier = r1.node.kernel_counters()
    is_dropped(r1, "netfilter", numbered(before(sid=OWN) / ip(NEAR[version], own), 3))
    now = r1.node.kernel_counters()
    assert [now[it] - earlier[it] for it in ("UdpNoPorts", "Udp6NoPorts")] == [0, 0]


def test_a_packet_that_policy_routing_leads_elsewhere_does_not_leave_its_chain(r1, version):
    load(r1.node, "")
    r1.node.ip(f"route replace {FAR[version]} via {r1.wires['right'].address[version]}")
    rule = f"ip -{version} rule {{}} priority 0 fwmark 9 lookup main"
    r1.node.run(rule.format("add"))
    is_dropped(r1, "netfilter", numbered(before(9, sid=OWN) / inner(version), 3))
    r1.node.run(rule.format("delete"))


def firewall_sid(r1, installed):
    r1.srv6d.expect("sids", [{"sid": FIREWALL, "installed": installed}])
    return next(it for it in r1.srv6d.show("sids") if it["sid"] == FIREWALL)


def test_without_its_namespace_the_sid_drops_and_says_why_until_that_is_back(r1):
    r1.node.delete_vrf("firewall")
    assert "/run/netns/firewall" in firewall_sid(r1, False)["problem"]
    assert not r1.srv6d.ready()
    is_dropped(r1, "netfilter-unreachable", numbered(before() / inner(), 8))
    r1.firewall = r1.node.add_vrf("firewall")
    firewall_sid(r1, True)
    works(r1)


def test_a_policy_rule_that_takes_all_of_the_chains_packets_is_reported(r1):
    r1.firewall.ip("rule add blackhole")
    assert "policy rule" in firewall_sid(r1, False)["problem"]
    r1.firewall.ip("rule delete priority 63")
    firewall_sid(r1, True)
    works(r1, 4)


def entries(namespace):
    links = namespace.ip_json("link show")
    return {it["ifindex"]: it["ifname"] for it in links if it["ifname"].startswith("srv6d-in")}


@pytest.mark.parametrize("harm", ["link delete {}", "link set {} down", "rule delete iif {}"])
def test_a_way_that_someone_broke_passes_nothing_unfiltered_and_is_made_again(r1, harm):
    load(r1.firewall, chain("forward", "meta mark 1 drop"))
    old, earlier = entries(r1.firewall), r1.srv6d.drops()
    capture = r1.wires["right"].listen()
    with r1.srv6d.process.paused():
        r1.firewall.ip(*(harm.format(name) for name in old.values()))
        r1.wires["left"].send(*numbered(before(1) / inner(4), 8))

    def dropped():
        now = r1.srv6d.drops()
        return sum(now[it] - earlier[it] for it in ("netfilter", "netfilter-unreachable")) == 8

    wait_for("all to be dropped", dropped)
    assert [frame for frame in capture.frames() if b"probe " in frame] == []
    wait_for("new devices", lambda: (new := entries(r1.firewall)) and not new.keys() & old.keys())
    firewall_sid(r1, True)
    works(r1, 4)


def test_nothing_is_left_after_a_stop_and_no_rule_piles_up_after_a_kill(r1):
    def leftovers():
        rules = [it for family in "46" for it in r1.firewall.ip_json(f"-{family} rule show")]
        tables = r1.firewall.run("nft list ruleset").count("table ") - 1
        return len(entries(r1.firewall)), sum(it["priority"] == 64 for it in rules), tables

    running = leftovers()
    assert running == (2, 8, 3)
    r1.srv6d.kill()
    r1.srv6d.start()
    assert leftovers() == running
    works(r1)
    r1.srv6d.stop()
    assert leftovers() == (0, 0, 0)
    r1.srv6d.start()
    r1.srv6d.kill()
    r1.srv6d.cli("clean", "--config", "/run/srv6d.toml")
    assert leftovers() == (0, 0, 0)
    r1.srv6d.start()
