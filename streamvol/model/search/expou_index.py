"""The tree's bounds for expOU, whose search is a nearest-neighbour query.

With u = ln|ε|, a = ln(|r| / m) and φ = 1 - α, a candidate's cost is

    k² cost = k² Σ ε² + Σ (d_j - (u_{j+1} - φ u_j))²,    d_j = a_{j+1} - φ a_j

Since u_{j+1} - φ u_j = Δu_j + α u_j, a box that holds ranges of Δu and u, and the least ‖ε‖,
bounds the cost of all its candidates for any α and k. Neighbouring Δu are correlated, so boxes
lie along the principal axes, where a query meets a third fewer.

A query waits much for memory, so the index is rounded to 16 bits. That only rules candidates out,
with room for the rounding; float64 settles near ties.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamvol.model.direct_call import DirectCall
from streamvol.model.jit import inlined, inner, kernel
from streamvol.model.models import Floats
from streamvol.model.search.candidates import similar_leaves
from streamvol.model.search.lanes import (
    LANES,
    Blocks,
    Lanes,
    Singles,
    cheapest,
    lane,
    lanes_at,
    larger,
    within,
)
from streamvol.model.search.tree import LEAVES, Best, build_levels, tree_search

_MOST_UNITS = 2**15 - 1

# Several times what float32 can lose, on a term's inputs and on the sum.
_TERM_ERROR = 1e-6
_SUM_ERROR = 2e-5


class Index(NamedTuple):
    levels: tuple[Blocks, ...]  # A leaf's fields are u_0 ... u_{s-1} then ‖ε‖. All count in `unit`.
    unit: float
    axes: Floats  # Orthonormal, one in each row.
    exact: Floats  # [leaf * LANES + candidate, u_0 ... u_{s-1} then Σ ε²]
    numbers: NDArray[np.int64]  # Of the candidates, in that order.


class _Query(NamedTuple):
    d: Floats
    d_in_units: Singles
    d_on_axes: Singles  # In units too.
    alpha: float
    k2: float
    slack: float  # The most that rounding can move the root of a cost.


def build_index(sizes: Floats) -> Index:
    window, u, squares = sizes.shape[1], np.log(sizes), np.square(sizes).sum(axis=1)
    # The covariance of the differences of independent numbers has sines for its eigenvectors.
    waves = np.arange(1, window)
    axes = math.sqrt(2 / window) * np.sin(np.outer(waves, waves) * math.pi / window)
    by_bar = np.ascontiguousarray(u.T)
    # A matrix product would start a pool of threads, which costs more than the sums.
    steps, starts = (np.einsum("ij,jk", axes, x) for x in (np.diff(by_bar, axis=0), by_bar[:-1]))
    members = similar_leaves(steps, LANES).ravel()
    fields = [steps, starts, by_bar, np.sqrt(squares)[np.newaxis]]
    unit = max(max(each.max(), -each.min()) for each in fields) / _MOST_UNITS
    steps, starts, u_rounded, norms = (
        np.rint(each / unit).astype(np.int16).take(members, axis=1).reshape(len(each), -1, LANES)
        for each in fields
    )
    levels = build_levels(np.concatenate([u_rounded, norms]), [steps, starts], norms)
    return Index(levels, float(unit), axes, np.column_stack([u, squares])[members], members)


def query_for(index: Index) -> Callable[[Floats, Floats, NDArray[np.int64]], None]:
    """Give what finds the cheapest candidate for each row of absolute returns and of (m, α, k)."""
    call, terms = DirectCall(_query), len(index.axes)

    def query(windows: Floats, params: Floats, winners: NDArray[np.int64]) -> None:
        windows, params = np.ascontiguousarray(windows, float), np.ascontiguousarray(params, float)
        call.run(index, windows, params, np.empty(terms), np.empty((2, terms), np.float32), winners)

    return query


@kernel
def _query(
    index: Index,
    windows: Floats,
    params: Floats,
    d: Floats,
    rounded: Singles,
    winners: NDArray[np.int64],
) -> None:
    for row in range(len(windows)):
        log_m, alpha, k = math.log(params[row, 0]), params[row, 1], params[row, 2]
        squares, a = 0.0, math.log(windows[row, 0]) - log_m
        for j in range(len(d)):
            earlier, a = a, math.log(windows[row, j + 1]) - log_m
            d[j] = a - (1 - alpha) * earlier
            squares += d[j] * d[j]
        for axis in range(len(d)):
            along = 0.0
            for j in range(len(d)):
                along += index.axes[axis, j] * d[j]
            rounded[0, axis], rounded[1, axis] = d[axis] / index.unit, along / index.unit
        # A term holds two numbers that are each half a unit out, and k ‖ε‖ holds one.
        each_term = 1 + _TERM_ERROR * (math.sqrt(squares) / index.unit + 3 * _MOST_UNITS)
        slack = math.sqrt(len(d)) * each_term + k / 2
        winners[row] = _search(index, _Query(d, rounded[0], rounded[1], alpha, k * k, slack))


@inlined
def _search_leaf(index: Index, query: _Query, leaf: int, best: Best) -> Best:
    costs = _cost_leaf(index.levels[LEAVES], leaf, query)
    places = within(costs, best.limit)
    while places:
        place = cheapest(costs, places)
        member, cost = leaf * LANES + place, lane(costs, place)
        root = math.sqrt(cost) * (1 + 2 * _SUM_ERROR) + 2 * query.slack  # Both are rounded.
        if best.cost > root * root or _beats(index, query, member, best.member):
            best = Best(member, cost, np.float32(root * root))
        places = (places ^ 1 << place) & within(costs, best.limit)
    return best


@inlined
def _bound_boxes(boxes: Blocks, block: int, query: _Query) -> Lanes:
    d, alpha = query.d_on_axes, np.float32(query.alpha)
    norm = lanes_at(boxes, block, 4 * len(d))
    total = np.float32(query.k2) * norm * norm
    for j in range(len(d)):
        below = lanes_at(boxes, block, 4 * j) + alpha * lanes_at(boxes, block, 4 * j + 2)
        above = lanes_at(boxes, block, 4 * j + 1) + alpha * lanes_at(boxes, block, 4 * j + 3)
        miss = larger(larger(below - d[j], above + d[j]), np.float32(0))
        total = total + miss * miss
    return total


_search = tree_search(_bound_boxes, _search_leaf)


@inlined
def _cost_leaf(leaves: Blocks, leaf: int, query: _Query) -> Lanes:
    d, phi = query.d_in_units, np.float32(1 - query.alpha)
    norm, u = lanes_at(leaves, leaf, len(d) + 1), lanes_at(leaves, leaf, 0)
    total = np.float32(query.k2) * norm * norm
    for j in range(len(d)):
        expected = d[j] + phi * u
        u = lanes_at(leaves, leaf, j + 1)
        miss = expected - u
        total = total + miss * miss
    return total


@inner
def _beats(index: Index, query: _Query, member: int, other: int) -> bool:
    cost, others = _exact_cost(index.exact, member, query), _exact_cost(index.exact, other, query)
    return cost < others or (cost == others and index.numbers[member] < index.numbers[other])


@inner
def _exact_cost(exact: Floats, member: int, query: _Query) -> float:
    d, phi = query.d, 1 - query.alpha
    cost = query.k2 * exact[member, len(d) + 1]
    for j in range(len(d)):
        miss = d[j] - exact[member, j + 1] + phi * exact[member, j]
        cost += miss * miss
    return cost  # type: ignore[no-any-return]
