import asyncio
import socket

import pytest

from streamvol.bus.links.backoff import Backoff
from streamvol.bus.links.link import Link
from streamvol.bus.links.reconnect import OutageError, keep_connected, network_outage
from streamvol.bus.settings.secrets import Redactor
from tests.support.waiting import free_port


async def test_an_outage_is_reported_and_retried_but_a_bug_is_not_hidden():
    errors = iter([OutageError("bad key hush", "refused"), ZeroDivisionError()])

    async def connection():
        raise next(errors)

    link = Link("feed", "source")
    with pytest.raises(ZeroDivisionError):
        await keep_connected(link, connection, Backoff(0.01), Redactor(["hush"]))
    assert (link.state, link.detail) == ("refused", "bad key ***")


async def test_a_name_with_several_addresses_fails_in_the_same_few_words(monkeypatch):
    addresses = [
        (socket.AF_INET, socket.SOCK_STREAM, 6, "", ("127.0.0.1", free_port())) for _ in "ab"
    ]
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_: addresses)
    with pytest.raises(OSError, match="Errno") as failure:
        await asyncio.open_connection("localhost", 1)
    assert str(network_outage(failure.value)) == "nothing is listening there (connection refused)"
