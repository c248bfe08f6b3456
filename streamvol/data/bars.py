"""Bars, singly and in batches."""

import math
import struct
from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from streamvol.common.errors import RejectedError
from streamvol.common.text import quoted
from streamvol.data.intervals import interval_length

Records = NDArray[Any]

MAX_SYMBOL_LENGTH = 128
LARGEST_LEVEL = 1e50  # Of a series of absolute changes, whose variance must not overflow.

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MICROSECOND = timedelta(microseconds=1)
EARLIEST_TIME = (datetime(1, 1, 2, tzinfo=UTC) - EPOCH) // MICROSECOND
LATEST_TIME = (datetime(9999, 12, 30, tzinfo=UTC) - EPOCH) // MICROSECOND

PRICE_FIELDS = ("close", "open", "high", "low", "volume")

# A bar's `split` is the new shares for each old one, from that bar on. A bar with `NO_SPLIT` says
# nothing of one, so as a correction it keeps the split that is held. A split of 1 withdraws that.
NO_SPLIT = 0.0
SPLIT_FIELD = ("split", "<f8")

# `series` indexes the batch's keys. An absent open, high, low or volume is NaN.
PLAIN_BAR = np.dtype([("series", "<i8"), ("time", "<i8"), *((n, "<f8") for n in PRICE_FIELDS)])
# Fields are only added at the end, with 0 as their default, so that shorter stored rows still open.
BAR = np.dtype([*PLAIN_BAR.descr, ("tags", "<u4"), ("source", "<u4"), SPLIT_FIELD])
_BAR_BYTES = np.dtype((np.void, BAR.itemsize))
_pack_bar = struct.Struct("<2q5d2Id").pack  # The fields of `BAR`.

# A bar's `tags`: it lacks some of its parts; we built it; its transport may have sent it before.
PARTIAL, BUILT, REDELIVERED = 1, 2, 4
DOUBTFUL = 8  # It was built again, and has a hole where there may once have been parts.
# Its `source` is 0 if that is unknown, and otherwise this, or a number that stands for a feed.
FROM_HISTORY = 0xFFFF


class SeriesKey(NamedTuple):
    """A checked symbol and a normalised interval."""

    symbol: str
    interval: str


class Bar(NamedTuple):
    key: SeriesKey
    time: int  # The bar's start, in microseconds since 1970.
    close: float
    open: float = math.nan
    high: float = math.nan
    low: float = math.nan
    volume: float = math.nan
    split: float = NO_SPLIT

    def as_bar(self) -> Bar:
        return self

    def packed(self) -> bytes:
        """Give its row of `BAR`, as the first series of a batch."""
        _, time, close, open, high, low, volume, split = self
        return _pack_bar(0, time, close, open, high, low, volume, 0, 0, split)


class Batchable(Protocol):
    """A bar, or what travels in batches as one."""

    def as_bar(self) -> Bar: ...


@dataclass(frozen=True, slots=True)
class Bars:
    """A batch: rows of `BAR` in order of arrival, from any mix of series."""

    keys: Sequence[SeriesKey]
    rows: Records

    @classmethod
    def of(cls, items: Iterable[Batchable]) -> Self:
        bars = [each.as_bar() for each in items]
        places: dict[SeriesKey, int] = {}
        rows = np.zeros(len(bars), BAR)
        for name, values in zip(Bar._fields, zip(*bars, strict=True), strict=False):
            if name == "key":
                rows["series"] = [places.setdefault(key, len(places)) for key in values]
            else:
                rows[name] = np.fromiter(values, BAR[name], len(bars))
        return cls(list(places), rows)

    @classmethod
    def from_columns(cls, keys: Sequence[SeriesKey], **columns: Any) -> Self:
        """Build from arrays named as in `BAR`. With no `series`, all belong to the first key."""
        rows = np.zeros(len(columns["time"]), BAR)
        rows["series"] = columns.get("series", 0)
        rows["time"] = columns["time"]
        for name in PRICE_FIELDS:
            rows[name] = columns.get(name, math.nan)
        rows["split"] = columns.get("split", NO_SPLIT)
        return cls(keys, rows)

    @classmethod
    def from_rows(cls, keys: Sequence[SeriesKey], rows: Records) -> Self:
        """Copy the bars out of longer records, such as results."""
        return cls(keys, as_records(rows, BAR))

    @classmethod
    def joined(cls, batches: Iterable[Bars]) -> Self:
        places: dict[SeriesKey, int] = {}
        pieces = [np.zeros(0, BAR)]
        for bars in batches:
            numbers = np.array([places.setdefault(key, len(places)) for key in bars.keys], np.int64)
            pieces.append(rows := bars.rows.copy())
            rows["series"] = numbers[rows["series"]]
        return cls(list(places), np.concatenate(pieces))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: slice | NDArray[Any]) -> Bars:
        return Bars(self.keys, self.rows[which])

    def lengths(self) -> NDArray[np.int64]:
        """Give the length of each row's interval."""
        of_keys = np.array([interval_length(key.interval) for key in self.keys], np.int64)
        return of_keys.take(self.rows["series"])

    def of_series(self, keys: Container[SeriesKey]) -> Bars:
        return self[np.array([key in keys for key in self.keys], bool)[self.rows["series"]]]


def plain_bars(rows: Records) -> Records:
    """View bars as plain bytes, which NumPy copies many times faster."""
    return rows.view(_BAR_BYTES)


def as_records(rows: Records, kind: np.dtype[Any]) -> Records:
    """Copy whichever fields these records share with another kind. Its others are 0."""
    copy = np.zeros(len(rows), kind)
    for name in set(rows.dtype.names or ()) & set(kind.names or ()):
        copy[name] = rows[name]
    return copy


def widened(stored: bytes, size: int, kind: np.dtype[Any]) -> Records:
    """Read records that were stored when their kind had only its first `size` bytes."""
    if size == kind.itemsize:
        return np.frombuffer(stored, kind)
    rows = np.zeros((len(stored) // size, kind.itemsize), np.uint8)
    rows[:, :size] = np.frombuffer(stored, np.uint8).reshape(-1, size)
    return rows.view(kind)[:, 0]


def stored_bars(stored: bytes, size: int = PLAIN_BAR.itemsize) -> Records:
    return widened(stored, size, BAR).copy()


def is_usable(close: Any, is_absolute: bool) -> Any:
    """Say whether a change can be taken from a close, or from each of an array."""
    if is_absolute:
        return (close > -LARGEST_LEVEL) & (close < LARGEST_LEVEL)
    return (close > 0) & (close < math.inf)


def compacted(keys: Sequence[SeriesKey], rows: Records) -> tuple[list[SeriesKey], Records]:
    """Only the keys that the rows use, and a copy of the rows that counts by those."""
    rows = rows.copy()
    used, rows["series"] = np.unique(rows["series"], return_inverse=True)
    return [keys[series] for series in used.tolist()], rows


def places_by_series(
    keys: Sequence[SeriesKey], series: NDArray[np.int64]
) -> Iterator[tuple[SeriesKey, slice | NDArray[np.int64]]]:
    """Where each series' rows are, in order."""
    if len(series) and series.min() == series.max():
        yield keys[series[0]], slice(None)
    elif len(series):
        order = np.argsort(series, kind="stable")
        for places in np.split(order, np.flatnonzero(np.diff(series[order])) + 1):
            yield keys[series[places[0]]], places


def by_series(keys: Sequence[SeriesKey], rows: Records) -> Iterator[tuple[SeriesKey, Records]]:
    """A copy of each series' rows, in the order given."""
    for key, places in places_by_series(keys, rows["series"]):
        yield key, rows[places].copy() if isinstance(places, slice) else rows[places]


def check_symbol(symbol: str) -> str:
    """The symbol without space around it. Any printable text of a sane length will do."""
    symbol = symbol.strip()
    if not 0 < len(symbol) <= MAX_SYMBOL_LENGTH or not symbol.isprintable():
        raise RejectedError(
            "bad_symbol",
            f"symbol {quoted(symbol)} must be 1 to {MAX_SYMBOL_LENGTH} printable characters",
        )
    return symbol


def to_datetime(time: int) -> datetime:
    return EPOCH + MICROSECOND * time


def format_time(time: int) -> str:
    return to_datetime(time).isoformat().replace("+00:00", "Z")
