"""What every source does with a message, whatever carried it."""

import asyncio
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache

from streamvol.bus.decoding.candles import MAX_SERIES
from streamvol.bus.decoding.decode import Decoded, Decoder
from streamvol.bus.decoding.positions import PositionsDecoder
from streamvol.bus.decoding.trades import TradeDecoder
from streamvol.bus.links.backoff import Backoff
from streamvol.bus.links.link import Deliver, Delivery, Link, Newest, Rejection, SeriesTest
from streamvol.bus.settings.secrets import Redactor
from streamvol.bus.settings.symbols import by_feed_symbol, our_symbol, still_sent
from streamvol.bus.settings.tables import SourceSettings
from streamvol.common.errors import RejectedError
from streamvol.data.bars import SeriesKey
from streamvol.data.intervals import SECOND, interval_length
from streamvol.data.trades import BarOrTrade
lazy from streamvol.bus.decoding.mapping import MappedDecoder, MappedTradeDecoder

_LONG_WEEKEND = 4 * 86_400
_LONGEST_TURN = 0.01  # Reading from a full buffer never gives way to other tasks by itself.
_IDLE = 0.001  # A message that took this long to come was not already waiting in a buffer.


def make_decoder(settings: SourceSettings, redact: Redactor | None = None) -> Decoder:
    if settings.positions:
        return PositionsDecoder(settings, redact)
    if settings.format is None:
        return (TradeDecoder if settings.trades else Decoder)(settings, redact)
    return (MappedTradeDecoder if settings.trades else MappedDecoder)(settings, redact)


class Receiver:
    """Decodes and delivers a source's messages, and judges its health by what they hold."""

    def __init__(
        self, link: Link, settings: SourceSettings, backoff: Backoff, redact: Redactor
    ) -> None:
        self.decoder = make_decoder(settings, redact)
        self.complaint = ""  # The feed's latest error, until its bars show that it has passed.
        self.complaints = 0
        self.messages_with_bars = 0  # Or with positions.
        # The Unix time of the last message that was not already waiting behind others.
        self.caught_up_at = 0.0
        self._link, self._settings = link, settings
        self._backoff = backoff
        self._renames = bool(settings.rename or settings.symbol_prefix)
        self._our_key = lru_cache(maxsize=65_536)(
            lambda key: SeriesKey(our_symbol(settings, key.symbol), key.interval)
        )
        self._silence = 0 if settings.positions else settings.silence  # A book may never change.
        self._interval = settings.series_interval or "1d"
        self._symbols = {symbol.casefold() for symbol in settings.symbols} - {"*"}
        self._unheard: set[str] = set()
        self._subscribed = False
        self._silent = False
        self._quiet_since = self._busy_since = time.monotonic()
        self._idle_since: float | None = None

    def connected(self, resumed: bool = False) -> None:
        """Start on a new connection. `resumed` says that the server kept what we missed."""
        self._link.connections += 1
        self._subscribed, self.complaint, self.caught_up_at = False, "", time.time()
        self._quiet_since = self._idle_since = time.monotonic()
        if not resumed:
            self.decoder.interrupted()

    def subscribed(self) -> None:
        self._subscribed = True
        self._report()

    def disconnected(self) -> None:
        """Messages that are still to be delivered no longer say anything of the link's health."""
        self._subscribed = False

    def idle_for(self) -> float:
        """Seconds spent waiting for the next message. Waiting for the daemon does not count."""
        return 0.0 if self._idle_since is None else time.monotonic() - self._idle_since

    @contextmanager
    def waiting_for_daemon(self) -> Iterator[None]:
        """Keep a wait between two messages from counting as idle time."""
        yield
        self._idle_since = time.monotonic()

    async def take(
        self,
        deliver: Deliver,
        payload: bytes,
        topic: str = "",
        acknowledge: Callable[[], None] | None = None,
        expected: bool = False,
        screen: Callable[[Delivery], None] | None = None,
    ) -> None:
        """Deliver one message. The acknowledgement goes with its last part.

        An `expected` message, such as the reply to a login, is not at fault for holding no bar.
        `screen` may mark each part, or take bars out, which still have the feed's own symbols.
        """
        await self._pass_on(
            deliver, self.decoder.parts(payload, topic), acknowledge, 1, expected, screen
        )

    async def take_together(
        self,
        deliver: Deliver,
        messages: Sequence[tuple[bytes, str]],
        acknowledge: Callable[[], None] | None,
        screen: Callable[[Delivery], None] | None = None,
    ) -> None:
        """Deliver payloads with their topics as one message. If several, they must be short."""
        decoder = self.decoder
        parts = decoder.parts(*messages[0]) if len(messages) == 1 else decoder.together(messages)
        await self._pass_on(deliver, parts, acknowledge, len(messages), screen=screen)

    def check_silence(self) -> bool:
        """Report a source that has sent no news for too long. True once for each such stretch."""
        limit = self._silence_limit()
        if not limit or self._idle_since is None or time.monotonic() - self._quiet_since < limit:
            return False
        self._silent, self._quiet_since = True, time.monotonic()
        self._report()
        return True

    async def _pass_on(
        self,
        deliver: Deliver,
        parts: Iterable[Decoded],
        acknowledge: Callable[[], None] | None,
        messages: int,
        expected: bool = False,
        screen: Callable[[Delivery], None] | None = None,
    ) -> None:
        caught_up, self._idle_since = self.idle_for() > _IDLE, None
        received, self._link.last_message = time.monotonic(), time.time()
        if caught_up:
            self._busy_since, self.caught_up_at = received, self._link.last_message
        has_news = False
        for part in parts:
            is_news = self._note_heard(part.seen)
            has_news |= is_news
            self._judge(part, is_news)
            bars = part.bars + self.decoder.caught_up() if caught_up and part.last else part.bars
            done = acknowledge if part.last else None
            count = messages if part.last else 1
            rejections = [] if expected else part.rejections
            if bars or rejections or done or part.holdings:
                delivery = Delivery(self._link.name, bars, rejections, done, received, count)
                delivery.holdings = part.holdings
                if screen:
                    screen(delivery)
                if self._renames:
                    self._rename(delivery)
                await deliver(delivery)
            if not part.last or time.monotonic() - self._busy_since > _LONGEST_TURN:
                await asyncio.sleep(0)
                self._busy_since = time.monotonic()
        self._idle_since = time.monotonic()
        if has_news:
            self._quiet_since = self._idle_since

    def succeed(self, earlier: Receiver) -> list[BarOrTrade]:
        """Take over the open candles of a source that we follow with no message missed."""
        ours, theirs = self.decoder.closer, earlier.decoder.closer
        if not (ours and theirs):
            return []
        finished = ours.succeed(theirs, still_sent(earlier._settings, self._settings))
        delivery = Delivery(self._link.name, list(finished), [])
        self._rename(delivery)
        return delivery.bars

    def forget(self, is_gone: SeriesTest) -> None:
        is_gone = by_feed_symbol(self._settings, is_gone)
        for key in list(filter(is_gone, self._link.heard)):
            del self._link.heard[key], self._link.newest[key]
        if self.decoder.closer:
            self.decoder.closer.forget(is_gone)

    def _rename(self, delivery: Delivery) -> None:
        bars, delivery.bars = delivery.bars, []
        for bar in bars:
            try:
                fields = self._our_key(bar.key), *bar[1:]
                delivery.bars.append(tuple.__new__(type(bar), fields))  # `_replace` is far slower.
            except RejectedError as error:
                delivery.rejections.append(Rejection(error.reason, error.detail, bar.key.symbol))

    def _note_heard(self, bars: Sequence[BarOrTrade]) -> bool:
        """Say whether any is news: a later one than its series' latest, or a change to that."""
        heard, newest, now = self._link.heard, self._link.newest, time.time()
        is_news = False
        for bar in bars:
            key, held = bar[0], newest.get(bar[0])
            if held is None and len(heard) >= MAX_SERIES:
                is_news = True
                continue
            heard[key] = now
            if held is None or bar[1] > held.bar[1]:
                since = now
            elif bar[1] == held.bar[1] and bar != held.bar:
                since = held.since
            elif bar[1] < held.bar[1] and held.bar[1] > now * SECOND:
                since = now  # A wrong time must not make every later bar look old.
            else:
                continue
            newest[key], is_news = tuple.__new__(Newest, (bar, since)), True
        return is_news

    def _silence_limit(self) -> float:
        if self._silence is not None:
            return self._silence
        return _LONG_WEEKEND + 2 * interval_length(self._interval) / SECOND

    def _judge(self, part: Decoded, is_news: bool) -> None:
        if part.error:
            self.complaints += 1
            self.complaint, self._unheard = part.error, set(self._symbols)
            self._report()
        if not (part.seen or part.holdings):
            return
        self.messages_with_bars += 1
        if part.seen:
            self._interval = part.seen[-1].key.interval
        self._backoff.reset()
        if self.complaint or self._silent:
            self._silent &= not is_news
            # One refused symbol leaves the others flowing, so only all of them clear an error.
            self._unheard -= {bar.key.symbol.casefold() for bar in part.seen}
            if not self._unheard and not part.error:
                self.complaint = ""
            self._report()

    def _report(self) -> None:
        if self.complaint:
            self._link.report("refused", self.complaint)
        elif self._subscribed and self._silent:
            self._link.report("silent", f"no bar for over {self._silence_limit():,.10g} s")
        elif self._subscribed:
            self._link.report("up")
