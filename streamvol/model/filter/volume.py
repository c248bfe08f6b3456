"""Volume against its own recent level, in the units of log-volatility.

Each series learns how far its volume goes with the size of its bars, so one whose volume is noise,
or a constant, is not moved by it.
"""

import math

import numpy as np

from streamvol.model.jit import Record, inner

VOLUME = np.dtype(
    [(name, "<f8") for name in ("bars", "level", "pairs", "size", "variance", "covariance")]
)

# Sources for all constants: docs/background/filter.md, "Constants".
_MAX_SURPRISE = 2.5
_LEAST_MEMORY = 10.0  # Bars.
_SLOPE_PRIOR, _SLOPE_MEMORY = 20, 1000  # Bars.
_LEAST_VARIANCE = 0.01
_SIZE_FLOOR = 0.05  # Of a squared deviation, so that a bar without a move has a log.
_SURGE, _SURGE_DEVIATIONS = math.log(3), 3.0


@inner
def is_surge(volume: Record, move: Record) -> bool:
    """Say whether far more was traded than usual, and than a split of this size would explain."""
    if not move["has_volume"] or volume["bars"] < _LEAST_MEMORY:
        return False
    by_split = 0.0 if move["absolute"] else max(-move["change"], 0.0)
    surprise = move["volume"] - volume["level"] - by_split
    return bool(surprise > max(_SURGE, _SURGE_DEVIATIONS * math.sqrt(volume["variance"])))


@inner
def volume_news(volume: Record, move: Record, square: float, memory: float) -> float:
    """Learn from a bar's volume, and return the log size that it predicts.

    `square` is the bar's variance over its forecast.
    """
    if not volume["bars"]:
        volume["level"] = move["volume"]
    surprise = min(max(move["volume"] - volume["level"], -_MAX_SURPRISE), _MAX_SURPRISE)
    move["volume_surprise"] = surprise
    volume["bars"] += 1
    volume["level"] += surprise / min(volume["bars"], max(memory, _LEAST_MEMORY))

    volume["pairs"] = min(volume["pairs"] + 1, _SLOPE_MEMORY)
    size = math.log(square + _SIZE_FLOOR) / 2 - volume["size"]
    volume["size"] += size / volume["pairs"]
    volume["variance"] += (surprise * surprise - volume["variance"]) / volume["pairs"]
    volume["covariance"] += (surprise * size - volume["covariance"]) / volume["pairs"]
    slope = max(volume["covariance"], 0.0) / (volume["variance"] + _LEAST_VARIANCE)
    return float(min(slope, 1.0) * volume["pairs"] / (volume["pairs"] + _SLOPE_PRIOR) * surprise)
