"""Batches, lists and the stream of changes, as Python's grpcio sees them."""

import itertools
import json
import sys
import threading

import pytest

from topotests.lib import assert_subset, binary, traffic, wait_for
from topotests.lib._shared.api_client import Api, RefusedError, route
from topotests.lib.paths import CHECKOUT
from topotests.lib.srv6d import CONFIG, STATE_DIR

EXAMPLE = [sys.executable, "-B", CHECKOUT / "examples/steer.py"]
CE2 = "10.2.0.2"
SID = {"sid": {"address": "fc00:0:1:e::", "behavior": "End"}}
POLICY = {"policy": {"name": "gold", "candidates": [{"segments": ["fc00:0:2:d46::"]}]}}
STEERED = {"route": {"vrf": "red", "to": "10.2.0.0/24", "policy": "gold"}}


def names(api):
    return [row["name"] for row in api.rows("ListObjects")]


def until(events, key):
    """The events up to the first that has `key`, with that one."""
    seen = []
    while not seen or key not in seen[-1]:
        seen.append(next(events))
    return seen


def test_the_example_steers_traffic_and_sees_its_own_changes(lab, pe1):
    watcher = pe1.spawn("watcher", [*EXAMPLE, "watch"])
    watcher.wait_for_log("synced")
    added = pe1.run([*EXAMPLE, "add", "10.2.0.0/24", "fc00:0:2:d46::", "--vrf", "red"])
    assert "2 added" in added
    traffic.transfer(lab["ce1"], lab["ce2"], CE2, size=1 << 20)
    assert pe1.run([*EXAMPLE, "list"]) == "red 10.2.0.0/24 fc00:0:2:d46:: installed\n"
    watcher.wait_for_log("policy red-10.2.0.0/24 up")
    pe1.run([*EXAMPLE, "remove", "10.2.0.0/24", "--vrf", "red"])
    watcher.wait_for_log("route red 10.2.0.0/24 removed")
    watcher.wait_for_log("policy red-10.2.0.0/24 removed")
    watcher.stop()


def test_vpns_of_both_layers_that_were_put_carry_traffic(lab, api):
    def services(n):
        targets = {"rd": f"65000:{n}", "import": ["65000:1"], "export": ["65000:1"]}
        l3vpn = {"vrf": "red", "redistribute": ["PROTOCOL_CONNECTED"], **targets}
        l2vpn = {"name": "wire", "interface": "line0", "local_id": n, "remote_id": 3 - n, **targets}
        return [{"l3vpn": l3vpn}, {"l2vpn": l2vpn}]

    with Api(lab["pe2"]) as far:
        api.call("Apply", put=services(1))
        far.call("Apply", put=services(2))
        for address in CE2, "172.16.0.2":
            lab["ce1"].wait_for_ping(address)
            traffic.transfer(lab["ce1"], lab["ce2"], address, size=1 << 20)
        assert_subset(api.rows("ListLines"), [{"name": "wire", "origin": "ORIGIN_API", "up": True}])
        assert_subset(api.rows("ListVpns"), [{"vrf": "red", "origin": "ORIGIN_API"}])
        assert_subset(api.rows("ListNeighbors"), [{"state": "SESSION_STATE_ESTABLISHED"}])
        far.call("Apply", delete=[{"l3vpn": {"vrf": "red"}}, {"l2vpn": {"name": "wire"}}])
    lab["pe1"].srv6d.expect("routes", [])
    lab["pe1"].srv6d.expect("vpn --name wire", [{"up": False}])


def test_each_kind_of_field_reaches_the_daemon_and_comes_back(api, pe1):
    circuits = [{"carried_vlan": [10], "interface": "line0", "vlan": [100, 200], "tpid": "802.1ad"}]
    proxy = {"inner": "INNER_TYPE_IPV4", "interface": "core0", "nexthop_mac": "02:00:00:00:00:09"}
    sids = [
        {"address": "fc00:0:1:a::", "behavior": "End", "flavors": ["FLAVOR_PSP", "FLAVOR_USD"]},
        {"address": "fc00:0:1:b::", "behavior": "End.DX2V", "circuits": circuits},
        {"address": "fc00:0:1:c::", "behavior": "End.AD", **proxy},
        {"address": "fc00:1:f::/48", "behavior": "End.TF", "ports": {"7": "core0"}},
        {"locator": "main", "behavior": "End.DT6", "vrf": "red"},
    ]
    paths = [{"segments": ["fc00:0:2::"], "mode": "MODE_INSERT", "weight": 3}, {"via": "fc00::9"}]
    sadr = {"to": "2001:db8:e::/48", "from_prefix": "2001:db8:1::/48", "paths": paths}
    put = [*({"sid": sid} for sid in sids), {"route": sadr}]
    api.call("Apply", put=put)
    assert [row["object"] for row in api.rows("ListObjects", page_size=2)] == put
    expected = [
        {"flavors": ["psp", "usd"]},
        {"circuits": circuits},
        {"proxy": {"inner": "ipv4", "nexthop_mac": "02:00:00:00:00:09"}},
        {"table_free": {"ports": [{"port": 7, "interface": "core0"}]}},
        {"behavior": "End.DT6", "locator": "main", "installed": True},
    ]
    shown = pe1.srv6d.show("sids --origin api")
    assert_subset(shown, expected)
    assert len(shown) == len(expected)
    (shown,) = pe1.srv6d.show("routes --prefix 2001:db8::/32")
    assert_subset(shown, {"from": "2001:db8:1::/48", "origin": "api", "paths": [{"weight": 3}]})


def test_a_vlan_based_line_is_taken_and_listed(api, pe1):
    ends = {"local_sid": "fc00:0:1:d2::", "remote_sid": "fc00:0:2:d2::"}
    line = {"name": "based", "interface": "line0", "vlan": [9], "service": "vlan-based", **ends}
    api.call("Apply", put=[{"l2vpn": line}])
    assert [row["object"] for row in api.rows("ListObjects")] == [{"l2vpn": line}]
    assert_subset(api.rows("ListLines"), [{"name": "based", "service": "vlan-based"}])


@pytest.mark.parametrize(
    ("batch", "error"),
    [
        ({"put": [SID, STEERED]}, "INVALID_ARGUMENT: the API's route 10.2.0.0/24 in VRF red: "),
        ({"put": [SID, route("10.0.0.1/8")]}, "INVALID_ARGUMENT: .* has host bits set"),
        ({"put": [SID, route("ten")]}, r'INVALID_ARGUMENT: put\[1\]: `to`: "ten" is not'),
        ({"put": [SID, {}]}, r"INVALID_ARGUMENT: put\[1\]: the object is empty"),
        ({"put": [{"sid": {**SID["sid"], "flavors": [99]}}]}, 'INVALID_ARGUMENT: .*"99" is not'),
        (
            {"put": [SID, {"sid": {"address": "fc00:0:1:d46::", "behavior": "End"}}]},
            r"INVALID_ARGUMENT: .* is also on line \d+ of the file",
        ),
        ({"put": [SID], "delete": [{"sid": {"address": "fc00:0:1:d46::"}}]}, "NOT_FOUND"),
        ({"put": [SID], "if_revision": 1 << 40}, "ABORTED: the revision is"),
        ({"put": [route(f"10.{n}.0.0/16", "ü" * 500) for n in range(30)]}, "INVALID_ARGUMENT"),
        ({"put": [{"policy": {"name": "x" * (17 << 20)}}]}, "OUT_OF_RANGE"),
    ],
    ids=[
        "policy",
        "prefix",
        "name",
        "empty",
        "enum",
        "clash",
        "delete",
        "revision",
        "long-error",
        "large",
    ],
)
def test_a_refused_batch_changes_nothing(api, batch, error):
    before = api.call("ListObjects"), api.rows("ListSids")
    with pytest.raises(RefusedError, match=f"^{error}"):
        api.call("Apply", **batch)
    assert (api.call("ListObjects"), api.rows("ListSids")) == before


def test_a_dry_run_tells_the_difference_and_a_repeat_has_none(api):
    planned = api.call("Apply", put=[SID, POLICY], dry_run=True)
    assert [it["object"] for it in planned["differences"]] == ["policy gold", "sid fc00:0:1:e::"]
    assert names(api) == []
    assert api.call("Apply", put=[SID, POLICY]) == planned
    again = api.call("Apply", put=[SID], delete=[STEERED], ignore_missing=True)
    assert (again["revision"], again.get("differences")) == (planned["revision"], None)
    api.call("Apply", put=[POLICY], replace_all=True, if_revision=planned["revision"])
    assert names(api) == ["gold"]


def test_pages_list_each_lasting_route_once_while_others_come_and_go(api):
    lasting = [f"10.{n}.0.0/16" for n in range(10, 210, 2)]
    api.call("Apply", put=[route(to) for to in lasting])
    listed, passing = [], []
    for number, page in enumerate(api.pages("ListRoutes", page_size=7)):
        assert len(page) <= 7
        listed += [row["to"] for row in page]
        # Before the cursor and after it, so that an offset would repeat routes or skip them.
        new = [route(f"10.{n}.{number}.0/24") for n in (1, 3, 205)[number % 3 :]]
        api.call("Apply", put=new, delete=passing)
        passing = new
    assert [to for to in listed if to.endswith("/16")] == lasting
    assert [row["to"] for row in api.rows("ListRoutes", within="10.8.0.0/14")] == lasting[:1]
    assert api.rows("ListRoutes", vrf="blue") == []


def test_every_list_is_the_same_in_pages_of_one(api):
    api.call("Apply", put=[SID, POLICY, {"policy": {**POLICY["policy"], "name": "bronze"}}])
    for name, key in ("Sids", "sid"), ("Policies", "name"), ("Drops", "reason"):
        whole = [row[key] for row in api.rows(f"List{name}")]
        assert len(whole) > 1
        assert [row[key] for (row,) in api.pages(f"List{name}", page_size=1)] == whole
    token = api.call("ListDrops", page_size=1)["next_page_token"]
    with pytest.raises(RefusedError, match="INVALID_ARGUMENT: `page_token`"):
        api.call("ListPolicies", page_token=token)


def test_a_watcher_gets_the_state_and_then_what_the_network_changes(api, pe1):
    api.call("Apply", put=[POLICY])
    events = api.events("SIDS", "POLICIES")
    first = [{"sid": {"sid": "fc00:0:1:d46::"}}, {"policy": {"up": True}}, {"synced": {}}]
    assert_subset(until(events, "synced"), first)
    pe1.ip("route delete fc00:0:2::/48")
    try:
        assert "up" not in next(events)["policy"]
    finally:
        pe1.ip("route add fc00:0:2::/48 via 2001:db8::2")
    assert next(events)["policy"]["up"]


def test_a_reader_that_stalls_holds_nothing_up_and_is_told(api, pe1):
    narrow = {"grpc.http2.bdp_probe": 0, "grpc.http2.lookahead_bytes": 1024}
    with Api(pe1, narrow) as slow:
        events = slow.events("ROUTES")
        until(events, "synced")
        # The first batch fills the transport's buffers, and the others the queue.
        api.call("Apply", put=[route(f"2001:db8:{n:x}::/48") for n in range(3000)])
        for n in range(300):
            api.call("Apply", put=[route(f"10.9.{n % 2}.0/24")], replace_all=True)
        until(events, "fell_behind")
        api.call("Apply", put=[route("10.7.0.0/16")])
        assert next(events) == {"route": {"vrf": "red", "to": "10.7.0.0/16"}}


def test_what_was_acknowledged_survives_kill_9_and_no_batch_is_half_there(lab, api, pe1):
    api.call("Apply", put=[POLICY, STEERED])
    acknowledged = []

    def keep_applying():
        for n in itertools.count():
            try:
                api.call("Apply", put=[route(f"2001:db8:{n + 1}:{i}::/64") for i in (1, 2, 3)])
            except RefusedError:
                return
            acknowledged.append(n)

    thread = threading.Thread(target=keep_applying)
    thread.start()
    try:
        wait_for("some batches", lambda: len(acknowledged) > 10)
    finally:
        pe1.srv6d.kill()
        thread.join()
    stored = pe1.path(f"{STATE_DIR}/api.json")
    stored.write_bytes(stored.read_bytes()[:100])
    pe1.srv6d.start()
    assert "api.json is damaged" in pe1.srv6d.process.log()
    kept = len(pe1.srv6d.show("routes --prefix 2001:db8::/32"))
    assert kept in (3 * len(acknowledged), 3 * len(acknowledged) + 3)
    lab["ce1"].wait_for_ping(CE2)


def test_beside_many_objects_a_batch_survives_kill_9_and_a_stop_leaves_all_in_api_json(api, pe1):
    stored, journal = (pe1.path(f"{STATE_DIR}/api.{it}") for it in ("json", "journal"))
    api.call("Apply", put=[route(f"2001:db8:{n:x}::/48") for n in range(500)])
    whole = stored.read_bytes()
    api.call("Apply", put=[POLICY], delete=[route("2001:db8:7::/48")])
    assert stored.read_bytes() == whole
    pe1.srv6d.kill()
    journal.write_bytes(journal.read_bytes()[:-20])
    pe1.srv6d.start()
    with Api(pe1) as again:
        assert {"gold", "2001:db8:7::/48 in VRF red"} & set(names(again)) == {"gold"}
        again.call("Apply", put=[STEERED])
    assert journal.exists()
    pe1.srv6d.stop()
    assert not journal.exists()
    assert len(json.loads(stored.read_text())["objects"]) == 501
    pe1.srv6d.start()


def test_a_full_disk_refuses_the_batch_and_loses_nothing(pe1):
    pe1.srv6d.stop()
    pe1.run("mkdir /run/small")
    pe1.run("mount -t tmpfs -o size=64k tmpfs /run/small")
    pe1.srv6d.start(pe1.srv6d.config().replace(STATE_DIR, "/run/small"))
    with Api(pe1) as api:
        api.call("Apply", put=[POLICY])
        assert pe1.attempt("dd if=/dev/zero of=/run/small/filler bs=4k count=17").returncode == 1
        with pytest.raises(RefusedError, match=r"RESOURCE_EXHAUSTED: .*api.json: No space left"):
            api.call("Apply", put=[STEERED])
        assert api.rows("ListRoutes") == []
    pe1.srv6d.kill()
    pe1.srv6d.start()
    with Api(pe1) as api:
        assert names(api) == ["gold"]
        pe1.path("/run/small/filler").unlink()
        api.call("Apply", put=[STEERED])


def test_an_object_that_the_file_displaced_is_shown_and_can_be_deleted(api, pe1):
    api.call("Apply", put=[SID, route("10.2.0.0/24")])
    clashing = pe1.srv6d.config() + '[[sid]]\naddress = "fc00:0:1:e::"\nbehavior = "End"\n'
    pe1.srv6d.configure(clashing)
    for words in ["check", "--diff", "--config", CONFIG], ["reload"]:
        done = pe1.attempt([binary("srv6d"), *words])
        assert done.returncode == 1
        assert "the API's sid fc00:0:1:e::: SID fc00:0:1:e::/128 is also on line" in done.stderr

    pe1.srv6d.stop()
    pe1.srv6d.start(wait=False)
    pe1.srv6d.expect("routes", [{"to": "10.2.0.0/24", "installed": True}])
    assert "is set aside" in pe1.srv6d.get("/ready")[1]
    (aside,) = pe1.srv6d.show("objects --problems")
    assert list(aside) == ["kind", "name", "origin", "keys", "problem"]
    assert aside["keys"] == SID["sid"]
    outcome = json.loads(pe1.srv6d.cli("delete", "sid", aside["name"], "--json"))
    assert [it["action"] for it in outcome["differences"]] == ["remove"]
    assert pe1.srv6d.ready()
