"""A scripted peer sends srv6d malformed messages, while a second peer's session must not notice."""

import random
import socket
from ipaddress import IPv6Address
from pathlib import Path

import pytest
from scapy.layers.inet import UDP

from topotests.lib import Lab
from topotests.lib._shared.bgp import add_site, expect_problem, expect_sids, join
from topotests.lib._shared.peer import (
    KEEPALIVE,
    MARKER,
    NEXT_HOP,
    NOTIFICATION,
    OPEN,
    UPDATE,
    Peer,
    message,
    open_message,
    prefix_sid,
    reach,
    route,
    update,
)

HERE = Path(__file__).parent
SCRIPTED, BYSTANDER, STRANGER = "fd00:1::2", "fd00:1::3", "fd00:1::4"
PREFIX, BYSTANDERS_PREFIX = "10.2.0.0/24", "10.3.0.0/24"
SID = "fc00:0:2:e004::"


@pytest.fixture(scope="module")
def lab():
    with Lab(HERE) as lab:
        pe1, h2 = lab.router("pe1"), lab.host("h2")
        add_site(pe1, 1)
        join(pe1, h2, link=1)
        h2.ip(*(f"address add {address}/64 dev core1" for address in (BYSTANDER, STRANGER)))
        pe1.ip("route add fc00:0:2::/48 via fd00:1::2")
        pe1.srv6d.start()
        with Peer(h2, BYSTANDER) as bystander:
            bystander.establish()
            bystander.send(route(BYSTANDERS_PREFIX))
            yield lab


@pytest.fixture(autouse=True)
def _the_bystander_keeps_its_route(lab):
    """It sends the route once, so a reset of its session would lose it for good."""
    yield
    expect_sids(lab["pe1"], BYSTANDERS_PREFIX, SID)
    assert lab["pe1"].srv6d.ready()


@pytest.fixture
def peer(lab):
    """An established session with one route in use."""
    with Peer(lab["h2"], SCRIPTED) as peer:
        peer.establish()
        peer.send(route(PREFIX))
        expect_sids(lab["pe1"], PREFIX, SID)
        yield peer
    expect_sids(lab["pe1"], PREFIX)


@pytest.mark.parametrize(
    ("bad", "why"),
    [
        (route(PREFIX, origin="400101 09"), "ORIGIN is malformed"),
        (route(PREFIX, origin=""), "ORIGIN is missing"),
        (route(PREFIX, more="c00803 000000"), "COMMUNITIES is malformed"),
        (route(PREFIX, more="c06309 00"), "runs past the end"),
        (route(PREFIX, sid=prefix_sid("01 0009 00")), "malformed SRv6 Service TLV"),
        (route(PREFIX, next_hop=bytes(20)), "next hop of a wrong length"),
        (route(PREFIX, more="406301 00"), "well-known attribute 99 is unknown"),
    ],
    ids=["origin", "no-origin", "communities", "overrun", "service-tlv", "next-hop", "well-known"],
)
def test_a_malformed_attribute_withdraws_the_route_and_keeps_the_session(lab, peer, bad, why):
    peer.send(bad)
    expect_sids(lab["pe1"], PREFIX)
    expect_problem(lab["pe1"], "neighbors", "last_error", why, address=SCRIPTED)
    peer.send(route(PREFIX))
    expect_sids(lab["pe1"], PREFIX, SID)


@pytest.mark.parametrize("link_local", [b"", IPv6Address("fe80::2").packed], ids=["16", "32"])
def test_a_next_hop_of_rfc_5549_is_as_good_as_any(lab, peer, link_local):
    peer.send(route("10.4.0.0/24", next_hop=NEXT_HOP + link_local))
    expect_sids(lab["pe1"], "10.4.0.0/24", SID)


def test_a_replace_csid_sid_is_sent_to_alone_and_behind_a_policy(lab, peer):
    """The container is laid out as in RFC 9800, section 4.2. tshark writes ::2:e004 with dots."""
    pe1, sid = lab["pe1"], prefix_sid("01 0006 20 10 10 40 10 30", behavior=119)
    for prefix, color, headers in (
        ("10.4.0.0/24", None, [SID, "", ""]),
        ("10.5.0.0/24", 7, ["fc00:0:2:e::", "1", "::0.2.224.4,fc00:0:2:e::"]),
    ):
        peer.send(route(prefix, sid=sid, color=color))
        pe1.srv6d.expect("routes", [{"to": prefix, "installed": True}])
        with (
            lab["h2"].interface("core1").capture() as wire,
            pe1.vrfs["red"].open_socket(socket.AF_INET, socket.SOCK_DGRAM) as sender,
        ):
            for _ in range(20):
                sender.sendto(b"x", (prefix.replace("0/24", "1"), 9))
            wire.wait_for(lambda packet: UDP in packet, 20)
        fields = "ipv6.dst", "ipv6.routing.segleft", "ipv6.routing.srh.addr"
        assert wire.fields("udp && !icmpv6", *fields) == [headers] * 20


def test_a_transposition_beyond_the_sid_makes_the_route_unusable(lab, peer):
    peer.send(route(PREFIX, sid=prefix_sid("01 0006 20 10 10 00 10 ff")))
    expect_problem(lab["pe1"], "routes", "problem", "invalid SID", to=PREFIX)
    expect_sids(lab["pe1"], PREFIX)


def test_a_harmless_error_and_unknown_types_leave_the_route_in_use(lab, peer):
    unknown_first = prefix_sid("63 0001 00  01 0006 20 10 10 00 08 30")
    peer.send(route(PREFIX, sid=unknown_first, more="400601 00  c06302 0000"))
    expect_sids(lab["pe1"], PREFIX, "fc00:0:2:e000::")


@pytest.mark.parametrize(
    ("bad", "code"),
    [
        (bytes(19), "0101"),
        (MARKER + b"\x10\x01\x01", "0102"),
        (message(99), "0103"),
        (message(UPDATE, b"\xff\xff\x00\x00"), "0301"),
        (update(reach(PREFIX) * 2), "0301"),
        (update(bytes.fromhex("800f05 000180 ff00")), "0309"),
        (open_message(), "0503"),
    ],
    ids=["marker", "length", "type", "field-length", "two-reaches", "prefix", "second-open"],
)
def test_an_error_that_hides_the_routes_ends_that_session(lab, peer, bad, code):
    peer.send(bad)
    assert peer.receive(NOTIFICATION)[:2].hex() == code
    expect_sids(lab["pe1"], PREFIX)


def test_a_silent_peer_gets_keepalives_until_the_hold_timer_expires(lab):
    with Peer(lab["h2"], SCRIPTED) as peer:
        peer.establish(hold_time=3)
        assert peer.receive(KEEPALIVE) == b""
        assert peer.receive(NOTIFICATION) == b"\x04\x00"


def test_a_connection_from_an_unconfigured_address_is_closed_unanswered(lab):
    with Peer(lab["h2"], STRANGER) as peer:
        assert peer.receive(OPEN) is None


def test_randomly_damaged_sessions_leave_srv6d_running(lab):
    chance = random.Random(1)
    session = open_message() + message(KEEPALIVE) + route(PREFIX) * 4
    for _ in range(300):
        damaged = bytearray(session)
        for _ in range(3):
            damaged[chance.randrange(len(damaged))] = chance.randrange(256)
        with Peer(lab["h2"], SCRIPTED) as peer:
            # srv6d's OPEN waits for a first byte.
            peer.send(damaged[:1])
            assert peer.receive(OPEN)
            peer.send(damaged[1 : chance.randint(len(damaged) // 2, len(damaged))])
    expect_sids(lab["pe1"], PREFIX)
