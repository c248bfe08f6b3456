"""A crash and a bad price look alike at first. The rest of the bar and the next few tell which."""

import math

import numpy as np

from streamvol.model.jit import Record, inner

# The last suspect return, the variance forecast before it, and what has been seen since.
TRIAL = np.dtype(
    [
        *((name, "<f8") for name in ("change", "variance", "since", "squares")),
        *((name, "<i8") for name in ("witness", "verdict")),
        ("storm", "<i8"),  # Bars until calm can again take a return back.
    ]
)

# What was made of a return.
USED = 0
PROVISIONAL = 1  # Far out: believed, though it may be taken back.
DISCARDED = 2  # No move of the market: a wild price or a split.
UNDONE = 3  # The way back from a bad price. Neither was a move.
STALLED = 4  # No trade, or no more than a halt.

# What shows that a suspect return was traded.
NO_WITNESS, BY_PRICES, BY_VOLUME = range(3)

# What a return decides of the one on trial.
STANDS, REVERSED, CALM, STORM = range(4)

# Sources for all constants: docs/filter.md, "Constants".
SUSPECT_DEVIATIONS = 7.0
_IMPLAUSIBLE_DEVIATIONS = 40.0
_LEAST_IMPLAUSIBLE_CHANGE = 0.2  # A peg that breaks is real, however many deviations it is.
_WILD_CHANGE = math.log(3)
_SPLIT_DEVIATIONS = 4.0  # How far a split's return may lie from its ratio.
_TRADED_SHARE, _TRADED_DEVIATIONS = 0.5, 5.0  # A bar's own prices span one or the other.
_WAY_BACK = 0.25  # It misses the suspect return's size by at most this share.
_SHORTEST_TRIAL, _LONGEST_TRIAL = 3, 10
_CALM_SQUARE, _STORM_SQUARE = 2.0, 16.0  # Mean squared deviations of the bars that follow.


@inner
def review(trial: Record, move: Record, scale: float) -> int:
    """Hear one more return. CALM is given only where it takes the suspect one back."""
    trial["storm"] = max(trial["storm"] - 1, 0)
    if not trial["change"]:
        trial["since"] = 0.0
        return STANDS
    trial["since"] += 1
    trial["squares"] += (move["change"] / scale) ** 2 / trial["variance"]
    since, outcome = trial["since"], STANDS
    back = since <= _SHORTEST_TRIAL and abs(move["change"] / trial["change"] + 1) < _WAY_BACK
    # A bad tick stretches its own bar's range too, but the next bar opens where the price truly is.
    real = trial["witness"] == BY_VOLUME or (
        trial["witness"] == BY_PRICES
        and abs(trial["change"]) < _WILD_CHANGE
        and _is_traded(move, scale * math.sqrt(trial["variance"]))
    )
    if back and not real:
        outcome = REVERSED
    elif trial["squares"] > _STORM_SQUARE * max(since, _SHORTEST_TRIAL):
        outcome, trial["storm"] = STORM, _LONGEST_TRIAL
    elif since >= _SHORTEST_TRIAL and trial["squares"] < _CALM_SQUARE * since:
        outcome = CALM
    if outcome != STANDS or since >= _LONGEST_TRIAL:
        trial["change"] = 0.0
    doubted = trial["verdict"] == PROVISIONAL and not (trial["witness"] or trial["storm"])
    return STANDS if outcome == CALM and not doubted else outcome


@inner
def accuse(
    trial: Record, move: Record, scale: float, variance: float, settled: bool, surge: bool
) -> int:
    """Judge a return, and open a trial if it is far out. `surge` is one in the bar's volume."""
    size, deviation = abs(move["change"]), scale * math.sqrt(variance)
    large = size > _LEAST_IMPLAUSIBLE_CHANGE
    if size <= SUSPECT_DEVIATIONS * deviation or not (settled or large):
        return USED
    witness = BY_VOLUME if surge else BY_PRICES if _is_traded(move, deviation) else NO_WITNESS
    # With no prices of its own to deny the move, a bar passes for a split only at a split's ratio.
    ratio = round(2 * math.exp(min(size, _WILD_CHANGE))) / 2
    split = size > _WILD_CHANGE or abs(size - math.log(ratio)) < _SPLIT_DEVIATIONS * deviation
    unreal = witness == NO_WITNESS and (move["traded"] > 0 or split)
    implausible = not settled or (unreal and large and size > _IMPLAUSIBLE_DEVIATIONS * deviation)
    # A second such move in a row, and not the way back, means that the market has changed.
    repeated = trial["since"] == 1
    trial["change"], trial["variance"], trial["witness"] = move["change"], variance, witness
    trial["since"] = trial["squares"] = 0.0
    trial["verdict"] = DISCARDED if implausible and not repeated else PROVISIONAL
    return int(trial["verdict"])


@inner
def _is_traded(move: Record, deviation: float) -> bool:
    least = min(_TRADED_SHARE * abs(move["change"]), _TRADED_DEVIATIONS * deviation)
    return bool(move["traded"] > least)
