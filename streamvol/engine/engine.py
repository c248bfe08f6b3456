"""The engine: a batch of bars in, their results out. A live bar is a batch of one."""

import math
import sys
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamvol.data.bars import (
    BAR,
    Bar,
    Bars,
    Records,
    SeriesKey,
    as_records,
    by_series,
    is_usable,
    places_by_series,
)
from streamvol.data.intervals import DAY, interval_length
from streamvol.data.results import Results, joined, ranks_from_last
from streamvol.data.verdicts import Verdict, Verdicts
from streamvol.engine import checkpoint
from streamvol.engine.building.builder import Builder, Built
from streamvol.engine.building.from_trades import compile_trade_kernel
from streamvol.engine.building.session_hours import left_out
from streamvol.engine.checkpoint import SavedSeries, Slots
from streamvol.engine.lone_bar import LoneBar
from streamvol.engine.options.options import Options
from streamvol.engine.outlook import Outlook
from streamvol.engine.overlay import changes_to
from streamvol.engine.policy import Policy
from streamvol.engine.series.admission import NO_CLOSE, NO_ROOM, admit, admit_in_turn
from streamvol.engine.series.revision_window import SEARCH_MARGIN
from streamvol.engine.series.rewind import rewind_as_stored
from streamvol.engine.series.table import SeriesTable, Span
from streamvol.engine.series_state import SeriesState, export_series, restore_series
from streamvol.engine.sessions.day_ends import day_ends_of, ends_of
from streamvol.engine.step.parallel import usable_cores
from streamvol.engine.step.runner import StepRunner
from streamvol.engine.step.steps import NO_RESULT, NO_SEARCH, Steps, joined_steps
from streamvol.model.forecast import SMOOTHING
from streamvol.model.models import MODELS, PAPER, Floats
from streamvol.model.simulation import sample_path

__all__ = ["Engine", "Outcome", "Span", "compile_every_kernel", "compile_kernels"]

# Cuts the bars to be estimated into pieces, and so gets its turn between them.
Pace = Callable[[Bars], Iterable[Bars]]

_ADOPTED_AT_ONCE = 1024


class Outcome(NamedTuple):
    results: Results  # Of each bar that is new, corrected or replayed. Its keys are the engine's.
    verdicts: Verdicts  # One for each bar, part or trade given.
    built: Built | None = None  # If the options build any bars.


class Engine:
    """Builds and estimates many series. One thread at a time may call it; it may use `threads`."""

    def __init__(
        self,
        options: Options,
        threads: int | None = None,
        max_series: int = sys.maxsize,
        revise_bars: int = 0,
    ) -> None:
        self.options, self.revise_bars = options, revise_bars
        self.builder = Builder(options, revise_bars, max_series)
        self._table = table = SeriesTable(options, revise_bars)
        self._runner, self._layout = StepRunner(options, threads or usable_cores()), options.layout
        self.keys: Sequence[SeriesKey] = table.keys  # By slot. A removed series' stays till reused.
        self.slots: Mapping[SeriesKey, int] = table.slots
        self.reused_slots = table.reused  # Their keys have changed. It is for the owner to clear.

    @property
    def max_series(self) -> int:
        return self.builder.max_series

    def process(
        self,
        bars: Bars,
        policy: Policy = Policy.LIVE,
        now: int = 0,
        close_by: float = -math.inf,
        pace: Pace | None = None,
    ) -> Outcome:
        """Build what the options ask for, and estimate it.

        `now` is the caller's clock, and open bars whose time is up at `close_by` are closed.
        """
        if not self.options.builds:
            return self.estimate(bars, policy, pace)
        given = self.builder.sort(bars)
        passed = self.estimate(bars[given.passes], policy, pace)
        given.verdicts[given.passes] = passed.verdicts
        built = self.builder.build(given, policy, now, close_by)
        ours = self.estimate(built.bars, policy, pace)
        built.bar_verdicts[:] = ours.verdicts
        return Outcome(joined([passed.results, ours.results]), built.verdicts, built)

    def estimate(self, bars: Bars, policy: Policy, pace: Pace | None = None) -> Outcome:
        """Take bars that need no building."""
        is_lone = len(bars.rows) == len(bars.keys) == 1 and not pace
        if is_lone and (results := self.append(bars.keys[0], bars.rows.tobytes())) is not None:
            return Outcome(results, np.array([Verdict.ACCEPTED], np.int8))
        parts = [
            Outcome(self._run(steps), verdicts)
            for some in (pace(bars) if pace and len(bars) else [bars])
            for steps, verdicts in admit(some.rows, self._slots(some), self._table, policy)
        ]
        if len(parts) == 1:
            return parts[0]
        verdicts = np.concatenate([part.verdicts for part in parts])
        return Outcome(joined([part.results for part in parts]), verdicts)

    def append(self, key: SeriesKey, bar: bytes) -> Results | None:
        """Take a `Bar.packed` that extends a known series. For any other, change nothing."""
        slot = self.slots.get(key)
        taken = None if slot is None else self._lone_bar.take(slot, bar)
        return self._results(*taken) if taken else None

    def backfill(
        self, batches: Iterable[Bars], pace: Pace | None = None
    ) -> Iterator[tuple[Bars, Outcome]]:
        """Process input whose every series is in time order, and close the last bars."""
        for bars, close_by in self.builder.in_order(batches):
            yield bars, self.process(bars, Policy.FINAL, 0, close_by, pace)

    def replay(
        self, keys: Sequence[SeriesKey], rows: Records, is_wanted: NDArray[np.bool_] | None = None
    ) -> Results:
        """Append stored bars, with their revisions.

        Only those that are wanted get results, and each series' last. The wanted end their series.
        """
        is_inside = ~left_out(keys, rows, self.options)
        bars = Bars.from_rows(keys, rows)[is_inside]
        revisions = rows["revision"][is_inside].astype(np.int64)  # As the kernel was compiled.
        steps, verdicts = admit_in_turn(
            bars.rows, self._slots(bars), self._table, Policy.FINAL, revisions=revisions
        )
        is_skipped = ranks_from_last(steps.rows["series"]) > 0
        if is_wanted is not None:
            is_skipped &= ~is_wanted[is_inside][verdicts == Verdict.ACCEPTED]
        is_far = ranks_from_last(steps.rows["series"][is_skipped]) >= SEARCH_MARGIN
        steps.instructions[is_skipped] = np.where(is_far, NO_RESULT | NO_SEARCH, NO_RESULT)
        return self._run(steps)

    def redo(self, results: Results) -> None:
        """Reach again the state after results that were given here, with no search."""
        table, rows = self._table, results.rows
        was_rewound = np.isin(rows["series"], rows["series"][rows["revision"] > 0])
        plain = Bars.from_rows(self.keys, rows[~was_rewound] if was_rewound.any() else rows)
        parts = [admit_in_turn(plain.rows, np.arange(len(self.keys)), table, Policy.FINAL)[0]]
        for _, own in by_series(self.keys, rows[was_rewound]):
            parts.append(rewind_as_stored(table, int(own["series"][0]), own))
        steps = joined_steps(parts)
        steps.instructions[:] |= NO_RESULT | NO_SEARCH
        self._run(steps)
        counts = rows["seq"] - self.options.window
        places = rows["series"][counts > 0], (counts[counts > 0] - 1) % SMOOTHING
        table.y_hats[places] = results.column("y_hat")[counts > 0]

    def span(self, key: SeriesKey) -> Span | None:
        """Say how far a series reaches, if it has a bar."""
        return self._table.span(self.slots[key]) if key in self.slots else None

    def latest_time(self, key: SeriesKey) -> int | None:
        """Give the time of the latest bar, part or trade that has come under this key."""
        span = self.span(key)
        return span.last_time if span else self.builder.latest_time(key)

    def recent_bars(self, key: SeriesKey) -> Records:
        """Copy the last bars or parts that have come under this key, as rows of `BAR`."""
        if self.span(key) is None:
            return self.builder.recent_parts(key)
        return as_records(self.export(key).later, BAR)

    def outlook(self, key: SeriesKey) -> Outlook | None:
        """Give what forecasts a series from its latest bar, if it has one."""
        if self.span(key) is None:
            return None
        slot = self.slots[key]
        return Outlook(key, self._table.states[slot : slot + 1], self.options)

    def use(self, options: Options) -> None:
        """Take other `[[series]]` tables. The `builder` needs them too, and the changed `adopt`."""
        self.options = options
        self._table.use(options)

    def adopt(self, other: Engine, keys: Sequence[SeriesKey]) -> None:
        """Make these series what they are in another engine of the same options."""
        for key in keys:
            self._table.clear(self.slots[key])
        keys = [key for key in keys if key in other.slots]
        for start in range(0, len(keys), _ADOPTED_AT_ONCE):
            some = keys[start : start + _ADOPTED_AT_ONCE]
            ours = {other.slots[key]: self.slots[key] for key in some}
            saved = checkpoint.save_series(other._table, np.array(list(ours)), every_snapshot=True)
            snapshots = {ours[slot]: each for slot, each in saved.snapshots.items()}
            moved = SavedSeries(np.array(list(ours.values())), saved.states, snapshots)
            checkpoint.load_series(self._table, moved)

    def export(self, key: SeriesKey) -> SeriesState:
        return export_series(self._table, self.slots[key])

    def restore(self, key: SeriesKey, state: SeriesState, earlier: Records) -> None:
        """Start a series from a state, whose `later` bars are then to be replayed.

        `earlier` are the stored bars before those, from which a foreign state learns again.
        """

        def relearn() -> tuple[Records, int]:
            other = Engine(self.options, threads=1)
            other._table.add(key)
            rows = earlier.copy()
            rows["series"] = 0
            other.replay([key], rows)
            return other._table.states[:1], int(other._table.heads["seq"][0])

        restore_series(self._table, self._slot(key), state, relearn)

    def remember_versions(self, key: SeriesKey, final: Records, earlier: Records) -> None:
        """Learn earlier versions of a series' last bars, so that no redelivery brings one back."""
        if len(final := final[-2 * self._table.period :]):
            earlier = earlier[np.isin(earlier["time"], final["time"])]
            own = self.options.of(key.symbol)
            for row in changes_to(final, earlier, key.interval, own, Policy.REPLACE)[0]:
                self._table.versions.add(self._slot(key), row)

    def revise_latest(self, key: SeriesKey) -> None:
        self._table.revise_latest(self.slots[key])

    def set_slots(self, keys: Sequence[SeriesKey], removed: Container[int]) -> None:
        """Give a new engine the slots that an earlier one had."""
        self._table.add_all(keys, removed)

    def save(self, slots: Slots) -> SavedSeries:
        return checkpoint.save_series(self._table, slots)

    def mark_saved(self, slots: Slots) -> None:
        """Leave these series' snapshots out of each `save` until they change."""
        checkpoint.mark_saved(self._table, slots)

    def load(self, saved: SavedSeries) -> None:
        checkpoint.load_series(self._table, saved)
        self.mark_saved(saved.slots)

    def remove(self, key: SeriesKey) -> None:
        self._table.remove(key)

    def release(self, slot: int) -> None:
        """Let a new series have a removed one's slot, once no stored row refers to it."""
        self._table.release(slot)

    @cached_property
    def _lone_bar(self) -> LoneBar:
        return LoneBar(self.options, self._table)

    def _run(self, steps: Steps) -> Results:
        return self._results(*self._runner.run(steps, self._table.arrays, self._table.y_hats))

    def _results(self, rows: Records, values: Floats) -> Results:
        if self.options.has_day_ends:
            self._end_with_own_day(rows)
        return Results(self.keys, self._layout, rows, values)

    def _end_with_own_day(self, rows: Records) -> None:
        """Let no dated bar end before its last day does, which kernels cannot look up."""
        for key, places in places_by_series(self.keys, rows["series"]):
            day_ends = self.options.of(key.symbol).day_ends
            if day_ends and interval_length(key.interval) >= DAY:
                times, ends = rows["time"][places], rows["end"][places]
                own = ends_of((ends - 1) // DAY, day_ends_of(day_ends))
                rows["end"][places] = np.where(times % DAY, ends, np.maximum(ends, own))

    def _slot(self, key: SeriesKey) -> int:
        return self.slots[key] if key in self.slots else self._table.add(key)

    def _slots(self, bars: Bars) -> NDArray[np.int64]:
        """Give each key's slot, or why it has none. Only a usable bar starts a series."""
        known = self.slots
        slots = [known.get(key, NO_CLOSE) for key in bars.keys]
        if NO_CLOSE in slots:
            series, close = bars.rows["series"], bars.rows["close"]
            is_new = np.array(slots)[series] == NO_CLOSE
            is_absolute = np.zeros(len(slots), bool)
            for place in np.unique(series[is_new]).tolist():
                is_absolute[place] = self.options.of(bars.keys[place].symbol).is_absolute
            usable = np.where(is_absolute[series], is_usable(close, True), is_usable(close, False))
            for place in np.unique(series[is_new & usable]).tolist():
                key = bars.keys[place]
                if key not in known and len(known) < self.max_series:
                    self._table.add(key)
                slots[place] = known.get(key, NO_ROOM)
        return np.array(slots, np.int64)


def compile_kernels(options: Options) -> None:
    """Compile, or load, all that these options need, so that no real bar waits for it."""
    bars = Bars.of(Bar(SeriesKey("warm-up", "1d"), day * DAY, 1.0 + day) for day in (0, 1))
    Engine(options, threads=1).estimate(bars, Policy.HISTORY)
    if options.builds:
        compile_trade_kernel()


def compile_every_kernel() -> None:
    """Do the same for any options with a shipped model, and for simulating one."""
    for model in MODELS.values():
        for fresh_draws in (False, True):
            compile_kernels(Options(model=model, iterations=2, fresh_draws=fresh_draws))
        sample_path(model, PAPER, 1, 0)
    compile_trade_kernel()
