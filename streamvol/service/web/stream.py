"""`/stream`: the latest result of each series, then every new one."""

import asyncio
import logging
from collections.abc import Collection
from contextlib import suppress

from websockets.asyncio.server import ServerConnection
from websockets.exceptions import ConnectionClosed

from streamvol.service.flow.encoding import json_array
from streamvol.service.flow.latest import Watcher
from streamvol.service.parts import Parts

log = logging.getLogger("streamvol")

_FRAME_BYTES = 512 * 1024  # Many clients refuse a frame over 1 MiB.
STALL_SECONDS = 20.0


async def stream(
    parts: Parts, connection: ServerConnection, symbols: Collection[str] | None
) -> None:
    watcher = parts.board.watch(symbols)
    jobs = (_send(connection, watcher), _discard_input(connection), watcher.too_slow.wait())
    tasks = [asyncio.ensure_future(job) for job in jobs]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        parts.board.watchers.discard(watcher)
        for task in tasks:
            task.cancel()
    if watcher.too_slow.is_set():
        parts.tally.dropped_clients += 1
        log.warning("dropped the /stream client at %s: too slow", connection.remote_address[0])
        # A closing handshake would queue behind all that it has not read.
        connection.transport.abort()


async def _send(connection: ServerConnection, watcher: Watcher) -> None:
    """The first frame is sent even if empty: it tells the client that it will miss nothing."""
    with suppress(ConnectionClosed):
        while True:
            frame, size = [], 0
            while watcher.waiting and size < _FRAME_BYTES:
                frame.append(watcher.waiting.popleft())
                size += len(frame[-1])
            try:
                async with asyncio.timeout(STALL_SECONDS):
                    await connection.send(json_array(frame), text=True)
            except TimeoutError:
                watcher.too_slow.set()
                return
            while not watcher.waiting:
                watcher.woken.clear()
                await watcher.woken.wait()


async def _discard_input(connection: ServerConnection) -> None:
    """Unread messages would stop the connection from seeing pongs and the close."""
    with suppress(ConnectionClosed):
        async for _ in connection:
            pass
