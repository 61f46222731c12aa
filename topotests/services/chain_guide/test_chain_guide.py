"""docs/chain-guide.md, run as it is written. That page has the picture."""

import random
import re
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrSegmentRouting
from scapy.layers.l2 import Ether

from topotests.lib import FrrRelease, Lab
from topotests.lib.paths import CHECKOUT
from topotests.lib.traffic import family_of, stream, transfer, udp_listener, udp_sender

HERE = Path(__file__).parent
GUIDE = CHECKOUT / "docs/chain-guide.md"
CLIENT = {4: "10.1.0.2", 6: "2001:db8:1::2"}
PUBLIC = {4: "198.51.100.1", 6: "2001:db8:100::1"}
SERVER = {4: "10.2.0.2", 6: "2001:db8:2::2"}
FIREWALL, LOCATOR = "fc00:0:5:ff10::", "fc00:0:5::/48"
LOCATORS = "segment-routing\nsrv6\nlocators\n"


def run_setup(node):
    """The node has its own /run, so the checkout may be out of its sight."""
    for file in (HERE / node.name).iterdir():
        node.path(f"/run/{file.name}").write_bytes(file.read_bytes())
    node.run(["sh", "-ec", "cd /run; . ./setup.sh"])


def wait_for_chain(lab):
    for address in SERVER.values():
        lab["ce1"].wait_for_ping(address, timeout=60)


@pytest.fixture(scope="module")
def lab():
    with Lab(HERE, FrrRelease.find("10.3")) as lab:
        svc, ids = lab.router("svc"), lab.router("ids")
        for n in (1, 2):
            ce, pe = lab.host(f"ce{n}"), lab.router(f"pe{n}")
            lab.link(
                ce.interface("eth0", f"10.{n}.0.2/24", f"2001:db8:{n}::2/64"),
                pe.add_vrf("red").interface("cust0", f"10.{n}.0.1/24", f"2001:db8:{n}::1/64"),
            )
            ce.ip(f"route add default via 10.{n}.0.1", f"route add default via 2001:db8:{n}::1")
            lab.link(pe.interface("core0"), svc.interface(f"core{n}"), mtu=1700)
            lab.link(
                svc.interface(f"ids{n}", f"172.16.{n}.1/24", f"fd00:{n}::1/64"),
                ids.interface(f"eth{n}", f"172.16.{n}.2/24", f"fd00:{n}::2/64"),
            )
        run_setup(svc)
        run_setup(ids)
        for name in ("svc", "pe1", "pe2"):
            lab[name].frr.start("isisd")
            lab[name].srv6d.start(wait=False)
        wait_for_chain(lab)
        yield lab


def test_each_file_in_the_guide_is_the_labs():
    shown = re.findall(
        r"\(\.\./topotests/services/chain_guide/(\S+)\)[^`]*```\w*\n(.*?)```",
        GUIDE.read_text(),
        re.S,
    )
    assert len(shown) == GUIDE.read_text().count("```") // 2 - 1, "all but the picture are files"
    for name, text in shown:
        assert text in (HERE / name).read_text(), name


def test_a_datagram_and_its_reply_pass_the_nat_and_reach_the_appliance_bare(lab, version):
    layer = {4: IP, 6: IPv6}[version]
    with (
        lab["ids"].interface("eth1").capture() as outbound,
        lab["ids"].interface("eth2").capture() as inbound,
        udp_listener(lab["ce2"], SERVER[version]) as server,
        udp_sender(lab["ce1"], server) as client,
    ):
        client.send(b"question")
        question, peer = server.recvfrom(100)
        assert (question, peer[0]) == (b"question", PUBLIC[version])
        server.sendto(b"answer", peer)
        assert client.recv(100) == b"answer"
    for capture, addresses in ((outbound, (PUBLIC, SERVER)), (inbound, (SERVER, PUBLIC))):
        (packet,) = capture.packets(lambda packet: UDP in packet)
        assert packet.layers()[1:3] == [layer, UDP]
        assert [packet[layer].src, packet[layer].dst] == [it[version] for it in addresses]


def test_bulk_tcp_arrives_intact_in_both_directions(lab, version):
    """Only the client can connect, so the server sends over that connection too."""
    before = lab["svc"].srv6d.sid_packets(FIREWALL)
    transfer(lab["ce1"], lab["ce2"], SERVER[version], size=2 << 20)
    download(lab, SERVER[version], size=2 << 20)
    assert lab["svc"].srv6d.sid_packets(FIREWALL) - before > 2 * (2 << 20) // 1500


def download(lab, address, size):
    data = random.Random(size).randbytes(size)
    with (
        ThreadPoolExecutor(1) as background,
        lab["ce2"].open_socket(family_of(address), socket.SOCK_STREAM) as listener,
        lab["ce1"].open_socket(family_of(address), socket.SOCK_STREAM) as client,
    ):
        listener.bind((address, 0))
        listener.listen()
        client.connect(listener.getsockname())
        with listener.accept()[0] as server, client.makefile("rb") as received:
            server.settimeout(listener.gettimeout())
            background.submit(server.sendall, data)
            assert received.read(size) == data


def test_bursts_of_many_flows_keep_their_order_and_count_in_the_policy(lab, version):
    def counted():
        (policy,) = lab["pe1"].srv6d.show("policies")
        assert policy["traffic"] == policy["candidates"][0]["lists"][0]["traffic"]
        return policy["traffic"]["packets"]

    before = counted()
    sent = stream(lab["ce1"], lab["ce2"], SERVER[version], rounds=5, flows=8, burst=16)
    assert counted() - before >= sent


def test_the_firewall_drops_telnet_and_what_the_server_begins(lab, version):
    svc = lab["svc"].srv6d
    with svc.dropping("netfilter"):
        assert not lab["ce2"].pings(PUBLIC[version])
    with svc.dropping("netfilter"):
        syn = {4: IP, 6: IPv6}[version](src=CLIENT[version], dst=SERVER[version]) / TCP(dport=23)
        to = lab["pe1"].vrfs["red"].interface("cust0").mac()
        lab["ce1"].interface("eth0").send([Ether(src="02:00:00:00:00:01", dst=to) / syn])


def test_frr_advertises_the_firewalls_sid_and_without_it_nothing_goes_around(lab):
    pe1, svc = lab["pe1"], lab["svc"]
    learned = {LOCATOR: [{"protocol": "isis", "installed": True}]}
    pe1.frr.expect(f"show ipv6 route {FIREWALL}1 json", learned)
    with svc.interface("core1").capture() as capture:
        assert lab["ce1"].pings(SERVER[4])
    (packet,) = capture.packets(lambda it: IPv6ExtHdrSegmentRouting in it and "ICMP" in it)
    assert packet[IPv6].dst == f"{FIREWALL}1"

    svc.frr.configure(f"{LOCATORS}no locator main")
    gone = {"sid": FIREWALL, "installed": False, "problem": "FRR has no locator main"}
    svc.srv6d.expect("sids", [gone])
    pe1.frr.expect("show ipv6 route json", {LOCATOR: None, "fc00:0:2::/48": [{"installed": True}]})
    blocked = {"to": "10.2.0.0/24", "installed": False, "problem": "policy outbound is down"}
    pe1.srv6d.expect("routes", [blocked | {"dropping": True}])
    # A shorter prefix that leads straight to the same PE is no way around the chain either.
    config, (vpn,) = pe1.srv6d.config(), lab["pe2"].srv6d.show("vpn")
    around = f'[[route]]\nvrf = "red"\nto = "10.0.0.0/8"\nsegments = ["{vpn["sid_ipv4"]}"]'
    for text in (f"{config}\n{around}", config):
        pe1.srv6d.reload(text)
        with pe1.srv6d.dropping("policy-down"):
            assert not lab["ce1"].pings(SERVER[4])

    svc.frr.configure(f"{LOCATORS}locator main\nprefix {LOCATOR}")
    wait_for_chain(lab)
