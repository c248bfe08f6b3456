"""The series that the filter is tuned and measured on, and the losses that measure it.

The market data is not ours to ship. benchmarks/README.md says where each file comes from.
"""

import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from streamvol.data.bars import PRICE_FIELDS, Bars, SeriesKey
from streamvol.data.intervals import DAY, interval_length
from streamvol.data.results import RESULT, Results
from streamvol.engine.options.options import Options
from streamvol.engine.series.table import SeriesTable
from streamvol.engine.step.advance import Advance
from streamvol.engine.step.steps import plain_steps
from streamvol.files.options import ReadOptions
from streamvol.files.prices import read_prices
from streamvol.model.filter.mixtures import MIXTURES, READINGS
from streamvol.model.forecast import Queries
from streamvol.model.models import EXPOU, PAPER
from streamvol.model.simulation import sample_path

LONG = 20  # Bars in the long horizon.
TAIL = 0.01
INDICES = "realized/indices.csv.gz"

# Classes of market, each a file in markets/: its interval, bars in a day and calendar.
CLASSES = {
    "large_stocks": ("1d", 1, None),
    "small_stocks": ("1d", 1, None),
    "funds": ("1d", 1, None),
    "fund_closes": ("1d", 1, None),
    "currencies": ("1d", 1, None),
    "coins": ("1d", 1, None),
    "stocks_1h": ("1h", 7, "XNYS"),
    "currencies_1h": ("1h", 24, None),
    "coins_1h": ("1h", 24, "24/7"),
}
TITLES = {
    "large_stocks": "Large stocks",
    "small_stocks": "Small stocks",
    "funds": "Funds",
    "fund_closes": "Funds, closes only",
    "currencies": "Currencies",
    "coins": "Coins",
    "stocks_1h": "Hourly stocks",
    "currencies_1h": "Hourly currencies",
    "coins_1h": "Hourly coins",
}

# Name: files, the first date used, calendar, and the zone of times that state none.
FILES = {
    "Dow Jones 1900-2006": ("daily/djia_1900_2006.arrow", "1900", None, None),
    "Dow Jones 1985-2020": ("daily/djia_yahoo_volume_1985_2020.csv", "1985", None, None),
    "Nikkei": ("exports/yahoo_n225_null_rows.csv.gz", "1989", None, None),
    "Apple": ("exports/nasdaq_com_aapl.csv", "2010", None, None),
    "Bumi": ("daily/bumi_jk_low_priced.csv", "2022", None, None),
    "Oil": ("daily/wti_eia_spot.csv", "1986", None, None),
    "Euro": ("exports/mt4_EURUSD1440.csv", "1971", None, None),
    "Euro at noon": ("exports/fred_DEXUSEU.csv", "2015", None, None),
    "Bitcoin": ("exports/cryptodatadownload_BTCUSDT_d.csv", "2017", None, None),
    "SPY 5m": ("intraday/spy_5min_tradingview.csv.gz", "2025", "XNYS", None),
    "SPY 1m": ("intraday/spy_1min.csv.gz", "2025", "XNYS", "America/New_York"),
    "Bitcoin 5m": ("intraday/BTCUSDT-5m-*.csv.gz", "2025", None, None),
    "Ether 5m": ("exports/freqtrade_ETH_BTC-5m.feather", "2018", None, None),
    "Euro 1m": ("exports/histdata_DAT_ASCII_EURUSD_M1_201801.csv.gz", "2018", None, "Etc/GMT+5"),
}


class Series(NamedTuple):
    bars: Bars  # Of one key, in order, with positive closes.
    calendar: str | None = None
    realized: np.ndarray | None = None  # Each bar's realized variance, which only scores.
    log_sigma: np.ndarray | None = None  # The truth, if it was simulated.
    day: int = 1  # The bars in what is scored as a day.
    has_night: bool = False  # Whether `realized` includes it.
    is_company: bool = False

    @property
    def returns(self) -> np.ndarray:
        return np.diff(np.log(self.bars.rows["close"]), prepend=np.nan)

    def night_jumps(self, least: float) -> np.ndarray:
        """The bars that start further from the last close than `least` recent days' variances."""
        rows = self.bars.rows
        night = np.log(rows["open" if self.day == 1 else "close"] / np.roll(rows["close"], 1))
        usual = pd.Series(self.returns**2).ewm(span=40 * self.day).mean().shift().to_numpy()
        return night**2 > least * self.day * usual

    def closes_only(self, *others: str) -> Series:
        columns = {name: self.bars.rows[name] for name in ("time", "close", *others)}
        bars = Bars.from_columns(self.bars.keys, **columns)
        return self._replace(bars=bars)


def data_folder(given: str | None) -> Path:
    folder = given or os.environ.get("STREAMVOL_MARKET_DATA")
    if not folder or not (Path(folder) / INDICES).exists():
        sys.exit(
            f"name the market data folder, which has {INDICES}, or set STREAMVOL_MARKET_DATA; "
            "benchmarks/README.md says where its files come from"
        )
    return Path(folder)


def load_indices(folder: Path) -> dict[str, Series]:
    frame = pd.read_csv(folder / INDICES, parse_dates=["time"], index_col="time")
    return {
        name: Series(_bars(name, rows), realized=rows["rv"].to_numpy())
        for name, rows in frame.groupby("symbol")
    }


def load_markets(folder: Path) -> dict[str, Series]:
    from arch.data import nasdaq, sp500

    markets = {}
    for name, (files, first, calendar, zone) in FILES.items():
        bars = read_prices([str(folder / files)], ReadOptions(symbol=name, timezone=zone)).bars
        start = np.datetime64(first, "us").astype(np.int64)
        markets[name] = Series(
            bars[(bars.rows["close"] > 0) & (bars.rows["time"] >= start)], calendar
        )
    realized = pd.read_csv(folder / INDICES, parse_dates=["time"], index_col=["symbol", "time"])
    for name, symbol, source in (("S&P 500", "sp500", sp500), ("Nasdaq", "nasdaq", nasdaq)):
        frame = source.load().rename(columns=str.lower)
        variances = realized.loc[symbol, "rv"].reindex(frame.index).to_numpy()
        markets[name] = Series(_bars(name, frame), realized=variances)
    return markets


def load_class(folder: Path, name: str) -> dict[str, Series]:
    interval, day, calendar = CLASSES[name]
    frame = pd.read_parquet(folder / "markets" / f"{name}.parquet")
    found = {}
    for symbol, rows in frame.set_index(frame["time"].dt.tz_localize(None)).groupby("symbol"):
        realized = None
        if "rv" in rows:
            realized = (rows["rv"] + np.log(rows["open"] / rows["close"].shift()) ** 2).to_numpy()
        bars = _bars(symbol, rows, interval)
        company = "stocks" in name and symbol != "SPY"
        found[f"{name} {symbol}"] = Series(bars, calendar, realized, None, day, True, company)
    return found


def _bars(name: str, frame: pd.DataFrame, interval: str = "1d") -> Bars:
    prices = {column: frame[column] for column in PRICE_FIELDS if column in frame}
    times = frame.index.to_numpy("datetime64[us]").astype(np.int64)
    return Bars.from_columns([SeriesKey(name, interval)], time=times, **prices)


def simulated(count: int, seed: int, interval: str = "1d") -> Series:
    """The paper's model round the clock, with its parameters rescaled to the bar."""
    length = interval_length(interval)
    path = sample_path(EXPOU, PAPER.over(length / DAY), count, seed)
    key, times = SeriesKey("simulated", interval), np.arange(count) * length
    bars = Bars.from_columns([key], time=times, close=path.closes())
    return Series(bars, log_sigma=np.log(path.sigma))


def filtered(
    series: Series,
    constants: tuple[np.ndarray, np.ndarray] = (MIXTURES, READINGS),
    horizons: Sequence[int] = (1, LONG),
    levels: tuple[float, ...] = (),
) -> Results:
    """The engine's results without the search, whose columns are left empty."""
    options = Options(horizons=tuple(horizons), calendar=series.calendar, levels=levels)
    count, table = len(series.bars), SeriesTable(options)
    table.add(series.bars.keys[0])
    rows = np.zeros(count, RESULT)
    for name in ("time", *PRICE_FIELDS):
        rows[name] = series.bars.rows[name]
    rows["seq"] = np.arange(1, count + 1)
    queries = Queries(*(np.empty((count, n)) for n in (options.window, 3, 1 + len(horizons))))
    values = np.empty((count, options.layout.width))
    Advance(options, *constants)(plain_steps(rows), table.arrays, queries, values)
    return Results(table.keys, options.layout, rows, values)


def ahead(values: np.ndarray, bars: int) -> np.ndarray:
    """For each bar, the sum of the values of the next so many; NaN where there are too few."""
    return pd.Series(values).rolling(bars).sum().shift(-bars).to_numpy()


def qlike(ratios: np.ndarray) -> np.ndarray:
    """The loss of each variance forecast, from what came over what was forecast."""
    return ratios - np.log(ratios) - 1


def realized_ratios(realized: np.ndarray, forecast: np.ndarray) -> np.ndarray:
    """Realized variance leaves out the night, so its level is matched to the forecasts' first."""
    ratios = (realized / forecast)[np.isfinite(realized)]
    return ratios / ratios.mean()


def tail_loss(returns: np.ndarray, value_at_risk: np.ndarray) -> float:
    margin = returns + value_at_risk
    return float(np.mean(margin * (TAIL - (margin < 0))))
