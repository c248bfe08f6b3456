"""The engine, for Python callers."""

import math
import warnings
from collections import Counter
from datetime import UTC
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

from streamvol.common.errors import InputError, RejectedError
from streamvol.common.text import quoted, suggestion
from streamvol.common.zones import zone_named
from streamvol.engine.bars import Bar, Bars, SeriesKey, check_symbol
from streamvol.engine.building.builder import Built, built_batches
from streamvol.engine.engine import Engine
from streamvol.engine.intervals import SECOND, interval_name, normalise_interval
from streamvol.engine.message import Result
from streamvol.engine.ordering import Refusal, refusals
from streamvol.engine.parallel import MAX_THREADS
from streamvol.engine.results import joined
from streamvol.engine.times import parse_time
from streamvol.files.estimation import OPTION_NAMES, resolve_options
from streamvol.files.options import ReadOptions
from streamvol.files.series.spacing import read_spacing

if TYPE_CHECKING:
    import pandas as pd

_READING = ReadOptions.__struct_fields__


def estimate(data: Any, **options: Any) -> "pd.DataFrame":
    """The backfill's columns for a pandas Series or DataFrame, or an Arrow table, of prices.

    The options are those of `streamvol backfill`, such as `params="paper"` or `horizons=[1, 10]`.
    A bar that cannot be used has no row, and is named in a warning.
    """
    from streamvol.files.frames import read_frame
    from streamvol.files.results.result_table import result_schema, result_table

    _check_names(options, (*OPTION_NAMES, *_READING, "threads"))
    reading = ReadOptions(**{name: options.pop(name) for name in _READING if name in options})
    threads = options.pop("threads", None)
    if threads is not None and not (isinstance(threads, int) and 1 <= threads <= MAX_THREADS):
        raise InputError(
            f"threads must be a whole number from 1 to {MAX_THREADS:,}, not {quoted(threads)}"
        )
    chosen = resolve_options(**options)
    prices = read_frame(data, reading)
    engine, refused = Engine(chosen, threads), list[Refusal]()

    def tell(given: Bars, built: Built) -> None:
        refused.extend(refusals(given[~built.passes], built.verdicts[~built.passes]))

    parts = [engine.process(prices.bars[:0]).results]
    for bars in built_batches([prices.bars], chosen, tell):
        results, verdicts = engine.process(bars, corrections=False)
        parts.append(results)
        refused.extend(refusals(bars, verdicts))
    results = joined(parts)

    if refused:
        counts = ", ".join(f"{n} {why}" for why, n in Counter(r.reason for r in refused).items())
        if not len(results):
            raise InputError(f"no bar can be used ({counts}): {refused[0].detail}")
        warnings.warn(f"bars left out ({counts}): {refused[0].detail}", stacklevel=2)
    settings = chosen.describe()
    frame: pd.DataFrame = result_table(results, result_schema(chosen.layout, settings)).to_pandas()
    frame.attrs.update(settings=settings, read="\n".join(prices.summaries))
    return frame


class _Given(NamedTuple):
    """A bar as it was passed. What its time means depends on the interval."""

    time: object
    numbers: list[float]


class Estimator:
    """One series, a bar at a time. It gives the numbers that the daemon and a backfill give.

    With no `interval`, it is taken from the spacing of the bars while they are `warming`.

    >>> estimator = Estimator(symbol="ACME", interval="1d")
    >>> estimator.update("2024-03-08", 101.25).status
    'warming'
    """

    def __init__(
        self,
        *,
        symbol: str = "series",
        interval: str | None = None,
        timezone: str | None = None,
        **options: Any,
    ) -> None:
        _check_names(options, (*OPTION_NAMES, "symbol", "interval", "timezone"))
        self._key = SeriesKey(check_symbol(str(symbol)), normalise_interval(str(interval or "1d")))
        self._first_bars: list[_Given] | None = None if interval else []
        self._zone = zone_named(timezone) if timezone else UTC
        self._engine = Engine(resolve_options(**options), threads=1)
        if self._engine.options.builds:
            raise InputError(
                "an Estimator gives one result for each bar, so it cannot take resample or "
                "regular_hours; use streamvol.estimate, or give it the bars that you want"
            )

    def update(
        self,
        time: object,
        close: float,
        *,
        open: float | None = None,
        high: float | None = None,
        low: float | None = None,
        volume: float | None = None,
    ) -> Result:
        """Take the next bar, or a new close for the latest, and return its result.

        A repeated, late or impossible bar raises `RejectedError` and changes nothing.
        """
        given = _Given(time, [_number(value) for value in (close, open, high, low, volume)])
        if self._first_bars:
            self._follow_spacing(self._first_bars, given)
        bars = self._as_bars([given])
        results, verdicts = self._engine.process(bars)
        if not len(results):
            refusal = next(refusals(bars, verdicts))
            raise RejectedError(refusal.reason, refusal.detail)
        (result,) = results.messages()
        if self._first_bars is not None:
            self._first_bars = [*self._first_bars, given] if result.status == "warming" else None
        return result

    def _as_bars(self, bars: list[_Given]) -> Bars:
        key, zone = self._key, self._zone
        return Bars.of(Bar(key, parse_time(t, None, zone, key.interval), *n) for t, n in bars)

    def _follow_spacing(self, earlier: list[_Given], latest: _Given) -> None:
        """Start again under another interval, if the bars show one. No estimate is out yet."""
        times = [parse_time(bar.time, zone=self._zone) for bar in (*earlier, latest)]
        steps = Counter((b - a) // SECOND for a, b in pairwise(times) if b > a)
        length = read_spacing(steps).length
        if length and interval_name(length) != self._key.interval:
            self._key = self._key._replace(interval=interval_name(length))
            self._engine = Engine(self._engine.options, threads=1)
            self._engine.process(self._as_bars(earlier))


def _check_names(options: dict[str, Any], known: tuple[str, ...]) -> None:
    for name in options:
        if name not in known:
            raise InputError(f"unknown option {quoted(name)}; {suggestion(name, known)}")


def _number(value: Any) -> float:
    if value is None:
        return math.nan
    try:
        if type(value).__name__ != "bool":  # Python's or NumPy's.
            return float(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise RejectedError("bad_price", f"{quoted(value)} is not a number")
