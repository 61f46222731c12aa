"""Compressed SIDs (RFC 9800, section 4)."""

import pytest
from scapy.layers.inet6 import IPv6ExtHdrHopByHop

from topotests.lib._shared.behaviors.sids import (
    BINDINGS,
    BOUND,
    ENDS,
    NEXT16,
    NEXT32,
    REPLACE16,
    REPLACE32,
    SERVICES,
    A,
    B,
    table,
)
from topotests.lib._shared.behaviors.topology import (
    BAD_FIELD,
    SEGMENTS_LEFT,
    TIME_EXCEEDED,
    UPPER_LAYER,
    along,
    encapsulation,
    inner,
    outer,
)
from topotests.lib._shared.forwarding.topology import srh

each_next = pytest.mark.parametrize("form", [NEXT16, NEXT32], ids=str)
each_replace = pytest.mark.parametrize("form", [REPLACE16, REPLACE32], ids=str)
each_that_advances = pytest.mark.parametrize("behavior", [*ENDS, *BINDINGS])
each_end = pytest.mark.parametrize("behavior", ENDS)

ALL = ("psp", "usp", "usd")


def others(form, count):
    """Other routers' C-SIDs, with no byte zero or like another."""
    return [0xA1B2C3D4 + 0x01010101 * n >> 32 - form.csid_bits for n in range(count)]


def advances(net, behavior, sent, result):
    """Checks the step, and that the packet then goes where the behaviour sends it."""
    __tracebackhide__ = True
    if bound := behavior in BINDINGS:
        result = encapsulation(BOUND, behavior.endswith("Red"), 0xB8) / result
    net.forwards(sent / inner(), result / inner(), net.exit_of(behavior), encapsulated=bound)


@each_next
@each_that_advances
def test_next_shifts_a_full_container_and_leaves_the_srh_alone(net, form, behavior):
    rest = others(form, 96 // form.csid_bits - 1)
    container, shifted = form.address(form.csid(behavior), *rest), form.address(*rest)
    advances(net, behavior, outer(container), outer(shifted, hops=63))
    for tail in (srh([container, A], 1), IPv6ExtHdrHopByHop() / srh([A, container], 0)):
        advances(net, behavior, outer(container) / tail, outer(shifted, hops=63) / tail)


@each_next
@each_that_advances
def test_next_takes_the_next_container_when_its_own_is_spent(net, form, behavior):
    path = [form.sid(behavior), form.address(*others(form, 2)), A]
    advances(net, behavior, along(path, 2), along(path, 1, hops=63))


@each_next
@each_end
def test_next_applies_flavors_only_at_the_end_of_a_container(net, form, behavior):
    (other,), here = others(form, 1), form.sid(behavior, *ALL)
    container, shifted = form.address(form.csid(behavior, *ALL), other), form.address(other)
    for tail in (srh([container, A], 1), srh([container], 0)):
        advances(net, behavior, outer(container) / tail, outer(shifted, hops=63) / tail)
    advances(net, behavior, along([here, A], 1), outer(A, hops=63))
    net.forwards(along([A, here], 0) / inner(4), inner(4, hops=63), net.exit_of(behavior))


def test_next_takes_any_set_bit_for_an_argument(net):
    sent = outer(NEXT16.address(NEXT16.csid("End"), index=1))
    advances(net, "End", sent, outer(NEXT16.address(index=1 << 16), hops=63))


@pytest.mark.parametrize(("behavior", "version"), SERVICES)
def test_a_container_of_local_csids_ends_in_a_service(net, behavior, version):
    container = NEXT16.address(*5 * [NEXT16.csid("End")], NEXT16.csid(behavior))
    net.forwards(outer(container) / inner(version), inner(version, hops=63), net.exit_of(behavior))


def test_the_usual_names_and_lengths_need_only_a_usid_locator(net):
    def micro(address, behavior, **arguments):
        return table("sid", address=address, behavior=behavior, **arguments)

    net.reconfigure(
        table("locator", name="u", prefix="fcdd:0:1::/48", block_bits=32, node_bits=16, usid=True),
        table("sid", locator="u", behavior="uN"),
        micro("fcdd:0:1:e001::", "uA", nexthop=net.spare.address[6]),
        micro("fcdd:0:1:e004::", "uDT4", vrf="red"),
        micro("fcdd:0:1:e006::", "uDX6", nexthop=net.spare.address[6]),
    )
    advances(net, "End", outer("fcdd:0:1:2:3::"), outer("fcdd:0:2:3::", hops=63))
    for container in ("fcdd:0:1:e001:2:3::", "fcdd:0:e001:2:3::"):
        advances(net, "End.X", outer(container), outer("fcdd:0:2:3::", hops=63))
    net.forwards(outer("fcdd:0:1:e004::") / inner(4), inner(4, hops=63), net.ce)
    net.forwards(outer("fcdd:0:1:e006::") / inner(6), inner(6, hops=63), net.spare)


@each_next
def test_next_has_the_errors_of_an_end(net, form):
    container = form.address(form.csid("End"), *others(form, 1))
    net.refuses(outer(container, hops=1), "hop-limit", TIME_EXCEEDED)
    net.refuses(outer(form.sid("End")) / inner(), "upper-layer", UPPER_LAYER, 40)


@each_replace
@each_that_advances
def test_replace_starts_a_container_at_its_highest_position(net, form, behavior):
    csids = others(form, 128 // form.csid_bits)
    path = [form.sid(behavior), form.packed(*csids)]
    result = outer(form.address(csids[0], index=len(csids) - 1), hops=63) / srh(path, 0)
    advances(net, behavior, along(path, 1), result)
    reduced = outer(result.dst, hops=63) / srh(path[1:], 0)
    advances(net, behavior, outer(path[0]) / srh(path[1:], 1), reduced)


@each_replace
def test_replace_counts_down_through_every_position(net, form):
    here, positions = form.csid("End"), 128 // form.csid_bits
    for index in range(1, positions):
        csids = others(form, positions)
        csids[-1 - index] = here
        header = srh([A, form.packed(*csids)], 0)
        result = outer(form.address(csids[-index], index=index - 1), hops=63)
        advances(net, "End", outer(form.address(here, index=index)) / header, result / header)


@each_replace
@each_that_advances
def test_replace_takes_a_whole_sid_after_a_container_that_is_not_full(net, form, behavior):
    here = form.csid(behavior)
    path = [A, form.packed(here), B]
    sent = outer(form.address(here, index=128 // form.csid_bits - 1)) / srh(path, 1)
    advances(net, behavior, sent, along(path, 0, hops=63))


@each_replace
@each_end
def test_replace_with_psp_pops_only_before_the_last_csid(net, form, behavior):
    here, top = form.csid(behavior, "psp"), 128 // form.csid_bits - 1
    first, second = others(form, 2)
    at_here, at_first = outer(form.address(here, index=top)), form.address(first, index=top - 1)
    two_more = srh([form.packed(here, first, second)], 0)
    advances(net, behavior, at_here / two_more, outer(at_first, hops=63) / two_more)
    advances(net, behavior, at_here / srh([form.packed(here, first)], 0), outer(at_first, hops=63))
    advances(net, behavior, at_here / srh([form.packed(here), B], 1), outer(B, hops=63))
    full = srh([form.packed(*others(form, top - 1), here, first)], 0)
    sent = outer(form.address(here, index=1)) / full
    advances(net, behavior, sent, outer(form.address(first), hops=63))


@each_replace
@each_end
def test_replace_with_usd_decapsulates_at_the_last_csid(net, form, behavior, version):
    here = form.csid(behavior, *ALL)
    last = outer(form.address(here, index=128 // form.csid_bits - 1))
    for headers in (last / srh([form.packed(here)], 0), last):
        net.forwards(headers / inner(version), inner(version, hops=63), net.exit_of(behavior))


@each_replace
@pytest.mark.parametrize(("behavior", "version"), SERVICES)
def test_local_replace_csids_run_across_containers_into_a_service(net, form, behavior, version):
    full = form.packed(*128 // form.csid_bits * [form.csid("End")])
    sent = along([form.sid("End"), full, form.packed(form.csid(behavior))], 2)
    net.forwards(sent / inner(version), inner(version, hops=63), net.exit_of(behavior))


@each_replace
def test_replace_has_the_errors_of_its_pseudocode(net, form):
    here, container = form.csid("End"), form.packed(*others(form, 128 // form.csid_bits))
    first, later = form.address(here), form.address(here, index=2)
    net.refuses(outer(later, hops=1) / srh([container], 0), "hop-limit", TIME_EXCEEDED)
    # With an index, the current container must be in the list: the SRH cannot be reduced.
    for sent in (
        outer(later) / srh([container], 1),
        outer(later) / srh([container], 0, lastentry=1),
        outer(first) / srh([container], 2),
    ):
        net.refuses(sent / inner(), "bad-srh", BAD_FIELD, SEGMENTS_LEFT)
    net.refuses(outer(first) / srh([container], 0) / inner(), "upper-layer", UPPER_LAYER, 64)
