"""What the workers do. Each task gives the same result however often it is run."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from distributed import get_worker

from streamvol.analysis.backfill import estimate_batches
from streamvol.analysis.backfill_totals import BackfillTotals
from streamvol.analysis.cluster.data_set import Draft
from streamvol.analysis.cluster.plan import Read, Survey
from streamvol.common.errors import InputError, StreamvolError
from streamvol.common.version import __version__
from streamvol.data.bars import BAR, Bars, Records, SeriesKey
from streamvol.engine.options.options import Options
from streamvol.files.arrays import Integers
from streamvol.files.locations import shown
from streamvol.files.options import ReadOptions
from streamvol.files.prices import in_batches, parts_of
from streamvol.files.results.output import TableWriter
from streamvol.files.results.result_table import result_schema, result_table
from streamvol.files.series.merge import merge, records, renumbered
from streamvol.files.series.naming import name_of_file
from streamvol.files.series.returns import compound
from streamvol.files.series.timeline import differ, time_order
from streamvol.files.series.trade_order import trade_order

_BATCH = 65_536


class Job(NamedTuple):
    """What all the tasks of one backfill share."""

    name: str  # Also the topic of its progress.
    reading: ReadOptions
    options: Options
    threads: int
    draft: Draft
    version: str = __version__

    def check_worker(self) -> None:
        if self.version != __version__:
            raise InputError(
                f"a worker has streamvol {__version__} and this is {self.version}; "
                "their numbers may differ, so install the same on all"
            )
        if not self.draft.exists():
            raise InputError(
                f"a worker cannot see the folder made for {shown(self.draft.out)}; "
                "inputs and --out must be on storage that all share, at the same paths"
            )


def survey_file(location: str, job: Job) -> Survey:
    job.check_worker()
    empty: list[str] = []
    return Survey(
        location, [part.summary for part in parts_of(location, job.reading, empty)], empty
    )


def names_to_keep_apart(locations: Sequence[str], job: Job) -> set[str]:
    """Of files that share a name, ask the reader whether their prices make them one series."""
    parts = [part for location in locations for part in parts_of(location, job.reading, [])]
    merge(parts, job.reading)
    named = [(name_of_file(part.summary), part.summary) for part in parts]
    return {
        name
        for name, summary in named
        for label, key in zip(summary.extractor.labels, summary.keys, strict=True)
        if key and not label.symbol and key.symbol != name and job.reading.symbol is None
    }


def deal_bars(read: Read, starts: Integers, job: Job) -> dict[int, Records]:
    """Each part's rows in these files, a series at a time and then in the files' order."""
    job.check_worker()
    pieces = []
    for location, rows, series in read.inputs:
        parts = list(parts_of(location, job.reading, []))
        found = [(part.summary.timeline.rows, len(part.summary.extractor.labels)) for part in parts]
        if found != list(zip(rows, map(len, series), strict=True)):
            raise StreamvolError(f"{shown(location)}: changed while it was being read")
        pieces += [
            records(renumbered(p.columns, own)) for p, own in zip(parts, series, strict=True)
        ]
    bars = np.concatenate(pieces)
    bars = bars.take(np.argsort(bars["series"], kind="stable"))
    cuts = np.searchsorted(bars["series"], starts)
    return {part: bars[cuts[part] : cuts[part + 1]].copy() for part in read.parts}


def write_part(
    number: int, first_series: int, keys: list[SeriesKey], job: Job, *pieces: Records
) -> BackfillTotals:
    job.check_worker()
    rows, overlaps, conflicts = _merged(pieces, job.reading.trades)
    if job.reading.returns:
        compound(rows)
    rows["series"] -= first_series
    bars, done = Bars(keys, rows), overlaps

    def advance(count: int) -> None:
        nonlocal done
        done += count
        get_worker().log_event(job.name, (number, done))
        job.check_worker()  # Dask cannot stop a running task, but a client that gives up cleans up.

    schema = result_schema(job.options.layout, job.options.describe())
    with TableWriter(job.draft.part(number), schema) as writer:
        totals = estimate_batches(
            in_batches(bars, _BATCH),
            lambda results: writer.write(result_table(results, schema)),
            job.options,
            job.threads,
            advance,
        )
    totals.overlaps, totals.conflicts = overlaps, conflicts
    return totals


def _merged(pieces: Sequence[Records], are_trades: bool) -> tuple[Records, int, int]:
    """The rows in order, of which the later wins; how many lost, and how many of those differed."""
    rows = np.concatenate(pieces, dtype=BAR)
    if are_trades:
        return rows if (order := trade_order(rows)) is None else rows.take(order), 0, 0
    if (order := time_order(rows["series"], rows["time"])) is not None:
        rows = rows.take(order)
    old = np.flatnonzero((np.diff(rows["time"]) == 0) & (np.diff(rows["series"]) == 0))
    conflicts = differ(rows["close"][old], rows["close"][old + 1])
    return np.delete(rows, old), len(old), int(conflicts.sum())
