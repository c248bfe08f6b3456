"""The tree's bounds for OU and Heston, in which Y = σᵖ, with p = 1 or 2.

With v = 1 / |ε|, so that σ_j = |r_j| v_j, a candidate's cost is Σ ε² plus the squares of the shocks

    (Y_{j+1} - (1 - α) Y_j - α mᵖ) / (p k m σ_jᵖ⁻¹)  =  v_j (A_j R_j - B_j) - C_j / v_jᵖ⁻¹

R_j = (v_{j+1} / v_j)ᵖ depends on the candidate alone, and A, B and C on the query alone. So a box
that holds the range of R, and the least v and Σ ε², bounds the cost of all its candidates.

The index is cut to 16 bits, which halves what a query reads. That only rules candidates out, with
room for the cut. Those that are left get the scan's own cost, in float64.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamvol.model.jit import inlined, inner, kernel
from streamvol.model.models import Floats
from streamvol.model.search.candidates import similar_leaves
from streamvol.model.search.lanes import (
    LANES,
    Blocks,
    Lanes,
    Singles,
    as_bfloats,
    cheapest,
    lanes_at,
    larger,
    within,
)
from streamvol.model.search.tree import LEAVES, Best, build_levels, tree_search

# A number is at most this many times its bfloat16, with some to spare for float32's arithmetic.
_ROOM = np.float32(1 + 2**-7 + 1e-4)
_LARGEST_FACTOR = 1e18  # Of A, B and C. Beyond it, a product with v and R could overflow.
_ZERO = np.float32(0)


class PowerIndex(NamedTuple):
    levels: tuple[Blocks, ...]  # A leaf's fields are v_0ᵖ ... v_{s-1}ᵖ then Σ ε².
    power: int
    exact: Floats  # [leaf * LANES + candidate, v_0 ... v_{s-1} then Σ ε²]
    numbers: NDArray[np.int64]  # Of the candidates, in that order.


class _Query(NamedTuple):
    window: Floats
    params: Floats
    power: int
    factors: Singles  # [j, A B C]


def build_power_index(sizes: Floats, power: int) -> PowerIndex:
    members = similar_leaves(np.diff(np.log(sizes), axis=1).T, LANES).ravel()
    exact = np.column_stack([1 / sizes, np.square(sizes).sum(axis=1)])[members]
    v, squares = np.split(exact.T.astype(np.float32).reshape(exact.shape[1], -1, LANES), [-1])
    leaves, ratios = np.concatenate([v**power, squares]), (v[1:] / v[:-1]) ** power
    levels = build_levels(leaves, [ratios], np.concatenate([v[:-1], squares]))
    return PowerIndex(tuple(map(as_bfloats, levels)), power, exact, members)


def query_power_index(
    index: PowerIndex, windows: Floats, params: Floats, winners: NDArray[np.int64]
) -> None:
    """For each row of absolute returns and of (m, α, k), find the cheapest candidate."""
    _query(index, windows, params, np.empty((windows.shape[1] - 1, 3), np.float32), winners)


@kernel
def _query(
    index: PowerIndex, windows: Floats, params: Floats, factors: Singles, winners: NDArray[np.int64]
) -> None:
    power = index.power
    for row in range(len(windows)):
        m, alpha, k = params[row, 0], params[row, 1], params[row, 2]
        for j in range(len(factors)):
            size, following = windows[row, j], windows[row, j + 1]
            h = power * k * m * _raised(size, power - 1)
            a, b = _raised(following, power) / h, (1 - alpha) * _raised(size, power) / h
            c = alpha * _raised(m, power) / h
            if not a + b + c < _LARGEST_FACTOR:  # A bound still holds without one of its terms.
                a = b = c = 0.0
            factors[j, 0], factors[j, 1], factors[j, 2] = a, b, c
        winners[row] = _search(index, _Query(windows[row], params[row], power, factors))


@inlined
def _bound_boxes(boxes: Blocks, block: int, query: _Query) -> Lanes:
    factors, terms = query.factors, len(query.factors)
    total = lanes_at(boxes, block, 3 * terms)
    for j in range(terms):
        a, b, c = factors[j, 0], factors[j, 1], factors[j, 2]
        v = lanes_at(boxes, block, 2 * terms + j)
        # The least that the shock can be, and the least of its opposite, if either is above zero.
        rise = v * (a * lanes_at(boxes, block, 2 * j) - _ROOM * b)
        rise = rise - _ROOM * c if query.power == 1 else rise - _ROOM * c / v
        fall = v * (_ROOM * a * lanes_at(boxes, block, 2 * j + 1) + b)
        shock = larger(larger(rise, fall), _ZERO)
        total = total + shock * shock
    return total


@inlined
def _bound_leaf(leaves: Blocks, leaf: int, query: _Query) -> Lanes:
    factors = query.factors
    total, later = lanes_at(leaves, leaf, len(factors) + 1), lanes_at(leaves, leaf, 0)
    for j in range(len(factors)):
        a, b, c = factors[j, 0], factors[j, 1], factors[j, 2]
        earlier, later = later, lanes_at(leaves, leaf, j + 1)
        reached, expected = a * later, b * earlier + c
        miss = larger(larger(reached - _ROOM * expected, expected - _ROOM * reached), _ZERO)
        total = total + miss * (miss if query.power == 1 else miss / earlier)
    return total


@inlined
def _search_leaf(index: PowerIndex, query: _Query, leaf: int, best: Best) -> Best:
    bounds = _bound_leaf(index.levels[LEAVES], leaf, query)
    places = within(bounds, best.limit)
    while places:
        place = cheapest(bounds, places)
        member = leaf * LANES + place
        cost = _exact_cost(index.exact, member, query)
        is_earlier = best.member >= 0 and index.numbers[member] < index.numbers[best.member]
        if cost < best.cost or (cost == best.cost and is_earlier):
            best = Best(member, cost, np.float32(cost * _ROOM))
        places = (places ^ 1 << place) & within(bounds, best.limit)
    return best


_search = tree_search(_bound_boxes, _search_leaf)


@inner
def _exact_cost(exact: Floats, member: int, query: _Query) -> float:
    """Take the scan's steps in the scan's order, so that even its rounding is the same."""
    window, power = query.window, query.power
    m, alpha, k = query.params[0], query.params[1], query.params[2]
    cost = exact[member, len(window)]
    for j in range(len(window) - 1):
        sigma = window[j] * exact[member, j]
        y, later = _raised(sigma, power), _raised(window[j + 1] * exact[member, j + 1], power)
        h = power * k * m * _raised(sigma, power - 1)
        shock = (later - y + alpha * (y - _raised(m, power))) / h
        cost += shock * shock
    return cost  # type: ignore[no-any-return]


@inlined
def _raised(x: float, power: int) -> float:
    """`**` would call the C library, which is slow and may round otherwise."""
    return x * x if power == 2 else x if power == 1 else 1.0
