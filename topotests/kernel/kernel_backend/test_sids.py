"""The kernel back end's SIDs, as ip shows them and as they treat real packets."""

import pytest

from topotests.lib import assert_subset
from topotests.lib._shared import frames as f
from topotests.lib._shared.bench import (
    CORE0,
    CORE1,
    CORE2,
    CUST,
    EDGE,
    REMOTE,
    SOURCE,
    TABLE,
    Frame,
    probe,
)
from topotests.lib._shared.programs import pin_program

pytestmark = pytest.mark.seg6

END, NEXT, BOUND = "fc00:0:1:e::", "fc00:0:2:e::", "fc00:0:3:e::"
INNER = {version: probe(CORE0.behind[version], CUST.behind[version]) for version in (4, 6)}
INNER_FRAME = bytes.fromhex("020000000a0b 020000000c0d 0800") + INNER[4]
CSID = {"flavors": ["next-csid"], "lblen": 32, "nflen": 16}


def on_the_way(sid, then=NEXT, left=1, hops=64):
    header = f.srh([sid, then], left, f.IPV4)
    return f.ip(REMOTE, sid if left else then, f.ROUTING, header + INNER[4], hops)


def bare(to, inner=INNER[4], hops=64):
    return f.ip(REMOTE, to, f.protocol_of(inner), inner, hops)


def advances(sid, exit, then=NEXT):
    return sid, on_the_way(sid, then), exit.outbound(on_the_way(sid, then, left=0, hops=63))


def decapsulates(sid, version, exit):
    return sid, bare(sid, INNER[version]), exit.outbound(f.aged(INNER[version]))


def shifts(csid, exit):
    shifted = exit.outbound(bare("fcbb:bb00:2:7::", hops=63))
    return f"fcbb:bb00:{csid}::/48", bare(f"fcbb:bb00:{csid}:2:7::"), shifted


def pops(sid):
    return sid, on_the_way(sid), CORE1.outbound(bare(NEXT, hops=63))


def bridges(sid):
    return sid, f.ip(REMOTE, sid, f.ETHERNET, INNER_FRAME), Frame(EDGE.name, INNER_FRAME)


def inserts(sid):
    payload = f.srh([BOUND, sid], 1, f.ROUTING) + on_the_way(sid)[40:]
    return sid, on_the_way(sid), CORE2.outbound(f.ip(REMOTE, BOUND, f.ROUTING, payload, 63))


def binds(sid):
    payload = f.srh([BOUND], 0, f.IPV6) + on_the_way(sid, left=0)
    return sid, on_the_way(sid), CORE2.outbound(f.ip(SOURCE, BOUND, f.ROUTING, payload, 63))


# What ip shows, then the SID, a packet for it and the frame that comes out.
ACTIONS = [
    ({"action": "End"}, *advances(END, CORE1)),
    ({"action": "End", "flavors": ["psp"]}, *pops("fc00:0:1:e1::")),
    ({"action": "End", **CSID}, *shifts("1", CORE1)),
    ({"action": "End.X", "nh6": CORE2.neighbor[6]}, *advances("fc00:0:1:e2::", CORE2)),
    ({"action": "End.X", **CSID}, *shifts("e002", CORE2)),
    ({"action": "End.T", "table": str(TABLE)}, *advances("fc00:0:1:e3::", CUST, CUST.behind[6])),
    ({"action": "End.DX2", "oif": "edge0"}, *bridges("fc00:0:1:c2::")),
    ({"action": "End.DX4", "nh4": CORE2.neighbor[4]}, *decapsulates("fc00:0:1:c4::", 4, CORE2)),
    ({"action": "End.DX6", "nh6": CORE2.neighbor[6]}, *decapsulates("fc00:0:1:c6::", 6, CORE2)),
    ({"action": "End.DT4", "vrftable": str(TABLE)}, *decapsulates("fc00:0:1:d4::", 4, CUST)),
    ({"action": "End.DT6", "vrftable": str(TABLE)}, *decapsulates("fc00:0:1:d6::", 6, CUST)),
    ({"action": "End.DT46", "vrftable": str(TABLE)}, *decapsulates("fc00:0:1:d46::", 4, CUST)),
    ({"action": "End.DT46"}, *decapsulates("fc00:0:1:d46::", 6, CUST)),
    ({"action": "End.B6", "srh": {"segs": [BOUND]}}, *inserts("fc00:0:1:b1::")),
    ({"action": "End.B6.Encaps", "srh": {"segs": [BOUND]}}, *binds("fc00:0:1:b6::")),
]


@pytest.mark.parametrize(
    ("shown", "sid", "packet", "result"),
    ACTIONS,
    ids=["-".join([shown["action"], *shown.get("flavors", [])]) for shown, *_ in ACTIONS],
)
def test_each_action_and_flavour(bench, shown, sid, packet, result):
    (route,) = bench.ip_json(f"-statistics -6 route show {sid}")
    assert_subset(route, {"protocol": "86", "encap": {"stats64": {}, **shown}})
    (frame,) = bench.forward(CORE0.inbound(packet))
    if shown["action"] == "End.B6.Encaps":
        frame = frame.carrying(f.with_label(frame.packet, 0))
    assert frame == result


def test_end_bpf_runs_the_pinned_program(bench):
    passing, dropping = "fc00:0:1:f0::", "fc00:0:1:f2::"
    bench.router.run("mount --mkdir -t bpf bpf /run/bpf")
    entries = []
    for sid, verdict in ((passing, 0), (dropping, 2)):
        pin_program(bench.router.path(f"/run/bpf/{verdict}"), verdict)
        entries.append(f'address = "{sid}", behavior = "End.BPF", program = "/run/bpf/{verdict}"')
    with bench.also("sid", *entries):
        assert_subset(bench.ip_json(f"-6 route show {passing}"), [{"encap": {"action": "End.BPF"}}])
        _, packet, result = advances(passing, CORE1)
        assert bench.forward(CORE0.inbound(packet)) == [result]
        assert bench.forward(CORE0.inbound(on_the_way(dropping))) == []


def test_what_linux_lacks_is_refused_by_name(bench):
    def appliance(core):
        return f'interface = "core{core}", nexthop-mac = "02:00:00:00:00:01"'

    lacking = {
        "usd": 'behavior = "End", flavors = ["usd"]',
        "End.B6.Encaps.Red": f'behavior = "End.B6.Encaps.Red", segments = ["{BOUND}"]',
        "End.DX2V": 'behavior = "End.DX2V", circuits = [{ carried-vlan = 1, interface = "edge0" }]',
        "End.AN.NF": 'behavior = "End.AN.NF"',
        "End.AS": f'behavior = "End.AS", inner = "ipv4", segments = ["{BOUND}"], {appliance(1)}',
        "End.AD": f'behavior = "End.AD", inner = "ipv6", {appliance(1)}',
        "End.AM": f'behavior = "End.AM", {appliance(2)}',
    }
    sids = {name: f"fc00:0:1:a{n}::" for n, name in enumerate(lacking)}
    with bench.also("sid", *(f'address = "{sids[it]}", {lacking[it]}' for it in lacking)):
        problems = {row["sid"]: row["problem"] for row in bench.srv6d.show("sids")}
        for name, sid in sids.items():
            assert name in problems[sid]
            assert "fast path" in problems[sid]
            assert bench.ip_json(f"-6 route show {sid}") == []


def test_the_kernels_counters_show_in_the_cli_and_the_metrics(bench):
    def counted():
        (row,) = (row for row in bench.srv6d.show("sids") if row["sid"] == END)
        for unit in ("packets", "bytes"):
            assert (
                bench.srv6d.metric(f"srv6d_sid_{unit}_total", sid=END, behavior="End") == row[unit]
            )
        return row["packets"], row["bytes"]

    packets, size = counted()
    with bench.srv6d.dropping("sid-error", 2):
        bench.exchange(list(map(CORE0.inbound, [on_the_way(END)] * 5 + [bare(END)] * 2)))
    assert counted() == (packets + 5, size + 5 * len(on_the_way(END)))


@pytest.mark.parametrize(
    ("port", "passing"),
    [(CORE2, {None, "eleven", "wrong"}), (CORE0, {None, "eleven"}), (CORE1, {"eleven"})],
    ids=["ignore", "verify", "require"],
)
def test_each_interface_has_its_hmac_policy(bench, port, passing):
    def passes(secret):
        header = f.srh([END, EDGE.behind[6]], 1, f.IPV4)
        header = f.signed(header, REMOTE, 11, "sha256", secret) if secret else header
        return bench.forward(port.inbound(f.ip(REMOTE, END, f.ROUTING, header + INNER[4])))

    assert set(filter(passes, [None, "eleven", "wrong"])) == passing


def test_an_external_interface_reaches_no_sid(bench):
    with bench.srv6d.dropping("external"):
        assert bench.forward(EDGE.inbound(on_the_way(END))) == []
