"""The manual agrees with the program, and with itself."""

import re
import subprocess
from pathlib import Path

import pytest

from topotests.lib import Lab, binary
from topotests.lib.frr import TESTED_VERSIONS, FrrRelease
from topotests.lib.paths import CHECKOUT

from . import chart
from .pages import PAGES, anchors, blocks, blocks_in, links

EXAMPLES = sorted([*CHECKOUT.glob("packaging/**/*.toml"), *CHECKOUT.glob("examples/**/*.toml")])


def check(path):
    done = subprocess.run([binary("srv6d"), "check", "--config", path], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_an_example_file_is_valid_with_and_without_its_commented_keys(path, tmp_path):
    check(path)
    uncommented = tmp_path / path.name
    uncommented.write_text(re.sub(r"(?m)^# (?=[a-z-]+ = )", "", path.read_text()))
    check(uncommented)


@pytest.mark.parametrize("block", blocks_in("toml"), ids=str)
def test_a_toml_block_is_a_valid_file_or_part_of_the_one_that_it_links_to(block, tmp_path):
    if whole := re.search(r"\]\((\S+\.toml)\):$", block.introduction):
        path = block.page.parent / whole[1]
        assert block.text in path.read_text()
    else:
        path = tmp_path / "srv6d.toml"
        path.write_text(block.text)
    check(path)


@pytest.fixture(scope="module")
def router():
    with Lab(Path(__file__).parent) as lab:
        yield lab.router("r1")


@pytest.mark.parametrize("block", blocks_in("frr"), ids=str)
def test_an_frr_block_is_understood_by_the_newest_vtysh(router, block):
    root = FrrRelease.find(TESTED_VERSIONS[-1]).root
    # vtysh reads the file by its name, from inside its tree.
    script = 'mount -t tmpfs tmpfs "$1/etc/frr" && cat >"$1/etc/frr/block" && exec chroot "$@"'
    dry_run = [str(root), "vtysh", "--dryrun", "--inputfile", "/etc/frr/block"]
    router.run(["unshare", "--mount", "sh", "-c", script, "dry-run", *dry_run], stdin=block.text)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_configuration_escapes_the_checks_for_want_of_a_language(page):
    configuration = re.compile(r"^(\[\[?[a-z.-]+\]|router \w+|segment-routing$)", re.MULTILINE)
    unchecked = [block for block in blocks(page) if block.language in ("", "text")]
    assert [str(block) for block in unchecked if configuration.match(block.text)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    def is_broken(link):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        return not target.exists() or (anchor and anchor not in anchors(target))

    assert list(filter(is_broken, links(page))) == []


def test_the_chart_shows_the_figures_of_its_page():
    assert chart.CHART.read_text() == chart.draw(chart.PAGE.read_text())


def test_the_readme_lists_every_page():
    listed = {CHECKOUT / link.partition("#")[0] for link in links(PAGES[0])}
    assert [page.name for page in PAGES[1:] if page not in listed] == []
