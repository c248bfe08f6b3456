"""The expOU search as an exact nearest-neighbour query.

With u = ln|ε|, a = ln(|r| / m) and φ = 1 - α, a candidate's cost is

    k² cost = k² Σ ε² + Σ (d_j - (u_{j+1} - φ u_j))²,    d_j = a_{j+1} - φ a_j

Since u_{j+1} - φ u_j = Δu_j + α u_j, a box that holds ranges of Δu and u, and the least ‖ε‖,
bounds the cost of all its candidates for any α and k. Neighbouring Δu are correlated, so boxes
lie along the principal axes, where a query meets a third fewer. Three levels of them cover leaves.

A query waits much for memory, so the index is rounded to 16 bits. That only rules candidates out,
with room for the rounding; float64 settles near ties.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamvol.model.jit import inlined, inner, kernel
from streamvol.model.models import Floats
from streamvol.model.search.candidates import similar_leaves
from streamvol.model.search.lanes import (
    LANES,
    Lanes,
    Shorts,
    aligned,
    cheapest,
    lane,
    lanes_at,
    larger,
    prefetch,
    within,
)

Singles = NDArray[np.float32]

_BOX_LEVELS = 3
_MOST_UNITS = 2**15 - 1

# Several times what float32 can lose, on a term's inputs and on the sum.
_TERM_ERROR = 1e-6
_SUM_ERROR = 2e-5


class Index(NamedTuple):
    # The boxes, widest first, as [block, field, box]. A box holds a block of the next level. Last
    # come the leaves, as [leaf, u_0 ... u_{s-1} then ‖ε‖, candidate]. All count in `unit`.
    levels: tuple[Shorts, ...]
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


class _Best(NamedTuple):
    member: int  # A row of `Index.exact`.
    cost: float
    limit: np.float32  # What has a higher cost or bound is sure to lose.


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
    levels = [aligned(np.concatenate([u_rounded, norms]).transpose(1, 0, 2))]
    # Upper limits are stored negated, so that one minimum merges boxes.
    ranges = [steps.min(axis=2), -steps.max(axis=2), starts.min(axis=2), -starts.max(axis=2)]
    boxes = np.concatenate([*np.stack(ranges, axis=1), norms.min(axis=2)]).T
    for _ in range(_BOX_LEVELS):
        filled = np.pad(boxes, ((0, -len(boxes) % LANES), (0, 0)), mode="edge")
        levels.insert(0, aligned(filled.reshape(-1, LANES, boxes.shape[1]).transpose(0, 2, 1)))
        boxes = levels[0].min(axis=2)
    return Index(tuple(levels), float(unit), axes, np.column_stack([u, squares])[members], members)


def query_index(index: Index, windows: Floats, params: Floats, winners: NDArray[np.int64]) -> None:
    """For each row of absolute returns and of (m, α, k), find the cheapest candidate."""
    terms = windows.shape[1] - 1
    _query(index, windows, params, np.empty(terms), np.empty((2, terms), np.float32), winners)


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
        query = _Query(d, rounded[0], rounded[1], alpha, k * k, slack)
        best = _Best(-1, math.inf, np.float32(math.inf))
        for block in range(len(index.levels[0])):
            best = _search_block(index, query, block, best)
        winners[row] = index.numbers[best.member] if best.member >= 0 else 0


_Search = Callable[[Index, _Query, int, _Best], _Best]


def _search_of_boxes(level: int, enter: _Search) -> _Search:
    @inlined
    def search(index: Index, query: _Query, block: int, best: _Best) -> _Best:
        """Enter a block's boxes, cheapest first, while any may hold a better candidate."""
        bounds, below = _bound_boxes(index.levels[level], block, query), index.levels[level + 1]
        first = block * LANES
        places = within(bounds, best.limit) & (1 << min(len(below) - first, LANES)) - 1
        place = cheapest(bounds, places) if places else 0
        while places:
            places ^= 1 << place
            following = cheapest(bounds, places) if places else place
            if places:
                for field in range(below.shape[1]):
                    prefetch(below, first + following, field)
            best, place = enter(index, query, first + place, best), following
            places &= within(bounds, best.limit)
            if places and not places >> place & 1:
                place = cheapest(bounds, places)
        return best

    return search


@inlined
def _search_leaf(index: Index, query: _Query, leaf: int, best: _Best) -> _Best:
    costs = _cost_leaf(index.levels[_BOX_LEVELS], leaf, query)
    places = within(costs, best.limit)
    while places:
        place = cheapest(costs, places)
        member, cost = leaf * LANES + place, lane(costs, place)
        root = math.sqrt(cost) * (1 + 2 * _SUM_ERROR) + 2 * query.slack  # Both are rounded.
        if best.cost > root * root or _beats(index, query, member, best.member):
            best = _Best(member, cost, np.float32(root * root))
        places = (places ^ 1 << place) & within(costs, best.limit)
    return best


_search_block = _search_of_boxes(0, _search_of_boxes(1, _search_of_boxes(2, _search_leaf)))


@inlined
def _bound_boxes(boxes: Shorts, block: int, query: _Query) -> Lanes:
    d, alpha = query.d_on_axes, np.float32(query.alpha)
    norm = lanes_at(boxes, block, 4 * len(d))
    total = np.float32(query.k2) * norm * norm
    for j in range(len(d)):
        below = lanes_at(boxes, block, 4 * j) + alpha * lanes_at(boxes, block, 4 * j + 2)
        above = lanes_at(boxes, block, 4 * j + 1) + alpha * lanes_at(boxes, block, 4 * j + 3)
        miss = larger(larger(below - d[j], above + d[j]), np.float32(0))
        total = total + miss * miss
    return total


@inlined
def _cost_leaf(leaves: Shorts, leaf: int, query: _Query) -> Lanes:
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
