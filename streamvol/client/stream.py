"""Results from a daemon's `/stream` or `/stream/books`."""

import asyncio
from collections.abc import Callable
from dataclasses import replace
from urllib.parse import quote

import msgspec
from websockets.asyncio.client import ClientConnection
from websockets.exceptions import ConnectionClosed

from streamvol.bus.links.endpoint import Endpoint
from streamvol.bus.links.reconnect import OutageError
from streamvol.bus.websocket.dial import dial
from streamvol.client.inbox import Inbox
from streamvol.client.target import Target

# Servers and proxies refuse a long request line. The receiver filters in any case.
_LONGEST_QUERY = 4000
_PASSING = ("HTTP 408", "HTTP 429")
_ADVICE = {
    "HTTP 401": "it needs the right token",
    "HTTP 403": "is this host name in the daemon's http.allowed_hosts?",
    "HTTP 404": "is that a daemon's address?",
}

_split = msgspec.json.Decoder(list[msgspec.Raw]).decode


class StreamReader:
    def __init__(self, target: Target, inbox: Inbox) -> None:
        self._endpoint, self._inbox = _asking_for_names(target), inbox

    async def read(self, subscribed: Callable[[], None]) -> None:
        """Fill the inbox for as long as one connection lasts."""
        try:
            connection = await dial(self._endpoint)
        except OutageError as outage:
            raise _explained(outage) from None
        try:
            while True:
                for message in _messages(await self._next_frame(connection)):
                    self._inbox.put(bytes(message))
                subscribed()
                await self._inbox.has_room.wait()
        except ConnectionClosed:
            raise OutageError("the connection was closed") from None
        finally:
            # A closing handshake would wait behind all the frames that are still unread.
            connection.transport.abort()

    async def _next_frame(self, connection: ClientConnection) -> bytes:
        """A quiet market and a dead network look alike until a ping goes unanswered."""
        pong = None
        while True:
            try:
                async with asyncio.timeout(self._endpoint.keepalive):
                    return await connection.recv(decode=False)
            except TimeoutError:
                if pong and not pong.done():
                    raise OutageError("the daemon stopped answering pings") from None
                pong = asyncio.ensure_future(await connection.ping())


def _messages(frame: bytes) -> list[msgspec.Raw]:
    try:
        return _split(frame)
    except ValueError, RecursionError, msgspec.DecodeError:
        raise OutageError("it sends no results; is that a daemon's address?", "refused") from None


def _asking_for_names(target: Target) -> Endpoint:
    endpoint, address = target.endpoint, target.endpoint.address
    listed = ",".join(quote(name, safe="") for name in target.names)
    if not 0 < len(listed) <= _LONGEST_QUERY:
        return endpoint
    query = f"{address.query}&{'books' if target.books else 'symbols'}={listed}".lstrip("&")
    return replace(endpoint, address=replace(address, query=query))


def _explained(outage: OutageError) -> OutageError:
    detail = str(outage)
    if any(status in detail for status in _PASSING):
        return OutageError(detail, "down", outage.retry_after)
    advice = "".join(f"; {words}" for status, words in _ADVICE.items() if status in detail)
    return OutageError(detail + advice, outage.state, outage.retry_after)
