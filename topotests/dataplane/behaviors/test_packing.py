"""A headend packs the SIDs whose structure it knows (RFC 9800, section 6)."""

import pytest

from topotests.lib._shared.behaviors.sids import NEXT16, REPLACE32, A, table
from topotests.lib._shared.behaviors.signatures import RFC_KEY
from topotests.lib._shared.behaviors.topology import FAR, NEAR, SOURCE, encapsulation, inner
from topotests.lib._shared.forwarding.topology import ip, srh

LOCATOR = table("locator", name="u", prefix="fcdd:0:1::/48", block_bits=32, node_bits=16, usid=True)
NODES = [f"fcdd:0:{node}::" for node in range(2, 10)]
CONTAINERS = ["fcdd:0:2:3:4:5:6:7", "fcdd:0:8:9::"]


def steer(net, segments, *tables, **keys):
    net.reconfigure(*tables, table("route", to=FAR[6], segments=segments, **keys))


@pytest.mark.parametrize("mode", ["encap", "encap-reduced"])
@pytest.mark.parametrize(
    ("segments", "packed"),
    [
        (NODES[:6], CONTAINERS[:1]),
        (NODES, CONTAINERS),
        ([*NODES[:2], A, *NODES[2:4]], ["fcdd:0:2:3::", A, "fcdd:0:4:5::"]),
    ],
    ids=["one-container", "two-containers", "around-a-plain-sid"],
)
def test_the_nodes_of_a_usid_block_share_containers(net, mode, segments, packed):
    steer(net, segments, LOCATOR, mode=mode)
    result = encapsulation(packed, mode == "encap-reduced") / inner(hops=63)
    net.forwards(inner(), result, encapsulated=True)


def test_sids_of_unknown_structure_stay_whole(net):
    steer(net, NODES)
    net.forwards(inner(), encapsulation(NODES) / inner(hops=63), encapsulated=True)


def test_an_inserted_list_is_packed_up_to_the_destination(net):
    steer(net, NODES, LOCATOR, mode="insert")
    net.forwards(inner(), ip(NEAR[6], CONTAINERS[0], hops=63) / srh([*CONTAINERS, FAR[6]], 2))


def test_the_hmac_covers_the_containers(net):
    steer(net, NODES, LOCATOR, hmac_key=RFC_KEY.id)
    result = ip(SOURCE, CONTAINERS[0]) / RFC_KEY.srh(SOURCE, CONTAINERS, 1) / inner(hops=63)
    net.forwards(inner(), result, encapsulated=True)


def test_a_container_may_begin_with_the_routers_own_adjacency(net):
    steer(net, [NEXT16.sid("End.X"), NEXT16.sid("End"), NEXT16.sid("End.DT6")])
    rest = NEXT16.csid("End"), NEXT16.csid("End.DT6")
    container = NEXT16.address(NEXT16.csid("End.X"), *rest)
    result = ip(SOURCE, NEXT16.address(*rest), hops=63) / srh([container], 0) / inner(hops=63)
    net.forwards(inner(), result, net.spare, encapsulated=True)


def test_replace_csids_follow_one_whole_sid(net):
    form = REPLACE32
    csids = [0xA0001, 0xB0002, 0xC0003, 0xD0004, 0xE0005, 0xF0006]
    known = table(
        "csid", prefix=f"{form.block}/48", flavor=form.flavor, block_bits=48, csid_bits=32
    )
    steer(net, [form.address(csid) for csid in csids], known)
    packed = [form.address(csids[0]), form.packed(*csids[1:5]), form.packed(csids[5])]
    net.forwards(inner(), encapsulation(packed) / inner(hops=63), encapsulated=True)
