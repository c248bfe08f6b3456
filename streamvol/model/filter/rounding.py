"""A tick that is large beside the moves: the close flickers, and little of that lasts.

One close is rounded much as the last was, so neighbouring returns do not show it, as they do a
bounce. It shows in how near the close stays to its own moving average. Sizes here are in ticks.
"""

import math

import numpy as np

from streamvol.model.jit import Record, inner

ROUNDING = np.dtype(
    [
        ("tick", "<f8"),  # As a change, or 0 unless the last bar was coarse.
        ("gap", "<f8"),  # Between the close and its moving average.
        *((name, "<f8") for name in ("bars", "square", "gap_square")),  # A count, and two means.
        ("small_square", "<f8"),  # The mean of those squared returns that were 0 or 1.
        ("lasting", "<f8"),  # The variance that one bar adds for good.
        ("weight", "<f8"),  # How far all this counts. It is 0 unless `lasting` is small.
    ]
)

# Sources for all constants: docs/background/filter.md, "Constants".
_SPAN = 32  # Bars: the memory of the moving average.
_MEMORY, _SMALL_MEMORY, _PRIOR_BARS = 2000, 200, 8
_MOST_STEPS = 500  # A return that spans more bars counts as this many.
_MAX_TICKS = 8.0
_LEAST_LASTING, _FULL_LASTING, _MOST_LASTING = 1e-6, 0.15, 0.3
_ROUNDING_VARIANCE = 1 / 6  # Of two closes, each off by up to half a tick.
_FLICKER_RATE = 23.0  # So that a slow walk's flicker is its mean size, √(2/π) deviations.
_MAX_PLAIN_SHARE = 0.5
_ESCAPE_RATE = 2.5  # Half of π²/2, the rate at which a walk leaves a tick's width.


@inner
def is_flicker(move: Record) -> bool:
    """Say whether a coarse close has moved by one tick at most."""
    return bool(move["coarse"] and abs(move["change"]) < 1.5 * move["tick"])


@inner
def learn_rounding(rounding: Record, move: Record) -> None:
    if not move["coarse"]:
        rounding["tick"] = rounding["weight"] = 0.0
        return
    if not rounding["bars"]:
        rounding["bars"], rounding["gap_square"] = _PRIOR_BARS, _SPAN * _MOST_LASTING
        rounding["lasting"] = rounding["square"] = rounding["small_square"] = _MOST_LASTING
    for _ in range(1, min(int(move["bars"]), _MOST_STEPS)):
        _add_return(rounding, 0.0)
    _add_return(rounding, min(max(np.rint(move["change"] / move["tick"]), -_MAX_TICKS), _MAX_TICKS))
    weight = (_MOST_LASTING - rounding["lasting"]) / (_MOST_LASTING - _FULL_LASTING)
    rounding["tick"], rounding["weight"] = move["tick"], min(max(weight, 0.0), 1.0)


@inner
def _add_return(rounding: Record, ticks: float) -> None:
    bars = rounding["bars"] = min(rounding["bars"] + 1, _MEMORY)
    gap = rounding["gap"] = (1 - 1 / _SPAN) * rounding["gap"] + ticks
    rounding["square"] += (ticks * ticks - rounding["square"]) / bars
    rounding["gap_square"] += ((2 - 1 / _SPAN) * gap * gap - rounding["gap_square"]) / bars
    if abs(ticks) <= 1:
        miss = ticks * ticks - rounding["small_square"]
        rounding["small_square"] += miss / min(bars, _SMALL_MEMORY)
    # The two means differ by what the span's later bars add. Each bar takes a step to that root.
    expected = (_SPAN - 1) * rounding["lasting"] + _later_flicker(rounding, _SPAN)
    seen = max(rounding["gap_square"] - rounding["square"], expected / 2)
    lasting = min(rounding["lasting"] * seen / expected, rounding["square"])
    rounding["lasting"] = max(lasting, _LEAST_LASTING)


@inner
def smoothing(rounding: Record, move: Record) -> float:
    """Give how far a bar's size is replaced by the usual one.

    Flicker comes in runs, while the price is near the edge of a tick. They are no volatility.
    """
    if not (rounding["weight"] and is_flicker(move)):
        return 0.0
    return float(rounding["weight"] * (1 - rounding["lasting"] / _MOST_LASTING))


@inner
def passing_share(rounding: Record, bounce: float, variance: float) -> float:
    """Give the share of one bar's `variance` that does not add up, given that of the bounce."""
    if not rounding["tick"]:
        return bounce
    squared_ticks = variance / rounding["tick"] ** 2
    plain = max(bounce, min(_ROUNDING_VARIANCE / squared_ticks, _MAX_PLAIN_SHARE))
    noise = max(rounding["square"] - rounding["lasting"], 0.0)
    # The noise does not grow with the volatility, so in a crash it is a small share.
    measured = min(
        noise / (noise + rounding["lasting"]), (noise + _ROUNDING_VARIANCE) / squared_ticks
    )
    return float(plain + rounding["weight"] * (measured - plain))


@inner
def flicker_variance(rounding: Record, bars: int) -> float:
    """Give the variance that rounding adds to the sum of these bars, beyond that in the first."""
    if not rounding["weight"]:
        return 0.0
    return float(rounding["weight"] * _later_flicker(rounding, bars) * rounding["tick"] ** 2)


@inner
def chance_of_no_move(rounding: Record) -> float:
    """Give the chance that a long run of equal closes goes on, if the tick is the only cause."""
    return math.exp(-_ESCAPE_RATE * rounding["lasting"]) if rounding["weight"] else 0.0


@inner
def _later_flicker(rounding: Record, bars: int) -> float:
    """A price that truly moves in steps shows no flicker in one bar, and is given none later."""
    first = _flicker(rounding["lasting"])
    shown = min(max((rounding["square"] - rounding["lasting"]) / first, 0.0), 1.0)
    return float(shown * (_flicker(bars * rounding["lasting"]) - first))


@inner
def _flicker(variance: float) -> float:
    """Give what rounding adds to the variance of a random walk's step."""
    return _ROUNDING_VARIANCE / math.sqrt(1 + 1 / (_FLICKER_RATE * variance))
