import numpy as np
from numpy.testing import assert_allclose

from streamvol.analysis.report import layers


def test_a_long_path_is_thinned_but_keeps_its_ends_and_its_spikes():
    x, y = np.arange(100_000), np.random.default_rng(0).standard_normal(100_000)
    y[[12_345, 12_346, 77_777]] = 50, -50, np.nan
    layer = layers.path("", x, y, layers.BLACK)
    assert len(layer.x) < 1300
    assert {0, 12_345, 12_346, 99_999} <= set(layer.x.tolist())
    assert (np.diff(layer.x) > 0).all()
    assert (layer.y == y[layer.x]).all()


def test_each_band_of_lags_stands_at_its_middle():
    lags, means = layers.band_means(np.arange(2001.0))
    assert_allclose(means, lags)
    assert lags[0] == 1
