"""Reading a vendor's messages, as a source's `format` describes them."""

import json
import time
from collections.abc import Iterator
from typing import Any

from streamvol.bus.decoding.candles import CandleCloser, shifted
from streamvol.bus.decoding.decode import Decoded, Decoder, in_parts
from streamvol.bus.decoding.fields import FIELDS, Defaults, named_fields, required_flag, to_bar
from streamvol.bus.decoding.parsing import parse_json
from streamvol.bus.decoding.trades import TRADE_FIELDS, in_trade_order, to_trade
from streamvol.bus.links.link import Rejection
from streamvol.bus.settings.expressions import expressions_in
from streamvol.bus.settings.secrets import Redactor
from streamvol.bus.settings.symbols import asked_symbols
from streamvol.bus.settings.tables import FormatSettings, SourceSettings
from streamvol.common.errors import InputError, RejectedError
from streamvol.data.bars import EARLIEST_TIME, LATEST_TIME, Bar, format_time
from streamvol.data.intervals import DAY, HOUR, SECOND, interval_length
from streamvol.data.trades import BarOrTrade

_Candle = tuple[Any, bool]  # A `Bar` or a `Trade`, and whether it is flagged as finished.


class MappedDecoder(Decoder):
    closer: CandleCloser

    def __init__(self, settings: SourceSettings, redact: Redactor | None = None) -> None:
        super().__init__(settings, redact)
        self._format = form = settings.format or FormatSettings()
        if form.closed and form.closed_by_next:
            raise InputError("format: give closed or closed_by_next, not both")
        if form.close_after and not form.closed_by_next:
            raise InputError("format.close_after: needs closed_by_next = true")
        self._fields = expressions_in(form, "format", (*FIELDS, *TRADE_FIELDS, "closed"))
        names = "bars", "ignore", "error"
        self._bars, self._ignore, self._error = map(
            expressions_in(form, "format", names).get, names
        )
        self._our_interval = {theirs: ours for ours, theirs in settings.intervals.items()}
        self._asked_symbols = asked_symbols(settings)
        self.closer = CandleCloser(round((form.close_after or 0) * SECOND))

    def caught_up(self) -> list[Bar]:
        return self.closer.caught_up(_now())

    def interrupted(self) -> None:
        self.closer.interrupted()

    def _read(self, payload: bytes, defaults: Defaults) -> Iterator[Decoded]:
        message = parse_json(payload)
        error = self._complaint(message)
        candles: list[_Candle] = []
        for items, last in in_parts(self._items(message, bool(error))):
            rejections: list[Rejection] = []
            for item in items:
                try:
                    candles.append(self._candle(item, message, defaults))
                except RejectedError as rejected:
                    rejections.append(self._item_rejection(rejected, item))
            if not last:
                yield Decoded([], rejections, last=False)
        is_alone = len(candles) == 1
        if self._asked_symbols:
            candles = list(self._as_asked(candles))
        for part, last in in_parts(self._sorted(candles)):
            finished = self._finished(part, is_alone)
            yield Decoded(finished, rejections, last, [bar for bar, _ in part], error)
            rejections = []

    def _sorted(self, candles: list[_Candle]) -> list[_Candle]:
        return sorted(candles, key=lambda candle: candle[0].time)  # Snapshots come in any order.

    def _as_asked(self, candles: list[_Candle]) -> Iterator[_Candle]:
        for bar, is_finished in candles:
            for symbol in self._asked_symbols.get(bar.key.symbol, [bar.key.symbol]):
                yield bar._replace(key=bar.key._replace(symbol=symbol)), is_finished

    def _complaint(self, message: object) -> str:
        found = self._error and self._error(message)
        if not found:
            return ""
        said = message if found is True else found
        text = said if isinstance(said, str) else json.dumps(said, ensure_ascii=False)
        return self._redact(f"the feed says: {text}")

    def _items(self, message: object, is_error: bool) -> list[Any]:
        if self._ignore and self._ignore(message):
            return []
        found = self._bars(message) if self._bars else message
        if is_error and (found is None or not self._bars):
            return []
        if found is None:
            raise RejectedError(
                "not_a_bar", "format.bars finds nothing in the message, nor does format.ignore"
            )
        if not isinstance(found, list):
            return [found]
        is_one_row = found and not any(isinstance(item, list | dict) for item in found)
        return [found] if is_one_row else found

    def _mapped(self, item: object, message: object) -> dict[str, Any]:
        fields = dict(named_fields(item)) if isinstance(item, dict) else {}
        for name, expression in self._fields.items():
            fields[name] = expression(message if expression.from_message else item)
        for name in ("time", "close", "closed", "price", "bid", "ask"):
            if name in self._fields and fields[name] is None:
                raise RejectedError("missing_field", f"format.{name} finds nothing in the bar")
        return fields

    def _candle(self, item: object, message: object, defaults: Defaults) -> _Candle:
        fields = self._mapped(item, message)
        if isinstance(interval := fields.get("interval"), str | int):
            fields["interval"] = self._our_interval.get(str(interval), interval)
        bar = to_bar(fields, defaults, self._format.time_unit, self._zone)
        if self._format.time_marks == "end":
            bar = _moved_to_start(bar)
        if self._format.closed_by_next:
            _refuse_future(bar)
        return bar, "closed" not in self._fields or required_flag("format.closed", fields["closed"])

    def _finished(self, candles: list[_Candle], alone: bool) -> list[BarOrTrade]:
        now, closer = _now(), self.closer
        if self._format.closed_by_next:
            return [bar for candle, _ in candles for bar in closer.update(candle, now, alone)]
        if self._format.closed:
            flagged = (candle for candle, done in candles if done)
            return [bar for candle in flagged for bar in closer.finished(candle, now, alone)]
        return [bar for bar, _ in candles]


class MappedTradeDecoder(MappedDecoder):
    """A trade is a candle that is finished when it comes."""

    def _candle(self, item: object, message: object, defaults: Defaults) -> _Candle:
        fields = self._mapped(item, message)
        if "bid" in self._fields or "ask" in self._fields:
            fields["price"] = None  # A ticker has its last trade beside its quote.
        return to_trade(fields, defaults, self._format.time_unit, self._zone), True

    def _sorted(self, candles: list[_Candle]) -> list[_Candle]:
        return [(each, True) for each in in_trade_order([each for each, _ in candles])]


def _now() -> int:
    return time.time_ns() // 1000


def _moved_to_start(bar: Bar) -> Bar:
    """An end may be written as the bar's last millisecond."""
    end = -(-bar.time // SECOND) * SECOND
    if not EARLIEST_TIME + 800 * DAY < end < LATEST_TIME - DAY:
        raise RejectedError("bad_time", f"time {format_time(bar.time)} is out of range")
    return bar._replace(time=shifted(end, bar.key.interval, -1))


def _refuse_future(bar: Bar) -> None:
    """Such a candle would close the open one early, and never reach the daemon's own check."""
    if bar.time > _now() + HOUR + interval_length(bar.key.interval):
        raise RejectedError("future", f"time {format_time(bar.time)} is far in the future")
