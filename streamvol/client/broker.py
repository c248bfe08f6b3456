"""Results from an MQTT broker."""

import asyncio
import contextlib
import logging
import math
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial
from typing import Any, cast
from urllib.parse import unquote

import aiomqtt
from aiomqtt.exceptions import MqttConnectError
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from streamvol.bus.links.reconnect import (
    CLOSE_TIMEOUT,
    CONNECT_TIMEOUT,
    OutageError,
    network_outage,
)
from streamvol.bus.mqtt.connection import connect_options
from streamvol.bus.mqtt.session import Session, client_id
from streamvol.bus.settings.topics import encode_level
from streamvol.client.inbox import Inbox
from streamvol.client.target import Target

# Past this, one wildcard costs the broker less, and the receiver filters in any case.
_MOST_FILTERS = 1000
_UNSUPPORTED_VERSION = 0x84
_PASSING = (0x88, 0x89, 0x97, 0x9F)  # Unavailable, busy, over a quota, over the connection rate.
_HUNG_UP = (ssl.SSLEOFError, ssl.SSLZeroReturnError, ConnectionResetError)

_NO_LOG = logging.Logger("streamvol.aiomqtt", logging.CRITICAL + 1)


class _Chute(asyncio.Queue[aiomqtt.Message]):
    """In place of aiomqtt's queue, whose iterator loses a message when it is cancelled."""

    def __init__(self, target: Target, inbox: Inbox, maxsize: int) -> None:
        super().__init__(maxsize)
        self._target, self._inbox = target, inbox

    def put_nowait(self, item: aiomqtt.Message) -> None:
        levels = map(unquote, item.topic.value.split("/"))
        self._inbox.put(item.payload or self._target.key_in(levels))


class BrokerReader:
    def __init__(self, target: Target, inbox: Inbox) -> None:
        self._target, self._endpoint, self._inbox = target, target.endpoint, inbox
        self._session = Session(client_id(None, "subscriber"), kept="briefly")
        root = target.prefix if target.books else f"{target.prefix}/+"
        self._filters = [f"{root}/+"]
        if 0 < len(target.names) <= _MOST_FILTERS:
            self._filters = [f"{root}/{encode_level(name)}" for name in target.names]

    async def read(self, subscribed: Callable[[], None]) -> None:
        """Fill the inbox for as long as one connection lasts."""
        await self._inbox.has_room.wait()
        client = self._client()
        try:
            async with _connected(client):
                await self._subscribe(client)
                subscribed()
                await self._until_lost_or_full(client)
        except aiomqtt.MqttError as error:
            raise self._outage(error) from None

    def _client(self) -> aiomqtt.Client:
        endpoint, session = self._endpoint, self._session
        return aiomqtt.Client(
            endpoint.address.host,
            endpoint.address.port,
            identifier=session.client_id,
            username=endpoint.username,
            password=endpoint.password,
            tls_context=endpoint.tls,
            keepalive=math.ceil(endpoint.keepalive),
            timeout=CONNECT_TIMEOUT,
            queue_type=cast(type[_Chute], partial(_Chute, self._target, self._inbox)),
            logger=_NO_LOG,
            protocol=aiomqtt.ProtocolVersion.V5 if session.is_v5 else aiomqtt.ProtocolVersion.V311,
            **connect_options(session),
        )

    async def _subscribe(self, client: aiomqtt.Client) -> None:
        # Sent again to a resumed session, a retained result could overtake the queued ones.
        once = SubscribeOptions(1, retainHandling=SubscribeOptions.RETAIN_SEND_IF_NEW_SUB)
        options: Any = once if self._session.is_v5 else 1
        codes = await _whole(client.subscribe([(topic, options) for topic in self._filters]))
        for topic, code in zip(self._filters, codes, strict=False):
            if isinstance(code, ReasonCode) and code.is_failure:
                raise _refusal(f"the subscription to {topic}", code)

    async def _until_lost_or_full(self, client: aiomqtt.Client) -> None:
        """aiomqtt cannot stop reading. Leaving makes the broker hold what there is no room for."""
        lost = asyncio.ensure_future(anext(client.messages, None))
        full = asyncio.ensure_future(self._inbox.full.wait())
        try:
            await asyncio.wait((lost, full), return_when=asyncio.FIRST_COMPLETED)
        finally:
            full.cancel()
            broken = not lost.cancel() and lost.exception()
        raise OutageError(
            "the connection was closed" if broken else "we left until the results so far are read"
        )

    def _outage(self, error: aiomqtt.MqttError) -> OutageError:
        if isinstance(error, MqttConnectError) and isinstance(error.rc, ReasonCode):
            if error.rc.value == _UNSUPPORTED_VERSION and self._session.is_v5:
                self._session.version = "3.1.1"
                return OutageError("the broker lacks MQTT 5, so 3.1.1 is next", "connecting")
            return _refusal("the login", error.rc)
        cause = error.__context__  # aiomqtt keeps only the text of a socket's error.
        if self._endpoint.tls and isinstance(cause, _HUNG_UP):
            return OutageError("the server hung up in the TLS handshake; does it want mqtt://?")
        if isinstance(cause, OSError) and not isinstance(cause, TimeoutError):
            return network_outage(cause)
        wanted = "a client certificate" if self._endpoint.tls else "mqtts://"
        return OutageError(f"no answer in time; is it an MQTT broker, and does it want {wanted}?")


def _refusal(what: str, code: ReasonCode) -> OutageError:
    detail = f"the broker refused {what}: {code}"
    return OutageError(detail, "down" if code.value in _PASSING else "refused")


@contextlib.asynccontextmanager
async def _connected(client: aiomqtt.Client) -> AsyncIterator[None]:
    """As `async with client`, which leaves its socket open if the login fails or is cancelled."""
    login = asyncio.ensure_future(client.__aenter__())
    try:
        await _whole(login)
        try:
            yield
        finally:
            client.timeout = CLOSE_TIMEOUT
            with contextlib.suppress(aiomqtt.MqttError):
                await _whole(client.__aexit__(None, None, None))
    finally:
        # It connects on a thread, which may not have made the socket yet.
        login.add_done_callback(lambda _: _close_socket(client))
        if login.done():
            _close_socket(client)


def _close_socket(client: aiomqtt.Client) -> None:
    if connection := client._client.socket():
        asyncio.get_running_loop().remove_writer(connection.fileno())
        client._client._sock_close()


def _whole[T](step: Awaitable[T]) -> Awaitable[T]:
    """Let a step of aiomqtt's end even if we are cancelled, so that its socket can be closed."""
    task = asyncio.ensure_future(step)
    task.add_done_callback(lambda _: task.cancelled() or task.exception())
    return asyncio.shield(task)
