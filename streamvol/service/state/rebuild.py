"""Bringing a new engine to where the archive ends."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from streamvol.engine.bars import EARLIEST_TIME, Records, SeriesKey, by_series
from streamvol.engine.engine import Engine
from streamvol.engine.results import Results, joined_rows
from streamvol.engine.series.fields import StateLayout
from streamvol.files.results.stored_results import read_results
from streamvol.service.state.archive import Segment
from streamvol.service.state.finals import Finals
from streamvol.service.state.upgrade import Resumption, carried_state, resume


class Rebuild:
    """Reads the files twice: from the newest, to learn which rows are final, then in order."""

    def __init__(self, engine: Engine, segments: Sequence[Segment]) -> None:
        self._engine, self._segments = engine, segments
        self.finals = Finals()
        self._final: list[NDArray[np.uint8]] = []  # A bit for each row, the newest file first.
        self._replaced: list[tuple[SeriesKey, np.void]] = []
        last_seqs: dict[SeriesKey, int] = {}
        for segment in reversed(segments):
            results = read_results(segment.path)
            final = self.finals.among(results)
            self._final.append(np.packbits(final))
            self._note_replaced(results, final, last_seqs)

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
        for segment, bits in zip(self._segments, reversed(self._final), strict=True):
            results = read_results(segment.path)
            keys, rows = results.keys, results.rows[np.unpackbits(bits, count=len(results)) > 0]
            resumed = np.array([key in resumptions for key in keys])[rows["series"]]
            yield engine.replay(keys, rows[~resumed])
            since = [resumptions[k].since if k in resumptions else EARLIEST_TIME for k in keys]
            early = rows["time"] < np.array(since)[rows["series"]]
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
        rows, highest = results.rows, np.zeros(len(results.keys), np.int64)
        highest[rows["series"]] = rows["seq"]
        lasts = [
            last_seqs.setdefault(*pair) for pair in zip(results.keys, highest.tolist(), strict=True)
        ]
        recent = rows["seq"] >= np.array(lasts)[rows["series"]] - 2 * self._engine.table.period
        self._replaced += [(results.keys[row["series"]], row) for row in rows[recent & ~final]]
