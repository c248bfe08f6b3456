"""What a new bar costs the filter, beside a GARCH forecast, and what a lone bar costs in all."""

from collections.abc import Iterator
from functools import partial

import pandas as pd
from arch import arch_model

import streamvol
from benchmarks import market
from benchmarks.harness import Row, best_times, print_table
from streamvol.engine.options.options import MAX_HORIZON, Options

BARS = 50_000
GARCH_HISTORY = 2_500
HORIZONS = Options().horizons

_UPDATES = 20
_LONE_BARS = 10_000


def measure() -> Iterator[Row]:
    daily = market.simulated(BARS, seed=0)
    percent = 100 * daily.returns[1 : GARCH_HISTORY + _UPDATES + 1]
    fitted = arch_model(percent, mean="Zero", o=1, dist="t").fit(disp="off").params

    def update_garch() -> None:
        for first in range(_UPDATES):
            model = arch_model(percent[first : first + GARCH_HISTORY], mean="Zero", o=1, dist="t")
            model.fix(fitted).forecast(horizon=1, reindex=False)

    def filter_job(series: market.Series, horizons: tuple[int, ...] = HORIZONS) -> partial:
        market.filtered(series, horizons=horizons)  # Compiles, and builds the calendar.
        return partial(market.filtered, series, horizons=horizons)

    garch, *totals = best_times(
        update_garch,
        filter_job(daily),
        filter_job(daily, (*HORIZONS[:-1], MAX_HORIZON)),
        filter_job(market.simulated(BARS, 0, "5m")),
        filter_job(market.simulated(BARS, 0, "1s")),
        partial(market.filtered, daily, horizons=HORIZONS, levels=(0.95, 0.975)),
    )
    garch /= _UPDATES
    usual, far, minutes, seconds, levels = (total / BARS for total in totals)
    yield Row(
        "The filter's kernel, for one daily bar and four horizons",
        f"A one-bar GJR forecast by arch on {GARCH_HISTORY:,} bars, not refitted",
        garch / usual,
        f"{usual * 1e6:.1f} µs; {garch * 1e6:,.0f} µs",
        at_least=1000,
    )
    yield _cost(f"Its cost with a horizon of {MAX_HORIZON:,} bars", "A horizon of 100", far, usual)
    yield _cost("Its cost with two further levels", "None", levels, usual)
    yield _cost("Its cost for a 5-minute bar", "A daily bar", minutes, usual)
    yield _cost("Its cost for a 1-second bar", "A 5-minute bar", seconds, minutes)
    yield _one_bar_at_a_time(daily)


def _one_bar_at_a_time(daily: market.Series) -> Row:
    rows = daily.bars.rows
    closes = pd.Series(rows["close"], pd.to_datetime(rows["time"], unit="us", utc=True))
    bars = list(zip(closes.index.to_pydatetime(), closes.tolist(), strict=True))[:_LONE_BARS]

    def update() -> None:
        estimator = streamvol.Estimator(interval="1d")
        for time, close in bars:
            estimator.update(time, close)

    alone, together = best_times(update, partial(streamvol.estimate, closes, threads=1))
    work, beside = "The cost of `Estimator.update`", "A bar's in `estimate`, on one thread"
    return _cost(work, beside, alone / _LONE_BARS, together / BARS)._replace(at_most=3)


def _cost(work: str, beside: str, seconds: float, other: float) -> Row:
    return Row(work, beside, seconds / other, f"{seconds * 1e6:.1f} µs; {other * 1e6:.1f} µs")


if __name__ == "__main__":
    print_table(measure())
