"""A Gaussian belief about log-volatility for each member of the mixture, and its two steps.

    r  = exp(y) ε,   ε ~ Student t of variance 1,   y = level + x₁ + x₂ + x₃
    xᵢ ← decayᵢ xᵢ + gain (leverageᵢ + trendᵢ T) ε + volumeᵢ v + jumpᵢ J + √noiseᵢ N(0, 1)

T is a running mean of ε, v the news in the volume, and J that in a jump overnight. The gain is
hidden like the rest, so each series learns its own.
"""

import math

import numpy as np

from streamvol.model.filter.members import FACTORS, MAX_MEMBERS, Members
from streamvol.model.jit import Record, inner

SLOW, FAST = 0, 1
LEVEL, GAIN = FACTORS, FACTORS + 1
SIZE = FACTORS + 2

MIXTURE = np.dtype(
    [
        # The belief is about the next bar; between `observe` and `predict`, about this one.
        ("mean", "<f8", (MAX_MEMBERS, SIZE)),
        ("covariance", "<f8", (MAX_MEMBERS, SIZE, SIZE)),
        *((name, "<f8", (MAX_MEMBERS,)) for name in ("shock", "trend", "score", "weight")),
        # The members' constants, for one bar of this series.
        *((name, "<f8", (MAX_MEMBERS, FACTORS)) for name in ("decay", "leverage", "trend_load")),
        ("noise", "<f8", (MAX_MEMBERS, SIZE)),
        ("trend_decay", "<f8", (MAX_MEMBERS,)),
    ]
)

# Sources for all constants: docs/background/filter.md, "Constants".
_MAX_SHOCK = 5.0  # Or one bad price would throw the factors far off.
_MAX_GAIN = 5.0
_TREND_LIMIT = 2.0
_MAX_INFLATED_VARIANCE = 2.0  # Or a run of wild prices would add variance without end.

# A member's log weight is a fading sum of its log likelihoods. They are tempered, as no member is
# true and a blend beats the best of them.
_SCORE_MEMORY = 0.999
_LIKELIHOOD_POWER = 0.4
_LEAST_SCORE = -6.5  # So that a member can come back when the market changes.

_NEWTON_STEPS, _NEWTON_TOLERANCE = 10, 0.03
_LEAST_VARIANCE_SHARE = 0.25  # Of Laplace's, in case the nodes miss the posterior's mass.
_MAX_EXPONENT = 300.0
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_NODE_WEIGHTS *= np.exp(_NODES**2 / 2) / math.sqrt(2 * math.pi)


@inner
def rescale_mixture(mixture: Record, members: Members, days_per_bar: float) -> None:
    """Convert the members' constants, which are for a day, to one bar."""
    for m in range(len(members)):
        member = members[m]
        for i in range(FACTORS):
            decay = 0.5 ** (days_per_bar ** member["rescale_power"][i] / member["half_life"][i])
            share = math.sqrt(1 - decay * decay)
            mixture["decay"][m, i] = decay
            mixture["leverage"][m, i] = member["leverage"][i] * share
            mixture["trend_load"][m, i] = member["trend"][i] * share
            mixture["noise"][m, i] = (member["spread"][i] * share) ** 2
        mixture["noise"][m, LEVEL] = member["level_drift"] ** 2 * days_per_bar
        mixture["noise"][m, GAIN] = member["gain_drift"] ** 2 * days_per_bar
        trend_bars = member["trend_half_life"] / days_per_bar ** member["rescale_power"][1]
        mixture["trend_decay"][m] = 0.5 ** (1 / trend_bars)


@inner
def set_prior(mixture: Record, members: Members, sigma: float) -> None:
    """Set the prior, in a mixture that has observed nothing."""
    for m in range(len(members)):
        member = members[m]
        for i in range(FACTORS):
            mixture["covariance"][m, i, i] = member["spread"][i] ** 2 + member["leverage"][i] ** 2
        mixture["mean"][m, LEVEL] = math.log(sigma)
        mixture["covariance"][m, LEVEL, LEVEL] = member["level_sd"] ** 2
        mixture["mean"][m, GAIN] = 1.0
        mixture["covariance"][m, GAIN, GAIN] = member["gain_sd"] ** 2
        mixture["weight"][m] = 1 / len(members)


@inner
def inflate_variance(mixture: Record, factor: int, variance: float) -> None:
    """Add to a factor's variance, so that the next bars can move it far."""
    for m in range(MAX_MEMBERS):
        room = max(_MAX_INFLATED_VARIANCE - mixture["covariance"][m, factor, factor], 0.0)
        mixture["covariance"][m, factor, factor] += min(variance, room)


@inner
def log_volatility(mixture: Record, m: int) -> tuple[float, float]:
    """Compute one member's mean and variance of y."""
    mean, variance = 0.0, 0.0
    for i in range(GAIN):
        mean += mixture["mean"][m, i]
        variance += _covariance_with_y(mixture, m, i)
    return mean, variance


@inner
def _covariance_with_y(mixture: Record, m: int, i: int) -> float:
    """Compute the covariance of one part of the state with y."""
    total = 0.0
    for j in range(GAIN):
        total += mixture["covariance"][m, i, j]
    return total


@inner
def observe(
    mixture: Record, members: Members, value: float, square: float, degrees: float, scored: bool
) -> None:
    """Condition on a return, and on an estimate of its variance worth `degrees` squared returns."""
    for m in range(len(members)):
        mean, variance = log_volatility(mixture, m)
        relative = square * math.exp(-2 * mean)
        nu = members[m]["nu"] if degrees == 1 else members[m]["range_nu"]
        shift, new_variance, evidence = _posterior(relative, variance, degrees, nu)

        # The bar says something of y alone, so the rest follows by regression on y.
        with_y = (
            _covariance_with_y(mixture, m, 0),
            _covariance_with_y(mixture, m, 1),
            _covariance_with_y(mixture, m, 2),
            _covariance_with_y(mixture, m, LEVEL),
            _covariance_with_y(mixture, m, GAIN),
        )
        pull, shrink = shift / variance, (variance - new_variance) / variance**2
        for i in range(SIZE):
            mixture["mean"][m, i] += with_y[i] * pull
            for j in range(SIZE):
                mixture["covariance"][m, i, j] -= with_y[i] * with_y[j] * shrink

        shock = value * math.exp(new_variance / 2 - mean - shift)
        mixture["shock"][m] = min(max(shock, -_MAX_SHOCK), _MAX_SHOCK)
        if scored:
            news = _LIKELIHOOD_POWER * (evidence / degrees - mean)
            mixture["score"][m] = _SCORE_MEMORY * mixture["score"][m] + news
    _reweigh(mixture, members)


@inner
def _posterior(
    square: float, variance: float, degrees: float, nu: float
) -> tuple[float, float, float]:
    """Compute the mean, variance and log evidence of y ~ N(0, variance), given square/e²ʸ ~ F.

    The quadrature is centred on the mode, which after a crash lies far out in the prior's tail.
    """
    scaled, power = degrees * square / (nu - 2), nu + degrees
    mode, curvature = 0.0, 1.0
    for _ in range(_NEWTON_STEPS):
        odds = scaled * math.exp(-2 * mode)
        share = odds / (1 + odds)
        curvature = 1 / variance + 2 * power * share * (1 - share)
        step = (power * share - degrees - mode / variance) / curvature
        mode += min(max(step, -1.0), 1.0)
        if abs(step) < _NEWTON_TOLERANCE:
            break

    width = 1 / math.sqrt(curvature)
    base = mass = first = second = 0.0
    for node in range(len(_NODES)):
        y = mode + width * _NODES[node]
        height = -y * (y / (2 * variance) + degrees)
        height -= power / 2 * math.log(1 + scaled * math.exp(-2 * y))
        if node == 0:
            base = height
        weight = _NODE_WEIGHTS[node] * math.exp(min(height - base, _MAX_EXPONENT))
        mass += weight
        first += weight * _NODES[node]
        second += weight * _NODES[node] ** 2
    first /= mass
    new_variance = max(second / mass - first * first, _LEAST_VARIANCE_SHARE) / curvature
    constant = math.lgamma(power / 2) - math.lgamma(nu / 2) - degrees / 2 * math.log(nu - 2)
    evidence = base + constant + math.log(mass * width / math.sqrt(variance))
    return mode + width * first, new_variance, evidence


@inner
def _reweigh(mixture: Record, members: Members) -> None:
    """Set the members' weights from their scores."""
    best, total = -math.inf, 0.0
    for m in range(len(members)):
        best = max(best, mixture["score"][m])
    for m in range(len(members)):
        mixture["score"][m] = max(mixture["score"][m] - best, _LEAST_SCORE)
        mixture["weight"][m] = members[m]["prior"] * math.exp(mixture["score"][m])
        total += mixture["weight"][m]
    for m in range(len(members)):
        mixture["weight"][m] /= total


@inner
def predict(mixture: Record, members: Members, bars: float, volume: float, jump: float) -> None:
    """Move the belief on by some bars, of which only the last observed has a known shock."""
    for m in range(len(members)):
        mean, covariance = mixture["mean"][m], mixture["covariance"][m]
        shock, trend, keep = mixture["shock"][m], mixture["trend"][m], mixture["trend_decay"][m]
        mixture["shock"][m] = 0.0
        mixture["trend"][m] = keep * trend + math.sqrt(1 - keep * keep) * shock
        mean[GAIN] = min(max(mean[GAIN], -_MAX_GAIN), _MAX_GAIN)
        trend /= math.sqrt(1 + (trend / _TREND_LIMIT) ** 2)
        for i in range(FACTORS):
            decay, noise = mixture["decay"][m, i], mixture["noise"][m, i]
            if bars != 1:
                noise *= (1 - decay ** (2 * bars)) / (1 - decay * decay)
                decay **= bars
            push = (mixture["leverage"][m, i] + mixture["trend_load"][m, i] * trend) * shock
            mean[i] = decay * mean[i] + push * mean[GAIN]
            mean[i] += members[m]["jump"][i] * jump
            if volume:
                mean[i] += members[m]["volume"][i] * math.sqrt(1 - decay * decay) * volume
            for j in range(SIZE):
                covariance[i, j] = decay * covariance[i, j] + push * covariance[GAIN, j]
            for j in range(SIZE):
                covariance[j, i] = decay * covariance[j, i] + push * covariance[j, GAIN]
            covariance[i, i] += noise
        covariance[LEVEL, LEVEL] += mixture["noise"][m, LEVEL]
        covariance[GAIN, GAIN] += mixture["noise"][m, GAIN]
