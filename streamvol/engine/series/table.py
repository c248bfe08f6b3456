"""What the engine remembers of each series, as arrays with a row for each."""

import math
import mmap
from collections import defaultdict
from collections.abc import Container, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from streamvol.data.bars import LATEST_TIME, Records, SeriesKey
from streamvol.data.intervals import DAY, interval_length
from streamvol.data.results import as_rows
from streamvol.engine.options.options import Options
from streamvol.engine.series.revision_window import (
    HEAD,
    HELD,
    HELD_FIELDS,
    first_changeable,
    period_for,
)
from streamvol.engine.series.versions import Versions
from streamvol.engine.sessions.calendars import Calendars, calendars_named
from streamvol.engine.step.advance import SeriesArrays
from streamvol.engine.step.snapshots import Bytes, Snapshots, snapshot_of
from streamvol.engine.step.state import DAILY_BYTES, SERIES, start_series
from streamvol.model.forecast import SMOOTHING

_LEAST_MAPPED = 2**20  # Bytes.
_MOST_STARTS = 64


class Span(NamedTuple):
    bars: int
    first_time: int
    last_time: int
    settled_time: int = LATEST_TIME + 1  # Where its revision window begins.


class SeriesTable:
    """A series' slot is its row in every array, until the series is removed."""

    def __init__(self, options: Options, revise_bars: int = 0) -> None:
        self._options = options
        self.revise_bars, self.period = revise_bars, period_for(revise_bars)
        self.keys: list[SeriesKey] = []
        self.slots: dict[SeriesKey, int] = {}
        self.reused: list[int] = []
        self._free: dict[int, list[int]] = {}  # By the size of their state.
        self._starts: dict[object, tuple[tuple[int, ...], Bytes]] = {}
        self.calendars = _calendars_of(options)
        self.versions = Versions()
        self.heads: Records = np.zeros(1, HEAD)
        self.recent: Records = np.zeros((1, 2 * self.period), HELD)
        self.states: Records = np.zeros(1, SERIES)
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
            self._start([slot], key)
        self.slots[key] = slot
        return slot

    def add_all(self, keys: Sequence[SeriesKey], removed: Container[int]) -> None:
        """Give an empty table the slots that it had."""
        self._extend(keys)
        self.slots |= {key: slot for slot, key in enumerate(keys) if slot not in removed}
        alike = defaultdict[object, list[int]](list)
        for key, slot in self.slots.items():
            alike[self._kind_of(key)].append(slot)
        for slots in alike.values():
            self._start(slots, keys[slots[0]])

    def remove(self, key: SeriesKey) -> None:
        slot = self.slots.pop(key)
        self.heads["seq"][slot] = 0
        self.versions.drop(slot)

    def release(self, slot: int) -> None:
        self._free.setdefault(int(self._places[slot, 1]), []).append(slot)

    def clear(self, slot: int) -> None:
        """Put a series back to before its first bar."""
        for array in (self.recent, self.returns, self.y_hats):
            array[slot].view(np.uint8)[:] = 0
        self._start([slot], self.keys[slot])

    def use(self, options: Options) -> None:
        """Take other `[[series]]` tables. The series that they change must be adopted anew."""
        self._options, self.calendars = options, _calendars_of(options)
        self._starts.clear()
        self._view(self.snapshots.pool)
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

    def span(self, slot: int) -> Span | None:
        if not (bars := int(self.heads[slot]["seq"])):
            return None
        first_time = int(self.states[slot]["clock"]["first_time"])
        return Span(bars, first_time, int(self.bar(slot, bars)["time"]), self.settled_time(slot))

    def settled_time(self, slot: int) -> int:
        """Give the time before which no bar can change, or come, without a recomputation."""
        head = self.heads[slot]
        seq = max(first_changeable(head, self.period) - 1, head["origin"] + 1)
        return int(self.bar(slot, seq)["time"])

    def bar(self, slot: Any, seq: Any) -> Any:
        """Give a bar of the revision window, or with arrays, several."""
        return self.recent[slot, (seq - 1) % (2 * self.period)]

    def bars_from(self, slot: int, first: int) -> Records:
        """Give the revision window from bar `first` on, as rows of `RESULT`."""
        seqs = np.arange(first, self.heads[slot]["seq"] + 1)
        rows = as_rows(self.recent[slot].take(seqs - 1, mode="wrap"))
        rows["series"], rows["seq"] = slot, seqs
        return rows

    def hold(self, slot: int, rows: Records) -> None:
        """End the revision window with these rows, in place of any from their first seq on."""
        head, recent = self.heads[slot], self.recent[slot]
        if rows["seq"][0] <= head["saved"]:
            head["saved"] = -1
        rows = rows[-len(recent) :]
        places = (rows["seq"] - 1) % len(recent)
        for name in HELD_FIELDS:
            recent[name][places] = rows[name]
        head["seq"] = rows["seq"][-1]

    def revise_latest(self, slot: int) -> None:
        """Give the latest bar its next revision."""
        rows = self.bars_from(slot, int(self.heads[slot]["seq"]))
        rows["revision"] += 1
        self.hold(slot, rows)

    def both_snapshots(self, slot: int) -> Bytes:
        start, size = self._places[slot].tolist()
        return self.snapshots.pool[start : start + 2 * (size + 8 * self._options.window)]

    def _extend(self, keys: Sequence[SeriesKey]) -> None:
        first, pool = len(self.keys), self.snapshots.pool
        if (stop := first + len(keys)) > len(self.heads):
            for name in ("heads", "recent", "states", "returns", "y_hats", "_places"):
                setattr(self, name, _grown(getattr(self, name)[:first], 2 * stop))
            self._view(pool)
        used, sizes = self._pool_used, list(map(_state_size, keys))
        room = (2 * (size + 8 * self._options.window) for size in sizes)
        *starts, self._pool_used = accumulate(room, initial=used)
        self._places[first:stop, 0], self._places[first:stop, 1] = starts, sizes
        if self._pool_used > len(pool):
            self._view(_grown(pool[:used], 2 * self._pool_used))
        self.keys += keys

    def _kind_of(self, key: SeriesKey) -> object:
        """Give a value that is equal for series that start in the same state."""
        own = self._options.of(key.symbol)
        return key.interval, id(own), own.params.per_bar.get(key)

    def _start(self, slots: list[int], key: SeriesKey) -> None:
        """Give them the state, and the first snapshot, that this key starts with."""
        kind, own = self._kind_of(key), self._options.of(key.symbol)
        if kind not in self._starts:
            if len(self._starts) == _MOST_STARTS:
                self._starts.clear()
            start_series((state := np.zeros(1, SERIES))[0], key, self._options)
            spans = self.calendars.spans[own.calendar]
            head = 0, 0, interval_length(key.interval), -1, own.is_absolute, *spans
            no_returns = np.zeros(8 * self._options.window, np.uint8)
            snapshot = np.append(state.view(np.uint8)[: _state_size(key)], no_returns)
            self._starts[kind] = head, snapshot
        self.heads[slots], snapshot = self._starts[kind]
        size, pool = _state_size(key), self.snapshots.pool
        self.snapshots.states[slots, :size] = snapshot[:size]
        for start in self._places[slots, 0].tolist():
            pool[start : start + len(snapshot)] = snapshot

    def _view(self, pool: Bytes) -> None:
        states, returns = (
            a.view(np.uint8).reshape(len(a), -1) for a in (self.states, self.returns)
        )
        self.snapshots = Snapshots(self.period, pool, self._places, states, returns)
        days, closures = self.calendars.days, self.calendars.closures
        self.arrays = SeriesArrays(
            self.heads, self.states, self.returns, self.snapshots, days, closures
        )


def _state_size(key: SeriesKey) -> int:
    return SERIES.itemsize if interval_length(key.interval) < DAY else DAILY_BYTES


def _calendars_of(options: Options) -> Calendars:
    return calendars_named(tuple(dict.fromkeys(each.calendar for each in options.variants)))


def _grown(array: Records, length: int) -> Records:
    """Copy all but the pages of zeros, such as most of a daily state's or a young series' ring."""
    grown = _zeros_like(array, length)
    old, new = (each.reshape(-1).view(np.uint8) for each in (array, grown[: len(array)]))
    is_used = np.bitwise_or.reduceat(old, np.arange(0, len(old), mmap.PAGESIZE)) != 0
    for start in (np.flatnonzero(is_used) * mmap.PAGESIZE).tolist():
        new[start : start + mmap.PAGESIZE] = old[start : start + mmap.PAGESIZE]
    return grown


def _zeros_like(array: Records, length: int) -> Records:
    """Allocate pages that cost nothing until used. NumPy's would be huge pages, used whole."""
    shape = length, *array.shape[1:]
    if (size := math.prod(shape) * array.itemsize) < _LEAST_MAPPED:
        return np.zeros(shape, array.dtype)
    return np.frombuffer(mmap.mmap(-1, size, mmap.MAP_PRIVATE), array.dtype).reshape(shape)
