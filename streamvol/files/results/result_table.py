"""Results as flat Arrow tables."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
lazy import pandas as pd

from streamvol.common.errors import InputError
from streamvol.common.text import quoted
from streamvol.common.version import __version__
from streamvol.data.bars import BUILT, NO_SPLIT, PRICE_FIELDS, Records, SeriesKey
from streamvol.data.layout import BOOK_PREFIX, ResultLayout
from streamvol.data.results import (
    ABSOLUTE,
    BREACH,
    CHECKED,
    FLAG_BITS,
    WARMING,
    Results,
    flag_names,
)
from streamvol.data.schedule import SCHEDULE
from streamvol.data.zones import BASEL_TESTS, zone_of
from streamvol.files.arrays import Integers, text_array, to_arrow

FORMAT = 1
METADATA_KEY = b"streamvol"
REMOVED_KEY = b"streamvol.removed"
BOOK_DEVIATION = f"{BOOK_PREFIX}deviation"
# A schedule's bytes are stored as whole numbers, which survive any tool that copies the table.
BOOK_SCHEDULE = [f"{BOOK_PREFIX}schedule_{word}" for word in range(SCHEDULE.itemsize // 8)]

_TIME = pa.timestamp("us", "UTC")
_FIRST_COLUMNS = (
    ("symbol", pa.string()),
    ("interval", pa.string()),
    ("time", _TIME),
    ("seq", pa.int64()),
    ("close", pa.float64()),
    ("status", pa.string()),
    ("flags", pa.string()),
)
_REST_OF_BAR = ("open", "high", "low", "volume")
_OUTCOME_COLUMNS = (
    ("end", _TIME),
    ("change", pa.float64()),
    ("surprise", pa.float64()),
    ("breach", pa.bool_()),
    ("backtest_tests", pa.int64()),
    ("backtest_breaches", pa.int64()),
    ("backtest_zone", pa.string()),
)
_BLOCK = 1024  # Rows transposed at a time: few enough to stay in the cache.


def result_schema(
    layout: ResultLayout, settings: Mapping[str, Any], archive: bool = False
) -> pa.Schema:
    """The backfill's columns. An archive also keeps the rest of each bar, its revision and origin.

    So that built bars can be seen, a backfill that builds any keeps the rest of each too.
    """
    earlier = [name for name in layout.columns if name not in layout.added_columns]
    fields = [*_FIRST_COLUMNS, *((name, pa.float64()) for name in earlier)]
    builds = any(table.get("resample") for table in (settings, *settings.get("series", ())))
    if archive or builds:
        fields += [(name, pa.float64()) for name in _REST_OF_BAR]
    if archive:
        fields += [("revision", pa.int64()), ("built", pa.bool_())]
    if not layout.is_legacy:  # Released columns keep their places.
        fields += [*_OUTCOME_COLUMNS, *((name, pa.float64()) for name in layout.added_columns)]
        fields.append(("changes", pa.string()))
        if archive or builds:
            fields.append(("split", pa.float64()))
        if archive:
            for_books = *layout.stored_columns[len(layout.columns) :], BOOK_DEVIATION
            fields += [(name, pa.float64()) for name in for_books]
            fields += [(name, pa.int64()) for name in BOOK_SCHEDULE]
    stamp = {"format": FORMAT, "version": __version__, "settings": dict(settings)}
    return pa.schema(fields, {METADATA_KEY: msgspec.json.encode(stamp, enc_hook=str)})


def with_removed(schema: pa.Schema, keys: Collection[SeriesKey]) -> pa.Schema:
    """For the archive file, with no rows, that says where these series were removed."""
    return schema.with_metadata(schema.metadata | {REMOVED_KEY: msgspec.json.encode(sorted(keys))})


def result_table(results: Results, schema: pa.Schema) -> pa.Table:
    rows = results.rows
    warming = (rows["flags"] & WARMING) != 0
    columns = bar_columns(
        results.keys, rows, [name for name in PRICE_FIELDS if name in schema.names]
    )
    columns["seq"], columns["flags"] = to_arrow(rows["seq"]), _flags(rows["flags"] & FLAG_BITS)
    columns["status"] = text_array(["ok", "warming"]).take(to_arrow(warming.view(np.int8)))
    values = np.empty(results.values.shape[::-1])
    for start in range(0, len(rows), _BLOCK):
        values[:, start : start + _BLOCK] = results.values[start : start + _BLOCK].T
    for name, column in zip(results.layout.stored_columns, values, strict=True):
        columns[name] = to_arrow(column, valid=np.isfinite(column) & ~warming)
    if not results.layout.is_legacy:
        columns |= _outcome_columns(rows)
    if "split" in schema.names:
        columns["split"] = split_column(rows)
    if BOOK_DEVIATION in schema.names:
        columns[BOOK_DEVIATION] = to_arrow(rows["deviation"])
        words = rows["schedule"].view(("<i8", len(BOOK_SCHEDULE))).T
        columns |= dict(zip(BOOK_SCHEDULE, map(to_arrow, words), strict=True))
    if "revision" in schema.names:
        columns["revision"] = to_arrow(rows["revision"].astype(np.int64))
        columns["built"] = to_arrow(rows["tags"] & BUILT != 0)
    return pa.Table.from_arrays([columns[name] for name in schema.names], schema=schema)


def as_frame(table: pa.Table) -> pd.DataFrame:
    """Convert to pandas, with one type for `breach` whether or not it has nulls."""
    frame: pd.DataFrame = table.to_pandas(types_mapper={pa.bool_(): pd.BooleanDtype()}.get)
    return frame


def bar_columns(
    keys: Sequence[SeriesKey], rows: Records, prices: Iterable[str]
) -> dict[str, pa.Array]:
    series = to_arrow(rows["series"])
    return {
        "symbol": text_array([key.symbol for key in keys]).take(series),
        "interval": text_array([key.interval for key in keys]).take(series),
        "time": to_arrow(rows["time"], _TIME),
        **{name: to_arrow(rows[name], valid=np.isfinite(rows[name])) for name in prices},
    }


def split_column(rows: Records) -> pa.Array:
    return to_arrow(rows["split"], valid=rows["split"] != NO_SPLIT)


def check_format(schema: pa.Schema) -> None:
    """Refuse a file of ours whose columns may have changed their meaning since this version."""
    try:
        stamp = msgspec.json.decode((schema.metadata or {}).get(METADATA_KEY, b"{}"), type=dict)
    except msgspec.DecodeError, ValueError, RecursionError:
        return
    found = stamp.get("format")
    if isinstance(found, int) and found > FORMAT:
        raise InputError(
            f"written in format {found} by streamvol {quoted(stamp.get('version'))}, and this "
            f"streamvol ({__version__}) reads up to format {FORMAT}; upgrade streamvol"
        )


def _outcome_columns(rows: Records) -> dict[str, pa.Array]:
    tests, breaches = (rows[name].astype(np.int64) for name in ("tests", "breaches"))
    return {
        "end": to_arrow(rows["end"], _TIME),
        **{n: to_arrow(rows[n], valid=np.isfinite(rows[n])) for n in ("change", "surprise")},
        "breach": to_arrow(rows["flags"] & BREACH != 0, valid=rows["flags"] & CHECKED != 0),
        "backtest_tests": to_arrow(tests),
        "backtest_breaches": to_arrow(breaches),
        "backtest_zone": _zones(tests, breaches),
        "changes": text_array(["log", "absolute"]).take(
            to_arrow((rows["flags"] & ABSOLUTE != 0).view(np.int8))
        ),
    }


def _zones(tests: Integers, breaches: Integers) -> pa.Array:
    """Work out each distinct pair's zone once. Counting the pairs is far quicker than sorting."""
    pairs = breaches * (BASEL_TESTS + 1) + tests
    is_seen = np.bincount(pairs) > 0
    counts = (divmod(pair, BASEL_TESTS + 1) for pair in np.flatnonzero(is_seen).tolist())
    zones = text_array([zone_of(tested, breached) for breached, tested in counts])
    return zones.take(to_arrow((np.cumsum(is_seen) - 1)[pairs]))


def _flags(bits: Integers) -> pa.Array:
    spellings = [",".join(flag_names(flags)) for flags in range(int(bits.max(initial=0)) + 1)]
    return text_array(spellings).take(to_arrow(bits))
