"""What the daemon tells of End.TF, and `srv6d table-free` with a daemon to ask."""

import json
from ipaddress import IPv6Address
from pathlib import Path

import pytest

from topotests.lib import Lab, binary
from topotests.lib._shared.forwarding.topology import ip, srh, udp
from topotests.lib.traffic import udp_listener

HERE = Path(__file__).parent


def encode(node, words):
    return node.srv6d.cli("table-free", "encode", *words.split()).strip()


def complaint(node, words):
    done = node.attempt([binary("srv6d"), "table-free", "encode", *words.split()])
    assert (done.returncode, done.stdout) == (1, "")
    return done.stderr


def sid_for(head, mac):
    return str(IPv6Address(IPv6Address(head).packed[:10] + bytes.fromhex(mac.replace(":", ""))))


def test_show_sids_has_the_map(net):
    layout = {"vlan_bits": 12, "port_bits": 4, "ports": [{"port": 7, "interface": "core1"}]}
    net.srv6d.expect("sids", [{"sid": "fc00:1:2:f::", "length": 64, "table_free": layout}])
    assert "ports 0x2=core2,0x3=red/cust0,0xabcd=core1" in net.srv6d.cli("show", "sids")


def test_a_sid_is_built_and_taken_apart_by_the_daemons_layout(net):
    words = "--port core1 --vlan 100 --mac 02:00:00:00:00:3A"
    assert "choose with --sid" in complaint(net.r1, words)
    sid = encode(net.r1, f"{words} --sid fc00:1:2:f::/64")
    assert sid == "fc00:1:2:f:647:200:0:3a"
    assert json.loads(net.srv6d.cli("table-free", "decode", sid, "--json")) == {
        "sid": sid,
        "prefix": "fc00:1:2:f::/64",
        "vlan": 100,
        "port": 7,
        "interface": "core1",
        "mac": "02:00:00:00:00:3a",
        "problem": None,
    }


def test_a_sid_built_from_an_unresolved_neighbor_delivers_to_it(net, version):
    address = net.spare.address[version]
    net.r1.ip("neighbor flush dev core2")
    sid = encode(net.r1, f"--port core2 --neighbor {address}")
    assert sid == sid_for("fc00:1:f:0:2::", net.spare.mac)

    inner = ip(net.left.address[version], address) / udp()
    with udp_listener(net.spare.node, address, inner.dport) as listener:
        net.left.send(ip(net.left.address[6], sid) / srh([sid], 0) / inner)
        assert listener.recv(100) == b"probe "


def test_a_neighbor_in_a_namespace_vrf_is_resolved_there(net):
    sid = encode(net.r1, f"--port red/cust0 --neighbor {net.ce.address[6]}")
    assert sid == sid_for("fc00:1:f:0:3::", net.ce.mac)


def test_a_permanent_neighbor_stays_permanent(net):
    net.r1.ip("neighbor add 10.12.0.9 lladdr 02:00:00:00:00:09 dev core2")
    assert encode(net.r1, "--port core2 --neighbor 10.12.0.9") == "fc00:1:f:0:2:200:0:9"
    assert net.r1.ip_json("neighbor show 10.12.0.9")[0]["state"] == ["PERMANENT"]


def test_a_neighbor_that_cannot_be_resolved_is_an_error(net):
    words = "--port core2 --neighbor 10.12.0.99"
    assert "10.12.0.99 does not answer on core2" in complaint(net.r1, words)
    assert "core2 has no device for VLAN 100" in complaint(net.r1, f"{words} --vlan 100")


@pytest.mark.seg6
def test_a_tagged_neighbor_is_resolved_on_the_vlan_device(net):
    for node, parent, host in ((net.r1, "core2", 1), (net.spare.node, "eth0", 2)):
        node.ip(
            f"link add link {parent} name tagged type vlan id 100",
            f"link set dev tagged address 02:00:00:00:01:0{host} up",
            f"address add 10.100.1.{host}/24 dev tagged",
        )
    net.r1.interface("tagged").wait_until_up()
    sid = encode(net.r1, "--port core2 --vlan 100 --neighbor 10.100.1.2")
    assert sid == "fc00:1:f:64:2:200:0:102"

    inner = ip(net.left.address[4], "10.100.1.2") / udp()
    with udp_listener(net.spare.node, "10.100.1.2", inner.dport) as listener:
        net.left.send(ip(net.left.address[6], sid) / inner)
        assert listener.recv(100) == b"probe "


def test_the_kernel_back_end_refuses_it_by_name():
    with Lab(HERE) as lab:
        r1 = lab.router("r1")
        config = r1.config_file("srv6d.toml").read_text()
        r1.srv6d.start(f'dataplane = "kernel"\n{config}', wait=False)
        (sid,) = r1.srv6d.expect("sids", [{"behavior": "End.TF", "installed": False}])
        assert "Linux does not have End.TF" in sid["problem"]
        assert not r1.srv6d.ready()
        assert r1.ip_json("-6 route show fc00:1:f::/48") == []
