"""The one port: plain HTTP for the routes, and a websocket for `/stream`."""

import asyncio
import gzip
import logging
from collections.abc import Mapping
from http import HTTPStatus

from aiohttp import web

from streamvol.common.errors import InputError
from streamvol.common.network import as_in_url, cannot_listen, is_loopback
from streamvol.service.settings.resolved import ResolvedSettings
from streamvol.service.settings.tables import HttpSettings, parse_listen
from streamvol.service.web.access import Access
from streamvol.service.web.http import Query, Reply, Route, json_reply, text_reply
from streamvol.service.web.stream import Stream

log = logging.getLogger("streamvol")

_IDLE_SECONDS = 30  # For a connection to send its first request, or its next.
_PARTING_SECONDS = 1.0
_WORTH_COMPRESSING = 1024
_LONGEST_LINE = 8192

# The library would log a traceback for each stray or rude connection.
_NO_LOG = logging.Logger("streamvol.aiohttp", logging.CRITICAL + 1)


class WebServer:
    def __init__(
        self,
        listen: str,
        settings: HttpSettings,
        token: str | None,
        routes: Mapping[str, Route],
        stream: Stream,
    ) -> None:
        self._listen, self._routes, self._stream = listen, routes, stream
        self._host, self._port = parse_listen(listen)
        self._access, self._has_token = Access(settings, token, self._host), token is not None
        application = web.Application()
        application.router.add_route("*", "/{path:(?s:.*)}", self._respond)
        application.on_response_prepare.append(_name_no_software)
        self._runner = web.AppRunner(
            application,
            shutdown_timeout=_PARTING_SECONDS,
            keepalive_timeout=_IDLE_SECONDS,
            max_line_size=_LONGEST_LINE,
            max_field_size=_LONGEST_LINE,
            auto_decompress=False,  # No route reads a body.
            lingering_time=0,
            logger=_NO_LOG,
            access_log=None,
        )

    async def start(self) -> str:
        """Begin to listen, and return the address."""
        await self._runner.setup()
        try:
            await web.TCPSite(self._runner, self._host, self._port).start()
        except (OSError, UnicodeError) as error:
            await self._runner.cleanup()
            raise cannot_listen(self._listen, error, "choose another by --listen") from None
        if not self._has_token:
            self._warn_if_exposed()
        return f"http://{as_in_url(self._host)}:{self._runner.addresses[0][1]}/"

    def apply(self, resolved: ResolvedSettings) -> None:
        """Change who may read. A client of `/stream` that could not connect now is dropped."""
        settings, token = resolved.settings.http, resolved.token
        self._stream.most_clients = resolved.settings.limits.clients
        if self._has_token and token is None:
            self._warn_if_exposed()
        self._access, self._has_token = Access(settings, token, self._host), token is not None
        self._stream.drop_unless(self._is_allowed)

    async def stop(self) -> None:
        await self._stream.close()
        await self._runner.cleanup()

    def _warn_if_exposed(self) -> None:
        if not is_loopback(self._host):
            log.warning(
                "listening beyond loopback with no http.token: anyone who can reach %s can read it",
                self._listen,
            )

    def _is_allowed(self, request: web.Request) -> bool:
        access, query = self._access, Query(request.raw_path.partition("?")[2])
        is_stranger = access.refuse_stranger(request.headers) is not None
        return not is_stranger and access.has_token(request.headers, query)

    async def _respond(self, request: web.Request) -> web.StreamResponse:
        path, _, query = request.raw_path.partition("?")
        try:
            answer = await self._answer(request, path, Query(query))
        except InputError as error:
            answer = json_reply({"error": str(error)}, HTTPStatus.BAD_REQUEST)
        except Exception:
            log.exception("could not answer a request for %s", path)
            answer = text_reply("failed; see the daemon's log", HTTPStatus.INTERNAL_SERVER_ERROR)
        return await _response(answer, request) if isinstance(answer, Reply) else answer

    async def _answer(
        self, request: web.Request, path: str, query: Query
    ) -> Reply | web.StreamResponse:
        if refusal := self._access.refuse_stranger(request.headers):
            return refusal
        route = self._routes.get(path)
        if route is None and path not in self._stream.paths:
            return text_reply("not found", HTTPStatus.NOT_FOUND)
        if request.method not in ("GET", "HEAD"):
            return text_reply("use GET", HTTPStatus.METHOD_NOT_ALLOWED, Allow="GET, HEAD")
        if not (route and route.public) and not self._access.has_token(request.headers, query):
            return text_reply(
                "a token is needed", HTTPStatus.UNAUTHORIZED, WWW_Authenticate="Bearer"
            )
        if route:
            return await route.answer(query)
        return await self._stream.serve(request, path, query)


async def _response(reply: Reply, request: web.Request) -> web.Response:
    body, headers = reply.body, reply.all_headers()
    if len(body) >= _WORTH_COMPRESSING:
        headers["Vary"] = "Accept-Encoding"
        if _takes_gzip(request.headers.get("Accept-Encoding", "")):
            body = await asyncio.to_thread(gzip.compress, body, 1)
            headers["Content-Encoding"] = "gzip"
    return web.Response(body=body, status=reply.status, headers=headers)


def _takes_gzip(accepted: str) -> bool:
    """aiohttp's own choice prefers deflate, and overlooks `q=0`, which means no."""
    for choice in accepted.lower().replace(" ", "").split(","):
        name, _, weight = choice.partition(";q=")
        if name == "gzip":
            return not weight or bool(weight.strip("0."))
    return False


async def _name_no_software(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.popall("Server", None)
