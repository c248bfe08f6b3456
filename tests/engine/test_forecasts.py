"""What the volume, the night and the week add to a forecast, each on a market that has only it."""

import numpy as np
import pandas as pd
import pytest

from streamvol.model.models import EXPOU, PAPER
from streamvol.model.simulation import sample_path
from tests.support.frames import candles, run, run_candles, walk, weekdays

COUNT = 2000


def errors(frame, sigmas):
    """Of each bar's forecast deviation, in logs, over the second half."""
    return np.log(frame.filter_variance_h1.shift() ** 0.5 / sigmas)[len(frame) // 2 :]


def test_volume_that_goes_with_volatility_helps_and_noise_does_no_harm():
    sigmas = sample_path(EXPOU, PAPER._replace(alpha=0.2, k=0.2), COUNT, seed=1).sigma
    prices = candles(sigmas)
    noise = np.random.default_rng(2).lognormal(0, 0.5, COUNT)
    none, true, random, constant = (
        errors(run_candles(weekdays(COUNT), prices.assign(volume=volume)), sigmas).std()
        for volume in (np.nan, sigmas, noise, 7.0)
    )
    assert true < 0.98 * none
    assert random < 1.01 * none
    assert constant == pytest.approx(none, rel=1e-6)


def test_the_unit_of_volume_changes_nothing():
    prices = candles(np.full(300, 0.01))
    one, other = (run_candles(weekdays(300), prices * [1, 1, 1, 1, unit]) for unit in (1, 1e-7))
    pd.testing.assert_frame_equal(one, other, rtol=1e-5)


def with_jumps(days):
    nights = np.random.default_rng(1).normal(0, 0.004, COUNT)
    nights[days] = 0.05 * (-1) ** np.arange(len(days))
    return run_candles(weekdays(COUNT), candles(np.full(COUNT, 0.01), nights=nights))


def test_a_jump_each_quarter_is_foreseen_and_does_not_last():
    days = np.arange(30, COUNT - 30, 65)
    frame, late = with_jumps(days), days[10:]
    day, month = frame.filter_variance_h1.to_numpy(), frame.filter_variance_h20.to_numpy()
    assert np.median(day[late - 1]) > 6 * np.nanmedian(day)
    assert np.median(month[late - 10]) > 1.5 * np.median(month[late - 35])
    assert np.median(month[late]) < 1.3 * np.median(month[late - 35])


def test_jumps_at_random_times_are_not_expected_again():
    days = np.sort(np.random.default_rng(3).choice(COUNT - 70, 30, replace=False))
    day = with_jumps(days).filter_variance_h1.to_numpy()
    assert np.median(day[days[15:] + 64]) < 1.5 * np.nanmedian(day)


@pytest.mark.parametrize(("interval", "step"), [("1d", "D"), ("4h", "4h")])
def test_quiet_weekends_are_learned(interval, step):
    times = pd.date_range("2020-01-01", "2024-01-01", freq=step)
    sigmas = np.where(times.day_of_week > 4, 0.006, 0.01)
    missed = errors(run(times, walk(sigmas), interval), sigmas)
    by_day = missed.groupby(missed.index.day_of_week > 4).mean()
    assert abs(by_day[True] - by_day[False]) < 0.15  # It is 0.51 with no pattern.


def test_one_loud_hour_of_the_week_is_learned():
    times = pd.date_range("2020-01-01", periods=60 * 168, freq="h")
    loud = (times.day_of_week == 2) & (times.hour == 14)
    sigmas = np.where(loud, 0.003, 0.001)
    forecast = run(times, walk(sigmas), "1h").filter_variance_h1.shift() ** 0.5
    late = times > times[len(times) // 2]
    assert forecast[late & loud].median() > 2 * forecast[late & ~loud].median()
    assert forecast[late & ~loud & (times.hour == 14)].median() < 1.3e-3


def test_a_series_with_no_weekly_pattern_is_given_almost_none():
    sigmas = np.full(COUNT, 0.01)
    for seed in range(4):
        missed = errors(run(weekdays(COUNT), walk(sigmas, seed)), sigmas)
        assert missed.groupby(missed.index.day_of_week).mean().std() < 0.04
