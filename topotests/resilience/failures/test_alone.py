"""A full disk, damaged state and a worker that hangs, on two PEs without FRR."""

import ctypes
import os
from pathlib import Path

import pytest

from topotests.lib import Lab, traffic, wait_for
from topotests.lib._shared.bgp_restart.topology import FASTPATH, build, config, losing_nothing
from topotests.lib._shared.l3vpn.topology import EAST, WEST
from topotests.lib.srv6d import STATE_DIR

PTRACE_SEIZE, PTRACE_INTERRUPT = 0x4206, 0x4207
ANY_THREAD = 0x40000000
PANIC_STATUS = 101
NEW_SID = '[[sid]]\nlocator = "main"\nbehavior = "End"\n'


@pytest.fixture(scope="module")
def started():
    with Lab(Path(__file__).parent) as lab:
        build(lab)
        lab["pe1"].run(f"mount --mkdir -t tmpfs -o size=64k tmpfs {STATE_DIR}")
        lab["pe1"].srv6d.start(config(WEST, FASTPATH, "fd00:c::2"))
        lab["pe2"].srv6d.start(config(EAST, FASTPATH, "fd00:c::1"))
        yield lab


@pytest.fixture
def lab(started):
    started["ce1"].wait_for_ping(EAST.ce_address[6])
    return started


def sids(pe):
    return {sid["behavior"]: sid["sid"] for sid in pe.srv6d.show("sids") if sid["installed"]}


def test_a_full_disk_stops_no_packet_and_no_sid_is_used_that_is_not_saved(lab):
    pe1, far = lab["pe1"], lab["pe2"].vrfs["red"]
    before, filler = sids(pe1), f"{STATE_DIR}/filler"
    with losing_nothing(lab):
        assert pe1.attempt(f"dd if=/dev/zero of={filler} bs=4k count=17").returncode == 1
        pe1.srv6d.reload(pe1.srv6d.config() + NEW_SID)
        assert sids(pe1) == before
        status, why = pe1.srv6d.get("/ready")
        assert status == 503
        assert "sids.json: No space left" in why

        far.ip(*(f"route add 2001:db8:f:{n:x}::/64 via {EAST.ce_address[6]}" for n in range(1000)))
        pe1.srv6d.process.wait_for_log("forwarding.bin: No space left")
        pe1.srv6d.expect("routes", [{"to": "2001:db8:f:3e7::/64", "installed": True}])
        pe1.path(filler).unlink()
        far.ip("route flush root 2001:db8:f::/48")
        pe1.srv6d.wait_until_ready()
        pe1.srv6d.process.wait_for_log("forwarding.bin is written again")
    after = sids(pe1)
    assert before.items() < after.items()
    pe1.srv6d.kill()
    pe1.srv6d.start()
    assert sids(pe1) == after
    assert "forwarding by saved state" in pe1.srv6d.process.log()


@pytest.mark.parametrize("name", ["forwarding.bin", "sids.json"])
def test_a_file_that_is_cut_short_is_named_and_the_vpn_returns_with_the_same_sids(lab, name):
    pe1 = lab["pe1"]
    before = sids(pe1)
    pe1.srv6d.kill()
    os.truncate(pe1.path(f"{STATE_DIR}/{name}"), 40)
    pe1.srv6d.start()
    assert f"{name} is damaged" in pe1.srv6d.process.log()
    assert sids(pe1) == before
    lab["ce1"].wait_for_ping(EAST.ce_address[6])


def test_a_worker_that_stops_is_reported_and_ends_the_process(lab):
    pe1 = lab["pe1"]
    process = pe1.srv6d.process
    worker = min(process.cpu_ticks("srv6d-worker"))
    # ptrace stops that thread alone.
    for request in (PTRACE_SEIZE, PTRACE_INTERRUPT):
        assert ctypes.CDLL(None).ptrace(request, worker, None, None) == 0
    assert os.WIFSTOPPED(os.waitpid(worker, ANY_THREAD)[1])
    try:
        process.wait_for_log("worker 0 does not answer")
        assert pe1.srv6d.get("/ready")[0] == 503
        process.wait_for_log("ending, to be started again")
    except BaseException:
        process.child.kill()
        raise
    finally:
        wait_for("the thread to end", lambda: os.waitpid(worker, ANY_THREAD | os.WNOHANG)[0])
    assert process.wait() == PANIC_STATUS
    pe1.srv6d.start()
    traffic.stream(lab["ce1"], lab["ce2"], EAST.ce_address[6], rounds=5, flows=16)
