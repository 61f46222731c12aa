"""Traffic through the static VPN, and what happens when its parts go and return."""

import time

import pytest

from topotests.lib import traffic, wait_for
from topotests.lib._shared.l3vpn.topology import CORE_MTU, EAST, SITES

from .topology import (
    END,
    ROUTERS,
    checksum_errors,
    connect_ce,
    connect_core,
    vpn,
    wait_until_forwarding,
)


@pytest.fixture
def lab():
    with vpn() as lab:
        yield lab


def test_two_workers_on_each_hop_neither_duplicate_nor_reorder(lab, version):
    before = lab["p"].srv6d.sid_packets(END)
    sent = traffic.stream_over_workers(
        lab["ce1"], lab["ce2"], EAST.ce_address[version], [lab[name].srv6d for name in ROUTERS]
    )
    wait_for("End to count each once", lambda: lab["p"].srv6d.sid_packets(END) == before + sent)
    assert lab["p"].srv6d.metric("srv6d_sid_packets_total", sid=END) == before + sent
    assert not any(lab["p"].kernel_routing().values())


def test_the_kernel_takes_plain_forwarding_back_after_kill_9(lab):
    """This also shows that the counters which other tests expect to stay at zero can move."""
    beyond_p = "fc00:0:c2::1"
    assert lab["pe1"].pings(beyond_p)
    assert lab["p"].kernel_routing()["Ip6OutForwDatagrams"] == 0
    lab["p"].srv6d.kill()
    lab["pe1"].wait_for_ping(beyond_p)
    assert lab["p"].kernel_routing()["Ip6OutForwDatagrams"] >= 2


def test_bulk_tcp_crosses_an_end_sid(lab, version):
    with lab["pe1"].vrfs["red"].interface("cust0").capture() as ingress:
        traffic.transfer(lab["ce1"], lab["ce2"], EAST.ce_address[version])
    assert ingress.has_gso(4 * CORE_MTU)


@pytest.mark.parametrize("checksum", ["udpcsum", "noudpcsum"])
def test_a_customers_vxlan_arrives_intact_from_gso_frames(lab, version, checksum):
    if version == 6:
        checksum = {"udpcsum": "", "noudpcsum": "udp6zerocsumtx udp6zerocsumrx"}[checksum]
    for near, far in (SITES, SITES[::-1]):
        ends = f"local {near.ce_address[version]} remote {far.ce_address[version]}"
        lab[near.ce].ip(
            f"link add vx0 type vxlan id 7 dstport 4789 dev eth0 {ends} {checksum}",
            f"address add 192.0.2.{near.number}/24 dev vx0",
            f"address add 2001:db8:7::{near.number}/64 dev vx0",
            "link set vx0 up",
        )
    # Until both ends are up, the kernel counts what has no checksum as an error.
    before = checksum_errors(lab["ce2"])
    for address in ("192.0.2.2", "2001:db8:7::2"):
        lab["ce1"].wait_for_ping(address)
        with lab["pe1"].vrfs["red"].interface("cust0").capture() as ingress:
            traffic.transfer(lab["ce1"], lab["ce2"], address, 2 << 20)
        assert ingress.has_gso(2 * CORE_MTU)
    # TCP would get through on small retransmissions alone.
    assert lab["pe1"].srv6d.drops()["bad-offload"] == 0
    assert checksum_errors(lab["ce2"]) == before


def test_a_vrf_that_vanishes_is_let_go_and_served_again_when_it_returns(lab):
    pe2 = lab["pe2"]
    pe2.delete_vrf("red")
    pe2.srv6d.expect("sids", [{"vrf": "red", "installed": False}])
    assert not pe2.srv6d.ready()
    # The kernel frees a namespace, and its end of the veth pair, only once nothing holds it.
    wait_for("the namespace to be freed", lambda: len(lab["ce2"].ip_json("link")) == 1)
    with pe2.srv6d.dropping("blackhole"):
        assert not lab["ce1"].pings(EAST.ce_address[4])

    connect_ce(lab, EAST)
    wait_until_forwarding(lab)
    pe2.srv6d.expect("sids", [{"vrf": "red", "installed": True}])


def test_an_interface_that_vanishes_is_served_again_when_it_returns(lab):
    pe2 = lab["pe2"]
    pe2.ip("link delete core0")
    wait_for("/ready to fail", lambda: not pe2.srv6d.ready())
    assert "core0" in pe2.srv6d.show("status")["problem"]
    assert not lab["ce1"].pings(EAST.ce_address[4])

    connect_core(lab, EAST)
    wait_until_forwarding(lab)
    # The kernel must be kept from the new interface's packets too.
    traffic.stream(lab["ce1"], lab["ce2"], EAST.ce_address[6], rounds=20)
    assert not any(pe2.kernel_routing().values())


def test_srv6d_waits_for_a_vrf_that_is_not_there_at_the_start(lab):
    pe2 = lab["pe2"]
    pe2.srv6d.stop()
    lab["ce2"].ip("link delete eth0")
    pe2.delete_vrf("red")
    pe2.srv6d.start(wait=False)
    pe2.srv6d.expect("status", {"ready": False})
    connect_ce(lab, EAST)
    wait_until_forwarding(lab)


@pytest.mark.parametrize("link", ["up", "down"])
def test_idle_workers_use_no_cpu(lab, link):
    """A socket whose interface went down has an error pending, on which a poll loop can spin."""
    daemon = lab["pe1"].srv6d.process
    start = daemon.cpu_ticks("srv6d-worker")
    assert len(start) == 2

    def has_worked():
        traffic.transfer(lab["ce1"], lab["ce2"], EAST.ce_address[4], 4 << 20)
        return daemon.cpu_ticks("srv6d-worker") != start

    wait_for("work to show as ticks", has_worked)
    lab["pe1"].interface("core0").set(link)

    def idle_for_a_second():
        before = daemon.cpu_ticks("srv6d-worker")
        time.sleep(1)
        return daemon.cpu_ticks("srv6d-worker") == before

    wait_for("a second without a tick", idle_for_a_second, timeout=5)


def test_a_larger_mtu_never_gives_the_interface_back_to_the_kernel(lab):
    p, address = lab["p"], EAST.ce_address[4]
    with (
        traffic.udp_listener(lab["ce2"], address) as listener,
        traffic.udp_sender(lab["ce1"], listener) as sender,
    ):
        script = 'for mtu in $(seq 1700 100 2600); do ip link set to-pe1 mtu "$mtu"; done'
        raising = p.spawn("mtu", ["sh", "-ec", script])
        while raising.running:
            sender.send(b"x")
            time.sleep(0.001)
    traffic.stream(lab["ce1"], lab["ce2"], address, rounds=20, burst=8)
    assert p.interface("to-pe1").details()["mtu"] == 2600
    assert not any(p.kernel_routing().values())
