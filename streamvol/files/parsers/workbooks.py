"""Spreadsheets: xlsx, xls, xlsb and ods."""

import io
import re
import zipfile

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from streamvol.common.errors import InputError
from streamvol.common.text import printable, quoted, suggestion
from streamvol.files.parsers.cells import cell_text, raw_table_of_rows
from streamvol.files.parsers.header import HEAD_ROWS, TableKind
from streamvol.files.parsers.raw_table import NoRowsError, RawTable

MAX_CELLS = 50_000_000


def read_workbook(raw: bytes, wanted: str | None, kind: TableKind) -> RawTable:
    tables = {name: rows for name, rows in _tables(raw, wanted).items() if rows}
    if not tables:
        raise NoRowsError("is empty")
    filled = [name for name, rows in tables.items() if kind.count_rows(rows[:HEAD_ROWS]) > 1]
    if len(filled) > 1:
        names = ", ".join(map(quoted, filled[:8]))
        raise InputError(
            f"has {kind.contents} on several sheets, {names}; pick one with --sheet NAME"
        )
    name = filled[0] if filled else next(iter(tables))
    if (sheet := raw_table_of_rows(tables[name], kind)) is None:
        raise InputError(f"no rows with {kind.row} were found on sheet {quoted(name)}")
    sheet.notes.append(f"sheet {quoted(name)}")
    return sheet


def _tables(raw: bytes, wanted: str | None) -> dict[str, list[list[str]]]:
    try:
        _check_extent(raw)
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        names = [
            sheet.name
            for sheet in book.sheets_metadata
            if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible
        ]
        names = names if wanted is None else [_find_sheet(book.sheet_names, wanted)]
        sheets = {name: book.get_sheet_by_name(name, load_merged_cells=False) for name in names}
        cells = {name: sheet.to_python(skip_empty_area=False) for name, sheet in sheets.items()}
    except InputError, MemoryError, KeyboardInterrupt, SystemExit:
        raise
    except BaseException as error:  # A panic in the Rust library is not an Exception.
        raise InputError(
            f"cannot be read as a workbook ({printable(str(error)[:200])}); "
            "open it in a spreadsheet program and save it again as xlsx or CSV"
        ) from None
    return {name: [[*map(cell_text, row)] for row in rows] for name, rows in cells.items()}


def _find_sheet(names: list[str], wanted: str) -> str:
    numbered = {str(number): name for number, name in enumerate(names, 1)}
    known = numbered | {name.casefold(): name for name in names}
    if wanted.casefold() not in known:
        raise InputError(f"has no sheet {quoted(wanted)}; {printable(suggestion(wanted, names))}")
    return known[wanted.casefold()]


def _check_extent(raw: bytes) -> None:
    """One stray cell in a far corner would make the library allocate every cell up to it."""
    if not raw.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        for member in archive.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", member):
                places = re.findall(rb'c r="([A-Z]{1,7})(\d{1,10})"[^>/]*>', archive.read(member))
                letters = max(
                    {column for column, _ in places}, key=lambda c: (len(c), c), default=b""
                )
                width = sum((letter - 64) * 26**power for power, letter in enumerate(letters[::-1]))
                if width * max((int(row) for _, row in places), default=0) > MAX_CELLS:
                    raise InputError(f"has a sheet that spans more than {MAX_CELLS:,} cells")
