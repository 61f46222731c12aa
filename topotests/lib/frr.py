"""Stock FRR on a node."""

from __future__ import annotations

import json
import os
import re
import subprocess
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .expect import wait_for, wait_for_json
from .paths import CACHE
from .process import CommandError, Process

if TYPE_CHECKING:
    from .lab import Node

TESTED_VERSIONS = ("8.4", "10.3")

# Give it to `Frr.start` for a zebra that can send its routes to srv6d.
ZEBRA_WITH_FPM = "zebra -M dplane_fpm_nl"

# $1 is the root of FRR's tree, with a final slash, and $2 any path space.
# `write memory` must never reach the host.
MOUNTS = """
set -e
if [ "$1" != / ]; then
    mount --bind "$1" "$1"
    for folder in dev proc run sys; do mount --rbind "/$folder" "$1$folder"; done
fi
for folder in etc/frr var/lib/frr var/log/frr; do
    [ ! -d "$1$folder" ] || mount -t tmpfs tmpfs "$1$folder"
done
mkdir -p "$1etc/frr/$2"
echo 'service integrated-vtysh-config' >"$1etc/frr/$2/vtysh.conf"
chroot "$1" install -d -o frr -g frr /run/frr "/run/frr/$2"
"""

# The daemons keep buffers in /var/tmp. It is hidden from them alone: a checkout may be there.
DAEMON = 'mount -t tmpfs tmpfs "$1/var/tmp" && exec chroot "$@"'


@dataclass(frozen=True)
class FrrRelease:
    """An installed FRR: the host's, or one in a tree that scripts/install-frr made."""

    root: Path
    version: str

    @property
    def major(self) -> int:
        return int(self.version.split(".")[0])

    @property
    def series(self) -> tuple[int, int]:
        """The major and the minor number, as in `frr.series >= (10, 5)`."""
        major, minor = re.findall(r"\d+", self.version)[:2]
        return int(major), int(minor)

    @staticmethod
    @cache
    def at(root: Path) -> FrrRelease:
        if not (root / "usr/lib/frr/zebra").exists():
            raise FileNotFoundError(f"no FRR is installed under {root}: run `make setup-test`")
        zebra = ["/usr/sbin/chroot", str(root), "/usr/lib/frr/zebra", "--version"]
        return FrrRelease(root, subprocess.check_output(zebra, text=True).split()[2])

    @staticmethod
    def on_host() -> FrrRelease:
        return FrrRelease.at(Path("/"))

    @staticmethod
    def named() -> FrrRelease | None:
        """The one in the tree that SRV6D_FRR_TREE names."""
        tree = os.environ.get("SRV6D_FRR_TREE")
        return FrrRelease.at(Path(tree).resolve()) if tree else None

    @staticmethod
    def find(version: str) -> FrrRelease:
        """A named tree stands in for the newest of the tested releases."""
        if version == TESTED_VERSIONS[-1] and (named := FrrRelease.named()):
            return named
        host = FrrRelease.on_host()
        if f"{host.version}.".startswith(f"{version}."):
            return host
        return FrrRelease.at(CACHE / f"frr-{version}")


class Frr:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._options: dict[str, list[str]] = {}
        self.daemons: dict[str, Process] = {}
        # The argument of `-N`, if it is assigned before `start`.
        self.pathspace = ""

    @cached_property
    def release(self) -> FrrRelease:
        """The lab's, unless another is assigned before `start`."""
        return self._node.lab.frr or FrrRelease.named() or FrrRelease.on_host()

    def start(self, *daemons: str, config: str | None = None) -> None:
        """Starts zebra, staticd and these daemons, and loads `config` or the node's frr.conf.

        A daemon may come with options: "bgpd -p 1179". If the node has a namespace VRF by now,
        FRR takes namespaces as its VRFs.
        """
        node = self._node
        root = f"{self.release.root}/".replace("//", "/")
        node.run(["sh", "-c", MOUNTS, "mounts", root, self.pathspace])
        if config is None:
            config = node.config_file("frr.conf").read_text()
        node.path(str(self.release.root / "etc/frr" / self.pathspace / "frr.conf")).write_text(
            config
        )
        always = ["mgmtd"] * (self.release.major >= 9) + ["zebra", "staticd"]
        self._options = {name: options for name, *options in map(str.split, [*always, *daemons])}
        if node.vrfs and self.release.major >= 10:
            for options in self._options.values():
                options.append("--vrfwnetns")
        elif node.vrfs:
            self._options["zebra"].append("--vrfwnetns")
        self.start_daemons(*self._options)

    def start_daemons(self, *names: str) -> None:
        """Starts daemons that were stopped, and loads the saved configuration."""
        for name in names:
            self._launch(name)
        if "mgmtd" in self.daemons:
            self._boot_through_mgmtd()
        else:
            self._check(self._vtysh("--boot"))

    def _boot_through_mgmtd(self) -> None:
        """mgmtd locks the configuration while it brings a newly connected daemon up to date."""
        clients = [name for name in ("zebra", "staticd") if self.daemons[name].running]

        def all_connected() -> bool:
            adapters = self.vtysh("show mgmt backend-adapter all")
            return all(re.search(rf"Client:\s+{name}\b", adapters) for name in clients)

        def booted() -> bool:
            # One vtysh for each daemon, the default, would have them fight over the lock too.
            done = self._node.attempt(self._vtysh_command("--boot", "--no-fork"))
            output = done.stdout + done.stderr
            if "locked by another session" in output:
                return False
            if done.returncode:
                raise CommandError(f"{self._node.name}: vtysh --boot failed:\n{output}")
            self._check(output)
            return True

        wait_for(f"{self._node.name}'s daemons to connect to mgmtd", all_connected)
        wait_for(f"{self._node.name}'s mgmtd to take the configuration", booted)

    def _launch(self, name: str) -> None:
        node = self._node
        run_dir = node.path("/run/frr") / self.pathspace
        vty = run_dir / f"{name}.vty"
        vty.unlink(missing_ok=True)
        wrapper = ["unshare", "--mount", "--propagation=slave", "sh", "-c", DAEMON, name]
        daemon = [f"/usr/lib/frr/{name}", "--vty_port=0", "--log=stdout", "--log-level=info"]
        argv = [*wrapper, str(self.release.root), *daemon, *self._options[name]]
        argv += self._pathspace_option()
        self.daemons[name] = node.spawn(name, argv)
        wait_for(f"{node.name}'s {name} to start", vty.exists)
        if name == "zebra":
            # A client that finds no socket waits for seconds before it tries again.
            wait_for("zebra's socket", (run_dir / "zserv.api").exists)
        elif name == "mgmtd":
            # Until then it holds the lock on the configuration.
            self.daemons[name].wait_for_log("finished reading config files")

    def restart(self, name: str) -> None:
        """Kills a daemon and starts it again with the configuration that it had."""
        self.save()
        self.daemons[name].kill()
        self.start_daemons(name)

    def save(self) -> None:
        """`write memory`, into this node's own /etc/frr."""
        self._vtysh("--writeconfig")

    def _pathspace_option(self) -> list[str]:
        return ["-N", self.pathspace] if self.pathspace else []

    def _vtysh_command(self, *options: str) -> list[str]:
        return ["chroot", str(self.release.root), "vtysh", *self._pathspace_option(), *options]

    def _vtysh(self, *options: str) -> str:
        return self._node.run(self._vtysh_command(*options))

    def _check(self, output: str) -> None:
        """vtysh can exit with 0 after a daemon has refused a line."""
        if re.search(r"^(%(?! Configuration applied with notes)|line \d+:)", output, re.MULTILINE):
            raise CommandError(f"{self._node.name}: FRR refused its configuration:\n{output}")

    def vtysh(self, *commands: str) -> str:
        return self._vtysh(*(word for command in commands for word in ("-c", command)))

    def configure(self, lines: str) -> None:
        """Types these lines after `configure terminal`."""
        typed = filter(None, map(str.strip, lines.splitlines()))
        self._check(self.vtysh("configure terminal", *typed))

    def json(self, command: str) -> Any:
        """The answer to a command that ends in `json`."""
        output = self.vtysh(command)
        try:
            return json.loads(output or "{}")
        except ValueError:
            raise CommandError(f"{self._node.name}: {command} printed: {output}") from None

    def expect(self, command: str, expected: Any, timeout: float = 60) -> Any:
        """Polls a `json` command until its answer holds all of `expected`."""
        __tracebackhide__ = True
        what = f"`{command}` on {self._node.name}"
        return wait_for_json(what, lambda: self.json(command), expected, timeout)
