"""The expOU search as an exact nearest-neighbour query.

With u = ln|ε|, a = ln(|r| / m) and φ = 1 - α, a candidate's cost is

    k² cost = k² Σ ε² + Σ (d_j - (u_{j+1} - φ u_j))²,    d_j = a_{j+1} - φ a_j

Since u_{j+1} - φ u_j = Δu_j + α u_j, a box that holds ranges of Δu and u, and the least Σ ε²,
bounds the cost of all its candidates for any α and k. Boxes cover leaves, and groups of leaves.
Float32 only rules candidates out, with room for its rounding; float64 picks the winner.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamvol.model.jit import inlined, kernel
from streamvol.model.models import Floats
from streamvol.model.search.candidates import WIDTH

Singles = NDArray[np.float32]

# Several times what float32 can lose, on a term's inputs and on the sum.
_TERM_ERROR = 1e-6
_SUM_ERROR = 2e-5
_TAKEN = 0x7FFFFFFF


class Index(NamedTuple):
    """The last axis of the float32 arrays runs over `WIDTH` leaves, groups or candidates."""

    group_boxes: Singles  # [block, field, group]
    leaf_boxes: Singles  # [group, field, leaf]
    leaves: Singles  # [leaf, u_0 ... u_{s-1} then Σ ε², candidate]
    exact: Floats  # [leaf * WIDTH + candidate, u_0 ... u_{s-1} then Σ ε² then its number]
    largest_u: float


def build_index(sizes: Floats, members: NDArray[np.int64]) -> Index:
    window = sizes.shape[1]
    exact = np.column_stack([np.log(sizes), np.square(sizes).sum(axis=1), np.arange(len(sizes))])
    exact = exact[members.ravel()]
    leaves = _in_blocks(exact[:, :-1].astype(np.float32))
    u = leaves[:, :window]
    steps = np.diff(u, axis=1)
    # Upper limits are stored negated, so that one minimum merges boxes.
    ranges = [steps.min(axis=2), -steps.max(axis=2), u[:, :-1].min(axis=2), -u[:, :-1].max(axis=2)]
    boxes = np.stack(ranges, axis=2).reshape(len(leaves), -1)
    leaf_boxes = _in_blocks(np.column_stack([boxes, leaves[:, window].min(axis=1)]))
    group_boxes = _in_blocks(leaf_boxes.min(axis=2))
    return Index(group_boxes, leaf_boxes, leaves, exact, float(np.abs(u).max()))


def _in_blocks(boxes: Singles) -> Singles:
    """Lay boxes out by field. The filling is so far away that it is never entered."""
    filled = np.pad(boxes, ((0, -len(boxes) % WIDTH), (0, 0)), constant_values=1e15)
    return np.ascontiguousarray(filled.reshape(-1, WIDTH, boxes.shape[1]).transpose(0, 2, 1))


@inlined
def _bound_boxes(
    boxes: Singles, block: int, d: Singles, alpha: np.float32, k2: np.float32, out: Singles
) -> None:
    for i in range(WIDTH):
        out[i] = k2 * boxes[block, 4 * len(d), i]
    for j in range(len(d)):
        target = d[j]
        for i in range(WIDTH):
            below = boxes[block, 4 * j, i] + alpha * boxes[block, 4 * j + 2, i] - target
            above = boxes[block, 4 * j + 1, i] + alpha * boxes[block, 4 * j + 3, i] + target
            miss = max(below, above, np.float32(0))
            out[i] += miss * miss


@inlined
def _cost_leaf(
    leaves: Singles, leaf: int, d: Singles, phi: np.float32, k2: np.float32, out: Singles
) -> None:
    for i in range(WIDTH):
        out[i] = k2 * leaves[leaf, len(d) + 1, i]
    for j in range(len(d)):
        target = d[j]
        for i in range(WIDTH):
            miss = target - leaves[leaf, j + 1, i] + phi * leaves[leaf, j, i]
            out[i] += miss * miss


@inlined
def _take_least(keys: NDArray[np.int32], parent: int, limit: int) -> int:
    """Remove the cheapest of a parent's children and give its number, or -1 if over the limit.

    The values are floats, none negative, seen as integers: they sort the same, and only the
    integer minimum vectorises. The place rides in the lowest bits, which are not compared.
    """
    least = np.int32(_TAKEN)
    for i in range(WIDTH):
        least = min(least, np.int32((keys[i] & -WIDTH) | i))
    if least & -WIDTH > limit:
        return -1
    keys[least & (WIDTH - 1)] = _TAKEN
    return parent * WIDTH + int(least & (WIDTH - 1))


@inlined
def _exact_cost(exact: Floats, member: int, d: Floats, phi: float, k2: float) -> float:
    cost = k2 * exact[member, len(d) + 1]
    for j in range(len(d)):
        cost += (d[j] - exact[member, j + 1] + phi * exact[member, j]) ** 2
    return cost  # type: ignore[no-any-return]


@kernel
def query_index(index: Index, windows: Floats, params: Floats, winners: NDArray[np.int64]) -> None:
    """For each row of absolute returns and of (m, α, k), find the cheapest candidate."""
    group_boxes, leaf_boxes, leaves, exact, largest_u = index
    terms = windows.shape[1] - 1
    d, d32 = np.empty(terms), np.empty(terms, np.float32)
    group_bounds, leaf_bounds = np.empty(WIDTH, np.float32), np.empty(WIDTH, np.float32)
    costs, limit = np.empty(WIDTH, np.float32), np.empty(1, np.float32)
    group_keys, leaf_keys = group_bounds.view(np.int32), leaf_bounds.view(np.int32)
    cost_keys, limit_key = costs.view(np.int32), limit.view(np.int32)

    for row in range(len(windows)):
        log_m, alpha, k2 = math.log(params[row, 0]), params[row, 1], params[row, 2] ** 2
        phi, largest_d = 1 - alpha, 0.0
        a = math.log(windows[row, 0]) - log_m
        for j in range(terms):
            earlier, a = a, math.log(windows[row, j + 1]) - log_m
            d32[j] = d[j] = a - phi * earlier
            largest_d = max(largest_d, abs(d[j]))
        slack = math.sqrt(terms) * _TERM_ERROR * (largest_d + 3 * largest_u)
        alpha32, phi32, k2_32 = np.float32(alpha), np.float32(phi), np.float32(k2)

        best, winner, limit[0] = math.inf, 0, 1e28
        for block in range(len(group_boxes)):
            _bound_boxes(group_boxes, block, d32, alpha32, k2_32, group_bounds)
            group = _take_least(group_keys, block, limit_key[0])
            while group >= 0:
                _bound_boxes(leaf_boxes, group, d32, alpha32, k2_32, leaf_bounds)
                leaf = _take_least(leaf_keys, group, limit_key[0])
                while leaf >= 0:
                    _cost_leaf(leaves, leaf, d32, phi32, k2_32, costs)
                    member = _take_least(cost_keys, leaf, limit_key[0])
                    while member >= 0:
                        cost = _exact_cost(exact, member, d, phi, k2)
                        candidate = int(exact[member, terms + 2])
                        if cost < best or (cost == best and candidate < winner):
                            best, winner = cost, candidate
                            limit[0] = (math.sqrt(best) * (1 + _SUM_ERROR) + slack) ** 2
                        member = _take_least(cost_keys, leaf, limit_key[0])
                    leaf = _take_least(leaf_keys, group, limit_key[0])
                group = _take_least(group_keys, block, limit_key[0])
        winners[row] = winner
