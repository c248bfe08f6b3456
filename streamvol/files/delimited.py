"""CSV and its kin. Python looks at the first lines, and Arrow reads the rest."""

import csv
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from streamvol.common.errors import InputError
from streamvol.common.text import quoted
from streamvol.files.arrays import Column, is_text, text_array, to_arrow, to_mask
from streamvol.files.date_text import looks_like_date
from streamvol.files.header import HEAD_ROWS, Header, data_rows, find_header
from streamvol.files.numbers import MISSING, looks_like_number
from streamvol.files.options import ReadOptions
from streamvol.files.sheet import NoRowsError, Sheet, padded

MAX_LINE = 2**20

_SEPARATORS = ("\t", ";", "|", ",")
# Columns lined up with spaces. The first keeps "Adj Close" and "2024-01-02 09:30" whole.
_SPACES = (r"[ \t]{2,}|\t", r"[ \t]+")
_LINE = re.compile(rb"([^\r\n]*)(?:\r\n|\n|\r|$)")
_DECIMAL = re.compile(r"-?\d+(\.\d*)?([eE][-+]?\d+)?", re.ASCII)
_SURELY_DECIMAL = re.compile(r"-?(\d+\.(\d\d?|\d{4,})|(0|\d{4,})\.\d+)([eE].*)?")
_ONE_CELL = re.compile(r'"(?:[^"]++|"")*+"')


def read_delimited(text: bytes, options: ReadOptions) -> Sheet:
    if b"\r\r\n" in text[:MAX_LINE]:
        text = text.replace(b"\r\r\n", b"\n")  # Python's csv module writes these on Windows.
    lines, offsets = _head(text)
    if not any(line.strip() for line in lines):
        raise NoRowsError("is empty")
    if _are_quoted_whole(lines):
        text = re.sub(rb'(?m)^"|"(?=\r|$)', b"", text).replace(b'""', b'"')
        lines, offsets = _head(text)
    separator = _separator(lines)
    if separator in _SPACES:
        aligned = re.sub(rb"(?m)^[ \t]+|[ \t]+(?=\r|$)", b"", text)
        text, is_aligned = re.sub(separator.encode(), b"\t", aligned), True
        (lines, offsets), separator = _head(text), "\t"
    else:
        is_aligned = False
        if _has_quotes_after_spaces(lines, separator):
            text = re.sub(rb"(?<=%b) +(?=\")" % re.escape(separator.encode()), b"", text)
            lines, offsets = _head(text)
    rows = [_cells(line, separator) for line in lines]
    if (header := find_header(rows)) is None:
        raise InputError(_nothing_found(lines))
    body = rows[header.start :]
    widths = [len(row) for row in body if len(row) > 1]
    width = max(set(widths), key=widths.count, default=len(header.names))
    if is_aligned and width != len(header.names):
        raise InputError("its header and its rows split differently at spaces; use commas or tabs")
    end = len(text)
    while end > offsets[header.start] and text[end - 1] in b"\r\n":
        end -= 1
    data = pa.py_buffer(text)[offsets[header.start] : min(end + 1, len(text))]
    sheet = Sheet(list(header.names), [], header.groups, None, header.start + 1, "line", separator)
    if not data.size or end == offsets[header.start]:
        raise NoRowsError("has a header but no rows")
    floats = [] if options.decimal == "," else _float_columns(body, width)
    _read_body(sheet, data, width, floats, is_cut=end == len(text))
    if b'"' in text:
        _check_quotes(sheet)
    return _fitted(sheet, header)


def _head(text: bytes) -> tuple[list[str], list[int]]:
    """The first lines, and where each starts and the last ends."""
    lines: list[str] = []
    offsets = [0]
    while len(lines) < HEAD_ROWS and offsets[-1] < min(len(text), 4 * MAX_LINE):
        found = _LINE.match(text, offsets[-1], offsets[-1] + MAX_LINE + 2)
        if found is None or len(found[1]) > MAX_LINE:
            raise InputError(f"line {len(lines) + 1} is longer than the limit, {MAX_LINE:,} bytes")
        lines.append(found[1].decode(errors="replace"))
        offsets.append(found.end())
    return lines, offsets


def _cells(line: str, separator: str) -> list[str]:
    if separator in _SPACES:
        return re.split(separator, line.strip())
    if '"' in line:
        with suppress(csv.Error):
            return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return line.split(separator)


def _separator(lines: list[str]) -> str:
    """The one that leaves the most lines with a time and a number."""
    trial = lines[:25] + lines[max(25, len(lines) - 25) :]

    def merit(separator: str) -> int:
        return len(data_rows([_cells(line, separator) for line in trial])[1])

    def is_everywhere(separator: str) -> int:
        return sum(separator in line for line in trial)

    merits = {separator: merit(separator) for separator in _SEPARATORS if is_everywhere(separator)}
    if not any(merits.values()):
        commonest = max(_SEPARATORS, key=is_everywhere)
        spaced = max(_SPACES, key=merit)
        return spaced if merit(spaced) > is_everywhere(commonest) / 2 else commonest
    # Decimal commas can look like separators, so a comma must win clearly.
    return next(separator for separator in merits if 2 * merits[separator] > max(merits.values()))


def _are_quoted_whole(lines: list[str]) -> bool:
    """A spreadsheet that expects another separator saves each line as one quoted cell."""
    return len(lines) > 2 and all(_ONE_CELL.fullmatch(line) for line in lines[1:] if line)


def _has_quotes_after_spaces(lines: list[str], separator: str) -> bool:
    return any(f'{separator} "' in line for line in lines)


def _nothing_found(lines: list[str]) -> str:
    first = next(line.strip() for line in lines if line.strip())
    if re.match(r"<(!doctype|html|\?xml|head|table)", first, re.IGNORECASE):
        return "is a web page or XML, not a table of prices; the download may have failed"
    return (
        f"no rows with a date and a price were found in its first {len(lines):,} lines; "
        f"it starts with {quoted(first)}"
    )


def _float_columns(body: list[list[str]], width: int) -> list[int]:
    """The columns that start as plain decimals, which Arrow can convert as it parses."""
    rows = [row for row in body[:100] if len(row) == width]
    return [
        c
        for c in range(width)
        if any(_SURELY_DECIMAL.fullmatch(row[c]) for row in rows)
        and all(_DECIMAL.fullmatch(row[c]) or row[c] in MISSING for row in rows)
    ]


def _parse(
    data: pa.Buffer, separator: str, width: int, floats: list[int], on_ragged: Any = None
) -> list[Column]:
    names = [str(c) for c in range(width)]
    kinds = dict.fromkeys(names, pa.string()) | {names[c]: pa.float64() for c in floats}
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
        arrow_csv.ConvertOptions(column_types=kinds, null_values=MISSING, check_utf8=False),
    )
    columns: list[Column] = table.columns
    return columns


def _read_body(sheet: Sheet, data: pa.Buffer, width: int, floats: list[int], is_cut: bool) -> None:
    """Fill the sheet's columns. With `is_cut`, the last line has no line end."""
    with suppress(pa.ArrowInvalid):
        sheet.columns = _parse(data, sheet.separator, width, floats)
        return
    ragged: dict[int, list[str]] = {}

    def on_ragged(row: Any) -> str:
        ragged[row.number - 1] = (
            [row.text] if "\n" in row.text else _cells(row.text, sheet.separator)
        )
        return "skip"

    try:
        columns = _parse(data, sheet.separator, width, [], on_ragged)
    except pa.ArrowInvalid:
        raise InputError(
            f"has a quote that is never closed, or a line of more than {MAX_LINE:,} bytes"
        ) from None
    total = len(columns[0]) + len(ragged)
    if is_cut and 1 < len(ragged.get(total - 1, ())) < width and total > 1:
        sheet.notes.append(f"skipped {sheet.place(total - 1)}, which is cut short")
        total -= 1
        del ragged[total]
    sheet.columns = _with_ragged(sheet, columns, ragged, total) if ragged else columns


def _with_ragged(
    sheet: Sheet, columns: list[Column], ragged: dict[int, list[str]], total: int
) -> list[Column]:
    """Put the rows that have too few or too many cells back in their places."""
    width, named = len(columns), len(sheet.names)
    if len(ragged) * width > 50_000_000:
        raise InputError(f"{len(ragged):,} of its lines do not have {width:,} cells")
    for row, cells in ragged.items():
        is_data = any(looks_like_date(cell) or cell.isdigit() for cell in cells[:3])
        if is_data and any(map(looks_like_number, cells[max(width, named) :])):
            raise InputError(_too_many_cells(sheet, row, len(cells), width))
    sheet.short_rows = [row for row, cells in ragged.items() if len(cells) != width]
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


def _too_many_cells(sheet: Sheet, row: int, cells: int, width: int) -> str:
    return (
        f"{sheet.place(row)} has {cells} cells where {width} are expected; "
        f"a number with {quoted(sheet.separator)} in it must be in quotes"
    )


def _check_quotes(sheet: Sheet) -> None:
    """A stray quote swallows the lines after it into one cell."""
    swallowed = rf"[\r\n][^\r\n]*\d[^\r\n]*[{sheet.separator}][^\r\n]*\d"
    for column in sheet.columns:
        if is_text(column.type):
            rows = np.flatnonzero(to_mask(pc.match_substring_regex(column, swallowed)))
            if rows.size:
                raise InputError(f"{sheet.place(rows[0])} opens a quote that it does not close")


def _fitted(sheet: Sheet, header: Header) -> Sheet:
    """Give each column a name, once it is sure that the names stand over the right columns."""
    width, named = len(sheet.columns), len(header.names)
    for column in sheet.columns[named:] if any(header.names) else ():
        digits = pc.match_substring_regex(column.cast(pa.string()), r"^\s*\d[\d.,]*\s*$")
        if (rows := np.flatnonzero(to_mask(digits))).size:
            raise InputError(_too_many_cells(sheet, rows[0], width, named))
    sheet.names = padded(sheet.names, width)
    sheet.groups = padded(sheet.groups, width) if sheet.groups else []
    return sheet
