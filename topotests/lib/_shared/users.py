"""Programs of users other than root."""

from collections.abc import Iterator
from contextlib import contextmanager

from topotests.lib import Node


def as_nobody(group: str | int) -> list[str]:
    """The words before a command."""
    return ["setpriv", "--reuid=nobody", f"--regid={group}", "--clear-groups"]


@contextmanager
def holding(node: Node, script: str, group: str = "nogroup") -> Iterator[None]:
    """Runs Python as nobody, and keeps what that has opened for as long as the `with`."""
    whole = f"import fcntl, os, socket\n{script}\nprint('holding', flush=True)\ninput()"
    process = node.spawn("nobody", [*as_nobody(group), "/usr/bin/python3", "-c", whole])
    process.wait_for_log("holding\n")
    try:
        yield
    finally:
        process.write("\n")
        process.wait()
