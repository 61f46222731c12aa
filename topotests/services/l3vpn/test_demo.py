"""`make demo KEEP=1`, and the commands that it prints."""

import re
import subprocess
import sys
from pathlib import Path

from topotests.lib import scaled, wait_for
from topotests.lib.paths import CHECKOUT


def run(*command):
    return subprocess.check_output(command, cwd=CHECKOUT, text=True, timeout=scaled(240))


def test_the_demo_leaves_a_working_lab_up_until_it_is_stopped():
    output = run(sys.executable, "-B", "-m", "topotests.demo", "--keep")
    commands = dict(re.findall(r"^([^:\n]+): +sudo (.*)$", output, re.MULTILINE))
    stop = Path(commands["Take it all down"])
    try:
        assert output.count(" 0% packet loss") == 2
        assert "Next Header: IPIP (4)" in output
        assert " 0% packet loss" in run(*commands["Traffic"].split())
        assert "End.DT4" in run(*commands["srv6d"].split())
        assert "locator main" in run(*commands["FRR"].split(), "-c", "show running-config")
    finally:
        run(stop)
    wait_for("the lab to go", lambda: not stop.parent.exists())
