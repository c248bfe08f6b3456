import numpy as np
import pytest

from streamvol.model import season as steps

BARS = 48


def learned(sizes, days, seed=0):
    season = np.zeros(1, steps.SEASON)[0]
    steps.start_season(season, BARS)
    for shocks in np.abs(np.random.default_rng(seed).normal(size=(days, BARS))):
        for bar, weight in enumerate(weights(season)):
            steps.learn_slot(season, bar, sizes[bar] * shocks[bar] / np.sqrt(weight), weight)
        steps.smooth_season(season)
    return np.sqrt(weights(season))


def weights(season):
    return np.diff([steps.weight_before(season, bar) for bar in range(BARS + 1)])


def test_a_series_with_no_pattern_is_given_almost_none():
    assert np.mean([np.log(learned(np.ones(BARS), 10, seed)).std() for seed in range(8)]) < 0.04


def test_a_smooth_pattern_is_learned_in_a_few_days():
    sizes = np.exp(0.5 * np.cos(2 * np.pi * np.arange(BARS) / BARS))
    assert np.log(learned(sizes, days=10) / sizes).std() < 0.15


def test_one_loud_slot_is_not_smeared_over_its_neighbours():
    sizes = np.where(np.arange(BARS) == 20, 3.0, 1.0)
    found = learned(sizes, days=60)
    assert found[20] / np.median(found) == pytest.approx(3, rel=0.25)
    assert max(found[19], found[21]) / np.median(found) < 1.4


def test_an_ordinary_bar_has_a_weight_of_one():
    assert np.mean(learned(np.linspace(1, 4, BARS), days=5) ** 2) == pytest.approx(1, rel=1e-4)
