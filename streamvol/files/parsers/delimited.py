"""CSV and its kin: the separator and the header, from the first lines."""

import re
from collections import Counter
from mmap import mmap

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamvol.common.errors import InputError
from streamvol.common.text import quoted
from streamvol.files.arrays import Column, Integers, to_mask
from streamvol.files.options import ReadOptions
from streamvol.files.parsers.delimited_rows import (
    MAX_LINE,
    check_quotes,
    column_types,
    may_be_split,
    read_body,
    split_line,
    too_many_cells,
)
from streamvol.files.parsers.header import HEAD_ROWS, Header, TableKind
from streamvol.files.parsers.raw_table import NoRowsError, RawTable, check_width, padded

_SEPARATORS = ("\t", ";", "|", ",")
# Columns lined up with spaces. The first keeps "Adj Close" and "2024-01-02 09:30" whole.
_SPACES = (r"[ \t]{2,}|\t", r"[ \t]+")
_LINE = re.compile(rb"([^\r\n]*)(?:\r\n|\n|\r|$)")
_RUN_TOGETHER = re.compile(r"(?<![\d.,])\d{20}|\b\d{8}[A-Z\d]{12}")  # Too long for one value.
_FIXED_WIDTH = (
    "has fixed-width fields, with nothing between them; cut it into columns by its publisher's "
    "layout, as pandas.read_fwf or a spreadsheet's text import does, put in any implied decimal "
    "points, and save it as CSV"
)
_ONE_CELL = re.compile(r'"(?:[^"]++|"")*+"')


def read_delimited(text: bytes | mmap, options: ReadOptions, kind: TableKind) -> RawTable:
    text, separator, was_aligned = _regular(text, kind)
    lines, offsets = _head(text)
    rows = [split_line(line, separator) for line in lines]
    if (header := kind.find_header(rows)) is None:
        raise InputError(_nothing_found(lines, kind))
    start, end = offsets[header.start], len(text) if header.stop is None else offsets[header.stop]
    while end > start and text[end - 1] in b"\r\n":
        end -= 1
    if end == start:
        raise NoRowsError("has a header but no rows")
    first_rows = rows[header.start : header.stop]
    widths = Counter(len(row) for row in first_rows if len(row) > 1)
    width = widths.most_common(1)[0][0] if widths else len(header.names)
    if was_aligned and width != len(header.names):
        raise InputError("its header and its rows split differently at spaces; use commas or tabs")
    check_width(width)
    raw_table = RawTable(header.names, [], header.groups, None, header.start + 1, "line", separator)
    kinds = column_types(first_rows, padded(header.names, width), options.decimal)
    read_body(
        raw_table,
        pa.py_buffer(text)[start : min(end + 1, len(text))],
        kinds if kind.is_download else [pa.string()] * width,
        is_cut=kind.is_download and end == len(text),
    )
    raw_table.note_end(header.stop)
    if text.find(b'"', start) >= 0:
        check_quotes(raw_table)
    return _fitted(raw_table, header, first_rows)


def _regular(text: bytes | mmap, kind: TableKind) -> tuple[bytes | mmap, str, bool]:
    """The text in a form that Arrow parses, its separator, and whether that stands for spaces."""
    if b"\r\r\n" in text[:MAX_LINE]:
        text = re.sub(b"\r\r\n", b"\n", text)  # Python's csv module writes these on Windows.
    lines, _ = _head(text)
    if not any(line.strip() for line in lines):
        raise NoRowsError("is empty")
    if _are_quoted_whole(lines):
        text = re.sub(rb'(?m)^"|"(?=\r|$)', b"", text).replace(b'""', b'"')
        lines, _ = _head(text)
    if _have_one_width(lines) and _RUN_TOGETHER.search(lines[1]):
        raise InputError(_FIXED_WIDTH)
    if (separator := _separator(lines, kind)) in _SPACES:
        trimmed = re.sub(rb"(?m)^[ \t]+|(?<![ \t])[ \t]++(?=\r|$)", b"", text)
        return re.sub(separator.encode(), b"\t", trimmed), "\t", True
    if any(f'{separator} "' in line for line in lines):
        text = re.sub(rb'(?<=%b) +(?=")' % re.escape(separator.encode()), b"", text)
    return text, separator, False


def _head(text: bytes | mmap) -> tuple[list[str], list[int]]:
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
    return (
        re.split(separator, line.strip()) if separator in _SPACES else split_line(line, separator)
    )


def _separator(lines: list[str], kind: TableKind) -> str:
    """The one that leaves the most lines looking like rows of the table."""
    trial = lines[:25] + lines[max(25, len(lines) - 25) :]

    def merit(separator: str) -> int:
        return kind.count_rows([_cells(line, separator) for line in trial])

    def shows_names(separator: str) -> bool:
        return any(kind.is_named_by(_cells(line, separator)) for line in trial if "," not in line)

    def is_everywhere(separator: str) -> int:
        return sum(separator in line for line in trial)

    merits = {separator: merit(separator) for separator in _SEPARATORS if is_everywhere(separator)}
    if not any(merits.values()):
        commonest = max(_SEPARATORS, key=is_everywhere)
        spaced = max(_SPACES, key=merit)
        return spaced if merit(spaced) > is_everywhere(commonest) / 2 else commonest
    # Commas in numbers can look like separators, so a comma must win clearly.
    best = next(separator for separator in merits if 2 * merits[separator] > max(merits.values()))
    if best == "," and not any(kind.is_named_by(_cells(line, best)) for line in trial):
        return next((s for s in _SPACES if shows_names(s) and merit(s) > merits[best]), best)
    return best


def _are_quoted_whole(lines: list[str]) -> bool:
    """A spreadsheet that expects another separator saves each line as one quoted cell."""
    return len(lines) > 2 and all(_ONE_CELL.fullmatch(line) for line in lines[1:] if line)


def _have_one_width(lines: list[str]) -> bool:
    """Say whether the lines, but for a first and a last, are dated records with no separator."""
    records = [line for line in lines[1:-1] if line.strip()]
    if not records or any(all(mark in line for line in records) for mark in _SEPARATORS):
        return False
    widths = Counter(len(line) for line in records if re.search(r"\d{6}", line) and len(line) > 15)
    return max(widths.values(), default=0) > 0.7 * len(records)


def _nothing_found(lines: list[str], kind: TableKind) -> str:
    first = next(line.strip() for line in lines if line.strip())
    if re.match(r"<(!doctype|html|\?xml|head|table)", first, re.IGNORECASE):
        return f"is a web page or XML, not a table of {kind.contents}; the download may have failed"
    if _have_one_width(lines):
        return _FIXED_WIDTH
    return (
        f"no rows with {kind.row} were found in its first {len(lines):,} lines; "
        f"it starts with {quoted(first)}"
    )


def _fitted(raw_table: RawTable, header: Header, first_rows: list[list[str]]) -> RawTable:
    """Give each column a name, once it is sure that the names stand over the right columns."""
    width, named = len(raw_table.columns), len(header.names)
    spare = raw_table.columns[named:] if any(header.names) else []
    numbered = [rows for column in spare if (rows := _rows_with_numbers(column)).size]
    if numbered:
        first = [first_rows[row] for row in numbered[0].tolist() if row < len(first_rows)]
        if raw_table.separator == "," and all(
            may_be_split(cells, raw_table.separator) for cells in first
        ):
            raise InputError(too_many_cells(raw_table, numbered[0][0], width, named))
        raw_table.notes.append(f"its rows have {width} cells under {named} names")
    raw_table.may_be_shifted = bool(numbered) or any(raw_table.names[width:])
    raw_table.names = padded(raw_table.names, width)
    raw_table.groups = padded(raw_table.groups, width) if raw_table.groups else []
    return raw_table


def _rows_with_numbers(column: Column) -> Integers:
    numbers = pc.match_substring_regex(column.cast(pa.string()), r"^\s*-?\d[\d.,]*\W*$")
    return np.flatnonzero(to_mask(numbers))
