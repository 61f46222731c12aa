"""Real TCP and UDP, with the default offloads and an MTU of 1500 throughout.

client ---- pe1 ---- pe2 ---- server
"""

from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from pathlib import Path
from threading import Event

import pytest

from topotests.lib import Lab, wait_for
from topotests.lib._shared.behaviors.sids import table
from topotests.lib._shared.behaviors.signatures import LINUX_KEY, RFC_KEY
from topotests.lib.traffic import stream, transfer

SERVER = {4: "10.3.0.2", 6: "2001:db8:3::2"}
END, PSP, DT46 = "fc00:0:2:e::", "fc00:0:2:f::", "fc00:0:2:d46::"


def config(number, *tables):
    start = f'dataplane = "fastpath"\nsource-address = "fc00:0:{number}::1"\n'
    start += '[frr]\nenabled = false\n[fastpath]\ninterfaces = ["west", "east"]\n'
    return start + "".join(tables)


def headend(mode, key=None):
    signing = {"hmac_key": key.id} if key else {}
    segments = [END, PSP] if mode == "insert" else [END, PSP, DT46]
    routes = [
        table("route", to=SERVER[version], segments=segments, mode=mode, **signing)
        for version in ([6] if mode == "insert" else [4, 6])
    ]
    return config(1, *routes, key.config() if key else "")


def endpoint(*keys):
    return config(
        2,
        table("sid", address=END, behavior="End"),
        table("sid", address=PSP, behavior="End", flavors=["psp"]),
        table("sid", address=DT46, behavior="End.DT46"),
        table("interface", name="west", hmac="require" if keys else "verify"),
        *(key.config() for key in keys),
    )


@pytest.fixture(scope="module")
def lab():
    with Lab(Path(__file__).parent) as lab:
        nodes = [lab.host("client"), lab.router("pe1"), lab.router("pe2"), lab.host("server")]
        for n, (west, east) in enumerate(pairwise(nodes), 1):
            lab.link(
                west.interface("east", f"10.{n}.0.1/24", f"2001:db8:{n}::1/64"),
                east.interface("west", f"10.{n}.0.2/24", f"2001:db8:{n}::2/64"),
            )
            if n > 1:
                east.ip(f"route add default via 10.{n}.0.1", f"route add ::/0 via 2001:db8:{n}::1")
        lab["client"].ip("route add default via 10.1.0.2", "route add ::/0 via 2001:db8:1::2")
        lab["pe1"].ip("route add fc00:0:2::/48 via 2001:db8:2::2")
        lab["pe1"].srv6d.start(config(1))
        lab["pe2"].srv6d.start(endpoint())
        yield lab


@pytest.mark.parametrize("key", [None, RFC_KEY], ids=str)
@pytest.mark.parametrize("sender", ["client", "pe1"])
@pytest.mark.parametrize(
    ("mode", "version"),
    [("encap", 4), ("encap", 6), ("encap-reduced", 4), ("encap-reduced", 6), ("insert", 6)],
)
def test_bulk_tcp_and_udp_arrive_whole(lab, mode, version, sender, key):
    """The server has no seg6_enabled, so an inserted SRH must be gone by then."""
    pe2, size = lab["pe2"].srv6d, 2 << 20
    lab["pe1"].srv6d.reload(headend(mode, key))
    pe2.reload(endpoint(key) if key else endpoint())
    lab[sender].ip("route flush cache")
    lab[sender].run("ip -6 route flush cache")
    before = pe2.sid_packets(PSP)
    transfer(lab[sender], lab["server"], SERVER[version], size)
    stream(lab[sender], lab["server"], SERVER[version], rounds=4, flows=4, burst=16, gso=True)
    assert pe2.sid_packets(PSP) - before > size / 1500


@pytest.mark.parametrize("mode", ["encap", "insert"])
def test_a_key_is_rolled_over_without_loss(lab, mode):
    pe1, pe2 = lab["pe1"].srv6d, lab["pe2"].srv6d
    old, new = LINUX_KEY, RFC_KEY
    pe1.reload(headend(mode, old))
    pe2.reload(endpoint(old))
    drops, done = (pe1.drops(), pe2.drops()), Event()

    def send():
        while not done.is_set():
            stream(lab["client"], lab["server"], SERVER[6], rounds=20, flows=4, burst=8, size=100)

    def some_pass():
        enough = pe2.sid_packets(PSP) + 200
        wait_for("traffic", lambda: sending.done() or pe2.sid_packets(PSP) > enough)

    with ThreadPoolExecutor(1) as background:
        sending = background.submit(send)
        try:
            some_pass()
            steps = [(pe2, endpoint(old, new)), (pe1, headend(mode, new)), (pe2, endpoint(new))]
            for router, step in steps:
                router.reload(step)
                some_pass()
        finally:
            done.set()
        sending.result()
    assert (pe1.drops(), pe2.drops()) == drops

    pe1.reload(headend(mode, old))
    with pe2.dropping("hmac-unknown-key"):
        assert not lab["client"].pings(SERVER[6], "-W 0.1")
