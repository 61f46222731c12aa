"""Static Ethernet lines on the fast path, across four routers."""

import json
import socket
import struct
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import pytest
from scapy.contrib.lacp import LACP, SlowProtocol
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import ICMPv6EchoRequest, ICMPv6ND_NS, IPv6
from scapy.layers.l2 import ARP, LLC, STP, Dot3, Ether
from scapy.utils import checksum

from topotests.lib import Lab, traffic, wait_for
from topotests.lib._shared.l2vpn.frames import (
    DOT1AD,
    DOT1Q,
    MARK,
    SOURCE,
    STATION,
    arrivals,
    datagram,
    numbered,
    ours,
    tagged,
)
from topotests.lib._shared.l2vpn.topology import (
    CORE_MTU,
    END,
    LINES,
    PORTS,
    ROUTERS,
    TRUNK_MTU,
    build,
    row,
    trunk,
)
from topotests.lib.capture import SOL_PACKET

pytestmark = pytest.mark.taps_routers

# How many frames a worker takes and sends at once.
BATCH = 64
ETHERNET = 143
PACKET_VNET_HDR = 15


@pytest.fixture(scope="module")
def lab():
    with Lab(Path(__file__).parent) as lab:
        build(lab)
        yield lab


def carry(lab, line, frames, *, eastward=True, sent=None):
    """The frames must come out of the far circuit as they went in, and from no other port."""
    __tracebackhide__ = True
    ends = [(lab["ce1"], line.west), (lab["ce2"], line.east)]
    (sender, entry), (receiver, out) = ends if eastward else ends[::-1]
    with ExitStack() as stack:
        taps = [stack.enter_context(receiver.interface(port).capture()) for port in PORTS]
        sender.interface(entry.port).send(sent or map(entry.wrap, frames))
        found = dict(zip(PORTS, map(sorted, arrivals(taps, len(frames))), strict=True))
    assert found == {port: [] for port in PORTS} | {out.port: sorted(map(out.wrap, frames))}


def in_core(lab, line, frames):
    """The packets in which r1 sends these frames."""
    with lab["r2"].interface("west").capture() as core:
        carry(lab, line, frames)
    return [packet[14:] for packet in core.frames() if MARK in packet]


def packed(address):
    return socket.inet_pton(socket.AF_INET6, address)


@pytest.mark.parametrize("name", LINES)
def test_a_circuits_tags_are_exchanged_and_the_customers_are_untouched(lab, name):
    plain = datagram()
    frames = [
        datagram(size=60),
        datagram(size=1514),
        tagged(plain, (DOT1Q, 0xB000 | 7)),
        tagged(plain, (DOT1Q, 0xA000)),
        tagged(plain, (DOT1Q, 0)),
        tagged(plain, (DOT1AD, 100), (DOT1Q, 200), (DOT1Q, 4095)),
        tagged(plain, (0x9100, 100)),
    ]
    for eastward in (True, False):
        carry(lab, LINES[name], frames, eastward=eastward)


def test_a_circuit_takes_either_kind_of_tag(lab):
    frame = datagram()
    for name, tags in [("vlan-port", [(DOT1AD, 104)]), ("qinq-port", [(DOT1Q, 300), (DOT1Q, 17)])]:
        carry(lab, LINES[name], [frame], sent=[tagged(frame, *tags)])


def test_the_priority_of_a_circuits_tag_crosses_the_core(lab):
    frame, priority = datagram(), 5 << 13
    with lab["ce2"].interface("trunk").capture() as tap:
        lab["ce1"].interface("trunk").send([tagged(frame, (DOT1Q, priority | 100))])
        assert arrivals([tap], 1) == [[tagged(frame, (DOT1Q, priority | 200))]]


def test_a_customers_tag_cannot_take_its_frame_into_another_line(lab):
    """On ce2's trunk, VLAN 29 inside VLAN 400 is the circuit of qinq-qinq."""
    line, frame = LINES["outer"], datagram()
    with lab["r4"].srv6d.dropping("foreign-vlan"):
        carry(lab, line, [frame], sent=map(line.west.wrap, [tagged(frame, (DOT1Q, 29)), frame]))


def test_a_vlan_of_no_line_goes_nowhere(lab):
    line, frame = LINES["vlan-vlan"], datagram()
    strays = [trunk(999).wrap(frame), trunk(1, 2).wrap(frame), trunk(999, 100).wrap(frame)]
    carry(lab, line, [frame], sent=[*strays, line.west.wrap(frame)])


def test_the_zigzag_policy_visits_the_third_router_then_the_second_then_the_fourth(lab):
    line, frame = LINES["port-port"], datagram(flow=1)
    third, second, fourth = END["r3"], END["r2"], line.sid("r4")
    # Where a packet arrives, with its destination, segments left and hop limit.
    expected = {
        ("r2", "west"): [(third, 2, 64)],
        ("r3", "west"): [(third, 2, 63), (fourth, 0, 61)],
        ("r2", "east"): [(second, 1, 62)],
        ("r4", "west"): [(fourth, 0, 60)],
    }
    with ExitStack() as stack:
        taps = {at: stack.enter_context(lab[at[0]].interface(at[1]).capture()) for at in expected}
        carry(lab, line, [frame])
    for at, hops in expected.items():
        packets = [Ether(seen)[IPv6] for seen in taps[at].frames() if seen.endswith(frame)]
        assert [(ip.dst, ip.payload.segleft, ip.hlim) for ip in packets] == hops, at
        for ip in packets:
            assert (ip.src, ip.payload.addresses) == ("fc00:0:1::1", [fourth, second, third])
            assert (ip.payload.nh, ip.plen) == (ETHERNET, 56 + len(frame))
    fields = "frame.protocols", "eth.src", "_ws.expert"
    ((layers, sources, complaint),) = taps["r4", "west"].fields("udp.srcport == 20001", *fields)
    assert layers.startswith("eth:ethertype:ipv6:ipv6.routing:eth:ethertype:ip:udp")
    assert (sources.split(",")[1], complaint) == (SOURCE, "")


@pytest.mark.parametrize(
    ("name", "first", "listed"),
    [
        ("vlan-vlan", "fc00:0:4:d205::", []),
        ("qinq-vlan", "fc00:0:4:d208::", ["fc00:0:4:d208::"]),
        ("port-qinq", END["r3"], ["fc00:0:4:d203::", END["r2"]]),
    ],
)
def test_the_core_sees_no_circuit_tag_and_reduced_mode_omits_a_segment(lab, name, first, listed):
    frame = datagram()
    (packet,) = in_core(lab, LINES[name], [frame])
    assert (packet[6], packet[24:40]) == (43 if listed else ETHERNET, packed(first))
    left = len(listed) - (name == "qinq-vlan")
    head = bytes([ETHERNET, 2 * len(listed), 4, left, len(listed) - 1, 0, 0, 0]) if listed else b""
    assert packet[40:] == head + b"".join(map(packed, listed)) + frame


def test_end_dx2v_tells_the_lines_of_one_sid_by_their_carried_vlan(lab):
    frame = datagram()
    for vlan in (10, 20):
        (packet,) = in_core(lab, LINES[f"dx2v-{vlan}"], [frame])
        assert packet[24:40] == packed("fc00:0:4:d2ff::")
        assert packet[64:] == tagged(frame, (DOT1Q, vlan))
    outer = Ether(dst=lab["r4"].interface("west").mac()) / IPv6(dst="fc00:0:4:d2ff::", nh=ETHERNET)
    with lab["r4"].srv6d.dropping("unmapped-vlan", 2):
        strays = frame, tagged(frame, (DOT1Q, 30))
        lab["r3"].interface("east").send(outer / stray for stray in strays)


@pytest.mark.parametrize("name", ["based", "based-qinq"])
def test_a_vlan_based_line_carries_its_circuits_tags_across_the_core(lab, name):
    line, frame = LINES[name], datagram()
    (packet,) = in_core(lab, line, [frame])
    assert packet[40:] == line.west.wrap(frame)
    shown = row(lab["r1"], name)
    assert (shown["service"], row(lab["r1"], "vlan-vlan")["service"]) == ("vlan-based", None)
    assert f"{'.'.join(map(str, line.west.vlans))} (vlan-based)" in lab["r1"].srv6d.cli(
        "show", "vpn"
    )


def test_a_vlan_based_line_rewrites_whatever_tag_the_far_pe_has_left(lab):
    """RFC 8214, 2.1. The tag keeps its priority and its drop eligibility."""
    frame, marking, customers = datagram(), 0xB000, (DOT1Q, 7)
    cases = [
        ([(DOT1Q, marking | 200)], [(DOT1Q, marking | 130)]),
        ([(DOT1AD, 4094), customers], [(DOT1Q, 130), customers]),
        ([(DOT1Q, marking)], [(DOT1Q, marking | 130)]),
        ([], [(DOT1Q, 130)]),
    ]
    outer = IPv6(src="fc00:0:4::1", dst=LINES["based"].sid("r1"), nh=ETHERNET)
    outer = Ether(dst=lab["r1"].interface("east").mac()) / outer
    with lab["ce1"].interface("trunk").capture() as tap:
        lab["r2"].interface("west").send(outer / tagged(frame, *sent) for sent, _ in cases)
        assert arrivals([tap], len(cases)) == [[tagged(frame, *left) for _, left in cases]]


@pytest.mark.parametrize("kind", ["ipv4", "ipv6", "tagged", "not-ip"])
def test_the_flow_label_is_the_same_within_an_inner_flow_and_differs_between_them(lab, kind):
    def frame(flow):
        ipv6 = IPv6(src="2001:db8::1", dst="2001:db8::2") / TCP(sport=flow)
        return {
            "ipv4": datagram(flow),
            "ipv6": bytes(Ether(src=SOURCE, dst=STATION) / ipv6 / bytes(8)),
            "tagged": tagged(datagram(flow), (DOT1Q, 7)),
            "not-ip": bytes(Ether(src=SOURCE, dst=f"2:0:0:0:0:{flow:x}", type=0x88B5) / bytes(46)),
        }[kind]

    frames = [copy for flow in range(32) for copy in numbered(frame(flow), range(3))]
    packets = in_core(lab, LINES["vlan-vlan"], frames)
    labels = {(packet[40:-4], int.from_bytes(packet[:4]) & 0xFFFFF) for packet in packets}
    assert len(labels) == 32
    assert len({label for _, label in labels} - {0}) >= 31


def control_frames(pe_mac, pe_addresses):
    """What a PE's own stack would answer, and what a bridge would keep to itself."""
    ipv4, ipv6 = pe_addresses
    everyone, source = Ether(src=SOURCE, dst="ff:ff:ff:ff:ff:ff"), "fe80::5e:1"
    all_nodes = Ether(src=SOURCE, dst="33:33:00:00:00:01") / IPv6(src=source, dst="ff02::1")
    lldp = bytes.fromhex("0207 04020000005e01 0402 0731 0602 0078 0000")
    frames = [
        everyone / ARP(hwsrc=SOURCE, psrc="192.0.2.9", pdst=ipv4),
        everyone / IP(src="0.0.0.0", dst="255.255.255.255") / UDP(sport=68, dport=67),
        Ether(src=SOURCE, dst="01:00:5e:00:00:05") / IP(src="192.0.2.9", dst="224.0.0.5", ttl=1),
        all_nodes / ICMPv6EchoRequest(),
        all_nodes / ICMPv6ND_NS(tgt=ipv6),
        Ether(src=SOURCE, dst=pe_mac) / IPv6(src=source, dst=ipv6) / ICMPv6EchoRequest(),
        Ether(src=SOURCE, dst=pe_mac) / IPv6(src=source, dst=ipv6) / TCP(dport=179),
        Ether(src=SOURCE, dst="01:80:c2:00:00:0e", type=0x88CC) / lldp,
        Ether(src=SOURCE, dst="01:80:c2:00:00:02") / SlowProtocol() / LACP(),
        Dot3(src=SOURCE, dst="01:80:c2:00:00:00") / LLC() / STP(),
    ]
    return list(map(bytes, frames))


@pytest.mark.parametrize("name", ["port-vlan", "vlan-port", "qinq-qinq"])
def test_control_frames_pass_and_the_pes_stack_does_not_answer_them(lab, name):
    line, r1 = LINES[name], lab["r1"]
    port, addresses = r1.interface(line.west.port), ("192.0.2.1", "fe80::1")
    r1.ip(*(f"address replace {address}/24 dev {port.name}" for address in addresses))
    frames = control_frames(port.mac(), addresses)

    def heard():
        counters = r1.kernel_counters()
        neighbors = [one for one in r1.ip_json("neighbor") if one["dev"] == port.name]
        asked = [one["dst"] for one in neighbors if one["dst"] in ("192.0.2.9", "fe80::5e:1")]
        return counters["Icmp6InEchos"], counters["IpInReceives"] - own_ipv4(), asked

    def own_ipv4():
        return r1.ip_json("-statistics link show lo")[0]["stats64"]["rx"]["packets"]

    before = heard()
    with lab["ce1"].interface(port.name).capture() as answers:
        carry(lab, line, frames)
        assert heard() == before
    assert not answers.packets(lambda frame: frame.dst == SOURCE)


def test_the_pes_stack_does_answer_those_frames_outside_a_line(lab):
    """This shows that the test above could fail."""
    r1, port = lab["r1"], lab["ce1"].interface("trunk")
    r1.ip("address replace 192.0.2.1/24 dev trunk")
    with port.capture() as answers:
        port.send(control_frames(r1.interface("trunk").mac(), ("192.0.2.1", "fe80::1")))
        answers.wait_for(lambda frame: frame.dst == SOURCE and ARP in frame)
    r1.ip("neighbor del 192.0.2.9 dev trunk", "neighbor flush to fe80::5e:1 nud all")


def test_the_pe_sends_nothing_of_its_own_on_a_port_while_that_is_a_whole_circuit(lab):
    """Else the customer would find a third station on a cable with two ends."""
    r1, line = lab["r1"], LINES["port-vlan"]
    own, config = r1.interface("port2").mac(), r1.srv6d.config()

    def is_heard():
        with lab["ce1"].interface("port2").capture() as tap:
            r1.pings("ff02::1%port2", "-W 0.1")
        return bool(tap.packets(lambda frame: frame.src == own))

    assert not is_heard()
    carry(lab, line, [datagram()], eastward=False)
    r1.srv6d.reload(config.replace(line.west.keys(), line.west.keys() + "vlan = 5\n"))
    try:
        wait_for("the PE's own ping", is_heard)
    finally:
        r1.srv6d.reload(config)
    wait_for("the PE to be silent again", lambda: not is_heard())


def test_bursts_of_every_length_arrive_whole_and_in_order_with_lines_and_routes_mixed(lab):
    """Each PE is held still until a whole burst waits for it."""
    lines = [line for line in LINES.values() if line.west.port == "trunk"]
    ipv6 = IPv6(src="2001:db8:c1::2", dst="2001:db8:c4::2") / UDP(sport=7, dport=7) / bytes(8)
    routed = bytes(Ether(src=SOURCE, dst=lab["r1"].interface("trunk").mac()) / ipv6)
    templates = [datagram(size=60 + 97 * index) for index in range(len(lines))]
    expected = {line.name: [] for line in lines}
    with ExitStack() as stack:
        taps = [stack.enter_context(lab["ce2"].interface(port).capture()) for port in PORTS]
        listener = stack.enter_context(traffic.udp_listener(lab["ce2"], "2001:db8:c4::2", 7))
        core = stack.enter_context(lab["r4"].interface("west").capture())

        def has_crossed(count):
            marks = MARK, routed[-16:]
            return sum(any(mark in seen for mark in marks) for seen in core.frames()) >= count

        number = 0
        for length in [*range(1, BATCH + 7), 2 * BATCH, 2 * BATCH + 1]:
            burst, to_route = [], 0
            for _ in range(length):
                number += 1
                if (index := number % (len(lines) + 1)) == len(lines):
                    burst.append(routed)
                    to_route += 1
                    continue
                (frame,) = numbered(templates[index], [number])
                burst.append(lines[index].west.wrap(frame))
                expected[lines[index].name].append(lines[index].east.wrap(frame))
            with lab["r4"].srv6d.process.paused():
                with lab["r1"].srv6d.process.paused():
                    lab["ce1"].interface("trunk").send(burst)
                wait_for("the burst to reach r4", partial(has_crossed, number))
            found = arrivals(taps, sum(map(len, expected.values())))
            for _ in range(to_route):
                listener.recv(100)
    assert sum(map(len, found)) == sum(map(len, expected.values()))
    for line in lines:
        wanted = set(expected[line.name])
        on_port = found[PORTS.index(line.east.port)]
        assert [frame for frame in on_port if frame in wanted] == expected[line.name], line.name


@pytest.mark.parametrize("address", ["10.1.0.2", "2001:db8:1::2", "10.2.0.2", "2001:db8:2::2"])
def test_bulk_tcp_crosses_whole_ports_and_tagged_circuits_from_gso_frames(lab, address):
    port = "port1" if address in ("10.1.0.2", "2001:db8:1::2") else "in"
    with lab["r1"].interface(port).capture() as ingress:
        traffic.transfer(lab["ce1"], lab["ce2"], address, 2 << 20)
    assert max(map(len, ingress.frames())) > 4 * CORE_MTU
    assert not any(lab["r1"].srv6d.drops()[reason] for reason in ("bad-offload", "too-big"))


@pytest.mark.parametrize("name", ["vlan-vlan", "qinq-qinq", "based"])
def test_a_tagged_gso_frame_is_cut_into_frames_with_their_checksums(lab, name):
    """This is what a VLAN device on the CE would send."""
    line, payload, step = LINES[name], bytes(range(256)) * 20, 1400
    head = Ether(src=SOURCE, dst=STATION) / IP(src="10.9.0.1", dst="10.9.0.2")
    pseudo = bytes(head)[26:34] + struct.pack("!HH", 6, 20 + len(payload))
    large = line.west.wrap(bytes(head / TCP(flags="A", chksum=checksum(pseudo) ^ 0xFFFF) / payload))
    start = len(large) - len(payload) - 20
    # virtio_net_hdr: the checksum is left to do, and this is TCP over IPv4.
    offload = struct.pack("=BBHHHH", 1, 1, start + 20, step, start, 16)
    with (
        lab["ce2"].interface("trunk").capture() as tap,
        lab["ce1"].open_socket(socket.AF_PACKET, socket.SOCK_RAW) as sender,
    ):
        sender.setsockopt(SOL_PACKET, PACKET_VNET_HDR, 1)
        sender.bind(("trunk", 0))
        sender.send(offload + large)
        (found,) = arrivals([tap], 4)
    expected = []
    for number, at in enumerate(range(0, len(payload), step)):
        head[IP].id = 1 + number
        segment = head / TCP(flags="A", seq=at) / payload[at : at + step]
        expected.append(line.east.wrap(bytes(segment)))
    assert found == expected


@pytest.mark.parametrize("address", ["10.1.0.2", "2001:db8:2::2"])
def test_iperf3_with_default_offloads_loses_nothing_to_speak_of(lab, address):
    def drops():
        return sum(sum(lab[name].srv6d.drops().values()) for name in ROUTERS)

    server = lab["ce2"].spawn("iperf3", "iperf3 --server --one-off --forceflush")
    server.wait_for_log("listening")
    before = drops()
    # The window keeps what is in flight within the rings, however slow the machine.
    client = f"iperf3 --json --client {address} --bytes 8M --window 128K"
    report = json.loads(lab["ce1"].run(client))["end"]
    assert server.wait() == 0
    assert report["sum_received"]["bytes"] > 7 << 20
    assert report["sum_sent"]["retransmits"] < (8 << 20) / 1400 / 100
    assert drops() == before


def test_show_vpn_counts_a_lines_frames_at_both_ends(lab):
    def counts():
        near, far = row(lab["r1"], "vlan-qinq"), row(lab["r4"], "vlan-qinq")
        return near["encapsulated"]["packets"], far["delivered"]["packets"]

    sent, delivered = counts()
    carry(lab, LINES["vlan-qinq"], numbered(datagram(), range(5)))
    wait_for("the counters", lambda: counts() == (sent + 5, delivered + 5))


def test_a_frame_too_big_for_the_core_is_counted_and_show_vpn_warns(lab):
    r1, line = lab["r1"], LINES["vlan-vlan"]
    assert row(r1, line.name)["warning"] is None
    needed = 40 + 14 + TRUNK_MTU
    r1.interface("east").set(f"mtu {needed - 1}")
    try:
        warning = wait_for("a warning", lambda: row(r1, line.name)["warning"])
        assert str(needed - 1) in warning
        assert warning in r1.srv6d.cli("show", "vpn")
        fitting, over = datagram(size=needed - 41), datagram(size=needed - 40)
        with r1.srv6d.dropping("too-big"), lab["ce1"].interface("trunk").capture() as back:
            carry(lab, line, [fitting], sent=map(line.west.wrap, [over, fitting]))
        assert not back.packets(lambda frame: frame.dst == SOURCE)

        r1.interface("east").set(f"mtu {needed}")
        wait_for("the warning to go", lambda: row(r1, line.name)["warning"] is None)
        carry(lab, line, [over])
    finally:
        r1.interface("east").set(f"mtu {CORE_MTU}")


def test_show_vpn_warns_until_a_port_has_room_for_two_tags(lab):
    r4 = lab["r4"]
    config, name = r4.srv6d.config(), 'name = "qinq-qinq"\n'
    assert "needs 1516" in row(r4, "qinq-qinq")["warning"]
    r4.srv6d.reload(config.replace(name, name + "mtu = 1500\n"))
    assert row(r4, "qinq-qinq")["warning"] is None
    r4.srv6d.reload(config)


def test_a_frame_too_big_for_the_far_circuit_is_counted(lab):
    r4, line = lab["r4"], LINES["vlan-port"]
    r4.interface("port2").set("mtu 1400")
    try:
        r4.srv6d.expect("vpn", [{"name": line.name, "mtu": 1400}])
        with r4.srv6d.dropping("too-big"), lab["ce2"].interface("port2").capture() as tap:
            fitting, over = datagram(size=1414), datagram(size=1415)
            carry(lab, line, [fitting], sent=map(line.west.wrap, [over, fitting]))
        assert ours(tap) == [fitting]
    finally:
        r4.interface("port2").set("mtu 1500")
