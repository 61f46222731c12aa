"""What only `io = "af-xdp"` has. The other labs run with it too: see docs/testing.md."""

import pytest

from topotests.lib import Lab, traffic, wait_for
from topotests.lib._shared.l3vpn.topology import CORE_MTU, EAST, SITES

from .topology import END, HERE, ROUTERS, vpn, wait_until_forwarding

XDP = "af-xdp, copy"


@pytest.fixture
def lab():
    with vpn('io = "af-xdp"') as lab:
        for name in ROUTERS:
            wait_for_io(lab[name], XDP, XDP)
        yield lab


def wait_for_io(node, *expected):
    def matches():
        found = [it["io"] for it in node.srv6d.show("status")["interfaces"]]
        assert found == list(expected)
        return True

    wait_for(f"{node.name} to use {expected}", matches)


def has_program(node, link):
    return "xdp" in node.interface(link).details()


def cross(lab):
    for address in EAST.ce_address.values():
        traffic.stream(lab["ce1"], lab["ce2"], address, rounds=5, flows=4, burst=8)


def test_transit_traffic_never_enters_the_kernel_and_the_routers_own_does(lab):
    p = lab["p"]
    before = p.srv6d.sid_packets(END)
    with p.interface("to-pe1").capture() as seen_by_kernel:
        # Several times each ring's size.
        sent = traffic.stream(lab["ce1"], lab["ce2"], EAST.ce_address[4], rounds=100, burst=100)
        assert lab["pe1"].pings("fc00:0:c1::9")
    assert seen_by_kernel.fields("ipv6.routing", "frame.len") == []
    assert seen_by_kernel.fields("icmpv6.type == 128", "frame.len")
    wait_for("End to count each once", lambda: p.srv6d.sid_packets(END) == before + sent)


def test_a_new_address_and_a_new_mac_address_are_followed(lab):
    p = lab["p"]
    p.ip("address add fc00:77::1/128 dev lo", "link set to-pe1 address 02:00:00:00:07:07")
    lab["pe1"].ip("neighbor flush dev core0")
    lab["pe1"].wait_for_ping("fc00:77::1")
    wait_until_forwarding(lab)
    with p.interface("to-pe1").capture() as seen_by_kernel:
        cross(lab)
    assert seen_by_kernel.fields("ipv6.routing", "frame.len") == []


def test_a_link_with_too_large_an_mtu_forwards_by_packet_sockets_until_it_shrinks(lab):
    too_large = "af-packet, since its MTU is above 3000"
    for mtu, io in [(9000, too_large), (CORE_MTU, XDP)]:
        lab["p"].interface("to-pe1").set(f"mtu {mtu}")
        lab["pe1"].interface("core0").set(f"mtu {mtu}")
        wait_for_io(lab["p"], io, XDP)
        wait_for_io(lab["pe1"], io, XDP)
        wait_until_forwarding(lab)
        assert has_program(lab["p"], "to-pe1") == (io == XDP)
        cross(lab)


def test_frames_of_the_largest_mtu_pass(lab):
    links = [("pe1", "core0"), ("p", "to-pe1"), ("p", "to-pe2"), ("pe2", "core0")]
    ends = [lab[node].interface(link) for node, link in links]
    for site in SITES:
        ends += [lab[site.ce].interface("eth0"), lab[site.pe].vrfs["red"].interface("cust0")]
    for end in ends:
        end.set("mtu 3000")
    # Or one that is late with its MTU could teach the others a smaller one.
    for name in ROUTERS:
        lab[name].srv6d.restart()
    for name in ROUTERS:
        wait_for_io(lab[name], XDP, XDP)
    # UDP and IPv4, in IPv6 with an SRH of two segments.
    size = 3000 - 28 - 80
    traffic.stream(lab["ce1"], lab["ce2"], EAST.ce_address[4], rounds=5, burst=8, size=size)
    assert lab["ce2"].kernel_counters()["IpReasmReqds"] == 0


def test_the_program_goes_with_the_process_and_a_new_one_takes_the_queues(lab):
    p = lab["p"]
    assert has_program(p, "to-pe1")
    p.srv6d.kill()
    wait_for("the program to go", lambda: not has_program(p, "to-pe1"))
    lab["pe1"].wait_for_ping("fc00:0:c2::1")
    p.srv6d.start()
    wait_for_io(p, XDP, XDP)
    cross(lab)


def test_a_link_with_fewer_queues_for_sending_than_for_receiving_sends_for_every_worker():
    with vpn('io = "af-xdp"') as lab:
        p = lab["p"]
        for name in ("pe1", "p"):
            lab[name].srv6d.stop()
        p.run("ethtool -L to-pe1 rx 2 tx 1")
        p.run("ethtool -L to-pe2 rx 2 tx 1")
        lab["pe1"].run("ethtool -L core0 rx 1 tx 2")
        p.srv6d.start()
        # Through the qdisc, a frame's queue is its flow's.
        lab["pe1"].srv6d.start(
            lab["pe1"].srv6d.config().replace('io = "af-xdp"', "qdisc-bypass = false")
        )
        wait_for_io(p, XDP, XDP)
        wait_until_forwarding(lab)
        traffic.stream_over_workers(lab["ce1"], lab["ce2"], EAST.ce_address[6], [p.srv6d])


def test_each_interface_that_cannot_have_it_says_why():
    with Lab(HERE) as lab:
        router = lab.router("r")
        router.ip("link add bridge0 up type bridge")
        for name in ("line0", "plain0"):
            lab.link(router.interface(name), lab.host(f"to-{name}").interface("eth0"))
        base = """dataplane = "fastpath"
            source-address = "fc00::1"
            frr.enabled = false
            fastpath = { io = "af-xdp", interfaces = ["bridge0", "line0", "plain0"] }
            """
        line = """[[l2vpn]]
            name = "line"
            interface = "line0"
            local-sid = "fc00::d2"
            segments = ["fc00:2::d2"]
            """
        bridge = "af-packet, since its driver, bridge, has no XDP"
        router.srv6d.start(base + line, wait=False)
        wait_for_io(router, bridge, "af-packet, since it has a line", XDP)
        router.srv6d.reload(base)
        wait_for_io(router, bridge, XDP, XDP)
        assert f"attached: {bridge}" in router.srv6d.cli("show", "status")
