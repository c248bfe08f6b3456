"""Every series' stages: bars and trades in, the bars to estimate out."""

import math
import sys
from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamvol.common.errors import InputError
from streamvol.data.bars import (
    BAR,
    Bars,
    Records,
    SeriesKey,
    by_series,
    format_time,
    is_usable,
    places_by_series,
    plain_bars,
)
from streamvol.data.intervals import DAY, TRADES, interval_length
from streamvol.data.splits import is_split
from streamvol.data.trades import SIGNED_QUOTE, unpacked_sizes
from streamvol.data.verdicts import Verdict, Verdicts
from streamvol.engine.building.buckets import reach
from streamvol.engine.building.from_parts import PartStage
from streamvol.engine.building.from_trades import TradeStage
from streamvol.engine.building.odd_days import OddDay, days_with_no_session, odd_weekends
from streamvol.engine.building.session_hours import builds_days, days_are_sessions, outside_hours
from streamvol.engine.building.stage import NO_BARS, Stage
from streamvol.engine.options.options import Options
from streamvol.engine.options.resampling import BuildRoute, route_for
from streamvol.engine.policy import Policy

Mask = NDArray[np.bool_]


class StageKey(NamedTuple):
    symbol: str
    part: str
    target: str

    @property
    def input(self) -> SeriesKey:
        return SeriesKey(self.symbol, self.part)

    @property
    def series(self) -> SeriesKey:
        return SeriesKey(self.symbol, self.target)


class MissedPart(NamedTuple):
    """A live part that counts elsewhere, and whose bar this stage had already let go."""

    stage: StageKey
    time: int

    @property
    def detail(self) -> str:
        symbol, part, target = self.stage
        return (
            f"{symbol} {part} at {format_time(self.time)} was taken, but is too far behind to "
            f"count in its {target} bar; import it to mend that bar"
        )


class _Parts(NamedTuple):
    key: SeriesKey
    places: slice | NDArray[np.int64]  # In the batch.
    rows: Records
    is_published: bool


class SortedBars(NamedTuple):
    """A batch that is ready to be built. The first fields are as in `Built`."""

    bars: Bars
    passes: Mask
    verdicts: Verdicts  # The engine writes its own here for the rows that pass.
    left_out: int
    odd_days: list[OddDay]
    parts: list[_Parts]


class Built(NamedTuple):
    """What the builder made of a batch."""

    passes: Mask  # For each row given: whether it is estimated as it is.
    verdicts: Verdicts  # For each row given. One that is outside the hours has no fault.
    left_out: int  # Rows outside the regular hours.
    parts: Bars  # The parts and trades given that were taken.
    closed: list[StageKey]  # The stages whose open bars were closed by the clock.
    made: Bars  # Every bar that was built, those that are only parts of others too.
    kept: Bars  # The bars, given or built, that became parts.
    bars: Bars  # The built bars that are to be estimated,
    bar_verdicts: Verdicts  # and what the engine said of each.
    odd_days: list[OddDay]
    missed: list[MissedPart]


class Need(NamedTuple):
    """Stored parts that a stage must have back."""

    key: SeriesKey
    start: int
    stop: int


class _Work(NamedTuple):
    """What one batch is taken under, and what has come of it so far."""

    policy: Policy
    now: int
    made: list[tuple[SeriesKey, Records]]
    kept: list[tuple[SeriesKey, Records]]
    odd_days: list[OddDay]
    missed: list[MissedPart]


class Builder:
    def __init__(
        self, options: Options, revise_bars: int = 0, max_series: int = sys.maxsize
    ) -> None:
        self.options, self.revise_bars, self.max_series = options, revise_bars, max_series
        self.stages: dict[StageKey, Stage] = {}
        self.changed: set[StageKey] = set()
        self.next_due: float = math.inf  # No bar is due before this.
        self._of_input: dict[SeriesKey, Stage] = {}

    def route(self, key: SeriesKey) -> BuildRoute:
        return route_for(key.interval, self.options.of(key.symbol).resample)

    def has_stage(self, key: StageKey) -> bool:
        """Say whether the options ask for it."""
        try:
            return key[1:] in self.route(SeriesKey(key.symbol, key.part)).stages
        except InputError:
            return False

    def stage(self, key: StageKey) -> Stage:
        if key not in self.stages:
            self.stages[key] = self._of_input[key.input] = self._new_stage(key)
        self.stages[key].revise_bars = self.revise_bars
        return self.stages[key]

    def drop(self, key: StageKey) -> None:
        """Forget a stage, with its open bar."""
        stage = self.stages.pop(key)
        self.changed.discard(key)
        if self._of_input.get(key.input) is stage:
            del self._of_input[key.input]
            for other in filter(self.stages.__contains__, self._stages_from(key.input)):
                self._of_input[key.input] = self.stages[other]

    def use(self, options: Options) -> list[StageKey]:
        """Take other options, and return the stages that they have no use for."""
        changed = self._with_other_hours(options)
        for key, stage in self.stages.items() if options is not self.options else ():
            stage.options = options.of(key.symbol)
        self.options = options
        for key, stage in changed.items():
            self.changed.add(key)
            if isinstance(stage, PartStage):
                stage.follow_hours()
        self.renew_timers()
        return [key for key in self.stages if not self.has_stage(key)]

    def needs_for_options(self, options: Options) -> list[Need]:
        """Say what to `recall` before `use`."""
        return [
            Need(key.input, *span)
            for key, stage in self._with_other_hours(options).items()
            if isinstance(stage, PartStage)
            for span in stage.needs_of_open_bar()
        ]

    def needs_for_history(self, bars: Bars, published: Container[SeriesKey]) -> list[Need]:
        """Say what to `recall` before `take`. A new stage has no parts but those published."""
        needs = []
        for key, places in places_by_series(bars.keys, bars.rows["series"]):
            times = bars.rows["time"][places]
            with suppress(InputError):
                for each in (StageKey(key.symbol, *ends) for ends in self.route(key).stages):
                    if each.part != TRADES and (each in self.stages or each.input in published):
                        shift = (
                            0 if each.part == key.interval else reach(self.options.of(key.symbol))
                        )
                        stage = self.stages.get(each) or self._new_stage(each)
                        assert isinstance(stage, PartStage)
                        spans = stage.needs(int(times.min()) - shift, int(times.max()) + shift)
                        needs += [Need(each.input, *span) for span in spans]
        return needs

    def recall(self, needs: Sequence[Need], stored: Bars, lost_until: int) -> None:
        """Give the stages back the parts that they need, from those in order of storing.

        Parts from before `lost_until` may be gone.
        """
        spans = defaultdict[SeriesKey, list[Need]](list)
        for need in needs:
            spans[need.key].append(need)
        rows_of = dict(by_series(stored.keys, stored.rows))
        for key, own in spans.items():
            rows = rows_of.get(key, NO_BARS)
            rows = rows[np.any([(rows["time"] >= a) & (rows["time"] < b) for _, a, b in own], 0)]
            for each in self._stages_from(key):
                if len(rows) or each in self.stages:
                    stage = self.stage(each)
                    assert isinstance(stage, PartStage)
                    stage.recall(rows, lost_until)
                    self.changed.add(each)

    def latest_time(self, key: SeriesKey) -> int | None:
        """Give that of the parts or trades that have come under this key."""
        stage = self._of_input.get(key)
        return stage.latest_time if stage else None

    def recent_parts(self, key: SeriesKey) -> Records:
        stage = self._of_input.get(key)
        return stage.recent_parts() if isinstance(stage, PartStage) else NO_BARS

    def take(self, bars: Bars, policy: Policy, now: int = 0, close_by: float = -math.inf) -> Built:
        """Do both steps, for bars whose own series, if they have one, refuses none of them."""
        return self.build(self.sort(bars), policy, now, close_by)

    def sort(self, bars: Bars) -> SortedBars:
        """Find which rows are estimated as they are, and which are parts. Nothing changes yet."""
        count, left_out, symbols = len(bars), 0, set[str]()
        passes, verdicts = np.zeros(count, bool), np.zeros(count, np.int8)
        parts, odd_days = list[_Parts](), list[OddDay]()
        for key, places in places_by_series(bars.keys, bars.rows["series"]):
            options, rows = self.options.of(key.symbol), _rows_at(bars.rows, places)
            try:
                route = self.route(key)
            except InputError:
                verdicts[places] = Verdict.BAD_INTERVAL
                continue
            rows, verdicts[places] = _vetted(rows, key, options)
            usable = verdicts[places] == Verdict.ACCEPTED
            if options.regular_hours or (builds_days(options) and days_are_sessions(options)):
                outside = outside_hours(rows["time"], interval_length(key.interval), options)
                if outside.any():
                    times = rows["time"][outside]
                    odd_days += days_with_no_session(key.symbol, times, options.calendar)
                    left_out += len(times) if _only_sessions(options) else 0
                    # Without regular_hours they are in no day either, but do end the one before.
                    if options.regular_hours:
                        usable, is_lost = usable & ~outside, outside & is_split(rows["split"])
                        verdicts[places] = np.where(
                            is_lost, Verdict.OUTSIDE_HOURS, verdicts[places]
                        )
            if not usable.all():
                places, rows = np.arange(count)[places][usable], rows[usable]
            passes[places] = route.passes
            if not route.stages or not len(rows):
                continue
            if self._has_room_for(key, parts, symbols):
                parts.append(_Parts(key, places, rows, route.passes))
            else:
                verdicts[places] = Verdict.TOO_MANY_SERIES
        return SortedBars(bars, passes, verdicts, left_out, odd_days, parts)

    def build(self, given: SortedBars, policy: Policy, now: int, close_by: float) -> Built:
        """Feed the stages, and then close the open bars whose time is up at `close_by`."""
        bars, passes, verdicts, left_out, odd_days, all_parts = given
        work, is_taken = _Work(policy, now, [], [], odd_days, []), np.zeros(len(bars), bool)
        for key, places, rows, is_published in all_parts:
            own = self._feed(key, rows, work, verdicts[places] if is_published else None)
            is_taken[places] = own <= Verdict.CORRECTED
            if not is_published:
                verdicts[places] = own
        closed = self._close_due(close_by, work)
        parts = bars if is_taken.all() else bars[is_taken]
        wanted = _as_bars([each for each in work.made if self._is_published(each[0])])
        output = _as_bars(work.made), _as_bars(work.kept), wanted, np.zeros(len(wanted), np.int8)
        return Built(passes, verdicts, left_out, parts, closed, *output, odd_days, work.missed)

    def in_order(self, batches: Iterable[Bars]) -> Iterator[tuple[Bars, float]]:
        """Yield the batches of a backfill, each with its `close_by`: the last closes every bar.

        A symbol's days and its minutes can make one series, so such rows wait, to be sorted.
        """
        keys: Sequence[SeriesKey] = ()
        places: dict[SeriesKey, int] = {}
        held: defaultdict[str, list[Records]] = defaultdict(list)
        for bars in batches:
            if bars.keys is not keys:
                keys = bars.keys
                built = {key.symbol for key in keys if self.route(key).stages}  # It may raise.
                counts = Counter(key.symbol for key in keys)
                waits = np.array([counts[k.symbol] > 1 and k.symbol in built for k in keys], bool)
            if waits.any():
                waiting = waits[bars.rows["series"]]
                for key, rows in by_series(keys, bars.rows[waiting]):
                    rows["series"] = places.setdefault(key, len(places))
                    held[key.symbol].append(rows)
                bars = bars[~waiting]
            yield bars, -math.inf
        keys, lengths = list(places), np.array([interval_length(key.interval) for key in places])
        for rows in map(np.concatenate, held.values()):
            rows = rows[np.lexsort((-lengths[rows["series"]], rows["time"]))]
            for run in np.split(rows, np.flatnonzero(np.diff(rows["series"])) + 1):
                yield Bars(keys, run), -math.inf
        yield Bars.of([]), math.inf

    def close_stages(self, keys: Iterable[StageKey]) -> None:
        """Close these open bars again, as the clock did before a restart."""
        self._close(keys, False, _Work(Policy.LIVE, 0, [], [], [], []))

    def renew_timers(self, now: int = 0) -> None:
        """Find the next bar that is due. `now` makes all wait for input again, as at a start."""
        for stage in self.stages.values():
            stage.arrived = max(stage.arrived, now)
        dues = (stage.due() for stage in self.stages.values())
        self.next_due = min((due for due in dues if due is not None), default=math.inf)

    def _is_published(self, key: SeriesKey) -> bool:
        return key.interval in self.options.of(key.symbol).resample

    def _has_room_for(self, key: SeriesKey, waiting: list[_Parts], symbols: set[str]) -> bool:
        """One series may take several stages, so it is symbols that count. They are listed once."""
        if key in self._of_input or len(self._of_input) + len(waiting) < self.max_series:
            return True
        if not symbols:
            symbols.update(each.symbol for each in self._of_input)
            symbols.update(each.key.symbol for each in waiting)
        if has_room := len(symbols) < self.max_series:
            symbols.add(key.symbol)
        return has_room

    def _close_due(self, now: float, work: _Work) -> list[StageKey]:
        closed: list[StageKey] = []
        while now >= self.next_due and (due := self._due_by(now)):
            shortest = min(interval_length(key.part) for key in due)  # They are parts of the rest.
            first = [key for key in due if interval_length(key.part) == shortest]
            self._close(first, now == math.inf, work)
            closed += first
        if now >= self.next_due:
            self.renew_timers()
        return closed

    def _due_by(self, now: float) -> list[StageKey]:
        return [k for k, s in self.stages.items() if (due := s.due()) is not None and due <= now]

    def _close(self, keys: Iterable[StageKey], is_end: bool, work: _Work) -> None:
        for key in filter(self.stages.__contains__, keys):
            self.changed.add(key)
            stage = self.stages[key]
            self._pass_on(key, stage.close(is_end), work._replace(now=stage.arrived))

    def _feed(
        self, source: SeriesKey, rows: Records, work: _Work, judged: Verdicts | None, via: str = ""
    ) -> Verdicts:
        """Give rows to each stage that takes them, on the route of their interval or of `via`.

        A live row is judged once, so that it counts everywhere or nowhere: by the first stage,
        unless it comes `judged`. Each row gets the best verdict that a stage gave it.
        """
        best, keys = np.full(len(rows), Verdict.LATE, np.int8), self._stages_from(source, via)
        for key in keys:
            if judged is None or work.policy != Policy.LIVE:
                judged = verdicts = self._feed_stage(key, rows, work, is_admitted=False)
            else:
                verdicts = self._feed_admitted(key, rows, work, judged)
            best = verdicts if key is keys[0] else np.minimum(best, verdicts)
        if keys and source.interval != TRADES:
            work.kept.append((source, rows[best <= Verdict.CORRECTED]))
        return best

    def _feed_admitted(
        self, key: StageKey, rows: Records, work: _Work, judged: Verdicts
    ) -> Verdicts:
        verdicts, is_admitted = judged.copy(), judged <= Verdict.DUPLICATE
        if is_admitted.any():
            verdicts[is_admitted] = self._feed_stage(key, rows[is_admitted], work, is_admitted=True)
            is_missed = (judged <= Verdict.CORRECTED) & (verdicts == Verdict.LATE)
            work.missed.extend(MissedPart(key, time) for time in rows["time"][is_missed].tolist())
        return verdicts

    def _feed_stage(self, key: StageKey, rows: Records, work: _Work, is_admitted: bool) -> Verdicts:
        stage = self.stage(key)
        work.odd_days.extend(odd_weekends(*key, stage.latest_time, rows["time"], stage.options))
        bars, verdicts = stage.take(rows, work.policy, work.now, is_admitted)
        stage.arrived = work.now
        self.changed.add(key)
        if (due := stage.due()) is not None:
            self.next_due = min(self.next_due, due)
        self._pass_on(key, bars, work)
        return verdicts

    def _pass_on(self, key: StageKey, bars: Records, work: _Work) -> None:
        if len(bars):
            work.made.append((key.series, bars))
            self._feed(key.series, bars, work, np.zeros(len(bars), np.int8), via=key.part)

    def _stages_from(self, source: SeriesKey, via: str = "") -> list[StageKey]:
        try:
            stages = self.route(source._replace(interval=via) if via else source).stages
        except InputError:
            return []
        return [StageKey(source.symbol, *each) for each in stages if each[0] == source.interval]

    def _new_stage(self, key: StageKey) -> Stage:
        options = self.options.of(key.symbol)
        if key.part == TRADES:
            return TradeStage(key.target, options, self.revise_bars)
        return PartStage(key.part, key.target, options, self.revise_bars)

    def _with_other_hours(self, options: Options) -> dict[StageKey, Stage]:
        if options is self.options:
            return {}
        hours = self.options.hours_of, options.hours_of
        return {k: s for k, s in self.stages.items() if hours[0](k.symbol) != hours[1](k.symbol)}


def _vetted(rows: Records, key: SeriesKey, options: Options) -> tuple[Records, Verdicts]:
    """Refuse what no change can be taken from, and give the rows as they are to be built."""
    usable = is_usable(rows["close"], options.is_absolute)
    verdicts = np.where(usable, Verdict.ACCEPTED, Verdict.BAD_PRICE).astype(np.int8)
    if key.interval == TRADES and (is_signed := unpacked_sizes(rows) == SIGNED_QUOTE).any():
        if options.is_absolute:
            rows = rows.copy()
            unpacked_sizes(rows)[is_signed] = math.nan
        else:
            verdicts[is_signed] = Verdict.BAD_NUMBER
    return rows, verdicts


def _only_sessions(options: Options) -> bool:
    """Say whether no bar that is published has anything from outside the sessions."""
    return options.regular_hours or interval_length(options.resample[0]) >= DAY


def _rows_at(rows: Records, places: slice | NDArray[np.int64]) -> Records:
    """Take whole rows, since indexing by an array would copy a field at a time."""
    return rows[places] if isinstance(places, slice) else rows.take(places)


def _as_bars(runs: Sequence[tuple[SeriesKey, Records]]) -> Bars:
    if not runs:
        return Bars((), NO_BARS)
    places: dict[SeriesKey, int] = {}
    series = [places.setdefault(key, len(places)) for key, _ in runs]
    rows = np.concatenate([plain_bars(rows) for _, rows in runs]).view(BAR)
    rows["series"] = np.repeat(series, [len(rows) for _, rows in runs])
    return Bars(list(places), rows)


def built_batches(batches: Iterable[Bars], options: Options) -> Iterator[tuple[Bars, Built]]:
    """Build as a backfill does, and estimate nothing."""
    builder = Builder(options)
    for bars, close_by in builder.in_order(batches):
        yield bars, builder.take(bars, Policy.FINAL, 0, close_by)


def bars_of_trades(batches: Iterable[Bars], options: Options) -> Iterator[Bars]:
    """Build the shortest bars that the trades among these batches make."""
    trades = (bars.of_series({k for k in bars.keys if k.interval == TRADES}) for bars in batches)
    for _, built in built_batches(trades, options):
        first = {key: route_for(TRADES, options.of(key.symbol).resample) for key in built.made.keys}
        yield built.made.of_series({k for k in first if first[k].stages[0][1] == k.interval})
