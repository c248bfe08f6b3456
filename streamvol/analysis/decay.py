"""The decay of a hidden process's autocorrelation, seen through white noise.

A series z = level + Y + noise, where Y' = (1 - α) Y + k ε, has the autocovariance
Var(Y) (1 - α)^lag at every lag but zero. Sample autocovariances err together, so a curve fitted
to them has no honest error bar. Their Fourier transform, the periodogram, has nearly independent
terms, and so a likelihood (Whittle's). That is weighed on a grid of α and k, which gives ranges
that stay true when a short series makes them wide and lopsided.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamvol.model.models import Floats

_FASTEST_DECAY = 0.5  # Past this, Y cannot be told from the noise.
_GRID = 40
_NARROWINGS = 3
_NEGLIGIBLE = 10.0  # Log weight below the best, past which the grid is cut.
_BANDS = 250
_PRIOR_DEVIATION = 0.8  # Of Y. Without it, a short series cannot rule out a random walk.
_DRAWS = 10_000


class Decay(NamedTuple):
    """Equally likely values of each unknown, given the series."""

    level: Floats  # The true level less the series' mean.
    alpha: Floats
    k: Floats
    evidence: float  # The log likelihood gained over noise alone.


class _Spectrum(NamedTuple):
    """The periodogram, averaged in bands that widen with frequency."""

    length: int
    frequencies: Floats
    power: Floats
    counts: Floats


def fit_decay(z: Floats, information: float = 1.0) -> Decay:
    """`information` is below 1 when the noise is uneven, so that fewer bars carry the weight."""
    spectrum = _spectrum(z)
    limits = np.log([[0.1 / len(z), _FASTEST_DECAY], [0.01 / len(z), 2.0]])
    for _ in range(_NARROWINGS):
        # The second axis is k over the noise's deviation, which is then solved for.
        axes = [np.linspace(low, high, _GRID) for low, high in limits]
        alpha, ratio = np.meshgrid(np.exp(axes[0]), np.exp(axes[1]), indexing="ij", sparse=True)
        gain, noise = _likelihood(spectrum, alpha, ratio)
        log_weight = information * gain + _log_prior(alpha, ratio * np.sqrt(noise / (2 * alpha)))
        limits = _limits_of(log_weight > log_weight.max() - _NEGLIGIBLE, axes)

    generator = np.random.default_rng(0)
    weight = np.exp(log_weight - log_weight.max()).ravel()
    cells = np.divmod(generator.choice(len(weight), _DRAWS, p=weight / weight.sum()), _GRID)
    alphas, ratios = (
        np.exp(axis[cell] + (axis[1] - axis[0]) * generator.uniform(-0.5, 0.5, _DRAWS))
        for axis, cell in zip(axes, cells, strict=True)
    )
    ks = ratios * np.sqrt(noise[cells])
    mean_variance = (noise[cells] + ks**2 * _response(alphas, np.zeros(1), len(z))) / len(z)
    levels = np.sqrt(mean_variance) * generator.standard_normal(_DRAWS)
    # Each draw is paired with its mirror image, so that the median level is exactly the mean.
    return Decay(
        np.concatenate([levels, -levels]),
        np.tile(alphas, 2),
        np.tile(ks, 2),
        float(information * gain.max()),
    )


def _spectrum(z: Floats) -> _Spectrum:
    power = np.abs(np.fft.rfft(z - z.mean())[1:]) ** 2 / len(z)
    edges = np.unique(np.geomspace(1, len(power) + 1, _BANDS).round().astype(int))
    counts = np.diff(edges).astype(float)
    frequencies = math.pi * (edges[:-1] + edges[1:] - 1) / len(z)
    return _Spectrum(len(z), frequencies, np.add.reduceat(power, edges[:-1] - 1) / counts, counts)


def _response(alpha: Floats, frequencies: Floats, length: int) -> Floats:
    """Y's expected periodogram for k = 1. The second term is what a finite series leaks."""
    phi = 1 - alpha
    turn = phi * np.exp(-1j * frequencies)
    shape = (1 + turn) / (1 - turn) - 2 * (1 - phi**length) / length * turn / (1 - turn) ** 2
    return np.asarray(shape.real / (1 - phi**2))


def _likelihood(spectrum: _Spectrum, alpha: Floats, ratio: Floats) -> tuple[Floats, Floats]:
    """The log likelihood over that of noise alone, and the noise variance that does best."""
    length, frequencies, power, counts = spectrum
    shape = 1 + ratio[..., None] ** 2 * _response(alpha[..., None], frequencies, length)
    terms = counts.sum()
    noise = (counts * power / shape).sum(axis=-1) / terms
    gain = terms * np.log((counts * power).sum() / terms / noise)
    return gain - (counts * np.log(shape)).sum(axis=-1), noise


def _log_prior(alpha: Floats, deviation: Floats) -> Floats:
    """Half-normal in Y's deviation and flat in α, as a density on the logarithmic grid."""
    return np.asarray(np.log(deviation * alpha) - (deviation / _PRIOR_DEVIATION) ** 2 / 2)


def _limits_of(weighty: NDArray[np.bool_], axes: list[Floats]) -> Floats:
    limits = []
    for axis, used in zip(axes, (weighty.any(axis=1), weighty.any(axis=0)), strict=True):
        first, last = np.flatnonzero(used)[[0, -1]]
        limits.append([axis[max(first - 1, 0)], axis[min(last + 1, _GRID - 1)]])
    return np.array(limits)
