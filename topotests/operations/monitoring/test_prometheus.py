"""A real Prometheus scrapes srv6d, and its answers match what was sent."""

import json
import math
import re
import socket
import subprocess
from pathlib import Path

import pytest

from topotests.lib import traffic, wait_for
from topotests.lib._shared.l3vpn.topology import EAST, WEST
from topotests.lib._shared.peer import Peer, route
from topotests.lib.paths import CHECKOUT

from .prometheus import ALERTS, Prometheus

POLICY = 'go"ld},x="\\ä'
SIZE = 200
IPV4_UDP, IPV6_UDP = 20 + 8, 40 + 8
# The outer header, without an SRH as pe1 sends it, and with one of one segment as pe2 does.
REDUCED, OUTER = 40, 40 + 8 + 16
DASHBOARD = json.loads((CHECKOUT / "packaging/dashboard.json").read_text())


@pytest.fixture(scope="module")
def prometheus(lab):
    prometheus = Prometheus(lab["pe1"])
    prometheus.expect("up", 1)
    return prometheus


def expect_traffic(lab, prometheus, send, *expected):
    """Each of `expected` is a pair of metrics, its labels, and the size of one packet there."""
    srv6d = lab["pe1"].srv6d
    series = [
        (f"srv6d_{name}_{unit}_total", labels, each)
        for name, labels, size in expected
        for unit, each in (("packets", 1), ("bytes", size))
    ]
    before = [srv6d.metric(name, **labels) for name, labels, _ in series]
    sent = send()
    for (name, labels, each), earlier in zip(series, before, strict=True):
        selector = ",".join(f'{key}="{value}"' for key, value in labels.items())
        prometheus.expect(f"sum({name}{{{selector}}}) - {earlier}", sent * each)


def datagrams(lab, near, far, version):
    ends = lab[near.ce], lab[far.ce], far.ce_address[version]
    return lambda: traffic.stream(*ends, rounds=3, flows=32, burst=4, size=SIZE)


def test_a_vpn_counts_what_it_sends_and_what_its_sid_receives(lab, prometheus):
    inner = SIZE + IPV4_UDP
    sending = datagrams(lab, WEST, EAST, 4)
    expect_traffic(
        lab,
        prometheus,
        sending,
        ("encapsulated", {"vrf": "red"}, inner),
        ("interface_received", {"interface": "red/cust0"}, 14 + inner),
        ("interface_sent", {"interface": "core1"}, 14 + REDUCED + inner),
        ("worker_received", {}, 14 + inner),
    )
    expect_traffic(
        lab,
        prometheus,
        datagrams(lab, EAST, WEST, 4),
        ("sid", {"behavior": "End.DT4", "vrf": "red"}, OUTER + inner),
        ("vpn_decapsulated", {"vrf": "red"}, OUTER + inner),
    )


def test_a_policy_counts_each_packet_once_and_on_the_list_that_it_took(lab, prometheus):
    inner = SIZE + IPV6_UDP
    sending = datagrams(lab, WEST, EAST, 6)
    expect_traffic(lab, prometheus, sending, ("policy", {}, inner), ("segment_list", {}, inner))
    through_end = lab["pe2"].srv6d.sid_packets("fc00:0:2:e::")
    assert through_end > 0
    packets = "srv6d_segment_list_packets_total"
    prometheus.expect(f'{packets}{{segments="fc00:0:2:e::,fc00:0:2:d6::"}}', through_end)
    prometheus.expect(f'{packets}{{segments="fc00:0:2:bad::"}}', 0)
    prometheus.expect('srv6d_segment_list_active{segments="fc00:0:2:bad::"}', 0)
    prometheus.expect("srv6d_segment_list_active", 1, 1, 0)


def frames(lab, site, count):
    def send():
        lab[site.ce].interface("eth1").send([b"\2" * 12 + b"\x88\xb5" + bytes(SIZE - 14)] * count)
        return count

    return send


def test_a_line_counts_each_way(lab, prometheus):
    for site, count, name in ((WEST, 70, "l2vpn_encapsulated"), (EAST, 50, "l2vpn_decapsulated")):
        expect_traffic(lab, prometheus, frames(lab, site, count), (name, {"l2vpn": "wire"}, SIZE))
    prometheus.expect("srv6d_l2vpn_up", 1)


def send_unroutable(lab, count):
    with lab["ce1"].open_socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        for _ in range(count):
            sender.sendto(b"", ("10.99.0.1", 9))


def test_drops_are_counted_by_reason(lab, prometheus):
    before = lab["pe1"].srv6d.drops()["no-route"]
    send_unroutable(lab, 25)
    prometheus.expect('srv6d_dropped_packets_total{reason="no-route"}', before + 25)


def test_a_name_with_quotes_and_braces_arrives_as_it_is(prometheus):
    (labels,) = prometheus.series("srv6d_policy_up")
    assert labels["policy"] == POLICY
    assert "x" not in labels


def test_bgp_routes_are_counted_and_timed_but_get_no_series(lab, prometheus):
    srv6d = lab["pe1"].srv6d
    series = len(srv6d.get("/metrics")[1].splitlines())
    timed = srv6d.metric("srv6d_update_duration_seconds_count", source="bgp")
    other = '{neighbor="fd00:1::3"}'
    with Peer(lab["pe2"], "fd00:1::3") as peer:
        peer.establish()
        peer.send(b"".join(route(f"10.3.{n}.0/24") for n in range(200)))
        peer.send(route("10.4.0.0/24", origin="400101 07"))
        prometheus.expect('srv6d_routes{vrf="red",origin="bgp"}', 201)
        prometheus.expect(f"srv6d_bgp_neighbor_update_errors_total{other}", 1, 0)
        prometheus.expect(f"srv6d_bgp_neighbor_received_prefixes{other}", 200)
        prometheus.expect(f"srv6d_bgp_neighbor_state{other}", 6)
        prometheus.expect(f"srv6d_bgp_neighbor_received_messages_total{other}", 1, 201, 0, 1, 0)
        assert len(srv6d.get("/metrics")[1].splitlines()) == series
    prometheus.expect(f"srv6d_bgp_neighbor_established{other}", 0)
    prometheus.expect(f"srv6d_bgp_neighbor_sessions_total{other}", 1)
    assert srv6d.metric("srv6d_update_duration_seconds_count", source="bgp") > timed
    assert srv6d.metric("srv6d_update_duration_seconds_count", source="api") == 0


def test_the_loss_of_zebra_shows_and_raises_its_alert(lab, prometheus):
    frr = lab["pe1"].frr
    version = frr.release.version.removesuffix(".0")
    prometheus.expect(f'srv6d_frr_info{{version="{version}"}}', 1)
    # The second neighbor is away. Nothing else about a healthy router has begun to raise an alert.
    prometheus.expect('ALERTS{alertname="Srv6dBgpSessionDown"}', 1)
    prometheus.expect('ALERTS{alertname!~"Srv6dBgp.*"}')
    frr.daemons["zebra"].kill()
    prometheus.expect('srv6d_zapi_state{state="connecting"}', 1)
    prometheus.expect('srv6d_zapi_errors_total{kind="connect"} > bool 0', 1)
    prometheus.expect('ALERTS{alertname="Srv6dZebraDisconnected"}', 1)
    frr.start_daemons("zebra")
    prometheus.expect("srv6d_zapi_sessions_total", 2)
    prometheus.expect("srv6d_frr_connected", 1)


def test_every_query_of_the_dashboard_finds_data(lab, prometheus):
    send_unroutable(lab, 1)
    # A quantile has no value without an update since the first scrape.
    lab["pe1"].ip("route add fc00:0:7::/48 via fd00:1::2")
    settings = lab["pe1"].srv6d.config()
    lab["pe1"].srv6d.reload(f'{settings}[[sid]]\naddress = "fc00:0:1:7::"\nbehavior = "End"\n')
    queries = [it["expr"] for panel in DASHBOARD["panels"] for it in panel.get("targets", [])]
    assert len(queries) > 20

    (routers,) = (it for it in DASHBOARD["templating"]["list"] if it["name"] == "instance")
    metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", routers["query"]).groups()
    (instance,) = prometheus.ask(f"label/{label}/values", **{"match[]": metric})
    for query in queries:
        asked = query.replace("$instance", instance).replace("$__rate_interval", "5m")
        wait_for(asked, lambda q=asked: any(math.isfinite(it) for _, it in prometheus.query(q)))


def test_the_kernel_back_end_has_no_series_for_what_it_cannot_count(lab):
    srv6d = lab.router("r3").srv6d
    policy = '[[policy]]\nname = "gold"\n[[policy.candidate]]\nsegments = ["fc00:0:2::"]\n'
    srv6d.start(f'dataplane = "kernel"\n[frr]\nenabled = false\n{policy}')
    assert len(srv6d.samples("srv6d_segment_list_active")) == 1
    page = srv6d.get("/metrics")[1]
    assert re.findall(r"^srv6d_\w+_bytes_total|^srv6d_(?:frr|zapi|fpm)_\w+", page, re.M) == []


def test_promtool_finds_nothing_to_fault(lab):
    page = lab["pe1"].srv6d.get("/metrics")[1]
    verdict = lab["pe1"].attempt("promtool check metrics", stdin=page)
    assert (verdict.returncode, verdict.stdout + verdict.stderr) == (0, "")


def test_the_manual_lists_exactly_the_metrics_and_their_labels(prometheus):
    documented = {}
    for line in (CHECKOUT / "docs/metrics.md").read_text().splitlines():
        if line.startswith("| `srv6d_"):
            names, labels = (set(re.findall(r"`(\w+)`", cell)) for cell in line.split("|")[1:3])
            documented |= dict.fromkeys(names, labels)
    served = {}
    for labels in prometheus.series('{__name__=~"srv6d_.*"}'):
        name = re.sub("_(bucket|sum|count)$", "", labels.pop("__name__"))
        served.setdefault(name, set()).update(labels.keys() - {"job", "instance", "le"})
    assert served == documented
    assert set(re.findall(r"srv6d_\w+(?<!_bucket)\b", ALERTS.read_text())) <= served.keys()


def test_promtool_tests_every_alert():
    cases = Path(__file__).with_name("alerts_test.yml")
    done = subprocess.run(["promtool", "test", "rules", cases], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    alerts = set(re.findall(r"- alert: (\w+)", ALERTS.read_text()))
    assert set(re.findall(r"alertname: (\w+)", cases.read_text())) == alerts
    manual = (CHECKOUT / "docs/metrics.md").read_text()
    assert set(re.findall(r"`(Srv6d\w+)`", manual)) == alerts
