"""Bars from a websocket feed."""

import asyncio
import contextlib
import time
from collections import deque
from functools import partial

from websockets.asyncio.client import ClientConnection
from websockets.exceptions import ConnectionClosed

from streamvol.bus.decoding.parsing import parse_json
from streamvol.bus.decoding.receiver import Receiver
from streamvol.bus.links.backoff import Backoff
from streamvol.bus.links.endpoint import Endpoint
from streamvol.bus.links.link import Deliver, Delivery, Link, Rejection
from streamvol.bus.links.reconnect import CONNECT_TIMEOUT, OutageError, keep_connected
from streamvol.bus.settings.tables import SourceSettings
from streamvol.bus.settings.templates import fill
from streamvol.bus.websocket.dial import closed_outage, dial
from streamvol.bus.websocket.handshake import plan_handshake, template_values
from streamvol.common.errors import RejectedError

_MESSAGE_TOO_BIG = 1009
_LONGEST_REPLY = 1024 * 1024
_AFTER_REFUSAL = 1.0  # Seconds in which the feed may still accept other symbols.


class WebsocketSource:
    def __init__(self, name: str, settings: SourceSettings, endpoint: Endpoint) -> None:
        self.link = Link(name, "source")
        self.settings, self.endpoint = settings, endpoint
        self.handshake = plan_handshake(settings, endpoint.secrets)
        values = template_values(settings, endpoint.secrets)
        self.ping = settings.ping and fill(settings.ping, values, "ping")
        self._backoff = Backoff(endpoint.reconnect_delay)
        self.receiver = Receiver(self.link, settings, self._backoff, endpoint.redact)

    async def run(self, deliver: Deliver) -> None:
        receive = partial(self._receive, deliver)
        await keep_connected(self.link, receive, self._backoff, self.endpoint.redact)

    async def _receive(self, deliver: Deliver) -> None:
        socket = await dial(self.endpoint)
        self.receiver.connected()
        try:
            await _Conversation(self, socket, deliver).run()
        except OutageError:
            if self.receiver.complaint:  # It says more than the hanging up that follows it.
                raise OutageError(self.receiver.complaint, "refused") from None
            raise
        finally:
            await socket.close()


class _Conversation:
    """One connection. Reading never stops for a reply, since bars may come before it."""

    def __init__(self, source: WebsocketSource, socket: ClientConnection, deliver: Deliver) -> None:
        self._source, self._socket, self._deliver = source, socket, deliver
        self._settings, self._receiver = source.settings, source.receiver
        self._keepalive = source.endpoint.keepalive
        self._pong = source.settings.pong and source.settings.pong.encode()
        # Set before the first read, for a greeting that comes unasked.
        self._awaited = deque(source.handshake[0].replies if source.handshake else ())
        self._subscribing = False
        self._heard = asyncio.Event()
        self._bars_before = self._receiver.messages_with_bars
        self._accepted = False  # Whether any subscription has been confirmed.
        self._outage: OutageError | None = None

    async def run(self) -> None:
        # Only the reader ends the conversation, so what arrived before a fault is still delivered.
        try:
            async with asyncio.TaskGroup() as tasks:
                helpers = [tasks.create_task(self._watch()), tasks.create_task(self._send_pings())]
                outage = await self._read()
                for helper in helpers:
                    helper.cancel()
        except ExceptionGroup as group:
            raise group.exceptions[0] from None
        raise self._outage or outage

    async def _read(self) -> OutageError:
        while True:
            try:
                payload = await self._socket.recv(decode=False)
            except ConnectionClosed as closed:
                if (
                    closed.sent
                    and closed.sent.code == _MESSAGE_TOO_BIG
                    and not closed.rcvd_then_sent
                ):
                    rejection = Rejection("too_large", closed.sent.reason, "")
                    await self._deliver(Delivery(self._source.link.name, [], [rejection]))
                return closed_outage(closed)
            expected = payload == self._pong or self._is_reply(payload)
            await self._receiver.take(self._deliver, payload, expected=expected)
            self._heard.set()

    def _is_reply(self, payload: bytes) -> bool:
        if not self._awaited or len(payload) > _LONGEST_REPLY:
            return False
        try:
            message = parse_json(payload)
        except RejectedError:
            message = payload.decode(errors="replace")
        if not self._awaited[0].matches(message):
            return False
        self._awaited.popleft()
        self._accepted |= self._subscribing
        return True

    async def _watch(self) -> None:
        with contextlib.suppress(ConnectionClosed):
            try:
                await self._shake_hands()
                self._receiver.subscribed()
                await self._stay_alive()
            except OutageError as outage:
                self._outage = outage
                await self._socket.close()

    async def _shake_hands(self) -> None:
        for number, exchange in enumerate(self._source.handshake):
            if number:
                await asyncio.sleep(self._settings.send_pause or 0)
                self._awaited = deque(exchange.replies)
            self._subscribing, complaints = exchange.subscribes, self._receiver.complaints
            if exchange.send:
                await self._socket.send(exchange.send)
            try:
                async with asyncio.timeout(CONNECT_TIMEOUT):
                    await self._await_replies(complaints)
            except TimeoutError:
                if self._awaited and not self._has_bars():
                    key = self._awaited[0].key
                    raise OutageError(f"the feed sent no reply that matches {key}") from None
        # A reply that bars have overtaken may still come, but is not looked for for ever.
        asyncio.get_running_loop().call_later(CONNECT_TIMEOUT, self._awaited.clear)

    async def _await_replies(self, complaints_before: int) -> None:
        """Bars do as well as a reply. A refused subscription lets the other symbols go on."""
        while self._awaited and not self._has_bars():
            if self._receiver.complaints > complaints_before:
                if self._subscribing:
                    return
                raise OutageError(self._receiver.complaint, "refused")
            self._heard.clear()
            await self._heard.wait()

    async def _stay_alive(self) -> None:
        receiver, heartbeat = self._receiver, self._settings.heartbeat
        period = min(1.0, self._keepalive, heartbeat or 1.0, self._settings.silence or 1.0) / 4
        pong: asyncio.Future[float] | None = None
        pinged_at = refused_for = 0.0
        while True:
            await asyncio.sleep(period)
            refused_for = refused_for + period if receiver.complaint else 0.0
            if refused_for > _AFTER_REFUSAL and not self._accepted and not self._has_bars():
                raise OutageError(receiver.complaint, "refused")
            if receiver.check_silence():
                raise OutageError(self._source.link.detail, "silent")
            if heartbeat and receiver.idle_for() > heartbeat:
                raise OutageError(f"no heartbeat for {heartbeat:g} s", "silent")
            since_ping = time.monotonic() - pinged_at
            if min(receiver.idle_for(), since_ping) > self._keepalive:
                if pong and not pong.done() and receiver.idle_for() > since_ping:
                    raise OutageError("the feed stopped answering pings")
                pong, pinged_at = asyncio.ensure_future(await self._socket.ping()), time.monotonic()

    async def _send_pings(self) -> None:
        """Vendors that want their own kind of ping want it however busy the feed is."""
        with contextlib.suppress(ConnectionClosed):
            while self._source.ping:
                await asyncio.sleep(self._keepalive)
                await self._socket.send(self._source.ping)

    def _has_bars(self) -> bool:
        return self._receiver.messages_with_bars > self._bars_before
