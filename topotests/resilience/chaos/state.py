"""All that can be seen of a PE, without what may differ between two fresh starts."""

import json
import re
from collections import Counter
from pathlib import Path
from typing import Any

from topotests.lib import Namespace

from .network import Pe

SHOWN = ("status", "locators", "sids", "routes", "neighbors", "vpn")
COUNTERS = {"packets", "bytes", "uptime_seconds", "last_error"}
# Numbers that the kernel or srv6d hands out, and counters.
NUMBERS = re.compile(
    r"(srv6d|srv6d-in|srv6d-out|srv6d_filter|nhid |^id |group |packets |bytes |iif |oif )[\d/,]+"
    r"|(?<=table |ookup )14428\d{5}"
)


def without_counters(shown: Any) -> Any:
    if isinstance(shown, dict):
        return {key: without_counters(it) for key, it in shown.items() if key not in COUNTERS}
    return list(map(without_counters, shown)) if isinstance(shown, list) else shown


def kernel_state(namespace: Namespace) -> list[str]:
    lines = [
        f"{link['ifname']} {link['flags']} mtu {link['mtu']} master {link.get('master')} "
        f"promiscuity {link['promiscuity']}"
        for link in namespace.ip_json("-details link")
    ]
    for what in ("route show table all", "-4 rule", "-6 rule", "nexthop"):
        lines += namespace.run(f"ip -oneline {what}").splitlines()
    # Each rule with its table and its chain.
    around = []
    for line in map(str.strip, namespace.run("nft list ruleset").splitlines()):
        if re.match(r"(table|chain|set|map|counter) \S.*{", line):
            around.append(line)
        elif line == "}":
            lines.append(" ".join(around))
            around.pop()
        elif line:
            lines.append(" ".join([*around, line]))
    return [NUMBERS.sub(r"\1#", line) for line in lines]


def state(pe: Pe) -> Counter[str]:
    lines = []
    for what in SHOWN:
        shown = without_counters(pe.node.srv6d.show(what))
        lines += [f"{what}: {json.dumps(it)}" for it in (shown if what != "status" else [shown])]
    for namespace in (pe.node, *pe.node.vrfs.values()):
        lines += [f"{namespace.name}: {line}" for line in kernel_state(namespace)]
    process = Path(f"/proc/{pe.node.srv6d.process.pid}")
    try:
        files = [str(it.readlink()) for it in (process / "fd").iterdir()]
        threads = [(it / "comm").read_text().strip() for it in (process / "task").iterdir()]
    except (FileNotFoundError, ProcessLookupError) as error:
        raise AssertionError("a descriptor was being closed, or a thread was ending") from error
    lines += [f"descriptor: {re.sub(r'[0-9]', '', file)}" for file in files]
    # The number of closers depends on the order in which ports came. Each pair has a socket.
    # The other kinds last only while they have work, or a little longer.
    varying = ("srv6d-closer", "srv6d-ports", "srv6d-dump", "srv6d-audit", "srv6d-control")
    lines += [f"thread: {it}" for it in threads if it not in varying]
    for _ in range(threads.count("srv6d-closer") // 2):
        lines.remove("descriptor: socket:[]")
    lines += ["ring" for line in (process / "maps").read_text().splitlines() if "socket:" in line]
    return Counter(lines)


def memory(pe: Pe) -> int:
    """The kilobytes of heap and stacks that are in use."""
    status = Path(f"/proc/{pe.node.srv6d.process.pid}/status").read_text()
    return int(status.partition("RssAnon:")[2].split()[0])
