"""pe1, as someone at its vtysh sees it, and the way that its packets take."""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from scapy.layers.inet6 import IPv6, IPv6ExtHdrSegmentRouting

from topotests.lib import Lab, Process, wait_for
from topotests.lib._shared import flows

SOCKET = "/run/frr/pathd.vty"
TE = ("configure terminal", "segment-routing", "traffic-eng")
NORTH, SOUTH, SERVICE = "fc00:0:2::", "fc00:0:3::", "fc00:0:4:46::"
GOLD = "policy color 50 endpoint fc00:0:4::1"
BURST = 16


def segment_list(name: str, *sids: str) -> str:
    lines = (f"   index {n}0 nai prefix {sid}/128 algorithm 0\n" for n, sid in enumerate(sids, 1))
    return f"  segment-list {name}\n{''.join(lines)}  exit\n"


def candidate(preference: int, name: str) -> str:
    return f"candidate-path preference {preference} name by-{name} explicit segment-list {name}"


def traffic_eng(body: str) -> str:
    return f"segment-routing\n traffic-eng\n{body} exit\nexit\n"


def gold(name: str, *sids: str) -> str:
    """The policy that srv6d.toml steers a prefix into, as `show running-config` has it."""
    policy = f"  {GOLD}\n   name gold\n   {candidate(100, name)}\n  exit\n"
    return segment_list(name, *sids) + policy


class Headend:
    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        self.node = lab["pe1"]
        self.frr = self.node.frr
        self.srv6d = self.node.srv6d
        self.root = self.frr.release.root
        self.etc = self.node.path(str(self.root / "etc/frr"))

    def attempt(self, *argv: str) -> subprocess.CompletedProcess[str]:
        """Runs one of this FRR release's programs."""
        return self.node.attempt(["chroot", self.root, *argv])

    def type(self, *lines: str) -> subprocess.CompletedProcess[str]:
        return self.attempt("vtysh", *(word for line in lines for word in ("-c", line)))

    def configure(self, lines: str) -> None:
        self.frr.configure(f"segment-routing\ntraffic-eng\n{lines}")

    def load(self, text: str) -> subprocess.CompletedProcess[str]:
        self.node.path("/run/typed.conf").write_text(text)
        return self.attempt("vtysh", "-f", "/run/typed.conf")

    def running(self) -> str:
        """What `show running-config` has under `traffic-eng`."""
        _, found, rest = self.frr.vtysh("show running-config").partition("\n traffic-eng\n")
        return f"\n{rest}".partition("\n exit\n")[0][1:] + "\n" if found else ""

    def clear(self) -> None:
        lines = self.running().splitlines()
        blocks = [line for line in lines if line.startswith(("  segment-list", "  policy"))]
        if blocks:
            self.configure("\n".join(f"no {line}" for line in reversed(blocks)))

    def wait_for_srv6d(self) -> None:
        """Until srv6d is the one that answers for pathd: only it knows the file's policy."""
        wait_for("srv6d to answer vtysh", lambda: " own " in self.type("show sr-te policy").stdout)

    def expect_status(self, name: str, status: str) -> None:
        def shown() -> bool:
            rows = map(str.split, self.frr.vtysh("show sr-te policy").splitlines())
            return any(name in row and row[-1] == status for row in rows)

        wait_for(f"{name} to be {status}", shown)

    @contextmanager
    def terminal(self) -> Iterator["Terminal"]:
        """A vtysh that stays open."""
        argv = ["chroot", str(self.root), "env", "VTYSH_HISTFILE=/dev/null", "vtysh"]
        process = self.node.spawn("vtysh", argv)
        yield Terminal(process)
        process.kill()

    def way(self, to: str, version: int = 6) -> tuple[str, ...]:
        """The segments with which a burst from h1 crosses the core. All of it must reach h2."""
        lab = self.lab
        ends = lab["h1"].interface("eth0"), self.node.vrfs["red"].interface("cust0")
        burst = [flows.between_hosts(version, to, flow) for flow in range(BURST)]
        with lab["p"].interface("to-pe1").capture() as core:
            flows.send(ends, burst, [lab["h2"].interface("eth0")])
            ways = [segments(frame) for frame in core.packets(flows.is_probe)]
        assert ways == ways[:1] * BURST
        return ways[0]

    def steered(self) -> tuple[str, ...]:
        self.srv6d.expect("routes", [{"to": "2001:db8:e::/48", "installed": True}])
        return self.way("2001:db8:e::1")


def segments(frame: Any) -> tuple[str, ...]:
    return flows.segments(frame) if IPv6ExtHdrSegmentRouting in frame else (frame[IPv6].dst,)


class Terminal:
    def __init__(self, process: Process) -> None:
        self._process = process
        self._marks = 0

    def type(self, *lines: str) -> str:
        """Returns what vtysh prints for the lines."""
        before = len(self._process.log())
        self._marks += 1
        # vtysh itself refuses the mark, in any mode, once the lines are done.
        mark = f"mark-{self._marks}"
        self._process.write("".join(f"{line}\n" for line in (*lines, mark)))
        end = f"% Unknown command: {mark}"
        self._process.wait_for_log(end)
        return self._process.log()[before:].partition(end)[0]
