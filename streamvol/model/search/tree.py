"""Branch and bound, through nested boxes of similar candidates.

An index has `levels`. First come the boxes, widest first, as [block, field, box], and each box
holds a block of the next level. Last come the leaves, as [leaf, field, candidate]. What the fields
are, and how they bound a cost, is for each index to say.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from streamvol.model.jit import inlined
from streamvol.model.search.lanes import LANES, Blocks, Lanes, aligned, cheapest, prefetch, within

LEAVES = 3  # Their level.


class Best(NamedTuple):
    member: int  # leaf * LANES + candidate, or -1 until there is one.
    cost: float
    limit: np.float32  # What has a higher bound is sure to lose.


type Bound = Callable[[Blocks, int, Any], Lanes]  # Of a block of boxes, for a query.
type Search = Callable[[Any, Any, int, Best], Best]  # Of an index, for a query, in one block.


def build_levels(leaves: Blocks, ranged: list[Blocks], least: Blocks) -> tuple[Blocks, ...]:
    """Stack boxes over the leaves. Each argument is laid out as [field, leaf, candidate].

    For each field in turn, a box keeps the range of that field in each of `ranged`. Upper limits
    are stored negated, so that one minimum merges boxes. Last come the lower limits of `least`.
    """
    ranges = [limit for each in ranged for limit in (each.min(axis=2), -each.max(axis=2))]
    boxes = np.concatenate([*np.stack(ranges, axis=1), least.min(axis=2)]).T
    levels = [aligned(leaves.transpose(1, 0, 2))]
    for _ in range(LEAVES):
        filled = np.pad(boxes, ((0, -len(boxes) % LANES), (0, 0)), mode="edge")
        levels.insert(0, aligned(filled.reshape(-1, LANES, boxes.shape[1]).transpose(0, 2, 1)))
        boxes = levels[0].min(axis=2)
    return tuple(levels)


def tree_search(bound: Bound, search_leaf: Search) -> Callable[[Any, Any], int]:
    """Make a kernel's step that gives the number of an index's cheapest candidate for a query."""
    search_block = search_leaf
    for level in reversed(range(LEAVES)):
        search_block = _search_of_boxes(level, bound, search_block)

    @inlined
    def search(index: Any, query: Any) -> int:
        best = Best(-1, np.inf, np.float32(np.inf))
        for block in range(len(index.levels[0])):
            best = search_block(index, query, block, best)
        return index.numbers[best.member] if best.member >= 0 else 0

    return search


def _search_of_boxes(level: int, bound: Bound, enter: Search) -> Search:
    @inlined
    def search(index: Any, query: Any, block: int, best: Best) -> Best:
        """Enter a block's boxes, cheapest first, while any may hold a better candidate."""
        bounds, below = bound(index.levels[level], block, query), index.levels[level + 1]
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
