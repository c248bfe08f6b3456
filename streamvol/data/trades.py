"""Trades, and their form in a batch: rows of `BAR` under the interval `TRADES`."""

import hashlib
import math
from typing import Any, NamedTuple

import numpy as np

from streamvol.data.bars import PRICE_FIELDS, Bar, Records, SeriesKey

NO_ID = -1
# In the place of a size: the price is the mid of a quote with a side at or below zero. That is a
# price in a series of absolute changes, and in any other it is an empty side of the book.
SIGNED_QUOTE = -1.0

_LOWER_HALF = 2**32 - 1
_AFTER_PRICES = tuple(Bar._field_defaults[name] for name in Bar._fields[2 + len(PRICE_FIELDS) :])


class Trade(NamedTuple):
    key: SeriesKey
    time: int
    price: float
    size: float = math.nan
    id: int = NO_ID  # From `id_number`.
    missed_since: float = math.nan  # After an outage: since when trades may have been missed.

    def as_bar(self) -> Bar:
        # Every live trade comes this way, and calling Bar would take half as long again.
        return tuple.__new__(Bar, self[:2] + packed(self) + _AFTER_PRICES)


BarOrTrade = Bar | Trade


class TradeColumns(NamedTuple):
    """A batch of trades, with an array in each field, or one of its rows."""

    time: Any
    price: Any
    size: Any
    id: Any  # None if the batch has no ids.
    missed_since: Any = math.nan


def packed(trades: Trade | TradeColumns) -> tuple[Any, Any, Any, Any, Any]:
    """Give the `PRICE_FIELDS` that store trades. A float cannot hold every id, so two share it."""
    ids = trades.id
    upper, lower = (math.nan, math.nan) if ids is None else (ids >> 32, ids & _LOWER_HALF)
    return trades.price, upper, lower, trades.missed_since, trades.size


def unpacked(rows: Any) -> TradeColumns:
    """Read the trades in rows of `BAR`. A kernel may call this with a single row."""
    upper = np.int64(np.nan_to_num(rows["open"], nan=-1.0))  # Together, these make `NO_ID`.
    lower = np.int64(np.nan_to_num(rows["high"], nan=float(_LOWER_HALF)))
    ids = upper << 32 | lower
    return TradeColumns(rows["time"], rows["close"], rows["volume"], ids, rows["low"])


def unpacked_sizes(rows: Records) -> Records:
    """View only the sizes of the trades in rows of `BAR`."""
    return rows["volume"]


def has_no_mid(bid: Any, ask: Any) -> Any:
    """Say whether a quote, or each of two arrays', has an empty side whatever its series."""
    return ((bid == 0) | (ask == 0)) & (bid >= ask)


def id_number(trade_id: int | str) -> int:
    """Give a numeric id, which orders trades of one time, or else a digest below `NO_ID`."""
    text = str(trade_id)
    if text.isascii() and text.isdecimal() and len(text) < 20 and int(text) < 2**63:
        return int(text)
    digest = hashlib.blake2b(text.encode(errors="replace"), digest_size=8).digest()
    return -2 - (int.from_bytes(digest) >> 2)
