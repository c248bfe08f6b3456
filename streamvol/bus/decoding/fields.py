"""The fields of one bar, checked and converted."""

import math
import re
from collections.abc import Mapping
from datetime import UTC, tzinfo
from functools import lru_cache
from typing import Any, NamedTuple

from streamvol.common.errors import RejectedError
from streamvol.common.text import quoted
from streamvol.data.bars import Bar, SeriesKey, check_symbol
from streamvol.data.intervals import TRADES, normalise_interval
from streamvol.data.splits import checked_split
from streamvol.data.times import parse_time

FIELDS = ("symbol", "interval", "time", "close", "open", "high", "low", "volume", "split")
MAX_FIELDS = 1000

# Stricter than float(), which also takes 1_000, "infinity" and other scripts' digits.
_DECIMAL = re.compile(r"\s*[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?\s*")
_ABSENT = ("", "nan", "null", "none", "n/a")
_FLAGS = {"true": True, "1": True, "false": False, "0": False}


class Defaults(NamedTuple):
    """What the topic or the settings supply, for a bar that does not say."""

    symbol: str | None = None
    interval: str | None = None


def to_bar(
    fields: Mapping[str, Any], defaults: Defaults, unit: str | None = None, zone: tzinfo = UTC
) -> Bar:
    """A bar from JSON values under our own names."""
    get = fields.get
    for name in ("time", "close"):
        if get(name) is None:
            is_trade = name == "close" and "price" in fields
            advice = "; if it is a trade, give its source trades = true" if is_trade else ""
            raise RejectedError("missing_field", f"the bar has no {name}{advice}")
    key = _key(get("symbol"), get("interval"), defaults)
    return Bar(
        key,
        parse_time(scalar(fields["time"]), unit, zone, key.interval),
        required_number("close", fields["close"]),
        optional_number("open", get("open")),
        optional_number("high", get("high")),
        optional_number("low", get("low")),
        optional_number("volume", get("volume")),
        checked_split(optional_number("split", get("split"))),
    )


def named_fields(item: object, kind: str = "bar") -> Mapping[str, Any]:
    """An object's fields, under names in lower case. An exact name wins over another case."""
    if not isinstance(item, dict):
        raise RejectedError("not_a_bar", f"a {kind} is a JSON object, not {quoted(scalar(item))}")
    if len(item) > MAX_FIELDS:
        raise RejectedError("too_large", f"the {kind} has over {MAX_FIELDS:,} fields")
    return {name.strip().lower(): value for name, value in item.items()} | item


@lru_cache(maxsize=65_536)
def series_key(symbol: str | None, interval: str | None) -> SeriesKey:
    if symbol is None or interval is None:
        name = "symbol" if symbol is None else "interval"
        raise RejectedError(
            "missing_field", f"the bar has no {name}, nor has its topic or its source's settings"
        )
    if len(symbol) + len(interval) > 1000:  # Padding must not fill the caches.
        reason = "bad_symbol" if len(symbol) > len(interval) else "bad_interval"
        raise RejectedError(reason, "the symbol or the interval is far too long")
    if not symbol.isascii() and re.search("[\ud800-\udfff]", symbol):
        raise RejectedError("bad_symbol", f"symbol {quoted(symbol)} is not UTF-8")
    return SeriesKey(check_symbol(symbol), normalise_interval(interval))


@lru_cache(maxsize=65_536)
def trades_key(symbol: str | None) -> SeriesKey:
    if symbol is None:
        raise RejectedError(
            "missing_field", "the trade has no symbol, nor has its topic or its source's settings"
        )
    return series_key(symbol, "1s")._replace(interval=TRADES)


def symbol_of(symbol: object, defaults: Defaults) -> str | None:
    if type(symbol) is int:  # As on the Tokyo exchange.
        return str(symbol)
    if not isinstance(symbol, str | None):
        raise RejectedError("bad_symbol", f"symbol {quoted(scalar(symbol))} is not text")
    return defaults.symbol if symbol is None else symbol


def _key(symbol: object, interval: object, defaults: Defaults) -> SeriesKey:
    symbol = symbol_of(symbol, defaults)
    if not isinstance(interval, str | None):
        raise RejectedError("bad_interval", f"interval {quoted(scalar(interval))} is not like 5m")
    return series_key(symbol, defaults.interval if interval is None else interval)


def required_number(name: str, value: Any) -> float:
    if type(value) in (float, int) or (isinstance(value, str) and _DECIMAL.fullmatch(value)):
        try:
            if math.isfinite(number := float(value)):
                return number
        except OverflowError:
            pass
    raise RejectedError("bad_number", f"{name} {quoted(scalar(value))} is not a finite number")


def optional_number(name: str, value: object) -> float:
    if value is None or value != value or (isinstance(value, str) and value.lower() in _ABSENT):
        return math.nan
    return required_number(name, value)


def required_flag(name: str, value: object) -> bool:
    flag = _FLAGS.get(str(value).lower()) if isinstance(value, str | int) else None
    if flag is None:
        raise RejectedError("not_a_bar", f"{name} gives {quoted(value)}, not true or false")
    return flag


def scalar(value: object) -> object:
    """A stand-in for a list or an object, which may be too large to quote."""
    return "[...]" if isinstance(value, list) else "{...}" if isinstance(value, dict) else value
