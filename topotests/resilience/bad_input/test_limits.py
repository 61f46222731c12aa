"""Past each limit, a daemon with little memory and few descriptors refuses, and goes on."""

import os
import socket
from contextlib import ExitStack
from pathlib import Path

import pytest

from topotests.lib import Lab, binary, wait_for
from topotests.lib._shared.api_client import SOCKET, Api, RefusedError
from topotests.lib._shared.bgp import add_site, expect_problem, join
from topotests.lib._shared.peer import NOTIFICATION, OPEN, Peer, route
from topotests.lib.srv6d import CONFIG, STATE_DIR

HERE = Path(__file__).parent
MIB = 1 << 20
CAPPED = ["prlimit", f"--data={256 * MIB}", "--nofile=400", binary("srv6d")]
LIMITED, EAGER, STRANGER = "fd00:1::2", "fd00:1::3", "fd00:1::4"
VTY = "/run/frr/pathd.vty"


@pytest.fixture(scope="module")
def lab():
    with Lab(HERE) as lab:
        pe1, h2 = lab.router("pe1"), lab.host("h2")
        add_site(pe1, 1)
        join(pe1, h2, link=1)
        h2.ip(*(f"address add {address}/64 dev core1" for address in (EAGER, STRANGER)))
        pe1.path("/run/frr").mkdir(exist_ok=True)
        pe1.srv6d.configure()
        pe1.srv6d.process = pe1.spawn("srv6d", [*CAPPED, "run", "--config", CONFIG])
        pe1.srv6d.process.wait_for_log("answering vtysh")
        yield lab


@pytest.fixture
def pe1(lab):
    node = lab["pe1"]
    config = node.srv6d.config()
    yield node
    node.srv6d.configure(config)
    assert "has not changed" in node.srv6d.cli("reload")
    assert "Too many open files" not in node.srv6d.process.log()


def test_a_neighbor_past_max_prefixes_is_told_and_loses_them_all(lab, pe1):
    def prefixes(numbers):
        return b"".join(route(f"10.{n >> 8}.{n & 255}.0/24") for n in numbers)

    def received():
        return pe1.srv6d.metric("srv6d_bgp_neighbor_received_prefixes", neighbor=LIMITED)

    with Peer(lab["h2"], LIMITED) as peer:
        peer.establish()
        peer.send(prefixes(range(1000)))
        wait_for("1,000 routes", lambda: received() == 1000)
        peer.send(prefixes(range(1000, 3000)))
        # Cease, with VPNv4 and the limit (RFC 4486, section 4).
        assert peer.receive(NOTIFICATION) == bytes.fromhex("0601 000180 000003e8")
    expect_problem(pe1, "neighbors", "last_error", "max-prefixes, which is 1000", address=LIMITED)
    assert pe1.srv6d.show("routes") == []


@pytest.mark.parametrize("source", [EAGER, STRANGER])
def test_bgp_connections_that_are_never_closed_use_up_no_descriptors(lab, pe1, source):
    with ExitStack() as stack:
        for _ in range(700):
            caller = stack.enter_context(lab["h2"].open_socket(socket.AF_INET6, socket.SOCK_STREAM))
            caller.bind((source, 0))
            caller.connect(("fd00:1::1", 179))
            assert caller.recv(19)[18:] == (bytes([OPEN]) if source == EAGER else b"")


@pytest.mark.parametrize(
    "address",
    [("127.0.0.1", 9816), ("127.0.0.1", 2620), SOCKET, VTY],
    ids=["metrics", "fpm", "api", "vty"],
)
def test_an_endless_message_ends_its_connection(pe1, address):
    def send_a_gibibyte(client):
        for _ in range(1024):
            client.sendall(b"a" * MIB)

    is_path = isinstance(address, str)
    with pe1.open_socket(socket.AF_UNIX if is_path else socket.AF_INET, socket.SOCK_STREAM) as it:
        it.connect(str(pe1.path(address)) if is_path else address)
        with pytest.raises(ConnectionError):
            send_a_gibibyte(it)


def test_a_trace_of_too_many_packets_is_refused(pe1):
    done = pe1.attempt([binary("srv6d"), "trace", "-i", "core1", "--count", "10001"])
    assert done.returncode
    assert "10000" in done.stderr


def test_a_request_over_16_mib_is_refused(pe1):
    with Api(pe1) as api, pytest.raises(RefusedError, match="the limit is: 16777216 bytes"):
        api.call("Apply", put=[{"policy": {"name": "n" * 16 * MIB}}])


@pytest.mark.parametrize(
    ("line", "count", "why"),
    [
        ("#" * MIB, 65, "larger than 64 MiB"),
        ("k" + ".a" * 60 + "=1\n", 10_000, "more than 500000 tables"),
        ("\n", 12_000_001, "more than 12000000 words"),
        ("k", MIB, "not valid TOML"),
    ],
    ids=["bytes", "tables", "tokens", "word"],
)
def test_a_reload_of_a_file_past_a_limit_is_refused(pe1, line, count, why):
    pe1.srv6d.configure(line * count)
    assert why in pe1.attempt([binary("srv6d"), "reload"]).stderr


def test_a_pipe_for_a_secret_does_not_stop_a_reload(pe1):
    os.mkfifo(pe1.path("/run/key"))
    pe1.srv6d.configure(pe1.srv6d.config() + '[[hmac-key]]\nid = 1\nsecret-file = "/run/key"\n')
    assert "not a regular file" in pe1.attempt([binary("srv6d"), "reload"]).stderr


@pytest.mark.parametrize(("name", "limit"), [("sids", 256), ("api", 256), ("vtysh", 32)])
def test_a_state_file_past_its_limit_stops_the_start(lab, name, limit):
    node = lab.router(name)
    node.srv6d.configure('dataplane = "fastpath"\n[frr]\nvtysh = true\n')
    node.path(STATE_DIR).mkdir()
    with node.path(f"{STATE_DIR}/{name}.json").open("wb") as file:
        file.truncate(limit * MIB + 1)
    said = node.attempt([*CAPPED, "run", "--config", CONFIG]).stderr
    assert f"{name}.json" in said
    assert f"larger than {limit} MiB" in said


def test_saved_routes_past_their_limit_are_done_without(lab):
    node = lab.router("saved")
    node.srv6d.configure('dataplane = "fastpath"\n[frr]\nenabled = false\n')
    node.path(STATE_DIR).mkdir()
    with node.path(f"{STATE_DIR}/forwarding.bin").open("wb") as file:
        file.truncate(512 * MIB + 1)
    node.srv6d.process = node.spawn("srv6d", [*CAPPED, "run", "--config", CONFIG])
    node.srv6d.wait_until_ready()
    assert "larger than 512 MiB); routes will come from" in node.srv6d.process.log()
