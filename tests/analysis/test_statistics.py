import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from streamvol.analysis import experiments, scores, statistics

NAN = np.nan
ROUNDED = 0.3 + 1e-15 * np.random.default_rng(0).standard_normal(400)


def test_autocovariance_is_the_mean_product_of_the_known_pairs():
    values = np.random.default_rng(0).standard_normal(300).cumsum()
    values[[3, 50, 51]] = NAN
    z = values - np.nanmean(values)
    expected = [np.nanmean(z[lag:] * z[: len(z) - lag]) for lag in range(41)]
    assert_allclose(statistics.autocovariance(values, 40), expected)


def test_bins_hold_equal_counts_and_their_line_ignores_outliers():
    x = np.random.default_rng(0).permutation(2000).astype(float)
    y = 3 + 0.5 * x
    y[x % 100 == 99] = 1e9
    bins = statistics.binned(np.append(x, NAN), np.append(y, 1.0))
    assert_allclose(bins.x, 49.5 + 100 * np.arange(20))
    assert_allclose(bins.high - bins.low, 24.75)
    assert bins.line() == pytest.approx((0.5, 3))


def test_looking_ahead_starts_at_the_next_bar_and_stops_at_a_hole():
    values = np.array([1, 2, 4, NAN, 8, 16])
    assert_array_equal(statistics.sum_ahead(values, 2), [6, NAN, NAN, 24, NAN, NAN])
    assert_array_equal(statistics.ahead(values, 0), values)
    assert_array_equal(statistics.ahead(values, 9), np.full(6, NAN))


def test_moments_and_constants_agree_with_scipy():
    values = np.random.default_rng(0).gamma(3, size=500)
    expected = stats.skew(values), stats.kurtosis(values)
    assert statistics.skew_and_kurtosis(values) == pytest.approx(expected)
    mean = stats.halfnorm.expect(np.log)
    variance = stats.halfnorm.expect(lambda size: (np.log(size) - mean) ** 2)
    ours = statistics.MEAN_LOG_ABS_NORMAL, statistics.VARIANCE_LOG_ABS_NORMAL
    assert ours == pytest.approx((mean, variance))


def test_a_constant_is_known_through_its_rounding():
    assert not statistics.varies(ROUNDED)
    assert not statistics.varies(np.array([NAN]))
    assert statistics.varies(np.array([0.3, NAN, 0.300001]))


def test_no_statistic_is_made_of_rounding():
    rising = np.arange(len(ROUNDED), dtype=float)
    assert_array_equal(statistics.autocovariance(ROUNDED, 5), np.zeros(6))
    assert_array_equal(statistics.skew_and_kurtosis(ROUNDED), [NAN, NAN])
    assert_array_equal(statistics.binned(ROUNDED, rising).line(), [NAN, NAN])
    assert statistics.binned(rising, np.sort(ROUNDED)).line() == (0, pytest.approx(0.3))


def test_no_error_is_measured_against_one_that_is_only_rounding():
    assert_array_equal(experiments.median_errors(ROUNDED, 5, [1]), [NAN])
    assert_array_equal(scores.loss_ratio(ROUNDED, np.abs(ROUNDED - 0.3)), [NAN, NAN])


def test_the_error_of_a_mean_is_not_fooled_by_repeats():
    values = np.repeat(np.random.default_rng(0).standard_normal(2500), 16)
    assert statistics.error_of_mean(values, 100) == pytest.approx(1 / 50, rel=0.2)
