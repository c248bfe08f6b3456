"""The search for any model: a vectorised scan that drops a leaf once all of it has lost."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamvol.model.models import Floats, Model, Params, compile_for

WIDTH = 64  # Candidates in a leaf. A constant, so that the loops over it vectorise.


class Leaves(NamedTuple):
    inverse_sizes: Floats  # [bar of the window, leaf, candidate]
    squares: Floats  # Σ ε², [leaf, candidate]
    members: NDArray[np.int64]  # Their numbers, [leaf, candidate]


def build_leaves(sizes: Floats, members: NDArray[np.int64]) -> Leaves:
    inverse = np.ascontiguousarray((1 / sizes)[members].transpose(2, 0, 1))
    return Leaves(inverse, np.square(sizes).sum(axis=1)[members], members)


@cache
def scan_for(model: Model) -> Callable[[Leaves, Floats, Floats, NDArray[np.int64]], None]:
    """A kernel that does for any model what an index does for a shipped one."""
    f_inverse, g, h = model.f_inverse, model.g, model.h

    def scan(leaves: Leaves, windows: Floats, params: Floats, winners: NDArray[np.int64]) -> None:
        inverse_sizes, squares, members = leaves
        y, cost = np.empty(WIDTH), np.empty(WIDTH)
        for row in range(len(windows)):
            p = Params(params[row, 0], params[row, 1], params[row, 2], 0.0)
            best, winner = math.inf, 0
            for leaf in range(len(members)):
                size = windows[row, 0]
                for i in range(WIDTH):
                    y[i] = f_inverse(size * inverse_sizes[0, leaf, i], p)
                    cost[i] = squares[leaf, i]
                # cost = Σ ε² + Σ ((ΔY + g(Y)) / h(Y))², and no term is negative.
                for j in range(1, windows.shape[1]):
                    size, contenders = windows[row, j], 0
                    for i in range(WIDTH):
                        earlier, later = y[i], f_inverse(size * inverse_sizes[j, leaf, i], p)
                        total = cost[i] + ((later - earlier + g(earlier, p)) / h(earlier, p)) ** 2
                        y[i], cost[i] = later, total
                        contenders += total <= best
                    if contenders == 0:
                        break
                else:
                    for i in range(WIDTH):
                        if cost[i] < best or (cost[i] == best and members[leaf, i] < winner):
                            best, winner = cost[i], members[leaf, i]
            winners[row] = winner

    return compile_for(model, scan, allocates=True)
