"""What other users have taken, a lack of descriptors, and damage to what is stored."""

import json
import os
import re
import resource
import socket
from contextlib import ExitStack
from pathlib import Path

import pytest

from topotests.lib import Lab, binary, wait_for
from topotests.lib._shared import peer
from topotests.lib._shared.api_client import SOCKET, Api, route
from topotests.lib._shared.bgp import expect_sids, join
from topotests.lib._shared.users import holding
from topotests.lib.srv6d import CONFIG, STATE_DIR

SETTINGS = """
dataplane = "fastpath"
source-address = "fc00:0:1::1"
frr.enabled = false
fastpath = { workers = 1, interfaces = ["core1"] }
locator = [{ name = "main", prefix = "fc00:0:1::/48" }]
l3vpn = [{ vrf = "red", rd = "65000:1", import = ["65000:1"] }]

[bgp]
asn = 65000
router-id = "192.0.2.1"
listen = "[::]:179"
neighbor = [{ address = "fd00:1::2", asn = 65000, passive = true }]
"""
ELSEWHERE = """
state-dir = "/run/other"
api.socket = "/run/other.sock"
frr.enabled = false
metrics.enabled = false
"""
NAMESPACE = "/proc/self/ns/net"
RUNNING = "another srv6d is running"
SCARCE = "too many open files"


@pytest.fixture
def pe1():
    with Lab(Path(__file__).parent) as lab:
        pe1 = lab.router("pe1")
        pe1.add_vrf("red")
        join(pe1, lab.host("h2"), link=1)
        pe1.ip("route add fc00:0:2::/48 via fd00:1::2")
        pe1.srv6d.configure(SETTINGS)
        pe1.path("/run/other.toml").write_text(ELSEWHERE)
        yield pe1


def refusal(node, command, config, *before):
    done = node.attempt([*before, binary("srv6d"), command, "--config", config], timeout=10)
    assert done.returncode == 1
    return done.stderr


def findings(node):
    report = node.attempt([binary("srv6d"), "doctor", "--json", "--config", CONFIG]).stdout
    return "\n".join(it["message"] for it in json.loads(report)["findings"])


def check_bgp(pe1):
    with peer.Peer(pe1.lab["h2"], "fd00:1::2") as neighbor:
        neighbor.establish()
        neighbor.send(peer.route("10.2.0.0/24"))
        expect_sids(pe1, "10.2.0.0/24", "fc00:0:2:e004::")


def test_no_lock_of_another_users_keeps_the_first_daemon_out_or_lets_a_second_in(pe1):
    pe1.srv6d.start()
    names = re.findall(r" @(\S+)$", pe1.run("cat /proc/net/unix"), re.MULTILINE)
    pe1.srv6d.stop()
    pe1.path(STATE_DIR).chmod(0o755)
    script = f"""
open("/proc/self/comm", "w").write("srv6d")
for path in "{NAMESPACE}", "{STATE_DIR}", *os.scandir("{STATE_DIR}"):
    if os.access(path, os.R_OK):
        fcntl.flock(os.open(path, os.O_RDONLY), fcntl.LOCK_EX)
sockets = [socket.socket(socket.AF_UNIX) for _ in {names}]
for one, name in zip(sockets, {names}):
    one.bind("\\0" + name)
    one.listen()
"""
    with holding(pe1, script):
        pe1.srv6d.start()
        assert f"{RUNNING}: state-dir" in refusal(pe1, "run", CONFIG, "unshare", "--net")
        for command in "run", "clean":
            # From a container with this network, no process of the first can be seen.
            apart = "unshare", "--pid", "--kill-child", "--mount-proc"
            said = refusal(pe1, command, "/run/other.toml", *apart)
            assert f"{RUNNING} in this network namespace" in said
        pe1.srv6d.kill()
        pe1.srv6d.cli("clean", "--config", CONFIG)


@pytest.mark.parametrize("path", [NAMESPACE, STATE_DIR])
def test_the_first_release_and_this_one_keep_each_other_out(pe1, path):
    """That release is a process of root's named srv6d, which locks these two."""
    pe1.srv6d.start()
    assert pe1.attempt(f"flock --nonblock {path} true").returncode == 1
    pe1.srv6d.stop()
    pe1.run("cp /usr/bin/flock /run/srv6d-0.1.0")
    release = pe1.spawn("release", ["/run/srv6d-0.1.0", path, "-c", "echo locked; read -r _"])
    release.wait_for_log("locked")
    assert RUNNING in refusal(pe1, "run", CONFIG)


def test_ports_that_another_user_has_taken_are_named_and_waited_for(pe1):
    script = """
metrics, bgp = socket.socket(), socket.socket()
metrics.bind(("127.0.0.1", 9816))
bgp.bind(("127.0.0.1", 179))
bgp.listen()
"""
    # As in a container.
    pe1.sysctl("net.ipv4.ip_unprivileged_port_start", 0)
    with holding(pe1, script):
        pe1.srv6d.start(wait=False)
        pe1.srv6d.expect("status", {"ready": True}, timeout=15)
        for address in "127.0.0.1:9816", "[::]:179":
            assert f"cannot listen on {address}" in pe1.srv6d.process.log()
            assert f"Another program has {address}" in findings(pe1)
    pe1.srv6d.wait_until_ready()
    pe1.srv6d.process.wait_for_log("listening on [::]:179")
    check_bgp(pe1)
    assert findings(pe1) == ""


def expect_exhaustion(pe1):
    wait_for("the status", lambda: SCARCE in (pe1.srv6d.show("status")["problem"] or ""), 15)
    status, why = pe1.srv6d.get("/ready")
    assert (status, why[: len(SCARCE)]) == (503, SCARCE)
    assert pe1.srv6d.metric("srv6d_open_fds") > 0.85 * pe1.srv6d.metric("srv6d_max_fds")
    assert SCARCE in findings(pe1)
    pe1.srv6d.process.wait_for_log(SCARCE)
    check_bgp(pe1)


def test_the_soft_limit_is_raised_and_vrfs_past_the_hard_one_leave_bgp_and_show_working(pe1):
    vrfs = [f"v{n}" for n in range(16)]
    pe1.ip(*(f"netns add {vrf}" for vrf in vrfs))
    for vrf in vrfs:
        pe1.run(f"ip -netns {vrf} link add cust0 up type veth peer cust1")
        pe1.run(f"ip -netns {vrf} link set cust1 up")
    ports = json.dumps(["core1", *(f"{vrf}/cust0" for vrf in vrfs)])
    pe1.srv6d.configure(SETTINGS.replace('["core1"]', ports))

    def start(limits):
        command = ["prlimit", f"--nofile={limits}", binary("srv6d"), "run", "--config", CONFIG]
        pe1.srv6d.process = pe1.spawn("srv6d", command)

    start("160:160")
    expect_exhaustion(pe1)
    pe1.srv6d.stop()
    start("160:1000")
    pe1.srv6d.wait_until_ready()
    assert pe1.srv6d.metric("srv6d_max_fds") == 1000


def test_with_no_descriptor_left_a_command_is_answered_or_turned_away_at_once(pe1):
    pe1.srv6d.start()
    (pid,) = (int(it) for it in pe1.run("pgrep -x srv6d").split())
    used = set(map(int, os.listdir(pe1.path(f"/proc/{pid}/fd"))))
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    pe1.run(f"prlimit --pid {pid} --nofile={min(set(range(hard)) - used)}:")
    expect_exhaustion(pe1)
    with ExitStack() as stack:
        for _ in range(20):
            stack.enter_context(socket.socket(socket.AF_UNIX)).connect(str(pe1.path(SOCKET)))
        said = pe1.attempt([binary("srv6d"), "show", "status"], timeout=15).stderr
        assert "too many clients or open files" in said
    pe1.run(f"prlimit --pid {pid} --nofile={hard}:")
    pe1.srv6d.wait_until_ready()
    pe1.srv6d.process.wait_for_log("enough file descriptors again")


def test_a_flipped_bit_moves_no_route_and_no_sid_and_doctor_finds_it_without_a_change(pe1):
    def state():
        return [it["sid"] for it in pe1.srv6d.show("sids")], pe1.srv6d.show("routes")

    pe1.srv6d.start()
    with Api(pe1) as api:
        api.call("Apply", put=[route("10.2.0.0/24")])
    before = state()
    for name, place in ("api.copy.json", rb'"vrf": "re'), ("sids.json", rb'"function": \d\d'):
        file = pe1.path(f"{STATE_DIR}/{name}")
        whole = file.read_bytes()
        damaged = bytearray(whole)
        damaged[re.search(place, whole).end()] ^= 1
        file.write_bytes(damaged)
        assert f"{name} is damaged" in findings(pe1)
        assert file.read_bytes() == damaged
        pe1.srv6d.restart()
        assert f"{name} is damaged" in pe1.srv6d.process.log()
        assert (state(), file.read_bytes()) == (before, whole)
