"""A Gaussian belief about log-volatility for each member of the mixture, and its two steps.

    r  = exp(y) ε,   ε ~ Student t of variance 1,   y = level + x₁ + x₂ + x₃
    xᵢ ← decayᵢ xᵢ + gain (leverageᵢ + trendᵢ T) ε + volumeᵢ v + jumpᵢ J + √noiseᵢ N(0, 1)

T is a running mean of ε, v the news in the volume, and J that in a jump overnight. The gain is
hidden like the rest, so each series learns its own.

A `Quad` takes the same arithmetic through every member at once.
"""

import math

import numpy as np

from streamvol.model.filter.members import FACTORS, MAX_MEMBERS, Members
from streamvol.model.filter.quads import Quad, exp, for_all, lgamma, log, quads, same, sqrt, where
from streamvol.model.jit import Record, inlined, inner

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


@inlined
def log_volatility(mixture: Record) -> tuple[Quad, Quad]:
    """Compute each member's mean and variance of y."""
    return _sum_for_y(quads(mixture["mean"])), _sum_for_y(_covariances_with_y(mixture))


@inlined
def _covariances_with_y(mixture: Record) -> tuple[Quad, ...]:
    """Compute the covariance of each part of the state with y."""
    rows = quads(mixture["covariance"])
    return (
        _sum_for_y(rows[0]),
        _sum_for_y(rows[1]),
        _sum_for_y(rows[2]),
        _sum_for_y(rows[LEVEL]),
        _sum_for_y(rows[GAIN]),
    )


@inlined
def _sum_for_y(parts: tuple[Quad, ...]) -> Quad:
    return parts[0] + parts[1] + parts[2] + parts[LEVEL]


@inner
def observe(
    mixture: Record, members: Members, value: float, square: float, degrees: float, scored: bool
) -> None:
    """Condition on a return, and on an estimate of its variance worth `degrees` squared returns."""
    mean, variance = log_volatility(mixture)
    nu = quads(members["nu"] if degrees == 1 else members["range_nu"])
    shift, new_variance, evidence = _posterior(square * exp(-2 * mean), variance, degrees, nu)
    shock = _clipped(value * exp(new_variance / 2 - mean - shift), _MAX_SHOCK)
    news = _LIKELIHOOD_POWER * (evidence / degrees - mean)

    # The bar says something of y alone, so the rest follows by regression on y.
    covariances = _covariances_with_y(mixture)
    pull, shrink = shift / variance, (variance - new_variance) / (variance * variance)
    for i in range(SIZE):
        moved = covariances[i] * pull
        for m in range(MAX_MEMBERS):
            mixture["mean"][m, i] += moved[m]
        for j in range(SIZE):
            explained = covariances[i] * covariances[j] * shrink
            for m in range(MAX_MEMBERS):
                mixture["covariance"][m, i, j] -= explained[m]
    for m in range(len(members)):
        mixture["shock"][m] = shock[m]
        if scored:
            mixture["score"][m] = _SCORE_MEMORY * mixture["score"][m] + news[m]
    _reweigh(mixture, members)


@inlined
def _posterior(square: Quad, variance: Quad, degrees: float, nu: Quad) -> tuple[Quad, Quad, Quad]:
    """Compute the mean, variance and log evidence of y ~ N(0, variance), given square/e²ʸ ~ F.

    The quadrature is centred on the mode, which after a crash lies far out in the prior's tail.
    """
    scaled, power = degrees * square / (nu - 2), nu + degrees
    mode, curvature = _mode(scaled, variance, degrees, power)
    width = 1 / sqrt(curvature)
    base, mass, first, second = same(0.0), same(0.0), same(0.0), same(0.0)
    for node in range(len(_NODES)):
        y = mode + width * _NODES[node]
        height = -y * (y / (2 * variance) + degrees) - power / 2 * log(1 + scaled * exp(-2 * y))
        weight = same(_NODE_WEIGHTS[node])
        if node == 0:
            base = height
        else:
            weight *= exp(_at_most(height - base, _MAX_EXPONENT))
        mass += weight
        first += weight * _NODES[node]
        second += weight * _NODES[node] ** 2
    first /= mass
    new_variance = _at_least(second / mass - first * first, _LEAST_VARIANCE_SHARE) / curvature
    constant = lgamma(power / 2) - lgamma(nu / 2) - degrees / 2 * log(nu - 2)
    evidence = base + constant + log(mass * width / sqrt(variance))
    return mode + width * first, new_variance, evidence


@inlined
def _mode(scaled: Quad, variance: Quad, degrees: float, power: Quad) -> tuple[Quad, Quad]:
    """Find the posterior's mode and its curvature, by as many Newton steps as each member needs."""
    mode, curvature, step, odds = same(0.0), same(1.0), same(math.inf), scaled
    for _ in range(_NEWTON_STEPS):
        has_stopped, share = abs(step) < _NEWTON_TOLERANCE, odds / (1 + odds)
        curvature = where(has_stopped, curvature, 1 / variance + 2 * power * share * (1 - share))
        step = where(has_stopped, 0.0, (power * share - degrees - mode / variance) / curvature)
        mode += _clipped(step, 1.0)
        if for_all(abs(step) < _NEWTON_TOLERANCE):
            break
        odds = scaled * exp(-2 * mode)
    return mode, curvature


@inlined
def _clipped(quad: Quad, limit: float) -> Quad:
    return _at_most(_at_least(quad, -limit), limit)


@inlined
def _at_least(quad: Quad, least: float) -> Quad:
    return where(quad < least, least, quad)


@inlined
def _at_most(quad: Quad, most: float) -> Quad:
    return where(same(most) < quad, most, quad)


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
