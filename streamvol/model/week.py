"""Patterns over the week, learned as bars arrive: by day, and for intraday bars by hour too.

A pattern is a row of cells. A cell's weight is its bars' variance over that of an ordinary bar.
"""

import math

import numpy as np
from numpy.typing import NDArray

from streamvol.model.jit import Record, inner

Cells = NDArray[np.float32]

# The rows of a pattern. EXCESS is the weight less one, so that zeros are no pattern.
SIZE, SQUARE, COUNT, EXCESS = range(4)
ROWS = 4

WEEKDAYS = np.dtype(
    [
        ("cells", "<f4", (ROWS, 7)),
        *((name, "<f8") for name in ("days", "usual")),  # The size of the last few days.
        *((name, "<f8") for name in ("today", "bars_today")),  # An intraday series' sizes so far.
    ]
)

# Sources for all constants: docs/background/filter.md, "Constants".
WEEKS_MEMORY = 150
_USUAL_MEMORY = 10  # Days.
_MAX_SIZE = 4.0
_LEAST_COUNT = 4
_CHANCE_ERRORS = 1.5  # Differences between cells count from this many standard errors.
_SPIKE = 10.0  # One cell speaks for itself with a square of this many times its noise.
_LEAST_SIZE = 0.3


@inner
def learn_weekday(weekdays: Record, weekday: int, size: float) -> None:
    """Take a day's volatility, from which the pattern so far has been divided out."""
    cells = weekdays["cells"][:]
    if weekdays["usual"]:
        size = min(size, _MAX_SIZE * weekdays["usual"])
    if weekdays["days"] == _USUAL_MEMORY and weekdays["usual"]:
        learn_cell(cells, weekday, size / weekdays["usual"], WEEKS_MEMORY)
        shrink_cells(cells)
    weekdays["days"] = min(weekdays["days"] + 1, _USUAL_MEMORY)
    weekdays["usual"] += (size - weekdays["usual"]) / weekdays["days"]


@inner
def learn_cell(cells: Cells, cell: int, size: float, memory: int) -> None:
    size = min(size, _MAX_SIZE) * math.sqrt(1 + np.float64(cells[EXCESS, cell]))
    count = min(np.float64(cells[COUNT, cell]) + 1, memory)
    mean, square = np.float64(cells[SIZE, cell]), np.float64(cells[SQUARE, cell])
    cells[SIZE, cell], cells[COUNT, cell] = mean + (size - mean) / count, count
    cells[SQUARE, cell] = square + (size * size - square) / count


@inner
def shrink_cells(cells: Cells) -> None:
    """Make the weights anew, keeping only what stands out from the noise (empirical Bayes)."""
    used = total = mean = square = within = 0.0
    for cell in range(cells.shape[1]):
        size, count = np.float64(cells[SIZE, cell]), np.float64(cells[COUNT, cell])
        if count >= _LEAST_COUNT:
            used, total = used + 1, total + count
            mean, square = mean + count * size, square + count * size * size
            within += count * np.float64(cells[SQUARE, cell])
    if used < 2 or not mean > 0 or not within > square:
        return
    mean /= total
    noise = (within - square) / (total - used) / mean**2  # Of one bar.
    chance = (used - 1) * noise * (1 + _CHANCE_ERRORS * math.sqrt(2 / (used - 1)))
    signal = max(square / mean**2 - total - chance, 0.0) / total

    summed = 0.0
    for cell in range(cells.shape[1]):
        count, weight = np.float64(cells[COUNT, cell]), 1.0
        if count >= _LEAST_COUNT:
            detail, error = np.float64(cells[SIZE, cell]) / mean - 1, noise / count
            own = max(signal, detail * detail - _SPIKE * error)
            weight = max(1 + detail * own / (own + error), _LEAST_SIZE) ** 2
            summed += count * weight
        cells[EXCESS, cell] = weight
    for cell in range(cells.shape[1]):
        used = cells[COUNT, cell] >= _LEAST_COUNT
        cells[EXCESS, cell] = np.float64(cells[EXCESS, cell]) * total / summed - 1 if used else 0.0
