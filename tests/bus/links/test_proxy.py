"""A feed and its history beside a proxy on loopback, which refuses all and connects nowhere."""

import asyncio
import os

import pytest

from streamvol.bus.history.errors import HistoryError
from streamvol.bus.history.transport import Transport
from streamvol.bus.links import proxy
from streamvol.bus.links.endpoint import prepare_endpoint
from streamvol.bus.links.reconnect import OutageError
from streamvol.bus.settings.address import parse_address
from streamvol.bus.settings.tables import SourceSettings
from streamvol.bus.websocket.dial import dial


@pytest.fixture(autouse=True)
def _loopback_stands_for_a_vendor(monkeypatch):
    monkeypatch.setattr(proxy, "is_loopback", lambda host: False)
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


@pytest.mark.parametrize("variable", ["wss_proxy", "https_proxy", "HTTPS_PROXY", "all_proxy"])
async def test_a_feed_and_its_history_take_the_same_proxy(variable, monkeypatch):
    asked = []

    async def refuse(reader, writer):
        asked.append((await reader.readuntil(b"\r\n\r\n")).split()[:2])
        writer.write(b"HTTP/1.1 403 Forbidden\r\nContent-Length: 0\r\n\r\n")
        writer.close()

    async with await asyncio.start_server(refuse, "127.0.0.1", 0) as server:
        monkeypatch.setenv(variable, f"me:hush@127.0.0.1:{server.sockets[0].getsockname()[1]}")
        endpoint = prepare_endpoint(SourceSettings(url="wss://127.0.0.1:1"))
        fault = f"^the proxy that {variable.lower()} names cannot be used$"
        with pytest.raises(OutageError, match=fault):
            await dial(endpoint)
        transport = Transport(endpoint)
        with pytest.raises(HistoryError, match=fault):
            await transport.get("https://127.0.0.1:1/")
        await transport.close()

    assert asked == [[b"CONNECT", b"127.0.0.1:1"]] * 2


def test_the_variable_depends_on_tls_and_no_proxy_exempts_a_host(monkeypatch):
    def variable(url):
        found = proxy.proxy_for(parse_address(url))
        return found and found.variable

    monkeypatch.setenv("http_proxy", "http://127.0.0.1:1")
    assert (variable("ws://127.0.0.1:2"), variable("wss://127.0.0.1:2")) == ("http_proxy", None)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    assert variable("ws://127.0.0.1:2") is None
