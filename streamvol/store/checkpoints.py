"""The series' states in the database, in blocks of neighbouring slots.

Each block was saved at a position of its own. Its series' state is that, and the journal's later
rows. A series' snapshots change seldom, and have a row to themselves in the table `pasts`.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamvol.data.results import Results
from streamvol.engine.checkpoint import SavedSeries, SavedSnapshots, SavedStates
from streamvol.engine.engine import Engine
from streamvol.engine.series_state import SeriesState
from streamvol.store.budget import LEAST_ROUND
from streamvol.store.buffers import LatestResults
from streamvol.store.database import Database, pack
from streamvol.store.journal import Journal, result_fields
from streamvol.store.notes import Fingerprint

BLOCK = 64

# Saving more often writes more, and saving less often leaves a restart more bars to take again.
_BYTES_FOR_A_BAR = 200
_MOST_BARS_BETWEEN = 32  # Of each series, on average.

_BAR_SIZE_IN_FORMAT_2 = 56

_CODEC = pa.Codec("zstd", compression_level=1)


class PackedBlock(NamedTuple):
    number: int
    slots: list[int]
    states: bytes
    snapshots: list[tuple[int, bytes]]

    def cost(self, series: int) -> float:
        """Say how many bars pay for saving it, where there are this many series in all."""
        size = len(self.states) + sum(len(each) for _, each in self.snapshots)
        each = min(size / _BYTES_FOR_A_BAR, _MOST_BARS_BETWEEN * len(self.slots))
        return max(each, LEAST_ROUND * len(self.slots) / max(series, 1))


def packed_block(
    number: int, position: int, engine: Engine, latest: LatestResults, without: Collection[int] = ()
) -> PackedBlock:
    keys, live = engine.keys, engine.slots
    nearby = range(number * BLOCK, min((number + 1) * BLOCK, len(keys)))
    slots = [slot for slot in nearby if live.get(keys[slot]) == slot and slot not in without]
    saved = engine.save(np.array(slots, np.int64))
    body = _compressed((saved.states, result_fields(latest.of(slots))))
    snapshots = [(slot, pack(_compressed(each))) for slot, each in saved.snapshots.items()]
    return PackedBlock(number, slots, pack((position, slots, body)), snapshots)


class Checkpoints:
    """Write to it only inside `Journal.checkpointing`."""

    def __init__(self, database: Database) -> None:
        self._database, self._sql = database, database.sql

    def write(self, block: PackedBlock) -> None:
        self._database.put("blocks", block.number, block.states)
        for slot, snapshots in block.snapshots:
            self._database.put("pasts", slot, snapshots)

    def clear(self, slots: Collection[int]) -> None:
        """Delete what these series have besides their blocks, in format 1 too."""
        for table in ("pasts", "checkpoints"):
            self._sql.executemany(f"DELETE FROM {table} WHERE slot = ?", [(s,) for s in slots])


class SavedBlocks:
    """The checkpoints as a start finds them, made under the given fingerprint."""

    def __init__(self, database: Database, journal: Journal, fingerprint: Fingerprint) -> None:
        self._database, self._journal, self._fingerprint = database, journal, fingerprint

    def positions(self, otherwise: int) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
        """Check each record. Say where each slot's block was saved, and if the slot was in it."""
        count, database = len(self._journal.keys), self._database
        positions, is_saved = np.full(count, otherwise), np.zeros(count, bool)
        for number, packed in self._rows("SELECT block, state FROM blocks"):
            position, slots, _ = database.unpack(packed)
            if max(slots, default=-1) >= count:
                raise database.damaged("series are missing")
            positions[number * BLOCK : (number + 1) * BLOCK], is_saved[slots] = position, True
        for _, packed in self._rows("SELECT slot, state FROM pasts"):
            database.checked(packed)
        return positions, is_saved

    def each(self) -> Iterator[tuple[SavedSeries, Results]]:
        """Yield each block's series, and their latest results."""
        for slots, states, latest in self._blocks():
            older = slots[states.have_snapshots(self._fingerprint["period"])].tolist()
            yield SavedSeries(slots, states, self._snapshots(older)), latest

    def latest(self) -> Iterator[tuple[Results, list[int]]]:
        """Yield the series' latest results, with the times of their first bars."""
        for _, states, latest in self._blocks():
            yield latest, states.first_times(self._fingerprint["layout"])

    def states(self) -> Iterator[tuple[int, SeriesState]]:
        layout, period = self._fingerprint["layout"], self._fingerprint["period"]
        bar_size = self._fingerprint.get("bar_size", _BAR_SIZE_IN_FORMAT_2)
        for saved, _ in self.each():
            yield from saved.each(layout, period, bar_size)

    def _blocks(self) -> Iterator[tuple[NDArray[np.int64], SavedStates, Results]]:
        for _, packed in self._rows("SELECT block, state FROM blocks"):
            _, slots, body = self._database.unpack(packed)
            if slots:
                states, latest = _decompressed(body)
                yield np.array(slots), SavedStates(*states), self._journal.results_from(*latest)

    def _snapshots(self, slots: list[int]) -> dict[int, SavedSnapshots]:
        listed = ", ".join(map(str, slots))
        rows = self._rows(f"SELECT slot, state FROM pasts WHERE slot IN ({listed})")
        found = {s: SavedSnapshots(*_decompressed(self._database.unpack(p))) for s, p in rows}
        if len(found) < len(slots):
            raise self._database.damaged("part of a checkpoint is missing")
        return found

    def _rows(self, query: str) -> Iterator[tuple[int, object]]:
        with self._database.errors():
            yield from self._database.sql.execute(query)


def _compressed(value: object) -> tuple[int, bytes]:
    plain = msgspec.msgpack.encode(value)
    return len(plain), _CODEC.compress(plain, asbytes=True)


def _decompressed(body: Sequence[Any]) -> Any:
    size, compressed = body
    return msgspec.msgpack.decode(_CODEC.decompress(compressed, size))
