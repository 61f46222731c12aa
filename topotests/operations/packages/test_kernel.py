"""The kernel back end does all its work under the unit, with the fewest capabilities."""

from pathlib import Path

import pytest

from topotests.lib import Lab, Machine, binary, wait_for
from topotests.lib._shared.packages.topology import CONFIG, UNIT
from topotests.lib._shared.programs import pin_program
from topotests.lib.paths import CHECKOUT

pytestmark = pytest.mark.seg6

SETTINGS = """\
dataplane = "kernel"
source-address = "fc00:0:1::1"
[frr]
enabled = false
[[hmac-key]]
id = 1
secret = "secret"
[[interface]]
name = "core0"
hmac = "require"
[[sid]]
address = "fc00:0:1:d46::"
behavior = "End.DT46"
vrf = "red"
[[route]]
vrf = "red"
to = "10.2.0.0/24"
segments = ["fc00:0:2:d46::"]
hmac-key = 1
"""
END_BPF = '[[sid]]\naddress = "fc00:0:1:f0::"\nbehavior = "End.BPF"\nprogram = "/sys/fs/bpf/pass"\n'
# As docs/install.md suggests. dpkg would take a long time in the guest.
INSTALL = f"""
mkdir -p /etc/srv6d /etc/systemd/system/{UNIT}.d
printf '[Service]\\nCapabilityBoundingSet=~CAP_SYS_ADMIN CAP_NET_RAW\\n' \\
    >/etc/systemd/system/{UNIT}.d/override.conf
getent group srv6d || groupadd --system srv6d
cat >{CONFIG}
systemctl start {UNIT}
"""


def test_it_installs_sids_keys_and_sysctls_and_encapsulates():
    with Lab(Path(__file__).parent) as lab:
        pe1 = lab.router("pe1")
        red = pe1.add_vrf_device("red", 10)
        core = pe1.interface("core1", "fe80::2/64")
        lab.link(pe1.interface("core0", "fe80::1/64"), core)
        red.ip("address add 10.1.0.1/24 dev red")
        pe1.ip("route add fc00:0:2::/48 via fe80::2 dev core0")
        with Machine(pe1) as machine, core.capture() as capture:
            machine.copy_in(CHECKOUT / "packaging" / UNIT, "/etc/systemd/system")
            machine.copy_in(binary("srv6d"), "/usr/bin")
            machine.run(["sh", "-e", "-c", INSTALL], stdin=SETTINGS)
            wait_for("the status", lambda: machine.property(UNIT, "StatusText") == "Ready")
            assert machine.journal("--identifier=srv6d --priority=warning") == ""
            assert "End.DT46" in pe1.run("ip -6 route show fc00:0:1:d46::")
            assert pe1.run("cat /proc/sys/net/ipv6/conf/core0/seg6_require_hmac") == "1\n"

            red.pings("10.2.0.2")
            sid = bytes.fromhex("fc00 0000 0002 0d46") + bytes(8)
            wait_for("an SRv6 packet", lambda: any(it[38:54] == sid for it in capture.frames()))

            # End.BPF needs the unit as it is shipped.
            machine.run("mount -t bpf bpf /sys/fs/bpf")
            pin_program(machine.path("/sys/fs/bpf/pass"), 0)
            machine.path(CONFIG).write_text(SETTINGS + END_BPF)
            machine.path(f"/etc/systemd/system/{UNIT}.d/override.conf").unlink()
            machine.run(["sh", "-c", f"systemctl daemon-reload && systemctl restart {UNIT}"])
            assert "End.BPF" in pe1.run("ip -6 route show fc00:0:1:f0::")
