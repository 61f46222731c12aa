"""SR policies typed in stock vtysh, on each FRR release.

    h1 -- pe1 -- p -- pe2 -- h2

pe1 runs FRR, and srv6d answers for pathd. p has two End SIDs, north and south. pe2 gives its VPN
routes the color 100.
"""

import json
import socket
from contextlib import ExitStack
from pathlib import Path

import pytest

from topotests.lib import Lab, binary, wait_for
from topotests.lib._shared.users import as_nobody
from topotests.lib.frr import DAEMON
from topotests.lib.srv6d import CONFIG, STATE_DIR

from .headend import (
    GOLD,
    NORTH,
    SERVICE,
    SOCKET,
    SOUTH,
    TE,
    Headend,
    candidate,
    gold,
    segment_list,
    traffic_eng,
)

HERE = Path(__file__).parent
PING = """
import socket, sys
client = socket.socket(socket.AF_UNIX)
client.connect(sys.argv[1])
client.sendall(b"echo PING\\0")
print(client.recv(100).decode())
"""
STORE = f"{STATE_DIR}/vtysh.json"
BY_NORTH, BY_SOUTH = gold("north", NORTH, SERVICE), gold("south", SOUTH, SERVICE)
SHOWS = ("show sr-te policy", "show sr-te policy detail", "sh sr-te pol det | include Endpoint")

# For pathd and srv6d alike. No SID is reachable, as no policy of pathd's can be active here.
SCRIPT = """
    seg a
    i 10 n p FC00:0:a::/128 a 0
    index 20 nai prefix fc00:0:b::/128 algorithm 0
    index 30 nai prefix fc00:0:c::/128 algorithm 0
    index 10 nai prefix fc00:0:d::/128 algorithm 0
    no ind 20
    segment-list b
    index 1 nai prefix fc00:0:e::/128 algorithm 0
    segment-list gone
    quit
    no segment-list gone
    policy color 9 endpoint 192.0.2.9
    name forgotten
    no name
    ex
    pol col 20 end fc00:0:8::1
    na a-long-name
    can pre 100 na second exp seg b
    candidate-path preference 200 name first explicit segment-list b
    candidate-path preference 200 name first explicit segment-list a
    candidate-path preference 300 name third explicit segment-list a
    no candidate-path preference 300 name third explicit segment-list a
    policy color 21 endpoint fc00:0:8::1
    no policy color 21 endpoint fc00:0:8::1
"""


@pytest.fixture(scope="module")
def lab(frr):
    with Lab(HERE, frr) as lab:
        pe1, p, pe2 = map(lab.router, ("pe1", "p", "pe2"))
        for pe, n in ((pe1, 1), (pe2, 2)):
            subnet = f"fd00:{n}2:"
            near = pe.interface("core0", f"{subnet}:1/64")
            lab.link(near, p.interface(f"to-{pe.name}", f"{subnet}:2/64"), mtu=1700)
            host, red = lab.host(f"h{n}"), pe.add_vrf("red")
            lab.link(
                host.interface("eth0", f"10.{n}.0.2/24", f"2001:db8:{n}::2/64"),
                red.interface("cust0", f"10.{n}.0.1/24", f"2001:db8:{n}::1/64"),
            )
            host.ip(f"route add default via 10.{n}.0.1", f"route add default via 2001:db8:{n}::1")
        p.ip("route add fc00:0:1::/48 via fd00:12::1", "route add fc00:0:4::/48 via fd00:22::1")
        pe2.ip("address add fc00:0:4::1/128 dev lo", "route add ::/0 via fd00:22::2")
        pe2.vrfs["red"].ip("route add 2001:db8:e::/48 via 2001:db8:2::2")
        pe1.frr.start("pathd")
        for node in (p, pe2, pe1):
            node.srv6d.start(wait=node != pe1)
        pe1.srv6d.process.wait_for_log("a real pathd")
        pe1.frr.daemons["pathd"].stop()
        lab["h1"].wait_for_ping("10.2.0.2")
        lab["h1"].wait_for_ping("2001:db8:2::2")
        yield lab


@pytest.fixture
def pe1(lab):
    headend = Headend(lab)
    headend.wait_for_srv6d()
    headend.clear()
    (headend.etc / "frr.conf").write_text(lab["pe1"].config_file("frr.conf").read_text())
    return headend


def test_a_typed_policy_steers_the_prefix_that_waited_for_it(pe1):
    pe1.srv6d.cli("check", "--config", CONFIG)
    waiting = [{"to": "2001:db8:e::/48", "installed": False}]
    pe1.srv6d.expect("routes", waiting)

    pe1.configure(f"{GOLD}\nname gold\n{candidate(100, 'north')}\n{candidate(200, 'south')}")
    assert pe1.frr.vtysh("show sr-te policy detail").count("Segment-List: (undefined)") == 2
    pe1.expect_status("gold", "Inactive")
    pe1.configure(segment_list("north", NORTH, SERVICE))
    assert pe1.steered() == (NORTH, SERVICE)
    pe1.srv6d.expect("sids", [{"sid": "fc00:0:1:0:b100::", "installed": True}])

    pe1.configure(segment_list("south", SOUTH, NORTH, SERVICE))
    pe1.srv6d.expect("policies", [{"name": "gold", "active_preference": 200}])
    assert pe1.steered() == (SOUTH, NORTH, SERVICE)

    route = "ipv6 route fc00:0:3::/48 fd00:12::2"
    pe1.frr.configure(f"no {route}")
    wait_for("failover", lambda: "* Preference: 100" in pe1.frr.vtysh(SHOWS[1]).split("own")[0])
    assert pe1.steered() == (NORTH, SERVICE)
    pe1.expect_status("gold", "Active")
    pe1.frr.configure(route)

    assert f"Note: {GOLD} names this list" in pe1.type(*TE, "no segment-list south").stdout
    assert pe1.steered() == (NORTH, SERVICE)
    pe1.configure(f"no {GOLD}")
    pe1.srv6d.expect("routes", waiting)


def test_a_typed_policy_steers_colored_vpn_routes(pe1):
    def ways():
        return {pe1.way("10.2.0.2", 4), pe1.way("2001:db8:2::2")}

    assert ways() == {(SERVICE,)}
    policy = "policy color 100 endpoint fc00:0:4::1"
    pe1.configure(f"{segment_list('both', NORTH, SOUTH)}{policy}\n{candidate(1, 'both')}")
    pe1.srv6d.expect("policies", [{"name": "color-100-fc00:0:4::1", "up": True}])
    assert ways() == {(NORTH, SOUTH, SERVICE)}
    pe1.configure(f"no {policy}")
    assert ways() == {(SERVICE,)}


def test_it_yields_to_a_real_pathd_and_prints_what_that_prints(pe1):
    def transcript():
        empty = pe1.frr.vtysh(*SHOWS)
        pe1.configure(SCRIPT)
        return empty, pe1.frr.vtysh(*SHOWS), pe1.running()

    file = pe1.srv6d.config()
    own = file[file.index("[[policy]]") : file.index("[bgp]")]
    pe1.srv6d.reload(file.replace(own, ""))
    ours = transcript()
    pe1.srv6d.reload(file)

    complaints = pe1.srv6d.process.log().count("a real pathd")
    pe1.frr.start_daemons("pathd")
    wait_for("a complaint", lambda: pe1.srv6d.process.log().count("a real pathd") > complaints)
    theirs = transcript()
    assert "Name: a-long-name" in theirs[1]
    assert ours == theirs

    pe1.frr.daemons["pathd"].kill()
    pe1.wait_for_srv6d()
    assert pe1.running() == ours[2]


def test_what_makes_no_sense_for_srv6_is_refused_and_changes_nothing(pe1):
    pe1.configure(BY_NORTH)
    in_list, in_policy = (*TE, "segment-list north"), (*TE, GOLD)
    refusals = [
        (*in_list, "index 10 mpls label 16001", "not an MPLS label"),
        (*in_list, "index 10 nai prefix 10.0.0.1/32 algorithm 0", "is an IPv6 address"),
        (*in_list, "index 10 nai prefix fc00:0:2::/48 algorithm 0", "SID/128"),
        (*in_list, "index 10 nai prefix fc00:0:2::/128 algorithm 1", "locator decides"),
        (*in_list, "index 10 nai prefix ff02::1/128 algorithm 0", "cannot be a SID"),
        (*in_list, "index 10 nai prefix fc00:0:2::/128 iface 1", "End.X"),
        (*in_list, "index 10 nai adjacency fd00::1 fd00::2", "End.X"),
        (*in_policy, "binding-sid 1000", "End.B6.Encaps"),
        (*in_policy, "candidate-path preference 5 name d dynamic", "computes no paths"),
        (*in_policy, "name own", "srv6d's own file"),
        (*TE, "policy color 7 endpoint fc00:0:7::1", "srv6d's own file"),
        (*TE, "policy color 0 endpoint fc00:0:4::1", "1 or more"),
        (*TE, "mpls-te on", "no MPLS TE database"),
        (*TE, "pcep", "no PCEP"),
        ("show pathd ted database json", "srv6d answers for pathd"),
    ]
    with pe1.terminal() as terminal:
        for *lines, why in refusals:
            assert why in terminal.type(*lines, "end"), lines[-1]
    assert pe1.type(*in_policy, "binding-sid 1000").returncode == 1
    assert pe1.running() == BY_NORTH


def test_commands_for_all_daemons_work_as_before(pe1):
    pe1.frr.configure(
        "log timestamp precision 3\nline vty\nexec-timeout 0 0\nexit\n"
        f"segment-routing\nsrv6\nexit\ntraffic-eng\n{BY_NORTH}no log timestamp precision"
    )
    shown = pe1.frr.vtysh("show daemons", "show debugging", "show logging", "show memory")
    assert " pathd" in shown.splitlines()[0]
    assert pe1.running() == BY_NORTH


def test_a_file_takes_effect_at_once_and_a_refused_block_spoils_nothing_else(pe1):
    pe1.configure(BY_NORTH)
    changes = pe1.srv6d.metric("srv6d_policy_path_changes_total", policy="gold")
    text = traffic_eng(
        "  pcep\n   pce one\n    address ip 192.0.2.1\n   exit\n  exit\n"
        f"  {GOLD}\n   no candidate-path preference 100\n"
        "   candidate-path preference 5 name d dynamic\n    bandwidth 100\n   exit\n"
        f"   {candidate(100, 'south')}\n  exit\n"
        f"  no segment-list north\n{segment_list('south', SOUTH, SERVICE)}"
    )
    done = pe1.load(text + "ipv6 route 2001:db8:f::/48 blackhole\n")
    assert done.returncode != 0
    assert "no PCEP" in done.stdout
    assert "computes no paths" in done.stdout
    assert pe1.running() == BY_SOUTH
    assert "2001:db8:f::/48" in pe1.frr.vtysh("show running-config")
    assert pe1.srv6d.metric("srv6d_policy_path_changes_total", policy="gold") == changes
    assert pe1.steered() == (SOUTH, SERVICE)


def test_write_memory_saves_what_a_boot_loads_and_watchfrr_is_content(pe1):
    options = ["--dry", "--interval=1", "--loglevel=9", "--log=stdout", "zebra", "pathd"]
    wrapper = ["unshare", "--mount", "--propagation=slave", "sh", "-c", DAEMON, "watchfrr"]
    watchfrr = pe1.node.spawn("watchfrr", [*wrapper, pe1.root, "/usr/lib/frr/watchfrr", *options])
    pe1.configure(BY_NORTH)
    watchfrr.wait_for_log("pathd: echo response received")
    pe1.frr.vtysh("write memory")
    watchfrr.stop()
    assert f" traffic-eng\n{BY_NORTH} exit\n" in (pe1.etc / "frr.conf").read_text()

    pe1.clear()
    assert pe1.running() == ""
    pe1.frr.start_daemons()
    assert pe1.running() == BY_NORTH
    assert pe1.steered() == (NORTH, SERVICE)


def test_odd_names_stay_names_in_vtysh_and_in_the_saved_configuration(pe1):
    names = ["!a", "#b", '"c', "%s%n", "$(d);'e\\", "exit", "größe"]
    lists = "".join(segment_list(name, NORTH) for name in sorted(names))
    policies = "".join(
        f"  policy color {color} endpoint fc00:0:4::2\n   name {name}\n"
        f"   {candidate(100, name)}\n  exit\n"
        for color, name in enumerate(names, 200)
    )
    assert pe1.load(traffic_eng(lists + policies)).returncode == 0
    assert pe1.running() == lists + policies
    saved = pe1.frr.vtysh("show running-config")
    pe1.clear()
    pe1.load(saved)
    assert pe1.running() == lists + policies

    config = pe1.srv6d.config()
    pe1.srv6d.reload(config.replace('"own"', r'"own \u202e%s"'))
    rows = pe1.frr.vtysh("show sr-te policy")
    pe1.srv6d.reload(config)
    assert all(f" {name} " in rows for name in [*names, r"own \u{202e}%s"])


def test_with_a_file_for_each_daemon_srv6d_says_where_its_part_is(pe1):
    settings = pe1.etc / "vtysh.conf"
    integrated, files = settings.read_text(), set(pe1.etc.iterdir())
    settings.write_text(f"no {integrated}")
    try:
        pe1.configure(BY_NORTH)
        assert f"srv6d keeps its SR policies in {STORE}" in pe1.frr.vtysh("write memory")
    finally:
        settings.write_text(integrated)
        # A daemon that starts later would read its own file.
        for written in set(pe1.etc.iterdir()) - files:
            written.unlink()
    assert json.loads(pe1.node.path(STORE).read_text())["policies"][0]["name"] == "gold"


def test_frr_reload_adds_changes_and_removes_policies(pe1):
    pe1.frr.save()
    base = (pe1.etc / "frr.conf").read_text()
    changed_in_place = gold("north", SOUTH, NORTH, SERVICE)
    for wanted in (BY_NORTH, changed_in_place, BY_SOUTH, ""):
        added = f"\nsegment-routing\n traffic-eng\n{wanted} exit\n"
        text = base.replace("\nsegment-routing\n", added) if wanted else base
        pe1.node.path("/run/new.conf").write_text(text)
        done = pe1.attempt("/usr/lib/frr/frr-reload.py", "--reload", "--stdout", "/run/new.conf")
        if wanted == changed_in_place and (10, 0) <= pe1.frr.release.series < (10, 7):
            # This release's vtysh refuses its own frr-reload's line, before any daemon sees it.
            assert "Unknown command:    no index 10 nai" in done.stderr
        else:
            assert done.returncode == 0, done.stdout + done.stderr
        assert pe1.running() == wanted


def test_sessions_keep_their_own_modes_and_see_each_others_changes(pe1):
    with pe1.terminal() as one, pe1.terminal() as other:
        one.type(*TE, GOLD)
        other.type(*TE, "segment-list north")
        one.type("name gold", candidate(100, "north"))
        other.type(*segment_list("north", NORTH, SERVICE).splitlines()[1:])
        assert pe1.running() == BY_NORTH
        other.type(f"no {GOLD}")
        assert "Another session has removed" in one.type("name silver")
    assert pe1.running() == segment_list("north", NORTH, SERVICE)


def test_members_of_frrvty_can_use_the_socket_and_others_cannot(pe1):
    ours, zebras = pe1.node.path(SOCKET).stat(), pe1.node.path("/run/frr/zebra.vty").stat()
    assert (ours.st_gid, ours.st_mode) == (zebras.st_gid, zebras.st_mode)

    def as_nobody(group):
        user = f"--userspec=nobody:{group}"
        return pe1.node.attempt(["chroot", user, pe1.root, "vtysh", "-c", "show sr-te policy"])

    assert " own " in as_nobody("frrvty").stdout
    assert " own " not in as_nobody("nogroup").stdout


def test_an_endless_line_and_one_session_too_many_are_turned_away(pe1):
    def connect(stack):
        client = stack.enter_context(pe1.node.open_socket(socket.AF_UNIX, socket.SOCK_STREAM))
        client.connect(str(pe1.node.path(SOCKET)))
        return client

    with ExitStack() as stack:
        client = connect(stack)
        client.sendall(b"a" * 16385)
        assert client.recv(100) == b"% A line may have at most 16384 bytes\n\0\0\0\x0d"
        assert client.recv(1) == b""
        for _ in range(256):
            client = connect(stack)
            client.sendall(b"echo PING\0")
            assert client.recv(100) == b"PING\n\0\0\0\0"
        assert connect(stack).recv(1) == b""
        # Another user gets a share all the same.
        member = as_nobody(pe1.node.path(SOCKET).stat().st_gid)
        other = pe1.node.run([*member, "/usr/bin/python3", "-c", PING, SOCKET])
        assert other.startswith("PING")
        assert client.recv(1) == b""
    pe1.wait_for_srv6d()


def test_a_change_that_cannot_be_stored_is_refused_and_moves_no_traffic(pe1):
    pe1.configure(BY_NORTH)
    obstacle = pe1.node.path(f"{STORE}.new")
    obstacle.mkdir()
    done = pe1.type(*TE, "segment-list north", "no index 10")
    obstacle.rmdir()
    assert done.returncode == 1
    assert f"Nothing has changed: cannot write {STORE}" in done.stdout
    assert pe1.running() == BY_NORTH
    assert pe1.steered() == (NORTH, SERVICE)


def test_policies_outlive_a_killed_srv6d_and_its_stale_socket_is_replaced(pe1):
    half_typed = "  policy color 51 endpoint fc00:0:4::1\n  exit\n"
    pe1.configure(BY_NORTH + half_typed)
    with pe1.terminal() as terminal:
        terminal.type(*TE, GOLD)
        pe1.srv6d.kill()
        assert pe1.node.path(SOCKET).exists()
        pe1.srv6d.start()
        pe1.wait_for_srv6d()
        assert "enter the mode again" in terminal.type("name lost")
    assert pe1.running() == BY_NORTH + half_typed
    assert pe1.steered() == (NORTH, SERVICE)


def test_beside_many_lists_a_change_survives_kill_9_and_a_stop_leaves_all_in_the_store(pe1):
    store, journal = pe1.node.path(STORE), pe1.node.path(f"{STATE_DIR}/vtysh.journal")
    lists = "".join(f"  segment-list {n:064}\n  exit\n" for n in range(500))
    assert pe1.load(traffic_eng(lists)).returncode == 0
    pe1.configure(BY_NORTH)
    assert "gold" not in store.read_text()
    pe1.srv6d.kill()
    pe1.srv6d.start()
    pe1.wait_for_srv6d()
    assert pe1.steered() == (NORTH, SERVICE)
    pe1.configure("segment-list last")
    assert journal.exists()
    pe1.srv6d.stop()
    assert not journal.exists()
    assert "last" in json.loads(store.read_text())["segment_lists"]
    pe1.srv6d.start()


def test_a_damaged_store_stops_the_start_and_a_clash_with_the_file_does_not(pe1):
    pe1.configure(BY_NORTH)
    pe1.srv6d.stop()
    assert not pe1.node.path(SOCKET).exists()
    store = pe1.node.path(STORE)
    whole = store.read_text()
    store.write_text(whole[:-9])
    store.with_name("vtysh.copy.json").unlink()
    refused = pe1.node.attempt([binary("srv6d"), "run", "--config", CONFIG])
    assert refused.returncode == 1
    assert f"{STORE} is damaged" in refused.stderr
    assert store.read_text() == whole[:-9]

    edited = json.loads(whole.replace('"gold"', '"own"'))
    del edited["crc32c"]
    store.write_text(json.dumps(edited))
    pe1.srv6d.start(wait=False)
    pe1.srv6d.process.wait_for_log("set aside")
    pe1.wait_for_srv6d()
    pe1.configure(f"{GOLD}\nname gold")
    assert pe1.steered() == (NORTH, SERVICE)


def test_policies_outlive_a_restart_of_frr_that_empties_its_run_directory(pe1):
    pe1.configure(BY_NORTH)
    running = [name for name, daemon in pe1.frr.daemons.items() if daemon.running]
    for name in reversed(running):
        pe1.frr.daemons[name].stop()
    pe1.node.path(SOCKET).unlink()
    pe1.frr.start_daemons(*running)
    pe1.wait_for_srv6d()
    # The policy stays active meanwhile, but its packets need the routes that zebra took with it.
    wait_for("staticd's routes", lambda: pe1.node.run("ip -6 route").count("via fd00:12::2") >= 3)
    assert pe1.running() == BY_NORTH
    pe1.expect_status("gold", "Active")
    assert pe1.steered() == (NORTH, SERVICE)
