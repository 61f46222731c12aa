"""A VRF, an interface, a locator and a policy whose names would mean something to each reader."""

import json
import re
from pathlib import Path

import pytest

from topotests.lib import Lab, binary
from topotests.lib.srv6d import CONFIG

HERE = Path(__file__).parent
VRF, LINK = 'r"}\\;$(x)', 'e";drop}#\\*'
NAME = 'n"}1\\%s\u202e'
SHOWN = r'n"}1\%s\u{202e}'
FILE = f"""
dataplane = "fastpath"
frr.enabled = false
fastpath.interfaces = ['{LINK}']

[[interface]]
name = '{LINK}'
external = true

[[locator]]
name = '{NAME}'
prefix = "fc00:0:1::/48"

[[sid]]
locator = '{NAME}'
behavior = "End.DT6"
vrf = '{VRF}'

[[policy]]
name = '{NAME}'
candidate = [{{ name = '{NAME}', segments = ["fc00:0:2::"] }}]

[[route]]
vrf = '{VRF}'
to = "2001:db8::/32"
policy = '{NAME}'
"""


@pytest.fixture(scope="module")
def r1():
    with Lab(HERE) as lab:
        r1 = lab.router("r1")
        r1.run(["ip", "netns", "add", VRF])
        r1.run(["ip", "link", "add", LINK, "up", "type", "veth", "peer", "name", "peer"])
        r1.ip("link set peer up", "route add fc00:0:2::/48 dev peer")
        r1.srv6d.start(FILE)
        yield r1


def test_metric_labels_hold_them_whole(r1):
    page = r1.srv6d.get("/metrics")[1]
    verdict = r1.attempt("promtool check metrics", stdin=page)
    assert (verdict.returncode, verdict.stdout + verdict.stderr) == (0, "")
    values = {json.loads(it) for it in re.findall(r'=("(?:[^"\\]|\\.)*")', page)}
    assert values >= {VRF, LINK, NAME}


def test_nftables_has_the_interface_only_as_a_value(r1):
    rules = r1.run("nft list ruleset")
    names = re.findall(r"^\s*(?:table \w+|chain|set|map|counter) (.*) {$", rules, re.MULTILINE)
    assert names
    assert [name for name in names if not re.fullmatch(r"[\w-]+", name)] == []
    assert f'hook ingress device "{LINK}"' in rules
    assert f'elements = {{ "{LINK}" }}' in rules


def test_json_has_them_as_they_are_and_no_text_steers_a_terminal(r1):
    assert [policy["name"] for policy in r1.srv6d.show("policies")] == [NAME]
    texts = [r1.srv6d.cli("show", it) for it in ("locators", "sids", "policies", "routes")]
    r1.srv6d.configure(FILE.replace('n"}', 'm"}'))
    texts.append(r1.srv6d.cli("reload"))
    assert [text for text in texts if SHOWN not in text] == []
    doctor = r1.attempt([binary("srv6d"), "doctor", "--config", CONFIG])
    r1.srv6d.configure(f"{FILE}'{NAME}' = 1")
    refusal = r1.attempt([binary("srv6d"), "reload"]).stderr
    assert "unknown key" in refusal
    for text in [*texts, doctor.stdout, refusal, r1.srv6d.process.log()]:
        assert text.replace("\n", "").isprintable()
