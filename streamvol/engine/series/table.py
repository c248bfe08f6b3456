"""What the engine remembers of each series, as arrays with a row for each."""

import math
import mmap
from collections import defaultdict
from collections.abc import Container, Sequence
from itertools import accumulate

import numpy as np

from streamvol.data.bars import Records, SeriesKey
from streamvol.data.intervals import DAY, interval_length
from streamvol.data.results import RESULT
from streamvol.engine.options.options import Options
from streamvol.engine.series.snapshots import Bytes, Snapshots, snapshot_of
from streamvol.engine.series.trail import (
    HEAD,
    HELD,
    HELD_FIELDS,
    first_changeable,
    period_for,
)
from streamvol.engine.series.versions import Versions
from streamvol.engine.sessions.calendars import Calendars, calendars_named
from streamvol.engine.step.state import DAILY_BYTES, SERIES, start_series
from streamvol.model.forecast import SMOOTHING

_LEAST_MAPPED = 2**20  # Bytes.
_MOST_STARTS = 64


class SeriesTable:
    """A series' slot is its row in every array, until the series is removed."""

    def __init__(self, options: Options, revise_bars: int = 0) -> None:
        self._options = options
        self.period = period_for(revise_bars)
        self.keys: list[SeriesKey] = []  # A removed series' key stays until its slot is reused.
        self.slots: dict[SeriesKey, int] = {}
        self.reused: list[int] = []  # Slots whose key has changed, for the owner to clear.
        self._free: dict[int, list[int]] = {}  # By the size of their state.
        self._starts: dict[object, tuple[tuple[int, ...], Bytes]] = {}
        self.calendars = _calendars_of(options)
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
        if free := self._free.get(_state_size(key)):
            slot = free.pop()
            self.keys[slot] = key
            self.reused.append(slot)
            self.clear(slot)
        else:
            slot = len(self.keys)
            self._extend([key])
            self._start(slot, key)
        self.slots[key] = slot
        return slot

    def add_all(self, keys: Sequence[SeriesKey], removed: Container[int]) -> None:
        """Give an empty table the slots that it had."""
        self._extend(keys)
        self.slots = {key: slot for slot, key in enumerate(keys) if slot not in removed}
        alike = defaultdict[object, list[int]](list)
        for key, slot in self.slots.items():
            alike[self._kind_of(key)].append(slot)
        for slots in alike.values():
            self._start(slots, keys[slots[0]])

    def remove(self, key: SeriesKey) -> None:
        slot = self.slots.pop(key)
        self.heads["seq"][slot] = 0
        self.versions.forget(slot)

    def release(self, slot: int) -> None:
        """Let a new series have a removed one's slot, once no stored row refers to it."""
        self._free.setdefault(int(self._places[slot, 1]), []).append(slot)

    def clear(self, slot: int) -> None:
        """Put a series back to before its first bar."""
        for array in (self.trails, self.returns, self.y_hats):
            array[slot].view(np.uint8)[:] = 0
        self._start(slot, self.keys[slot])

    def use(self, options: Options) -> None:
        """Take other `[[series]]` tables. The series that they change must be adopted anew."""
        self._options, self.calendars = options, _calendars_of(options)
        self._starts.clear()
        for key, slot in self.slots.items():
            spans = self.calendars.spans[options.of(key.symbol).calendar]
            self.heads[slot] = *self.heads[slot].item()[: -len(spans)], *spans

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

    def both_snapshots(self, slot: int) -> Bytes:
        start, size = self._places[slot].tolist()
        return self.snapshots.pool[start : start + 2 * (size + 8 * self._options.window)]

    def _extend(self, keys: Sequence[SeriesKey]) -> None:
        first, pool = len(self.keys), self.snapshots.pool
        if (stop := first + len(keys)) > len(self.heads):
            for name in ("heads", "trails", "returns", "y_hats", "_places"):
                setattr(self, name, _grown(getattr(self, name)[:first], 2 * stop))
            old, self.now = self.snapshots.states, _zeros_like(self.now, 2 * stop)
            self._view(pool)
            for each in range(first):  # A daily series leaves most of its row untouched.
                self.state_bytes(each)[:] = old[each, : self._places[each, 1]]
        used, sizes = self._pool_used, list(map(_state_size, keys))
        room = (2 * (size + 8 * self._options.window) for size in sizes)
        *starts, self._pool_used = accumulate(room, initial=used)
        self._places[first:stop, 0], self._places[first:stop, 1] = starts, sizes
        if self._pool_used > len(pool):
            self._view(_grown(pool[:used], 2 * self._pool_used))
        self.keys += keys

    def _kind_of(self, key: SeriesKey) -> object:
        """The same for series that start in the same state."""
        own = self._options.of(key.symbol)
        return key.interval, id(own), own.params.per_bar.get(key)

    def _start(self, slots: int | list[int], key: SeriesKey) -> None:
        """Give them the state, and the first snapshot, that this key starts with."""
        kind, own = self._kind_of(key), self._options.of(key.symbol)
        if kind not in self._starts:
            if len(self._starts) == _MOST_STARTS:
                self._starts.clear()
            start_series((state := np.zeros(1, SERIES))[0], key, self._options)
            head = 0, 0, interval_length(key.interval), -1, *self.calendars.spans[own.calendar]
            no_returns = np.zeros(8 * self._options.window, np.uint8)
            snapshot = np.append(state.view(np.uint8)[: _state_size(key)], no_returns)
            self._starts[kind] = head, snapshot
        self.heads[slots], snapshot = self._starts[kind]
        size, pool = _state_size(key), self.snapshots.pool
        self.snapshots.states[slots, :size] = snapshot[:size]
        shape = len(pool) - len(snapshot) + 1, len(snapshot)  # A row from every byte on.
        np.ndarray(shape, np.uint8, pool, strides=(1, 1))[self._places[slots, 0]] = snapshot

    def _time_of(self, slot: int, seq: int) -> int:
        return int(self.trails[slot, (seq - 1) % (2 * self.period)]["time"])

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


def _state_size(key: SeriesKey) -> int:
    return SERIES.itemsize if interval_length(key.interval) < DAY else DAILY_BYTES


def _calendars_of(options: Options) -> Calendars:
    return calendars_named(tuple(dict.fromkeys(each.calendar for each in options.variants)))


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
