"""Drives the zapi crate's example program, and folds its events into the state that they tell."""

import json
from typing import Any

from topotests.lib import Node, binary, wait_for, wait_for_json

# The fields that identify an object, for each kind of event.
IDENTITY = {
    "connection": (),
    "vrf": ("name",),
    "interface": ("vrf", "index"),
    "address": ("vrf", "index", "address"),
    "router_id": ("vrf",),
    "locator": ("name",),
    "encap_source": (),
    "route": ("vrf", "prefix", "source"),
    "tracked": ("address",),
    "announcement": ("prefix",),
    "sid": ("address",),
}
KINDS = {
    "connected": "connection",
    "disconnected": "connection",
    "reachable": "tracked",
    "unreachable": "tracked",
}


def redistribute(vrf: str, route_type: str) -> dict[str, Any]:
    return {"redistribute": {"vrf": vrf, "route_type": route_type}}


class Watcher:
    def __init__(self, node: Node, *settings: str) -> None:
        argv = [str(binary("examples/zapi_watch")), "/run/frr", "poll=0.2", *settings]
        self.process = node.spawn("zapi_watch", argv)

    def want(self, *wants: dict[str, Any]) -> None:
        self.process.write("".join(json.dumps({"want": want}) + "\n" for want in wants))

    def unwant(self, *wants: dict[str, Any]) -> None:
        self.process.write("".join(json.dumps({"unwant": want}) + "\n" for want in wants))

    def _lines(self, key: str) -> list[Any]:
        *whole, _unfinished = self.process.log().split("\n")
        return [line for line in map(json.loads, whole) if key in line]

    def events(self) -> list[Any]:
        return self._lines("event")

    def status(self) -> Any:
        seen = len(self._lines("status"))
        self.process.write('"status"\n')
        return wait_for("the status", lambda: self._lines("status")[seen:])[0]["status"]

    def state(self, kind: str, **fields: Any) -> list[Any]:
        """The latest event about each object of this kind that still exists and has `fields`."""
        latest = {}
        for event in self.events():
            name = event["event"].removesuffix("_removed")
            if KINDS.get(name, name) == kind:
                latest[tuple(event[field] for field in IDENTITY[kind])] = event
        return [
            event
            for event in latest.values()
            if not event["event"].endswith("_removed") and fields.items() <= event.items()
        ]

    def expect(self, kind: str, /, **fields: Any) -> Any:
        """Waits for an object with these fields, and returns it."""
        __tracebackhide__ = True
        found = wait_for_json(f"a {kind} event", lambda: self.state(kind), [fields])
        plain = {key: value for key, value in fields.items() if not isinstance(value, list)}
        return next(event for event in found if plain.items() <= event.items())

    def expect_none(self, kind: str, /, **fields: Any) -> None:
        __tracebackhide__ = True
        wait_for_json(f"no {kind} with {fields}", lambda: self.state(kind, **fields), [])


def in_locators(lines: str) -> str:
    """Configuration lines, under FRR's `locators`."""
    return f"segment-routing\nsrv6\nlocators\n{lines}"
