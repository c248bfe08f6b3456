"""What comes before the engine: building bars, with a memory.

The parts and trades of each commit are stored with it. Each symbol's open bars are stored in turn,
and the parts that no symbol needs any more are then deleted.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from streamvol.data.bars import BAR, Bars, SeriesKey, compacted
from streamvol.data.intervals import DAY, interval_length
from streamvol.data.results import joined
from streamvol.data.verdicts import Refusal, Verdict, refusals
from streamvol.engine.building.builder import Builder, Built, Made, StageKey, as_bars
from streamvol.engine.engine import Engine, Outcome
from streamvol.engine.options.options import Options
from streamvol.engine.series.admission import Verdicts
from streamvol.store.journal import Change, Journal, Kind
from streamvol.store.unsaved import LEAST_ROUND, Unsaved

_PARTS, _OPEN = "parts ", "open "
_PARTS_FOR_A_SAVE = 10  # Of each symbol. A restart takes about as many again.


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


class SavedInputs(NamedTuple):
    notes: Mapping[str, object]  # None deletes one.
    symbols: Sequence[str]
    first_batch: int  # Of the parts that are still needed.
    dropped: Collection[StageKey]


class Inputs:
    def __init__(self, engine: Engine, journal: Journal, max_series: int, is_kept: bool) -> None:
        self._engine, self._journal, self._is_kept = engine, journal, is_kept
        self._options = engine.options
        self.builder = Builder(engine.options, engine.revise_bars, max_series)
        self._unsaved = Unsaved[str]()  # Symbols, by the number of their first unsaved batch.
        self._changed = defaultdict[str, set[StageKey]](set)
        self._obsolete: list[str] = []  # Notes that the next save deletes.
        self._first_batch = self._noted_batches = self._batches = 0

    def restore(self, now: int) -> None:
        """An open bar that was begun under other hours is dropped."""
        builder, saved_until = self.builder, defaultdict[str, int](int)
        for name, (key, hours, saved, until) in self._journal.notes_from(_OPEN):
            saved_until[key[0]] = max(saved_until[key[0]], until)
            if hours == _hours(self._options, key[0]) and builder.has_stage(StageKey(*key)):
                builder.stage(StageKey(*key)).load(saved)
            else:
                self._obsolete.append(name)
        numbers = []
        for name, (keys, rows, depth, is_history, closed) in self._journal.notes_from(_PARTS):
            numbers.append(number := int(name.removeprefix(_PARTS)))
            bars = Bars([SeriesKey(*key) for key in keys], np.frombuffer(rows, BAR))
            is_new = np.array([saved_until[key.symbol] <= number for key in bars.keys], bool)
            builder.take(bars[is_new[bars.rows["series"]]], depth, is_history)
            builder.close_stages([StageKey(*k) for k in closed if saved_until[k[0]] <= number])
            self._unsaved.credit += len(bars)
        self._batches = max([0, *saved_until.values(), *(number + 1 for number in numbers)])
        self._first_batch = self._noted_batches = min(numbers, default=self._batches)
        builder.renew_timers(now)

    def series(self) -> set[SeriesKey]:
        """Those that are being built, whether or not they have a bar yet."""
        return {SeriesKey(key.symbol, key.target) for key in self.builder.stages}

    def stages_of(self, series: Collection[SeriesKey]) -> list[StageKey]:
        return [k for k in self.builder.stages if SeriesKey(k.symbol, k.target) in series]

    def stages_unfit_for(self, options: Options) -> list[StageKey]:
        wanted = Builder(options)
        return [
            key
            for key in self.builder.stages
            if not wanted.has_stage(key)
            or _hours(options, key.symbol) != _hours(self._options, key.symbol)
        ]

    def use(self, options: Options) -> None:
        self._options = options
        self.builder.use(options)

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

    def take_corrections(self, bars: Bars) -> tuple[Change, Verdicts]:
        """Recent bars that win over those held. Only each series' latest is then published."""
        results, verdicts = self._engine.process(bars)
        doubted = np.isin(verdicts, (Verdict.SUPERSEDED, Verdict.TOO_MANY_REVISIONS))
        forced, verdicts[doubted] = self._engine.process(bars[doubted], trusted=True)
        results = joined([results, forced])
        return [(Kind.CORRECTIONS, results), (Kind.ANNOUNCEMENT, results.last_of_each())], verdicts

    @property
    def is_due(self) -> bool:
        return self._unsaved.is_due

    def to_save(self, everything: bool, dropped: Collection[StageKey] = ()) -> SavedInputs:
        """The open bars whose turn has come. Write its notes, then give it to `saved`.

        Stages can only be `dropped` with `everything`, or parts would bring them back.
        """
        for key in self.builder.changed if self._is_kept else ():
            self._changed[key.symbol].add(key)
            self._unsaved.add([key.symbol], self._noted_batches)
        self.builder.changed.clear()
        self._noted_batches = self._batches
        notes: dict[str, object] = dict.fromkeys(self._obsolete)
        cost = max(_PARTS_FOR_A_SAVE, LEAST_ROUND / max(len(self.builder.stages), 1))
        symbols = []
        for symbol in self._unsaved.in_turn(everything):
            symbols.append(symbol)
            self._unsaved.credit -= cost
            for key in self._changed[symbol]:
                saved = self.builder.stages[key].save()
                notes[_open_name(key)] = key, _hours(self._options, symbol), saved, self._batches
        needed = self._unsaved.oldest(self._batches, without=set(symbols))
        notes |= dict.fromkeys(map(_parts_name, range(self._first_batch, needed)))
        notes |= dict.fromkeys(map(_open_name, dropped))
        return SavedInputs(notes, symbols, needed, dropped)

    def saved(self, done: SavedInputs) -> None:
        self._unsaved.saved(done.symbols)
        for symbol in done.symbols:
            del self._changed[symbol]
        for key in done.dropped:
            self.builder.drop(key)
        self._obsolete, self._first_batch = [], done.first_batch

    def _remember(self, parts: Bars, is_history: bool, closed: list[StageKey]) -> dict[str, object]:
        if not self._is_kept or not (len(parts) or closed):
            return {}
        keys, rows = compacted(parts.keys, parts.rows)
        name = _parts_name(self._batches)
        self._batches += 1
        self._unsaved.credit += max(len(rows), 1)
        return {name: (keys, rows.tobytes(), self._engine.revise_bars, is_history, closed)}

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


def _parts_name(batch: int) -> str:
    return f"{_PARTS}{batch:012d}"


def _open_name(key: StageKey) -> str:
    return f"{_OPEN}{key.part} {key.target} {key.symbol}"


def _hours(options: Options, symbol: str) -> list[Any]:
    own = options.of(symbol)
    return [own.calendar, own.regular_hours, own.day_ends]


def _restamped(bars: Bars, outcome: Outcome) -> list[tuple[int, int]]:
    if not np.count_nonzero(outcome.verdicts):
        return []
    taken = np.flatnonzero(outcome.verdicts <= Verdict.CORRECTED)
    times = outcome.results.given().rows["time"]
    differs = bars.rows["time"][taken] != times
    return list(zip(taken[differs].tolist(), times[differs].tolist(), strict=True))
