"""zebra ends, and comes back empty before it gets its configuration."""

from topotests.lib import Process, wait_for

from .watcher import in_locators, redistribute

LOCATOR = "fc00:0:1::/64"
SID = "fc00:0:1:0:ff01::"
REMOTE = "fc00:0:9::1"


def losses(events):
    bad = ("unreachable", "locator_removed", "route_removed", "vrf_removed", "interface_removed")
    return [event for event in events if event["event"] in bad]


def learn_everything(client):
    client.want({"locator": "main"}, {"announce": LOCATOR}, {"sid": SID}, {"track": REMOTE})
    client.want(redistribute("red", "static"), redistribute("red", "connected"))
    client.expect("locator", name="main")
    client.expect("announcement", state="installed")
    client.expect("sid", address=SID)
    client.expect("tracked", event="reachable")
    client.expect("route", prefix="203.0.113.0/24")


def saved_configuration(router):
    return router.path(str(router.frr.release.root / "etc/frr/frr.conf"))


def restart_empty(client, router, end):
    """Ends zebra and staticd, starts them with no configuration, and returns the old one."""
    router.frr.save()
    file = saved_configuration(router)
    configuration = file.read_text()
    file.write_text("")
    names = [name for name in ("mgmtd", "zebra", "staticd") if name in router.frr.daemons]
    for name in names:
        end(router.frr.daemons[name])
    client.expect("connection", event="disconnected")
    router.frr.start_daemons(*names)
    client.expect("connection", event="connected")
    return configuration


def test_nothing_is_removed_while_zebra_waits_for_its_configuration(watch, router):
    client = watch("settle=3600")
    learn_everything(client)
    before, sid = len(client.events()), client.state("sid")
    configuration = restart_empty(client, router, Process.kill)

    router.frr.expect("show ipv6 route json", {LOCATOR: [{"protocol": "babel", "installed": True}]})
    wait_for("the tracking to be back", lambda: REMOTE in router.frr.vtysh("show ipv6 nht"))
    # Where there is a SID manager, this is answered only once the locators have been read.
    client.want({"sid": "fc09::1"})
    client.expect("sid", address="fc09::1")
    assert client.status()["state"] == "settling"

    saved_configuration(router).write_text(configuration)
    router.frr.start_daemons()
    router.frr.configure("vrf red\nip route 10.7.0.0/16 blackhole")
    client.expect("route", vrf="red", prefix="10.7.0.0/16")
    assert losses(client.events()[before:]) == []
    assert client.state("sid", address=SID) == sid
    assert "203.0.113.0/24" not in [event.get("prefix") for event in client.events()[before:]]
    assert client.status()["counters"]["connects"] == 2


def test_what_the_new_zebra_lacks_is_swept(watch, router, frr):
    client = watch("settle=2")
    learn_everything(client)
    # Stopped and not killed, so that zebra takes its routes out of the kernel.
    restart_empty(client, router, Process.stop)

    wait_for("the end of settling", lambda: client.status()["state"] == "connected")
    client.expect_none("route", route_type="static")
    client.expect_none("locator")
    client.expect("tracked", event="unreachable")
    client.expect("route", vrf="red", prefix="192.0.2.0/24")
    client.expect("sid", state="no_locator" if frr.major >= 10 else "no_manager")

    router.frr.configure(in_locators(f"locator main\nprefix {LOCATOR}"))
    client.expect("locator", name="main")
    client.expect("sid", state="granted" if frr.major >= 10 else "no_manager")
