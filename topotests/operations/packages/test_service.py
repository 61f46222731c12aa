"""The .deb under a real systemd on pe1, and the program from `cargo install --git` on pe2."""

import ctypes
import json
import os
import re
from contextlib import contextmanager
from pathlib import Path

import pytest

from topotests.lib import Lab, Machine, packaged, scaled, wait_for, wait_for_json
from topotests.lib._shared.packages.topology import (
    CONFIG,
    UNIT,
    build,
    check_forwarding,
    install,
    show,
)
from topotests.lib.paths import CHECKOUT

HERE = Path(__file__).parent
SETTINGS = (HERE / "pe1/srv6d.toml").read_text()
UNIT_FILE = (CHECKOUT / "packaging" / UNIT).read_text()
CAPABILITIES = re.findall(r"^CapabilityBoundingSet=(\w+)$", UNIT_FILE, re.MULTILINE)
PTRACE_SEIZE, PTRACE_INTERRUPT = 0x4206, 0x4207


@pytest.fixture(scope="module")
def lab():
    with Lab(HERE) as lab:
        build(lab)
        lab["pe1"].add_vrf("firewall")
        lab["pe1"].frr.start()
        with Machine(lab["pe2"]) as pe2:
            program = pe2.copy_in(packaged("cargo/bin/srv6d"))
            pe2.spawn("srv6d", [program, "run", "--config", pe2.copy_in(HERE / "pe2/srv6d.toml")])
            yield lab
            lab.processes[-1].kill()


@pytest.fixture(scope="module")
def machine(lab):
    with Machine(lab["pe1"]) as machine:
        install(machine)
        yield machine


@pytest.fixture
def pe1(machine):
    """The machine, with the daemon running as shipped."""
    machine.path(CONFIG).write_text(SETTINGS)
    machine.run(f"systemctl start {UNIT}")
    return machine


@contextmanager
def overridden(machine, settings):
    """Stops the daemon, and changes its unit for a while, as `systemctl edit` would."""
    file = machine.path(f"/etc/systemd/system/{UNIT}.d/override.conf")
    file.parent.mkdir(exist_ok=True)
    file.write_text(f"[Service]\n{settings}\n")
    apply = ["sh", "-c", f"systemctl daemon-reload && systemctl stop {UNIT}"]
    machine.run(apply)
    try:
        yield
    finally:
        file.unlink()
        machine.run(apply)


def records(machine):
    """The journal's records of the daemon's present run."""
    run = machine.property(UNIT, "InvocationID")
    lines = machine.journal(f"--output=json --all _SYSTEMD_INVOCATION_ID={run}").splitlines()
    return [(int(record["PRIORITY"]), record["MESSAGE"]) for record in map(json.loads, lines)]


def wait_for_status(machine, text):
    wait_for(f"the status {text!r}", lambda: text in machine.property(UNIT, "StatusText"))


def test_the_package_and_cargos_program_forward_to_each_other(lab, pe1):
    assert not any(pe1.path(str(CHECKOUT)).glob("*"))
    check_forwarding(lab)
    used = {sid["behavior"] for sid in show(pe1, "sids") if sid["packets"] > 10}
    assert used == {"End.DT4", "End.DT6", "End.AN.NF"}


def test_the_sandbox_refuses_the_daemon_nothing_that_it_tries(lab, pe1):
    check_forwarding(lab)
    wait_for("pathd's socket", pe1.path("/run/frr/pathd.vty").exists)
    assert [message for priority, message in records(pe1) if priority <= 4] == []


def test_af_xdp_forwards_even_where_little_memory_may_be_locked(lab, pe1):
    with overridden(pe1, "LimitMEMLOCK=64K"):
        pe1.path(CONFIG).write_text(SETTINGS.replace("[fastpath]", '[fastpath]\nio = "af-xdp"'))
        pe1.run(f"systemctl start {UNIT}")
        ports = [{"name": name, "io": "af-xdp, copy"} for name in ("core0", "red/cust0")]
        wait_for_json("AF_XDP", lambda: show(pe1, "status")["interfaces"], ports, timeout=15)
        check_forwarding(lab)
        assert [message for priority, message in records(pe1) if priority <= 4] == []


def test_a_start_returns_only_when_the_daemon_answers(pe1):
    status = pe1.run(["sh", "-c", f"systemctl restart {UNIT} && srv6d show status --json"])
    assert json.loads(status)["dataplane"] == "fastpath"


def test_the_status_says_what_is_awaited_and_a_later_namespace_is_found(lab, pe1):
    sid = '[[sid]]\naddress = "fc00:0:1:b::"\nbehavior = "End.DT6"\nvrf = "blue"\n'
    pe1.path(CONFIG).write_text(SETTINGS + sid)
    pe1.run(f"systemctl restart {UNIT}")
    wait_for_status(pe1, "Not ready: End.DT6 SID fc00:0:1:b:: of VRF blue is not installed")
    pe1.run("ip netns add blue")
    wait_for_status(pe1, "Ready")
    pe1.run(f"systemctl stop {UNIT}")
    assert pe1.property(UNIT, "Result") == "success"


def test_a_reload_applies_a_good_file_and_fails_on_a_bad_one(lab, pe1):
    daemon = pe1.property(UNIT, "MainPID")
    pe1.path(CONFIG).write_text(f'{SETTINGS}[[sid]]\naddress = "fc00:0:1:e::"\nbehavior = "End"\n')
    pe1.run(f"systemctl reload {UNIT}")
    assert "fc00:0:1:e::" in [sid["sid"] for sid in show(pe1, "sids")]

    pe1.path(CONFIG).write_text(f"wrokers = 2\n{SETTINGS}")
    assert pe1.attempt(f"systemctl reload {UNIT}").returncode != 0
    assert {priority for priority, message in records(pe1) if "wrokers" in message} == {3}
    assert pe1.property(UNIT, "MainPID") == daemon
    check_forwarding(lab)


def test_the_journal_gets_priorities_and_bare_messages(pe1):
    pe1.run(f"systemctl restart {UNIT}")
    assert (6, "the fast path is on core0") in records(pe1)


def test_a_start_that_fails_is_an_error_in_the_journal(pe1):
    with overridden(pe1, "Restart=no"):
        pe1.path(CONFIG).write_text("wrokers = 2\ndataplane = 3\n")
        assert pe1.attempt(f"systemctl start {UNIT}").returncode != 0
        errors = pe1.journal("--identifier=srv6d --priority=err --output=cat -n 2").splitlines()
        assert [error.split(":")[:2] for error in errors] == [[CONFIG, "1"], [CONFIG, "2"]]


def test_only_root_and_the_group_may_use_the_socket_and_only_root_read_the_file(pe1):
    user = "setpriv --reuid=nobody --regid=nogroup"
    assert "fastpath" in pe1.run(f"{user} --groups=srv6d srv6d show status")
    refused = pe1.attempt(f"{user} --clear-groups srv6d show status")
    assert refused.returncode == 1
    assert re.search("permission|root", refused.stderr, re.IGNORECASE)
    assert "Permission denied" in pe1.attempt(f"{user} --groups=srv6d cat {CONFIG}").stderr


def test_the_watchdog_spares_a_sound_daemon_and_replaces_one_whose_main_loop_hangs(lab, pe1):
    seconds = round(scaled(2)) + 1
    with overridden(pe1, f"WatchdogSec={seconds}\nWatchdogSignal=SIGKILL"):
        pe1.run(f"systemctl start {UNIT}")
        wait_for("that time to pass", lambda: show(pe1, "status")["uptime_seconds"] > seconds)
        assert pe1.property(UNIT, "NRestarts") == "0"

        # ptrace stops the main thread alone.
        pid = pe1.host_pid(f"system.slice/{UNIT}", int(pe1.property(UNIT, "MainPID")))
        for request in (PTRACE_SEIZE, PTRACE_INTERRUPT):
            assert ctypes.CDLL(None).ptrace(request, pid, None, None) == 0
        assert os.WIFSTOPPED(os.waitpid(pid, 0)[1])
        wait_for("systemd to kill it", lambda: os.waitpid(pid, os.WNOHANG)[0])

        wait_for("a restart", lambda: pe1.property(UNIT, "NRestarts") == "1")
        assert "Watchdog timeout" in pe1.journal(f"--unit={UNIT}")
        check_forwarding(lab)


@pytest.mark.parametrize("capability", CAPABILITIES)
def test_each_capability_is_needed(pe1, capability):
    with overridden(pe1, f"CapabilityBoundingSet=~{capability}\nRestart=no"):
        warnings = "--identifier=srv6d --priority=warning"
        earlier = pe1.journal(warnings)
        pe1.attempt(f"systemctl start {UNIT}")

        def is_refused():
            trouble = pe1.journal(warnings).removeprefix(earlier)
            assert re.search("not permitted|Permission denied", trouble), trouble
            return True

        wait_for(f"srv6d to miss {capability}", is_refused, timeout=10)


def test_the_kernel_back_end_sets_sysctls_and_reaches_into_a_namespace(lab, pe1):
    red = lab["pe1"].vrfs["red"]
    lab["pe1"].ip("address add 172.16.0.1/24 dev core0")
    lab["pe1"].sysctl("net.ipv4.ip_forward", 0)
    route = '[[route]]\nvrf = "red"\nto = "10.9.0.0/24"\nvia = "10.1.0.2"\n'
    route += '[[route]]\nto = "10.8.0.0/24"\nvia = "172.16.0.2"\n'
    with overridden(pe1, ""):
        pe1.path(CONFIG).write_text(f'dataplane = "kernel"\n[frr]\nenabled = false\n{route}')
        pe1.run(f"systemctl start {UNIT}")
        installed = [{"dst": "10.9.0.0/24"}]
        wait_for_json("the route", lambda: red.ip_json("route show proto 86"), installed)
        assert pe1.run("sysctl -n net.ipv4.ip_forward") == "1\n"
        assert [message for priority, message in records(pe1) if priority <= 4] == []


def test_systemd_finds_the_unit_sound_and_confined(machine):
    verdict = machine.attempt(f"systemd-analyze verify {UNIT}")
    assert (verdict.returncode, verdict.stdout + verdict.stderr) == (0, "")
    # An unconfined service has 9.6.
    machine.run(f"systemd-analyze security --offline=true --threshold=37 {UNIT}")
