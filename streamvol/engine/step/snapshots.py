"""Two copies of each series' state, taken in turn. A daily series' lack the intraday part."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamvol.model.jit import inner

Bytes = NDArray[np.uint8]


class Snapshots(NamedTuple):
    period: int
    pool: Bytes
    places: NDArray[np.int64]  # For each series: its start in the pool, and its state's size.
    states: Bytes  # The series' states as they are now, a row each.
    returns: Bytes  # Their windows of returns.


@inner
def take_snapshot(snapshots: Snapshots, slot: int, seq: int) -> None:
    """Keep a series as it is, which is after its bar `seq`."""
    _copy(snapshots, slot, seq, False)


@inner
def restore_snapshot(snapshots: Snapshots, slot: int, seq: int) -> None:
    _copy(snapshots, slot, seq, True)


@inner
def snapshot_of(snapshots: Snapshots, slot: int, seq: int) -> tuple[Bytes, Bytes]:
    """Where the state and the returns after bar `seq` are kept."""
    size, window = snapshots.places[slot, 1], snapshots.returns.shape[1]
    start = snapshots.places[slot, 0] + seq // snapshots.period % 2 * (size + window)
    return snapshots.pool[start : start + size], snapshots.pool[
        start + size : start + size + window
    ]


@inner
def _copy(snapshots: Snapshots, slot: int, seq: int, back: bool) -> None:
    kept_state, kept_returns = snapshot_of(snapshots, slot, seq)
    for kept, now in (
        (kept_state, snapshots.states[slot]),
        (kept_returns, snapshots.returns[slot]),
    ):
        source, target = (kept, now) if back else (now, kept)
        for at in range(len(kept)):
            target[at] = source[at]
