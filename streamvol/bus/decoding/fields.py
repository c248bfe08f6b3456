"""The fields of one bar, checked and converted."""

import math
import re
from collections.abc import Mapping
from datetime import UTC, tzinfo
from functools import lru_cache
from typing import Any, NamedTuple

from streamvol.common.errors import RejectedError
from streamvol.common.text import quoted
from streamvol.engine.bars import Bar, SeriesKey, check_symbol
from streamvol.engine.intervals import normalise_interval
from streamvol.engine.times import parse_time

FIELDS = ("symbol", "interval", "time", "close", "open", "high", "low", "volume")
MAX_FIELDS = 1000

# Stricter than float(), which also takes 1_000, "infinity" and other scripts' digits.
_DECIMAL = re.compile(r"\s*[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?\s*")
_ABSENT = ("", "nan", "null", "none", "n/a")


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
            raise RejectedError("missing_field", f"the bar has no {name}")
    key = _key(get("symbol"), get("interval"), defaults)
    return Bar(
        key,
        parse_time(_scalar(fields["time"]), unit, zone, key.interval),
        _number("close", fields["close"]),
        _optional("open", get("open")),
        _optional("high", get("high")),
        _optional("low", get("low")),
        _optional("volume", get("volume")),
    )


def named_fields(item: object) -> Mapping[str, Any]:
    """An object's fields, under names in lower case. An exact name wins over another case."""
    if not isinstance(item, dict):
        raise RejectedError("not_a_bar", f"a bar is a JSON object, not {quoted(_scalar(item))}")
    if len(item) > MAX_FIELDS:
        raise RejectedError("too_large", f"the bar has over {MAX_FIELDS:,} fields")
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


def _key(symbol: object, interval: object, defaults: Defaults) -> SeriesKey:
    if type(symbol) is int:  # As on the Tokyo exchange.
        symbol = str(symbol)
    if not isinstance(symbol, str | None):
        raise RejectedError("bad_symbol", f"symbol {quoted(_scalar(symbol))} is not text")
    if not isinstance(interval, str | None):
        raise RejectedError("bad_interval", f"interval {quoted(_scalar(interval))} is not like 5m")
    return series_key(
        defaults.symbol if symbol is None else symbol,
        defaults.interval if interval is None else interval,
    )


def _number(name: str, value: Any) -> float:
    if type(value) in (float, int) or (isinstance(value, str) and _DECIMAL.fullmatch(value)):
        try:
            if math.isfinite(number := float(value)):
                return number
        except OverflowError:
            pass
    raise RejectedError("bad_number", f"{name} {quoted(_scalar(value))} is not a finite number")


def _optional(name: str, value: object) -> float:
    if value is None or value != value or (isinstance(value, str) and value.lower() in _ABSENT):
        return math.nan
    return _number(name, value)


def _scalar(value: object) -> object:
    """A stand-in for a list or an object, which may be too large to quote."""
    return "[...]" if isinstance(value, list) else "{...}" if isinstance(value, dict) else value
