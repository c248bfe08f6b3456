"""Bringing a new engine to where the archive ends."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from streamvol.common.read_ahead import read_ahead
from streamvol.data.bars import EARLIEST_TIME, Records, SeriesKey, by_series
from streamvol.data.results import RESULT, Results, joined_rows, plain
from streamvol.engine.building.buckets import left_out
from streamvol.engine.engine import Engine
from streamvol.engine.series.fields import StateLayout
from streamvol.store.finals import Finals
from streamvol.store.upgrade import Resumption, carried_state, resume

# Reads one run of stored results, of which only the bars are used. It may be called again.
Run = Callable[[], Results]


class Rebuild:
    """Reads the runs twice: from the newest, to learn which rows are final, then in order."""

    def __init__(self, engine: Engine, runs: Sequence[Run]) -> None:
        self._engine, self._runs = engine, runs
        self.finals = Finals()
        self._counted: list[NDArray[np.uint8]] = []  # A bit for each row, the newest run first.
        self._to_come = Counter[SeriesKey]()
        self._replaced: list[tuple[SeriesKey, np.void]] = []
        last_seqs: dict[SeriesKey, int] = {}
        for results in _read_all(runs[::-1]):
            keys, counted = results.keys, self.finals.among(results)
            last_seqs = _last_seqs(results) | last_seqs
            if not counted.all():
                self._note_replaced(results, counted, last_seqs)
            if engine.options.builds:
                counted &= ~left_out(keys, results.rows, engine.options)
            self._counted.append(np.packbits(counted))
            self._to_come.update(_counts(keys, results.rows["series"][counted]))

    def run(
        self,
        resumptions: Mapping[SeriesKey, Resumption],
        old_layout: StateLayout | None = None,
    ) -> Iterator[Results]:
        """Yields the series' latest results as they move on.

        A series with a resumption goes on from it, and any other from its first bar in the files.
        `old_layout` is given if the resumptions come from another version.
        """
        engine, table = self._engine, self._engine.table
        relearning = Engine(engine.options, threads=1)
        later: defaultdict[SeriesKey, list[Records]] = defaultdict(list)
        for results, bits in zip(_read_all(self._runs), reversed(self._counted), strict=True):
            keys, rows = results.keys, results.rows
            rows = plain(rows)[np.unpackbits(bits, count=len(rows)) > 0].view(RESULT)
            self._to_come.subtract(_counts(keys, rows["series"]))
            to_come = np.array([self._to_come[key] for key in keys], np.int64)
            if not resumptions:
                yield engine.replay(keys, rows, to_come=to_come)
                continue
            resumed = np.array([key in resumptions for key in keys], bool)[rows["series"]]
            yield engine.replay(keys, rows[~resumed], to_come=to_come)
            since = [resumptions[k].since if k in resumptions else EARLIEST_TIME for k in keys]
            early = rows["time"] < np.array(since, np.int64)[rows["series"]]
            if old_layout:
                relearning.replay(keys, rows[early])
            for key, each in by_series(keys, rows[resumed & ~early]):
                later[key].append(each)

        for key, resumption in resumptions.items():
            slot, state = table.slots[key], resumption.state
            if old_layout and resumption.seq:
                at = (
                    relearning.table.slots[key]
                    if key in relearning.table.slots
                    else relearning.table.add(key)
                )
                fresh, relearned = table.now[slot : slot + 1], relearning.table.now[at : at + 1]
                bars = relearning.table.count(key)
                state = carried_state(state, old_layout, fresh, relearned, bars)
            if resumption.seq:
                table.state_bytes(slot)[:] = np.frombuffer(
                    state, np.uint8, len(table.state_bytes(slot))
                )
            resume(table, slot, resumption)
            rows = joined_rows([*later[key], resumption.bars])
            rows = rows[np.unique(rows["time"], return_index=True)[1]]  # The files' come first.
            rows["series"] = 0
            yield engine.replay([key], rows)

        for key, row in self._replaced:
            if key in table.slots:
                table.versions.add(table.slots[key], row)

    def _note_replaced(
        self, results: Results, final: NDArray[np.bool_], last_seqs: dict[SeriesKey, int]
    ) -> None:
        """Keep the replaced versions of bars that can still be corrected."""
        rows = results.rows
        lasts = np.array([last_seqs.get(key, 0) for key in results.keys])
        recent = rows["seq"] >= lasts[rows["series"]] - 2 * self._engine.table.period
        self._replaced += [(results.keys[row["series"]], row) for row in rows[recent & ~final]]


def _read_all(runs: Sequence[Run]) -> Iterator[Results]:
    with read_ahead(read() for read in runs) as each:
        yield from each


def _last_seqs(results: Results) -> dict[SeriesKey, int]:
    seqs = np.zeros(len(results.keys), np.int64)
    seqs[results.rows["series"]] = results.rows["seq"]
    return {key: seq for key, seq in zip(results.keys, seqs.tolist(), strict=True) if seq}


def _counts(keys: Sequence[SeriesKey], series: NDArray[np.int64]) -> dict[SeriesKey, int]:
    counts = np.bincount(series, minlength=len(keys)).tolist()
    return {key: count for key, count in zip(keys, counts, strict=True) if count}
