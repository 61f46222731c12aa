"""FRR's static routes beside imported ones, for any lab with a VRF red."""

from collections.abc import Iterator
from contextlib import contextmanager

from topotests.lib import Node, wait_for

ROUTE = {4: "ip route", 6: "ipv6 route"}


@contextmanager
def static_route(pe: Node, version: int, route: str) -> Iterator[None]:
    line = f"{ROUTE[version]} {route}"
    pe.frr.configure(f"vrf red\n {line}\nexit-vrf")
    try:
        yield
    finally:
        pe.frr.configure(f"vrf red\n no {line}\nexit-vrf")


def wait_for_selected(pe: Node, version: int, prefix: str, protocol: str) -> None:
    """Waits until zebra has chosen this protocol's route, and the kernel has no other of FRR's."""
    chosen = {prefix: [{"protocol": protocol, "selected": True, "installed": True}]}
    pe.frr.expect(f"show {ROUTE[version]} vrf red json", chosen)
    red = {**pe.vrfs, **pe.vrf_devices}["red"]
    place = "vrf red" if pe.vrf_devices else ""
    shown = f"-{version} route show {prefix} proto 196 {place}"
    where = pe if pe.vrf_devices else red
    wait_for("the kernel", lambda: bool(where.ip_json(shown)) == (protocol == "static"))
