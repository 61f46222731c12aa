"""Follows docs/first-vpn.md to the letter, on two machines with the package and Debian's FRR."""

import re
from contextlib import ExitStack
from pathlib import Path

from topotests.lib import Lab, Machine, traffic, wait_for
from topotests.lib._shared.packages.topology import CONFIG, install
from topotests.lib.paths import CHECKOUT

from .pages import blocks


def run_script(node, text):
    node.run(["bash", "-e", "-c", text])


def write_config(node, text):
    node.path(CONFIG).write_text(text)


def type_into_vtysh(node, text):
    answer = node.run("vtysh", stdin=f"configure terminal\n{text}")
    assert "%" not in answer, answer


def expect_outputs(node, text):
    """Each command must come to print the lines under it, where `...` stands for anything."""
    for session in re.split("^# ", text, flags=re.MULTILINE)[1:]:
        command, *lines = session.splitlines()

        def prints_them(command=command, lines=lines):
            output = node.run(command)
            for line in lines:
                parts = (r"\s+".join(map(re.escape, part.split())) for part in line.split("..."))
                assert re.search("^" + ".*".join(parts), output, re.MULTILINE), output
            return True

        wait_for(f"`{command}` to print {lines}", prints_them, timeout=90)


ACTIONS = {
    "sh": run_script,
    "toml": write_config,
    "frr": type_into_vtysh,
    "console": expect_outputs,
}


def test_the_steps_make_a_vpn_that_forwards():
    with Lab(Path(__file__).parent) as lab, ExitStack() as machines:
        # Hosts all, so that the guide has to switch forwarding on.
        ce1, pe1, pe2, ce2 = map(lab.host, ("ce1", "pe1", "pe2", "ce2"))
        lab.link(ce1.interface("eth0"), pe1.interface("cust0"))
        lab.link(pe1.interface("core0"), pe2.interface("core0"))
        lab.link(pe2.interface("cust0"), ce2.interface("eth0"))
        nodes = {"ce1": ce1, "ce2": ce2}
        for pe in (pe1, pe2):
            nodes[pe.name] = machines.enter_context(Machine(pe))
            install(nodes[pe.name])

        for block in blocks(CHECKOUT / "docs/first-vpn.md"):
            if block.language != "text":
                assert re.fullmatch(r"On `\w+`( and `\w+`)?:", block.introduction), block
                for name in re.findall(r"`(\w+)`", block.introduction):
                    ACTIONS[block.language](nodes[name], block.text)

        for address in ("10.2.0.2", "2001:db8:2::2"):
            traffic.transfer(ce1, ce2, address, size=1 << 20)
        # The guide sends its reader there, so it must have no fault to find in the result.
        nodes["pe1"].run("srv6d doctor")
