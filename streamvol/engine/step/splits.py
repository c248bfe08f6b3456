"""A bar's split: all that a series remembers in prices or shares is put into the new shares."""

import math

from streamvol.data.results import SPLIT
from streamvol.data.splits import shrinks_move
from streamvol.model.jit import Record, inner, share_with_kernels

share_with_kernels(shrinks_move)


@inner
def take_split(state: Record, row: Record) -> None:
    """Apply a bar's split and flag the bar, unless that would make its move larger.

    Absolute changes have no splits.
    """
    split = row["split"]
    if not 0 < split < math.inf or split == 1 or state["move"]["absolute"]:
        return
    if not shrinks_move(state["close"], row["close"], split):
        return
    row["flags"] |= SPLIT
    state["close"] /= split
    state["usual_close"] /= split
    state["high"] /= split
    state["low"] /= split
    state["volume"] *= split
    _rescale_learned(state["search"], state["filter"], split)
    _rescale_learned(state["saved_search"], state["saved_filter"], split)


@inner
def _rescale_learned(search: Record, belief: Record, split: float) -> None:
    search["least_move"] /= split
    search["earlier_least_move"] /= split
    belief["volume"]["level"] += math.log(split)
