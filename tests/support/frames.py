"""One series through the engine, as a frame of results, and the sessions to give it."""

import numpy as np
import pandas as pd

from streamvol.data.bars import Bars, SeriesKey
from streamvol.data.results import BREACH, CHECKED, FLAGS
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import Options

NEW_YORK = "America/New_York"
SECOND = pd.Timedelta(seconds=1)


def bars_of(times, closes, interval="1d", **prices):
    stamps = pd.DatetimeIndex(times).as_unit("us").asi8
    return Bars.from_columns([SeriesKey("A", interval)], time=stamps, close=closes, **prices)


def frame_of(bars, **options):
    """The value columns, the log return, and a true-or-false column for each flag."""
    results = Engine(Options(**{"iterations": 64, **options}), threads=1).process(bars).results
    times = pd.to_datetime(results.rows["time"], unit="us", utc=True)
    columns = list(results.layout.columns)
    frame = pd.DataFrame(results.values[:, : len(columns)], times, columns)
    flags = {name: 1 << bit for bit, name in enumerate(FLAGS)}
    for name, bit in (flags | {"breach": BREACH, "checked": CHECKED}).items():
        frame[name] = results.rows["flags"] & bit > 0
    return frame.assign(change=np.diff(np.log(results.rows["close"]), prepend=np.nan))


def run(times, closes, interval="1d", **options):
    return frame_of(bars_of(times, closes, interval), **options)


def weekdays(count, first="1990-01-01"):
    return pd.DatetimeIndex(np.busday_offset(first, np.arange(count), roll="forward"))


def walk(sigmas, seed=0):
    """Closes whose log returns have these standard deviations."""
    return 100 * np.exp(np.cumsum(sigmas * np.random.default_rng(seed).normal(size=len(sigmas))))


def bars_per_year(frame):
    return (frame.filter_sigma_annual / frame.filter_sigma) ** 2


def session_times(days, spans=(("09:30", "16:00"),), step="5min", zone=NEW_YORK):
    """Bar starts within these local hours on each of the days."""
    hours = [
        pd.timedelta_range(f"{a}:00", pd.Timedelta(f"{b}:00") - SECOND, freq=step) for a, b in spans
    ]
    offsets = np.concatenate([span.to_numpy() for span in hours])
    local = pd.DatetimeIndex(days).to_numpy()[:, None] + offsets
    return pd.DatetimeIndex(local.ravel()).tz_localize(zone)


def rhythm(times, night=6.0, lunch=2.0):
    """Each bar's standard deviation: high at the open, and higher after a closure."""
    apart = np.diff(times.as_unit("s").asi8, prepend=-(2**40))
    reopens, step = apart > 4 * 3600, np.median(apart)
    since_open = np.arange(len(times)) - np.flatnonzero(reopens)[np.cumsum(reopens) - 1]
    shape = 1 + 1.5 * np.exp(-since_open * step / 3600)
    return 1e-3 * np.where(reopens, night, np.where(apart > step, lunch, shape))


def candles(sigmas, seed=0, nights=0.0, steps=30):
    """Bars whose paths have these deviations, with these log returns before each open."""
    generator = np.random.default_rng(seed)
    moves = generator.normal(size=(len(sigmas), steps + 1)) * np.c_[sigmas] / np.sqrt(steps)
    moves[:, 0] = nights
    path = 100 * np.exp(moves.cumsum().reshape(moves.shape))
    prices = {"open": path[:, 0], "high": path.max(1), "low": path.min(1), "close": path[:, -1]}
    activity = np.log(prices["high"] / prices["low"]) + np.abs(nights)
    volume = 1e8 * activity * generator.lognormal(0, 0.2, len(sigmas))
    return pd.DataFrame(prices | {"volume": volume.round()})


def run_candles(times, prices, interval="1d", **options):
    columns = {name: prices[name].to_numpy() for name in prices}
    return frame_of(bars_of(times, columns.pop("close"), interval, **columns), **options)
