"""`set_segments`, by way of the example that ships with it."""

import random
import socket
from concurrent.futures import ThreadPoolExecutor

from topotests.lib import binary, wait_for
from topotests.lib.traffic import transfer, udp_listener, udp_sender

from .topology import CLIENT, END1, END2, SERVER

SRH_FIELDS = ["ipv6.routing.type", "ipv6.routing.segleft", "ipv6.routing.srh.addr"]
# What the server sees: RFC 8754 puts the last segment first.
SPENT_SRH = ["4", "0", f"{SERVER},{END2},{END1}"]


def example(protocol, listener, *segments):
    server = f"[{SERVER}]:{listener.getsockname()[1]}"
    return [binary("examples/socket_segments"), protocol, server, *segments]


def test_bulk_tcp_takes_the_segments_while_another_socket_goes_the_plain_way(net):
    text = random.Random(1).randbytes(1 << 20).hex()
    with (
        ThreadPoolExecutor(1) as background,
        net.server.open_socket(socket.AF_INET6, socket.SOCK_STREAM) as listener,
        net.direct.capture() as direct,
        net.detour.capture() as detour,
    ):
        listener.bind((SERVER, 0))
        listener.listen()
        port = listener.getsockname()[1]
        sending = background.submit(net.client.run, example("tcp", listener, END1, END2), text)
        connection, _ = listener.accept()
        connection.settimeout(listener.gettimeout())
        with connection, connection.makefile("r") as stream:
            transfer(net.client, net.server, SERVER, size=1 << 18)
            assert stream.read() == text
        sending.result()

    steered = detour.fields("tcp", "tcp.dstport", "tcp.checksum.status", *SRH_FIELDS)
    assert len(steered) > len(text) / 1500
    assert {tuple(row) for row in steered} == {(str(port), "1", *SPENT_SRH)}
    plain = direct.fields("tcp", "tcp.dstport", "ipv6.nxt", "tcp.len")
    assert sum(int(length) for *_, length in plain) >= 1 << 18
    assert all(found != str(port) and header == "6" for found, header, _ in plain)


def test_udp_takes_the_segments_until_they_are_cleared(net):
    before = net.r1.srv6d.sid_packets(END1), net.r2.srv6d.sid_packets(END2)
    lines = [f"steered {number}" for number in range(50)]
    with (
        udp_listener(net.server, SERVER) as listener,
        udp_sender(net.client, listener) as other,
        net.p.interface("r1").capture() as core,
        net.direct.capture() as direct,
        net.detour.capture() as detour,
    ):
        program = net.client.spawn("example", example("udp", listener, END1, END2))
        program.write("".join(f"{line}\n" for line in lines))
        assert [listener.recv(100).decode() for _ in lines] == lines
        other.send(b"other")
        assert listener.recv(100) == b"other"
        program.write("\ncleared\n")
        assert listener.recv(100) == b"cleared"
        program.stop()

    assert core.fields("udp", "ipv6.src", "ipv6.dst", "ipv6.routing.segleft") == 50 * [
        [CLIENT, END2, "1"]
    ]
    assert detour.fields("udp", "udp.checksum.status", *SRH_FIELDS) == 50 * [["1", *SPENT_SRH]]
    assert direct.fields("udp", "ipv6.nxt", "udp.payload") == [
        ["17", payload.hex()] for payload in (b"other", b"cleared")
    ]
    wait_for("r1 to count them", lambda: net.r1.srv6d.sid_packets(END1) == before[0] + 50)
    wait_for("r2 to count them", lambda: net.r2.srv6d.sid_packets(END2) == before[1] + 50)


def test_a_list_needs_no_privilege_unless_the_kernel_wants_cap_net_raw(net):
    # The checkout may be closed to other users, so root stays, without its capabilities.
    powerless = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"]
    with udp_listener(net.server, SERVER) as listener, net.detour.capture() as detour:
        program = example("udp", listener, END1, END2)
        done = net.client.attempt([*powerless, *program], "hello\n")
        if done.returncode:
            assert "needs CAP_NET_RAW" in done.stderr
            powerless[1] += ",+net_raw"
            net.client.run([*powerless, *program], "hello\n")
        assert listener.recv(100) == b"hello"
    assert detour.fields("udp", *SRH_FIELDS) == [SPENT_SRH]
