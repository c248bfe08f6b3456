"""A table's series as bytes, many at a time, and back."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamvol.data.bars import Records
from streamvol.engine.series.table import SeriesTable
from streamvol.engine.series.trail import HELD
from streamvol.model.forecast import SMOOTHING

Slots = NDArray[np.int64]

_PLAIN_BAR = np.dtype((np.void, HELD.itemsize))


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


class SavedPresents(NamedTuple):
    """Those of several series. Arrays are laid out column by column, which compresses better."""

    heads: bytes  # Each series' seq, origin and size of state.
    states: list[bytes]  # For each size, from the smallest.
    returns: bytes
    y_hats: bytes
    bars: bytes
    versions: list[bytes]

    def seqs_and_origins(self) -> tuple[Slots, Slots]:
        seqs, origins, _ = np.frombuffer(self.heads, "<i8").reshape(3, -1)
        return seqs, origins

    def each(self, period: int) -> Iterator[SavedPresent]:
        """Whatever the layout of the state was when they were saved."""
        seqs, origins, sizes = np.frombuffer(self.heads, "<i8").reshape(3, -1)
        states = {
            size: iter(_rows(saved, size))
            for size, saved in zip(np.unique(sizes).tolist(), self.states, strict=True)
        }
        returns = _rows(self.returns, len(self.returns) // len(seqs))
        y_hats, bars = _rows(self.y_hats, 8 * SMOOTHING), _rows(self.bars, HELD.itemsize)
        for at, own in enumerate(np.split(bars, np.cumsum(seqs % period)[:-1])):
            parts = next(states[sizes[at]]), returns[at], y_hats[at], own
            state, window, recent, begun = (part.tobytes() for part in parts)
            ends = int(seqs[at]), int(origins[at])
            yield SavedPresent(*ends, state, window, recent, begun, self.versions[at])


def has_past(seqs: Slots, origins: Slots, period: int) -> NDArray[np.bool_]:
    """In its first period, a series' only snapshot is the state that every series starts in."""
    return (origins > 0) | (seqs >= period)


def save_presents(table: SeriesTable, slots: Slots) -> SavedPresents:
    heads, sizes, words = table.heads[slots], table.snapshots.places[slots, 1], _words(table)
    return SavedPresents(
        np.stack([heads["seq"], heads["origin"], sizes]).tobytes(),
        [words[slots[sizes == size], : size // 8].T.tobytes() for size in np.unique(sizes)],
        table.returns[slots].T.tobytes(),
        table.y_hats[slots].T.tobytes(),
        _columns(table.trails.view(_PLAIN_BAR)[_begun(table, slots)]),
        [table.versions.save(slot) for slot in slots.tolist()],
    )


def load_presents(table: SeriesTable, slots: Slots, saved: SavedPresents) -> None:
    """Into series that have had no bar."""
    table.heads["seq"][slots], table.heads["origin"][slots] = saved.seqs_and_origins()
    sizes, words = table.snapshots.places[slots, 1], _words(table)
    for size, states in zip(np.unique(sizes).tolist(), saved.states, strict=True):
        words[slots[sizes == size], : size // 8] = _rows(states, size)
    table.returns[slots] = np.frombuffer(saved.returns).reshape(-1, len(slots)).T
    table.y_hats[slots] = np.frombuffer(saved.y_hats).reshape(-1, len(slots)).T
    bars = np.ascontiguousarray(_rows(saved.bars, HELD.itemsize)).view(_PLAIN_BAR)
    table.trails.view(_PLAIN_BAR)[_begun(table, slots)] = bars[:, 0]
    for slot, versions in zip(slots.tolist(), saved.versions, strict=True):
        if versions:
            table.versions.load(slot, versions)


def save_pasts(table: SeriesTable, slots: Slots) -> dict[int, SavedPast]:
    """Of the series whose past has changed since `note_saved`."""
    heads = table.heads[slots]
    changed = has_past(heads["seq"], heads["origin"], table.period)
    changed &= heads["saved"] != _newer_snapshots(heads, table.period)
    return {
        slot: SavedPast(table.both_snapshots(slot).tobytes(), _before(table, slot).tobytes())
        for slot in slots[changed].tolist()
    }


def load_past(table: SeriesTable, slot: int, past: SavedPast) -> None:
    """After its present."""
    table.both_snapshots(slot).data[:], _before(table, slot).data[:] = past


def note_saved(table: SeriesTable, slots: Slots) -> None:
    table.heads["saved"][slots] = _newer_snapshots(table.heads[slots], table.period)


def adopt(table: SeriesTable, slot: int, other: SeriesTable) -> None:
    """Make a series what it is in another table of the same options, which was never saved."""
    table.clear(slot)
    if (place := other.slots.get(table.keys[slot])) is not None:
        load_presents(table, np.array([slot]), save_presents(other, np.array([place])))
        for past in save_pasts(other, np.array([place])).values():
            load_past(table, slot, past)


def _newer_snapshots(heads: Records, period: int) -> Slots:
    newer: Slots = np.maximum(heads["seq"] // period * period, heads["origin"])
    return newer


def _words(table: SeriesTable) -> Slots:
    return table.snapshots.states.view(np.int64)


def _begun(table: SeriesTable, slots: Slots) -> tuple[Slots, Slots]:
    """Where the trails have the bars of the period that has begun."""
    periods, into = np.divmod(table.heads["seq"][slots], table.period)
    which, places = np.nonzero(np.arange(table.period) < into[:, np.newaxis])
    return slots[which], periods[which] % 2 * table.period + places


def _before(table: SeriesTable, slot: int) -> NDArray[np.uint8]:
    periods = int(table.heads["seq"][slot]) // table.period
    half: NDArray[np.uint8] = table.trails[slot].view(np.uint8).reshape(2, -1)[1 - periods % 2]
    return half


def _columns(records: Records) -> bytes:
    return records.view(np.int64).reshape(-1, records.itemsize // 8).T.tobytes()


def _rows(columns: bytes, size: int) -> Slots:
    """Records of this many bytes, as rows of eight-byte words."""
    return np.frombuffer(columns, np.int64).reshape(size // 8, -1).T
