"""One connection to a NATS server, whose loss ends the work that uses it."""

import asyncio
import re
from collections.abc import AsyncIterator, Awaitable, Iterable
from contextlib import asynccontextmanager, suppress
from typing import Any

from nats import errors
from nats.aio.client import Client
from nats.js.errors import APIError, NoStreamResponseError

from streamvol.bus.links.endpoint import Endpoint
from streamvol.bus.links.reconnect import (
    CLOSE_TIMEOUT,
    CONNECT_TIMEOUT,
    OutageError,
    network_outage,
)
from streamvol.common.text import printable

REQUEST_TIMEOUT = 20.0
NO_STREAMS = "create the streams with `streamvol streams URL`"

_REFUSALS = ("authoriz", "authenticat", "permissions violation")


class _Client(Client):
    """All that reaches into nats-py's private parts.

    Its reader dies on a subject or a header that it cannot parse. JetStream would send that
    message again on every connection, and so stop a partition for good.
    """

    def _build_message(self, sid: int, subject: bytes, *rest: Any, **named: Any) -> Any:
        readable = subject if subject.isascii() else subject.decode(errors="replace").encode()
        return super()._build_message(sid, readable, *rest, **named)

    async def _process_headers(self, headers: bytes) -> dict[str, str] | None:
        try:
            return await super()._process_headers(headers)
        except ValueError, IndexError:
            return None

    def abort(self) -> None:
        """`close` waits for a peer that has stopped reading, and misses a failed handshake."""
        if writer := getattr(self._transport, "_io_writer", None):
            writer.transport.abort()


@asynccontextmanager
async def connected(endpoint: Endpoint, own_inbox: bool = False) -> AsyncIterator[Client]:
    """Any failure of the server or the network interrupts the block with an `OutageError`.

    With `own_inbox`, replies come under the user's name, so it need not be allowed to hear others'.
    """
    client, causes = _Client(), list[BaseException]()
    interrupt: asyncio.Timeout | None = None

    async def failed(error: BaseException | None = None) -> None:
        causes.append(error or client.last_error or errors.UnexpectedEOF())
        if interrupt and interrupt.when() is None:
            interrupt.reschedule(0)

    try:
        await client.connect(**_options(endpoint, own_inbox), error_cb=failed, closed_cb=failed)
        causes.clear()
        async with asyncio.timeout(None) as interrupt:
            try:
                yield client
            finally:
                interrupt = None
    except (OSError, errors.Error) as error:
        raise outage(causes[0] if causes else error) from None
    finally:
        try:
            with suppress(OSError, errors.Error):
                async with asyncio.timeout(CLOSE_TIMEOUT):
                    await client.close()
        finally:
            client.abort()


async def together(jobs: Iterable[Awaitable[object]]) -> None:
    """Run jobs at once. The first to fail ends the rest, and its error is raised as it is."""
    tasks = [asyncio.ensure_future(job) for job in jobs]
    try:
        await asyncio.gather(*tasks)
    except BaseException:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        raise


def outage(error: BaseException) -> BaseException:
    """The error in an operator's words. One that is not of the network or the server is a bug."""
    if isinstance(error, OSError):
        return network_outage(error)
    if not isinstance(error, errors.Error):
        return error
    if isinstance(error, NoStreamResponseError):
        advice = f"unless a cluster is electing a leader, {NO_STREAMS}"
        return OutageError(f"no stream takes the messages; {advice}", "refused")
    if isinstance(error, APIError):
        reason = error.description or "the server has it turned off, or is still starting"
        return OutageError(f"JetStream refused: {printable(reason)}", "refused")
    if isinstance(error, errors.StaleConnectionError | errors.ConnectionClosedError):
        return OutageError("the connection was lost")
    if isinstance(error, errors.MaxPayloadError):
        return OutageError("a message is over the server's max_payload; raise that", "refused")
    reason = printable(str(error).removeprefix("nats: ").strip("'"))
    if isinstance(error, errors.SecureConnWantedError):
        return OutageError("tls is set, and the server offers none", "refused")
    if any(words in reason.lower() for words in _REFUSALS):
        return OutageError(f"the server refused: {reason}", "refused")
    return OutageError(reason)


def _options(endpoint: Endpoint, own_inbox: bool) -> dict[str, Any]:
    login = (
        {"token": endpoint.username}
        if endpoint.password is None
        else {"user": endpoint.username, "password": endpoint.password}
    )
    if own_inbox and re.fullmatch(r"[\w-]+", login.get("user") or "", re.ASCII):
        login["inbox_prefix"] = f"_INBOX.{endpoint.username}"
    return login | {
        "servers": endpoint.address.origin,
        "name": "streamvol",
        "tls": endpoint.tls,
        "connect_timeout": CONNECT_TIMEOUT / 2,
        "ping_interval": endpoint.keepalive,
        # Its own reconnection would resume a consumer past the messages lost on the way.
        "allow_reconnect": False,
        "max_reconnect_attempts": 1,  # It takes 0 for no limit.
        "reconnect_time_wait": 0,
        # Callers bound what they send, and its wait on a full buffer swallows cancellation.
        "pending_size": 0,
    }
