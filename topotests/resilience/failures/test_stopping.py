"""However srv6d ends, the kernel routes again at once, and does not wait for its sockets to close.

Each VRF routes probes from the host `h` back to it. With SRV6D_STOP_VRFS set, the lab has so many
VRFs, also makes srv6d panic, and is for measuring: pytest's `-s` shows each pause.
"""

import ctypes
import os
import signal
import socket
import struct
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import pytest
from scapy.layers.inet import IP
from scapy.layers.l2 import Ether

from topotests.lib import Lab, scaled, wait_for
from topotests.lib.capture import SO_RCVBUFFORCE

from .test_alone import ANY_THREAD, PTRACE_INTERRUPT, PTRACE_SEIZE

MEASURING = "SRV6D_STOP_VRFS" in os.environ
VRFS = range(int(os.environ.get("SRV6D_STOP_VRFS", 20)))
ROUTER, HOST = "02:00:00:00:00:01", "02:00:00:00:00:02"
PLAIN, IN_VPN = "10.1.0.2", "10.2.0.2"
ETH_P_IP, EXPERIMENT = 0x0800, 253
PERIOD = 0.02
PROBE = struct.Struct("!HI")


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
        yield lab


def config(io):
    return f"""
dataplane = "fastpath"
source-address = "fc00::1"
frr.enabled = false
fastpath = {{ io = "{io}", interfaces = {[f"v{n}/cust0" for n in VRFS]}, workers = 2 }}
route = [{{ vrf = "v0", to = "{IN_VPN}/32", segments = ["fc00:2::d4"] }}]
"""


class Probes:
    def __init__(self, host):
        self.socket = host.open_socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ETH_P_IP))
        self.socket.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 64 << 20)
        self.socket.setblocking(False)
        self.plain, self.in_vpn = (
            bytes(Ether(src=HOST, dst=ROUTER) / header)
            for to in (PLAIN, IN_VPN)
            for header in [IP(src="10.3.0.2", dst=to, proto=EXPERIMENT, len=20 + PROBE.size)]
        )
        self.times, self.returned, self.leaked = [], Counter(), 0

    def round(self):
        """Sends one to each VRF, and returns whether all of those came back."""
        number = len(self.times)
        self.times.append(time.monotonic())
        for n, frame in [(0, self.in_vpn), *((n, self.plain) for n in VRFS)]:
            # A veth refuses frames for the moment in which its peer's XDP program goes.
            with suppress(OSError):
                self.socket.sendto(frame + PROBE.pack(n, number), (f"to{n}", ETH_P_IP))
        time.sleep(PERIOD)
        with suppress(BlockingIOError):
            while frame := self.socket.recv(2000):
                if frame[23] == EXPERIMENT and frame[30:34] == socket.inet_aton(IN_VPN):
                    self.leaked += 1
                elif frame[23] == EXPERIMENT:
                    self.returned[PROBE.unpack_from(frame, 34)] += 1
        return all(self.returned[n, number] for n in VRFS)

    def lost(self, first):
        """The rounds that the worst VRF has lost, from that one on."""
        rounds = range(first, len(self.times) - 1)
        return max(([it for it in rounds if not self.returned[n, it]] for n in VRFS), key=len)


def hang_idle_worker(srv6d):
    """That ends in a panic. All probes are of one flow, and so of the other worker."""
    packets = srv6d.worker_packets()
    worker = sorted(srv6d.process.cpu_ticks("srv6d-worker"))[packets.index(min(packets))]
    for request in (PTRACE_SEIZE, PTRACE_INTERRUPT):
        assert ctypes.CDLL(None).ptrace(request, worker, None, None) == 0
    os.waitpid(worker, ANY_THREAD)
    return worker


@pytest.mark.parametrize("end", ["SIGKILL", *["panic"] * MEASURING, "SIGTERM"])
@pytest.mark.parametrize("io", ["af-packet", "af-xdp"])
def test_plain_routing_pauses_briefly_and_nothing_is_doubled_or_leaks(lab, io, end):
    srv6d, probes = lab["r"].srv6d, Probes(lab["h"])
    srv6d.start(config(io), wait=False)

    def is_ready():
        # It answers only once it has opened all of its sockets.
        with suppress(TimeoutError):
            return srv6d.ready()

    wait_for("srv6d to be ready", is_ready, timeout=30 + len(VRFS))
    assert all(it["io"].startswith(io) for it in srv6d.show("status")["interfaces"])
    with probes.socket:
        wait_for("every VRF to forward", probes.round)
        first, probes.leaked = len(probes.times), 0
        assert sum(srv6d.worker_packets()) >= len(VRFS)
        traced = hang_idle_worker(srv6d) if end == "panic" else None
        if not traced:
            srv6d.process.signal(signal.Signals[end])
        deadline = time.monotonic() + scaled(30 + len(VRFS))
        while srv6d.process.running and time.monotonic() < deadline:
            probes.round()
            if traced and os.waitpid(traced, ANY_THREAD | os.WNOHANG)[0]:
                traced = None
        srv6d.process.wait()
        wait_for("every VRF to forward again", probes.round)

    lost = probes.lost(first)
    pause = sum(probes.times[it + 1] - probes.times[it] for it in lost)
    took = probes.times[-1] - probes.times[first]
    print(f"\n{len(VRFS)} VRFs, {io}, {end}: a pause of {pause:.2f} s in an end of {took:.1f} s")
    # In rounds, so that a busy machine's pauses do not count. Closing the sockets takes hundreds.
    assert len(lost) <= scaled(0.3) / PERIOD
    assert max(probes.returned.values()) == 1
    # An orderly stop removes the VPN's routes.
    assert end == "SIGTERM" or not probes.leaked
