"""Every series' stages: bars and trades in, the bars to estimate out."""

import math
import sys
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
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
    is_price,
    places_by_series,
)
from streamvol.data.intervals import DAY, TRADES, interval_length
from streamvol.data.verdicts import Verdict, Verdicts
from streamvol.engine.building.buckets import days_are_sessions, outside_hours
from streamvol.engine.building.from_parts import PartStage
from streamvol.engine.building.from_trades import TradeStage
from streamvol.engine.building.stage import Emitted, Stage
from streamvol.engine.options.options import Options
from streamvol.engine.options.resampling import BuildRoute, route_for
from streamvol.engine.policy import Policy

Mask = NDArray[np.bool_]
Made = list[tuple[SeriesKey, Emitted]]


class StageKey(NamedTuple):
    symbol: str
    part: str
    target: str

    @property
    def series(self) -> SeriesKey:
        return SeriesKey(self.symbol, self.target)


class Built(NamedTuple):
    """What the builder made of a batch."""

    passes: Mask  # For each row given: whether it is estimated as it is.
    verdicts: Verdicts  # For each row given. One that is outside the hours has no fault.
    left_out: int  # Rows outside the regular hours.
    parts: Bars  # The parts and trades that were taken.
    closed: list[StageKey]  # The stages whose open bars were closed by the clock.
    made: Bars  # Every bar that was built, those that are only parts of others too.
    bars: Bars  # Those that are to be estimated,
    again: Mask  # whether each may have been given before,
    bar_verdicts: Verdicts  # and what the engine said of it.


class Builder:
    def __init__(
        self, options: Options, revise_bars: int = 0, max_series: int = sys.maxsize
    ) -> None:
        self._options, self._revise_bars, self.max_series = options, revise_bars, max_series
        self.stages: dict[StageKey, Stage] = {}
        self.changed: set[StageKey] = set()
        self.next_due: float = math.inf  # No bar is due before this.
        self._of_input: dict[SeriesKey, Stage] = {}

    def route(self, key: SeriesKey) -> BuildRoute:
        return route_for(key.interval, self._options.of(key.symbol).resample)

    def has_stage(self, key: StageKey) -> bool:
        """Say whether the options ask for it."""
        try:
            return key[1:] in self.route(SeriesKey(key.symbol, key.part)).stages
        except InputError:
            return False

    def stage(self, key: StageKey) -> Stage:
        if key not in self.stages:
            options = self._options.of(key.symbol)
            self.stages[key] = self._of_input[SeriesKey(key.symbol, key.part)] = (
                TradeStage(key.target, self._revise_bars)
                if key.part == TRADES
                else PartStage(key.part, key.target, options, self._revise_bars)
            )
        return self.stages[key]

    def drop(self, key: StageKey) -> None:
        """Forget a stage, with its open bar."""
        stage, source = self.stages.pop(key), SeriesKey(key.symbol, key.part)
        self.changed.discard(key)
        if self._of_input.get(source) is stage:
            del self._of_input[source]
            for part, target in self.route(source).stages:
                if part == key.part and (other := self.stages.get(key._replace(target=target))):
                    self._of_input[source] = other

    def use(self, options: Options) -> None:
        """Take new options, once the stages that they do not suit have been dropped."""
        self._options = options

    def latest_time(self, key: SeriesKey) -> int | None:
        """Give that of the parts or trades that have come under this key."""
        stage = self._of_input.get(key)
        return stage.latest_time if stage else None

    def take(self, bars: Bars, policy: Policy, now: int = 0, close_by: float = -math.inf) -> Built:
        """Feed the stages, and then close the open bars whose time is up at `close_by`."""
        count, left_out = len(bars), 0
        passes, is_part = np.zeros(count, bool), np.zeros(count, bool)
        verdicts, made, symbols = np.zeros(count, np.int8), Made(), set[str]()
        for key, places in places_by_series(bars.keys, bars.rows["series"]):
            options, rows = self._options.of(key.symbol), _rows_at(bars.rows, places)
            try:
                route = self.route(key)
            except InputError:
                verdicts[places] = Verdict.BAD_INTERVAL
                continue
            usable = is_price(rows["close"])
            verdicts[places] = np.where(usable, Verdict.ACCEPTED, Verdict.BAD_PRICE)
            if options.calendar and (options.regular_hours or _only_sessions(options)):
                length = interval_length(key.interval)
                outside = outside_hours(rows["time"], length, options.calendar)
                left_out += int(outside.sum())
                # Without regular_hours they are in no day either, but they do end the one before.
                usable = usable & ~outside if options.regular_hours else usable
            if not usable.all():
                places, rows = np.arange(count)[places][usable], rows[usable]
            passes[places] = route.passes
            if not route.stages or not len(rows):
                continue
            if not self._has_room_for(key, symbols):
                verdicts[places] = Verdict.TOO_MANY_SERIES
                continue
            firsts = [
                StageKey(key.symbol, *each) for each in route.stages if each[0] == key.interval
            ]
            of_stages = [self._feed(each, rows, policy, False, now, made) for each in firsts]
            is_part[places], verdicts[places] = True, np.minimum.reduce(of_stages)
        closed = self._close_due(close_by, made)
        is_taken = is_part & (verdicts <= Verdict.CORRECTED)
        parts = bars if is_taken.all() else bars[is_taken]
        wanted = [each for each in made if self._is_published(each[0])]
        again = np.concatenate([np.zeros(0, bool), *(emitted.again for _, emitted in wanted)])
        output = _as_bars(made), _as_bars(wanted), again, np.zeros(len(again), np.int8)
        return Built(passes, verdicts, left_out, parts, closed, *output)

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

    def close_stages(self, keys: Iterable[StageKey], made: Made) -> None:
        for key in filter(self.stages.__contains__, keys):
            self.changed.add(key)
            stage = self.stages[key]
            self._pass_on(key, stage.close(), Policy.LIVE, stage.arrived, made)

    def renew_timers(self, now: int = 0) -> None:
        """Find the next bar that is due. `now` makes all wait for input again, as at a start."""
        for stage in self.stages.values():
            stage.arrived = max(stage.arrived, now)
        dues = (stage.due() for stage in self.stages.values())
        self.next_due = min((due for due in dues if due is not None), default=math.inf)

    def _is_published(self, key: SeriesKey) -> bool:
        return key.interval in self._options.of(key.symbol).resample

    def _has_room_for(self, key: SeriesKey, symbols: set[str]) -> bool:
        """One series may take several stages, so it is symbols that count. They are listed once."""
        if key in self._of_input or len(self._of_input) < self.max_series:
            return True
        symbols.update(() if symbols else (each.symbol for each in self._of_input))
        if has_room := len(symbols) < self.max_series:
            symbols.add(key.symbol)
        return has_room

    def _close_due(self, now: float, made: Made) -> list[StageKey]:
        closed: list[StageKey] = []
        while now >= self.next_due and (due := self._due_by(now)):
            shortest = min(interval_length(key.part) for key in due)  # They are parts of the rest.
            first = [key for key in due if interval_length(key.part) == shortest]
            self.close_stages(first, made)
            closed += first
        if now >= self.next_due:
            self.renew_timers()
        return closed

    def _due_by(self, now: float) -> list[StageKey]:
        return [k for k, s in self.stages.items() if (due := s.due()) is not None and due <= now]

    def _feed(
        self, key: StageKey, rows: Records, policy: Policy, is_built: bool, now: int, made: Made
    ) -> Verdicts:
        stage = self.stage(key)
        emitted, verdicts = stage.take(rows, policy, is_built)
        stage.arrived = now
        self.changed.add(key)
        if (due := stage.due()) is not None:
            self.next_due = min(self.next_due, due)
        self._pass_on(key, emitted, policy, now, made)
        return verdicts

    def _pass_on(
        self, key: StageKey, emitted: Emitted, policy: Policy, now: int, made: Made
    ) -> None:
        if not len(emitted.bars):
            return
        made.append((key.series, emitted))
        if policy != Policy.HISTORY or emitted.again.any():
            policy = Policy.LIVE
        for part, target in self.route(SeriesKey(key.symbol, key.part)).stages:
            if part == key.target:
                later = StageKey(key.symbol, part, target)
                self._feed(later, emitted.bars, policy, True, now, made)


def _only_sessions(options: Options) -> bool:
    """Say whether every bar that is built is made of whole sessions."""
    shortest = min(map(interval_length, options.resample), default=0)
    return shortest >= DAY and days_are_sessions(options)


def _rows_at(rows: Records, places: slice | NDArray[np.int64]) -> Records:
    """Take whole rows, since indexing by an array would copy a field at a time."""
    return rows[places] if isinstance(places, slice) else rows.take(places)


def _as_bars(made: Made) -> Bars:
    places: dict[SeriesKey, int] = {}
    series = [places.setdefault(key, len(places)) for key, _ in made]
    rows = np.concatenate([np.zeros(0, BAR), *(emitted.bars for _, emitted in made)])
    rows["series"] = np.repeat(series, [len(emitted.bars) for _, emitted in made])
    return Bars(list(places), rows)


def built_batches(batches: Iterable[Bars], options: Options) -> Iterator[tuple[Bars, Built]]:
    """Build as a backfill does, and estimate nothing."""
    builder = Builder(options)
    for bars, close_by in builder.in_order(batches):
        yield bars, builder.take(bars, Policy.FINAL, 0, close_by)
