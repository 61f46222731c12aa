"""No client can take the daemon's memory, time or places from the others."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from topotests.lib import wait_for
from topotests.lib._shared.api_client import SOCKET, RefusedError, route
from topotests.lib._shared.users import holding

from .test_access import EXAMPLE
from .unread import CALLS, Unread


@pytest.mark.parametrize("call", ["ListRoutes", "ListObjects"])
def test_a_connection_that_does_not_read_gets_one_answer_at_a_time_and_holds_up_no_other(
    pe1, api, call
):
    api.call("Apply", put=[route(f"10.9.{n}.0/24") for n in range(50)])
    with ExitStack() as stack:
        clients = [stack.enter_context(Unread(pe1, call, b"")) for _ in range(4)]
        wait_for("the first answers", lambda: all(it.answers() for it in clients))
        for _ in range(CALLS):
            assert len(api.rows(call)) == 50
        assert [it.answers() for it in clients] == [[0]] * 4
        clients[0].open_windows()

        def has_all():
            sizes = clients[0].answers()
            return sizes == [sizes[0]] * CALLS and sizes[0] > 50 * 20

        wait_for("the other answers", has_all)


def test_large_requests_that_wait_for_their_turn_do_not_stall_the_one_that_has_it(api):
    def apply(_):
        with pytest.raises(RefusedError, match="INVALID_ARGUMENT"):
            api.call("Apply", put=[{"policy": {"name": "n" * (1 << 19)}}])

    with ThreadPoolExecutor(CALLS) as threads:
        list(threads.map(apply, range(CALLS)))


def test_a_call_that_needs_no_large_request_is_refused_one(api):
    with pytest.raises(RefusedError, match="OUT_OF_RANGE"):
        api.call("ListSids", page_token="t" * (1 << 20))


def test_a_user_with_all_the_connections_gives_one_up_to_another(pe1):
    script = f"""
held = []
while len(held) < 64:
    client = socket.socket(socket.AF_UNIX)
    client.connect("{SOCKET}")
    held += [client] * len(client.recv(1))
"""
    with holding(pe1, script, group="root"):
        assert pe1.srv6d.show("status")["ready"]


def test_a_client_with_all_the_watches_gives_one_up_to_another(pe1, api):
    streams = [api.events("OBJECTS") for _ in range(16)]
    assert all("revision" in next(stream) for stream in streams)
    other = pe1.spawn("watcher", [*EXAMPLE, "watch"])
    other.wait_for_log("synced")
    other.kill()
    with pytest.raises(RefusedError, match=r"RESOURCE_EXHAUSTED: .* another needs a place"):
        list(streams[-1])
