"""Customers' traffic across the VPN, from real sockets with veth's default offloads."""

import random
import socket

import pytest

from topotests.lib import scaled, traffic, wait_for
from topotests.lib._shared.l3vpn.topology import CORE_MTU, EAST, WEST, service_sid, wait_for_vpn

FULL_FRAME = 14 + 1500
# A full-sized packet no longer fits once it has its 40-byte outer header.
SMALL_MTU = 1500
PATH_MTU = SMALL_MTU - 40


def path_mtu(ce, address):
    (route,) = ce.ip_json(f"route get {address}")
    metrics = [route, *route.get("metrics", [])]
    return next((metric["mtu"] for metric in metrics if "mtu" in metric), None)


@pytest.mark.parametrize(("vrf", "srh"), [("red", False), ("blue", True)])
def test_the_core_sees_only_srv6_to_the_far_pes_sid(lab, version, vrf, srh):
    sid = service_sid(lab["pe2"], vrf, version)
    before = lab["pe2"].srv6d.sid_packets(sid)
    with lab["p"].interface("to-pe1").capture() as core:
        assert lab[{"red": "ce1", "blue": "blue1"}[vrf]].pings(EAST.ce_address[version])
    echo = "icmp.type == 8 || icmpv6.type == 128"
    ((source, destination, segments),) = core.fields(
        echo, "ipv6.src", "ipv6.dst", "ipv6.routing.srh.addr"
    )
    assert source.split(",")[0] == WEST.loopback
    assert destination.split(",")[0] == sid
    assert segments == (sid if srh else "")
    wait_for("the SID to count it", lambda: lab["pe2"].srv6d.sid_packets(sid) == before + 1)


def test_two_vrfs_with_the_same_addresses_stay_apart(lab, version):
    address = EAST.ce_address[version]
    with (
        traffic.udp_listener(lab["ce2"], address, port=7000) as red,
        traffic.udp_listener(lab["blue2"], address, port=7000) as blue,
        traffic.udp_sender(lab["ce1"], red, port=7001) as to_red,
        traffic.udp_sender(lab["blue1"], blue, port=7001) as to_blue,
    ):
        assert to_red.getsockname() == to_blue.getsockname()
        for number in range(50):
            to_red.send(b"red %d" % number)
            to_blue.send(b"blue %d" % number)
            assert red.recv(99) == b"red %d" % number
            assert blue.recv(99) == b"blue %d" % number


def test_a_vrf_cannot_reach_what_only_the_other_has(lab, version):
    assert lab["ce1"].pings(EAST.lan_address[version])
    with lab["pe1"].srv6d.dropping("no-route"):
        assert not lab["blue1"].pings(EAST.lan_address[version])


def test_a_customer_cannot_reach_a_sid(lab):
    with lab["pe1"].srv6d.dropping("no-route"):
        assert not lab["blue1"].pings(service_sid(lab["pe1"], "red", 6))


def test_bulk_tcp_arrives_intact_from_gso_frames(lab, version):
    before = lab["ce2"].kernel_counters()["TcpInCsumErrors"]
    with lab["pe1"].vrfs["red"].interface("cust0").capture() as ingress:
        traffic.transfer(lab["ce1"], lab["ce2"], EAST.lan_address[version])
    assert ingress.has_gso(4 * FULL_FRAME)
    assert lab["ce2"].kernel_counters()["TcpInCsumErrors"] == before
    traffic.transfer(lab["ce2"], lab["ce1"], WEST.lan_address[version])


@pytest.mark.parametrize("gso", [False, True], ids=["single", "gso"])
def test_bulk_udp_arrives_intact(lab, version, gso):
    address = EAST.lan_address[version]
    with lab["pe1"].vrfs["red"].interface("cust0").capture() as ingress:
        traffic.stream(lab["ce1"], lab["ce2"], address, rounds=50, burst=40, size=1401, gso=gso)
    assert ingress.has_gso(FULL_FRAME) if gso else max(map(len, ingress.frames())) <= FULL_FRAME


def test_two_workers_neither_duplicate_nor_reorder(lab, version):
    pes = [lab["pe1"].srv6d, lab["pe2"].srv6d]
    traffic.stream_over_workers(lab["ce1"], lab["ce2"], EAST.lan_address[version], pes)


def test_neighbours_that_the_pes_have_forgotten_are_resolved(lab, version):
    for namespace in (lab["pe1"], lab["pe2"].vrfs["red"]):
        namespace.ip("neighbour flush all")
    assert lab["ce1"].pings(EAST.ce_address[version], f"-W {scaled(10)}")


def test_a_ce_reaches_the_far_pes_address_in_the_vrf(lab, version):
    assert lab["ce1"].pings(EAST.pe_address[version])
    assert lab["ce1"].pings(WEST.pe_address[version])


def test_a_pe_reaches_the_far_site_from_its_address_in_the_vrf(lab, version):
    red = lab["pe1"].vrfs["red"]
    assert red.pings(EAST.lan_address[version])
    assert red.pings(EAST.pe_address[version])
    traffic.transfer(red, lab["ce2"], EAST.lan_address[version], 1 << 20)
    traffic.transfer(lab["ce2"], red, WEST.pe_address[version], 1 << 20)


def test_traceroute_shows_both_pes_and_hides_the_core(lab, version):
    target = EAST.lan_address[version]
    output = lab["ce1"].run(f"traceroute -n -q 1 -N 1 -m 5 -w {scaled(5)} {target}")
    hops = [line.split()[1] for line in output.splitlines()[1:]]
    assert hops == [WEST.pe_address[version], EAST.pe_address[version], target]


@pytest.fixture(params=[WEST, EAST], ids=["at-the-pe", "further-on"])
def small_mtu(lab, request):
    """One of the two core links is too small for a customer's full-sized packet."""
    pe = request.param.pe
    ends = lab[pe].interface("core0"), lab["p"].interface(f"to-{pe}")
    for end in ends:
        end.set(f"mtu {SMALL_MTU}")
    yield
    for end in ends:
        end.set(f"mtu {CORE_MTU}")
    # Everyone forgets the path MTU.
    lab["pe1"].srv6d.restart()
    for node in (lab["ce1"], lab["ce2"], lab["pe1"]):
        node.run("ip -4 route flush cache")
        node.run("ip -6 route flush cache")
    wait_for_vpn(lab)


@pytest.mark.usefixtures("small_mtu")
def test_path_mtu_discovery_finds_what_fits_the_core(lab, version):
    ce1, address = lab["ce1"], EAST.lan_address[version]
    headers = {4: 28, 6: 48}[version]
    assert path_mtu(ce1, address) is None

    def probe():
        ce1.pings(address, f"-M do -s {1500 - headers}")
        return path_mtu(ce1, address)

    assert wait_for("ce1 to learn the path MTU", probe) == PATH_MTU
    assert ce1.pings(address, f"-M do -s {PATH_MTU - headers}")


@pytest.mark.usefixtures("small_mtu")
def test_tcp_adapts_to_the_path_mtu(lab, version):
    address = EAST.lan_address[version]
    traffic.transfer(lab["ce1"], lab["ce2"], address, 1 << 20)
    assert path_mtu(lab["ce1"], address) == PATH_MTU


@pytest.mark.usefixtures("small_mtu")
def test_ipv4_without_df_is_fragmented(lab):
    payload = random.Random(0).randbytes(1472)
    with (
        traffic.udp_listener(lab["ce2"], EAST.lan_address[4]) as listener,
        traffic.udp_sender(lab["ce1"], listener) as sender,
        lab["ce2"].interface("eth0").capture() as egress,
    ):
        sender.setsockopt(socket.IPPROTO_IP, traffic.IP_MTU_DISCOVER, traffic.IP_PMTUDISC_DONT)

        # The PE learns of a small MTU further on only by losing a packet to it.
        def arrives_in_fragments():
            sender.send(payload)
            return egress.packets(lambda packet: "IP" in packet and packet["IP"].frag)

        wait_for("fragments", arrives_in_fragments)
        assert listener.recv(2000) == payload
    fragments = egress.fields("ip.flags.mf == 1", "ip.len", "ip.checksum.status")
    assert fragments
    assert all(int(length) <= PATH_MTU and checksum == "1" for length, checksum in fragments)
    assert path_mtu(lab["ce1"], EAST.lan_address[4]) is None
