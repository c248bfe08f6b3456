"""`/stream` and `/stream/books`: the latest result of each series or book, then every new one."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus

from aiohttp import WSCloseCode, WSMsgType, web

from streamvol.service.publish.encoding import json_array
from streamvol.service.publish.latest import LatestMessages, Watcher
from streamvol.service.publish.latest_books import LatestBooks
from streamvol.service.status.counters import Counters
from streamvol.service.web.http import Query, Reply, text_reply

log = logging.getLogger("streamvol")

STALL_SECONDS = 20.0

_FRAME_BYTES = 512 * 1024  # Many clients refuse a frame over 1 MiB.
_PING_SECONDS = 20.0
_PARTING_SECONDS = 2.0
_LARGEST_INPUT = 4096


class Stream:
    def __init__(
        self, latest: LatestMessages, books: LatestBooks, counters: Counters, most_clients: int
    ) -> None:
        self._counters, self.most_clients = counters, most_clients
        # What each path follows, and the field of its query that chooses among them.
        self.paths: dict[str, tuple[LatestMessages | LatestBooks, str]] = {
            "/stream": (latest, "symbols"),
            "/stream/books": (books, "books"),
        }
        self._sockets: dict[web.WebSocketResponse, web.Request] = {}

    async def serve(
        self, request: web.Request, path: str, query: Query
    ) -> Reply | web.WebSocketResponse:
        latest, field = self.paths[path]
        if len(self._watchers()) >= self.most_clients:
            return text_reply(f"{path} is at limits.clients", HTTPStatus.SERVICE_UNAVAILABLE)
        socket = web.WebSocketResponse(autoping=False, compress=False, max_msg_size=_LARGEST_INPUT)
        if request.method != "GET" or not socket.can_prepare(request):
            status = HTTPStatus.UPGRADE_REQUIRED
            return text_reply(f"{path} is a websocket", status, Upgrade="websocket")
        watcher, transport = latest.watch(query.names(field)), request.transport
        try:
            with suppress(ConnectionError):
                await socket.prepare(request)
                self._sockets[socket] = request
                await _attend(socket, watcher)
        finally:
            latest.watchers.discard(watcher)
            self._sockets.pop(socket, None)
        if watcher.too_slow.is_set():
            self._counters.dropped_clients += 1
            log.warning("dropped the /stream client at %s: too slow", request.remote)
        if transport and not socket.closed:
            transport.abort()  # A closing handshake would queue behind all that it has not read.
        return socket

    def drop_unless(self, is_allowed: Callable[[web.Request], bool]) -> None:
        for request in self._sockets.values():
            if request.transport and not is_allowed(request):
                log.info("dropped the /stream client at %s: no longer allowed", request.remote)
                request.transport.abort()

    async def close(self) -> None:
        """Clients get a moment to take their last results, but cannot hold us up."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_PARTING_SECONDS):
                while any(watcher.waiting for watcher in self._watchers()):
                    await asyncio.sleep(0.01)
        goodbyes = [socket.close(code=WSCloseCode.GOING_AWAY) for socket in self._sockets]
        with suppress(TimeoutError):
            await asyncio.wait_for(asyncio.gather(*goodbyes), _PARTING_SECONDS)

    def _watchers(self) -> list[Watcher]:
        return [watcher for latest, _ in self.paths.values() for watcher in latest.watchers]


async def _attend(socket: web.WebSocketResponse, watcher: Watcher) -> None:
    """Ends when the client has left, died or fallen behind."""
    pong = asyncio.Event()
    jobs = _send(socket, watcher), _read(socket, pong), _ping(socket, pong), watcher.too_slow.wait()
    tasks = [asyncio.ensure_future(job) for job in jobs]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()


async def _send(socket: web.WebSocketResponse, watcher: Watcher) -> None:
    """The first frame is sent even if empty: it tells the client that it will miss nothing."""
    with suppress(ConnectionError):
        while True:
            frame, size = [], 0
            while watcher.waiting and size < _FRAME_BYTES:
                frame.append(watcher.waiting.popleft())
                size += len(frame[-1])
            try:
                async with asyncio.timeout(STALL_SECONDS):
                    await socket.send_frame(json_array(frame), WSMsgType.TEXT)
            except TimeoutError:
                watcher.too_slow.set()
                return
            while not watcher.waiting:
                watcher.woken.clear()
                await watcher.woken.wait()


async def _read(socket: web.WebSocketResponse, pong: asyncio.Event) -> None:
    """Whatever a client says is dropped, so that its pings and its goodbye get through."""
    with suppress(ConnectionError):
        async for message in socket:
            if message.type == WSMsgType.PING:
                await socket.pong(message.data)
            elif message.type == WSMsgType.PONG:
                pong.set()


async def _ping(socket: web.WebSocketResponse, pong: asyncio.Event) -> None:
    """aiohttp's own heartbeat would give a client that is behind only half as long to answer."""
    with suppress(ConnectionError, TimeoutError):
        while True:
            await asyncio.sleep(_PING_SECONDS)
            pong.clear()
            async with asyncio.timeout(STALL_SECONDS):
                await socket.ping()
                await pong.wait()
