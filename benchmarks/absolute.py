"""Absolute changes beside EWMA and GARCH: a table of docs/background/accuracy.md."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import streamvol
from benchmarks import classes, rivals
from benchmarks.market import LONG

_YEARS = (2, 5, 10, 20)


def series_of(folder: Path) -> dict[str, pd.Series]:
    yields = pd.read_csv(
        folder / "daily/jgb_yields_mof.csv", header=1, index_col=0, na_values="-", parse_dates=True
    )["2000":]
    oil = pd.read_csv(folder / "daily/wti_eia_spot.csv", index_col=0, parse_dates=True)["Price"]
    return {f"Japan, {years} years": yields[f"{years}Y"] for years in _YEARS} | {
        "Japan, 1 year": yields["1Y"],
        "Japan, 10 less 2 years": yields["10Y"] - yields["2Y"],
        "Oil": oil,
    }


def rows(folder: Path) -> Iterator[tuple[str, ...]]:
    yield (
        "Series",
        "Next day, beside EWMA",
        "Next day, beside GARCH",
        "Next month, beside EWMA",
        "Next month, beside GARCH",
        "Next-day VaR breached",
    )
    for name, closes in series_of(folder).items():
        days = _days(closes.dropna())
        ours = classes.losses(days, days)
        others = [classes.losses(days, f) for f in (rivals.ewma(days), rivals.garch(days, "GARCH"))]
        margins = (
            f"{ours[span] - each[span]:+.1f}" for span in ("day", "month") for each in others
        )
        yield name, *margins, f"{ours['day_breaches'] / ours['days']:.2%}"


def _days(closes: pd.Series) -> pd.DataFrame:
    """Score in a unit that makes a usual change 0.01, which the rivals' optimiser expects."""
    closes = closes / (100 * closes.diff().std())
    made = streamvol.estimate(closes, changes="absolute", iterations=1, horizons=[1, LONG])
    days = {
        "return": made["change"],
        "variance": np.square(made["change"]),
        "day": made["filter_variance_h1"],
        "month": made[f"filter_variance_h{LONG}"],
        "value_at_risk": made["filter_value_at_risk_h1"],
    }
    return pd.DataFrame(days).iloc[1:].reset_index(drop=True)
