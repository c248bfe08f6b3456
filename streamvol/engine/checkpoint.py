"""Series as the bytes of a checkpoint, many at a time, and back."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamvol.data.bars import Records, widened
from streamvol.data.results import as_rows
from streamvol.engine.series.revision_window import HELD, period_for, snapshot_seqs
from streamvol.engine.series.table import SeriesTable
from streamvol.engine.series_state import FieldPlaces, SeriesState, read_field
from streamvol.model.forecast import SMOOTHING

__all__ = ["HELD", "SavedSeries", "SavedSnapshots", "SavedStates", "Slots", "period_for"]

Slots = NDArray[np.int64]

_PLAIN_BAR = np.dtype((np.void, HELD.itemsize))


class SavedStates(NamedTuple):
    """What each bar changes, of several series. Arrays lie by column, which compresses better."""

    heads: bytes  # Each series' seq, origin and size of state.
    states: list[bytes]  # For each size, from the smallest.
    returns: bytes
    y_hats: bytes
    bars: bytes  # Rows of `HELD`: those of the period that has begun.
    versions: list[bytes]

    def seqs_origins_sizes(self) -> Slots:
        return np.frombuffer(self.heads, "<i8").reshape(3, -1)

    def have_snapshots(self, period: int) -> NDArray[np.bool_]:
        seqs, origins, _ = self.seqs_origins_sizes()
        return _have_snapshots(seqs, origins, period)

    def first_times(self, places: FieldPlaces) -> list[int]:
        return [int(read_field(each, places, "clock.first_time")) for each in self.records()]

    def records(self) -> Iterator[bytes]:
        """Yield each series' state, whatever its layout was when it was saved."""
        sizes = self.seqs_origins_sizes()[2].tolist()
        by_size = zip(sorted(set(sizes)), self.states, strict=True)
        rows = {size: iter(_rows(saved, size)) for size, saved in by_size}
        return (next(rows[size]).tobytes() for size in sizes)


class SavedSnapshots(NamedTuple):
    """What changes of one series only once in a period, or in a rewind."""

    snapshots: bytes
    bars: bytes  # Those of the period before.


class SavedSeries(NamedTuple):
    slots: Slots
    states: SavedStates
    snapshots: dict[int, SavedSnapshots]  # By slot.

    def each(
        self, places: FieldPlaces, period: int, bar_size: int
    ) -> Iterator[tuple[int, SeriesState]]:
        """Yield the slot of each series that had a bar, and its state at its older snapshot.

        `bar_size` is the size that `HELD` had when they were saved.
        """
        saved, count = self.states, len(self.slots)
        seqs, origins, sizes = saved.seqs_origins_sizes().tolist()
        window, y_hats = len(saved.returns) // count, _rows(saved.y_hats, 8 * SMOOTHING)
        ends = np.cumsum(np.array(seqs) % period)
        begun = np.split(_rows(saved.bars, bar_size), ends[:-1])
        for at, slot in enumerate(self.slots.tolist()):
            seq, size = seqs[at], sizes[at]
            older, _ = snapshot_seqs(seq, origins[at], period)
            snapshots, before = self.snapshots.get(slot, (b"", b""))
            snapshot = snapshots[older // period % 2 * (size + window) :]
            held = widened(before + begun[at].tobytes(), bar_size, HELD)[older - seq :]
            record, returns = snapshot[:size], snapshot[size : size + window]
            rest = as_rows(held), saved.versions[at], y_hats[at].tobytes()
            if seq:
                yield slot, SeriesState(older, record, places, returns, *rest)


def save_series(table: SeriesTable, slots: Slots, every_snapshot: bool = False) -> SavedSeries:
    """Give the series' states, and the snapshots that have changed since `mark_saved`."""
    heads, sizes, words = table.heads[slots], table.snapshots.places[slots, 1], _words(table)
    states = SavedStates(
        np.stack([heads["seq"], heads["origin"], sizes]).tobytes(),
        [words[slots[sizes == size], : size // 8].T.tobytes() for size in np.unique(sizes)],
        table.returns[slots].T.tobytes(),
        table.y_hats[slots].T.tobytes(),
        _columns(table.recent.view(_PLAIN_BAR)[_begun(table, slots)]),
        [table.versions.save(slot) for slot in slots.tolist()],
    )
    wanted = _have_snapshots(heads["seq"], heads["origin"], table.period)
    wanted &= every_snapshot | (heads["saved"] != _newer_snapshots(heads, table.period))
    snapshots = {
        slot: SavedSnapshots(table.both_snapshots(slot).tobytes(), _before(table, slot).tobytes())
        for slot in slots[wanted].tolist()
    }
    return SavedSeries(slots, states, snapshots)


def load_series(table: SeriesTable, saved: SavedSeries) -> None:
    """Load into series that have had no bar."""
    slots, states = saved.slots, saved.states
    table.heads["seq"][slots], table.heads["origin"][slots], sizes = states.seqs_origins_sizes()
    for size, records in zip(np.unique(sizes).tolist(), states.states, strict=True):
        _words(table)[slots[sizes == size], : size // 8] = _rows(records, size)
    table.returns[slots] = np.frombuffer(states.returns).reshape(-1, len(slots)).T
    table.y_hats[slots] = np.frombuffer(states.y_hats).reshape(-1, len(slots)).T
    bars = np.ascontiguousarray(_rows(states.bars, HELD.itemsize)).view(_PLAIN_BAR)
    table.recent.view(_PLAIN_BAR)[_begun(table, slots)] = bars[:, 0]
    for slot, versions in zip(slots.tolist(), states.versions, strict=True):
        if versions:
            table.versions.load(slot, versions)
    for slot, snapshots in saved.snapshots.items():
        table.both_snapshots(slot).data[:], _before(table, slot).data[:] = snapshots


def mark_saved(table: SeriesTable, slots: Slots) -> None:
    table.heads["saved"][slots] = _newer_snapshots(table.heads[slots], table.period)


def _have_snapshots(seqs: Slots, origins: Slots, period: int) -> NDArray[np.bool_]:
    """In its first period, a series' only snapshot is the state that every series starts in."""
    return (origins > 0) | (seqs >= period)


def _newer_snapshots(heads: Records, period: int) -> Slots:
    newer: Slots = np.maximum(heads["seq"] // period * period, heads["origin"])
    return newer


def _words(table: SeriesTable) -> Slots:
    return table.snapshots.states.view(np.int64)


def _begun(table: SeriesTable, slots: Slots) -> tuple[Slots, Slots]:
    """Find the bars of the period that has begun, in `table.recent`."""
    periods, into = np.divmod(table.heads["seq"][slots], table.period)
    which, places = np.nonzero(np.arange(table.period) < into[:, np.newaxis])
    return slots[which], periods[which] % 2 * table.period + places


def _before(table: SeriesTable, slot: int) -> NDArray[np.uint8]:
    periods = int(table.heads["seq"][slot]) // table.period
    half: NDArray[np.uint8] = table.recent[slot].view(np.uint8).reshape(2, -1)[1 - periods % 2]
    return half


def _columns(records: Records) -> bytes:
    return records.view(np.int64).reshape(-1, records.itemsize // 8).T.tobytes()


def _rows(columns: bytes, size: int) -> Slots:
    """Read records of this many bytes, as rows of eight-byte words."""
    return np.frombuffer(columns, np.int64).reshape(size // 8, -1).T
