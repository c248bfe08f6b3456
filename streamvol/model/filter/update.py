"""One series' filter, and its update by each return."""

import math

import numpy as np

from streamvol.model.filter.bounce import BOUNCE, learn_bounce
from streamvol.model.filter.echo import ECHO, echo_gain, echoes_until, has_echoes, learn_echo
from streamvol.model.filter.members import Members
from streamvol.model.filter.mixture import (
    FAST,
    GAIN,
    MIXTURE,
    SLOW,
    inflate_variance,
    log_volatility,
    observe,
    predict,
    rescale_mixture,
    set_prior,
)
from streamvol.model.filter.outliers import (
    DISCARDED,
    ISOLATED,
    PROVISIONAL,
    REGIME_CHANGE,
    REVERSED,
    SUSPECT_DEVIATIONS,
    UNCONFIRMED,
    UNDONE,
    USED,
    detect_outlier,
    review_outlier,
)
from streamvol.model.filter.quads import Quad, exp
from streamvol.model.filter.rounding import ROUNDING, learn_rounding, smoothing
from streamvol.model.filter.tails import LOSSES, learn_from_return
from streamvol.model.filter.volume import VOLUME, is_surge, volume_news
from streamvol.model.jit import Record, copy_record, inlined, inner

# All that is learned from returns. Restoring a copy from before a bad price undoes that price.
FILTER = np.dtype(
    [
        ("mixture", MIXTURE),
        ("kind", "<i8"),  # The row of MIXTURES that it is rescaled for.
        *((name, "<f8") for name in ("days_per_bar", "observed")),
        *((name, "<f8") for name in ("mean", "y_variance")),  # Of this bar's y.
        ("variance", "<f8"),  # Of the next return.
        ("correction", "<f8"),  # What to multiply `variance` and exp(2y) by.
        *((name, "<f8") for name in ("sum_squares", "sum_ranges")),
        ("volume", VOLUME),
        ("echo", ECHO),
        ("bounce", BOUNCE),
        ("rounding", ROUNDING),
        ("losses", LOSSES),
    ]
)

# Sources for all constants: docs/background/filter.md, "Constants".
_USUAL_DAILY_SIGMA = 0.01
_RESUMED_Y_VARIANCE = 0.2**2  # About that of a settled filter.
_BURN_IN = 5  # Returns before which the forecast is too rough to suspect a bar by.
_MAX_DEVIATIONS = 15.0  # 1987-10-19 was about 14 on the Dow Jones.
_SUSPECT_Y_VARIANCE, _REGIME_Y_VARIANCE = 0.1, 1.0  # What each adds to the variance of y.
_MAX_INFLATION = 3.0  # The first grows with a confirmed return, up to this many times.

_HALF_JUMP = 4.0  # A night of this many days' variances counts as half a jump.

_PARKINSON = 4 * math.log(2)  # A Brownian path's mean squared range, over its variance.
_RANGE_SLACK = 1.0001  # A range no wider than this times the move within it shows no path.
_RANGE_MEMORY, _RANGE_PRIOR, _MAX_RANGE_SQUARE = 0.998, 10.0, 25.0

# A filter that is robust to outliers forecasts too little variance, by a factor that is learned.
_CORRECTION_PRIOR, _CORRECTION_MEMORY = 200, 2000  # Bars.
_MAX_CORRECTION = 4.0
_MAX_CORRECTING_SQUARE = 49.0


@inner
def rescale_filter(state: Record, members: Members, days_per_bar: float) -> None:
    """Fit the filter to a bar's length: before the first return, and whenever that changes."""
    state["days_per_bar"] = days_per_bar
    rescale_mixture(state["mixture"], members, days_per_bar)
    if not state["observed"]:
        state["correction"] = 1.0
        set_prior(state["mixture"], members, _USUAL_DAILY_SIGMA * math.sqrt(days_per_bar))
        state["mean"], state["y_variance"] = _moments_of_y(state["mixture"], members)
        state["variance"] = _return_variance(state["mixture"], members)


def resume_filter(state: Record, members: Members, days_per_bar: float, sigma: float) -> None:
    """Start from another version's estimate, as if y had been seen with a small error."""
    mixture = state["mixture"]
    rescale_filter(state, members, days_per_bar)
    set_prior(mixture, members, sigma)
    for covariance in mixture["covariance"][: len(members)]:
        with_y = covariance[:, :GAIN].sum(axis=1)
        covariance -= np.outer(with_y, with_y) / (with_y[:GAIN].sum() + _RESUMED_Y_VARIANCE)
    state["observed"] = _BURN_IN
    state["mean"], state["y_variance"] = _moments_of_y(mixture, members)
    state["variance"] = _return_variance(mixture, members)


@inner
def classify_return(state: Record, saved: Record, test: Record, move: Record) -> int:
    """Choose a return's treatment, and take the last suspect one back if it proved false.

    `saved` is the filter as it was before that suspect return.
    """
    scale = move["scale"] * move["weekday"]
    finding = review_outlier(test, move, scale)
    if finding in (REVERSED, ISOLATED):
        copy_record(saved, state)
    if finding == REVERSED:
        return UNDONE
    if finding == REGIME_CHANGE:
        inflate_variance(state["mixture"], SLOW, _REGIME_Y_VARIANCE)

    burnt_in, volume_surges = state["observed"] >= _BURN_IN, is_surge(state["volume"], move)
    treatment = detect_outlier(test, move, scale, state["variance"], burnt_in, volume_surges)
    if treatment != USED:
        copy_record(state, saved)
    if treatment == DISCARDED:
        state["volume"]["bars"] = 0.0  # A split changes the number of shares as well.
    return treatment


@inner
def update_filter(
    state: Record,
    members: Members,
    reading: Record,
    move: Record,
    treatment: int,
    confirmation: int,
) -> None:
    """Learn from a return that is USED or PROVISIONAL. `confirmation` is that of the latter."""
    mixture, scale = state["mixture"], move["scale"] * move["weekday"]
    value = move["change"] / scale
    if not state["observed"] and value:
        usual = _USUAL_DAILY_SIGMA * math.sqrt(state["days_per_bar"])
        # Absolute changes have no usual size, and the first sets the scale of all that follows.
        guess = abs(value) if move["absolute"] else math.sqrt(usual * abs(value))
        set_prior(mixture, members, guess)
        state["variance"] = _return_variance(mixture, members)
    elif move["bars"] > 1:  # The return tells of the middle of its span.
        predict(mixture, members, (move["bars"] - 1) / 2, 0.0, 0.0)

    variance, volume, jump = state["variance"], 0.0, 0.0
    damped, square, degrees = _estimate_variance(state, reading, move, scale)
    learn_rounding(state["rounding"], move)
    share = smoothing(state["rounding"], move)
    if share:
        square += share * (state["rounding"]["small_square"] * move["tick"] ** 2 - square)
        damped, degrees = (1 - share) * damped, degrees + share * (1 - degrees)
    excess = abs(damped) / (SUSPECT_DEVIATIONS * math.sqrt(variance))
    if treatment == PROVISIONAL and excess > 1:
        inflation = 1.0 if confirmation == UNCONFIRMED else min(excess, _MAX_INFLATION)
        inflate_variance(mixture, FAST, _SUSPECT_Y_VARIANCE * inflation)
    if state["observed"] >= _BURN_IN:
        square = min(square, _MAX_DEVIATIONS**2 * variance / degrees)
        jump = _learn_corrections(state, reading, move, scale)
    move["size"] = math.sqrt(square)
    if move["has_volume"]:
        memory = reading["volume_days"] / state["days_per_bar"]
        volume = volume_news(state["volume"], move, square / variance, memory)

    observe(mixture, members, damped, square, degrees, treatment == USED)
    state["observed"] += 1
    state["mean"], state["y_variance"] = _moments_of_y(mixture, members)
    predict(mixture, members, 1.0, volume, jump)
    state["variance"] = _return_variance(mixture, members)


@inner
def has_scale(state: Record, move: Record) -> bool:
    """Say whether the filter has some idea of a move's size. For log returns it starts with one."""
    return bool(not move["absolute"] or state["observed"] >= _BURN_IN)


@inner
def _estimate_variance(
    state: Record, reading: Record, move: Record, scale: float
) -> tuple[float, float, float]:
    """Estimate a bar's variance from its own prices.

    Returns the return with its night damped, the estimate, and that one's degrees of freedom.
    """
    value, night, span = move["change"] / scale, move["night"] / scale, move["range"] / scale
    day, variance = value - night, state["variance"]
    if night:  # A jump overnight is news, and says less of the days to come than its size would.
        cap = reading["night_cap"] * variance
        night = math.copysign(math.sqrt(cap * math.log1p(night * night / cap)), night)
    damped = day + night
    if (
        not abs(day) * _RANGE_SLACK
        < span
        < SUSPECT_DEVIATIONS * math.sqrt(variance) + 2 * abs(value)
    ):
        # A close that did not change moved by less than half a tick.
        rounded = min((move["tick"] / scale) ** 2 / 12, variance)
        return damped, day * day + night * night or rounded, 1.0

    share = reading["return_share"]
    ranged = (1 - share) * span * span / _PARKINSON + share * day * day + night * night
    # It is scaled to the returns, because few trades make a range too narrow.
    most = _MAX_RANGE_SQUARE
    state["sum_squares"] = _RANGE_MEMORY * state["sum_squares"] + min(damped**2 / variance, most)
    state["sum_ranges"] = _RANGE_MEMORY * state["sum_ranges"] + min(ranged / variance, most)
    ratio = (state["sum_squares"] + _RANGE_PRIOR) / (state["sum_ranges"] + _RANGE_PRIOR)
    return damped, ranged * ratio, reading["range_degrees"]


@inner
def _learn_corrections(state: Record, reading: Record, move: Record, scale: float) -> float:
    """Learn the corrections to the mixture: tails, echoes, bounce and the variance's level.

    Returns how much of a company's report the night looks like.
    """
    echo, change, weight = state["echo"], move["change"], scale * scale
    expected, jump = state["variance"] * state["correction"], 0.0
    if move["checked"]:
        learn_from_return(state["losses"], change)
    if move["day"] > move["last_day"]:
        due, whole = 0.0, move["day_weight"]
        if has_echoes(echo, move["last_day"]):
            due = echoes_until(echo, move["day"]) - echoes_until(echo, move["last_day"])
        excess = (change * change / expected - weight) / whole
        gain = echo_gain(echo, reading["echo_gain"])
        weight += whole * due * gain
        night = move["night"] ** 2 / (expected * whole)
        learn_echo(echo, move["day"], due, excess, night, reading["jump_threshold"])
        jump = min(gain / reading["echo_gain"], 1.0) * night / (night + _HALF_JUMP)
    learn_bounce(
        state["bounce"],
        (1 - smoothing(state["rounding"], move)) * change / math.sqrt(expected * weight),
    )

    bars = min(state["observed"] + _CORRECTION_PRIOR, _CORRECTION_MEMORY)
    ratio = min(change * change / (state["variance"] * weight), _MAX_CORRECTING_SQUARE)
    correction = state["correction"] + (ratio - state["correction"]) / bars
    state["correction"] = min(max(correction, 1 / _MAX_CORRECTION), _MAX_CORRECTION)
    return jump


@inner
def _moments_of_y(mixture: Record, members: Members) -> tuple[float, float]:
    """Compute the whole mixture's mean and variance of y."""
    mean, y_variance = log_volatility(mixture)
    first = _weighted_mean(mixture, members, mean)
    return first, _weighted_mean(mixture, members, y_variance + mean * mean) - first * first


@inner
def _return_variance(mixture: Record, members: Members) -> float:
    """Compute the whole mixture's mean of exp(2y)."""
    mean, y_variance = log_volatility(mixture)
    return _weighted_mean(mixture, members, exp(2 * (mean + y_variance)))


@inlined
def _weighted_mean(mixture: Record, members: Members, values: Quad) -> float:
    total = 0.0
    for m in range(len(members)):
        total += mixture["weight"][m] * values[m]
    return total
