"""GoBGP, which has a codec of its own, as the reflector and as a third PE."""

import json
from base64 import b64encode
from ipaddress import IPv6Address
from pathlib import Path

import pytest

from topotests.lib import Lab, wait_for_json
from topotests.lib._shared.evpn.topology import (
    LINES,
    add_reflector,
    build,
    expect_down,
    expect_up,
    local_sid,
    start_as_clients,
)

END_DX2, L2_SERVICE = 21, 6


@pytest.fixture(scope="module")
def lab():
    with Lab(Path(__file__).parent) as lab:
        build(lab)
        rr = add_reflector(lab)
        config = rr.config_file("gobgpd.toml")
        rr.spawn(
            "gobgpd", ["gobgpd", "--pprof-disable", "--log-level=debug", "--config-file", config]
        )
        # GoBGP 3.10 drops a route with the Layer 2 attributes community.
        start_as_clients(lab, **dict.fromkeys(LINES, "mtu = 0"))
        yield lab


def evpn(lab, command):
    lab["rr"].run(f"gobgp global rib -a evpn {command}")


def test_lines_work_through_gobgp_with_and_without_transposition(lab):
    for name in LINES:
        expect_up(lab, name)


def test_gobgp_reads_our_route_as_we_meant_it(lab):
    function = int(local_sid(lab["pe1"], "vlan").split(":")[3], 16)
    name = {"rd": {"admin": "192.0.2.1", "assigned": 1}, "esi": "single-homed", "etag": 7}
    route = {"type": 1, "value": name | {"label": function << 8}}
    structure = {"function_length": 16, "transposition_length": 16, "transposition_offset": 48}
    sid = {
        "sid": b64encode(IPv6Address("fc00:0:1::").packed).decode(),
        "endpoint_behavior": END_DX2,
        "sub_sub_tlvs": [structure],
    }
    attributes = [
        {"nexthop": "fc00:0:1::1", "afi": 25, "safi": 70, "value": [route]},
        {"type": 16, "value": [{"subtype": 2, "value": "65000:1"}]},
        {"type": 40, "TLVs": [{"type": L2_SERVICE, "SubTLVs": [sid]}]},
    ]
    # Its client cannot print the attributes of such a route, but its log does.
    (daemon,) = (process for process in lab.processes if process.name == "rr/gobgpd")

    def updates():
        return [json.loads(line) for line in daemon.log().split("\n")[:-1] if "received" in line]

    wait_for_json("the route", updates, [{"msg": "received update", "attributes": attributes}])


def test_a_withdrawal_crosses_gobgp_and_its_own_mpls_route_is_refused_by_name(lab):
    pe1, cable = lab["pe1"], lab["ce2"].interface("port1")
    expect_up(lab, "whole")
    cable.set("down")
    expect_down(pe1, "whole", "no route from the far end")
    route = "a-d esi 0 etag 2 label 100 rd 192.0.2.9:1 rt 65000:1"
    evpn(lab, f"add {route}")
    expect_down(pe1, "whole", "no SRv6 L2 SID")
    evpn(lab, f"del {route}")
    expect_down(pe1, "whole", "no route from the far end")
    cable.set("up")
    cable.wait_until_up()
    expect_up(lab, "whole")


def test_gobgps_other_route_types_are_skipped(lab):
    pe1, ours = lab["pe1"], "rd 192.0.2.9:1 rt 65000:1"
    expect_up(lab, "whole")
    for route in [
        "macadv 02:00:00:00:00:01 10.0.0.1 esi 0 etag 2 label 100",
        "multicast 192.0.2.9 etag 2",
        "esi 192.0.2.9 esi ARBITRARY 00:00:00:00:00:00:00:00:07",
        "prefix 10.7.0.0/24 esi 0 etag 2 label 100",
        "a-d esi ARBITRARY 00:00:00:00:00:00:00:00:07 etag 4294967295 label 0 esi-label 0",
    ]:
        evpn(lab, f"add {route} {ours}")
    # Only the last is kept, beside pe2's three.
    pe1.srv6d.expect("neighbors", [{"state": "established", "prefixes_received": 4}])
    assert "malformed" not in pe1.srv6d.process.log()
    assert "session down" not in pe1.srv6d.process.log()
    expect_up(lab, "whole")
