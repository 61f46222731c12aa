"""More ports than the budget has rings for. Each VRF routes probes from the host `h` back to it."""

import os
import re
import signal
import socket
import struct
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest
from scapy.layers.inet import IP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Dot1Q, Ether
from scapy.packet import Raw

from topotests.lib import Lab, traffic, wait_for
from topotests.lib.capture import SO_RCVBUFFORCE

VRFS = range(24)
WORKERS, UNASKED, MOST = 2, 16, 20
ROUTER, HOST = "02:00:00:00:00:01", "02:00:00:00:00:02"
ETH_P_IP, EXPERIMENT = 0x0800, 253
PROBE = struct.Struct("!HI")
# Frames can overtake each other in a veth if their sender moves to another CPU.
CPU = min(os.sched_getaffinity(0))


@pytest.fixture(scope="module")
def lab():
    with Lab(Path(__file__).parent) as lab:
        router, host = lab.router("r"), lab.host("h")
        for n in VRFS:
            vrf = router.add_vrf(f"v{n}")
            peer = f"peer name to{n} address {HOST} netns {host.network}"
            vrf.ip_from_host(f"link add name cust0 up address {ROUTER} type veth {peer}")
        host.ip(*(f"link set to{n} up" for n in VRFS))
        for vrf in router.vrfs.values():
            vrf.sysctl("net.ipv4.conf.all.send_redirects", 0)
            vrf.sysctl("net.ipv4.conf.cust0.send_redirects", 0)
            vrf.ip(
                "address add 10.0.0.1/24 dev cust0",
                f"neighbor add 10.0.0.2 lladdr {HOST} dev cust0",
                "route add default via 10.0.0.2",
            )
        for n in (1, 2):
            site = lab.host(f"site{n}")
            port = router.vrfs["v0"].interface(f"site{n}", f"10.{n}.1.1/24")
            lab.link(port, site.interface("eth0", f"10.{n}.1.2/24"))
            site.ip(f"route add default via 10.{n}.1.1")
        core = lab.host("core").interface("eth0", "fd00::2/64")
        lab.link(router.interface("core0", "fd00::1/64"), core, mtu=2000)
        router.ip("route add fc00:2::/32 via fd00::2")
        yield lab


def config(vrfs=VRFS, more=""):
    ports = [*(f"v{n}/cust0" for n in vrfs), "v0/site1", "v0/site2", "core0"]
    routes = (f'{{ vrf = "v{n}", to = "10.9.0.0/16", segments = ["fc00:2::d4"] }}' for n in vrfs)
    return f"""
dataplane = "fastpath"
source-address = "fc00::1"
frr.enabled = false
locator = [{{ name = "main", prefix = "fc00:0:1::/48" }}]
fastpath = {{ io = "af-packet", interfaces = {ports}, workers = {WORKERS}, cpus = [{CPU}] }}
route = [{", ".join(routes)}]
{more}
"""


@pytest.fixture
def srv6d(lab):
    srv6d = lab["r"].srv6d
    srv6d.start(config())
    yield srv6d
    srv6d.stop()


class Probes:
    """Numbers each VRF's probes, and keeps the numbers that come back."""

    def __init__(self, host):
        self.socket = host.open_socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ETH_P_IP))
        self.socket.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 256 << 20)
        self.socket.setblocking(False)
        header = IP(src="10.3.0.2", dst="10.4.0.2", proto=EXPERIMENT, len=20 + PROBE.size)
        self.frame = bytes(Ether(src=HOST, dst=ROUTER) / header)
        self.sent, self.returned = [0 for _ in VRFS], [[] for _ in VRFS]

    def send(self, vrf, count=1):
        for number in range(self.sent[vrf], self.sent[vrf] + count):
            self.socket.sendto(self.frame + PROBE.pack(vrf, number), (f"to{vrf}", ETH_P_IP))
        self.sent[vrf] += count

    def collect(self):
        with suppress(BlockingIOError):
            while frame := self.socket.recv(2000):
                if frame[23] == EXPERIMENT:
                    vrf, number = PROBE.unpack_from(frame, 34)
                    self.returned[vrf].append(number)
        return [len(it) for it in self.returned]

    def expect_each_once_in_order(self):
        def all_are_back():
            assert self.collect() == self.sent
            return True

        wait_for("every probe to come back", all_are_back)
        assert all(it == list(range(len(it))) for it in self.returned)

    def keep_sending(self, vrfs, count, until):
        """Sends so many at a time, and never has more on their way than a ring holds."""

        def send_some():
            end = time.monotonic() + 0.2
            while time.monotonic() < end:
                for vrf, back in enumerate(self.collect()):
                    if vrf in vrfs and self.sent[vrf] - back < 2000:
                        self.send(vrf, count)
                time.sleep(0.005)
            return until()

        wait_for("the rings to change", send_some, timeout=60)


@pytest.fixture
def probes(lab):
    cpus, probes = os.sched_getaffinity(0), Probes(lab["h"])
    os.sched_setaffinity(0, {CPU})
    with probes.socket:
        yield probes
    os.sched_setaffinity(0, cpus)


def rings(srv6d):
    """The inodes of the sockets whose rings it has mapped."""
    maps = Path(f"/proc/{srv6d.process.pid}/maps").read_text()
    return set(re.findall(r"socket:\[(\d+)\]", maps))


def has_rings(lab, vrf):
    sockets = lab["r"].vrfs[f"v{vrf}"].run("cat /proc/net/packet").split()
    return len(rings(lab["r"].srv6d).intersection(sockets)) == WORKERS


def test_an_idle_port_has_no_ring_and_loses_nothing_of_a_long_burst(srv6d, probes):
    # The port to the core has them.
    assert len(rings(srv6d)) == WORKERS
    with srv6d.process.paused():
        probes.send(5, 10_000)
    probes.expect_each_once_in_order()
    assert sum(srv6d.worker_packets()) == 10_000


def test_traffic_moves_to_rings_and_back_in_order_and_within_the_budget(srv6d, probes):
    def is_spent():
        is_refused = f"{MOST} other ports have all the receive rings" in srv6d.process.log()
        return is_refused and len(rings(srv6d)) > UNASKED * WORKERS

    probes.keep_sending(VRFS, 500, is_spent)
    probes.expect_each_once_in_order()
    probes.keep_sending(VRFS, 1, lambda: len(rings(srv6d)) == UNASKED * WORKERS)
    probes.expect_each_once_in_order()
    assert not srv6d.drops()["ring-overrun"]


def test_a_larger_mtu_replaces_the_rings_of_a_busy_port_without_loss(lab, srv6d, probes):
    vrf, core = lab["r"].vrfs["v1"], rings(srv6d)
    probes.keep_sending([1], 500, lambda: has_rings(lab, 1))
    old = rings(srv6d) - core
    vrf.ip("link set cust0 mtu 4000")
    probes.keep_sending([1], 50, lambda: has_rings(lab, 1) and not rings(srv6d) & old)
    probes.expect_each_once_in_order()


def test_a_port_without_rings_forwards_again_after_it_was_down(lab, srv6d, probes):
    vrf = lab["r"].vrfs["v2"]
    vrf.ip("link set cust0 down", "link set cust0 up")
    vrf.ip(f"neighbor replace 10.0.0.2 lladdr {HOST} dev cust0", "route add default via 10.0.0.2")
    probes.keep_sending([2], 1, lambda: probes.collect()[2])
    assert sum(srv6d.worker_packets())


def test_a_port_without_rings_takes_unfinished_checksums_and_gso_frames(lab, srv6d):
    sent = traffic.stream(lab["site1"], lab["site2"], "10.2.1.2", rounds=3, burst=20, gso=True)
    assert 0 < sum(srv6d.worker_packets()) < sent
    assert len(rings(srv6d)) == WORKERS
    traffic.transfer(lab["site1"], lab["site2"], "10.2.1.2")


def test_a_port_without_rings_tells_a_lines_frames_by_their_tags(lab, srv6d):
    line = 'name = "l", interface = "v3/cust0", vlan = 7, local-sid = "fc00:0:1:d2::"'
    srv6d.reload(config(more=f'l2vpn = [{{ {line}, segments = ["fc00:2::d2"] }}]'))
    ethernet = Ether(src=HOST, dst="02:00:00:00:00:09")
    frames = [ethernet / Dot1Q(vlan=n, type=0x88B5) / Raw(f"VLAN {n}" * 10) for n in (8, 7)]
    ipv6 = socket.htons(0x86DD)
    with lab["core"].open_socket(socket.AF_PACKET, socket.SOCK_DGRAM, ipv6) as core:
        core.settimeout(30)
        lab["h"].interface("to3").send(frames)
        packets = iter(lambda: IPv6(core.recv(2000)), None)
        carried = next(it for it in packets if it.dst == "fc00:2::d2")
    assert bytes(carried).endswith(bytes(ethernet)[:12] + b"\x88\xb5" + b"VLAN 7" * 10)


def test_reloads_that_add_and_remove_ports_double_no_packet(srv6d, probes):
    def reload():
        for vrfs in (VRFS[:2], VRFS, VRFS[:2], VRFS):
            srv6d.reload(config(vrfs))

    with ThreadPoolExecutor() as threads:
        reloads = threads.submit(reload)
        probes.keep_sending(VRFS, 1, reloads.done)
        reloads.result()
    # The ports are attached when the reload returns.
    before = sum(srv6d.worker_packets())
    for vrf in VRFS:
        probes.send(vrf)
    last = [count - 1 for count in probes.sent]
    wait_for("the last", lambda: probes.collect() and [it[-1] for it in probes.returned] == last)
    assert sum(srv6d.worker_packets()) >= before + len(VRFS)
    assert all(len(set(it)) == len(it) for it in probes.returned)
    assert all(probes.returned[n] == list(range(probes.sent[n])) for n in VRFS[:2])


def test_the_next_run_starts_at_once_after_a_kill_and_removes_the_old_devices(lab, srv6d, probes):
    def devices():
        links = (lab["r"].vrfs[f"v{n}"].ip_json("link show type tun") for n in VRFS)
        return [[it["ifindex"] for it in vrf if it] for vrf in links]

    killed, old = srv6d.process, devices()
    killed.signal(signal.SIGKILL)
    srv6d.start()
    killed.wait()
    for vrf in VRFS:
        probes.send(vrf)
    probes.expect_each_once_in_order()
    assert sum(srv6d.worker_packets()) == len(VRFS)

    def are_replaced():
        assert all(len(new) == 1 and new != was for new, was in zip(devices(), old, strict=True))
        return all(it.ip_json("route show 10.9.0.0/16") for it in lab["r"].vrfs.values())

    wait_for("each VRF to have only its new device, with the route", are_replaced)
