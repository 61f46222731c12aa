"""Plain IPv4 and IPv6 forwarding, which follows the kernel's routes, links and neighbours."""

import itertools

import pytest

from topotests.lib import traffic, wait_for
from topotests.lib._shared.forwarding.topology import (
    BEHIND_RIGHT,
    UNROUTED,
    carries,
    ip,
    is_probe,
    udp,
)

FLOWS = 128
_rounds = itertools.count()


def spread(net, version):
    """Sends one packet of each flow from left, and returns the flows that took each way out."""
    text = f"round {next(_rounds)}"
    header = ip(net.left.address[version], BEHIND_RIGHT[version])
    ways = {"right": net.right, "spare": net.spare}
    with net.right.capture() as right, net.spare.capture() as spare:
        captures = {"right": right, "spare": spare}
        net.left.send(*(header / udp(text, flow) for flow in range(FLOWS)))

        def arrivals():
            found = {
                name: [
                    packet["UDP"].sport
                    for packet in captures[name].packets(carries(text))
                    if packet.dst == way.mac
                ]
                for name, way in ways.items()
            }
            assert sum(map(len, found.values())) == FLOWS
            return {name: set(flows) for name, flows in found.items() if flows}

        return wait_for("every flow to arrive once", arrivals, timeout=1)


def wait_for_ways(net, version, *ways):
    def taken():
        found = spread(net, version)
        assert set(found) == set(ways)
        return found

    return wait_for(f"the flows to leave by {ways}", taken)


def route_via(net, version, *neighbours, weights=(1, 1)):
    hops = " ".join(
        f"nexthop via {neighbour.address[version]} weight {weight}"
        for neighbour, weight in zip(neighbours, weights, strict=False)
    )
    net.r1.run(f"ip -{version} route replace {BEHIND_RIGHT[version]} {hops}")


def neighbour_entry(net, version):
    entries = net.r1.ip_json(f"neighbour show {net.right.address[version]} nud all")
    return entries[0] if entries else None


def test_a_packet_changes_only_in_its_hop_limit(net, version):
    source, destination = net.left.address[version], BEHIND_RIGHT[version]
    sent, result = (ip(source, destination, hops, 0x29) / udp() for hops in (2, 1))
    net.assert_forwards(net.left, sent, net.right, result)
    port = {"name": "core1", "sent": {"packets": 1}}
    net.srv6d.expect("status", {"interfaces": [port]})


def test_the_longest_prefix_wins(net, version):
    net.r1.ip(f"route add default via {net.spare.address[version]}")
    wait_for_ways(net, version, "right")
    net.r1.ip(f"route delete {BEHIND_RIGHT[version]}")
    wait_for_ways(net, version, "spare")
    net.restore_routes()
    wait_for_ways(net, version, "right")


def test_ecmp_shares_the_flows_and_keeps_each_on_one_path(net, version):
    route_via(net, version, net.right, net.spare)
    first = wait_for_ways(net, version, "right", "spare")
    # Five standard deviations from an even share.
    assert min(map(len, first.values())) >= 35
    assert wait_for_ways(net, version, "right", "spare") == first


def test_ecmp_follows_the_weights(net, version):
    route_via(net, version, net.right, net.spare, weights=(1, 4))
    # Five standard deviations above a fifth of the flows.
    assert len(wait_for_ways(net, version, "right", "spare")["right"]) <= 48


def test_ecmp_follows_a_next_hop_group_as_it_changes(net, version):
    """FRR installs its routes this way."""
    net.r1.ip(
        f"nexthop add id 1 via {net.right.address[version]} dev core1",
        f"nexthop add id 2 via {net.spare.address[version]} dev core2",
        "nexthop add id 3 group 1/2",
        f"route replace {BEHIND_RIGHT[version]} nhid 3",
    )
    wait_for_ways(net, version, "right", "spare")
    net.r1.ip("nexthop delete id 1")
    wait_for_ways(net, version, "spare")
    net.r1.ip(f"nexthop replace id 2 via {net.right.address[version]} dev core1")
    wait_for_ways(net, version, "right")


@pytest.mark.parametrize("end", ["port", "interface"], ids=["shut-down", "no-carrier"])
def test_ecmp_leaves_a_failed_link_and_returns_to_it(net, version, end):
    route_via(net, version, net.right, net.spare)
    wait_for_ways(net, version, "right", "spare")
    getattr(net.spare, end).set("down")
    wait_for_ways(net, version, "right")
    getattr(net.spare, end).set("up")
    wait_for_ways(net, version, "right", "spare")


def test_no_packet_is_lost_while_routes_change(net, version):
    """The route to a real socket's address is replaced, and others come and go, under a stream."""
    address = BEHIND_RIGHT[version]
    net.right.node.ip(f"address add {address} dev lo")
    second = {4: "10.11.0.3", 6: "2001:db8:11::3"}[version]
    net.right.node.ip(f"address add {second} dev eth0")
    for gateway in (second, net.right.address[version]):
        net.r1.wait_for_ping(gateway)
    churn = "".join(
        f"route replace {address} via {gateway}\n"
        f"route add {UNROUTED[version]} via {gateway}\n"
        f"route delete {UNROUTED[version]}\n"
        for gateway in (second, net.right.address[version])
    )
    loop = 'while printf "$1" | ip -batch -; do echo changed; done'
    changer = net.r1.spawn("churn", ["sh", "-c", loop, "churn", churn])

    def streamed_through_changes():
        assert changer.running, changer.log()
        return changer.log().count("changed") >= 100

    for _ in range(1000):
        traffic.stream(net.left.node, net.right.node, address, rounds=20, flows=8, burst=4)
        if streamed_through_changes():
            return
    pytest.fail("the routes did not change")


def test_a_static_route_via_a_neighbour(net, version):
    net.add_config(f'[[route]]\nto = "{UNROUTED[version]}"\nvia = "{net.spare.address[version]}"')
    source, destination = net.left.address[version], UNROUTED[version]
    sent, result = (ip(source, destination, hops) / udp() for hops in (64, 63))
    net.assert_forwards(net.left, sent, net.spare, result)


def test_the_first_packets_to_an_unresolved_neighbour_arrive_in_order(net, version):
    assert neighbour_entry(net, version) is None
    header = ip(net.left.address[version], BEHIND_RIGHT[version])
    with net.right.capture() as capture:
        net.left.send(*(header / udp(f"{number:02}") for number in range(20)))
        arrived = capture.wait_for(is_probe, 20)
    assert [int(packet.original[-2:]) for packet in arrived] == list(range(20))
    assert neighbour_entry(net, version)["lladdr"] == net.right.mac


def test_a_neighbour_that_the_kernel_is_told_of_is_used(net, version):
    wait_for_ways(net, version, "right")
    net.right.mac = "02:00:00:00:00:01"
    net.r1.ip(f"neighbour replace {net.right.address[version]} lladdr {net.right.mac} dev core1")
    wait_for_ways(net, version, "right")
    # Traffic must not turn a static entry into a dynamic one.
    assert neighbour_entry(net, version)["state"] == ["PERMANENT"]


@pytest.mark.parametrize("moved", [False, True], ids=["unchanged", "moved"])
def test_a_stale_neighbour_in_use_is_refreshed(net, version, moved):
    """The kernel sees none of this traffic, and would let the entry go stale for ever."""
    net.r1.sysctl(f"net.ipv{version}.neigh.core1.delay_first_probe_time", 1)
    net.r1.sysctl(f"net.ipv{version}.neigh.core1.retrans_time_ms", 100)
    address = net.right.address[version]
    mac = "02:00:00:00:00:02" if moved else net.right.mac
    net.r1.ip(f"neighbour replace {address} lladdr {mac} dev core1 nud stale")

    def confirmed():
        net.left.send(ip(net.left.address[version], BEHIND_RIGHT[version]) / udp())
        entry = neighbour_entry(net, version)
        return entry and entry.get("state") == ["REACHABLE"]

    wait_for("the kernel to confirm the neighbour", confirmed)
    wait_for_ways(net, version, "right")


def test_frames_leave_from_a_ports_new_mac_address(net, version):
    mac = "02:00:00:00:00:03"
    net.right.port.set(f"address {mac}")
    with net.right.capture() as capture:

        def sent_from_it():
            net.left.send(ip(net.left.address[version], BEHIND_RIGHT[version]) / udp())
            return capture.packets(lambda packet: is_probe(packet) and packet.src == mac)

        wait_for("a frame from the new address", sent_from_it)


def test_a_frame_for_another_mac_address_is_not_forwarded(net, version):
    header = ip(net.left.address[version], BEHIND_RIGHT[version])
    frames = [net.left.frame(header / udp(text)) for text in ("other", "broadcast", "ours")]
    frames[0].dst, frames[1].dst = "02:00:00:00:00:04", "ff:ff:ff:ff:ff:ff"
    with net.right.capture() as capture:
        net.left.interface.send(frames)
        capture.wait_for(carries("ours"))
    assert len(capture.packets(is_probe)) == 1


def test_the_router_answers_on_its_own_while_srv6d_is_stuck(net, version):
    with net.srv6d.process.paused():
        assert net.left.node.pings(net.left.router_address[version])
        assert net.ce.node.pings(net.ce.router_address[version])
