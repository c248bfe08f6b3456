"""Simulated closes with known parameters, as bars, samples and files."""

import numpy as np
import pandas as pd

from streamvol.analysis.sample import sample_of
from streamvol.data.bars import Bars, SeriesKey
from streamvol.data.intervals import DAY, MINUTE
from streamvol.engine.options.options import Options
from streamvol.model.models import EXPOU, Params
from streamvol.model.simulation import sample_path

MILD = Params(m=0.01, alpha=0.02, k=0.07)
QUICK = Options(iterations=500)


def closes_of(count, params=MILD, model=EXPOU, seed=0):
    return sample_path(model, params, count, seed).closes()


def daily_bars(closes, symbol="A", days=None, **columns):
    days = np.arange(len(closes)) if days is None else days
    return Bars.from_columns([SeriesKey(symbol, "1d")], time=DAY * days, close=closes, **columns)


def daily_sample(closes, **details):
    return sample_of(daily_bars(closes, **details), QUICK)


def session_bars(days, params):
    """Five-minute weekday bars with a U-shaped day, and a night six times an ordinary bar."""
    dates = pd.bdate_range("2024-04-01", periods=days).as_unit("us").asi8
    times = (dates[:, None] + 5 * MINUTE * (162 + np.arange(78))).ravel()
    pattern = 0.7 + np.linspace(-1, 1, 78) ** 2
    pattern /= np.sqrt(np.mean(pattern[1:] ** 2))
    pattern[0] = 6
    returns = sample_path(EXPOU, params, len(times), 0).returns * np.tile(pattern, days)
    return Bars.from_columns([SeriesKey("A", "5m")], time=times, close=np.exp(returns.cumsum()))


def write_closes(path, **closes):
    """A CSV file of daily closes, by symbol."""
    frames = (
        pd.DataFrame({"symbol": name, "time": pd.date_range("2001", periods=len(c)), "close": c})
        for name, c in closes.items()
    )
    pd.concat(frames).to_csv(path, index=False)
    return path
