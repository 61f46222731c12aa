"""End.AN.NF between real sockets: connection tracking and NAT, in both directions."""

import socket
from contextlib import ExitStack
from pathlib import Path

import pytest

from topotests.lib import Lab, wait_for
from topotests.lib._shared.forwarding.topology import PORT
from topotests.lib.traffic import (
    IP_MTU_DISCOVER,
    IP_PMTUDISC_DONT,
    family_of,
    stream_over_workers,
    transfer,
    udp_listener,
    udp_sender,
)

from .topology import FIREWALL, ON_PE, OWN, Router, Sites, chain, counted, load

PUBLIC = {4: "192.0.2.7", 6: "2001:db8:7::7"}
OUTWARD, INWARD = f"{FIREWALL}1", f"{FIREWALL}2"
STATEFUL = "counter replies {}\n" + chain(
    "forward",
    "ct direction reply counter name replies",
    "ct state established,related accept",
    "meta mark 1 ct state new accept",
    "drop",
)
SNAT = chain(
    "postrouting",
    f"snat ip to {PUBLIC[4]}",
    f"snat ip6 to {PUBLIC[6]}",
    kind="nat",
    priority="srcnat",
)


@pytest.fixture(scope="module")
def started():
    with Lab(Path(__file__).parent) as lab, ExitStack() as stack:
        r1 = Router(lab, stack)
        sites = Sites(r1)
        r1.start("pe")
        yield r1, sites


@pytest.fixture
def r1(started):
    return started[0]


@pytest.fixture
def sites(started):
    started[1].steer([OUTWARD], [INWARD])
    return started[1]


def exchange(sites, version, to=None, size=100):
    """Returns the source that the server saw. The client must see the reply come from `to`."""
    address = sites.server.address[version]
    with (
        udp_listener(sites.server.node, address, PORT) as server,
        sites.client.node.open_socket(family_of(address), socket.SOCK_DGRAM) as client,
    ):
        for each in (client, server):
            each.setsockopt(socket.SOL_IP, IP_MTU_DISCOVER, IP_PMTUDISC_DONT)
        client.connect(to or (address, PORT))
        client.send(b"q" * size)
        question, sender = server.recvfrom(1 << 16)
        server.sendto(b"a" * size, sender)
        assert (question, client.recv(1 << 16)) == (b"q" * size, b"a" * size)
    return sender[0]


def test_replies_pass_a_stateful_firewall_and_unasked_packets_do_not(r1, sites, version):
    load(r1.firewall, STATEFUL)
    transfer(sites.client.node, sites.server.node, sites.server.address[version], 4 << 20)
    assert counted(r1.firewall)["replies"] > 10
    with (
        udp_listener(sites.client.node, sites.client.address[version]) as listener,
        udp_sender(sites.server.node, listener) as sender,
    ):
        earlier = r1.srv6d.drops()["netfilter"]
        for _ in range(5):
            sender.send(b"unasked")
        wait_for("the drops", lambda: r1.srv6d.drops()["netfilter"] >= earlier + 5)
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.recv(100)


def test_snat_hides_the_client_and_its_replies_find_it(r1, sites, version):
    load(r1.firewall, STATEFUL + SNAT)
    assert exchange(sites, version) == PUBLIC[version]
    transfer(sites.client.node, sites.server.node, sites.server.address[version], 4 << 20)


def test_dnat_leads_to_the_server_and_its_replies_come_from_the_public_address(r1, sites, version):
    server = sites.server.address
    dnat = [
        f"udp dport 53 dnat ip to {server[4]}:{PORT}",
        f"udp dport 53 dnat ip6 to [{server[6]}]:{PORT}",
    ]
    load(r1.firewall, STATEFUL + chain("prerouting", *dnat, kind="nat", priority="dstnat"))
    assert exchange(sites, version, (PUBLIC[version], 53)) == sites.client.address[version]


def test_fragmented_datagrams_are_tracked_and_translated_both_ways(r1, sites, version):
    load(r1.firewall, STATEFUL + SNAT)
    assert exchange(sites, version, size=20_000) == PUBLIC[version]


def test_flows_keep_their_order_on_two_workers(r1, sites, version):
    load(r1.firewall, STATEFUL)
    address = sites.server.address[version]
    stream_over_workers(sites.client.node, sites.server.node, address, [r1.srv6d])


def test_a_chain_has_services_in_a_row_and_on_its_own_headend(r1, sites, version):
    load(r1.firewall, STATEFUL)
    load(r1.node, "counter seen {}\n" + chain("forward", "meta mark 3 counter name seen"))
    load(sites.pe, SNAT.replace("snat ip", 'oifname "srv6d-out*" snat ip'))
    sites.steer([ON_PE, OUTWARD, f"{OWN}3"], [f"{OWN}3", INWARD, ON_PE])
    assert exchange(sites, version) == PUBLIC[version]
    assert counted(r1.node)["seen"] >= 2
    transfer(sites.client.node, sites.server.node, sites.server.address[version], 2 << 20)
