"""The settings that decide the numbers."""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Any, get_args

from streamvol.common.errors import InputError
from streamvol.common.text import quoted, suggestion
from streamvol.data.bars import LARGEST_LEVEL, SeriesKey
from streamvol.data.layout import LEVEL_DIGITS, ResultLayout, layout_for
from streamvol.data.message import Changes
from streamvol.engine.options.declared import OPTIONS, PER_SERIES, Affects, affecting
from streamvol.engine.options.resampling import checked_auction, checked_targets
from streamvol.engine.sessions.calendar import check_calendar, is_exchange
from streamvol.engine.sessions.day_ends import day_ends_of, holds_sessions
from streamvol.model.models import EXPOU, MODELS, PAPER, Model, Params

MAX_WINDOW = 100
MAX_DRAWS = 50_000_000  # window × iterations
MAX_HORIZON = 100_000
MAX_HORIZONS = 32
MAX_LEVEL = 0.9999
MAX_LEVELS = 8

# Release 0.2 stored these beside open bars and history files, and no others.
_ALWAYS_LISTED = ("calendar", "resample", "regular_hours", "day_ends")


def check_params(params: Params, changes: Changes = "log") -> None:
    largest_m, largest_drift = (10, 1) if changes == "log" else (LARGEST_LEVEL, LARGEST_LEVEL)
    for name, value, low, high in (
        ("m", params.m, 1e-12, largest_m),
        ("alpha", params.alpha, 0, 1),
        ("k", params.k, 1e-9, 100),
        ("drift", params.drift, -largest_drift, largest_drift),
    ):
        if not _is_between(value, low, high):
            raise InputError(f"{name} must lie between {low} and {high}, not {quoted(value)}")


def _is_between(value: object, low: float, high: float) -> bool:
    return isinstance(value, numbers.Real) and low < float(value) < high


@dataclass(frozen=True)
class ParamChoice:
    """Where each series gets its parameters. A series that has none learns m and the drift."""

    per_day: Params | None = None  # For every series not in `per_bar`; rescaled to its bars.
    per_bar: Mapping[SeriesKey, Params] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.per_day:
            check_params(self.per_day)
        for params in self.per_bar.values():  # A file has held them to their own series' limits.
            check_params(params, "absolute")

    def overlooks(self, key: SeriesKey) -> bool:
        """Whether series were given parameters by name, and this one was left to learn its own."""
        return bool(self.per_bar) and self.per_day is None and key not in self.per_bar

    def describe(self) -> object:
        if not self.per_bar and self.per_day in (None, PAPER):
            return "paper" if self.per_day else "auto"
        return {
            "per_day": self.per_day and self.per_day._asdict(),
            "series": [{**key._asdict(), **p._asdict()} for key, p in sorted(self.per_bar.items())],
        }


AUTO_PARAMS = ParamChoice()
PAPER_PARAMS = ParamChoice(per_day=PAPER)


@dataclass(frozen=True)
class SeriesRule:
    """A `[[series]]` table: other values of `PER_SERIES` options, for the symbols it matches."""

    match: tuple[str, ...]  # Globs.
    values: Mapping[str, Any]


def first_match(globs: Iterable[Iterable[str]], symbol: str) -> int | None:
    matching = (at for at, each in enumerate(globs) if any(fnmatchcase(symbol, g) for g in each))
    return next(matching, None)


@dataclass(frozen=True)
class Options:
    """The checked values of `OPTIONS`, in the order in which they are stored."""

    params: ParamChoice = AUTO_PARAMS
    model: Model = EXPOU
    window: int = 10
    iterations: int = 100_000
    horizons: tuple[int, ...] = (1, 5, 20, 100)
    seed: int = 0
    fresh_draws: bool = False
    calendar: str | None = None
    tick: float | None = None  # The price step. Learned from the closes if not given.
    levels: tuple[float, ...] = ()  # Of value at risk, besides 99% long.
    resample: tuple[str, ...] = ()  # The intervals to publish. With none, those that come.
    regular_hours: bool = False
    day_ends: str | None = None
    closing_auction: str | None = None
    changes: Changes = "log"
    series: tuple[SeriesRule, ...] = ()

    def __post_init__(self) -> None:
        _check_whole("window", self.window, 2, MAX_WINDOW)
        _check_whole("iterations", self.iterations, 1, MAX_DRAWS // self.window)
        _check_whole("seed", self.seed, 0, 2**63 - 1)
        for horizon in self.horizons:
            _check_whole("each of horizons", horizon, 1, MAX_HORIZON)
        if not 0 < len(set(self.horizons)) == len(self.horizons) <= MAX_HORIZONS:
            raise InputError(f"horizons must be 1 to {MAX_HORIZONS} different numbers of bars")
        object.__setattr__(self, "levels", _checked_levels(self.levels))
        if self.calendar is not None:
            object.__setattr__(self, "calendar", check_calendar(self.calendar))
        if self.tick is not None and not _is_between(self.tick, 0, math.inf):
            raise InputError(f"tick must be a price step above zero, not {quoted(self.tick)}")
        if not isinstance(self.changes, str) or self.changes not in get_args(Changes):
            raise InputError(f"changes must be log or absolute, not {quoted(self.changes)}")
        self._check_building()

    @property
    def is_absolute(self) -> bool:
        return self.changes == "absolute"

    def of(self, symbol: str) -> Options:
        """Give the options in force for a symbol."""
        place = self.rule_of(symbol)
        return self if place is None else self._of_rules[place]

    def rule_of(self, symbol: str) -> int | None:
        """Find the place in `series` of the table that a symbol gets."""
        return first_match((rule.match for rule in self.series), symbol) if self.series else None

    @property
    def variants(self) -> tuple[Options, ...]:
        """Those of each table, and unless one matches everything, those of other symbols."""
        has_rest = not any("*" in rule.match for rule in self.series)
        return (*self._of_rules, self) if has_rest else self._of_rules

    @cached_property
    def builds(self) -> bool:
        """Whether some input is not simply estimated as it comes."""
        return any(each.resample or each.regular_hours for each in self.variants)

    @cached_property
    def has_day_ends(self) -> bool:
        return any(each.day_ends for each in self.variants)

    def hours_of(self, symbol: str) -> list[Any]:
        """List the values that decide a symbol's hours, as stored beside its open bars."""
        return self.of(symbol)._values_affecting(Affects.HOURS)

    def building(self) -> list[tuple[Any, ...]]:
        """List the values that decide which bars are built, for each of `variants`."""
        return [tuple(each._values_affecting(Affects.BUILDING)) for each in self.variants]

    def _values_affecting(self, what: Affects) -> list[Any]:
        """Leave out a later option while it has its default, so that stored lists still match."""
        values = {name: getattr(self, name) for name in affecting(what)}
        return [v for n, v in values.items() if n in _ALWAYS_LISTED or v != OPTIONS[n].default]

    @cached_property
    def _of_rules(self) -> tuple[Options, ...]:
        found = []
        for place, rule in enumerate(self.series):
            values = dict(rule.values)
            if is_exchange(values.get("calendar")):  # Its sessions stand for an inherited day_ends.
                values.setdefault("day_ends", None)
            try:
                found.append(replace(self, series=(), **values))
            except InputError as error:
                raise InputError(f"series[{place}]: {error}") from None
        return tuple(found)

    def _check_building(self) -> None:
        object.__setattr__(self, "resample", checked_targets(self.resample))
        if not isinstance(self.regular_hours, bool):
            raise InputError(
                f"regular_hours must be true or false, not {quoted(self.regular_hours)}"
            )
        day_ends = None if self.day_ends is None else day_ends_of(str(self.day_ends))
        if self.closing_auction is not None:
            object.__setattr__(self, "closing_auction", checked_auction(self.closing_auction))
        if not any(each is self for each in self.variants):
            return
        if self.regular_hours and self.calendar is None:
            raise InputError("regular_hours needs a calendar, such as XNYS, to know those hours")
        if day_ends and is_exchange(self.calendar) and not holds_sessions(day_ends, self.calendar):
            raise InputError(
                f"day_ends {quoted(self.day_ends)} has no effect with {self.calendar} but to cut "
                "its sessions; give a time from their close on, with its time zone"
            )
        if self.day_ends and not self.resample and not self.series:
            raise InputError("day_ends has no effect without resample, which builds the days")

    def check_auction_has_close(self) -> None:
        """Refuse a `closing_auction` that no symbol can use. A table may inherit one in vain."""
        with_auction = [each for each in self.variants if each.closing_auction]
        if with_auction and not any(is_exchange(each.calendar) for each in with_auction):
            raise InputError("closing_auction needs an exchange's calendar, such as XLON")

    @property
    def layout(self) -> ResultLayout:
        return layout_for(self.horizons, self.levels)

    def describe(self) -> dict[str, Any]:
        """Give the settings as JSON values, to record beside the numbers that they made."""
        plain = {each.name: getattr(self, each.name) for each in fields(self)}
        rules = [
            {"match": list(rule.match)}
            | {n: v for n, v in own.describe().items() if n in PER_SERIES}
            for rule, own in zip(self.series, self._of_rules, strict=True)
        ]
        lists = {name: list(value) for name, value in plain.items() if isinstance(value, tuple)}
        named = {"params": self.params.describe(), "model": self.model.name, "series": rules}
        return plain | lists | named


def model_named(name: str) -> Model:
    if name.lower() not in MODELS:
        raise InputError(f"unknown model {quoted(name)}; {suggestion(name, MODELS)}")
    return MODELS[name.lower()]


def _checked_levels(given: tuple[float, ...]) -> tuple[float, ...]:
    for level in given:
        if not (_is_between(level, 0, 1) and 0.5 < round(level, LEVEL_DIGITS) <= MAX_LEVEL):
            raise InputError(
                f"each of levels must be a fraction above 0.5 and at most {MAX_LEVEL}, "
                f"such as 0.975, not {quoted(level)}"
            )
    levels = tuple(round(float(level), LEVEL_DIGITS) for level in given)
    if not len(set(levels)) == len(levels) <= MAX_LEVELS:
        raise InputError(f"levels must be at most {MAX_LEVELS} different fractions")
    return levels


def _check_whole(name: str, value: object, low: int, high: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int) or not low <= value <= high:
        raise InputError(
            f"{name} must be a whole number from {low:,} to {high:,}, not {quoted(value)}"
        )
