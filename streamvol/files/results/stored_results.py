"""An archive file, read back into the results that it was written from."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

import msgspec
import numpy as np
import pyarrow as pa
lazy import pyarrow.compute as pc

from streamvol.common.errors import InputError
from streamvol.common.text import quoted
from streamvol.data.bars import (
    BUILT,
    EARLIEST_TIME,
    LATEST_TIME,
    NO_SPLIT,
    PARTIAL,
    PRICE_FIELDS,
    Records,
    SeriesKey,
)
from streamvol.data.layout import layout_of_columns
from streamvol.data.results import (
    ABSOLUTE,
    BREACH,
    CHECKED,
    FLAGS,
    PARTIAL_BAR,
    RESULT,
    WARMING,
    Results,
)
from streamvol.files.arrays import Integers, distinct_texts, text_array, to_arrow, to_mask, to_numpy
from streamvol.files.results.archive_table import PUBLISHED_AT, archive_schema
from streamvol.files.results.result_table import (
    BOOK_DEVIATION,
    BOOK_SCHEDULE,
    REMOVED_KEY,
    check_format,
)

_KEY = ["symbol", "interval"]
_OF_BARS = [*_KEY, "time", *PRICE_FIELDS, "split", "seq", "revision", "flags", "built"]


class UnreadableError(InputError):
    """Arrow cannot read a stored file, or it does not hold what it should."""

    def __init__(self, path: Path, cause: Exception) -> None:
        first_line, _, _ = str(cause).partition("\n")
        self.fault = f"cannot be read ({first_line})"
        super().__init__(f"{path} {self.fault}")


@contextmanager
def opened_stored_file(path: Path) -> Iterator[pa.ipc.RecordBatchFileReader]:
    """Open one of our Arrow files, and blame it for what goes wrong while it is open.

    It does not verify the checksum: `SegmentFolder.read` does that first.
    """
    try:
        with pa.memory_map(str(path)) as file:
            yield pa.ipc.open_file(file)
    except MemoryError:
        raise
    except (OSError, KeyError, ValueError, pa.ArrowException) as error:
        raise UnreadableError(path, error) from error


def read_results(
    path: Path, only: Collection[SeriesKey] | None = None, values: bool = True
) -> Results:
    """Read every row in the order it was written, revisions too, or the rows of some series.

    Without `values` it gives only the bars, with their seqs and revisions, and is much quicker.
    """
    with opened_stored_file(path) as file:
        table = file.read_all()
        check_format(table.schema)
        layout, names = layout_of_columns(table.column_names), table.column_names
        table = rows_of(
            table if values else table.select([n for n in names if n in _OF_BARS]), only
        )
        keys, rows = bars_in(table)
        results = Results(keys, layout, rows, np.empty((len(rows), 0)))
        if values:
            rows["flags"] |= pc.equal(table["status"], "warming").to_numpy() * WARMING
            if not layout.is_legacy:
                _read_outcomes(table, rows)
            columns = [table[name].to_numpy() for name in layout.stored_columns]
            results = Results(keys, layout, rows, np.column_stack(columns))
        return results if only is None else results.of_series(only)


def read_table(path: Path) -> pa.Table:
    """Map a file's table, with whatever columns it has, once it has proved to be sound Arrow."""
    with opened_stored_file(path) as file:
        check_format(file.schema)
        if PUBLISHED_AT.name not in file.schema.names:  # Then it has no checksum either.
            _check_columns(file.schema)
        return rows_of(file.read_all(), None)


def time_bounds(path: Path) -> tuple[int, int]:
    """Read the earliest and the latest time in a file. With no rows, the first is the later."""
    with opened_stored_file(path) as file:
        times = to_numpy(file.read_all()["time"].cast(pa.int64()), np.int64, 0)
        return int(times.min(initial=LATEST_TIME)), int(times.max(initial=EARLIEST_TIME))


def removed_in(path: Path) -> list[SeriesKey]:
    """Read the series that a file says were removed."""
    with opened_stored_file(path) as file:
        metadata = file.schema.metadata or {}
        return msgspec.json.decode(metadata.get(REMOVED_KEY, b"[]"), type=list[SeriesKey])


def rows_of(table: pa.Table, only: Collection[SeriesKey] | None) -> pa.Table:
    """Keep the rows of these series' symbols, or all, once they have proved to be sound Arrow."""
    if only is not None:
        symbols = text_array(sorted({key.symbol for key in only}))
        table = table.filter(pc.is_in(table["symbol"], symbols))
    table.validate(full=True)
    return table


def series_in(table: pa.Table) -> tuple[list[SeriesKey], Integers]:
    """List a stored table's series, and give each row's place among them."""
    (symbols, by_symbol), (intervals, by_interval) = map(distinct_texts, table.select(_KEY).columns)
    pairs, series = distinct_texts(to_arrow(by_symbol * len(intervals) + by_interval))
    places = (divmod(int(pair), len(intervals)) for pair in pairs)
    return [SeriesKey(symbols[symbol], intervals[interval]) for symbol, interval in places], series


def bars_in(table: pa.Table) -> tuple[list[SeriesKey], Records]:
    """Read a stored table's bars as rows of `RESULT`, with whichever of its fields it has."""
    keys, series = series_in(table)
    rows = np.zeros(len(table), RESULT)
    rows["series"] = series
    rows["time"] = to_numpy(table["time"].cast(pa.int64()), np.int64, 0)
    for name in PRICE_FIELDS:
        rows[name] = to_numpy(table[name].cast(pa.float64()), np.float64, np.nan)
    if "split" in table.column_names:
        rows["split"] = to_numpy(table["split"].cast(pa.float64()), np.float64, NO_SPLIT)
    for name in {"seq", "revision"} & set(table.column_names):
        rows[name] = to_numpy(table[name].cast(pa.int64()), np.int64, 0)
    spellings, spelling_of = distinct_texts(table["flags"])
    bits = [
        sum(1 << at for at, flag in enumerate(FLAGS) if flag in each.split(","))
        for each in spellings
    ]
    rows["flags"] = np.array(bits, np.int64)[spelling_of]
    rows["tags"] = np.where(rows["flags"] & PARTIAL_BAR, PARTIAL, 0)
    if "built" in table.column_names:
        rows["tags"][to_numpy(table["built"].cast(pa.int8()), np.int8, 0) > 0] |= BUILT
    return keys, rows


def _check_columns(schema: pa.Schema) -> None:
    """Refuse a column that no archive file has, by its name or type, or one that is repeated."""
    unseen = list(archive_schema(layout_of_columns(schema.names), {}))
    for field in schema:
        if field not in unseen:
            raise ValueError(f"its column {quoted(field.name)} is spoilt")
        unseen.remove(field)


def _read_outcomes(table: pa.Table, rows: Records) -> None:
    rows["end"] = to_numpy(table["end"].cast(pa.int64()), np.int64, 0)
    for name in ("change", "surprise"):
        rows[name] = to_numpy(table[name], np.float64, np.nan)
    for name in ("tests", "breaches"):
        rows[name] = to_numpy(table[f"backtest_{name}"], np.int64, 0)
    rows["flags"] |= to_mask(table["breach"].is_valid()) * CHECKED
    rows["flags"] |= to_mask(table["breach"]) * BREACH
    rows["flags"] |= to_mask(pc.equal(table["changes"], "absolute")) * ABSOLUTE
    rows["deviation"] = to_numpy(table[BOOK_DEVIATION], np.float64, 0.0)
    words = rows["schedule"].view(("<i8", len(BOOK_SCHEDULE))).T
    for word, name in zip(words, BOOK_SCHEDULE, strict=True):
        word[:] = to_numpy(table[name], np.int64, 0)
