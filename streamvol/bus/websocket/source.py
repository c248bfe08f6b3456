"""Bars from a websocket feed."""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import Callable
from functools import partial

from websockets.asyncio.client import ClientConnection
from websockets.exceptions import ConnectionClosed

from streamvol.bus.decoding.parsing import parse_json
from streamvol.bus.decoding.receiver import Receiver
from streamvol.bus.links.backoff import Backoff
from streamvol.bus.links.endpoint import Endpoint
from streamvol.bus.links.link import Deliver, Delivery, Link, Rejection, SeriesTest, Source
from streamvol.bus.links.reconnect import (
    CLOSE_TIMEOUT,
    CONNECT_TIMEOUT,
    OutageError,
    keep_connected,
)
from streamvol.bus.settings.symbols import by_feed_symbol, still_sent
from streamvol.bus.settings.tables import SourceSettings
from streamvol.bus.websocket.dial import closed_outage, dial
from streamvol.bus.websocket.handshake import Exchange, Handshake
from streamvol.bus.websocket.outages import OutageMarker
from streamvol.common.errors import RejectedError
from streamvol.common.text import first_few
from streamvol.data.trades import BarOrTrade

_MESSAGE_TOO_BIG = 1009
_LONGEST_REPLY = 1024 * 1024
_AFTER_REFUSAL = 1.0  # Seconds in which the feed may still accept other symbols.
_REPLY_TIME = 1.0  # Seconds to wait for an answer that may never come.
_NEXT_REPLY_TIME = 0.2  # For the next, from a feed that answers for each symbol.
_MOST_RETRIES = 400  # Requests of one connection. OKX allows 480 an hour.
_LEFT_OUT_SECONDS = 3600.0
_MOST_NAMED = 20


class WebsocketSource:
    def __init__(self, name: str, settings: SourceSettings, endpoint: Endpoint) -> None:
        self.link = Link(name, "source")
        self.settings, self.endpoint = settings, endpoint
        self._plan_handshake()
        self._left_out_at = 0.0
        self._backoff = Backoff(endpoint.reconnect_delay)
        self.receiver = Receiver(self.link, settings, self._backoff, endpoint.redact)
        self.outages = OutageMarker() if settings.trades else None
        self._conversation: _Conversation | None = None
        self._has_failed = self._is_finishing = self._ended_whole = False
        self._finished = asyncio.Event()
        self._shadowed: list[WebsocketSource] = []

    async def run(self, deliver: Deliver) -> None:
        receive = partial(self._receive_until_finished, deliver)
        await keep_connected(self.link, receive, self._backoff, self.endpoint.redact)

    @property
    def is_subscribing(self) -> bool:
        return not (self._has_failed or (self._conversation and self._conversation.is_settled))

    def shadow(self, earlier: Source) -> None:
        if isinstance(earlier, WebsocketSource) and earlier._conversation:
            self._shadowed.append(earlier)
            earlier._is_finishing = True  # If the feed drops it for us, it must not fight back.
            if self.outages and earlier.outages:
                self.outages.shadow(earlier.outages, still_sent(earlier.settings, self.settings))

    async def finish(self) -> None:
        self._is_finishing = True
        if self._conversation:
            await self._conversation.hang_up()
            await self._finished.wait()
            self._ended_whole = True

    def succeed(self, earlier: Source) -> list[BarOrTrade]:
        if not isinstance(earlier, WebsocketSource) or earlier not in self._shadowed:
            return []
        self._shadowed.remove(earlier)
        if earlier._ended_whole and not (self._has_failed or self.is_subscribing):
            return self.receiver.succeed(earlier.receiver)
        if self.outages:
            self.outages.interrupted(earlier.receiver.caught_up_at)
        self._backoff.reset()  # The feed may have refused us only for being a second connection.
        return []

    def forget(self, is_gone: SeriesTest) -> None:
        self.receiver.forget(is_gone)
        if self.outages:
            self.outages.forget(by_feed_symbol(self.settings, is_gone))

    def _plan_handshake(self) -> None:
        self._secrets = self.endpoint.secrets
        self.handshake = Handshake(self.settings, self._secrets)
        self.left_out: list[str] = []  # Symbols that the feed hangs up on.

    async def _receive_until_finished(self, deliver: Deliver) -> None:
        try:
            await self._receive(deliver)
        except OutageError:
            self._conversation, self._has_failed = None, True
            if not self._is_finishing:
                raise
        self._finished.set()
        await asyncio.Event().wait()

    async def _receive(self, deliver: Deliver) -> None:
        may_try_all = self.left_out and time.monotonic() - self._left_out_at > _LEFT_OUT_SECONDS
        if may_try_all or self._secrets != self.endpoint.secrets:
            self._plan_handshake()
        socket = await dial(self.endpoint, is_public=bool(self.settings.feed) and not self._secrets)
        if self.outages:
            self.outages.connected(self.receiver.caught_up_at or time.time())
        self.receiver.connected()
        self._conversation = conversation = _Conversation(self, socket, deliver)
        try:
            await conversation.run()
        except OutageError:
            if self.receiver.complaint:  # It says more than the hanging up that follows it.
                if exchange := conversation.hung_up_on():
                    self._avoid(exchange, conversation.has_worked())
                raise OutageError(self.receiver.complaint, "refused") from None
            raise
        finally:
            await socket.close()

    def _avoid(self, exchange: Exchange, others_work: bool) -> None:
        if self.handshake.avoid(exchange, others_work):
            self.left_out += exchange.symbols
            self._left_out_at = time.monotonic()


class _Conversation:
    """One connection. Reading never stops for a reply, since bars may come before it."""

    def __init__(self, source: WebsocketSource, socket: ClientConnection, deliver: Deliver) -> None:
        self._source, self._socket, self._deliver = source, socket, deliver
        self._settings, self._receiver = source.settings, source.receiver
        self._keepalive = source.endpoint.keepalive
        self._pong = source.settings.pong and source.settings.pong.encode()
        self._plan = list(source.handshake.exchanges)
        # Set before the first read, for a greeting that comes unasked.
        self._awaited = deque(self._plan[0].replies if self._plan else ())
        self._sent = 0
        self._unconfirmed: list[Exchange] = []  # Subscriptions that the feed may have refused.
        self._complained_of: Exchange | None = None
        self._complained_at = 0.0
        self._in_step = True  # Whether each answer is known to be for the latest request.
        self._began = time.time()
        self._subscribing = False
        self._heard = asyncio.Event()
        self._bars_before = self._receiver.messages_with_bars
        self._accepted = False  # Whether any subscription has been confirmed.
        self._outage: OutageError | None = None
        self._is_asking = True  # Whether requests are still to be sent or answered.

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

    @property
    def is_settled(self) -> bool:
        return not (self._is_asking or (self._receiver.complaint and self._unconfirmed))

    async def hang_up(self) -> None:
        """The answer to a ping comes behind all that was sent before it, which `_read` gets."""
        with contextlib.suppress(ConnectionClosed, TimeoutError):
            async with asyncio.timeout(CLOSE_TIMEOUT):
                await (await self._socket.ping())
        await self._socket.close()

    def has_worked(self) -> bool:
        return self._accepted or self._has_bars()

    def hung_up_on(self) -> Exchange | None:
        """The subscription that the feed refused just before it ended the connection itself."""
        at_once = time.monotonic() - self._complained_at < _REPLY_TIME
        return self._complained_of if at_once and not self._outage else None

    async def _read(self) -> OutageError:
        mark = self._source.outages.mark if self._source.outages else None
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
            complaints = self._receiver.complaints
            await self._receiver.take(self._deliver, payload, expected=expected, screen=mark)
            if self._receiver.complaints > complaints and self._unconfirmed:
                self._complained_of, self._complained_at = self._unconfirmed[-1], time.monotonic()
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
                self._is_asking = False
                if not self._unconfirmed:
                    self._name_refused([])
                await self._stay_alive()
            except OutageError as outage:
                self._outage = outage
                await self._socket.close()

    async def _shake_hands(self) -> None:
        for exchange in self._plan:
            complaints = await self._send(exchange)
            if exchange.symbols:
                self._unconfirmed.append(exchange)
            if not await self._answered(complaints, CONNECT_TIMEOUT, or_bars=True):
                raise OutageError(f"the feed sent no reply that matches {self._awaited[0].key}")
            if not exchange.symbols:
                if self._awaited and not self._has_bars() and not self._unconfirmed:
                    raise OutageError(self._receiver.complaint, "refused")
            elif exchange.replies and self._in_step and await self._is_accepted(complaints):
                self._unconfirmed.pop()
        # A reply that bars have overtaken may still come, but is not looked for for ever.
        asyncio.get_running_loop().call_later(CONNECT_TIMEOUT, self._awaited.clear)

    async def _send(self, exchange: Exchange) -> int:
        """Returns how many complaints came before it."""
        if self._sent:
            await asyncio.sleep(self._settings.send_pause or 0)
            self._awaited = deque(exchange.replies)
        self._sent += 1
        self._subscribing, complaints = bool(exchange.symbols), self._receiver.complaints
        if message := self._source.handshake.message(exchange, self._sent):
            await self._socket.send(message)
        return complaints

    async def _answered(self, complaints: int, seconds: float, or_bars: bool = False) -> bool:
        return await self._within(
            seconds,
            lambda: (
                not self._awaited
                or self._receiver.complaints > complaints
                or (or_bars and self._has_bars())
            ),
        )

    async def _is_accepted(self, complaints: int) -> bool:
        """Whether the feed confirms any of the request just sent."""
        self._in_step &= await self._answered(complaints, _REPLY_TIME)
        return self._in_step and await self._within(_NEXT_REPLY_TIME, lambda: not self._awaited)

    async def _within(self, seconds: float, condition: Callable[[], bool]) -> bool:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not condition():
                    self._heard.clear()
                    await self._heard.wait()
        return condition()

    async def _retry_in_halves(self) -> None:
        """One bad symbol can cost a whole request. Halve it until the bad ones stand alone."""
        heard = self._source.link.heard.items()
        flowing = {key.symbol.casefold() for key, moment in heard if moment >= self._began}
        doubtful = deque(
            exchange
            for exchange in self._unconfirmed
            if flowing.isdisjoint(map(str.casefold, exchange.symbols))
        )
        # Unless it was the only one, a request with no answer may not be the one refused.
        if not (len(doubtful) == 1 or (self._in_step and all(e.replies for e in doubtful))):
            doubtful = deque(
                [exchange for exchange in doubtful if await self._is_refused(exchange)]
            )
        self._unconfirmed, refused, most = [], list[str](), self._sent + _MOST_RETRIES
        while doubtful:
            exchange = doubtful.popleft()
            if len(exchange.symbols) == 1 or self._sent >= most:
                refused += exchange.symbols
            else:
                doubtful += [half for half in exchange.halves() if await self._is_refused(half)]
        self._name_refused(refused)

    async def _is_refused(self, exchange: Exchange) -> bool:
        complaints = await self._send(exchange)

        def complained() -> bool:
            return self._receiver.complaints > complaints

        if not exchange.replies:
            refused = await self._within(_REPLY_TIME, complained)
        else:
            await self._answered(complaints, CONNECT_TIMEOUT)
            refused = complained() and not await self._within(
                _NEXT_REPLY_TIME, lambda: not self._awaited
            )
        self._accepted |= not refused
        return refused

    def _name_refused(self, symbols: list[str]) -> None:
        named = first_few(sorted({*symbols, *self._source.left_out}), _MOST_NAMED)
        self._source.link.warn("symbols", f"the feed refuses {named}" if named else "")

    async def _stay_alive(self) -> None:
        receiver, heartbeat = self._receiver, self._settings.heartbeat
        period = min(1.0, self._keepalive, heartbeat or 1.0, self._settings.silence or 1.0) / 4
        pong: asyncio.Future[float] | None = None
        pinged_at = refused_for = 0.0
        while True:
            await asyncio.sleep(period)
            if receiver.complaint and self._unconfirmed:
                self._is_asking = True
                await self._retry_in_halves()
                self._is_asking = False
            refused_for = refused_for + period if receiver.complaint else 0.0
            if refused_for > _AFTER_REFUSAL and not self.has_worked():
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
            while ping := self._source.handshake.ping:
                await asyncio.sleep(self._keepalive)
                await self._socket.send(ping)

    def _has_bars(self) -> bool:
        return self._receiver.messages_with_bars > self._bars_before
