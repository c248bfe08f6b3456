"""`streamvol.Estimator`: one series, a bar at a time."""

import math
import warnings
from datetime import UTC, tzinfo
from html import escape
from numbers import Integral
from typing import Any, Never

lazy import pandas as pd

from streamvol.api.keywords import (
    Data,
    Decimal,
    GivenModel,
    GivenParams,
    Horizons,
    Intervals,
    Levels,
    Returns,
    SeriesTables,
    checked_keywords,
    estimation_options,
    reading_options,
)
from streamvol.api.running import EarlyBar, RunningSeries
from streamvol.api.stored import Stored, opened_series, stored_series
from streamvol.api.tables import read_data, result_frame, tell_ignored_splits, tell_refused
from streamvol.common.errors import InputError, RejectedError
from streamvol.common.text import quoted
from streamvol.common.zones import zone_named
from streamvol.data.bars import Bar, SeriesKey, check_symbol
from streamvol.data.intervals import normalise_interval
from streamvol.data.message import Changes, Result, RiskForecast
from streamvol.data.near_zero import near_zero_warning, symbols_near_zero
from streamvol.data.splits import checked_split
from streamvol.data.times import parse_time, parse_until
from streamvol.data.verdicts import refusals
from streamvol.engine.options.options import Options
from streamvol.files.options import DateOrder

_UNNAMED = "series"


class Estimator:
    """One series, a bar at a time. It gives the numbers that the daemon and a backfill give.

    It can be pickled and copied, and a copy goes on by itself. One thread at a time may use it.

    Args:
        symbol: The series' name. By default `extend` takes it from its first data.
        interval: The length of a bar, such as "5m" or "1d". By default it is taken from the
            spacing of the bars while they are `warming`.
        timezone: The zone of times that state none. The default is UTC.
        params, model, window, iterations, horizons, levels, seed, fresh_draws, calendar, tick,
            changes, series: As for `estimate`.
        resample, regular_hours, day_ends: Refused, since each bar given has one result.
        closing_auction: Has no effect, for the same reason.

    Example:
        >>> import pickle, streamvol
        >>> estimator = streamvol.Estimator(symbol="ACME", interval="1d", horizons=[1, 10])
        >>> estimator.update("2024-03-08", 101.25).status
        'warming'
        >>> pickle.loads(pickle.dumps(estimator))
        <Estimator ACME 1d, horizons=[1, 10]: bar 1 at 2024-03-08, close 101.25, warming>
    """

    __module__ = "streamvol"  # A pickle names its class, and only this name is sure to last.

    def __init__(
        self,
        *,
        symbol: str = _UNNAMED,
        interval: str | None = None,
        timezone: str | None = None,
        params: GivenParams = "auto",
        model: GivenModel = "expou",
        window: int = 10,
        iterations: int = 100_000,
        horizons: Horizons = (1, 5, 20, 100),
        levels: Levels = (),
        seed: int = 0,
        fresh_draws: bool = False,
        calendar: str | None = None,
        tick: float | None = None,
        changes: Changes = "log",
        resample: Intervals = (),
        regular_hours: bool = False,
        day_ends: str | None = None,
        closing_auction: str | None = None,
        series: SeriesTables = (),
        **unknown: Never,
    ) -> None:
        options = estimation_options(checked_keywords(locals()))
        if options.builds:
            raise InputError(
                "an Estimator gives one result for each bar, so it cannot take resample or "
                "regular_hours; use streamvol.estimate, or give it the bars that you want"
            )
        key = SeriesKey(check_symbol(str(symbol)), normalise_interval(str(interval or "1d")))
        self._timezone = str(zone_named(timezone)) if timezone else None
        self._series = RunningSeries(key, options, None if interval else [])

    def update(
        self,
        time: object,
        close: float,
        *,
        open: float | None = None,
        high: float | None = None,
        low: float | None = None,
        volume: float | None = None,
        split: float | None = None,
    ) -> Result:
        """Take the next bar, or a new close for the latest, and return its result.

        Args:
            time: The bar's start: a datetime, a date, RFC 3339 text or an epoch number.
            close: Its last price, above zero unless `changes` is absolute.
            open, high, low, volume: The rest of the bar, if known. They sharpen the filter.
            split: The new shares for each old one, from this bar on. One that would make the
                move larger is ignored, with a warning.

        Raises:
            RejectedError: The bar is repeated, late or impossible. Nothing has changed.

        Example:
            >>> import streamvol
            >>> estimator = streamvol.Estimator(interval="5m")
            >>> estimator.update("2024-03-08T14:30:00Z", 101.25, high=101.5, low=101.0).seq
            1
            >>> estimator.update("2024-03-08T14:30:00Z", 101.30).revision
            1
        """
        series, prices = self._series, tuple(map(_number, (close, open, high, low, volume)))
        if split is not None:
            prices += (checked_split(_number(split)),)
        zone = self._zone()
        if series.early is None:
            key = series.key
            results = series.take(Bar(key, parse_time(time, None, zone, key.interval), *prices))
        else:
            moment, day = (parse_time(time, None, zone, interval) for interval in ("1s", "1d"))
            results = series.take_early(EarlyBar(moment, day, prices))
        if split is not None:
            tell_ignored_splits(results)
        return results.messages()[0]

    def extend(
        self,
        data: Data,
        *,
        symbol: str | None = None,
        interval: str | None = None,
        timezone: str | None = None,
        date_order: DateOrder | None = None,
        decimal: Decimal | None = None,
        encoding: str | None = None,
        time_column: str | None = None,
        close_column: str | None = None,
        symbol_column: str | None = None,
        open_column: str | None = None,
        high_column: str | None = None,
        low_column: str | None = None,
        volume_column: str | None = None,
        sheet: str | None = None,
        returns: Returns | None = None,
        **unknown: Never,
    ) -> pd.DataFrame:
        """Take many bars at once, such as a history to warm from, and return their results.

        Args:
            data: What `estimate` takes.
            symbol: Picks one of several series. The default is the estimator's.
            interval: The length of a bar, if the estimator does not know it yet.
            timezone: The zone of times that state none. The default is the estimator's.
            date_order, decimal, encoding, time_column, close_column, symbol_column, sheet: As
                for `estimate`.
            open_column, high_column, low_column, volume_column: Likewise.
            returns: As for `estimate`, but only before the first bar.

        Returns:
            The columns of `estimate`, with a row for each bar that is new or corrects the latest.
            Any other bar has no row, and is named in a warning.

        Example:
            >>> import pandas as pd, streamvol
            >>> days = pd.bdate_range("2024-01-01", periods=60)
            >>> estimator = streamvol.Estimator()
            >>> len(estimator.extend(pd.Series([100.0, 101.0, 99.5] * 20, days, name="ACME")))
            60
            >>> result = estimator.update("2024-03-25", 100.5)
            >>> result.symbol, result.seq, result.status
            ('ACME', 61, 'ok')
        """
        keywords, series = checked_keywords(locals()), self._series
        if returns and series.latest:
            raise InputError(
                "returns make an index that starts from 100, which cannot follow the bars that "
                "this Estimator has; give it prices"
            )
        is_named = series.key.symbol != _UNNAMED
        known = series.key.interval if series.early is None else None
        if interval and known and normalise_interval(str(interval)) != known:
            raise InputError(f"this Estimator has {known} bars, not {quoted(interval)}")
        keywords |= {
            "symbol": symbol or (series.key.symbol if is_named else None),
            "interval": known or interval,
            "timezone": timezone or self._timezone,
        }
        prices = read_data(data, reading_options(keywords).under(series.options))
        if len(keys := prices.bars.keys) > 1:
            names = ", ".join(" ".join(key) for key in keys[:5]) + ", ..." * (len(keys) > 5)
            raise InputError(
                f"an Estimator follows one series, and the data holds {len(keys):,} ({names}); "
                "pick one with symbol=... or interval=..., or use streamvol.estimate"
            )
        with series.unless_refused():
            if not (is_named or series.latest):
                series.start(series.key._replace(symbol=keys[0].symbol))
            if interval:
                series.settle(keys[0].interval)
            bars, (results, verdicts, _) = series.take_history(prices.bars)
        tell_refused(list(refusals(bars, verdicts)), has_bars=series.latest is not None)
        tell_ignored_splits(results)
        if symbols := symbols_near_zero(results):
            warnings.warn(near_zero_warning(symbols), stacklevel=2)
        return result_frame(results, series.options, prices.summaries)

    def forecast(self, h: int | None = None, *, until: object = None) -> RiskForecast:
        """Forecast the sum of the returns after the latest bar, for any span. Give one argument.

        Args:
            h: A number of bars.
            until: A date, whose trading is included, or a time. The bars up to it are counted
                in the series' own trading hours. Only a `calendar` knows the holidays ahead.

        Returns:
            What a result's `filter.forecasts` would hold for that horizon: `h`, `variance`,
            `volatility_annual`, `value_at_risk`, `expected_shortfall`, and `risk` for the
            `levels`. The estimates are None while the series is warming.

        Example:
            >>> import pandas as pd, streamvol
            >>> days = pd.bdate_range(end="2024-03-22", periods=15)
            >>> estimator = streamvol.Estimator(calendar="XNYS")
            >>> _ = estimator.extend(pd.Series([100.0, 101.0, 99.5] * 5, days))
            >>> estimator.forecast(until="2024-04-05").h  # Good Friday does not count.
            9
        """
        if (h is None) == (until is None):
            raise InputError("give either h, a number of bars, or until, a date or a time")
        if h is not None and (isinstance(h, bool) or not isinstance(h, Integral)):
            raise InputError(f"h must be a whole number of bars, not {quoted(h)}; a date is until=")
        key = self._series.key
        if (outlook := self._series.engine.outlook(key)) is None:
            raise InputError("this Estimator has no bar to forecast from")
        if h is None:
            h = outlook.bars_until(parse_until(until, key.interval, self._zone()))
        return outlook.forecast(int(h))

    def __getstate__(self) -> Stored:
        added = {k: v for k, v in vars(self).items() if k not in ("_series", "_timezone")}
        return stored_series(self._series) | {"timezone": self._timezone, "attributes": added}

    def __setstate__(self, stored: Stored) -> None:
        self._series, self._timezone = opened_series(stored), stored["timezone"]
        vars(self).update(stored["attributes"])

    def __repr__(self) -> str:
        latest = self._series.latest
        return f"<{self._title()}: {latest.messages()[0]._outline() if latest else 'no bars'}>"

    def _repr_html_(self) -> str:
        latest = self._series.latest
        below = latest.messages()[0]._repr_html_() if latest else "<p>No bars.</p>"
        return f"<p><code>{escape(self._title())}</code></p>{below}"

    def _zone(self) -> tzinfo:
        return zone_named(self._timezone) if self._timezone else UTC

    def _title(self) -> str:
        """The series, and the settings that are not the defaults."""
        series, usual = self._series, Options().describe()
        name = series.key.symbol if series.early == [] else " ".join(series.key)
        settings = [
            f"{setting}={quoted(value)}"
            for setting, value in series.options.describe().items()
            if value != usual[setting]
        ]
        return ", ".join([f"{type(self).__name__} {name}", *settings])


def _number(value: Any) -> float:
    if value is None:
        return math.nan
    if type(value) is float:
        return value
    try:
        if type(value).__name__ != "bool":  # Python's or NumPy's.
            return float(value)
    except TypeError, ValueError, OverflowError:
        pass
    raise RejectedError("bad_price", f"{quoted(value)} is not a number")
