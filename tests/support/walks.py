"""Files of random daily prices, for any symbols."""

import numpy as np
import pyarrow as pa
from pyarrow import feather


def walks(symbols, days, seed=0):
    """A long table, a day at a time."""
    returns = np.random.default_rng(seed).normal(0, 0.01, (days, len(symbols)))
    dates = np.busday_offset("2001-01-01", np.arange(days)).astype("datetime64[us]")
    return pa.table(
        {
            "symbol": list(symbols) * days,
            "time": pa.array(dates.repeat(len(symbols)), pa.timestamp("us", "UTC")),
            "close": 100 * np.exp(returns.cumsum(axis=0)).ravel(),
        }
    )


def write_walks(path, symbols, days, seed=0):
    feather.write_feather(walks(symbols, days, seed), path)
    return path
