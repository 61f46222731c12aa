"""`srv6d trace`, against captures at the far end and against tshark."""

import json
import signal
import socket

import pytest

from topotests.lib import binary, wait_for
from topotests.lib._shared.api_client import route

pytestmark = pytest.mark.taps_routers

CE1, CE2 = "10.1.0.2", "10.2.0.2"
FAR_SID = "fc00:0:2:d46::"
PCAPNG = "/run/trace.pcapng"
FROM_CE1 = f"packet -i red/cust0 --from {CE1} --to {CE2}"


@pytest.fixture(autouse=True)
def _vpn(lab, api):
    api.call("Apply", put=[route("10.2.0.0/24")])
    lab["ce1"].wait_for_ping(CE2)


def start(pe1, options):
    process = pe1.spawn("trace", [binary("srv6d"), "trace", *options.split()])
    process.wait_for_log("Tracing the next")
    return process


def packets(process):
    assert process.wait() == 0, process.log()
    return [json.loads(line) for line in process.log().splitlines() if line.startswith("{")]


def described(pe1, options):
    return json.loads(pe1.srv6d.cli("trace", *options.split(), "--json"))


def send(lab, *destinations):
    with lab["ce1"].open_socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        for destination in destinations:
            sender.sendto(b"traced", destination)


def tshark(pe1, *fields):
    checksums = ["-oip.check_checksum:TRUE", "-otcp.check_checksum:TRUE"]
    options = [*checksums, "-Tfields", *(f"-e{field}" for field in fields)]
    return [line.split("\t") for line in pe1.run(["tshark", "-nr", PCAPNG, *options]).splitlines()]


def test_it_follows_the_next_packets_that_match_as_they_really_left(lab, pe1):
    trace = start(pe1, f"-c 3 -i red/cust0 --protocol udp --port 7000 --json -w {PCAPNG}")
    with lab["pe2"].interface("core0").capture() as wire:
        send(lab, *[(CE2, 7001), (CE2, 7000)] * 5)
        traced = packets(trace)
        assert [it["verdict"] for it in traced] == ["send"] * 3
        for it in traced:
            assert it["received"]["summary"].endswith("> 7000")
            assert {"lookup", "encapsulate"} <= {step["stage"] for step in it["steps"]}
        sent = {bytes.fromhex(it["sent"][0]["frame"]) for it in traced}
        wait_for("the traced frames", lambda: sent <= set(wire.frames()))

    where = "frame.interface_name", "frame.packet_flags_direction"
    rows = tshark(pe1, *where, "ipv6.dst", "udp.dstport", "frame.time_epoch", "frame.comment")
    there_and_on = [
        ["red/cust0", "0x00000001", "", "7000"],
        ["core0", "0x00000002", FAR_SID, "7000"],
    ]
    assert [row[:4] for row in rows] == there_and_on * 3
    assert int(rows[0][4].replace(".", "")) == traced[0]["time_nanoseconds"]
    assert traced[0]["steps"][-1]["detail"] in rows[0][5]


def test_it_finds_the_drops_among_good_packets(lab, pe1):
    trace = start(pe1, f"-c 1 --dropped --from {CE1}")
    send(lab, (CE2, 7000), ("10.99.0.1", 7000))
    assert trace.wait() == 0
    lines = [line.split(maxsplit=1) for line in trace.log().splitlines()]
    assert any(stage == "in" and "> 10.99.0.1 | UDP" in text for stage, text in lines)
    assert any(stage == "drop" and text.startswith("no-route") for stage, text in lines)


def test_ctrl_c_leaves_a_whole_file_and_a_killed_client_frees_the_trace(lab, pe1):
    trace = start(pe1, f"-c 100 -i red/cust0 --port 7000 -w {PCAPNG}")
    send(lab, (CE2, 7000))
    trace.wait_for_log("Packet 1 ")
    second = pe1.attempt([binary("srv6d"), "trace", "-w", PCAPNG])
    assert (second.returncode, second.stdout) == (1, "")
    trace.signal(signal.SIGINT)
    assert trace.wait() == 0
    assert trace.log().endswith("1 packet traced.\n")
    assert tshark(pe1, "udp.dstport") == [["7000"]] * 2

    start(pe1, "--port 1").kill()
    last = start(pe1, "--port 1")
    pe1.srv6d.stop()
    assert last.wait() == 1
    assert "srv6d has stopped" in last.log()


def test_a_described_packet_is_followed_and_neither_sent_nor_counted(lab, pe1):
    before = pe1.srv6d.metric("srv6d_encapsulated_packets_total", vrf="red")
    with lab["pe2"].interface("core0").capture() as wire:
        traced = described(pe1, f"{FROM_CE1} --protocol tcp --port 7002 -w {PCAPNG}")
        assert (traced["verdict"], traced["worker"]) == ("send", None)
        assert f"segments {FAR_SID} left 0 | {CE1} > {CE2} | TCP" in traced["sent"][0]["summary"]
        assert pe1.srv6d.metric("srv6d_encapsulated_packets_total", vrf="red") == before
        send(lab, (CE2, 7000))
        wire.wait_for(lambda packet: b"traced" in bytes(packet))
        assert bytes.fromhex(traced["sent"][0]["frame"]) not in wire.frames()
    rows = tshark(pe1, "ip.ttl", "ip.checksum.status", "tcp.checksum.status", "tcp.dstport")
    assert rows == [["64", "1", "1", "7002"], ["63", "1", "1", "7002"]]
    again = described(pe1, f"packet -i red/cust0 --hex {traced['received']['frame']}")
    assert again["steps"] == traced["steps"]


def test_the_verdict_of_a_packet_that_causes_an_error_is_its_drop(pe1):
    traced = described(pe1, f"{FROM_CE1} --hop-limit 1")
    assert (traced["verdict"], traced["steps"][-1]["stage"]) == ("drop", "send")
    assert traced["sent"][0]["summary"].endswith(f"> {CE1} | ICMP type 11 code 0")


def test_a_described_packet_can_come_with_segments(pe1):
    inner = f"--from {CE2} --to {CE1} --protocol icmp -w {PCAPNG}"
    traced = described(
        pe1, f"packet -i core0 {inner} --segments fc00::1,fc00:0:1:d46:: --segments-left 0"
    )
    assert any("End.DT46" in step["detail"] for step in traced["steps"])
    assert traced["sent"][0]["interface"] == "red/cust0"
    rows = tshark(pe1, "ipv6.dst", "ipv6.routing.srh.addr", "icmp.type")
    assert rows == [["fc00:0:1:d46::", "fc00:0:1:d46::,fc00::1", "8"], ["", "", "8"]]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("-i absent", "absent"),
        (f"packet -i absent --from {CE1} --to {CE2}", "absent"),
        (f"packet -i core0 --from {CE1} --to ::1", "same address family"),
        (f"{FROM_CE1} --size 65535", "more than an IP packet holds"),
        (f"{FROM_CE1} --segments fc00::1 --segments-left 1", "at most 0"),
        ("packet -i core0 --hex 0g", "hexadecimal"),
    ],
)
def test_what_cannot_be_traced_is_named(pe1, options, cause):
    done = pe1.attempt([binary("srv6d"), "trace", *options.split()], timeout=10)
    assert (done.returncode, done.stdout) == (1, "")
    assert cause in done.stderr
