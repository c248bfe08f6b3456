"""The candidates: draws of a window's Wiener increments, made once and reused for every bar."""

import numpy as np
from numpy.typing import NDArray

from streamvol.model.models import Floats

# Candidates in a leaf, and boxes in a block. A constant, so that the loops over it vectorise.
WIDTH = 64


def draw_candidates(seed: int, iterations: int, window: int, bar: int = 0) -> Floats:
    """|ε|, a candidate in each row. Bar 0 is the fixed set; other bars get their own draws."""
    # NumPy promises that RandomState's numbers never change, and promises that of no other.
    generator = np.random.RandomState([*divmod(seed, 2**32), *divmod(bar, 2**32)])
    return np.abs(generator.standard_normal((iterations, window)))


def similar_leaves(sizes: Floats) -> NDArray[np.int64]:
    """Deal the candidates into rows of `WIDTH` whose steps of ln|ε| are alike.

    These are the leaves of a k-d tree, in order, so each run of `WIDTH` leaves is alike too.
    """
    steps = np.ascontiguousarray(np.diff(np.log(sizes), axis=1).T, dtype=np.float32)
    order = np.arange(len(sizes))
    pending = [(0, len(order))]
    while pending:
        start, stop = pending.pop()
        if stop - start <= WIDTH:
            continue
        unit = WIDTH**2 if stop - start > WIDTH**2 else WIDTH
        half = max(1, round((stop - start) / unit / 2)) * unit
        members = order[start:stop]
        sample = steps[:, members[:: max(1, len(members) // 256)]]
        spread = np.square(sample - sample.mean(axis=1, keepdims=True)).sum(axis=1)
        order[start:stop] = members[np.argpartition(steps[spread.argmax(), members], half)]
        pending += [(start, start + half), (start + half, stop)]
    return filled_leaves(order)


def filled_leaves(order: NDArray[np.int64]) -> NDArray[np.int64]:
    """Rows of `WIDTH` candidates. The last is filled up with repeats."""
    return np.pad(order, (0, -len(order) % WIDTH), mode="edge").reshape(-1, WIDTH)
