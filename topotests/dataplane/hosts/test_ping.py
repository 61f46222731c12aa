"""`srv6d ping`, on a host that runs no daemon."""

import json
import re
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from topotests.lib import assert_subset, binary, scaled

from .topology import CLIENT, DT6, END1, END2, PSP, R1, R2, SERVER, P

VIA = f"--segments {END1},{END2}"
UNROUTED = "fc00:0:7:e::"


def command(arguments):
    patience = [] if "--timeout" in arguments else ["--timeout", str(scaled(10))]
    return [binary("srv6d"), "ping", "--interval", "0.01", *patience, *arguments.split()]


def ping(node, arguments, status=0):
    done = node.attempt(command(arguments))
    assert (done.returncode, done.stderr) == (status, ""), done.stdout
    return json.loads(done.stdout) if "--json" in arguments else done.stdout


def without_times(text):
    return re.sub(r"\d+\.\d{3}", "T", text).splitlines()


def hops(trace):
    """Each hop's router, active segment and segments left, on which its probes must agree."""

    def place(probe):
        error = probe["error"] or {}
        return probe["from"], error.get("active_segment"), error.get("segments_left")

    assert [hop["hop"] for hop in trace["hops"]] == list(range(1, len(trace["hops"]) + 1))
    places = [set(map(place, hop["probes"])) for hop in trace["hops"]]
    return [only for (only,) in places]


def test_requests_take_the_segments_and_are_answered(net):
    with net.detour.capture() as detour:
        text = ping(net.client, f"{SERVER} {VIA} --count 2 --size 100")
    assert without_times(text) == [
        f"PING {SERVER} via {END1},{END2}, 100 data bytes",
        f"108 bytes from {SERVER}: icmp_seq=1 time=T ms",
        f"108 bytes from {SERVER}: icmp_seq=2 time=T ms",
        f"--- {SERVER} ping statistics ---",
        "2 packets transmitted, 2 received, 0% packet loss",
        "rtt min/avg/max/mdev = T/T/T/T ms",
    ]
    fields = "ipv6.plen", "ipv6.routing.srh.addr", "icmpv6.checksum.status"
    assert detour.fields("icmpv6.type == 128", *fields) == 2 * [
        [str(8 + 3 * 16 + 8 + 100), f"{SERVER},{END2},{END1}", "1"]
    ]


@pytest.mark.parametrize("options", ["", VIA, f"{VIA} --size 0", f"{VIA} --size 4000"])
def test_json_has_each_probe_and_the_summary(net, options):
    report = ping(net.client, f"{SERVER} {options} --json")
    assert_subset(report, {"sent": 5, "received": 5, "errors": 0, "loss_percent": 0})
    assert (report["destination"], report["segments"]) == (SERVER, [END1, END2] if options else [])
    assert [(probe["sequence"], probe["from"]) for probe in report["probes"]] == [
        (sequence, SERVER) for sequence in range(1, 6)
    ]
    times = [probe["rtt_ms"] for probe in report["probes"]]
    assert (report["rtt_ms"]["min"], report["rtt_ms"]["max"]) == (min(times), max(times))


@pytest.mark.parametrize("options", ["", f"--segments {END1}"])
def test_the_destination_may_be_a_sid(net, options):
    assert ping(net.client, f"{END2} {options} --json")["received"] == 5
    trace = ping(net.client, f"{END2} {options} --traceroute --json")
    assert [router for router, *_ in hops(trace)] == [R1, P, END2]


def test_a_router_pings_its_own_sid_and_through_it(net):
    before = net.r1.srv6d.sid_packets(END1)
    assert ping(net.r1, f"{END1} --source {R1} --json")["received"] == 5
    with net.detour.capture() as detour:
        assert ping(net.r1, f"{SERVER} {VIA} --source {R1} --json")["received"] == 5
    assert detour.fields("icmpv6.type == 128", "ipv6.routing.segleft") == 5 * [["0"]]
    assert net.r1.srv6d.sid_packets(END1) == before + 10


def test_the_routers_own_way_to_its_sids_is_closed_to_other_interfaces(net):
    before = net.r1.srv6d.sid_packets(END1)
    net.client.ip(f"route add {END1} via 2001:db8:6::1")
    try:
        with net.r1.srv6d.dropping("unlisted-interface", 5):
            assert ping(net.client, f"{END1} --timeout 0.1 --json", status=1)["received"] == 0
    finally:
        net.client.ip(f"route delete {END1}")
    assert net.r1.srv6d.sid_packets(END1) == before


def test_a_router_pings_from_a_chosen_address(net):
    with net.detour.capture() as detour:
        report = ping(net.r1, f"{SERVER} --segments {END2} --source {R1} --json")
    assert report["received"] == 5
    assert detour.fields("icmpv6.type == 128", "ipv6.src") == 5 * [[R1]]


def test_a_namespace_vrf_is_entered(net):
    red = net.client.add_vrf("red")
    red.ip("address add 2001:db8:ed::1/128 dev lo")
    assert ping(net.client, "2001:db8:ed::1 --vrf red --json")["received"] == 5
    assert ping(net.client, "2001:db8:ed::1 --json", status=1)["received"] == 0


def test_two_at_once_take_only_their_own_answers(net):
    with ThreadPoolExecutor() as background:
        broken = f"{SERVER} --segments {UNROUTED} --count 20 --json"
        failing = background.submit(ping, net.client, broken, status=1)
        working = ping(net.client, f"{SERVER} {VIA} --count 20 --json")
    assert_subset(working, {"received": 20, "errors": 0})
    assert_subset(failing.result(), {"received": 0, "errors": 20})


@pytest.mark.parametrize(
    ("options", "router", "error"),
    [
        (
            f"--segments {END1},{UNROUTED}",
            P,
            {"name": "no-route", "type": 1, "code": 0, "active_segment": UNROUTED},
        ),
        (
            f"--segments {END1},{DT6}",
            R2,
            # RFC 8986, 4.6: it points at Segments Left.
            {"name": "bad-header-field", "pointer": 43, "active_segment": DT6, "segments_left": 1},
        ),
        (f"{VIA} --max-hops 2", P, {"name": "hop-limit-exceeded", "active_segment": END2}),
    ],
)
def test_an_icmp_error_is_named_with_its_segment(net, options, router, error):
    report = ping(net.client, f"{SERVER} {options} --count 2 --json", status=1)
    assert_subset(report, {"received": 0, "errors": 2, "loss_percent": 100, "rtt_ms": None})
    assert_subset(report["probes"], 2 * [{"from": router, "error": error}])


def test_packet_too_big_gives_the_mtu(net):
    net.p.ip(f"route add fc00:0:8::/48 via {R2} mtu lock 1300")
    text = ping(net.client, f"{SERVER} --segments {END1},fc00:0:8:: -c 1 -s 1300", status=1)
    assert text.splitlines()[1::2] == [
        f"From {P} icmp_seq=1 packet-too-big (type 2, code 0, mtu 1300), "
        "segment fc00:0:8:: (1 left)",
        "1 packets transmitted, 0 received, +1 errors, 100% packet loss",
    ]


def test_a_host_without_seg6_enabled_answers_only_after_psp(net):
    net.server.sysctl("net.ipv6.conf.detour.seg6_enabled", 0)
    try:
        text = ping(net.client, f"{SERVER} {VIA} --count 1 --timeout 0.2", status=1)
        assert ping(net.client, f"{SERVER} --segments {END1},{PSP} --json")["received"] == 5
    finally:
        net.server.sysctl("net.ipv6.conf.detour.seg6_enabled", 1)
    assert text.splitlines()[1::2] == [
        "No answer for icmp_seq=1",
        "1 packets transmitted, 0 received, 100% packet loss",
    ]


def test_an_interrupt_prints_the_summary(net):
    process = net.client.spawn("ping", command(f"{SERVER} {VIA} --count 60000"))
    process.wait_for_log("icmp_seq=3 ")
    process.signal(signal.SIGINT)
    assert process.wait() == 0
    assert "rtt min/avg/max/mdev" in process.log()


@pytest.mark.parametrize(
    ("node", "arguments", "message"),
    [
        ("client", f"{SERVER} --source 2001:db8:bad::1", "cannot send from 2001:db8:bad::1"),
        ("client", f"{SERVER} --vrf blue", "no VRF device or network namespace named blue"),
        ("client", f"{SERVER} --vrf eth0", "no VRF device or network namespace named eth0"),
        ("client", f"{SERVER} --segments ff02::1", "ff02::1 is not an IPv6 unicast address"),
        ("client", "ff02::1", "ff02::1 is not an IPv6 unicast address"),
        ("client", f"{SERVER} {VIA} --size 65535", "Message too long"),
        ("client", f"{SERVER} --timeout NaN", "from 0 to 3600"),
        ("p", f"{CLIENT} --segments {UNROUTED}", f"cannot send to {UNROUTED}: Network is unreach"),
    ],
)
def test_what_cannot_be_sent_exits_with_2(net, node, arguments, message):
    done = getattr(net, node).attempt(command(arguments))
    assert done.returncode == 2
    assert message in done.stderr


def test_traceroute_shows_the_active_segment_at_each_hop(net):
    trace = ping(net.client, f"{SERVER} {VIA} --traceroute --json")
    assert trace["reached"]
    assert [len(hop["probes"]) for hop in trace["hops"]] == [3, 3, 3, 3]
    # RFC 8986, 4.1: an End checks the hop limit before it moves to the next segment.
    assert hops(trace) == [(R1, END1, 2), (P, END2, 1), (R2, END2, 1), (SERVER, None, None)]


def test_traceroute_without_segments_takes_the_short_way(net):
    trace = ping(net.client, f"{SERVER} --traceroute --json")
    assert hops(trace) == [(R1, SERVER, None), (SERVER, None, None)]


def test_traceroute_stops_at_the_segment_that_has_no_route(net):
    text = ping(net.client, f"{SERVER} --segments {END1},{UNROUTED} --traceroute -c 2", status=1)
    assert without_times(text)[1:] == [
        f" 1  {R1}  segment {END1} (2 left)  T ms  T ms",
        f" 2  {P}  segment {UNROUTED} (1 left)  no-route (type 1, code 0)  T ms  T ms",
    ]


def test_traceroute_goes_on_past_silence_up_to_its_limit(net):
    net.r1.ip("route add blackhole fc00:0:9::/48")
    options = "--segments fc00:0:9:: --traceroute --count 2 --max-hops 3 --timeout 0.1"
    text = ping(net.client, f"{SERVER} {options}", status=1)
    assert text.splitlines()[2:] == [" 2  *  *", " 3  *  *"]


@pytest.mark.parametrize(
    ("sid", "options", "before"),
    [(END1, "", []), (END2, "", [R1, P]), (DT6, "-U", [R1, P]), (PSP, "-I", [R1, P])],
)
def test_the_real_traceroute_ends_at_a_sid(net, sid, options, before):
    """RFC 9259. A mark such as `!H` would say that the SID was not reached."""
    output = net.client.run(f"traceroute -6 -n -q 1 -N 1 -m 5 -w {scaled(2)} {options} {sid}")
    hops = [f"{hop:2}  {address}  T ms" for hop, address in enumerate([*before, sid], 1)]
    assert without_times(output)[1:] == hops
