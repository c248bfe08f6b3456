"""What comes before the engine: building bars, with a memory.

The parts and trades of each commit are stored with it. A seal stores the open bars in their place.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from streamvol.engine.bars import BAR, Bars, Records, SeriesKey
from streamvol.engine.building.builder import Builder, Built, Made, StageKey, as_bars
from streamvol.engine.engine import Engine, Outcome
from streamvol.engine.intervals import DAY, interval_length
from streamvol.engine.ordering import Refusal, Verdict, refusals
from streamvol.engine.results import joined
from streamvol.engine.series.admission import Verdicts
from streamvol.service.state.journal import Change, Journal, Kind

_PARTS, _OPEN = "parts ", "open "


class LiveStep(NamedTuple):
    change: Change
    notes: Mapping[str, object]
    verdicts: Verdicts  # One for each bar given.
    restamped: list[tuple[int, int]]  # Corrections under another time: a place, and the time held.
    parts: Sequence[Bars] = ()  # Those taken, and those built from them.
    refused_built: Sequence[Refusal] = ()
    left_out: int = 0


class HistoryStep(NamedTuple):
    change: Change
    notes: Mapping[str, object]
    outcomes: list[tuple[Bars, Verdicts]]  # Of the bars that were for the engine.
    parts: tuple[Bars, Verdicts]  # Of the rest.


class Inputs:
    def __init__(self, engine: Engine, journal: Journal, max_series: int, is_kept: bool) -> None:
        self._engine, self._journal, self._is_kept = engine, journal, is_kept
        self._options = engine.options
        self.builder = Builder(engine.options, engine.revise_bars, max_series)
        self.unsealed = 0  # Parts and trades.
        self._obsolete: list[str] = []  # Notes that the next seal deletes.
        self._batches = 0

    def restore(self, now: int) -> None:
        """An open bar that was begun under other hours is dropped."""
        builder = self.builder
        for name, (key, hours, saved) in self._journal.notes_from(_OPEN):
            if hours == self._hours(key[0]) and builder.has_stage(StageKey(*key)):
                builder.stage(StageKey(*key)).load(saved)
            else:
                self._obsolete.append(name)
        for name, (keys, rows, depth, is_history, closed) in self._journal.notes_from(_PARTS):
            bars = Bars([SeriesKey(*key) for key in keys], np.frombuffer(rows, BAR))
            builder.take(bars, depth, is_history)
            builder.close_stages([StageKey(*key) for key in closed])
            self._obsolete.append(name)
            self._batches, self.unsealed = int(name[len(_PARTS) :]) + 1, self.unsealed + len(bars)
        builder.renew_timers(now)

    def latest_time(self, key: SeriesKey) -> int | None:
        held = self._engine.table.latest_time(key)
        return self.builder.latest_time(key) if held is None else held

    def take_live(self, bars: Bars, now: int, may_close: bool) -> LiveStep:
        """`may_close` says that no input is waiting, so that the timers can be trusted."""
        engine, builder = self._engine, self.builder
        if not self._options.builds:
            outcome = engine.process(bars)
            change = [(Kind.LIVE, outcome.results)]
            return LiveStep(change, {}, outcome.verdicts, _restamped(bars, outcome))
        built = builder.take(bars, engine.revise_bars, now=now)
        closed, by_timer = builder.close(now) if may_close else ([], [])
        parts = bars[built.is_part & (built.verdicts <= Verdict.CORRECTED)]
        notes = self._remember(parts, False, closed)

        passed, places = bars[built.passes], np.flatnonzero(built.passes)
        outcome = engine.process(passed)
        built.verdicts[places] = outcome.verdicts
        restamped = [(int(places[at]), time) for at, time in _restamped(passed, outcome)]
        made: Made = [*built.made, *by_timer]
        ours = self._without_lesser(builder.published(made)[0])
        results, verdicts = engine.process(ours, trusted=True)
        refused = [each for each in refusals(ours, verdicts) if each.reason != "duplicate"]
        change = [(Kind.LIVE, joined([outcome.results, results]))]
        seen = parts, as_bars(made)
        return LiveStep(change, notes, built.verdicts, restamped, seen, refused, built.left_out)

    def take_history(self, bars: Bars, now: int, announce: bool, is_built: bool) -> HistoryStep:
        """With `is_built`, the bars go straight to the engine."""
        engine, notes, to_merge = self._engine, dict[str, object](), [bars]
        parts, corrected = (bars[:0], np.zeros(0, np.int8)), bars[:0]
        if self._options.builds and not is_built:
            built: Built = self.builder.take(bars, engine.revise_bars, True, now)
            notes = self._remember(
                bars[built.is_part & (built.verdicts == Verdict.ACCEPTED)], True, []
            )
            ours, again = self.builder.published(built.made)
            to_merge, corrected = [bars[built.passes], ours[~again]], ours[again]
            parts = (
                bars[built.is_part | ~built.passes],
                built.verdicts[built.is_part | ~built.passes],
            )
        merged = [engine.merge(each) for each in to_merge]
        change = [(Kind.HISTORY, outcome.results) for outcome in merged]
        if announce:
            change.append((Kind.ANNOUNCEMENT, joined([o.results for o in merged]).last_of_each()))
        if len(corrected):  # Parts that were missing have come.
            change.append(
                (Kind.LIVE, engine.process(self._without_lesser(corrected), trusted=True).results)
            )
        outcomes = [
            (each, outcome.verdicts) for each, outcome in zip(to_merge, merged, strict=True)
        ]
        return HistoryStep(change, notes, outcomes, parts)

    def to_seal(self) -> dict[str, object]:
        """The notes that a checkpoint must write, or with None delete. Then call `sealed`."""
        notes: dict[str, object] = dict.fromkeys(self._obsolete)
        for key in self.builder.changed if self._is_kept else ():
            name = f"{_OPEN}{key.part} {key.target} {key.symbol}"
            notes[name] = key, self._hours(key.symbol), self.builder.stages[key].save()
        return notes

    def sealed(self) -> None:
        self.builder.changed.clear()
        self._obsolete, self.unsealed = [], 0

    def _remember(self, parts: Bars, is_history: bool, closed: list[StageKey]) -> dict[str, object]:
        if not self._is_kept or not (len(parts) or closed):
            return {}
        rows: Records = parts.rows.copy()
        used, rows["series"] = np.unique(rows["series"], return_inverse=True)
        name = f"{_PARTS}{self._batches:012d}"
        self._obsolete.append(name)
        self._batches, self.unsealed = self._batches + 1, self.unsealed + max(len(rows), 1)
        keys = [parts.keys[series] for series in used.tolist()]
        return {name: (keys, rows.tobytes(), self._engine.revise_bars, is_history, closed)}

    def _hours(self, symbol: str) -> list[Any]:
        options = self._options.of(symbol)
        return [options.calendar, options.regular_hours, options.day_ends]

    def _without_lesser(self, bars: Bars) -> Bars:
        """A day that was only partly seen does not replace a whole one, as history gives."""
        table, keep = self._engine.table, np.ones(len(bars), bool)
        for place in np.flatnonzero(np.isnan(bars.rows["high"])).tolist():
            key, time = bars.keys[bars.rows["series"][place]], bars.rows["time"][place]
            if interval_length(key.interval) >= DAY and key in table.slots:
                trail = table.trails[table.slots[key]]
                same_day = (np.abs(trail["time"] - time) <= DAY // 2) & (trail["close"] > 0)
                keep[place] = all(map(math.isnan, trail["high"][same_day]))
        return bars[keep]


def _restamped(bars: Bars, outcome: Outcome) -> list[tuple[int, int]]:
    if not outcome.verdicts.any():
        return []
    taken = np.flatnonzero(outcome.verdicts <= Verdict.CORRECTED)
    times = outcome.results.given().rows["time"]
    differs = bars.rows["time"][taken] != times
    return list(zip(taken[differs].tolist(), times[differs].tolist(), strict=True))
