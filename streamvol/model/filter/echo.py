"""A company's price jumps overnight when it reports, and it reports again 13 weeks later.

Each jump adds variance, its *echo*, to the days near its next four quarters. How much is learned
for each series, so the jumps of a fund or a currency soon add nothing.
"""

import math

import numpy as np

from streamvol.model.jit import Record, inner

_JUMPS = 12  # The latest are kept.

ECHO = np.dtype(
    [
        *((name, "<i8") for name in ("jumps", "latest")),  # How many so far; the last one's day.
        *((name, "<f8") for name in ("nights", "usual", "came", "foretold")),
        ("day", "<i4", (_JUMPS,)),
        ("size", "<f4", (_JUMPS,)),
    ]
)

# Sources for all constants: docs/background/filter.md, "Constants".
_QUARTER = 91
_QUARTERS = (1.0, 0.9, 0.8, 1.3)
_DAYS_OFF = {0: 1.0, -1: 0.15, 1: 0.25, 2: 0.2, -7: 0.2, 7: 0.35}
_NEAR, _NEAR_DAYS = 0.04, 8  # For the other days near a quarter's end.
_QUIET_DAYS = 14  # After a jump, the report that was due has come.
_NIGHTS_MEMORY, _LEAST_NIGHTS = 250, 20
_LEAST_USUAL, _MOST_USUAL = 0.1, 2.0  # A night's squared return, in days' variances.
_MAX_JUMP = 5.0  # In a day's deviations.
_MAX_EXCESS = 50.0
_GAIN_PRIOR, _GAIN_MEMORY, _MAX_GAIN = 15.0, 0.9995, 3.0


def _summed_kernel() -> np.ndarray:
    """Sum the echo of a unit jump, up to each number of days after it."""
    kernel = np.zeros(len(_QUARTERS) * _QUARTER + _NEAR_DAYS + 1)
    for quarter, share in enumerate(_QUARTERS, 1):
        for off in range(-_NEAR_DAYS, _NEAR_DAYS + 1):
            kernel[quarter * _QUARTER + off] = share * _DAYS_OFF.get(off, _NEAR)
    return kernel.cumsum()


_SUMMED = _summed_kernel()
_LAST_LAG = len(_SUMMED) - 1


@inner
def has_echoes(echo: Record, day: int) -> bool:
    """Say whether any jump is recent enough to add variance after this day."""
    return bool(echo["jumps"] and day - echo["latest"] < _LAST_LAG)


@inner
def echoes_until(echo: Record, day: int) -> float:
    """Sum the echoes up to this day. Only differences of such sums mean anything."""
    day, total = max(day, echo["latest"] + _QUIET_DAYS), 0.0
    for i in range(min(echo["jumps"], _JUMPS)):
        total += np.float64(echo["size"][i]) * _SUMMED[min(day - echo["day"][i], _LAST_LAG)]
    return total


@inner
def echo_gain(echo: Record, first_guess: float) -> float:
    """Estimate the variance that a unit of echo adds, in days' variances."""
    gain = (echo["came"] + _GAIN_PRIOR * first_guess) / (echo["foretold"] + _GAIN_PRIOR)
    return float(min(max(gain, 0.0), _MAX_GAIN))


@inner
def learn_echo(
    echo: Record, day: int, due: float, excess: float, night: float, threshold: float
) -> None:
    """Learn the echoes' gain from a day, and keep its night if that was a jump.

    `excess` is the day's squared return less its forecast, and `night` its night's square. Both are
    in days' variances. `due` is the echo that fell on the day.
    """
    weight = due / (1 + due)
    echo["came"] = _GAIN_MEMORY * echo["came"] + weight * min(excess, _MAX_EXCESS)
    echo["foretold"] = _GAIN_MEMORY * echo["foretold"] + weight * due
    if echo["nights"] >= _LEAST_NIGHTS and night > threshold * max(echo["usual"], _LEAST_USUAL):
        place = echo["jumps"] % _JUMPS
        echo["day"][place], echo["size"][place] = day, min(math.sqrt(night), _MAX_JUMP)
        echo["jumps"], echo["latest"] = echo["jumps"] + 1, day
    echo["nights"] = min(echo["nights"] + 1, _NIGHTS_MEMORY)
    echo["usual"] += (min(night, _MOST_USUAL) - echo["usual"]) / echo["nights"]
