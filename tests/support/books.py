"""Prices that move together, for books, and a book's result beside a row of `estimate_book`."""

import numpy as np
import pandas as pd
import pytest

from streamvol.data.bars import Bar, SeriesKey

MONDAY = pd.Timestamp("2021-01-04", tz="UTC")
MEASURES = ("variance", "value_at_risk", "expected_shortfall", "undiversified_value_at_risk")


def correlated(stocks=("A", "B", "C"), coins=(), days=420, seed=0):
    """A long table of daily closes from a Monday on. Only the coins have weekends."""
    chance, times = np.random.default_rng(seed), pd.date_range(MONDAY, periods=days)
    level = np.exp(np.convolve(chance.normal(0, 0.1, days), 0.97 ** np.arange(100))[:days])
    common, tables = chance.standard_normal(days), []
    for symbol in (*stocks, *coins):
        returns = 0.01 * level * (0.8 * common + 0.6 * chance.standard_normal(days))
        trades = times.day_of_week < (7 if symbol in coins else 5)
        closes = 100 * np.exp(returns[trades].cumsum())
        tables.append(pd.DataFrame({"symbol": symbol, "time": times[trades], "close": closes}))
    return pd.concat(tables).sort_values(["time", "symbol"], ignore_index=True)


def bars_of(prices, interval="1d"):
    return [
        Bar(SeriesKey(row.symbol, interval), row.time.value // 1000, row.close)
        for row in prices.itertuples()
    ]


def as_row(result):
    """A message's figures, under the names of their columns."""
    row = {name: result[name] for name in ("status", "gross", "net", "pnl", "breach")}
    row |= {name: result[name] and pd.Timestamp(result[name]) for name in ("time", "end")}
    row["flags"] = ",".join(flag for flag in result["flags"] if flag != "over_limit")
    for forecast in result["forecasts"]:
        row |= {f"{name}_h{forecast['h']}": forecast[name] for name in MEASURES}
        for risk in forecast["risk"]:
            ending = f"h{forecast['h']}_{100 * risk['level']:g}".replace(".", "_")
            row |= {f"{name}_{ending}": risk[name] for name in MEASURES[1:3]}
    first = result["forecasts"][0]["h"]
    return row | {f"share_h{first}_{p['symbol']}": p["share"] for p in result["positions"]}


def differences(result, row):
    """The columns in which a message and a row of `estimate_book(shares=True)` disagree."""
    found = {}
    for name, ours in as_row(result).items():
        theirs = None if pd.isna(row[name]) else row[name]
        is_number = isinstance(ours, float) and theirs is not None
        if ours != (pytest.approx(theirs, rel=1e-9, abs=1e-9) if is_number else theirs):
            found[name] = ours, theirs
    return found
