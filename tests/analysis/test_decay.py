import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz

from streamvol.analysis.decay import _response, fit_decay
from streamvol.model.models import EXPOU
from streamvol.model.simulation import sample_path
from tests.support.paths import MILD


def noisy(count, noise):
    y = sample_path(EXPOU, MILD, count, 0).y
    return y + noise * np.random.default_rng(1).standard_normal(count)


@pytest.mark.parametrize("alpha", [0.001, 0.05, 0.5])
def test_the_expected_periodogram_is_that_of_the_covariance_matrix(alpha):
    length, phi = 64, 1 - alpha
    covariance = toeplitz(phi ** np.arange(length)) / (1 - phi**2)
    frequencies = 2 * np.pi * np.arange(10) / length
    waves = np.exp(1j * np.outer(frequencies, np.arange(length)))
    expected = np.einsum("fi,ij,fj->f", waves, covariance, waves.conj()).real / length
    assert_allclose(_response(np.array(alpha), frequencies, length), expected, rtol=1e-6)


@pytest.mark.parametrize("noise", [0.3, 1.0, 2.0])
def test_the_decay_is_found_whatever_the_size_of_the_noise(noise):
    decay = fit_decay(noisy(200_000, noise))
    assert np.median(decay.alpha) == pytest.approx(MILD.alpha, rel=0.15)
    assert np.median(decay.k) == pytest.approx(MILD.k, rel=0.08)


def test_a_quarter_of_the_information_doubles_the_spread():
    z = noisy(100_000, 1.0)
    assert fit_decay(z, 0.25).k.std() / fit_decay(z).k.std() == pytest.approx(2, rel=0.1)


def test_noise_alone_gives_no_evidence():
    evidence = [fit_decay(np.random.default_rng(s).normal(size=2000)).evidence for s in range(20)]
    assert max(evidence) < 4 < fit_decay(noisy(2000, 1.0)).evidence
