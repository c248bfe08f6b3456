"""How each one-bar value at risk has held, for every series, level and side of some results.

The engine says which bars are tests, what each one's return was, and which breached the 99% long
value at risk. Other levels hold those returns against their own forecasts, on the same bars.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamvol.analysis.coverage_tests import christoffersen_p, kupiec_p
from streamvol.data.bars import Records, SeriesKey
from streamvol.data.layout import LEVEL_FIELDS, SIDES, layout_of_columns
from streamvol.data.message import Side, level_column
from streamvol.data.results import ranks_from_last
from streamvol.data.zones import BASEL_TESTS, zone_of
from streamvol.files.arrays import Floats, Integers, Mask, to_mask, to_numpy
from streamvol.files.results.stored_results import series_in


class Limit(NamedTuple):
    """One of the values at risk that a result has for the next bar."""

    level: float
    side: Side

    def columns(self) -> list[str]:
        """Name its value at risk and its expected shortfall."""
        if self == USUAL:
            return [f"{name}_h1" for name in LEVEL_FIELDS]
        return [level_column(name, 1, self.side, self.level) for name in LEVEL_FIELDS]


USUAL = Limit(0.99, "long")


class Score(NamedTuple):
    """A row of a backtest. What the tests are too few to tell is None."""

    symbol: str
    interval: str
    level: float
    side: Side
    tests: int
    breaches: int
    rate: float | None
    kupiec_p: float | None
    christoffersen_p: float | None
    zone: str | None
    shortfall_ratio: float | None


# What is kept of one series at one limit.
_TALLY = np.dtype(
    [
        *(("seq", "<i8"), ("risk", "<f8"), ("shortfall", "<f8")),  # Of its latest result.
        *(("tests", "<i8"), ("breaches", "<i8"), ("pairs", "<i8", (2, 2))),
        ("recent", "?", (BASEL_TESTS,)),  # A ring of outcomes, by the test's number.
        *(("lost", "<f8"), ("expected", "<f8")),  # Summed over its breaches.
    ]
)


class Scoreboard:
    """Takes tables of results with each series in time order, and keeps only their counts."""

    def __init__(self) -> None:
        self.unscored = 0  # Results of releases 0.1 and 0.2, which do not say if they were tests.
        self.lacks_next_bar = False  # Some have forecasts, but none for one bar.
        self._slots: dict[SeriesKey, int] = {}
        self._tallies: dict[Limit, Records] = {}
        self._engines_zones: dict[int, str | None] = {}

    def take(self, table: pa.Table) -> None:
        keys, series = series_in(table)
        known = [self._slots.setdefault(key, len(self._slots)) for key in keys]
        slots = np.array(known, np.int64)[series]
        order = np.argsort(slots, kind="stable")
        table, slots = table.take(order), slots[order]

        self.unscored += table["end"].null_count
        has_forecast = to_mask(table["filter_sigma"].is_valid())
        self.lacks_next_bar |= bool(
            np.isnan(_numbers(table, USUAL.columns()[0])[has_forecast]).any()
        )
        last = np.flatnonzero(ranks_from_last(slots) == 0)
        zones = table["backtest_zone"].take(last).to_pylist()
        self._engines_zones.update(zip(slots[last].tolist(), zones, strict=True))

        levels = layout_of_columns(table.column_names).levels
        for limit in {USUAL, *(Limit(level, side) for level in levels for side in SIDES)}:
            self._tallies.setdefault(limit, np.zeros(0, _TALLY))
        for limit, tally in self._tallies.items():
            if new := len(self._slots) - len(tally):
                tally = self._tallies[limit] = np.append(tally, np.zeros(new, _TALLY))
            _score(tally, limit, slots, table)

    def scores(self) -> Iterator[Score]:
        """Yield rows in the order of symbol, interval, level and side."""
        for key, slot in sorted(self._slots.items()):
            for limit, tally in sorted(self._tallies.items()):
                score = _score_of(key, limit, tally[slot])
                if limit == USUAL and score.tests:  # It also knows the tests that have expired.
                    score = score._replace(zone=self._engines_zones[slot])
                yield score


def score_tests(key: SeriesKey, breach: Mask, loss: Floats, shortfall: Floats) -> Score:
    """Score tests of a 99% value at risk, in time order, that come from no table of results."""
    tally = np.zeros(1, _TALLY)
    _count(tally, np.zeros(len(breach), np.int64), breach)
    tally["lost"], tally["expected"] = loss[breach].sum(), shortfall[breach].sum()
    return _score_of(key, USUAL, tally[0])


def _score(tally: Records, limit: Limit, slots: Integers, table: pa.Table) -> None:
    """Hold each result against the forecast before it. The rows are sorted by `slots`."""
    seq, is_last = to_numpy(table["seq"], np.int64, 0), np.diff(slots, append=-1) != 0
    latest = {"seq": seq, "risk": _numbers(table, limit.columns()[0])}
    latest["shortfall"] = _numbers(table, limit.columns()[1])
    follows = _previous(seq, slots, tally["seq"][slots]) == seq - 1
    risk, shortfall = (
        np.where(follows, _previous(latest[name], slots, tally[name][slots]), np.nan)
        for name in ("risk", "shortfall")
    )
    for name, values in latest.items():
        tally[name][slots[is_last]] = values[is_last]

    loss = _numbers(table, "change") * (-1 if limit.side == "long" else 1)
    is_test, breach = to_mask(table["breach"].is_valid()), to_mask(table["breach"])
    if limit != USUAL:
        is_test = is_test & np.isfinite(risk)
        breach = is_test & (loss > risk)
    _count(tally, slots[is_test], breach[is_test])
    is_sized = breach & np.isfinite(shortfall)
    np.add.at(tally["lost"], slots[is_sized], loss[is_sized])
    np.add.at(tally["expected"], slots[is_sized], shortfall[is_sized])


def _count(tally: Records, slots: Integers, breach: Mask) -> None:
    """Add the outcomes of tests, which are sorted by `slots`."""
    numbers = tally["tests"][slots] + np.arange(len(slots)) - np.searchsorted(slots, slots)
    earlier = _previous(breach, slots, tally["recent"][slots, (numbers - 1) % BASEL_TESTS])
    pairs = np.array([slots, earlier, breach], np.int64)[:, numbers > 0]
    np.add.at(tally["pairs"], tuple(pairs), 1)
    np.add.at(tally["tests"], slots, 1)
    np.add.at(tally["breaches"], slots[breach], 1)
    is_recent = numbers >= tally["tests"][slots] - BASEL_TESTS
    tally["recent"][slots[is_recent], numbers[is_recent] % BASEL_TESTS] = breach[is_recent]


def _previous(values: NDArray[Any], slots: Integers, kept: NDArray[Any]) -> NDArray[Any]:
    """Give each row the value before it in its series, or for a series' first row the kept one."""
    return np.where(np.diff(slots, prepend=-1) != 0, kept, np.roll(values, 1))


def _numbers(table: pa.Table, name: str) -> Floats:
    if name not in table.column_names:
        return np.full(len(table), np.nan)
    return to_numpy(table[name], np.float64, np.nan)


def _score_of(key: SeriesKey, limit: Limit, tally: Any) -> Score:
    tests, breaches, tail = int(tally["tests"]), int(tally["breaches"]), round(1 - limit.level, 12)
    zone = zone_of(min(tests, BASEL_TESTS), int(tally["recent"].sum()), tail)
    p_values = kupiec_p(tests, breaches, tail), christoffersen_p(tally["pairs"].tolist())
    kupiec, christoffersen = (None if math.isnan(p) else p for p in p_values)
    return Score(
        *key,
        *limit,
        tests,
        breaches,
        breaches / tests if tests else None,
        kupiec,
        christoffersen,
        zone if tests else None,
        float(tally["lost"] / tally["expected"]) if tally["expected"] else None,
    )
