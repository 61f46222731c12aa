"""What can happen to a PE. Each fault says what it did, and leaves the rest to `Network.mend`."""

from collections.abc import Callable
from random import Random

from .network import ROOMY, Cable, End, Network, Pe

Fault = Callable[[Network, Pe, Random], str | None]
FAULTS: list[Fault] = []


def fault(function: Fault) -> Fault:
    """A fault returns None if there is nothing for it to break."""
    FAULTS.append(function)
    return function


def pick(network: Network, pe: Pe, dice: Random) -> tuple[Cable, End, End] | None:
    """One of the PE's shaken cables that no fault has broken yet, with its end and the other."""
    cable = dice.choice([network.cores[1], *pe.shaken])
    own, other = cable.ends if cable.near.node is pe.node else cable.ends[::-1]
    return (cable, own, other) if cable.intact else None


def cable_fault(function: Callable[[Network, Cable, End, End, Random], None]) -> Fault:
    def strike(network: Network, pe: Pe, dice: Random) -> str | None:
        if not (picked := pick(network, pe, dice)):
            return None
        picked[0].intact = False
        function(network, *picked, dice)
        return picked[1].name

    strike.__name__ = function.__name__
    return fault(strike)


def new_mac(dice: Random) -> str:
    return f"02:{dice.randbytes(5).hex(':')}"


@cable_fault
def port_shut_down(_: Network, _cable: Cable, own: End, _other: End, _dice: Random) -> None:
    own.interface.set("down")


@cable_fault
def carrier_lost(_: Network, _cable: Cable, _own: End, other: End, _dice: Random) -> None:
    other.interface.set("down")


@cable_fault
def port_deleted(_: Network, cable: Cable, own: End, _other: End, _dice: Random) -> None:
    own.namespace.ip(f"link delete {own.name}")
    cable.exists = False


@cable_fault
def port_lent(network: Network, _cable: Cable, own: End, _other: End, _dice: Random) -> None:
    """It returns from another namespace with the ifindex that it had, but without its sockets."""
    own.namespace.ip_from_host(f"link set dev {own.name} netns {network.elsewhere.network}")
    network.elsewhere.ip_from_host(f"link set dev {own.name} netns {own.namespace.network}")


@cable_fault
def port_renamed(_: Network, _cable: Cable, own: End, _other: End, _dice: Random) -> None:
    steps = (f"{own.name} down", f"{own.name} name other", f"other name {own.name}")
    own.namespace.ip(*(f"link set dev {step}" for step in steps))


@cable_fault
def addresses_lost(_: Network, _cable: Cable, own: End, _other: End, _dice: Random) -> None:
    own.namespace.ip(f"address flush dev {own.name} scope global")


@cable_fault
def mac_changed(_: Network, cable: Cable, _own: End, _other: End, dice: Random) -> None:
    dice.choice(cable.ends).interface.set(f"address {new_mac(dice)}")


@cable_fault
def neighbor_replaced(_: Network, _cable: Cable, own: End, other: End, dice: Random) -> None:
    """The PE is left with an old entry for a MAC address that is gone, and nobody tells it."""
    old = other.interface.mac()
    other.interface.set(f"address {new_mac(dice)}")
    entry = f"dev {own.name} lladdr {old} nud stale"
    neighbors = [it.partition("/")[0] for it in other.addresses if own.addresses]
    own.namespace.ip(*(f"neighbor replace {neighbor} {entry}" for neighbor in neighbors))


@fault
def neighbor_moved(_: Network, pe: Pe, _dice: Random) -> str | None:
    for route in pe.roamer_routes():
        pe.sites[pe.roamer_at].near.routes.remove(route)
    pe.roamer_at = 1 - pe.roamer_at
    cable = pe.sites[pe.roamer_at]
    cable.near.routes += pe.roamer_routes()
    cable.intact = False
    return cable.near.name


@fault
def mtu_changed(network: Network, pe: Pe, dice: Random) -> str | None:
    """One port changes at once, and the rest of its service when that is mended."""
    if not (picked := pick(network, pe, dice)):
        return None
    cable, own, _ = picked
    sites = [it for each in network.pes for it in each.sites]
    lines = [it for each in network.pes for it in each.lines[1:]]
    service = next(it for it in (sites, lines, [cable]) if cable in it)
    mtu = dice.choice([1280, 1400, 1500, 4000, 9000])
    own.interface.set(f"mtu {mtu}")
    for each in service:
        each.mtu = mtu if len(service) > 1 else ROOMY + mtu // 100
        each.intact = False
    return f"{own.name} to {mtu}"


@fault
def vrf_deleted(_: Network, pe: Pe, _dice: Random) -> str | None:
    if "red" in pe.node.vrf_devices:
        pe.node.ip("link delete red")
        del pe.node.vrf_devices["red"]
    elif "red" in pe.node.vrfs:
        pe.delete_namespace("red")
        # The ports go with the namespace, which may not have been let go yet.
        for cable in pe.sites:
            pe.ce.attempt(f"ip link delete {cable.far.name}")
            cable.exists = False
    else:
        return None
    for cable in pe.sites:
        cable.intact = False
    return "red"


@fault
def vrf_device_flapped(_: Network, pe: Pe, dice: Random) -> str | None:
    if "red" not in pe.node.vrf_devices or not pe.sites[0].intact:
        return None
    steps = dice.choice([["red down", "red up"], ["site0 nomaster"]])
    pe.node.ip(*(f"link set dev {step}" for step in steps))
    for cable in pe.sites:
        cable.intact = False
    return steps[0]


@fault
def firewall_deleted(_: Network, pe: Pe, _dice: Random) -> str | None:
    if "firewall" not in pe.node.vrfs:
        return None
    pe.delete_namespace("firewall")
    return "firewall"


@fault
def own_device_broken(_: Network, pe: Pe, dice: Random) -> str | None:
    """One of the devices that srv6d has made for red or for the firewall."""
    verb, choice = dice.choice(["delete {}", "set {} down"]), dice.random()
    name = dice.choice(["red", "firewall"])
    if not pe.box or not (place := {**pe.node.vrfs, **pe.node.vrf_devices}.get(name)):
        return None
    links = place.ip_json(f"link show {'master red' * (name in pe.node.vrf_devices)}")
    if own := [it["ifname"] for it in links if it.get("ifname", "").startswith("srv6d")]:
        # srv6d may be replacing it.
        place.attempt(f"ip link {verb.format(own[int(choice * len(own))])}")
    return f"{verb.format('one')} in {name}"
