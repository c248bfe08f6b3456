"""The rows of a CSV, which Arrow parses. Python sees only those that are ragged."""

import csv
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from streamvol.common.errors import InputError
from streamvol.common.text import counted
from streamvol.files.arrays import Column, chunks_of, is_text, text_array, to_arrow, to_mask
from streamvol.files.parsers.raw_table import RawTable, padded
from streamvol.files.values.date_text import looks_like_date
from streamvol.files.values.numbers import MISSING, looks_like_number
from streamvol.files.values.vocabulary import meaning

MAX_LINE = 2**20

_DECIMAL = re.compile(r"-?\d+(\.\d*)?([eE][-+]?\d+)?", re.ASCII)
_SURELY_DECIMAL = re.compile(r"-?(\d+\.(\d\d?|\d{4,})|(0|\d{4,})\.\d+)([eE].*)?")
_THOUSANDS = re.compile(r"(^|,)[^\w,.]*\d{1,3},\d{3}(\.\d+)?[^\w,.]*(,|$)")
_DECIMAL_COMMA = re.compile(r"(^|,)[^\w,.]*\d+(\.\d{3})*,\d+[^\w,.]*(,|$)")
_ISO = r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?"
_TIME_TYPES = {
    re.compile(_ISO): pa.timestamp("us"),
    re.compile(_ISO + r"(Z|\+00:00)"): pa.timestamp("us", "UTC"),
    re.compile(r"[1-9]\d{9,17}"): pa.int64(),
}


def split_line(line: str, separator: str) -> list[str]:
    if '"' in line:
        with suppress(csv.Error):
            return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return line.split(separator)


def may_be_split(cells: list[str], separator: str) -> bool:
    """Say whether two of the cells could be one number, with a comma that was not in quotes."""
    if separator != ",":
        return False
    line = ",".join(cell.replace(",", "_") for cell in cells)
    has_points = any(map(_SURELY_DECIMAL.fullmatch, cells))
    return bool(_THOUSANDS.search(line) or (not has_points and _DECIMAL_COMMA.search(line)))


def column_types(rows: list[list[str]], names: list[str], mark: str | None) -> list[pa.DataType]:
    """Text, but for columns whose first rows can mean only one thing.

    Arrow converts those as it parses, on every core.
    """
    rows = [row for row in rows[:100] if len(row) == len(names)]
    columns = [[row[c] for row in rows if row[c] not in MISSING] for c in range(len(names))]
    decimals = [mark != "," and any(map(_SURELY_DECIMAL.fullmatch, cells)) for cells in columns]
    has_points = any(decimals)

    def kind(name: str, cells: list[str], is_decimal: bool) -> pa.DataType:
        is_volume = has_points and meaning(name).role == "volume"
        if (is_decimal or is_volume) and all(map(_DECIMAL.fullmatch, cells)):
            return pa.float64()
        fitting = (kind for form, kind in _TIME_TYPES.items() if all(map(form.fullmatch, cells)))
        return next(fitting, pa.string()) if cells else pa.string()

    return [*map(kind, names, columns, decimals, strict=False)]


def _parse(
    data: pa.Buffer, separator: str, kinds: list[pa.DataType], on_ragged: Any = None
) -> list[Column]:
    names = [str(c) for c in range(len(kinds))]
    types = dict(zip(names, kinds, strict=True))
    table = arrow_csv.read_csv(
        pa.BufferReader(data),
        # Only a single thread can tell the numbers of ragged rows.
        arrow_csv.ReadOptions(
            column_names=names, block_size=2 * MAX_LINE, use_threads=not on_ragged
        ),
        arrow_csv.ParseOptions(
            delimiter=separator,
            ignore_empty_lines=False,  # So that rows keep their line numbers.
            newlines_in_values=bool(on_ragged),
            invalid_row_handler=on_ragged,
        ),
        arrow_csv.ConvertOptions(column_types=types, null_values=MISSING, check_utf8=False),
    )
    columns: list[Column] = table.columns
    return columns


def read_body(raw_table: RawTable, data: pa.Buffer, kinds: list[pa.DataType], is_cut: bool) -> None:
    """Fill the table's columns. With `is_cut`, the last line has no line end."""
    if data.size < 2 * MAX_LINE:
        # One of Arrow's threads may let go of this late. If Python owned it and were already
        # exiting, as it may be after so short a file, the process would abort.
        own = pa.BufferOutputStream()
        own.write(data)
        data = own.getvalue()
    with suppress(pa.ArrowInvalid):
        raw_table.columns = _parse(data, raw_table.separator, kinds)
        return
    width = len(kinds)
    ragged: dict[int, list[str]] = {}

    def on_ragged(row: Any) -> str:
        ragged[row.number - 1] = (
            [row.text] if "\n" in row.text else split_line(row.text, raw_table.separator)
        )
        return "skip"

    try:
        columns = _parse(data, raw_table.separator, [pa.string()] * width, on_ragged)
    except pa.ArrowInvalid:
        raise InputError(
            f"has a quote that is never closed, or a line of more than {MAX_LINE:,} bytes"
        ) from None
    total = len(columns[0]) + len(ragged)
    if is_cut and 1 < len(ragged.get(total - 1, ())) < width and total > 1:
        raw_table.notes.append(f"skipped {raw_table.place(total - 1)}, which is cut short")
        total -= 1
        del ragged[total]
    raw_table.columns = _with_ragged(raw_table, columns, ragged, total) if ragged else columns


def _with_ragged(
    raw_table: RawTable, columns: list[Column], ragged: dict[int, list[str]], total: int
) -> list[Column]:
    """Put the rows that have too few or too many cells back in their places."""
    width, named = len(columns), len(raw_table.names)
    if len(ragged) * width > 50_000_000:
        raise InputError(f"{len(ragged):,} of its lines do not have {width:,} cells")
    _check_long_rows(raw_table, ragged, max(width, named))
    raw_table.ragged_rows = [row for row, cells in ragged.items() if len(cells) != width]
    is_ragged = np.zeros(total, bool)
    is_ragged[list(ragged)] = True
    order = to_arrow(np.argsort(np.argsort(is_ragged, kind="stable")))
    width = max(width, min(named, max(map(len, ragged.values()))))
    columns += [pa.chunked_array([pa.nulls(len(columns[0]), pa.string())])] * (width - len(columns))
    extras = zip(*(padded(cells, width) for cells in ragged.values()), strict=True)
    return [
        pa.chunked_array([*column.chunks, text_array(extra)]).take(order)
        for column, extra in zip(columns, extras, strict=True)
    ]


def _check_long_rows(raw_table: RawTable, ragged: dict[int, list[str]], width: int) -> None:
    """Allow a row one spare number at its end, unless something may have pushed it there."""
    spare = []
    for row, cells in ragged.items():
        if not any(map(looks_like_number, cells[width:])):
            continue
        is_data = any(looks_like_date(cell) or cell.isdigit() for cell in cells[:3])
        is_pushed = any(cells[width + 1 :]) or not all(cells[:width])
        if may_be_split(cells, raw_table.separator) or (is_data and is_pushed):
            raise InputError(too_many_cells(raw_table, row, len(cells), width))
        spare += [row] * is_data
    if spare:
        rows = f"{counted(len(spare), 'row')} ({'first: ' * (len(spare) > 1)}"
        raw_table.notes.append(
            f"did not read a spare last cell in {rows}{raw_table.place(spare[0])})"
        )


def too_many_cells(raw_table: RawTable, row: int, cells: int, width: int) -> str:
    advice = (
        "a number with ',' in it must be in quotes" if raw_table.separator == "," else "mend it"
    )
    return f"{raw_table.place(row)} has {cells} cells where {width} are expected; {advice}"


def _has_line_end(texts: pa.Array) -> bool:
    data = bytes(texts.buffers()[2] or b"")
    return b"\n" in data or b"\r" in data


def check_quotes(raw_table: RawTable) -> None:
    """A stray quote swallows the lines after it into one cell."""
    swallowed = rf"[\r\n][^\r\n]*\d[^\r\n]*[{raw_table.separator}][^\r\n]*\d"
    for column in raw_table.columns:
        if is_text(column.type) and any(map(_has_line_end, chunks_of(column))):
            rows = np.flatnonzero(to_mask(pc.match_substring_regex(column, swallowed)))
            if rows.size:
                raise InputError(f"{raw_table.place(rows[0])} opens a quote that it does not close")
