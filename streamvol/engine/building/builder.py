"""Every series' stages: bars and trades in, the bars to estimate out."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamvol.common.errors import InputError
from streamvol.data.bars import BAR, Bars, Records, SeriesKey, by_series, places_by_series
from streamvol.data.intervals import DAY, TRADES, interval_length
from streamvol.data.verdicts import Verdict
from streamvol.engine.building.buckets import days_are_sessions, outside_hours
from streamvol.engine.building.from_parts import PartStage
from streamvol.engine.building.from_trades import TradeStage
from streamvol.engine.building.stage import BUILT, HISTORY, LIVE, Emitted, Rules, Stage
from streamvol.engine.options.options import Options
from streamvol.engine.options.resampling import BuildRoute, route_for
from streamvol.engine.series.admission import APPEND_ONLY, Verdicts, is_price

Mask = NDArray[np.bool_]
Made = list[tuple[SeriesKey, Emitted]]


class StageKey(NamedTuple):
    symbol: str
    part: str
    target: str


class Built(NamedTuple):
    """What a batch gave. The first three have an item for each row of it."""

    passes: Mask  # To be estimated as they are.
    is_part: Mask
    verdicts: Verdicts  # Of those that do not pass. A row outside the hours has no fault.
    made: Made  # Bars that are only parts of others are here too.
    left_out: int  # For being outside the regular hours.


class Builder:
    def __init__(
        self, options: Options, revise_bars: int = 0, max_series: float = math.inf
    ) -> None:
        self._options, self._revise_bars, self.max_series = options, revise_bars, max_series
        self.stages: dict[StageKey, Stage] = {}
        self.changed: set[StageKey] = set()
        self.next_due: float = math.inf  # No bar is due before this.
        self._of_input: dict[SeriesKey, Stage] = {}

    def route(self, key: SeriesKey) -> BuildRoute:
        return route_for(key.interval, self._options.of(key.symbol).resample)

    def has_stage(self, key: StageKey) -> bool:
        """Whether the options ask for it."""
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
        """Drop first the stages that the new options build differently, or not at all."""
        self._options = options

    def latest_time(self, key: SeriesKey) -> int | None:
        """Of the parts or trades that have come under this key."""
        stage = self._of_input.get(key)
        return stage.latest_time if stage else None

    def take(self, bars: Bars, max_behind: int, is_history: bool = False, now: int = 0) -> Built:
        count = len(bars)
        built = Built(np.zeros(count, bool), np.zeros(count, bool), np.zeros(count, np.int8), [], 0)
        rules, left_out = Rules(max_behind, HISTORY if is_history else LIVE), 0
        symbols: set[str] = set()
        for key, places in places_by_series(bars.keys, bars.rows["series"]):
            options, rows = self._options.of(key.symbol), _rows_at(bars.rows, places)
            try:
                route = self.route(key)
            except InputError:
                built.verdicts[places] = Verdict.BAD_INTERVAL
                continue
            usable = is_price(rows["close"])
            built.verdicts[places] = np.where(usable, Verdict.ACCEPTED, Verdict.BAD_PRICE)
            if options.calendar and (options.regular_hours or _only_sessions(options)):
                length = interval_length(key.interval)
                outside = outside_hours(rows["time"], length, options.calendar)
                left_out += int(outside.sum())
                # Without regular_hours they are in no day either, but they do end the one before.
                usable = usable & ~outside if options.regular_hours else usable
            if not usable.all():
                places, rows = np.arange(count)[places][usable], rows[usable]
            built.passes[places] = route.passes
            if not route.stages or not len(rows):
                continue
            if key not in self._of_input and len(self._of_input) >= self.max_series:
                # One series may take several stages, so it is the symbols that count.
                symbols = symbols or {each.symbol for each in self._of_input}
                if len(symbols) >= self.max_series:
                    built.verdicts[places] = Verdict.TOO_MANY_SERIES
                    continue
                symbols.add(key.symbol)
            built.is_part[places] = True
            built.verdicts[places] = self._run(key, route, rows, rules, now, built.made)
        return built._replace(left_out=left_out)

    def close(self, now: float = math.inf) -> tuple[list[StageKey], Made]:
        """Give the open bars whose time is up, or at the end of the input, all of them."""
        closed: list[StageKey] = []
        made: Made = []
        while now >= self.next_due and (due := self._due_by(now)):
            shortest = min(interval_length(key.part) for key in due)  # They are parts of the rest.
            first = [key for key in due if interval_length(key.part) == shortest]
            closed, made = closed + first, made + self.close_stages(first)
        if now >= self.next_due:
            self.renew_timers()
        return closed, made

    def close_stages(self, keys: Iterable[StageKey]) -> Made:
        made: Made = []
        for key in filter(self.stages.__contains__, keys):
            self.changed.add(key)
            self._pass_on(key, self.stages[key].close(), self.stages[key].arrived, made)
        return made

    def renew_timers(self, now: int = 0) -> None:
        """`now` makes every open bar wait for input again, as after a restart."""
        for stage in self.stages.values():
            stage.arrived = max(stage.arrived, now)
        dues = (stage.due() for stage in self.stages.values())
        self.next_due = min((due for due in dues if due is not None), default=math.inf)

    def published(self, made: Made) -> tuple[Bars, Mask]:
        """The built bars that are to be estimated, and which may have been given before."""
        wanted = [
            each for each in made if each[0].interval in self._options.of(each[0].symbol).resample
        ]
        return as_bars(wanted), np.concatenate([np.zeros(0, bool), *(e.again for _, e in wanted)])

    def _due_by(self, now: float) -> list[StageKey]:
        return [k for k, s in self.stages.items() if (due := s.due()) is not None and due <= now]

    def _run(
        self,
        key: SeriesKey,
        route: BuildRoute,
        rows: Records,
        rules: Rules,
        now: int,
        made: Made,
    ) -> Verdicts:
        firsts = [
            StageKey(key.symbol, *stage) for stage in route.stages if stage[0] == key.interval
        ]
        verdicts = [self._feed(each, rows, rules, now, made) for each in firsts]
        best: Verdicts = verdicts[0] if len(verdicts) == 1 else np.minimum.reduce(verdicts)
        return best

    def _feed(self, key: StageKey, rows: Records, rules: Rules, now: int, made: Made) -> Verdicts:
        stage = self.stage(key)
        emitted, verdicts = stage.take(rows, rules)
        stage.arrived = now
        self.changed.add(key)
        if (due := stage.due()) is not None:
            self.next_due = min(self.next_due, due)
        self._pass_on(key, emitted, now, made, rules.origin == HISTORY)
        return verdicts

    def _pass_on(
        self,
        key: StageKey,
        emitted: Emitted,
        now: int,
        made: Made,
        is_history: bool = False,
    ) -> None:
        if not len(emitted.bars):
            return
        made.append((SeriesKey(key.symbol, key.target), emitted))
        rules = Rules(0, HISTORY if is_history and not emitted.again.any() else BUILT)
        for part, target in self.route(SeriesKey(key.symbol, key.part)).stages:
            if part == key.target:
                self._feed(StageKey(key.symbol, part, target), emitted.bars, rules, now, made)


def _only_sessions(options: Options) -> bool:
    """Whether every bar that is built is made of whole sessions."""
    shortest = min(map(interval_length, options.resample), default=0)
    return shortest >= DAY and days_are_sessions(options)


def _rows_at(rows: Records, places: slice | NDArray[np.int64]) -> Records:
    """Indexing by an array would copy a field at a time."""
    return rows[places] if isinstance(places, slice) else rows.take(places)


def as_bars(made: Made) -> Bars:
    places: dict[SeriesKey, int] = {}
    series = [places.setdefault(key, len(places)) for key, _ in made]
    rows = np.concatenate([np.zeros(0, BAR), *(emitted.bars for _, emitted in made)])
    rows["series"] = np.repeat(series, [len(emitted.bars) for _, emitted in made])
    return Bars(list(places), rows)


def built_batches(
    batches: Iterable[Bars],
    options: Options,
    tell: Callable[[Bars, Built], None] = lambda *_: None,
    to_the_end: bool = True,
) -> Iterator[Bars]:
    """The bars to estimate, for input whose every series is in time order.

    `tell` hears what became of each batch. Without `to_the_end`, bars still open are left out.
    """
    builder = Builder(options)
    for bars in _each_symbol_in_order(batches, builder):
        if not options.builds:
            yield bars
            continue
        built = builder.take(bars, APPEND_ONLY)
        tell(bars, built)
        yield from filter(len, (bars[built.passes], builder.published(built.made)[0]))
    if to_the_end and len(last := builder.published(builder.close()[1])[0]):
        yield last


def _each_symbol_in_order(batches: Iterable[Bars], builder: Builder) -> Iterator[Bars]:
    """A symbol's days and its minutes can make one series, so such rows wait, to be sorted."""
    keys: Sequence[SeriesKey] = ()
    places: dict[SeriesKey, int] = {}
    held: defaultdict[str, list[Records]] = defaultdict(list)
    for bars in batches:
        if bars.keys is not keys:
            keys = bars.keys
            routes = [builder.route(key) for key in keys]  # Raises if one cannot be built.
            built = {key.symbol for key, route in zip(keys, routes, strict=True) if route.stages}
            counts = Counter(key.symbol for key in keys)
            waits = np.array([counts[key.symbol] > 1 and key.symbol in built for key in keys], bool)
        if waits.any():
            waiting = waits[bars.rows["series"]]
            for key, rows in by_series(keys, bars.rows[waiting]):
                rows["series"] = places.setdefault(key, len(places))
                held[key.symbol].append(rows)
            bars = bars[~waiting]
        yield bars
    keys, lengths = list(places), np.array([interval_length(key.interval) for key in places])
    for rows in map(np.concatenate, held.values()):
        rows = rows[np.lexsort((-lengths[rows["series"]], rows["time"]))]
        for run in np.split(rows, np.flatnonzero(np.diff(rows["series"])) + 1):
            yield Bars(keys, run)
