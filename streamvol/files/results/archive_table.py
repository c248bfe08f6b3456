"""An archive file's table: results, each with the time at which it was stored."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from streamvol.data.bars import EARLIEST_TIME
from streamvol.data.layout import ResultLayout
from streamvol.data.results import Results
from streamvol.files.arrays import Integers, to_arrow, to_numpy
from streamvol.files.results.result_table import result_schema, result_table

PUBLISHED_AT = pa.field("published_at", pa.timestamp("us", "UTC"))
# Releases 0.1 and 0.2 kept no such time. It is stored as null, and is before any that is asked for.
UNKNOWN_TIME = EARLIEST_TIME

# In the metadata of a file that removes series: when that was, in microseconds since 1970.
REMOVED_AT_KEY = b"streamvol.removed_at"
# Files that entered the archive together share a value here. All but the last may have been written
# long before, so the last one's time is the one at which they all took effect.
CHANGE_KEY = b"streamvol.change"


def archive_schema(layout: ResultLayout, settings: Mapping[str, object]) -> pa.Schema:
    return result_schema(layout, settings, archive=True).append(PUBLISHED_AT)


def archive_table(results: Results, published_at: Integers, schema: pa.Schema) -> pa.Table:
    table = result_table(results, schema.remove(schema.get_field_index(PUBLISHED_AT.name)))
    return table.append_column(PUBLISHED_AT, _column(published_at))


def publishing_times(table: pa.Table) -> Integers:
    if PUBLISHED_AT.name not in table.column_names:
        return np.full(len(table), UNKNOWN_TIME)
    return to_numpy(table[PUBLISHED_AT.name].cast(pa.int64()), np.int64, UNKNOWN_TIME)


def with_publishing_time(table: pa.Table, time: int) -> pa.Table:
    """Give every row this time in the place of its own."""
    place = table.schema.get_field_index(PUBLISHED_AT.name)
    return table.set_column(place, PUBLISHED_AT, _column(np.full(len(table), time)))


def _column(times: Integers) -> pa.Array:
    return to_arrow(times, PUBLISHED_AT.type, valid=times != UNKNOWN_TIME)
