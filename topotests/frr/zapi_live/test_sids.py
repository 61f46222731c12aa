"""Sharing a locator with bgpd."""

import pytest

from topotests.lib import wait_for

from .watcher import in_locators

OURS = "fc00:0:1:0:ff01::"

BGP = """
router bgp 65000
 segment-routing srv6
  locator main
 exit
exit
router bgp 65000 vrf red
"""


def export(router, family, index):
    router.frr.configure(f"{BGP}address-family {family} unicast\nsid vpn export {index}")


def bgpd_sids(router):
    lines = router.frr.vtysh("show bgp segment-routing srv6").splitlines()
    return {line.split()[-1] for line in lines if "tovpn_sid:" in line} - {"none", "(null)"}


@pytest.fixture
def manager(frr):
    if frr.major < 10:
        pytest.skip("this FRR has no SID manager")


def test_bgpd_gets_its_own_sids_before_and_after_ours(client, router, frr):
    old = frr.major < 10
    first, second = (f"fc00:0:1:0:{n}::" for n in (("100", "200") if old else ("1", "2")))
    client.want({"locator": "main"}, {"sid": OURS})
    client.expect("locator", name="main")
    client.expect("sid", address=OURS, state="no_manager" if old else "granted")
    export(router, "ipv4", "auto")
    wait_for("bgpd's first SID", lambda: bgpd_sids(router) == {first})

    client.want({"sid": "fc00:0:1:0:ff02::"})
    client.expect("sid", address="fc00:0:1:0:ff02::", state="no_manager" if old else "granted")
    export(router, "ipv6", "auto")
    wait_for("both of bgpd's SIDs", lambda: bgpd_sids(router) == {first, second})


@pytest.mark.usefixtures("manager")
def test_a_sid_belongs_to_whoever_asks_first_until_it_is_released(client, router):
    sid = "fc00:0:1:0:ff10::"
    ask = f"{BGP}sid vpn per-vrf export {0xFF10}".replace("vrf red", "vrf green")
    router.add_vrf("green")
    client.want({"sid": sid})
    client.expect("sid", address=sid, state="granted")
    router.frr.configure(ask)
    router.frr.daemons["zebra"].wait_for_log(f"SID function {0xFF10} already taken")
    assert sid not in bgpd_sids(router)

    client.unwant({"sid": sid})
    client.want({"sid": OURS})  # zebra answers in order.
    client.expect("sid", address=OURS, state="granted")
    give_up = "router bgp 65000 vrf green\nno sid vpn per-vrf export"
    router.frr.configure(give_up)
    router.frr.configure(ask)
    wait_for("bgpd to get the SID", lambda: sid in bgpd_sids(router))
    client.want({"sid": sid})
    client.expect("sid", address=sid, state="refused")

    router.frr.configure(give_up)
    client.expect("sid", address=sid, state="granted")


@pytest.mark.usefixtures("manager")
def test_a_restarted_client_gets_the_same_sid(watch):
    for _ in range(2):
        client = watch()
        client.want({"sid": OURS})
        client.expect("sid", address=OURS, state="granted")
        client.process.kill()


@pytest.mark.usefixtures("manager")
def test_a_reservation_follows_its_locator_and_its_format(client, router):
    inside, outside = "fc02:0:1:0:ff01::", "fc02:0:1:0:e000::"
    client.want({"sid": inside}, {"sid": outside})
    client.expect("sid", address=inside, state="no_locator")
    router.frr.configure(in_locators("locator second\nprefix fc02:0:1::/64"))
    client.expect("sid", address=outside, state="granted")
    router.frr.configure(in_locators("locator second\nformat uncompressed-f4024"))
    client.expect("sid", address=outside, state="refused")
    client.expect("sid", address=inside, state="granted")
    router.frr.configure(in_locators("no locator second"))
    client.expect("sid", address=inside, state="no_locator")


@pytest.mark.usefixtures("manager")
def test_a_usid_locator_takes_its_lengths_from_its_format(client, router):
    client.want({"locator": "micro"})
    router.frr.configure(in_locators("locator micro\nprefix fc03:0:1::/48\nformat usid-f3216"))
    client.expect("locator", name="micro", usid=True, block_bits=32, node_bits=16, function_bits=16)
    client.want({"sid": "fc03:0:1:fe01::"}, {"sid": "fc03:0:1:fff7::"})
    client.expect("sid", address="fc03:0:1:fe01::", state="granted")
    client.expect("sid", address="fc03:0:1:fff7::", state="refused")


@pytest.mark.usefixtures("manager")
@pytest.mark.parametrize(
    ("prefix", "sids", "state"),
    [
        ("fc04::/64 func-bits 12", ["fc04::f010:0:0:0", "fc04::f020:0:0:0"], "granted"),
        ("fc05::/64 func-bits 20", ["fc05::fff0:1000:0:0", "fc05::fff0:2000:0:0"], "granted"),
        ("fc06::/52", ["fc06:0:0:ff0:1000::", "fc06:0:0:ff0:2000::"], "granted"),
        ("fc07::/64 func-bits 64", ["fc07::ffff:0:0:1", "fc07::ffff:0:0:2"], "unrecorded"),
    ],
    ids=["12-bits", "20-bits", "52-long", "64-bits"],
)
def test_a_function_of_any_length_can_be_had(client, router, frr, prefix, sids, state):
    if state == "unrecorded" and frr.series < (10, 6):
        pytest.skip("this FRR has no function of more than 20 bits")
    router.frr.configure(in_locators(f"locator odd\nprefix {prefix}"))
    try:
        client.want(*({"sid": sid} for sid in sids))
        for sid in sids:
            client.expect("sid", address=sid, state=state)
    finally:
        router.frr.configure(in_locators("no locator odd"))


@pytest.mark.usefixtures("manager")
def test_a_usid_is_refused_only_if_another_daemon_holds_it(client, router, frr):
    held, outside = "fc08:0:1:fe06::", ["fc08:0:1:e100::", "fc08:0:1:ff01::"]
    router.frr.configure(in_locators("locator shared\nprefix fc08:0:1::/48\nformat usid-f3216"))
    router.ip("link add sr0 up type bridge")
    static = f"static-sids\nsid {held}/64 locator shared behavior uDT6 vrf default"
    router.frr.configure(f"segment-routing\nsrv6\n{static}")
    router.frr.expect("show ipv6 route json", {f"{held}/64": [{"protocol": "static"}]})
    client.want(*({"sid": sid} for sid in (held, *outside)))
    client.expect("sid", address=held, state="refused")
    for sid in outside:
        client.expect(
            "sid", address=sid, state="granted" if frr.version == "10.3" else "unrecorded"
        )
