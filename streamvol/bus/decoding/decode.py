"""One message in, bars and rejections out."""

import json
import math
import re
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import UTC, tzinfo
from functools import lru_cache
from itertools import islice
from typing import Annotated, Any, NamedTuple

import msgspec

from streamvol.bus.decoding.candles import CandleCloser
from streamvol.bus.decoding.fields import Defaults, named_fields, series_key, to_bar
from streamvol.bus.decoding.parsing import MAX_BARS, parse_json
from streamvol.bus.links.link import Rejection
from streamvol.bus.settings.secrets import Redactor
from streamvol.bus.settings.tables import DEFAULT_MESSAGE_BYTES, SourceSettings
from streamvol.bus.settings.topics import TopicReader
from streamvol.common.errors import RejectedError
from streamvol.common.zones import zone_named
from streamvol.data.bars import NO_SPLIT, Bar, SeriesKey
from streamvol.data.holdings import NewHoldings
from streamvol.data.times import parse_time
from streamvol.data.trades import BarOrTrade

REASONS = (
    "too_large",
    "too_deep",
    "not_json",
    "not_a_bar",
    "missing_field",
    "bad_symbol",
    "bad_interval",
    "bad_time",
    "bad_number",
    "future",
)

PART = 2000  # Bars converted between two turns of the event loop.

_EXCERPT = 200
# In positions, quoted in any way, and at the start of a book's result.
_OF_A_BOOK = re.compile(r"""["'](positions|quantities)\\?["']\s*:|^\{"schema": ?\d+, ?"book":""")


class Decoded(NamedTuple):
    """What a message held, or one part of a long one."""

    bars: list[BarOrTrade]
    rejections: list[Rejection]
    last: bool = True
    seen: Sequence[BarOrTrade] = ()  # Every candle that was read, finished or not.
    error: str = ""  # The feed's own complaint, free of secrets.
    holdings: Sequence[NewHoldings] = ()


class _PlainBar(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    """Our own format to the letter. Anything else takes the careful path."""

    time: str | int
    close: float
    symbol: str | None = None
    interval: str | None = None
    open: float = math.nan
    high: float = math.nan
    low: float = math.nan
    volume: float = math.nan
    split: Annotated[float, msgspec.Meta(ge=NO_SPLIT)] = NO_SPLIT


class Decoder:
    """Reads our own format. It never raises: what it cannot use becomes a rejection."""

    closer: CandleCloser | None = None  # For a format that may send unfinished candles.
    _decode_plain: Callable[[bytes], Any] = msgspec.json.Decoder(list[_PlainBar] | _PlainBar).decode

    def __init__(self, settings: SourceSettings, redact: Redactor | None = None) -> None:
        self._redact = redact or Redactor()
        self._max_bytes = settings.max_message_bytes or DEFAULT_MESSAGE_BYTES
        zone = settings.timezone
        self._zone: tzinfo = UTC if zone is None else zone_named(zone, "timezone:")
        only_symbol = settings.symbols[0] if len(settings.symbols) == 1 else None
        self._settings_defaults = Defaults(only_symbol, settings.interval)
        self._topics = TopicReader(settings.topics)
        self._defaults_for = lru_cache(maxsize=16_384)(self._read_topic)
        # The series of a market share their times.
        self._times: dict[tuple[str | int, str], int] = {}

    def decode(self, payload: bytes, topic: str = "") -> Decoded:
        """The whole message at once."""
        parts = list(self.parts(payload, topic))
        return Decoded(
            [bar for part in parts for bar in part.bars],
            [rejection for part in parts for rejection in part.rejections],
            seen=[bar for part in parts for bar in part.seen],
            error=parts[-1].error,
            holdings=parts[-1].holdings,
        )

    def parts(self, payload: bytes, topic: str = "") -> Iterator[Decoded]:
        """The message in one or more parts, so that a long one need not hold up other work."""
        try:
            self._check_length(payload)
            defaults = self._defaults_for(topic) if len(topic) < 1000 else self._read_topic(topic)
            yield from self._read(payload, defaults)
        except RejectedError as error:
            start = payload[: 4 * _EXCERPT].decode(errors="backslashreplace")
            yield Decoded([], [self.rejection(error, start)])

    def together(self, messages: Iterable[tuple[bytes, str]]) -> Iterator[Decoded]:
        """Short payloads with their topics, as if they were one. An error stays in its place."""
        bars: list[BarOrTrade] = []
        rejections: list[Rejection] = []
        seen: list[BarOrTrade] = []
        for payload, topic in messages:
            for part in self.parts(payload, topic):
                if part.error:
                    yield Decoded(bars, rejections, False, seen)
                    yield part._replace(last=False)
                    bars, rejections, seen = [], [], []
                else:
                    bars += part.bars
                    rejections += part.rejections
                    seen += part.seen
        yield Decoded(bars, rejections, True, seen)

    def caught_up(self) -> list[Bar]:
        """Note that nothing is waiting to be read. Returns the bars that time alone finished."""
        return []

    def interrupted(self) -> None:
        """Note that messages may have been missed."""

    def rejection(self, error: RejectedError, text: str) -> Rejection:
        """Make one from the start of what arrived, unless that is a book's, and so confidential."""
        if _OF_A_BOOK.search(text, 0, 4 * _EXCERPT):
            detail = "the message is a book's; positions need a source with positions = true"
            return Rejection(error.reason, detail, "")
        return Rejection(error.reason, self._redact(error.detail), self._redact(text, _EXCERPT))

    def _check_length(self, payload: bytes) -> None:
        if len(payload) > self._max_bytes:
            raise RejectedError(
                "too_large",
                f"the message has {len(payload):,} bytes; max_message_bytes is {self._max_bytes:,}",
            )

    def _read(self, payload: bytes, defaults: Defaults) -> Iterator[Decoded]:
        try:
            document, convert = self._decode_plain(payload), self._convert_plain
        except ValueError, msgspec.DecodeError:
            document, convert = parse_json(payload), self._convert_carefully
        rejections: list[Rejection] = []
        if not isinstance(document, list):
            bars = convert([document], defaults, rejections)
            yield Decoded(bars, rejections, True, bars)
            return
        bars = []
        for items, last in in_parts(document):
            rejections = []
            bars += convert(items, defaults, rejections)
            if not last:
                yield Decoded([], rejections, last=False)
        for part, last in in_parts(self._in_order(bars)):
            yield Decoded(part, rejections, last, part)
            rejections = []

    def _convert_plain(
        self, items: list[Any], defaults: Defaults, rejections: list[Rejection]
    ) -> list[BarOrTrade]:
        bars: list[BarOrTrade] = []
        symbol, interval = defaults
        times, new = self._times, tuple.__new__  # Three times as fast as calling Bar.
        if len(times) > 10 * PART:
            times.clear()
        for item in items:
            try:
                key = series_key(
                    symbol if item.symbol is None else item.symbol,
                    interval if item.interval is None else item.interval,
                )
                if (time := times.get((item.time, key.interval))) is None:
                    time = parse_time(item.time, None, self._zone, key.interval)
                    if type(item.time) is int or len(item.time) < 40:
                        times[item.time, key.interval] = time
            except RejectedError as error:
                rejections.append(self._plain_rejection(error, item))
            else:
                bar = key, time, item.close, item.open, item.high, item.low, item.volume, item.split
                bars.append(new(Bar, bar))
        return bars

    def _convert_carefully(
        self, items: list[Any], defaults: Defaults, rejections: list[Rejection]
    ) -> list[BarOrTrade]:
        bars = []
        for item in items:
            try:
                bars.append(self._convert(item, defaults))
            except RejectedError as error:
                rejections.append(self._item_rejection(error, item))
        return bars

    def _convert(self, item: object, defaults: Defaults) -> BarOrTrade:
        return to_bar(named_fields(item), defaults, None, self._zone)

    def _in_order(self, bars: list[Any]) -> list[Any]:
        return _in_time_order(bars)

    def _read_topic(self, topic: str) -> Defaults:
        symbol, interval = self._topics.read(topic)
        fallback = self._settings_defaults
        return Defaults(symbol or fallback.symbol, interval or fallback.interval)

    def _plain_rejection(self, error: RejectedError, item: msgspec.Struct) -> Rejection:
        given = {k: v for k, v in msgspec.structs.asdict(item).items() if v == v}
        return self._item_rejection(error, given)

    def _item_rejection(self, error: RejectedError, item: object) -> Rejection:
        if isinstance(item, dict):
            item = dict(islice(item.items(), _EXCERPT))
        return self.rejection(error, json.dumps(item, ensure_ascii=False))


def _in_time_order(bars: list[Bar]) -> list[Bar]:
    """Each series' bars in order, in the places that the series had."""
    times = [bar[1] for bar in bars]
    if times == sorted(times):
        return bars
    of_series: dict[SeriesKey, deque[Bar]] = defaultdict(deque)
    for bar in sorted(bars, key=lambda bar: bar.time):
        of_series[bar.key].append(bar)
    return [of_series[bar.key].popleft() for bar in bars]


def in_parts(items: list[Any]) -> Iterator[tuple[list[Any], bool]]:
    """At least one slice of a message's items, each with whether it is the last."""
    if len(items) > MAX_BARS:
        raise RejectedError("too_large", f"the message has over {MAX_BARS:,} bars")
    for start in range(0, len(items) or 1, PART):
        yield items[start : start + PART], start + PART >= len(items)
