"""Lines from the fast path to Linux's own End.DX2, and what Linux can send back.

    ce1 eth0 --- cust0 pe1 core0 === core0 pe2 cust0 --- eth0 ce2      whole ports
        eth1 --- cust1  (fast path)   (kernel) cust1 --- eth1          VLANs

Linux encapsulates only frames that it routes, so pe2's cust0 has ce1's MAC address, and the CEs
have each other's as static entries.
"""

import struct
from pathlib import Path

import pytest

from topotests.lib import Lab, wait_for
from topotests.lib.traffic import transfer

pytestmark = pytest.mark.seg6

MAC = {1: "02:00:00:00:00:01", 2: "02:00:00:00:00:02"}
ADDRESS = {n: {4: f"10.0.0.{n}", 6: f"2001:db8::{n}"} for n in MAC}
EXPERIMENTAL = b"\x88\xb5"
DOT1Q, DOT1AD = 0x8100, 0x88A8
# For each line: the CEs' port, and the tags at ce1 and at ce2.
LINES = [
    ("eth0", [], []),
    ("eth1", [(DOT1Q, 100)], [(DOT1Q, 200)]),
    ("eth1", [(DOT1AD, 101), (DOT1Q, 5)], [(DOT1AD, 300), (DOT1Q, 7)]),
]
VLAN_DEVICES = [
    "link add link cust1 name v200 up type vlan id 200",
    # It has the same id, and the other kind of tag.
    "link add link cust1 name c300 up type vlan id 300",
    "link add link cust1 name s300 up type vlan protocol 802.1ad id 300",
    "link add link s300 name s300c7 up type vlan id 7",
]


def frame(tags, rest, to="02:00:00:00:00:99"):
    addresses = bytes.fromhex(f"{to}02:00:00:00:00:98".replace(":", ""))
    return addresses + b"".join(struct.pack("!HH", *tag) for tag in tags) + rest


def numbered(number, size=60):
    return EXPERIMENTAL + b"<%06d>" % number + bytes(size - 8)


def arrivals(capture, count):
    """The test's own frames, once `count` have come."""

    def enough():
        ours = [it for it in capture.frames() if it[6:12] == frame([], b"")[6:12]]
        return ours if len(ours) >= count else None

    return wait_for(f"{count} frames", enough)


@pytest.fixture(scope="module")
def lab():
    with Lab(Path(__file__).parent) as lab:
        pes = {n: lab.router(f"pe{n}") for n in MAC}
        lab.link(*(pe.interface("core0", f"fc00:c::{n}/64") for n, pe in pes.items()), mtu=1700)
        for n, pe in pes.items():
            ce, far = lab.host(f"ce{n}"), 3 - n
            lab.link(ce.interface("eth0"), pe.interface("cust0"))
            lab.link(ce.interface("eth1"), pe.interface("cust1"))
            ce.ip(
                f"link set dev eth0 address {MAC[n]}",
                f"address add {ADDRESS[n][4]}/24 dev eth0",
                f"address add {ADDRESS[n][6]}/64 dev eth0",
                *(f"neighbor add {it} lladdr {MAC[far]} dev eth0" for it in ADDRESS[far].values()),
            )
            pe.ip(f"route add fc00:0:{far}::/48 via fc00:c::{far}")
        pes[2].ip(f"link set dev cust0 address {MAC[1]}", *VLAN_DEVICES)
        # Linux's L2 headend loses IPv4 frames that are yet to be segmented.
        lab["ce2"].interface("eth0").set("gso_max_segs 1")
        for pe in pes.values():
            pe.srv6d.start(wait=False)
        for pe in pes.values():
            pe.srv6d.wait_until_ready()
        for address in ADDRESS[2].values():
            lab["ce1"].wait_for_ping(address)
        yield lab


def test_auto_takes_the_fast_path_for_a_line_and_the_kernel_for_an_end_dx2(lab):
    assert "fast path, because of line one-tag" in lab["pe1"].srv6d.process.log()
    assert "forwarding with the kernel" in lab["pe2"].srv6d.process.log()
    routes = lab["pe2"].run("ip -6 route show protocol 86")
    for device in ("cust0", "v200", "s300c7"):
        assert f"action End.DX2 oif {device} " in routes


def test_bursts_of_mixed_lines_arrive_whole_with_the_far_circuits_tags(lab):
    ports, number = ("eth0", "eth1"), 0
    expected = {port: [] for port in ports}
    with (
        lab["ce2"].interface("eth0").capture() as eth0,
        lab["ce2"].interface("eth1").capture() as eth1,
    ):
        for length in (1, 2, 3, 31, 63, 64, 65, 129):
            bursts = {port: [] for port in ports}
            for _ in range(length):
                for port, near, far in LINES:
                    number += 1
                    # Every other frame has a tag of the customer's own.
                    own = [(DOT1Q, 9)] * (number % 2)
                    rest = numbered(number, 60 + number * 37 % 1400)
                    bursts[port].append(frame(near + own, rest))
                    expected[port].append(frame(far + own, rest))
            for port in ports:
                lab["ce1"].interface(port).send(bursts[port])
            for port, capture in zip(ports, (eth0, eth1), strict=True):
                assert sorted(arrivals(capture, len(expected[port]))) == sorted(expected[port])


@pytest.mark.parametrize(("client", "server"), [(1, 2), (2, 1)], ids=["to-linux", "from-linux"])
def test_bulk_tcp_arrives_intact(lab, version, client, server):
    transfer(lab[f"ce{client}"], lab[f"ce{server}"], ADDRESS[server][version], size=1 << 19)


def test_linuxs_end_dx2_drops_llc_frames_and_full_ones_with_a_customers_tag(lab):
    spanning_tree = frame([], struct.pack("!H", 46) + b"\x42\x42\x03" + bytes(43))
    full, last = frame([(DOT1Q, 9)], numbered(1, 1500)), frame([], numbered(2, 1500))
    with (
        lab["ce2"].interface("eth0").capture() as capture,
        lab["pe2"].srv6d.dropping("sid-error", 2),
    ):
        lab["ce1"].interface("eth0").send([spanning_tree, full, last])
        assert arrivals(capture, 1) == [last]


def test_linux_encapsulates_only_ip_that_is_sent_to_its_own_mac_address(lab):
    """Which is why the kernel back end refuses a line."""
    ipv6 = bytes.fromhex("86dd 60000000 0006 3b40" + "20010db8" + "00" * 11 + "02")
    ipv6 += bytes.fromhex("20010db8" + "00" * 11 + "01") + bytes(6)
    routed = frame([], ipv6, to=MAC[1])
    others = [frame([], ipv6), frame([], ipv6, to="ff:ff:ff:ff:ff:ff")]
    others.append(frame([], numbered(1), to=MAC[1]))
    with lab["ce1"].interface("eth0").capture() as capture:
        lab["ce2"].interface("eth0").send([*others, routed])
        assert arrivals(capture, 1) == [routed]


def test_the_kernel_back_end_refuses_a_line_by_name_and_installs_its_sid(lab):
    srv6d = lab["pe2"].srv6d
    config = srv6d.config()
    line = 'name = "back"\ninterface = "cust1"\nlocal-sid = "fc00:0:2:d9::"\nremote-sid = "fc00::9"'
    srv6d.reload(f"{config}\n[[l2vpn]]\n{line}")
    (row,) = srv6d.show("vpn")
    assert not row["up"]
    assert "H.Encaps.L2 takes only IP packets" in row["problem"]
    assert 'dataplane = "fastpath"' in row["problem"]
    srv6d.expect("sids", [{"sid": "fc00:0:2:d9::", "owner": "l2vpn", "installed": True}])
    srv6d.reload(f'{config}\n[[l2vpn]]\n{line}\nvlan = 200\nservice = "vlan-based"')
    (sid,) = (it for it in srv6d.show("sids") if it["owner"] == "l2vpn")
    assert "cannot rewrite the tag of a VLAN-based line" in sid["problem"]
    srv6d.reload(config)


def test_an_end_dx2_goes_and_returns_with_its_vlan_device(lab):
    pe2, sid = lab["pe2"], "fc00:0:2:d1::"
    pe2.ip("link delete v200")
    rows = pe2.srv6d.expect("sids", [{"sid": sid, "installed": False}])
    (problem,) = filter(None, (row["problem"] for row in rows))
    assert "ip link add link cust1 up type vlan protocol 802.1Q id 200" in problem
    assert pe2.ip_json(f"-6 route show {sid}") == []

    pe2.run(problem.split("(")[1].split(")")[0])
    pe2.srv6d.expect("sids", [{"sid": sid, "installed": True}])
    with lab["ce2"].interface("eth1").capture() as capture:
        lab["ce1"].interface("eth1").send([frame([(DOT1Q, 100)], numbered(1))])
        assert arrivals(capture, 1) == [frame([(DOT1Q, 200)], numbered(1))]
