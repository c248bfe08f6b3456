"""The kernel's work list. A *step* takes one bar into its series' state."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamvol.data.bars import Records
from streamvol.data.results import joined_rows

# The first step of a rewind RESTORES a snapshot. Those before the change give NO_RESULT, and all
# but the last few of them need NO_SEARCH.
RESTORES, NO_RESULT, NO_SEARCH = 1, 2, 4


class Steps(NamedTuple):
    rows: Records  # Of `RESULT`.
    instructions: NDArray[np.uint8]


def plain_steps(rows: Records) -> Steps:
    return Steps(rows, np.zeros(len(rows), np.uint8))


def joined_steps(parts: Sequence[Steps]) -> Steps:
    if len(parts) == 1:
        return parts[0]
    rows, instructions = zip(*parts, strict=True)
    return Steps(joined_rows(rows), np.concatenate(instructions))
