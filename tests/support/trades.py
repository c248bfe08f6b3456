"""Made-up trades, and the means to compare them with what was read."""

import numpy as np
import pandas as pd

from streamvol.data.bars import SeriesKey
from streamvol.data.intervals import TRADES
from streamvol.data.trades import Trade, unpacked

START = 1_704_205_800_000  # 2024-01-02 14:30 UTC, in milliseconds.


def trade(symbol, *fields):
    return Trade(SeriesKey(symbol, TRADES), *fields)


def made_trades(count=300, symbols=("ACME",), seed=1, start=100.0):
    """In their true order. About a third have the time of the one before."""
    random = np.random.default_rng(seed)
    gaps = random.integers(1, 4000, count) * (random.random(count) > 0.33)
    price = np.round(start + np.cumsum(random.choice([-0.02, -0.01, 0.01, 0.02], count)), 2)
    return pd.DataFrame(
        {
            "symbol": random.choice(symbols, count),
            "time": START + np.cumsum(gaps),
            "id": 3_300_000_000 + np.arange(count),
            "side": random.choice(["buy", "sell"], count),
            "price": price,
            "size": random.integers(1, 500, count) / 4,
        }
    )


def as_read(bars):
    """A batch of trades, with the columns of `made_trades`."""
    rows, trades = bars.rows, unpacked(bars.rows)
    ids = [None if number < 0 else number for number in trades.id.tolist()]
    return pd.DataFrame(
        {
            "symbol": [bars.keys[series].symbol for series in rows["series"]],
            "time": rows["time"] // 1000,
            "id": ids,
            "price": trades.price,
            "size": trades.size,
        }
    )


def listed(trades, *names):
    return trades[list(names or ("time", "price", "size"))].to_numpy(object).tolist()
