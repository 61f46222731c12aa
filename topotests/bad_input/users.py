"""Programs of users other than root."""

from collections.abc import Iterator
from contextlib import contextmanager

from topotests.lib import Node


def as_user(name: str = "nobody", group: str = "") -> list[str]:
    """The words before a command."""
    groups = "--clear-groups" if name == "nobody" else "--init-groups"
    group = group or ("nogroup" if name == "nobody" else name)
    return ["setpriv", f"--reuid={name}", f"--regid={group}", groups]


@contextmanager
def holding(node: Node, script: str, group: str = "") -> Iterator[None]:
    """Runs Python as nobody, and keeps what that has opened for as long as the `with`."""
    whole = f"import fcntl, os, socket\n{script}\nprint('holding', flush=True)\ninput()"
    process = node.spawn("nobody", [*as_user(group=group), "/usr/bin/python3", "-c", whole])
    process.wait_for_log("holding\n")
    try:
        yield
    finally:
        process.write("\n")
        process.wait()
