"""Watching a router's kernel, and its traffic, through a restart."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from topotests.lib import Node, wait_for

# A route that no one wants, as if an earlier srv6d had left it.
LEFTOVER = "2001:db8:dead::/48"


@contextmanager
def changes(router: Node) -> Iterator[list[str]]:
    """The list holds, once the `with` has ended, a line for each change during it."""
    monitor = router.spawn("monitor", "ip -oneline monitor link address route nexthop rule netconf")

    def draw_line(table: int) -> None:
        def seen() -> bool:
            router.ip(*(f"route {verb} throw 192.0.2.0 table {table}" for verb in ("add", "del")))
            return f"table {table}" in monitor.log()

        wait_for("ip monitor to keep up", seen)

    found: list[str] = []
    draw_line(7001)
    yield found
    draw_line(7002)
    monitor.kill()
    found += [line for line in monitor.log().splitlines() if "throw 192.0.2.0" not in line]


@contextmanager
def repeating(send: Callable[[int], object]) -> Iterator[list[int]]:
    """Calls `send` with 0, 1, 2... every 10 ms during the `with`. The list holds those numbers."""
    rounds: list[int] = []
    done = threading.Event()

    def run() -> None:
        while not rounds or not done.wait(0.01):
            send(len(rounds))
            rounds.append(len(rounds))

    with ThreadPoolExecutor(1) as background:
        running = background.submit(run)
        try:
            yield rounds
        finally:
            done.set()
        running.result()


def restart(router: Node, how: str) -> None:
    """Ends srv6d by `stop` or `kill`, and waits until the next one has swept the kernel."""
    getattr(router.srv6d, how)()
    router.ip(f"route add unreachable {LEFTOVER} proto 86 metric 10")
    router.srv6d.start()
    wait_for("the sweep", lambda: not router.ip_json(f"-6 route show {LEFTOVER}"), timeout=60)
    assert "sweep-timeout" not in router.srv6d.process.log()
