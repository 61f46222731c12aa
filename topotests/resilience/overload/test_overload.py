"""More traffic than r1's fast path can forward, on the link that its routing protocols use.

    r2 === core0 r1 red/cust0 --- ce

r2 floods r1's End.DT46 SID. isisd, bgpd and srv6d's own BGP give a silent neighbour three seconds.
"""

import json
import socket
import time
from pathlib import Path

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrSegmentRouting
from scapy.layers.l2 import Ether

from topotests.lib import Lab, wait_for

HOLD_TIME = 3
END, DT46 = "fc00:0:1:e::", "fc00:0:1:d46::"
FRR = """
interface core0
 ipv6 router isis core
 isis network point-to-point
 isis hello-interval 1
 isis hello-multiplier {hold}
exit
router isis core
 net 49.0001.0000.0000.000{n}.00
 is-type level-2-only
 log-adjacency-changes
exit
router bgp 65000
 bgp router-id 192.0.2.{n}
 no bgp default ipv4-unicast
 timers bgp 1 {hold}
 neighbor 2001:db8:c::{far} remote-as 65000
 neighbor 2001:db8:c::{far} timers connect 1
 neighbor 2001:db8:c::11 remote-as 65000
 neighbor 2001:db8:c::11 passive
 address-family ipv6 unicast
  neighbor 2001:db8:c::{far} activate
 exit-address-family
 address-family ipv4 vpn
  neighbor 2001:db8:c::11 activate
 exit-address-family
exit
"""
SRV6D = f"""
fastpath = {{ interfaces = ["core0", "red/cust0"], workers = 1 }}
locator = [{{ name = "main", prefix = "fc00:0:1::/48" }}]
sid = [
    {{ address = "{END}", behavior = "End" }},
    {{ address = "{DT46}", behavior = "End.DT46", vrf = "red" }},
]
l3vpn = [{{ vrf = "red", rd = "65000:1", export = ["65000:1"], redistribute = ["connected"] }}]

[bgp]
asn = 65000
router-id = "192.0.2.11"

[[bgp.neighbor]]
address = "2001:db8:c::2"
source = "2001:db8:c::11"
asn = 65000
hold-time = {HOLD_TIME}
connect-retry = 1
"""
SINK = """table ip sink {
    counter load {}
    chain input {
        type filter hook input priority filter;
        udp dport 9 counter name load drop
    }
}"""


@pytest.fixture
def lab():
    with Lab(Path(__file__).parent) as lab:
        r1, r2, ce = lab.router("r1"), lab.router("r2"), lab.host("ce")
        lab.link(
            r1.interface("core0", "2001:db8:c::1/64"), r2.interface("core0", "2001:db8:c::2/64")
        )
        r1.ip("address add 2001:db8:c::11/128 dev core0 preferred_lft 0")
        red = r1.add_vrf("red")
        lab.link(red.interface("cust0", "10.1.0.1/24"), ce.interface("eth0", "10.1.0.2/24"))
        ce.run("nft -f -", stdin=SINK)
        ce.ip("route add default via 10.1.0.1")
        red.wait_for_ping("10.1.0.2")
        for n, router in enumerate((r1, r2), 1):
            lines = FRR.format(n=n, far=3 - n, hold=HOLD_TIME).splitlines(keepends=True)
            own = [line for line in lines if router is r2 or "::11" not in line]
            router.frr.start("bgpd", "isisd", config="".join(own))
        r1.srv6d.start(SRV6D)
        yield lab


def sessions(lab):
    """How often each has come up or gone down. All must be up, with the short timer."""
    found = {}
    for name in ("r1", "r2"):
        frr = lab[name].frr
        for address, peer in frr.json("show bgp neighbors json").items():
            assert peer["bgpState"] == "Established", f"{name} to {address}"
            assert peer["bgpTimerHoldTimeMsecs"] == 1000 * HOLD_TIME
            found[name, address] = peer["connectionsEstablished"]
        assert " Up " in frr.vtysh("show isis neighbor")
        found[name, "isis"] = frr.daemons["isisd"].log().count("ADJCHANGE")
    assert len(found) == 5
    assert all(found.values())
    return found


def flood(lab, seconds):
    """Each packet visits End many times, so that it costs r1 more than r2 in any build."""
    segments = [DT46] + [END] * 31
    outer = IPv6(src="fc00:0:2::1", dst=END) / IPv6ExtHdrSegmentRouting(addresses=segments)
    inner = IP(src="10.2.0.2", dst="10.1.0.2") / UDP(sport=9, dport=9)
    ends = {key: lab[it].interface("core0").mac() for key, it in (("src", "r2"), ("dst", "r1"))}
    frame = bytes(Ether(**ends) / outer / inner)
    offered, end = 0, time.monotonic() + seconds
    with lab["r2"].open_socket(socket.AF_PACKET, socket.SOCK_RAW) as sender:
        sender.bind(("core0", 0))
        sender.setblocking(True)
        while time.monotonic() < end:
            for _ in range(100):
                sender.send(frame)
            offered += 100
            time.sleep(0.001)
    return offered


def delivered(ce):
    listed = json.loads(ce.run("nft -j list counter ip sink load"))["nftables"]
    return listed[-1]["counter"]["packets"]


def frames_sent(router):
    return router.ip_json("-stats link show core0")[0]["stats64"]["tx"]["packets"]


def test_bgp_and_isis_stay_up_and_every_lost_packet_is_counted(lab):
    r1, r2, ce = lab["r1"], lab["r2"], lab["ce"]
    before = wait_for("BGP and IS-IS to come up", lambda: sessions(lab))
    assert not any(r1.srv6d.drops().values())
    frames = frames_sent(r2)
    offered = flood(lab, seconds=2 * HOLD_TIME + 1)
    assert sessions(lab) == before

    def accounted():
        forwarded, drops = delivered(ce), r1.srv6d.drops()
        assert r1.srv6d.sid_packets(DT46) == forwarded
        assert {reason for reason, packets in drops.items() if packets} == {"ring-overrun"}
        # A full ring also counts its copy of a BGP packet, which the kernel has delivered.
        others = frames_sent(r2) - frames - offered
        assert offered <= forwarded + drops["ring-overrun"] <= offered + others
        return forwarded, drops["ring-overrun"], others

    forwarded, dropped, others = wait_for("the ring to drain", accounted)
    print(f"{offered} offered, {forwarded} forwarded, {dropped} dropped; {others} other frames")
    assert forwarded > 0
    assert offered >= 2 * forwarded
    assert r1.srv6d.metric("srv6d_dropped_packets_total", reason="ring-overrun") >= dropped
    assert r1.srv6d.ready()
