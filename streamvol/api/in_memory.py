"""`streamvol.estimate`: a backfill in memory."""

import warnings
from typing import Never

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
    checked_threads,
    estimation_options,
    reading_options,
)
from streamvol.api.tables import (
    read_data,
    result_frame,
    tell_ignored_splits,
    tell_odd_days,
    tell_refused,
)
from streamvol.data.message import Changes
from streamvol.data.near_zero import near_zero_warning, symbols_near_zero
from streamvol.data.results import joined
from streamvol.data.verdicts import Refusal, refusals
from streamvol.engine.building.odd_days import OddDays
from streamvol.engine.engine import Engine
from streamvol.files.options import DateOrder


def estimate(
    data: Data,
    *,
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
    bid_column: str | None = None,
    ask_column: str | None = None,
    id_column: str | None = None,
    sheet: str | None = None,
    returns: Returns | None = None,
    trades: bool = False,
    threads: int | None = None,
    **unknown: Never,
) -> pd.DataFrame:
    """Estimate every bar of some prices, as `streamvol backfill` does.

    Args:
        data: A pandas Series or DataFrame, an Arrow table, or the path of a file, folder or glob.
        params: The search's parameters: "auto" learns them, "paper" takes the paper's. Or the
            path of a file from `streamvol calibrate`, or `Params` for one day.
        model: The search's model: "expou", "ou", "heston", or a `Model`.
        window: The number of returns in each search.
        iterations: The number of candidates that each search tries.
        horizons: How many bars ahead to forecast.
        levels: Further confidence levels of value at risk, long and short, such as [0.95].
        seed: The seed of the random draws.
        fresh_draws: Draw new candidates for every bar, as the paper does. It is very slow.
        calendar: Trading hours, such as "XNYS" or "24/7". Learned from the bars if not given.
        tick: The price step. Learned from the closes if not given.
        changes: "absolute" for a yield, a spread or another series that can reach zero. Its
            volatility and losses are then in its own units, and not log returns.
        resample: The intervals to estimate, built from shorter bars or trades, such as "1d".
        regular_hours: Leave out what falls outside the calendar's sessions.
        day_ends: Where a built day ends, such as "17:00 America/New_York".
        closing_auction: How long after a session's close a trade or part still belongs to it,
            such as "6m". The default is 2 seconds for trades, and nothing for bars.
        series: Other settings for some symbols, such as [{"match": ["BTC*"], "calendar": "24/7"}].
        symbol: Names the data's only series, or picks one of many.
        interval: The length of a bar, such as "5m" or "1d". Found from the times if not given.
        timezone: The zone of times that state none. The default is UTC.
        date_order: How to read a date like 01/02/03.
        decimal: The decimal mark of numbers in text.
        encoding: The encoding of a text file.
        time_column: The column of times, by name or by number from "1".
        close_column: The column of closing prices.
        symbol_column: The column of symbols, or several with commas.
        open_column: The column of opening prices.
        high_column: The column of highs.
        low_column: The column of lows.
        volume_column: The column of volumes, or of trades' sizes.
        bid_column: The column of quotes' bids.
        ask_column: The column of quotes' asks.
        id_column: The column of trades' ids.
        sheet: The sheet of a workbook.
        returns: Says that the values are returns in this unit, and not prices.
        trades: Says that the rows are trades or quotes. It needs `resample`.
        threads: How many threads to use. The default is one for each core.

    Returns:
        A row for each bar, with a backfill's columns. `attrs["read"]` says what was understood
        of the data. A bar that cannot be used has no row and is named in a warning, as is a
        column that could be a series and was not read.

    Raises:
        InputError: A keyword is unknown or wrong, or the data cannot be read.

    Example:
        >>> import pandas as pd, streamvol
        >>> days = pd.bdate_range("2024-01-01", periods=60)
        >>> closes = pd.Series([100.0, 101.0, 99.5] * 20, days, name="ACME")
        >>> last = streamvol.estimate(closes, horizons=[1, 10]).iloc[-1]
        >>> print(last.symbol, last.interval, last.status)
        ACME 1d ok
        >>> print(0 < last.filter_value_at_risk_h1 < last.filter_value_at_risk_h10)
        True
    """
    keywords = checked_keywords(locals())
    reading = reading_options(keywords)
    threads = checked_threads(threads)
    options = estimation_options(keywords)
    prices = read_data(data, reading.under(options))
    parts, refused, odd_days = [], list[Refusal](), OddDays()
    for bars, (results, verdicts, built) in Engine(options, threads).backfill([prices.bars]):
        parts.append(results)
        refused += refusals(bars, verdicts)
        if built:
            refused += refusals(built.bars, built.bar_verdicts)
            odd_days.add(built.odd_days)
    results = joined([each for each in parts if each] or parts)
    tell_odd_days(odd_days)
    tell_ignored_splits(results)
    tell_refused(refused, has_bars=len(results) > 0)
    if symbols := symbols_near_zero(results):
        warnings.warn(near_zero_warning(symbols), stacklevel=2)
    return result_frame(results, options, prices.summaries)
