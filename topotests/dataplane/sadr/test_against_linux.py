"""Random tables, through inserts and deletes, beside two Linux routers that have no srv6d.

`typed` has the routes as they are. Linux hides a plain route whose destination has source-specific
ones too, so `halved` has each plain route from ::/1 and from 8000::/1, which nothing hides.
"""

import random
from dataclasses import replace
from ipaddress import IPv6Address, IPv6Network

import pytest

from topotests.lib import Lab

from .topology import ANY, FOLDER, GATEWAYS, Route, Router

HALVES = list(ANY.subnets())
ROUNDS, INSERTS, DELETES, PAIRS = 4, 28, 14, 60
# Of each round's pairs. Each takes a process.
LOOKUPS = 20


def near(rng, base):
    """An address that differs from `base` in a few of the bits that the prefixes end at."""
    bits = (bit for bit in (33, 40, 47, 48, 56, 63, 64, 96, 127) if rng.random() < 0.15)
    return IPv6Address(int(IPv6Address(base)) ^ sum(1 << 127 - bit for bit in bits))


def random_pair(rng):
    return str(near(rng, "2001:db8::")), str(near(rng, rng.choice(["3fff::", "fd12::"])))


def random_prefixes(rng):
    to, source = random_pair(rng)
    to_length = rng.choice([0, 32, 34, 41, 48, 48, 49, 64, 64, 65, 128])
    source_length = rng.choice([0, 0, 0, 16, 34, 41, 48, 57, 64, 128])
    return IPv6Network((to, to_length), False), IPv6Network((source, source_length), False)


def halves(route):
    return [replace(route, source=half) for half in HALVES] if route.source == ANY else [route]


def rewrite(router, routes):
    """After a deletion Linux can lose sight of a destination, until a route to it is written."""
    router.tables.ip(*(f"route replace {route.words()}" for route in routes))


def change(router, deleted, added):
    router.tables.ip(
        *(f"route delete {route.words()}" for route in deleted),
        *(f"route add {route.words()}" for route in added),
    )


@pytest.mark.parametrize(
    ("dataplane", "vrf", "seed"),
    [
        ("fastpath", "default", 1),
        ("fastpath", "red", 2),
        ("kernel", "default", 3),
        ("kernel", "red", 4),
    ],
)
def test_frames_and_lookups_agree_with_linux(dataplane, vrf, seed):
    rng = random.Random(seed)
    numbers = iter(GATEWAYS[1:])
    routes, in_file = {}, set()
    winners, hidden = set(), 0
    with Lab(FOLDER) as lab:
        r1, typed, halved = Router(lab, "r1", vrf), Router(lab, "typed"), Router(lab, "halved")
        r1.start(dataplane)
        for _ in range(ROUNDS):
            deleted = [routes.pop(key) for key in rng.sample(list(routes), DELETES * bool(routes))]
            keys = dict.fromkeys(random_prefixes(rng) for _ in range(INSERTS))
            added = [Route(*key, next(numbers)) for key in keys if key not in routes]
            routes |= {(route.to, route.source): route for route in added}
            in_file |= {route for route in added if rng.random() < 0.5}

            change(typed, deleted, added)
            change(halved, *([h for it in some for h in halves(it)] for some in (deleted, added)))
            change(r1, *([it for it in some if it not in in_file] for some in (deleted, added)))
            r1.configure(route for route in routes.values() if route in in_file)
            rewrite(typed, routes.values())
            rewrite(halved, [half for route in routes.values() for half in halves(route)])
            specific = [it for it in routes.values() if it.source != ANY and it.to != ANY]
            hiding = {route.to for route in specific}
            # Where srv6d has no source-specific route, the kernel's table is Linux's own affair.
            bare = hiding - {route.to for route in specific if route in in_file}
            if dataplane == "kernel":
                rewrite(r1, [route for route in specific if route.to in bare])
            r1.catch_up()

            pairs = [random_pair(rng) for _ in range(PAIRS)]
            expected, of_linux = halved.forwarded(pairs), typed.forwarded(pairs)
            assert (halved.route_get(pairs), typed.route_get(pairs)) == (expected, of_linux)

            # The one difference: Linux's answer is another just where the winner is hidden.
            plain = [route for route in routes.values() if route.source == ANY]
            unseen = {route.gateway for route in plain if route.to in hiding}
            differs = [ours != theirs for ours, theirs in zip(expected, of_linux, strict=True)]
            assert differs == [number in unseen for number in expected]
            hidden += sum(differs)

            if dataplane == "kernel":
                lost = [half for route in plain if route.to in bare for half in halves(route)]
                change(halved, lost, [])
                rewrite(halved, specific)
                expected = halved.forwarded(pairs)
                change(halved, [], lost)
                assert r1.route_get(pairs) == expected
            assert r1.forwarded(pairs) == expected
            assert r1.looked_up(pairs[:LOOKUPS]) == expected[:LOOKUPS]
            winners |= set(expected)

        if dataplane == "fastpath":
            assert not any(r1.tables.kernel_routing().values())
    assert len(winners) >= 20, "the tables were too plain to show anything"
    assert hidden, "no pair met a hidden route"
