"""Bars that are not what they claim: one bar under two times, and a wrong interval."""

import numpy as np
import pandas as pd
import pytest

from streamvol.data.bars import Bars, SeriesKey
from streamvol.data.intervals import DAY, HOUR, MINUTE, SECOND
from streamvol.data.verdicts import Verdict
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import Options
from streamvol.engine.policy import Policy
from tests.support.series import expected_results, market, unrevised

DAYS = market(40)


def stamped(bars, hours):
    return [bar._replace(time=bar.time + int(hours * HOUR)) for bar in bars]


@pytest.mark.parametrize(
    ("hours", "calendar"),
    [
        *((hours, calendar) for hours in (1, 4, 5, 13.5, 14.5) for calendar in (None, "XNYS")),
        (-9, None),  # Tokyo's midnight.
        (-9, "XTKS"),
        (-11, "XASX"),
        (21, "XNYS"),  # The close.
    ],
)
def test_one_trading_day_is_one_bar_whichever_source_comes_first(hours, calendar):
    options = Options(iterations=200, calendar=calendar)
    revised = DAYS[29]._replace(close=DAYS[29].close * 1.01)
    wanted = Engine(options).process(Bars.of([*DAYS[:29], revised, *DAYS[30:]])).results

    feed = [*DAYS[25:29], revised, *DAYS[30:]]
    for first, second in ((DAYS[:30], stamped(feed, hours)), (stamped(DAYS[:30], hours), feed)):
        engine = Engine(options, revise_bars=60)
        engine.process(Bars.of(first), Policy.HISTORY)
        results, verdicts, _ = engine.process(Bars.of(second))
        assert verdicts.tolist() == [Verdict.DUPLICATE] * 4 + [Verdict.CORRECTED] + [0] * 10
        assert results.rows["seq"].tolist() == wanted.rows["seq"][29:].tolist()
        assert results.rows["time"][0] == first[-1].time
        assert not engine.process(Bars.of(DAYS), Policy.HISTORY).results


@pytest.mark.parametrize("hours", [-11, 21])
def test_with_no_calendar_a_repeat_is_known_by_its_prices(hours):
    engine = Engine(Options(iterations=200), revise_bars=60)
    engine.process(Bars.of(DAYS))
    assert set(engine.process(Bars.of(stamped(DAYS, hours))).verdicts) == {Verdict.DUPLICATE}


@pytest.mark.parametrize("zone", ["America/New_York", "Europe/London", "Australia/Sydney"])
def test_a_series_that_always_had_one_stamp_keeps_its_times(zone):
    times = pd.date_range("2020", periods=400, tz=zone).as_unit("us").asi8
    bars = Bars.from_columns([SeriesKey("A", "1d")], time=times, close=1.0)
    assert Engine(Options(iterations=9)).process(bars).results.rows["time"].tolist() == [*times]


def test_a_bar_sent_again_a_second_later_is_the_same_bar():
    bars = market(60, interval="1m")
    twice = [each for bar in bars for each in (bar, bar._replace(time=bar.time + SECOND))]
    assert expected_results(twice) == expected_results(bars)
    corrected = expected_results([*bars, bars[-1]._replace(time=bars[-1].time + SECOND, close=99)])
    assert (
        unrevised(corrected[-1:])
        == expected_results([*bars[:-1], bars[-1]._replace(close=99)])[-1:]
    )


def annual(closes, times, interval):
    bars = Bars.from_columns([SeriesKey("A", interval)], time=times, close=closes)
    messages = Engine(Options(iterations=9)).process(bars).results.messages()
    return np.median([m.filter.sigma_annual for m in messages[1000:]]), [m.flags for m in messages]


@pytest.mark.parametrize(("step", "label"), [(MINUTE, "5m"), (30 * MINUTE, "1h"), (DAY, "1w")])
def test_bars_under_too_long_an_interval_are_flagged_and_scaled(step, label):
    returns = np.random.default_rng(0).normal(0, 0.71 * np.sqrt(step / (365 * DAY)), 3000)
    sigma, flags = annual(np.exp(returns.cumsum()), step * np.arange(3000), label)
    assert sigma == pytest.approx(0.71, rel=0.1)
    assert all("overlap" in each for each in flags[3:])


def test_a_short_bar_at_each_end_of_a_session_is_no_overlap():
    minutes = np.array([570, 600, 660, 720, 780, 840, 900, 930, 960])
    times = (DAY * np.arange(150)[:, None] + MINUTE * minutes).ravel()
    closes = np.exp(np.random.default_rng(0).normal(0, 0.003, len(times)).cumsum())
    assert not any("overlap" in each for each in annual(closes, times, "1h")[1])
