"""The outlier test, which tells a crash from a bad price.

The two look alike at first. The bar's own prices or volume may confirm the move, and the next few
returns show whether it was reversed, stood alone, or began a new regime.
"""

import math

import numpy as np

from streamvol.model.filter.rounding import is_flicker
from streamvol.model.jit import Record, inner

# The last suspect return, the variance forecast before it, and the returns since: their number and
# their summed squares. Field names are stored, so they stay where the code has other words:
# "witness" is the confirmation, "verdict" the treatment, and "storm" the bars for which a regime
# change still holds. In a series' state, this record is the field "trial".
OUTLIER_TEST = np.dtype(
    [
        *((name, "<f8") for name in ("change", "variance", "since", "squares")),
        *((name, "<i8") for name in ("witness", "verdict", "storm")),
        ("spiky", "<i8"),  # The bars for which a further spike counts as real.
    ]
)

# The treatment of a return.
USED = 0
PROVISIONAL = 1  # An outlier that is used, though it may be taken back.
DISCARDED = 2  # No move of the market: a wild price or a split.
UNDONE = 3  # The reversal of a bad price. Neither was a move.
STALLED = 4  # No trade, or no more than a halt.

# The confirmation that a suspect return was traded.
UNCONFIRMED, CONFIRMED_BY_PRICES, CONFIRMED_BY_VOLUME = range(3)

# What the returns after a suspect one show.
NO_FINDING, REVERSED, ISOLATED, REGIME_CHANGE = range(4)

# Sources for all constants: docs/background/filter.md, "Constants".
SUSPECT_DEVIATIONS = 7.0
_IMPLAUSIBLE_DEVIATIONS = 40.0
_LEAST_IMPLAUSIBLE_CHANGE = 0.2  # A peg that breaks is real, however many deviations it is.
_WILD_CHANGE = math.log(3)
_SPLIT_DEVIATIONS = 4.0  # How far a split's return may lie from its ratio.
_TRADED_SHARE, _TRADED_DEVIATIONS = 0.5, 5.0  # A bar's own prices span one or the other.
_REVERSAL_TOLERANCE = 0.25  # A reversal misses the suspect return's size by at most this share.
_MIN_REVIEW_BARS, _MAX_REVIEW_BARS = 3, 10
_SPIKE_MEMORY = 500  # Bars.
_CALM_SQUARE, _REGIME_SQUARE = 2.0, 16.0  # Mean squared deviations of the bars that follow.


@inner
def review_outlier(test: Record, move: Record, scale: float) -> int:
    """Add a return to the review of the last suspect one, and return the finding.

    The finding is ISOLATED only if the suspect return is to be taken back.
    """
    test["storm"], test["spiky"] = max(test["storm"] - 1, 0), max(test["spiky"] - 1, 0)
    if not test["change"]:
        test["since"] = 0.0
        return NO_FINDING
    test["since"] += 1
    test["squares"] += (move["change"] / scale) ** 2 / test["variance"]
    since, confirmation, finding = test["since"], test["witness"], NO_FINDING
    reverses = abs(move["change"] / test["change"] + 1) < _REVERSAL_TOLERANCE
    # A bad tick stretches its own bar's range too, but the next bar opens where the price truly is.
    was_traded = confirmation == CONFIRMED_BY_VOLUME or (
        confirmation == CONFIRMED_BY_PRICES
        and (abs(test["change"]) < _WILD_CHANGE or move["absolute"] != 0)
        and _prices_confirm(move, scale * math.sqrt(test["variance"]))
    )
    if since <= _MIN_REVIEW_BARS and reverses and not was_traded:
        finding = REVERSED
    elif test["squares"] > _REGIME_SQUARE * max(since, _MIN_REVIEW_BARS):
        finding, test["storm"] = REGIME_CHANGE, _MAX_REVIEW_BARS
    elif since >= _MIN_REVIEW_BARS and test["squares"] < _CALM_SQUARE * since:
        finding = ISOLATED
    if finding != NO_FINDING or since >= _MAX_REVIEW_BARS:
        test["change"] = 0.0
    is_supported = confirmation != UNCONFIRMED or test["storm"] > 0
    if finding == ISOLATED and (is_supported or test["verdict"] != PROVISIONAL):
        return NO_FINDING
    # A power price truly spikes and comes back. Spikes that recur are the market's, and stay in.
    if finding == REVERSED and move["absolute"]:
        recurs, test["spiky"] = test["spiky"] > 0, _SPIKE_MEMORY
        return NO_FINDING if recurs else finding
    return finding


@inner
def detect_outlier(
    test: Record, move: Record, scale: float, variance: float, burnt_in: bool, volume_surges: bool
) -> int:
    """Choose a return's treatment, and start a review if it is an outlier."""
    size, deviation = abs(move["change"]), scale * math.sqrt(variance)
    # An absolute change is no ratio of prices, so it is never taken for a split or a wild price.
    large = size > _LEAST_IMPLAUSIBLE_CHANGE and not move["absolute"]
    if size <= SUSPECT_DEVIATIONS * deviation or not (burnt_in or large) or is_flicker(move):
        return USED
    confirmation = UNCONFIRMED
    if volume_surges:
        confirmation = CONFIRMED_BY_VOLUME
    elif _prices_confirm(move, deviation):
        confirmation = CONFIRMED_BY_PRICES
    # With no prices of its own to deny the move, a bar passes for a split only at a split's ratio.
    ratio = round(2 * math.exp(min(size, _WILD_CHANGE))) / 2
    split = size > _WILD_CHANGE or abs(size - math.log(ratio)) < _SPLIT_DEVIATIONS * deviation
    untraded = confirmation == UNCONFIRMED and (move["traded"] > 0 or split)
    extreme = large and size > _IMPLAUSIBLE_DEVIATIONS * deviation
    implausible = not burnt_in or (untraded and extreme)
    # A second such move in a row, if it is no reversal, means that the market has changed.
    repeated = test["since"] == 1
    test["change"], test["variance"], test["witness"] = move["change"], variance, confirmation
    test["since"] = test["squares"] = 0.0
    test["verdict"] = DISCARDED if implausible and not repeated else PROVISIONAL
    return int(test["verdict"])


@inner
def _prices_confirm(move: Record, deviation: float) -> bool:
    """Say whether a bar's own prices span enough of its return to show that it was traded."""
    least = min(_TRADED_SHARE * abs(move["change"]), _TRADED_DEVIATIONS * deviation)
    return bool(move["traded"] > least)
