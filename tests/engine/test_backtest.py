"""What a result says of its own bar, against what a reader works out from the older columns."""

import numpy as np
import pandas as pd
import pytest

import streamvol
from streamvol.data.bars import Bars
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import Options
from tests.support.frames import rhythm, session_times, walk, weekdays
from tests.support.series import expected_results, market

QUICK = Options(iterations=1)


def estimated(times, closes, **options):
    return streamvol.estimate(pd.Series(closes, times), iterations=1, **options)


def with_close(bars, place, factor):
    bar = bars[place]
    return [*bars[:place], bar._replace(close=factor * bar.close), *bars[place + 1 :]]


def test_the_new_columns_follow_from_the_old_ones():
    times = weekdays(920).delete(slice(500, 520))
    frame = estimated(times, walk(np.where(np.arange(900) % 25 == 24, 0.04, 0.01)))
    before, change = frame.shift(), np.log(frame.close).diff()
    is_test = (before.status == "ok") & ~frame["flags"].str.contains("gap")
    breach = (-change > before.filter_value_at_risk_h1)[is_test]

    np.testing.assert_allclose(frame.change, change, atol=1e-14)
    assert frame.surprise.notna().tolist() == (before.status == "ok").tolist()
    surprise = frame.change / np.sqrt(before.filter_variance_h1)
    assert frame.surprise[is_test].tolist() == surprise[is_test].tolist()
    assert frame.surprise[500] == pytest.approx(surprise[500] / 21**0.5, rel=0.2)
    assert frame.breach.dropna().to_dict() == breach.to_dict()
    recent = breach.rolling(250, min_periods=1)
    for name, counts in (("tests", recent.count()), ("breaches", recent.sum())):
        wanted = counts.reindex(frame.index).ffill().fillna(0)
        assert frame[f"backtest_{name}"].tolist() == wanted.tolist()
    assert {"green", "yellow"} <= set(frame.backtest_zone)

    year = (frame.filter_sigma_annual / frame.filter_sigma) ** 2
    annual = np.sqrt(frame.filter_variance_h20 * year / 20)
    np.testing.assert_allclose(frame.filter_volatility_annual_h20, annual)


def test_a_correction_changes_the_count_to_that_of_the_true_bars():
    true = market(100)
    wrong = with_close(true, 80, 0.9)
    *_, before, after = expected_results([*wrong, true[80]], QUICK)
    assert after == expected_results(true, QUICK)[-1] | {"revision": 1}
    assert before["backtest"]["breaches"] == after["backtest"]["breaches"] + 1


def test_undoing_a_bad_tick_erases_no_test():
    before, tick, back = expected_results(with_close(market(82), 80, 0.8), QUICK)[-3:]
    assert (tick["flags"], back["flags"]) == (["suspect"], ["suspect", "ignored"])
    assert (tick["breach"], back["breach"]) == (True, False)
    assert back["backtest"]["tests"] == before["backtest"]["tests"] + 2
    assert back["backtest"]["breaches"] == before["backtest"]["breaches"] + 1


def test_interleaved_series_on_several_threads_give_the_same_messages():
    bars = Bars.of(market(300, "ABC"))
    alone, shared = (Engine(QUICK, threads).process(bars).results for threads in (1, 3))
    assert shared.messages() == alone.messages()


def test_the_adjusted_volatility_is_blind_to_the_time_of_day():
    times = session_times(weekdays(120, "2024-01-02"), step="15min")
    sigmas = rhythm(times)
    frame = estimated(times, walk(sigmas))[len(times) // 2 :]
    by_bar = frame.groupby(np.arange(len(frame)) % 26)
    plain, adjusted = by_bar.filter_sigma_annual.mean(), by_bar.filter_sigma_annual_adjusted.mean()
    assert plain.max() > 4 * plain.min()
    np.testing.assert_allclose(adjusted, np.sqrt(252 * (sigmas[:26] ** 2).sum()), rtol=0.15)
