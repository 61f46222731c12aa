"""What Linux makes of a link's priority tags and of its IPv6 MTU, the fast path does too."""

from scapy.layers.inet6 import ICMPv6EchoReply, ICMPv6EchoRequest, ICMPv6PacketTooBig

from topotests.lib import wait_for
from topotests.lib._shared.forwarding.topology import (
    BEHIND_CE,
    BEHIND_RIGHT,
    DT46,
    REMOTE_SITE,
    carries,
    ip,
    is_probe,
    udp,
)
from topotests.lib._shared.l2vpn.frames import DOT1AD, DOT1Q, tagged

PRIORITY_5 = 5 << 13
PRIORITY_TAGS = [
    [(DOT1Q, 0)],
    [(DOT1Q, PRIORITY_5)],
    [(DOT1AD, PRIORITY_5)],
    [(DOT1AD, 0), (DOT1Q, PRIORITY_5)],
    [(DOT1Q, 0), (DOT1Q, 0)],
]


def test_a_frame_in_vlan_0_counts_as_untagged_and_is_forwarded_once(net):
    """The fixture sees to it that the kernel forwarded none."""
    left = net.left

    def send(packet, all_tags=PRIORITY_TAGS):
        left.interface.send(tagged(bytes(left.frame(packet)), *tags) for tags in all_tags)

    for version in (4, 6):
        plain = ip(left.address[version], BEHIND_RIGHT[version])
        for_sid = ip(left.address[6], DT46) / ip(REMOTE_SITE[version], BEHIND_CE[version])
        for header, sink in [(plain, net.right), (for_sid, net.ce)]:
            with sink.capture() as capture:
                send(header / udp("other"), [[(DOT1Q, 7)], [(DOT1Q, 0), (DOT1Q, 7)]])
                send(header / udp("tagged"))
                send(header / udp("last"), PRIORITY_TAGS[:1])
                capture.wait_for(carries("last"))
                assert len(capture.packets(carries("tagged"))) == len(PRIORITY_TAGS)
                assert not capture.packets(carries("other"))
    with left.capture() as capture:
        send(ip(left.address[6], left.router_address[6]) / ICMPv6EchoRequest())
        capture.wait_for(lambda it: ICMPv6EchoReply in it, len(PRIORITY_TAGS))
    assert not any(net.srv6d.drops().values())


def test_the_ipv6_mtu_of_a_link_holds_for_ipv6_alone_and_is_followed(net):
    def sized(source, destination, size):
        packet = ip(source, destination) / udp()
        return packet / bytes(size - len(packet))

    def told(sender, destination):
        """The MTU that the sender of a large packet is told, or None if that passes."""
        with sender.capture() as back, net.right.capture() as onward:
            sender.send(sized(sender.address[6], destination, 1430))

            def outcome():
                errors = back.packets(lambda it: ICMPv6PacketTooBig in it)
                passed = onward.packets(is_probe)
                return [it[ICMPv6PacketTooBig].mtu for it in errors] + [None] * len(passed)

            (mtu,) = wait_for("the packet or its error", outcome)
        return mtu

    net.r1.sysctl("net.ipv6.conf.core1.mtu", 1400)
    wait_for("the smaller MTU", lambda: told(net.left, BEHIND_RIGHT[6]) == 1400)
    # The outer header and an SRH of one segment take 64 bytes.
    assert told(net.ce, REMOTE_SITE[6]) == 1400 - 64
    with net.right.capture() as capture:
        net.left.send(sized(net.left.address[4], BEHIND_RIGHT[4], 1500))
        capture.wait_for(is_probe)

    net.srv6d.restart()
    assert told(net.left, BEHIND_RIGHT[6]) == 1400
    net.r1.sysctl("net.ipv6.conf.core1.mtu", 1500)
    wait_for("the larger MTU", lambda: told(net.left, BEHIND_RIGHT[6]) is None)
    assert told(net.ce, REMOTE_SITE[6]) is None


def test_a_link_that_has_ipv6_disabled_takes_only_ipv4(net):
    def send(version):
        net.ce.send(ip(net.ce.address[version], REMOTE_SITE[version]) / udp())

    def dropped():
        send(6)
        return net.srv6d.drops()["ipv6-disabled"]

    net.red.sysctl("net.ipv6.conf.cust0.disable_ipv6", 1)
    wait_for("the sysctl to be read", dropped)
    with net.right.capture() as capture:
        send(6)
        send(4)
        (packet,) = capture.wait_for(is_probe)
    assert "IP" in packet

    net.red.sysctl("net.ipv6.conf.cust0.disable_ipv6", 0)
    with net.right.capture() as capture:
        wait_for("IPv6 to pass again", lambda: send(6) or capture.packets(is_probe))
