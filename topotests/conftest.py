"""The fixtures and hooks that every lab shares."""

import os
from collections.abc import Generator
from pathlib import Path

import pytest

from topotests.lib import FrrRelease, Lab, Machine
from topotests.lib.driver import Driver
from topotests.lib.frr import TESTED_VERSIONS


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--forbid-skips", action="store_true", help="fail if any test is skipped")


def pytest_sessionfinish(session: pytest.Session) -> None:
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if reporter and session.config.getoption("--forbid-skips") and "skipped" in reporter.stats:
        reporter.write_line("\nerror: a test was skipped, which is forbidden here", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture(scope="module", autouse=True)
def taps_routers(request: pytest.FixtureRequest) -> None:
    Driver.taps_routers = request.node.get_closest_marker("taps_routers") is not None


NAMED_FRR = FrrRelease.named()
*OLDER_FRRS, NEWEST_FRR = TESTED_VERSIONS
EACH_FRR = [*(pytest.param(it, marks=pytest.mark.thorough) for it in OLDER_FRRS), NEWEST_FRR]


@pytest.fixture(
    scope="module", params=[NAMED_FRR.version] if NAMED_FRR else EACH_FRR, ids="frr{}".format
)
def frr(request: pytest.FixtureRequest) -> FrrRelease:
    """Runs a module once with each FRR release, or only with the one in SRV6D_FRR_TREE."""
    return NAMED_FRR or FrrRelease.find(request.param)


@pytest.fixture(params=[4, 6], ids="ipv{}".format)
def version(request: pytest.FixtureRequest) -> int:
    """Runs a test once for each version of IP."""
    return int(request.param)


@pytest.fixture(scope="session")
def captures() -> Path:
    """The folder of public captures."""
    folder = os.environ.get("SRV6D_CAPTURES")
    if not folder:
        pytest.skip("SRV6D_CAPTURES does not name the folder of public captures")
    return Path(folder)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call() -> Generator[None, None, None]:
    """Fails a test if a daemon crashed. A fixture would look only after the test's lab had gone."""
    yield
    for process in [process for lab in Lab.active for process in lab.processes]:
        if process.crashed:
            pytest.fail(f"{process.name} exited with {process.wait()}:\n{process.log()[-4000:]}")
        # A panic in one thread or task need not end the process.
        if process.running and " panicked at " in process.log():
            pytest.fail(f"{process.name} panicked:\n{process.log()[-4000:]}")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport() -> Generator[None, pytest.TestReport, pytest.TestReport]:
    """Shows the daemons' logs with a failure."""
    report = yield
    if report.failed:
        for lab in Lab.active:
            report.sections += [(f"log of {name}", tail) for name, tail in lab.logs()]
        report.sections += [(f"journal of {it.name}", it.last_words()) for it in Machine.active]
    return report
