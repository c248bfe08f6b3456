"""Arrow and Parquet files that are in order already, read in bounded memory.

One pass learns the series, and checks that reading in batches gives what reading whole would.
Each later pass yields the bars.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from streamvol.common.errors import InputError, StreamvolError
from streamvol.data.bars import Bars, Records, SeriesKey
from streamvol.files.arrays import Integers, is_text
from streamvol.files.layout.columns import plan_columns
from streamvol.files.layout.repeats import repeated_columns
from streamvol.files.layout.side_by_side import tables_in
from streamvol.files.locations import shown
from streamvol.files.options import ReadOptions
from streamvol.files.parsers.columnar import ColumnarFile
from streamvol.files.parsers.formats import named_path, open_columnar, with_path_facts
from streamvol.files.parsers.raw_table import SAMPLE_ROWS, reading
from streamvol.files.series.adjustment import Columns
from streamvol.files.series.extract import Extractor
from streamvol.files.series.merge import records, renumbered
from streamvol.files.series.naming import name_series
from streamvol.files.series.returns import FEWEST_LOSSES
from streamvol.files.series.summary import FileSummary
from streamvol.files.series.timeline import differ
from streamvol.files.series.trade_order import goes_back
from streamvol.files.values.vocabulary import PRICE_ROLES, TRADE_ROLES

_ROWS = 65_536
_CELLS = 2**19  # A wide table gives a bar for each cell, so it is read in fewer rows.


@dataclass(frozen=True)
class OrderedFiles:
    files: Sequence[str]
    summaries: list[FileSummary]
    keys: list[SeriesKey]
    series: list[Integers]  # For each file, the series of each label.
    replaced: list[Integers]  # For each file, the rows that a later row has the same time as.

    @property
    def total(self) -> int:
        rows = sum(
            int(summary.timeline.ends["rows"][series >= 0].sum())
            for summary, series in zip(self.summaries, self.series, strict=True)
        )
        return rows - sum(summary.overlaps for summary in self.summaries)

    def batches(self, size: int) -> Iterator[Bars]:
        pending: list[Records] = []
        count = 0
        for rows in self._records():
            pending.append(rows)
            count += len(rows)
            if count >= size:
                rows = np.concatenate(pending) if len(pending) > 1 else rows
                whole = count - count % size
                yield from (Bars(self.keys, rows[at : at + size]) for at in range(0, whole, size))
                pending, count = [rows[whole:]] * (whole < count), count - whole
        if count:
            yield Bars(self.keys, np.concatenate(pending))

    def _records(self) -> Iterator[Records]:
        for location, summary, series, replaced in zip(
            self.files, self.summaries, self.series, self.replaced, strict=True
        ):
            if (series < 0).all():
                continue
            first = summary.extractor
            again = Extractor(first.plan, first.options, dict(first.labels))
            changed = StreamvolError(f"{summary.name}: changed while it was being read")
            done = 0
            with reading(summary.name):
                if (file := open_columnar(location)) is None:
                    raise changed
                for columns in _extracted(file, again, summary.path, PRICE_ROLES):
                    start, done = done, done + len(columns["time"])
                    if len(again.labels) > len(first.labels) or done > summary.timeline.rows:
                        raise changed
                    low, high = np.searchsorted(replaced, [start, done])
                    if high > low:
                        gone = replaced[low:high] - start
                        columns = {name: np.delete(v, gone) for name, v in columns.items()}
                    yield records(renumbered(columns, series))
            if done != summary.timeline.rows:
                raise changed


def scan(files: Sequence[str], options: ReadOptions) -> OrderedFiles | None:
    """None if the files must be read whole. That is also how their faults are found and told."""
    summaries = []
    for location in files:
        try:
            with reading(location):
                summary = _scan_file(location, options)
        except InputError:
            return None
        if summary is None:
            return None
        summaries.append(summary)
    keys, series = name_series(summaries, options)
    replaced = _join_files(summaries, series, len(keys))
    return None if replaced is None else OrderedFiles(files, summaries, keys, series, replaced)


def _scan_file(location: str, options: ReadOptions) -> FileSummary | None:
    if options.returns or (file := open_columnar(location)) is None:
        return None
    if (head := next(file.raw_tables(2 * SAMPLE_ROWS), None)) is None:
        return None
    if tables_in(head, options)[0] is not head or repeated_columns(head):
        return None
    plan = plan_columns(head, options)
    if any("factor" in fields and "adjusted" not in fields for fields in plan.series.values()):
        return None
    if any(is_text(head.sample(index).type) for index in plan.closes) and not options.decimal:
        return None  # The decimal mark is a matter for the whole column.
    summary = FileSummary(shown(location), named_path(location), Extractor(plan, options))
    negatives: Counter[int] = Counter()
    for columns in _extracted(file, summary.extractor, summary.path, ("adjusted", "close")):
        if not summary.timeline.take(columns) or summary.extractor.inferred:
            return None
        negatives.update(columns["series"][columns["close"] < 0].tolist())
    summary.check_rows()
    # Only the whole can show whether these are returns, or several series under one name.
    rows = summary.timeline.ends["rows"]
    if any(count >= FEWEST_LOSSES / 2 * rows[series] for series, count in negatives.items()):
        return None
    if summary.timeline.conflicts and plan.may_hide_series:
        return None
    summary.check_conflicts()
    return summary


def _extracted(
    file: ColumnarFile, extractor: Extractor, path: str, roles: Sequence[str]
) -> Iterator[Columns]:
    rows = max(1024, min(_ROWS, _CELLS // len(extractor.plan.series)))
    used = extractor.plan.used([*roles, "divisor", "split", *TRADE_ROLES])
    for raw_table in file.raw_tables(rows, used):
        yield extractor.extract(with_path_facts(raw_table, path))


def _join_files(
    summaries: list[FileSummary], series: list[Integers], count: int
) -> list[Integers] | None:
    """Each file's replaced rows, if every series goes on in each file from where it had got to."""
    replaced = [summary.timeline.replaced_rows() for summary in summaries]
    latest, holder = np.zeros(count, summaries[0].timeline.ends.dtype), np.full(count, -1)
    for file, (summary, numbers) in enumerate(zip(summaries, series, strict=True)):
        ends, numbers = summary.timeline.ends[numbers >= 0], numbers[numbers >= 0]
        before, seen = latest[numbers], holder[numbers] >= 0
        if (
            len(np.unique(numbers)) < len(numbers)
            or (seen & (ends["first"] < before["last"])).any()
        ):
            return None
        shared = seen & (ends["first"] == before["last"])
        if summary.extractor.options.trades:
            if goes_back(before["last"], before["last_id"], ends["first"], ends["first_id"])[
                seen
            ].any():
                return None
            shared[:] = False
        summary.overlaps = int(shared.sum())
        summary.overlap_conflicts = int(
            differ(before["last_close"], ends["first_close"])[shared].sum()
        )
        for earlier in np.unique(holder[numbers][shared]).tolist():
            rows = before["last_row"][shared & (holder[numbers] == earlier)]
            replaced[earlier] = np.union1d(replaced[earlier], rows)
        latest[numbers], holder[numbers] = ends, file
    return replaced
