"""Price and position files for a simulated book."""

import numpy as np
import pandas as pd

from tests.support.paths import closes_of

POSITIONS = {"ACME": 1_000_000, "BOLT": 500_000, "INDEX": -600_000}


def related_closes(rows, symbols=tuple(POSITIONS)):
    """Daily closes that share most of their moves, with a column for each symbol."""
    market = closes_of(rows)
    own = {name: closes_of(rows, seed=seed) ** 0.4 for seed, name in enumerate(symbols, 1)}
    days = pd.date_range("2001", periods=rows, name="time")
    return pd.DataFrame(own, days).mul(market, axis=0)


def related_yields(rows):
    """Two yields that move together, in steps of 0.001, and that pass through zero."""
    levels = np.log(related_closes(rows, ("Y2", "Y10")))
    return (levels - levels.iloc[rows // 2]).round(3)


def write_positions(path, positions, column="value"):
    pd.Series(positions, name=column).rename_axis("symbol").to_csv(path)
    return path
