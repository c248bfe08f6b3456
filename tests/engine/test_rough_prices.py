import numpy as np
import pandas as pd
import pytest

from streamvol.data.results import FLAGS
from streamvol.model.models import EXPOU, PAPER
from streamvol.model.simulation import sample_path
from tests.support.frames import bars_of, frame_of, run, walk, weekdays

COUNT = 800
AFTER = 40


def wild_tick(factor, bars=1):
    def spoil(closes, at):
        closes[at : at + bars] *= factor
        return at + bars

    return spoil


def split(factor):
    def spoil(closes, at):
        closes[at:] /= factor
        return at

    return spoil


def halt(closes, at):
    closes[at : at + 100] = closes[at - 1]
    return at + 100


def halt_that_resumes_where_it_stopped(closes, at):
    closes[at + 100 :] *= closes[at - 1] / closes[at + 99]
    return halt(closes, at)


def coarse_ticks(closes, at):
    tick = 1.2 * np.diff(closes[at : at + 200]).std()
    closes[at : at + 200] = np.round(closes[at : at + 200] / tick) * tick
    return at + 200


def flat_start(closes, at):
    closes[:at] = closes[at]
    return at


FAULTS = {
    "a price 100 times too high": (wild_tick(100), "suspect"),
    "a price of almost nothing": (wild_tick(1e-6), "suspect"),
    "a price 25% too low": (wild_tick(0.75), "suspect"),
    "two wild prices": (wild_tick(10, bars=2), "suspect"),
    "a split of 2 for 1": (split(2), "suspect"),
    "a split of 3 for 2": (split(1.5), "suspect"),
    "a split of 1 for 10": (split(0.1), "suspect"),
    "a halt": (halt, "flat"),
    "a halt with no news": (halt_that_resumes_where_it_stopped, "flat"),
    "coarse ticks": (coarse_ticks, "coarse"),
    "a flat start": (flat_start, "flat"),
}


@pytest.mark.parametrize("interval", ["1d", "5m"])
@pytest.mark.parametrize("fault", FAULTS)
def test_rough_prices_are_flagged_and_forgotten_forty_bars_later(fault, interval):
    spoil, flag = FAULTS[fault]
    daily = interval == "1d"
    times = weekdays(COUNT) if daily else pd.date_range("2024", periods=COUNT, freq="5min")
    for seed in range(8):
        params = PAPER if daily else PAPER.over(1 / 78)
        closes = sample_path(EXPOU, params, COUNT, seed, start=0.0).closes()
        clean, at = run(times, closes, interval), 300 + seed
        end = spoil(closes, at)
        rough = run(times, closes, interval)

        assert len(rough) == COUNT
        assert np.isfinite(rough[10:].to_numpy(float)).all()
        assert rough[flag][at - 1 : end + 1].any()
        assert not clean[flag].any()
        sigmas, risks = (
            (rough[column] / clean[column])[end + AFTER :]
            for column in ("filter_sigma", "filter_value_at_risk_h1")
        )
        assert 0.75 < sigmas.iloc[0] < 1.25
        # Single later bars can differ more, as the two runs weigh their members on other evidence.
        assert 0.85 < sigmas.median() < 1.15
        assert 0.85 < risks.median() < 1.15


@pytest.mark.parametrize("at", range(12))
def test_a_wild_price_among_the_first_bars_is_forgotten_too(at):
    closes = walk(np.full(100, 0.01))
    clean = run(weekdays(100), closes)
    closes[at] *= 100
    ratio = run(weekdays(100), closes).filter_sigma / clean.filter_sigma
    assert ratio[at + AFTER :].between(0.75, 1.25).all()


@pytest.mark.parametrize("spoil", [wild_tick(100), split(2), halt])
def test_rough_prices_do_not_poison_the_search(spoil):
    closes = walk(np.full(COUNT, 0.01))
    clean = run(weekdays(COUNT), closes)
    end = spoil(closes, 300) + AFTER
    rough = run(weekdays(COUNT), closes)
    assert (rough.m / clean.m)[end:].between(0.9, 1.1).all()
    assert np.log(rough.sigma_hat / clean.sigma_hat)[end:].abs().median() < 0.1


def test_a_wild_high_changes_little():
    closes = walk(np.full(400, 0.01))
    high, low = closes * 1.006, closes * 0.994
    clean = frame_of(bars_of(weekdays(400), closes, high=high, low=low))
    high[300] *= 100
    rough = frame_of(bars_of(weekdays(400), closes, high=high, low=low))
    assert (rough.filter_sigma / clean.filter_sigma)[300:].between(0.75, 1.25).all()


@pytest.mark.parametrize("times_wilder", [5, 30])
def test_a_real_crash_raises_volatility_at_once_and_keeps_it_high(times_wilder):
    closes = walk(np.where(np.arange(400) <= 300, 0.002, 0.002 * times_wilder))
    closes[300:] *= 0.9
    frame = run(weekdays(400), closes)
    assert frame.suspect.iloc[300]
    assert frame.filter_sigma.iloc[300] > 1.5 * frame.filter_sigma.iloc[299]
    assert frame.filter_sigma[315:].between(0.0009 * times_wilder, 0.005 * times_wilder).all()
    assert not frame[list(FLAGS)][320:].any(axis=None)
