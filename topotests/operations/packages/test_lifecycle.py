"""The .deb's contents, and its install, upgrade, removal and purge."""

from pathlib import Path

import pytest

from topotests.lib import Lab, Machine, wait_for
from topotests.lib._shared.packages.topology import CONFIG, UNIT, install, show
from topotests.lib.paths import CHECKOUT

SETTINGS = """\
dataplane = "kernel"
[frr]
enabled = false
[[route]]
to = "10.9.0.0/24"
via = "10.1.0.2"
"""


@pytest.fixture
def machine():
    with Lab(Path(__file__).parent) as lab:
        r1 = lab.router("r1")
        lab.link(r1.interface("eth0", "10.1.0.1/24"), r1.interface("eth1"))
        with Machine(r1) as machine:
            install(machine)
            yield machine


def start(machine):
    machine.path(CONFIG).write_text(SETTINGS)
    machine.run(f"systemctl enable --now {UNIT}")
    wait_for("the route", lambda: routes(machine))


def routes(machine):
    return [route["dst"] for route in machine.ip_json("route show proto 86")]


def test_a_first_install_brings_all_its_files_and_starts_nothing(machine):
    assert machine.property(UNIT, "ActiveState") == "inactive"
    assert machine.property(UNIT, "UnitFileState") == "disabled"
    assert f"{CONFIG}: valid" in machine.run("srv6d check")
    assert "segment" in machine.run("man 8 srv6d-ping")
    assert "reload" in machine.run("man srv6d")
    complete = """
        . /usr/share/bash-completion/completions/srv6d
        COMP_WORDS=(srv6d rel) COMP_CWORD=1
        _srv6d srv6d rel srv6d
        echo "$COMPREPLY"
    """
    assert machine.run(["bash", "-c", complete]) == "reload\n"
    for shipped, source in {
        "srv6d/proto/srv6d/v1/srv6d.proto": "agent/proto/srv6d/v1/srv6d.proto",
        "srv6d/dashboard.json": "packaging/dashboard.json",
        "srv6d/alerts.yml": "packaging/alerts.yml",
        "doc/srv6d/docs/install.md": "docs/install.md",
    }.items():
        assert machine.path(f"/usr/share/{shipped}").read_text() == (CHECKOUT / source).read_text()


def test_an_upgrade_keeps_the_file_and_restarts_the_daemon_only_if_that_is_safe(machine):
    start(machine)
    first = machine.property(UNIT, "MainPID")
    install(machine)
    second = machine.property(UNIT, "MainPID")
    assert second not in (first, "0")
    assert machine.path(CONFIG).read_text() == SETTINGS
    assert machine.property(UNIT, "UnitFileState") == "enabled"
    assert routes(machine) == ["10.9.0.0/24"]

    machine.path(CONFIG).write_text("half an edit")
    assert "srv6d was not restarted" in install(machine)
    assert machine.property(UNIT, "MainPID") == second
    assert show(machine, "status")["ready"]


def test_going_back_to_the_first_release_leaves_vtyshs_policies_as_it_wrote_them(machine):
    first = (CHECKOUT / "agent/tests/fixtures/vtysh-format-1.json").read_text()
    machine.path("/var/lib/srv6d").mkdir()
    files = [machine.path(f"/var/lib/srv6d/vtysh{it}.json") for it in ("", ".copy")]
    files[0].write_text(first)
    start(machine)
    for version, is_as_it_was in ("0.2.0", False), ("0.1.0", True):
        machine.run(f"/var/lib/dpkg/info/srv6d.prerm upgrade {version}")
        assert [file.read_text() == first for file in files] == [is_as_it_was] * 2


def test_a_removal_leaves_only_the_file_and_the_state_and_a_purge_not_even_those(machine):
    start(machine)
    machine.run("dpkg --remove srv6d")
    assert machine.property(UNIT, "ActiveState") == "inactive"
    assert routes(machine) == []
    assert machine.path(CONFIG).read_text() == SETTINGS
    assert machine.path("/var/lib/srv6d").is_dir()

    machine.run("dpkg --purge srv6d")
    places = "/etc /run /var/lib/systemd /lib/systemd /usr/bin /usr/share/doc /usr/share/man/man8"
    assert machine.run(f"find {places} -iname *srv6d*") == ""
    assert not machine.path("/var/lib/srv6d").exists()
