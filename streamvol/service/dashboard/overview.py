"""The dashboard's table, kept in arrays so that it costs little whether or not anyone looks."""

import secrets
import threading
import time
from collections.abc import Iterable, Sequence
from functools import cache
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamvol.data.bars import EARLIEST_TIME, Records, SeriesKey
from streamvol.data.layout import SIDES, ResultLayout, layout_for
from streamvol.data.message import Side, level_column
from streamvol.data.results import (
    ABSOLUTE,
    BREACH,
    FLAG_BITS,
    FLAGS,
    REPLAYED,
    RESULT,
    Results,
    plain,
)
from streamvol.data.zones import zone_of
from streamvol.service.committed import Committed

CHANGE_BARS = 20

_TRAIL = CHANGE_BARS + 1
_SIGMA = "filter_sigma_annual"
_DIGITS = 7

# What a result does not say of a series' latest bar: when it came live, and how many of its
# revisions in this run were its own corrections, or followed a change to an earlier bar.
_MARKS = np.dtype(
    [
        ("version", "<i8"),
        ("received", "<f8"),
        ("corrections", "<i4"),
        ("earlier_changes", "<i4"),
    ]
)


class Overview:
    """Each series' latest result, and a trail of its volatility. Any thread may call it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._run = secrets.token_hex(4)
        self._removals = 0
        self.recalled = False  # Whether the trails have been filled from before this run.
        self._version = 0
        self._keys: Sequence[SeriesKey] = ()
        self._layout = layout_for((1,))
        self._latest: Records = np.zeros(0, RESULT)
        self._marks: Records = np.zeros(0, _MARKS)
        self._risks: NDArray[Any] = np.zeros((0, 1))  # A column for each of `_measures`.
        # A bar's place in its series' trail is its seq modulo the trail's length.
        self._seqs: NDArray[Any] = np.zeros((0, _TRAIL), np.int64)
        self._sigmas: NDArray[Any] = np.zeros((0, _TRAIL), np.float64)

    def on_commit(self, event: Committed) -> None:
        for results in event.stored.results:
            self.note(results, event.live is not None)
        if event.stored.removed:
            self._drop(event.stored.removed.values())

    def note(self, results: Results, live: bool) -> None:
        """Take results under the engine's keys, in order. Of one series, the last is kept."""
        rows = results.rows
        slots, seqs = rows["series"], rows["seq"]
        with self._lock:
            self._keys = results.keys
            self._version += 1
            self._make_room(len(results.keys), results.layout)
            moved_on = slots[rows["time"] > self._latest["time"][slots]]
            self._marks[moved_on] = 0, time.time() if live else np.nan, 0, 0
            self._marks["version"][slots] = self._version
            plain(self._latest)[slots] = plain(rows)
            self._risks[slots] = results.values.take(_risk_places(results.layout), axis=1)
            places = slots, seqs % _TRAIL
            self._seqs[places], self._sigmas[places] = seqs, results.column(_SIGMA)
            if np.count_nonzero(rows["revision"]):
                self._count_revisions(rows, live)

    def recall(self, results: Results, slot_of_key: NDArray[np.int64]) -> None:
        """Fill holes in the trails from older results. A key with the slot -1 is passed over."""
        slots, seqs = slot_of_key[results.rows["series"]], results.rows["seq"]
        with self._lock:
            known = np.flatnonzero((slots >= 0) & (slots < len(self._latest)))
            slots, seqs, sigmas = slots[known], seqs[known], results.column(_SIGMA)[known]
            back = self._latest["seq"][slots] - seqs
            wanted = (back >= 0) & (back < _TRAIL) & (self._seqs[slots, seqs % _TRAIL] != seqs)
            places = slots[wanted], seqs[wanted] % _TRAIL
            self._seqs[places], self._sigmas[places] = seqs[wanted], sigmas[wanted]
            self._version += 1
            self._marks["version"][slots[wanted]] = self._version

    def has_holes(self) -> bool:
        with self._lock:
            seqs = self._latest["seq"]
            oldest = np.maximum(seqs - CHANGE_BARS, np.minimum(seqs, 1))
            return bool((self._seqs[np.arange(len(seqs)), oldest % _TRAIL] != oldest).any())

    def since(self, cursor: str | None) -> dict[str, Any]:
        """Give the rows that changed since the reply that gave the cursor, or else all."""
        era, _, version = (cursor or "").partition("-")
        with self._lock:
            ours = f"{self._run}.{self._removals}"
            whole = not (era == ours and version.isdecimal() and len(version) < 19)
            slots = np.flatnonzero(self._marks["version"] > (0 if whole else int(version)))
            cursor, layout = f"{ours}-{self._version}", self._layout
            rows, marks, risks = self._latest[slots], self._marks[slots], self._risks[slots]
            sigmas, earlier = (self._sigma_at(slots, rows["seq"] - n) for n in (0, CHANGE_BARS))
        keys = [self._keys[slot] for slot in slots.tolist()]
        if not all(in_use := [bool(key.symbol) for key in keys]):  # One is just being removed.
            keys = [key for key in keys if key.symbol]
            rows, marks, risks = rows[in_use], marks[in_use], risks[in_use]
            sigmas, earlier = sigmas[in_use], earlier[in_use]
        return {
            "run": self._run,
            "cursor": cursor,
            "whole": whole,
            "horizon": min(layout.horizons),
            "change_bars": CHANGE_BARS,
            "flag_names": FLAGS,
            "columns": {
                "symbol": [key.symbol for key in keys],
                "interval": [key.interval for key in keys],
                "zone": [zone_of(*counts) for counts in rows[["tests", "breaches"]].tolist()],
                **_numbers(rows, marks, sigmas, earlier),
            },
            "measures": [
                {"level": level, "side": side, "value_at_risk": _rounded(column).tolist()}
                for (level, side), column in zip(_measures(layout), risks.T, strict=True)
            ],
        }

    def _count_revisions(self, rows: Records, live: bool) -> None:
        """Count those of a latest bar whose cause is known. One read from disk may not say."""
        is_latest = rows["time"] == self._latest["time"][rows["series"]]
        revised = rows[is_latest & (rows["revision"] > 0)]
        is_replayed = revised["flags"] & REPLAYED != 0
        np.add.at(self._marks["earlier_changes"], revised["series"][is_replayed], 1)
        if live:
            np.add.at(self._marks["corrections"], revised["series"][~is_replayed], 1)

    def _drop(self, slots: Iterable[int]) -> None:
        """Clear these series. Cursors lapse, so that an open page is sent the whole table again."""
        with self._lock:
            known = [slot for slot in slots if 0 <= slot < len(self._latest)]
            self._clear(known)
            self._removals += 1

    def _clear(self, slots: slice | list[int]) -> None:
        self._latest[slots], self._marks[slots], self._seqs[slots] = 0, 0, 0
        self._latest["time"][slots] = EARLIEST_TIME - 1

    def _sigma_at(self, slots: NDArray[np.int64], seqs: NDArray[np.int64]) -> NDArray[np.float64]:
        places = slots, seqs % _TRAIL
        return np.where((self._seqs[places] == seqs) & (seqs > 0), self._sigmas[places], np.nan)

    def _make_room(self, series: int, layout: ResultLayout) -> None:
        held = len(self._latest)
        if layout is not self._layout:
            self._layout, self._risks = layout, np.full((held, len(_measures(layout))), np.nan)
        if series > held:
            more = max(series - held, held // 2)
            self._latest, self._marks, self._risks, self._seqs, self._sigmas = (
                np.concatenate([old, np.zeros((more, *old.shape[1:]), old.dtype)])
                for old in (self._latest, self._marks, self._risks, self._seqs, self._sigmas)
            )
            self._clear(slice(held, None))


@cache
def _measures(layout: ResultLayout) -> dict[tuple[float, Side], str]:
    """Name the column of each level's and side's value at risk, over the shortest horizon."""
    name, horizon = "filter_value_at_risk", min(layout.horizons)
    measures: dict[tuple[float, Side], str] = {(0.99, "long"): f"{name}_h{horizon}"}
    for level, side in product(layout.levels, SIDES):
        measures.setdefault((level, side), level_column(name, horizon, side, level))
    return measures


@cache
def _risk_places(layout: ResultLayout) -> NDArray[np.int64]:
    return np.array(layout.places(_measures(layout).values()))


def _numbers(
    rows: Records, marks: Records, sigmas: NDArray[np.float64], earlier: NDArray[np.float64]
) -> dict[str, list[float]]:
    """Give the columns of numbers. What is not known is NaN, which JSON writes as null."""
    columns = {
        **{name: rows[name] for name in ("seq", "revision", "close", "tests", "breaches")},
        **{name: marks[name] for name in ("corrections", "earlier_changes")},
        "time": rows["time"] // 1000,
        "sigma_annual": _rounded(sigmas),
        "change": (sigmas / earlier - 1).round(4),
        "surprise": rows["surprise"].round(3),
        "breach": rows["flags"] & BREACH != 0,
        "absolute": rows["flags"] & ABSOLUTE != 0,
        "flags": rows["flags"] & FLAG_BITS,
        "age": (time.time() - marks["received"]).round(1),
    }
    return {name: column.tolist() for name, column in columns.items()}


def _rounded(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Keep the first few digits, in any units, so that the reply is short."""
    with np.errstate(all="ignore"):
        scale = 10.0 ** (_DIGITS - np.ceil(np.log10(np.abs(values))))
        return np.where(np.isfinite(scale), np.round(values * scale) / scale, values)
