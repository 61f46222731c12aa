"""Who may call, how many, and the standard services beside srv6d's own."""

import socket
import sys
from contextlib import ExitStack
from importlib import import_module

import pytest

from topotests.lib import binary, scaled, wait_for
from topotests.lib._shared.api_client import SERVICE, SOCKET, RefusedError
from topotests.lib.paths import CHECKOUT
from topotests.lib.srv6d import CONFIG

EXAMPLE = [sys.executable, "-B", CHECKOUT / "examples/steer.py"]
TLS = """
[api]
listen = "127.0.0.1:9817"
certificate = "/run/server.pem"
private-key = "/run/server.key"
client-ca = "/run/ca.pem"
"""
NO_CERTIFICATE = """
import grpc
credentials = grpc.ssl_channel_credentials(open("/run/ca.pem", "rb").read())
channel = grpc.secure_channel("127.0.0.1:9817", credentials)
channel.unary_unary("/srv6d.v1.Srv6d/GetStatus")(b"", timeout=30)
"""


def test_reflection_names_the_services_and_keeps_the_comments(api):
    assert {SERVICE, "grpc.health.v1.Health"} <= set(api.reflection.get_services())
    source = api.reflection.FindFileByName("srv6d/v1/srv6d.proto").source_code_info
    assert any("whole or not at all" in it.leading_comments for it in source.location)


def test_health_follows_readiness(api):
    messages = import_module("grpc_health.v1.health_pb2")
    health = import_module("grpc_health.v1.health_pb2_grpc").HealthStub(api.channel)
    states = messages.HealthCheckResponse
    changes = health.Watch(messages.HealthCheckRequest(), timeout=scaled(30))
    assert next(changes).status == states.SERVING
    api.call("Apply", put=[{"sid": {"address": "fc00::d", "behavior": "End.DT4", "vrf": "absent"}}])
    assert next(changes).status == states.NOT_SERVING
    assert health.Check(messages.HealthCheckRequest(service=SERVICE)).status == states.SERVING
    with pytest.raises(Exception, match="NOT_FOUND"):
        health.Check(messages.HealthCheckRequest(service="other"))


def test_only_root_and_the_group_can_open_the_socket(pe1):
    def show_as(group):
        user = f"setpriv --reuid=nobody --regid={group} --clear-groups"
        return pe1.attempt(f"{user} /run/program show status")

    # The checkout may be closed to other users.
    pe1.path("/run/program").touch()
    pe1.run(["mount", "--bind", binary("srv6d"), "/run/program"])
    assert "no permission to open" in show_as("daemon").stderr
    pe1.srv6d.stop()
    pe1.srv6d.start(pe1.srv6d.config() + '[api]\ngroup = "daemon"\n')
    assert show_as("daemon").returncode == 0
    assert "no permission to open" in show_as("nogroup").stderr


def test_tcp_is_served_only_when_configured_and_only_to_certified_clients(pe1):
    def certify(name, extensions, issuer=None):
        key = f"-newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -keyout /run/{name}.key"
        signed = f"-CA /run/{issuer}.pem -CAkey /run/{issuer}.key" if issuer else ""
        subject = f"-subj /CN={name} -days 1 {extensions} {signed}"
        pe1.run(f"openssl req -x509 {key} {subject} -out /run/{name}.pem")

    def list_as(name):
        files = ["/run/ca.pem", f"/run/{name}.key", f"/run/{name}.pem"]
        return pe1.attempt([*target, "--tls", *files, "list"])

    target = [*EXAMPLE, "--target", "127.0.0.1:9817"]
    leaf = "-addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1"
    for authority in "ca", "other-ca":
        certify(authority, "")
    for name, issuer in ("server", "ca"), ("client", "ca"), ("stranger", "other-ca"):
        certify(name, leaf, issuer)
    assert "9817" not in pe1.run("ss -Htln")

    pe1.srv6d.stop()
    config = pe1.srv6d.config() + TLS
    for wrong, cause in ("/run/client.key", "together"), ("/run/ca.pem", "holds no PRIVATE KEY"):
        pe1.srv6d.configure(config.replace("/run/server.key", wrong))
        assert cause in pe1.attempt([binary("srv6d"), "run", "--config", CONFIG]).stderr
    pe1.srv6d.start(config)
    assert "UNAVAILABLE" in list_as("stranger").stderr
    assert "UNAVAILABLE" in pe1.attempt([*target, "list"]).stderr
    assert "UNAVAILABLE" in pe1.attempt([sys.executable, "-c", NO_CERTIFICATE]).stderr
    with ExitStack() as stack:
        # Strangers who never begin the handshake.
        for _ in range(64):
            idle = stack.enter_context(pe1.open_socket(socket.AF_INET, socket.SOCK_STREAM))
            idle.connect(("127.0.0.1", 9817))
        assert list_as("client").returncode == 0


def test_the_65th_connection_is_closed_and_a_place_comes_free_again(pe1):
    def connect(stack):
        client = stack.enter_context(socket.socket(socket.AF_UNIX))
        client.settimeout(scaled(10))
        client.connect(str(pe1.path(SOCKET)))
        # The server opens with its HTTP/2 settings.
        return bool(client.recv(1))

    def fill():
        with ExitStack() as stack:
            assert [connect(stack) for _ in range(65)] == [True] * 64 + [False]
            return pe1.attempt([binary("srv6d"), "show", "status"]).stderr

    # An earlier test's connection may take a moment to close.
    assert "has too many clients" in wait_for("64 places", fill)
    pe1.srv6d.expect("status", {"ready": True})


def test_the_17th_watcher_is_refused_until_another_goes(api):
    streams = [api.events("OBJECTS") for _ in range(16)]
    assert all("revision" in next(stream) for stream in streams)
    with pytest.raises(RefusedError, match="RESOURCE_EXHAUSTED: 16 clients"):
        next(api.events())
    streams.pop().close()

    def is_admitted():
        try:
            return next(api.events())
        except RefusedError:
            return None

    wait_for("a place", is_admitted)


def test_a_batch_of_too_many_objects_is_refused_unread(api):
    with pytest.raises(RefusedError, match=r"RESOURCE_EXHAUSTED: .* the limit is 100000"):
        api.call("Apply", put=[{}] * 100_001)
