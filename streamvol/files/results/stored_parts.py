"""A file of the parts that bars were built from. It is an ordinary price file too."""

from collections.abc import Collection
from pathlib import Path

import msgspec
import pyarrow as pa

from streamvol.common.version import __version__
from streamvol.data.bars import BUILT, PARTIAL, PRICE_FIELDS, Bars, SeriesKey
from streamvol.files.arrays import text_array, to_arrow
from streamvol.files.results.result_table import (
    METADATA_KEY,
    bar_columns,
    check_format,
    split_column,
)
from streamvol.files.results.stored_results import bars_in, opened_stored_file, rows_of

FORMAT = 1


def parts_table(parts: Bars) -> pa.Table:
    columns, tags = bar_columns(parts.keys, parts.rows, PRICE_FIELDS), parts.rows["tags"]
    columns["flags"] = text_array(["", "partial"]).take(to_arrow(tags & PARTIAL))
    columns["built"] = to_arrow(tags & BUILT != 0)
    columns["split"] = split_column(parts.rows)
    stamp = msgspec.json.encode({"format": FORMAT, "version": __version__})
    return pa.Table.from_arrays(
        list(columns.values()), list(columns), metadata={METADATA_KEY: stamp}
    )


def read_parts(path: Path, only: Collection[SeriesKey]) -> Bars:
    """Read some series' rows in the order in which they were written, every version of each."""
    with opened_stored_file(path) as file:
        check_format(file.schema)
        return Bars.from_rows(*bars_in(rows_of(file.read_all(), only))).of_series(only)
