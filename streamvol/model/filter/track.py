"""One series' filter, a return at a time: what to believe of a bar, and what to learn from it."""

import math

import numpy as np

from streamvol.model.filter.members import MAX_MEMBERS, Members
from streamvol.model.filter.mixture import (
    FAST,
    GAIN,
    MIXTURE,
    SIZE,
    SLOW,
    log_volatility,
    observe,
    predict,
    rescale_mixture,
    start,
    unsettle,
)
from streamvol.model.jit import Record, inner

BAR_MOVE = np.dtype(
    [
        ("change", "<f8"),  # The log return.
        ("range", "<f8"),  # The log of high over low, the last close included; 0 if unknown.
        ("tick", "<f8"),  # The price step as a fraction of the price; 0 if unknown.
        ("scale", "<f8"),  # What the time of day and any missing bars multiply volatility by.
        ("bars", "<f8"),  # How many bars the return spans.
    ]
)

FILTER = np.dtype(
    [
        ("mixture", MIXTURE),
        *((name, "<f8") for name in ("days_per_bar", "observed")),
        *(
            (name, "<f8") for name in ("mean", "y_variance")
        ),  # The mean and variance of this bar's y.
        ("variance", "<f8"),  # Of the next return.
        ("correction", "<f8"),  # What to multiply `variance` and exp(2y) by.
        *((name, "<f8") for name in ("zeros", "skipped")),  # A run of equal closes; its weight.
        *((name, "<f8") for name in ("sum_squares", "sum_ranges")),
        # The last suspect return, the belief before it, and what has been seen since.
        *((name, "<f8") for name in ("suspect", "calm_variance", "since", "squares_since")),
        ("calm_mean", "<f8", (MAX_MEMBERS, SIZE)),
        ("calm_trend", "<f8", (MAX_MEMBERS,)),
    ]
)

# What `track` made of a return.
USED = 0
PROVISIONAL = 1  # Far out: believed for now, and taken back if calm follows.
DISCARDED = 2  # No move of the market: a wild price, or the way back from one.
STALLED = 3  # The price stands still for longer than chance allows.

_USUAL_DAILY_SIGMA = 0.01
_RESUMED_Y_VARIANCE = 0.2**2  # About that of a settled filter.

# In forecast deviations. 1987-10-19 was about 14 on the Dow Jones.
_SUSPECT = 7.0
_MOST_BELIEVED = 15.0
_IMPLAUSIBLE = 40.0
_LEAST_IMPLAUSIBLE_CHANGE = 0.2  # A peg that breaks is real, however many deviations it is.
_SETTLED = 5  # Returns before which the forecast is too rough to suspect a bar by.
_TRIAL_BARS = (3, 10)
# The mean squared deviation of the bars after a suspect one: calm below the first, and a new
# regime above the second.
_CALM, _STORM = 2.0, 16.0
_SUSPECT_Y_VARIANCE, _STORM_Y_VARIANCE = 0.1, 1.0  # The variance that each adds to log-volatility.

_STALL_CHANCE = 1e-3
_MAX_ZERO_CHANCE = 0.7

_RANGE_DEGREES = 4.0
_RETURN_SHARE = 0.2  # The range alone makes too little of a jump.
_RANGE_MEMORY = 0.998
_RANGE_PRIOR = 10.0

# A filter that shrugs off outliers forecasts too little variance, by a factor that is learned.
_CORRECTION_BARS = (200, 2000)  # What the first guess of 1 is worth, and the memory.
_MAX_CORRECTION = 4.0


@inner
def rescale_filter(state: Record, members: Members, days_per_bar: float) -> None:
    """Call before the first return, and whenever the length of the trading day is learned anew."""
    state["days_per_bar"] = days_per_bar
    rescale_mixture(state["mixture"], members, days_per_bar)
    if not state["observed"]:
        state["correction"] = 1.0
        start(state["mixture"], members, _USUAL_DAILY_SIGMA * math.sqrt(days_per_bar))
        state["mean"], state["y_variance"], state["variance"] = _blend(state["mixture"], members)


def resume_filter(state: Record, members: Members, days_per_bar: float, sigma: float) -> None:
    """Start from another version's estimate, as if y had been seen with a small error."""
    mixture = state["mixture"]
    rescale_filter(state, members, days_per_bar)
    start(mixture, members, sigma)
    for covariance in mixture["covariance"][: len(members)]:
        links = covariance[:, :GAIN].sum(axis=1)
        covariance -= np.outer(links, links) / (links[:GAIN].sum() + _RESUMED_Y_VARIANCE)
    state["observed"] = _SETTLED
    state["mean"], state["y_variance"], state["variance"] = _blend(mixture, members)


@inner
def track(state: Record, members: Members, move: Record) -> int:
    """Take a return, and say what was made of it. After a halt, `move` is widened to span it."""
    mixture = state["mixture"]
    if _is_stalled(state, move):
        return STALLED
    if state["skipped"]:
        move["scale"] = math.sqrt(move["scale"] ** 2 + state["skipped"])
        move["bars"] += state["skipped"]
        move["range"] = state["skipped"] = 0.0
    scale, value = move["scale"], move["change"] / move["scale"]

    verdict = _judge(state, move["change"], value)
    if verdict == DISCARDED:
        return verdict
    if not state["observed"] and value:
        usual = _USUAL_DAILY_SIGMA * math.sqrt(state["days_per_bar"])
        start(mixture, members, math.sqrt(usual * abs(value)))
        _, _, state["variance"] = _blend(mixture, members)
    elif move["bars"] > 1:  # The return tells of the middle of its span.
        predict(mixture, members, (move["bars"] - 1) / 2)

    if verdict == PROVISIONAL:
        unsettle(mixture, FAST, _SUSPECT_Y_VARIANCE)
    square, degrees = _variance_seen(state, value, move["range"] / scale, move["tick"] / scale)
    if state["observed"] >= _SETTLED:
        square = min(square, _MOST_BELIEVED**2 * state["variance"] / degrees)
        _learn_correction(state, value)
    observe(mixture, members, value, square, degrees, verdict == USED)
    state["observed"] += 1
    state["mean"], state["y_variance"], _ = _blend(mixture, members)
    predict(mixture, members, 1.0)
    _, _, state["variance"] = _blend(mixture, members)
    return verdict


@inner
def _learn_correction(state: Record, value: float) -> None:
    bars = min(state["observed"] + _CORRECTION_BARS[0], _CORRECTION_BARS[1])
    ratio = min(value * value / state["variance"], _SUSPECT**2)
    correction = state["correction"] + (ratio - state["correction"]) / bars
    state["correction"] = min(max(correction, 1 / _MAX_CORRECTION), _MAX_CORRECTION)


@inner
def _blend(mixture: Record, members: Members) -> tuple[float, float, float]:
    """The whole mixture's mean and variance of y, and its mean of exp(2y)."""
    first = second = variance = 0.0
    for m in range(len(members)):
        mean, y_variance = log_volatility(mixture, m)
        first += mixture["weight"][m] * mean
        second += mixture["weight"][m] * (y_variance + mean * mean)
        variance += mixture["weight"][m] * math.exp(2 * (mean + y_variance))
    return first, second - first * first, variance


@inner
def _is_stalled(state: Record, move: Record) -> bool:
    if move["change"] or move["range"]:
        state["zeros"] = 0.0
        return False
    if not state["observed"]:
        return True
    state["zeros"] += 1
    deviation = math.sqrt(state["variance"]) * move["scale"]
    chance = min(move["tick"] / (2 * deviation), _MAX_ZERO_CHANCE)
    if state["skipped"] or (state["zeros"] > 1 and chance ** state["zeros"] < _STALL_CHANCE):
        state["skipped"] += move["scale"] ** 2
        return True
    return False


@inner
def _judge(state: Record, change: float, value: float) -> int:
    """A crash and a bad price look alike at first. What follows tells them apart."""
    on_trial = state["suspect"] != 0
    if on_trial:
        state["since"] += 1
        state["squares_since"] += value * value / state["calm_variance"]
        undone = state["since"] <= _TRIAL_BARS[0] and abs(change / state["suspect"] + 1) < 0.25
        calm = state["since"] >= _TRIAL_BARS[0] and state["squares_since"] < _CALM * state["since"]
        if undone or calm:
            _keep_calm_belief(state, restore=True)
        storm = not undone and state["squares_since"] > _STORM * max(state["since"], 3)
        if storm:
            unsettle(state["mixture"], SLOW, _STORM_Y_VARIANCE)
        if undone or calm or storm or state["since"] >= _TRIAL_BARS[1]:
            state["suspect"] = 0.0
        if undone:
            return DISCARDED

    deviations = abs(value) / math.sqrt(state["variance"])
    settled = state["observed"] >= _SETTLED
    implausible = abs(change) > _LEAST_IMPLAUSIBLE_CHANGE and deviations > (
        _IMPLAUSIBLE if settled else _SUSPECT
    )
    if not implausible and not (settled and deviations > _SUSPECT):
        return USED
    # A second such move in a row, and not the way back, means that the market has changed.
    repeated = on_trial and state["since"] == 1
    _keep_calm_belief(state, restore=False)
    state["suspect"], state["calm_variance"] = change, state["variance"]
    state["since"] = state["squares_since"] = 0.0
    return DISCARDED if implausible and not repeated else PROVISIONAL


@inner
def _keep_calm_belief(state: Record, restore: bool) -> None:
    mixture = state["mixture"]
    for m in range(MAX_MEMBERS):
        if restore:
            mixture["trend"][m] = state["calm_trend"][m]
        state["calm_trend"][m] = mixture["trend"][m]
        for i in range(SIZE):
            if restore:
                mixture["mean"][m, i] = state["calm_mean"][m, i]
            state["calm_mean"][m, i] = mixture["mean"][m, i]
    if restore:
        state["variance"] = state["calm_variance"]


@inner
def _variance_seen(state: Record, value: float, span: float, tick: float) -> tuple[float, float]:
    """The bar's own estimate of its variance, and how many squared returns that is worth."""
    square, variance = value * value, state["variance"]
    if not abs(value) * 1.0001 < span < _SUSPECT * math.sqrt(variance) + 2 * abs(value):
        # A close that did not change moved by less than half a tick.
        return square or min(tick * tick / 12, variance), 1.0
    # Parkinson's estimate, scaled to the returns because few trades make a range too narrow.
    ranged = (1 - _RETURN_SHARE) * span * span / (4 * math.log(2)) + _RETURN_SHARE * square
    state["sum_squares"] = _RANGE_MEMORY * state["sum_squares"] + min(square / variance, 25.0)
    state["sum_ranges"] = _RANGE_MEMORY * state["sum_ranges"] + min(ranged / variance, 25.0)
    ratio = (state["sum_squares"] + _RANGE_PRIOR) / (state["sum_ranges"] + _RANGE_PRIOR)
    return ranged * ratio, _RANGE_DEGREES
