"""The kernel beside its slow twin, at every bar."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

from streamvol.data.results import flag_names
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import Options
from streamvol.engine.sessions.calendar import calendar_named
from streamvol.engine.sessions.intraday import weigh_horizons
from streamvol.model.filter.mixtures import MIXTURES, READINGS
from streamvol.model.filter.risk import horizon_grid_for
from streamvol.model.season import NIGHT
from tests.support.filter_twin import Timing, Twin
from tests.support.frames import bars_of, candles, rhythm, session_times, weekdays

HORIZONS, LEVELS = (1, 7, 20), (0.95, 0.995)
PRICES = ["open", "high", "low", "close"]
GRID = horizon_grid_for(HORIZONS)


def roughened(prices):
    """One of each fault that the filter has a rule for, and then noise in every close."""
    prices.loc[40, ["close", "low"]] = 0.8 * prices.close[40]  # A bad tick.
    prices.loc[60, PRICES] *= 100
    prices.loc[80:, PRICES] /= 2  # A split.
    prices.loc[110:, PRICES] *= 0.85  # A jump that nothing bears out.
    prices.loc[140, "volume"] *= 100
    prices.loc[140, PRICES] *= 0.85  # Out and back, on volume.
    for first, last, volume in ((170, 172, 0), (190, 199, np.nan)):
        prices.loc[first:last] = [*[prices.close[first - 1]] * 4, volume]
    for stale in range(210, 240, 2):
        prices.loc[stale] = prices.loc[stale - 1]
    noise = prices.close.pct_change()[300:].std() * np.random.default_rng(1).normal(
        size=len(prices)
    )
    prices.loc[300:, PRICES] *= np.exp(2 * noise[300:, None])
    return prices


def with_splits(prices):
    """Splits that are given: one just after the jump, and one that the prices deny."""
    prices["split"] = 0.0
    for place, split in ((25, 1.5), (42, 0.1), (111, 4.0)):
        prices.loc[place:, PRICES] /= split
        prices.loc[place:, "volume"] *= split
        prices.loc[place, "split"] = split
    prices.loc[130, "split"] = 2.0
    return prices


def timing_of(clock, twin, move, volume, calendar):
    shared = {name: float(clock[name]) for name in ("bars_per_year", "days_per_bar", "day_weight")}
    shared |= {"day": int(clock["day"]), "bars": clock["span_bars"]}
    shared |= {"span_weight": clock["span_weight"], "weight": clock["weight"]}
    if clock["days_per_bar"] == 1:
        return Timing(ahead=DaysAhead(clock, twin), **shared)
    weigh_horizons(GRID, clock, calendar_named(calendar)[1])
    return Timing(
        ahead={row["bars"]: (row["weight"], row["day"]) for row in GRID},
        intraday=True,
        after_closure=clock["closure"] >= 0,
        after_night=clock["closure"] >= NIGHT,
        usual_volume=np.log(volume) - move["volume"] if volume > 0 else 0,
        **shared,
    )


class DaysAhead:
    """The weight of the days ahead, by the twin's own weekdays once it has taken the bar."""

    def __init__(self, clock, twin):
        days = clock["day"] + np.arange(1, 300)
        self.days, self.weekdays = days[clock["weekday_age"][days % 7] > 0], twin.weekdays

    def __getitem__(self, h):
        return self.weekdays.weights[self.days[:h] % 7].sum(), self.days[h - 1]


def assert_same_outcome(result, twin):
    made = np.array([result.change, result.surprise], float)
    np.testing.assert_allclose(made, [twin.change, twin.surprise], 2e-5, 1e-12)
    assert (result.breach, "ignored" in result.flags) == (twin.breach, twin.is_ignored)
    assert ("split" in result.flags) == twin.is_split
    recent = twin.breaches[-250:]
    assert (result.backtest.tests, result.backtest.breaches) == (len(recent), sum(recent))


def compared(times, prices, interval="1d", calendar=None, changes="log"):
    """Compare the two at each bar. Return the twin, and how often it gave each flag."""
    options = Options(
        iterations=1, horizons=HORIZONS, levels=LEVELS, calendar=calendar, changes=changes
    )
    engine = Engine(options, threads=1)
    twin = Twin(MIXTURES, READINGS, HORIZONS, LEVELS, absolute=changes == "absolute")
    bars = bars_of(times, prices.close, interval, **prices.drop(columns="close"))
    columns, flags = [c for c in options.layout.columns if c.startswith("filter_")], Counter()
    for at, bar in enumerate(pd.DataFrame(bars.rows).itertuples()):
        results, state = engine.process(bars[at : at + 1]).results, engine._table.states[0]
        timing = timing_of(state["clock"], twin, state["move"], bar.volume, calendar)
        wanted, flag = twin.update(bar, timing)
        flags[flag] += 1
        assert {"suspect", "flat"} & {*flag_names(results.rows["flags"][0])} == {flag} - {None}, at
        assert_same_outcome(results.messages()[0], twin)
        flags["ignored"] += twin.is_ignored
        flags["split"] += twin.is_split
        assert (results.messages()[0].status == "ok") == twin.is_warm
        if twin.is_warm:
            made = [results.column(name)[0] for name in columns]
            # The kernel keeps its patterns in single precision.
            np.testing.assert_allclose(made, [wanted[c] for c in columns], 2e-5, err_msg=str(at))
    return twin, flags


@pytest.mark.parametrize("columns", [[*PRICES, "volume"], ["close"]], ids=["bars", "closes"])
def test_the_kernel_matches_on_a_rough_daily_series(columns):
    times = weekdays(430).delete(slice(250, 260))
    sigmas = np.where(times.day_of_week == 2, 0.016, 0.008)
    sigmas[270:285] *= 12
    nights = np.where(np.arange(420) % 65 == 30, 0.04, 0.002) * (-1) ** (np.arange(420) // 3)
    prices = roughened(candles(sigmas / 2, nights=nights / 2))
    twin, flags = compared(times, prices[columns])

    assert flags["suspect"] >= 8
    assert 3 <= flags["ignored"] < flags["suspect"]
    assert sum(twin.breaches) > sum(twin.breaches[-250:]) > 0
    assert flags["flat"] >= 20
    assert twin.weekdays.weights.max() > 1.1
    assert twin.learned.bounce > 0
    assert twin.learned.foretold > 0 or columns == ["close"]


def test_the_kernel_matches_through_splits():
    prices = with_splits(roughened(candles(np.full(320, 0.01))))
    _, flags = compared(weekdays(160), prices[:160])

    assert flags["split"] == 3


def test_the_kernel_matches_on_a_rough_intraday_series():
    times = session_times(weekdays(140, "2024-01-02"), (("09:30", "13:00"),), "90min")
    nights = np.where(np.arange(420) % 195 == 99, 0.05, 0)
    prices = roughened(candles(rhythm(times, night=2), nights=nights))
    twin, flags = compared(times, prices, "90m")

    assert flags["suspect"] >= 8
    assert twin.learned.foretold > 0


@pytest.mark.parametrize("columns", [[*PRICES, "volume"], ["close"]], ids=["bars", "closes"])
def test_the_kernel_matches_on_a_rough_series_that_crosses_zero(columns):
    prices = roughened(candles(np.full(330, 0.006)))
    prices.loc[:8, PRICES] = prices.close[9]
    prices[PRICES] -= prices.close[250:].median()
    _, flags = compared(weekdays(330), prices[columns], changes="absolute")

    assert prices.close.min() < 0 < prices.close.max()
    assert flags["suspect"] >= 5
    assert flags["flat"] >= 15


@pytest.mark.parametrize("columns", [[*PRICES, "volume"], ["close"]], ids=["bars", "closes"])
def test_the_kernel_matches_as_a_tick_grows_coarse(columns):
    prices = candles(np.r_[np.full(60, 0.008), np.full(340, 0.0015)])
    tick = prices.close[0] / 100
    prices[PRICES] = (prices[PRICES] / tick).round() * tick
    twin, _ = compared(weekdays(400), prices[columns])

    assert twin.learned.rounding.weight == 1
