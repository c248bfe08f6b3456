"""The candidates: draws of a window's Wiener increments, made once and reused for every bar."""

import numpy as np
from numpy.typing import NDArray

from streamvol.model.models import Floats


def draw_candidates(seed: int, iterations: int, window: int, bar: int = 0) -> Floats:
    """|ε|, a candidate in each row. Bar 0 is the fixed set; other bars get their own draws."""
    # NumPy promises that RandomState's numbers never change, and promises that of no other.
    generator = np.random.RandomState([*divmod(seed, 2**32), *divmod(bar, 2**32)])
    return np.abs(generator.standard_normal((iterations, window)))


def similar_leaves(steps: Floats, width: int) -> NDArray[np.int64]:
    """Deal the candidates into rows of `width` whose `steps` of ln|ε|, a column each, are alike.

    These are the leaves of a k-d tree, in order, so each run of `width` leaves is alike too, and
    each run of `width` runs.
    """
    order, by_axis = np.arange(steps.shape[1]), np.ascontiguousarray(steps, dtype=np.float32)
    pending = [(0, len(order))]
    while pending:
        start, stop = pending.pop()
        if stop - start == width**2:
            order[start:stop] = _halved(by_axis, order[start:stop], width)
        if stop - start <= width or stop - start == width**2:
            continue
        unit = max(width**power for power in (1, 2, 3) if width**power < stop - start)
        half = max(1, round((stop - start) / unit / 2)) * unit
        members = order[start:stop]
        sample = by_axis[:, members[:: max(1, len(members) // 256)]]
        spread = np.square(sample - sample.mean(axis=1, keepdims=True)).sum(axis=1)
        order[start:stop] = members[np.argpartition(by_axis[spread.argmax(), members], half)]
        pending += [(start, start + half), (start + half, stop)]
    return filled_leaves(order, width)


def _halved(
    by_axis: NDArray[np.float32], members: NDArray[np.int64], width: int
) -> NDArray[np.int64]:
    """The same for a run of even halves, whose splits at one depth can all be made at once."""
    runs = members[np.newaxis]
    while runs.shape[1] > width:
        points, half = by_axis.take(runs, axis=1), runs.shape[1] // 2
        widest = points[points.var(axis=2).argmax(axis=0), np.arange(len(runs))]
        runs = np.take_along_axis(runs, widest.argpartition(half), axis=1).reshape(-1, half)
    return runs.ravel()


def filled_leaves(order: NDArray[np.int64], width: int) -> NDArray[np.int64]:
    """Rows of `width` candidates. The last is filled up with repeats."""
    return np.pad(order, (0, -len(order) % width), mode="edge").reshape(-1, width)
