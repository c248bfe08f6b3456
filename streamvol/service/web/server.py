"""The one port: plain HTTP for the routes, and a websocket for `/stream`."""

import asyncio
import logging
import os
from collections.abc import Mapping
from contextlib import suppress
from http import HTTPStatus

from websockets.asyncio.server import Server, ServerConnection, serve
from websockets.http11 import Request, Response

from streamvol.common.errors import InputError, StreamvolError
from streamvol.service.parts import Parts
from streamvol.service.settings.tables import parse_listen
from streamvol.service.web.access import Access, is_loopback
from streamvol.service.web.http import Query, Reply, Route, json_reply, text_reply
from streamvol.service.web.stream import stream

log = logging.getLogger("streamvol")

_PARTING_SECONDS = 2.0


class WebServer:
    _server: Server

    def __init__(self, parts: Parts, routes: Mapping[str, Route], token: str | None) -> None:
        self._parts, self._routes = parts, routes
        self._host, self._port = parse_listen(parts.settings.listen)
        self._access = Access(parts.settings.http, token, self._host)
        self._exposed = token is None and not is_loopback(self._host)

    async def start(self) -> str:
        """Begin to listen, and return the address."""
        try:
            self._server = await serve(
                self._stream,
                self._host,
                self._port,
                process_request=self._respond,
                compression=None,
                server_header=None,
                max_size=4096,
                close_timeout=10,
                open_timeout=30,
            )
        except (OSError, UnicodeError) as error:
            number = getattr(error, "errno", None) or 0
            why = os.strerror(number) if number > 0 else "no such host"
            raise StreamvolError(
                f"cannot listen on {self._parts.settings.listen}: {why}; choose another by --listen"
            ) from None
        if self._exposed:
            log.warning(
                "listening beyond loopback with no http.token: anyone who can reach %s can read it",
                self._parts.settings.listen,
            )
        port = next(iter(self._server.sockets)).getsockname()[1]
        return f"http://{f'[{self._host}]' if ':' in self._host else self._host}:{port}/"

    async def stop(self) -> None:
        """Clients get a moment to take their last results, but cannot hold us up."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_PARTING_SECONDS):
                while any(watcher.waiting for watcher in self._parts.board.watchers):
                    await asyncio.sleep(0.01)
        self._server.close()
        with suppress(TimeoutError):
            await asyncio.wait_for(self._server.wait_closed(), _PARTING_SECONDS)

    async def _respond(self, _: ServerConnection, request: Request) -> Response | None:
        try:
            reply = self._access.refuse_stranger(request.headers) or await self._answer(request)
        except InputError as error:
            reply = json_reply({"error": str(error)}, HTTPStatus.BAD_REQUEST)
        except Exception:
            log.exception("could not answer a request for %s", request.path.partition("?")[0])
            reply = text_reply("failed; see the daemon's log", HTTPStatus.INTERNAL_SERVER_ERROR)
        return reply.response(with_body=request.method != "HEAD") if reply else None

    async def _answer(self, request: Request) -> Reply | None:
        """None lets the request become a websocket."""
        path, _, query_text = request.path.partition("?")
        query, route = Query(query_text), self._routes.get(path)
        if route is None and path != "/stream":
            return text_reply("not found", HTTPStatus.NOT_FOUND)
        if request.method not in ("GET", "HEAD"):
            return text_reply("use GET", HTTPStatus.METHOD_NOT_ALLOWED, Allow="GET, HEAD")
        if not (route and route.public) and not self._access.has_token(request.headers, query):
            return text_reply(
                "a token is needed", HTTPStatus.UNAUTHORIZED, WWW_Authenticate="Bearer"
            )
        if route:
            return await route.answer(query)
        if len(self._parts.board.watchers) >= self._parts.settings.limits.clients:
            return text_reply("/stream is at limits.clients", HTTPStatus.SERVICE_UNAVAILABLE)
        return None

    async def _stream(self, connection: ServerConnection) -> None:
        assert connection.request
        query = Query(connection.request.path.partition("?")[2])
        await stream(self._parts, connection, query.symbols())
