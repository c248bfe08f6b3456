"""A websocket server that plays frames to whoever connects."""

import asyncio
import contextlib
import logging
import re
from collections.abc import AsyncIterator, Callable

from websockets.asyncio.server import ServerConnection, serve
from websockets.exceptions import ConnectionClosed

from streamvol.common.network import as_in_url, cannot_listen

Frames = Callable[[], AsyncIterator[bytes | str]]

_CLOSE_TIMEOUT = 1.0

# The library would log a traceback for each stray HTTP request.
_NO_LOG = logging.Logger("streamvol.feed_server", logging.CRITICAL + 1)


@contextlib.asynccontextmanager
async def serve_feed(frames: Frames, host: str = "127.0.0.1", port: int = 0) -> AsyncIterator[str]:
    """Serve while the block runs, and yield the URL. Port 0 takes a free one.

    Each client gets its own `frames()`, as text and no faster than it reads. Its connection then
    stays open, since a source that was hung up on would come back for the same frames.
    """
    clients: set[ServerConnection] = set()

    async def play(client: ServerConnection) -> None:
        with contextlib.suppress(ConnectionClosed):
            async for frame in frames():
                await client.send(frame, text=True)

    async def attend(client: ServerConnection) -> None:
        clients.add(client)
        playing = asyncio.create_task(play(client))
        with contextlib.suppress(ConnectionClosed):
            while True:  # Whatever a client says is dropped, so that its pings get through.
                await client.recv()
        clients.remove(client)
        playing.cancel()
        await asyncio.wait([playing])

    shown = as_in_url(host)
    # Another site's page must not read the prices. Some client libraries name the server itself.
    own_origin = re.compile(rf"https?://(localhost|127\.0\.0\.1|{re.escape(shown)})(:\d+)?")
    try:
        server = await serve(
            attend,
            host,
            port,
            origins=[None, own_origin],
            compression=None,
            ping_timeout=None,  # A slow client's pongs wait behind the frames.
            close_timeout=_CLOSE_TIMEOUT,
            logger=_NO_LOG,
        )
    except (OSError, UnicodeError) as error:
        raise cannot_listen(f"{host}:{port}", error) from None
    try:
        yield f"ws://{shown}:{next(iter(server.sockets)).getsockname()[1]}"
    finally:
        server.close()
        try:
            await asyncio.wait_for(server.wait_closed(), _CLOSE_TIMEOUT)
        except TimeoutError:  # A client that reads nothing would hold up the closing for ever.
            for client in list(clients):
                client.transport.abort()
            await server.wait_closed()
