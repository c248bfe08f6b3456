"""A book's risk at every row, beside skfolio's covariance updated row by row.

usage: python -m benchmarks.books
"""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from skfolio.moments import RegimeAdjustedEWCovariance
from threadpoolctl import threadpool_limits

import streamvol
from benchmarks.harness import Row, best_times, print_table
from streamvol.model.models import EXPOU, PAPER
from streamvol.model.simulation import sample_path

ROWS = 2_500
TARGETS = {20: 4, 500: 10}  # By the number of series.

_RIVAL_WARMS_ON = 1_000  # Rows, in one batch and untimed. Its matrix has full rank by then.
_RIVAL_UPDATES = {20: 400, 500: 30}  # In each round.


def measure() -> Iterator[Row]:
    for series, target in TARGETS.items():
        yield from _from_prices(series, target)


def made_book(series: int) -> tuple[pd.DataFrame, dict[str, float]]:
    """Simulate daily closes that share a market factor, and long and short positions in them."""
    market, *own = (sample_path(EXPOU, PAPER, ROWS, seed).returns for seed in range(series + 1))
    closes = pd.DataFrame(
        100 * np.exp(np.cumsum((market + np.array(own)) / 2, axis=1)).T,
        index=pd.bdate_range("2010-01-04", periods=ROWS),
        columns=[f"S{number}" for number in range(series)],
    )
    money = np.random.default_rng(0).normal(2e5, 1e6, series)
    return closes, dict(zip(closes.columns, money.tolist(), strict=True))


def _from_prices(series: int, target: float) -> Iterator[Row]:
    """Compare CPU time on one thread. Ours includes reading the frame and filtering each series."""
    closes, positions = made_book(series)
    ours = partial(streamvol.estimate_book, closes, positions, horizons=[1], threads=1)
    assert ours().value_at_risk_h1.iloc[-1] > 0  # This also compiles.
    returns, money = closes.pct_change().to_numpy()[1:], np.array(list(positions.values()))
    updates = _RIVAL_UPDATES[series]

    def rival(**settings: bool) -> partial:
        model = RegimeAdjustedEWCovariance(**settings).partial_fit(returns[:_RIVAL_WARMS_ON])
        return partial(_update, model, iter(returns[_RIVAL_WARMS_ON:]), updates, money)

    with threadpool_limits(1):
        jobs = ours, rival(), rival(nearest=False)
        whole, usual, unrepaired = best_times(*jobs, rounds=3, clock=time.process_time)
    for beside, seconds, at_least in (
        ("skfolio's `RegimeAdjustedEWCovariance`, row by row", usual, target),
        ("The same with `nearest=False`, which repairs no matrix", unrepaired, None),
    ):
        our_row, their_row = whole / ROWS, seconds / updates
        yield Row(
            f"Speed of `estimate_book` for {series} series and one horizon",
            beside,
            their_row / our_row,
            f"{our_row * 1e6:,.0f} and {their_row * 1e6:,.0f} µs a row",
            at_least,
        )


def _update(
    model: RegimeAdjustedEWCovariance, rows: Iterator[np.ndarray], count: int, money: np.ndarray
) -> None:
    for _ in range(count):
        covariance = model.partial_fit(next(rows)[np.newaxis]).covariance_
        assert money @ covariance @ money > 0


if __name__ == "__main__":
    print_table(measure())
