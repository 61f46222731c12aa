"""The limits on series, on HTTP clients and on the log."""

import re
import socket
from contextlib import ExitStack, suppress

from topotests.lib import wait_for
from topotests.lib._shared.peer import NOTIFICATION, Peer, message

CAP, CONNECTIONS, BURST = 1000, 32, 100


def series(page):
    return [line for line in page.splitlines() if not line.startswith("#")]


def test_the_cap_cuts_only_the_largest_metrics_and_says_so(lab):
    srv6d = lab["pe1"].srv6d
    settings, whole = srv6d.config(), series(srv6d.get("/metrics")[1])
    assert "srv6d_omitted_series 0" in whole
    sids = (f'[[sid]]\naddress = "fc00:0:1:{n:x}::1"\nbehavior = "End"\n' for n in range(600))
    srv6d.reload(settings + "".join(sids))

    cut = series(srv6d.get("/metrics")[1])
    assert CAP - 2 < len(cut) <= CAP
    assert srv6d.metric("srv6d_omitted_series") == len(whole) + 2 * 600 - len(cut)
    assert srv6d.metric("srv6d_sids", state="installed") > 600

    def others(lines):
        return [line.rpartition(" ")[0] for line in lines if not line.startswith("srv6d_sid_")]

    assert others(cut) == others(whole)
    warning = "series are left out of srv6d_sid_packets_total, srv6d_sid_bytes_total\n"
    assert srv6d.process.log().count(warning) == 1
    srv6d.reload(settings)
    assert srv6d.metric("srv6d_omitted_series") == 0


def connect(lab):
    client = lab["pe1"].open_socket(socket.AF_INET, socket.SOCK_STREAM)
    client.connect(("127.0.0.1", 9816))
    return client


def answer(client):
    """All that the server says before it closes the connection."""
    with suppress(ConnectionResetError), client.makefile("rb") as stream:
        return stream.read()
    return b""


def test_idle_clients_are_bounded_and_dropped_and_never_lock_a_scrape_out(lab):
    with ExitStack() as stack:
        clients = [stack.enter_context(connect(lab)) for _ in range(3 * CONNECTIONS)]
        clients[-1].sendall(b"GET /metrics HTTP/1.1\r\nHost: ha")
        assert lab["pe1"].srv6d.metric("srv6d_ready") == 1
        held = lab["pe1"].run("ss -Htn state established sport = 9816")
        assert len(held.splitlines()) <= CONNECTIONS
        assert [answer(client) for client in clients] == [b""] * len(clients)


def test_an_endless_request_is_refused(lab):
    with connect(lab) as client:
        client.sendall(b"GET /metrics HTTP/1.1\r\nX: ".ljust(16 * 1024, b"x"))
        assert answer(client).startswith(b"HTTP/1.1 431 ")


def test_a_flapping_peer_can_neither_forge_a_line_nor_flood_the_log(lab):
    srv6d, flaps = lab["pe1"].srv6d, 3 * BURST
    text = b"bye\n<2>forged \x1b[2J"
    for _ in range(flaps):
        with Peer(lab["pe2"], "fd00:1::3") as peer:
            peer.establish()
            peer.send(message(NOTIFICATION, bytes([6, 2, len(text)]) + text))

    def told():
        lines = [line for line in srv6d.process.log().splitlines() if "BGP session down" in line]
        held = [int(it[1]) for line in lines if (it := re.search(r"WARN held back (\d+) ", line))]
        assert len(lines) - len(held) + sum(held) == flaps
        return sum(held)

    held = wait_for("the log to account for every flap", told)
    assert 0 < held <= flaps - BURST
    assert srv6d.metric("srv6d_log_held_back_lines_total") >= held
    log = srv6d.process.log()
    assert "forged" in log
    assert "\x1b" not in log
    assert all(re.match(r"\S+Z +(INFO|WARN) ", line) for line in log.splitlines())
