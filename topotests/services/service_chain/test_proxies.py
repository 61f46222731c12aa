"""End.AS, End.AD and End.AM: byte for byte at a silent appliance, and with Linux as one."""

import json
from contextlib import ExitStack
from pathlib import Path

import pytest
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import ARP, Dot1Q, Ether

from topotests.lib import Lab, wait_for
from topotests.lib._shared.behaviors.topology import (
    FAR,
    HEADEND,
    NEAR,
    SOURCE,
    along,
    inner,
    without_flow_label,
)
from topotests.lib._shared.forwarding.topology import ip, is_error, srh, udp
from topotests.lib.traffic import transfer

from .topology import LAST, NEXT, OTHER, OUTSIDE, Router, Sites, assert_are, numbered, probes

PROXY = "fc00:0:1:a1::"
BURST = 70
MACS = {"src": "02:00:00:00:00:01", "dst": "02:00:00:00:00:02"}


@pytest.fixture(scope="module")
def started():
    with Lab(Path(__file__).parent) as lab, ExitStack() as stack:
        r1 = Router(lab, stack, "left", "right", "out", "back")
        sites = Sites(r1)
        linux = lab.router("linux")
        for subnet, name in enumerate(["to-linux", "from-linux"], 20):
            ends = (
                node.interface(name, f"10.{subnet}.0.{host}/24", f"2001:db8:{subnet}::{host}/64")
                for host, node in enumerate([r1.node, linux], 1)
            )
            lab.link(*ends, mtu=1700)
        linux.ip("route add default via 10.21.0.1", "route add default via 2001:db8:21::1")
        r1.node.ip("link add spare up type veth peer name unplugged")
        r1.start("pe", "to-linux", "from-linux", "spare")
        yield r1, sites, linux


@pytest.fixture
def r1(started):
    return started[0]


def proxy(behavior, address=PROXY, **keys):
    keys = {"interface": "out", "return_interface": "back"} | keys
    lines = [f"{key.replace('_', '-')} = {json.dumps(value)}" for key, value in keys.items()]
    return f'[[sid]]\naddress = "{address}"\nbehavior = "{behavior}"\n' + "\n".join(lines) + "\n"


def ip_proxy(r1, behavior, version, **keys):
    return proxy(behavior, inner=f"ipv{version}", nexthop=r1.wires["out"].address[version], **keys)


def arriving(then=NEXT, **fields):
    return along([PROXY, then, LAST], 2, **fields)


def goes(r1, by, sent, to, expected, relabelled=False):
    __tracebackhide__ = True
    capture = r1.wires[to].listen()
    r1.wires[by].send(*sent)
    frames = probes(capture, len(expected))
    assert_are(map(without_flow_label, frames) if relabelled else frames, r1.wires[to], expected)


def learned(then=NEXT, **fields):
    """`arriving` after End's work, with the flow label and traffic class left to the packet."""
    headers = along([PROXY, then, LAST], 1, hops=63, **fields)
    headers.tc = headers.fl = 0
    return headers


@pytest.mark.parametrize("source", [None, "fc00:0:7::7"])
def test_end_as_takes_the_headers_off_and_puts_its_own_on(r1, version, source):
    keys = {"source": source} if source else {}
    r1.add(ip_proxy(r1, "End.AS", version, segments=[OTHER, LAST], **keys))
    bare = numbered(inner(version), BURST)
    for outer in (arriving(), along([PROXY], 0), ip(HEADEND, PROXY)):
        goes(r1, "left", [outer / it for it in bare], "out", bare)
    own = ip(source or SOURCE, OTHER) / srh([OTHER, LAST], 1)
    goes(r1, "back", bare, "right", numbered(own / inner(version, 63), BURST), relabelled=True)


def test_end_ad_puts_back_the_headers_that_it_last_took_off(r1, version):
    r1.add()
    r1.add(ip_proxy(r1, "End.AD", version))
    bare = numbered(inner(version), BURST)
    with r1.srv6d.dropping("not-learned", BURST):
        r1.wires["back"].send(*bare)
    for then in (NEXT, OTHER):
        goes(r1, "left", [arriving(then) / it for it in bare], "out", bare)
        # The appliance may change the length, and send packets of its own.
        longer = numbered(inner(version), BURST, "longer")
        expected = numbered(learned(then) / inner(version, 63), BURST, "longer")
        goes(r1, "back", longer, "right", expected, relabelled=True)


@pytest.mark.parametrize("behavior", ["End.AS", "End.AD"])
def test_the_outer_mark_of_congestion_crosses_the_appliance(r1, behavior, version):
    """RFC 6040, figure 4."""
    not_ect, ect1, ect0, ce = range(4)
    keys = {"segments": [NEXT, LAST]} if behavior == "End.AS" else {}
    r1.add(ip_proxy(r1, behavior, version, **keys))

    def bare(ecn, hops=64):
        return ip(NEAR[version], FAR[version], hops, ecn)

    def under(ecn, headers):
        headers.tc = ecn
        return headers

    for outer, own in [(ect1, ect0), (ce, ect1), (ce, ect0)]:
        sent = numbered(under(outer, arriving()) / bare(own), 5)
        goes(r1, "left", sent, "out", numbered(bare(outer), 5))
    renewed = ip(SOURCE, NEXT) / srh([NEXT, LAST], 1) if keys else learned()
    capture = r1.wires["right"].listen()
    r1.wires["back"].send(bare(ce) / udp())
    (frame,) = probes(capture, 1)
    assert (Ether(frame)[IPv6].tc, frame[14 + len(renewed) :]) == (ce, bytes(bare(ce, 63) / udp()))
    with r1.srv6d.dropping("congestion", 5):
        r1.wires["left"].send(*numbered(under(ce, arriving()) / bare(not_ect), 5))


def test_a_martian_goes_neither_to_an_appliance_nor_on_from_one(r1):
    r1.add(ip_proxy(r1, "End.AS", 4, segments=[LAST]))
    ends = [("169.254.0.9", FAR[4]), (NEAR[4], "169.254.0.9"), ("127.0.0.1", FAR[4])]
    with r1.srv6d.dropping("martian", 2 * len(ends)):
        r1.wires["left"].send(*(arriving() / ip(*it) / udp() for it in ends))
        r1.wires["back"].send(*(ip(*it) / udp() for it in ends))


def test_end_ad_cannot_be_the_last_segment(r1):
    r1.add(ip_proxy(r1, "End.AD", 6))
    with r1.srv6d.dropping("upper-layer"):
        r1.wires["left"].send(along([PROXY], 0) / inner() / udp())


def test_a_proxy_for_one_ip_version_is_end_for_the_other(r1):
    r1.add(ip_proxy(r1, "End.AD", 4))
    onward = along([PROXY, NEXT, LAST], 1, hops=63)
    goes(r1, "left", numbered(arriving() / inner(6), 3), "right", numbered(onward / inner(6), 3))


@pytest.mark.parametrize("behavior", ["End.AS", "End.AD"])
def test_ethernet_frames_go_to_the_appliance_and_back_untouched(r1, behavior):
    keys = {"segments": [OTHER, LAST]} if behavior == "End.AS" else {}
    r1.add(proxy(behavior, inner="ethernet", **keys))
    kinds = [
        Ether(**MACS) / inner(4),
        Ether(**MACS) / Dot1Q(vlan=7, prio=3) / inner(6),
        Ether(src=MACS["src"], dst="ff:ff:ff:ff:ff:ff") / ARP(psrc=NEAR[4], hwsrc=MACS["src"]),
    ]
    frames = [bytes(it) for kind in kinds for it in numbered(kind, 30)]
    at_appliance, beyond = r1.wires["out"].listen(), r1.wires["right"].listen()
    r1.wires["left"].send(*(arriving(nh=143) / frame for frame in frames))
    assert sorted(probes(at_appliance, len(frames))) == sorted(frames)
    r1.wires["back"].interface.send(frames)
    headers = ip(SOURCE, OTHER) / srh([OTHER, LAST], 1, nh=143) if keys else learned(nh=143)
    returned = map(without_flow_label, probes(beyond, len(frames)))
    assert_are(returned, r1.wires["right"], [headers / frame for frame in frames])


def masked(destination=LAST, left=1, hops=63, segments=(PROXY, NEXT, LAST)):
    headers = along(list(segments), left, hops)
    headers.dst = destination
    return headers


@pytest.mark.parametrize("payload", ["inserted", 4, 6])
def test_end_am_shows_the_last_segment_and_then_goes_on_to_the_next(r1, payload):
    r1.add(proxy("End.AM", nexthop_mac=r1.wires["out"].mac))

    def burst(headers):
        return numbered(headers if payload == "inserted" else headers / inner(payload), BURST)

    goes(r1, "left", burst(arriving()), "out", burst(masked()))
    goes(r1, "back", burst(masked()), "right", burst(masked(NEXT, hops=62)))


@pytest.mark.parametrize(("nat", "last"), [(True, OTHER), (False, LAST)])
def test_end_am_keeps_a_translated_destination_only_if_told_to(r1, nat, last):
    r1.add(proxy("End.AM", nexthop=r1.wires["out"].address[6], nat=nat))
    expected = masked(NEXT, hops=62, segments=(PROXY, NEXT, last))
    goes(r1, "back", [masked(OTHER) / inner() / udp()], "right", [expected / inner() / udp()])


def test_end_am_refuses_a_returned_srh_that_points_outside_itself(r1):
    r1.add(proxy("End.AM", nexthop=r1.wires["out"].address[6]))
    broken = IPv6(src=HEADEND, dst=LAST) / srh([PROXY, NEXT, LAST], 3)
    with r1.srv6d.dropping("bad-srh"):
        r1.wires["back"].send(broken / inner() / udp())


def test_the_appliance_can_still_reach_the_router_itself(r1, version):
    r1.add(ip_proxy(r1, "End.AS", version, segments=[LAST]))
    back = r1.wires["back"]
    assert back.node.pings(back.router_address[version])


def test_a_packet_too_big_for_the_appliance_is_refused_with_the_room_that_there_is(r1):
    r1.add(ip_proxy(r1, "End.AD", 6))
    out, capture = r1.wires["out"], r1.wires["left"].listen()
    out.port.set("mtu 1300")

    def refused():
        r1.wires["left"].send(arriving() / ip(HEADEND, FAR[6]) / udp("x" * 1300))
        return capture.packets(is_error)

    error, *_ = wait_for("packet too big", refused)
    out.port.set("mtu 1500")
    assert error.mtu == 1300 + len(arriving())


def test_end_as_tells_the_headend_when_its_own_headers_would_not_fit(r1):
    r1.add(ip_proxy(r1, "End.AS", 6, segments=[NEXT, OTHER, "fc00:0:9:5::"]))
    capture = r1.wires["left"].listen()
    full = ip(HEADEND, FAR[6]) / udp("x" * 1400)
    r1.wires["back"].send(full)

    def refused():
        r1.wires["left"].send(ip(HEADEND, PROXY) / full)
        return capture.packets(is_error)

    error, *_ = wait_for("packet too big", refused)
    # The link's 1500 bytes, less an SRH with three segments.
    assert error.mtu == 1500 - 56


def test_a_customers_packet_for_the_routers_own_address_does_not_go_round_to_it(r1, version):
    r1.add(ip_proxy(r1, "End.AD", version))
    own, capture = r1.wires["left"].router_address[version], r1.wires["out"].listen()
    with r1.srv6d.dropping("martian", 3):
        r1.wires["left"].send(*numbered(arriving() / ip(NEAR[version], own), 3))
    assert [frame for frame in capture.frames() if b"probe " in frame] == []


def test_the_routers_own_frames_stay_off_both_links_of_an_ethernet_appliance(r1):
    r1.add(proxy("End.AD", inner="ethernet"))
    captures = {name: r1.wires[name].listen() for name in ("out", "back")}
    for name in captures:
        r1.node.attempt(f"ping -6 -n -c 1 -W 0.01 -p 6f776e ff02::1%{name}")
    r1.wires["left"].send(arriving(nh=143) / bytes(Ether(**MACS) / inner() / udp()))
    probes(captures["out"], 1)
    assert [it for each in captures.values() for it in each.frames() if b"ownown" in it] == []


def test_with_its_appliance_down_a_proxy_drops_and_is_not_passed_by(r1):
    r1.add(proxy("End.AD", inner="ipv6", interface="spare", nexthop_mac=MACS["dst"]))
    beyond = r1.wires["right"].listen()
    with r1.srv6d.dropping("port-down", 5):
        r1.wires["left"].send(*numbered(arriving() / inner(), 5))
    assert [frame for frame in beyond.frames() if b"probe " in frame] == []


@pytest.mark.parametrize("behavior", ["End.AS", "End.AD", "End.AM"])
def test_tcp_passes_a_linux_router_that_knows_nothing_of_srv6(started, behavior, version):
    r1, sites, linux = started
    keys = {"interface": "to-linux", "return_interface": "from-linux", "nexthop": "2001:db8:20::2"}
    if behavior != "End.AM":
        keys |= {"inner": f"ipv{version}"} | ({"nexthop": "10.20.0.2"} if version == 4 else {})
    r1.add(proxy(behavior, **keys, **({"segments": [OUTSIDE]} if behavior == "End.AS" else {})))
    sites.steer([PROXY], [])
    counter = (
        "IpForwDatagrams" if (version, behavior != "End.AM") == (4, True) else "Ip6OutForwDatagrams"
    )
    earlier, size = linux.kernel_counters()[counter], 2 << 20
    transfer(sites.client.node, sites.server.node, sites.server.address[version], size)
    # Linux counts a GSO frame as one.
    assert linux.kernel_counters()[counter] - earlier >= size / (64 << 10)


def test_what_an_appliance_sends_back_is_not_routed_while_srv6d_is_down(r1):
    r1.add(ip_proxy(r1, "End.AS", 6, segments=[OTHER, LAST]))
    r1.node.wait_for_ping(r1.wires["right"].address[6])
    r1.srv6d.kill()
    capture = r1.wires["right"].listen()
    r1.wires["back"].send(*numbered(ip(HEADEND, NEXT) / udp(), BURST))
    r1.wires["left"].send(ip(HEADEND, OTHER) / udp())
    assert [Ether(frame)[IPv6].dst for frame in probes(capture, 1)] == [OTHER]
    r1.srv6d.start()
