"""A batch of results, as arrays."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamvol.data.bars import (
    LATEST_TIME,
    PLAIN_BAR,
    SPLIT_FIELD,
    Records,
    SeriesKey,
    as_records,
    to_datetime,
)
from streamvol.data.layout import (
    ADJUSTED_FIELD,
    ANNUAL_FIELD,
    FILTER_FIELDS,
    FORECAST_FIELDS,
    RISK_FIELDS,
    SEARCH_FIELDS,
    SIDES,
    ResultLayout,
)
from streamvol.data.message import (
    SCHEMA,
    Backtest,
    FilterEstimate,
    Forecast,
    LevelRisk,
    Result,
    RiskForecast,
)
from streamvol.data.schedule import SCHEDULE
from streamvol.data.zones import zone_of

# Bit i of a row's `flags` is FLAGS[i]. The bits are stored, so new flags go at the end.
FLAGS = ("gap", "suspect", "flat", "coarse", "overlap", "partial", "ignored", "split")
GAP, SUSPECT, FLAT, COARSE, OVERLAP, PARTIAL_BAR, IGNORED, SPLIT = (
    1 << bit for bit in range(len(FLAGS))
)
# These bits are no flags. CHECKED: the bar tested the one-bar value at risk published before it.
# BREACH: its loss passed that.
WARMING, BREACH, CHECKED = 1 << 32, 1 << 33, 1 << 34
FLAG_BITS = WARMING - 1
# The row's change, volatilities and losses are in the series' own units, and not log returns.
ABSOLUTE = 1 << 36
# The series' log returns are huge because it is near zero. Only a warning is made of it.
NEAR_ZERO = 1 << 38
# The bar was held already, and has a new result because one before it has changed.
REPLAYED = 1 << 35
# The series' last result, given again to say that the series is gone.
REMOVED = 1 << 39

# State format 2 had a revision of eight bytes in their place, which reads as no tags or source.
VERSION_FIELDS = [("revision", "<i4"), ("tags", "<u2"), ("source", "<u2")]
# What the engine finds of a bar even while it is warming. A number that is unknown is NaN.
OUTCOME_FIELDS = [
    ("end", "<i8"),
    *((name, "<f8") for name in ("change", "surprise")),
    *((name, "<i4") for name in ("tests", "breaches")),
]
# `split` is as the bar gave it. It counted only if the row has the flag `SPLIT`.
RESULT = np.dtype(
    [
        *PLAIN_BAR.descr,
        ("seq", "<i8"),
        *VERSION_FIELDS,
        ("flags", "<i8"),
        *OUTCOME_FIELDS,
        SPLIT_FIELD,
        # For books: the deviation that was published for this bar, or 0, and the series' hours.
        ("deviation", "<f8"),
        ("schedule", SCHEDULE),
    ]
)
_BYTES = np.dtype((np.void, RESULT.itemsize))
_ABSENT = -1  # As the place of a column that a legacy layout lacks.
_IN_MESSAGES = ["series", "time", "close", "seq", "revision", "flags", *dict(OUTCOME_FIELDS)]
_moment = lru_cache(maxsize=256)(to_datetime)  # The series of a market share their times.


def plain(rows: Records) -> Records:
    """View records as plain bytes, which NumPy copies many times faster."""
    return rows.view(_BYTES)


def joined_rows(parts: Sequence[Records]) -> Records:
    return parts[0] if len(parts) == 1 else np.concatenate(list(map(plain, parts))).view(RESULT)


def as_rows(bars: Records) -> Records:
    return as_records(bars, RESULT)


def last_versions(rows: Records) -> Records:
    """Sort one series' rows by time, and of those that have one time, keep the last."""
    order = np.argsort(rows["time"], kind="stable")
    times = rows["time"][order]
    last: Records = rows.take(order[times != np.append(times[1:], LATEST_TIME + 1)])
    return last


def ranks_from_last(series: NDArray[np.int64]) -> NDArray[np.int64]:
    """Count, for each row, how many later rows belong to the same series."""
    order = np.argsort(series, kind="stable")
    ordered = series[order]
    ranks = np.empty(len(series), np.int64)
    ranks[order] = np.searchsorted(ordered, ordered, "right") - 1 - np.arange(len(series))
    return ranks


def any_flagged(rows: Records, bits: int) -> bool:
    """Test for flags, quickly for a lone live bar, on which NumPy is slow to start."""
    flags = rows["flags"]
    return bool(flags.item() & bits if len(flags) == 1 else (flags & bits).any())


def flag_names(flags: int) -> list[str]:
    return [name for bit, name in enumerate(FLAGS) if flags >> bit & 1]


@dataclass(frozen=True, slots=True)
class Results:
    """Rows of `RESULT` in the bars' order, each with a row of values (NaN if warming)."""

    keys: Sequence[SeriesKey]
    layout: ResultLayout
    rows: Records
    values: NDArray[np.float64]

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: slice | NDArray[Any]) -> Results:
        return Results(self.keys, self.layout, self.rows[which], self.values[which])

    def of_series(self, keys: Collection[SeriesKey]) -> Results:
        wanted = np.array([key in keys for key in self.keys], bool)
        return self[wanted[self.rows["series"]]]

    def under(self, keys: Sequence[SeriesKey], slots: Mapping[SeriesKey, int]) -> Results:
        """Copy them, numbered as another engine numbers their series."""
        rows = self.rows.copy()
        used, places = np.unique(rows["series"], return_inverse=True)
        rows["series"] = np.array([slots[self.keys[each]] for each in used], np.int64)[places]
        return Results(keys, self.layout, rows, self.values)

    def last_of_each(self) -> Results:
        return self[ranks_from_last(self.rows["series"]) == 0]

    def given(self) -> Results:
        """Leave out those of bars that were only replayed."""
        if not any_flagged(self.rows, REPLAYED):
            return self
        return self[self.rows["flags"] & REPLAYED == 0]

    def to_publish(self) -> Results:
        """Keep, of each live rewind, only the series' latest bar."""
        if not any_flagged(self.rows, REPLAYED):
            return self
        return self[np.roll(self.rows["flags"] & REPLAYED, -1) == 0]

    def column(self, name: str) -> NDArray[np.float64]:
        return self.values[:, self.layout.place[name]]

    def messages(self) -> list[Result]:
        return list(self.each_message())

    def each_message(self) -> Iterator[Result]:
        """Yield the messages one by one. Every live bar passes here, so it avoids calls."""
        (m, y_hat, sigma_hat, y_smooth), of_filter, horizons = _places(self.layout)
        sigma, low, high, annual, adjusted = of_filter
        by_level, is_legacy = _level_places(self.layout), self.layout.is_legacy
        for row, v in zip(self.rows[_IN_MESSAGES].tolist(), self.values.tolist(), strict=True):
            series, time, close, seq, revision, flags, end, change, surprise, tests, breaches = row
            if flags & WARMING:
                v = [None] * len(v)
            v.append(None)  # At the place `_ABSENT`.
            paper, risks = [], []
            for h, ahead, size, variance, var, es, volatility in horizons:
                paper.append(Forecast(h, v[ahead], v[size]))
                risks.append(RiskForecast(h, v[variance], v[var], v[es], [], v[volatility]))
            for at, level, side, var, es in by_level:
                risks[at].risk.append(LevelRisk(level, side, v[var], v[es]))
            symbol, interval = self.keys[series]
            message = Result(
                SCHEMA,
                symbol,
                interval,
                _moment(time),
                seq,
                revision,
                close,
                "warming" if flags & WARMING else "ok",
                flag_names(flags) if flags & FLAG_BITS else [],
                v[m],
                v[y_hat],
                v[sigma_hat],
                v[y_smooth],
                paper,
                FilterEstimate(v[sigma], v[low], v[high], v[annual], risks, v[adjusted]),
            )
            if not is_legacy:
                message.end = _moment(end)
                message.change = change if math.isfinite(change) else None
                message.surprise = surprise if math.isfinite(surprise) else None
                message.breach = flags & BREACH != 0 if flags & CHECKED else None
                message.backtest = Backtest(tests, breaches, zone_of(tests, breaches))
                if flags & ABSOLUTE:
                    message.changes = "absolute"
            yield message


def joined(parts: Sequence[Results]) -> Results:
    """Make one run from several of the same engine."""
    if len(parts) == 1:
        return parts[0]
    values = np.concatenate([part.values for part in parts])
    return Results(parts[-1].keys, parts[-1].layout, joined_rows([p.rows for p in parts]), values)


@cache
def _level_places(layout: ResultLayout) -> list[tuple[Any, ...]]:
    return [
        (at, layout.levels[level], SIDES[side], *layout.of_levels[at, level, side].tolist())
        for at, level, side in np.ndindex(layout.of_levels.shape[:3])
    ]


@cache
def _places(layout: ResultLayout) -> tuple[Any, ...]:
    """Looked up once, since a message is made for every live bar."""

    def added(name: str, horizon: int | None = None) -> tuple[int, ...]:
        return (_ABSENT,) if layout.is_legacy else layout.places([name], horizon)

    return (
        layout.places(SEARCH_FIELDS),
        layout.places(FILTER_FIELDS) + added(ADJUSTED_FIELD),
        [
            (h, *layout.places(FORECAST_FIELDS + RISK_FIELDS, h), *added(ANNUAL_FIELD, h))
            for h in layout.horizons
        ],
    )
