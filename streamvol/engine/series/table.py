"""What the engine remembers of each series, as arrays with a row for each."""

import math
import mmap
from typing import NamedTuple

import numpy as np

from streamvol.engine.bars import Records, SeriesKey
from streamvol.engine.intervals import DAY, interval_length
from streamvol.engine.options import Options
from streamvol.engine.results import RESULT
from streamvol.engine.series.snapshots import Bytes, Snapshots, snapshot_of
from streamvol.engine.series.trail import (
    HEAD,
    HELD,
    HELD_FIELDS,
    first_changeable,
    period_for,
    snapshot_seqs,
)
from streamvol.engine.series.versions import Versions
from streamvol.engine.sessions.calendars import calendars_named
from streamvol.engine.state import DAILY_BYTES, SERIES, start_series
from streamvol.model.forecast import SMOOTHING

_LEAST_MAPPED = 2**20  # Bytes.


class SavedPresent(NamedTuple):
    """The part of a series that each bar changes."""

    seq: int
    origin: int
    state: bytes
    returns: bytes
    y_hats: bytes
    bars: bytes  # Rows of `HELD`: those of the period that has begun.
    versions: bytes


class SavedPast(NamedTuple):
    """The part that changes only once in a period, or when the series goes back."""

    snapshots: bytes
    bars: bytes  # Those of the period before.


class SeriesTable:
    """A series' slot is its row in every array, and never changes."""

    def __init__(self, options: Options, revise_bars: int = 0) -> None:
        self._options = options
        self.period = period_for(revise_bars)
        self.keys: list[SeriesKey] = []
        self.slots: dict[SeriesKey, int] = {}
        self.calendars = calendars_named(tuple(dict.fromkeys(v.calendar for v in options.variants)))
        self.versions = Versions()
        self.heads: Records = np.zeros(1, HEAD)
        self.trails: Records = np.zeros((1, 2 * self.period), HELD)
        self.now: Records = np.zeros(1, SERIES)
        self.returns: Records = np.zeros((1, options.window))  # A ring, by seq.
        self.y_hats: Records = np.zeros((1, SMOOTHING))
        self._places: Records = np.zeros((1, 2), np.int64)
        self._pool_used = 0
        self._view(np.zeros(0, np.uint8))

    def add(self, key: SeriesKey) -> int:
        slot, length, pool = len(self.keys), interval_length(key.interval), self.snapshots.pool
        if slot == len(self.heads):
            for name in ("heads", "trails", "returns", "y_hats", "_places"):
                setattr(self, name, _grown(getattr(self, name), 2 * slot))
            old, self.now = self.snapshots.states, _zeros_like(self.now, 2 * slot)
            self._view(pool)
            for each in range(slot):  # A daily series leaves most of its row untouched.
                self.state_bytes(each)[:] = old[each, : self._places[each, 1]]
        size = SERIES.itemsize if length < DAY else DAILY_BYTES
        self._places[slot] = self._pool_used, size
        self._pool_used += 2 * (size + self.returns[slot].nbytes)
        if self._pool_used > len(pool):
            self._view(_grown(pool, 2 * self._pool_used))
        spans = self.calendars.spans[self._options.of(key.symbol).calendar]
        self.heads[slot] = 0, 0, length, -1, *spans
        start_series(self.now[slot], key, self._options)
        self.begin_at(slot, 0)
        self.keys.append(key)
        self.slots[key] = slot
        return slot

    def begin_at(self, slot: int, seq: int) -> None:
        """Take a series' state and returns, as they stand, for those after its bar `seq`."""
        head = self.heads[slot]
        head["seq"], head["origin"], head["saved"] = seq, seq, -1
        state, returns = snapshot_of(self.snapshots, slot, seq)
        state[:], returns[:] = self.state_bytes(slot), self.snapshots.returns[slot]

    def state_bytes(self, slot: int) -> Bytes:
        return self.snapshots.states[slot, : self._places[slot, 1]]

    def count(self, key: SeriesKey) -> int:
        return int(self.heads[self.slots[key]]["seq"]) if key in self.slots else 0

    def latest_time(self, key: SeriesKey) -> int | None:
        return self._time_of(self.slots[key], seq) if (seq := self.count(key)) else None

    def first_time(self, slot: int) -> int:
        return int(self.now[slot]["clock"]["first_time"])

    def settled_time(self, slot: int) -> int:
        """That of the last bar which no live bar can change, or come before."""
        head = self.heads[slot]
        return self._time_of(slot, max(first_changeable(head, self.period) - 1, head["origin"] + 1))

    def held(self, slot: int, first: int) -> Records:
        """The trail from bar `first` on, as rows of `RESULT`."""
        seqs = np.arange(first, self.heads[slot]["seq"] + 1)
        return as_rows(self.trails[slot].take(seqs - 1, mode="wrap"), slot, first)

    def hold(self, slot: int, rows: Records) -> None:
        """End the series' trail with these rows, in place of any from their first seq on."""
        head, trail = self.heads[slot], self.trails[slot]
        if rows["seq"][0] <= head["saved"]:
            head["saved"] = -1
        rows = rows[-len(trail) :]
        places = (rows["seq"] - 1) % len(trail)
        for name in HELD_FIELDS:
            trail[name][places] = rows[name]
        head["seq"] = rows["seq"][-1]

    def save(self, slot: int) -> tuple[SavedPresent, SavedPast | None]:
        """The past is left out if it is as it was at `note_saved`."""
        seq, origin, _, saved = self.heads[slot].item()[:4]
        begun, before = self._halves(slot, seq)
        present = SavedPresent(
            seq,
            origin,
            self.state_bytes(slot).tobytes(),
            self.returns[slot].tobytes(),
            self.y_hats[slot].tobytes(),
            begun.tobytes(),
            self.versions.save(slot),
        )
        if saved == snapshot_seqs(seq, origin, self.period)[1]:
            return present, None
        # A series in its first period has one snapshot, and no period before.
        young = seq < self.period
        snapshots = self._both_snapshots(slot)
        snapshots = snapshots[: len(snapshots) // 2] if young else snapshots
        return present, SavedPast(snapshots.tobytes(), b"" if young else before.tobytes())

    def note_saved(self, slots: list[int]) -> None:
        heads = self.heads[slots]
        newer = np.maximum(heads["seq"] // self.period * self.period, heads["origin"])
        self.heads["saved"][slots] = newer

    def load(self, slot: int, present: SavedPresent, past: SavedPast) -> None:
        head = self.heads[slot]
        head["seq"], head["origin"], head["saved"] = present.seq, present.origin, -1
        begun, before = self._halves(slot, present.seq)
        for array, saved in (
            (self.state_bytes(slot), present.state),
            (self.returns[slot], present.returns),
            (self.y_hats[slot], present.y_hats),
            (begun, present.bars),
            (before, past.bars),
            (self._both_snapshots(slot), past.snapshots),
        ):
            array.view(np.uint8)[: len(saved)] = np.frombuffer(saved, np.uint8)
        self.versions.load(slot, present.versions)

    def _time_of(self, slot: int, seq: int) -> int:
        return int(self.trails[slot, (seq - 1) % (2 * self.period)]["time"])

    def _halves(self, slot: int, seq: int) -> tuple[Records, Records]:
        periods, into = divmod(seq, self.period)
        halves = self.trails[slot].reshape(2, -1)
        return halves[periods % 2, :into], halves[1 - periods % 2]

    def _both_snapshots(self, slot: int) -> Bytes:
        start, size = self._places[slot].tolist()
        return self.snapshots.pool[start : start + 2 * (size + self.returns[slot].nbytes)]

    def _view(self, pool: Bytes) -> None:
        states, returns = (a.view(np.uint8).reshape(len(a), -1) for a in (self.now, self.returns))
        self.snapshots = Snapshots(self.period, pool, self._places, states, returns)


def as_rows(held: Records, slot: int, first: int) -> Records:
    """Rows of `RESULT` for bars that follow each other from the seq `first`."""
    rows = np.zeros(len(held), RESULT)
    for name in HELD_FIELDS:
        if name in (held.dtype.names or ()):
            rows[name] = held[name]
    rows["series"], rows["seq"] = slot, np.arange(first, first + len(held))
    return rows


def _grown(array: Records, length: int) -> Records:
    grown = _zeros_like(array, length)
    grown[: len(array)].view(np.uint8)[:] = array.view(np.uint8)
    return grown


def _zeros_like(array: Records, length: int) -> Records:
    """Its pages cost no memory until they are used. NumPy's own would be huge pages, used whole."""
    shape = length, *array.shape[1:]
    if (size := math.prod(shape) * array.itemsize) < _LEAST_MAPPED:
        return np.zeros(shape, array.dtype)
    return np.frombuffer(mmap.mmap(-1, size, mmap.MAP_PRIVATE), array.dtype).reshape(shape)
