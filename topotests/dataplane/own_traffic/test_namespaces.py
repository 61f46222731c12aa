"""What the PE's kernel sends and is handed, under rp_filter and with link-local addresses."""

from pathlib import Path

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from topotests.lib import Lab, traffic

from .topology import (
    CE2,
    LINK_LOCAL_CE1,
    LINK_LOCAL_PE1,
    PE1,
    SIDE,
    SITE1,
    build,
    rp_filter,
    wait_for_path_mtu,
)

FILTERS = [("all", 1), ("all", 2), ("srv6d0", 1), ("srv6d0", 2)]


@pytest.fixture(scope="module")
def red():
    with Lab(Path(__file__).parent) as lab:
        yield build(lab)


@pytest.mark.parametrize(("scope", "mode"), FILTERS)
def test_the_pes_own_tcp_learns_the_tunnels_mtu_under_rp_filter(red, scope, mode):
    with rp_filter(red, scope, mode):
        traffic.transfer(red, red.lab["ce2"], CE2, 1 << 20)


@pytest.mark.parametrize(("scope", "mode"), FILTERS)
def test_an_unlisted_interface_gets_its_packets_and_errors_under_rp_filter(red, scope, mode):
    side = red.lab["side"]
    with rp_filter(red, scope, mode):
        wait_for_path_mtu(side)
        traffic.transfer(side, red.lab["ce2"], CE2, 1 << 20)
        traffic.transfer(red.lab["ce1"], side, SIDE, 1 << 20)


def test_a_filter_that_is_there_from_the_start_is_got_past_too(red):
    with rp_filter(red, "default", 1), rp_filter(red, "all", 1):
        red.lab["pe1"].srv6d.restart()
        wait_for_path_mtu(red)


def send_from_ce2(lab, packets):
    frame = Ether(dst=lab["pe2"].vrfs["red"].interface("cust0").mac())
    lab["ce2"].interface("eth0").send(frame / packet for packet in packets)


def test_without_a_filter_the_pe_hears_any_source_but_its_own(red):
    sources = [PE1] * 5 + ["198.51.100.1"]
    with traffic.udp_listener(red, PE1, 7) as listener, red.lab["pe1"].srv6d.dropping("martian", 5):
        send_from_ce2(red.lab, [IP(src=it, dst=PE1) / UDP(dport=7) for it in sources])
        assert listener.recvfrom(100)[1][0] == sources[-1]


def test_a_link_local_next_hop_serves_and_its_sender_is_told_from_a_routable_address(red):
    ce1, ce2 = red.lab["ce1"], red.lab["ce2"]
    traffic.transfer(ce1, ce2, CE2, 1 << 20)
    traffic.transfer(ce2, ce1, SITE1, 1 << 20)
    assert f"From {PE1} " in ce2.attempt(f"ping -n -c 1 -t 2 {SITE1}").stdout


def test_the_pe_and_its_ce_talk_by_their_link_local_addresses(red):
    traffic.transfer(red.lab["ce1"], red, LINK_LOCAL_PE1, 1 << 20)
    traffic.transfer(red, red.lab["ce1"], LINK_LOCAL_CE1, 1 << 20)


def test_link_local_addresses_are_not_forwarded(red):
    lab = red.lab
    with lab["pe2"].srv6d.dropping("martian", 20):
        send_from_ce2(lab, [IP(src=CE2, dst=LINK_LOCAL_CE1) / UDP()] * 20)
    with lab["pe1"].srv6d.dropping("martian"):
        assert not lab["ce1"].pings(CE2, f"-W 0.2 -I {LINK_LOCAL_CE1}")


def test_the_far_pe_itself_reaches_a_link_local_address_of_the_pes(red):
    far = red.lab["pe2"].vrfs["red"]
    assert far.pings(LINK_LOCAL_PE1)
    with red.lab["pe1"].srv6d.dropping("martian"):
        assert not far.pings(LINK_LOCAL_CE1, "-W 0.2")
