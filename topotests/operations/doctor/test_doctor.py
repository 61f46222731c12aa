"""Each fault of the kernel's settings is found, and the printed command mends it.

r1 has the fast path and no FRR. Its links all lead to n: the core, an external one, one for
management, and two of the namespace VRF red.
"""

import json
import socket
import threading
from pathlib import Path

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from topotests.lib import Lab, binary
from topotests.lib._shared.patient import Patient
from topotests.lib.srv6d import CONFIG

HERE = Path(__file__).parent

# None of this can touch a packet that the fast path forwards.
HARMLESS = """
table inet host {
    chain input { type filter hook input priority 0; policy drop; accept; }
    chain early {
        type filter hook prerouting priority 0;
        iifname "mgmt0" jump unwanted
        fib daddr type local tcp dport 23 drop
        ip daddr 192.0.2.1 tcp dport 23 drop
    }
    chain forward { type filter hook forward priority 0; counter; oifname "mg*" drop; }
    chain unwanted { drop; }
    chain unused { reject; }
}
table netdev host {
    chain ingress { type filter hook ingress device "mgmt0" priority 0; policy drop; }
}
"""


@pytest.fixture(scope="module")
def patient():
    with Lab(HERE) as lab:
        r1, n = lab.router("r1"), lab.host("n")
        red = r1.add_vrf("red")
        lab.link(r1.interface("core0", "fd00::1/64"), n.interface("core0", "fd00::2/64"), mtu=1580)
        lab.link(r1.interface("edge.7", "192.0.2.1/24"), n.interface("edge"))
        lab.link(r1.interface("mgmt0", "198.51.100.1/24"), n.interface("mgmt"), mtu=1300)
        lab.link(red.interface("cust0", "10.1.0.1/24"), n.interface("cust0", "10.1.0.2/24"))
        lab.link(red.interface("cust1", "10.3.0.1/24"), n.interface("cust1"), mtu=1400)
        r1.ip("route add fc00:0:2::/48 via fd00::2")
        r1.sysctl("net.ipv4.conf.all.rp_filter", 2)
        r1.run("nft -f -", stdin=HARMLESS)
        r1.run("iptables-nft -A INPUT -p tcp --dport 23 -j DROP")
        r1.run("iptables-nft -A FORWARD -i mgmt+ -j DROP")
        r1.srv6d.start()
        yield Patient(r1)


@pytest.fixture
def r1(patient):
    file = patient.node.srv6d.config()
    yield patient.node
    if patient.node.srv6d.config() != file or not patient.node.srv6d.process.running:
        patient.node.srv6d.configure(file)
        patient.run("systemctl restart srv6d")


def test_a_healthy_router_passes_every_check_running_or_stopped_and_is_not_changed(patient, r1):
    def state():
        commands = ("nft -s list ruleset", "ip -d link", "ip -6 route", "sysctl -a -r net.ip.*conf")
        return [r1.run(command) for command in commands]

    # Without options, the daemon tells where its file is.
    report = json.loads(r1.srv6d.cli("doctor", "--json"))
    assert (report["config"], report["running"], report["dataplane"]) == (CONFIG, True, "fastpath")
    assert (report["findings"], report["unchecked"], len(report["passed"])) == ([], [], 12)
    r1.srv6d.stop()
    before = state()
    assert patient.report() == {**report, "running": False}
    assert state() == before


@pytest.mark.parametrize("place", ["", "ip netns exec red "])
@pytest.mark.parametrize("name", ["net.ipv4.ip_forward", "net.ipv6.conf.all.forwarding"])
def test_forwarding_that_is_off_is_turned_on(patient, r1, place, name):
    r1.run(f"{place}sysctl -w {name}=0")
    assert patient.mend("forwarding", "warning", name) == f"{place}sysctl -w {name}=1"


def test_the_text_has_the_command_and_a_check_can_be_skipped(patient, r1):
    r1.ip("link set dev edge.7 down")
    status, text = patient.doctor("--skip", "daemon")
    assert status == 1
    assert "warning [interfaces]: edge.7 is shut down.\n  fix: ip link set dev edge.7 up\n" in text
    assert patient.doctor("--skip", "daemon,interfaces")[0] == 0
    patient.mend("interfaces", "warning", "shut down")


def test_seg6_on_an_external_interface_is_turned_off(patient, r1):
    r1.run("sysctl -w net.ipv6.conf.edge/7.seg6_enabled=1 net.ipv6.conf.core0.seg6_enabled=1")
    patient.expect_healthy()
    r1.sysctl("net.ipv6.conf.all.seg6_enabled", 1)
    patient.mend("seg6", "warning", "edge.7 is external")


def test_an_own_source_that_sid_sources_leaves_out_is_named(patient, r1):
    file = r1.srv6d.config()
    r1.srv6d.reload(f'sid-sources = ["2001:db8:ffff::/48"]\n{file}')
    assert patient.finding("seg6", "warning", "is not in `sid-sources`")["fix"] is None
    r1.srv6d.reload(f'sid-sources = ["fc00::/32"]\n{file}')
    patient.expect_healthy()


def test_the_mtu_that_it_prints_is_just_what_a_full_packet_needs(patient, r1):
    r1.ip("link set dev core0 mtu 1359")
    patient.finding("mtu", "error", "IPv6's minimum")
    r1.ip("link set dev core0 mtu 1579")
    n, cust0 = r1.lab["n"], r1.vrfs["red"].interface("cust0")
    full = Ether(dst=cust0.mac()) / IP(dst="10.2.0.2", flags="DF") / UDP() / bytes(1472)
    full[IP].src = "10.1.0.2"
    full.src = n.interface("cust0").mac()
    with r1.srv6d.dropping("too-big"):
        n.interface("cust0").send([full])
    assert patient.mend("mtu", "warning", "from cust0 in the namespace red").endswith("mtu 1580")
    with n.interface("core0").capture() as core:
        n.interface("cust0").send([full])
        core.wait_for(lambda frame: UDP in frame and len(frame) == 14 + 1580)


def test_a_strict_reverse_path_filter_that_is_gone_around_is_named(patient, r1):
    r1.vrfs["red"].sysctl("net.ipv4.conf.all.rp_filter", 1)
    patient.mend("rp-filter", "warning", "cust0 in the namespace red has a strict")


@pytest.mark.parametrize(
    "chains",
    [
        "chain c { type filter hook forward priority 0; policy drop; }",
        'chain c { type filter hook forward priority 0; iifname { "x", "cust0" } reject; }',
        "chain d { drop; }; chain c { type filter hook prerouting priority 0; jump d; }",
        "chain c { type filter hook forward priority 0; ct state vmap { invalid : drop }; }",
        'chain c { type filter hook ingress device "cust0" priority 0; udp dport 9 drop; }',
        'chain c { type nat hook postrouting priority 100; oifname != "x" masquerade; }',
    ],
)
def test_nftables_rules_that_are_gone_around_are_named_and_kept(patient, r1, chains):
    red = r1.vrfs["red"]
    red.run(["nft", f"table inet guard {{ {chains}; }}"])
    before = red.run("nft list table inet guard").splitlines()
    patient.mend("firewall", "warning", "table inet guard in the namespace red filters")
    after = red.run("nft list table inet guard").splitlines()
    assert [line for line in after if "comment" not in line] == before
    red.run("nft delete table inet guard")


def test_a_table_whose_name_is_an_nft_command_is_only_a_name(patient, r1):
    red, name = r1.vrfs["red"], "a; add table ip forged'\x1b[2J"
    table = {"family": "ip", "name": name}
    chain = {"family": "ip", "table": name, "name": "c; flush ruleset", "policy": "drop"}
    chain |= {"type": "filter", "hook": "forward", "prio": 0}

    def nft(*commands):
        red.run(["nft", "--json", json.dumps({"nftables": commands})])

    nft({"add": {"table": table}}, {"add": {"chain": chain}})
    tables = red.run("nft list tables")
    assert "\x1b" not in patient.doctor()[1]
    patient.mend("firewall", "warning", f"table ip {name} in the namespace red filters")
    assert red.run("nft list tables") == tables
    nft({"delete": {"table": table}})


@pytest.mark.parametrize("program", ["iptables-nft", "ip6tables-nft", "iptables-legacy"])
def test_iptables_rules_that_are_gone_around_are_named_once(patient, r1, program):
    red = r1.vrfs["red"]
    if red.attempt(f"{program} -N checks").returncode and "legacy" in program:
        pytest.skip("this kernel has no legacy iptables")
    red.run(f"{program} -A checks ! -i lo -j DROP")
    patient.expect_healthy()
    red.run(f"{program} -A FORWARD -i cust+ -j checks")
    patient.mend("firewall", "warning", f"filter of {program} in the namespace red")
    red.run(f"{program} -F")


def test_where_the_kernel_can_do_the_work_the_command_puts_the_firewall_back(patient, r1):
    file = r1.srv6d.config()
    r1.srv6d.reload(file[: file.index("[[sid]]")])
    n, red = r1.lab["n"], r1.vrfs["red"]
    rule = "chain c { type filter hook forward priority 0; udp dport 9 counter drop; }"
    red.run(["nft", f"table ip guard {{ {rule}; }}"])
    red.ip("neighbor replace 10.3.0.2 dev cust1 lladdr 02:00:00:00:00:02")
    assert "dataplane" in patient.mend("firewall", "warning", "kernel back end obeys it")
    assert r1.srv6d.show("status")["dataplane"] == "kernel"
    n.ip("route replace 10.3.0.0/24 via 10.1.0.1")
    with n.open_socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        sender.sendto(b"", ("10.3.0.2", 9))
    n.wait_for_ping("10.1.0.1")
    assert "counter packets 1 " in red.run("nft list table ip guard")
    red.run("nft delete table ip guard")


def test_a_kernel_that_cannot_do_the_work_gives_way_to_the_fast_path(patient, r1):
    r1.srv6d.stop()
    r1.srv6d.configure(r1.srv6d.config().replace('"fastpath"', '"kernel"'))
    patient.mend("kernel", "error", "The fast path can")


def test_a_missing_tun_device_is_made(patient, r1):
    r1.run("mount -t tmpfs tmpfs /dev/net")
    patient.mend("kernel", "error", "/dev/net/tun")
    r1.srv6d.restart()


def test_a_core_link_that_is_not_listed_is_added_and_a_wrong_name_is_shown(patient, r1):
    r1.srv6d.stop()
    r1.srv6d.configure(r1.srv6d.config().replace('["core0", ', "["))
    patient.mend("interfaces", "error", "reached by core0")
    r1.srv6d.configure(r1.srv6d.config().replace("red/cust0", "cust0"))
    patient.finding("interfaces", "error", "lists cust0, which does not exist")


def test_a_bad_file_is_an_error_and_what_could_not_be_checked_is_no_success(patient, r1):
    without_programs = f"mount -t tmpfs tmpfs /usr/sbin && exec {binary('srv6d')} doctor"
    r1.path("/run/bin/ip").write_bytes(Path("/usr/sbin/ip").read_bytes())
    r1.path("/run/bin/ip").chmod(0o755)
    done = r1.attempt(
        ["unshare", "--mount", "sh", "-c", f"PATH=/run/bin:$PATH; {without_programs}"]
    )
    assert done.returncode == 3
    assert "not checked [firewall]: `nft` is not installed" in done.stdout

    r1.srv6d.configure(r1.srv6d.config().replace("behavior", "behaviour"))
    patient.finding("config", "error", f"{CONFIG}:")


def test_an_ethernet_line_needs_room_for_the_whole_frame(patient, r1):
    line = """
        [[l2vpn]]
        name = "line"
        interface = "edge.7"
        local-sid = "fc00:0:1:d2::"
        segments = ["fc00:0:2:e::", "fc00:0:2:f::", "fc00:0:2:d2::"]
    """
    r1.srv6d.configure(r1.srv6d.config() + line)
    patient.mend("mtu", "error", "An Ethernet line drops it")


def test_ipv6_that_is_turned_off_is_turned_on(patient):
    bare = Patient(patient.node.lab.router("bare"))
    bare.node.srv6d.configure("[frr]\nenabled = false\n")
    bare.node.sysctl("net.ipv6.conf.all.disable_ipv6", 1)
    bare.mend("interfaces", "error", "IPv6 is turned off")


def test_a_daemon_that_hangs_up_is_not_taken_for_a_stopped_one(patient, r1):
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(r1.path("/run/mute.sock")))
        listener.listen()
        threading.Thread(target=lambda: listener.accept()[0].close(), daemon=True).start()
        (finding,) = patient.report("--socket", "/run/mute.sock")["findings"]
    assert (finding["check"], finding["fix"]) == ("daemon", "systemctl restart srv6d")
