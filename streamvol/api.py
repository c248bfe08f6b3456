"""The engine, for Python callers."""

import math
import warnings
from collections import Counter
from datetime import UTC
from typing import TYPE_CHECKING, Any

from streamvol.common.errors import InputError, RejectedError
from streamvol.common.text import quoted, suggestion
from streamvol.engine.bars import Bar, Bars, SeriesKey, check_symbol
from streamvol.engine.engine import Engine
from streamvol.engine.intervals import normalise_interval
from streamvol.engine.message import Result
from streamvol.engine.ordering import refusals
from streamvol.engine.times import parse_time
from streamvol.files.estimation import OPTION_NAMES, resolve_options
from streamvol.files.options import ReadOptions, check_zone

if TYPE_CHECKING:
    import pandas as pd

_READING = ReadOptions.__struct_fields__


def estimate(data: Any, **options: Any) -> "pd.DataFrame":
    """The backfill's columns for a pandas Series or DataFrame, or an Arrow table, of prices.

    The options are those of `streamvol backfill`, such as `params="paper"` or `horizons=[1, 10]`.
    A bar that cannot be used has no row, and is named in a warning.
    """
    from streamvol.files.frames import read_frame
    from streamvol.files.result_table import result_schema, result_table

    _check_names(options, (*OPTION_NAMES, *_READING, "threads"))
    reading = ReadOptions(**{name: options.pop(name) for name in _READING if name in options})
    threads = options.pop("threads", None)
    if threads is not None and not (isinstance(threads, int) and 1 <= threads <= 1024):
        raise InputError(f"threads must be a whole number from 1 to 1,024, not {quoted(threads)}")
    chosen = resolve_options(**options)
    prices = read_frame(data, reading)
    results, verdicts = Engine(chosen, threads).process(prices.bars)

    if refused := list(refusals(prices.bars, verdicts)):
        counts = ", ".join(f"{n} {why}" for why, n in Counter(r.reason for r in refused).items())
        if not len(results):
            raise InputError(f"no bar can be used ({counts}): {refused[0].detail}")
        warnings.warn(f"bars left out ({counts}): {refused[0].detail}", stacklevel=2)
    settings = chosen.describe()
    frame: pd.DataFrame = result_table(
        results, result_schema(chosen.horizons, settings)
    ).to_pandas()
    frame.attrs.update(settings=settings, read="\n".join(prices.summaries))
    return frame


class Estimator:
    """One series, a bar at a time. It gives the numbers that the daemon and a backfill give.

    >>> estimator = Estimator(symbol="DJIA", interval="1d")
    >>> estimator.update("2006-05-26", 11278.61).status
    'warming'
    """

    def __init__(
        self,
        *,
        symbol: str = "series",
        interval: str = "1d",
        timezone: str | None = None,
        **options: Any,
    ) -> None:
        _check_names(options, (*OPTION_NAMES, "symbol", "interval", "timezone"))
        self._key = SeriesKey(check_symbol(str(symbol)), normalise_interval(str(interval)))
        self._zone = check_zone(timezone) if timezone else UTC
        self._engine = Engine(resolve_options(**options), threads=1)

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
        numbers = map(_number, (close, open, high, low, volume))
        bars = Bars.of([Bar(self._key, parse_time(time, zone=self._zone), *numbers)])
        results, verdicts = self._engine.process(bars)
        if not len(results):
            refusal = next(refusals(bars, verdicts))
            raise RejectedError(refusal.reason, refusal.detail)
        return results.messages()[0]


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
