"""Messages of trades or quotes, in our own format, and the order of the trades in a message."""

import math
from collections import defaultdict
from collections.abc import Mapping
from datetime import UTC, tzinfo
from itertools import pairwise
from operator import attrgetter, lt
from typing import Any

import msgspec

from streamvol.bus.decoding.decode import Decoder
from streamvol.bus.decoding.fields import (
    Defaults,
    named_fields,
    optional_number,
    required_number,
    scalar,
    symbol_of,
    trades_key,
)
from streamvol.bus.links.link import Rejection
from streamvol.common.errors import RejectedError
from streamvol.common.text import quoted
from streamvol.data.bars import SeriesKey
from streamvol.data.times import epoch_unit, parse_time
from streamvol.data.trades import NO_ID, SIGNED_QUOTE, BarOrTrade, Trade, has_no_mid, id_number

TRADE_FIELDS = ("symbol", "time", "price", "size", "id", "bid", "ask")

_time = attrgetter("time")
_time_and_id = attrgetter("time", "id")


class _PlainTrade(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    """Our own format to the letter. Anything else takes the careful path."""

    time: str | int | float
    price: float
    symbol: str | None = None
    size: float = math.nan
    id: int | str | None = None


class TradeDecoder(Decoder):
    _decode_plain = msgspec.json.Decoder(list[_PlainTrade] | _PlainTrade).decode

    def _convert_plain(
        self, items: list[Any], defaults: Defaults, rejections: list[Rejection]
    ) -> list[BarOrTrade]:
        trades: list[BarOrTrade] = []
        new, nan = tuple.__new__, math.nan  # Three times as fast as calling Trade.
        for item in items:
            time, number = item.time, item.id
            try:
                key = trades_key(defaults.symbol if item.symbol is None else item.symbol)
                if type(time) is int and time > 0 and epoch_unit(time) == "ms":
                    time *= 1000
                else:
                    time = parse_time(time, None, self._zone)
                if type(number) is not int or not 0 <= number < 2**63:
                    number = _id(number)
            except RejectedError as error:
                rejections.append(self._plain_rejection(error, item))
            else:
                trades.append(new(Trade, (key, time, item.price, abs(item.size), number, nan)))
        return trades

    def _convert(self, item: object, defaults: Defaults) -> Trade:
        return to_trade(named_fields(item, "trade"), defaults, None, self._zone)

    def _in_order(self, bars: list[Trade]) -> list[Trade]:
        return in_trade_order(bars)


def to_trade(
    fields: Mapping[str, Any], defaults: Defaults, unit: str | None = None, zone: tzinfo = UTC
) -> Trade:
    """A trade, or a quote's mid, from JSON values under our own names."""
    get = fields.get
    is_quote = get("price") is None and (get("bid") is not None or get("ask") is not None)
    for name in ("time", "bid", "ask") if is_quote else ("time", "price"):
        if get(name) is None:
            kind = "quote" if is_quote else "trade"
            raise RejectedError("missing_field", f"the {kind} has no {name}")
    key = trades_key(symbol_of(get("symbol"), defaults))
    time = parse_time(scalar(fields["time"]), unit, zone)
    if not is_quote:
        # Some venues give a sale a minus sign.
        size = abs(optional_number("size", get("size")))
        return Trade(key, time, required_number("price", get("price")), size, _id(get("id")))
    bid, ask = (required_number(side, fields[side]) for side in ("bid", "ask"))
    if has_no_mid(bid, ask):
        raise RejectedError("bad_number", f"a quote of {bid:g} and {ask:g} has no mid")
    size = math.nan if min(bid, ask) > 0 else SIGNED_QUOTE
    return Trade(key, time, bid / 2 + ask / 2, size, _id(get("id")))


def in_trade_order(trades: list[Trade]) -> list[Trade]:
    """Each symbol's by time, then by numeric id, and else as they happened."""
    times = [each.time for each in trades]
    if all(map(lt, times, times[1:], strict=False)):
        return trades
    of_symbol: dict[SeriesKey, list[Trade]] = defaultdict(list)
    for each in trades:
        of_symbol[each.key].append(each)
    trends = {key: _trend(own) for key, own in of_symbol.items() if not _are_numbered(own)}
    overall = sum(trends.values())
    for key, own in of_symbol.items():
        if key not in trends:
            own.sort(key=_time_and_id)
            continue
        # Where a symbol's trades all have one time, the other symbols' show the direction.
        if (trends[key] or overall) < 0:
            own.reverse()
        own.sort(key=_time)
    return [each for own in of_symbol.values() for each in own]


def _are_numbered(trades: list[Trade]) -> bool:
    return all(each.id >= 0 for each in trades)


def _trend(trades: list[Trade]) -> int:
    return sum((b.time > a.time) - (b.time < a.time) for a, b in pairwise(trades))


def _id(value: object) -> int:
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        value = int(value)
    elif isinstance(value, str):
        value = value.strip()
    if value is None or value == "":
        return NO_ID
    if isinstance(value, bool) or not isinstance(value, int | str):
        raise RejectedError("bad_number", f"id {quoted(scalar(value))} is not text or whole")
    return id_number(value)
