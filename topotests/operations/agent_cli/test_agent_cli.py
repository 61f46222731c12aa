"""The daemon as an operator meets it: ce1 - pe1 - pe2 - ce2, with BGP and without FRR."""

import json
import re
import signal
import stat
from pathlib import Path

import pytest

from topotests.lib import Lab, binary, wait_for
from topotests.lib.paths import CHECKOUT
from topotests.lib.srv6d import CONFIG, STATE_DIR

HERE = Path(__file__).parent
DOCS = CHECKOUT / "docs"
BASE = (HERE / "pe1/srv6d.toml").read_text()
SOCKET = "/run/srv6d/api.sock"
CE2 = "10.2.0.2"
IMPORTED = {"to": "10.2.0.0/24", "origin": "bgp"}
NOWHERE = '\n[[route]]\nvrf = "red"\nto = "10.2.0.0/24"\nsegments = ["fc00:0:2:dead::"]\n'
POLICY = '\n[[policy]]\nname = "gold"\n[[policy.candidate]]\nsegments = ["fc00:0:2::"]\n'
LINE = """
[[l2vpn]]
name = "line1"
interface = "core0"
vlan = 100
rd = "65000:9"
import = ["65000:9"]
export = ["65000:9"]
local-id = 1
remote-id = 2
"""


@pytest.fixture(scope="module")
def lab():
    with Lab(HERE) as lab:
        pes = [lab.router("pe1"), lab.router("pe2")]
        lab.link(*(pe.interface("core0", f"2001:db8::{n}/64") for n, pe in enumerate(pes, 1)))
        for n, pe in enumerate(pes, 1):
            ce, red = lab.host(f"ce{n}"), pe.add_vrf("red")
            lab.link(
                red.interface("cust0", f"10.{n}.0.1/24"), ce.interface("eth0", f"10.{n}.0.2/24")
            )
            ce.ip(f"route add default via 10.{n}.0.1")
            pe.ip(f"route add fc00:0:{3 - n}::/48 via 2001:db8::{3 - n}")
            pe.srv6d.start()
        yield lab


@pytest.fixture
def pe1(lab):
    """pe1 with its own configuration and a working VPN, whatever the last test did."""
    node = lab["pe1"]
    node.srv6d.configure()
    if node.srv6d.process.running:
        node.srv6d.cli("reload")
    else:
        node.srv6d.start()
    lab["ce1"].wait_for_ping(CE2)
    return node


def refusal(node, *words):
    done = node.attempt([binary("srv6d"), *words])
    assert (done.returncode, done.stdout) == (1, ""), done
    return done.stderr


def reload(node, config):
    node.srv6d.configure(config)
    return node.srv6d.cli("reload")


def shape(value):
    """The keys of a JSON value, in order and at every depth."""
    if isinstance(value, dict):
        return [(key, shape(item)) for key, item in value.items()]
    return shape(value[0]) if isinstance(value, list) and value else None


def test_each_show_has_the_fields_that_the_manual_gives(pe1):
    reload(pe1, BASE + POLICY)
    manual = (DOCS / "cli.md").read_text()
    examples = re.findall(r"### `show (\w+)`.*?```json\n(.*?)```", manual, re.DOTALL)
    assert len(examples) == 9
    # The `api` lab has objects.
    for topic, example in examples[:-1]:
        assert shape(pe1.srv6d.show(topic)) == shape(json.loads(example)), topic
    reload(pe1, BASE + LINE)
    (line,) = re.findall(r'```json\n([^`]*"l2vpn"[^`]*)```', manual)
    assert shape(pe1.srv6d.show("vpn --name line1")) == shape(json.loads(line))


@pytest.mark.parametrize(
    ("words", "key", "expected"),
    [
        ("sids --behavior end_dt6", "sid", ["fc00:0:1:ff02::"]),
        ("sids --vrf blue", "sid", []),
        ("sids --prefix fc00:0:1:ff01::/64 --origin l3vpn", "behavior", ["End.DT4"]),
        ("routes --vrf red --prefix 10.0.0.0/8", "origin", ["config", "bgp"]),
        ("routes --prefix 10.2.0.0/24 --problems", "origin", ["bgp"]),
        ("policies", "name", ["gold", "bronze"]),
        ("policies --problems", "name", ["bronze"]),
        ("neighbors --problems", "address", []),
        ("drops --name no-route", "reason", ["no-route"]),
    ],
)
def test_a_filter_keeps_what_matches(pe1, words, key, expected):
    unreachable = POLICY.replace("gold", "bronze").replace("fc00:0:2::", "fc00:0:7::")
    reload(pe1, BASE + NOWHERE + POLICY + unreachable)
    assert [row[key] for row in pe1.srv6d.show(words)] == expected


def test_check_shows_beforehand_what_reload_then_prints_and_no_secret(pe1):
    key = '[[hmac-key]]\nid = 7\nsecret = "swordfish"\n'
    pe1.srv6d.configure(BASE + NOWHERE + key)
    summary, *planned = pe1.srv6d.cli("check", "--diff", "--config", CONFIG).splitlines()
    assert "a reload would leave" in summary
    assert pe1.srv6d.show("routes --origin config") == []
    assert pe1.srv6d.cli("reload").splitlines()[1:] == planned
    assert [line for line in planned if line[0] != " "] == [
        "+ hmac-key 7",
        "+ route 10.2.0.0/24 in VRF red",
    ]
    pe1.srv6d.configure(BASE.replace("hunter2", "hunter3") + NOWHERE + key)
    changed = pe1.srv6d.cli("check", "--diff", "--json", "--config", CONFIG)
    (difference,) = json.loads(changed)["differences"]
    assert difference["details"] == ["password: (secret) -> (secret)"]
    assert "swordfish" not in "".join(planned)


@pytest.mark.parametrize(
    ("topic", "column", "cell"),
    [
        ("status", "VRF", "red "),
        ("locators", "PREFIX", "fc00:0:1::/48"),
        ("sids", "BEHAVIOR", "End.DT6"),
        ("routes", "PATH", "encap-reduced fc00:0:2:ff01::"),
        ("neighbors", "STATE", "established"),
        ("vpn", "IPV6 SID", "fc00:0:1:ff02::"),
    ],
)
def test_a_tables_cells_stand_under_their_headings(pe1, topic, column, cell):
    header, *rows = pe1.srv6d.cli("show", topic).split("\n\n")[-1].splitlines()
    assert any(row[header.index(column) :].startswith(cell) for row in rows), [header, *rows]


def test_the_metrics_count_the_packets_sent(lab, pe1):
    def counts():
        return (
            pe1.srv6d.metric("srv6d_encapsulated_packets_total", vrf="red"),
            pe1.srv6d.metric("srv6d_sid_packets_total", behavior="End.DT4"),
        )

    expected = tuple(count + 5 for count in counts())
    lab["ce1"].run(f"ping -n -c 5 -A {CE2}")
    wait_for("five packets each way", lambda: counts() == expected)


def test_a_reload_applies_the_difference_and_keeps_the_session(lab, pe1):
    def connections():
        return [line.split()[-2:] for line in pe1.run("ss -Htn state established").splitlines()]

    before = [ends for ends in connections() if any(end.endswith(":179") for end in ends)]
    assert "1 route" in reload(pe1, BASE + NOWHERE)
    routes = [(route["origin"], route["installed"]) for route in pe1.srv6d.show("routes")]
    assert routes == [("config", True), ("bgp", False)]
    assert not lab["ce1"].pings(CE2)

    pe1.srv6d.configure(BASE)
    pe1.srv6d.process.signal(signal.SIGHUP)
    pe1.srv6d.expect("routes", [IMPORTED | {"installed": True}])
    lab["ce1"].wait_for_ping(CE2)
    assert any(ends in before for ends in connections())
    assert "has not changed" in pe1.srv6d.cli("reload")


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        (BASE.replace("rd =", "dr ="), f"{CONFIG}:25:1: unknown key `dr`"),
        (BASE.replace("[fastpath]", "[fastpath]\ncpus = [0]"), "fastpath.cpus needs a restart"),
    ],
    ids=["mistake", "restart"],
)
def test_a_refused_reload_changes_nothing(lab, pe1, config, cause):
    pe1.srv6d.configure(config + NOWHERE)
    assert cause in refusal(pe1, "reload")
    assert pe1.srv6d.metric("srv6d_config_last_reload_successful") == 0
    assert [route["origin"] for route in pe1.srv6d.show("routes")] == ["bgp"]
    lab["ce1"].wait_for_ping(CE2)


def test_a_reload_of_an_empty_file_removes_nothing(pe1):
    pe1.path(CONFIG).write_text("")
    assert f"{CONFIG}: the file is empty" in refusal(pe1, "reload")
    assert [route["origin"] for route in pe1.srv6d.show("routes")] == ["bgp"]


def test_a_reload_changes_what_is_exported(lab, pe1):
    far = lab["pe2"].srv6d
    pe1.vrfs["red"].ip("route replace 10.9.0.0/16 via 10.1.0.2")
    far.expect("routes", [{"to": "10.9.0.0/16"}])
    reload(pe1, BASE.replace(', "static"', ""))
    wait_for("the withdrawal", lambda: [r["to"] for r in far.show("routes")] == ["10.1.0.0/24"])
    reload(pe1, BASE + 'sid-allocation = "per-vrf"\n')
    sid = pe1.srv6d.show("sids")[0]["sid"]
    far.expect("routes", [{"to": "10.9.0.0/16", "paths": [{"segments": [sid]}]}])
    lab["ce1"].wait_for_ping(CE2)
    pe1.vrfs["red"].ip("route del 10.9.0.0/16")


def test_a_route_that_is_not_installed_says_why(pe1):
    pe1.ip("route del fc00:0:2::/48")
    routes = pe1.srv6d.expect("routes", [IMPORTED | {"installed": False, "paths": []}])
    assert "SID fc00:0:2:ff01:: is unreachable" in routes[0]["problem"]
    reload(pe1, BASE + '[[route]]\nto = "fc00:0:2::/48"\nvia = "2001:db8::2"\n')
    pe1.srv6d.expect("routes", [IMPORTED | {"installed": True}])
    pe1.ip("route add fc00:0:2::/48 via 2001:db8::2")

    reload(pe1, BASE + '[[route]]\nto = "::/0"\nsegments = ["fc00:0:2::1"]\nmode = "encap-l2"\n')
    assert "encap-l2" in pe1.srv6d.show("routes")[0]["problem"]


def test_the_global_table_is_served_as_ipv6_unicast(lab, pe1):
    pe2 = lab["pe2"]
    service = '[[l3vpn]]\nvrf = "default"\nredistribute = ["bgp"]\n'
    pe2.ip("address add 2001:db8:f::1/128 dev lo", "route add blackhole 2001:db8:f::/48 proto bgp")
    for pe in (pe1, pe2):
        reload(pe, pe.config_file("srv6d.toml").read_text() + service)
    pe1.srv6d.expect("neighbors", [{"families": ["ipv6-unicast"]}])
    pe1.srv6d.expect("routes", [{"vrf": "default", "to": "2001:db8:f::/48", "installed": True}])
    pe1.wait_for_ping("2001:db8:f::1")
    assert pe2.srv6d.metric("srv6d_sid_packets_total", behavior="End.DT6", vrf="default") > 0
    reload(pe2, None)


def test_ready_waits_for_a_missing_vrf(pe1):
    reload(pe1, BASE + '[[l3vpn]]\nvrf = "blue"\nrd = "65000:9"\n')
    status, body = pe1.srv6d.get("/ready")
    assert status == 503
    assert "there is no VRF blue" in body
    pe1.add_vrf("blue")
    pe1.srv6d.wait_until_ready()
    pe1.delete_vrf("blue")
    wait_for("/ready to fail", lambda: not pe1.srv6d.ready())


def test_the_outer_source_follows_the_addresses_of_lo(pe1):
    pe1.ip("address add fc00:0:1::7/128 dev lo")
    pe1.srv6d.expect("status", {"source_address": "fc00:0:1::7", "source_origin": "loopback"})
    pe1.ip("address del fc00:0:1::7/128 dev lo")
    pe1.srv6d.expect("status", {"source_address": "fc00:0:1::1", "source_origin": "locator"})


def test_a_second_daemon_is_refused_and_does_no_harm(lab, pe1):
    assert f"state-dir {STATE_DIR} is in use" in refusal(pe1, "run", "--config", CONFIG)
    pe1.path("/run/other.toml").write_text('state-dir = "/run/other"\n')
    assert f"{SOCKET} is in use" in refusal(pe1, "run", "--config", "/run/other.toml")
    assert pe1.srv6d.show("status")["ready"]
    lab["ce1"].wait_for_ping(CE2)


def test_the_password_shows_nowhere_and_the_socket_is_closed_to_others(pe1):
    texts = [pe1.srv6d.cli("show", topic, "--json") for topic in ("status", "neighbors")]
    assert "hunter2" not in "".join([*texts, pe1.srv6d.get("/metrics")[1], pe1.srv6d.process.log()])
    assert stat.S_IMODE(pe1.path(SOCKET).stat().st_mode) == 0o660


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT], ids=lambda number: number.name)
def test_a_signal_ends_it_cleanly(lab, pe1, number):
    pe1.srv6d.process.signal(number)
    assert pe1.srv6d.process.wait() == 0
    assert not pe1.path(SOCKET).exists()
    assert "srv6d is not running" in refusal(pe1, "show", "status")
    lab["pe2"].srv6d.expect("routes", [])
    assert "srv6d is stopping" in lab["pe2"].srv6d.process.log()


def test_after_kill_9_it_starts_with_the_same_sids(lab, pe1):
    def sids():
        return {sid["behavior"]: sid["sid"] for sid in pe1.srv6d.show("sids")}

    before = sids()
    pe1.srv6d.kill()
    assert pe1.path(SOCKET).exists()
    assert "srv6d is not running" in refusal(pe1, "show", "status")
    # With nothing saved, this SID would be the first to be allocated.
    pe1.srv6d.start(BASE + '[[sid]]\nlocator = "main"\nbehavior = "End"\n')
    assert before.items() < sids().items()
    lab["ce1"].wait_for_ping(CE2)


def test_a_damaged_state_file_stops_the_start_and_is_left_alone(pe1):
    pe1.srv6d.stop()
    state = pe1.path(f"{STATE_DIR}/sids.json")
    whole = state.read_text()
    state.write_text(whole[:40])
    state.with_name("sids.copy.json").unlink()
    assert "sids.json is damaged" in refusal(pe1, "run", "--config", CONFIG)
    assert state.read_text() == whole[:40]
    state.write_text(whole)
