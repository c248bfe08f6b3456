"""The series' states in the database, in blocks of neighbouring slots.

Each block was saved at a position of its own. Its series' present state is that, and the journal's
later rows. A series' past changes seldom, and has a row to itself.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamvol.data.results import Results
from streamvol.engine.series.saving import (
    SavedPast,
    SavedPresent,
    SavedPresents,
    Slots,
    has_past,
    save_pasts,
    save_presents,
)
from streamvol.engine.series.table import SeriesTable
from streamvol.store.buffers import LatestResults
from streamvol.store.database import Database, pack
from streamvol.store.journal import Journal, result_fields
from streamvol.store.unsaved import LEAST_ROUND

BLOCK = 64

# Saving more often writes more, and saving less often leaves a restart more bars to take again.
_BYTES_FOR_A_BAR = 200
_MOST_BARS_BETWEEN = 32  # Of each series, on average.

_CODEC = pa.Codec("zstd", compression_level=1)


class Checkpoint(NamedTuple):
    slot: int
    present: SavedPresent | bytes  # Format 1 had bytes, and no past.
    past: SavedPast | None
    latest: Results


class Block(NamedTuple):
    slots: Slots
    presents: SavedPresents
    pasts: dict[int, SavedPast]
    latest: Results


class PackedBlock(NamedTuple):
    number: int
    slots: list[int]
    presents: bytes
    pasts: list[tuple[int, bytes]]

    def cost(self, series: int) -> float:
        """How many bars pay for saving it, where there are this many series in all."""
        size = len(self.presents) + sum(len(past) for _, past in self.pasts)
        each = min(size / _BYTES_FOR_A_BAR, _MOST_BARS_BETWEEN * len(self.slots))
        return max(each, LEAST_ROUND * len(self.slots) / max(series, 1))


def packed_block(
    number: int, position: int, table: SeriesTable, latest: LatestResults, without: Collection[int]
) -> PackedBlock:
    keys, live = table.keys, table.slots
    nearby = range(number * BLOCK, min((number + 1) * BLOCK, len(keys)))
    slots = [slot for slot in nearby if live.get(keys[slot]) == slot and slot not in without]
    some = np.array(slots, np.int64)
    body = _compressed((save_presents(table, some), result_fields(latest.of(slots))))
    pasts = [(slot, pack(_compressed(past))) for slot, past in save_pasts(table, some).items()]
    return PackedBlock(number, slots, pack((position, slots, body)), pasts)


class Checkpoints:
    def __init__(self, database: Database, journal: Journal) -> None:
        self._database, self._sql, self._journal = database, database.sql, journal

    def write(self, block: PackedBlock) -> None:
        """These three are for a transaction of `Journal.sealing`."""
        self._sql.execute("INSERT OR REPLACE INTO blocks VALUES (?, ?)", block[:3:2])
        self._sql.executemany("INSERT OR REPLACE INTO pasts VALUES (?, ?)", block.pasts)

    def delete_pasts(self, slots: Collection[int]) -> None:
        self._sql.executemany("DELETE FROM pasts WHERE slot = ?", [(slot,) for slot in slots])

    def delete_all(self) -> None:
        for name in ("checkpoints", "blocks", "pasts"):
            self._sql.execute(f"DELETE FROM {name}")

    def positions(self, otherwise: int) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
        """Where each slot's block was saved, and whether the slot was in it. Checks each record."""
        count, database = len(self._journal.keys), self._database
        positions, is_saved = np.full(count, otherwise), np.zeros(count, bool)
        for slot, packed in self._rows("SELECT slot, state FROM checkpoints"):
            database.checked(packed)
            self._check_known([slot])
            is_saved[slot] = True
        for number, packed in self._rows_since_2("SELECT block, state FROM blocks"):
            position, slots, _ = database.unpack(packed)
            self._check_known(slots)
            positions[number * BLOCK : (number + 1) * BLOCK], is_saved[slots] = position, True
        for _, packed in self._rows_since_2("SELECT slot, state FROM pasts"):
            database.checked(packed)
        return positions, is_saved

    def blocks(self, period: int, with_pasts: bool = True) -> Iterator[Block]:
        for _, packed in self._rows_since_2("SELECT block, state FROM blocks"):
            _, slots, body = self._database.unpack(packed)
            if not slots:
                continue
            saved, latest = _decompressed(body)
            presents, slots = SavedPresents(*saved), np.array(slots)
            older = slots[has_past(*presents.seqs_and_origins(), period) & with_pasts]
            pasts = {slot: self._past(slot) for slot in older.tolist()}
            yield Block(slots, presents, pasts, self._journal.results_from(*latest))

    def each(self, period: int, with_pasts: bool = True) -> Iterator[Checkpoint]:
        """Of every series that had a bar, in whichever format."""
        for slot, packed in self._rows("SELECT slot, state FROM checkpoints"):
            state, latest = self._database.unpack(packed)
            yield Checkpoint(slot, state, None, self._journal.results_from(*latest))
        for slots, presents, pasts, latest in self.blocks(period, with_pasts):
            for at, (slot, present) in enumerate(
                zip(slots.tolist(), presents.each(period), strict=True)
            ):
                if present.seq:
                    yield Checkpoint(slot, present, pasts.get(slot), latest[at : at + 1])

    def _past(self, slot: int) -> SavedPast:
        row = self._sql.execute("SELECT state FROM pasts WHERE slot = ?", (slot,)).fetchone()
        if not row:
            raise self._database.damaged("part of a checkpoint is missing")
        return SavedPast(*_decompressed(self._database.unpack(row[0])))

    def _check_known(self, slots: Sequence[int]) -> None:
        if max(slots, default=-1) >= len(self._journal.keys):
            raise self._database.damaged("series are missing")

    def _rows(self, query: str) -> Iterator[tuple[int, object]]:
        with self._database.errors():
            yield from self._sql.execute(query)

    def _rows_since_2(self, query: str) -> Iterator[tuple[int, object]]:
        return self._rows(query) if self._database.format > 1 else iter(())


def _compressed(value: object) -> tuple[int, bytes]:
    plain = msgspec.msgpack.encode(value)
    return len(plain), _CODEC.compress(plain, asbytes=True)


def _decompressed(body: Sequence[Any]) -> Any:
    size, compressed = body
    return msgspec.msgpack.decode(_CODEC.decompress(compressed, size))
