"""A router on which `srv6d doctor` runs, and the commands that it prints."""

import json
from typing import Any

from topotests.lib import Node, binary, wait_for
from topotests.lib.srv6d import CONFIG

CALLS = "/run/systemctl.log"


class Patient:
    """A lab has no systemd, so `systemctl` only takes notes, and `mend` does what they ask."""

    def __init__(self, node: Node) -> None:
        self.node = node
        node.path("/run/bin").mkdir()
        self._install("systemctl", f'echo "$*" >>{CALLS}')
        if node.frr.daemons:
            self._install("vtysh", f'exec chroot {node.frr.release.root} /usr/bin/vtysh "$@"')

    def _install(self, name: str, script: str) -> None:
        program = self.node.path(f"/run/bin/{name}")
        program.write_text(f"#!/bin/sh\n{script}\n")
        program.chmod(0o755)

    def doctor(self, *options: str) -> tuple[int, str]:
        done = self.node.attempt([binary("srv6d"), "doctor", "--config", CONFIG, *options])
        return done.returncode, done.stdout + done.stderr

    def report(self, *options: str) -> Any:
        status, output = self.doctor("--json", *options)
        report = json.loads(output)
        worst = max(
            ({"warning": 1, "error": 2}[it["severity"]] for it in report["findings"]), default=0
        )
        assert status == (worst or 3 * bool(report["unchecked"]))
        return report

    def expect_healthy(self) -> None:
        def healthy() -> bool:
            status, output = self.doctor()
            assert (status, output.splitlines()[-1]) == (0, "No problem found."), output
            return True

        wait_for("doctor to find nothing", healthy)

    def finding(self, check: str, severity: str, words: str) -> Any:
        """Waits for a finding with these words. Only the daemon's own state may go with it."""

        def found() -> Any:
            report = self.report("--skip", "daemon")
            findings = report["findings"]
            assert [(it["check"], it["severity"]) for it in findings] == [(check, severity)], report
            assert words in findings[0]["message"], report
            return findings[0]

        return wait_for(f"doctor to say {words!r}", found)

    def run(self, command: str) -> None:
        calls = self.node.path(CALLS)
        calls.write_text("")
        self.node.run(["sh", "-c", f"PATH=/run/bin:$PATH; {command}"])
        for call in calls.read_text().splitlines():
            {"restart srv6d": self._restart_srv6d, "restart frr": self._restart_frr}[call]()

    def mend(self, check: str, severity: str, words: str) -> str:
        """Runs the command that doctor prints for a finding, after which there must be none."""
        fix: str = self.finding(check, severity, words)["fix"]
        self.run(fix)
        self.expect_healthy()
        return fix

    def _restart_srv6d(self) -> None:
        if self.node.srv6d.process.running:
            self.node.srv6d.stop()
        self.node.srv6d.start()

    def stop_frr(self) -> None:
        for daemon in reversed(self.node.frr.daemons.values()):
            if daemon.running:
                daemon.stop()

    def _restart_frr(self) -> None:
        self.stop_frr()
        frr = self.node.frr
        settings = self.node.path("/etc/frr/daemons").read_text()
        frr.start_daemons(*(name for name in frr.daemons if f"{name}=no" not in settings))
