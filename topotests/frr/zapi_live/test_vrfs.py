"""VRFs that come and go.

This has a lab to itself: zebra 10.3 can crash at the next route that it installs after a
namespace was deleted, whether or not it has a client of ours.
"""

from .watcher import redistribute


def test_a_want_waits_for_its_vrf_and_outlives_it(client, router):
    def make_blue():
        blue = router.add_vrf("blue")
        client.expect("vrf", name="blue", table=254)
        blue.ip("address add 10.8.0.1/24 dev lo")
        client.expect("address", vrf="blue", address="10.8.0.1/24")
        client.expect("route", vrf="blue", prefix="10.8.0.0/24")

    client.want(redistribute("blue", "connected"))
    make_blue()
    router.delete_vrf("blue")
    client.expect_none("vrf", name="blue")
    for kind in "route", "address", "interface":
        assert client.state(kind, vrf="blue") == []
    make_blue()
