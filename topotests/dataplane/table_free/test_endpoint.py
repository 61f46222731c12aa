"""End.TF on one router: its frames, its drops, and the rules that hold for any SID."""

import pytest
from scapy.layers.l2 import Dot1Q, Ether

from topotests.lib import wait_for
from topotests.lib._shared.behaviors.sids import table
from topotests.lib._shared.behaviors.signatures import LINUX_KEY, Key
from topotests.lib._shared.forwarding.topology import END, carries, ip, is_error, is_probe, srh, udp

LEFT = "2001:db8:10::2"
# Nobody has this address, and r1 has no route to the next segment or the inner destination.
MAC = "02:00:00:00:00:3a"
NEXT = "fc00:9::1"
INNER = {4: ("192.0.2.1", "198.51.100.1"), 6: ("2001:db8:98::1", "2001:db8:99::1")}
TO_RIGHT, TO_SPARE = "fc00:1:f:0:abcd:200:0:3a", "fc00:1:f:0:2:200:0:3a"


def transit(sid, text="", hops=64):
    return ip(LEFT, sid, hops) / srh([sid, NEXT], 1) / udp(text)


def advanced(sid, text=""):
    return ip(LEFT, NEXT, 63) / srh([sid, NEXT], 0) / udp(text)


def assert_sends(net, packet, sink, result, vlan=0):
    __tracebackhide__ = True
    link = Ether(src=sink.router_mac, dst=MAC)
    expected = (link / Dot1Q(vlan=vlan) if vlan else link) / result
    with sink.capture() as capture:
        net.left.send(packet)
        (frame,) = capture.wait_for(is_probe)
    assert frame.original.hex(" ") == bytes(expected).hex(" "), repr(frame)


def assert_drops(net, packet, reason):
    """The packet is counted, and only one that is sent after it gets to `right`."""
    __tracebackhide__ = True
    with net.right.capture() as capture:
        with net.srv6d.dropping(reason):
            net.left.send(packet)
        net.right.send(transit(TO_RIGHT, "later"))
        assert capture.wait_for(carries("later")) == capture.packets(is_probe)


@pytest.mark.parametrize(
    ("sid", "sink", "vlan"),
    [
        (TO_RIGHT, "right", 0),
        (TO_SPARE, "spare", 0),
        ("fc00:1:f:0:3:200:0:3a", "ce", 0),
        ("fc00:1:f:64:abcd:200:0:3a", "right", 100),
        ("fc00:1:f:ffe:abcd:200:0:3a", "right", 4094),
        ("fc00:1:2:f:647:200:0:3a", "right", 100),
        ("fc00:1:2:f:7:200:0:3a", "right", 0),
        ("fc00:1:3:4:f:200:0:3a", "right", 0),
    ],
)
def test_the_sid_names_the_port_the_vlan_and_the_mac(net, sid, sink, vlan):
    assert_sends(net, transit(sid), getattr(net, sink), advanced(sid), vlan)


@pytest.mark.parametrize("with_srh", [True, False], ids=["srh", "no-srh"])
def test_the_last_segment_sends_the_inner_packet(net, version, with_srh):
    sid = "fc00:1:f:64:abcd:200:0:3a"
    outer = ip(LEFT, sid) / srh([sid], 0) if with_srh else ip(LEFT, sid)
    inner, aged = (ip(*INNER[version], hops) / udp() for hops in (64, 63))
    assert_sends(net, outer / inner, net.right, aged, vlan=100)


@pytest.mark.parametrize(
    ("packet", "reason"),
    [
        (transit("fc00:1:f:0:abce:200:0:3a"), "unmapped-port"),
        # Port 7 is in another SID's map.
        (transit("fc00:1:f:0:7:200:0:3a"), "unmapped-port"),
        (transit("fc00:1:f:fff:abcd:200:0:3a"), "bad-vlan"),
        (transit("fc00:1:f:1064:abcd:200:0:3a"), "bad-vlan"),
        (transit("fc00:1:2:f:fff7:200:0:3a"), "bad-vlan"),
        (transit(TO_RIGHT, hops=1), "hop-limit"),
        (ip(LEFT, TO_RIGHT) / udp(), "upper-layer"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_packet_that_cannot_leave_is_dropped_and_counted(net, packet, reason):
    assert_drops(net, packet, reason)


def test_a_port_that_is_down_drops_its_own_packets_until_it_is_back(net):
    def is_connected():
        return '"winner": null' not in net.srv6d.cli("lookup", net.spare.address[4], "--json")

    net.spare.port.set("down")
    wait_for("srv6d to see the port go down", lambda: not is_connected())
    assert_drops(net, transit(TO_SPARE), "port-down")

    net.spare.port.set("up")
    with net.spare.capture() as capture:
        wait_for(
            "the port to forward again",
            lambda: net.left.send(transit(TO_SPARE)) or capture.packets(is_probe),
        )


@pytest.mark.parametrize("last", [False, True], ids=["transit", "last-segment"])
def test_a_packet_over_the_ports_mtu_gets_packet_too_big(net, last):
    def sized(size):
        headers = ip(LEFT, TO_SPARE) / (ip(*INNER[4]) if last else srh([TO_SPARE, NEXT], 1))
        return headers / udp("x" * (size - len(headers / udp())))

    # The last segment's outer header comes off, so the sender has that much more room.
    room = 1400 + 40 * last
    net.spare.port.set("mtu 1400")
    with net.left.capture() as errors:
        wait_for(
            "srv6d to see the MTU",
            lambda: net.left.send(sized(1500)) or errors.packets(is_error),
        )
    with net.spare.capture() as sent:
        net.left.send(sized(room))
        sent.wait_for(lambda frame: len(frame.original) == 1414)
    with net.left.capture() as errors, net.srv6d.dropping("too-big"):
        net.left.send(sized(room + 1))
        (error,) = errors.wait_for(is_error)

    message = error["ICMPv6PacketTooBig"]
    assert (error["IPv6"].dst, message.mtu) == (LEFT, room)
    assert bytes(message)[8:] == bytes(sized(room + 1))[:1232]


def test_a_tagged_frame_is_taken_only_for_an_end_tf_sid(net):
    link = Ether(src=net.left.mac, dst=net.left.router_mac) / Dot1Q(vlan=200)
    for_end = ip(LEFT, END) / srh([END, net.right.address[6]], 1) / udp("end")
    plain = ip(LEFT, net.right.address[6]) / udp("plain")
    before = net.srv6d.sid_packets(END)
    with net.right.capture() as capture:
        net.left.interface.send([link / for_end, link / plain, link / transit(TO_RIGHT, "taken")])
        # Untagged, the same flows do pass, and behind the tagged ones.
        net.left.send(for_end, plain)
        for text in ("end", "plain", "taken"):
            capture.wait_for(carries(text))
    assert net.srv6d.sid_packets(END) == before + 1
    assert len(capture.packets(is_probe)) == 3
    (taken,) = capture.packets(carries("taken"))
    assert bytes(taken.payload) == bytes(advanced(TO_RIGHT, "taken"))


def test_hmac_is_checked_as_for_any_sid(net):
    def signed(key, left=1, to=TO_RIGHT, hops=64):
        return ip(LEFT, to, hops) / key.srh(LEFT, [TO_RIGHT, NEXT], left) / udp()

    net.add_config(LINUX_KEY.config() + table("interface", name="core0", hmac="require"))
    assert_sends(net, signed(LINUX_KEY), net.right, signed(LINUX_KEY, 0, NEXT, 63))
    assert_drops(net, transit(TO_RIGHT), "hmac-missing")
    assert_drops(net, ip(LEFT, TO_RIGHT) / ip(*INNER[6]) / udp(), "hmac-missing")
    assert_drops(net, signed(Key(11, "sha256", "linux", "another")), "hmac-failed")
    assert_drops(net, signed(Key(12, "sha256", "linux")), "hmac-unknown-key")


def test_nothing_from_an_external_interface_reaches_the_sid(net):
    net.add_config(table("interface", name="core0", external=True))
    assert_drops(net, transit(TO_RIGHT), "external")
    assert_drops(net, Dot1Q(vlan=100) / transit(TO_RIGHT), "external")
