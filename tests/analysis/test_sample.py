import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamvol.analysis.sample import each_series, sample_of
from streamvol.data.bars import Bars
from streamvol.model.models import Params
from tests.support.paths import QUICK, closes_of, daily_sample, session_bars
from tests.support.series import market


def unused(sample):
    """The bars past the warm-up that have no size."""
    return (np.flatnonzero(np.isnan(sample.sizes[10:])) + 10).tolist()


def test_clean_prices_lose_only_their_mean_return():
    closes = closes_of(500)
    sample, returns = daily_sample(closes), np.diff(np.log(closes))[9:]
    assert_allclose(sample.sizes[10:], np.abs(returns - returns.mean()), atol=2e-5)
    assert sample.notes() == []


def test_a_stray_price_and_a_split_are_left_out_and_a_crash_is_not():
    closes = closes_of(1000)
    closes[200] *= 100
    closes[500:] /= 2
    closes[800:] *= np.exp(-15 * np.diff(np.log(closes[780:820])).std())
    sample = daily_sample(closes)
    assert unused(sample) == [200, 201, 500]
    assert sample.notes()[0].endswith("such as stray prices and splits: 3")


def test_a_return_over_missing_bars_is_left_out():
    days = np.arange(300) + 30 * (np.arange(300) >= 100)
    sample = daily_sample(closes_of(300), days=days)
    assert (unused(sample), sample.gaps) == ([100], 1)


def test_an_impossible_price_is_counted_and_the_series_goes_on():
    closes = closes_of(300)
    closes[100] = -36.98
    sample = daily_sample(closes)
    assert (len(sample), sample.refused) == (299, 1)


def test_filled_in_weekends_are_stale_and_not_calm():
    sample = daily_sample(np.repeat(closes_of(500), np.tile([1, 1, 1, 1, 3], 100)))
    assert sample.halted == 200
    assert not (sample.returns[np.isfinite(sample.sizes)] == 0).any()


def test_zeros_from_a_coarse_tick_count_as_a_quarter_tick_but_a_halt_does_not():
    closes = np.round(closes_of(600))
    closes[300:400] = closes[299]
    sample = daily_sample(closes)
    assert set(range(300, 400)) <= set(unused(sample)) <= set(range(290, 410))
    zeros = (sample.returns == 0) & np.isfinite(sample.sizes)
    assert zeros.sum() > 100
    assert_allclose(sample.sizes[zeros], 0.25 / closes[zeros])
    assert "of the returns are zero" in sample.notes()[-1]


def test_the_time_of_day_pattern_is_divided_out():
    sample = sample_of(session_bars(100, Params(0.001, 0.01, 0.02)), QUICK)
    by_slot = sample.sizes.reshape(-1, 78)[30:].mean(axis=0)
    assert by_slot[0] == pytest.approx(by_slot.mean(), rel=0.3)
    assert by_slot[-10:].mean() == pytest.approx(by_slot[34:44].mean(), rel=0.15)


def test_interleaved_series_are_dealt_out_in_order():
    bars = market(5, ("A", "B"))
    dealt = [(one.keys, one.rows["close"].tolist()) for one in each_series(Bars.of(bars))]
    assert dealt == [([bars[i].key], [bar.close for bar in bars[i::2]]) for i in (0, 1)]
