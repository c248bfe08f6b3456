"""Carrying a series on from a checkpoint that this engine cannot load as it is.

The search's state and the series' hours keep their meaning from version to version, and are
copied by name. The filter's may not, so it learns again from the bars that are left.
"""

import json
import math
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from streamvol.data.bars import EARLIEST_TIME, Records
from streamvol.engine.series.fields import StateLayout, carry_over, saved_fields
from streamvol.engine.series.saving import SavedPast, SavedPresent
from streamvol.engine.series.table import SeriesTable, as_rows
from streamvol.engine.series.trail import HELD, snapshot_seqs
from streamvol.engine.step.advance import resume_from
from streamvol.model.forecast import SMOOTHING
from streamvol.store.checkpoints import Checkpoint
from streamvol.store.fingerprint import Fingerprint

# With fewer bars or days than these left, the old estimate is a better start than the bars are.
_ENOUGH_BARS, _ENOUGH_DAYS = 100, 10

# Format 1 saved a series as: its latest bar, its state after and before that bar, then its rings.
_HEAD_BYTES_1, _STATE_BYTES_1 = 24, 6384


class Resumption(NamedTuple):
    """A series' state after its bar `seq`, and the bars that followed."""

    seq: int
    state: bytes
    returns: bytes
    y_hats: bytes
    bars: Records
    versions: bytes = b""

    @property
    def since(self) -> int:
        """Bars from this time on are not in the state."""
        return int(self.bars["time"][0]) if self.seq else EARLIEST_TIME


def stored_layout(stored: Fingerprint) -> StateLayout:
    layout: StateLayout = stored.get("layout") or json.loads(
        files(__package__).joinpath("layout-1.json").read_bytes()
    )
    return layout


def first_time_of(checkpoint: Checkpoint, layout: StateLayout) -> int:
    present = checkpoint.present
    state = present[_HEAD_BYTES_1:] if isinstance(present, bytes) else present.state
    return int(_read(state, layout, "clock.first_time"))


def resumption_of(checkpoint: Checkpoint, stored: Fingerprint) -> Resumption:
    slot, present, past, latest = checkpoint
    if isinstance(present, bytes):
        before = _HEAD_BYTES_1 + _STATE_BYTES_1
        returns = before + _STATE_BYTES_1
        y_hats = returns + 8 * stored["settings"]["window"]
        parts = present[before:returns], present[returns:y_hats], present[y_hats:][: 8 * SMOOTHING]
        return Resumption(int(latest.rows["seq"][0]) - 1, *parts, latest.rows)
    if past is None:
        bars = as_rows(np.frombuffer(present.bars, HELD), slot, 1)
        return Resumption(
            0, b"", bytes(len(present.returns)), present.y_hats, bars, present.versions
        )
    return _from_older_snapshot(slot, present, past, stored["period"])


def resume(table: SeriesTable, slot: int, resumption: Resumption) -> None:
    """Put a series back to before the resumption's bars. Its state must be in place."""
    table.returns[slot] = np.frombuffer(resumption.returns)
    table.y_hats[slot] = np.frombuffer(resumption.y_hats)
    table.versions.load(slot, resumption.versions)
    table.begin_at(slot, resumption.seq)


def carried_state(
    old: bytes, layout: StateLayout, fresh: Records, relearned: Records, bars: int
) -> bytes:
    """`fresh` is the series' state before any bar, and `relearned` after the `bars` left."""
    days = bars * _read(old, layout, "clock.days_per_bar")
    is_enough = bars >= _ENOUGH_BARS and days >= _ENOUGH_DAYS
    state = (relearned if is_enough else fresh).view(np.uint8).copy().view(fresh.dtype)
    carry_over(state, saved_fields(old, layout))
    if not is_enough:
        variance = math.exp(2 * _read(old, layout, "filter.mean"))
        variance *= _read(old, layout, "filter.correction")
        resume_from(state[0], math.sqrt(variance))
    return state.tobytes()


def _from_older_snapshot(
    slot: int, present: SavedPresent, past: SavedPast, period: int
) -> Resumption:
    older, _ = snapshot_seqs(present.seq, present.origin, period)
    size, window = len(present.state), len(present.returns)
    snapshot = past.snapshots[older // period % 2 * (size + window) :]
    held = np.frombuffer(past.bars + present.bars, HELD)[older - present.seq :]
    state, returns = snapshot[:size], snapshot[size : size + window]
    bars = as_rows(held, slot, older + 1)
    return Resumption(older, state, returns, present.y_hats, bars, present.versions)


def _read(state: bytes, layout: StateLayout, name: str) -> float:
    offset, kind, _ = layout[name]
    value: float = np.frombuffer(state, kind, 1, offset).item()
    return value
